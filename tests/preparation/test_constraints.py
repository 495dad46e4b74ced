"""Singular `E` and unstable poles."""

import jax
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import jaxqo as jq
from jaxqo.errors import (
    JaxqoWarning,
    ModelError,
    OptionError,
    SingularMassError,
    UnstableSystemError,
)
from tests import models, oracles
from tests.reduction.test_derivatives import assert_derivatives

pytestmark = pytest.mark.filterwarnings("ignore::jaxqo.errors.StabilityWarning")
MAKERS = {
    "stokes": lambda random: models.stokes(5, random),
    "large stokes": lambda random: models.stokes(20, random),
    "mechanism": lambda random: models.mechanism(12, random),
}


def states(system, frequencies):
    A, E = (X.to_scipy() for X in (system.A, system.E))
    return np.array(
        [splu(sp.csc_array(1j * w * E - A)).solve(np.asarray(system.B) + 0j) for w in frequencies]
    )


def peak_error(ours, expected):
    return abs(np.asarray(ours) - expected).max() / abs(expected).max()


@pytest.mark.parametrize("kind", models.INTERVALS)
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] if "large" in n else []) for n in MAKERS]
)
def test_constrained_models_agree_with_their_eliminated_forms(name, kind):
    (system, eliminated), interval = MAKERS[name](np.random.default_rng(0)), models.INTERVALS[kind]
    ours, theirs = (jq.reduce(model, 6, interval) for model in (system, eliminated))
    oracles.assert_leading(ours.singular_values, oracles.singular_values(eliminated, interval))
    for quadratic in (False, True)[: 1 + system.is_quadratic]:
        assert (
            peak_error(
                *(
                    jq.frequency_response(x.rom, [0.7, 1.5], quadratic=quadratic)
                    for x in (ours, theirs)
                )
            )
            < 1e-5
        )
    assert jq.h2_error(system, ours.rom, interval) == pytest.approx(
        float(jq.h2_error(eliminated, theirs.rom, interval)), rel=1e-4
    )
    u, times = np.ones((4, system.inputs)), np.arange(4.0)
    assert peak_error(*(jq.simulate(model, u, times) for model in (system, eliminated))) < 1e-6


def improper(index, hidden):
    """Six finite poles beside a chain `u, u', …`, which all outputs see."""
    random, (A, B, _, _) = np.random.default_rng(index), models.matrices().values()
    n = 6 + index
    A, E = (
        scipy.linalg.block_diag(A, np.eye(index)),
        scipy.linalg.block_diag(np.eye(6), np.eye(index, k=-1)),
    )
    B, C, M = np.r_[B[:, 0], -np.eye(index)[0]], random.normal(size=n), random.normal(size=(n, n))
    S, T = (np.linalg.qr(random.normal(size=(n, n)))[0] if hidden else np.eye(n) for _ in range(2))
    return jq.LQOSystem(S @ A @ T, S @ B, C @ T, T.T @ M @ T, E=S @ E @ T)


@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.parametrize("index", [1, 2, 4])
def test_the_polynomial_part_is_kept_exactly(index, hidden, tmp_path):
    system, band = improper(index, hidden), jq.FrequencyBand(0.5, 2)
    jq.save(tmp_path / "rom.npz", jq.reduce(system, 6))
    rom, (A, E, M) = (
        jq.load(tmp_path / "rom.npz"),
        map(np.asarray, (system.A, system.E, system.M[0])),
    )
    for w in (0.3, 30.0):
        X = np.linalg.solve(1j * w * E - A, system.B)
        assert peak_error(jq.frequency_response(rom, [w])[0], system.C @ X) < 1e-7
        assert (
            peak_error(jq.frequency_response(rom, [w], quadratic=True)[0, 0], X.conj().T @ M @ X)
            < 1e-7
        )
    with pytest.warns(JaxqoWarning, match="polynomial part"):
        assert jq.h2_norm(system) == np.inf
    assert jq.h2_error(system, rom) < 1e-6 < jq.h2_error(system, jq.reduce(system, 3).rom) < np.inf
    assert jq.reduce(system, None, band, error=1e-3, preserve_stability=True).info.error <= 1e-3


