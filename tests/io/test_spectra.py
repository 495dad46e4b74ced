"""Tables of a density, as specifications and spreadsheets give them."""

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxqo as jq
from jaxqo.errors import FileFormatError, JaxqoWarning, OptionError

G = 9.80665
HERTZ = np.array([20, 80, 350, 2000])
LEVELS = np.array([0.01, 0.04, 0.04, 0.007])
ROWS = "20,0.01\n80,0.04\n350,0.04\n2000,0.007\n"
PLAIN = "Frequency (Hz),PSD (g^2/Hz)\n" + ROWS


def read(folder, text, length="m", **options):
    (folder / "psd.csv").write_text(text, "utf-8")
    return jq.io.read_spectrum(folder / "psd.csv", length=length, **options)


def assert_table(spectrum, hertz, levels, rtol=1e-12):
    np.testing.assert_allclose(spectrum.frequencies, 2 * np.pi * np.array(hertz), rtol=rtol)
    np.testing.assert_allclose(2 * np.pi * spectrum.density, levels, rtol=rtol)


SPELLINGS = [
    PLAIN,
    "\ufeffScreen, rev. 3\r\n\r\n" + PLAIN.replace("\n", ",,\r\n") + ",,\r\nOverall,6.06 Grms\r\n",
    "Frequenz [Hz];ASD [g²/Hz]\n20;0,01\n80;0,04\n350;0,04\n2.000;7,0E-03\n",
    'Hz,G2/Hz\n20,0.01\n80,0.04\n350,0.04\n"2,000",.007\n',
    "Frequency\tPSD\nHz\tg**2/Hz\n" + ROWS.replace(",", "\t"),
    "# f (Hz)  PSD (g^2/Hz)\n" + ROWS.replace(",", "   "),
    "f/Hz PSD g^2/Hz\n" + ROWS.replace(",", " ").replace(".", ","),
    "Units: g^2/Hz\nFrequency,PSD\n" + ROWS,
    "freq_hz,psd_g2_per_hz\n" + ROWS,
    "freq_hz,psd_g2_hz\n" + ROWS,
    "Screen up to 2 kHz\nSample rate (kHz),8\nFrequency,PSD (g^2/Hz)\n" + ROWS,
    "Test of the plate of size 100 x 1000 mm\n" + PLAIN,
    "Frequency (Hz),Reference (g²/Hz),+3 dB,-3 dB\n" + ROWS.replace("\n", ",0.08,0.005\n"),
    ROWS.replace(",", " Hz: ").replace("\n", " g2/Hz\n"),
    PLAIN + "Overall,59.4 m/s² rms\n",
    "Hz,gÂ²/Hz\n" + ROWS,
    "20 Hz 0.01 g²/Hz\n80 Hz 0.04 g²/Hz\n350 Hz 0.04 g²/Hz\n2 kHz 0.007 g²/Hz\n",
    "f (kHz),g²/Hz\n0.02,0.01\n0.08,0.04\n0.35,0.04\n2,0.007\n",
    ",Hz,g^2/Hz\n0,20,0.01\n1,80,0.04\n2,350,0.04\n3,2000,0.007\n",
    "No.,g^2/Hz,Hz,Note\n1,0.01,20,start\n2,0.04,80,\n3,0.04,350,end of plateau\n4,0.007,2000,\n",
    "Hz,20,80,350,2000\ng^2/Hz,0.01,0.04,0.04,0.007\n",
    "| Hz | g²/Hz |\n|---|---|\n| 20 | 0.01 |\n| 80–350 | 0.04 |\n| 2 000 | 0.007 |\n",
    "Hz,g^2/Hz,Slope (dB/oct)\n20,0.01,3\n80,0.04,0\n350,0.04,-3\n2000,0.007,\n",
    "Hz,g^2/Hz,dB/oct\n20,0.01,*\n80,0.04,3.01\n350,0.04,0\n2000,0.007,-3.01\n",
    "Hz,g^2/Hz\n20,0.01\n20 - 80,+3 dB/oct\n80 to 350,0.04\n350-2000,-3 dB/Octave\n2000,0.007\n",
    "Hz g^2/Hz\n20 0.01\n20-80 +3 dB/oct\n80-350 0.04\n350-2000 -3 dB/oct\n2000 0.007\n",
]


@pytest.mark.parametrize("text", SPELLINGS, ids=range(len(SPELLINGS)))
def test_spellings_of_one_spectrum(tmp_path, text):
    spectrum = read(tmp_path, text)
    assert_table(spectrum, HERTZ, G**2 * LEVELS)
    assert spectrum.in_hertz
    assert np.sqrt(spectrum.variance) / G == pytest.approx(6.058, abs=5e-4)


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.create_sheet("Notes").append(["Approved"])
    for row in [
        ["Screening"],
        [],
        [None, "Hz", "g²/Hz"],
        *([None, *X] for X in zip(HERTZ, LEVELS, strict=True)),
    ]:
        book.active.append(row)
    book.save(tmp_path / "psd.xlsx")
    assert_table(jq.io.read_spectrum(tmp_path / "psd.xlsx", length="m"), HERTZ, G**2 * LEVELS)


