"""The plain Lyapunov equation."""

import numpy as np

from jaxqo._support.arrays import compiled, lax, to_device, xp
from jaxqo._support.checks import working_dtype
from jaxqo._support.entry_points import entry_point
from jaxqo._support.placement import staged
from jaxqo._support.tracing import is_traced
from jaxqo._support.types import Array, MatrixLike
from jaxqo.balancing.gramians import gramians
from jaxqo.errors import ConvergenceWarning, ModelError, OptionError, SingularMassError, warn
from jaxqo.linalg.dense.lyapunov import Lyapunov, Method
from jaxqo.linalg.pencil.layouts import DenseLayout
from jaxqo.linalg.pencil.operator import Operator, standard_form
from jaxqo.linalg.pencil.placing import runs_on_device
from jaxqo.linalg.pencil.scaling import state_scale
from jaxqo.linalg.pencil.stability import require_stable
from jaxqo.linalg.small import epsilon, frobenius, norm_bound, safe_divisor
from jaxqo.linalg.sparse.matrix import StoredMatrix, dense, is_symmetric
from jaxqo.models.matrices import square_matrix
from jaxqo.models.system import LQOSystem, singularity
from jaxqo.solvers.base import Solver, require_solver
from jaxqo.solvers.dense.solver import DenseSolver, require_dense_memory

_SINGULAR = 0.01  # An estimated error that only a singular equation explains.


@entry_point
def solve_lyapunov(
    A: MatrixLike, W: MatrixLike, *, E: MatrixLike | None = None, solver: Solver | None = None
) -> Array:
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
    W = dense(square_matrix("W", W, dtype, size))
    E = None if E is None else square_matrix("E", E, dtype, size)
    if singularity(A, E) is not None:
        raise SingularMassError(
            "E is singular, so X is not unique. For the Gramians of such a model, use gramians."
        )
    concrete = not is_traced(A, W, E, solver)
    solver = DenseSolver() if solver is None else solver
    if not isinstance(solver, DenseSolver):
        if not concrete or not is_symmetric(np.asarray(W) + abs(np.asarray(W)).max()):
            raise OptionError(
                "A low-rank solver needs a known, symmetric W here. Use a dense solver, or pass a "
                "factor of W as B to gramians."
            )
        return to_device(_by_factors(A, np.asarray(W), E, solver))

    operator = Operator.of(A, E)
    on_device = runs_on_device(DenseLayout(), size, dtype)
    with staged(on_device):
        X, error = _solve(operator.densified(), W, solver.method)
    if not concrete:
        return xp.where(error < _SINGULAR, X, xp.nan)
    if error <= solver.tolerance(dtype):
        return to_device(X)
    if not error < _SINGULAR:
        if solver.method == "sign" or (on_device and solver.method == "platform"):
            require_stable(operator, thorough=True)
        raise ModelError(
            "The Lyapunov equation is singular: two poles add to zero, or one is on the imaginary "
            "axis. For a Gramian of such a model, use gramians with a finite TimeInterval."
        )
    warn(
        f"The equation is ill-conditioned; X may be off by {float(error):.1e}.", ConvergenceWarning
    )
    return to_device(X)


@compiled(2, stage=True)
def _solve(operator: Operator, W: Array, method: Method) -> tuple[Array, Array]:
    """The solution and its estimated relative error, in states that are scaled by powers of two."""
    A, inverse_mass = standard_form(operator)
    if inverse_mass is not None:
        W = inverse_mass @ W @ inverse_mass.T
    no_ports = xp.zeros(len(A), A.dtype)
    scale = state_scale(Operator.of(A), no_ports, no_ports)
    A = A * scale / scale[:, None]
    W = W / scale / scale[:, None]
    equation = Lyapunov.prepare(A, method)
    U = equation.basis

    def solve(W: Array) -> Array:
        X = equation.solve(W if U is None else U.T @ W @ U, symmetric=False)
        return X if U is None else U @ X @ U.T

    def unscaled(X: Array) -> Array:
        return X * scale * scale[:, None]

    solution = solve(W)
    A, X, W = lax.stop_gradient((A, solution, W))
    eps = epsilon(A.dtype)
    bound = eps * norm_bound(A) * frobenius(X) / safe_divisor(frobenius(W))

    def measured() -> Array:
        """The bound is far too high for a graded matrix: solve for residual and rounding."""
        residual = A @ X + X @ A.T + W
        rounding = eps * (xp.abs(A) @ xp.abs(X) + xp.abs(X) @ xp.abs(A).T)
        change = lax.stop_gradient(solve(residual + rounding))
        return frobenius(unscaled(change)) / safe_divisor(frobenius(unscaled(X)))

    doubtful = (bound > eps**0.5) | xp.any(scale != 1)
    return unscaled(solution), lax.cond(doubtful, measured, lambda: bound)


def _by_factors(A: StoredMatrix, W: np.ndarray, E: StoredMatrix | None, solver: Solver) -> Array:
    """The difference of the Gramians for the positive and the negative part of `W`."""
    values, vectors = np.linalg.eigh(W)
    X = xp.zeros_like(W)
    for sign in (1, -1):
        kept = sign * values > len(W) * epsilon(W.dtype) * abs(values).max()
        if kept.any():
            B = vectors[:, kept] * np.sqrt(abs(values[kept]))
            Z = np.asarray(gramians(LQOSystem(A, B, B.T, E=E), solver=solver).Z)
            X = X + sign * Z @ Z.T
    return X
