"""Gramian factors from samples of the state response."""

from typing import cast

import jax
import numpy as np
from jax.sharding import Mesh

from jaxqo._support.arrays import compiled, lax, xp
from jaxqo._support.checks import checked_tolerance, optional_count, require_memory
from jaxqo._support.modes import forming_spares_compiling, needs_stability_guard
from jaxqo._support.tracing import bucket, pytree, replace, set_fields, static
from jaxqo._support.types import Array, Real
from jaxqo.errors import OptionError
from jaxqo.intervals import Interval
from jaxqo.linalg.dense.factors import (
    at_most_square,
    compress,
    keep_columns,
    narrowed_losslessly,
    numerical_rank,
)
from jaxqo.linalg.flow import has_exponential, has_many_blocks
from jaxqo.linalg.pencil.protocol import Pencil
from jaxqo.linalg.pencil.spectrum import typical_rate
from jaxqo.linalg.small import epsilon, frobenius, map_blocks, safe_divisor, side_by_side
from jaxqo.solvers.base import BuiltIn, Solution, Stored
from jaxqo.solvers.problem import Drive, Problem
from jaxqo.solvers.quadrature.blockwise import Blockwise
from jaxqo.solvers.quadrature.panels import Rule
from jaxqo.solvers.quadrature.sampling import first_panels

_DEFAULT_MAX_PANELS = 256
_DEFAULT_NODES = 16
_CHEAP_NODES = 40  # In time, where small blocks give each node its own exponential.
_LEAST_NODES = 4  # The error estimate takes the two highest Legendre coefficients as the tail.
_SPARE_COLUMNS = 4  # Beyond the numerical rank, so that a plan serves nearby data.

# Each panel's error estimate takes a square Legendre matrix of this size, which is 130 MB here.
_MOST_NODES = 4096


@pytree
class Quadrature(BuiltIn):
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
    mesh: Mesh | None = static(default=None, kw_only=True)

    advice = "Raise max_panels, plan anew with Quadrature(), or use RationalKrylov()."

    def __post_init__(self) -> None:
        set_fields(
            self,
            nodes=optional_count("nodes", self.nodes),
            max_panels=optional_count("max_panels", self.max_panels),
            rank=optional_count("rank", self.rank),
            tol=checked_tolerance(self.tol),
        )
        if self.nodes is not None and self.nodes > _MOST_NODES:
            raise OptionError(
                f"nodes is {self.nodes}, and a panel may have at most {_MOST_NODES}. For more "
                "accuracy, lower tol or raise max_panels."
            )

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
        rule, _ = self.refine(rule, problem, problem.operator.T, _dual_sketch(problem, sketch))
        rule = replace(self, rule=rule.padded()).rule_for(problem)
        Z, error = _factor(problem, rule)
        floor = min(epsilon(problem.dtype) ** 0.5, self.tolerance(problem.dtype))
        rank = self.rank or bucket(numerical_rank(Z, floor) + _SPARE_COLUMNS)
        plan = replace(self, rule=rule, rank=rank)
        factors, error = _complete(problem, rule, Z, error, rank)
        return Solution(factors, error, plan)

    def first_rule(self, problem: Problem) -> Rule:
        """One panel for each piece of the interval."""
        if self.nodes is not None:
            nodes = max(self.nodes, _LEAST_NODES)
        elif problem.interval.is_time and has_exponential(problem.operator):
            nodes = _CHEAP_NODES
        else:
            nodes = _DEFAULT_NODES
        panels = np.array(first_panels(problem.interval))
        rate = float(typical_rate(problem.operator, problem.B))
        return Rule(panels, rate, nodes, kind=problem.interval.kind)

    def refine(
        self, rule: Rule, problem: Problem, operator: Pencil, B: Array
    ) -> tuple[Rule, Array]:
        """Refine a rule for one right-hand side, within this solver's tolerance and budget."""
        tol = self.tolerance(problem.dtype)
        return rule.refined(
            operator, B, problem.interval, tol, self.max_panels or _DEFAULT_MAX_PANELS
        )

    def rule_for(self, problem: Problem) -> Rule:
        """The planned rule, if it suits this problem and its samples fit in memory."""
        assert self.rule is not None
        self.rule.require_kind(problem.interval)
        entries = 6.0 * len(self.rule.panels) * self.rule.nodes * problem.B.size
        require_memory("Quadrature", entries, problem.dtype, "Use RationalKrylov().")
        return replace(self.rule, mesh=self.mesh)


