"""Carry out a plan: pure, of fixed shapes, and differentiable."""

import functools
from collections.abc import Callable
from typing import TypeAlias

from jaxqo._support.limits import MAX_DENSE_STATES
from jaxqo._support.placement import Placement, has_accelerator, takes_device_route
from jaxqo._support.tracing import replace
from jaxqo.balancing.balanced import Balanced
from jaxqo.balancing.defaults import Case, run
from jaxqo.balancing.definite import definite_gramians
from jaxqo.balancing.options import Options
from jaxqo.balancing.stages import interval_for, prepare_for
from jaxqo.balancing.traced_coordinates import in_searched_coordinates
from jaxqo.balancing.weights import weigh
from jaxqo.errors import warn
from jaxqo.intervals import Interval
from jaxqo.models.base import System
from jaxqo.preparation.coordinates import (
    equilibrated_units,
    in_coordinates,
)
from jaxqo.preparation.prepared import Prepared
from jaxqo.solvers.base import Solver
from jaxqo.solvers.dense.solver import DenseSolver
from jaxqo.solvers.krylov.solver import RationalKrylov
from jaxqo.solvers.plan import Plan, Signature

Solve: TypeAlias = Callable[[Prepared, Interval, Solver | None], Balanced]


def given_plan(system: System, solver: Solver | None) -> Plan | None:
    """The plan that a solver carries into a traced call. One for another model is left aside."""
    plan = None if solver is None else solver.plan
    if plan is None or plan.fits(system):
        return plan
    warn(
        f"The solver's plan was made for {plan.signature}, and does not fit "
        f"{Signature.of(system)}, so only the solver's own settings are used. Plan with an eager "
        "call on this model, and pass its result.solver."
    )
    return None


def on_own_interval(plan: Plan | None) -> Plan | None:
    """The plan for a function whose answer is defined by the interval, unlike a reduced model."""
    return None if plan is None else replace(plan, from_zero=False)


def solved(prepared: Prepared, interval: Interval, solver: Solver | None) -> Balanced:
    """One solve, with no choice left open."""
    return Balanced.of(prepared, run(Case(prepared, interval, solver)))


def compute(system: System, options: Options, plan: Plan | None, solve: Solve = solved) -> Balanced:
    """The balanced Gramians of traced values. With no plan, choices are made from shapes alone."""
    from_zero = plan is not None and plan.from_zero
    interval = interval_for(options, from_zero)
    prepared = prepare_for(system, interval, options, plan).choosing(from_zero=from_zero)
    balance = functools.partial(_as_planned, solver=options.solver, plan=plan, solve=solve)
    prepared = weigh(prepared, options, plan, functools.partial(balance, interval=interval))
    if options.definite:
        balanced = definite_gramians(prepared, interval, functools.partial(balance, plan=None))
    else:
        balanced = balance(prepared, interval)
    return replace(balanced, placement=_placement(balanced))


def _as_planned(
    prepared: Prepared, interval: Interval, solver: Solver | None, plan: Plan | None, solve: Solve
) -> Balanced:
    """One solve, in the plan's coordinates."""
    if not (Case(prepared, interval, solver).has_closed_form or prepared.source is not None):
        prepared = in_good_coordinates(prepared, interval, solver, plan)
    if plan is not None:
        return solve(prepared.choosing(assumes_stable=plan.assumes_stable), interval, solver)
    # Nothing is known of the poles, so the solve must allow any. That is no finding to pass on.
    balanced = solve(prepared.choosing(assumes_stable=False), interval, solver)
    return replace(balanced, prepared=prepared)


def in_good_coordinates(
    prepared: Prepared, interval: Interval, solver: Solver | None, plan: Plan | None
) -> Prepared:
    """The plan's, those of a search if the model is small, or else equilibrated units."""
    size = prepared.model.size
    if plan is not None and plan.coordinates is not None and len(plan.coordinates.states) == size:
        return in_coordinates(prepared, plan.coordinates)
    is_small = isinstance(solver, DenseSolver | None) and size <= MAX_DENSE_STATES
    # A structure's modes are nearly balanced already.
    if plan is None and is_small and prepared.structure is None:
        return in_searched_coordinates(prepared, interval, solver)
    return in_coordinates(prepared, equilibrated_units(prepared.weighted()))


def _placement(balanced: Balanced) -> Placement:
    """A program runs on the device, unless it asks the host for its basis or its solves."""
    prepared = balanced.prepared
    pencil = prepared.model.pencil
    is_on_device = has_accelerator() or takes_device_route()
    if prepared.source is not None or prepared.plan.route == "host" or not is_on_device:
        return "host"
    if prepared.plan.route == "device" or balanced.solver.is_dense:
        return "device"
    is_native = pencil.layout is not None and pencil.layout.suits_device(pencil.dtype)
    return "device" if is_native and not isinstance(balanced.solver, RationalKrylov) else "host"
