"""Every solver, interval kind and matrix structure, against the defining integrals and SciPy."""

import functools
import queue
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import scipy.linalg

import jaxqo as jq
from jaxqo.errors import ConvergenceWarning
from jaxqo.linalg.dense.exponential import expm
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.sparse.thread_owned import ThreadOwned
from tests import oracles
from tests.models import INTERVALS, STRUCTURES, grid, small, structured

LOW_RANK = ["Laguerre", "ADI", "RationalKrylov", "Quadrature"]
SOLVERS = ["BartelsStewart", "SignIteration", *LOW_RANK]
SHAPES = {
    **INTERVALS,
    "endless time": jq.TimeInterval(0.5, np.inf),
    "band from zero": jq.FrequencyBand(0, 1.5),
    "endless band": jq.FrequencyBand(1.5, np.inf),
    "union of times": jq.TimeInterval([2, 0], [3, 1]),
    "endless union": jq.TimeInterval([0, 2], [1, np.inf]),
    "union of bands": jq.FrequencyBand([0, 2], [1, 3]),
}


@functools.cache
def integrated(shape):
    return oracles.gramians(small(), SHAPES[shape], oracles.by_integral)


@pytest.mark.parametrize(
    ("solver", "shape"),
    grid(
        SOLVERS,
        SHAPES,
        quick=[("BartelsStewart", shape) for shape in SHAPES if shape != "endless union"]
        + [("SignIteration", "band"), ("Quadrature", "union of times")],
    ),
)
def test_gramians_are_their_defining_integrals(solver, shape):
    result = jq.gramians(small(), SHAPES[shape], solver=getattr(jq, solver)())
    assert result.info.converged
    assert oracles.gramian_error(result, *integrated(shape)) < (
        1e-6 if solver in LOW_RANK else 1e-10
    )


@pytest.mark.parametrize("structure", STRUCTURES)
def test_structure_is_recognised(structure):
    system = structured(structure)
    assert Operator.of(system.A, system.E).layout.name == structure


@pytest.mark.parametrize(
    ("solver", "kind", "structure"),
    grid(
        SOLVERS,
        INTERVALS,
        STRUCTURES,
        quick=[
            ("BartelsStewart", "all", "sparse"),
            ("Laguerre", "time", "banded"),
            ("ADI", "all", "sparse"),
            ("RationalKrylov", "time", "sparse"),
            ("Quadrature", "band", "dense"),
        ],
    ),
)
def test_solver_grid(solver, kind, structure):
    system, interval = structured(structure), INTERVALS[kind]
    result = jq.gramians(system, interval, solver=getattr(jq, solver)())
    error = oracles.gramian_error(result, *oracles.gramians(system, interval))
    assert error < 1e-6
    assert error < 10 * result.info.error_estimate + 1e-12

    expected = oracles.singular_values(system, interval)
    reduction = jq.truncate(system, result, 2)
    oracles.assert_leading(reduction.singular_values, expected)
    W, V = np.asarray(reduction.W), np.asarray(reduction.V)
    np.testing.assert_allclose(W.T @ np.asarray(system.E) @ V, np.eye(2), atol=1e-9)

    planned = jax.jit(lambda s, solver: jq.reduce(s, 2, interval, solver=solver))
    again = planned(system, result.solver)
    oracles.assert_leading(again.singular_values, expected)
    assert again.info.converged


ROUGH = {
    "Laguerre": jq.Laguerre(2.0, 6),
    "ADI": jq.ADI(max_steps=3),
    "RationalKrylov": jq.RationalKrylov(rank=16),
    "Quadrature": jq.Quadrature(nodes=4, max_panels=1),
}


@pytest.mark.parametrize(
    ("solver", "kind"),
    grid(ROUGH, INTERVALS, quick=[("Laguerre", "band"), ("ADI", "all"), ("RationalKrylov", "all")]),
)
def test_a_missed_tolerance_warns_with_an_honest_estimate(solver, kind):
    system, interval = structured("sparse"), INTERVALS[kind]
    with pytest.warns(ConvergenceWarning, match=solver):
        result = jq.gramians(system, interval, solver=ROUGH[solver])
    assert not result.info.converged
    error = oracles.gramian_error(result, *oracles.gramians(system, interval))
    assert error < 10 * result.info.error_estimate


@pytest.mark.parametrize(
    "shifts", [[-1.5, -3 + 1j, -3 - 1j, -5], pytest.param("dominant", marks=pytest.mark.slow)]
)
def test_adi_takes_given_or_dominant_shifts(shifts):
    system = structured("sparse")
    result = jq.gramians(system, solver=jq.ADI(shifts))
    assert oracles.gramian_error(result, *oracles.gramians(system, None)) < 1e-7


