"""Factors `Z` of semidefinite matrices `Z Zᵀ`, with derivatives that survive rank loss.

A factor is fixed only up to a rotation of its columns. These rules give `Z Zᵀ` its right
derivative, which is all that anything downstream depends on.
"""

from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
from jax import Array, lax

from jaxqo._support.tracing import bucket, frozen, last_derivative, precise
from jaxqo.linalg.small import epsilon, nonzero, safe_sqrt

_PANEL = 64


def psd_factor(P: Array) -> tuple[Array, Array]:
    """Square `Z` with `P ≈ Z Zᵀ`, zero beyond the numerical rank, and the relative defect."""
    Z = _cholesky(P)
    diagonal, explained = lax.stop_gradient((P.diagonal(), (Z * Z).sum(1)))
    return Z, abs(diagonal - explained).max() / nonzero(abs(diagonal).max())


def _pivoted_cholesky(P: Array) -> tuple[Array, Array]:
    """The factor and its pivots. Panels of columns share one update of the remainder."""
    size = len(P)
    width = min(size, _PANEL)
    floor = 4 * epsilon(P.dtype) * P.diagonal().max()

    def unfinished(diagonal: Array) -> Array:
        # A negative entry shows how large the rounding errors in P are; smaller pivots are noise.
        return diagonal.max() > jnp.maximum(floor, -2 * diagonal.min())

    def add_panel(state: Any) -> Any:
        remainder, diagonal, rows, pivots, done = state

        def add_row(state: Any) -> Any:
            panel, diagonal, pivots, k = state
            pivot = jnp.argmax(diagonal).astype(jnp.int32)
            row = (remainder[pivot] - panel[:, pivot] @ panel) / jnp.sqrt(diagonal[pivot])
            diagonal = (diagonal - row * row).at[pivot].set(0)
            return panel.at[k].set(row), diagonal, pivots.at[done + k].set(pivot), k + 1

        panel, diagonal, pivots, _ = lax.while_loop(
            lambda state: (state[3] < width) & unfinished(state[1]),
            add_row,
            (jnp.zeros((width, size), P.dtype), diagonal, pivots, jnp.int32(0)),
        )
        rows = lax.dynamic_update_slice_in_dim(rows, panel, done, 0)
        return remainder - panel.T @ panel, diagonal, rows, pivots, done + width

    room = -(-size // width) * width
    start = (P, P.diagonal(), jnp.zeros((room, size), P.dtype), jnp.full(room, -1, jnp.int32), 0)
    _, _, rows, pivots, _ = lax.while_loop(
        lambda state: (state[4] < size) & unfinished(state[1]), add_panel, start
    )
    return rows[:size].T + 0 * P.trace(), pivots[:size]  # The trace passes a NaN on.


@jax.custom_jvp
def _cholesky(P: Array) -> Array:
    return _pivoted_cholesky(P)[0]


@_cholesky.defjvp
@precise
def _cholesky_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    Z, pivots = _pivoted_cholesky(last_derivative(primals[0]))
    used = pivots >= 0
    L = jnp.tril(Z[pivots]) * used[:, None] + jnp.diag(~used).astype(Z.dtype)
    image = jsl.solve_triangular(L, tangents[0][pivots] * used[:, None], lower=True).T
    core = jsl.solve_triangular(L, image[pivots] * used[:, None], lower=True)
    return Z, image - Z @ (jnp.triu(core) - jnp.diag(core.diagonal()) / 2)


def compress(Z: Array) -> Array:
    """A factor of the same `Z Zᵀ` with at most `n` columns, the important ones first."""
    if Z.shape[1] >= Z.shape[0]:
        return psd_factor(Z @ Z.T)[0]
    return Z @ principal_rotation(Z)


def principal_rotation(Z: Array) -> Array:
    """The right singular vectors of `Z`, held constant: `Z Zᵀ` does not depend on them."""
    fixed = jnp.nan_to_num(frozen(Z))
    fixed = fixed / nonzero(abs(fixed).max())
    if Z.shape[1] > Z.shape[0]:
        return jnp.linalg.svd(fixed, full_matrices=False)[2].T
    return jnp.linalg.eigh(fixed.T @ fixed)[1][:, ::-1]


def keep_columns(Z: Array, rank: int | None) -> tuple[Array, Array]:
    """The leading columns of a compressed factor, and the share of `trace(Z Zᵀ)` left out."""
    energy = lax.stop_gradient(Z * Z).sum(0)
    return Z[:, :rank], energy[len(energy) if rank is None else rank :].sum() / nonzero(
        energy.sum()
    )


def numerical_rank(Z: Any, floor: float = 0.0) -> int:
    """How many leading columns of a known factor have a relative size above `floor`."""
    Z = np.asarray(Z)
    sizes = np.maximum(Z.max(0), -Z.min(0))
    large = np.flatnonzero(~(sizes <= floor * sizes.max()))
    return int(large[-1]) + 1 if large.size else 1


def trimmed(Z: Any, floor: float = 0.0) -> Array:
    """A known, compressed factor without its negligible columns, but at a common width."""
    rank = bucket(numerical_rank(Z, floor))
    return Z if rank >= Z.shape[1] else jnp.asarray(np.asarray(Z)[:, :rank])


def difference_factor(plus: Array, minus: Array, absolute: bool = False) -> tuple[Array, Array]:
    """A factor of the positive part of `X = plus plusᵀ − minus minusᵀ`, and the relative rest.

    With `absolute`, the factor of `|X|` instead, which has no derivative here.
    """

    def times(plus: Array, minus: Array, G: Array) -> Array:
        return plus @ (plus.T @ G) - minus @ (minus.T @ G)

    fixed = frozen((plus, minus))
    basis = jnp.linalg.qr(jnp.hstack(fixed))[0]
    values, vectors = jnp.linalg.eigh(basis.T @ times(*fixed, basis))
    values = abs(values) if absolute else values
    order = jnp.argsort(-values)
    values, vectors = values[order], basis @ vectors[:, order]
    roots = safe_sqrt(jnp.where(values > 4 * epsilon(values.dtype) * values[0], values, 0))
    Z, dual = vectors * roots, vectors * (roots > 0) / nonzero(roots)
    change = times(plus, minus, dual)
    change = change - lax.stop_gradient(change)  # Zero, with the derivative dX Z⁺ᵀ.
    # Towards a negative eigenvector, the positive part follows X only in part.
    negative = jnp.maximum(-values, 0)[:, None]
    change -= vectors @ (negative / nonzero(negative + roots**2) * (vectors.T @ change))
    return Z + change - Z @ (dual.T @ change) / 2, jnp.maximum(-values[-1], 0) / nonzero(values[0])


@jax.custom_jvp
def absolute_value(X: Array) -> Array:
    """The symmetric matrix with `X`'s eigenvectors and the moduli of its eigenvalues."""
    values, vectors = jnp.linalg.eigh(X)
    return (vectors * abs(values)) @ vectors.T


@absolute_value.defjvp
@precise
def _absolute_value_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    values, U = jnp.linalg.eigh(last_derivative(primals[0]))
    # The divided differences of |x|, in a form that needs no gap.
    slopes = (values[:, None] + values) / nonzero(abs(values)[:, None] + abs(values))
    return (U * abs(values)) @ U.T, U @ (slopes * (U.T @ tangents[0] @ U)) @ U.T
