"""Quadratic terms of the outputs: how users give them, and how kernels compute with them."""

from typing import Any, NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jaxqo._support.arrays import on_host, shareable_zeros, stored, xp
from jaxqo._support.checks import real_array, require_dense_argument, require_memory, working_dtype
from jaxqo._support.modes import stored_unshared
from jaxqo._support.symbolic import is_symbolic
from jaxqo._support.tracing import has_tracer, pytree, replace, set_fields
from jaxqo._support.types import Array, DType, LinearMap, MatrixLike, Real
from jaxqo.errors import ModelError
from jaxqo.linalg.maps import Basis, BlockDiagonal, Congruent, Diagonal
from jaxqo.linalg.small import symmetric_part
from jaxqo.linalg.sparse.matrix import (
    Matrix,
    SparseMatrix,
    StoredMatrix,
    Triplets,
    computable,
    dense,
    entrywise,
    rescaled,
    sparse_if_thin,
)
from jaxqo.linalg.sparse.products import projected_on_rows
from jaxqo.models.matrices import any_matrix, block_matrix, listed_entries, square_matrix

_BYTES_PER_TERM = 1000  # The Python objects of one sparse term, even if it has no entries.


@pytree
class SumOfSquares:
    """`M = Fᵀ diag(weights) F`, so that `xᵀ M x = Σ_i weights_i (F x)_i²`. It is never formed.

    Args:
        F: `(rows, n)`, dense or sparse; or `(n,)` for the square of one linear output.
        weights: One number, or one for each row, of either sign. `None` is ones.

    Example:
        >>> mean = SumOfSquares(np.full(3, 1 / 3))
        >>> jq.LQOSystem(-np.eye(3), np.ones(3), M=mean).describe()["M1"]
        '3 × 3, a sum of squares'
    """

    F: StoredMatrix
    weights: Array

    def __init__(self, F: MatrixLike, weights: MatrixLike | None = None):
        if is_symbolic(F, weights):  # A ParametricSystem multiplies it out, and checks it then.
            set_fields(self, F=F, weights=1 if weights is None else weights)
            return
        dtype = working_dtype(F, weights)
        factor = any_matrix("F", F, dtype)
        if not isinstance(factor, SparseMatrix) and factor.ndim == 1:
            factor = factor[None]
        if len(factor.shape) != 2 or 0 in factor.shape:
            raise ModelError(f"F has shape {factor.shape}; it must be (rows, states).")
        given = real_array("weights", 1 if weights is None else weights, dtype)
        rows = factor.shape[0]
        if given.size not in (1, rows) or given.size not in (*given.shape, 1):
            raise ModelError(
                f"weights has shape {given.shape}; give one for each of F's {rows} rows."
            )
        set_fields(self, F=factor, weights=stored(given.ravel() * np.ones(rows, dtype)))

    @property
    def shape(self) -> tuple[int, int]:
        return (np.shape(self.F)[-1],) * 2

    @property
    def dtype(self) -> np.dtype:
        return self.weights.dtype

    def diagonal(self) -> Array:
        return entrywise(xp.square, computable(self.F)).T @ self.weights

    def toarray(self) -> Array:
        """The matrix, formed."""
        F = dense(self.F)
        return F.T @ (self.weights[:, None] * F)

    def __array__(self, dtype: DType | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.toarray(), dtype)

    def __matmul__(self, X: Array) -> Array:
        F = computable(self.F)
        return F.T @ (self.weights * (F @ X).T).T


Term: TypeAlias = StoredMatrix | SumOfSquares
Terms: TypeAlias = Array | tuple[Term | None, ...] | None
"""All quadratic terms: a `(p, n, n)` array if they are dense, or `None` if there are none."""

TermsLike: TypeAlias = MatrixLike | None


def listed_terms(M: Any) -> list[MatrixLike | None]:
    """What the user gave, with an entry for each output."""
    if M is None:
        return []
    if not isinstance(M, list | tuple):
        if getattr(M, "ndim", 2) != 3:
            return [M]
        remedy = "Check its shape, which must be (outputs, n, n)."
        require_memory(f"M of shape {M.shape}", _BYTES_PER_TERM * M.shape[0], np.int8, remedy)
        return [M[k] for k in range(M.shape[0])]

    def is_row(item: object) -> bool:
        if isinstance(item, list | tuple):
            return not any(isinstance(x, list | tuple) or getattr(x, "ndim", 0) for x in item)
        return getattr(item, "ndim", 0) == 1

    is_one_matrix = len(M) > 0 and all(map(is_row, M))
    return [M] if is_one_matrix else list(M)