@pytree
class Streamed:
    """Sampled factors, with `Y` left unformed: it has a column for each node and column of `K`."""

    rule: Rule
    operator: Pencil
    interval: Interval
    drive: Drive
    Z: Array
    dual_size: Array  # About ‖Y‖.

    def extent(self) -> Array:
        return self.dual_size * frobenius(self.operator.mass(self.Z))

    def observe(self, B: Array) -> Array:
        """`Yᵀ B`."""

        def seen(samples: Array) -> Array:
            return map_blocks(self.drive.observe, samples)

        blocks = self.rule.sweep(self.operator, B, self.interval, seen)[0]
        return cast(Array, blocks.reshape(-1, B.shape[1]))

    @compiled(stage=True, compile_if=lambda self: has_many_blocks(self.operator))
    def cross(self) -> Array:
        return self.observe(self.operator.mass(self.Z))

    @compiled(compile_if=lambda *_: True)  # Only JAX can transpose the sweep.
    def lift(self, left: Array, right: Array) -> tuple[Array, Array]:
        transposed = jax.vjp(self.observe, xp.zeros((len(self.Z), left.shape[1]), left.dtype))[1]
        return transposed(left)[0], self.Z @ right

    def controllability(self) -> Array:
        return self.Z

    def observability(self) -> Array:
        Y, _ = self.rule.samples(self.operator.T, self.drive.full(), self.interval)
        return at_most_square(Y)


@compiled()
def _dual_sketch(problem: Problem, Z: Array) -> Array:
    return problem.drive(Z).sketch()


@compiled(stage=True, compile_if=lambda problem, _: has_many_blocks(problem.operator))
def _factor(problem: Problem, rule: Rule) -> tuple[Array, Array]:
    """The compressed samples `Z`, and the rule's error."""
    interval = problem.interval.on_inputs()
    blocks, sweep, error = rule.sweep(problem.operator, problem.B, interval, lambda X: X)
    Z = compress(side_by_side(blocks))
    if problem.interval.is_unlimited and needs_stability_guard():
        fixed = lax.stop_gradient((problem, sweep.actions, Z, rule.rate))
        error = error + _unstable_fraction(*fixed)
    return Z, error


def _unstable_fraction(problem: Problem, integral: Array, Z: Array, rate: Real) -> Array:
    """About the fraction of the Gramian that comes from unstable poles.

    `integral` is that of `(jνE − A)⁻¹ B / 2π` over all frequencies. A stable pole gives half of
    its part of `E⁻¹ B`, and an unstable one gives minus half.
    """
    pencil = problem.operator
    rate = xp.asarray(rate, problem.dtype)
    missing = pencil.factor(rate).solve(2 * pencil.mass(integral) - problem.B)
    return 2 * rate * (frobenius(missing) / safe_divisor(frobenius(Z))) ** 2


@compiled(4, stage=True, compile_if=lambda problem, *_: has_many_blocks(problem.operator))
def _complete(
    problem: Problem, rule: Rule, Z: Array, error: Array, rank: int | None
) -> tuple[Stored | Streamed | Blockwise, Array]:
    """Both factors from `Z`, and the larger of their errors."""
    operator = problem.operator
    interval = problem.interval
    Z, dropped = keep_columns(Z, rank)
    drive = problem.drive(Z)
    error = error + dropped + 16 * epsilon(Z.dtype)
    # Forming Y spares the transposed sweep, which would have to be compiled.
    entries = len(rule.panels) * rule.nodes * drive.width * problem.size
    if not problem.M or forming_spares_compiling(entries):
        Y, dual_error = rule.samples(operator.T, drive.full(), interval)
        Y = narrowed_losslessly(Y)
        return Stored(Z, Y, operator.mass(Z)), xp.maximum(error, dual_error)
    fixed = lax.stop_gradient((operator.T, drive.sketch(), interval))
    sizes, _, dual_error = rule.sweep(*fixed, frobenius)
    error = xp.maximum(error, dual_error)
    if Blockwise.suits(problem, rule):
        return Blockwise.of(problem, rule, drive, Z, frobenius(sizes)), error
    return Streamed(rule, operator, interval, drive, Z, frobenius(sizes)), error
