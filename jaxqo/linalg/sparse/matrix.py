"""Sparse matrices whose values JAX can trace."""

import functools
import hashlib
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxqo._support.arrays import checkpoint, is_on_host, lax, stored, xp
from jaxqo._support.tracing import has_tracer, pytree, set_fields, static
from jaxqo._support.types import Array, DType
from jaxqo.errors import ModelError
from jaxqo.linalg.small import side_by_side
from jaxqo.linalg.sparse.threaded import threaded_product

_PRODUCT_ENTRIES = 2**24  # Most intermediate values that one product holds at a time.
_SMALLEST_THIN = 100  # Sparse code wins from this size on,
_THIN = 0.05  # if at most this fraction of the entries is not zero.
_ASYMMETRY = 16  # In machine epsilons: what assembling a symmetric matrix may leave.


_NUMERIC = int | float | np.number | np.ndarray | jax.Array


class Pattern:
    """Where a matrix has entries, sorted by row and then column. Equal by content."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, size: int, width: int | None = None):
        self.rows = rows.astype(np.int32)
        self.columns = columns.astype(np.int32)
        self.size = size
        self.shape = (size, size if width is None else width)
        digest = hashlib.sha256(self.rows.data)
        digest.update(self.columns.data)
        self._key = (self.shape, digest.digest())

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    def __repr__(self) -> str:
        return f"Pattern({self.size} x {self.shape[1]}, {len(self.rows)} entries)"

    @classmethod
    def of(
        cls, rows: np.ndarray, columns: np.ndarray, size: int, width: int | None = None
    ) -> tuple["Pattern", np.ndarray]:
        """The pattern that covers these entries, and where each one lies in it."""
        width = size if width is None else width
        keys = np.asarray(rows, np.int64) * width + columns
        if (keys[1:] > keys[:-1]).all():
            return cls(np.asarray(rows), np.asarray(columns), size, width), np.arange(len(keys))
        order = np.argsort(keys, kind="stable")  # Quick on the sorted runs that matrices come in.
        first = np.r_[True, np.diff(keys[order]) > 0]
        slots = np.empty(len(keys), np.int32)
        slots[order] = np.cumsum(first) - 1
        unique = order[first]
        return cls(np.asarray(rows)[unique], np.asarray(columns)[unique], size, width), slots

    @functools.cached_property
    def _starts(self) -> np.ndarray:
        return np.searchsorted(self.rows, np.arange(self.size + 1, dtype=np.int32)).astype(np.int32)

    @functools.cached_property
    def mirror(self) -> np.ndarray | None:
        """For each entry the place of its transposed one, or `None` unless all are there."""
        flipped = self.to_scipy(np.arange(len(self.rows), dtype=np.int32)).tocsc()
        same_columns = np.array_equal(flipped.indices, self.columns)
        if same_columns and np.array_equal(flipped.indptr, self._starts):
            return np.asarray(flipped.data)
        return None

    def to_scipy(self, values: Array) -> Any:
        """A SciPy matrix with these values, which shares their memory and the pattern's."""
        entries = (np.asarray(values), self.columns, self._starts)
        return scipy.sparse.csr_array(entries, shape=self.shape)


def accumulate(values: Array, slots: np.ndarray, length: int) -> Array:
    """Sum values into slots, without leaving NumPy if they are concrete."""
    if has_tracer(values):
        return jnp.zeros(length, values.dtype).at[slots].add(values)
    return np.bincount(slots, np.asarray(values), length).astype(values.dtype, copy=False)


