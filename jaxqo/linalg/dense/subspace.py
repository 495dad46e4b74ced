"""The leading singular subspaces of a matrix, differentiable wherever the cut has a gap."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqo._support.tracing import last_derivative, precise
from jaxqo.linalg.small import epsilon, nonzero


def resolved(values: Array, cutoff: float = 0.0) -> Array:
    """Which singular values stand above rounding, and above `cutoff` times the first."""
    return values > max(cutoff, 16 * epsilon(values.dtype)) * values[0]


def tied(larger: Array, smaller: Array) -> Array:
    """Whether two singular values agree to half the working precision."""
    return abs(larger - smaller) <= epsilon(larger.dtype) ** 0.5 * jnp.maximum(larger, smaller)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def balancing_pair(H: Array, order: int, cutoff: float) -> tuple[Array, Array, Array]:
    """`U₁ Σ₁^{-1/2}`, all singular values, and `V₁ Σ₁^{-1/2}`, for `H = U Σ Vᵀ`.

    Columns whose values are not `resolved` are zero.
    """
    U, values, V, weights = _decompose(H, order, cutoff)
    return U[:, :order] * weights, values, V[:, :order] * weights


def _decompose(H: Array, order: int, cutoff: float) -> tuple[Array, Array, Array, Array]:
    # LAPACK may never return from a NaN.
    finite = jnp.isfinite(H).all()
    U, values, Vt = jnp.linalg.svd(jnp.where(finite, H, 0), full_matrices=False)
    weights = jnp.where(resolved(values, cutoff), 1 / jnp.sqrt(nonzero(values)), 0)[:order]
    return U, jnp.where(finite, values, jnp.nan), Vt.T, jnp.where(finite, weights, jnp.nan)


@balancing_pair.defjvp
@precise
def _balancing_pair_jvp(order: int, cutoff: float, primals: Any, tangents: Any) -> Any:
    U, values, V, weights = _decompose(last_derivative(primals[0]), order, cutoff)
    dH, U1, V1, kept = tangents[0], U[:, :order], V[:, :order], values[:order]
    right_image, left_image = dH @ V1, dH.T @ U1
    X, Xt = U.T @ right_image, V.T @ left_image

    # Equal values leave their vectors free to turn together. They stay put, and Σ₁ goes off
    # its diagonal instead: the reduced model is the same in other coordinates.
    ties = tied(kept, values[:, None])
    common = (X + Xt) * jnp.where(ties, 0, 0.5 / nonzero(kept - values[:, None]))
    opposed = (X - Xt) * (0.5 / nonzero(kept + values[:, None]))
    dU1 = U @ (common + opposed) + (right_image - U @ X) * weights**2
    dV1 = V @ (common - opposed) + (left_image - V @ Xt) * weights**2
    core = jnp.where(ties[:order], (X + Xt)[:order] / 2, 0)
    roots = jnp.sqrt(kept)
    d_weights = -core * (jnp.outer(weights, weights) / nonzero(roots[:, None] + roots))

    d_values = (U * (dH @ V)).sum(0)
    return (
        (U1 * weights, values, V1 * weights),
        (dU1 * weights + U1 @ d_weights, d_values, dV1 * weights + V1 @ d_weights),
    )