def test_simulation_differentiates_the_input():
    system = jq.LQOSystem(
        np.diag([-1.0, 1, 1]), [1.0, -1, 0], [1.0, 0, 1], E=[[1, 0, 0], [0, 0, 0], [0, 1, 0]]
    )
    t = np.linspace(0, 3, 7)
    expected = (np.sin(t) - np.cos(t) + np.exp(-t)) / 2 + np.cos(t)
    np.testing.assert_allclose(jq.simulate(system, np.sin, t)[:, 0], expected, atol=1e-5)


def test_a_circuit(data):
    file = scipy.io.loadmat(data / "slicot/MNA_1.mat")
    system, frequencies = (
        jq.LQOSystem(file["A"], file["B"], file["B"].T, E=file["E"]),
        np.geomspace(1e8, 1e10, 15),
    )
    rom = jq.reduce(system, None, jq.FrequencyBand(1e8, 1e10), error=1e-5).rom
    assert (
        peak_error(
            jq.frequency_response(rom, frequencies),
            np.asarray(system.C) @ states(system, frequencies),
        )
        < 1e-4
    )


def test_a_circuit_on_a_time_interval(data):
    file = scipy.io.loadmat(data / "slicot/MNA_1.mat")
    system = jq.LQOSystem(file["A"], file["B"][:, [0]], file["B"].T, E=file["E"])
    rom = jq.reduce(system, None, jq.TimeInterval(0, 1e-11), tol=1e-9).rom
    points = (2e12, 2e12 + 1e12j)  # So far right, later times do not count.
    assert_same_transfer(system, rom, points, 1e-4)


def assert_same_transfer(system, rom, points, most):
    def transfer(model):
        A, B, C, D = (np.asarray(X) for X in (model.A, model.B, model.C, model.D))
        E = np.eye(len(A)) if model.E is None else np.asarray(model.E)
        return np.array([C @ np.linalg.solve(s * E - A, B) + D for s in points])

    assert peak_error(transfer(rom), transfer(system)) < most


def coupled_lines(sections, random):
    """An RC ladder with a floating capacitor in each section, and an inductor at its end."""
    nodes = 3 * sections + 2

    def stamped(first, second, values):
        ends = sp.eye_array(nodes + 1, nodes, format="csr")
        return (
            (ends[first] - ends[second]).T @ sp.diags_array(values) @ (ends[first] - ends[second])
        )

    k, ground = 3 * np.arange(sections), np.full(sections, nodes)
    G = stamped(np.arange(nodes - 1), np.arange(1, nodes), random.uniform(0.5, 2, nodes - 1))
    G += stamped(k, ground, np.full(sections, 1e-2))
    C = stamped(np.r_[k, k + 1], np.r_[ground, k + 2], 1e-13 * random.uniform(1, 9, 2 * sections))
    coil = sp.eye_array(nodes, 1, k=1 - nodes)
    A, E = sp.block_array([[-G, -coil], [coil.T, None]]), sp.block_diag([C, [[1e-11]]])
    order, port = random.permutation(nodes + 1), np.eye(nodes + 1)[[1, nodes - 3]]
    A, E = (sp.csr_array(X)[order][:, order] for X in (A, E))
    return jq.LQOSystem(A, port.T[order], port[:, order], E=E)


@pytest.mark.parametrize("sections", [5, 700])
def test_floating_capacitors(sections):
    system = coupled_lines(sections, np.random.default_rng(sections))
    rom = jq.reduce(system, tol=1e-7).rom
    assert_same_transfer(system, rom, [1e8j, 1e11j, 1e14j], 1e-5)


