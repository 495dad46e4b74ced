"""The search for the smallest order whose measured error meets a goal."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxqo._support.progress import progress_bar
from jaxqo.reduction.measure import ErrorMeasure, Measured
from jaxqo.reduction.projection import Projection
from jaxqo.reduction.truncations import Truncations

# Errors do not fall steadily with the order, so near the goal and at low orders all are tried.
_FAR_FROM_GOAL = 100
_LINEAR_SEARCH_LIMIT = 100
# Measurements after which the search bisects, and so ends within a few more orders.
_MEASUREMENT_BUDGET = 400
_MISJUDGED = 2  # An exact error this many times the quick one shows a resonance that was missed.
_REFERENCE_ACCURACY = 1e-4  # Of the goal: how well a large model is represented when measuring.


class Found(NamedTuple):
    """The chosen model, and what is known of its error.

    Attributes:
        projection: The model.
        measured: Its error, if one was asked for.
        unstable_error: The least error that an unstable model reached, where stable ones were
            sought.
        order: The order that was tried, without kept poles.
    """

    projection: Projection
    order: int
    measured: Measured | None = None
    unstable_error: float = np.inf

    @property
    def error(self) -> float:
        return np.inf if self.measured is None else self.measured.error


def smallest_order(truncations: Truncations, goal: float, highest: int | None = None) -> Found:
    """The first model that meets the goal, up to the order `highest`; or else the best one."""
    with progress_bar("Orders") as bar:
        search = _Search(truncations, goal, highest, bar.update)
        failed = truncations.lowest - truncations.step
        order = truncations.lowest
        while not search.meets_goal(order):
            if order >= search.highest:
                return search.best()
            failed = order
            order = min(search.next_order(order), search.highest)
        return search.result(search.lowest_between(failed, order))


class _Search:
    """The orders that have been tried, with their models and errors."""

    def __init__(
        self,
        truncations: Truncations,
        goal: float,
        highest: int | None,
        report: Callable[[], object],
    ):
        self.truncations = truncations
        self.goal = goal
        self.highest = max(
            min(truncations.highest, highest or truncations.highest), truncations.lowest
        )
        self.report = report
        prepared = truncations.balanced.prepared
        interval = truncations.options.interval
        self.measure = ErrorMeasure(
            prepared.model, prepared.weights, interval, _REFERENCE_ACCURACY * goal
        )
        self.tried: dict[int, Found] = {}
        self.confirmed: set[int] = set()
        self.unstable_error = np.inf

    @property
    def bisects(self) -> bool:
        return self.measure.is_costly or self.measure.count > _MEASUREMENT_BUDGET

    def meets_goal(self, order: int) -> bool:
        """By a quick measurement, and then by an exact one."""
        if order not in self.tried:
            self.tried[order] = self._screened(order)
            self.report()
        return self.tried[order].error <= self.goal and self._confirmed(order).error <= self.goal

    def next_order(self, order: int) -> int:
        step = self.truncations.step
        if self.bisects:
            return order + max(order // step, 4) * step
        if self.tried[order].error <= _FAR_FROM_GOAL * self.goal and order <= _LINEAR_SEARCH_LIMIT:
            return order + step
        # Each trial costs an H2 error, so grow by an eighth. The search steps back afterwards.
        return order + step + order // 8 // step * step

    def lowest_between(self, failed: int, passed: int) -> int:
        step = self.truncations.step
        while passed - failed > step:
            trial = passed - step
            if self.bisects:
                trial = failed + (passed - failed) // (2 * step) * step
            if self.meets_goal(trial):
                passed = trial
            elif self.bisects:
                failed = trial
            else:
                break
        return passed

    def best(self) -> Found:
        """The model with the least error, unless its exact measurement tells otherwise."""
        order = min(self.tried, key=lambda order: self.tried[order].error)
        screened = self.tried[order].error
        if self._confirmed(order).error > _MISJUDGED * screened:
            return self.best()
        return self.result(order)

    def result(self, order: int) -> Found:
        return self._confirmed(order)._replace(unstable_error=self.unstable_error)

    def _screened(self, order: int) -> Found:
        projection = self.truncations.plain(order)
        measured = self.measure(projection.model)
        if not self.truncations.options.stabilise:
            return Found(projection, order, measured)
        self.unstable_error = min(self.unstable_error, measured.error)
        # The scan for a stable model is dear, and seldom gains much accuracy.
        if measured.error < _FAR_FROM_GOAL * self.goal or order == self.highest:
            projection = self.truncations.stable(order, lambda model: self.measure(model).error)
            measured = self.measure(projection.model)
        if not projection.stable:
            measured = measured._replace(error=np.inf)
        return Found(projection, order, measured)

    def _confirmed(self, order: int) -> Found:
        found = self.tried[order]
        is_open = order not in self.confirmed and self.measure.needs_confirming
        if is_open and np.isfinite(found.error):
            self.tried[order] = found._replace(measured=self.measure(found.projection.model, True))
            self.confirmed.add(order)
        return self.tried[order]
