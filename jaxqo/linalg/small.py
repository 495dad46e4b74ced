"""Dense helpers that also take stacks of matrices, and are quick when those are tiny."""

import functools
import operator
from collections.abc import Callable
from typing import cast

import numpy as np
import scipy.sparse

from jaxqo._support.arrays import is_on_host, lax, xp
from jaxqo._support.types import Array, DType

_MANY = 400  # Blocks in a stack, from which one sparse product beats NumPy's loop over them.
_TINY = 4  # The most columns of a block whose product is written out.
_COLUMN_BLOCK = 8  # Columns that fill a cache line.
_SAFE_NORM = 1e15  # Within this factor of 1, squares neither overflow nor vanish, even in float32.


def matmul(A: Array, B: Array) -> Array:
    """`A @ B`. Tiny products are written out, so that XLA fuses them into one loop."""
    if A.shape[-1] > _TINY:
        return A @ B
    if _crawls(A) and B.ndim == 3 and len(A) == len(B):
        return multiplier(A)(B)
    terms = (A[..., :, k, None] * B[..., None, k, :] for k in range(A.shape[-1]))
    return functools.reduce(operator.add, terms)


def multiplier(A: Array) -> Callable[[Array], Array]:
    """`matmul` with one stack of blocks, prepared for many stacks as long."""
    if not _crawls(A):
        return functools.partial(matmul, A)
    count, rows, columns = A.shape
    places = np.arange(count + 1, dtype=np.int32)
    blocks = scipy.sparse.bsr_array((A, places[:-1], places), (count * rows, count * columns))
    return lambda B: (blocks @ B.reshape(-1, B.shape[2])).reshape(count, rows, -1)


def _crawls(A: Array) -> bool:
    """Whether NumPy's loop over these blocks would take far longer than their products."""
    return is_on_host() and A.ndim == 3 and len(A) >= _MANY and A.shape[-1] <= _TINY


def complex_product(*matrices: Array) -> Array:
    """A product from real ones, which on a CPU XLA does in half the time of a complex one."""

    def pair(A: Array, B: Array) -> Array:
        return lax.complex(A.real @ B.real - A.imag @ B.imag, A.real @ B.imag + A.imag @ B.real)

    if is_on_host():
        return functools.reduce(operator.matmul, matrices)
    return functools.reduce(pair, matrices)


def inverse(A: Array) -> Array:
    """`A⁻¹`, by the adjugate up to 2 × 2."""
    size = A.shape[-1]
    if size == 1:
        return 1 / A
    if size == 2:
        a, b, c, d = pair_entries(A)
        return xp.stack([d, -b, -c, a], -1).reshape(A.shape) / (a * d - b * c)[..., None, None]
    if is_on_host():
        return cast(Array, xp.linalg.inv(A))
    return _by_elimination(A)


def pair_entries(A: Array) -> tuple[Array, Array, Array, Array]:
    """`a`, `b`, `c` and `d` of the 2 × 2 blocks `[[a, b], [c, d]]`."""
    return A[..., 0, 0], A[..., 0, 1], A[..., 1, 0], A[..., 1, 1]


def _by_elimination(A: Array) -> Array:
    """Gauss–Jordan with pivoting, which takes a long stack in a few fused steps."""
    size = A.shape[-1]
    places = xp.arange(size)[:, None]

    def eliminate(k: Array, X: Array) -> Array:
        pivot = xp.where(places >= k, xp.abs(X[..., k, None]), -1).argmax(-2, keepdims=True)
        row = xp.take_along_axis(X, pivot, -2)
        X = xp.where(places == pivot, X[..., k, None, :], X)  # Row k takes the pivot's place.
        row = row / row[..., k, None]
        return xp.where(places == k, row, X - X[..., k, None] * row)

    both = xp.concatenate([A, xp.broadcast_to(identity_like(A), A.shape)], -1)
    return cast(Array, lax.fori_loop(0, size, eliminate, both)[..., size:])


def identity_like(A: Array) -> Array:
    return xp.eye(A.shape[-1], dtype=A.dtype)


