"""Find the few unstable poles of a large pencil, with their invariant subspaces.

Solves at real shifts across the spectrum amplify what lies to the right. Ritz values that come out
near or beyond the axis are then refined until they converge, or turn out to be stable.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxqo._support.arrays import on_host, xp
from jaxqo.linalg.pencil.laurent import Constrained
from jaxqo.linalg.pencil.layouts import BandLayout, SparseLayout
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.pencil.protocol import Pencil
from jaxqo.linalg.pencil.spectrum import typical_rate
from jaxqo.linalg.small import epsilon
from jaxqo.linalg.sparse.backends import Factorization
from jaxqo.linalg.sparse.matrix import SparseMatrix, Triplets, is_symmetric, to_scipy

_SHIFT_RATIO = 30.0  # Each shift sees well about this span of poles.
_MOST_SHIFTS = 7
_STEPS = 12  # Solves at each shift; twice that in a thorough search.
_MOST_ROUNDS = 30
_AT_ONCE = 4  # Ritz values refined in a round, at one complex factorisation each.
_SUSPECT = 0.05  # A Ritz value with a damping ratio below this and an open residual is refined.


class Unstable(NamedTuple):
    """Poles, and bases with `A right = E right Λ` and `leftᵀ E right = I`."""

    poles: np.ndarray
    right: np.ndarray
    left: np.ndarray


def search_unstable(pencil: Pencil, thorough: bool, hints: Sequence[complex] = ()) -> Unstable:
    """A quick search stops at the first pole that it is sure of, and gives no bases."""
    none = np.zeros((pencil.size, 0), pencil.dtype)
    if _is_dissipative(pencil):
        return Unstable(np.zeros(0, complex), none, none)
    space = _Space(pencil)
    slowest, fastest = space.extent()
    count = min(int(np.log(fastest / slowest) / np.log(_SHIFT_RATIO)) + 2, _MOST_SHIFTS)
    for shift in np.geomspace(slowest, fastest, count):
        space.explore(float(shift), space.random(1), _STEPS * (1 + thorough))
    floor, tol = 64 * epsilon(pencil.dtype) * fastest, epsilon(pencil.dtype) ** 0.6
    visited: list[complex] = []
    targets = [(complex(hint), space.random(1)) for hint in hints]
    for _ in range(_MOST_ROUNDS if thorough else 3):
        for pole, start in targets:
            visited.append(pole)
            space.refine(pole + 1e-6 * abs(pole) + 1e3 * floor, start, both_sides=thorough)
        ritz, vectors, misfits = space.ritz_pairs(floor)
        settled = misfits <= tol * abs(ritz) + floor
        unstable = ritz.real >= -floor - tol * abs(ritz)
        if not thorough and (settled & unstable).any():
            break
        # A repeated pole shows its other vectors only to a new random start, so each is revisited.
        known = np.isclose(ritz[:, None], visited, 1e-6, 1e3 * floor).sum(1)
        copies = np.isclose(ritz[:, None], ritz, 1e-6, 1e3 * floor).sum(1)
        doubtful = ~settled & (unstable | (thorough & (ritz.real > -misfits) & (known == 0)))
        chosen = np.flatnonzero((doubtful | (unstable & (known <= copies))) & (ritz.imag >= 0))
        chosen = chosen[np.argsort(misfits[chosen] / (abs(ritz[chosen]) + floor))][:_AT_ONCE]
        targets = [(complex(ritz[i]), vectors[:, i, None]) for i in chosen]
        if not targets:
            break
    found = ritz[settled & unstable]
    if not (thorough and found.size):
        return Unstable(found, none, none)
    return Unstable(found, *space.subspaces(found, floor))


def _is_dissipative(pencil: Pencil) -> bool:
    """Whether `E` and `−(A + Aᵀ)` are symmetric and definite, which proves stability."""
    if isinstance(pencil, Constrained):
        return (block := _without_workless_constraints(pencil)) is not None and _is_dissipative(
            block
        )
    if not isinstance(pencil, Operator):
        return False
    A, E = pencil.A, pencil.mass_matrix()
    if not isinstance(A, Triplets):
        loss, E = -np.asarray(A + A.T), np.asarray(E)
        with on_host():
            definite = [
                np.isfinite(xp.linalg.cholesky(X)[0, 0]) for X in (loss, E)[: 1 + pencil.has_mass]
            ]
        return all(definite) and np.array_equal(E, E.T)
    loss = -(to_scipy(A) + to_scipy(A).T)
    if not (is_symmetric(to_scipy(E)) and loss.diagonal().min() > 0 and E.diagonal().min() > 0):
        return False
    # A symmetric E with a positive diagonal is taken as a mass matrix, which spares its factors.
    margin = 64 * epsilon(A.dtype) * loss.diagonal()
    held = SparseMatrix.from_scipy(loss - scipy.sparse.diags_array(margin))
    layout = pencil.layout.general if isinstance(pencil.layout, BandLayout) else pencil.layout
    if (
        isinstance(layout, SparseLayout) and layout.pattern.mirror is not None
    ):  # Share the analysis.
        values = -(A.values + A.values[layout.pattern.mirror])
        held = SparseMatrix(
            values - np.asarray((A.rows == A.columns) * margin[A.rows]), layout.pattern
        )
    if np.all(2 * (loss.diagonal() - margin) > abs(loss).sum(axis=1)):
        return True
    return Factorization(held.pattern, np.asarray(held.values), inertia=True).negative == 0


def _without_workless_constraints(pencil: Constrained) -> Operator | None:
    """The differential block of `[[A, G], [±Gᵀ, 0]]`, whose constraints do no work."""
    rows, columns = pencil.series.differential
    if not isinstance(pencil.inner, Operator) or not np.array_equal(rows, columns):
        return None
    A, E = (scipy.sparse.csr_array(to_scipy(X)) for X in (pencil.inner.A, pencil.inner.E))
    rest = np.setdiff1d(np.arange(A.shape[0]), rows)
    forces, constraints = A[rows][:, rest], A[rest][:, rows].T
    if A[rest][:, rest].count_nonzero() or all(
        (forces + sign * constraints).count_nonzero() for sign in (1, -1)
    ):
        return None
    return Operator.of(
        SparseMatrix.from_scipy(A[rows][:, rows]), SparseMatrix.from_scipy(E[rows][:, rows])
    )


class _Space:
    """An orthonormal basis that holds right and left eigenvectors alike."""

    def __init__(self, pencil: Pencil):
        self.pencil, self.generator = pencil, np.random.default_rng(0)
        self.V = self.AV = self.EV = np.zeros((pencil.size, 0), pencil.dtype)

    def random(self, count: int) -> np.ndarray:
        return self.generator.standard_normal((self.pencil.size, count), self.pencil.dtype)

    def extent(self) -> tuple[float, float]:
        """About the sizes of the slowest and the fastest pole, by a few power steps."""
        pencil, sizes = self.pencil, []
        fastest = float(typical_rate(pencil, pencil.mass(self.random(1))))
        inverse, x = pencil.factor(fastest * epsilon(pencil.dtype) ** 0.75), self.random(1)
        for _ in range(4):
            x = np.asarray(inverse.solve(pencil.mass(x / np.linalg.norm(x))))
            sizes.append(float(np.linalg.norm(x)))
        slowest = np.nan_to_num(1 / np.sqrt(sizes[-1] * sizes[-2]))
        return float(np.clip(slowest, fastest / _SHIFT_RATIO**_MOST_SHIFTS, fastest / 2)), fastest

    def explore(self, shift: float, X: np.ndarray, steps: int) -> None:
        inverse = self.pencil.factor(shift)
        for _ in range(steps):
            X = self._append(np.asarray(inverse.solve(self.pencil.mass(X))))

    def refine(self, shift: complex, start: np.ndarray, both_sides: bool) -> None:
        inverse = self.pencil.factor(shift if shift.imag else shift.real)
        start = np.hstack([start if shift.imag else start.real, self.random(1)])
        for side in (inverse, inverse.T)[: 1 + both_sides]:
            X = start
            for _ in range(3):
                X = np.asarray(side.solve(side.operator.mass(X / np.linalg.norm(X, axis=0))))
                self._append(np.hstack([X.real, X.imag]) if np.iscomplexobj(X) else X)

    def ritz_pairs(self, floor: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Ritz values near or beyond the axis, their vectors, and their residuals as rates."""
        new = self.V[:, self.AV.shape[1] :]
        if new.size:
            self.AV = np.hstack([self.AV, self.pencil.apply(new)])
            self.EV = np.hstack([self.EV, self.pencil.mass(new)])
        ritz, Y = scipy.linalg.eig(self.V.T @ self.AV, self.V.T @ self.EV)
        near = np.isfinite(ritz) & (ritz.real > -_SUSPECT * abs(ritz) - 1e3 * floor)
        ritz, Y = ritz[near], Y[:, near]
        images = self.EV @ Y
        misfits = np.linalg.norm(self.AV @ Y - images * ritz, axis=0)
        return ritz, self.V @ Y, misfits / np.linalg.norm(images, axis=0)

    def subspaces(self, found: np.ndarray, floor: float) -> tuple[np.ndarray, np.ndarray]:
        def is_found(values: np.ndarray) -> np.ndarray:
            return np.asarray(np.isclose(values[:, None], found, 1e-6, 1e3 * floor).any(1))

        unmass = np.linalg.inv(self.V.T @ self.EV)
        right, left = invariant_subspaces(unmass @ self.V.T @ self.AV, is_found)
        return self.V @ right, self.V @ (unmass.T @ left)

    def _append(self, X: np.ndarray) -> np.ndarray:
        X = np.nan_to_num(X / np.linalg.norm(X, axis=0))
        for floor in (64 * epsilon(X.dtype), 0.5):
            X = X - self.V @ (self.V.T @ X)
            U, sizes, _ = np.linalg.svd(X, full_matrices=False)
            X = U[:, sizes > floor]
        self.V = np.hstack([self.V, X])
        return X if X.size else self.random(1)


def invariant_subspaces(
    A: np.ndarray, chosen: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Right and left bases, with `leftᵀ right = I`, for the eigenvalues that `chosen` marks."""
    A, (scale, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    T, U = scipy.linalg.schur(A)
    reorder, sylvester = scipy.linalg.get_lapack_funcs(("trsen", "trsyl"), (T,))
    values = T.diagonal() + 1j * np.sqrt(
        abs(np.r_[0, pairs := T.diagonal(1) * T.diagonal(-1)] + np.r_[pairs, 0])
    )
    T, U, _, _, count, *_ = reorder(chosen(values).astype(np.int32), T, U, job="N")
    left = U[:, :count]
    if 0 < count < len(A):
        X, factor, _ = sylvester(T[:count, :count], T[count:, count:], T[:count, count:], isgn=-1)
        left = left + U[:, count:] @ X.T / factor
    return scale[:, None] * U[:, :count], left / scale[:, None]
