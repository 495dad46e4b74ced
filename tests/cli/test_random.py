"""`jaxqo random`, and a spectrum for the other commands, against direct solves."""

import csv
import json
import re

import numpy as np
import pytest

import jaxqo as jq
from jaxqo.cli.main import main
from tests.io.writers import by_node, write_all

G = 9.80665
HERTZ = np.array([20, 80, 350, 2000])
LEVELS = np.array([0.01, 0.04, 0.04, 0.007])
ROWS = "".join(f"{f},{level}\n" for f, level in zip(HERTZ, LEVELS, strict=True))
# Two nodes, 10 and 20, whose directions are all coupled.
MASS = np.kron(np.diag([0.5, 1.0]), np.eye(3))
STIFFNESS = 1e6 * np.kron([[2.3, -1], [-1, 1]], [[3, 0.4, 0.2], [0.4, 2, 0.5], [0.2, 0.5, 1]])
RAYLEIGH = 20 * MASS + 2e-5 * STIFFNESS
ALONG_Z = np.tile([0, 0, 1.0], 2)
DAMPED = ("--rayleigh", 20, 2e-5)
GRID = np.geomspace(20, 2000, 6001)


def displacements(load, damping=RAYLEIGH, structural=0):
    s = 2j * np.pi * GRID[:, None, None]
    return np.linalg.solve(MASS * s**2 + damping * s + STIFFNESS + 1j * structural, load)


def accelerations(load, **damping):
    return -((2 * np.pi * GRID[:, None]) ** 2) * displacements(load, **damping)


def rms(gains):
    density = np.exp(np.interp(np.log(GRID), np.log(HERTZ), np.log(LEVELS)))
    return np.sqrt(np.trapezoid(abs(gains) ** 2 * density[:, None], GRID, axis=0))


