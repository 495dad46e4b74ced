"""Ordinary models on which a Gramian can be accurate and the answer wrong."""

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.signal
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import jaxqo as jq
from jaxqo.errors import JaxqoWarning, ModelError, TooLargeError
from tests import families, models, oracles

pytestmark = pytest.mark.filterwarnings("ignore::jaxqo.errors.StabilityWarning")
LAG, GROWING = (jq.LQOSystem([[pole]], [1.0], [1.0]) for pole in (-1.0, 1.0))


def assert_values(system, expected, interval=None, tol=1e-6):
    oracles.assert_leading(jq.reduce(system, 4, interval).singular_values[:8], expected, tol)


def gain(system, frequencies):
    return np.asarray(jq.frequency_response(system, frequencies))[:, 0, 0]


def hippo(n):
    b = np.sqrt(2 * np.arange(n) + 1.0)
    return jq.LQOSystem(
        -np.tril(np.outer(b, b), -1) - np.diag(np.arange(1.0, n + 1)), b, np.ones(n)
    )


def test_a_triangular_model():
    expected = oracles.singular_values(hippo(64), None)
    assert_values(hippo(64), expected)
    traced = jax.jit(lambda system: jq.reduce(system, 4))(hippo(64))
    oracles.assert_leading(traced.singular_values, expected)
    assert traced.info.converged


def test_fourteen_delays_in_series():
    k, pair = 14, 14 * (-3 + np.array([1j, -1j]) * 3**0.5)
    parts = [scipy.signal.tf2ss([1, -6 * k, 12 * k * k], [1, 6 * k, 12 * k * k])] * k
    system = jq.LQOSystem(*families.in_series([*parts, scipy.signal.tf2ss([1], [1, 1, 1])])[:3])
    assert_values(
        system,
        families.from_roots(
            system, None, [*-pair] * k, [*pair] * k + [*np.roots([1, 1, 1])], 1
        ).values,
    )


@pytest.mark.parametrize(
    "realise", [jq.io.from_scipy, lambda tf: jq.LQOSystem(*scipy.signal.tf2ss(*tf)[:3])]
)
def test_a_band_pass_has_each_value_of_its_prototype_twice(realise):
    prototype = jq.LQOSystem(*scipy.signal.tf2ss(*scipy.signal.butter(5, 1, analog=True))[:3])
    system = realise(scipy.signal.butter(5, [98, 102], "bandpass", analog=True))
    assert_values(system, np.repeat(oracles.singular_values(prototype, None), 2), tol=1e-5)
    rom, frequencies = jq.reduce(system, 8).rom, np.linspace(95, 105, 41)
    assert abs(gain(system, frequencies) - gain(rom, frequencies)).max() <= jq.error_bound(
        system, rom, 1.0, norm="l2"
    )


def test_uncoupled_blocks_in_other_units():
    block = -models.chain(20) - sp.eye_array(20)
    A, units = sp.block_diag([block, block / 1000]), np.repeat([1, 1e-9], 20)
    assert_values(
        jq.LQOSystem(A, units, 1 / units),
        oracles.singular_values(jq.LQOSystem(A, np.ones(40), np.ones(40)), None),
    )


def test_the_norm_in_a_stop_band():
    system = jq.io.from_scipy(scipy.signal.butter(10, 1, analog=True))
    energy = scipy.integrate.quad(lambda w: 1 / (1 + w**20), 10, 20, epsabs=0)[0]
    for solver in (None, jq.BartelsStewart()):
        assert jq.h2_norm(system, jq.FrequencyBand(10, 20), solver=solver) == pytest.approx(
            np.sqrt(energy / np.pi), rel=1e-7, abs=0
        )


def tip_driven(M, K):
    force = np.eye(len(M))[-2]
    return jq.io.second_order(*map(sp.csr_array, (M, 0.5 * M + 1e-5 * K, K)), force, force)


def lowest_modes():
    M, K = models.strip(100)[:, 2:, 2:]
    flexibility, shapes = (X[..., ::-1][..., :30] for X in scipy.linalg.eigh(M, K))
    w, tips, zero = flexibility**-0.5, shapes[-2] / np.sqrt(flexibility), np.zeros((30, 30))
    A = np.block([[zero, np.diag(w)], [-np.diag(w), -np.diag(0.5 + 1e-5 * w**2)]])
    return jq.LQOSystem(A, np.r_[0 * w, tips], np.r_[tips / w, 0 * w])


