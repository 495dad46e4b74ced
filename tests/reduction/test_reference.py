"""Published values, and those of `reference.json`, from closed forms in modal coordinates."""

import contextlib
import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io

import jaxqo as jq
from jaxqo.errors import ConvergenceWarning
from tests import oracles
from tests.models import grid, slicot

pytestmark = pytest.mark.filterwarnings("ignore::jaxqo.errors.StabilityWarning")
REFERENCE = json.loads((Path(__file__).parents[1] / "reference.json").read_text())
KINDS = {"time": jq.TimeInterval, "band": jq.FrequencyBand}


def interval_of(case):
    return case["interval"] and KINDS[case["interval"][0]](*case["interval"][1:])


@pytest.fixture(scope="module")
def space():
    return jq.benchmarks.space_structure()


@pytest.mark.parametrize("name", ["beam", "CDplayer", "build", "pde"])
def test_published_hankel_singular_values(data, name):
    system, published = slicot(data, name)
    oracles.assert_leading(jq.reduce(system, 4).singular_values, published)


@pytest.mark.parametrize(
    "case", REFERENCE["clamped_beam"]["cases"], ids=lambda c: str(c["interval"])
)
def test_beam(beam, case):
    result = jq.reduce(beam, 15, interval_of(case))
    oracles.assert_leading(result.singular_values, case["singular_values"])
    assert jq.h2_norm(beam, interval_of(case)) == pytest.approx(case["h2_norm"], rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("index", range(5))
def test_rational_krylov_on_the_beam_whose_projections_are_unstable(beam, index):
    case = REFERENCE["clamped_beam"]["cases"][index]
    result = jq.reduce(beam, 6, interval_of(case), solver=jq.RationalKrylov())
    oracles.assert_leading(result.singular_values, case["singular_values"])


@pytest.mark.parametrize("index", [0, 1])
@pytest.mark.parametrize(
    ("name", "fixture"), [("clamped_beam", "beam"), ("space_structure", "space")]
)
def test_the_papers_laguerre_settings(request, name, fixture, index):
    case = REFERENCE[name]["laguerre"][index]
    solver = jq.Laguerre(case["alpha"], case["terms"])
    with pytest.warns(ConvergenceWarning):
        result = jq.reduce(request.getfixturevalue(fixture), 6, interval_of(case), solver=solver)
    oracles.assert_leading(result.singular_values, case["singular_values"])


@pytest.mark.parametrize("index", [pytest.param(1, marks=pytest.mark.slow), 2])
def test_space_structure_with_no_options(space, index):
    case = REFERENCE["space_structure"]["cases"][index]
    result = jq.reduce(space, 40, interval_of(case))
    oracles.assert_leading(result.singular_values, case["singular_values"])


@pytest.mark.slow
def test_space_structure_over_all_time_says_that_it_has_no_low_rank(space):
    with pytest.warns(ConvergenceWarning, match="no low rank"):
        assert not jq.gramians(space).info.converged


@pytest.mark.parametrize(
    ("interval", "solver", "expected"),
    [
        (None, None, 9.5e-2),
        (jq.TimeInterval(0, 1), None, 7.0e-5),
        (jq.TimeInterval(0, 1), jq.Laguerre(40, 20), 6.4e-4),
    ],
)
def test_the_papers_beam_experiment(beam, interval, solver, expected):
    with pytest.warns(ConvergenceWarning) if solver else contextlib.nullcontext():
        rom = jq.reduce(beam, 15, interval, solver=solver).rom
    times = np.linspace(0, 1, 401)
    y, reduced = (jq.simulate(s, lambda t: 0.1 * jnp.cos(1.5 * t), times) for s in (beam, rom))
    assert oracles.relative(reduced, y) == pytest.approx(expected, rel=0.03)


def test_values_of_quadratic_output_systems_jl():
    A, B, M = np.array([[-2, 1], [-1, -1]]), np.array([[6], [0]]), np.eye(2) / 2
    system, rom = jq.LQOSystem(A, B, B.T, M), jq.LQOSystem(A[:1, :1], B[:1], B[:1], M[:1, :1])
    assert jq.h2_norm(system) ** 2 == pytest.approx(307, rel=1e-12)
    assert jq.h2_norm(jq.LQOSystem(A, B, M=M)) ** 2 == pytest.approx(19, rel=1e-12)
    assert jq.h2_error(system, rom) ** 2 == pytest.approx(14.75295857988162, rel=1e-11)


def test_band_gramian_of_matlabs_documentation():
    system = jq.LQOSystem([[-0.1, -1], [1, 0]], [1, 0], [0, 1])
    Z = jq.gramians(system, jq.FrequencyBand(0.8, 1.2)).Z
    np.testing.assert_allclose(Z @ Z.T, np.diag([4.2132, 4.2433]), atol=5e-5)


def test_generated_advection_diffusion_is_the_published_file(data):
    file = scipy.io.loadmat(data / "other/AdvecDiff_n300.mat")
    system = jq.benchmarks.advection_diffusion()
    for name, ours in {
        "A": system.A,
        "B": system.B,
        "Clin": system.C,
        "Mquad": system.M[0],
    }.items():
        theirs = file[name].toarray() if hasattr(file[name], "toarray") else file[name]
        np.testing.assert_allclose(np.asarray(ours), theirs, rtol=1e-12)


def test_slowest_pole_of_the_space_structure(space):
    assert space.A.to_scipy().diagonal()[::2].max() / 2 == pytest.approx(-2.608e-6, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "kind"),
    grid(["beam", "CDplayer", "build"], ["all", "time", "band"], quick=[("build", "band")]),
)
def test_sign_iteration_matches_bartels_stewart(data, name, kind):
    system, interval = slicot(data, name)[0], KINDS[kind](1, 6) if kind in KINDS else None
    system = system.replace(M=jq.benchmarks.squared_states(system.order, 20, system.outputs))
    sign, schur = (
        jq.gramians(system, interval, solver=solver).singular_values
        for solver in (jq.SignIteration(), jq.BartelsStewart())
    )
    oracles.assert_leading(sign, schur)


@pytest.mark.parametrize(
    ("name", "kind"),
    grid(["rail", "advection"], ["all", "time", "band"], quick=[("advection", "all")]),
)
def test_low_rank_solvers_on_finite_element_models(request, name, kind):
    if name == "rail":
        file = scipy.io.loadmat(request.getfixturevalue("data") / "rail/rail_1357.mat")
        system = jq.LQOSystem(file["A"], file["B"], file["C"], [file["E"]] * 6, E=file["E"])
        interval = {"time": jq.TimeInterval(0, 100), "band": jq.FrequencyBand(0.01, 0.1)}.get(kind)
    else:
        system = jq.benchmarks.advection_diffusion()
        interval = {"time": jq.TimeInterval(0, 0.5), "band": jq.FrequencyBand(1, 10)}.get(kind)
    expected = jq.reduce(system, 5, interval, solver=jq.BartelsStewart()).singular_values[:5]
    for solver in (None, jq.ADI(), jq.RationalKrylov()):
        values = jq.reduce(system, 5, interval, solver=solver).singular_values[:5]
        np.testing.assert_allclose(values, expected, rtol=1e-5)
