"""Spectra and random responses, against their defining integrals and published values."""

import itertools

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
from jaxqo.errors import IntervalError, OptionError, UnstableSystemError
from tests import models
from tests.models import grid, matrices, small
from tests.reduction.test_devices import assert_stays_on_the_device, cuda_program, single

pytestmark = pytest.mark.filterwarnings("ignore::jaxqo.errors.StabilityWarning")
slow = pytest.mark.slow
POINTS = np.array([0.2, 0.9, 1.1, 6.0])
LEVELS = np.array([[0.1, 3.0], [2.0, 0.5], [0.4, 0.5], [0.01, 0.2]])
COHERENCE = np.array([[1, 0.5 + 0.6j], [0.5 - 0.6j, 1]])
DENSITIES = {
    "shared": LEVELS[:, 0],
    "each": LEVELS,
    "cross": np.sqrt(LEVELS[:, :, None] * LEVELS[:, None]) * COHERENCE,
}


def density_matrix(kind, w):
    levels = np.exp([np.interp(np.log(w), np.log(POINTS), np.log(own)) for own in LEVELS.T])
    if kind == "cross":
        return np.sqrt(np.outer(levels, levels)) * COHERENCE
    return np.diag(levels if kind == "each" else levels[[0, 0]])


def integral(function, top=None):
    top = top or POINTS[-1]
    breaks = POINTS[1:][POINTS[1:] < top]
    return scipy.integrate.quad_vec(function, POINTS[0], top, epsrel=1e-12, points=breaks)[0].real


def state_response(system, w):
    s = 1j * w if system.dt is None else np.exp(1j * w * system.dt)
    return np.linalg.solve(s * np.eye(system.order) - np.asarray(system.A), np.asarray(system.B))


def covariance(system, kind):
    def integrand(w):
        X = state_response(system, w)
        return X @ density_matrix(kind, w) @ X.conj().T

    return integral(integrand)


def output_density(system, kind, w):
    G = np.asarray(system.C) @ state_response(system, w) + np.asarray(system.D)
    return np.diag(G @ density_matrix(kind, w) @ G.conj().T).real


MODELS = {
    "continuous": lambda: small(D=[[0.3, 0], [-1, 0.5]]),
    "sampled": lambda: small(A=matrices()["A"] / 6, D=[[0.3, 0], [-1, 0.5]], dt=np.pi / 6),
    "defective": lambda: small(A=np.eye(6, k=1) - np.eye(6), D=[[0.3, 0], [-1, 0.5]]),
}
SOLVERS = {
    "default": None,
    "sign": jq.SignIteration(),
    "quadrature": jq.Quadrature(),
    "laguerre": jq.Laguerre(),
    "adi": jq.ADI(),
    "krylov": jq.RationalKrylov(),
}
QUICK = [("default", "cross", name) for name in MODELS]
QUICK += [(solver, "cross", "continuous") for solver in list(SOLVERS)[1:]]


@pytest.mark.parametrize(("solver", "kind", "name"), grid(SOLVERS, DENSITIES, MODELS, quick=QUICK))
def test_the_gramian_is_the_covariance(solver, kind, name):
    system, spectrum = MODELS[name](), jq.Spectrum(POINTS, DENSITIES[kind])
    Z = np.asarray(jq.gramians(system, spectrum, solver=SOLVERS[solver]).Z)
    expected = covariance(system, kind)
    tol = 1e-11 if solver in ("default", "sign") else 1e-6
    np.testing.assert_allclose(Z @ Z.T, expected, atol=tol * abs(expected).max(), rtol=0)