def read_formatted(folder, rows, formats):
    book = openpyxl.Workbook()
    book.active.append(["Frequency", "PSD (g^2/Hz)"])
    for number, (row, row_formats) in enumerate(zip(rows, formats, strict=True), 2):
        for column, (value, code) in enumerate(zip(row, row_formats, strict=True), 1):
            book.active.cell(number, column, value).number_format = code
    book.save(folder / "psd.xlsx")
    return jq.io.read_spectrum(folder / "psd.xlsx", length="m")


@pytest.mark.parametrize(
    ("code", "hertz_per_unit"),
    [
        ('0.00 "kHz"', 1000),
        ('General" kHz"', 1000),
        (r"0.00\ \k\H\z", 1000),
        ('[Blue]#,##0.00" kHz"_);[Red]-0.00', 1000),
        ('0 "Hz"', 1),
        ('0.00, "kHz"', 1),
        ('[>=1000]0.0," kHz";0" Hz"', 1),
        ("0.00E+00", 1),
        ("_(* #,##0.00_);_(* (#,##0.00)", 1),
        ("@", 1),
    ],
)
def test_a_unit_in_a_cell_format_counts(tmp_path, code, hertz_per_unit):
    rows = zip(HERTZ / hertz_per_unit, LEVELS, strict=True)
    spectrum = read_formatted(tmp_path, rows, [(code, '0.000 "g²/Hz"')] * 4)
    assert_table(spectrum, HERTZ, G**2 * LEVELS)


def test_a_slope_in_a_cell_format_is_no_density(tmp_path):
    rows = [("20-80", 3), ("80-350", 0.04)]
    spectrum = read_formatted(tmp_path, rows, [("@", '+0 "dB/oct";-0 "dB/oct"'), ("@", "0.00")])
    first = 0.04 / 10 ** (2 * 3 / 10)  # Two octaves.
    assert_table(spectrum, [20, 80, 350], G**2 * np.array([first, 0.04, 0.04]))


def test_a_workbook_with_one_range(tmp_path):
    spectrum = read_formatted(tmp_path, [("20-2000", 0.04)], [("@", "0.00")])
    assert_table(spectrum, [20, 2000], G**2 * np.array([0.04, 0.04]))


def test_an_unknown_unit_in_a_cell_format_is_refused(tmp_path):
    with pytest.raises(FileFormatError, match="MHz"):
        read_formatted(tmp_path, zip(HERTZ, LEVELS, strict=True), [('0 "MHz"', "0.00")] * 4)


@pytest.mark.parametrize(
    ("unit", "options", "size"),
    [
        ("g^2/Hz", {"length": "mm"}, 9806.65),
        ("Grms²/Hz", {"length": "inch"}, 386.08858267716535),
        ("mg²/Hz", {}, G / 1000),
        ("(m/s²)²/Hz", {"length": "mm"}, 1000),
        ("(m/s^2)^2/Hz", {}, 1),
        ("[mm/s2]2/Hz", {}, 1e-3),
        ("(m s^-2)^2 Hz^-1", {}, 1),
        ("m²/s³", {"length": "cm"}, 100),
        ("m^2/s^4/Hz", {"length": "cm"}, 100),
        ("m²/(s⁴·Hz)", {"length": "cm"}, 100),
        ("(in/sec^2)^2/Hz", {}, 0.0254),
        ("(mm/s)²/Hz", {}, 1e-3),
        ("µm²/Hz", {"length": "mm"}, 1e-3),
        ("N^2/Hz", {"length": None}, 1),
        ("kN^2/Hz", {"force": "N"}, 1000),
        ("lbf^2/Hz", {"force": "N"}, 4.4482216152605),
        ("(N·m)²/Hz", {"length": "mm"}, 1000),
        ("Pa²/Hz", {"length": "mm"}, 1e-6),
        ("psi^2/Hz", {"length": "in"}, 1),
        ("V²/Hz", {"length": None}, 1),
        ("1/Hz", {"length": None}, 1),
        ("g²/(rad/s)", {}, G * np.sqrt(2 * np.pi)),
    ],
)
def test_units(tmp_path, unit, options, size):
    assert_table(read(tmp_path, f"Hz,PSD ({unit})\n{ROWS}", **options), HERTZ, size**2 * LEVELS)
    assert_table(read(tmp_path, f"Hz,PSD\n{ROWS}", units=unit, **options), HERTZ, size**2 * LEVELS)