def checked_terms(name: str, terms: list[MatrixLike | None], dtype: DType, size: int) -> Terms:
    """The terms, symmetrised, as a model holds them."""
    if all(term is None for term in terms):
        return None
    names = [f"{name}[{k}]" if len(terms) > 1 else name for k in range(len(terms))]
    checked = [
        None if term is None else _checked_term(label, term, dtype, size)
        for label, term in zip(names, terms, strict=True)
    ]
    if any(isinstance(term, SparseMatrix | SumOfSquares) for term in checked):
        return tuple(stored_unshared(M) if isinstance(M, np.ndarray) else M for M in checked)
    require_dense_argument(name, (len(terms), size, size), dtype)
    matrices = [np.zeros((size, size), dtype) if M is None else cast(Array, M) for M in checked]
    if has_tracer(matrices):
        return jnp.stack(matrices)
    stack = shareable_zeros((len(terms) * size, size), dtype)
    return stored(np.concatenate(matrices, out=stack).reshape(-1, size, size))


def each_term(M: Terms, outputs: int) -> list[Term | None]:
    """Each output's term, or `None`."""
    if M is None:
        return [None] * outputs
    return list(M if isinstance(M, tuple) or has_tracer(M) else np.asarray(M))


def _checked_term(name: str, term: MatrixLike, dtype: DType, size: int) -> Term:
    if isinstance(term, SumOfSquares):
        if term.shape[0] != size:
            raise ModelError(f"F of {name} has {term.shape[0]} columns; it must have {size}.")
        if term.dtype == dtype:
            return term
        return cast(Term, jax.tree.map(lambda X: X.astype(dtype), term))
    with on_host(not has_tracer(term)):
        M = _symmetrised(square_matrix(name, term, dtype, size))
    return M.with_values(stored(M.values)) if isinstance(M, SparseMatrix) else M


def _symmetrised(M: StoredMatrix) -> StoredMatrix:
    if isinstance(M, np.ndarray) and scipy.linalg.issymmetric(M):
        return M
    if not isinstance(M, SparseMatrix):
        return M / 2 + M.T / 2
    if M.pattern.mirror is not None:
        return M.with_values(M.values / 2 + M.values[M.pattern.mirror] / 2)
    rows = M.pattern.rows
    columns = M.pattern.columns
    halves = xp.tile(M.values / 2, 2)
    return SparseMatrix.from_entries(halves, np.r_[rows, columns], np.r_[columns, rows], M.shape[0])


def joined_terms(first: Term | None, second: Term | None, size: int) -> Term | None:
    """One term of the state `[q, q']`, from one of each half."""
    parts = {half: M for half, M in enumerate((first, second)) if M is not None}
    if not parts:
        return None
    sums = {half: M for half, M in parts.items() if isinstance(M, SumOfSquares)}
    if len(sums) == len(parts):
        return _joined_sums(sums, size)
    blocks = []
    for half, M in parts.items():
        matrix = M.toarray() if isinstance(M, SumOfSquares) else M
        blocks.append((half, half, 1.0, matrix))
    return block_matrix(blocks, sparse=any(isinstance(M, SparseMatrix) for M in parts.values()))


def _joined_sums(sums: dict[int, SumOfSquares], size: int) -> SumOfSquares:
    """The sum whose `F` is block-diagonal, from the sum of each half that has one."""
    concatenate = jnp.concatenate if has_tracer(sums) else np.concatenate
    values = []
    places = []
    height = 0
    for half, M in sums.items():
        entries, own = listed_entries(M.F)
        values.append(entries)
        places.append(own + np.array([[height], [half * size]]))
        height += M.F.shape[0]
    rows, columns = np.hstack(places)
    factor = SparseMatrix.from_entries(concatenate(values), rows, columns, height, 2 * size)
    return SumOfSquares(factor, concatenate([M.weights for M in sums.values()]))


def computable_term(term: Term | None) -> LinearMap | None:
    """A stored term as kernels compute with it. Its derivative is symmetric, as it is itself."""
    if term is None or isinstance(term, SumOfSquares):
        return term
    if has_tracer(term):
        return computable(_symmetrised(term))
    return computable(sparse_if_thin(term))


