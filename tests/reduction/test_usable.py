"""Stable models, models of a given error, weights, and sums of squares."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import jaxqo as jq
from jaxqo.errors import AccuracyWarning
from tests import models, oracles
from tests.reduction.test_derivatives import assert_reduction_derivatives

pytestmark = pytest.mark.filterwarnings("ignore::jaxqo.errors.StabilityWarning")
TIME, BAND = jq.TimeInterval(0, 1), jq.FrequencyBand(1, 2)


def benchmark(data, name, kind):
    """A model, its interval, and the panels that resolve it."""
    if name == "space":
        return jq.benchmarks.space_structure(
            150, squared=20
        ), TIME if kind == "time" else jq.FrequencyBand(20, 22)
    system = (
        jq.benchmarks.clamped_beam()
        if name == "beam"
        else jq.load(data / "rail/rail_1357.mat")
        if name == "rail"
        else models.slicot(data, name)[0]
    )
    time, band = {
        "beam": (1, (1, 2)),
        "CDplayer": (0.02, (10, 100)),
        "build": (1, (4, 15)),
        "rail": (100, (0.01, 0.1)),
    }[name]
    return system, jq.TimeInterval(0, time) if kind == "time" else jq.FrequencyBand(*band)


def is_stable(rom):
    return np.linalg.eigvals(rom.A).real.max() < 0


@pytest.mark.parametrize(
    ("interval", "most"), [pytest.param(BAND, 1e-7, marks=pytest.mark.slow), (TIME, 2e-2)], ids=repr
)
def test_the_stable_beam_keeps_its_accuracy(beam, interval, most):
    rom = jq.reduce(beam, 15, interval, preserve_stability=True).rom
    assert is_stable(rom) and oracles.relative_h2_error(beam, rom, interval) <= most
    assert is_stable(jq.reduce(beam, 15, interval, preserve_stability="definite").rom)


@pytest.mark.filterwarnings(
    "ignore::jaxqo.errors.OrderWarning", "ignore::jaxqo.errors.AccuracyWarning"
)
@pytest.mark.parametrize("kind", ["time", "band"])
@pytest.mark.parametrize(
    "name",
    ["CDplayer", "build", *(pytest.param(n, marks=pytest.mark.slow) for n in ("beam", "space"))],
)
def test_stable_models_lie_between_limited_and_plain_truncation(data, name, kind):
    system, interval = benchmark(data, name, kind)
    solved = [
        jq.gramians(system, interval, preserve_stability=True),
        jq.gramians(system, interval),
        jq.gramians(system),
    ]
    norm, costs = jq.h2_norm(system, interval), []
    for order in (4, 10, 15, 16):
        roms = [jq.truncate(system, gramians, order).rom for gramians in solved]
        stable, limited, plain = (jq.h2_error(system, rom, interval) / norm for rom in roms)
        assert is_stable(roms[0]) and stable <= 1.001 * plain, order
        costs.append(float(stable / max(limited, 1e-8)))
    if (name, kind) == ("space", "band") and max(costs) > 10:
        pytest.xfail(f"stability costs a factor of {max(costs):.0f} here; see docs/limits.md")
    assert max(costs) <= 10, costs


@pytest.mark.parametrize(
    "solver",
    [
        "RationalKrylov",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("default", "ADI", "Quadrature", "Laguerre")
        ),
    ],
)
def test_every_solver_gives_a_stable_model_and_a_plan(solver):
    system, interval = (
        models.structured("banded", 640 if solver == "default" else 100),
        jq.TimeInterval(0.2, 0.5),
    )
    result = jq.reduce(
        system,
        7,
        interval,
        preserve_stability=True,
        solver=None if solver == "default" else getattr(jq, solver)(),
    )
    again = jax.jit(
        lambda s: jq.reduce(s, 7, interval, preserve_stability=True, solver=result.solver)
    )(system)
    assert is_stable(result.rom) and is_stable(again.rom)
    assert jq.h2_error(system, again.rom, interval) == pytest.approx(
        float(jq.h2_error(system, result.rom, interval)), rel=1e-2
    )


@pytest.mark.filterwarnings("ignore::jaxqo.errors.AccuracyWarning")
@pytest.mark.parametrize("kind", ["time", "band"])
@pytest.mark.parametrize(
    "name",
    [
        "CDplayer",
        "build",
        *(pytest.param(n, marks=pytest.mark.slow) for n in ("beam", "space", "rail")),
    ],
)
def test_error_gives_the_smallest_order(data, name, kind):
    system, interval = benchmark(data, name, kind)
    judge = oracles.judge(system, interval)
    for goal in (1e-2, 1e-4, 1e-6):
        result = jq.reduce(system, interval=interval, error=goal)
        assert (
            judge(result.rom) == pytest.approx(result.info.error, rel=0.02)
            and result.info.error <= goal
        )
        if result.info.order > 1:
            assert (
                judge(jq.reduce(system, result.info.order - 1, interval, solver=result.solver).rom)
                > goal
            )


def test_an_error_that_is_out_of_reach_gives_the_best_with_a_warning():
    with pytest.warns(AccuracyWarning, match="Raise order"):
        assert jq.reduce(models.small(), 2, error=1e-6).info.error > 1e-6


def test_a_small_output_does_not_vanish_unnoticed():
    A, units = -np.diag([1.0, 2, 3, 40, 50, 60]), np.array([[1], [1e-9]])
    system = jq.LQOSystem(A, np.ones(6), units * np.kron(np.eye(2), np.ones(3)))
    with pytest.warns(AccuracyWarning, match='Output 2 .*output_weights="equal"'):
        assert jq.reduce(system, 3).info.output_errors[1] > 0.7
    for weights in ("equal", [1, 1e9]):
        result = jq.reduce(system, error=1e-2, output_weights=weights)
        errors = jq.h2_error(system, result.rom, per_output=True) / units[:, 0]
        assert errors.max() < 2e-2 and result.info.output_errors.max() < 0.1


@pytest.mark.slow
def test_tune_and_refine_keep_a_stable_model_stable():
    system, options = models.small(), {"output_weights": [1, 3]}
    tuned = jq.tune(system, None, BAND, error=0.05, preserve_stability=True, steps=3, **options)
    refined = jq.refine(system, tuned.reduction.rom, BAND, steps=10, **options)
    assert is_stable(tuned.reduction.rom) and is_stable(refined.rom)
    assert (
        refined.error < refined.initial_error == pytest.approx(tuned.loss, rel=1e-6)
        and tuned.loss <= 0.05
    )


@pytest.mark.parametrize("solver", ["default", "ADI", "RationalKrylov", "Quadrature", "Laguerre"])
def test_a_sum_of_squares_is_its_formed_matrix(solver):
    F, weights = sp.random_array((7, 100), density=0.1, rng=0), np.arange(-2.0, 5)
    mean, system = np.full(100, 0.01), models.structured("banded")
    implicit = system.replace(M=[jq.SumOfSquares(F, weights), jq.SumOfSquares(mean)])
    formed = system.replace(M=[F.T @ sp.diags_array(weights) @ F, np.outer(mean, mean)])
    result = jq.reduce(
        implicit, 4, TIME, solver=None if solver == "default" else getattr(jq, solver)()
    )
    oracles.assert_leading(result.singular_values, oracles.singular_values(formed, TIME))
    assert jq.h2_error(implicit, result.rom, TIME) == pytest.approx(
        float(jq.h2_error(formed, result.rom, TIME))
    )


@pytest.mark.slow
def test_the_gradient_of_a_sum_of_squares():
    system = models.small(M=[jq.SumOfSquares(models.matrices()["C"], [1.0, -2]), None])
    assert_reduction_derivatives(system, 3, TIME, None)
