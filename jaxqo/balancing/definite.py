"""Definite right-hand sides, which make a limited reduction preserve stability.

A limited Gramian solves `A P + P Aᵀ + R = 0` with an indefinite `R`. With `|R|` in its place
(Gugercin and Antoulas), it is the standard Gramian of another input matrix, and standard balanced
truncation keeps stability.
"""

from collections.abc import Callable

from jaxqo._support.arrays import compiled, xp
from jaxqo._support.limits import MAX_DENSE_STATES
from jaxqo._support.tracing import is_traced
from jaxqo._support.types import Array
from jaxqo.balancing.balanced import Balanced
from jaxqo.errors import OptionError
from jaxqo.intervals import Interval, working_interval
from jaxqo.linalg.dense.factors import (
    absolute_value,
    compress,
    difference_factor,
    psd_factor,
    trimmed,
)
from jaxqo.linalg.dense.lyapunov import Lyapunov
from jaxqo.linalg.pencil.operator import standard_form
from jaxqo.linalg.pencil.protocol import Pencil
from jaxqo.linalg.pencil.stability import require_stable
from jaxqo.linalg.small import epsilon, probes
from jaxqo.models.quadratic import Outputs
from jaxqo.models.realization import Realization
from jaxqo.preparation.coordinates import equilibrated_units, in_coordinates
from jaxqo.preparation.discrete import continuous_problem, is_finite_sum, with_own_mass
from jaxqo.preparation.prepared import Prepared
from jaxqo.solvers.base import InBasis, Solution
from jaxqo.solvers.dense.integrals import right_hand_side, source_of_inputs
from jaxqo.solvers.dense.solver import require_dense_memory
from jaxqo.solvers.problem import Problem
from jaxqo.solvers.quadrature.panels import Rule
from jaxqo.solvers.quadrature.sampling import signed_factors
from jaxqo.solvers.quadrature.solver import Quadrature

_SKETCH = 8  # Random combinations of the columns, on which a rule is refined for all of them.


def definite_gramians(
    prepared: Prepared, interval: Interval, balance: Callable[[Prepared, Interval], Balanced]
) -> Balanced:
    """The Gramians of the linear, standard problem that stands in for the limited one."""
    prepared = in_coordinates(prepared, equilibrated_units(prepared.weighted()))
    model = prepared.weighted()
    if is_finite_sum(model, interval):
        raise OptionError(
            'preserve_stability="definite" is not for discrete time intervals; use True.'
        )
    problem = continuous_problem(model, interval)
    if is_traced(problem):
        B, K = _dense_sources(problem)
    else:
        require_stable(model.pencil, model.is_discrete)
        sources = _dense_sources if problem.size <= MAX_DENSE_STATES else _sampled_sources
        B, K = map(trimmed, sources(problem))

    outputs = Outputs(K.T, (None,) * K.shape[1], xp.zeros((K.shape[1], B.shape[1]), B.dtype))
    linear = Prepared(Realization(problem.operator, B, outputs))
    standard = balance(linear, working_interval(None, problem.dtype))
    factors = InBasis(standard.factors, standard.prepared.right, standard.prepared.left)
    return Balanced.of(
        prepared, Solution(with_own_mass(model, factors), standard.error, standard.solver)
    )


def _dense_sources(problem: Problem) -> tuple[Array, Array]:
    """Factors of `|R|` for `P` and for `Q`, from dense matrix functions."""
    require_dense_memory(problem.size, problem.dtype)
    return _absolute_right_hand_sides(problem)


@compiled(stage=True)
def _absolute_right_hand_sides(problem: Problem) -> tuple[Array, Array]:
    A, inverse_mass = standard_form(problem.operator)
    B = problem.B if inverse_mass is None else inverse_mass @ problem.B
    equation = Lyapunov(A, None, "sign")
    limited = right_hand_side(problem.interval, equation, True)
    R = limited(B @ B.T, False)
    if problem.interval.inputs is not None:
        R = source_of_inputs(problem.interval, equation, B, True)
    dual_R = limited(problem.observed_weight(equation.solve(R)), True)
    R = problem.operator.mass(problem.operator.mass(R).T)
    return psd_factor(absolute_value(R))[0], psd_factor(absolute_value(dual_R))[0]


def _sampled_sources(problem: Problem) -> tuple[Array, Array]:
    """The same from samples of the response, for a large model."""
    interval = problem.interval

    def rule_for(pencil: Pencil, B: Array) -> Rule:
        quadrature = Quadrature()
        sketch = B @ probes(B.shape[1], min(B.shape[1], _SKETCH), B.dtype)
        return quadrature.refine(quadrature.first_rule(problem), problem, pencil, sketch)[0]

    def source(rule: Rule, pencil: Pencil, B: Array, interval: Interval) -> Array:
        sweep = rule.sweep(pencil, B, interval, lambda _: None)[1]
        return difference_factor(*signed_factors(interval, pencil, sweep), absolute=True)[0]

    pencil = problem.operator
    rule = rule_for(pencil, problem.B)
    Z = compress(rule.samples(pencil, problem.B, interval.on_inputs())[0])
    K = problem.drive(trimmed(Z, epsilon(problem.dtype) ** 0.4)).full()
    primal = source(rule, pencil, problem.B, interval.on_inputs())
    return primal, source(rule_for(pencil.T, K), pencil.T, K, interval)
