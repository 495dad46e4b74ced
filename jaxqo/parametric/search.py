"""Choose sample points until a small family holds at points that it has not seen.

Each round compresses the responses at the points so far, and draws fresh ones. The space is grown
to hold the full model's responses there, and the small family is measured against it. Where it
fails, the fresh points join the others.
"""

import logging
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxqo.balancing.options import Options
from jaxqo.models.system import LQOSystem
from jaxqo.parametric.box import Box, Point
from jaxqo.parametric.compression import Bases, Choice, candidate_bases, lowest_order
from jaxqo.parametric.measure import Errors, Yardstick
from jaxqo.parametric.space import Space

_FRESH_POINTS = 24
_MAX_ROUNDS = 8
_MAX_DOUBTS = 3  # How often direct solves may call for a tighter space before that is given up.
_MAX_CLIMBS = 3  # Steps from the worst point towards a worse corner.
_MARGIN = 0.6  # Of the goal, at the chosen points, which leaves room for those between them.
# The space's estimate may be this share of the goal. On meshes, its true error was a fifth of that.
_SPACE_SHARE = 1 / 3
_FIRST_TOLERANCE = 1e-3  # Of the space, while the error that an order gives is not yet known.
_LEAST_TOLERANCE = 1e-13
_TIGHTER = 30  # The step of the space's tolerance, once it has proved too loose.
_DRIFT = 0.2  # Of the error: how much direct solves at the worst point may change the reference.
_OVERFITTED = 2  # With a fixed order, fresh points may be this many times worse than chosen ones.

_log = logging.getLogger("jaxqo")


class Checked(NamedTuple):
    """A point, as fractions of the ranges, and the small family's errors there."""

    fractions: np.ndarray
    errors: Errors


class Outcome(NamedTuple):
    """The end of a search.

    Attributes:
        choice: The bases and the order.
        checked: All points at which that choice was measured.
        doubt: The estimated relative error of the reference that it was measured against.
    """

    choice: Choice
    checked: list[Checked]
    doubt: float


