"""`error=` holds for what the user gets: initial states, feedthrough, late windows."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import jaxqo as jq
from jaxqo.analysis.reference import Reference
from jaxqo.errors import AccuracyWarning, OptionError
from tests import models, oracles

pytestmark = pytest.mark.filterwarnings("ignore::jaxqo.errors.StabilityWarning")


def rod(size=60):
    return -((size + 1) ** 2) * models.chain(size).toarray()


def line(size=60):
    A = np.eye(size, k=-1) - np.eye(size, k=1) - 0.01 * np.eye(size)
    A[0, 0] = A[-1, -1] = -1
    return jq.LQOSystem(A, np.eye(size)[0], np.eye(size)[-1])


def drift(size=80, **changes):
    A = 0.1 * rod(size) + (np.eye(size, k=-1) - np.eye(size)) * (size + 1)
    parts = {"A": A, "B": np.eye(size)[0] * (size + 1), "C": np.eye(size)[[size - 1, size // 2]]}
    return jq.LQOSystem(**parts | changes)


def free_error(A, C, x0, result):
    def size(A, x, C):
        return np.sqrt(
            np.trace(C @ scipy.linalg.solve_continuous_lyapunov(A, -np.outer(x, x)) @ C.T)
        )

    a, _, c, *_ = (
        oracles.standard(result.rom)
        if isinstance(result.rom, jq.LQOSystem)
        else block_form(result.rom)
    )
    return size(scipy.linalg.block_diag(A, a), np.r_[x0, result.project(x0)], np.c_[C, -c]) / size(
        A, x0, C
    )


def block_form(structure):
    M, D, K = (np.asarray(X) for X in (structure.mass, structure.damping, structure.stiffness))
    A = np.block([[0 * M, np.eye(len(M))], [-np.linalg.solve(M, K), -np.linalg.solve(M, D)]])
    return A, None, np.hstack([structure.C, structure.velocity])


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("match", [False, True])
def test_each_initial_state_meets_the_goal(scale, match):
    A, C = rod(), np.eye(60)[[20]]
    system = jq.LQOSystem(A, np.sin(np.pi * np.arange(1, 61) / 61), C)
    states = np.c_[scale * C[0], np.linspace(0, 1, 60)]
    result = jq.reduce(system, error=1e-3, initial=states, match_steady_state=match)
    worst = max(free_error(A, C, x0, result) for x0 in states.T)
    assert worst <= result.info.error * 1.001 <= 1.001e-3


def test_an_initial_state_of_a_second_order_model():
    K, unit = 100 * models.chain(30).toarray(), np.eye(30)
    system = jq.SecondOrderSystem(unit, 2 * unit + 0.05 * K, K, np.ones(30), unit[7])
    x0 = np.r_[unit[9], np.zeros(30)]
    result = jq.reduce(system, error=1e-3, initial=x0, second_order=True)
    A, _, C = block_form(system)
    assert free_error(A, C, x0, result) <= 1.001e-3


def test_an_initial_state_that_no_output_sees_does_no_harm():
    system = jq.LQOSystem(rod(61), np.eye(61)[20], np.eye(61)[30])
    unseen = np.sin(2 * np.pi * np.arange(1, 62) / 62)
    result = jq.reduce(system, error=1e-4, initial=unseen)
    assert result.info.error <= 1e-4
    assert result.info.order <= jq.reduce(system, error=1e-4).info.order + 1


@pytest.mark.parametrize("dt", [None, 0.02])
@pytest.mark.parametrize("ends", [(0, 1), (2, 9)])
def test_a_changed_feedthrough_counts_in_a_band(ends, dt):
    system = drift()
    if dt:
        system = system.replace(A=scipy.linalg.expm(dt * np.asarray(system.A)), dt=dt)
    result = jq.reduce(
        system, interval=jq.FrequencyBand(*ends), error=1e-4, match_steady_state=True
    )
    w = np.linspace(*ends, 801)
    full, reduced = (oracles.response(model, w) for model in (system, result.rom))
    squares = (np.trapezoid((abs(G) ** 2).sum((1, 2)), w) for G in (full - reduced, full))
    assert result.info.error == pytest.approx(np.sqrt(np.divide(*squares)), rel=1e-2)
    assert result.info.error <= 1e-4


def test_a_changed_feedthrough_counts_over_all_time():
    system = jq.LQOSystem(rod(), np.eye(60)[10], np.eye(60)[10])
    rom = jq.reduce(system, error=1e-3, match_steady_state=True).rom
    assert abs(rom.D).max() <= 1e-3 * abs(oracles.response(system, np.zeros(1))).max()


@pytest.mark.parametrize(
    "window",
    [jq.TimeInterval(20, 50), jq.TimeInterval([10, 40], [35, 45]), jq.TimeInterval(35, 36)],
    ids=repr,
)
@pytest.mark.parametrize("through", ["reduce", "truncate"])
def test_a_late_window_reaches_the_goal(window, through):
    system = line()
    if through == "reduce":
        result = jq.reduce(system, interval=window, error=1e-3)
    else:
        result = jq.truncate(system, jq.gramians(system, window), error=1e-3)
    assert oracles.relative_h2_error(system, result.rom, window) <= 1.001e-3
    assert result.interval is not None and np.array_equal(result.interval.start, window.start)
    again = jq.reduce(system, result.info.order, window, solver=result.solver)
    np.testing.assert_allclose(again.rom.A, result.rom.A, atol=1e-8)


def test_a_late_window_keeps_its_own_gramians_where_they_do_better():
    system = jq.LQOSystem(-np.diag(np.geomspace(1, 1e4, 30)), np.ones(30), np.ones(30))
    late = jq.reduce(system, interval=jq.TimeInterval(2, 3), error=1e-3)
    whole = jq.reduce(system, interval=jq.TimeInterval(0, 3), error=1e-3)
    assert late.info.error <= 1e-3 and late.info.order < whole.info.order


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"error": 1e-3, "order": 2}, "Raise order"),
        ({"error": 1e-6, "tol": 1e-2}, "lower tol"),
        ({"error": 1e-16}, "Rounding"),
    ],
)
def test_a_missed_goal_names_its_cause(options, cause):
    with pytest.warns(AccuracyWarning, match=cause) as caught:
        jq.reduce(drift(), **options)
    assert ("ounding" in str(caught[-1].message)) == (cause == "Rounding")


WINDOWS = {
    "drift": (drift, 0.3),
    "rod": (lambda: jq.LQOSystem(rod(), np.eye(60)[5], np.eye(60)[9], np.eye(60)), 0.004),
    "line": (lambda: line(30).replace(C=np.eye(30)[4]), 8.0),
    "masses": (lambda: jq.benchmarks.mass_spring_damper(20), 6.0),
    "sampled": (lambda: models.sampled_line("chain", 8, 0.25)[0], 12.0),
}


@pytest.mark.parametrize("name", WINDOWS)
def test_matching_the_steady_state_does_not_spoil_a_window(name):
    make, stop = WINDOWS[name]
    system, window = make(), jq.TimeInterval(0, stop)
    times = np.linspace(0, stop, 49)
    u = np.outer(1 + np.sin(5 * times / stop), np.arange(1, system.inputs + 1))
    exact, gramians = jq.simulate(system, u, times), jq.gramians(system, window)

    def error(order, match):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jq.errors.JaxqoWarning)
            rom = jq.truncate(system, gramians, order, match_steady_state=match).rom
        return oracles.peak_error(jq.simulate(rom, u, times), exact), rom

    def steady(model):
        A, B, C, M, _ = oracles.standard(model)
        x = -np.linalg.solve(A - np.eye(len(A)) * bool(model.dt), B @ u[0])
        return C @ x + np.asarray(model.D) @ u[0] + (np.array(M) @ x @ x if len(M) else 0)

    for order in range(system.inputs + 2, system.inputs + 9):
        matched, rom = error(order, True)
        plain = max(error(order - fewer, False)[0] for fewer in range(system.inputs + 1))
        assert matched <= 10 * plain + 1e-6, order
        np.testing.assert_allclose(steady(rom), steady(system), rtol=1e-5)


def test_a_large_stable_model_matches_the_full_steady_state():
    A = -models.chain(700) * 701**2
    system = jq.LQOSystem(A, np.eye(700)[100], np.eye(700)[140])
    options = {"match_steady_state": True, "preserve_stability": True}
    rom = jq.reduce(system, 4, jq.FrequencyBand(500, 2000), **options).rom
    np.testing.assert_allclose(*(jq.frequency_response(X, [0.0]) for X in (rom, system)), rtol=1e-6)


def test_many_inputs():
    random, K = np.random.default_rng(0), models.chain(10)
    A, B = -sp.kronsum(K, K).toarray(), random.normal(size=(100, 40))
    system = jq.LQOSystem(A, B, random.normal(size=100), np.eye(100))
    result = jq.reduce(system, error=1e-2)

    def error(rom):
        a, b, c, m, _ = oracles.standard(rom)
        both = np.vstack([B, b])
        P = scipy.linalg.solve_continuous_lyapunov(scipy.linalg.block_diag(A, a), -both @ both.T)
        C, MP = np.hstack([system.C, -c]), scipy.linalg.block_diag(np.eye(100), -m[0]) @ P
        return np.sqrt(np.trace(C @ P @ C.T) + np.trace(MP @ MP)) / float(jq.h2_norm(system))

    assert result.info.error == pytest.approx(error(result.rom), rel=1e-6)
    assert result.info.error <= 1e-2 < error(jq.reduce(system, result.info.order - 1).rom)


def test_samples_are_confirmed_where_a_gramian_cannot_give_the_error(monkeypatch):
    # Many inputs call for a Gramian, which cannot resolve so small an error.
    random = np.random.default_rng(0)
    system = jq.LQOSystem(-models.chain(60), random.normal(size=(60, 20)), random.normal(size=60))
    exact, errors = [], Reference.errors
    monkeypatch.setattr(
        Reference, "errors", lambda *given: exact.append(given[2]) or errors(*given)
    )
    result = jq.reduce(system, error=1e-8)
    assert any(exact)
    monkeypatch.undo()
    measured = float(jq.h2_error(system, result.rom) / jq.h2_norm(system))
    assert result.info.error == pytest.approx(measured, rel=1e-3)


@pytest.mark.parametrize("flag", ["match_steady_state", "second_order"])
def test_a_word_is_no_flag(flag):
    system = models.small()
    with pytest.raises(OptionError, match="True or False"):
        jq.reduce(system, 2, **{flag: "no"})
    with pytest.raises(OptionError, match="True or False"):
        jq.truncate(system, jq.gramians(system), 2, **{flag: "no"})