SHAKEN = -MASS @ ALONG_Z
ABSOLUTE = rms(accelerations(SHAKEN) + ALONG_Z)


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    """Run a command on `export/` with `psd.csv`, and return its facts."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "export").mkdir()
    files = {"job_STIF1.mtx": by_node(STIFFNESS), "job_MASS1.mtx": by_node(MASS)}
    write_all(tmp_path / "export", files)

    def run(*flags, command="random", model="export", unit="g^2/Hz", table=None):
        (tmp_path / "psd.csv").write_text(table or f"Hz,PSD ({unit})\n{ROWS}", "utf-8")
        main([command, model, *map(str, flags), "--psd", "psd.csv", "--json"])
        return json.loads(capsys.readouterr().out)

    return run


def values(facts, key="rms"):
    assert "error" not in facts, facts["error"]
    return [output[key] for output in facts["outputs"].values()]


def test_accelerations_in_g_need_no_unit_of_length(run, tmp_path):
    places = ("--acceleration", "20:z", "20:x", 3, "--relative-acceleration", "20:z")
    facts = run("--base", "z", *places, *DAMPED, "--nodes", "nodes.csv")
    expected = [*ABSOLUTE[[5, 3, 2]], rms(accelerations(SHAKEN))[5]]
    np.testing.assert_allclose(values(facts), expected, rtol=1e-5)
    assert values(facts, "unit") == ["g"] * 4
    assert facts["inputs"]["base_z"]["rms"] == pytest.approx(6.058, abs=5e-4)
    assert facts["largest"]["acceleration"]["place"] == "20:z"
    assert facts["moving_mass_z"] == 1.5
    assert not facts["warnings"]
    headings, *rows = csv.reader((tmp_path / "nodes.csv").read_text("utf-8-sig").splitlines())
    assert headings[:2] == ["node", "acceleration x RMS (g)"]
    by_nodes = ABSOLUTE.reshape(2, 3)
    np.testing.assert_allclose(np.array(rows, float), np.c_[[10, 20], by_nodes, 3 * by_nodes], 1e-5)


@pytest.mark.parametrize(("length", "g"), [("mm", 9806.65), ("in", G / 0.0254)])
def test_displacements_are_in_the_stated_unit(run, length, g):
    flags = ("--base", "z", "--displacement", "20:z", "--acceleration", "20:z", *DAMPED)
    assert "--length-unit" in run(*flags)["error"]
    facts = run(*flags, "--length-unit", length)
    relative = g * rms(displacements(SHAKEN))
    np.testing.assert_allclose(values(facts), [relative[5], ABSOLUTE[5]], rtol=1e-5)
    assert values(facts, "unit") == [length, "g"]
    assert facts["largest"]["relative_displacement"]["rms"] == pytest.approx(relative.max(), 1e-5)


def test_a_quadratic_output_has_a_mean(run):
    flags = ("--base", "z", "--mean-square", "10:z", "20:z", "--length-unit", "m", *DAMPED)
    expected = np.mean((G * rms(displacements(SHAKEN))[[2, 5]]) ** 2)
    assert values(run(*flags), "mean") == pytest.approx([expected], rel=1e-5)


def test_a_spectrum_of_the_velocity_of_the_base(run):
    facts = run("--base", "z", "--acceleration", "20:z", *DAMPED, unit="(mm/s)^2/Hz")
    expected = rms((accelerations(SHAKEN) + ALONG_Z) * 2 * np.pi * GRID[:, None])[5]
    assert values(facts) == pytest.approx([expected], rel=1e-5)
    assert values(facts, "unit") == ["mm/s²"]


def test_each_axis_takes_its_own_column(run):
    rows = "".join(f"{f},{4 * S},{9 * S},{S}\n" for f, S in zip(HERTZ, LEVELS, strict=True))
    table = "Hz,X (g²/Hz),Y (g²/Hz),Z (g²/Hz)\n" + rows
    facts = run("--base", "z", "x", "--acceleration", "20:z", *DAMPED, table=table)
    from_x = 2 * rms(accelerations(-MASS @ np.roll(ALONG_Z, 1)))[5]
    assert values(facts) == pytest.approx([np.hypot(ABSOLUTE[5], from_x)], rel=1e-5)


def test_a_load_of_the_export(run, tmp_path):
    (tmp_path / "export/job_LOAD1.mtx").write_text("*CLOAD, REAL\n10,1, 2.\n20,3, -1.\n")
    facts = run("--load", "--displacement", "20:y", *DAMPED, unit="N^2/Hz")
    expected = rms(displacements(np.array([2.0, 0, 0, 0, 0, -1])))[4]
    assert values(facts) == pytest.approx([expected], rel=1e-5)
    assert "choose from LOAD1" in run("--load", "wind", "--displacement", 1, *DAMPED)["error"]


LOSSY_MOUNT = (
    0.05 * 1.3e6 * np.kron([[1, 0], [0, 0]], [[3, 0.4, 0.2], [0.4, 2, 0.5], [0.2, 0.5, 1]])
)


@pytest.mark.parametrize("structural", [0.04 * STIFFNESS, LOSSY_MOUNT], ids=["uniform", "local"])
def test_a_structural_damping_is_used(run, tmp_path, structural):
    (tmp_path / "export/job_DMPS1.mtx").write_text(by_node(structural))
    flags = ("--base", "z", "--acceleration", "20:z")
    exact = rms(accelerations(SHAKEN, damping=0, structural=structural) + ALONG_Z)[5]
    assert values(run(*flags)) == pytest.approx([exact], rel=5e-3)
    viscous = rms(accelerations(SHAKEN, damping=structural / (200 * np.pi)) + ALONG_Z)[5]
    assert values(run(*flags, "--structural-hz", 100)) == pytest.approx([viscous], rel=1e-4)
    assert "made viscous at" in run(*flags, *DAMPED)["warnings"][0]


def test_modal_damping_by_frequency(run):
    squares, shapes = np.linalg.eigh(
        np.diag(MASS) ** -0.5 * STIFFNESS * np.c_[np.diag(MASS) ** -0.5]
    )
    ratios = np.interp(np.sqrt(squares) / (2 * np.pi), [100, 400], [0.02, 0.05])
    images = np.sqrt(MASS) @ shapes
    damping = images * 2 * ratios * np.sqrt(squares) @ images.T
    facts = run("--base", "z", "--acceleration", "20:z", "--modal-damping", "100:0.02,400:0.05")
    expected = rms(accelerations(SHAKEN, damping=damping) + ALONG_Z)[5]
    assert values(facts) == pytest.approx([expected], rel=1e-5)


@pytest.mark.parametrize("form", [(), ("--second-order",)])
def test_a_reduced_model_keeps_its_units_and_spectrum(run, capsys, form):
    flags = ("--base", "z", "--acceleration", "20:z", "--length-unit", "mm", *DAMPED)
    facts = run(*flags, *form, "--error", 1e-3, "-o", "rom.npz", command="reduce")
    assert facts["interval"]["kind"] == "spectrum"
    assert values(run(model="rom.npz")) == pytest.approx([ABSOLUTE[5]], rel=2e-3)
    in_metres = values(run(model="rom.npz", unit="(m/s^2)^2/Hz"))
    assert in_metres == pytest.approx([ABSOLUTE[5]], rel=2e-3)
    assert "is in mm/s²" in run(model="rom.npz", unit="N^2/Hz")["error"]
    main(["compare", "export", "rom.npz", *map(str, flags), "--json"])
    compared = json.loads(capsys.readouterr().out)
    assert compared["interval"]["kind"] == "spectrum"
    assert compared["relative_h2_error"] <= 1e-3


def test_a_reduced_model_warns_beyond_its_own_frequencies(run):
    flags = ("--base", "z", "--acceleration", "20:z", "--length-unit", "m", *DAMPED)
    run(*flags, "--error", 1e-3, "--second-order", "-o", "rom.npz", command="reduce")
    for rows, covered in (("20,1\n2000,1", True), ("90,1\n99,2", True), ("20,1\n2100,1", False)):
        facts = run(model="rom.npz", table=f"Hz,g^2/Hz\n{rows}\n")
        assert ("does not cover" in str(facts["warnings"])) != covered


@pytest.mark.parametrize(
    ("flags", "unit", "words"),
    [
        (("--base", "rx", "--acceleration", 1), "g^2/Hz", "x, y or z"),
        (("--base", "z", "--acceleration", 1), "N^2/Hz", "is an acceleration"),
        (("--force", 1, "--acceleration", 1), "g^2/Hz", "is a force"),
        (("--base", "z"), "g^2/Hz", "Choose an output"),
        (("--acceleration", 1), "g^2/Hz", "--base z"),
        (("--load", "--acceleration", 1), "N^2/Hz", "no load vector"),
        (("--base", "z", "--acceleration", 1, "--length-unit", "yard"), "g^2/Hz", "mm"),
        (("--base", "z", "--acceleration", 1, "--report", "psd.csv"), "g^2/Hz", "is an input"),
        (("--base", "z", "--acceleration", 1, "--nodes", "psd.csv"), "g^2/Hz", "is an input"),
        (("--base", "z", "--acceleration", 1, "--structural-hz", 5), "g^2/Hz", "structural"),
    ],
)
def test_refusals(run, flags, unit, words):
    assert words in run(*flags, *DAMPED, unit=unit)["error"]


def test_an_undamped_structure_is_told_how_to_damp_it(run):
    assert "damp" in run("--base", "z", "--acceleration", 1)["error"]


def test_a_free_structure_is_not_shaken(run, tmp_path):
    free = 1e6 * np.kron([[1, -1], [-1, 1]], np.eye(3))
    (tmp_path / "export/job_STIF1.mtx").write_text(by_node(free))
    assert "Nothing holds" in run("--base", "z", "--acceleration", 3, *DAMPED)["warnings"][0]


@pytest.mark.slow
@pytest.mark.parametrize("command", [("random",), ("reduce", "--order", 4)])
def test_the_report(run, tmp_path, command):
    flags = ("--base", "z", "--displacement", "20:z", "--acceleration", "20:z", "--energy", *DAMPED)
    names = ("--output-names", "<b>$x_$", "tip", "energy", "--output-units", "<i>$^$", "mm/s²", "J")
    name, *own = command
    facts = run(*flags, *names, *own, "--length-unit", "mm", "--report", "out.html", command=name)
    assert facts["report"] == "out.html"
    page = (tmp_path / "out.html").read_text("utf-8")
    assert "<b>" not in page and "<i>" not in page and "&lt;b&gt;" in page
    assert "Density of the input" in page
    if name == "random":
        assert "Cumulative RMS (g)" in page and "Acceleration (g) by node" in page
        assert f">{3 * ABSOLUTE[2]:.2f}<" in page


@pytest.mark.slow
def test_the_plots_resolve_a_sharp_peak():
    spectrum = jq.Spectrum.hz(HERTZ, LEVELS)
    rate = 2 * np.pi * 123.4
    system = jq.SecondOrderSystem([[1.0]], jq.ModalDamping(1e-5), [[rate**2]], [rate**2], [1.0])
    response = jq.random_response(system, spectrum)
    (line,) = jq.plot.response_density(response).lines
    assert line.get_ydata().max() == pytest.approx(0.04 / 2e-5**2, rel=0.05)
    (line,) = jq.plot.cumulative_rms(response).lines
    assert line.get_ydata()[-1] == pytest.approx(float(response.std[0]), rel=1e-6)
    (line,) = jq.plot.spectrum(spectrum).lines
    np.testing.assert_allclose(line.get_xydata(), np.c_[HERTZ, LEVELS])


def test_the_report_of_a_structure_is_in_an_engineers_words(tmp_path):
    stiffness = (2 * np.pi * np.array([10.0, 20, 30, 400])) ** 2
    loads = [1.0, 0, 1, 1]  # Nothing excites the second mode.
    system = jq.SecondOrderSystem(
        np.eye(4), jq.ModalDamping(0.02), np.diag(stiffness), loads, loads
    )
    model, report = tmp_path / "model.npz", tmp_path / "report.html"
    jq.save(model, system)
    options = ["--order", "4", "--second-order", "--hz", "5", "50", "--report", str(report)]
    assert main(["reduce", str(model), *options]) == 0
    page = report.read_text("utf-8")
    verdict = re.search('<p class="verdict">(.*)</p>', page)[1]
    assert verdict.startswith("With 2 coordinates in place of 4 coordinates")
    assert verdict.endswith("% from 5 to 50 Hz, and it is stable.")
    rows = dict(re.findall(r">mode \d: (\d+) Hz</th><td[^>]*>([^<]*)<", page))
    assert list(rows) == ["10", "20", "30"] and rows["20"] == "not kept"
    assert float(rows["30"].split()[0]) == pytest.approx(30, rel=1e-3)
    assert not re.search(r"System\(|Info\(|FrequencyBand", page)
