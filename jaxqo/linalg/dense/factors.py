"""Factors `Z` of semidefinite matrices `Z Zᵀ`, with derivatives that survive rank loss.

A factor is fixed only up to a rotation of its columns. These rules give `Z Zᵀ` its right
derivative, which is all that anything downstream depends on.
"""

import functools
from typing import NamedTuple, cast

import jax
import numpy as np
import scipy.linalg

from jaxqo._support.arrays import (
    decompositions,
    is_on_host,
    lax,
    operation,
    precise,
    put,
    put_slice,
    with_derivative,
    xp,
)
from jaxqo._support.modes import padded_width
from jaxqo._support.tracing import held_fixed, last_derivative
from jaxqo._support.types import Array, PyTree
from jaxqo.linalg.small import epsilon, safe_divisor, safe_sqrt

_SAFE_PIVOT = 64  # In machine epsilons of its diagonal entry.
_PANEL = 64  # Columns between two updates of the remainder, which makes those matrix products.


class _Cholesky(NamedTuple):
    """The pivoted factorisation between two panels."""

    remainder: Array  # The Schur complement.
    diagonal: Array  # Its diagonal, with exact zeros at the pivots.
    rows: Array  # Zᵀ.
    pivots: Array  # −1 where there is none yet.
    done: int


class _Panel(NamedTuple):
    """The rows of `Zᵀ` that have not yet been taken off the remainder."""

    rows: Array
    diagonal: Array
    pivots: Array
    done: Array


def psd_factor(P: Array) -> tuple[Array, Array]:
    """Square `Z` with `P ≈ Z Zᵀ`, zero beyond the numerical rank, and the relative defect."""
    Z, _, defects = _factored(P[None])
    return Z[0], defects[0]


def psd_factors(P: Array, Q: Array) -> tuple[Array, Array, Array]:
    """Both factors and the larger defect."""
    (Z, Y), _, defects = _factored(xp.stack([P, Q]))
    return Z, Y, defects.max()


def _shapes_of_factors(stack: Array) -> PyTree:
    pivots = jax.ShapeDtypeStruct(stack.shape[:2], np.int32)
    return stack, pivots, jax.ShapeDtypeStruct(stack.shape[:1], stack.dtype)


@operation(like=_shapes_of_factors, vectorises=True)
def _factored(stack: Array) -> tuple[Array, Array, Array]:
    """The factor, the pivots and the defect of each matrix, in a loop that compiles once."""

    def one(P: Array) -> tuple[Array, Array, Array]:
        Z, pivots = _pivoted_cholesky(P)
        missing = xp.abs(P.diagonal() - (Z * Z).sum(1)).max()
        return Z, pivots, missing / safe_divisor(xp.abs(P.diagonal()).max())

    return cast(tuple[Array, Array, Array], lax.map(one, stack))


