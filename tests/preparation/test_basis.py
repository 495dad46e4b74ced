"""The modal basis of a large structure, against the sum over all modes of a string."""

import numpy as np
import pytest
import scipy.sparse as sp

import jaxqo as jq
from jaxqo.errors import AccuracyWarning, UnstableSystemError

pytestmark = pytest.mark.filterwarnings("ignore::jaxqo.errors.StabilityWarning")
SIZE, LOADED, TENSION, STOP = 1000, 300, 1e5, 0.01


def string(damping, seen, size=SIZE, free=False):
    K = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(size, size)).tolil()
    if free:
        K[0, 0] = K[-1, -1] = 1
    force, C = np.eye(1, size, LOADED % size)[0], np.eye(1, size, seen)
    stiffness = TENSION * size * sp.csr_array(K)
    return jq.SecondOrderSystem(sp.eye_array(size) / size, damping, stiffness, force, C=C)


def impulse_error(rom, a, b, seen):
    """Relative, on `[0, STOP]`. The modes of a fixed string are sines."""
    nodes, weights = np.polynomial.legendre.leggauss(12)
    edges = STOP * np.r_[0, np.geomspace(1e-8, 1e-2, 40), np.linspace(2e-2, 1, 99)]
    times = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).reshape(-1, 1)
    weights = np.outer(np.diff(edges), weights).ravel()

    angles = np.pi * np.arange(1, SIZE + 1) / (SIZE + 1)
    squares = TENSION * (2 * SIZE * np.sin(angles / 2)) ** 2
    gains = 2 * SIZE / (SIZE + 1) * np.sin((LOADED + 1) * angles) * np.sin((seen + 1) * angles)
    half = (a + b * squares) / 2
    fast = -half - np.sqrt(half**2 - squares + 0j)
    slow = squares / fast
    exact = ((np.exp(fast * times) - np.exp(slow * times)) @ (gains / (fast - slow))).real

    poles, X = np.linalg.eig(np.asarray(rom.A))
    residues = (np.asarray(rom.C) @ X)[0] * np.linalg.solve(X, np.asarray(rom.B))[:, 0]
    ours = (np.exp(poles * times) @ residues).real
    return np.sqrt(weights @ (ours - exact) ** 2 / (weights @ exact**2))


@pytest.mark.parametrize(
    ("b", "seen", "goal"),
    [(1e-4, LOADED, 1e-4), (1e-4, 700, 1e-8)]
    + [
        pytest.param(b, seen, goal, marks=pytest.mark.slow)
        for b in (1e-3, 1e-5)
        for seen in (LOADED, 700)
        for goal in (1e-5, 1e-8)
    ],
)
def test_the_goal_holds_in_the_first_instants_too(b, seen, goal):
    result = jq.reduce(
        string(jq.Rayleigh(5.0, b), seen), None, jq.TimeInterval(0, STOP), error=goal
    )
    error = impulse_error(result.rom, 5.0, b, seen)
    assert error < 1.1 * goal
    assert error == pytest.approx(result.info.error, abs=0.3 * goal)


def test_a_goal_below_the_error_of_a_given_basis_is_told():
    system = string(jq.Rayleigh(5.0, 1e-4), 700)
    gramians = jq.gramians(system, jq.TimeInterval(0, STOP))
    with pytest.warns(AccuracyWarning, match="modal basis, which may itself be off"):
        jq.truncate(system, gramians, error=1e-9)


def test_more_digits_for_a_block_form_are_sought_in_its_modes():
    structure, identity = string(None, 700), sp.eye_array(SIZE)
    M, K = identity / SIZE, structure.stiffness.to_scipy()
    A = sp.block_array([[None, identity], [-K, -(5 * M + 1e-6 * K)]])
    B, C = np.eye(1, 2 * SIZE, SIZE + LOADED)[0], np.eye(1, 2 * SIZE, 700)
    system = jq.LQOSystem(A, B, C, E=sp.block_diag([identity, M]))
    with pytest.warns(AccuracyWarning, match="Rounding"):
        result = jq.reduce(system, None, jq.FrequencyBand.hz(100, 1000), error=1e-16)
    assert "more digits" in result.info.attempts[-1].remedy
    assert result.solver.plan.max_modes < 100


@pytest.mark.parametrize("size", [30, 800])
def test_frequencies_with_no_density_do_not_count(size):
    system = string(jq.ModalDamping(0.02), size - 2, size, free=True)
    padded = jq.Spectrum.hz([0, 10, 20, 2000, 2001, 1e5], [0, 0, 0.04, 0.04, 0, 0])
    plain = jq.Spectrum.hz([20, 2000], 0.04)
    assert jq.h2_norm(system, padded) == pytest.approx(float(jq.h2_norm(system, plain)), rel=1e-8)
    ours, theirs = (jq.reduce(system, 8, spectrum) for spectrum in (padded, plain))
    assert ours.solver.plan.max_modes == theirs.solver.plan.max_modes
    np.testing.assert_allclose(ours.singular_values[:8], theirs.singular_values[:8], rtol=1e-6)


def test_an_undamped_resonance_may_lie_in_a_notch():
    system = jq.SecondOrderSystem([[1.0]], None, [[100.0]], [1.0], C=[1.0])
    notched = jq.Spectrum([1, 8, 10, 12, 20], [1, 1, 0, 1, 1])
    bands = jq.FrequencyBand([1, 12], [8, 20])
    expected = np.sqrt(np.pi) * float(jq.h2_norm(system, bands))
    assert jq.h2_norm(system, notched) == pytest.approx(expected, rel=1e-8)
    with pytest.raises(UnstableSystemError, match="undamped resonance"):
        jq.h2_norm(system, jq.Spectrum([1, 20], 1.0))
