"""The finite and the infinite part of a small dense pencil of any index, by Wong's sequences."""

from typing import NamedTuple

import numpy as np

from jaxqo._support.arrays import xp
from jaxqo.linalg.pencil.refined import MatrixSum, equilibration
from jaxqo.linalg.small import epsilon, frobenius, nonzero, power_of_two
from jaxqo.linalg.sparse.matrix import rescaled

_RANK = 8  # In machine epsilons times the size: a singular value below this is zero.
_SWEEPS = 12


class Deflation(NamedTuple):
    """Bases of the finite part on both sides, and `(sE − A)⁻¹ B = Σ sᵖ polynomial[p] + O(1/s)`."""

    right: np.ndarray
    left: np.ndarray
    polynomial: list[np.ndarray]


def deflate(A: np.ndarray, E: np.ndarray, B: np.ndarray) -> Deflation | None:
    """`None` if the pencil is singular."""
    rows, columns, rate = _units(A, E)
    A, E, B = rescaled(A, rows, columns), rate * rescaled(E, rows, columns), rows[:, None] * B
    tol = _RANK * len(A) * epsilon(A.dtype)
    (right, index), (left, _) = _infinite_space(A, E, tol), _infinite_space(A.T, E.T, tol)
    if right.shape != left.shape:
        return None
    block = left.T @ A @ right
    if not np.linalg.svd(block, compute_uv=False).min(initial=1) > epsilon(A.dtype):
        return None
    nilpotent, X = np.linalg.solve(block, left.T @ E @ right), -np.linalg.solve(block, left.T @ B)
    polynomial, size = [], np.linalg.norm(X)
    for power in range(index):
        polynomial.append(
            columns[:, None] * (right @ X) * (np.linalg.norm(X) > tol * size) / rate**power
        )
        X, size = nilpotent @ X, size * max(float(np.linalg.norm(nilpotent)), 1)
    finite = (_complement(A.T @ left), _complement(A @ right))
    return Deflation(columns[:, None] * finite[0], rows[:, None] * finite[1], polynomial)


def misfit(A: np.ndarray, E: np.ndarray, B: np.ndarray, parts: Deflation) -> float:
    """How far the parts are from direct solves across the spectrum. A doubtful rank shows here."""
    stiff, inert = (abs(X).max(1) for X in (A, E))
    both = (stiff > 0) & (inert > 0)
    slow, fast = np.quantile(stiff[both] / inert[both], [0.1, 0.9]) if both.any() else (1, 1)
    (right, left, polynomial), whole, gaps = parts, MatrixSum.of([A, E], True), []
    a, e, b = left.T @ A @ right, left.T @ E @ right, left.T @ B
    for s in (0.6 + 0.8j) * np.geomspace(slow / 10, fast, 4):
        direct = whole.solve(np.array([-1, s], np.result_type(A, 1j)), B)[0]
        ours = right @ xp.linalg.solve(s * e - a, b) + sum(
            X * s**k for k, X in enumerate(polynomial)
        )
        gaps.append(frobenius(ours - direct) / nonzero(frobenius(direct)))
    return float(np.max(gaps))


def _units(A: np.ndarray, E: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Scales of rows and columns, and a rate, at which `A` and `rate E` have entries near 1."""
    rows, columns, rate = np.ones(len(A), A.dtype), np.ones(len(A), A.dtype), 1.0
    for _ in range(_SWEEPS if E.any() else 1):
        sizes = [abs(rescaled(X, rows, columns)) for X in (A, E)]
        stiff, inert = (X.max(1) for X in sizes)
        both = (stiff > 0) & (inert > 0)
        rate = float(power_of_two(np.median(stiff[both] / inert[both]))) if both.any() else rate
        left, right = equilibration(sizes[0] + rate * sizes[1])
        rows, columns = rows * left, columns * right
    return rows, columns, rate


def _infinite_space(A: np.ndarray, E: np.ndarray, tol: float) -> tuple[np.ndarray, int]:
    """The limit of `W ← E⁻¹(A W)`, and how many steps it took."""
    space, size = A[:, :0], np.linalg.norm(E, 2)
    for steps in range(len(A) + 1):
        _, values, rows = np.linalg.svd(_complement(A @ space).T @ E)
        grown = rows[np.count_nonzero(values > tol * size) :].T
        if grown.shape[1] <= space.shape[1]:
            return space, steps
        space = grown
    return space, len(A)


def _complement(X: np.ndarray) -> np.ndarray:
    return np.linalg.qr(X, mode="complete")[0][:, X.shape[1] :]
