"""The dense solvers, which differ only in how they solve a Lyapunov equation."""

from typing import Any, ClassVar

import jax

from jaxqo._support.arrays import compiled, lax, operation, xp
from jaxqo._support.checks import checked_tolerance, require_memory
from jaxqo._support.tracing import pytree, set_fields, static
from jaxqo._support.types import Array, DType, PyTree
from jaxqo.intervals.base import Interval
from jaxqo.linalg.dense.factors import psd_factors, trimmed
from jaxqo.linalg.dense.lyapunov import Lyapunov, Method
from jaxqo.linalg.maps import Product, congruence
from jaxqo.linalg.pencil.operator import standard_form
from jaxqo.linalg.pencil.triangular import block_triangular
from jaxqo.linalg.small import epsilon, frobenius, norm_bound, safe_divisor
from jaxqo.solvers.base import BuiltIn, InBasis, Solution, Stored
from jaxqo.solvers.dense.integrals import dense_gramian, source_of_inputs
from jaxqo.solvers.problem import Problem

_MATRICES_AT_ONCE = 24  # The n × n arrays for which a dense solve must find memory.


@pytree
class DenseSolver(BuiltIn):
    """`BartelsStewart` on a CPU and `SignIteration` elsewhere, chosen when the program is lowered.

    Finite time intervals need no Lyapunov equation. All dense solvers integrate them by doubling,
    `P(2t) = P(t) + e^{At} P(t) e^{Aᵀt}`, which holds for any `A`. Time is `O(n³)`, memory `O(n²)`.

    Args:
        tol: The estimated rounding error above which the result counts as not converged.
    """

    tol: float | None = static(default=None, kw_only=True)

    method: ClassVar[Method] = "platform"
    is_dense = True
    precision = 1 / 3
    advice = (
        "The model is ill-conditioned for this precision; use float64 or a finite time interval."
    )

    def __post_init__(self) -> None:
        set_fields(self, tol=checked_tolerance(self.tol))

    def run(self, problem: Problem) -> Solution:
        require_dense_memory(problem.size, problem.dtype)
        factors, error = dense_factors(problem, self.method, True)
        return Solution(factors, error, self)

    def solve(self, problem: Problem) -> Solution:
        factors, error, _ = self.run(problem)
        return Solution(without_zero_columns(factors), error, self)


@pytree
class BartelsStewart(DenseSolver):
    """`A P + P Aᵀ + R = 0` by one real Schur form and blocked triangular solves.

    `P`, `Q` and their derivatives share the Schur form. On a GPU, it alone is taken on the host.
    See `DenseSolver` for `tol` and for finite time intervals.
    """

    method: ClassVar[Method] = "schur"


@pytree
class SignIteration(DenseSolver):
    """`A P + P Aᵀ + R = 0` by the scaled Newton iteration for the matrix sign function.

    Inverses and products do all the work, so nothing leaves the device.
    See `DenseSolver` for `tol` and for finite time intervals.
    """

    method: ClassVar[Method] = "sign"


def without_zero_columns(factors: Any) -> InBasis:
    """Concrete dense factors at about their numerical rank, which makes the SVD small."""
    inner = Stored(trimmed(factors.inner.Z), trimmed(factors.inner.Y))
    return InBasis(inner, factors.right, factors.left)


def require_dense_memory(size: int, dtype: DType) -> None:
    """Refuse a dense solve that cannot fit."""
    remedy = "Use a low-rank solver: solver=None, ADI(), RationalKrylov() or Quadrature()."
    require_memory(f"A dense solve with {size} states", _MATRICES_AT_ONCE * size**2, dtype, remedy)


@compiled(1, 2, stage=True)
def dense_factors(problem: Problem, method: Method, checked: bool) -> tuple[InBasis, Array]:
    """Square factors and their error. If `checked`, they are NaN where no Gramian exists."""
    interval = problem.interval
    A, equation, right, left = _working_coordinates(problem, method)
    B = left.T @ problem.B
    C = (right.T @ problem.C.T).T
    P, Q = _integrated(problem, equation, right, B, C, checked)

    if interval.needs_stability:
        error, stable = _equation_error(*lax.stop_gradient((equation, A, P, Q, B, C, interval)))
        if checked:
            error = xp.where(stable & (error < 1), error, xp.nan)
        P = P + 0 * error  # A NaN in the error must reach the factors.
    else:
        error = _doubling_error(*lax.stop_gradient((A, P, B)), interval)
    Z, Y, defect = psd_factors(P, Q)
    error = error + defect + len(A) ** 0.5 * epsilon(A.dtype)
    return InBasis(Stored(Z, Y), right, left), error


