"""H2 errors from the Gramian of both models together, which needs no samples.

With `x = [x_full, x_reduced]` and a factor `Z` of its Gramian, the error is the distance of the
two models' outputs of `Z`. The cost is cubic in the size, whatever the inputs and the interval. A
factor from a dense Gramian has half the digits, so errors below about 1e-6 of the norm cancel.
"""

from typing import NamedTuple

import numpy as np

from jaxqo._support.arrays import compiled, decompositions, put, xp
from jaxqo._support.tracing import is_traced, replace
from jaxqo._support.types import Array
from jaxqo.analysis.kernels import Grid, Kernels
from jaxqo.balancing.defaults import Case
from jaxqo.balancing.smooth import refuse_second_derivative, smooth_gramians
from jaxqo.intervals.base import Interval
from jaxqo.linalg.pencil.layouts import DenseLayout
from jaxqo.linalg.pencil.operator import Operator, standard_form
from jaxqo.linalg.small import epsilon, safe_sqrt
from jaxqo.linalg.sparse.matrix import dense
from jaxqo.models.quadratic import Outputs
from jaxqo.models.realization import Realization
from jaxqo.preparation.discrete import continuous_problem, is_finite_sum
from jaxqo.preparation.prepared import Prepared
from jaxqo.solvers.dense.any_poles import band_factors
from jaxqo.solvers.dense.solver import dense_factors
from jaxqo.solvers.sums import summed

_FOR_EVER = 2**48  # Samples after which any stable model has decayed.


class JointErrors(NamedTuple):
    """Each output's error and norm, and the relative error of the Gramian that gave them."""

    errors: Array
    norms: Array
    gramian_error: Array


@compiled()
def joint_errors(full: Realization, reduced: Realization, interval: Interval) -> JointErrors:
    """Kept states must have no norm on the interval, and one factor in both models."""
    both = _side_by_side(full, reduced)
    Z, error = _factor(both, dense(both.pencil.densified().A), interval)
    Z_full, Z_reduced = xp.split(Z, [full.size])
    grid = Grid(interval, None)
    states, outputs = grid.with_kept(full, Z_full)
    kernels = Kernels(grid, None, outputs.C @ states, outputs.projected(states))
    errors = kernels.distances(*grid.with_kept(reduced, Z_reduced))
    return JointErrors(errors, kernels.norms(), error)


def smooth_joint_errors(full: Realization, reduced: Realization, interval: Interval) -> Array:
    """The errors from the Gramian itself, for second derivatives."""
    if full.kept is not None or reduced.kept is not None:
        raise refuse_second_derivative("a singular E")
    both = _side_by_side(full, reduced)
    identity = xp.eye(both.size, dtype=both.dtype)
    P = smooth_gramians(Case(Prepared(both), interval, None), False).reach(identity)
    C = xp.hstack([full.outputs.C, -reduced.outputs.C])
    squares: Array = ((C @ P) * C).sum(1)
    halves = xp.split(identity, [full.size])
    for output, terms in enumerate(zip(full.outputs.M, reduced.outputs.M, strict=True)):
        own, other = (
            0 * P if M is None else half.T @ (M @ half)
            for M, half in zip(terms, halves, strict=True)
        )
        image = (own - other) @ P
        squares = put(squares, output, squares[output] + (image * image.T).sum())
    return safe_sqrt(squares)


def difference(full: Realization, reduced: Realization) -> Realization:
    """The model whose outputs are the differences of the two models' linear terms."""
    C = xp.hstack([full.outputs.C, -reduced.outputs.C])
    outputs = Outputs(C, (None,) * len(C), full.outputs.D - reduced.outputs.D)
    return replace(_side_by_side(full, reduced), outputs=outputs)


def _side_by_side(full: Realization, reduced: Realization) -> Realization:
    """Both models in standard form, with one input and no outputs."""
    matrices = []
    inflows = []
    for model in (full, reduced):
        A, inverse_mass = standard_form(model.pencil)
        matrices.append(A)
        inflows.append(model.B if inverse_mass is None else inverse_mass @ model.B)
    pencil = Operator(decompositions.block_diag(*matrices), None, DenseLayout())
    B = xp.vstack(inflows)
    return Realization(pencil, B, Outputs(B.T[:0], (), B[:0]), None, full.dt)


def _factor(both: Realization, A: Array, interval: Interval) -> tuple[Array, Array]:
    if is_finite_sum(both, interval) and not is_traced(both):
        assert both.dt is not None
        ranges = zip(*interval.samples(both.dt), strict=True)
        pieces = [_doubled_factor(np.asarray(A), np.asarray(both.B), *ends) for ends in ranges]
        return np.hstack(pieces), np.asarray(epsilon(both.dtype) ** 2)
    if is_finite_sum(both, interval):
        factors, error = summed(both, interval)
    elif interval.is_band and is_traced(both):
        factors, error = band_factors(continuous_problem(both, interval), "platform")
    else:
        factors, error = dense_factors(continuous_problem(both, interval), "platform", False)
    return factors.controllability(), error


def _doubled_factor(A: np.ndarray, B: np.ndarray, first: Array, end: Array) -> np.ndarray:
    """A factor of `Σ Aᵏ B Bᵀ Aᵀᵏ` over `first ≤ k < end`, by Smith's doubling in factored form.

    No Gramian is formed, so the factor keeps all its digits.
    """
    count = int(min(end - first, _FOR_EVER))
    start = np.linalg.matrix_power(A, int(first)) @ B
    Z = start[:, :0]
    power = np.eye(len(A), dtype=A.dtype)
    for digit in f"{count:b}":
        Z = np.hstack([Z, power @ Z])
        power = power @ power
        if digit == "1":
            Z = np.hstack([start, A @ Z])
            power = A @ power
        if Z.shape[1] > len(Z):
            Z = np.asarray(xp.linalg.qr(Z.T, mode="r")).T
    return np.asarray(Z)
