"""Structures beyond the symmetric, supported kind: rotors, multipliers, free and massless parts."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import jaxqo as jq
from jaxqo.errors import OptionError, SingularMassError, StabilityWarning
from tests import models, oracles

unstable_is_fine = pytest.mark.filterwarnings("ignore::jaxqo.errors.StabilityWarning")


def receptance(M, D, K, B, C, frequencies):
    return np.array([C @ np.linalg.solve(K + 1j * w * D - w * w * M, B) for w in frequencies])


def free_chain(size):
    K = models.chain(size).toarray()
    K[0, 0] = K[-1, -1] = 1
    return K


@unstable_is_fine
@pytest.mark.parametrize("elements", [10, 100])
@pytest.mark.parametrize("second_order", [False, True])
@pytest.mark.parametrize(
    "interval",
    [
        jq.FrequencyBand(100, 600),
        pytest.param(jq.TimeInterval(0, 0.1), marks=pytest.mark.slow),
        None,
    ],
    ids=repr,
)
def test_a_rotor_on_cross_coupled_bearings(elements, second_order, interval):
    M, D, K, B = models.rotor(elements)
    system = jq.SecondOrderSystem(*map(sp.csr_array, (M, D, K)), B, B.T)
    result = jq.reduce(system, interval=interval, error=1e-4, second_order=second_order)
    w = np.linspace(100, 600, 7)
    assert (
        oracles.peak_error(jq.frequency_response(result.rom, w), receptance(M, D, K, B, B.T, w))
        < 1e-3
    )
    assert result.info.converged and result.info.order <= 30


@unstable_is_fine
@pytest.mark.parametrize("elements", [20, pytest.param(170, marks=pytest.mark.slow)])
@pytest.mark.parametrize("link", [False, True])
@pytest.mark.parametrize("damping", ["matrix", "Rayleigh", "modal"])
def test_supports_by_multipliers(elements, link, damping):
    M, K, free = models.on_multipliers(elements, link)
    unit = np.eye(len(M))
    f, c = unit[2 * elements], unit[elements // 2 * 2 - 4]
    bare = K * np.outer(*[M.diagonal() > 0] * 2)
    rule = {"Rayleigh": jq.Rayleigh(5, 1e-5), "modal": jq.ModalDamping(0.02)}.get(damping)
    system = jq.SecondOrderSystem(
        sp.csr_array(M), rule or sp.csr_array(5 * M + 1e-5 * bare), sp.csr_array(K), f, c
    )
    m, k = free.T @ M @ free, free.T @ K @ free
    eliminated = jq.SecondOrderSystem(m, rule or jq.Rayleigh(5, 1e-5), k, f @ free, c @ free)
    for interval in (jq.FrequencyBand(100, 3000), jq.TimeInterval(0, 0.05)):
        ours, theirs = (jq.reduce(model, 8, interval) for model in (system, eliminated))
        oracles.assert_leading(ours.singular_values, np.asarray(theirs.singular_values[:6]), 1e-5)
    exact = scipy.linalg.eigh(m, k, eigvals_only=True)[::-1][:4] ** -0.5
    np.testing.assert_allclose(jq.natural_frequencies(system, 4), exact, rtol=1e-5)


@unstable_is_fine
def test_a_reaction_as_output():
    M, K, _ = models.on_multipliers(20)
    D, unit, w = (
        5 * M + 1e-5 * K * np.outer(*[M.diagonal() > 0] * 2),
        np.eye(45),
        np.linspace(100, 3000, 9),
    )
    system = jq.SecondOrderSystem(M, D, K, unit[40], unit[42])
    rom = jq.reduce(system, interval=jq.FrequencyBand(100, 3000), error=1e-4).rom
    expected = receptance(M, D, K, unit[:, [40]], unit[[42]], w)
    assert oracles.peak_error(jq.frequency_response(rom, w), expected) < 1e-3


def test_one_stress_output_for_each_element():
    size, band = 800, jq.FrequencyBand.hz(20, 2000)
    M, K = sp.eye_array(size) / size, 7.4e4 * size * models.chain(size)
    strain = size * sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size)).tocsr()
    rows = [strain[i : i + 3] for i in np.linspace(0, size - 4, 40).astype(int)]
    terms, load = [jq.SumOfSquares(F) for F in rows], M @ np.ones(size)
    system = jq.SecondOrderSystem(M, jq.Rayleigh(20, 5e-6), K, load, M=terms)
    rom = jq.reduce(system, interval=band, error=1e-3, second_order=True).rom
    w = 850.0
    q = sp.linalg.spsolve(sp.csc_array((1 + 5e-6j * w) * K + (20j * w - w * w) * M), load + 0j)
    expected = [np.sum(abs(F @ q) ** 2) for F in rows]
    assert (
        oracles.peak_error(jq.frequency_response(rom, [w], quadratic=True).ravel(), expected) < 1e-3
    )


@pytest.mark.parametrize(
    "damping", [jq.Rayleigh(0.01, 0.01), jq.Rayleigh(0, 0.05), jq.ModalDamping(0.02)], ids=repr
)
@pytest.mark.parametrize("unstable", ["refuse", "keep"])
def test_a_free_second_order_model_is_not_called_unstable(damping, unstable):
    unit, band = np.eye(20), jq.FrequencyBand(0.2, 0.6)
    system = jq.SecondOrderSystem(unit, damping, free_chain(20), unit[0], unit[-1])
    for order in (10, 16, 24):
        result = jq.reduce(system, order, band, second_order=True, unstable=unstable, tol=1e-14)
        assert result.info.stable
    result = jq.reduce(system, 10, band, second_order=True, unstable=unstable)
    assert result.rom.order == 10
    if unstable == "keep":
        assert jq.natural_frequencies(result.rom, 1)[0] < 1e-4


def test_kept_poles_stay_in_a_second_order_model():
    K, unit = models.chain(20).toarray() - 0.05 * np.eye(20), np.eye(20)
    system = jq.SecondOrderSystem(unit, jq.Rayleigh(0.05, 0.5), K, unit[3], unit[8])
    result = jq.reduce(system, error=1e-2, second_order=True, unstable="keep")
    assert result.info.error <= 1e-2 and result.info.stable
    lowest = scipy.linalg.eigvalsh(result.rom.stiffness, result.rom.mass)[0]
    assert lowest == pytest.approx(np.linalg.eigvalsh(K)[0], rel=1e-8)


def test_negative_damping_is_not_hidden():
    K, unit = models.chain(12).toarray(), np.eye(12)
    system = jq.SecondOrderSystem(unit, 0.01 * unit - 0.3 * np.diag(unit[5]), K, unit[3], unit[8])
    with pytest.warns(StabilityWarning, match="reduced model is unstable"):
        rom = jq.reduce(system, 24, jq.TimeInterval(0, 40), second_order=True).rom
    np.testing.assert_allclose(*(jq.frequency_response(X, [0.7]) for X in (rom, system)), rtol=1e-6)


@pytest.mark.parametrize(
    "damping", [jq.Rayleigh(0.1, 1e-3), jq.Rayleigh(0.1), jq.ModalDamping(0.02)], ids=repr
)
@pytest.mark.parametrize("interval", [jq.FrequencyBand(5, 20), jq.TimeInterval(0, 3)], ids=repr)
def test_a_load_on_a_massless_coordinate(damping, interval):
    K = 100 * models.chain(5).toarray()
    system = jq.SecondOrderSystem(
        np.diag([1.0, 0, 2, 1, 0]), damping, K, np.eye(5)[4], np.eye(5)[4]
    )
    rom = jq.reduce(system, interval=interval, error=1e-4, second_order=True).rom
    w = [5.0, 12.0, 20.0]
    assert (
        oracles.peak_error(jq.frequency_response(rom, w), jq.frequency_response(system, w)) < 1e-3
    )


@pytest.mark.parametrize("verb", ["random_response", "h2_error"])
@pytest.mark.parametrize(
    ("damping", "unit"),
    [(0.1, 1.0), pytest.param(0.02, 1e4, marks=pytest.mark.slow)],
)
def test_a_massless_coordinate_counts_in_a_traced_covariance(verb, damping, unit):
    M = np.diag(np.r_[0.0, np.ones(11)])
    K = unit**2 * (2.5 * np.eye(12) - np.eye(12, k=1) - np.eye(12, k=-1))
    end = np.eye(12)[0]
    system = jq.SecondOrderSystem(M, jq.Rayleigh(damping * unit), K, end, end)
    band = jq.FrequencyBand(0.5 * unit, 3 * unit)
    w = unit * np.linspace(0.5, 3, 5001)
    s = 1j * w[:, None, None]
    response = np.linalg.inv((s**2 + damping * unit * s) * M + K)[:, 0, 0]
    expected = np.sqrt(np.trapezoid(abs(response) ** 2, w) / np.pi)

    def rms(system):
        if verb == "h2_error":
            return jq.h2_error(system, jq.LQOSystem([[-unit]], [1.0], [0.0]), band)
        return jq.random_response(system, band).rms(end[None])[0]

    assert jax.jit(rms)(system) == pytest.approx(expected, rel=1e-5)


def test_a_row_of_zeros_is_named():
    loose = np.diag([1.0, 1, 0, 1])
    system = jq.SecondOrderSystem(loose, jq.Rayleigh(0.1), 4 * loose, np.ones(4), np.ones(4))
    for call in (jq.reduce, jq.natural_frequencies, jq.frequency_response):
        with pytest.raises(SingularMassError, match="Row 3"):
            call(system, 2)
    with pytest.raises(SingularMassError, match="row 3"):
        jq.reduce(jq.LQOSystem(-loose, np.ones(4), np.ones(4), E=loose), 2)


@pytest.mark.parametrize("size", [20, 500])
@pytest.mark.parametrize("negative", [1, 4])
def test_a_buckled_structure_is_named(size, negative):
    squares = 2 - 2 * np.cos(np.pi * np.arange(1, size + 1) / (size + 1))
    preload = squares[negative - 1 : negative + 1].mean()
    K = models.chain(size) - preload * sp.eye_array(size)
    system = jq.SecondOrderSystem(sp.eye_array(size), None, K, np.ones(size), np.ones(size))
    with pytest.warns(StabilityWarning, match="buckled"):
        found = jq.natural_frequencies(system, 6)
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(found, np.sqrt(squares[:6] - preload), rtol=1e-7)


@pytest.mark.parametrize("digits", [7, 10])
def test_a_rounded_free_structure_has_not_buckled(digits):
    for seed in range(4):
        springs = np.random.default_rng(seed).uniform(1e6, 9e6, 29)
        G = np.diff(np.eye(30), axis=0)
        K = np.vectorize(lambda x: float(f"{x:.{digits - 1}e}"))(G.T @ (springs[:, None] * G))
        found = jq.natural_frequencies(jq.SecondOrderSystem(np.eye(30), None, K, G[0], G[0]), 2)
        assert 0 <= found[0] < 1e-2 * found[1]


@pytest.mark.parametrize("elements", [10, 170])
def test_frequencies_of_an_unsymmetric_stiffness(elements):
    M, D, K, B = models.rotor(elements)
    system = jq.SecondOrderSystem(*map(sp.csr_array, (M, D, K)), B, B.T)
    exact = np.sort(abs(np.linalg.eigvals(np.linalg.solve(K, M))) ** -0.5)[:4]
    np.testing.assert_allclose(jq.natural_frequencies(system, 4), exact, rtol=1e-5)


@pytest.mark.parametrize("dt", [None, 0.1])
@pytest.mark.parametrize("constraints", [1, 3])
def test_constraints_invent_no_frequency(dt, constraints):
    G = np.random.default_rng(0).normal(size=(7, constraints))
    own = np.diag(-np.arange(1.0, 8) if dt is None else np.linspace(0.2, 0.9, 7))
    A = np.block([[own, G], [G.T, np.zeros((constraints,) * 2)]])
    E, free = np.diag([1.0] * 7 + [0] * constraints), scipy.linalg.null_space(G.T)
    system = jq.LQOSystem(A, np.eye(len(A))[0], np.eye(len(A))[1], E=E, dt=dt)
    poles = np.linalg.eigvalsh(free.T @ own @ free)
    exact = np.sort(abs(poles if dt is None else np.log(poles) / dt))
    np.testing.assert_allclose(jq.natural_frequencies(system, len(exact)), exact, rtol=1e-9)
    with pytest.raises(OptionError, match=f"only {len(exact)} natural"):
        jq.natural_frequencies(system, len(exact) + 1)


def ring(p):
    return 4 * np.eye(3) - np.ones((3, 3)) + p * np.diag([1.0, 0, 0])


FREQUENCY_MODELS = {
    "repeated": lambda p: jq.SecondOrderSystem(np.eye(3), None, ring(p), np.ones(3), np.ones(3)),
    "unsymmetric": lambda p: jq.SecondOrderSystem(
        np.diag([1, 2.0, 3]) + 0.1 * p,
        None,
        ring(p) + np.eye(3, k=1) - np.eye(3, k=-1),
        np.ones(3),
        np.ones(3),
    ),
    "first order": lambda p: jq.LQOSystem(
        models.matrices()["A"] + p * np.eye(6, k=1), np.ones(6), np.ones(6)
    ),
    "sampled": lambda p: jq.LQOSystem(
        0.3 * models.matrices()["A"] + p * np.eye(6), np.ones(6), np.ones(6), dt=0.5
    ),
}


@pytest.mark.parametrize("name", FREQUENCY_MODELS)
def test_derivatives_of_natural_frequencies(name):
    def lowest(p):
        return jq.natural_frequencies(FREQUENCY_MODELS[name](p), 2)

    value, slope = jax.jit(lambda p: jax.jvp(lowest, (p,), (1.0,)))(0.0)
    np.testing.assert_allclose(value, lowest(0.0), rtol=1e-9)
    np.testing.assert_allclose(slope, (lowest(1e-6) - lowest(-1e-6)) / 2e-6, rtol=1e-5)


def test_modal_damping_at_a_double_frequency():
    def ours(p):
        system = jq.SecondOrderSystem(
            np.eye(3), jq.ModalDamping(0.05), ring(p), np.eye(3)[0], np.eye(3)[0]
        )
        return abs(jq.frequency_response(system, [2.0])).sum()

    def exact(p):
        return abs(
            np.linalg.inv(ring(p) + 0.2j * scipy.linalg.sqrtm(ring(p)) - 4 * np.eye(3))[0, 0]
        )

    assert jax.jit(jax.grad(ours))(0.0) == pytest.approx(
        (exact(1e-6) - exact(-1e-6)) / 2e-6, rel=1e-6
    )