@pytest.mark.parametrize(
    "kind", ["all", *(pytest.param(k, marks=pytest.mark.slow) for k in ("time", "band"))]
)
def test_the_default_takes_a_short_series_for_a_large_dense_model(kind):
    random, size = np.random.default_rng(0), 640
    A, B = (
        random.normal(size=(size, size)) / size**0.5 - 1.5 * np.eye(size),
        random.normal(size=size),
    )
    system = jq.LQOSystem(A, B, B, np.eye(size))
    with jq.sharding.placement("host"):  # A device takes the sign iteration.
        result = jq.gramians(system, INTERVALS[kind])
    assert isinstance(result.solver, jq.Laguerre)
    assert oracles.gramian_error(result, *oracles.gramians(system, INTERVALS[kind])) < 1e-7


@pytest.mark.parametrize(
    "interval",
    [
        pytest.param(jq.TimeInterval([0, 40], [30, 45]), marks=pytest.mark.slow),
        jq.FrequencyBand(5, 60),
        jq.FrequencyBand(20, np.inf),
    ],
    ids=repr,
)
def test_a_ringing_dense_model_is_solved_in_its_eigenvectors(interval):
    random, size = np.random.default_rng(0), 610
    pairs = ([[-0.004 * w, w], [-w, -0.004 * w]] for w in random.uniform(1, 100, 300))
    A = scipy.linalg.block_diag(*pairs, -np.diag(np.arange(1.0, 11)))
    T, E = np.eye(size) + random.normal(size=(2, size, size)) / 100
    B = random.normal(size=(size, 2))
    system = jq.LQOSystem(E @ np.linalg.solve(T, A @ T), B, B[:, 0], np.eye(size), E=E)
    with jq.sharding.placement("host"):  # A device takes the sign iteration.
        ours, schur = (jq.gramians(system, interval, solver=s) for s in (None, jq.BartelsStewart()))
    assert type(ours.solver) is jq.DenseSolver
    assert oracles.gramian_error(ours, schur.Z @ schur.Z.T, schur.Y @ schur.Y.T) < 1e-8


@pytest.mark.slow
def test_the_default_falls_back_when_its_first_choice_stalls():
    system = jq.benchmarks.space_structure(modes=310, squared=0)
    result = jq.reduce(system, 4)
    assert isinstance(result.solver, jq.BartelsStewart)
    oracles.assert_leading(result.singular_values, oracles.singular_values(system, None))


@pytest.mark.parametrize(
    "A",
    [[[-1, 3], [-3, -1]], [[-1, 1], [0, -1]], [[-1e-3, 1], [1e-9, -1e6]], [[2, 1], [0, 0]]],
    ids=str,
)
def test_the_exponential_of_a_small_block(A):
    np.testing.assert_allclose(
        expm(np.array(A, float)), scipy.linalg.expm(A), rtol=1e-9, atol=1e-20
    )


def test_a_shift_on_a_pole_is_moved():
    system, interval = jq.LQOSystem([[1.0]], [1.0], [1.0]), jq.TimeInterval(0, 0.1)
    with pytest.warns(jq.errors.JaxqoWarning) as caught:
        result = jq.gramians(system, interval, solver=jq.Laguerre(1.0, 4))
    assert "hits a pole" in str(caught[0].message)
    assert result.solver.alpha > 1 and np.isfinite(result.Z).all()


@pytest.mark.parametrize(
    ("solver", "size"),
    grid(SOLVERS[:4], [6, 110], quick=[("BartelsStewart", 110), ("SignIteration", 6)]),
)
def test_solve_lyapunov_satisfies_its_equation(solver, size):
    random = np.random.default_rng(size)
    A, E, W = random.normal(size=(3, size, size)) / size**0.5
    A, E = A - 2 * np.eye(size), np.eye(size) + 0.1 * E
    W = W + W.T if solver in LOW_RANK else W
    X = np.asarray(jq.solve_lyapunov(A, W, E=E, solver=getattr(jq, solver)()))
    assert oracles.relative(A @ X @ E.T + E @ X @ A.T, -W) < (1e-6 if solver in LOW_RANK else 1e-12)


def test_sparse_factors_are_freed_on_the_thread_that_made_them():
    # SciPy leaks them otherwise.
    threads = queue.SimpleQueue()

    class Factors:
        def __init__(self):
            threads.put(threading.get_ident())

        def __del__(self):
            threads.put(threading.get_ident())

    with ThreadPoolExecutor(1) as callback:
        owned = callback.submit(ThreadOwned, Factors).result()
    maker = threads.get_nowait()
    assert threads.empty()
    del owned
    assert threads.get(timeout=60) == maker != threading.get_ident()
