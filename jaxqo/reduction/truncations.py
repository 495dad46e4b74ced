"""The reduced models that one pair of Gramians gives, by the method that the options ask for."""

import functools
from collections.abc import Callable

from jaxqo._support.types import Real
from jaxqo.balancing.balanced import Balanced
from jaxqo.balancing.options import Options
from jaxqo.errors import OptionError
from jaxqo.linalg.dense.subspace import resolved
from jaxqo.linalg.pencil.interpolation import band_shift
from jaxqo.models.base import System
from jaxqo.models.realization import Realization
from jaxqo.reduction.measure import estimated_error
from jaxqo.reduction.methods.balanced import balanced_truncation, leading_part
from jaxqo.reduction.methods.residualised import matching_steady_state, residualised_at
from jaxqo.reduction.methods.second_order import (
    Displacements,
    displacements_of,
    second_order_truncation,
)
from jaxqo.reduction.methods.stabilised import (
    Mixture,
    best_stable,
    depends_on_order,
    first_stable,
    mixture_of,
)
from jaxqo.reduction.projection import Projection
from jaxqo.solvers.plan import Plan

_SPARE_STATES = 256  # Padding that a batch of models of several sizes may well ask for.


def truncate_as_planned(
    system: System, balanced: Balanced, options: Options, plan: Plan | None
) -> Projection:
    """The model of the given order, with fixed shapes and no measuring, as a trace needs it."""
    if options.order is None or options.error is not None:
        raise OptionError(
            "Under jit, vmap or grad, shapes are fixed; pass order as well as tol, and no error. "
            "result.info.order of an eager call is the order to pass."
        )
    if options.order > 2 * system.order + _SPARE_STATES:
        raise OptionError(
            f"Order {options.order} is far above the model's {system.order} states. Under jit, "
            "vmap or grad, the reduced model has as many as are asked for; lower it."
        )
    order = options.order - kept_poles(balanced, options)
    if options.second_order:
        if options.tol is not None:  # The order is then only a limit, and need not be even.
            order = max(order - order % 2, 2)
        return second_order_truncation(system, displacements_of(system, balanced), order, None)
    if not (options.stabilise and order):
        return completed(balanced_truncation(balanced, max(order, 1), options.cutoff), options)
    mixture = mixture_of(balanced, options, order, plan)
    return completed(first_stable(mixture, order, options.cutoff, first_trial(plan)), options)


def first_trial(plan: Plan | None) -> Real:
    """Where a traced scan for a stable model starts."""
    if plan is None or plan.stabilising_trial is None:
        return 0.0
    return plan.stabilising_trial


def kept_poles(balanced: Balanced, options: Options) -> int:
    """The states of the order that go to kept poles. A second-order model has no separate ones."""
    kept = balanced.prepared.model.kept
    if kept is None or options.second_order:
        return 0
    if options.order is not None and options.order < kept.poles:
        raise OptionError(
            f"The model has {kept.poles} poles that must be kept, so order {options.order} is too "
            "low; raise it."
        )
    return kept.poles


def completed(projection: Projection, options: Options) -> Projection:
    """With the static part that a plain truncation would lose, where it is needed."""
    assert projection.prepared is not None
    if options.match_steady_state:
        return matching_steady_state(projection, options.interval)
    if projection.prepared.plan.keeps_constraints and options.interval.is_bounded_band:
        # The feedthrough that the constraints give has no singular value, so it would be dropped.
        point = band_shift(*options.interval.pieces()).astype(projection.V.dtype)
        return residualised_at(projection, options.interval, point)
    return projection


class Truncations:
    """Concrete truncations of any order, which share their work. Orders leave out kept poles.

    Attributes:
        step: The states that one more coordinate adds: 2 in a second-order model, and otherwise 1.
        lowest: The least order that makes sense.
        highest: The most that the options and the Gramians' rank allow.
    """

    def __init__(self, system: System, balanced: Balanced, options: Options):
        self.system = system
        self.balanced = balanced
        self.options = options
        self.kept = kept_poles(balanced, options)
        self._mixtures: dict[int, Mixture] = {}

        rank = int(resolved(balanced.svd.values, options.cutoff).sum()) or 1
        allowed = system.order if options.order is None else options.order - self.kept
        self.step = 2 if options.second_order else 1
        if options.second_order:
            self.lowest, self.highest = self._second_order_range(rank, allowed)
        else:
            self.highest = min(allowed, rank)
            self.lowest = min(1, self.highest)

    def plain(self, order: int) -> Projection:
        """The model of this order, stable or not."""
        if self.options.second_order:
            return second_order_truncation(self.system, self._motion, order, self.options.initial)
        return completed(leading_part(self._largest, order), self.options)

    def stable(
        self, order: int, error_of: Callable[[Realization], float] | None = None
    ) -> Projection:
        """The best stable model of this order, by `error_of` or else by an estimate."""
        if self.options.second_order or not order:
            return self.plain(order)
        key = order if depends_on_order(self.balanced) else 0
        if key not in self._mixtures:
            self._mixtures = {key: mixture_of(self.balanced, self.options, order, None)}
        mixture = self._mixtures[key]

        complete = functools.partial(completed, options=self.options)
        return best_stable(
            lambda trial: complete(mixture.truncation(trial, order, self.options.cutoff)),
            error_of or estimated_error(self.balanced, self.options, order, complete),
        )

    def _second_order_range(self, rank: int, allowed: int) -> tuple[int, int]:
        options = self.options
        lowest = 2 * max(int(self._motion.kept_shapes), 1)
        if self._motion.kept_shapes and allowed < lowest:
            raise OptionError(
                f"The kept poles take {lowest // 2} coordinates, so order {allowed} is too low; "
                "raise it."
            )
        if options.tol is None and options.error is None:
            return lowest, allowed
        if options.tol is None:
            # A static deflection has next to no singular value, and yet needs its coordinate.
            wanted = 2 * int(resolved(self._motion.svd.values).sum())
        else:
            wanted = rank + rank % 2 + 2 * int(self._motion.kept_shapes)
        return lowest, max(min(wanted, allowed) // 2 * 2, lowest)

    @functools.cached_property
    def _largest(self) -> Projection:
        return balanced_truncation(self.balanced, max(self.highest, 1), self.options.cutoff)

    @functools.cached_property
    def _motion(self) -> Displacements:
        return displacements_of(self.system, self.balanced)