@pytest.mark.parametrize("solver", [jq.Quadrature(), jq.ADI()], ids=["Quadrature", "ADI"])
def test_a_large_discrete_model_keeps_its_pole_with_complex_shifts(solver):
    random, size = np.random.default_rng(0), 640
    poles = np.r_[1.2, random.uniform(-0.8, 0.8, size - 1)]
    B, C = random.normal(size=(2, size))
    band = jq.FrequencyBand(0.5, 2)
    whole = jq.LQOSystem(sp.diags_array(poles), B, C, dt=1)
    ours = jq.reduce(whole, 5, band, unstable="keep", solver=solver)
    stable = jq.reduce(jq.LQOSystem(np.diag(poles[1:]), B[1:], C[1:], dt=1), 4, band)
    np.testing.assert_allclose(ours.singular_values[:3], stable.singular_values[:3], rtol=1e-6)


def test_a_large_constrained_model_steps_in_discrete_time():
    random, size = np.random.default_rng(0), 720
    A, G = sp.diags_array(random.uniform(-0.9, 0.9, size)), sp.eye_array(size, 10)
    B, C = np.pad(random.normal(size=(2, size)), ((0, 0), (0, 10)))
    E = sp.diags_array(np.r_[np.ones(size), np.zeros(10)])
    system = jq.LQOSystem(sp.block_array([[A, G], [G.T, None]]), B, C, E=E, dt=1)
    free = jq.LQOSystem(A.toarray()[10:, 10:], B[10:size], C[10:size], dt=1)
    u, times, interval = random.normal(size=(9, 1)), np.arange(9), jq.TimeInterval(0, 20)
    np.testing.assert_allclose(
        jq.simulate(system, u, times), jq.simulate(free, u, times), atol=1e-9
    )
    values = [jq.gramians(model, interval).singular_values[:4] for model in (system, free)]
    np.testing.assert_allclose(*values, rtol=1e-8)


def test_kept_poles_stay_in_single_precision():
    A, b = np.diag(np.float32([0.5, -1, -2, -3])) + np.eye(4, k=1, dtype="f"), np.ones(4, "f")
    assert jq.reduce(jq.LQOSystem(A, b, b), 2, unstable="keep").rom.dtype == np.float32


def test_a_circuit_is_simulated(data):
    file = scipy.io.loadmat(data / "slicot/MNA_1.mat")
    system, w = jq.LQOSystem(file["A"], file["B"][:, [0]], file["B"].T, E=file["E"]), 2e5
    times = np.linspace(0, 4e-4, 41)
    settled = (np.asarray(system.C) @ states(system, [w])[0] * np.exp(1j * w * times[-1])).imag
    assert (
        peak_error(jq.simulate(system, lambda t: np.sin(w * t), times)[-1], settled.ravel()) < 1e-4
    )


