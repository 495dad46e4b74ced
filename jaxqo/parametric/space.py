"""One subspace that holds the responses of a large family at many points, from few factorisations.

This is Davidson's method for all points and frequencies at once. The family is projected on the
present basis, and solved there. Random mixtures of all residuals go through the factors of one
nearby `D(s)`. The results estimate what the basis misses, and their leading directions join it.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.linalg

from jaxqo._support.tracing import replace
from jaxqo.errors import ModelError
from jaxqo.intervals.base import Interval
from jaxqo.linalg.small import safe_divisor, symmetric_part
from jaxqo.linalg.sparse.backends import Factorization
from jaxqo.linalg.sparse.cache import factorization
from jaxqo.linalg.sparse.matrix import SparseMatrix, to_scipy
from jaxqo.models.system import LQOSystem
from jaxqo.parametric.box import Point, point_in_words
from jaxqo.parametric.family import QUADRATIC, ROWS, ParametricSystem, role_of
from jaxqo.parametric.projection import Projector, coordinates
from jaxqo.parametric.snapshots import Member, Snapshot, factors_at, frequencies, input_factors
from jaxqo.parametric.terms import combination, stored_alike

_MAX_WHOLE = 100  # Coordinates up to which a family is its own projection.
_MAX_WHOLE_GENERAL = 400  # The same where a smaller projection might be unstable.
_MAX_RANK = 1000  # Beyond this, the dense work at each point takes seconds.
_MAX_ENTRIES = 1e8  # Of the basis, which then takes 0.8 GB.
_LEAST_RANK = 200  # What even the largest family is allowed.
_MIXTURES = 8  # Of the residuals in one step. They give the error to within about a third.
_TERMS_AT_ONCE = 16  # Their residuals are as large as a basis of a few hundred columns.
_MAX_SWEEPS = 60  # Enough to fill the basis.
_PROGRESS = 5  # If two steps lower the estimate by less, the factors are made elsewhere.
_MAX_CONTRAST = 30  # Of the diagonals at two points. Beyond it, each needs factors of its own.
_INDEPENDENT = 1e-10  # The share of a new direction that must lie outside the basis.
_KEPT = 0.05  # Of the tolerance: directions that carry less of the error are left out.
# The ratio of frequencies that one factorisation serves, at a condition number of about 20.
_RATIO_DIFFUSIVE = 400
_RATIO = 10


class Space:
    """A growing basis, and the family's projection on it.

    Attributes:
        basis: The columns, orthonormal in the units that make `D`'s diagonal even.
        small: The projected family.
        is_whole: Whether the basis spans all coordinates, so that `small` is exact.
        is_definite: Whether the family is symmetric, with a definite `D(s)` for real `s > 0`.
        steady: Whether the steady state counts too.
        has_constraints: Whether `E` is singular.
        rate: A frequency that is typical of the interval or the family.
    """

    def __init__(
        self, projector: Projector, family: ParametricSystem, interval: Interval, steady: bool
    ):
        self.steady = steady
        self.projector = projector
        self.family = family
        self.interval = interval
        self.random = np.random.default_rng(0)
        self.size = coordinates(family)
        self.capacity = int(np.clip(_MAX_ENTRIES / self.size, _LEAST_RANK, _MAX_RANK))
        self._diagonals = {
            name: [to_scipy(term.matrix).diagonal() for term in family.terms[name]]
            for name in factors_at(family, family.centre, 1.0)
        }
        self.has_constraints = "_singularity" in dict(family._inherited)
        self._top = self._highest_frequency()
        self.rate = self._typical_frequency()
        centre = Preconditioner(self, family.centre, self.rate)
        self.is_dissipative = family.dt is None and centre.is_definite()
        self.is_definite = self.is_dissipative and projector.is_symmetric
        self._is_diffusive = self.is_definite and family.kind is LQOSystem
        self._ratio = _RATIO_DIFFUSIVE if self._is_diffusive else _RATIO
        self._preconditioners = {0.0: centre}
        self._units = np.sqrt(safe_divisor(self.diagonal(family.centre, self.rate)))
        self.basis = np.zeros((self.size, 0))
        if self.size <= (_MAX_WHOLE if self.is_dissipative else _MAX_WHOLE_GENERAL):
            self._extend(np.diag(1 / self._units))
        else:
            self._extend(self._first_directions())

    @property
    def is_whole(self) -> bool:
        return self.basis.shape[1] == self.size

    @property
    def is_full(self) -> bool:
        """Whether there is no room for more directions."""
        return self.basis.shape[1] >= self.capacity

    def enrich(self, points: Sequence[Point], tol: float, tick: Callable[[], object]) -> float:
        """Grow until the estimated error, as a mean over like points, is at most `tol`; give it."""
        estimates = [0.0]
        waiting = list(points)
        anchor = self.family.centre
        preconditioners = self._preconditioners
        while waiting and not self.is_whole:
            is_near = self._are_alike(anchor, waiting)
            near = list(itertools.compress(waiting, is_near))
            waiting = list(itertools.compress(waiting, ~is_near))
            if near:
                estimates.append(self._grow(near, tol, tick, anchor, preconditioners))
            if waiting:
                anchor = waiting[0]
                preconditioners = {}
        return max(estimates)

    def enrich_directly(self, point: Point, tol: float, tick: Callable[[], object]) -> None:
        """`enrich` with factors made at the point itself. The basis grows, however good it is."""
        self._grow([point], tol, tick, point, {}, always=True)

    def _are_alike(self, anchor: Point, points: Sequence[Point]) -> np.ndarray:
        """Which points the anchor's factors serve, judged by the diagonals at two frequencies."""
        contrasts = np.ones(len(points))
        for rate in (self.rate, self.rate / self._ratio):
            own = self.diagonal(anchor, rate)
            for k, point in enumerate(points):
                ratios = self.diagonal(point, rate)[own > 0] / own[own > 0]
                contrasts[k] = max(contrasts[k], ratios.max() / ratios.min())
        return contrasts <= _MAX_CONTRAST

    def _grow(
        self,
        points: Sequence[Point],
        tol: float,
        tick: Callable[[], object],
        anchor: Point,
        preconditioners: dict[float, "Preconditioner"],
        always: bool = False,
    ) -> float:
        """Sweeps of one step for each group of frequencies, whose factors start at the anchor."""
        history: dict[float, list[float]] = {}
        for _ in range(_MAX_SWEEPS):
            if self.is_whole:
                return 0.0
            groups = self._grouped_snapshots(points)
            allowed = tol * len(points) / np.sqrt(max(len(groups), 1))
            directions = []
            estimates = []
            for group, snapshots in groups.items():
                if sum(snapshot.size**2 for _, snapshot in snapshots) < _KEPT * allowed:
                    continue
                earlier = history.setdefault(group, [])
                if group not in preconditioners:
                    shift = self._shift(self.rate * self._ratio**group)
                    preconditioners[group] = Preconditioner(self, anchor, shift)
                elif len(earlier) > 2 and earlier[-1] > max(allowed, earlier[-3] / _PROGRESS):
                    point, snapshot = snapshots[self.random.integers(len(snapshots))]
                    shift = abs(snapshot.s) if self._is_diffusive else snapshot.s
                    preconditioners[group] = Preconditioner(self, point, shift)
                    earlier.clear()
                errors, found = self._corrections(preconditioners[group], snapshots)
                earlier.append(errors.sum())
                estimates.append(errors.sum())
                least = min(allowed, errors.sum()) if always else allowed
                directions.append(found[:, errors > _KEPT * least])
                tick()
            estimate = float(np.linalg.norm(estimates)) / len(points)
            grew = bool(directions) and self._extend(np.hstack(directions))
            if estimate <= tol or not grew:
                break
        return estimate

    def snapshots(self, point: Point) -> list[Snapshot]:
        """Those of the projected member. The steady state counts as much as all frequencies."""
        member = Member(self.small, point, self.is_definite)
        try:
            poles = member.poles(self.rate)
        except np.linalg.LinAlgError:  # It is definite at the centre, and not here.
            member.is_definite = False
            poles = member.poles(self.rate * np.sqrt(2))
        nodes, widths = frequencies(poles, self.interval, self.family.dt, self.random)

        def metric(s: complex) -> np.ndarray:
            return self.small_metric(member, abs(s))

        drives = input_factors(self.interval, nodes, self.family.inputs)
        found = member.snapshots(nodes, widths, drives, metric, self.random)
        if self.steady:
            each = np.eye(self.family.inputs)[None]
            found += member.snapshots(np.zeros(1, complex), np.ones(1), each, metric, self.random)
        return found

    def small_metric(self, member: Member, rate: float) -> np.ndarray:
        """The energy norm at this frequency in the basis, or one of the same units."""
        if self.is_dissipative:
            return np.asarray(symmetric_part(member.dynamic_matrix(rate)))
        growth = self.diagonal(member.point, rate).sum() / (self._units**2).sum()
        return np.asarray(growth * np.eye(self.basis.shape[1]))

    def diagonal(self, point: Point, rate: float) -> np.ndarray:
        """The moduli of the diagonals in `D(rate)`, added up."""
        total = np.zeros(self.size)
        for name, factor in factors_at(self.family, point, rate).items():
            total += abs(factor * self._diagonal_of(name, point))
        return total

    def _diagonal_of(self, name: str, point: Point) -> np.ndarray:
        pairs = zip(self.family.terms[name], self._diagonals[name], strict=True)
        return np.asarray(sum(term.coefficient(point) * diagonal for term, diagonal in pairs))

    def _highest_frequency(self) -> float:
        """About that of the mesh. Stiff penalty springs and tiny masses are passed over."""
        if self.family.dt is not None:
            return 1 / self.family.dt
        first_order = self.family.kind is LQOSystem
        names = ("A", "E") if first_order else ("stiffness", "mass")
        stiffness, mass = (abs(self._diagonal_of(name, self.family.centre)) for name in names)
        present = (stiffness > 0) & (mass > 0)
        if not present.any():
            return max(self.interval.rates(), default=1.0)
        ratio = float(np.quantile(stiffness[present] / mass[present], 0.9))
        return ratio if first_order else ratio**0.5

    def _typical_frequency(self) -> float:
        rates = self.interval.rates()
        if self.interval.is_bounded_band:
            return float(np.sqrt(max(min(rates), max(rates) / _RATIO) * max(rates)))
        # The lowest poles of a mesh lie some decades below its highest.
        below_top = self._top / (_RATIO_DIFFUSIVE if self.family.kind is LQOSystem else _RATIO**2)
        return min(max([below_top, *rates]), self._top)

    def _shift(self, rate: float) -> complex:
        """Real factors cost a third, and serve a definite family, apart from a narrow band."""
        rates = self.interval.rates()
        is_narrow = self.interval.is_bounded_band and 2 * np.min(self.interval.ends[0]) > max(rates)
        if self._is_diffusive or (self.is_definite and not is_narrow):
            return rate
        return rate * (0.1 + 1j)

    def _first_directions(self) -> np.ndarray:
        """Responses to the loads and outputs at the centre, and what they do at first."""
        terms = self.family.terms
        ports = [term.matrix for term in terms["B"]]
        ports += [term.matrix.T for name in ROWS for term in terms.get(name, ())]
        loads = np.hstack(ports)
        loads = loads / safe_divisor(np.linalg.norm(loads / self._units[:, None], axis=0))
        if loads.shape[1] > 2 * _MIXTURES:
            loads = loads @ self.random.normal(size=(loads.shape[1], 2 * _MIXTURES))
        responses = self._preconditioners[0].solve(loads)
        if self.interval.is_bounded_band:
            return responses
        return np.hstack([responses, loads / self._units[:, None] ** 2])

    def _grouped_snapshots(
        self, points: Sequence[Point]
    ) -> dict[float, list[tuple[Point, Snapshot]]]:
        """By the nearest shift `rate × ratioᵏ`. For the steady state, `k` is minus infinity."""
        groups: dict[float, list[tuple[Point, Snapshot]]] = {}
        for point in points:
            for snapshot in self.snapshots(point):
                place = np.log(abs(snapshot.s) / self.rate) / np.log(self._ratio)
                groups.setdefault(float(np.round(place)), []).append((point, snapshot))
        return groups

    def _corrections(
        self, preconditioner: "Preconditioner", snapshots: list[tuple[Point, Snapshot]]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Directions outside the basis, and about how much error each accounts for."""
        primal, dual = self._residuals(preconditioner, snapshots)
        found = np.hstack([preconditioner.solve(primal), preconditioner.solve(dual, True)])
        small = Member(self.small, preconditioner.point, self.is_definite)
        metric = self.small_metric(small, preconditioner.rate)
        images = self.basis.T @ preconditioner.energy(found)
        found -= self.basis @ np.linalg.solve(metric, images)
        errors, mixtures = np.linalg.eigh(symmetric_part(found.T @ preconditioner.energy(found)))
        return np.maximum(errors[::-1], 0), found @ mixtures[:, ::-1]

    def _residuals(
        self, preconditioner: "Preconditioner", snapshots: list[tuple[Point, Snapshot]]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Mixtures of all `B u − D x`, and of the duals'. Each term is applied only once."""
        sums: dict[tuple[bool, str, int], np.ndarray] = {}
        softness: dict[float, float] = {}
        for point, snapshot in snapshots:
            if id(point) not in softness:
                softness[id(point)] = preconditioner.softness(point)
            factors = factors_at(self.family, point, snapshot.s)
            sides = (
                (False, snapshot.states, {"B": snapshot.inputs}),
                (True, snapshot.duals, snapshot.outputs),
            )
            for is_dual, solution, loads in sides:
                shape = (solution.shape[1], _MIXTURES)
                mixture = self.random.normal(size=shape) + 1j * self.random.normal(size=shape)
                mixture *= np.sqrt(softness[id(point)] / (2 * _MIXTURES))
                parts = loads | {name: -factor * solution for name, factor in factors.items()}
                for name, part in parts.items():
                    mixed = part @ mixture
                    for index, term in enumerate(self.family.terms[name]):
                        key = (is_dual, name, index)
                        sums[key] = sums.get(key, 0) + term.coefficient(point) * mixed

        primal, dual = (
            self._applied(
                {key[1:]: X for key, X in sums.items() if key[0] == side},
                side,
                preconditioner.is_complex,
            )
            for side in (False, True)
        )
        return primal, dual

    def _applied(
        self, parts: dict[tuple[str, int], np.ndarray], transpose: bool, is_complex: bool
    ) -> np.ndarray:
        """The sum of each large term times its part, which is in the basis for a square term."""
        blocks = {key: np.hstack([X.real, X.imag][: 1 + is_complex]) for key, X in parts.items()}
        total = np.zeros((self.size, _MIXTURES * (1 + is_complex)))
        squares = [key for key in blocks if key[0] not in ("B", *ROWS)]

        def add(name: str, index: int, X: np.ndarray) -> None:
            matrix = self.family.terms[name][index].matrix
            if role_of(name) not in QUADRATIC:
                matrix = to_scipy(matrix).T if transpose else to_scipy(matrix)
            np.add(total, matrix @ X, out=total)

        for key in blocks:
            if key not in squares:
                add(*key, blocks[key])
        # One product with the basis for many terms reads it once.
        for start in range(0, len(squares), _TERMS_AT_ONCE):
            keys = squares[start : start + _TERMS_AT_ONCE]
            lifted = self.basis @ np.hstack([blocks[key] for key in keys])
            for key, X in zip(keys, np.hsplit(lifted, len(keys)), strict=True):
                add(*key, X)
        return total[:, :_MIXTURES] + 1j * total[:, _MIXTURES:] if is_complex else total

    def _extend(self, directions: np.ndarray) -> bool:
        """Add what is new in these directions, as far as there is room; say whether any was."""
        units = self._units[:, None]
        new = directions * units
        new /= safe_divisor(np.linalg.norm(new, axis=0))
        for threshold in (_INDEPENDENT, 0.5):  # The second pass removes the rounding of the first.
            new -= units * (self.basis @ (self.basis.T @ (units * new)))
            new, R, _ = scipy.linalg.qr(new, mode="economic", pivoting=True, check_finite=False)
            new = new[:, : np.count_nonzero(abs(R.diagonal()) > threshold)]
        new = new[:, : self.capacity - self.basis.shape[1]]
        if not new.shape[1]:
            return False
        self.basis = np.ascontiguousarray(np.hstack([self.basis, new / units]))
        self.small = self.projector.projected(self.family, self.basis)
        return True


class Preconditioner:
    """The large `D(s)` at one point. Sparse factors live in the cache, which may drop them."""

    def __init__(self, space: Space, point: Point, shift: complex):
        self.space = space
        self.point = point
        self.rate = abs(shift)
        self._matrix: Any = self._combined(shift)
        self.is_complex = self._matrix.dtype.kind == "c"
        self._energy = to_scipy(self._combined(self.rate))
        self._diagonal = space.diagonal(point, self.rate)
        self._dense_factors = None
        if not isinstance(self._matrix, SparseMatrix):
            self._dense_factors = scipy.linalg.lu_factor(self._matrix, check_finite=False)

    def _combined(self, s: complex) -> Any:
        family = self.space.family
        parts = [
            (factor * term.coefficient(self.point), term.matrix)
            for name, factor in factors_at(family, self.point, s).items()
            for term in family.terms[name]
        ]
        factors = np.array([factor for factor, _ in parts])
        matrices = stored_alike([X for _, X in parts])
        real = combination(list(factors.real), matrices)
        if not factors.imag.any():
            return real
        imaginary = combination(list(factors.imag), matrices)
        if isinstance(real, SparseMatrix):
            return replace(real, values=real.values + 1j * imaginary.values)
        return real + 1j * imaginary

    def solve(self, X: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Real columns that span the solutions."""
        if self._dense_factors is None:
            found = factorization(self._matrix.pattern, self._matrix.values).solve(X, transpose)
        else:
            found = scipy.linalg.lu_solve(
                self._dense_factors, X, int(transpose), check_finite=False
            )
        if not np.isfinite(found).all():
            raise ModelError(
                f"The family's equations are singular at {point_in_words(self.point)}. Check for "
                "coordinates that no term acts on, and narrow the ranges."
            )
        return np.asarray(np.hstack([found.real, found.imag]) if self.is_complex else found)

    def energy(self, X: np.ndarray) -> np.ndarray:
        """The matrix of `Space.small_metric` times full columns."""
        if self.space.is_definite:
            return np.asarray(self._energy @ X)
        if self.space.is_dissipative:
            return np.asarray((self._energy @ X + self._energy.T @ X) / 2)
        squares = self.space._units[:, None] ** 2
        return np.asarray(self._diagonal.sum() / squares.sum() * squares * X)

    def softness(self, point: Point) -> float:
        """By about how much these factors may underrate the errors at a softer point."""
        own = self.space.diagonal(point, self.rate)
        return float(np.max(self._diagonal[own > 0] / own[own > 0]))

    def is_definite(self) -> bool:
        """Whether the symmetric part of a real `D(s)` is, by the signs of its pivots."""
        if not isinstance(self._matrix, SparseMatrix):
            return not scipy.linalg.lapack.dpotrf(self._energy + self._energy.T)[1]
        if not (self._energy.diagonal() > 0).all():
            return False
        negative = None
        if self.space.projector.is_symmetric:
            negative = factorization(self._matrix.pattern, np.asarray(self._matrix.values)).negative
        if negative is None:
            part = SparseMatrix.from_scipy(self._energy + self._energy.T)
            negative = Factorization(part.pattern, np.asarray(part.values), inertia=True).negative
        return negative == 0
