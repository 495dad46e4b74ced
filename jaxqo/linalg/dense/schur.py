"""The real Schur form, and Lyapunov equations with a quasi-triangular matrix."""

from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
import scipy.linalg
from jax import Array, lax

from jaxqo.linalg.small import identity_like, nonzero

_TILE = 32


def real_schur(A: Array) -> tuple[Array, Array]:
    """`T` and `U` with `A = U T Uᵀ`. Off the CPU, this one step visits the host."""

    def on_host(A: Any) -> tuple[np.ndarray, np.ndarray]:
        A = np.asarray(A)
        return scipy.linalg.schur(A) if np.isfinite(A).all() else (A * np.nan, A * np.nan)

    def by_callback(A: Array) -> Any:
        result = jax.ShapeDtypeStruct(A.shape, A.dtype)
        return jax.pure_callback(on_host, (result, result), A, vmap_method="sequential")

    return lax.platform_dependent(A, cpu=lambda A: tuple(lax.linalg.schur(A)), default=by_callback)


def triangular_lyapunov(T: Array, W: Array, parity: int = 1) -> Array:
    """`X` with `T X + X Tᵀ + W = 0`, for `T` in real Schur form and `Wᵀ = parity W`.

    Two loops run over the tiles of a triangle of `X`, so the program's size does not depend on
    `n`. Nearly all the work is in real matrix products.
    """
    size = len(T)
    if size <= _TILE:
        tile = _triangularise(T)
        return _tile_sylvester(tile, tile, -W)

    # A 2 x 2 block must not straddle two tiles, so each tile has a spare place at its end.
    count = -(-size // (_TILE - 1))
    edges = np.minimum(np.arange(count + 1) * (_TILE - 1), size)
    straddled = jnp.pad(jnp.diagonal(T, -1) != 0, 1)[edges]
    starts = edges + straddled
    states = starts[:-1, None] + np.arange(_TILE)
    states = jnp.where(states < starts[1:, None], states, size).ravel()

    def padded(X: Array) -> Array:
        return jnp.pad(X, (0, 1))[states][:, states]

    spare = jnp.diag(jnp.where(states == size, -2 * nonzero(abs(T).max()), 0))
    T, W = (padded(T) + spare).reshape(count, _TILE, -1), padded(W).reshape(count, _TILE, -1)
    diagonal = T.reshape(count, _TILE, count, _TILE)[np.arange(count), :, np.arange(count)]
    triangles, rotations = jax.vmap(_triangularise)(diagonal)

    def solve_block_column(k: Array, X: Array) -> Array:
        j = count - 1 - k
        beside = (parity * W[j].T + X @ T[j].T).reshape(count, _TILE, _TILE)

        def solve_tile(k: Array, column: Array) -> Array:
            i = count - 1 - k
            below = T[i] @ column
            known = beside[i] + below + (i == j) * parity * below.T
            left, right = ((triangles[index], rotations[index]) for index in (i, j))
            tile = _tile_sylvester(left, right, -known)
            tile = jnp.where(i == j, (tile + parity * tile.T) / 2, tile)
            return lax.dynamic_update_slice_in_dim(column, tile, i * _TILE, 0)

        column = lax.fori_loop(0, k + 1, solve_tile, jnp.zeros_like(W[0].T))
        X = lax.dynamic_update_slice_in_dim(X, parity * column.T, j * _TILE, 0)
        return lax.dynamic_update_slice_in_dim(X, column, j * _TILE, 1)

    X = lax.fori_loop(0, count, solve_block_column, jnp.zeros((count * _TILE,) * 2, W.dtype))
    position = jnp.argsort(states)[:size]
    return X[position][:, position]


def _triangularise(T: Array) -> tuple[Array, Array]:
    """Triangular `S` and unitary `G` with `T = G S Gᴴ`, for LAPACK's blocks [[a, b], [c, a]]."""
    above, below = jnp.diagonal(T, 1), jnp.diagonal(T, -1)
    paired, total = below != 0, nonzero(abs(above) + abs(below))
    cosine = jnp.where(paired, jnp.sqrt(abs(above) / total), 1)
    sine = 1j * jnp.sqrt(abs(below) / total)
    diagonal = jnp.pad(cosine, (0, 1), constant_values=1) * jnp.pad(
        cosine, (1, 0), constant_values=1
    )
    G = jnp.diag(diagonal) + jnp.diag(sine, 1) + jnp.diag(sine, -1)
    return jnp.triu(G.conj().T @ T @ G), G


def _tile_sylvester(left: tuple[Array, Array], right: tuple[Array, Array], C: Array) -> Array:
    """`X` with `L X + X Rᵀ = C`, column by column in the tiles' triangular forms."""
    (L, left_rotation), (R, right_rotation) = left, right
    R, columns = R.conj(), (left_rotation.conj().T @ C @ right_rotation).T

    def solve_column(k: Array, solved: Array) -> Array:
        k = len(R) - 1 - k
        # Transposed twice, the matrix reaches LAPACK in the order in which it is stored.
        shifted, known = (L + R[k, k] * identity_like(L)).T, columns[k] - R[k] @ solved
        return solved.at[k].set(jsl.solve_triangular(shifted, known, trans=1, lower=True))

    X = lax.fori_loop(0, len(R), solve_column, jnp.zeros_like(columns)).T
    return (left_rotation @ X @ right_rotation.conj().T).real