def test_a_power_grid(data):
    result = jq.reduce(jq.load(data / "other/bips98_606.mat"), 30, unstable="keep")
    np.testing.assert_allclose(
        result.singular_values[:3], [108.78323, 104.03691, 89.67403], rtol=1e-5
    )
    assert np.linalg.eigvals(result.rom.A).real.max() == pytest.approx(0.00294, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("quadratic", [False, True])
def test_an_unstable_flow(data, quadratic):
    parts = {
        file.name.removesuffix(".mtx")[-1]: scipy.io.mmread(file)
        for file in (data / "navier_stokes").iterdir()
    }
    M, A, G, B, C = (sp.csr_array(parts[name]) for name in "MAGBC")
    k, frequencies = G.shape[1], np.linspace(0.05, 12, 14)
    E = sp.block_diag([M, sp.csr_array((k, k))], "csr")
    outputs = {"M": E / 2} if quadratic else {"C": np.pad(C.toarray(), ((0, 0), (0, k)))}
    system = jq.LQOSystem(
        sp.block_array([[A, G], [G.T, None]]), np.pad(B.toarray(), ((0, k), (0, 0))), E=E, **outputs
    )
    rom, X = jq.reduce(system, 60, unstable="keep").rom, states(system, frequencies)
    pole = max(scipy.linalg.eigvals(rom.A), key=lambda pole: (pole.real, pole.imag))
    assert pole == pytest.approx(0.14457 + 4.38969j, abs=1e-5)
    exact = sp.linalg.eigs(
        system.A.to_scipy() + 0j, 1, E + 0j, sigma=pole + 0.01, v0=np.ones(E.shape[0])
    )[0][0]
    assert pole == pytest.approx(exact, abs=1e-6)
    expected = (
        np.array([[x.conj().T @ (E @ x) / 2] for x in X]) if quadratic else np.asarray(system.C) @ X
    )
    assert peak_error(jq.frequency_response(rom, frequencies, quadratic=quadratic), expected) < 2e-2


KEPT = {
    "saddle": [[0.7]],
    "flutter": [[0.1, 2], [-2, 0.1]],
    "integrator": [[0.0]],
    "rigid body": [[0.0, 1], [0, 0]],
}


def partly_unstable(name, **changes):
    A, random = (
        scipy.linalg.block_diag(models.matrices()["A"], KEPT[name]),
        np.random.default_rng(0),
    )
    T, (b, c) = np.linalg.qr(random.normal(size=A.shape))[0], random.normal(size=(2, len(A)))
    return jq.LQOSystem(**{"A": T.T @ A @ T, "B": b @ T, "C": c @ T} | changes), jq.LQOSystem(
        A[:6, :6], b[:6], c[:6]
    )


@pytest.mark.parametrize("name", KEPT)
def test_unstable_poles_are_kept_and_the_rest_reduced(name):
    (system, stable), count = partly_unstable(name), len(KEPT[name])
    with pytest.raises(UnstableSystemError, match='unstable="keep"'):
        jq.reduce(system, 4)
    result = jq.reduce(system, 3 + count, unstable="keep")
    oracles.assert_leading(result.singular_values, oracles.singular_values(stable, None))
    np.testing.assert_allclose(np.poly(result.rom.A[3:, 3:]), np.poly(KEPT[name]), atol=1e-7)
    assert jq.h2_error(system, result.rom) == pytest.approx(
        float(jq.h2_error(stable, jq.reduce(stable, 3).rom)), rel=1e-5
    )
    squared, band = system.replace(M=np.eye(system.order)), jq.FrequencyBand(0.5, 1.5)
    chosen = jq.reduce(squared, None, band, error=1e-3, unstable="keep", preserve_stability=True)
    assert chosen.info.stable and chosen.info.error == pytest.approx(
        oracles.relative_h2_error(squared, chosen.rom, band), rel=1e-2, abs=1e-7
    )


def test_a_large_unstable_model_is_noticed_even_if_no_input_meets_the_pole():
    plate = jq.benchmarks.heat_plate(45)
    A, E = (
        sp.block_diag([X.to_scipy(), Y])
        for X, Y in ((plate.A, [[0.5, 30], [-30, 0.5]]), (plate.E, np.eye(2)))
    )
    system = jq.LQOSystem(
        A, np.pad(plate.B, ((0, 2), (0, 0))), np.pad(plate.C[:1], ((0, 0), (0, 2))), E=E
    )
    with pytest.raises(UnstableSystemError, match=r"0\.5 ± 30j"):
        jq.reduce(system, 6)
    kept, expected = (
        jq.reduce(system, 6, unstable="keep"),
        jq.reduce(plate.replace(C=plate.C[:1], M=None, D=None), 4),
    )
    oracles.assert_leading(kept.singular_values, expected.singular_values[:4])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["stokes", "flutter"])
def test_gradients(name):
    system, options = (
        (models.stokes(3, np.random.default_rng(0))[0], {})
        if name == "stokes"
        else (partly_unstable(name, M=np.eye(8))[0], {"unstable": "keep"})
    )
    interval = jq.TimeInterval(0, 2) if name == "stokes" else None
    plan = jq.reduce(system, 3, interval, **options).solver

    def value(system):
        result = jq.reduce(system, 3, interval, solver=plan, **options)
        return result.singular_values[0] + abs(jq.frequency_response(result.rom, [1.0])).sum()

    assert jax.jit(value)(system) == pytest.approx(float(value(system)))
    assert_derivatives(value, system)