@pytest.mark.parametrize(
    ("elements", "interval"),
    [(200, jq.FrequencyBand(10, 1000)), (700, jq.FrequencyBand(10, 1000)), (1100, None)],
)
def test_fine_cantilevers(elements, interval):
    system = tip_driven(*models.strip(elements)[:, 2:, 2:])
    assert_values(system, oracles.singular_values(lowest_modes(), interval)[:4], interval, 1e-5)


def test_penalty_supports():
    M, K = models.strip(40)
    K[0, 0] = K[1, 1] = 1e36
    assert_values(tip_driven(M, K), oracles.singular_values(lowest_modes(), None)[:4], tol=1e-5)


def test_rigid_body_poles_outside_the_band():
    (M, K), force = models.strip(19), np.eye(40)[-2]

    def power(w):
        return abs(force @ np.linalg.solve(K * (1 + 1e-5j * w) - w * w * M, force)) ** 2

    energy = scipy.integrate.quad(power, 100, 1000, limit=2000, epsabs=0, epsrel=1e-8)[0]
    system = jq.io.second_order(M, 1e-5 * K, K, force, force)
    assert jq.h2_norm(system, jq.FrequencyBand(100, 1000)) == pytest.approx(
        np.sqrt(energy / np.pi), rel=1e-6
    )


def test_the_response_of_a_micro_cantilever():
    length, bending, density = 200e-6, 1.7e11 * 20e-6 * 2e-6**3 / 12, 2330 * 20e-6 * 2e-6
    (M, K), force = models.strip(20, length, bending, density)[:, 2:, 2:], np.eye(40)[-2]
    w = 3.516 * (bending / density / length**4) ** 0.5
    x = (density * w * w * (1 - 0.02j) / bending) ** 0.25 * length
    continuum = (
        (np.sin(x) * np.cosh(x) - np.cos(x) * np.sinh(x))
        / (1 + np.cos(x) * np.cosh(x))
        * length**3
        / bending
        / x**3
    )
    system = jq.io.second_order(*map(sp.csr_array, (M, 0.02 * w * M, K)), force, force)
    doubled = system.replace(
        A=2 * system.A.to_scipy(), E=2 * system.E.to_scipy(), B=2 * system.B
    )  # No block form.
    assert [gain(system, [w])[0], gain(doubled, [w])[0]] == pytest.approx([continuum] * 2, rel=1e-4)


