"""What `search` and `compute` have in common: from the options to a prepared model."""

from jaxqo._support.limits import MAX_DENSE_STATES, MAX_FULL_MODAL_DOFS
from jaxqo.balancing.options import Options
from jaxqo.intervals import Interval
from jaxqo.models.base import System
from jaxqo.models.second_order import SecondOrderSystem
from jaxqo.preparation.meshes import with_block_cholesky
from jaxqo.preparation.pipeline import basis_tolerance, prepare
from jaxqo.preparation.prepared import Prepared
from jaxqo.solvers.base import BuiltIn, Solver
from jaxqo.solvers.plan import Plan

# Of the goal: errors are measured against the modal model, whose own must not matter beside them.
_BASIS_SHARE = 0.03
_FINEST_BASIS = 1e-12  # About what rounding lets a basis reach. It is grown in float64.


def interval_for(options: Options, from_zero: bool) -> Interval:
    """Where the Gramians are integrated."""
    return options.interval.from_zero() if from_zero else options.interval


def earlier_plan(system: System, solver: Solver | None) -> Plan | None:
    """The plan that a solver carries, if it fits this model."""
    plan = None if solver is None else solver.plan
    return plan if plan is not None and plan.fits(system) else None


def prepare_for(
    system: System, interval: Interval, options: Options, plan: Plan | None
) -> Prepared:
    """The model that this call's solver is to get.

    A small model may stand in for a large one. A solver from an earlier call gets the same kind of
    model as then, and a low-rank solver that the user names gets a large one as it is.
    """
    solver = options.solver
    earlier = earlier_plan(system, solver)
    if earlier is not None:
        modal = earlier.max_modes is not None
        interpolate = earlier.interpolation_rank is not None
    else:
        small = system.order <= MAX_DENSE_STATES and isinstance(solver, BuiltIn)
        modal = solver is None or solver.is_dense or small
        interpolate = solver is None
    prepared = prepare(
        system,
        interval,
        plan,
        keep_unstable=options.keep_unstable,
        initial=options.initial,
        as_structure=modal or isinstance(system, SecondOrderSystem),
        interpolate=interpolate and not options.definite,  # That rule needs the true poles.
        tol=_basis_tolerance(system, interval, options),
    )
    return with_block_cholesky(prepared, plan)


def _basis_tolerance(system: System, interval: Interval, options: Options) -> float:
    """A dense solver's `tol` or the usual one, and less if the goal for the error needs that."""
    solver = options.solver
    tol = basis_tolerance(interval, system.dtype)
    if solver is not None and solver.is_dense and solver.tol:
        tol = solver.tol
    if options.error is None or system.order <= 2 * MAX_FULL_MODAL_DOFS:
        return tol
    return min(tol, max(_BASIS_SHARE * options.error, _FINEST_BASIS))
