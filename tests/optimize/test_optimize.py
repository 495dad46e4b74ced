"""`tune` and `refine`, judged by quadrature that shares no code with them."""

import warnings

import jax
import numpy as np
import optax
import pytest

import jaxqo as jq
from jaxqo.errors import OptionError, UnstableSystemError
from tests import oracles
from tests.models import INTERVALS, matrices, slicot, small

pytestmark = pytest.mark.filterwarnings("ignore::jaxqo.errors.JaxqoWarning")
BAND, TIME = jq.FrequencyBand(1, 2), jq.TimeInterval(0, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "order", "solver", "over", "most"),
    [
        (BAND, 15, jq.Laguerre(8, 20), "alpha", 1.5e-4),
        (TIME, 15, jq.Laguerre(40, 20), "alpha", 5.8e-3),
        (BAND, 6, jq.BartelsStewart(), "interval", 1.6e-3),
    ],
)
def test_tuning_the_beam(beam, target, order, solver, over, most):
    result = jq.tune(beam, order, target, solver=solver, over=over)
    error = oracles.relative_h2_error(beam, result.reduction.rom, target)
    assert error <= most
    assert result.loss == pytest.approx(error, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["building", "chain", "advection", "plate"])
def test_tuning_matches_the_best_of_a_grid(request, name):
    system, target, poor = {
        "building": lambda: (
            slicot(request.getfixturevalue("data"), "build")[0],
            jq.FrequencyBand(4, 7),
            300,
        ),
        "chain": lambda: (jq.benchmarks.mass_spring_damper(), jq.TimeInterval(0, 10), 90),
        "advection": lambda: (jq.benchmarks.advection_diffusion(), TIME, 0.1),
        "plate": lambda: (jq.benchmarks.heat_plate(20), jq.TimeInterval(0, 0.1), 0.5),
    }[name]()

    def error(rom):
        return float(jq.h2_error(system, rom, target))

    alphas = np.geomspace(0.1, 1000, 25)
    on_grid = [error(jq.reduce(system, 6, target, solver=jq.Laguerre(a, 12)).rom) for a in alphas]
    result = jq.tune(system, 6, target, solver=jq.Laguerre(poor, 12), over="alpha")
    assert error(result.reduction.rom) <= 1.05 * np.nanmin(on_grid)


def test_tune_moves_alpha_and_the_ends(capsys):
    system, target = small(), INTERVALS["band"]
    result = jq.tune(system, 3, target, solver=jq.Laguerre(30.0, 8), steps=8, progress=True)
    error = oracles.relative_h2_error(system, result.reduction.rom, target)
    assert result.loss == pytest.approx(error, rel=1e-6) and error < result.initial_loss / 2
    history = result.history
    assert history.alpha[0] == 30 and history[0] == pytest.approx(result.initial_loss, rel=1e-3)
    assert np.all((history.alpha > 0) & (history.lower >= 0) & (history.upper > history.lower))
    assert "Tuning" in capsys.readouterr().err
    again = jq.reduce(system, 3, result.interval, solver=result.solver)
    np.testing.assert_allclose(again.rom.A, result.reduction.rom.A)


def test_own_loss_and_a_wild_optimizer_never_end_worse():
    def loss(reduction):
        return -reduction.singular_values[1]

    options = {"solver": jq.Laguerre(2.0, 4), "over": "alpha", "steps": 4}
    result = jq.tune(small(), 2, None, loss=loss, optimizer=optax.sgd(1e3), **options)
    assert result.loss == pytest.approx(result.history.loss.min()) == float(loss(result.reduction))
    assert result.loss <= result.initial_loss


@pytest.mark.slow
@pytest.mark.parametrize(
    "target", [jq.TimeInterval(0.5, np.inf), jq.FrequencyBand([0, 2], [1, np.inf])], ids=repr
)
def test_endless_intervals_and_unions_stay_valid(target):
    result = jq.tune(small(), 3, target, steps=5)
    assert result.loss <= result.initial_loss < np.inf
    assert np.isinf(result.interval.ends[1]).any()


@pytest.mark.slow
def test_the_ends_are_tuned_on_a_general_sparse_model():
    result = jq.tune(jq.benchmarks.heat_plate(26), 4, jq.TimeInterval(0, 0.02), steps=5)
    assert isinstance(result.solver, jq.RationalKrylov)
    assert result.loss < result.initial_loss


def test_nothing_to_tune_is_an_error():
    with pytest.raises(OptionError, match="nothing to tune"):
        jq.tune(small(), 3, None, solver=jq.BartelsStewart())
    with pytest.raises(OptionError, match="over may name"):
        jq.tune(small(), 3, TIME, over="order")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("interval", "order", "before", "most"), [(BAND, 6, 5.1e-3, 1.5e-3), (TIME, 8, 0.127, 0.105)]
)
def test_refining_the_beam(beam, interval, order, before, most):
    result = jq.refine(beam, jq.reduce(beam, order, interval).rom, interval)
    assert result.initial_error == pytest.approx(before, rel=0.01)
    assert oracles.relative_h2_error(beam, result.rom, interval) <= most


def test_refine_improves_and_keeps_stability():
    system, interval = small(), INTERVALS["band"]
    rom = jq.reduce(system, 3).rom
    result = jq.refine(system, rom, interval, steps=30)
    error = oracles.relative_h2_error(system, result.rom, interval)
    assert result.error == pytest.approx(error, rel=1e-6) and error < 0.9 * result.initial_error
    assert np.linalg.eigvals(result.rom.A).real.max() < 0
    assert jq.refine(system, result.rom, interval, steps=3).error <= result.error


@pytest.mark.slow
@pytest.mark.parametrize("kind", INTERVALS)
def test_refine_never_returns_a_worse_model(kind):
    system = small()
    result = jq.refine(system, system, INTERVALS[kind], optimizer=optax.sgd(10.0), steps=3)
    assert result.error <= result.initial_error < 1e-12
    assert all(np.isfinite(X).all() for X in jax.tree.leaves(result.rom))


def test_refine_refuses_an_infinite_error():
    with pytest.raises(UnstableSystemError, match="finite interval"):
        jq.refine(small(), small(A=-matrices()["A"]))


@pytest.mark.slow
def test_laguerre_plans_itself_or_names_a_better_solver(beam):
    result = jq.gramians(beam, TIME, solver=jq.Laguerre(tol=1e-6))
    assert result.info.converged and result.solver.damping > 0
    assert oracles.gramian_error(result, *oracles.gramians(beam, TIME)) < 1e-5
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert not jq.gramians(beam, BAND, solver=jq.Laguerre(max_terms=64)).info.converged
    assert "RationalKrylov" in str(caught[0].message)
