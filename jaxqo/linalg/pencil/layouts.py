"""One way to factor and solve for each matrix structure.

A layout takes a matrix's values (a dense array, or the entries of a sparse pattern) and knows
nothing of shifts or derivatives, which `Operator` adds once for all of them.
"""

from typing import Protocol, cast

import jax
import numpy as np

from jaxqo._support.arrays import add_rows, decompositions, host_call, is_on_host, lax, put, xp
from jaxqo._support.tracing import pytree, static
from jaxqo._support.types import Array, DType, PyTree
from jaxqo.linalg.small import inverse, matmul
from jaxqo.linalg.sparse.cache import factorization
from jaxqo.linalg.sparse.matrix import Pattern

_ROUNDED_SKEW = 1e-9  # Of the largest entry: the asymmetry that an export's digits leave.


class Layout(Protocol):
    """What `Operator` needs from a structure."""

    @property
    def name(self) -> str: ...

    def suits_device(self, dtype: DType) -> bool:
        """Whether compiled code can factor values of this type with no help from the host."""

    def factor(self, values: Array) -> PyTree: ...

    def solve(self, factors: PyTree, X: Array, transpose: bool) -> Array: ...


@pytree
class DenseLayout:
    """LU with partial pivoting."""

    name = "dense"

    def suits_device(self, dtype: DType) -> bool:
        return True

    def factor(self, values: Array) -> PyTree:
        return decompositions.lu_factor(values)

    def solve(self, factors: PyTree, X: Array, transpose: bool) -> Array:
        return cast(Array, decompositions.lu_solve(factors, X, int(transpose)))


@pytree
class SchurLayout(DenseLayout):
    """Dense matrices that are known to be in real Schur form, so that solves can skip the LU."""


