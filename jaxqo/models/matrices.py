"""Check the matrices that users pass, and put them in the form that models hold."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
import scipy.linalg

from jaxqo._support.arrays import on_host, stored, to_host, xp
from jaxqo._support.checks import is_jax_sparse, real_array, require_dense_argument, require_memory
from jaxqo._support.limits import MAX_SVD_STATES
from jaxqo._support.modes import stored_unshared
from jaxqo._support.tracing import has_tracer
from jaxqo._support.types import Array, DType, MatrixLike, Real, Shaped
from jaxqo.errors import ModelError
from jaxqo.linalg.sparse.matrix import ComplexDiagonal, SparseMatrix, StoredMatrix, dense

_TELLING_ROWS = 256  # The first rows of a whole matrix mostly show both of its triangles.
_LONGEST_SIDE = 2**31 - 1  # Sparse patterns have 32-bit indices.


def any_matrix(name: str, value: Any, dtype: DType) -> StoredMatrix:
    """A checked matrix: an array, or a `SparseMatrix` if it came sparse."""
    if isinstance(value, ComplexDiagonal):
        real = stored(real_array(name, value.real, dtype))
        imaginary = stored(real_array(name, value.imag, dtype))
        return ComplexDiagonal(real, imaginary)
    if isinstance(value, SparseMatrix):
        return value.with_values(stored(real_array(name, value.values, dtype)))
    if scipy.sparse.issparse(value) or is_jax_sparse(value):
        _require_indexable(name, value.shape, dtype)
    if scipy.sparse.issparse(value) and value.ndim == 2:
        if value.format == "csc":
            value = value.tocsr()  # Its entries then come in the pattern's order.
        value = value.tocoo()
        values = real_array(name, value.data, dtype)
        return SparseMatrix.from_entries(values, value.row, value.col, *value.shape)
    if is_jax_sparse(value) and value.ndim == 2:
        if hasattr(value, "to_bcoo"):
            value = value.to_bcoo()
        if not (has_tracer(value.indices) or value.n_batch or value.n_dense):
            indices = np.asarray(value.indices)
            present = np.flatnonzero((indices < value.shape).all(1))  # BCOO pads out of range.
            values = real_array(name, value.data, dtype)[present]
            rows, columns = indices[present].T
            return SparseMatrix.from_entries(values, rows, columns, *value.shape)
        if value.shape[0] > MAX_SVD_STATES:
            raise ModelError(
                f"The sparsity pattern of {name} is traced or batched. Build the system outside "
                f"the traced function and change values with system.{name}.with_values(...)."
            )
    return _own(real_array(name, value, dtype), value)


def _require_indexable(name: str, shape: tuple[int, ...], dtype: DType) -> None:
    """A sparse matrix needs a few vectors as long as its sides, however few its entries."""
    side = max(shape)
    if side > _LONGEST_SIDE:
        raise ModelError(f"{name} has shape {shape}; a side may be at most {_LONGEST_SIDE}.")
    require_memory(f"{name} of shape {shape}", 4 * side, dtype, "Check its shape.")


def square_matrix(
    name: str, value: MatrixLike, dtype: DType, size: int | None = None
) -> StoredMatrix:
    """`any_matrix`, for one that must be square."""
    matrix = any_matrix(name, value, dtype)
    if not isinstance(matrix, SparseMatrix) and matrix.size == 1:
        matrix = matrix.reshape(1, 1)
    shape = tuple(matrix.shape)
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] < 1 or size not in (None, shape[0]):
        wanted = "square and not empty" if size is None else f"({size}, {size}), like the others"
        raise ModelError(f"{name} has shape {shape}; it must be {wanted}.")
    return matrix


def rectangular(name: str, value: Any, dtype: DType, shape: tuple[int | None, int | None]) -> Array:
    """A checked dense matrix. A side given as `None` is free, and is 1 for a flat array."""
    array = real_array(name, value, dtype)
    given = array.shape
    wanted = tuple(1 if size is None else size for size in shape)
    if array.ndim < 2 and 1 in wanted and array.size == wanted[0] * wanted[1]:
        array = array.reshape(wanted)
    if (
        array.ndim != 2
        or not array.size
        or any(size not in (None, actual) for size, actual in zip(shape, array.shape, strict=True))
    ):
        if shape[0] is None:
            free = "outputs"
        elif name == "B":
            free = "inputs"
        else:
            free = "any"
        target = ", ".join(free if size is None else str(size) for size in shape)
        raise ModelError(f"{name} has shape {given}; it must be ({target}). Check its orientation.")
    return _own(array, value)


def zero_matrix(name: str, shape: tuple[int, int], dtype: DType) -> Array:
    """What a model stores for a matrix that was left out."""
    require_dense_argument(f"The zero matrix {name}", shape, dtype)
    return stored(np.zeros(shape, dtype))


def feedthrough(D: Any, shape: tuple[int, int], dtype: DType) -> Array:
    """The checked matrix `D`, for this many outputs and inputs. `None` gives zeros."""
    if D is None:
        return zero_matrix("D", shape, dtype)
    return rectangular("D", D, dtype, shape)


Block: TypeAlias = tuple[int, int, Real, StoredMatrix]


def block_matrix(parts: Sequence[Block], sparse: bool, blocks: int = 2) -> StoredMatrix:
    """A square of blocks from `(row, column, factor, matrix)`. Those in one place add up."""
    size = parts[0][3].shape[0]
    concrete = not has_tracer([(factor, X) for _, _, factor, X in parts])
    if concrete:
        parts = to_host(list(parts))
    values = []
    places = []
    with on_host(concrete):
        for row, column, factor, X in parts:
            if sparse and concrete and not isinstance(X, SparseMatrix):
                X = SparseMatrix.from_scipy(X)
            entries, own = listed_entries(X)
            values.append(xp.asarray(factor, X.dtype) * entries)
            places.append(own + size * np.array([[row], [column]]))
        joined = xp.concatenate(values)
    rows, columns = np.hstack(places)
    whole = SparseMatrix.from_entries(joined, rows, columns, blocks * size)
    return whole if sparse else dense(whole)


def listed_entries(X: StoredMatrix) -> tuple[Array, np.ndarray]:
    """The stored values, and their rows above their columns."""
    if isinstance(X, SparseMatrix):
        return X.values, np.array([X.pattern.rows, X.pattern.columns])
    return X.ravel(), np.indices(X.shape).reshape(2, -1)


def holds_one_triangle(matrix: Any) -> bool:
    """Whether a concrete matrix has entries on one side of its diagonal only."""
    is_sliced_quickly = getattr(matrix, "format", "csr") == "csr"
    for part in (matrix[:_TELLING_ROWS], matrix) if is_sliced_quickly else (matrix,):
        entries = scipy.sparse.coo_array(part)
        sides = np.sign(entries.row.astype(np.int64) - entries.col)[entries.data != 0]
        if (sides < 0).any() and (sides > 0).any():
            return False
    return bool(sides.any())


def describe_matrix(matrix: Shaped) -> str:
    """A matrix's shape and storage, in words."""
    shape = " × ".join(map(str, matrix.shape))
    if isinstance(matrix, SparseMatrix):
        return f"{shape}, sparse, {len(matrix.pattern.rows)} entries"
    if not isinstance(matrix, jax.Array | np.ndarray):
        return f"{shape}, a sum of squares"
    return f"{shape}, " + ("dense" if has_tracer(matrix) or np.any(np.asarray(matrix)) else "zero")


def _own(array: Array, given: object) -> Array:
    """JAX may share a NumPy array's memory, and the user may change it later."""
    if isinstance(array, np.ndarray) and isinstance(given, np.ndarray) and array.flags.writeable:
        return stored_unshared(array)
    return stored(array)
