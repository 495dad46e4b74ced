"""Grow a rational Krylov basis greedily, on the host.

This is the rational Krylov subspace method with adaptive poles. Each new pole `s` goes where the
projected response `V (s Vᵀ E V − Vᵀ A V)⁻¹ Vᵀ B` has the largest residual.

One basis holds the responses of the model and of its dual. The projected model then matches the
Volterra kernels and their derivatives, so the basis can be held constant under differentiation.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxqo._support.arrays import as_type, on_host, to_host
from jaxqo._support.progress import progress_bar
from jaxqo._support.threads import serial_blas
from jaxqo._support.types import Array
from jaxqo.linalg.pencil.protocol import Inverse, Pencil
from jaxqo.linalg.pencil.spectrum import typical_rate
from jaxqo.linalg.sparse.cache import release_factors
from jaxqo.solvers.krylov import snapshots
from jaxqo.solvers.krylov.points import trial_poles
from jaxqo.solvers.krylov.resolvents import Resolvents
from jaxqo.solvers.krylov.space import SmallModel, Space
from jaxqo.solvers.krylov.spurious import mirror_spurious_poles
from jaxqo.solvers.problem import Problem

_MAX_TRIAL_POINTS = 160  # At which a round compares residuals.
_MAX_SERIAL_STATES = 10_000  # Up to this size, BLAS threads cost more than they gain.
_MAX_PASSES = 3  # A pass that misses the goal is followed by a stricter one.
_TOL_TIGHTENING = 3  # That pass divides `tol` by this,
_FLOOR_TIGHTENING = 30  # and the size of a negligible direction by this.
_ENOUGH = 6  # In tolerances: the final error at which no further pass is made.
_NEARLY = 30  # In tolerances: the error from which only the region's edge is sampled.
_SHADOW = 3  # In reaches: how far a new pole lowers the scores of its neighbours.
_SPACING = 0.15  # In reaches: points closer than this tell the same.
_ON_A_RITZ_VALUE = 1e-10  # The relative distance at which a trial point is too near,
_SIDESTEP = 1e-8  # and the relative distance by which it then moves.
_SHIFT_ATTEMPTS = 4  # A shift that hits a true pole is moved, and tried this often in all.
_SHIFT_NUDGE = 1e-3  # The relative distance by which it is moved.
_NOVEL = 1e-4  # The fraction of a repeated solve that must be new for it to join the basis.
_MAX_REPEATED_COLUMNS = 4  # A wider block is not solved with again.
_RANK_PER_NEW_VECTOR = 12  # A round adds about one vector for this many that the basis has.
_MAX_MIXTURES = 32  # Random combinations of the columns of M Z in a round.
_LARGE_STATES = 300_000  # From this size on,
_MAX_LARGE_MIXTURES = 4  # a round takes only this many of them.


class Projection(NamedTuple):
    """An orthonormal basis and what is known of it."""

    rows: np.ndarray  # Vᵀ, and then zero rows up to the capacity.
    rank: int
    correction: np.ndarray  # To add to Vᵀ A V; it mirrors spurious unstable poles.
    error: float  # Of the state response, relative to the square roots of the energies.
    energies: np.ndarray  # About trace(P) and trace(Q) over all that the basis covers.
    poles: np.ndarray | None  # None for a basis of snapshots.


@dataclasses.dataclass
class _Side:
    """What one round knows of the model's response, or of its dual's."""

    dual: bool
    pencil: Pencil
    source: np.ndarray  # B, or the dual's K.
    projected_source: np.ndarray
    energy: float  # About the trace of the Gramian.
    scores: np.ndarray  # The weighted residual at each trial point.


class _Trials(NamedTuple):
    """The points at which a round compares residuals, and the projected model that gives them."""

    resolvents: Resolvents
    points: np.ndarray
    span: float  # The most axis that one point can stand for.

    def reach(self, points: np.ndarray) -> np.ndarray:
        """The length of axis over which the response is like that at each point."""
        distances = abs(points[:, None] - self.resolvents.ritz).min(1)
        return np.asarray(np.minimum(distances, self.span))

    def weights(self) -> np.ndarray:
        """The roots of rough quadrature weights, for a stack of responses at the points."""
        return np.asarray(np.sqrt(self.reach(self.points))[:, None, None])


class KrylovBasis:
    """Each round solves where the projected responses are worst, and adds their errors.

    Attributes:
        negligible: The relative size below which a direction of an error is not added.
        poles: Every point at which the pencil was factored.
        useful_poles: How many of them came up to the last that added a vector.
        finishing: Whether the error is small enough to look for it on the region's edge alone.
    """

    def __init__(self, problem: Problem, tol: float, max_rank: int):
        self.problem = as_type(problem, np.float64)
        self.pencil = self.problem.operator
        self.dual_pencil = self.pencil.T
        self.B = np.asarray(self.problem.B)
        self.C = np.asarray(self.problem.C)
        self.tol = tol
        self.negligible = tol / 10
        self.solves_per_pole = _solves_per_pole(self.pencil)
        self.random = np.random.default_rng(0)
        self.space = Space(self.pencil, max_rank, self.random)
        self.poles: list[complex] = []
        self.useful_poles = 1
        self.finishing = False

    def grow(self, given: np.ndarray | None = None) -> Projection:
        """Add the given poles, then chosen ones until the tolerance or the capacity is met.

        With none given, waves in time get snapshots first, and poles only if those fall short.
        """
        if given is None and (found := self._from_snapshots()):
            return found
        return self._from_poles(np.zeros(0) if given is None else given)

    def _from_snapshots(self) -> Projection | None:
        march = snapshots.March.of(self.problem)
        if march is None:
            return None
        space = self.space
        correction, error, energies = snapshots.add_snapshots(
            space, self.problem, march, self.tol, self.random
        )
        # Poles gain digits on sound snapshots only with far more vectors, perhaps with all.
        is_the_best = error <= snapshots.ACCURACY and space.capacity < self.pencil.size
        if not (error <= _ENOUGH * self.tol or is_the_best or space.is_full):
            return None
        return Projection(space.rows, space.rank, correction, error, energies, None)

    def _from_poles(self, given: np.ndarray) -> Projection:
        space = self.space
        serial = not self.pencil.is_dense and self.pencil.size <= _MAX_SERIAL_STATES
        enough = _ENOUGH * self.tol
        with serial_blas(serial), progress_bar("Rational Krylov poles") as bar:
            self._start(complex(given[0]) if len(given) else self._first_pole())
            for _ in range(_MAX_PASSES):
                error, energies = self._converge(given, bar)
                correction, mirror_error = mirror_spurious_poles(space, self.problem, energies)
                error = max(error, mirror_error)
                if error <= enough or space.is_full:
                    break
                # Near a sharp resonance or a spurious pole, even tiny missing directions matter.
                self.tol /= _TOL_TIGHTENING
                self.negligible /= _FLOOR_TIGHTENING
        poles = np.array(self.poles[: self.useful_poles])
        return Projection(space.rows, space.rank, correction, error, energies, poles)

    def small_model(self) -> SmallModel:
        """The problem's Galerkin projection on the basis."""
        return self.space.small_model(self.problem)

    def _first_pole(self) -> complex:
        """A trial point for poles a hundred times slower than those that `B` excites most."""
        mass = np.linalg.norm(self.pencil.mass(self.B)) or 1
        rate = float(np.linalg.norm(self.pencil.apply(self.B)) / mass)
        if rate == 0:
            rate = 1.0
        points, _ = trial_poles(self.problem.interval, np.array([-rate / 100 + 0j]))
        return complex(points[len(points) // 2])

    def _start(self, pole: complex) -> None:
        inverse, _ = self._factor(pole)
        self._extend(inverse, inverse.solve(self.B), 0.0)
        self._extend(inverse.T, inverse.T.solve(self.C.T), 0.0)
        self.space.project()

    def _converge(self, given: np.ndarray, bar: Any) -> tuple[float, np.ndarray]:
        """Take rounds until one adds nothing. Returns the last one's error and energies."""
        space = self.space
        error = 0.0
        energies = np.ones(2)
        while 0 < space.rank < self.pencil.size:
            rank_before = space.rank
            poles_before = len(self.poles)
            waiting = given[poles_before:]
            error, energies = self._round(waiting)
            bar.update(len(self.poles) - poles_before)
            stalled = space.rank == rank_before
            if not stalled:
                self.useful_poles = len(self.poles)
            elif not len(waiting) and (self.finishing or space.is_full):
                break
            if stalled or error < _NEARLY * self.tol:
                self.finishing = True
        if space.rank == self.pencil.size:  # The projection is then a change of coordinates.
            error = 0.0
        return error, energies

    def _round(self, given: np.ndarray) -> tuple[float, np.ndarray]:
        """One decomposition and a few poles. Returns the worst error found, and the energies."""
        space = self.space
        V = space.V  # The basis to which the decomposition belongs.
        resolvents = Resolvents(space.A, space.E, space.symmetric)
        trials = _Trials(resolvents, *self._trial_points(resolvents.ritz))
        primal = self._survey(trials, self.B, dual=False)
        dual = self._survey(trials, self._dual_source(trials), dual=True)
        sides = (primal, dual)

        vectors_per_pole = self.solves_per_pole * (primal.source.shape[1] + dual.source.shape[1])
        turns = 4 + space.rank // (_RANK_PER_NEW_VECTOR * vectors_per_pole)
        if len(given):
            turns = min(turns, len(given))
        worst = 0.0
        for turn in range(turns):
            chooser = sides[turn % 2]
            pole = given[turn] if len(given) else trials.points[np.argmax(chooser.scores)]
            inverse, shift = self._factor(complex(pole))
            reach = trials.reach(np.array([shift]))[0]
            distance = abs(trials.points - shift) ** 2
            shadow = (distance / (distance + (_SHADOW * reach) ** 2)) ** 2
            for side, side_inverse in zip(sides, (inverse, inverse.T), strict=True):
                side.scores = side.scores * shadow
                mistake = side_inverse.solve(_residual(side, resolvents, V, shift))
                typical_size = np.sqrt(side.energy / reach)
                error = np.linalg.norm(mistake) / (typical_size or 1)
                worst = max(worst, error)
                if error > self.tol:
                    self._extend(side_inverse, mistake, self.negligible * typical_size)
        space.project()
        release_factors()  # No pole comes twice.
        return worst, np.array([primal.energy, dual.energy])

    def _survey(self, trials: _Trials, source: np.ndarray, dual: bool) -> _Side:
        """Sketch one side's projected response and its residual at all trial points."""
        space = self.space
        points = trials.points
        pencil = self.dual_pencil if dual else self.pencil
        sketched = space.dual_sketched if dual else space.sketched
        projected_source = space.V.T @ source

        # One solve gives sketches of A V y, of E V y and of y itself.
        view = np.vstack([*sketched, self.random.normal(size=(len(space.sketch), space.rank))])
        solved = trials.resolvents.solve(points, projected_source, dual, view)
        AVy, EVy, y = np.split(solved, 3, 1)
        residuals = space.sketch @ source - points[:, None, None] * EVy + AVy
        energy = (abs(trials.weights() * y) ** 2).sum((1, 2)).max() / len(space.sketch)
        scores = (abs(residuals) ** 2).sum((1, 2)) / trials.reach(points)
        return _Side(dual, pencil, source, projected_source, energy, scores)

    def _trial_points(self, ritz: np.ndarray) -> tuple[np.ndarray, float]:
        """Well-spaced points for these Ritz values, and the most axis that one can stand for."""
        interval = self.problem.interval
        extremes = np.array([-4 * abs(ritz).max(), -0.25 * abs(ritz).min()])
        upper_half = ritz[ritz.imag >= -_SIDESTEP * abs(ritz)]
        points, span = trial_poles(interval, np.append(upper_half, extremes))
        if self.finishing:  # Inner points hide the error, which is largest on the region's edge.
            edge = trial_poles(interval, np.array([1j]))[0].real.min()
            points = edge + 1j * np.concatenate([points.imag, abs(points)])
        else:  # A real pole costs a quarter of a complex one, and does as well for a damped mode.
            points = np.where(abs(points.imag) < points.real, abs(points), points)

        distances = abs(points[:, None] - ritz).min(1)
        too_near = distances <= _ON_A_RITZ_VALUE * abs(points)
        points = points + np.where(too_near, _SIDESTEP * (abs(points) + abs(extremes).max()), 0)

        kept: list[complex] = []
        for index in self.random.permutation(len(points)):
            spacing = _SPACING * min(distances[index], span)
            if not kept or abs(np.array(kept) - points[index]).min() > spacing:
                kept.append(points[index])
        return np.array(kept[:_MAX_TRIAL_POINTS], complex), span

    def _dual_source(self, trials: _Trials) -> np.ndarray:
        """`Cᵀ`, and random combinations of the columns of `M_k Z` as the basis now gives them."""
        if not self.problem.M:
            return self.C.T
        V = self.space.V
        most = _MAX_MIXTURES if self.pencil.size < _LARGE_STATES else _MAX_LARGE_MIXTURES
        width = int(np.clip(self.space.rank // 10, 3, most))
        samples = trials.weights() * trials.resolvents.solve(trials.points, V.T @ self.B, False)
        Z = np.hstack([*samples.real, *samples.imag])
        Z *= np.linalg.norm(samples, axis=(1, 2)).max() / (np.linalg.norm(Z) or 1)
        mixed = sum(
            M @ (V @ (Z @ self.random.normal(size=(Z.shape[1], width)))) for M in self.problem.M
        )
        return np.hstack([self.C.T[:, self.C.any(1)], mixed / np.sqrt(width)])

    def _factor(self, pole: complex) -> tuple[Inverse, complex]:
        """`(s E − A)⁻¹` and the point `s`, which moves if it hits a pole of the model."""
        self.poles.append(pole)
        shift = pole if pole.imag else pole.real
        probe = self.space.sketch[:1].T
        for _ in range(_SHIFT_ATTEMPTS):
            inverse = self.pencil.factor(shift)
            if np.isfinite(inverse.solve(probe)).all():
                break
            scale = abs(shift) or float(typical_rate(self.pencil, self.B))
            shift = shift + _SHIFT_NUDGE * scale
        return inverse, shift

    def _extend(self, inverse: Inverse, X: Array, floor: float) -> None:
        """Add what is new in `X`, and in a few more solves from there."""
        new = self.space.append(X, floor)
        if X.shape[1] > _MAX_REPEATED_COLUMNS:
            return
        for _ in range(self.solves_per_pole - 1):
            if not new.shape[1]:
                return
            X = inverse.solve(inverse.operator.mass(new[:, : X.shape[1]]))
            new = self.space.append(X, float(_NOVEL * np.linalg.norm(X)))


def _solves_per_pole(pencil: Pencil) -> int:
    """Where a factorisation is dear, each one is used for several solves."""
    if pencil.is_block_diagonal:
        return 1
    if pencil.is_dense:
        return 3 + pencil.size // 200
    return 3


def _residual(side: _Side, resolvents: Resolvents, V: np.ndarray, shift: complex) -> Array:
    """`K − (s E − A) V y`, for the projected response `y` at `s`."""
    y = resolvents.solve(np.array([shift]), side.projected_source, side.dual)[0]
    if not np.iscomplexobj(shift):
        y = y.real
    y = np.ascontiguousarray(y, type(shift))
    x = (V @ y.view(float)).view(y.dtype)  # One real product does both parts.
    return np.asarray(side.source - shift * side.pencil.mass(x) + side.pencil.apply(x))


def grown_basis(
    problem: Problem, tol: float, max_rank: int, poles: Array | None = None
) -> Projection:
    """The basis of a concrete problem, wherever its arrays lie."""
    given = None if poles is None else np.asarray(poles)
    with on_host():
        return KrylovBasis(to_host(problem), tol, max_rank).grow(given)
