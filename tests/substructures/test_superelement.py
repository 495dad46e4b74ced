"""Superelements, against direct solves of the whole and against Craig and Bampton's method."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import jaxqo as jq
from jaxqo.errors import AccuracyWarning, IntervalError, ModelError, OptionError, OrderWarning
from tests import models
from tests.substructures import plates
from tests.substructures.plates import matrices, on_columns, response, strip

BAND = jq.FrequencyBand.hz(20, 1000)
FREQUENCIES = 2 * np.pi * np.linspace(20, 1000, 60)


def relative(ours, expected):
    return np.linalg.norm(ours - expected) / np.linalg.norm(expected)


def dynamic_stiffness(structure, interface, frequency):
    """The Schur complement on the interface, with the loads and outputs as further ports."""
    M, D, K = matrices(structure)
    Z = K + 1j * frequency * D - frequency**2 * M
    inner = np.setdiff1d(np.arange(len(Z)), interface)
    motion = np.eye(len(Z), dtype=complex)[:, interface]
    motion[inner] = -np.linalg.solve(Z[np.ix_(inner, inner)], Z[np.ix_(inner, interface)])
    return Z[interface] @ motion, motion


def stiffness_error(structure, part, frequencies):
    """The largest relative error for interface motions of unit energy, by dense solves."""
    interface = list(part.interface)
    count = len(interface)
    static, shapes = dynamic_stiffness(structure, interface, 0)
    inertia = (shapes.T @ np.asarray(structure.mass) @ shapes).real
    errors = []
    for w in frequencies:
        energy = (static + static.T).real / 2 + w**2 * inertia
        W = np.linalg.inv(np.linalg.cholesky(energy))
        exact = W @ dynamic_stiffness(structure, interface, w)[0] @ W.T
        ours = W @ dynamic_stiffness(part.rom, list(range(count)), w)[0] @ W.T
        errors.append(np.linalg.norm(ours - exact) / max(np.linalg.norm(exact), 1))
    return max(errors)


def chain(size=40, damping=None, **changes):
    """Free masses on springs, with a force and a sensor inside."""
    K = 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)
    K[0, 0] = K[-1, -1] = 1
    own = {"mass": np.diag(np.linspace(1, 2, size)), "stiffness": K, "damping": damping}
    return jq.SecondOrderSystem(**own | {"B": np.eye(size)[9], "C": np.eye(size)[25]} | changes)


@pytest.mark.parametrize("length", [10, pytest.param(7, marks=pytest.mark.slow)])
def test_three_parts_of_a_plate_beat_craig_and_bampton(length):
    forces = [(k * length + 3, 2 + k) for k in range(3)]
    sensors = [(k * length + 6, 9 - k) for k in range(3)]
    strips = [strip(k * length, (k + 1) * length, forces[k], sensors[k]) for k in range(3)]
    pairs = [(piece, on_columns(piece, length, 2 * length)) for piece in strips]
    ours = jq.assemble([jq.superelement(*pair, BAND, vectors=20) for pair in pairs])
    theirs = jq.assemble([plates.craig_bampton(*pair, 20) for pair in pairs])
    assert ours.order == theirs.order == 2 * (66 + 60)

    M, K, labels = plates.plate(0, 3 * length, clamped=True)
    B, C = (
        np.eye(len(labels))[[labels.index((plates.node(*at), 3)) for at in places]]
        for places in (forces, sensors)
    )
    whole = jq.SecondOrderSystem(M, plates.DAMPING, K, B.T, C)
    np.testing.assert_allclose(response(ours, [0]), response(whole, [0]), rtol=1e-8)
    exact = response(whole, FREQUENCIES)
    errors = [relative(response(joined, FREQUENCIES), exact) for joined in (ours, theirs)]
    assert 10 * errors[0] < errors[1]


@pytest.mark.slow
@pytest.mark.parametrize("goal", [1e-2, 1e-5])
@pytest.mark.parametrize("damping", [plates.DAMPING, None], ids=["damped", "undamped"])
def test_the_error_covers_the_whole_interface_of_a_free_part(goal, damping):
    piece = strip(8, 16, (11, 2), (13, 5), damping, width=6)
    piece = piece.replace(B=0 * piece.B, C=0 * piece.C)
    interface = on_columns(piece, 16, 8)[::-1]
    part = jq.superelement(piece, interface, BAND, error=goal)
    assert stiffness_error(piece, part, FREQUENCIES) <= goal and part.info.error <= goal
    assert part.rom.labels == tuple(piece.labels[k] for k in interface)
    fewer = jq.superelement(piece, interface, BAND, vectors=part.vectors - 2)
    assert fewer.info.error > goal
    squares = scipy.linalg.eigvalsh(part.rom.stiffness, part.rom.mass)
    assert abs(squares[:3]).max() < 1e-8 * squares[3]  # A plate has three rigid-body modes.


def test_the_parts_own_outputs_and_names_are_kept():
    base = chain()
    rows = np.eye(40)[[25, 0, 0, 0]] * np.array([[1], [0], [0], [0]])
    structure = chain(
        damping=jq.Rayleigh(0.01, 0.01),
        C=rows,
        velocity=np.roll(rows, 1, 0),
        acceleration=3 * rows[:, ::-1],
        M=[None, None, base.stiffness / 2, jq.SumOfSquares(np.eye(40)[5:8], [1, 2, -1])],
        M_velocity=[None, None, base.mass / 2, None],
        D=[0.5, 0, 0, 0],
        output_names=["q", "v", "energy", "squares"],
    )
    part = jq.superelement(structure, [39, 0], jq.FrequencyBand(0.05, 0.4), error=1e-5)
    assert part.vectors < 25 and part.rom.output_names == structure.output_names
    w = np.linspace(0.05, 0.4, 7)
    for quadratic in (False, True):
        ours, exact = (
            jq.frequency_response(model, w, quadratic=quadratic) for model in (part.rom, structure)
        )
        np.testing.assert_allclose(ours, exact, rtol=1e-3, atol=1e-9)
    state = np.random.default_rng(0).normal(size=part.rom.order)
    np.testing.assert_allclose(part.project(np.asarray(part.V) @ state), state, atol=1e-9)
    again = jq.galerkin(structure, part.basis)
    np.testing.assert_allclose(again.stiffness, part.rom.stiffness, atol=1e-12)


def _with_dampers():
    D = np.zeros((40, 40))
    D[[12, 30, 0], [12, 30, 0]] = 0.3
    D[3, 20], D[20, 3] = 0.1, -0.1  # Gyroscopic.
    return chain(damping=D)


def _circulatory():
    K = np.array(chain().stiffness) + 0.01 * np.eye(40)
    K[[0, 17], [1, 18]] += 0.02
    return chain(damping=jq.Rayleigh(0.05), stiffness=K)


def _tied_by_a_multiplier():
    G = np.eye(40)[[14]] - np.eye(40)[[22]]
    K = np.block([[np.asarray(chain().stiffness), G.T], [G, np.zeros((1, 1))]])
    M = scipy.linalg.block_diag(np.eye(40), 0)
    return jq.SecondOrderSystem(M, jq.Rayleigh(0.02), K, np.eye(41)[9], np.eye(41)[25])


KINDS = {
    "dampers": _with_dampers,
    "circulatory": _circulatory,
    "multiplier": _tied_by_a_multiplier,
    "massless": lambda: chain(damping=jq.Rayleigh(0.02), mass=np.diag(np.arange(40) % 3 == 1) * 3),
    "penalty": lambda: chain(
        damping=jq.Rayleigh(0.02), stiffness=chain().stiffness + np.diag(1e36 * np.eye(40)[30])
    ),
    "modal by frequency": lambda: chain(damping=jq.ModalDamping.hz([0, 0.1], [0.01, 0.05])),
    "modal": lambda: chain(damping=jq.ModalDamping(0.02)),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_other_kinds_of_part(kind):
    structure = KINDS[kind]()
    w = np.linspace(0.03, 0.4, 25)
    part = jq.superelement(structure, [0, 39], jq.FrequencyBand(0.03, 0.4), error=1e-6)
    spring = jq.SecondOrderSystem(np.eye(2), None, np.diag([0.5, 2]), [1, 0], [0, 1])
    ours, exact = (
        jq.assemble([(spring, ["a", "b"]), pair])
        for pair in ((part.rom, ["a", "b"]), (structure, ["a", *[None] * 38, "b"]))
    )
    assert part.vectors < 30
    assert relative(response(ours, w), response(exact, w)) < 1e-4
    np.testing.assert_allclose(response(ours, [0]), response(exact, [0]), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("digits", [16, 14, 12, 10])
def test_a_hinge_leaves_mechanisms_that_are_kept(digits):
    piece = strip(8, 16, (11, 2), (13, 5), width=6)
    K = piece.stiffness.to_scipy()
    K.data = np.array([float(f"{value:.{digits - 1}e}") for value in K.data])
    piece = piece.replace(stiffness=(K + K.T) / 2 if digits == 16 else sp.triu(K) + sp.triu(K, 1).T)
    part = jq.superelement(piece, [0], BAND, vectors=25)
    assert part.rom.mass.shape == (26, 26)
    assert relative(response(part.rom, FREQUENCIES), response(piece, FREQUENCIES)) < 1e-5
    with pytest.raises(OptionError, match=r"freely in 2 way"):
        jq.superelement(piece, [0], BAND, vectors=1)


@pytest.mark.slow
def test_many_resonances_under_a_damping_matrix():
    piece = strip(1, 19, (5, 3), (12, 7))
    damping = 2 * piece.mass.to_scipy() + 2e-6 * piece.stiffness.to_scipy()
    piece = piece.replace(damping=damping + sp.diags_array(20.0 * (np.arange(627) == 300)))
    part = jq.superelement(piece, on_columns(piece, 1), jq.FrequencyBand.hz(20, 3000), error=1e-3)
    assert stiffness_error(piece, part, 3 * FREQUENCIES[::6]) < 1e-3


@pytest.mark.slow
def test_a_solid_with_a_large_interface():
    M, K, force, top = models.solid((12, 6, 4))
    structure = jq.SecondOrderSystem(M, jq.Rayleigh(10, 2e-6), K, force, M=top)
    interface = np.arange(0, len(force), 4)
    part = jq.superelement(structure, interface, jq.FrequencyBand.hz(400, 4000), error=1e-4)
    assert len(interface) == 315 and part.info.converged
    assert stiffness_error(structure, part, 2 * np.pi * np.array([500, 2100, 4000])) < 1e-4


@pytest.mark.slow
@given(seed=st.integers(0, 1000), vectors=st.integers(0, 8))
def test_statics_are_exact_in_any_units(seed, vectors):
    random = np.random.default_rng(seed)
    F, G = random.normal(size=(2, 14, 14))
    units = 10 ** random.uniform(-4, 4, 14)
    M, K = (units[:, None] * (X @ X.T + np.eye(14)) * units for X in (F, G))
    interface = random.permutation(14)[:3]
    load = units * random.normal(size=14)
    structure = jq.SecondOrderSystem(M, jq.Rayleigh(0.1), K, load, np.diag(units))
    band = jq.FrequencyBand([0, 1], [0.5, 2])
    rom = jq.superelement(structure, interface, band, vectors=vectors).rom
    exact = units * np.linalg.solve(K, load)
    seen = slice(None) if vectors else interface
    assert rom.order == 2 * (3 + vectors)
    np.testing.assert_allclose(response(rom, [0])[0, seen, 0], exact[seen], atol=1e-9)


def test_limits_on_the_count_warn():
    band = jq.FrequencyBand(0, 0.5)
    with pytest.warns(OrderWarning, match="only 38"):
        assert jq.superelement(chain(), [0, 39], band, vectors=50).vectors == 38
    with pytest.warns(AccuracyWarning, match="allow more vectors"):
        assert jq.superelement(chain(), [0, 39], band, vectors=3, error=1e-6).vectors == 3
    with pytest.warns(AccuracyWarning, match="interface alone"):
        jq.superelement(chain(B=np.eye(40)[:, 5:10], D=None), [0, 39], band, vectors=3)
    assert jq.superelement(chain(), np.ones(40, bool), band, error=1e-3).vectors == 0


def test_a_spectrum_stands_for_its_band():
    spectrum, band = jq.Spectrum([0.1, 0.2, 0.3], [1, 4, 1]), jq.FrequencyBand(0.1, 0.3)
    ours, expected = (jq.superelement(chain(), [0], x, vectors=8).rom for x in (spectrum, band))
    np.testing.assert_array_equal(ours.stiffness, expected.stiffness)


def test_float32_stays_float32():
    structure = jax.tree.map(lambda X: np.asarray(X, np.float32), chain())
    part = jq.superelement(structure, [0], jq.FrequencyBand(0, 0.2), vectors=6)
    assert part.rom.dtype == part.V.dtype == np.float32
    double = jq.superelement(chain(), [0], jq.FrequencyBand(0, 0.2), vectors=6)
    np.testing.assert_allclose(abs(part.rom.mass), abs(double.rom.mass), atol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "kind", "message"),
    [
        ({"interface": []}, OptionError, "at least one"),
        ({"interface": [0.5]}, OptionError, "by its index"),
        ({"interface": [40]}, OptionError, "from 0 to 39"),
        ({"interface": [3, 3]}, OptionError, "twice"),
        ({"interval": None}, IntervalError, "finite top"),
        ({"interval": jq.TimeInterval(0, 1)}, IntervalError, "FrequencyBand"),
        ({"vectors": None}, OptionError, "vectors= or error="),
        ({"vectors": -1}, OptionError, "whole number"),
        ({"error": 2}, OptionError, "between 0 and 1"),
        ({"structure": jq.LQOSystem([[-1.0]], [1.0], [1.0])}, ModelError, "first-order"),
    ],
)
def test_bad_input(arguments, kind, message):
    usual = {"structure": chain(), "interface": [0], "interval": BAND, "vectors": 2}
    with pytest.raises(kind, match=message):
        jq.superelement(**usual | arguments)


@pytest.mark.slow
def test_a_trace_is_refused_and_its_remedy_works():
    structure, band = chain(damping=jq.Rayleigh(0.05)), jq.FrequencyBand(0.05, 0.3)
    with pytest.raises(OptionError, match="galerkin"):
        jax.jit(lambda s: jq.superelement(s, [0], band, vectors=3).rom)(structure)
    basis = jq.superelement(structure, [0], band, error=1e-8).basis

    def gain(scale, reduced):
        system = structure.replace(mass=scale * structure.mass)
        system = jq.galerkin(system, basis) if reduced else system
        return abs(jq.frequency_response(system, [0.2])).sum()

    expected = (gain(1 + 1e-6, False) - gain(1 - 1e-6, False)) / 2e-6
    np.testing.assert_allclose(jax.jit(jax.grad(gain), static_argnums=1)(1.0, True), expected, 1e-5)