@pytree
class SparseMatrix:
    """How a system stores a sparse matrix: a static pattern, and values that are its one leaf.

    It adds and scales under `jit`, `vmap` and `grad`, which a SciPy matrix cannot. The pattern of a
    sum is the union of the patterns, so it does not depend on the values.

    Example:
        >>> import jax, scipy.sparse
        >>> spring = jq.SparseMatrix.from_scipy(scipy.sparse.eye_array(3))
        >>> link = scipy.sparse.eye_array(3, k=1)
        >>> jax.jit(lambda k: (k * spring + link).values)(2.0)
        Array([2., 1., 2., 1., 2.], dtype=float64)
    """

    __array_priority__ = 100  # NumPy's numbers and arrays then leave `*` and `+` to this class.

    values: Array
    pattern: Pattern = static()

    @classmethod
    def from_entries(
        cls,
        values: Array,
        rows: np.ndarray,
        columns: np.ndarray,
        size: int,
        width: int | None = None,
    ) -> "SparseMatrix":
        """Build from coordinates. Repeated entries add up."""
        pattern, slots = Pattern.of(rows, columns, size, width)
        return SparseMatrix(stored(accumulate(values, slots, len(pattern.rows))), pattern)

    @classmethod
    def from_scipy(cls, matrix: Any) -> "SparseMatrix":
        """The entries that a SciPy matrix stores, or those of an array that are not zero."""
        entries = scipy.sparse.coo_array(matrix)
        return cls.from_entries(entries.data, entries.row, entries.col, *entries.shape)

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def with_values(self, values: Array) -> "SparseMatrix":
        """The same pattern with other values, which may be traced."""
        return SparseMatrix(values, self.pattern)

    def to_scipy(self) -> Any:
        """The matrix in SciPy's form."""
        return self.pattern.to_scipy(self.values).copy()

    def toarray(self) -> Array:
        """The matrix as a dense array."""
        return dense(self.triplets())

    def triplets(self) -> "Triplets":
        """The form that kernels compute with."""
        return Triplets.on(self.pattern, self.values)

    def __array__(self, dtype: DType | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.pattern.to_scipy(self.values).toarray(), dtype)

    def __matmul__(self, X: Array) -> Array:
        return (self.triplets() @ xp.reshape(X, (len(X), -1))).reshape(-1, *X.shape[1:])

    def __rmatmul__(self, X: Array) -> Array:
        rows = xp.reshape(X, (-1, X.shape[-1]))
        return (self.triplets().T @ rows.T).T.reshape(*X.shape[:-1], -1)

    def __mul__(self, factor: Any) -> "SparseMatrix | Array":
        if not isinstance(factor, _NUMERIC):
            return NotImplemented
        if np.ndim(factor):  # Entry by entry, as between arrays.
            return cast(Array, factor * self.toarray())
        if has_tracer(self, factor):
            return self.with_values(jnp.multiply(factor, self.values))
        return self.with_values(stored(np.asarray(factor).item() * np.asarray(self.values)))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "SparseMatrix | Array":
        return cast(StoredMatrix, self * (1 / divisor))

    def __neg__(self) -> "SparseMatrix | Array":
        return self * -1

    def __add__(self, other: Any) -> "SparseMatrix | Array":
        if isinstance(other, int) and other == 0:  # As `sum` starts.
            return self
        if scipy.sparse.issparse(other):
            other = SparseMatrix.from_scipy(other)
        if not isinstance(other, SparseMatrix | _NUMERIC):
            return NotImplemented
        if np.shape(other) != self.shape:
            raise ModelError(
                f"A sparse matrix of shape {self.shape} and a term of shape {np.shape(other)} "
                "cannot be added; give both one shape."
            )
        if not isinstance(other, SparseMatrix):
            return cast(Array, self.toarray() + other)
        concatenate = jnp.concatenate if has_tracer(self, other) else np.concatenate
        pattern, slots = _union(self.pattern, other.pattern)
        values = accumulate(concatenate([self.values, other.values]), slots, len(pattern.rows))
        return SparseMatrix(stored(values), pattern)

    __radd__ = __add__

    def __sub__(self, other: Any) -> "SparseMatrix | Array":
        return cast(StoredMatrix, self + -other)

    def __rsub__(self, other: Any) -> "SparseMatrix | Array":
        return cast(StoredMatrix, -self + other)


def _union(first: Pattern, second: Pattern) -> tuple[Pattern, np.ndarray]:
    """The pattern of a sum, and where the entries of its two terms lie in it."""
    rows = np.concatenate([first.rows, second.rows])
    return Pattern.of(rows, np.concatenate([first.columns, second.columns]), *first.shape)


