"""Floating groups of a circuit's nodes, on which `E` is singular although none of its rows is zero.

Measuring a group's voltages from one of its nodes, and adding its equations up, turns that node's
row and column to zero. The pattern then shows the constraint.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from jaxqo._support.types import Foreign
from jaxqo.linalg.small import epsilon
from jaxqo.linalg.sparse.matrix import SparseMatrix

_CANCELLED = 16  # In machine epsilons of its terms: a sum this small is zero.


class Grounded(NamedTuple):
    """`leftᵀ A right`, `leftᵀ E right`, and the two regular maps."""

    A: SparseMatrix
    E: SparseMatrix
    left: SparseMatrix
    right: SparseMatrix


def grounded(A: Foreign, E: Foreign) -> Grounded | None:
    """`None` if no group floats. Capacitors come first, and then the resistors between the rest."""
    A, E = sp.csr_array(A), sp.csr_array(E)
    outer = _references(E)
    A, E = (_moved(X, *outer) for X in (A, E))
    rows, columns = (sp.diags_array(abs(E).sum(axis=k) == 0, dtype=A.dtype) for k in (1, 0))
    inner = _references(rows @ A @ columns)
    left, right = (first @ second for first, second in zip(outer, inner, strict=True))
    if left.nnz == right.nnz == A.shape[0]:
        return None
    return Grounded(*map(SparseMatrix.from_scipy, (_moved(A, *inner), E, left, right)))


def _moved(X: Foreign, left: Foreign, right: Foreign) -> Foreign:
    product, sizes = left.T @ X @ right, left.T @ abs(X) @ right
    product = product.multiply(abs(product) > _CANCELLED * epsilon(X.dtype) * sizes)
    product.eliminate_zeros()
    return product


def _references(X: Foreign) -> list[Foreign]:
    """Both maps, for the connected parts of `X` whose rows and columns all add up to zero."""
    linked = X != 0
    labels = csgraph.connected_components(sp.block_array([[None, linked], [linked.T, None]]))[1]
    sums, sizes = (np.r_[Y.sum(axis=1), Y.sum(axis=0)] for Y in (X, abs(X)))
    floating = ~np.isin(labels, labels[~(abs(sums) < _CANCELLED * epsilon(X.dtype) * sizes)])
    sides = zip(np.split(labels, 2), np.split(floating, 2), strict=True)
    return [_from_first_members(*side).astype(X.dtype) for side in sides]


def _from_first_members(labels: np.ndarray, floating: np.ndarray) -> Foreign:
    """The identity, but with ones over each floating group in the column of its first member."""
    _, first, group = np.unique(labels, return_index=True, return_inverse=True)
    members = np.flatnonzero(floating)
    entries = (np.ones(len(members), bool), (members, first[group[members]]))
    size = len(labels)
    return sp.eye_array(size, dtype=bool) + sp.csr_array(entries, (size, size))