def _pivoted_cholesky(P: Array) -> tuple[Array, Array]:
    """The factor and its pivots, by blocked Cholesky with diagonal pivoting, as in `pstrf`."""
    size = len(P)
    width = min(size, _PANEL)
    floor = 4 * epsilon(P.dtype) * P.diagonal().max()
    if is_on_host():
        return _by_lapack(np.asarray(P), float(floor))
    # Where no pivot comes near rounding, their order does not matter, and the loop is skipped.
    plain = xp.linalg.cholesky(P)
    # A pivot below the floor may be accurate, but the derivative would divide rounding by it.
    safe = xp.maximum(_SAFE_PIVOT * epsilon(P.dtype) * P.diagonal(), floor)
    definite = xp.all(plain.diagonal() ** 2 > safe)

    def has_pivot(diagonal: Array) -> Array:
        # A negative entry shows how large the rounding errors in P are; smaller pivots are noise.
        return diagonal.max() > xp.maximum(floor, -2 * diagonal.min())

    def add_panel(state: _Cholesky) -> _Cholesky:
        def add_row(panel: _Panel) -> _Panel:
            pivot = xp.argmax(panel.diagonal).astype(xp.int32)
            row = state.remainder[pivot] - panel.rows[:, pivot] @ panel.rows
            row = row / xp.sqrt(panel.diagonal[pivot])
            return _Panel(
                rows=put(panel.rows, panel.done, row),
                diagonal=put(panel.diagonal - row * row, pivot, 0),
                pivots=put(panel.pivots, state.done + panel.done, pivot),
                done=panel.done + 1,
            )

        empty = _Panel(xp.zeros((width, size), P.dtype), state.diagonal, state.pivots, xp.int32(0))
        panel = lax.while_loop(
            lambda panel: (panel.done < width) & has_pivot(panel.diagonal), add_row, empty
        )
        remainder = state.remainder - panel.rows.T @ panel.rows
        rows = put_slice(state.rows, panel.rows, state.done, 0)
        return _Cholesky(remainder, panel.diagonal, rows, panel.pivots, state.done + width)

    capacity = -(-size // width) * width  # A whole number of panels.
    no_rows = xp.zeros((capacity, size), P.dtype)
    start = _Cholesky(P, P.diagonal(), no_rows, xp.full(capacity, -1, xp.int32), 0)
    end = lax.while_loop(
        lambda state: (state.done < size) & has_pivot(state.diagonal) & ~definite, add_panel, start
    )
    Z = xp.where(definite, plain, end.rows[:size].T + 0 * P.trace())  # The trace passes a NaN on.
    return Z, xp.where(definite, xp.arange(size, dtype=xp.int32), end.pivots[:size])


def _by_lapack(P: np.ndarray, floor: float) -> tuple[Array, Array]:
    if not np.isfinite(P).all():
        return P * np.nan, np.arange(len(P))
    L, order, rank, _ = scipy.linalg.get_lapack_funcs("pstrf", (P,))(P, tol=floor, lower=True)
    Z = np.zeros_like(P)
    Z[order - 1, :rank] = np.tril(L[:, :rank])
    # An entry of the remainder below zero shows the size of P's errors; smaller pivots are noise.
    overshoot = (np.cumsum(Z[:, :rank] ** 2, 1) - P.diagonal()[:, None]).max(0)
    noise = np.maximum.accumulate(overshoot)
    above_noise = L.diagonal()[1:rank] ** 2 > 2 * noise[:-1]
    if not above_noise.all():
        first_in_noise = 1 + np.argmin(above_noise)
        Z[:, first_in_noise:rank] *= 0
    return Z, np.where(Z.any(0), order - 1, -1)


@_factored.defjvp
def _factored_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    Z, pivots, defects = _factored(lax.stop_gradient(last_derivative(primals[0])))
    return (Z, pivots, defects), (
        _change_of_factors(Z, pivots, *tangents, adjoint=False),
        None,
        None,
    )


@operation(like=lambda Z, *_, adjoint: Z)
def _change_of_factors(Z: Array, pivots: Array, changes: Array, *, adjoint: bool) -> Array:
    """`dZ = dP[:, p] L⁻ᵀ − Z Φ(L⁻¹ dP[p, p] L⁻ᵀ)`, or the adjoint of that map.

    `p` are the pivots, and `L = Z[p]`. `Φ` keeps the upper triangle, and halves its diagonal.
    """

    def one(given: tuple[Array, Array, Array]) -> Array:
        Z, pivots, change = given
        used = pivots >= 0
        L = xp.tril(Z[pivots]) * used[:, None] + xp.diag(~used).astype(Z.dtype)
        is_at = pivots[:, None] == np.arange(len(Z))

        def solve(X: Array) -> Array:
            return decompositions.solve_triangular(L, X[pivots] * used[:, None], lower=True)

        def solve_back(X: Array) -> Array:
            solved = decompositions.solve_triangular(L, X, trans=1, lower=True)
            return solved[is_at.argmax(0)] * is_at.any(0)[:, None]

        def upper(X: Array) -> Array:
            return xp.triu(X) - xp.diag(X.diagonal()) / 2

        if adjoint:
            return solve_back((change - solve_back(upper(Z.T @ change))).T)
        image = solve(change).T
        return image - Z @ upper(solve(image))

    return cast(Array, lax.map(one, (Z, pivots, changes)))


@_change_of_factors.defjvp
def _change_jvp(primals: PyTree, tangents: PyTree, adjoint: bool) -> PyTree:
    linear = functools.partial(_change_of_factors, *primals[:2], adjoint=adjoint)
    return linear(primals[2]), linear(tangents[2])


@_change_of_factors.deftranspose
def _change_transpose(cotangents: PyTree, given: PyTree, adjoint: bool) -> PyTree:
    return None, None, _change_of_factors(*given[:2], *cotangents, adjoint=not adjoint)


def compress(Z: Array) -> Array:
    """A factor of the same `Z Zᵀ` with at most `n` columns, the important ones first."""
    rows, columns = Z.shape
    if columns >= rows:
        if not is_on_host():
            square, _ = psd_factor(Z @ Z.T)
            return square[:, xp.argsort(-lax.stop_gradient(square * square).sum(0))]
        Z = xp.linalg.qr(Z.T, mode="r").T  # Squaring would lose half the digits.
    return Z @ principal_rotation(Z)


def at_most_square(Z: Array) -> Array:
    """`Z`, compressed if it has more columns than rows."""
    if Z.shape[1] > len(Z):
        return compress(Z)
    return Z


def narrowed_losslessly(Z: Array) -> Array:
    """`at_most_square` on the host. Compiled code keeps `Z`, since there compressing squares it."""
    if is_on_host():
        return at_most_square(Z)
    return Z


def principal_rotation(Z: Array) -> Array:
    """The right singular vectors of `Z`, held constant: `Z Zᵀ` does not depend on them."""
    fixed = held_fixed(Z)
    fixed = fixed / safe_divisor(
        xp.maximum(fixed.max(), -fixed.min())
    )  # The only copy of a tall Z.
    rows, columns = Z.shape
    # On the host, `compress` brings a square triangle, whose digits the Gram matrix would lose.
    if columns > rows or (columns == rows and is_on_host()):
        return xp.linalg.svd(xp.nan_to_num(fixed), full_matrices=False)[2].T
    return cast(Array, xp.linalg.eigh(xp.nan_to_num(fixed.T @ fixed))[1][:, ::-1])


def keep_columns(Z: Array, rank: int | None) -> tuple[Array, Array]:
    """The leading columns of a compressed factor, and the fraction of `trace(Z Zᵀ)` left out."""
    energy = lax.stop_gradient(Z * Z).sum(0)
    if rank is None:
        rank = len(energy)
    return Z[:, :rank], energy[rank:].sum() / safe_divisor(energy.sum())


def numerical_rank(Z: Array, floor: float = 0.0) -> int:
    """How many leading columns of a concrete factor have a relative size above `floor`."""
    Z = np.asarray(Z)
    sizes = np.maximum(Z.max(0), -Z.min(0))
    large = np.flatnonzero(~(sizes <= floor * sizes.max()))
    return int(large[-1]) + 1 if large.size else 1


def trimmed(Z: Array, floor: float = 0.0) -> Array:
    """A concrete, compressed factor without its negligible columns.

    On a device it keeps one of a few common widths, so that compiled programs are reused.
    """
    width = padded_width(numerical_rank(Z, floor))
    if width >= Z.shape[1]:
        return Z
    return xp.asarray(np.ascontiguousarray(np.asarray(Z)[:, :width]))


def without_rounding(Z: Array) -> Array:
    """A concrete, compressed factor without the columns whose squares vanish beside the first."""
    return trimmed(Z, epsilon(Z.dtype) ** 0.5)


def difference_factor(plus: Array, minus: Array, absolute: bool = False) -> tuple[Array, Array]:
    """A factor of the positive part of `X = plus plusᵀ − minus minusᵀ`, and the relative rest.

    With `absolute`, the factor of `|X|` instead, which has no derivative here.
    """

    def times(plus: Array, minus: Array, G: Array) -> Array:
        return plus @ (plus.T @ G) - minus @ (minus.T @ G)

    fixed = held_fixed((plus, minus))
    basis = xp.linalg.qr(xp.hstack(fixed))[0]
    values, vectors = xp.linalg.eigh(basis.T @ times(*fixed, basis))
    if absolute:
        values = abs(values)
    order = xp.argsort(-values)
    values = values[order]
    vectors = basis @ vectors[:, order]
    roots = safe_sqrt(xp.where(values > 4 * epsilon(values.dtype) * values[0], values, 0))
    Z = vectors * roots

    # The rest gives Z its derivative, and leaves its value as it is.
    dual = xp.where(roots > 0, vectors, 0) / safe_divisor(roots)  # Z⁺ᵀ.
    change = times(plus, minus, dual)
    change = change - lax.stop_gradient(change)  # Zero, with the derivative dX Z⁺ᵀ.
    # Towards a negative eigenvector, the positive part follows X only in part.
    negative = xp.maximum(-values, 0)[:, None]
    change -= vectors @ (negative / safe_divisor(negative + roots**2) * (vectors.T @ change))
    rest = xp.maximum(-values[-1], 0) / safe_divisor(values[0])
    return Z + change - Z @ (dual.T @ change) / 2, rest


@with_derivative
def absolute_value(X: Array) -> Array:
    """The symmetric matrix with `X`'s eigenvectors and the moduli of its eigenvalues."""
    values, vectors = xp.linalg.eigh(X)
    return cast(Array, (vectors * abs(values)) @ vectors.T)


@absolute_value.defjvp
@precise
def _absolute_value_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    values, U = xp.linalg.eigh(last_derivative(primals[0]))
    # The divided differences of |x|, in a form that needs no gap.
    slopes = (values[:, None] + values) / safe_divisor(abs(values)[:, None] + abs(values))
    return (U * abs(values)) @ U.T, U @ (slopes * (U.T @ tangents[0] @ U)) @ U.T