def norm_bound(A: Array) -> Array:
    """The upper bound `√(‖A‖₁ ‖A‖∞)` on the 2-norm, the largest of a stack."""
    return xp.sqrt(xp.abs(A).sum(-1).max()) * xp.sqrt(xp.abs(A).sum(-2).max())


def frobenius(X: Array) -> Array:
    """The Frobenius norm, without overflow or underflow in the squares."""
    if is_on_host():
        plain = np.linalg.norm(np.ravel(X, "K"))
        if 1 / _SAFE_NORM < plain < _SAFE_NORM:
            return cast(Array, plain)
    largest = safe_divisor(xp.abs(X).max())
    return cast(Array, largest * xp.linalg.norm(xp.ravel(X) / largest))


def safe_divisor(x: Array | np.number | float) -> Array:
    """`x`, with 1 in place of 0, to divide by."""
    return xp.where(x == 0, 1, x)


def safe_sqrt(x: Array) -> Array:
    """The square root, with value and derivative 0 where `x` is not positive."""
    return xp.where(x <= 0, 0, xp.sqrt(xp.where(x <= 0, 1, x)))


def epsilon(dtype: DType) -> float:
    return float(np.finfo(dtype).eps)


def probes(rows: int, columns: int, dtype: DType) -> np.ndarray:
    """A fixed random matrix `Ω` with `E[Ω Ωᵀ] = I`, so that `‖X Ω‖` estimates `‖X‖`."""
    if rows <= columns:
        return np.eye(rows, columns, dtype=dtype)
    draws = np.random.default_rng(rows).normal(size=(rows, columns))
    return np.asarray((draws / np.sqrt(columns)).astype(dtype))


def long_probes(rows: int, columns: int, dtype: DType) -> Array:
    """`probes`, hashed at run time: as a constant, `n` rows would make compiling grow with `n`."""
    if rows <= columns:
        return xp.eye(rows, dtype=dtype)
    bits = xp.arange(1, rows * columns + 1, dtype=xp.uint32)
    for odd in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        bits = bits * np.uint32(odd)
        bits = bits ^ (bits >> 15)
    uniform: Array = bits.astype(dtype) / 2.0**32 - 0.5  # Its variance is 1/12.
    scale: float = (12 / columns) ** 0.5
    return uniform.reshape(rows, columns) * scale


def power_of_two(size: Array) -> Array:
    """The power of two nearest to `size`, by which scaling is exact; 1 for 0."""
    fraction, exponent = xp.frexp(safe_divisor(size))
    nearest = xp.where(fraction < 0.5**0.5, exponent - 1, exponent)
    return xp.ldexp(xp.ones_like(fraction), nearest)


def column_norms(X: Array) -> Array:
    """The length of each column, without overflow or underflow in the squares."""
    largest = safe_divisor(xp.abs(X).max(0))
    return cast(Array, largest * xp.linalg.norm(X / largest, axis=0))


def symmetric_part(X: Array) -> Array:
    return (X + X.mT) / 2


def side_by_side(blocks: Array) -> Array:
    """`(..., n, w)` blocks as the columns of one `(n, k w)` matrix."""
    return xp.moveaxis(blocks, -2, 0).reshape(blocks.shape[-2], -1)


def by_column_blocks(function: Callable[[Array], Array], X: Array) -> Array:
    """A square linear map of many columns. SciPy would first copy all of them into row order."""
    if not (is_on_host() and np.isfortran(np.asarray(X))):
        return function(X)
    image = np.empty_like(X)
    for first in range(0, X.shape[1], _COLUMN_BLOCK):
        block = slice(first, first + _COLUMN_BLOCK)
        image[:, block] = function(X[:, block])
    return image


def map_blocks(function: Callable[[Array], Array], blocks: Array) -> Array:
    """A linear map of the rows, applied to each block of a stack `(count, n, w)`."""
    if is_on_host():
        return function(blocks)
    # XLA's GPU compiler cannot tile the transpose of the batched product.
    flat = lax.optimization_barrier(function(side_by_side(blocks)))
    return xp.swapaxes(flat.reshape(len(flat), len(blocks), -1), 0, 1)
