"""The model: linear dynamics with linear and quadratic outputs."""

import html
import sys
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxqo._support.checks import real_array, require_memory, working_dtype
from jaxqo._support.tracing import assign, has_tracer, pytree
from jaxqo.errors import ModelError, SingularMassError
from jaxqo.linalg.sparse.backends import is_singular
from jaxqo.linalg.sparse.matrix import Matrix, SparseMatrix, computable, on_host

_LARGEST_TRACED_PATTERN = 2000


@pytree
class LQOSystem:
    """`E x' = A x + B u`, `y_k = (C x + D u)_k + xᵀ M_k x`, starting from rest.

    Matrices may be NumPy, JAX, SciPy sparse or BCOO, of any real type.

    Args:
        A: `(n, n)`.
        B: `(n, m)`, or `(n,)` for one input.
        C: `(p, n)`, or `(n,)` for one output. `None` is stored as zeros.
        M: One matrix, a sequence with an entry for each output (`None` allowed), or a
            `(p, n, n)` array. It is symmetrised. `None` gives a linear system.
        D: `(p, m)`. `None` is stored as zeros.
        E: `(n, n)`, not singular. `None` is the identity.

    Sparse `A` and `E` are stored as `SparseMatrix`. `M` is stored as a `(p, n, n)` array, or as
    a tuple if any of its matrices is sparse.

    Example:
        >>> LQOSystem([[-2, 1], [-1, -1]], [6, 0], [6, 0], [[0.5, 0], [0, 0.5]])
        LQOSystem(states=2, inputs=1, outputs=1, quadratic, dense, float64)
    """

    A: Any
    B: Array
    C: Array
    M: Any
    D: Array
    E: Any

    def __init__(
        self, A: Any, B: Any, C: Any = None, M: Any = None, *, D: Any = None, E: Any = None
    ):
        if A is None or B is None:
            raise ModelError("A system needs both A and B; pass them as the first two arguments.")
        terms = _as_terms(M)
        dtype = working_dtype(A, B, C, D, E, *terms)
        A = square_matrix("A", A, dtype)
        n = A.shape[0]
        B = _rectangular("B", B, dtype, (n, None))
        if C is None and all(term is None for term in terms):
            raise ModelError("The system has no output; pass C, M or both.")
        C = (
            np.zeros((len(terms), n), dtype)
            if C is None
            else _rectangular("C", C, dtype, (None, n))
        )
        shape = (C.shape[0], B.shape[1])
        D = np.zeros(shape, dtype) if D is None else _rectangular("D", D, dtype, shape)
        if terms and len(terms) != len(C):
            raise ModelError(
                f"M has {len(terms)} matrices but C has {len(C)} rows. Pass one entry of M for "
                "each output, with None where an output is linear."
            )
        B, C, D = (jnp.asarray(matrix) for matrix in (B, C, D))
        assign(self, A=A, B=B, C=C, M=_quadratic(terms, dtype, n), D=D, E=mass_matrix(E, dtype, n))

    @property
    def order(self) -> int:
        """The number of states, `n`."""
        return self.B.shape[-2]

    @property
    def inputs(self) -> int:
        """The number of inputs, `m`."""
        return self.B.shape[-1]

    @property
    def outputs(self) -> int:
        """The number of outputs, `p`."""
        return self.C.shape[-2]

    @property
    def dtype(self) -> np.dtype:
        """The type in which the system is stored and computed."""
        return self.B.dtype

    def replace(self, **matrices: Any) -> "LQOSystem":
        """A checked copy with other matrices, such as `system.replace(M=None)`."""
        return LQOSystem(**{**vars(self), **matrices})

    def __repr__(self) -> str:
        if getattr(self.B, "ndim", 0) < 2:  # JAX fills pytrees with placeholders at times.
            return f"LQOSystem({vars(self)})"
        facts = [f"states={self.order}", f"inputs={self.inputs}", f"outputs={self.outputs}"]
        facts.append("linear" if self.M is None else "quadratic")
        facts.append("sparse" if isinstance(self.A, SparseMatrix) else "dense")
        facts += ["with E"] * (self.E is not None) + [str(self.dtype)]
        return f"LQOSystem({', '.join(facts)})"

    def describe(self) -> dict[str, str]:
        """Each matrix's shape and storage, in words."""
        matrices = {name: getattr(self, name) for name in "EABCD"}
        matrices |= {f"M{k + 1}": M for k, M in enumerate(() if self.M is None else self.M)}
        return {name: _describe(matrix) for name, matrix in matrices.items() if matrix is not None}

    def _repr_html_(self) -> str:
        return html_table(repr(self), self.describe())


