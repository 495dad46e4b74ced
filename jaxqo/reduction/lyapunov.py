"""The plain Lyapunov equation."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqo._support.checks import working_dtype
from jaxqo._support.tracing import is_traced, precise
from jaxqo.errors import ConvergenceWarning, ModelError, OptionError, warn
from jaxqo.linalg.dense.lyapunov import Lyapunov, Method
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.pencil.scaling import state_scale
from jaxqo.linalg.pencil.spectrum import require_stable
from jaxqo.linalg.small import epsilon, frobenius, nonzero, norm_bound
from jaxqo.linalg.sparse.backends import is_symmetric
from jaxqo.linalg.sparse.matrix import computable, dense
from jaxqo.models.system import LQOSystem, mass_matrix, square_matrix
from jaxqo.reduction.gramians import gramians, require_solver
from jaxqo.solvers.base import Solver
from jaxqo.solvers.dense import DenseSolver, require_dense_memory, standard_form


@precise
def solve_lyapunov(A: Any, W: Any, *, E: Any = None, solver: Solver | None = None) -> Array:
    """The dense `X` with `A X Eᵀ + E X Aᵀ + W = 0`.

    `BartelsStewart`, the default on a CPU, needs only that no two poles add to zero. The other
    solvers need a stable `A`, and the low-rank ones a known, symmetric `W`.

    Example:
        >>> solve_lyapunov([[-1.0]], [[4.0]])
        Array([[2.]], dtype=float64)
    """
    require_solver(solver)
    dtype = working_dtype(A, W, E)
    A = square_matrix("A", A, dtype)
    size = A.shape[0]
    require_dense_memory(size, dtype)
    W, E = dense(computable(square_matrix("W", W, dtype, size))), mass_matrix(E, dtype, size)
    traced = is_traced(A, W, E, solver)
    solver = DenseSolver() if solver is None else solver
    if not isinstance(solver, DenseSolver):
        if traced or not is_symmetric(np.asarray(W) + abs(np.asarray(W)).max()):
            raise OptionError(
                "A low-rank solver needs a known, symmetric W here. Use a dense solver, or pass a "
                "factor of W as B to gramians."
            )
        return _by_factors(A, np.asarray(W), E, solver)

    operator = Operator.of(A, E)
    X, error = _solve(operator, W, solver.method)
    if traced or error <= solver.tolerance(dtype):
        return X
    if not error < 0.01:
        if solver.method == "sign":
            require_stable(operator, at_any_cost=True)
        raise ModelError(
            "The Lyapunov equation is singular: two poles add to zero, or one is on the imaginary "
            "axis. For a Gramian of such a model, use gramians with a finite TimeInterval."
        )
    warn(
        f"The equation is ill-conditioned; X may be off by {float(error):.1e}.", ConvergenceWarning
    )
    return X


@functools.partial(jax.jit, static_argnums=2)
@precise
def _solve(operator: Operator, W: Array, method: Method) -> tuple[Array, Array]:
    A, unmass = standard_form(operator)
    W = W if unmass is None else unmass @ W @ unmass.T
    unlinked = jnp.zeros(len(A), A.dtype)
    scale = state_scale(Operator.of(A), unlinked, unlinked)
    A, W = A * scale / scale[:, None], W / scale / scale[:, None]
    equation = Lyapunov.prepare(A, method)
    U = equation.basis
    X = equation.solve(W if U is None else U.T @ W @ U, symmetric=False)
    X = X if U is None else U @ X @ U.T
    growth = lax.stop_gradient(norm_bound(A) * frobenius(X) / nonzero(frobenius(W)))
    return X * scale * scale[:, None], epsilon(A.dtype) * growth


def _by_factors(A: Any, W: np.ndarray, E: Any, solver: Solver) -> Array:
    values, vectors = np.linalg.eigh(W)
    X = jnp.zeros_like(W)
    for sign in (1, -1):
        kept = sign * values > len(W) * epsilon(W.dtype) * abs(values).max()
        if kept.any():
            B = vectors[:, kept] * np.sqrt(abs(values[kept]))
            Z = gramians(LQOSystem(A, B, B[:, 0], E=E), solver=solver).Z
            X = X + sign * Z @ Z.T
    return X
