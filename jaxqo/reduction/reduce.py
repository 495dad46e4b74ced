"""`reduce` and `truncate`."""

from typing import Any, cast

import jax
import numpy as np

from jaxqo._support.arrays import to_device, xp
from jaxqo._support.curvature import with_second_derivatives
from jaxqo._support.entry_points import entry_point
from jaxqo._support.symbolic import Family
from jaxqo._support.tracing import has_tracer, is_traced, replace
from jaxqo._support.types import MatrixLike, PyTree
from jaxqo.balancing.balanced import Balanced
from jaxqo.balancing.compute import compute, given_plan
from jaxqo.balancing.options import Options, Stability, Unstable, Weighting
from jaxqo.balancing.results import Gramians, Info, singular_values
from jaxqo.balancing.search import report_accuracy, search
from jaxqo.balancing.stages import earlier_plan
from jaxqo.errors import OptionError
from jaxqo.intervals.base import Interval
from jaxqo.linalg.pencil.layouts import DenseLayout
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.sparse.cache import backends_used, cached_factors
from jaxqo.models.base import System, mass_times, require_system
from jaxqo.models.names import with_ports_of, without_names
from jaxqo.models.realization import Realization
from jaxqo.models.system import LQOSystem
from jaxqo.preparation.prepared import Prepared
from jaxqo.reduction.diagnostics import Losses, diagnose, warn_about
from jaxqo.reduction.projection import Projection
from jaxqo.reduction.results import Reduction
from jaxqo.reduction.selection import select
from jaxqo.reduction.smooth import smooth_truncation
from jaxqo.reduction.truncations import kept_poles, truncate_as_planned
from jaxqo.solvers.base import InBasis, Solver
from jaxqo.solvers.plan import Plan

_DIFFERENTIABLE = ("rom", "singular_values", "V", "W", "_dual")


@entry_point
def reduce(
    system: System | Family,
    order: int | None = None,
    interval: Interval | None = None,
    *,
    tol: float | None = None,
    error: float | None = None,
    solver: Solver | None = None,
    preserve_stability: Stability = False,
    match_steady_state: bool = False,
    second_order: bool = False,
    unstable: Unstable = "refuse",
    initial: MatrixLike | None = None,
    input_weights: Weighting = None,
    output_weights: Weighting = None,
) -> Reduction:
    """`A_r = Wᵀ A V`, `B_r = Wᵀ B`, `C_r = C V`, `M_r = Vᵀ M V`, by balanced truncation.

    Args:
        system: The model, or a `ParametricSystem`, which gives one small family for its whole box.
        order: The number of states to keep, and the most if `tol` or `error` is given too. Kept
            poles count, and algebraic states do not. Static under a trace, and required there.
        interval: A `TimeInterval` (TLBT), a `FrequencyBand` (FLBT) or `None` (BT).
        tol: Keep the states with `σ_i > tol σ₁`.
        error: Take the lowest order found whose measured relative H2 error is at most this. It
            covers the response from each initial state, and a changed feedthrough.
        solver: The Gramian solver. `None` chooses one.
        preserve_stability: `True` gives a stable model that is still accurate on the interval.
            `"definite"` is Gugercin and Antoulas' rule, which gives up much of that accuracy.
        match_steady_state: Match the output to constant inputs exactly, by singular perturbation.
        second_order: Give a `SecondOrderSystem` with `order / 2` coordinates.
        unstable: `"keep"` keeps the poles on and beyond the axis, and reduces the rest.
        initial: States, as columns, from which the free response is to be accurate too.
        input_weights: The size of each input, or `"equal"` to make all count the same.
        output_weights: A weight for each output, or `"equal"`. The reduced model keeps its units.

    Example:
        >>> result = reduce(jq.benchmarks.mass_spring_damper(), 12, tol=1e-6)
        >>> result.rom.M.shape, result.info.stable
        ((1, 12, 12), True)
    """
    balancing: dict[str, Any] = {
        "solver": solver,
        "preserve_stability": preserve_stability,
        "unstable": unstable,
        "initial": initial,
        "input_weights": input_weights,
        "output_weights": output_weights,
    }
    truncating: dict[str, Any] = {
        "order": order,
        "tol": tol,
        "error": error,
        "match_steady_state": match_steady_state,
        "second_order": second_order,
    }
    if isinstance(system, Family):
        return cast(Reduction, system._reduced(interval, balancing, truncating))
    options = Options.checked(system, interval, **balancing).truncating(**truncating)
    with cached_factors():
        if is_traced(system, options):
            return _traced_reduction(system, options, given_plan(system, options.solver))
        earlier = earlier_plan(system, options.solver)
        balanced = search(system, options, from_zero=earlier is not None and earlier.from_zero)
        report_accuracy(balanced)
        return _selected_reduction(system, balanced, options)


@entry_point
def truncate(
    system: System,
    gramians: Gramians,
    order: int | None = None,
    *,
    tol: float | None = None,
    error: float | None = None,
    match_steady_state: bool = False,
    second_order: bool = False,
) -> Reduction:
    """`V = Z V₁ Σ₁^{-1/2}` and `W = Y U₁ Σ₁^{-1/2}`, from the SVD `Yᵀ E Z = U Σ Vᵀ`.

    This is the second half of `reduce`, with the same options: one solve serves many orders. With
    `error`, others are computed if these cannot reach it, or if the window starts late.
    """
    require_system("system", system)
    if not isinstance(gramians, Gramians) or gramians._system.order != system.order:
        raise OptionError("gramians must be the result of jaxqo.gramians for this same system.")
    options = gramians._options.truncating(order, tol, error, match_steady_state, second_order)
    with cached_factors():
        balanced = gramians._balanced
        if not _is_same(system, gramians._system):
            balanced = _for_other(system, balanced, options)
        if is_traced(system, gramians):
            plan = earlier_plan(system, options.solver)
            return _planned_reduction(system, balanced, options, plan)
        return _selected_reduction(system, balanced, options, gramians.info.backend)


