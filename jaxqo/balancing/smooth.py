"""The Gramians as linear maps with right second derivatives.

Factors cannot have those. Where `P` has a low rank, a change of the model adds a term of second
order outside its range, and no smooth `Z` gives that. So these maps never factor.
"""

from typing import Protocol

from jaxqo._support.arrays import checkpoint, lax, xp
from jaxqo._support.tracing import pytree, replace
from jaxqo._support.types import Array
from jaxqo.balancing.balanced import Balanced
from jaxqo.balancing.compute import compute, solved
from jaxqo.balancing.defaults import Case
from jaxqo.balancing.options import Options
from jaxqo.errors import OptionError
from jaxqo.intervals import Interval
from jaxqo.linalg.flow import laguerre_coefficients
from jaxqo.linalg.pencil.protocol import Inverse
from jaxqo.linalg.small import map_blocks
from jaxqo.models.base import System
from jaxqo.preparation.discrete import is_finite_sum
from jaxqo.preparation.prepared import Prepared
from jaxqo.solvers.base import Solver
from jaxqo.solvers.dense.any_poles import band_gramians
from jaxqo.solvers.dense.solver import DenseSolver, dense_gramians
from jaxqo.solvers.laguerre.solver import Laguerre
from jaxqo.solvers.laguerre.weights import laguerre_weights
from jaxqo.solvers.plan import Plan
from jaxqo.solvers.problem import Problem
from jaxqo.solvers.sums import summed_gramians


class SmoothGramians(Protocol):
    def reach(self, X: Array) -> Array:
        """`P X`."""

    def observe(self, X: Array) -> Array:
        """`Q X`."""

    def squared_norm(self) -> Array:
        """`tr(C P Cᵀ) + Σ tr(P M_k P M_k)`."""


def refuse_second_derivative(cause: str) -> OptionError:
    return OptionError(
        f"With {cause}, this result has first derivatives only, since a basis is held fixed. For a "
        "Hessian, take differences of the gradient."
    )


def with_fixed_factors(system: System, options: Options, plan: Plan | None) -> Balanced:
    """`compute`, with derivatives of the prepared model alone. Its factors are constants."""
    solver = options.solver
    if not isinstance(solver, DenseSolver | Laguerre | None):
        raise refuse_second_derivative(type(solver).__name__)
    if options.definite:
        raise refuse_second_derivative('preserve_stability="definite"')
    if options.keep_unstable:
        raise refuse_second_derivative('unstable="keep"')
    if isinstance(solver, Laguerre):
        options = replace(options, solver=replace(solver, rank=None))

    def solve(prepared: Prepared, interval: Interval, solver: Solver | None) -> Balanced:
        return replace(solved(*lax.stop_gradient((prepared, interval, solver))), prepared=prepared)

    balanced = compute(system, options, plan, solve)
    if balanced.prepared.plan.singularity is not None:
        raise refuse_second_derivative("a singular E")
    return balanced


def smooth_gramians(case: Case, assumes_stable: bool) -> SmoothGramians:
    """Those that `run` gives the factors of."""
    if is_finite_sum(case.model, case.interval):
        problem = Problem.of(case.model, case.interval)
        return _Matrices(problem, *summed_gramians(case.model, case.interval))
    if isinstance(case.solver, Laguerre):
        if case.interval.inputs is not None:
            raise refuse_second_derivative("Laguerre and a density for each input")
        return _Series.of(case.problem, case.solver)
    if case.interval.is_spectrum:  # The eigenvectors' rule is of first order.
        return _Matrices(case.problem, *dense_gramians(case.problem, "sign"))
    if case.interval.is_band and not assumes_stable:
        return _Matrices(case.problem, *band_gramians(case.problem))
    method = case.solver.method if isinstance(case.solver, DenseSolver) else "platform"
    return _Matrices(case.problem, *dense_gramians(case.problem, method))


@pytree
class _Matrices:
    problem: Problem
    P: Array
    Q: Array

    def reach(self, X: Array) -> Array:
        return self.P @ X

    def observe(self, X: Array) -> Array:
        return self.Q @ X

    def squared_norm(self) -> Array:
        return (self.problem.observed_weight(self.P) * self.P).sum()


@pytree
class _Series:
    """`P = F (D̄ ⊗ I) Fᵀ`, and `Q` likewise from the dual's coefficients, which are not formed."""

    problem: Problem
    resolvent: Inverse
    alpha: Array
    gram: Array  # D̄.
    F: Array

    @classmethod
    def of(cls, problem: Problem, solver: Laguerre) -> "_Series":
        assert solver.terms is not None
        alpha, damping = solver.scales(problem)
        resolvent = problem.operator.factor(alpha if damping is None else alpha + damping)
        weights = laguerre_weights(problem.interval, 2 * solver.terms, alpha, damping)
        weights = weights[: solver.terms]
        F = laguerre_coefficients(resolvent, alpha, problem.B, solver.terms)
        return cls(problem, resolvent, alpha, weights @ weights.T, F)

    def reach(self, X: Array) -> Array:
        moments = xp.tensordot(self.gram, xp.einsum("inm,nw->imw", self.F, X), 1)
        return xp.einsum("inm,imw->nw", self.F, moments)

    def observe(self, X: Array) -> Array:
        """The series of the response to `X`, weighted by the outputs, and back by Horner's rule."""
        coefficients = laguerre_coefficients(self.resolvent, self.alpha, X, len(self.gram))
        sources = map_blocks(self._weighted, xp.tensordot(self.gram, coefficients, 1))
        dual = self.resolvent.T

        def horner(W: Array, source: Array) -> tuple[Array, None]:
            known = xp.sqrt(2 * self.alpha) * source - 2 * self.alpha * dual.operator.mass(W)
            return W + dual.solve(known), None

        return lax.scan(checkpoint(horner), xp.zeros_like(X), sources, reverse=True)[0]

    def squared_norm(self) -> Array:
        moments = xp.einsum("inm,jnm->ij", self.F, map_blocks(self._weighted, self.F))
        return (self.gram * moments).sum()

    def _weighted(self, X: Array) -> Array:
        """`(Cᵀ C + Σ M_k P M_k) X`."""
        total = self.problem.C.T @ (self.problem.C @ X)
        for M in self.problem.M:
            total = total + M @ self.reach(M @ X)
        return total
