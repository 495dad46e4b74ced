"""Superelements to and from Nastran: DMIG through pyyeti's reader, and real OUTPUT4 files."""

import json
import shutil

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxqo as jq
from jaxqo.cli.main import main
from jaxqo.errors import FileFormatError, JaxqoWarning, ModelError, OptionError, StabilityWarning
from jaxqo.io.simulators.dmig import real_field
from tests.io import simulated
from tests.io.simulated import free_structure
from tests.substructures.plates import matrices

PRINTED = [1.698800, 1.767487, 1.857720, 3.419612, 7.024210, 7.025409]  # By Nastran, in Hz.


def structure_of(export):
    ones = np.ones(export.mass.shape[0])
    return jq.SecondOrderSystem(
        export.mass, export.damping, export.stiffness, ones, ones, labels=export.labels
    )


def elastic_hertz(parts):
    hertz = np.asarray(jq.natural_frequencies(jq.assemble(parts), 12)) / (2 * np.pi)
    assert hertz[:6].max() < 1e-3
    return hertz[6:]


@pytest.mark.slow
def test_two_real_superelements_give_nastrans_frequencies(data, tmp_path):
    folder = data / "fe/nastran_parts"
    exports = [jq.io.read_export(folder / name) for name in ("inboard.op4", "outboard.pch")]
    assert exports[0].labels[5:7] == ((3, 6), (11, 1)) and exports[0].labels[24] is None
    assert len(exports[0].loads) == 30
    parts = list(map(structure_of, exports))
    np.testing.assert_allclose(elastic_hertz(parts), PRINTED, rtol=5e-7)
    for k, part in enumerate(parts):  # Once more, through our own cards.
        jq.save(tmp_path / f"{k}.pch", part)
    again = [structure_of(jq.io.read_export(tmp_path / f"{k}.pch")) for k in range(2)]
    np.testing.assert_allclose(elastic_hertz(again), PRINTED, rtol=5e-7)
    with pytest.raises(FileFormatError, match="several exports"):
        jq.io.read_export(folder)


@pytest.mark.slow
@pytest.mark.parametrize("unsymmetric", [False, True])
def test_pyyeti_reads_our_cards(tmp_path, unsymmetric):
    with np.printoptions():  # The import changes them.
        from pyyeti.nastran import bulk

    rom = simulated.superelement().replace(M=jq.SumOfSquares(np.arange(23.0)))
    rom = rom.replace(acceleration=2 * rom.C)
    if unsymmetric:
        skew = np.triu(np.ones((23, 23)), 1)
        rom = rom.replace(damping=matrices(rom)[1] + 1e-9 * (skew - skew.T))
    jq.save(tmp_path / "part.pch", rom, first_scalar_point=5001)
    found = bulk.rddmig(str(tmp_path / "part.pch"))
    points = [*rom.labels, *((5001 + k, 0) for k in range(8))]
    for name, X in zip(("maax", "baax", "kaax"), matrices(rom), strict=True):
        np.testing.assert_allclose(found[name].loc[points, points], X, rtol=5e-10)
    np.testing.assert_allclose(found["pax"].reindex(points).fillna(0), rom.B, rtol=5e-10)
    np.testing.assert_allclose(found["ydisp"].reindex(points).fillna(0).T, rom.C, rtol=5e-10)
    np.testing.assert_allclose(found["yacce"], 2 * found["ydisp"], rtol=1e-9)
    assert found["yd1"].to_numpy().sum() == sum(range(23)) ** 2
    spoints = bulk.rdcards(str(tmp_path / "part.pch"), "spoint")
    assert spoints.ravel().tolist() == list(range(5001, 5009))


@settings(max_examples=200)
@given(st.floats(allow_nan=False, allow_infinity=False, min_value=-1e300, max_value=1e300))
def test_a_field_holds_all_the_digits_that_fit(value):
    text = real_field(value)
    digits = 9 + (1e-99 < abs(value) < 1e99) + (1e-9 < abs(value) < 1e20) + 2 * (0.1 < value < 1e20)
    assert len(text) <= 16 and "." in text
    assert abs(float(text.replace("D", "e")) - value) <= 5.001 * 10.0**-digits * abs(value)


def test_our_reader_takes_our_cards_and_names_stay_comments(tmp_path):
    evil = "x\nDMIG    KAAX,1,1\nENDDATA\nK2GG = 2.0*KAAX ü" * 3
    system = free_structure(labels=[(7, 2), evil], input_names=evil, D=[0.25, 0])
    for name in ("left", "right"):
        jq.save(tmp_path / f"{name}.pch", system)
    left, right = (jq.io.read_export(tmp_path / f"{name}.pch") for name in ("left", "right"))
    for ours, X in zip((left.mass, left.damping, left.stiffness), matrices(system), strict=True):
        np.testing.assert_allclose(ours.toarray(), X, rtol=1e-11)
    np.testing.assert_array_equal(left.loads["PAX"], [1, 0, 0])
    assert left.labels == ((7, 2), None, None)
    assert set(left.coordinates[:, 0]) & set(right.coordinates[:, 0]) == {7}
    assert max(map(len, (tmp_path / "left.pch").read_text("ascii").splitlines())) <= 72