def dense_gramians(problem: Problem, method: Method) -> tuple[Array, Array]:
    """`P` and `Q` themselves, in the problem's states."""
    _, equation, right, left = _working_coordinates(problem, method)
    C = (right.T @ problem.C.T).T
    P, Q = _integrated(problem, equation, right, left.T @ problem.B, C, True)
    return congruence(right, P), congruence(left, Q)


def _integrated(
    problem: Problem, equation: Lyapunov, right: Product, B: Array, C: Array, stable: bool
) -> tuple[Array, Array]:
    """Both Gramians in the working coordinates, in which `B` and `C` are given."""
    interval = problem.interval
    if interval.inputs is None:
        integrate = dense_gramian(interval, equation, stable)
        P = integrate(B @ B.T, False)
    else:
        P = equation.solve(source_of_inputs(interval, equation, B, stable))
        if problem.is_observed:
            integrate = dense_gramian(interval, equation, stable)
    weight = C.T @ C
    if problem.M:  # They may be many and sparse, so it is `P` that changes coordinates.
        weight = weight + congruence(right.T, problem.quadratic_weight(congruence(right, P)))
    return P, integrate(weight, True) if problem.is_observed else weight


def _working_coordinates(
    problem: Problem, method: Method
) -> tuple[Array, Lyapunov, Product, Product]:
    """`E⁻¹A`, its equation, and the bases with `leftᵀ (A, E) right = (equation.A, I)`."""
    if problem.interval.needs_stability:
        pencil, permutation = block_triangular(problem.operator)
        left = Product((permutation,))
        A, inverse_mass = standard_form(pencil)
        equation = Lyapunov.prepare(A, method)
    else:  # Doubling takes no poles, so it needs neither an order of the states nor a Schur form.
        left = Product()
        A, inverse_mass = standard_form(problem.operator)
        equation = Lyapunov(A, None, method)

    right = left
    if inverse_mass is not None:
        left = left.then(inverse_mass.T)
    if equation.basis is not None:
        right = right.then(equation.basis)
        left = left.then(equation.basis)
    return A, equation, right, left


def _doubling_error(A: Array, P: Array, B: Array, interval: Interval) -> Array:
    """Each doubling adds rounding, in proportion to the state's lifetime in first steps."""
    lifetime = (xp.abs(A).sum(1) * P.diagonal()).sum() / safe_divisor(frobenius(B)) ** 2
    stop = xp.max(lax.stop_gradient(interval.ends[1]))
    return epsilon(A.dtype) * xp.minimum(lifetime, norm_bound(A) * stop)


def _error_and_flag(equation: Lyapunov, *_: PyTree) -> PyTree:
    return jax.ShapeDtypeStruct((), equation.A.dtype), jax.ShapeDtypeStruct((), bool)


@operation(like=_error_and_flag)
def _equation_error(
    equation: Lyapunov, A: Array, P: Array, Q: Array, B: Array, C: Array, interval: Interval
) -> tuple[Array, Array]:
    """The estimated relative error of both Gramians, and whether all poles are stable.

    It is the rounding in a row of the Schur form, over the row's decay rate, weighted by the row's
    part in a Gramian. This is not a bound.
    """
    rounding, decays = equation.sensitivities(A, P)
    stable = xp.all(decays > 0)
    decays = safe_divisor(xp.abs(decays))

    def error_of(gramian: Array, K: Array, by_solve: bool) -> Array:
        diagonal = xp.abs(gramian.diagonal())
        size = safe_divisor(diagonal.max())
        error: Array = (rounding / decays * xp.sqrt(diagonal / size)).max()
        if interval.is_unlimited:
            return error
        # A limited Gramian is a difference of terms that are as large as the infinite-horizon one.
        K = K / xp.sqrt(size)
        whole = (K**2).sum(1) / decays
        if by_solve:  # Only a solve shows how a chain of states passes its input on.
            whole = xp.fmax(whole, xp.abs(equation.solve(K @ K.T, False).diagonal()))
        return xp.maximum(error, epsilon(A.dtype) * whole.max() * _rhs_size(interval, equation.A))

    return xp.maximum(error_of(P, B, by_solve=True), error_of(Q, C.T, by_solve=False)), stable


def _rhs_size(interval: Interval, A: Array) -> Array:
    """About the largest that `F` or the exponential can be, which sets the size of its rounding."""
    if interval.is_time:
        return xp.ones((), A.dtype)
    low, high = lax.stop_gradient(interval.pieces())
    reach = xp.maximum(low.min(), xp.abs(lax.stop_gradient(A).diagonal()).min())
    return interval.peak_weight() * xp.minimum((high - low).sum() / safe_divisor(reach), 1)