def scaled_term(term: LinearMap, scale: Array) -> LinearMap:
    """`diag(scale) M diag(scale)`."""
    if isinstance(term, Triplets | jax.Array | np.ndarray):
        return rescaled(term, scale, scale)
    if isinstance(term, SumOfSquares):
        return replace(term, F=rescaled(computable(term.F), xp.ones_like(term.weights), scale))
    return Congruent(term, Diagonal(scale))


class Derivative(NamedTuple):
    """Linear outputs `rest x + rows x'`, such as accelerations, as they were before `x'` went.

    In `C` and `D`, a stiff mode gives large terms that cancel in the band, and a truncation would
    keep only one of them. So a reduced model differentiates its own state instead.

    Attributes:
        rows: Those of `x'`.
        rest: Those of `x`.
        seen: Rows of about the outputs' size in the band, for the observability Gramian.
    """

    rows: Array
    rest: Array
    seen: Array


@pytree
class Outputs:
    """`y_k = (C x + D u)_k + xᵀ M_k x`, in the form that kernels compute with."""

    C: Array
    M: tuple[LinearMap | None, ...]
    D: Array
    derivative: Derivative | None = None

    @classmethod
    def of(cls, C: Array, M: Terms, D: Array) -> "Outputs":
        return cls(C, tuple(map(computable_term, each_term(M, len(C)))), D)

    @property
    def is_linear(self) -> bool:
        return all(M is None for M in self.M)

    def __call__(self, X: Array, U: Array) -> Array:
        """`y` for columns of states and inputs."""
        squares = [0 * X[0] if M is None else (X * (M @ X)).sum(0) for M in self.M]
        return self.C @ X + self.D @ U + xp.stack(squares)

    def projected(self, V: Array) -> Array | None:
        """`Vᵀ M_k V` as a `(p, r, r)` array, or `None` for a linear system."""
        if self.is_linear:
            return None
        zeros = xp.zeros((V.shape[1],) * 2, V.dtype)
        return symmetric_part(
            xp.stack([zeros if M is None else quadratic_form(M, V) for M in self.M])
        )

    def weighted(self, weights: Array) -> "Outputs":
        """Each output times its weight."""
        M = tuple(None if M is None else weighted_term(M, weights[k]) for k, M in enumerate(self.M))
        C, D, derivative = jax.tree.map(
            lambda rows: weights[:, None] * rows, (self.C, self.D, self.derivative)
        )
        return Outputs(C, M, D, derivative)

    def for_balancing(self) -> "Outputs":
        """With the rows that decide which states matter."""
        return self if self.derivative is None else replace(self, C=self.derivative.seen)

    def in_basis(self, basis: Basis) -> "Outputs":
        """The outputs for the states `x = basis x̂`."""

        def changed(M: LinearMap) -> LinearMap:
            if isinstance(basis, Diagonal):
                return scaled_term(M, basis.entries)
            if isinstance(basis, jax.Array | np.ndarray):
                return symmetric_part(quadratic_form(M, basis))
            return Congruent(M, basis)

        M = tuple(None if M is None else changed(M) for M in self.M)
        C, derivative = jax.tree.map(lambda rows: (basis.T @ rows.T).T, (self.C, self.derivative))
        return Outputs(C, M, self.D, derivative)


def quadratic_form(M: LinearMap, V: Array) -> Array:
    """`Vᵀ M V`, from no more of `V` than `M` touches."""
    if isinstance(M, SumOfSquares):
        image = computable(M.F) @ V
        return image.T @ (M.weights[:, None] * image)
    return projected_on_rows(M, V, support(M))


def support(M: LinearMap) -> np.ndarray | None:
    """The rows in which a term has entries, or `None` if that is most of them, or not known."""
    if not isinstance(M, Triplets) or has_tracer(M.rows):
        return None
    rows = np.flatnonzero(np.bincount(M.rows, minlength=M.shape[0]))
    return rows if 2 * len(rows) < M.shape[0] else None


def weighted_term(term: LinearMap, weight: Real) -> LinearMap:
    """`weight × M`, for a weight above zero."""
    if isinstance(term, Congruent):
        return replace(term, M=weighted_term(term.M, weight))
    if isinstance(term, BlockDiagonal):
        parts = (term.first, term.second)
        return BlockDiagonal(
            *(None if M is None else cast(Basis, weighted_term(M, weight)) for M in parts)
        )
    if isinstance(term, SumOfSquares):
        return replace(term, weights=term.weights * weight)
    return entrywise(lambda values: values * weight, cast(Matrix, term))
