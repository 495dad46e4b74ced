"""The methods that multiply by A and never solve with it: Chebyshev series and snapshots."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import jaxqo as jq
from jaxqo._support.arrays import on_host, to_host
from jaxqo.errors import StabilityWarning, UnstableSystemError
from jaxqo.intervals import working_interval
from jaxqo.linalg.pencil.spectrum import outer_poles
from jaxqo.models.realization import Realization
from jaxqo.solvers import chebyshev
from jaxqo.solvers.problem import Problem
from tests import oracles
from tests.models import grid

pytestmark = pytest.mark.filterwarnings("ignore::jaxqo.errors.StabilityWarning")
INTERVALS = {
    "time": jq.TimeInterval(0, 1.5),
    "late window": jq.TimeInterval(2, 3),
    "union of times": jq.TimeInterval([0, 2], [0.5, 2.5]),
    "band": jq.FrequencyBand(1, 2),
    "wide band": jq.FrequencyBand(0, 1e4),
    "union of bands": jq.FrequencyBand([0, 2], [1, 3]),
}
SPECTRA = ["disc", "real", "upright", "outlier", "triangular", "mass"]


def dense_model(kind, size=80):
    random = np.random.default_rng(size)
    G, H, M = random.normal(size=(3, size, size)) / size**0.5
    offsets = {
        "real": (G + G.T) / 3,
        "upright": G - G.T,
        "outlier": G / 2 - 4 * np.outer(H[0], H[0]),
        "triangular": np.triu(G),
    }
    B, C = random.normal(size=(2, 2, size))
    E = np.eye(size) + H / 5 if kind == "mass" else None
    A = offsets.get(kind, G) - 1.8 * np.eye(size)
    return jq.LQOSystem(A, B.T * [1, 1e-3], C, [M + M.T, None], E=E)


@pytest.mark.parametrize(
    ("kind", "shape"),
    grid(SPECTRA, INTERVALS, quick=list(zip(SPECTRA, INTERVALS, strict=True))),
)
def test_a_chebyshev_series_gives_the_gramians(kind, shape, monkeypatch):
    monkeypatch.setattr(chebyshev, "_MOST_PRODUCTS", np.inf)  # The model is small, to be quick.
    system, interval = dense_model(kind), INTERVALS[shape]
    with on_host():
        problem = Problem.of(Realization.of(to_host(system)), working_interval(interval, float))
        series = chebyshev.ChebyshevSeries.of(problem, outer_poles(problem.operator), 200)
        factors, estimate = series.solve(problem, 1e-8)
    error = oracles.gramian_error(factors, *oracles.gramians(system, interval))
    assert error < 3 * estimate + 1e-12
    assert estimate < 1e-7


def methods(result):
    return [attempt.solver for attempt in result.info.attempts]


LARGE = {
    "time": jq.TimeInterval(0, 1),
    "band": jq.FrequencyBand(1, 2),
    "late window": jq.TimeInterval(1, 2),
    "spectrum": jq.Spectrum([0.5, 1, 3], [1e-2, 1, 0.1]),
}


@pytest.mark.parametrize(
    ("kind", "shape"), grid(["disc", "real", "mass"], LARGE, quick=[("disc", "band")])
)
def test_a_trace_repeats_what_the_series_found(kind, shape):
    system, interval = dense_model(kind, 640), LARGE[shape]
    with jq.sharding.placement("host"):  # A device takes the sign iteration.
        result = jq.reduce(system, 4, interval)
        exact = jq.gramians(system, interval, solver=jq.BartelsStewart()).singular_values
    assert methods(result) == ["Chebyshev series"]
    again = jax.jit(lambda system: jq.reduce(system, 4, interval, solver=result.solver))(system)
    assert again.info.converged
    for found in (result, again):
        np.testing.assert_allclose(found.singular_values[:8], exact[:8], atol=1e-6 * exact[0])


@pytest.mark.parametrize(
    ("rate", "interval"),
    [
        (100, jq.TimeInterval(0, 10)),
        (1000, jq.TimeInterval(0, 20)),
        (10, jq.TimeInterval(0, 5)),
        (2, jq.Spectrum([1e-5, 10], [1e10, 1e-2])),
        (2, jq.Spectrum([1e-8, 1], [1e8, 1])),
    ],
)
def test_no_series_is_offered_whose_integrals_are_unresolved(rate, interval, monkeypatch):
    monkeypatch.setattr(chebyshev, "_MOST_PRODUCTS", np.inf)
    system = dense_model("real")
    system = system.replace(A=np.asarray(system.A) - rate * np.eye(system.order))
    exact = jq.gramians(system, interval, solver=jq.BartelsStewart())
    with on_host():
        problem = Problem.of(Realization.of(to_host(system)), working_interval(interval, float))
        series = chebyshev.ChebyshevSeries.of(problem, outer_poles(problem.operator), 200)
        found = series and series.solve(problem, 1e-8)
    assert (
        not found
        or oracles.gramian_error(found[0], exact.Z @ exact.Z.T, exact.Y @ exact.Y.T) < 1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize("pole", [0.3, 1.5j])
def test_a_series_does_not_hide_an_unstable_pole(pole):
    system = dense_model("disc", 640)
    pair = [[pole.real, pole.imag], [-pole.imag, pole.real]]
    A = scipy.linalg.block_diag(np.asarray(system.A)[2:, 2:], pair)
    expected = pytest.raises(UnstableSystemError) if pole.imag else pytest.warns(StabilityWarning)
    with jq.sharding.placement("host"), expected:
        jq.gramians(system.replace(A=A), jq.FrequencyBand(1, 2))


def ladder(kind, size=700):
    """Sections of C and of L with R, driven by a current, with the stored energy as output."""
    random = np.random.default_rng(0)
    ones = np.ones(size - 1)
    losses = np.tile([1e-3, 0.02], size // 2)
    losses[0] = 1
    A = sp.diags_array([ones, -losses, -ones], offsets=[-1, 0, 1], format="csr")
    B = np.eye(size, 1)
    if kind == "plain":
        return jq.LQOSystem(A, B, M=sp.eye_array(size) / 2), 1.0
    if kind == "uneven":
        E = sp.diags_array(random.uniform(0.5, 2, size))
        return jq.LQOSystem(A, B, B.T, M=E / 2, E=E), 1.0
    if kind == "many ports":
        B = np.eye(size, 6)
        return jq.LQOSystem(A, B, np.roll(B, 9, 0).T), 1.0
    impedance = sp.diags_array(np.tile([50**-0.5, 50**0.5], size // 2))  # 1 pF and 2.5 nH.
    E = 5e-11 * impedance @ impedance
    A = impedance @ A @ impedance
    if kind == "in farads":
        return jq.LQOSystem(A, B, M=E / 2, E=E), 5e-11
    E = E * random.uniform(0.7, 1.4, size)
    return jq.LQOSystem(A / E.diagonal()[:, None], B, M=E / 2), 5e-11


@pytest.mark.parametrize(
    ("kind", "start"),
    grid(["plain", "uneven", "many ports", "in farads", "no E"], [0, 20], quick=[("no E", 0)]),
)
def test_waves_in_time_take_a_basis_of_snapshots(kind, start):
    system, unit = ladder(kind)
    interval = jq.TimeInterval(start * unit, 30 * unit)
    result = jq.gramians(system, interval)
    assert set(methods(result)) == {"RationalKrylov"}
    assert result.solver.poles is None
    error = oracles.gramian_error(result, *oracles.gramians(system, interval))
    assert error < 10 * result.info.error_estimate + 1e-11


@pytest.mark.slow
def test_a_loose_tolerance_takes_fewer_snapshots_and_a_tight_one_is_met():
    system, interval = ladder("plain", 300)[0], jq.TimeInterval(0, 30)
    loose, usual, tight = (
        jq.gramians(system, interval, solver=jq.RationalKrylov(tol=tol))
        for tol in (1e-2, None, 1e-11)
    )
    assert loose.solver.rank < usual.solver.rank
    assert oracles.gramian_error(tight, *oracles.gramians(system, interval)) < 1e-10


@pytest.mark.slow
def test_snapshots_have_the_gradient_of_the_full_model():
    system, _ = ladder("plain")
    plan = jq.gramians(system, jq.TimeInterval(0, 30)).solver
    direction = np.random.default_rng(0).normal(size=system.A.values.shape) * system.A.values

    def total(step, solver):
        changed = system.replace(A=system.A.with_values(system.A.values + step * direction))
        found = jq.gramians(changed, jq.TimeInterval(0, 30 + step), solver=solver)
        return found.singular_values[:6].sum()

    ahead, behind = (total(step, jq.BartelsStewart()) for step in (1e-6, -1e-6))
    slope = jax.jit(jax.grad(total))(0.0, plan)
    assert slope == pytest.approx(float(ahead - behind) / 2e-6, rel=1e-5)
