"""The record of a search, the plan that it leaves, and the parts that it is made of."""

import contextlib
import logging

import jax
import numpy as np
import pytest
import scipy.signal
import scipy.sparse

import jaxqo as jq
from jaxqo._support.placement import takes_device_route
from jaxqo.balancing.defaults import Case, methods_for, solve_once
from jaxqo.balancing.remedies import REMEDIES
from jaxqo.intervals import working_interval
from jaxqo.models.realization import Realization
from jaxqo.preparation.pipeline import prepare
from jaxqo.reduction.projection import project
from tests import models, oracles

BAND = jq.FrequencyBand(0.5, 2)
# Beside a GPU, a plan must leave the method open, so that a trace needs no host.
DENSE = "DenseSolver" if takes_device_route() else "BartelsStewart"


def two_by_two(size=8):
    random = np.random.default_rng(size)
    A = random.normal(size=(size, size)) - 5 * np.eye(size)
    return jq.LQOSystem(A, random.normal(size=(size, 2)), random.normal(size=(2, size)))


def companion_filter():
    return jq.LQOSystem(
        *scipy.signal.zpk2ss(*scipy.signal.cheby1(16, 1, 1, "low", True, "zpk"))[:3]
    )


def test_an_easy_model_takes_one_attempt():
    (attempt,) = jq.reduce(two_by_two(), 3).info.attempts
    assert (attempt.remedy, attempt.solver) == ("first", DENSE)
    assert attempt.error < 1e-10 and attempt.seconds > 0


def test_a_hard_model_names_its_remedies_and_logs_them(caplog):
    with caplog.at_level(logging.INFO, "jaxqo"):
        info = jq.gramians(companion_filter()).info
    first, *later = info.attempts
    assert info.converged and later and {attempt.remedy for attempt in later} <= set(REMEDIES)
    assert later[-1].error == info.error_estimate < first.error
    assert [record.getMessage() for record in caplog.records] == [
        f"Gramians of 16 states, {attempt}" for attempt in info.attempts
    ]


def test_further_searches_are_on_record():
    weighted = jq.reduce(two_by_two(), 3, output_weights="equal").info.attempts
    assert [attempt.remedy for attempt in weighted] == ["first, for weights", "first"]
    late = jq.reduce(two_by_two(), interval=jq.TimeInterval(0.1, 1), error=1e-2).info.attempts
    assert [attempt.remedy for attempt in late] == ["first", "first, for the window from zero"]


def test_results_with_other_records_have_one_structure():
    first, second = (jq.reduce(two_by_two(), 3).info for _ in range(2))
    assert first.attempts != second.attempts
    assert jax.tree.structure(first) == jax.tree.structure(second)
    assert jax.jit(lambda system: jq.reduce(system, 3).info)(two_by_two()).attempts == ()


def test_a_plan_prints_what_it_holds():
    assert jq.BartelsStewart().plan is None
    assert (
        repr(jq.reduce(two_by_two(), 3).solver.plan) == "Plan(for a continuous model with 8 states)"
    )
    assert "coordinates=" in repr(jq.gramians(companion_filter()).solver.plan)
    equal = jq.gramians(two_by_two(), input_weights="equal").solver.plan
    assert "weights=for 2 column(s) and 2 output(s)" in repr(equal)


def test_a_plan_for_another_model_says_so():
    solver = jq.gramians(two_by_two(8), BAND).solver
    other = two_by_two(6)
    with pytest.warns(jq.errors.JaxqoWarning, match="8 states, and does not fit .* 6 states"):
        norm = jax.jit(lambda system: jq.h2_norm(system, BAND, solver=solver))(other)
    assert float(norm) == pytest.approx(float(jq.h2_norm(other, BAND)), rel=1e-8)


@pytest.mark.parametrize(
    ("planned", "called"),
    [
        ({"output_weights": [1, 100]}, {"output_weights": [100, 1]}),
        ({"output_weights": "equal", "input_weights": "equal"}, {}),
        ({}, {"input_weights": [1, 50]}),
        ({"output_weights": "equal"}, {"input_weights": "equal"}),
        ({"output_weights": "equal"}, {"output_weights": "equal", "input_weights": [1, 1e3]}),
    ],
)
def test_a_traced_call_keeps_its_own_weights(planned, called):
    system = two_by_two()
    system = system.replace(B=system.B * np.array([1, 30]))
    solver = jq.gramians(system, **planned).solver
    traced = jax.jit(lambda system: jq.gramians(system, solver=solver, **called).singular_values)
    assert oracles.peak_error(traced(system), jq.gramians(system, **called).singular_values) < 1e-9


