"""One way to factor and solve for each matrix structure.

A layout takes a matrix's values (a dense array, or the entries of a sparse pattern) and knows
nothing of shifts or derivatives, which `Operator` adds once for all of them.
"""

import hashlib
import threading
from collections import OrderedDict
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
from jax import Array, lax

from jaxqo._support.tracing import pytree, static
from jaxqo.linalg.small import inverse, matmul
from jaxqo.linalg.sparse.backends import HostLU
from jaxqo.linalg.sparse.matrix import Pattern

_CACHED_ENTRIES = 100_000_000  # About 1.2 GB of real factors.


class Layout(Protocol):
    """What `Operator` needs from a structure."""

    @property
    def name(self) -> str: ...

    def factor(self, values: Array) -> Any: ...

    def solve(self, factors: Any, X: Array, transpose: bool) -> Array: ...


@pytree
class DenseLayout:
    """LU with partial pivoting."""

    name = "dense"

    def factor(self, values: Array) -> Any:
        return lax.linalg.lu(values)

    def solve(self, factors: Any, X: Array, transpose: bool) -> Array:
        LU, _, order = factors
        if not transpose:
            X = jsl.solve_triangular(LU, X[order], lower=True, unit_diagonal=True)
            return jsl.solve_triangular(LU, X)
        X = jsl.solve_triangular(LU, X, trans=1)
        X = jsl.solve_triangular(LU, X, trans=1, lower=True, unit_diagonal=True)
        return X[jnp.argsort(order)]


@pytree
class Tiling:
    """States reordered and padded into `count` groups of `width`."""

    position: Any  # Each state's place among the groups; None if they already lie in order.
    slots: Any  # Each entry's place in the flattened tiles.
    padding: Any  # (count, width), true where no state lies.

    def split(self, X: Array) -> Array:
        if self.position is not None:
            X = jnp.zeros((self.padding.size, X.shape[1]), X.dtype).at[self.position].add(X)
        return X.reshape(*self.padding.shape, -1)

    def join(self, X: Array) -> Array:
        X = X.reshape(*X.shape[:-3], self.padding.size, X.shape[-1])
        return X if self.position is None else X[..., self.position, :]

    def tiles(self, values: Array, per_row: int = 1, fill: float = 1) -> Array:
        """Rows of tiles, `(count, width, per_row * width)`, with `fill` on the padded diagonal."""
        count, width = self.padding.shape
        flat = jnp.zeros(count * width * width * per_row, values.dtype).at[self.slots].set(values)
        diagonal = jnp.eye(width, per_row * width, per_row // 2 * width, dtype=values.dtype)
        return flat.reshape(count, width, -1) + fill * diagonal * self.padding[:, :, None]


@pytree
class BlockLayout:
    """Uncoupled small blocks, each inverted outright. A diagonal matrix has blocks of one."""

    tiling: Tiling
    name = "block-diagonal"

    def factor(self, values: Array) -> Array:
        return inverse(self.tiling.tiles(values))

    def solve(self, factors: Array, X: Array, transpose: bool) -> Array:
        return self.tiling.join(matmul(factors.mT if transpose else factors, self.tiling.split(X)))


@pytree
class BandLayout:
    """A block-tridiagonal QR factorisation, which is stable with no pivoting."""

    tiling: Tiling
    name = "banded"

    def factor(self, values: Array) -> Any:
        rows = self.tiling.tiles(values, per_row=3)
        width = rows.shape[1]
        identity = jnp.eye(width, dtype=rows.dtype)

        def advanced(row: Array) -> Array:
            return jnp.pad(row[:, width:], ((0, 0), (0, width)))

        def eliminate(top: Array, below: Array) -> tuple[Array, Any]:
            pair = jnp.vstack([top, below])
            rotation = jnp.linalg.qr(pair[:, :width], mode="complete")[0].conj().T
            upper, lower = jnp.split(rotation @ pair, 2)
            right = jnp.hstack([identity, -upper[:, width:]])
            return advanced(lower), (rotation, jsl.solve_triangular(upper[:, :width], right))

        below = jnp.concatenate([rows[1:], jnp.zeros_like(rows[:1])])
        return lax.scan(eliminate, advanced(rows[0]), below)[1]

    def solve(self, factors: Any, X: Array, transpose: bool) -> Array:
        if transpose:
            return jax.linear_transpose(lambda X: self.solve(factors, X, False), X)(X)[0]
        rotations, substitutions = factors
        X = self.tiling.split(X)
        width = X.shape[1]

        def rotate(top: Array, step: Any) -> tuple[Array, Array]:
            pair = step[0] @ jnp.vstack([top, step[1]])
            return pair[width:], pair[:width]

        def substitute(later: Array, step: Any) -> tuple[Array, Array]:
            x = step[0] @ jnp.vstack([step[1], later])
            return jnp.vstack([x, later[:width]]), x

        X = lax.scan(rotate, X[0], (rotations, jnp.pad(X[1:], ((0, 1), (0, 0), (0, 0)))))[1]
        end = jnp.zeros((2 * width, X.shape[2]), X.dtype)
        return self.tiling.join(lax.scan(substitute, end, (substitutions, X), reverse=True)[1])


@pytree
class SparseLayout:
    """SuperLU on the host, through a callback.

    Factors cannot live in a JAX array, so they are cached by the matrix's content. The callback
    stays pure: a miss only costs time.
    """

    pattern: Pattern = static()
    name = "sparse"

    def factor(self, values: Array) -> Array:
        return values

    def solve(self, factors: Array, X: Array, transpose: bool) -> Array:
        pattern = self.pattern

        def on_host(values: Any, X: Any) -> np.ndarray:
            return cached_lu(pattern, np.asarray(values)).solve(np.asarray(X), transpose)

        result = jax.ShapeDtypeStruct(X.shape, X.dtype)
        return jax.pure_callback(on_host, result, factors, X, vmap_method="sequential")


_cache: OrderedDict[Any, HostLU] = OrderedDict()
_cache_lock = threading.Lock()


def cached_lu(pattern: Pattern, values: np.ndarray) -> HostLU:
    """The factors of the matrix with these entries, made only if they are not at hand."""
    key = (pattern, hashlib.sha1(values.tobytes(), usedforsecurity=False).digest())
    found = _cache.get(key) or HostLU(pattern.to_scipy(values))
    with _cache_lock:
        _cache[key] = found
        _cache.move_to_end(key)
        while len(_cache) > 1 and (
            len(_cache) > 1024 or sum(lu.entries for lu in _cache.values()) > _CACHED_ENTRIES
        ):
            _cache.popitem(last=False)
    return found


def release_factorisations() -> None:
    """Free the cached sparse factors."""
    with _cache_lock:
        _cache.clear()
