"""From a user's system to an ordinary model: structure, then constraints, then unstable poles."""

import numpy as np

from jaxqo._support.arrays import on_host, to_host
from jaxqo._support.checks import real_array, require_memory
from jaxqo._support.limits import MAX_DENSE_STATES, MAX_FULL_MODAL_DOFS
from jaxqo._support.tracing import has_tracer, is_traced, replace
from jaxqo._support.types import Array, DType, MatrixLike
from jaxqo.errors import IntervalError, ModelError, OptionError
from jaxqo.intervals.base import Interval
from jaxqo.linalg.pencil.spectrum import has_cheap_poles, poles
from jaxqo.linalg.small import epsilon
from jaxqo.linalg.sparse.matrix import is_symmetric, to_scipy
from jaxqo.models.base import System
from jaxqo.models.quadratic import Outputs
from jaxqo.models.realization import Realization
from jaxqo.models.second_order import (
    SecondOrderSystem,
    require_no_empty_rows,
    state_outputs,
)
from jaxqo.models.system import LQOSystem
from jaxqo.preparation.constraints import require_consistent, without_constraints
from jaxqo.preparation.discrete import checked_for_step
from jaxqo.preparation.first_order import first_order
from jaxqo.preparation.interpolated import can_interpolate, interpolated
from jaxqo.preparation.prepared import Prepared
from jaxqo.preparation.splitting import required_split
from jaxqo.preparation.structures.basis import known_structure
from jaxqo.preparation.structures.surrogate import modal_surrogate
from jaxqo.preparation.unstable import keeping_unstable
from jaxqo.solvers.closed_form.diagonal import diagonal_poles
from jaxqo.solvers.plan import Plan, Signature

# As powers of the machine epsilon: how well a modal basis holds the response. A band has few modes,
# so more digits are cheap there.
_BASIS_ACCURACY_IN_BAND = 0.5
_BASIS_ACCURACY = 0.4


def prepare(
    system: System,
    interval: Interval,
    plan: Plan | None = None,
    *,
    keep_unstable: bool = False,
    initial: Array | None = None,
    as_structure: bool = True,
    interpolate: bool | None = None,
    tol: float | None = None,
) -> Prepared:
    """An ordinary model for this interval. `plan` is needed where traced values decide a size.

    Args:
        system: The user's model.
        interval: With its ends in the model's type.
        plan: The choices of an earlier call on a model of this size.
        keep_unstable: Whether to split off the poles that are not stable.
        initial: States that become further columns of `B`.
        as_structure: Whether a block form may be replaced by its modal model.
        interpolate: Whether a large descriptor model in a band may be replaced by its projection
            on direct solves; by default as `as_structure`.
        tol: The accuracy of a modal model, if it is not the usual one.
    """
    if interval.inputs not in (None, system.inputs):
        raise IntervalError(
            f"The spectrum has densities for {interval.inputs} inputs, and the model has "
            f"{system.inputs}. Give one for each input, or one for all."
        )
    if system.dt is not None:
        checked_for_step(interval, system.dt)
    if isinstance(system, SecondOrderSystem):
        require_no_empty_rows(system)

    prepared = _in_modes(system, interval, plan, initial, tol) if as_structure else None
    if prepared is None:
        may_interpolate = as_structure if interpolate is None else interpolate
        prepared = _in_states(system, interval, plan, initial, keep_unstable, may_interpolate)
    elif keep_unstable:
        prepared = keeping_unstable(prepared, interval, plan)
    return prepared.choosing(signature=Signature.of(system))


def _in_modes(
    system: System, interval: Interval, plan: Plan | None, initial: Array | None, tol: float | None
) -> Prepared | None:
    """The modal model of a structure, in either form; `None` for any other system."""
    dofs = system.order // 2
    max_modes = None
    if has_tracer(system, interval, initial):
        max_modes = _traced_mode_count(system, plan)
        if max_modes is None:
            return None
    elif isinstance(system, LQOSystem) and is_traced(system) and not (plan and plan.max_modes):
        return None

    if isinstance(system, SecondOrderSystem):
        loads = system.B
        outputs = state_outputs(system)
    else:
        # The block form has as many velocities as displacements, and forces on the former alone.
        if system.order % 2 or system.dt is not None:
            return None
        if max_modes is None and np.any(np.asarray(system.B)[:dofs]):
            return None
        loads = system.B[dofs:]
        outputs = Outputs.of(system.C, system.M, system.D)
    tol = tol or basis_tolerance(interval, system.dtype)
    route = None if plan is None else plan.route
    return modal_surrogate(system, loads, outputs, interval, tol, max_modes, initial, route)