@pytest.mark.parametrize("unit", ["µg/√Hz", "ug/sqrt(Hz)", "ug/rtHz"])
def test_an_amplitude_density_is_squared(tmp_path, unit):
    assert_table(read(tmp_path, f"Hz,{unit}\n{ROWS}"), HERTZ, (1e-6 * G * LEVELS) ** 2)


@pytest.mark.parametrize(
    "headings",
    [
        "Hz,PSD (10^-3 g^2/Hz)",
        "Hz,PSD x 1e-3 (g^2/Hz)",
        "Hz,PSD (×10⁻³ g²/Hz)",
        "Hz,PSD (g^2/Hz) x1000",
        "Hz,PSD (g^2/Hz)/100",
        "Frequency,PSD\nHz,0.001 g^2/Hz",
        "Frequency (100 Hz),g^2/Hz",
        "Frequency (CPM),g^2/Hz",
    ],
)
def test_a_scaled_column_is_refused(tmp_path, headings):
    with pytest.raises(FileFormatError, match=r"has a factor|frequencies in CPM"):
        read(tmp_path, f"{headings}\n{ROWS}")


@pytest.mark.parametrize("note", ["PSD values x 10^-3", "All levels ×1e-3", "Multiply by 0.001"])
def test_a_factor_in_a_note_is_refused(tmp_path, note):
    for text in (f"{note}\n{PLAIN}", f"{PLAIN}{note}\n"):
        with pytest.raises(FileFormatError, match="has a factor"):
            read(tmp_path, text)


@pytest.mark.parametrize(
    "text",
    [
        "X unit,kHz\nY unit,g^2/Hz\n" + ROWS,
        "# x unit: kHz\n# y unit: g^2/Hz\n" + ROWS,
        "Frequencies in kHz\nFrequency,PSD (g^2/Hz)\n" + ROWS,
        "Frequency,PSD (g^2/Hz)\n" + ROWS + "Note: frequencies in rad/s\n",
        "omega,PSD (g^2/Hz)\n" + ROWS,
        "Time (s),g^2/Hz\n" + ROWS,
    ],
)
def test_hertz_are_not_assumed_against_the_file(tmp_path, text):
    with pytest.raises(FileFormatError, match="suggests that they are not in Hz"):
        read(tmp_path, text)


def test_a_signed_number_is_a_slope_only_if_its_heading_says_so(tmp_path):
    rows = "20-80,+3.0103\n80-350,0.04\n350-1400,-6.0206\n"
    spectrum = read(tmp_path, "Hz,PSD (N^2/Hz) or slope (dB/oct)\n" + rows)
    assert_table(spectrum, [20, 80, 350, 1400], [0.01, 0.04, 0.04, 0.0025], 1e-6)
    with pytest.raises(FileFormatError, match="may be a slope or a density"):
        read(tmp_path, "Hz,PSD (N^2/Hz)\n" + rows)


@pytest.mark.parametrize("title", ["X10", "Box 100", "SN 1000", "Run 10", "6.06 Grms", "Node 1e"])
def test_a_number_in_a_name_is_no_factor(tmp_path, title):
    assert_table(read(tmp_path, f"Hz,{title} (g^2/Hz)\n{ROWS}"), HERTZ, G**2 * LEVELS)


def test_radians(tmp_path):
    spectrum = read(tmp_path, "omega (rad/s),S (N^2 s/rad)\n" + ROWS)
    assert_table(spectrum, HERTZ / (2 * np.pi), 2 * np.pi * LEVELS)
    assert not spectrum.in_hertz


@pytest.mark.parametrize(
    "text",
    [
        "Hz,N^2/Hz\n20-80,+3.0103 dB/oct\n80-350,0.04\n350-1400,-6.0206 dB/oct\n",
        "Hz,N^2/Hz\n20,0.01\n,10 dB/decade\n80,0.04\n350,0.04\n,-20 dB/dec\n1400,\n",
        "From (Hz),To (Hz),N^2/Hz,dB/oct\n20,80,,3.0103\n80,350,0.04,\n350,1400,,-6.0206\n",
        "Hz,N^2/Hz,dB/oct\n20,0.01,3.0103\n80,,0\n350,,-6.0206\n1400,,\n",
    ],
)
def test_slopes_give_the_missing_levels(tmp_path, text):
    assert_table(read(tmp_path, text), [20, 80, 350, 1400], [0.01, 0.04, 0.04, 0.0025], 1e-6)


def test_a_step(tmp_path):
    spectrum = read(tmp_path, "Hz,N^2/Hz\n10-100,1\n100-200,4\n")
    assert spectrum.variance == pytest.approx(490, rel=1e-5)