@pytest.mark.parametrize(
    ("mode", "kind", "name"),
    grid(["eager", "traced"], DENSITIES, MODELS, quick=[("eager", "cross", "sampled")]),
)
def test_the_statistics_are_their_integrals(mode, kind, name):
    system, spectrum = MODELS[name](), jq.Spectrum(POINTS, DENSITIES[kind])
    F = np.random.default_rng(0).normal(size=(12, 6))

    def statistics(system, spectrum):
        response = jq.random_response(system, spectrum)
        fields = response.rms(F), response.von_mises(F, 3), response.von_mises(sp.csr_array(F), 6)
        others = response.crossing_rates(), response.density([1.0, 3, 7])
        return response.mean, response.std, *fields, *others, jq.h2_norm(system, spectrum)

    P = covariance(system, kind)
    MP = np.asarray(system.M) @ P
    linear = integral(lambda w: output_density(system, kind, w))
    squares = np.einsum("kij,kji->k", MP, MP)
    plane = np.array([[1, -0.5, 0], [-0.5, 1, 0], [0, 0, 3]])
    solid = scipy.linalg.block_diag(1.5 * np.eye(3) - 0.5, 3 * np.eye(3))
    expected = (
        np.trace(MP, axis1=1, axis2=2),
        np.sqrt(linear + 2 * squares),
        np.sqrt(np.diag(F @ P @ F.T)),
        [np.trace(plane @ G @ P @ G.T) ** 0.5 for G in F.reshape(4, 3, 6)],
        [np.trace(solid @ G @ P @ G.T) ** 0.5 for G in F.reshape(2, 6, 6)],
        np.sqrt(integral(lambda w: w**2 * output_density(system, kind, w)) / linear) / 2 / np.pi,
        [output_density(system, kind, 1.0), output_density(system, kind, 3.0), [0, 0]],
        np.sqrt((linear + squares).sum()),
    )
    ours = (jax.jit(statistics) if mode == "traced" else statistics)(system, spectrum)
    for value, right in zip(ours, expected, strict=True):
        np.testing.assert_allclose(value, right, rtol=1e-8)
    if mode == "eager":
        below = integral(lambda w: output_density(system, kind, w), 1.5)
        cumulative = jq.random_response(system, spectrum).cumulative_rms([0.1, 1.5, 9])
        np.testing.assert_allclose(cumulative, np.sqrt([[0, 0], below, linear]), rtol=1e-3)


@given(st.integers(0, 10**6), st.sampled_from([0.0, 0.3]), st.floats(0.5, 50))
def test_a_flat_spectrum_is_the_band(seed, low, high):
    system, band = small(seed), jq.FrequencyBand(low, high)
    flat = jq.Spectrum([low, high], 1 / np.pi)
    ours, expected = (jq.gramians(system, interval).singular_values for interval in (flat, band))
    np.testing.assert_allclose(ours[:2], expected[:2], rtol=1e-10)
    np.testing.assert_allclose(jq.h2_norm(system, flat), jq.h2_norm(system, band), rtol=1e-10)
    responses = [jq.random_response(system, interval).std for interval in (flat, band)]
    np.testing.assert_allclose(*responses, rtol=1e-10)


@pytest.mark.parametrize(("mode",), grid(["eager", "traced"], quick=[("eager",)]))
def test_float32_stays_float32(mode):
    def results(system):
        spectrum = jq.Spectrum(POINTS, DENSITIES["cross"])
        return jq.gramians(system, spectrum).singular_values[:2], jq.random_response(
            system, spectrum
        ).std

    system = MODELS["continuous"]()
    ours = (jax.jit(results) if mode == "traced" else results)(single(system))
    for value, expected in zip(ours, results(system), strict=True):
        assert value.dtype == np.float32
        np.testing.assert_allclose(value, expected, rtol=1e-3)


def test_white_noise_gives_the_lyapunov_solution():
    system = small()
    P = scipy.linalg.solve_continuous_lyapunov(system.A, -system.B @ system.B.T)
    response = jq.random_response(system, None)
    np.testing.assert_allclose(response.rms(np.eye(6)), np.sqrt(P.diagonal()), rtol=1e-9)
    assert np.isinf(response.crossing_rates()).all()
    assert np.isinf(jq.random_response(small(D=np.eye(2)), None).std).all()


def two_masses(damping, **outputs):
    """Ansys's verification case VM68, in coordinates relative to the base."""
    mass = np.diag([0.5, 1.0])
    stiffness = np.array([[42832 + 32416, -32416], [-32416, 32416.0]])
    return jq.SecondOrderSystem(mass, damping, stiffness, -mass.sum(1), **outputs)


