"""Quadrature on small blocks, where the quadratic outputs touch few states."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import jaxqo as jq
from jaxqo.solvers.quadrature import solver
from jaxqo.solvers.quadrature.blockwise import Blockwise
from tests import oracles
from tests.models import INTERVALS, grid


def blocks(kind):
    """Blocks of two in order, or of one to three that are shuffled and have a mass."""
    random = np.random.default_rng(0)
    sizes = [2] * 12 if kind == "pairs" else [1, 2, 3] * 4
    A, E = (
        scipy.linalg.block_diag(*(random.normal(size=(k, k)) * x + np.eye(k) for k in sizes))
        for x in (0.3, 0.1)
    )
    order = np.arange(24) if kind == "pairs" else random.permutation(24)
    A, E = (sp.csr_array(X[order][:, order]) for X in (-A, E))
    M = sp.csr_array(([1, 2, 0.5, 0.5, 1], ([0, 1, 1, 7, 20], [0, 1, 7, 1, 20])), (24, 24))
    B, C = random.normal(size=(2, 2, 24))
    return jq.LQOSystem(A, B.T, C, [M, None], E=None if kind == "pairs" else E)


@pytest.mark.parametrize(
    ("kind", "shape"),
    grid(["pairs", "shuffled"], INTERVALS, quick=[("pairs", "band"), ("shuffled", "time")]),
)
def test_only_the_touched_blocks_are_formed(kind, shape, monkeypatch):
    monkeypatch.setattr(solver, "forming_spares_compiling", lambda entries: False)
    system, interval = blocks(kind), INTERVALS[shape]
    result = jq.gramians(system, interval, solver=jq.Quadrature())
    assert isinstance(result._balanced.factors, Blockwise)
    assert oracles.gramian_error(result, *oracles.gramians(system, interval)) < 1e-7

    reduction = jq.truncate(system, result, 2)
    oracles.assert_leading(reduction.singular_values, oracles.singular_values(system, interval))
    E = oracles.standard(system)[4]
    np.testing.assert_allclose(reduction.W.T @ E @ reduction.V, np.eye(2), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("shape", INTERVALS)
def test_its_gradient_is_that_of_the_dense_solver(shape):
    system, interval = blocks("shuffled"), INTERVALS[shape]

    def gain(system, solver):
        rom = jq.reduce(system, 2, interval, solver=solver).rom
        return (rom.C @ rom.A @ rom.B).sum() + (rom.B.T @ rom.M @ rom.B).sum()

    plan = jq.gramians(system, interval, solver=jq.Quadrature()).solver
    ours, dense = (jax.jit(jax.grad(gain))(system, s) for s in (plan, jq.BartelsStewart()))
    for found, expected in zip(jax.tree.leaves(ours), jax.tree.leaves(dense), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-6 * abs(expected).max())