@pytree
class Outputs:
    """A system's output equation, in the form that kernels compute with."""

    C: Array
    M: tuple[Matrix | None, ...]
    D: Array

    @classmethod
    def of(cls, system: LQOSystem) -> "Outputs":
        return cls(system.C, tuple(map(computable, quadratic_terms(system))), system.D)

    def __call__(self, x: Array, u: Array) -> Array:
        """`y` for one state and input."""
        squares = [jnp.zeros((), x.dtype) if M is None else x @ (M @ x) for M in self.M]
        return self.C @ x + self.D @ u + jnp.stack(squares)

    def projected(self, V: Array) -> Array | None:
        """`Vᵀ M_k V` as a `(p, r, r)` array, or `None` for a linear system."""
        if all(M is None for M in self.M):
            return None
        zeros = jnp.zeros((V.shape[1],) * 2, V.dtype)
        stack = jnp.stack([zeros if M is None else V.T @ (M @ V) for M in self.M])
        return (stack + stack.mT) / 2


def quadratic_terms(system: LQOSystem) -> list[Any]:
    """Each output's stored `M_k`, or `None`."""
    return [None] * system.outputs if system.M is None else list(system.M)


def explicit(system: LQOSystem) -> LQOSystem:
    """A known system with dense matrices, and with `E` solved for."""
    size = system.order
    require_memory(
        f"A dense copy of {system}",
        (4.0 + system.outputs) * size**2,
        system.dtype,
        "Reduce it first.",
    )
    A, B = np.asarray(system.A), np.asarray(system.B)
    if system.E is not None:
        A, B = np.split(np.linalg.solve(np.asarray(system.E), np.hstack([A, B])), [size], 1)
    terms = [None if M is None else np.asarray(M) for M in quadratic_terms(system)]
    return LQOSystem(A, B, system.C, terms, D=system.D)


def html_table(caption: str, rows: dict[str, Any]) -> str:
    """A two-column table, with all text escaped."""
    cells = "".join(
        f'<tr><th style="text-align:left">{html.escape(name)}</th>'
        f'<td style="text-align:left">{html.escape(str(value))}</td></tr>'
        for name, value in rows.items()
    )
    return f"<table><caption>{html.escape(caption)}</caption>{cells}</table>"


def require_system(name: str, value: Any) -> None:
    """Raise unless the argument is one `LQOSystem`."""
    if not isinstance(value, LQOSystem):
        remedy = (
            "pass its .rom" if hasattr(value, "rom") else "build one with LQOSystem(A, B, C, M)"
        )
        raise ModelError(f"{name} must be an LQOSystem, not {type(value).__name__}; {remedy}.")
    if value.B.ndim != 2:
        raise ModelError(f"{name} is a batch of systems; map over it with jax.vmap.")


def square_matrix(name: str, value: Any, dtype: Any, size: int | None = None) -> Any:
    """A checked square matrix: a JAX array, or a `SparseMatrix` if it came sparse."""
    entries = _sparse_entries(name, value, dtype)
    if entries is None:
        value = real_array(name, value.todense() if _is_jax_sparse(value) else value, dtype)
        value = value.reshape(1, 1) if value.size == 1 else value
    shape = tuple(value.shape)
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] < 1 or size not in (None, shape[0]):
        wanted = "square and not empty" if size is None else f"({size}, {size}), like A"
        raise ModelError(f"{name} has shape {shape}; it must be {wanted}.")
    return jnp.asarray(value) if entries is None else SparseMatrix.from_entries(*entries, shape[0])


def mass_matrix(E: Any, dtype: Any, size: int) -> Any:
    """A checked `E`, or `None`."""
    if E is None:
        return None
    E = square_matrix("E", E, dtype, size)
    if not has_tracer(E) and is_singular(on_host(E)):
        raise SingularMassError(
            "E is singular, so the model has algebraic equations, which jaxqo does not reduce. "
            "Eliminate the algebraic states first."
        )
    return E


def _is_jax_sparse(value: Any) -> bool:
    module = sys.modules.get("jax.experimental.sparse")
    return module is not None and isinstance(value, module.JAXSparse)


