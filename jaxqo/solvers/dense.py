"""The dense solvers, which differ only in how they solve a Lyapunov equation."""

import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqo._support.checks import require_memory
from jaxqo._support.tracing import assign, evolve, precise, pytree, static
from jaxqo.linalg.dense.factors import psd_factor, trimmed
from jaxqo.linalg.dense.lyapunov import Lyapunov, Method
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.small import epsilon, identity_like, nonzero, norm_bound
from jaxqo.solvers.base import InBasis, Solution, Solver, Stored, checked_tolerance
from jaxqo.solvers.problem import Problem

_MATRICES_AT_ONCE = 24


@pytree
class DenseSolver(Solver):
    """`BartelsStewart` on a CPU and `SignIteration` elsewhere, chosen when the program is lowered.

    Finite time intervals need no Lyapunov equation. All dense solvers integrate them by doubling,
    `P(2t) = P(t) + e^{At} P(t) e^{Aᵀt}`, which holds for any `A`. Time is `O(n³)`, memory `O(n²)`.

    Args:
        tol: The estimated rounding error above which the result counts as not converged.
    """

    tol: float | None = static(default=None, kw_only=True)

    method: ClassVar[Method] = "platform"
    precision = 1 / 3
    advice = (
        "The model is ill-conditioned for this precision; use float64 or a finite time interval."
    )

    def __post_init__(self) -> None:
        assign(self, tol=checked_tolerance(self.tol))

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
    """Known dense factors at about their numerical rank, which makes the SVD small."""
    return evolve(factors, inner=Stored(trimmed(factors.inner.Z), trimmed(factors.inner.Y)))


def require_dense_memory(size: int, dtype: Any) -> None:
    """Refuse a dense solve that cannot fit."""
    remedy = "Use a low-rank solver: solver=None, ADI(), RationalKrylov() or Quadrature()."
    require_memory(f"A dense solve with {size} states", _MATRICES_AT_ONCE * size**2, dtype, remedy)


def standard_form(operator: Operator) -> tuple[Array, Array | None]:
    """`E⁻¹A` and `E⁻¹` as dense matrices; `None` stands for the identity."""
    operator = operator.densified()
    A = jnp.asarray(operator.A)
    if operator.E is None:
        return A, None
    both = operator.unmass(jnp.hstack([A, identity_like(A)]))
    return both[:, : len(A)], both[:, len(A) :]


def observed_weight(problem: Problem, P: Array) -> Array:
    """`Cᵀ C + Σ M_k P M_k`."""
    return sum((M @ (M @ P).T for M in problem.M), problem.C.T @ problem.C)


@functools.partial(jax.jit, static_argnums=(1, 2))
@precise
def dense_factors(problem: Problem, method: Method, checked: bool) -> tuple[InBasis, Array]:
    """Square factors and their error. If `checked`, they are NaN where no Gramian exists."""
    A, unmass = standard_form(problem.operator)
    B = problem.B if unmass is None else unmass @ problem.B
    interval = problem.interval
    equation = (
        Lyapunov.prepare(A, method) if interval.needs_stability else Lyapunov(A, None, method)
    )
    U, C = equation.basis, problem.C
    if U is not None:
        B, C = U.T @ B, C @ U
    M = problem.M if U is None else tuple(U.T @ (M @ U) for M in problem.M)

    integrate = interval.dense_gramian(equation, checked)
    P = integrate(B @ B.T, False)
    Q = integrate(observed_weight(evolve(problem, C=C, M=M), P), True)

    rounding = epsilon(A.dtype) * norm_bound(lax.stop_gradient(A))
    if interval.needs_stability and checked:
        decay = equation.slowest_decay(P)
        error = jnp.where(decay > 2 * rounding, rounding / decay, jnp.nan)
        P = P + 0 * error
    else:
        error = rounding * lax.stop_gradient(P.trace() / nonzero((B * B).sum()))
    (Z, defect), (Y, dual_defect) = psd_factor(P), psd_factor(Q)
    error = error + jnp.maximum(defect, dual_defect) + len(A) ** 0.5 * epsilon(A.dtype)
    left = U if unmass is None else unmass.T if U is None else unmass.T @ U
    return InBasis(Stored(Z, Y), U, left), error