@jax.tree_util.register_pytree_node_class
class ComplexDiagonal(SparseMatrix):
    """The real form of a complex diagonal: a block `[[a, −b], [b, a]]` for each pole `a + jb`.

    Its leaves are the real and the imaginary parts, so it keeps that form under any trace.
    """

    real: Array
    imag: Array

    def __init__(self, real: Array, imag: Array):
        set_fields(self, real=real, imag=imag)

    @property
    def values(self) -> Array:  # type: ignore[override]
        stack = jnp.stack if has_tracer(self) else np.stack
        return stack([self.real, -self.imag, self.imag, self.real], -1).ravel()

    @property
    def pattern(self) -> Pattern:  # type: ignore[override]
        return pair_pattern(self.real.shape[-1])

    def tree_flatten(self) -> tuple[tuple[Array, Array], None]:
        return (self.real, self.imag), None

    @classmethod
    def tree_unflatten(cls, _: None, parts: tuple[Array, Array]) -> "ComplexDiagonal":
        return cls(*parts)


@functools.lru_cache(maxsize=8)
def pair_pattern(count: int) -> Pattern:
    """That of `count` full 2 × 2 blocks on the diagonal."""
    entry = np.arange(4 * count)
    return Pattern(entry // 2, entry // 4 * 2 + entry % 2, 2 * count)


@pytree
class Triplets:
    """A sparse matrix whose indices are leaves too, which keeps them out of compiled code."""

    values: Array
    rows: Array
    columns: Array
    shape: tuple[int, int] = static()

    @classmethod
    def on(cls, pattern: Pattern, values: Array) -> "Triplets":
        matrix = cls(values, pattern.rows, pattern.columns, pattern.shape)
        return matrix._remember(pattern.to_scipy(values)) if is_on_host() else matrix

    @classmethod
    def of_scipy(cls, matrix: Any) -> "Triplets":
        entries = matrix.tocoo(copy=False)
        return cls(entries.data, entries.row, entries.col, matrix.shape)._remember(matrix)

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def T(self) -> "Triplets":
        flipped = Triplets(self.values, self.columns, self.rows, self.shape[::-1])
        return flipped._remember(self.to_scipy().T) if is_on_host() else flipped

    def with_values(self, values: Array) -> "Triplets":
        return Triplets(values, self.rows, self.columns, self.shape)

    def to_scipy(self) -> Any:
        """The matrix in SciPy's form, which is made once."""
        if "_scipy" not in vars(self):
            entries = np.asarray(self.values), (np.asarray(self.rows), np.asarray(self.columns))
            self._remember(scipy.sparse.csr_array(entries, shape=self.shape))
        return vars(self)["_scipy"]

    def _remember(self, matrix: Any) -> "Triplets":
        return set_fields(self, _scipy=matrix)

    def diagonal(self) -> Array:
        return self.with_values(self.values * (self.rows == self.columns)).row_sums()

    def row_sums(self) -> Array:
        return self @ xp.ones(self.shape[1], self.dtype)

    def row_maxima(self) -> Array:
        """The largest modulus in each row."""
        if not is_on_host():
            zeros = jnp.zeros(self.shape[0], self.values.real.dtype)
            return zeros.at[self.rows].max(abs(self.values))
        maxima = np.zeros(self.shape[0], self.values.real.dtype)
        np.maximum.at(maxima, self.rows, xp.abs(self.values))
        return maxima

    def __matmul__(self, X: Array) -> Array:
        if is_on_host():
            return threaded_product(self.to_scipy(), np.asarray(X))

        def product(X: Array) -> Array:
            terms = self.values.reshape((-1,) + (1,) * (X.ndim - 1)) * X[self.columns]
            return jnp.zeros((self.shape[0], *X.shape[1:]), terms.dtype).at[self.rows].add(terms)

        X = jnp.asarray(X)
        if X.ndim == 1 or self.values.size * X.shape[1] <= _PRODUCT_ENTRIES:
            return product(X)
        # A few columns at a time, and again in reverse mode, which would otherwise store them all.
        width = max(_PRODUCT_ENTRIES // self.values.size, 1)
        padded = jnp.pad(X, ((0, 0), (0, -X.shape[1] % width))).reshape(len(X), -1, width)
        parts = lax.map(checkpoint(product), padded.swapaxes(0, 1))
        return side_by_side(parts)[:, : X.shape[1]]


Matrix: TypeAlias = Array | Triplets
"""A matrix as kernels compute with it."""

SameMatrix = TypeVar("SameMatrix", bound=Matrix)
StoredMatrix: TypeAlias = Array | SparseMatrix
"""A matrix as a model holds it."""


def computable(matrix: StoredMatrix | Matrix) -> Matrix:
    """A stored matrix in the form that kernels compute with."""
    return matrix.triplets() if isinstance(matrix, SparseMatrix) else matrix


def dense(matrix: StoredMatrix | Matrix) -> Array:
    """The matrix as a dense array."""
    matrix = computable(matrix)
    if not isinstance(matrix, Triplets):
        return matrix
    if not has_tracer(matrix):
        return stored(matrix.to_scipy().toarray())
    return jnp.zeros(matrix.shape, matrix.dtype).at[matrix.rows, matrix.columns].add(matrix.values)


def to_scipy(matrix: StoredMatrix | Matrix | None) -> Any:
    """A concrete matrix in NumPy's or SciPy's form, or `None` for `None`. It may share memory."""
    if isinstance(matrix, SparseMatrix):
        return matrix.pattern.to_scipy(matrix.values)
    if isinstance(matrix, Triplets):
        return matrix.to_scipy()
    return None if matrix is None else np.asarray(matrix)


def entrywise(function: Callable[..., Array], *matrices: Matrix) -> Matrix:
    """A function of the entries of matrices that are all dense, or all on one pattern."""
    values = function(*(X.values if isinstance(X, Triplets) else X for X in matrices))
    if isinstance(matrices[0], Triplets):
        return matrices[0].with_values(values)
    return values


def row_maxima(matrix: Matrix) -> Array:
    """The largest modulus in each row."""
    return matrix.row_maxima() if isinstance(matrix, Triplets) else xp.abs(matrix).max(1)


def rescaled(matrix: SameMatrix, left: Array, right: Array) -> SameMatrix:
    """`diag(left) matrix diag(right)`."""
    if isinstance(matrix, Triplets):
        values = left[matrix.rows] * matrix.values * right[matrix.columns]
        return cast(SameMatrix, matrix.with_values(values))
    return cast(SameMatrix, left[:, None] * cast(Array, matrix) * right)


def is_symmetric(matrix: Any) -> bool:
    """Whether a NumPy or SciPy matrix equals its transpose to rounding. `None` is the identity."""
    if matrix is None:
        return True
    # Assembly leaves entries that cancel with a rounding error of the size of the diagonal's.
    roots = np.sqrt(abs(matrix.diagonal()))
    gap = scipy.sparse.coo_array(matrix - matrix.T)
    if not gap.nnz:
        return True
    own = abs(scipy.sparse.csr_array(matrix)[gap.row, gap.col])
    allowed = _ASYMMETRY * np.finfo(matrix.dtype).eps * (own + roots[gap.row] * roots[gap.col])
    return bool(np.all(abs(gap.data) <= allowed))


def sparse_if_thin(matrix: StoredMatrix) -> StoredMatrix:
    """A concrete dense matrix as a sparse one, if it is sizeable and nearly all zero."""
    if isinstance(matrix, SparseMatrix) or len(matrix) < _SMALLEST_THIN:
        return matrix
    array = np.asarray(matrix)
    first_rows = array[: int(2 * _THIN * len(array))]  # They tell for a full matrix.
    if any(np.count_nonzero(part) > _THIN * array.size for part in (first_rows, array)):
        return matrix
    return SparseMatrix.from_scipy(array)