def _sparse_entries(name: str, value: Any, dtype: Any) -> tuple[Any, Any, Any] | None:
    """Values, rows and columns, or `None` for a matrix that is to be stored dense."""
    if isinstance(value, SparseMatrix):
        return real_array(name, value.values, dtype), value.pattern.rows, value.pattern.columns
    if scipy.sparse.issparse(value) and value.ndim == 2:
        value = value.tocoo()
        return real_array(name, value.data, dtype), value.row, value.col
    if not _is_jax_sparse(value) or value.ndim != 2:
        return None
    value = value.to_bcoo() if hasattr(value, "to_bcoo") else value
    if has_tracer(value.indices) or value.n_batch or value.n_dense:
        if value.shape[0] > _LARGEST_TRACED_PATTERN:
            raise ModelError(
                f"The sparsity pattern of {name} is traced or batched. Build the system outside "
                f"the traced function and change values with system.{name}.with_values(...)."
            )
        return None
    indices = np.asarray(value.indices)
    present = np.flatnonzero((indices < value.shape).all(1))  # BCOO pads with indices out of range.
    return real_array(name, value.data, dtype)[present], *indices[present].T


def _rectangular(name: str, value: Any, dtype: Any, shape: tuple[int | None, int | None]) -> Any:
    if scipy.sparse.issparse(value):
        remedy = "It is stored dense, so keep the inputs and outputs few."
        require_memory(
            f"{name} of shape {value.shape}", np.prod(value.shape, dtype=float), dtype, remedy
        )
    array = real_array(name, value.todense() if _is_jax_sparse(value) else value, dtype)
    given, wanted = array.shape, tuple(1 if size is None else size for size in shape)
    if array.ndim < 2 and 1 in wanted and array.size == wanted[0] * wanted[1]:
        array = array.reshape(wanted)
    if (
        array.ndim != 2
        or not array.size
        or any(size not in (None, actual) for size, actual in zip(shape, array.shape, strict=True))
    ):
        free = "inputs" if name == "B" else "outputs"
        target = ", ".join(free if size is None else str(size) for size in shape)
        raise ModelError(f"{name} has shape {given}; it must be ({target}). Check its orientation.")
    return array


def _as_terms(M: Any) -> list[Any]:
    """`M` as a list with an entry for each output."""
    if M is None:
        return []
    if not isinstance(M, list | tuple):
        return [M[k] for k in range(M.shape[0])] if getattr(M, "ndim", 2) == 3 else [M]

    def is_row(item: Any) -> bool:
        if isinstance(item, list | tuple):
            return not any(isinstance(x, list | tuple) or getattr(x, "ndim", 0) for x in item)
        return getattr(item, "ndim", 0) == 1

    return [M] if M and all(map(is_row, M)) else list(M)


def _quadratic(terms: list[Any], dtype: Any, size: int) -> Any:
    if all(term is None for term in terms):
        return None
    names = [f"M[{k}]" if len(terms) > 1 else "M" for k in range(len(terms))]
    matrices = [
        None if term is None else _symmetrised(square_matrix(name, term, dtype, size))
        for name, term in zip(names, terms, strict=True)
    ]
    if any(isinstance(matrix, SparseMatrix) for matrix in matrices):
        return tuple(matrices)
    matrices = [np.zeros((size, size), dtype) if M is None else M for M in matrices]
    return jnp.asarray((jnp if has_tracer(matrices) else np).stack(matrices))


def _symmetrised(M: Any) -> Any:
    xp = jnp if has_tracer(M) else np
    if not isinstance(M, SparseMatrix):
        return xp.asarray(M) / 2 + xp.asarray(M).T / 2
    rows, columns = M.pattern.rows, M.pattern.columns
    halves = xp.tile(xp.asarray(M.values) / 2, 2)
    return SparseMatrix.from_entries(halves, np.r_[rows, columns], np.r_[columns, rows], M.shape[0])


def _describe(matrix: Any) -> str:
    shape = " × ".join(map(str, matrix.shape))
    if isinstance(matrix, SparseMatrix):
        return f"{shape}, sparse, {len(matrix.pattern.rows)} entries"
    return f"{shape}, " + ("dense" if has_tracer(matrix) or np.any(np.asarray(matrix)) else "zero")
