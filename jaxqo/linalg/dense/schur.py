"""The real Schur form, and Lyapunov equations with a quasi-triangular matrix."""

from typing import cast

import jax
import numpy as np
import scipy.linalg

from jaxqo._support.arrays import (
    decompositions,
    host_call,
    is_on_host,
    lax,
    put,
    put_slice,
    vmap,
    xp,
)
from jaxqo._support.types import Array, PyTree
from jaxqo.linalg.small import identity_like, safe_divisor

_TILE = 32  # Large enough for fast products, and small enough for cheap solves by columns.


def real_schur(A: Array) -> tuple[Array, Array]:
    """`T` and `U` with `A = U T Uᵀ`. Off the CPU, this one step visits the host."""

    def by_callback(A: Array) -> PyTree:
        result = jax.ShapeDtypeStruct(A.shape, A.dtype)
        return host_call(lambda A: decompositions.schur(A), (result, result), A)

    T, U = lax.platform_dependent(A, cpu=decompositions.schur, default=by_callback)
    return T, U


def triangular_lyapunov(T: Array, W: Array, parity: int = 1) -> Array:
    """`X` with `T X + X Tᵀ + W = 0`, for `T` in real Schur form and `Wᵀ = parity W`.

    This is the back substitution of Bartels and Stewart, by tiles. Two loops run over the tiles of
    a triangle of `X`, so the program's size does not depend on `n`. Nearly all the work is in real
    matrix products.
    """
    size = len(T)
    if size <= _TILE:
        tile = _prepared(T)
        return _tile_sylvester(tile, tile, -W)

    states = _tiled_states(T)
    count = len(states) // _TILE

    def padded(X: Array) -> Array:
        return xp.pad(X, (0, 1))[states][:, states]

    # The padding gets a pole beyond all others, so that no equation becomes singular.
    padding = xp.diag(xp.where(states == size, -2 * safe_divisor(xp.abs(T).max()), 0))
    T = (padded(T) + padding).reshape(count, _TILE, -1)
    W = padded(W).reshape(count, _TILE, -1)
    diagonal = T.reshape(count, _TILE, count, _TILE)[np.arange(count), :, np.arange(count)]
    tiles = vmap(_prepared)(diagonal)

    def solve_block_column(k: Array, X: Array) -> Array:
        j = count - 1 - k
        beside = (parity * W[j].T + X @ T[j].T).reshape(count, _TILE, _TILE)

        def solve_tile(k: Array, column: Array) -> Array:
            i = count - 1 - k
            below = T[i] @ column
            known = beside[i] + below + xp.where(i == j, parity * below.T, 0)
            left = tuple(part[i] for part in tiles)
            right = tuple(part[j] for part in tiles)
            tile = _tile_sylvester(left, right, -known)
            tile = xp.where(i == j, (tile + parity * tile.T) / 2, tile)
            return put_slice(column, tile, i * _TILE, 0)

        column = lax.fori_loop(0, k + 1, solve_tile, xp.zeros(W[0].T.shape, W.dtype))
        X = put_slice(X, parity * column.T, j * _TILE, 0)
        return put_slice(X, column, j * _TILE, 1)

    X = lax.fori_loop(0, count, solve_block_column, xp.zeros((count * _TILE,) * 2, W.dtype))
    position = xp.argsort(states)[:size]
    return cast(Array, X[position][:, position])


def _tiled_states(T: Array) -> Array:
    """The state in each place of the tiles, or `n` for padding.

    A 2 × 2 block must not straddle two tiles, so each tile has a spare place at its end.
    """
    size = len(T)
    count = -(-size // (_TILE - 1))
    edges = np.minimum(np.arange(count + 1) * (_TILE - 1), size)
    straddled = xp.pad(xp.diagonal(T, -1) != 0, 1)[edges]
    starts = xp.where(straddled, edges + 1, edges)
    states = starts[:-1, None] + np.arange(_TILE)
    return xp.where(states < starts[1:, None], states, size).ravel()


def _prepared(T: Array) -> tuple[Array, ...]:
    """A diagonal tile as `_tile_sylvester` takes it."""
    return (T,) if is_on_host() else _triangularise(T)


def _tile_sylvester(left: tuple[Array, ...], right: tuple[Array, ...], C: Array) -> Array:
    """`X` with `L X + X Rᵀ = C`. JAX has no counterpart of LAPACK's routine."""
    if is_on_host():
        solve = scipy.linalg.get_lapack_funcs("trsyl", (C,))
        X, scale, perturbed = solve(*left, *right, C, tranb="T")
        if not perturbed:  # It moves poles that are small beside the tile's largest entry.
            return cast(Array, X / scale)
        left = _triangularise(*left)
        right = _triangularise(*right)
    return _by_columns(left, right, C)


def _triangularise(T: Array) -> tuple[Array, Array]:
    """Triangular `S` and unitary `G` with `T = G S Gᴴ`, for LAPACK's blocks [[a, b], [c, a]]."""
    above = xp.diagonal(T, 1)
    below = xp.diagonal(T, -1)
    paired = below != 0
    total = safe_divisor(abs(above) + abs(below))
    cosine = xp.where(paired, xp.sqrt(abs(above) / total), 1)
    sine = 1j * xp.sqrt(abs(below) / total)
    diagonal = xp.pad(cosine, (0, 1), constant_values=1) * xp.pad(cosine, (1, 0), constant_values=1)
    G = xp.diag(diagonal) + xp.diag(sine, 1) + xp.diag(sine, -1)
    return xp.triu(G.conj().T @ T @ G), G


def _by_columns(left: tuple[Array, ...], right: tuple[Array, ...], C: Array) -> Array:
    """`X` with `L X + X Rᵀ = C`, column by column in the tiles' triangular forms."""
    L, left_rotation = left
    R, right_rotation = right
    R = R.conj()
    columns = (left_rotation.conj().T @ C @ right_rotation).T

    def solve_column(k: Array, solved: Array) -> Array:
        k = len(R) - 1 - k
        # Transposed twice, the matrix reaches LAPACK in the order in which it is stored.
        shifted = (L + R[k, k] * identity_like(L)).T
        known = columns[k] - R[k] @ solved
        return put(solved, k, decompositions.solve_triangular(shifted, known, trans=1, lower=True))

    X = lax.fori_loop(0, len(R), solve_column, xp.zeros_like(columns)).T
    return cast(Array, (left_rotation @ X @ right_rotation.conj().T).real)