def _traced_reduction(system: System, options: Options, plan: Plan | None) -> Reduction:
    """`compute` and `truncate_as_planned`, with second derivatives from their smooth form."""

    def arrays(result: Reduction) -> dict[str, PyTree]:
        return {name: getattr(result, name) for name in _DIFFERENTIABLE}

    def quick(system: System, options: Options, plan: Plan | None) -> PyTree:
        result = _planned_reduction(system, compute(system, options, plan), options, plan)
        lengths.append(len(result.singular_values))
        return arrays(result), result

    def smooth(system: System, options: Options, plan: Plan | None) -> dict[str, PyTree]:
        balanced, projection, values = smooth_truncation(system, options, plan)
        result = finish(system, balanced, projection, options, only_kept=False)
        values = xp.pad(values, (0, lengths[0]))[: lengths[0]]
        return arrays(replace(result, singular_values=values))

    lengths: list[int] = []  # The smooth form may find more values than `quick` returned.
    result: Reduction
    found, result = with_second_derivatives(quick, smooth, system, options, plan)
    # The caller's own interval and solver keep all their derivatives.
    solver = result.solver
    if isinstance(options.solver, type(solver)) and solver.plan is not None:
        solver = options.solver.with_plan(solver.plan)
    joined: Reduction = replace(result, **found, solver=solver, interval=options.given_interval)
    return joined


def _planned_reduction(
    system: System, balanced: Balanced, options: Options, plan: Plan | None
) -> Reduction:
    projection = truncate_as_planned(system, balanced, options, plan)
    order = cast(int, options.order) - kept_poles(balanced, options)
    return finish(system, balanced, projection, options, only_kept=order == 0)


def _selected_reduction(
    system: System, balanced: Balanced, options: Options, backend: str | None = None
) -> Reduction:
    backend = backend or backends_used()
    selection = select(system, balanced, options)
    found = selection.found
    result = finish(system, selection.balanced, found.projection, options, selection.only_kept)

    losses = Losses.of(selection)
    info = replace(result.info, backend=backend, _record=selection.record)
    if found.measured is not None:
        info = replace(info, error=found.measured.error, output_errors=found.measured.output_errors)
    elif losses is not None:
        info = replace(info, output_errors=losses.shares())
    result = replace(result, info=info)
    warn_about(diagnose(result, selection, losses))
    return result


def finish(
    system: System, balanced: Balanced, projection: Projection, options: Options, only_kept: bool
) -> Reduction:
    """The reduced model and its bases in the user's terms, with the kept states put back."""
    if only_kept:
        projection = _without_states(projection)
    W, V = projection.W, projection.V
    prepared = projection.prepared or balanced.prepared
    rom: System | None = projection.structure
    if rom is None:
        rom = projection.model.to_system()
        W, V = prepared.lifted(W, V)

    order = projection.order + kept_poles(balanced, options)
    info = Info.of(balanced, stable=projection.stable, order=order, tie=projection.tie)
    dual = mass_times(system, W, transpose=True)
    rom, V, W, weighted = to_device((rom, V, W, None if dual is W else dual))
    rom = with_ports_of(rom, system)
    solver = balanced.solver.with_plan(prepared.plan)
    values = singular_values(system, balanced)
    return Reduction(rom, values, V, W, solver, options.given_interval, info, weighted)


def _without_states(projection: Projection) -> Projection:
    model = projection.model
    none = np.zeros((model.size, 0), model.dtype)
    return projection._replace(
        model=model.changed(Operator(none[:0], None, DenseLayout()), none.T @ model.B, none),
        W=projection.W[:, :0],
        V=projection.V[:, :0],
        order=xp.zeros_like(projection.order),
        tie=xp.zeros_like(projection.tie),
        stable=xp.ones_like(projection.stable),
    )


def _is_same(system: System, other: System) -> bool:
    ours, structure = jax.tree.flatten(without_names(system))
    theirs, other_structure = jax.tree.flatten(without_names(other))
    if cast(object, structure) != other_structure:
        return False
    pairs = zip(ours, theirs, strict=True)
    return all(a is b or (not has_tracer(a, b) and np.array_equal(a, b)) for a, b in pairs)


def _for_other(system: System, balanced: Balanced, options: Options) -> Balanced:
    """The same bases for a system with other values, where that needs no other preparation."""
    prepared = balanced.prepared
    plain = isinstance(system, LQOSystem) and system._singularity is None
    if not plain or prepared.model.kept is not None:
        if has_tracer(system, balanced):
            return balanced  # A trace cannot tell a copy from another system.
        raise OptionError("gramians must be the result of jaxqo.gramians for this same system.")
    factors = InBasis(balanced.factors, prepared.right, prepared.left)
    model = Realization.of(cast(LQOSystem, system))
    if options.initial is not None:
        model = model.with_initial_states(options.initial)
    direct = Prepared(model, prepared.plan, prepared.weights)
    return replace(balanced, prepared=direct, factors=factors)
