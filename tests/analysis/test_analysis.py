"""Simulation, frequency response, H2 errors and bounds."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from scipy.integrate import solve_ivp

import jaxqo as jq
from jaxqo.errors import IntervalError, JaxqoWarning, ModelError
from tests import oracles
from tests.models import INTERVALS, STRUCTURES, matrices, small, structured

pytestmark = pytest.mark.filterwarnings("ignore::jaxqo.errors.StabilityWarning")


def cosine_response(system, frequency, times):
    """The closed form for `u = cos ωt` on every input."""
    A, B, C, M, _ = oracles.standard(system)
    steady = np.linalg.solve(1j * frequency * np.eye(len(A)) - A, B.sum(1))
    x = [
        (steady * np.exp(1j * frequency * t)).real - scipy.linalg.expm(A * t) @ steady.real
        for t in times
    ]
    through = np.outer(np.cos(frequency * times), np.asarray(system.D).sum(1))
    return x @ C.T + np.einsum("ti,kij,tj->tk", x, M, x) + through


@pytest.mark.parametrize("structure", STRUCTURES)
def test_simulate_and_frequency_response(structure):
    system, times = structured(structure).replace(D=np.eye(2)), np.linspace(0, 2, 9)
    y = jq.simulate(system, lambda t: jnp.cos(3 * t) * jnp.ones(2), times)
    assert oracles.relative(y, cosine_response(system, 3, times)) < 1e-7
    A, B, C, M, _ = oracles.standard(system)
    X = np.linalg.solve(3j * np.eye(len(A)) - A, B)
    np.testing.assert_allclose(jq.frequency_response(system, [3])[0], C @ X + np.eye(2))
    if structure == "banded":
        quadratic = jq.frequency_response(system, [3], quadratic=True)[0, 0]
        np.testing.assert_allclose(quadratic, X.conj().T @ M[0] @ X)


def test_simulate_on_the_stiff_and_oscillatory_beam(beam):
    times = np.linspace(0, 1, 401)
    y = jq.simulate(beam, lambda t: np.cos(1.5 * t), times)
    assert oracles.relative(y[::40], cosine_response(beam, 1.5, times[::40])) < 1e-6


def test_samples_at_uneven_times_are_joined_by_lines():
    times, u = np.array([1, 1.1, 1.7, 3]), np.array([[0, 1], [1, 0], [-1, 2], [0.5, 0]])
    A, B, C, M, _ = oracles.standard(small())

    def slope(t, x):
        return A @ x + B @ [np.interp(t, times, column) for column in u.T]

    x = solve_ivp(slope, (1, 3), np.zeros(6), t_eval=times, rtol=1e-11, atol=1e-12).y.T
    expected = x @ C.T + np.einsum("ti,kij,tj->tk", x, M, x)
    assert oracles.relative(jq.simulate(small(), u, times), expected) < 1e-7


@pytest.mark.parametrize("kind", ["time", "band"])
def test_h2_error_is_the_integral_of_the_kernels(kind):
    system, interval = small(), INTERVALS[kind]
    rom = jq.reduce(system, 3, interval).rom
    error = jq.h2_error(system, rom, interval) / jq.h2_norm(system, interval)
    assert error == pytest.approx(oracles.relative_h2_error(system, rom, interval), rel=1e-8)


@pytest.mark.parametrize("kind", ["all", "time"])
def test_a_tiny_h2_error_does_not_cancel(kind):
    system = small(M=None)
    error = jq.h2_error(system, system.replace(C=system.C * (1 + 1e-10)), INTERVALS[kind])
    assert error / jq.h2_norm(system, INTERVALS[kind]) == pytest.approx(1e-10, rel=1e-3)


def test_the_error_of_an_unstable_model_over_all_time_is_infinite():
    with pytest.warns(JaxqoWarning, match="unstable"):
        assert jq.h2_error(small(), small(A=-matrices()["A"])) == np.inf


def test_the_classical_bound_holds_for_linear_bt_only():
    system = small(M=None)
    result = jq.reduce(system, 3)
    bound = jq.error_bound(system, result.rom, 1.0, norm="l2")
    assert bound == pytest.approx(2 * oracles.singular_values(system, None)[3:].sum(), rel=1e-6)
    responses = [
        jq.frequency_response(s, np.geomspace(0.01, 100, 10)) for s in (system, result.rom)
    ]
    assert np.linalg.norm(responses[0] - responses[1], 2, (1, 2)).max() <= bound
    with pytest.raises(ModelError, match="not the balanced truncation"):
        jq.error_bound(system, result.rom.replace(B=2 * result.rom.B), 1.0, norm="l2")
    with pytest.raises(ModelError, match="linear"):
        jq.error_bound(small(), small(), 1.0, norm="l2")


@pytest.mark.parametrize(
    "interval", [jq.TimeInterval(1, 2), jq.FrequencyBand(0, 1), jq.TimeInterval([0, 2], [1, 3])]
)
def test_a_bound_is_refused_where_it_does_not_hold(interval):
    with pytest.raises(IntervalError, match="No bound holds"):
        jq.error_bound(small(), small(), 1.0, interval)


def test_a_bound_is_refused_for_another_feedthrough():
    with pytest.raises(ModelError, match="differ in D"):
        jq.error_bound(small(), small(D=np.eye(2)), 1.0)


@pytest.mark.parametrize("size", [8, 12, 16, 20, 32])
def test_norms_where_large_modes_cancel(size):
    """HiPPO's matrix, whose eigenvectors are nearly parallel."""
    b = np.sqrt(2 * np.arange(size) + 1.0)
    A = -np.tril(np.outer(b, b), -1) - np.diag(np.arange(1.0, size + 1))
    c = np.random.default_rng(size).normal(size=size)
    system, silent = jq.LQOSystem(A, b, c), jq.LQOSystem([[-1.0]], [0.0], [0.0])
    P = scipy.linalg.solve_continuous_lyapunov(A, -np.outer(b, b))
    late = c @ scipy.linalg.expm(0.8 * A)
    whole, early = np.sqrt(c @ P @ c), np.sqrt(c @ P @ c - late @ P @ late)
    assert float(jq.h2_norm(system)) == pytest.approx(whole, rel=1e-10)
    assert float(jq.h2_error(system, silent)) == pytest.approx(whole, rel=1e-10)
    assert float(jq.h2_norm(system, jq.TimeInterval(0, 0.8))) == pytest.approx(early, rel=1e-10)


@pytest.mark.parametrize("structure", ["dense", "block-diagonal", "defective"])
def test_uneven_times_follow_the_differential_equation(structure):
    system = (
        small(A=np.eye(6, k=1) - np.eye(6)) if structure == "defective" else structured(structure)
    )
    times = np.cumsum(np.random.default_rng(0).uniform(0, 0.3, 20) ** 2)
    x0 = np.linspace(-1, 1, system.order)
    E = np.eye(system.order) if system.E is None else np.asarray(system.E)
    A, B = (np.linalg.solve(E, np.asarray(X)) for X in (system.A, system.B))

    def u(t):
        return np.array([np.sin(5 * t), 1.0])

    exact = scipy.integrate.solve_ivp(
        lambda t, x: A @ x + B @ u(t), times[[0, -1]], x0, "DOP853", times, rtol=1e-12, atol=1e-12
    )
    y = jq.simulate(system.replace(M=None), u, times, x0)
    np.testing.assert_allclose(y, exact.y.T @ np.asarray(system.C).T, atol=1e-7)
