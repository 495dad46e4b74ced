"""Large descriptor models in a band, against SuperLU, at about the cost of its solves."""

import jax
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import jaxqo as jq
from jaxqo.linalg.sparse import cache
from tests import models, oracles

pytestmark = pytest.mark.filterwarnings("ignore::jaxqo.errors.StabilityWarning")
BAND = (1e7, 3e8)


@pytest.fixture
def factorisations(monkeypatch):
    made, make = [], cache.Factorization
    monkeypatch.setattr(cache, "Factorization", lambda *given: made.append(1) or make(*given))
    return made


def assert_follows(rom, A, E, B, C, ends, tol):
    w = np.geomspace(*ends, 17)
    expected = oracles.direct_response(A, E, B, C, w)
    assert oracles.peak_error(jq.frequency_response(rom, w), expected) < tol


@pytest.mark.parametrize("floating", [False, True])
def test_an_rlc_line(floating, factorisations):
    A, E, B = models.rlc_ladder(300, floating)
    system = jq.LQOSystem(A, B, B.T, E=E)
    result = jq.reduce(system, interval=jq.FrequencyBand(*BAND), error=1e-5)
    assert len(factorisations) < 80
    assert result.info.error <= 1e-5
    assert_follows(result.rom, A, E, B, B.T, BAND, 1e-4)


def test_constraints_that_no_pattern_shows():
    """`E` is singular on pairs of states, and the response has a feedthrough."""
    size = 2400
    A, E = (
        -models.chain(size) - 0.01 * sp.eye_array(size),
        sp.kron(sp.eye_array(size // 2), [[1, 2], [2, 4]]),
    )
    B, band = np.eye(size, 1, -7), jq.FrequencyBand(0.01, 1)
    system = jq.LQOSystem(A, B, B.T, E=E)
    result = jq.reduce(system, 6, band)
    assert_follows(result.rom, A, E, B, B.T, band.ends, 1e-3)
    assert jq.h2_error(system, result.rom, band) < 1e-3 * jq.h2_norm(system, band)


def test_energy_as_output_and_a_stable_model():
    A, E, B = models.rlc_ladder(250)
    system, band = jq.LQOSystem(A, B, M=E / 2, E=E), jq.FrequencyBand(*BAND)
    result = jq.reduce(system, interval=band, error=1e-3, preserve_stability=True)
    w = np.geomspace(*BAND, 9)
    X = oracles.direct_response(A, E, B, sp.eye_array(len(B)), w)[..., 0]
    energies = jq.frequency_response(result.rom, w, quadratic=True).ravel()
    assert (
        result.info.stable and oracles.peak_error(energies, (X.conj() * (X @ E)).sum(1) / 2) < 1e-2
    )


@pytest.mark.parametrize(
    ("name", "ends", "order", "tol"),
    [
        pytest.param("slicot/MNA_4", (1e8, 1e10), 30, 1e-5, marks=pytest.mark.slow),
        ("slicot/MNA_1", (1e6, 1e11), 40, 1e-4),
        pytest.param("other/bips98_606", (0.1, 20), 40, 1e-3, marks=pytest.mark.slow),
    ],
)
def test_public_circuits(data, name, ends, order, tol, factorisations):
    file = scipy.io.loadmat(data / f"{name}.mat")
    B = sp.csr_array(file.get("B", file.get("b"))).toarray() * 1.0
    B, C = (B[:, :1], sp.csr_array(file["c"]).toarray()[:1] * 1.0) if "c" in file else (B, B.T)
    rom = jq.reduce(jq.LQOSystem(file["A"], B, C, E=file["E"]), order, jq.FrequencyBand(*ends)).rom
    assert len(factorisations) < 80
    assert_follows(rom, file["A"], file["E"], B, C, ends, tol)


@pytest.mark.slow
def test_more_sharp_resonances_than_the_budget_end_in_a_warning(data):
    file = scipy.io.loadmat(data / "slicot/MNA_1.mat")
    system = jq.LQOSystem(file["A"], file["B"], file["B"].T, E=file["E"])
    with pytest.warns(jq.errors.ConvergenceWarning, match="sharp resonances"):
        assert jq.reduce(system, 60, jq.FrequencyBand(1e10, 1e13)).info.order == 60


@pytest.mark.slow
@pytest.mark.parametrize("hidden", [False, True])
def test_a_plan_gives_value_and_gradient(hidden):
    size = 700
    A = -models.chain(size) - 0.01 * sp.eye_array(size)
    block = [[1.0, 2], [2, 4]] if hidden else [[1.0, 0], [0, 0]]
    E, B = sp.csr_array(sp.kron(sp.eye_array(size // 2), block)), np.eye(size, 1, -7)
    E.eliminate_zeros()
    system, band = jq.LQOSystem(A, B, np.eye(1, size, 9), E=E), jq.FrequencyBand(0.05, 1)
    plan = jq.reduce(system, 5, band).solver

    def loss(extra, solver=plan):
        changed = system.replace(
            A=system.A.with_values(system.A.values * (1 + extra * (system.A.pattern.rows < 9)))
        )
        result = jq.reduce(changed, 5, band, solver=solver)
        return abs(jq.frequency_response(result.rom, [0.3])).sum() + result.singular_values[1]

    value, slope = jax.jit(jax.value_and_grad(loss))(0.0)
    assert value == pytest.approx(float(loss(0.0, None)), rel=1e-6)
    assert slope == pytest.approx(float(loss(1e-3, None) - loss(-1e-3, None)) / 2e-3, rel=1e-4)