@pytree
class Tiling:
    """States reordered and padded into `count` groups of `width`."""

    position: Array | None  # Each state's place among the groups; None if they lie in order.
    slots: Array  # Each entry's place in the flattened tiles.
    padding: Array  # (count, width), true where no state lies.

    def split(self, X: Array) -> Array:
        """The rows of `X` in groups, `(count, width, columns)`."""
        if self.position is not None:
            X = add_rows(xp.zeros((self.padding.size, X.shape[1]), X.dtype), self.position, X)
        return X.reshape(*self.padding.shape, -1)

    def join(self, X: Array) -> Array:
        """The inverse of `split`, also for a stack."""
        X = X.reshape(*X.shape[:-3], self.padding.size, X.shape[-1])
        return X if self.position is None else X[..., self.position, :]

    def tiles(self, values: Array, per_row: int = 1, fill: float = 1) -> Array:
        """Rows of tiles, `(count, width, per_row * width)`, with `fill` on the padded diagonal."""
        count, width = self.padding.shape
        flat = put(xp.zeros(count * width * width * per_row, values.dtype), self.slots, values)
        diagonal = xp.eye(width, per_row * width, per_row // 2 * width, dtype=values.dtype)
        return flat.reshape(count, width, -1) + fill * diagonal * self.padding[:, :, None]


@pytree
class BlockLayout:
    """Uncoupled small blocks, each inverted outright. A diagonal matrix has blocks of one."""

    tiling: Tiling
    name = "block-diagonal"

    def suits_device(self, dtype: DType) -> bool:
        return True

    def factor(self, values: Array) -> Array:
        return inverse(self.tiling.tiles(values))

    def solve(self, factors: Array, X: Array, transpose: bool) -> Array:
        return self.tiling.join(matmul(factors.mT if transpose else factors, self.tiling.split(X)))


@pytree
class BandLayout:
    """A block-tridiagonal QR factorisation, which is stable with no pivoting.

    It keeps a device busy. On the host, a general sparse factorisation is quicker.
    """

    tiling: Tiling
    general: "SparseLayout"
    name = "banded"

    def suits_device(self, dtype: DType) -> bool:
        return True

    def factor(self, values: Array) -> PyTree:
        if is_on_host():
            return self.general.factor(values)
        rows = self.tiling.tiles(values, per_row=3)
        width = rows.shape[1]
        identity = xp.eye(width, dtype=rows.dtype)

        def advanced(row: Array) -> Array:
            """A row of three tiles, as seen from the next block column."""
            return xp.pad(row[:, width:], ((0, 0), (0, width)))

        def eliminate(top: Array, below: Array) -> tuple[Array, PyTree]:
            pair = xp.vstack([top, below])
            rotation = xp.linalg.qr(pair[:, :width], mode="complete")[0].conj().T
            upper, lower = xp.split(rotation @ pair, 2)
            right = xp.hstack([identity, -upper[:, width:]])
            # This maps the rotated right-hand side and the next two unknown blocks to this one.
            substitution = decompositions.solve_triangular(upper[:, :width], right)
            return advanced(lower), (rotation, substitution)

        below = xp.concatenate([rows[1:], xp.zeros_like(rows[:1])])
        return lax.scan(eliminate, advanced(rows[0]), below)[1]

    def solve(self, factors: PyTree, X: Array, transpose: bool) -> Array:
        if is_on_host():
            return self.general.solve(factors, X, transpose)
        if transpose:
            transposed = jax.linear_transpose(lambda X: self.solve(factors, X, False), X)
            return cast(Array, transposed(X)[0])
        rotations, substitutions = factors
        X = self.tiling.split(X)
        width = X.shape[1]

        def rotate(top: Array, step: PyTree) -> tuple[Array, Array]:
            rotation, below = step
            pair = rotation @ xp.vstack([top, below])
            return pair[width:], pair[:width]

        def substitute(later: PyTree, step: PyTree) -> tuple[PyTree, Array]:
            substitution, rotated = step
            x = substitution @ xp.vstack([rotated, later])
            return xp.vstack([x, later[:width]]), x

        below = xp.pad(X[1:], ((0, 1), (0, 0), (0, 0)))
        _, X = lax.scan(rotate, X[0], (rotations, below))
        end = xp.zeros((2 * width, X.shape[2]), X.dtype)
        return self.tiling.join(lax.scan(substitute, end, (substitutions, X), reverse=True)[1])


@pytree
class SparseLayout:
    """A sparse back end on the host, which compiled code reaches through a callback."""

    pattern: Pattern = static()
    name = "sparse"

    def suits_device(self, dtype: DType) -> bool:
        return False

    def factor(self, values: Array) -> Array:
        return values

    def solve(self, factors: Array, X: Array, transpose: bool) -> Array:
        def solve(values: np.ndarray, X: np.ndarray) -> np.ndarray:
            return factorization(self.pattern, values).solve(X, transpose)

        if is_on_host():
            return solve(np.asarray(factors), np.asarray(X))
        return cast(Array, host_call(solve, jax.ShapeDtypeStruct(X.shape, X.dtype), factors, X))


@pytree
class MeshLayout(SparseLayout):
    """A block Cholesky factorisation, for a definite matrix whose band may be wide.

    In reverse Cuthill–McKee order a mesh is block tridiagonal, with blocks `D_k` on the diagonal
    and `S_k` left of them. Then `C_k = S_k L_{k−1}⁻ᵀ` and `L_k L_kᵀ = D_k − C_k C_kᵀ`. With `L_k⁻¹`
    stored, a solve takes products alone. A matrix that is not symmetric and definite gives NaN.

    The host, and a complex shift, take the general sparse route.
    """

    tiling: Tiling  # Of the entries in `lower`.
    lower: Array  # The entries in the blocks `S_k` and `D_k`.
    mirror: Array  # For each entry, its transposed one.

    def suits_device(self, dtype: DType) -> bool:
        return np.dtype(dtype).kind == "f"

    def factor(self, values: Array) -> PyTree:
        if is_on_host() or not self.suits_device(values.dtype):
            return super().factor(values)
        rows = self.tiling.tiles(values[self.lower], per_row=2)
        identity = xp.eye(rows.shape[1], dtype=values.dtype)

        def eliminate(before: PyTree, row: Array) -> PyTree:
            beside, diagonal = xp.split(row, 2, 1)
            coupling = beside @ before.T
            L = xp.linalg.cholesky(diagonal - coupling @ coupling.T)
            inverse = decompositions.solve_triangular(L, identity, lower=True)
            return inverse, (inverse, coupling)

        skew = xp.abs(values - values[self.mirror]).max()
        is_symmetric = skew <= _ROUNDED_SKEW * xp.abs(values).max()
        return lax.scan(eliminate, xp.where(is_symmetric, identity, xp.nan), rows)[1]

    def solve(self, factors: PyTree, X: Array, transpose: bool) -> Array:
        if is_on_host() or not self.suits_device(X.dtype):
            return super().solve(factors, X, transpose)

        def forward(before: PyTree, step: PyTree) -> PyTree:
            (inverse, coupling), known = step
            y = inverse @ (known - coupling @ before)
            return y, y

        def backward(from_later: PyTree, step: PyTree) -> PyTree:
            (inverse, coupling), y = step
            x = ((y - from_later).T @ inverse).T
            return (x.T @ coupling).T, x

        blocks = self.tiling.split(X)
        zero = xp.zeros_like(blocks[0])
        blocks = lax.scan(forward, zero, (factors, blocks))[1]
        return self.tiling.join(lax.scan(backward, zero, (factors, blocks), reverse=True)[1])
