"""Second moments of a small model's stationary response, from samples or from its Gramian."""

from typing import NamedTuple

import numpy as np

from jaxqo._support.arrays import compiled, xp
from jaxqo._support.tracing import has_tracer, replace
from jaxqo._support.types import Array, Real
from jaxqo.analysis.kernels import Grid
from jaxqo.analysis.modal import ModalForm
from jaxqo.intervals import Interval
from jaxqo.linalg.dense.lyapunov import Lyapunov
from jaxqo.linalg.pencil.operator import standard_form
from jaxqo.linalg.small import epsilon, safe_divisor
from jaxqo.models.base import System
from jaxqo.models.quadratic import Outputs
from jaxqo.models.realization import Realization
from jaxqo.models.second_order import SecondOrderSystem
from jaxqo.preparation.discrete import continuous_problem
from jaxqo.solvers.dense.solver import dense_factors
from jaxqo.solvers.dense.spectra import Excitation, input_part


class Moments(NamedTuple):
    """A factor of the states' covariance, their outputs, the variances of the linear terms.

    The states include any kept ones. `error` is the estimated relative error of the variances.
    If samples gave them, `shares` has the part of each at each frequency: `(p, panels, nodes)`.
    """

    Z: Array
    outputs: Outputs
    variances: Array
    error: Real
    shares: Array | None = None


def has_acceleration(system: System) -> bool:
    return isinstance(system, SecondOrderSystem) and system.acceleration is not None


def may_feed_through(system: System) -> bool:
    """Whether an input can reach an output directly, as far as concrete values tell."""
    if has_acceleration(system) or has_tracer(system.D):
        return True
    return bool(np.any(np.asarray(system.D)))


def norm_counts_feedthrough(system: System, interval: Interval) -> bool:
    """Whether `D` is part of the H2 norm: under a spectrum, and in a band for an acceleration."""
    return interval.is_spectrum or (interval.is_bounded_band and has_acceleration(system))


def is_bounded(model: Realization, interval: Interval) -> bool:
    """Whether the inputs have a finite variance, which white noise in continuous time has not."""
    return model.is_discrete or interval.is_bounded_band


def output_samples(model: Realization, grid: Grid) -> tuple[Array, Outputs, Array, Real]:
    """Weighted samples of the states, their outputs, those of the linear terms; the error."""
    assert grid.rule is not None
    problem = continuous_problem(model, grid.interval)
    Z: Array
    form = None if has_tracer(model, grid) else ModalForm(problem)
    if form is not None and form.is_reliable:
        Z, noise = form.samples(grid.rule, problem.interval)
        error: Real = np.linalg.norm(noise) / safe_divisor(np.linalg.norm(Z))
    else:
        Z, error = grid.states(model)
    states, outputs = grid.with_kept(model, Z)
    linear = outputs.C @ states
    if is_bounded(model, grid.interval):
        linear = linear + outputs.D @ grid.unit_feedthrough(model.inputs)
    return states, outputs, linear, error


def from_samples(model: Realization, grid: Grid) -> Moments:
    """Nothing cancels between samples, and the poles may lie anywhere off the band."""
    Z, outputs, linear, error = output_samples(model, grid)
    variances = (linear**2).sum(1)
    if not is_bounded(model, grid.interval):
        variances = xp.where(outputs.D.any(1), xp.inf, variances)
    assert grid.rule is not None
    parts = linear.reshape(len(linear), len(grid.rule.panels), 2, grid.rule.nodes, -1)
    return Moments(Z, outputs, variances, error, (parts**2).sum((2, 4)))


@compiled(2, stage=True)
def from_gramian(model: Realization, interval: Interval, feeds_through: bool) -> Moments:
    """Exact for any damping, with fixed shapes. The error is NaN unless the moments exist."""
    problem = continuous_problem(model, interval)
    unobserved = replace(problem, C=problem.C[:0], M=(), supports=())
    factors, error = dense_factors(unobserved, "platform", not interval.is_spectrum)
    Z = factors.controllability()
    of_states = ((model.outputs.C @ Z) ** 2).sum(1)
    if not feeds_through:
        return Moments(Z, model.outputs, of_states, error)
    variances = of_states + feedthrough_terms(model, interval)
    cancellation = xp.where(xp.isinf(variances), 1, of_states / safe_divisor(variances))
    return Moments(Z, model.outputs, variances, error + epsilon(Z.dtype) * abs(cancellation).max())


def feedthrough_terms(
    model: Realization, interval: Interval, power: int = 0, modal: bool = True
) -> Array:
    """What `D` adds to each output's variance: `2 C E[x uᵀ] Dᵀ + D E[u uᵀ] Dᵀ`."""
    outputs = model.outputs
    if not is_bounded(model, interval):
        return xp.where(outputs.D.any(1), xp.inf, 0).astype(model.dtype)
    excitation = Excitation(interval, model.dt, power)
    cross = excitation.cross_covariance(*_standard(model, interval), modal)
    return 2 * ((outputs.C @ cross) * outputs.D).sum(1) + input_part(outputs.D, excitation)


@compiled(stage=True)
def rate_variances(model: Realization, interval: Interval, Z: Array) -> Array:
    """`∫ ω² S_y dω` for each linear term, given the factor `Z` of the covariance."""
    A, B = _standard(model, interval)
    C = model.outputs.C
    if not is_bounded(model, interval):  # y' = C A x + C B u + D u', and u is white.
        is_rough = (C @ B).any(1) | model.outputs.D.any(1)
        return xp.where(is_rough, xp.inf, ((C @ A @ Z) ** 2).sum(1))
    half = Excitation(interval, model.dt, power=2).source(A, B, stable=False, modal=True) @ B.T
    equation = Lyapunov.prepare(A, "platform")
    U = equation.basis
    assert U is not None
    P = equation.solve(U.T @ (half + half.T) @ U)
    return ((C @ U @ P) * (C @ U)).sum(1) + feedthrough_terms(model, interval, power=2)


def _standard(model: Realization, interval: Interval) -> tuple[Array, Array]:
    """`E⁻¹A` and `E⁻¹B` in continuous time."""
    problem = continuous_problem(model, interval)
    A, inverse_mass = standard_form(problem.operator)
    return A, problem.B if inverse_mass is None else inverse_mass @ problem.B