def test_what_dmig_cannot_hold(tmp_path):
    path = tmp_path / "part.pch"
    for model, options, kind, message in (
        (simulated.general(), {}, ModelError, "first order"),
        (free_structure(labels=[(1, 11)]), {}, ModelError, "directions from 1 to 6"),
        (free_structure(labels=[(10**8, 1)]), {}, ModelError, "nodes run from"),
        (free_structure(labels=[(1, 1), (1, 1)]), {}, ModelError, "same node"),
        (free_structure(labels=[(6, 1)]), {"first_scalar_point": 5}, OptionError, "meet the"),
        (free_structure(), {"first_scalar_point": 0.5}, OptionError, "whole number"),
    ):
        with pytest.raises(kind, match=message):
            jq.save(path, model, **options)
    assert not list(tmp_path.iterdir())
    with pytest.warns(StabilityWarning, match="unstable"):
        jq.save(path, free_structure().replace(damping=-0.1 * np.eye(3)))


@pytest.fixture
def output4(tmp_path):
    with np.printoptions():  # The import changes them.
        from pyyeti.nastran import op4

    def write(card="EXTRN,5,31,8,0", binary=True, **changes):
        M, D, K = matrices(free_structure())
        found = {
            k: X for k, X in ({"kxx": K, "mxx": M, "bxx": D} | changes).items() if X is not None
        }
        op4.write(str(tmp_path / "part.op4"), found, binary=binary)
        (tmp_path / "part.pch").write_text(f"$ A part\n{card}\nASET,5,13\n")
        return tmp_path / "part.op4"

    return write


@pytest.mark.slow
@pytest.mark.parametrize(
    ("card", "points"),
    [
        ("EXTRN,5,31,8,0", [[5, 1], [5, 3], [8, 0]]),
        (
            "EXTRN          9       2\n               4               3       6",
            [[9, 2], [4, 0], [3, 6]],
        ),
        ("extrn,5,3,THRU,,7,3", [[5, 3], [6, 3], [7, 3]]),
    ],
)
@pytest.mark.parametrize("binary", [True, False])
def test_forms_of_output4_and_its_card(output4, card, points, binary):
    export = jq.io.read_export(output4(card, binary).parent)
    assert export.coordinates.tolist() == points
    np.testing.assert_allclose(export.damping.toarray(), matrices(free_structure())[1])


@pytest.mark.slow
def test_damaged_output4(output4):
    for arguments, message in (
        ({"card": "EXTRN,5,123456"}, "sizes differ"),
        ({"card": "EXTRN,5,11,8,0"}, "EXTRN card"),
        ({"card": "EXTRN,5,3,THRU"}, "EXTRN card"),
        ({"mxx": None}, "no mass"),
        ({"kaa": np.eye(3)}, "two matrices"),
        ({"kxx": 1j * np.eye(3)}, "complex"),
    ):
        with pytest.raises(FileFormatError, match=message):
            jq.io.read_export(output4(**arguments))
    with pytest.warns(JaxqoWarning, match="by number alone"):
        assert jq.io.read_export(output4(card="")).coordinates is None
    path = output4(bxx=None)
    whole = path.read_bytes()
    for length in range(1, len(whole) - 40, 7):
        path.write_bytes(whole[:length])
        with pytest.raises(FileFormatError):
            jq.io.read_export(path)


@pytest.mark.slow
def test_the_command_makes_a_superelement_by_nodes(data, tmp_path, capsys):
    for suffix in ("op4", "pch"):
        shutil.copy(data / f"fe/nastran_parts/outboard.{suffix}", tmp_path)
    (out := tmp_path / "out").mkdir()
    command = ["reduce", str(tmp_path), "--hz", "0", "8", "--interface", "3", "11-27"]
    assert main([*command, "--error", "1e-6", "-o", str(out / "small.pch"), "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert facts["interface_coordinates"] == 24 and facts["inner_vectors"] < 22
    files = (data / "fe/nastran_parts/inboard.op4", out / "small.pch")
    parts = [structure_of(jq.io.read_export(file)) for file in files]
    np.testing.assert_allclose(elastic_hertz(parts), PRINTED, rtol=2e-6)

    ports = ["--force", "3:z", "--energy", "--rayleigh", "0.1", "1e-4", "--vectors", "6"]
    files = ["-o", str(out / "small.npz"), "--report", str(out / "page.html")]
    assert (
        main([*command[:2], "--hz", "1", "8", "--interface", "3,11", "19:z", *ports, *files]) == 0
    )
    rom = jq.load(out / "small.npz")
    assert rom.labels[11:] == ((11, 6), (19, 3)) and rom.order == 2 * 19
    assert (rom.input_names, rom.output_names) == (("force_3_z",), ("energy",))
    assert "force_3_z" in (out / "page.html").read_text("utf-8")
    for wrong, message in (
        (["--order", "4"], "does not apply"),
        ([], "--vectors or --error"),
        (["4", "--vectors", "2"], "no such free"),
    ):
        assert main([*command, *wrong]) == 1
        assert message in capsys.readouterr().err