@pytest.mark.parametrize(
    ("size", "interval", "expected"),
    [
        (100, None, [DENSE]),
        (900, None, ["ADI", DENSE]),
        (900, BAND, ["RationalKrylov", "eigenvectors", DENSE]),
        (5000, BAND, ["RationalKrylov", "Quadrature"]),
    ],
)
def test_the_default_methods_for_a_rod(size, interval, expected):
    system = jq.LQOSystem(-models.chain(size), np.ones(size), np.ones(size))
    limit = working_interval(interval, float)
    methods = methods_for(Case(prepare(system, limit), limit, None))
    assert [method.name for method in methods] == expected


ROD_SIZE = 640
MISSES = pytest.mark.parametrize(
    ("retry_limit", "error", "goes_on"),
    [(ROD_SIZE - 1, 1e-5, False), (ROD_SIZE - 1, 1e-2, True), (ROD_SIZE, 1e-5, True)],
)


def rod_that_krylov_misses(monkeypatch, error, retry_limit):
    """A rod that counts as too large for a dense solve, and on which Krylov reports this error."""
    solve = jq.RationalKrylov.solve
    monkeypatch.setattr(
        jq.RationalKrylov, "solve", lambda *args: solve(*args)._replace(error=np.float64(error))
    )
    monkeypatch.setattr("jaxqo.balancing.defaults.MAX_LAST_RESORT_STATES", ROD_SIZE - 1)
    monkeypatch.setattr("jaxqo.balancing.defaults.MAX_NEAR_MISS_RETRY_STATES", retry_limit)
    identity = scipy.sparse.eye_array(ROD_SIZE)
    A = -models.chain(ROD_SIZE) - identity
    return jq.LQOSystem(A, np.ones(ROD_SIZE), np.ones(ROD_SIZE), identity)


@pytest.mark.parametrize("interval", [None, BAND, jq.TimeInterval(0, 2)])
@MISSES
def test_a_slow_last_resort_follows_only_a_wide_miss(
    monkeypatch, interval, retry_limit, error, goes_on
):
    system = rod_that_krylov_misses(monkeypatch, error, retry_limit)
    warns = pytest.warns(jq.errors.ConvergenceWarning, match="rounding")
    with contextlib.nullcontext() if goes_on else warns:
        info = jq.gramians(system, interval).info
    remedies = [attempt.remedy for attempt in info.attempts]
    assert remedies == (["first", "next solver"] if goes_on else ["first"])


@MISSES
def test_a_solve_without_remedies_stops_at_the_same_miss(monkeypatch, retry_limit, error, goes_on):
    system = rod_that_krylov_misses(monkeypatch, error, retry_limit)
    limit = working_interval(None, float)
    solution = solve_once(Case(prepare(system, limit), limit, None))
    assert isinstance(solution.solver, jq.ADI if goes_on else jq.RationalKrylov)


def test_projection_on_given_bases():
    system = two_by_two()
    V = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 3)))[0]
    W = V + (np.eye(8) - V @ V.T) @ np.ones((8, 3))
    rom = project(Realization.of(system), W, V).to_system()
    A, B, C = (np.asarray(X) for X in (system.A, system.B, system.C))
    for found, expected in [(rom.A, W.T @ A @ V), (rom.B, W.T @ B), (rom.C, C @ V)]:
        assert oracles.peak_error(found, expected) < 1e-13


def test_a_plan_from_zero_leaves_the_gramians_of_a_late_window_alone():
    system, window = two_by_two(), jq.TimeInterval(0.5, 1.5)
    solver = jq.reduce(system, interval=window, error=1e-3).solver
    assert solver.plan.from_zero
    expected = jq.gramians(system, window).singular_values

    def values(system):
        return jq.gramians(system, window, solver=solver).singular_values

    assert oracles.peak_error(values(system), expected) < 1e-9
    assert oracles.peak_error(jax.jit(values)(system), expected) < 1e-6


def test_gramians_with_initial_states_serve_a_nearby_system():
    system = two_by_two()
    gramians = jq.gramians(system, initial=np.ones(8))
    result = jq.truncate(system.replace(A=1.01 * system.A), gramians, error=1e-2)
    assert result.rom.inputs == 2 and result.info.error <= 1e-2


def test_a_second_order_model_of_a_reaction_force_warns():
    link = np.eye(12)[[2]] - np.eye(12)[[8]]
    K = np.block([[100 * models.chain(12).toarray(), link.T], [link, np.zeros((1, 1))]])
    unit = np.eye(13)
    system = jq.SecondOrderSystem(
        np.diag(1 - unit[12]), jq.Rayleigh(0.2, 1e-3), K, unit[2], unit[12]
    )
    with pytest.warns(jq.errors.AccuracyWarning, match="acts on a multiplier"):
        jq.reduce(system, 16, second_order=True)