def test_vm68():
    rows, base = np.vstack([np.eye(2)] * 2), np.array([[0.0], [0], [1], [1]])
    system = two_masses(jq.ModalDamping(0.02), acceleration=rows, D=base)
    response = jq.random_response(system, jq.Spectrum.hz([10, 100], [0.1, 0.1]))
    np.testing.assert_allclose(response.std, [9.0587, 10.6333, 8.7492, 10.0942], rtol=1e-4)


@slow
def test_a_long_simulation_agrees_within_its_sampling_error():
    system = two_masses(jq.Rayleigh(8, 1e-4), C=[[0, 1], [0, 0]], M=[None, np.eye(2)])
    spectrum = jq.Spectrum.hz([8, 30, 90], [0.02, 0.1, 0.01])
    count, step = 2**19, 5e-4
    frequencies = 2 * np.pi * np.fft.rfftfreq(count, step)
    noise = np.fft.rfft(np.random.default_rng(0).normal(size=count))
    u = np.fft.irfft(noise * np.sqrt(np.pi / step * spectrum.density_at(frequencies)))
    y = np.asarray(jq.simulate(system, u[:, None], step * np.arange(count)))
    # Independent blocks give the sampling error.
    blocks = y[2**13 :].reshape(63, -1, 2)
    crossings = ((blocks[:, :-1, 0] < 0) & (blocks[:, 1:, 0] >= 0)).mean(1) / step
    response = jq.random_response(system, spectrum)
    for samples, expected in (
        ((blocks[..., 0] ** 2).mean(1), response.std[0] ** 2),
        (blocks[..., 1].mean(1), response.mean[1]),
        (((blocks[..., 1] - float(response.mean[1])) ** 2).mean(1), response.std[1] ** 2),
        (crossings, response.crossing_rates()[0]),
    ):
        assert abs(samples.mean() - expected) < 3 * samples.std() / len(samples) ** 0.5


def assert_gradient(function, count, step=1e-5):
    """The traced gradient at zero, against differences of eager values."""
    zero = np.zeros(count)
    value, gradient = jax.jit(jax.value_and_grad(function))(zero)
    expected = [(function(h) - function(-h)) / (2 * step) for h in step * np.eye(count)]
    np.testing.assert_allclose(value, function(zero), atol=1e-7, rtol=0)
    np.testing.assert_allclose(gradient, expected, atol=1e-5 * np.abs(expected).max(), rtol=0)
    return gradient


@pytest.mark.parametrize(("ratio",), grid([0.03, 1e-6], quick=[]))
def test_gradients_match_differences(ratio):
    def loss(p):
        damping = jq.ModalDamping.hz([15, 80], ratio * (np.array([1, 2]) + p[:2]))
        system = two_masses(damping, C=[[1e4, 0]], M=1e8 * np.eye(2), acceleration=[[0, 1]])
        system = system.replace(
            mass=system.mass + np.diag([1, 0]) * p[2],
            stiffness=system.stiffness + 1e4 * p[3] * np.ones((2, 2)),
        )
        spectrum = jq.Spectrum.hz(np.array([10, 40, 90]) * (1 + p[4]), np.array([1, 3, 0.5]) + p[5])
        response = jq.random_response(system, spectrum)
        parts = response.std, response.mean, response.rms([[1, -1]]), response.crossing_rates()
        return sum(jnp.log(part).sum() for part in parts)

    assert_gradient(loss, 6)


@slow
def test_a_batch_of_gradients_lowers_for_cuda_and_runs_on_its_route(monkeypatch):
    def loss(p):
        system = two_masses(jq.Rayleigh(2 * p, 1e-5), acceleration=np.eye(2))
        return jq.random_response(system, jq.Spectrum.hz([10, 100], [p, 1.0])).std.sum()

    points = np.array([1.0, 2.0])
    assert_stays_on_the_device(cuda_program(jax.vmap(jax.value_and_grad(loss)), points))
    monkeypatch.setenv("JAXQO_EMULATE_GPU", "1")
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(loss)))(points)
    np.testing.assert_allclose(values[1], loss(2.0), rtol=1e-9)
    np.testing.assert_allclose(slopes[1], (loss(2 + 1e-5) - loss(2 - 1e-5)) / 2e-5, rtol=1e-6)


