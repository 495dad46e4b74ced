"""Grow a rational Krylov basis greedily, on the host.

One basis holds the responses of the model and of its dual. The projected model then matches the
kernels and their derivatives, so the basis can be held constant under differentiation.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from jaxqo._support.progress import progress_bar
from jaxqo.linalg.pencil.spectrum import not_stable
from jaxqo.linalg.sparse.backends import HostLU, is_symmetric, serial_blas, shareable_zeros
from jaxqo.linalg.sparse.matrix import on_host
from jaxqo.solvers.problem import Problem

_SKETCH = 12  # Rows of the random map through which residuals are measured.
_MOST_TRIALS = 160
_LARGEST_SERIAL = 10_000
_WORST_CONDITION = 1e4  # Of eigenvectors that may stand in for the Schur form.


class Projection(NamedTuple):
    """An orthonormal basis and what is known of it."""

    rows: np.ndarray  # Vᵀ, and then zero rows up to the budget.
    rank: int
    correction: np.ndarray  # To add to Vᵀ A V; it mirrors unstable poles that are artefacts.
    error: float  # Of the state response, relative to the square roots of the energies.
    energies: np.ndarray  # About trace(P) and trace(Q) over all that the basis covers.
    poles: np.ndarray


class _Resolvents:
    """`(s E − A)⁻¹` and its transpose for a small pencil and many `s`, from one decomposition."""

    def __init__(self, A: np.ndarray, E: np.ndarray, symmetric: bool):
        self.triangle = None
        try:
            if not symmetric:
                raise scipy.linalg.LinAlgError
            self.ritz, self.right = scipy.linalg.eigh(A, E, check_finite=False)
            self.left = self.right.T
        except scipy.linalg.LinAlgError:
            inverse = np.linalg.pinv(E) if np.linalg.slogdet(E)[0] == 0 else np.linalg.inv(E)
            self.ritz, self.right = np.linalg.eig(inverse @ A)
            left = HostLU(self.right).solve(np.eye(len(A)))
            if not np.linalg.norm(left, axis=1).max() < _WORST_CONDITION:
                T, self.right = scipy.linalg.rsf2csf(*scipy.linalg.schur(inverse @ A))
                self.triangle, self.ritz = np.asfortranarray(-T), T.diagonal().copy()
                left = self.right.conj().T
            self.left = left @ inverse

    def solve(self, points: np.ndarray, K: np.ndarray, dual: bool, view: Any = None) -> np.ndarray:
        """The solution `y` at each point, or `view y`."""
        enter, leave = (self.right.T, self.left.T) if dual else (self.left, self.right)
        K, view = enter @ K, leave if view is None else view @ leave
        if self.triangle is None:
            return view @ (K / (points[:, None, None] - self.ritz[:, None]))
        results = []
        for s in points:
            np.fill_diagonal(self.triangle, s - self.ritz)
            y = scipy.linalg.solve_triangular(self.triangle, K, trans=int(dual), check_finite=False)
            results.append(view @ y)
        return np.stack(results)


class KrylovBasis:
    """Each round solves where the projected responses are worst, and adds their errors."""

    def __init__(self, problem: Problem, tol: float, max_rank: int):
        def host(matrix: Any) -> Any:
            return None if matrix is None else on_host(matrix).astype(np.float64, copy=False)

        operator, size = problem.operator, problem.size
        self.A, self.E, self.B, self.C = map(host, (operator.A, operator.E, problem.B, problem.C))
        if self.E is None:
            sparse = scipy.sparse.issparse(self.A)
            self.identity = scipy.sparse.eye_array(size, format="csr") if sparse else np.eye(size)
        self.M = [host(M) for M in problem.M]
        self.interval, self.tol, self.negligible = problem.interval, tol, tol / 10
        self.symmetric = is_symmetric(self.A) and is_symmetric(self.E)
        # Where a factorisation is dear, each one is used for several solves.
        self.depth = {"block-diagonal": 1, "dense": 3 + size // 200}.get(operator.layout.name, 3)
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
        small = scipy.sparse.issparse(self.A) and len(self.B) <= _LARGEST_SERIAL
        enough = 6 * self.tol
        with serial_blas(small), progress_bar("Rational Krylov poles") as bar:
            self._start(None if given is None else given[0])
            for _ in range(3):
                error, energies = self._converge(np.zeros(0) if given is None else given, bar)
                correction, weight = self._mirror_artefacts(energies)
                if max(error, weight) <= enough or self.rank == self.capacity:
                    break
                # Near a sharp resonance or an artefact, even tiny missing directions matter.
                self.tol, self.negligible = self.tol / 3, self.negligible / 30
        poles = np.array(self.poles[: self.useful])
        return Projection(self.rows, self.rank, correction, max(error, weight), energies, poles)

    def small_model(self) -> tuple[Any, ...]:
        """`Vᵀ A V`, `Vᵀ E V`, `Vᵀ B`, `C V` and each `Vᵀ M V`."""
        V, (A, E) = self.V, self.projected
        M = [np.zeros_like(A) for _ in self.M]
        for part, columns in self._slices(0):
            for projected, matrix in zip(M, self.M, strict=True):
                projected[:, part] = V.T @ (matrix @ columns)
        return A, None if self.E is None else E, V.T @ self.B, self.C @ V, tuple(M)

    def _converge(self, given: np.ndarray, bar: Any) -> tuple[float, np.ndarray]:
        error, energies = 0.0, np.ones(2)
        while 0 < self.rank < len(self.B):
            before, taken = self.rank, len(self.poles)
            error, energies = self._round(given[taken:] if taken < len(given) else None)
            bar.update(len(self.poles) - taken)
            if self.rank > before:
                self.useful = len(self.poles)
            elif taken >= len(given) and (self.finishing or self.rank == self.capacity):
                break
            self.finishing |= error < 30 * self.tol or self.rank == before
        return 0.0 if self.rank == len(self.B) else error, energies

    def _mass(self, X: np.ndarray, dual: bool = False) -> np.ndarray:
        return X if self.E is None else (self.E.T if dual else self.E) @ X

    def _factor(self, pole: complex) -> tuple[HostLU, Any]:
        shift: Any = pole if pole.imag else pole.real
        self.poles.append(complex(pole))
        for _ in range(4):
            lu = HostLU(shift * (self.identity if self.E is None else self.E) - self.A)
            if lu.factors is not None:
                break
            shift = shift + 1e-3 * (abs(shift) or abs(self.A).max())  # It hit a pole.
        return lu, shift

    def _start(self, pole: complex | None) -> None:
        if pole is None:
            rate = np.linalg.norm(self.A @ self.B) / (np.linalg.norm(self._mass(self.B)) or 1) or 1
            points = self.interval.trial_poles(np.array([-rate / 100 + 0j]))[0]
            pole = points[len(points) // 2]
        lu, _ = self._factor(complex(pole))
        for dual, K in ((False, self.B), (True, self.C.T)):
            self._extend(lu, lu.solve(K, dual), dual, 0.0)
        self._project()

    def _round(self, given: np.ndarray | None) -> tuple[float, np.ndarray]:
        """One decomposition and a few poles. Returns the worst error found, and the energies."""
        V, rank = self.V, self.rank
        resolvents = _Resolvents(self.projected[0], self.projected[1], self.symmetric)
        points, span = self._trial_points(resolvents.ritz)

        def reach(points: np.ndarray) -> np.ndarray:
            """The length of axis over which the response is like that at a point."""
            return np.minimum(abs(points[:, None] - resolvents.ritz).min(1), span)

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
        for turn in range(4 + rank // (12 * self.depth * sum(K.shape[1] for K in sources))):
            if given is not None and turn == len(given):
                break
            chosen = points[np.argmax(scores[turn % 2])] if given is None else given[turn]
            lu, shift = self._factor(complex(chosen))
            length = reach(np.array([shift]))[0]
            distance = abs(points - shift) ** 2
            scores = [score * (distance / (distance + 9 * length**2)) ** 2 for score in scores]
            for dual, K in zip((False, True), sources, strict=True):
                y = resolvents.solve(np.array([shift]), projected[dual], dual)[0]
                y = np.ascontiguousarray(y if np.iscomplexobj(shift) else y.real, type(shift))
                x = (V @ y.view(float)).view(y.dtype)  # One real product does both parts.
                residual = K - shift * self._mass(x, dual) + (self.A.T if dual else self.A) @ x
                mistake, unit = lu.solve(residual, dual), np.sqrt(energies[int(dual)] / length)
                error = np.linalg.norm(mistake) / (unit or 1)
                worst = max(worst, error)
                if error > self.tol:
                    self._extend(lu, mistake, dual, self.negligible * unit)
        self._project()
        return worst, energies

    def _trial_points(self, ritz: np.ndarray) -> tuple[np.ndarray, float]:
        extremes = np.array([-4, -0.25]) * [abs(ritz).max(), abs(ritz).min()]
        points, span = self.interval.trial_poles(
            np.append(ritz[ritz.imag >= -1e-9 * abs(ritz)], extremes)
        )
        if self.finishing:  # Inner points hide the error, which is largest on the region's edge.
            edge = self.interval.trial_poles(np.array([1j]))[0].real.min()
            points = edge + 1j * np.concatenate([points.imag, abs(points)])
        else:  # A real pole costs a quarter of a complex one, and does as well for a damped mode.
            points = np.where(abs(points.imag) < points.real, abs(points), points)
        reach = abs(points[:, None] - ritz).min(1)
        points = points + (reach <= 1e-10 * abs(points)) * 1e-8 * (
            abs(points) + abs(extremes).max()
        )
        kept: list[complex] = []
        for index in self.random.permutation(len(points)):
            if not kept or abs(np.array(kept) - points[index]).min() > 0.15 * min(
                reach[index], span
            ):
                kept.append(points[index])
        return np.array(kept[:_MOST_TRIALS], complex), span

    def _dual_source(
        self, resolvents: _Resolvents, points: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """`Cᵀ`, and random combinations of the columns of `M_k Z` as the basis now gives them."""
        if not self.M:
            return self.C.T
        width = int(np.clip(self.rank // 10, 3, 32 if len(self.B) < 300_000 else 4))
        samples = weights * resolvents.solve(points, self.V.T @ self.B, False)
        Z = np.hstack([*samples.real, *samples.imag])
        Z *= np.linalg.norm(samples, axis=(1, 2)).max() / (np.linalg.norm(Z) or 1)
        mixed = sum(
            M @ (self.V @ (Z @ self.random.normal(size=(Z.shape[1], width)))) for M in self.M
        )
        return np.hstack([self.C.T[:, self.C.any(1)], mixed / np.sqrt(width)])

    def _extend(self, lu: HostLU, X: np.ndarray, dual: bool, floor: float) -> None:
        """Add what is new in `X`, and in a few more solves from there."""
        new = self._append(X, floor)
        for _ in range(self.depth - 1 if X.shape[1] <= 4 else 0):
            if new.shape[1]:
                X = lu.solve(self._mass(new[:, : X.shape[1]], dual), dual)
                new = self._append(X, 1e-4 * np.linalg.norm(X))

    def _append(self, X: np.ndarray, floor: float) -> np.ndarray:
        X = np.hstack([X.real, X.imag]) if np.iscomplexobj(X) else X
        size = np.linalg.norm(X)
        if not 0 < size < np.inf:
            return X[:, :0]
        X, floor = X / size, max(min(floor / size, 1e-2), 1e-10)
        for _ in range(2):  # Gram–Schmidt twice; each pass resolves six digits.
            X = X - self.V @ (self.V.T @ X)
            energies, rotation = np.linalg.eigh(X.T @ X)
            kept = np.flatnonzero(energies > max(floor**2, 1e-12 * energies.max(initial=0)))[::-1]
            kept = kept[: self.capacity - self.rank]
            X, floor = X @ (rotation[:, kept] / np.sqrt(energies[kept])), 0.5
        rank = self.rank + X.shape[1]
        self.rows[self.rank : rank], self.rank = X.T, rank
        return X

    def _sketched(self, X: np.ndarray) -> np.ndarray:
        return self.sketch @ X

    def _slices(self, start: int) -> Iterator[tuple[slice, np.ndarray]]:
        """The columns from `start` on, a few at a time, so that no copy of the basis is made."""
        width = max(4, 2**22 // len(self.B))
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
            for index, matrix in enumerate((self.A, self.E)):
                for dual in (False, True):
                    if not dual or not (matrix is None or self.symmetric):
                        image = new if matrix is None else (matrix.T if dual else matrix) @ new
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
        if not self.rank or (self.symmetric and _Resolvents(A, E, True).ritz.real.max() < 0):
            return correction, 0.0
        ritz, left, right = scipy.linalg.eig(A, None if self.E is None else E, left=True)
        share = 0.0
        for i in np.flatnonzero(np.isfinite(ritz) & (ritz.real > -1e-15 * abs(ritz).max())):
            pole, x, y = ritz[i], right[:, i], left[:, i].conj()
            AV, EV = self.sketched[0] @ x
            slack = 1e-6 * abs(pole) + 1e-13 * abs(ritz).max()
            if np.linalg.norm(AV - pole * EV) <= slack * np.linalg.norm(EV):
                if self.interval.needs_stability:
                    raise not_stable(complex(pole))
                continue
            if pole.real < self.interval.harmless_growth():
                continue
            overlap = y @ E @ x
            correction -= (2 * pole.real * np.outer(E @ x, y @ E) / overlap).real
            points, span = self.interval.trial_poles(np.array([pole]))
            gap = abs(points - complex(-pole.real, abs(pole.imag))).min()
            change = 2 * abs(pole.real) / gap**2 * min(gap, span) ** 0.5 / abs(overlap)
            excited = np.linalg.norm(y @ (self.V.T @ self.B)), np.linalg.norm(self.C @ self.V @ x)
            share = max(share, *(change * np.divide(excited, np.sqrt(energies) + 1e-300)))
        return correction, share
