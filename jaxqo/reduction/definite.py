"""Definite right-hand sides, which make a limited reduction preserve stability.

A limited Gramian solves `A P + P Aᵀ + R = 0` with an indefinite `R`. With `|R|` in its place
(Gugercin and Antoulas), it is the ordinary Gramian of another input matrix, and ordinary balanced
truncation keeps stability.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxqo._support.tracing import evolve, precise
from jaxqo.intervals import Unlimited, working_interval
from jaxqo.linalg.dense.factors import (
    absolute_value,
    compress,
    difference_factor,
    psd_factor,
    trimmed,
)
from jaxqo.linalg.dense.lyapunov import Lyapunov
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.small import epsilon, probes
from jaxqo.reduction.automatic import SMALL
from jaxqo.solvers.dense import observed_weight, require_dense_memory, standard_form
from jaxqo.solvers.problem import Problem
from jaxqo.solvers.quadrature.solver import Quadrature


def definite_problem(problem: Problem, traced: bool) -> Problem:
    """The linear, unlimited problem whose Gramians stand in for the limited ones."""
    if isinstance(problem.interval, Unlimited):
        return problem
    if traced or problem.size <= SMALL:
        require_dense_memory(problem.size, problem.dtype)
        B, K = _dense_sources(problem)
    else:
        B, K = _sampled_sources(problem)
    if not traced:
        B, K = trimmed(B), trimmed(K)
    unlimited = working_interval(None, problem.dtype)
    return evolve(problem, B=B, C=K.T, M=(), supports=(), interval=unlimited)


@jax.jit
@precise
def _dense_sources(problem: Problem) -> tuple[Array, Array]:
    A, unmass = standard_form(problem.operator)
    B = problem.B if unmass is None else unmass @ problem.B
    equation = Lyapunov(A, None, "sign")
    limit = problem.interval.right_hand_side(equation, True)
    R = limit(B @ B.T, False)
    dual_R = limit(observed_weight(problem, equation.solve(R)), True)
    R = problem.operator.mass(problem.operator.mass(R).T)
    return psd_factor(absolute_value(R))[0], psd_factor(absolute_value(dual_R))[0]


def _sampled_sources(problem: Problem) -> tuple[Array, Array]:
    quadrature, interval = Quadrature(), problem.interval

    def source(operator: Operator, B: Array) -> tuple[Array, Array | None]:
        sketch = B @ probes(B.shape[1], min(B.shape[1], 8), B.dtype)
        rule = quadrature.refine(quadrature.first_rule(problem), problem, operator, sketch)[0]
        _, sweep, _ = rule.sweep(operator, B, interval, lambda _: None)
        Z = None if operator.transposed else compress(rule.samples(operator, B, interval)[0])
        return difference_factor(*interval.signed_factors(operator, sweep), absolute=True)[0], Z

    B, Z = source(problem.operator, problem.B)
    K = problem.drive(trimmed(jnp.asarray(Z), epsilon(problem.dtype) ** 0.4)).full()
    return B, source(problem.operator.T, K)[0]
