"""`reduce` and `truncate`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqo._support.checks import count
from jaxqo._support.tracing import evolve, is_traced, precise
from jaxqo.errors import ModelError, OptionError, OrderWarning, StabilityWarning, warn
from jaxqo.linalg.dense.subspace import resolved
from jaxqo.linalg.pencil.layouts import release_factorisations
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.small import epsilon
from jaxqo.linalg.sparse.matrix import computable
from jaxqo.models.system import LQOSystem, Outputs, require_system
from jaxqo.reduction.gramians import compute_gramians
from jaxqo.reduction.projection import balancing_bases, project, project_matching_gain
from jaxqo.reduction.results import Gramians, Reduction
from jaxqo.solvers.base import Solver, checked_tolerance
from jaxqo.solvers.dense import DenseSolver


def reduce(
    system: LQOSystem,
    order: int | None = None,
    interval: Any = None,
    *,
    tol: float | None = None,
    solver: Solver | None = None,
    preserve_stability: bool = False,
    match_steady_state: bool = False,
) -> Reduction:
    """`A_r = Wᵀ A V`, `B_r = Wᵀ B`, `C_r = C V`, `M_r = Vᵀ M V`, by balanced truncation.

    Args:
        system: The model.
        order: The number of states to keep. Static under a trace, and required there.
        interval: A `TimeInterval` (TLBT), a `FrequencyBand` (FLBT) or `None` (BT).
        tol: Keep the states with `σ_i > tol σ₁`, but no more than `order` if that is given too.
        solver: The Gramian solver. `None` chooses one.
        preserve_stability: Give a stable model on an interval too, at a cost in accuracy.
        match_steady_state: Match the output to constant inputs exactly, by singular perturbation.

    Example:
        >>> result = reduce(jq.benchmarks.mass_spring_damper(), 12, tol=1e-6)
        >>> result.rom.M.shape, result.info.stable
        ((1, 12, 12), True)
    """
    _checked_size(order, tol)
    try:
        gramians = compute_gramians(system, interval, solver, preserve_stability)
    except BaseException:
        release_factorisations()
        raise
    return truncate(system, gramians, order, tol=tol, match_steady_state=match_steady_state)


@precise
def truncate(
    system: LQOSystem,
    gramians: Gramians,
    order: int | None = None,
    *,
    tol: float | None = None,
    match_steady_state: bool = False,
) -> Reduction:
    """`V = Z V₁ Σ₁^{-1/2}` and `W = Y U₁ Σ₁^{-1/2}`, from the SVD `Yᵀ E Z = U Σ Vᵀ`.

    This is the second half of `reduce`, with the same options: one solve serves many orders.
    """
    require_system("system", system)
    order, tol = _checked_size(order, tol)
    if not isinstance(gramians, Gramians) or gramians._units.states.shape != (system.order,):
        raise OptionError("gramians must be the result of jaxqo.gramians for this same system.")
    traced = is_traced(system, gramians)
    if traced and order is None:
        raise OptionError("Under jit, vmap or grad, shapes are fixed; pass order as well as tol.")
    try:
        width = order if traced else min(order or _order_for(gramians, tol), system.order)
        W, V, values, used, tie = balancing_bases(
            gramians._factors, gramians._units, width, tol or 0.0
        )
        if not traced and used < width:
            W, V = (jnp.asarray(np.asarray(X)[:, : max(int(used), 1)]) for X in (W, V))
        rom, stable, V = _reduced_model(system, W, V, match_steady_state, traced)
    finally:
        release_factorisations()

    if isinstance(gramians.solver, DenseSolver):
        missing = max(system.order - len(values), 0)
        values = jnp.asarray((jnp if traced else np).pad(values, (0, missing))[: system.order])
    flags = {"stable": stable, "order": used, "tie": tie}
    info = evolve(gramians.info, **(flags if traced else {k: v.item() for k, v in flags.items()}))
    result = Reduction(rom, values, V, W, gramians.solver, gramians.interval, info)
    if not traced:
        _warn_about(result, order if tol is None else None)
    return result


def _checked_size(order: Any, tol: Any) -> tuple[Any, float | None]:
    if order is None and tol is None:
        raise OptionError("Say how far to reduce: pass order, or tol for a cut relative to σ₁.")
    return count("order", order), checked_tolerance(tol)


@jax.jit
@precise
def _singular_values(gramians: Gramians) -> jax.Array:
    return jnp.linalg.svd(gramians._factors.cross(), compute_uv=False)


def _order_for(gramians: Gramians, tol: float | None) -> int:
    return max(int(resolved(_singular_values(gramians), tol or 0.0).sum()), 1)


def _reduced_model(system: LQOSystem, W: Any, V: Any, match: bool, traced: bool) -> tuple[Any, ...]:
    outputs = Outputs.of(system)
    if not match:
        return *project(computable(system.A), system.B, outputs, W, V), V
    operator = Operator.of(system.A, system.E, inspect=not traced)
    rom, stable, V, misfit = project_matching_gain(operator, system.B, outputs, W, V)
    if not traced and not np.isfinite(misfit):
        raise ModelError("A pole at zero leaves no steady state; leave match_steady_state out.")
    if not traced and misfit > epsilon(system.dtype) ** 0.5:
        warn(
            "The quadratic output's steady state is not matched, since the reduced model has too "
            f"few states for {system.inputs} inputs. Raise the order.",
            OrderWarning,
        )
    return rom, stable, V


def _warn_about(result: Reduction, asked: int | None) -> None:
    info, values = result.info, np.asarray(result.singular_values)
    single = result.rom.dtype == np.float32
    if info.order == 0:
        warn("No input reaches an output, so the reduced model is one idle state.", OrderWarning)
    elif asked is not None and info.order < asked:
        reason = (
            "float32 can resolve; use float64 for more" if single else "the Gramians' rank allows"
        )
        warn(f"The order is {info.order}, not {asked}, which is all that {reason}.", OrderWarning)
    elif single and values[info.order - 1] < 100 * epsilon(np.float32) * values[0]:
        warn(
            f"The last singular value kept is {values[info.order - 1] / values[0]:.0e} of the "
            "first, below what float32 can resolve. Lower the order, or use float64.",
            OrderWarning,
        )
    if info.tie:
        warn(
            f"Order {info.order} cuts between equal singular values, so the reduced model is not "
            "unique and has no derivative. Raise or lower the order.",
            OrderWarning,
        )
    if not info.stable:
        remedy = (
            "Try another order, or a smaller solver tolerance."
            if result.interval is None
            else "It can still be accurate on the interval. If the full model is stable, "
            "preserve_stability=True gives a stable one."
        )
        warn(f"The reduced model is unstable. {remedy}", StabilityWarning)