def basis_tolerance(interval: Interval, dtype: DType) -> float:
    """The relative error that a modal basis usually leaves in the response."""
    accuracy = _BASIS_ACCURACY_IN_BAND if interval.is_band else _BASIS_ACCURACY
    return float(epsilon(dtype) ** accuracy)


def _traced_mode_count(system: System, plan: Plan | None) -> int | None:
    """The columns to allocate for a modal basis, or `None` if the system is not to get one."""
    if plan is not None:
        return plan.max_modes
    if not isinstance(system, SecondOrderSystem):
        return None
    if system.order // 2 > MAX_FULL_MODAL_DOFS:
        raise OptionError(
            "Under jit, vmap or grad, a large structure needs a fixed plan. Call the "
            "function once outside the transformation, and pass solver=result.solver."
        )
    matrices = (system.mass, system.stiffness)
    may_be_symmetric = all(has_tracer(X) or is_symmetric(to_scipy(X)) for X in matrices)
    return system.order // 2 if may_be_symmetric else None


def _in_states(
    given: System,
    interval: Interval,
    plan: Plan | None,
    initial: Array | None,
    keep_unstable: bool,
    may_interpolate: bool,
) -> Prepared:
    """The first-order form, without its constraints and unstable poles, and small if it can be."""
    system = first_order(given)
    if plan is not None and plan.singularity is not None and has_tracer(system.A, system.E):
        system = replace(system, _singularity=plan.singularity)
    model = Realization.of(system)
    if initial is not None:
        model = model.with_initial_states(initial)
    diagonal = diagonal_poles(system.A, system.E)
    prepared = Prepared(model, Plan(singularity=system._singularity), diagonal=diagonal)

    rank = None if plan is None else plan.interpolation_rank
    if plan is not None or is_traced(model, interval):
        interpolates = rank is not None
    else:
        is_descriptor = isinstance(given, SecondOrderSystem) or system._singularity is not None
        interpolates = may_interpolate and is_descriptor
    interpolates = interpolates and can_interpolate(model, interval)

    if system._singularity is not None:
        prepared = without_constraints(system, prepared, interval, plan, interpolates)
    if keep_unstable:
        prepared = keeping_unstable(prepared, interval, plan)
    if interpolates and (model.size > MAX_DENSE_STATES or prepared.plan.keeps_constraints):
        prepared = interpolated(prepared, interval, rank)
    return prepared


def needs_modes(system: System) -> bool:
    """Whether a trace can handle this system only through its modes, and can find them all.

    The first-order form of a structure with massless coordinates has a singular `E`.
    """
    if not isinstance(system, SecondOrderSystem):
        return False
    return system._has_massless and system.order <= 2 * MAX_FULL_MODAL_DOFS


def finite_poles(system: System, remedy: str = "Reduce the model first.") -> np.ndarray:
    """All finite poles of a concrete system. Cubic in its size, unless it is block-diagonal."""
    system = first_order(system)
    model = Realization.of(system)
    if not has_cheap_poles(model.pencil):
        require_memory("Finding all poles", 6.0 * model.size**2, float, remedy)
    if system._singularity is None:
        return poles(model.pencil)
    return required_split(system, model).poles()


def initial_states(name: str, system: System, X: MatrixLike, u: Array | None = None) -> Array:
    """Checked states as columns. `u` is the input at the start, if that is known."""
    states = real_array(name, X, system.dtype)
    if states.ndim not in (1, 2) or len(states) != system.order or not states.size:
        layout = ", [q, q']" if isinstance(system, SecondOrderSystem) else ""
        raise ModelError(
            f"{name} has shape {states.shape}; it must have the model's {system.order} states as "
            f"rows{layout}."
        )
    states = states.reshape(system.order, -1)
    if isinstance(system, LQOSystem) and system._singularity and not has_tracer(system, states, u):
        with on_host():
            known = to_host(system)
            # A structure's massless coordinates simply follow the others.
            if known_structure(known, known.B) is None:
                require_consistent(known, np.asarray(states), None if u is None else np.asarray(u))
    return states
