"""Gramian factors from samples of the state response."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqo._support.checks import count, require_memory
from jaxqo._support.tracing import assign, bucket, evolve, precise, pytree, static
from jaxqo.intervals import Interval, TimeInterval
from jaxqo.linalg.dense.factors import compress, keep_columns, numerical_rank
from jaxqo.linalg.flow import has_exponential
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.pencil.spectrum import typical_rate
from jaxqo.linalg.small import epsilon
from jaxqo.solvers.base import Solution, Solver, Stored, checked_tolerance
from jaxqo.solvers.problem import Drive, Problem
from jaxqo.solvers.quadrature.panels import Rule


@pytree
class Quadrature(Solver):
    """`Z = [√w₁ x₁, √w₂ x₂, …]`, for samples `x` of `e^{At} B` or of `(jνE − A)⁻¹ B`.

    Gauss panels are halved until each resolves the response, which crowds them near lightly damped
    poles and near `t = 0`. A panel costs one factorisation in time, and one for each node in
    frequency. Nothing cancels, however short the interval.

    Args:
        tol: The relative error allowed in the Gramians.
        nodes: Nodes in each panel; by default 16, or 40 in time for small blocks.
        max_panels: The budget; by default 256.
        mesh: Devices that share the frequency nodes of each panel.
        rule: The panels of an earlier result.
        rank: How many columns of `Z` to keep; by default all that matter.
    """

    rule: Rule | None = None
    tol: float | None = static(default=None, kw_only=True)
    nodes: int | None = static(default=None, kw_only=True)
    max_panels: int | None = static(default=None, kw_only=True)
    rank: int | None = static(default=None, kw_only=True)
    mesh: Any = static(default=None, kw_only=True)

    advice = "Raise max_panels, plan anew with Quadrature(), or use RationalKrylov()."

    def __post_init__(self) -> None:
        sizes = {name: count(name, getattr(self, name)) for name in ("nodes", "max_panels", "rank")}
        assign(self, tol=checked_tolerance(self.tol), **sizes)

    @property
    def planned(self) -> bool:
        return self.rule is not None

    def run(self, problem: Problem) -> Solution:
        rule = self.rule_for(problem)
        factors, error = _complete(problem, rule, *_factor(problem, rule), self.rank)
        return Solution(factors, error, self)

    def solve(self, problem: Problem) -> Solution:
        if self.planned:
            return self.run(problem)
        rule, sketch = self.refine(self.first_rule(problem), problem, problem.operator, problem.B)
        rule = self.refine(rule, problem, problem.operator.T, _dual_sketch(problem, sketch))[0]
        rule = evolve(self, rule=rule.padded()).rule_for(problem)
        Z, error = _factor(problem, rule)
        rank = self.rank or bucket(numerical_rank(Z, epsilon(problem.dtype) ** 0.5) + 4)
        plan = evolve(self, rule=rule, rank=rank)
        factors, error = _complete(problem, rule, Z, error, rank)
        return Solution(factors, error, plan)

    def first_rule(self, problem: Problem) -> Rule:
        """One panel for each piece of the interval."""
        cheap = isinstance(problem.interval, TimeInterval) and has_exponential(problem.operator)
        rate = float(typical_rate(problem.operator, problem.B))
        nodes = max(self.nodes or (40 if cheap else 16), 4)
        return Rule(
            np.array(problem.interval.first_panels()), rate, nodes, kind=problem.interval.kind
        )

    def refine(
        self, rule: Rule, problem: Problem, operator: Operator, B: Array
    ) -> tuple[Rule, Array]:
        """Refine a rule for one right-hand side, within this solver's tolerance and budget."""
        tol = self.tolerance(problem.dtype)
        return rule.refined(operator, B, problem.interval, tol, self.max_panels or 256)

    def rule_for(self, problem: Problem) -> Rule:
        """The planned rule, if it suits this problem and its samples fit in memory."""
        assert self.rule is not None
        self.rule.require_kind(problem.interval)
        entries = 6.0 * len(self.rule.panels) * self.rule.nodes * problem.B.size
        require_memory("Quadrature", entries, problem.dtype, "Use RationalKrylov().")
        return evolve(self.rule, mesh=self.mesh)


@pytree
class Streamed:
    """Sampled factors, with `Y` left unformed: it has a column for each node and column of `K`."""

    rule: Rule
    operator: Operator
    interval: Interval
    drive: Drive
    Z: Array

    def observe(self, B: Array) -> Array:
        """`Yᵀ B`."""
        blocks = self.rule.sweep(self.operator, B, self.interval, self.drive.observe)[0]
        return blocks.reshape(-1, B.shape[1])

    def cross(self) -> Array:
        return self.observe(self.operator.mass(self.Z))

    def lift(self, left: Array, right: Array) -> tuple[Array, Array]:
        transposed = jax.vjp(self.observe, jnp.zeros((len(self.Z), left.shape[1]), left.dtype))[1]
        return transposed(left)[0], self.Z @ right

    def controllability(self) -> Array:
        return self.Z

    def observability(self) -> Array:
        Y = self.rule.samples(self.operator.T, self.drive.full(), self.interval)[0]
        return compress(Y) if Y.shape[1] > len(Y) else Y


@jax.jit
@precise
def _dual_sketch(problem: Problem, Z: Array) -> Array:
    return problem.drive(Z).sketch()


@jax.jit
@precise
def _factor(problem: Problem, rule: Rule) -> tuple[Array, Array]:
    samples, error = rule.samples(problem.operator, problem.B, problem.interval)
    return compress(samples), error


@functools.partial(jax.jit, static_argnums=4)
@precise
def _complete(
    problem: Problem, rule: Rule, Z: Array, error: Array, rank: int | None
) -> tuple[Stored | Streamed, Array]:
    operator, interval = problem.operator, problem.interval
    Z, dropped = keep_columns(Z, rank)
    drive = problem.drive(Z)
    error = error + dropped + 16 * epsilon(Z.dtype)
    if not problem.M:
        Y, dual_error = rule.samples(operator.T, drive.full(), interval)
        return Stored(Z, Y, operator.mass(Z)), jnp.maximum(error, dual_error)
    fixed = lax.stop_gradient((operator.T, drive.sketch(), interval))
    dual_error = rule.sweep(*fixed, lambda _: None)[2]
    return Streamed(rule, operator, interval, drive, Z), jnp.maximum(error, dual_error)