class Search:
    """The state of one reduction: the space, its tolerance, and the points chosen so far."""

    def __init__(
        self, space: Space, options: Options, needs_stability: bool, tick: Callable[[], object]
    ):
        self.space = space
        self.options = options
        self.needs_stability = needs_stability
        self.tick = tick
        self.box = Box(space.family.parameters)
        self.chosen = list(self.box.first_points())
        self.corners = list(self.box.more_corners())  # They shape the basis, and are not measured.
        self.margin = _MARGIN
        self.tolerance = _SPACE_SHARE * options.error if options.error else _FIRST_TOLERANCE
        self._estimate = 0.0
        self._yardsticks: dict[tuple[float, ...], Yardstick] = {}

    def run(self) -> Outcome:
        """The rounds, until the small family holds and direct solves confirm the reference."""
        self._enrich(self.chosen + self.corners)
        rounds = 0
        doubts = 0
        while True:
            rounds += 1
            is_last = rounds == _MAX_ROUNDS
            choice = self._choose()
            allowed = self._allowed(choice)
            known = [Checked(x, choice.errors[self._yardstick(x)]) for x in self.chosen]
            fresh = self._check(choice, self.box.fresh_points(_FRESH_POINTS))
            fresh += self._climb(choice, known + fresh, allowed)
            checked = known + fresh
            _log.debug("%d points, %d columns: %.1e", len(known), choice.columns, _worst(checked))
            if _worst(checked) <= allowed or is_last:
                drift = self._confirm(choice, checked)
                unresolved = self._estimate if self._estimate > self.tolerance else 0.0
                outcome = Outcome(choice, checked, max(drift, unresolved))
                is_sound = drift <= _DRIFT * max(_worst(checked), self.options.error or 0)
                if is_last:
                    return outcome
                doubts += not is_sound
                may_tighten = not is_sound and doubts <= _MAX_DOUBTS
                is_settled = not (may_tighten and self._tighten(self.tolerance / _TIGHTER))
                if is_settled and _worst(checked) <= allowed:
                    return outcome
            if _worst(checked) > allowed:
                self.chosen += [point.fractions for point in fresh]
                if rounds > 1:  # More points alone were not enough.
                    self.margin *= _MARGIN

    def _allowed(self, choice: Choice) -> float:
        """The error that other points may have: the goal, unless the order was cut short of it."""
        goal = self.options.error or 0
        return goal if choice.error <= goal else _OVERFITTED * choice.error

    def _choose(self) -> Choice:
        """The best of the candidate bases, against a space that is well ahead of its error."""
        goal = self.options.error and self.margin * self.options.error
        while True:
            yardsticks = [self._yardstick(fractions) for fractions in self.chosen]
            first, *others = candidate_bases(self.space, self._points(self.chosen + self.corners))
            best = lowest_order(first, yardsticks, goal, self._most(first), self.tick)
            for bases in others:
                most = self._most(bases)
                if goal and best.error <= goal:
                    most = min(most, best.columns)
                other = lowest_order(bases, yardsticks, goal, most, self.tick)
                best = min(
                    other, best, key=lambda found: (max(found.error, goal or 0), found.columns)
                )
            needed = _SPACE_SHARE * max(best.error, self.options.error or 0)
            if needed >= self.tolerance:
                return best
            if not self._tighten(max(needed / 2, self.tolerance / _TIGHTER**2)):
                return best

    def _most(self, bases: Bases) -> int:
        """The columns that `order` and `tol` allow."""
        most = int(np.count_nonzero(bases.values > self.options.cutoff))
        if self.options.order is None:
            return most
        states_per_column = 1 if self.space.family.kind is LQOSystem else 2
        return min(most, self.options.order // states_per_column)

    def _tighten(self, tolerance: float) -> bool:
        """Grow the space to a lower tolerance; say whether that can still change anything."""
        if self.space.is_whole or self.space.is_full or self.tolerance <= _LEAST_TOLERANCE:
            return False
        self.tolerance = max(tolerance, _LEAST_TOLERANCE)
        self._enrich(self.chosen + self.corners)
        self._yardsticks.clear()
        return True

    def _check(self, choice: Choice, points: Sequence[np.ndarray] | np.ndarray) -> list[Checked]:
        self._enrich(points)
        checked = []
        for fractions in points:
            checked.append(
                Checked(fractions, self._yardstick(fractions)(choice.family, exact=True))
            )
            self.tick()
        return checked

    def _climb(self, choice: Choice, checked: list[Checked], allowed: float) -> list[Checked]:
        """Move one parameter of the worst point at a time, which finds bad corners among many."""
        found: list[Checked] = []
        for _ in range(_MAX_CLIMBS):
            worst = max(checked + found, key=lambda point: point.errors.worst)
            seen = {tuple(point.fractions) for point in checked + found}
            moves = [x for x in self.box.neighbours(worst.fractions) if tuple(x) not in seen]
            if not moves or worst.errors.worst > allowed:
                break
            found += self._check(choice, moves)
        return found

    def _confirm(self, choice: Choice, checked: list[Checked]) -> float:
        """Measure the worst point again, with the full model factored right there.

        Its entry in `checked` is replaced. The result is how much the reference has changed.
        """
        if self.space.is_whole:
            return 0.0
        index = int(np.argmax([point.errors.worst for point in checked]))
        fractions = checked[index].fractions
        before = self.space.small
        point = self.box.point(fractions)
        self.space.enrich_directly(point, self.tolerance / 3, self.tick)
        self._yardsticks.pop(tuple(fractions))
        yardstick = self._yardstick(fractions)
        checked[index] = Checked(fractions, yardstick(choice.family, exact=True))
        return yardstick.distance(before)

    def _enrich(self, points: Sequence[np.ndarray] | np.ndarray) -> None:
        self._estimate = self.space.enrich(self._points(points), self.tolerance, self.tick)

    def _points(self, points: Sequence[np.ndarray] | np.ndarray) -> list[Point]:
        return [self.box.point(fractions) for fractions in points]

    def _yardstick(self, fractions: np.ndarray) -> Yardstick:
        """Made once for each point, after the space has been grown to hold its responses."""
        key = tuple(fractions)
        if key not in self._yardsticks:
            point = self.box.point(fractions)
            self._yardsticks[key] = Yardstick(self.space, point, self.needs_stability)
        return self._yardsticks[key]


def _worst(checked: list[Checked]) -> float:
    return max(point.errors.worst for point in checked)