@pytest.mark.parametrize("size", [20, 400])
def test_a_sparse_chain_rings(size):
    first, t = 2 * np.pi * 1001, np.linspace(0, 1, 6)[:, None]
    K, M = (
        models.chain(size) * (first / 2 / np.sin(np.pi / 2 / (size + 1))) ** 2,
        sp.eye_array(size),
    )
    c, decay, (squares, V) = np.eye(size)[size // 2], 1e-4 * first, np.linalg.eigh(K.toarray())
    w = np.sqrt(squares - decay**2)
    expected = (1 - np.exp(-decay * t) * (np.cos(w * t) + decay / w * np.sin(w * t))) @ (
        (c @ V * first) ** 2 / squares
    )
    y = jq.simulate(jq.io.second_order(M, 2 * decay * M, K, first**2 * c, c), np.ones(6), t.ravel())
    assert oracles.relative(y[:, 0], expected) < 1e-6


def test_a_transfer_function_keeps_its_slow_pole():
    zeros, poles = -np.geomspace(0.1, 10, 7), -np.geomspace(1e-5, 100, 8)
    system = jq.io.from_control(control.tf(np.poly(zeros), np.poly(poles)))
    assert gain(system, [0.0])[0] == pytest.approx(np.prod(-zeros) / np.prod(-poles))


def test_zeros_and_poles_keep_their_gain():
    roots = scipy.signal.butter(8, [99, 101], "bandpass", analog=True, output="zpk")
    system = jq.io.from_scipy(scipy.signal.ZerosPolesGain(*roots))
    np.testing.assert_allclose(abs(gain(system, [99.0, 100, 101])), [0.5**0.5, 1, 0.5**0.5])


def test_a_small_norm_in_float32():
    A, B, M = map(np.float32, (np.diag([-1, -3]), [1e-10, 1e-10], np.eye(2)))
    assert jq.h2_norm(jq.LQOSystem(A, B, M=M)) == pytest.approx(
        np.linalg.norm(1e-20 / np.array([2, 4, 4, 6])), rel=1e-5, abs=0
    )


def test_a_stiff_lyapunov_equation():
    np.testing.assert_allclose(
        jq.solve_lyapunov(np.diag([-1e-8, -1e8]), np.eye(2)).diagonal(), [5e7, 5e-9]
    )


@pytest.mark.parametrize("start", [0.0, 0.4321])
def test_a_short_pulse_is_found(start):
    y = jq.simulate(
        LAG,
        lambda t: jnp.where((start <= t) & (t < start + 1e-3), 1e3, 0.0),
        np.linspace(0, 10, 101),
    )
    assert y[10, 0] == pytest.approx(np.expm1(1e-3) * 1e3 * np.exp(start - 1))


@pytest.mark.slow
def test_a_step_between_outputs_is_found_and_has_a_derivative():
    def response(onset, **options):
        return jq.simulate(LAG, lambda t: 1.0 * (t >= onset), np.linspace(0, 10, 11), **options)[
            1, 0
        ]

    assert response(0.49) == pytest.approx(-np.expm1(-0.51))
    assert jax.grad(lambda onset: response(onset, jumps=onset))(0.49) == pytest.approx(
        -np.exp(-0.51)
    )


def test_a_plan_on_an_unstable_model_gives_no_plausible_number():
    plan = jq.gramians(LAG, solver=jq.Quadrature()).solver

    def run(system):
        return (
            jq.h2_error(system, LAG, solver=plan),
            jq.h2_norm(system, solver=plan),
            jq.gramians(system, solver=plan).info.converged,
        )

    error, norm, converged = jax.jit(run)(GROWING)
    assert np.isnan(error) and np.isnan(norm) and not converged


def test_an_end_that_the_plan_cannot_serve():
    system = jq.LQOSystem(np.diag([-1.0, -0.01]), [1.0, 0.1], [1.0, 1.0])
    plan = jq.gramians(system, jq.TimeInterval(0, 1), solver=jq.Quadrature()).solver
    assert not jax.jit(
        lambda end: jq.gramians(system, jq.TimeInterval(0, end), solver=plan).info.converged
    )(np.inf)


def test_a_plan_is_checked_against_the_reduced_models_poles():
    rom = jq.LQOSystem(
        scipy.linalg.block_diag([[-1.0]], [[-1e-3, 3], [-3, -1e-3]]), [1.0, 1, 0], [1.0, 1, 0]
    )
    plan = jq.gramians(LAG, solver=jq.Quadrature()).solver
    assert jq.h2_error(LAG, rom, solver=plan) == pytest.approx(250**0.5, rel=1e-6)
    assert np.isnan(jax.jit(lambda rom: jq.h2_error(LAG, rom, solver=plan))(rom))


def test_the_gradient_of_a_symmetric_matrix_is_symmetric():
    system = jq.LQOSystem([[-2.0, 1], [-1, -1]], [6.0, 0], M=np.eye(2))
    gradient = jax.jit(jax.grad(lambda s: jq.reduce(s, 1).singular_values[0]))(system).M[0]
    assert gradient[0, 1] == gradient[1, 0] != 0


def test_an_insulated_body_has_no_steady_state():
    A = -0.37 * (models.chain(30).toarray() - np.diag(np.r_[1, np.zeros(28), 1]))
    with pytest.raises(ModelError, match="no steady state"):
        jq.reduce(
            jq.LQOSystem(A, np.eye(30)[0], np.eye(30)[3]),
            3,
            jq.TimeInterval(0, 5),
            match_steady_state=True,
        )


def test_what_is_left_out_gets_a_warning():
    with pytest.warns(JaxqoWarning, match="feedthrough"):
        jq.h2_norm(LAG.replace(D=1.0))
    with pytest.warns(JaxqoWarning, match="one triangle"):
        jq.io.second_order(np.eye(2), None, [[2, -1], [0, 2]], [1, 0], [1, 0])


def test_a_back_end_out_of_memory_says_so(monkeypatch):
    def exhausted(*arguments, **options):
        raise RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc()")

    system = models.structured("sparse")
    monkeypatch.setattr(sp.linalg, "splu", exhausted)
    with pytest.raises(TooLargeError, match="out of memory"):
        jq.frequency_response(system, [1.0])


@pytest.mark.parametrize(
    "seed", [*range(54), *(pytest.param(k, marks=pytest.mark.slow) for k in range(54, 120))]
)
def test_a_cut_of_the_sweep(seed):
    case = families.case_of(seed)[1]
    word, details = families.outcome(case, "default")
    assert word == ("refused, rightly" if case.values is None else "accurate"), details
    if seed < 80:
        word, details = families.outcome(case, families.SOLVERS[1 + seed // 20])
        assert word not in ("silently wrong", "underestimated"), details


@pytest.mark.parametrize("seed", [*range(1050, 1061), pytest.param(1061, marks=pytest.mark.slow)])
def test_norms_frequencies_and_errors_of_the_sweep(seed):
    case = families.case_of(seed)[1]
    for what, word, details in [
        ("default", *families.outcome(case, "default")),
        *families.other_outcomes(case),
    ]:
        assert word == "accurate", (what, details)


@pytest.mark.parametrize("width", [None, 1e-8, 1e-6, 1e-5])
def test_light_damping_in_a_narrow_band(width):
    """A dense solve misses the third singular value by up to 3e-5 of the first."""
    case = families.case_of(707)[1]
    system, band, expected = case.system, case.interval, case.values
    if width is not None:
        band = jq.FrequencyBand(1.2, 1.2 + width)
        expected = oracles.singular_values(system, band, oracles.by_integral)
    values = np.pad(jq.reduce(system, 2, band).singular_values, (0, 4))
    assert values[:4] == pytest.approx(expected[:4], abs=1e-7 * expected[0])


def test_adi_owns_up_to_a_pole_nearer_to_the_axis_than_its_shifts():
    assert families.outcome(families.case_of(287)[1], "ADI")[0] in ("accurate", "warned")


@given(st.integers(0, 10**6), st.sampled_from(list(models.INTERVALS)), st.booleans())
def test_no_verb_depends_on_storage_order_or_units(seed, kind, sparse):
    random, (A, B, C, M) = np.random.default_rng(seed), models.matrices(seed).values()
    T, (speed, force, scale) = (
        np.eye(6)[random.permutation(6)] * 10 ** random.uniform(-8, 8, 6),
        10 ** random.uniform(-6, 6, 3),
    )
    store, inverse, interval = (
        sp.csr_array if sparse else np.asarray,
        np.linalg.inv(T),
        models.INTERVALS[kind],
    )
    moved = jq.LQOSystem(
        store(speed * inverse @ A @ T),
        speed * inverse @ B / force,
        scale * C @ T,
        [store(scale * T.T @ X @ T) for X in M],
    )
    plain, times, u = models.small(seed), np.linspace(0, 2, 5), random.normal(size=(5, 2))
    assert (
        oracles.relative(
            jq.simulate(moved, force * u, times / speed) / scale, jq.simulate(plain, u, times)
        )
        < 1e-9
    )
    assert oracles.relative(gain(moved, [speed]) * force / scale, gain(plain, [1.0])) < 1e-9
    faster = interval and type(interval)(
        *np.multiply(interval.ends, 1 / speed if kind == "time" else speed)
    )
    sides, unit = (
        ((plain.replace(M=None), interval), (moved.replace(M=None), faster)),
        scale / force,
    )
    norms = [float(jq.h2_norm(*side)) for side in sides]
    assert norms[1] / unit / speed**0.5 == pytest.approx(norms[0], rel=1e-8)
    roms = [jq.reduce(system, 3, limit, match_steady_state=True).rom for system, limit in sides]
    assert oracles.relative(gain(roms[1], [speed]) / unit, gain(roms[0], [1.0])) < 1e-6


@pytest.mark.parametrize("seed", [7, 30, 54])
def test_singular_values_in_a_stop_band(seed):
    case = families.stop_band(np.random.default_rng(seed))
    assert families.outcome(case, "default")[0] == "accurate"
    assert families.outcome(case, "SignIteration")[0] in ("accurate", "warned")


def test_new_orders_and_sizes_compile_nothing():
    compiled = []

    def count(event, duration, **_):
        compiled.extend([event] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(count)
    for masses, stop in ((13, 1.0), (14, 1.5)):
        system = jq.benchmarks.mass_spring_damper(masses)
        compiled.clear()
        gramians = jq.gramians(system, jq.TimeInterval(0, stop), preserve_stability=True)
        orders = [jq.truncate(system, gramians, order).rom.order for order in (2, 3)]
        assert orders == [2, 3] and not compiled
    jax.monitoring.unregister_event_duration_listener(count)
