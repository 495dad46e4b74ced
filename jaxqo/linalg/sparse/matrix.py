"""Sparse matrices whose values JAX can trace."""

import hashlib
from typing import Any, Union

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxqo._support.tracing import evolve, pytree, static

_PRODUCT_ENTRIES = 2**24  # Most intermediate values that one product holds at a time.


class Pattern:
    """Where a square matrix has entries, sorted by row and then column. Equal by content."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, size: int):
        self.rows, self.columns = rows.astype(np.int32), columns.astype(np.int32)
        self.size = size
        self._key = (size, hashlib.sha256(self.rows.tobytes() + self.columns.tobytes()).digest())

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    def __repr__(self) -> str:
        return f"Pattern({self.size} x {self.size}, {len(self.rows)} entries)"

    @classmethod
    def of(cls, rows: Any, columns: Any, size: int) -> tuple["Pattern", np.ndarray]:
        """The pattern that covers these entries, and where each one lies in it."""
        keys = np.asarray(rows, np.int64) * size + columns
        unique, slots = np.unique(keys, return_inverse=True)
        return cls(unique // size, unique % size, size), slots.astype(np.int32)

    def to_scipy(self, values: Any) -> scipy.sparse.csr_array:
        """A SciPy matrix with these values."""
        entries = (np.asarray(values), (self.rows, self.columns))
        return scipy.sparse.csr_array(entries, shape=(self.size, self.size))


def accumulate(values: Any, slots: np.ndarray, length: int) -> Any:
    """Sum values into slots, without leaving NumPy if they are there."""
    if isinstance(values, np.ndarray):
        return np.bincount(slots, values, length).astype(values.dtype)
    return jnp.zeros(length, values.dtype).at[slots].add(values)


@pytree
class SparseMatrix:
    """How a system stores a sparse matrix: a static pattern, and values that are its one leaf."""

    values: Any
    pattern: Pattern = static()

    @classmethod
    def from_entries(cls, values: Any, rows: Any, columns: Any, size: int) -> "SparseMatrix":
        """Build from coordinates. Repeated entries add up."""
        pattern, slots = Pattern.of(rows, columns, size)
        return cls(jnp.asarray(accumulate(values, slots, len(pattern.rows))), pattern)

    @property
    def shape(self) -> tuple[int, int]:
        return (self.pattern.size, self.pattern.size)

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def with_values(self, values: Any) -> "SparseMatrix":
        """The same pattern with other values, which may be traced."""
        return evolve(self, values=values)

    def to_scipy(self) -> scipy.sparse.csr_array:
        """The matrix in SciPy's form."""
        return self.pattern.to_scipy(self.values)

    def toarray(self) -> Array:
        """The matrix as a dense array."""
        return dense(self.triplets())

    def triplets(self) -> "Triplets":
        """The form that kernels compute with."""
        return Triplets(self.values, self.pattern.rows, self.pattern.columns, self.pattern.size)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.to_scipy().toarray(), dtype)

    def __matmul__(self, X: Any) -> Array:
        return (self.triplets() @ jnp.reshape(X, (len(X), -1))).reshape(X.shape)


@pytree
class Triplets:
    """A sparse matrix whose indices are leaves too, which keeps them out of compiled code."""

    values: Any
    rows: Any
    columns: Any
    size: int = static()

    @property
    def T(self) -> "Triplets":
        return evolve(self, rows=self.columns, columns=self.rows)

    def diagonal(self) -> Array:
        on_diagonal = jnp.where(self.rows == self.columns, self.values, 0)
        return jnp.zeros(self.size, self.values.dtype).at[self.rows].add(on_diagonal)

    def __matmul__(self, X: Array) -> Array:
        def product(X: Array) -> Array:
            terms = self.values.reshape((-1,) + (1,) * (X.ndim - 1)) * X[self.columns]
            return jnp.zeros((self.size, *X.shape[1:]), terms.dtype).at[self.rows].add(terms)

        X = jnp.asarray(X)
        if X.ndim == 1 or self.values.size * X.shape[1] <= _PRODUCT_ENTRIES:
            return product(X)
        return lax.map(product, X.T).T


Matrix = Union[Array, Triplets]  # noqa: UP007  (jax.Array does not support | on every version)


def computable(matrix: Any) -> Any:
    """A stored matrix in the form that kernels compute with."""
    return matrix.triplets() if isinstance(matrix, SparseMatrix) else matrix


def dense(matrix: Matrix) -> Array:
    """The matrix as a dense array."""
    if not isinstance(matrix, Triplets):
        return matrix
    zeros = jnp.zeros((matrix.size, matrix.size), matrix.values.dtype)
    return zeros.at[matrix.rows, matrix.columns].add(matrix.values)


def on_host(matrix: Any) -> Any:
    """The matrix in NumPy's or SciPy's form, or `None` for `None`."""
    matrix = computable(matrix)
    if not isinstance(matrix, Triplets):
        return None if matrix is None else np.asarray(matrix)
    entries = np.asarray(matrix.values), (np.asarray(matrix.rows), np.asarray(matrix.columns))
    return scipy.sparse.csr_array(entries, shape=(matrix.size, matrix.size))


def rescaled(matrix: Matrix, left: Array, right: Array) -> Matrix:
    """`diag(left) matrix diag(right)`."""
    if isinstance(matrix, Triplets):
        return evolve(matrix, values=left[matrix.rows] * matrix.values * right[matrix.columns])
    return left[:, None] * matrix * right
