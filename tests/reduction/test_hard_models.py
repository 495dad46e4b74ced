"""Inputs on which balanced truncation usually fails, each with its right result."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import jaxqo as jq
from jaxqo.errors import OrderWarning, StabilityWarning, UnstableSystemError
from tests import oracles
from tests.models import INTERVALS, grid, matrices, slicot, small, structured

pytestmark = pytest.mark.filterwarnings("ignore::jaxqo.errors.StabilityWarning")
SOLVERS = ["default", "SignIteration", "Laguerre", "ADI", "RationalKrylov", "Quadrature"]
ONLY_DEFAULT = [("default", kind) for kind in INTERVALS]


def make(solver):
    return None if solver == "default" else getattr(jq, solver)()


def values(system, interval=None, solver="default"):
    return np.asarray(jq.reduce(system, 3, interval, solver=make(solver)).singular_values)


def P_of(system, interval, solver="default"):
    Z = np.asarray(jq.gramians(system, interval, solver=make(solver)).Z)
    return Z @ Z.T


def assert_same_response(system, rom, tol=1e-7):
    for quadratic in (False, True):
        full, reduced = (
            jq.frequency_response(s, [0.7], quadratic=quadratic) for s in (system, rom)
        )
        np.testing.assert_allclose(reduced, full, atol=tol * abs(full).max() + 1e-30)


@pytest.mark.filterwarnings("ignore:Laguerre did not converge")
@pytest.mark.parametrize(("solver", "kind"), grid(SOLVERS, INTERVALS, quick=ONLY_DEFAULT))
def test_wildly_scaled_states(data, solver, kind):
    system = slicot(data, "build")[0]
    interval = {"time": jq.TimeInterval(0, 1), "band": jq.FrequencyBand(4, 7)}.get(kind)
    A, B, C, _, _ = oracles.standard(system)
    d = 10 ** np.random.default_rng(0).uniform(-7, 7, len(A))
    scaled = jq.LQOSystem(A * d / d[:, None], B / d[:, None], C * d)
    result = jq.reduce(scaled, 3, interval, solver=make(solver))
    tol = 1e-6 if result.info.converged else 10 * result.info.error_estimate
    oracles.assert_leading(result.singular_values, oracles.singular_values(system, interval), tol)


@pytest.mark.parametrize(("solver", "kind"), grid(SOLVERS, INTERVALS, quick=[("default", "all")]))
def test_tiny_and_huge_matrices(solver, kind):
    given, interval = matrices(), INTERVALS[kind]
    circuit = small(A=1e-12 * given["A"], B=1e-12 * given["B"], E=1e-12 * np.eye(6))
    expected = oracles.singular_values(small(), interval)
    oracles.assert_leading(values(circuit, interval, solver), expected)
    for name in "BM":
        for factor in (1e-12, 1e12):
            system = small(**{name: factor * given[name]})
            expected = oracles.singular_values(system, interval)
            oracles.assert_leading(values(system, interval, solver), expected)


@pytest.mark.parametrize("solver", ["default", "RationalKrylov"])
def test_a_mass_matrix_in_mixed_units(solver):
    E = np.diag([1e-15, 1e-12, 1, 1, 1e6, 1e3]) @ (np.eye(6) + 0.1 * matrices(1)["A"])
    system = small(A=E @ matrices()["A"], B=E @ matrices()["B"], E=E)
    result, expected = (jq.reduce(s, 3, solver=make(solver)) for s in (system, small()))
    oracles.assert_leading(result.singular_values, oracles.singular_values(small(), None), 1e-10)
    assert_same_response(expected.rom, result.rom)


@pytest.mark.slow
def test_a_symmetric_model_in_mixed_units():
    plate = jq.benchmarks.heat_plate(20)
    d = sp.diags_array(10 ** np.random.default_rng(0).uniform(-6, 6, plate.order))
    A, E = (d @ X.to_scipy() @ d for X in (plate.A, plate.E))
    scaled = jq.LQOSystem(A, d @ np.asarray(plate.B), np.asarray(plate.C) @ d, [None, E], E=E)
    for solver in ("default", "ADI", "RationalKrylov"):
        oracles.assert_leading(values(scaled, None, solver), values(plate))


NOT_STABLE = {
    "integrator": ([[0.0]], [1.0]),
    "double integrator": ([[0.0, 1], [0, 0]], [0.0, 1]),
    "undamped": ([[0.0, 3], [-3, 0]], [0.0, 1]),
    "saddle": ([[1.0, 0], [0, -1]], [1.0, 1]),
}


@pytest.mark.parametrize(
    ("solver", "name"), grid(SOLVERS, NOT_STABLE, quick=[("default", name) for name in NOT_STABLE])
)
def test_poles_on_or_beyond_the_axis(solver, name):
    A, B = NOT_STABLE[name]
    system, interval = jq.LQOSystem(A, B, B, np.eye(len(A))), jq.TimeInterval(0, 2)
    with pytest.raises(UnstableSystemError, match=r"not stable.*pole at.*TimeInterval"):
        jq.gramians(system, solver=make(solver))
    if solver == "ADI":  # Its equation is singular here.
        with pytest.raises(UnstableSystemError):
            jq.gramians(system, interval, solver=jq.ADI())
        return
    chosen = jq.Laguerre(tol=1e-10) if solver == "Laguerre" else make(solver)
    result = jq.gramians(system, interval, solver=chosen)
    expected = oracles.gramians(system, interval, oracles.by_integral)
    assert oracles.gramian_error(result, *expected) < 1e-9
    if name == "integrator":
        assert (result.Z**2).sum() == pytest.approx(2, rel=1e-9)


@pytest.mark.parametrize("solver", ["default", "ADI", "RationalKrylov"])
def test_a_large_unstable_model_is_refused(solver):
    size = 900
    A = sp.diags_array([np.ones(size - 1), -np.linspace(3, 90, size)], offsets=[1, 0]).tolil()
    A[5, 5] = 0.5
    with pytest.raises(UnstableSystemError, match=r"pole at 0\.5"):
        jq.gramians(jq.LQOSystem(A, np.ones(size), np.ones(size)), solver=make(solver))


@pytest.mark.parametrize(
    "solver", [SOLVERS[0], *(pytest.param(s, marks=pytest.mark.slow) for s in SOLVERS[1:])]
)
def test_defective_and_non_minimal_models(solver):
    given, reached = matrices(), (np.arange(6) < 3)[:, None]
    jordan = small(A=np.eye(6, k=1) - np.eye(6))
    oracles.assert_leading(values(jordan, None, solver), oracles.singular_values(jordan, None))
    A = scipy.linalg.block_diag(*(matrices(seed, 3)["A"] for seed in (0, 1)))
    uncontrollable = small(A=A, B=given["B"] * reached)
    unobservable = small(A=A, C=given["C"] * reached.T, M=given["M"] * reached * reached.T)
    for system, order, attainable in ((uncontrollable, 5, 3), (unobservable, 5, 3), (jordan, 9, 6)):
        with pytest.warns(OrderWarning, match=f"order is {attainable}, not {order}"):
            result = jq.reduce(system, order, solver=make(solver))
        assert result.info.order == result.rom.order == attainable
        assert_same_response(system, result.rom, 1e-5 if solver in SOLVERS[2:] else 1e-9)
    with pytest.warns(OrderWarning, match="No input reaches"):
        result = jq.reduce(small(B=np.zeros((6, 2))), 3, solver=make(solver))
    assert result.info.order == 0 and result.info.stable and not result.rom.B.any()


def test_spare_states_under_a_trace_are_stable_and_decoupled():
    system = small(A=-np.diag(np.arange(1.0, 7)), B=np.eye(6, 2))
    result = jax.jit(lambda system: jq.reduce(system, 4))(system)
    assert result.rom.order == 4 and result.info.order == 2 and result.info.stable
    assert not result.rom.B[2:].any() and not result.rom.A[2:, :2].any()
    assert_same_response(system, result.rom)


@pytest.mark.parametrize(
    "solver",
    [
        "default",
        *(
            pytest.param(s, marks=pytest.mark.slow)
            for s in ("SignIteration", "Quadrature", "RationalKrylov")
        ),
    ],
)
def test_extreme_intervals(solver):
    system, tol = small(), 1e-10 if solver != "Quadrature" else 1e-7
    A, B, *_ = oracles.standard(system)
    for short in (
        jq.TimeInterval(0, 1e-9),
        jq.TimeInterval(1, 1 + 1e-9),
        jq.FrequencyBand(1, 1 + 1e-9),
    ):
        ((low, high),) = oracles.pieces(short)
        middle, in_time = (low + high) / 2, isinstance(short, jq.TimeInterval)
        x = (
            scipy.linalg.expm(A * middle) @ B
            if in_time
            else np.linalg.solve(1j * middle * np.eye(6) - A, B) / np.pi**0.5
        )
        assert (
            oracles.relative(P_of(system, short, solver), (high - low) * (x @ x.conj().T).real)
            < tol
        )
    P = oracles.gramians(system, None)[0]
    for long in (jq.TimeInterval(0, 1e9), jq.FrequencyBand(0, 1e9), jq.FrequencyBand(1e-9, np.inf)):
        assert oracles.relative(P_of(system, long, solver), P) < 1e-7


@pytest.mark.parametrize("solver", ["default", "Quadrature"])
def test_a_late_interval_keeps_its_digits(solver):
    A, B, *_ = oracles.standard(small())
    late = scipy.linalg.expm(A * 150) @ B
    expected = oracles.by_lyapunov(A, late @ late.T, jq.TimeInterval(0, 1))
    assert oracles.relative(P_of(small(), jq.TimeInterval(150, 151), solver), expected) < 1e-7


@pytest.mark.parametrize(
    ("interval", "alpha"), [(jq.FrequencyBand(0, 1e-7), 2e-7), (jq.TimeInterval(1, 2), 650)]
)
def test_a_useless_alpha_gets_an_honest_estimate(interval, alpha):
    with pytest.warns(jq.errors.ConvergenceWarning):
        assert (
            jq.gramians(small(), interval, solver=jq.Laguerre(alpha, 48)).info.error_estimate > 0.3
        )


@pytest.mark.parametrize("kind", [jq.TimeInterval, jq.FrequencyBand])
def test_a_union_counts_nothing_twice(kind):
    ends = np.array([2, 0, 0.5, 2.2]), np.array([3, 1, 1.5, 2.5])
    expected = oracles.gramians(small(), kind([0, 2], [1.5, 3]))[0]
    assert oracles.relative(P_of(small(), kind(*ends)), expected) < 1e-10
    Z = jax.jit(lambda *ends: jq.gramians(small(), kind(*ends)).Z)(*ends)
    assert oracles.relative(Z @ Z.T, expected) < 1e-10


def test_m_is_symmetrised_and_d_is_kept():
    M, D = matrices()["M"], np.array([[1.0, 2], [3, 4]])
    result = jq.reduce(small(D=D), 3)
    np.testing.assert_allclose(result.singular_values, values(small(M=(M + M.mT) / 2)))
    np.testing.assert_array_equal(result.rom.D, D)
    np.testing.assert_array_equal(result.rom.M, result.rom.M.mT)


def test_one_state():
    # P = 9/4 and Q = (1 + 25 P)/4.
    result = jq.reduce(jq.LQOSystem([[-2]], [3], [1], [[-5]]), 1)
    assert result.singular_values[0] ** 2 == pytest.approx(9 / 4 * (1 + 25 * 9 / 4) / 4)


def test_tol_chooses_the_order():
    expected = oracles.singular_values(small(), None)
    cut = np.sqrt(expected[2] * expected[3]) / expected[0]
    assert jq.reduce(small(), tol=cut).rom.order == 3


@pytest.mark.parametrize("interval", [jq.TimeInterval(0, 1), jq.FrequencyBand(1, 2)], ids=repr)
def test_preserve_stability_on_the_beam(beam, interval):
    with pytest.warns(StabilityWarning, match="preserve_stability"):
        assert not jq.reduce(beam, 15, interval).info.stable
    result = jq.reduce(beam, 15, interval, preserve_stability=True)
    assert result.info.stable and np.linalg.eigvals(result.rom.A).real.max() < 0


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["time", "band"])
def test_preserve_stability_on_a_large_model_matches_the_dense_route(kind):
    system, interval = structured("banded", 640), INTERVALS[kind]
    result = jq.reduce(system, 4, interval, preserve_stability=True)
    dense = jax.jit(
        lambda s: jq.reduce(s, 4, interval, solver=jq.BartelsStewart(), preserve_stability=True)
    )
    assert result.info.stable
    oracles.assert_leading(result.singular_values, dense(system).singular_values, 1e-5)


def test_steady_state_is_matched_in_the_quadratic_output_too():
    def settled(system, u):
        A, B, C, M, _ = oracles.standard(system)
        x = -np.linalg.solve(A, B @ u)
        return C @ x + np.asarray(system.D) @ u + np.einsum("i,kij,j->k", x, M, x)

    system, u = small(), np.array([1.0, -2.0])
    matched, plain = (jq.reduce(system, 3, match_steady_state=flag).rom for flag in (True, False))
    np.testing.assert_allclose(settled(matched, u), settled(system, u), rtol=1e-10)
    assert oracles.relative(settled(plain, u), settled(system, u)) > 1e-3
