"""Choose the reduced model of an eager call: its order, and for `error=` also its Gramians."""

import contextlib
import warnings
from typing import NamedTuple

from jaxqo._support.limits import MAX_RESOLVING_PANELS
from jaxqo._support.tracing import replace
from jaxqo.balancing.balanced import Balanced, Record
from jaxqo.balancing.options import Options
from jaxqo.balancing.search import search
from jaxqo.errors import JaxqoWarning, TooLargeError
from jaxqo.linalg.small import epsilon
from jaxqo.models.base import System
from jaxqo.reduction.order import Found, smallest_order
from jaxqo.reduction.truncations import Truncations
from jaxqo.solvers.base import Solver
from jaxqo.solvers.quadrature.solver import Quadrature

_TIGHT_TOLERANCE = 0.8  # As a power of the machine epsilon: about the most that a solver reaches.


class Selection(NamedTuple):
    """The chosen model, among the truncations of the Gramians that gave it."""

    truncations: Truncations
    found: Found
    record: Record = Record()  # Of all solves, also those whose Gramians were not chosen.

    @property
    def balanced(self) -> Balanced:
        return self.truncations.balanced

    @property
    def only_kept(self) -> bool:
        """Whether the kept poles take up the whole order, and leave no state to the truncation."""
        return self.truncations.kept > 0 and not (self.found.order and self.found.projection.order)

    @property
    def is_capped(self) -> bool:
        """Whether the user's `order` is what ended the search."""
        truncations = self.truncations
        order = truncations.options.order
        return (
            order is not None and truncations.highest + truncations.kept > order - truncations.step
        )


def select(system: System, balanced: Balanced, options: Options) -> Selection:
    """The model of the given order, or of the smallest order that meets `options.error`."""
    truncations = Truncations(system, balanced, options)
    if options.error is None:
        method = truncations.stable if options.stabilise else truncations.plain
        found = Found(method(truncations.highest), truncations.highest)
        return Selection(truncations, found, balanced.record)

    attempts = list(balanced.record.attempts)

    def solve_again(purpose: str, solver: Solver | None, from_zero: bool) -> Truncations:
        changed = replace(options, solver=solver)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxqoWarning)  # The first solve has given them.
            again = search(system, changed, from_zero)
        attempts.extend(attempt.made_for(purpose) for attempt in again.record.attempts)
        return Truncations(system, again, changed)

    goal = options.error
    if options.interval.starts_late and not balanced.prepared.plan.from_zero:
        whole = solve_again("the window from zero", options.solver, True)
        best = _for_late_window(truncations, whole, goal)
    else:
        best = Selection(truncations, smallest_order(truncations, goal))

    # Singular values below the solver's tolerance are noise, and so are the states that they pick.
    if not (
        best.found.error <= goal or best.is_capped or best.balanced.prepared.source is not None
    ):
        solver = _tightened(best.balanced)
        with contextlib.suppress(TooLargeError):
            tight = solve_again("more digits", solver, best.balanced.prepared.plan.from_zero)
            other = Selection(tight, smallest_order(tight, goal))
            best = min(best, other, key=lambda selection: selection.found.error)
    return best._replace(record=Record(*attempts))


def _tightened(balanced: Balanced) -> Solver:
    """Factors from samples are accurate to rounding, and those of a dense Gramian to its root."""
    tol = epsilon(balanced.hankel.dtype) ** _TIGHT_TOLERANCE
    solver = balanced.solver.tightened(tol) or Quadrature(tol=tol, max_panels=MAX_RESOLVING_PANELS)
    # With the plan, it gets the same small model in place of a large one.
    return solver.with_plan(balanced.prepared.plan)


def _for_late_window(own: Truncations, whole: Truncations, goal: float) -> Selection:
    """The better of the window's own Gramians and those of the whole window from zero.

    The Hankel product of Gramians on `[a, b]` holds the impulse response on `[2a, 2b]`. It misses
    how the state gets to `a`, so its truncations need not come near the response on `[a, b]`.
    """
    first = Selection(whole, smallest_order(whole, goal))
    highest = first.found.order if first.found.error <= goal else None
    second = Selection(own, smallest_order(own, goal, highest))
    return second if second.found.error <= max(goal, first.found.error) else first
