"""Grow a rational Krylov basis greedily, on the host.

One basis holds the responses of the model and of its dual. The projected model then matches the
kernels and their derivatives, so the basis can be held constant under differentiation.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from jaxqo._support.arrays import as_type, on_host, shareable_zeros, to_host
from jaxqo._support.progress import progress_bar
from jaxqo._support.threads import serial_blas
from jaxqo._support.types import Array, Foreign, PyTree
from jaxqo.linalg.pencil.protocol import Inverse
from jaxqo.linalg.pencil.spectrum import typical_rate
from jaxqo.linalg.pencil.stability import not_stable
from jaxqo.linalg.small import epsilon
from jaxqo.linalg.sparse.cache import release_factors
from jaxqo.solvers.krylov.points import harmless_growth, trial_poles
from jaxqo.solvers.krylov.resolvents import Resolvents, inverse_of
from jaxqo.solvers.problem import Problem

_SKETCH = 12  # Rows of the random map through which residuals are measured.
_MOST_TRIALS = 160  # Points at which a round compares residuals.
_LARGEST_SERIAL = 10_000  # Up to this size, BLAS threads cost more than they gain.
_PASSES, _TIGHTER, _FINER = 3, 3, 30  # A missed goal lowers `tol` and `negligible` by these.
_ENOUGH = 6  # In tolerances: the final error at which no further pass is made.
_NEARLY = 30  # In tolerances: the error from which only the region's edge is sampled.
_SHADOW = 3  # In reaches: how far a new pole lowers the scores of its neighbours.
_SPACING = 0.15  # In reaches: points closer than this tell the same.
_ON_A_POLE, _SIDESTEP = 1e-10, 1e-8  # Relative distances: too near a Ritz value, and far enough.
_NOVEL = 1e-4  # The share of a repeated solve that must be new for it to join the basis.
_RESOLVED = 1e-6  # The share of a block that one pass of Gram–Schmidt resolves.
_FLOORS = (1e-10, 1e-2)  # A direction's share below which it is noise, and above which it counts.
_SETTLED, _ROUNDING = 1e-6, 1e-13  # Residuals of a true pole: of itself, and of the largest.
_VECTORS_A_TURN = 12  # A round adds about one vector for this many that the basis has.
_SLICE_ENTRIES = 2**22
_LARGE, _MOST_MIXTURES = 300_000, 32  # Columns of M Z in a round; few for a large model.


class Projection(NamedTuple):
    """An orthonormal basis and what is known of it."""

    rows: np.ndarray  # Vᵀ, and then zero rows up to the budget.
    rank: int
    correction: np.ndarray  # To add to Vᵀ A V; it mirrors unstable poles that are artefacts.
    error: float  # Of the state response, relative to the square roots of the energies.
    energies: np.ndarray  # About trace(P) and trace(Q) over all that the basis covers.
    poles: np.ndarray


class KrylovBasis:
    """Each round solves where the projected responses are worst, and adds their errors."""

    def __init__(self, problem: Problem, tol: float, max_rank: int):
        problem, size = as_type(problem, np.float64), problem.size
        self.pencil, self.B, self.C = problem.operator, np.asarray(problem.B), np.asarray(problem.C)
        self.M, self.sides = problem.M, (self.pencil, self.pencil.T)
        self.interval, self.tol, self.negligible = problem.interval, tol, tol / 10
        self.symmetric = self.pencil.is_symmetric()
        self.layout = getattr(self.pencil.layout, "name", "sparse")
        # Where a factorisation is dear, each one is used for several solves.
        self.depth = {"block-diagonal": 1, "dense": 3 + size // 200}.get(self.layout, 3)
        self.random = np.random.default_rng(0)
        self.sketch = self.random.standard_normal((min(_SKETCH, size), size))
        self.sketch /= np.sqrt(len(self.sketch))
        self.capacity = min(max_rank, size)
        self.rows = shareable_zeros((self.capacity, size))  # Vᵀ.
        self.rank = 0
        self.projected = [np.zeros((0, 0)), np.zeros((0, 0))]  # Of A and E.
        self.sketched = np.zeros((2, 2, len(self.sketch), 0))  # Θ X V for X = A, E; Aᵀ, Eᵀ.
        self.poles: list[complex] = []
        self.useful, self.finishing = 1, False  # Poles up to the last that added a vector.

    @property
    def V(self) -> np.ndarray:
        return self.rows[: self.rank].T

    def grow(self, given: np.ndarray | None = None) -> Projection:
        """Add the given poles, then chosen ones until the tolerance or the budget is met."""
        small = self.layout != "dense" and len(self.B) <= _LARGEST_SERIAL
        enough = _ENOUGH * self.tol
        with serial_blas(small), progress_bar("Rational Krylov poles") as bar:
            self._start(None if given is None else given[0])
            for _ in range(_PASSES):
                error, energies = self._converge(np.zeros(0) if given is None else given, bar)
                correction, weight = self._mirror_artefacts(energies)
                if max(error, weight) <= enough or self.rank == self.capacity:
                    break
                # Near a sharp resonance or an artefact, even tiny missing directions matter.
                self.tol, self.negligible = self.tol / _TIGHTER, self.negligible / _FINER
        poles = np.array(self.poles[: self.useful])
        return Projection(self.rows, self.rank, correction, max(error, weight), energies, poles)

    def small_model(self) -> PyTree:
        """`Vᵀ A V`, `Vᵀ E V`, `Vᵀ B`, `C V` and each `Vᵀ M V`."""
        V, (A, E) = self.V, self.projected
        M = [np.zeros_like(A) for _ in self.M]
        for part, columns in self._slices(0):
            for projected, matrix in zip(M, self.M, strict=True):
                projected[:, part] = V.T @ (matrix @ columns)
        return A, E if self.pencil.has_mass else None, V.T @ self.B, self.C @ V, tuple(M)

    def _converge(self, given: np.ndarray, bar: Foreign) -> tuple[float, np.ndarray]:
        error, energies = 0.0, np.ones(2)
        while 0 < self.rank < len(self.B):
            before, taken = self.rank, len(self.poles)
            error, energies = self._round(given[taken:] if taken < len(given) else None)
            bar.update(len(self.poles) - taken)
            if self.rank > before:
                self.useful = len(self.poles)
            elif taken >= len(given) and (self.finishing or self.rank == self.capacity):
                break
            self.finishing |= error < _NEARLY * self.tol or self.rank == before
        return 0.0 if self.rank == len(self.B) else error, energies

    def _mass(self, X: np.ndarray, dual: bool = False) -> np.ndarray:
        return np.asarray(self.sides[dual].mass(X))

    def _factor(self, pole: complex) -> tuple[tuple[Inverse, Inverse], complex]:
        """The inverses of both sides, and the point, which moves if it hits a pole."""
        shift = pole if pole.imag else pole.real
        self.poles.append(complex(pole))
        for _ in range(4):
            inverse = self.pencil.factor(shift)
            if np.isfinite(inverse.solve(self.sketch[:1].T)).all():
                break
            shift = shift + _SETTLED**0.5 * (abs(shift) or float(typical_rate(self.pencil, self.B)))
        return (inverse, inverse.T), shift

    def _start(self, pole: complex | None) -> None:
        if pole is None:
            rate = (
                np.linalg.norm(self.pencil.apply(self.B))
                / (np.linalg.norm(self._mass(self.B)) or 1)
                or 1
            )
            points = trial_poles(self.interval, np.array([-rate / 100 + 0j]))[0]
            pole = points[len(points) // 2]
        lu, _ = self._factor(complex(pole))
        for dual, K in ((False, self.B), (True, self.C.T)):
            self._extend(lu[dual], lu[dual].solve(K), dual, 0.0)
        self._project()

    def _round(self, given: np.ndarray | None) -> tuple[float, np.ndarray]:
        """One decomposition and a few poles. Returns the worst error found, and the energies."""
        V, rank = self.V, self.rank
        resolvents = Resolvents(self.projected[0], self.projected[1], self.symmetric)
        points, span = self._trial_points(resolvents.ritz)

        def reach(points: np.ndarray) -> np.ndarray:
            """The length of axis over which the response is like that at a point."""
            return np.asarray(np.minimum(abs(points[:, None] - resolvents.ritz).min(1), span))

        weights = np.sqrt(reach(points))[:, None, None]
        sources, projected, energies, scores = [self.B], [], np.zeros(2), []
        for dual in (False, True):
            if dual:
                sources.append(self._dual_source(resolvents, points, weights))
            K = sources[dual]
            projected.append(V.T @ K)
            view = np.vstack(
                [*self.sketched[int(dual)], self.random.normal(size=(len(self.sketch), rank))]
            )
            AV, EV, state = np.split(resolvents.solve(points, projected[dual], dual, view), 3, 1)
            residuals = self._sketched(K) - points[:, None, None] * EV + AV
            energies[int(dual)] = (abs(weights * state) ** 2).sum((1, 2)).max() / len(self.sketch)
            scores.append((abs(residuals) ** 2).sum((1, 2)) / reach(points))

        worst = 0.0
        for turn in range(
            4 + rank // (_VECTORS_A_TURN * self.depth * sum(K.shape[1] for K in sources))
        ):
            if given is not None and turn == len(given):
                break
            chosen = points[np.argmax(scores[turn % 2])] if given is None else given[turn]
            lu, shift = self._factor(complex(chosen))
            length = reach(np.array([shift]))[0]
            distance = abs(points - shift) ** 2
            scores = [
                score * (distance / (distance + (_SHADOW * length) ** 2)) ** 2 for score in scores
            ]
            for dual, K in zip((False, True), sources, strict=True):
                y = resolvents.solve(np.array([shift]), projected[dual], dual)[0]
                y = np.ascontiguousarray(y if np.iscomplexobj(shift) else y.real, type(shift))
                x = (V @ y.view(float)).view(y.dtype)  # One real product does both parts.
                residual = K - shift * self._mass(x, dual) + self.sides[dual].apply(x)
                mistake, unit = lu[dual].solve(residual), np.sqrt(energies[int(dual)] / length)
                error = np.linalg.norm(mistake) / (unit or 1)
                worst = max(worst, error)
                if error > self.tol:
                    self._extend(lu[dual], mistake, dual, self.negligible * unit)
        self._project()
        release_factors()  # No pole comes twice.
        return worst, energies

    def _trial_points(self, ritz: np.ndarray) -> tuple[np.ndarray, float]:
        extremes = np.array([-4, -0.25]) * [abs(ritz).max(), abs(ritz).min()]
        points, span = trial_poles(
            self.interval, np.append(ritz[ritz.imag >= -_SIDESTEP * abs(ritz)], extremes)
        )
        if self.finishing:  # Inner points hide the error, which is largest on the region's edge.
            edge = trial_poles(self.interval, np.array([1j]))[0].real.min()
            points = edge + 1j * np.concatenate([points.imag, abs(points)])
        else:  # A real pole costs a quarter of a complex one, and does as well for a damped mode.
            points = np.where(abs(points.imag) < points.real, abs(points), points)
        reach = abs(points[:, None] - ritz).min(1)
        points = points + (reach <= _ON_A_POLE * abs(points)) * _SIDESTEP * (
            abs(points) + abs(extremes).max()
        )
        kept: list[complex] = []
        for index in self.random.permutation(len(points)):
            if not kept or abs(np.array(kept) - points[index]).min() > _SPACING * min(
                reach[index], span
            ):
                kept.append(points[index])
        return np.array(kept[:_MOST_TRIALS], complex), span

    def _dual_source(
        self, resolvents: Resolvents, points: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """`Cᵀ`, and random combinations of the columns of `M_k Z` as the basis now gives them."""
        if not self.M:
            return self.C.T
        width = int(np.clip(self.rank // 10, 3, _MOST_MIXTURES if len(self.B) < _LARGE else 4))
        samples = weights * resolvents.solve(points, self.V.T @ self.B, False)
        Z = np.hstack([*samples.real, *samples.imag])
        Z *= np.linalg.norm(samples, axis=(1, 2)).max() / (np.linalg.norm(Z) or 1)
        mixed = sum(
            M @ (self.V @ (Z @ self.random.normal(size=(Z.shape[1], width)))) for M in self.M
        )
        return np.hstack([self.C.T[:, self.C.any(1)], mixed / np.sqrt(width)])

    def _extend(self, lu: Inverse, X: Array, dual: bool, floor: float) -> None:
        """Add what is new in `X`, and in a few more solves from there."""
        new = self._append(X, floor)
        for _ in range(self.depth - 1 if X.shape[1] <= 4 else 0):
            if new.shape[1]:
                X = lu.solve(self._mass(new[:, : X.shape[1]], dual))
                new = self._append(X, _NOVEL * np.linalg.norm(X))

    def _append(self, X: Array, floor: float) -> np.ndarray:
        X = np.hstack([X.real, X.imag]) if np.iscomplexobj(X) else np.asarray(X)
        size = np.linalg.norm(X)
        if not 0 < size < np.inf:
            return X[:, :0]
        X, floor = X / size, float(np.clip(floor / size, *_FLOORS))
        for _ in range(2):  # Gram–Schmidt twice; each pass resolves six digits.
            X = X - self.V @ (self.V.T @ X)
            energies, rotation = np.linalg.eigh(X.T @ X)
            kept = np.flatnonzero(energies > max(floor**2, _RESOLVED**2 * energies.max(initial=0)))[
                ::-1
            ]
            kept = kept[: self.capacity - self.rank]
            X, floor = X @ (rotation[:, kept] / np.sqrt(energies[kept])), 0.5
        rank = self.rank + X.shape[1]
        self.rows[self.rank : rank], self.rank = X.T, rank
        return np.asarray(X)

    def _sketched(self, X: np.ndarray) -> np.ndarray:
        return np.asarray(self.sketch @ X)

    def _slices(self, start: int) -> Iterator[tuple[slice, np.ndarray]]:
        """The columns from `start` on, a few at a time, so that no copy of the basis is made."""
        width = max(4, _SLICE_ENTRIES // len(self.B))
        for first in range(start, self.rank, width):
            part = slice(first, first + width)
            yield part, np.ascontiguousarray(self.V[:, part])

    def _project(self) -> None:
        """Bring the projected and sketched matrices up to date."""
        done, V = len(self.projected[0]), self.V
        added = self.rank - done
        self.projected = [np.pad(X, (0, added)) for X in self.projected]
        self.sketched = np.pad(self.sketched, ((0, 0), (0, 0), (0, 0), (0, added)))
        for part, new in self._slices(done):
            for index, action in enumerate(("apply", "mass")):
                for dual in (False, True):
                    if not dual or not (self.symmetric or (index and not self.pencil.has_mass)):
                        image = getattr(self.sides[dual], action)(new)
                        projected, sketched = V.T @ image, self._sketched(image)
                    (self.projected[index].T if dual else self.projected[index])[:, part] = (
                        projected
                    )
                    self.sketched[int(dual), index, :, part] = sketched

    def _mirror_artefacts(self, energies: np.ndarray) -> tuple[np.ndarray, float]:
        """Unless `A + Aᵀ < 0`, projection can invent unstable poles, which grow without bound.

        Returns the change that mirrors them, and their share of the response.
        """
        (A, E), correction = self.projected, np.zeros((self.rank, self.rank))
        if not self.rank or (self.symmetric and Resolvents(A, E, True).ritz.real.max() < 0):
            return correction, 0.0
        unmass = inverse_of(E)  # The QZ algorithm would take ten times as long.
        ritz, left, right = scipy.linalg.eig(unmass @ A, left=True)
        share = 0.0
        for i in np.flatnonzero(
            np.isfinite(ritz) & (ritz.real > -4 * epsilon(float) * abs(ritz).max())
        ):
            pole, x, y = ritz[i], right[:, i], left[:, i].conj() @ unmass
            AV, EV = self.sketched[0] @ x
            slack = _SETTLED * abs(pole) + _ROUNDING * abs(ritz).max()
            if np.linalg.norm(AV - pole * EV) <= slack * np.linalg.norm(EV):
                if self.interval.error_needs_stability:
                    raise not_stable(complex(pole))
                continue
            if pole.real < harmless_growth(self.interval):
                continue
            overlap = y @ E @ x
            correction -= (2 * pole.real * np.outer(E @ x, y @ E) / overlap).real
            points, span = trial_poles(self.interval, np.array([pole]))
            gap = abs(points - complex(-pole.real, abs(pole.imag))).min()
            change = 2 * abs(pole.real) / gap**2 * min(gap, span) ** 0.5 / abs(overlap)
            excited = np.linalg.norm(y @ (self.V.T @ self.B)), np.linalg.norm(self.C @ self.V @ x)
            share = max(
                share, *(change * np.divide(excited, np.sqrt(energies) + np.finfo(float).tiny))
            )
        return correction, share


def grown_basis(
    problem: Problem, tol: float, max_rank: int, poles: Array | None = None
) -> Projection:
    """The basis of a known problem, wherever its arrays lie."""
    with on_host():
        return KrylovBasis(to_host(problem), tol, max_rank).grow(
            None if poles is None else np.asarray(poles)
        )
