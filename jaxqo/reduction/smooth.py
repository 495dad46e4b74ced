"""Balanced truncation with right second derivatives, from the equations that its bases solve.

The bases are `P Eᵀ W = V Σ`, `Q E V = W Σ` and `Wᵀ E V = I`. Their values are known. A step of
Newton's method with the Jacobian held fixed leaves those as they are, and makes one more order of
their derivatives right. The singular value decomposition diagonalises that Jacobian.
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxqo._support.arrays import lax, xp
from jaxqo._support.tracing import with_tangent
from jaxqo._support.types import Array
from jaxqo.balancing.balanced import Balanced
from jaxqo.balancing.defaults import Case
from jaxqo.balancing.options import Options
from jaxqo.balancing.smooth import (
    SmoothGramians,
    refuse_second_derivative,
    smooth_gramians,
    with_fixed_factors,
)
from jaxqo.balancing.stages import interval_for
from jaxqo.intervals import working_interval
from jaxqo.linalg.dense.subspace import resolved, tied
from jaxqo.linalg.small import safe_divisor
from jaxqo.models.base import System
from jaxqo.reduction.methods.balanced import balanced_truncation
from jaxqo.reduction.methods.stabilised import (
    TRIALS,
    depends_on_order,
    first_stable,
    mixture_of,
    with_decay,
)
from jaxqo.reduction.projection import Projection, project
from jaxqo.reduction.truncations import completed, first_trial
from jaxqo.solvers.plan import Plan

_Map = Callable[[Array], Array]


class _Bases(NamedTuple):
    W: Array
    V: Array
    values: Array  # Σ. It leaves its diagonal only between equal values.


def smooth_truncation(
    system: System, options: Options, plan: Plan | None
) -> tuple[Balanced, Projection, Array]:
    """Fixed factors; the model that `truncate_as_planned` gives; and all singular values."""
    if options.second_order:
        raise refuse_second_derivative("second_order=True")
    assert options.order is not None
    balanced = with_fixed_factors(system, options, plan)
    prepared = balanced.prepared
    case = Case(prepared, interval_for(options, prepared.plan.from_zero), options.solver)
    gramians = smooth_gramians(case, plan is not None and plan.assumes_stable)

    count = len(balanced.svd.values)
    bases = _smooth_bases(balanced, gramians.reach, gramians.observe, max(count, options.order))
    values = bases.values.diagonal()[:count]
    truncated = balanced
    if options.stabilise:
        truncated, reach, observe = _mixed(balanced, gramians, options, plan)
        bases = _smooth_bases(truncated, reach, observe, options.order)

    fixed = balanced_truncation(lax.stop_gradient(truncated), options.order, options.cutoff)
    # The columns get that truncation's signs, and its padding.
    W, V = (X[:, : options.order] for X in bases[:2])
    signs = xp.sign(lax.stop_gradient((V * fixed.V).sum(0)))
    W = with_tangent(fixed.W, W * signs)
    V = with_tangent(fixed.V, V * signs)
    projection = fixed._replace(model=project(prepared.model, W, V), W=W, V=V, prepared=prepared)
    return balanced, completed(projection, options), values


def _mixed(
    balanced: Balanced, limited: SmoothGramians, options: Options, plan: Plan | None
) -> tuple[Balanced, _Map, _Map]:
    """The fixed factors of the stabilising trial, and its Gramians."""
    if depends_on_order(balanced):
        raise refuse_second_derivative("preserve_stability on a large model")
    assert options.order is not None
    prepared = balanced.prepared
    mixture = mixture_of(*lax.stop_gradient((balanced, options)), options.order, plan)
    chosen = first_stable(mixture, options.order, options.cutoff, first_trial(plan)).prepared
    assert chosen is not None
    place = xp.asarray(chosen.plan.stabilising_trial).astype(xp.int32)
    trial = xp.asarray(TRIALS, prepared.model.dtype)[place]
    all_time = working_interval(None, prepared.model.dtype)
    standard = smooth_gramians(Case(with_decay(prepared, options), all_time, None), True)
    identity = xp.eye(prepared.model.size, dtype=prepared.model.dtype)

    def combination(own: _Map, other: _Map, weight: Array) -> _Map:
        first, second = own(identity), other(identity)
        scale = safe_divisor(first.trace()) / safe_divisor(second.trace())
        return ((1 - weight) * first + weight * scale * second).__matmul__

    return (
        mixture.balanced(trial, options.order, options.cutoff),
        combination(limited.reach, standard.reach, trial[0]),
        combination(limited.observe, standard.observe, trial[1]),
    )


def _smooth_bases(balanced: Balanced, reach: _Map, observe: _Map, order: int) -> _Bases:
    """The leading bases, with first and second derivatives."""
    pencil = balanced.prepared.model.pencil
    fixed_pencil = lax.stop_gradient(pencil)
    U, values, right = balanced.svd.widened(order)
    Y, Z = lax.stop_gradient(balanced.factors.lift(U, right))  # Now Yᵀ E Z = diag(values).
    kept = values[:order]
    inverse = xp.where(resolved(values)[:order], 1 / safe_divisor(kept), 0)
    W0 = Y[:, :order] * xp.sqrt(inverse)
    V0 = Z[:, :order] * xp.sqrt(inverse)
    ties = tied(kept, values[:, None])
    roots = xp.sqrt(kept)[:, None]

    def change_of(X: Array) -> Array:
        return with_tangent(xp.zeros_like(X), X)

    def newton_step(bases: _Bases) -> _Bases:
        W, V, S = bases
        right_residual = change_of(reach(pencil.T.mass(W)) - V @ S)
        left_residual = change_of(observe(pencil.mass(V)) - W @ S)
        misfit = change_of(W.T @ pencil.mass(V))
        right_image = fixed_pencil.mass(right_residual)
        left_image = fixed_pencil.T.mass(left_residual)
        seen = Y.T @ right_image
        reached = Z.T @ left_image

        # The steps' coordinates Yᵀ E dV and Zᵀ Eᵀ dW, as their half sum and half difference.
        opposed = (reached - seen) / safe_divisor(2 * (values[:, None] + kept))
        common = -(seen + reached) / safe_divisor(xp.where(ties, 1, 2 * (values[:, None] - kept)))
        normalising = xp.pad(-roots * (misfit + misfit.T) / 4, ((0, len(values) - order), (0, 0)))
        common = xp.where(ties, normalising, common)
        dS = xp.where(ties[:order], (seen + reached)[:order] * xp.sqrt(inverse)[:, None] / 2, 0)

        # Where one Gramian has more rank than the other, it acts outside those coordinates too.
        more_right = (reach(left_image) - Z @ reached) * inverse
        more_left = (observe(right_image) - Y @ seen) * inverse
        dV = Z @ (common + opposed) + more_right + right_residual - V0 @ dS
        dW = Y @ (common - opposed) + more_left + left_residual - W0 @ dS
        return _Bases(W + dW * inverse, V + dV * inverse, S + dS)

    return newton_step(newton_step(_Bases(W0, V0, xp.diag(kept))))