def shaken_solid(**outputs):
    M, K, force, _ = models.solid((20, 6, 2))
    base = -M @ np.tile([0, 0, 1.0], len(force) // 3)
    return jq.SecondOrderSystem(M, jq.Rayleigh(10, 2e-6), K, base, **outputs or {"C": force})


SCREENING = jq.Spectrum.hz([20, 80, 350, 2000], [0.01, 0.04, 0.04, 0.007])


@slow
def test_the_gradient_of_a_large_field_reaches_outside_the_basis():
    """A patch on one side excites modes that the symmetric load does not."""
    system = shaken_solid()
    size = system.order // 2
    near = sp.diags_array(1.0 * (np.arange(size) < size // 8))
    patch = jq.SparseMatrix.from_scipy(near @ system.stiffness.to_scipy() @ near)
    weight = jq.SparseMatrix.from_scipy(near @ system.mass.to_scipy() @ near)
    F = sp.random_array((30, size), density=0.01, rng=0)
    plan = jq.random_response(system, SCREENING).solver

    def loss(p):
        stiffness = system.stiffness + 0.01 * p[0] * patch
        design = system.replace(stiffness=stiffness, mass=system.mass + p[1] * weight)
        stresses = jq.random_response(design, SCREENING, solver=plan).von_mises(F, 6)
        return jnp.log(stresses) @ np.arange(5.0)

    gradient = assert_gradient(loss, 2, 1e-4)
    forward = jax.jit(lambda v: jax.jvp(loss, [np.zeros(2)], [v])[1])(np.ones(2))
    np.testing.assert_allclose(forward, gradient.sum(), rtol=1e-5)


@pytest.mark.parametrize(("second_order",), grid([False, True], quick=[(False,)]))
def test_a_reduced_model_keeps_accelerations_and_lifts_to_the_field(second_order):
    size = 1260
    rows = np.eye(size)[[size - 1, 602]]
    system = shaken_solid(acceleration=rows, D=[[1.0], [0]])
    result = jq.reduce(system, interval=SCREENING, error=1e-3, second_order=second_order)
    full, reduced = (jq.random_response(model, SCREENING) for model in (system, result.rom))
    np.testing.assert_allclose(reduced.std, full.std, rtol=2e-3)
    np.testing.assert_allclose(jq.h2_norm(system, SCREENING), np.linalg.norm(full.std), rtol=1e-7)
    error = jq.h2_error(system, result.rom, SCREENING) / np.linalg.norm(full.std)
    np.testing.assert_allclose(error, result.info.error, rtol=1e-2)
    assert result.info.order <= 20

    F = sp.eye_array(size)
    field = np.asarray(full.rms(F))
    np.testing.assert_allclose(reduced.lifted(result).rms(F), field, atol=2e-2 * field.max())
    w = 2 * np.pi * np.array([100.0, 900])
    displacements = jq.frequency_response(system.replace(acceleration=None, C=rows, D=None), w)
    expected = np.asarray(system.D) - w[:, None, None] ** 2 * displacements
    np.testing.assert_allclose(jq.frequency_response(system, w), expected, rtol=1e-9)
    np.testing.assert_allclose(
        jq.frequency_response(result.rom, w), expected, atol=1e-2 * abs(expected).max()
    )


def test_a_simulated_acceleration_obeys_the_equation_of_motion():
    system = two_masses(jq.Rayleigh(3, 1e-4), acceleration=np.eye(2))
    K, M = np.asarray(system.stiffness), np.asarray(system.mass)
    forces = system.replace(acceleration=M, C=K, velocity=3 * M + 1e-4 * K)
    times = np.linspace(0, 0.1, 11)
    y = jq.simulate(forces, lambda t: jnp.sin(90 * t), times)
    np.testing.assert_allclose(y, np.outer(np.sin(90 * times), system.B), atol=1e-8)


def test_each_mode_gets_the_damping_of_its_frequency():
    system = two_masses(jq.ModalDamping.hz([30, 80], [0.01, 0.06]), C=np.eye(2))
    squares, shapes = scipy.linalg.eigh(system.stiffness, system.mass)
    ratios = np.interp(squares**0.5 / 2 / np.pi, [30, 80], [0.01, 0.06])
    forces = np.asarray(system.mass) @ shapes
    explicit = system.replace(damping=forces * 2 * ratios * squares**0.5 @ forces.T)
    for verb in (lambda s: jq.frequency_response(s, squares**0.5), jq.h2_norm):
        np.testing.assert_allclose(verb(system), verb(explicit), rtol=1e-9)


@pytest.mark.parametrize(("name",), grid(["free", "heat"], quick=[]))
def test_other_kinds_of_model_respond_eagerly_and_with_a_plan(name):
    if name == "free":
        stiffness = 3 * np.eye(3) - np.ones((3, 3))
        system = jq.SecondOrderSystem(
            np.eye(3), jq.Rayleigh(0, 0.1), stiffness, np.eye(3)[0], np.eye(3)
        )
    else:
        system = jq.benchmarks.heat_plate(26).replace(M=None)
    spectrum = jq.Spectrum(POINTS, DENSITIES["shared"])
    response = jq.random_response(system, spectrum)
    nodes, weights = np.polynomial.legendre.leggauss(150)
    w = POINTS[:-1, None] + np.diff(POINTS)[:, None] * (nodes + 1) / 2
    gains = (abs(np.asarray(jq.frequency_response(system, w.ravel()))) ** 2).sum(2)
    variances = (np.diff(POINTS)[:, None] * weights / 2 * spectrum.density_at(w)).ravel() @ gains
    planned = jax.jit(lambda s: jq.random_response(s, spectrum, solver=response.solver))(system)
    for found in (response, planned):
        assert found.info.converged
        np.testing.assert_allclose(found.std, np.sqrt(variances), rtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"error": 1e-2, "preserve_stability": True},
        {"order": 4, "preserve_stability": "definite"},
        {"order": 4, "match_steady_state": True, "initial": np.ones(6), "input_weights": "equal"},
    ],
)
def test_the_options_of_reduce_take_a_spectrum(options):
    system, spectrum = small(), jq.Spectrum(POINTS, DENSITIES["cross"])
    rom = jq.reduce(system, interval=spectrum, **options).rom
    linear = [model.replace(M=None) for model in (system, rom)]

    def squared_gap(w):
        gap = np.subtract(*(np.asarray(jq.frequency_response(model, [w]))[0] for model in linear))
        return np.trace(gap @ density_matrix("cross", w) @ gap.conj().T)

    nodes, weights = np.polynomial.legendre.leggauss(30)
    expected = sum(
        (b - a) / 2 * weights @ [squared_gap(w).real for w in a + (b - a) * (nodes + 1) / 2]
        for a, b in itertools.pairwise(POINTS)
    )
    assert float(jq.h2_error(*linear, spectrum)) == pytest.approx(
        expected**0.5, rel=1e-3, abs=1e-10
    )
    assert jq.h2_error(system, rom, spectrum) < 0.5 * jq.h2_norm(system, spectrum)


@slow
@pytest.mark.filterwarnings("ignore:Laguerre did not")
def test_refine_tune_and_traced_errors_take_a_spectrum():
    system, spectrum = MODELS["continuous"](), jq.Spectrum(POINTS, DENSITIES["each"])
    rom = jq.reduce(system, 2, spectrum, match_steady_state=True).rom
    error = jq.h2_error(system, rom, spectrum)
    np.testing.assert_allclose(jax.jit(jq.h2_error)(system, rom, spectrum), error, rtol=1e-7)
    refined = jq.refine(system, rom, spectrum, steps=20)
    assert jq.h2_error(system, refined.rom, spectrum) < 0.9 * error
    tuned = jq.tune(system, 2, spectrum, steps=2)
    assert tuned.loss <= tuned.initial_loss


@pytest.mark.parametrize(
    ("frequencies", "density", "cause"),
    [
        ([1, 2], [1, -1], "negative"),
        ([1, 3, 2], [1, 1, 1], "out of order"),
        ([1, 2], [[[1, 2], [2, 1]]] * 2, "not positive semidefinite"),
        ([1, 2], [[[1, 0.5j], [0.5j, 1]]] * 2, "not Hermitian"),
        ([1, 2], [1, 1, 1], "shape"),
        ([0, 2], [1, 2], "zero"),
        ([1, 2], [0, 2], "zero everywhere"),
        ([1, np.inf], [1, 1], "finite"),
    ],
)
def test_a_bad_table_is_refused(frequencies, density, cause):
    with pytest.raises(IntervalError, match=cause):
        jq.Spectrum(frequencies, density)


def test_an_unstable_model_is_told():
    with pytest.warns(jq.errors.StabilityWarning, match="no stationary response"):
        response = jq.random_response(jq.LQOSystem([[1.0]], [1.0], [1.0]), jq.Spectrum([1, 10], 1))
    assert response.info.stable is False
    np.testing.assert_allclose(response.std**2, np.arctan(10) - np.arctan(1))


def test_no_bound_holds_for_an_acceleration_whose_feedthrough_was_truncated():
    system = two_masses(jq.Rayleigh(5.0), acceleration=[1, 0])
    with pytest.raises(jq.errors.ModelError, match="differ in D"):
        jq.error_bound(system, jq.reduce(system, 2, second_order=True).rom, 1.0)


@slow
def test_a_traced_table_that_would_be_refused_gives_nan():
    @jax.jit
    def deviation(frequencies, density):
        return jq.random_response(small(), jq.Spectrum(frequencies, density)).std

    tables = [
        ([1.0, 10], [1.0, 9]),
        ([0.0, 10], [1.0, 9]),
        ([9.0, 1], [1.0, 9]),
        ([1.0, 9], [1.0, -1]),
    ]
    found = [bool(np.isnan(deviation(*np.array(table))).all()) for table in tables]
    assert found == [False, True, True, True]


def test_a_spectrum_that_does_not_suit_the_model_is_refused():
    spectrum = jq.Spectrum.hz([10, 100], [1, 1])
    with pytest.raises(UnstableSystemError, match=r"undamped resonance at 20\.57"):
        jq.random_response(two_masses(None, C=np.eye(2)), jq.Spectrum.hz([10, 30], [1, 1]))
    with pytest.raises(IntervalError, match="Nyquist"):
        jq.random_response(MODELS["sampled"](), spectrum)
    with pytest.raises(IntervalError, match="3 inputs"):
        jq.reduce(small(), 2, jq.Spectrum([1, 2], np.ones((2, 3))))
    with pytest.raises(IntervalError, match="time interval"):
        jq.random_response(small(), jq.TimeInterval(0, 1))
    with pytest.raises(OptionError, match="not 3 for each point"):
        jq.random_response(small(), spectrum).von_mises(np.ones((4, 6)), 3)


def test_a_measured_table_of_many_rows():
    hertz = np.linspace(5, 200, 400)
    levels = np.exp(0.4 * np.random.default_rng(0).normal(size=400))
    omega = 2 * np.pi * 50
    mount = jq.SecondOrderSystem([[1.0]], jq.ModalDamping(0.01), [[omega**2]], [1.0], [1.0])
    response = jq.random_response(mount, jq.Spectrum.hz(hertz, levels))

    fine = np.linspace(5, 200, 399 * 400 + 1)
    s = 2j * np.pi * fine
    density = np.exp(np.interp(np.log(fine), np.log(hertz), np.log(levels)))
    density /= abs(s**2 + 0.02 * omega * s + omega**2) ** 2
    below = scipy.integrate.cumulative_trapezoid(density, fine, initial=0) ** 0.5
    places = np.array([6, 30, 49.7, 50.2, 120])
    cumulative = response.cumulative_rms(2 * np.pi * places)[:, 0]
    np.testing.assert_allclose(cumulative, np.interp(places, fine, below), rtol=1e-3)
    np.testing.assert_allclose(response.std, below[-1], rtol=1e-6)
    rate = scipy.integrate.trapezoid(density * fine**2, fine) ** 0.5 / below[-1]
    np.testing.assert_allclose(response.crossing_rates(), rate, rtol=1e-6)
