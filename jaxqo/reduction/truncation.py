"""`reduce` and `truncate`."""

import functools
import warnings
from collections.abc import Callable
from typing import Literal, cast

import jax
import numpy as np

from jaxqo._support.tracing import evolve, has_tracer, is_traced
from jaxqo._support.types import Foreign, MatrixLike
from jaxqo._support.verbs import verb
from jaxqo.errors import ConvergenceWarning, OptionError
from jaxqo.intervals.base import Interval
from jaxqo.linalg.small import epsilon
from jaxqo.linalg.sparse.cache import cached_factors
from jaxqo.models.base import System, require_system
from jaxqo.models.realization import Realization
from jaxqo.models.system import LQOSystem
from jaxqo.preparation.prepared import Prepared
from jaxqo.reduction.gramians import Stability, gramians
from jaxqo.reduction.reducer import Candidate, Reducer, Request
from jaxqo.reduction.results import Gramians, Reduction
from jaxqo.reduction.weights import Weights
from jaxqo.solvers.base import InBasis, Solver
from jaxqo.solvers.dense.solver import DenseSolver
from jaxqo.solvers.laguerre.solver import Laguerre
from jaxqo.solvers.quadrature.solver import Quadrature

_TIGHTER = 0.8  # The solver's tolerance, as a power of the machine epsilon, if `error` is missed.


@verb
def reduce(
    system: System,
    order: int | None = None,
    interval: Interval | None = None,
    *,
    tol: float | None = None,
    error: float | None = None,
    solver: Solver | None = None,
    preserve_stability: Stability = False,
    match_steady_state: bool = False,
    second_order: bool = False,
    unstable: Literal["refuse", "keep"] = "refuse",
    initial: MatrixLike | None = None,
    input_weights: Weights = None,
    output_weights: Weights = None,
) -> Reduction:
    """`A_r = Wᵀ A V`, `B_r = Wᵀ B`, `C_r = C V`, `M_r = Vᵀ M V`, by balanced truncation.

    Args:
        system: The model.
        order: The number of states to keep, and the most if `tol` or `error` is given too. Kept
            poles count, and algebraic states do not. Static under a trace, and required there.
        interval: A `TimeInterval` (TLBT), a `FrequencyBand` (FLBT) or `None` (BT).
        tol: Keep the states with `σ_i > tol σ₁`.
        error: Take the smallest order whose measured relative H2 error is at most this.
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
    request = Request.of(order, tol, error, match_steady_state, second_order)
    solve = functools.partial(
        gramians, system, interval, preserve_stability=preserve_stability, unstable=unstable,
        initial=initial, input_weights=input_weights, output_weights=output_weights,
    )  # fmt: skip
    with cached_factors():
        reducer, chosen = best_reducer(system, request, solve, solver)
        return reducer.result(chosen)


def best_reducer(
    system: System, request: Request, solve: Callable[..., Gramians], solver: Solver | None
) -> tuple[Reducer, Candidate]:
    """Solve and choose a model; if its `error` is missed, once more with a tighter solver."""
    solved = solve(solver=solver)
    reducer = _reducer(system, solved, request)
    chosen = reducer.choose()
    if not chosen.missed or chosen.capped:
        return reducer, chosen
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # The error is measured anyway.
        tighter = _reducer(system, solve(solver=_tightened(solved.solver, system)), request)
    other = tighter.choose()
    return (
        (tighter, other)
        if cast(float, other.error) < cast(float, chosen.error)
        else (reducer, chosen)
    )


@verb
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

    This is the second half of `reduce`, with the same options: one solve serves many orders.
    """
    require_system("system", system)
    request = Request.of(order, tol, error, match_steady_state, second_order)
    if not isinstance(gramians, Gramians) or gramians._origin.system.order != system.order:
        raise OptionError("gramians must be the result of jaxqo.gramians for this same system.")
    with cached_factors():
        if not _is_same(system, gramians._origin.system):
            gramians = _for_other(system, gramians)
        reducer = _reducer(system, gramians, request)
        return reducer.result(reducer.choose())


def _reducer(system: System, gramians: Gramians, request: Request) -> Reducer:
    traced = is_traced(system, gramians)
    if traced and (request.order is None or request.error is not None):
        raise OptionError(
            "Under jit, vmap or grad, shapes are fixed; pass order as well as tol, and no error. "
            "result.info.order of an ordinary call is the order to pass."
        )
    return Reducer(system, gramians, request, traced)


def _tightened(solver: Solver, system: System) -> Solver:
    """Factors from samples are accurate to rounding, and those of a dense Gramian to its root."""
    tol = epsilon(system.dtype) ** _TIGHTER
    return (
        Quadrature(tol=tol, max_panels=1024)
        if isinstance(solver, DenseSolver | Laguerre | Quadrature)
        else cast(Foreign, type(solver))(tol=tol)
    )


def _is_same(system: System, other: System) -> bool:
    layout: object
    (ours, layout), (theirs, other_layout) = jax.tree.flatten(system), jax.tree.flatten(other)
    return bool(layout == other_layout) and all(
        a is b or (not has_tracer(a, b) and np.array_equal(a, b))
        for a, b in zip(ours, theirs, strict=True)
    )


def _for_other(system: System, gramians: Gramians) -> Gramians:
    """The same bases for a system with other values, where that needs no other preparation."""
    solved = gramians._solved
    prepared, plain = solved.prepared, isinstance(system, LQOSystem) and system._singularity is None
    if not plain or prepared.model.kept is not None:
        if has_tracer(system, gramians):
            return gramians  # A trace cannot tell a copy from another system.
        raise OptionError("gramians must be the result of jaxqo.gramians for this same system.")
    factors = InBasis(solved.factors, prepared.right, prepared.left)
    direct = Prepared(
        Realization.of(cast(LQOSystem, system)), evolve(prepared.choices, weights=None)
    )
    return evolve(gramians, _solved=evolve(solved, prepared=direct, factors=factors))