def test_several_densities(tmp_path):
    text = "Hz,X (N²/Hz),Z (N²/Hz)\n10,1,4\n20,2,\n40,1,16\n"
    assert_table(read(tmp_path, text), [10, 20, 40], [[1, 4], [2, 8], [1, 16]])
    assert_table(read(tmp_path, text, column="z"), [10, 40], [4, 16])
    assert_table(read(tmp_path, text, column=1), [10, 20, 40], [1, 2, 1])
    with pytest.raises(OptionError, match="headings are"):
        read(tmp_path, text, column="y")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (PLAIN.replace("0.007", "-0.007"), "line 5: the density -0.007 is negative"),
        (PLAIN.replace("350", "35"), "line 4: the frequency 35 follows 80"),
        (PLAIN.replace("2000", "2,000"), "thousands"),
        (PLAIN.replace("2000", "2,500"), "line 5, has more numbers"),
        (PLAIN.replace("0.01", "O.01"), "line 2: 'O.01' is not a number"),
        (PLAIN.replace("20,", "2O,"), "line 2: '2O' is not a number"),
        (PLAIN.replace("20,", "NaN,"), "line 2: 'NaN' is not a number"),
        (PLAIN.replace("20,", "#DIV/0!,"), "line 2: '#DIV/0!' is not a number"),
        (PLAIN.replace("2000,", "about 2000,"), "line 5: 'about 2000' is not a number"),
        (PLAIN.replace("0.007", "#REF!"), "line 5: '#REF!' is not a number"),
        (PLAIN.replace("0.007", "nan"), "line 5: 'nan' is not a number"),
        (PLAIN.replace("0.007", ""), "line 5, has no density"),
        (PLAIN.replace("2000", ""), "line 5, needs one frequency"),
        (PLAIN.replace("(Hz)", "(rpm)"), "frequencies in rpm"),
        (PLAIN.replace("g^2/Hz", "g/Hz"), "--psd-units"),
        (PLAIN.replace("g^2/Hz", "dB re 1 g^2/Hz"), "in dB"),
        (ROWS, "--psd-units"),
        ("Hz;g^2/Hz\n1,250;1\n2,500;4\n", "--decimal"),
        ("Hz,g^2/Hz\n20,0.01\n", "two rows"),
        ("Hz,g^2/Hz\n20,0\n30,1\n40,0\n", "is zero"),
        ("Hz,g^2/Hz\n20-30,1\n40-50,2\n", "nothing is given from 30 to 40"),
        ("", "two rows"),
    ],
)
def test_bad_tables(tmp_path, text, words):
    with pytest.raises(FileFormatError, match=words):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("unit", "options", "words"),
    [
        ("g^2/Hz", {"length": None}, "unit of length"),
        ("g^2/Hz", {"length": "furlong"}, "no unit of length"),
        ("g^2/Hz", {"units": "N^2/Hz"}, "is in g²/Hz, not in N²/Hz"),
        ("g^2/Hz", {"units": "g"}, "no unit of a density"),
        ("kN^2/Hz", {}, "unit of force"),
        ("N^2/Hz", {"length": "in"}, "unit of force"),
    ],
)
def test_no_unit_is_guessed(tmp_path, unit, options, words):
    with pytest.raises(OptionError, match=words):
        read(tmp_path, f"Hz,{unit}\n{ROWS}", **options)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (PLAIN + "Overall,14.1 grms\n", "rows give 6.058 g"),
        (PLAIN.replace("80,", "20-80,+6 dB/oct\n80,"), "densities differ by"),
        (PLAIN.replace("20,", "0,0.01\n20,"), "line 2, is left out"),
        (PLAIN.replace("0.007", "0"), "zero from 350 to 2000"),
    ],
)
def test_what_does_not_add_up_is_named(tmp_path, text, words):
    with pytest.warns(JaxqoWarning, match=words):
        read(tmp_path, text)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    seed=st.integers(0, 2**32 - 1),
    marks=st.sampled_from([",.", ";,", ";.", "\t,", "\t.", " .", " ,"]),
    form=st.sampled_from([".6g", ".4e", ".4E", ".9f"]),
)
def test_a_random_table_is_read_exactly(tmp_path_factory, seed, marks, form):
    rng = np.random.default_rng(seed)
    count = rng.integers(2, 30)
    table = np.c_[np.cumprod(rng.uniform(1.1, 1.6, count)), 10 ** rng.uniform(-6, 3, count)]
    cells = [[format(x, form) for x in row] for row in table]
    lines = [marks[0].join(row).replace(".", marks[1]) for row in [["Hz", "N^2/Hz"], *cells]]
    assert_table(read(tmp_path_factory.mktemp("psd"), "\n".join(lines)), *np.array(cells, float).T)
