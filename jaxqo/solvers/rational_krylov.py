"""Project onto a rational Krylov space, and solve the small problem densely."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqo.checks import count, memory_limit
from jaxqo.errors import OptionError, UnstableSystemError, warn
from jaxqo.linalg.layouts import DenseLayout
from jaxqo.linalg.operator import Operator
from jaxqo.linalg.small import epsilon, nonzero, norm_bound
from jaxqo.solvers.base import InBasis, Solution, Solver, checked_tolerance
from jaxqo.solvers.dense import dense_factors, without_zero_columns
from jaxqo.solvers.krylov_basis import KrylovBasis, Projection
from jaxqo.solvers.problem import Problem
from jaxqo.tracing import assign, bucket, evolve, frozen, has_tracer, precise, pytree, static

_SAFETY = 4.0  # Between the worst error sampled in the response and that of a Gramian.
_MARGIN = 32.0  # Between the tolerance and the error at which the basis stops growing.


@pytree
class RationalKrylov(Solver):
    """`P ≈ V P̂ Vᵀ`, where `V` spans solves with `s E − A` and `P̂` is the Gramian of `Vᵀ A V`.

    Poles `s` go where the projected response is worst on the interval, so only what matters there
    is resolved. A pole costs one factorisation, which serves `P` and `Q`. The basis is built on the
    host, also under a trace. `A + Aᵀ` may be indefinite.

    Derivatives are those of the projected model. They are right for singular values, norms and the
    reduced model's behaviour, but not for `V`, `W`, `Z` or `Y` with respect to system matrices.

    Args:
        poles: Points `s` to start from, a complex one standing for its conjugate too. More are
            added until `tol` is met.
        tol: The relative error allowed in the Gramians.
        rank: The most vectors in the basis; by default 1536, or what fits in memory. It is
            all that a trace needs.
    """

    poles: Any = None
    tol: float | None = static(default=None, kw_only=True)
    rank: int | None = static(default=None, kw_only=True)

    precision = 0.4
    advice = (
        "The Gramians may have no low rank here. Narrow the interval, raise rank, or use "
        "BartelsStewart() if the model fits in memory."
    )

    def __post_init__(self) -> None:
        assign(self, tol=checked_tolerance(self.tol), rank=count("rank", self.rank))
        if self.poles is not None and not has_tracer(self.poles):
            poles = np.atleast_1d(self.poles)
            if (
                poles.dtype.kind not in "iufc"
                or poles.ndim != 1
                or not poles.size
                or not np.isfinite(poles).all()
            ):
                raise OptionError(f"poles must be a list of finite numbers, not {self.poles!r}.")
            assign(self, poles=poles.astype(complex))

    @property
    def planned(self) -> bool:
        return self.rank is not None

    def run(self, problem: Problem) -> Solution:
        size, dtype = problem.size, problem.dtype
        rank, tol = min(self.rank or size, size), self.tolerance(dtype)

        def on_host(problem: Problem, poles: Any) -> Any:
            problem = jax.tree.map(np.asarray, problem)
            try:
                found = KrylovBasis(problem, tol / _MARGIN, rank).grow(
                    jax.tree.map(np.asarray, poles)
                )
            except (UnstableSystemError, np.linalg.LinAlgError):
                return jax.tree.map(lambda s: np.full(s.shape, np.nan, dtype), shapes)
            return _padded(found, rank, dtype)

        shapes = tuple(
            jax.ShapeDtypeStruct(s, dtype) for s in ((size, rank), (rank, rank), (), (2,))
        )
        fixed = (frozen(problem), lax.stop_gradient(self.poles))
        basis = jax.pure_callback(on_host, shapes, *fixed, vmap_method="sequential")
        factors, error = _project(problem, *basis)
        return Solution(factors, error, self)

    def solve(self, problem: Problem) -> Solution:
        tol = self.tolerance(problem.dtype)
        budget = self.rank or min(1536, memory_limit() // (48 * problem.size))
        found = KrylovBasis(problem, tol / _MARGIN, budget).grow(self.poles)
        used, poles = found.V.shape[1], found.poles
        basis = _padded(found, min(bucket(used), problem.size), problem.dtype)
        del found
        factors, error = _project(problem, *basis)
        factors = evolve(factors, inner=without_zero_columns(factors.inner))
        rank = self.rank or bucket(used + used // 8)
        return Solution(factors, error, evolve(self, poles=poles, rank=rank))

    def exposed(self, factor: Array) -> Array:
        return _warn_if_differentiated(factor)


def _padded(found: Projection, rank: int, dtype: Any) -> tuple[np.ndarray, ...]:
    used = found.V.shape[1]
    V = np.zeros((len(found.V), rank), dtype)
    V[:, :used] = found.V
    rest = (np.pad(found.correction, (0, rank - used)), found.error, found.energies)
    return (V, *(np.asarray(x, dtype) for x in rest))


@jax.jit
@precise
def _project(
    problem: Problem, V: Array, correction: Array, basis_error: Array, energies: Array
) -> tuple[InBasis, Array]:
    operator = problem.operator
    spare = jnp.diag(~V.any(0)).astype(V.dtype)  # Unused columns become idle, stable states.

    def projected(times: Any) -> Array:
        # A few columns at a time, so that no second array of V's size is needed.
        def column(v: Array) -> Array:
            return times(v[:, None])[:, 0] @ V

        return lax.map(column, V.T, batch_size=max(4, 2**23 // len(V))).T

    A = projected(operator.apply) + correction
    E = None if operator.E is None else projected(operator.mass)
    A = A - spare * nonzero(norm_bound(lax.stop_gradient(A)))
    rounding: Any = 0.0
    if E is not None:
        E = E + spare * nonzero(norm_bound(lax.stop_gradient(E)))
        rounding = epsilon(E.dtype) * jnp.linalg.cond(lax.stop_gradient(E), 1)
    M = tuple(projected(M.__matmul__) for M in problem.M)
    small = evolve(
        problem, operator=Operator(A, E, DenseLayout()), B=V.T @ problem.B, C=problem.C @ V
    )
    inner, error = dense_factors(evolve(small, M=M), "platform", False)

    # The basis is accurate relative to the whole response, of which a late interval sees little.
    fixed = lax.stop_gradient(inner)
    traces = jnp.stack([(X * X).sum() for X in (fixed.controllability(), fixed.observability())])
    magnification = jnp.sqrt(jnp.where(traces > 0, energies / (8 * traces), 0)).max()
    return InBasis(inner, V, V), error + rounding + _SAFETY * basis_error * jnp.maximum(
        magnification, 1
    )


@jax.custom_jvp
def _warn_if_differentiated(factor: Array) -> Array:
    return factor


@_warn_if_differentiated.defjvp
def _warn_if_differentiated_jvp(primals: Any, tangents: Any) -> Any:
    warn(
        "RationalKrylov's Z and Y lack the part of their derivative that leaves the Krylov space. "
        "To differentiate the factors themselves, use ADI, Quadrature or a dense solver."
    )
    return primals[0], tangents[0]