def test_mistakes_name_their_cause():
    with pytest.raises(OptionError, match="2 poles that must be kept"):
        jq.reduce(partly_unstable("flutter")[0], 1, unstable="keep")
    system = models.stokes(4, np.random.default_rng(0))[0]
    with pytest.raises(ModelError, match="inconsistent"):
        jq.simulate(system, np.zeros((2, 2)), [0, 1], np.arange(system.order))
    pairs = sp.kron(sp.eye_array(1500), np.ones((2, 2)))
    with pytest.raises(SingularMassError, match=r"pattern does not show.*FrequencyBand"):
        jq.reduce(
            jq.LQOSystem(
                -models.chain(3000) - sp.eye_array(3000), np.ones(3000), np.ones(3000), E=pairs
            ),
            4,
        )


def rod_with_end_capacity(capacity, conductance=1.0):
    """The heated end of a rod. With no capacity, its temperature follows the input at once."""
    n = 12
    A = np.eye(n, k=1) + np.eye(n, k=-1) - 2.5 * np.eye(n)
    end = np.eye(n)[0]
    return jq.LQOSystem(conductance * A, end, end, E=np.diag(np.r_[capacity, np.ones(n - 1)]))


def error_by_direct_solves(system, other, low, high):
    nodes, weights = np.polynomial.legendre.leggauss(60)
    frequencies = low + (high - low) * (nodes + 1) / 2
    first, second = (
        oracles.direct_response(*map(np.asarray, (X.A, X.E, X.B, X.C)), frequencies)
        for X in (system, other)
    )
    return np.sqrt(weights @ abs(first - second).ravel() ** 2 * (high - low) / (2 * np.pi))


@pytest.mark.parametrize("constrained_first", [True, False])
def test_a_fast_pole_stands_for_a_constraint_in_a_band(constrained_first):
    pair = [rod_with_end_capacity(0.0), rod_with_end_capacity(1e-2)]
    system, other = pair if constrained_first else pair[::-1]
    error = jq.h2_error(system, other, jq.FrequencyBand(0.5, 3.0))
    assert error == pytest.approx(error_by_direct_solves(system, other, 0.5, 3.0), rel=1e-8)


@pytest.mark.parametrize("sampled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_fast_pole_stands_for_a_constraint_under_grad(sampled):
    system, band = rod_with_end_capacity(0.0), jq.FrequencyBand(0.5, 3.0)
    plan = jq.gramians(system, band, solver=jq.Quadrature()).solver if sampled else None

    def error(conductance):
        return jq.h2_error(system, rod_with_end_capacity(1e-2, conductance), band, solver=plan)

    def expected(conductance):
        return error_by_direct_solves(system, rod_with_end_capacity(1e-2, conductance), 0.5, 3.0)

    value, slope = jax.jit(jax.value_and_grad(error))(1.01)
    assert value == pytest.approx(expected(1.01), rel=1e-6)
    assert slope == pytest.approx((expected(1.01001) - expected(1.00999)) / 2e-5, rel=1e-4)


def constrained_model(kind):
    rod = rod_with_end_capacity(0.0)
    A, B, C, E = (np.asarray(X) for X in (rod.A, rod.B, rod.C, rod.E))
    if kind == "by pattern":
        return rod
    if kind == "massless":
        return jq.SecondOrderSystem(E, -0.1 * A, -A, np.eye(12)[3], C)
    if kind == "floating":
        return rod.replace(E=scipy.linalg.block_diag([[1, -1], [-1, 1]], np.eye(10)))
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=A.shape))[0]
    return jq.LQOSystem(Q @ A @ Q.T, Q @ B, C @ Q.T, E=Q @ E @ Q.T)


@pytest.mark.parametrize("kind", ["by pattern", "massless", "floating", "rotated"])
def test_a_constrained_model_as_a_constant_of_a_jitted_function(kind):
    system = constrained_model(kind)
    rom = jq.reduce(system, 2).rom

    def error(end):
        return jq.h2_error(system, rom, jq.TimeInterval(0, end))

    assert jax.jit(error)(1.0) == pytest.approx(float(error(1.0)), rel=1e-5)


def test_constraints_that_no_pattern_shows_are_refused_as_an_argument_of_jit():
    with pytest.raises(SingularMassError, match="show its structure"):
        jax.jit(jq.h2_norm)(constrained_model("rotated"))
