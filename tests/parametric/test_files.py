"""Families from samples, in files, on the command line and in a figure."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import jaxqo as jq
from jaxqo.cli.main import main
from jaxqo.errors import AccuracyWarning, FileFormatError, ModelError, OptionError
from jaxqo.parametric import fit_terms
from tests.parametric.cases import every_part, matrix, random_family

SAMPLES = Path(__file__).parents[1] / "samples"
NAMES = {"mat": "f.mat", "mat73": "f.mat", "npz": "f.npz", "mtx": "f", "csv": "f"}
t = jq.Parameter("t", 3e-3, 5e-3)


def assert_same(family, expected):
    for field in ("kind", "parameters", "dt", "dtype", "input_names", "output_units", "_law"):
        assert getattr(family, field) == getattr(expected, field)
    assert family.terms.keys() == expected.terms.keys()
    for name, terms in expected.terms.items():
        for ours, theirs in zip(family.terms[name], terms, strict=True):
            assert ours.powers == theirs.powers
            np.testing.assert_array_equal(ours.matrix, theirs.matrix)


@pytest.fixture(scope="module")
def reduced():
    return jq.reduce(random_family(0, 12, dt=0.5), error=1e-2)


@pytest.mark.parametrize("format", NAMES)
def test_round_trips(format, reduced, tmp_path):
    for saved in (every_part(), jq.benchmarks.chip_package(5, 5), reduced):
        jq.save(tmp_path / NAMES[format], saved, format=format)
        assert_same(jq.load(tmp_path / NAMES[format]), getattr(saved, "rom", saved))


@pytest.mark.parametrize("name", ["family-v3.npz", "family-v3.mat"])
def test_saved_samples_open(name):
    assert_same(jq.load(SAMPLES / name), every_part())


@pytest.mark.parametrize(
    "damage",
    [
        lambda arrays, record: arrays.pop("term1"),
        lambda arrays, record: record["parameters"].pop(),
        lambda arrays, record: record["parameters"][0].update(high=-1),
        lambda arrays, record: record["terms"][0].update(powers={"t": "x"}),
        lambda arrays, record: record["terms"][0].update(of="unknown"),
        lambda arrays, record: record.update(outputs=1),
    ],
)
def test_damaged_files_are_refused(damage, tmp_path):
    arrays = dict(np.load(SAMPLES / "family-v3.npz", allow_pickle=False))
    record = json.loads(str(arrays["jaxqo"]))
    damage(arrays, record)
    np.savez(tmp_path / "f.npz", **arrays | {"jaxqo": json.dumps(record)})
    with pytest.raises(FileFormatError, match="fresh copy"):
        jq.load(tmp_path / "f.npz")


def test_the_command_reduces_and_describes(tmp_path, capsys):
    large, small = (str(tmp_path / name) for name in ("large.npz", "small.mat"))
    jq.save(large, random_family(0, 12))
    assert main(["reduce", large, "--error", "1e-2", "-o", small]) == 0
    assert main(["info", small]) == 0
    assert "terms in 1, a" in capsys.readouterr().out
    assert main(["info", small, "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert facts["parameters"] == {"a": "0 to 0.2", "b": "-1 to 1"}
    assert facts["info"]["error"] <= 1e-2 and set(facts["info"]["worst_point"]) == {"a", "b"}
    assert main(["compare", large, small]) == 1
    assert "holds a family" in capsys.readouterr().err


@pytest.mark.slow
def test_the_figure_shows_every_point(reduced):
    from matplotlib.figure import Figure

    info = reduced.info
    plane = jq.plot.error_over_box(reduced, ax=Figure().subplots())
    np.testing.assert_allclose(plane.collections[0].get_array(), np.sort(info.errors))
    line = jq.plot.error_over_box(reduced, "b", ax=Figure().subplots())
    np.testing.assert_allclose(line.lines[0].get_data(), [info.points["b"], info.errors])
    with pytest.raises(OptionError, match="choose from a, b"):
        jq.plot.error_over_box(reduced, "c")


def exported(thickness, digits):
    """A plate's stiffness with rounded entries, and without those that round to nothing."""
    K = matrix(jq.benchmarks.stepped_plate(3, 1)(t1=thickness).stiffness).tocsr()
    K.data = np.array([float(f"{x:.{digits - 1}e}") for x in K.data])
    K.eliminate_zeros()
    return K


@pytest.mark.parametrize("digits", [6, 10, 17])
def test_terms_are_fitted_to_rounded_exports(digits):
    thicknesses = [3e-3, 4e-3, 5e-3]
    samples = [exported(x, digits) for x in thicknesses]
    K = fit_terms([t, t**3], thicknesses, samples)
    member = jq.ParametricSystem(jq.LQOSystem, K, np.ones(36), np.ones(36))(t=3.3e-3)
    exact = exported(3.3e-3, 17)
    assert abs(matrix(member.A) - exact).max() <= max(10.0 ** (1 - digits), 1e-14) * exact.max()
    with pytest.raises(ModelError, match="do not follow these powers"):
        fit_terms([t, t**2], thicknesses, samples)


def test_patterns_are_aligned_and_terms_stay_local():
    h = jq.Parameter("h", 0, 1e4)
    K = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(5, 5)) / 3
    film = sp.coo_array(([1e-3, 1e-3], ([0, 4], [4, 0])), shape=(5, 5))
    table = [{"h": x, "t": 4e-3} for x in (0, 10, 1e4)]
    samples = [K, (K + 10 * film).tocoo(), (K + 1e4 * film).toarray()]
    constant, varying = fit_terms([1, h], table, samples).products
    assert (constant.matrix.nnz, varying.matrix.nnz) == (13, 2)
    np.testing.assert_allclose(varying.matrix.toarray(), film.toarray())


def test_bad_samples():
    identities = [np.eye(2)] * 3
    with pytest.warns(AccuracyWarning, match="No sample is spare"):
        fit_terms([1, t, t**3], [1, 2, 3], identities)
    with pytest.raises(ModelError, match="need 4 samples"):
        fit_terms([1, t, t**2, t**3], [1, 2, 3], identities)
    with pytest.raises(ModelError, match="tell the powers apart"):
        fit_terms([1, t], [2, 2, 2], identities)
    with pytest.raises(ModelError, match="Sample 3 has shape"):
        fit_terms([1, t], [1, 2, 3], [*identities[:2], np.eye(3)])
    with pytest.raises(OptionError, match="values of t"):
        fit_terms([1, t], {"s": [1, 2, 3]}, identities)
