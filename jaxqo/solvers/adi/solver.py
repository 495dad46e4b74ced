"""The low-rank LDLᵀ ADI iteration, in real arithmetic."""

import numpy as np

from jaxqo._support.arrays import checkpoint, compiled, lax, xp
from jaxqo._support.checks import checked_tolerance, optional_count
from jaxqo._support.tracing import bucket, has_tracer, pytree, replace, set_fields, static
from jaxqo._support.types import Array, MatrixLike, Real
from jaxqo.errors import OptionError
from jaxqo.intervals import Interval
from jaxqo.linalg.dense.factors import compress, difference_factor, keep_columns, without_rounding
from jaxqo.linalg.pencil.protocol import Pencil
from jaxqo.linalg.small import side_by_side
from jaxqo.solvers.adi.adaptive import AdaptiveADI
from jaxqo.solvers.adi.shifts import checked_shifts, dominant_poles
from jaxqo.solvers.adi.steps import (
    adi_step,
    dual_source,
    first_residual,
    inverse_at,
    missing_trace,
    relative_error,
    stored_factors,
)
from jaxqo.solvers.base import BuiltIn, Solution, Stored
from jaxqo.solvers.problem import Problem
from jaxqo.solvers.quadrature.panels import Rule

_DEFAULT_MAX_STEPS = 400


@pytree
class ADI(BuiltIn):
    """`A P Eᵀ + E P Aᵀ + K S Kᵀ = 0` with `P ≈ L D Lᵀ`, for an indefinite `S`.

    A step is one solve with the columns of `K`. Over all time `K = B`; on an interval, `K` holds
    actions of the exponential or of `F_Ω`, which come from quadrature. The model must be stable.

    Args:
        shifts: Estimates of poles, a complex one standing for its conjugate pair too; or
            `"dominant"` for the poles with the largest residues. By default they are generated
            from the residual. Given shifts are repeated until `tol` is met; under a trace, each
            is used once.
        tol: The relative error allowed in the Gramians.
        max_steps: The budget for each Gramian; by default 400.
        rank: How many columns of `Z` to keep; by default all that matter.
        rule: The quadrature panels of an earlier result.
    """

    shifts: Array | None
    rule: Rule | None
    dominant: bool | None = static()
    tol: float | None = static()
    max_steps: int | None = static()
    rank: int | None = static()

    needs_stable_model = True
    precision = 0.6
    advice = "Raise max_steps, or use RationalKrylov(), which suits intervals and light damping."

    def __init__(
        self,
        shifts: MatrixLike | str | None = None,
        *,
        tol: float | None = None,
        max_steps: int | None = None,
        rank: int | None = None,
        rule: Rule | None = None,
    ):
        dominant = None  # Not False, so that the solver's repr leaves it out.
        if isinstance(shifts, str) and shifts == "dominant":
            dominant = True
            shifts = None
        if shifts is not None and not has_tracer(shifts):
            shifts = checked_shifts(shifts)
        set_fields(self, shifts=shifts, dominant=dominant, rule=rule)
        set_fields(
            self, tol=checked_tolerance(tol), max_steps=optional_count("max_steps", max_steps)
        )
        set_fields(self, rank=optional_count("rank", rank), choices=None)

    @property
    def planned(self) -> bool:
        return self.shifts is not None

    @property
    def is_bounded(self) -> bool:
        return self.planned or self.max_steps is not None

    def tightened(self, tol: float) -> "ADI":
        return ADI(tol=tol)

    def run(self, problem: Problem) -> Solution:
        if not problem.interval.is_unlimited:
            if self.rule is None:
                raise OptionError(
                    "On an interval, ADI needs more of a plan than its shifts. Call it once "
                    "outside the traced function, and pass result.solver."
                )
            self.rule.require_kind(problem.interval)
        factors, error = _run(problem, xp.asarray(self.shifts), self.rule, self.rank)
        return Solution(factors, error, self)

    def solve(self, problem: Problem) -> Solution:
        max_steps = self.max_steps or _DEFAULT_MAX_STEPS
        given = dominant_poles(problem, max_steps) if self.dominant else self.shifts
        iteration = AdaptiveADI(problem, given, self.tolerance(problem.dtype), max_steps)

        Z, error = iteration.factor(problem.operator, problem.B, problem.interval.on_inputs())
        if self.rank is not None and self.rank < Z.shape[1]:
            Z, dropped = keep_columns(compress(Z), self.rank)
            error = error + dropped

        K = dual_source(problem, Z)
        if problem.M:
            K = without_rounding(K)
        Y, dual_error = iteration.factor(problem.operator.T, K, problem.interval)

        shifts = np.array(iteration.shifts)
        rank = self.rank or bucket(Z.shape[1] + 1)
        plan = replace(self, shifts=shifts, dominant=None, rule=iteration.rule, rank=rank)
        factors = stored_factors(problem.operator, Z, Y)
        return Solution(factors, np.maximum(error, dual_error), plan)


@compiled(3)
def _run(
    problem: Problem, shifts: Array, rule: Rule | None, rank: int | None
) -> tuple[Stored, Array]:
    """Both Gramians from one step at each shift."""
    operator = problem.operator
    Z, error = _planned_factor(operator, problem.B, problem.interval.on_inputs(), shifts, rule)
    Z, dropped = keep_columns(Z, rank)
    K = dual_source(problem, Z)
    Y, dual_error = _planned_factor(operator.T, K, problem.interval, shifts, rule)
    return stored_factors(operator, Z, Y), xp.maximum(error + dropped, dual_error)


def _planned_factor(
    operator: Pencil, B: Array, interval: Interval, shifts: Array, rule: Rule | None
) -> tuple[Array, Array]:
    """A factor of one Gramian, and its estimated relative error."""

    def step(residual: Array, shift: Array) -> tuple[Array, Array]:
        return _planned_step(operator, residual, shift)

    residual, source_error = first_residual(operator, B, interval, rule)
    residual, columns = lax.scan(checkpoint(step), residual, shifts)
    defect: Real = 0.0
    if interval.is_unlimited:
        Z = compress(side_by_side(columns))
        traces = xp.array([(Z * Z).sum(), 0], B.dtype)
    else:
        plus, minus = (compress(side_by_side(part)) for part in xp.split(columns, 2, -1))
        Z, defect = difference_factor(plus, minus)
        traces = xp.array([(plus * plus).sum(), (minus * minus).sum()], B.dtype)

    operator, residual, shifts, traces = lax.stop_gradient((operator, residual, shifts, traces))
    slowest = operator.factor(xp.abs(shifts).min())
    least_damping = (xp.abs(shifts.real) / xp.abs(shifts)).min()
    missing = missing_trace(slowest, residual, least_damping)
    return Z, relative_error(missing, traces, source_error) + defect


def _planned_step(operator: Pencil, residual: Array, shift: Array) -> tuple[Array, Array]:
    """`adi_step` with one shape for all shifts: among complex ones, a real one adds zeros."""

    def advance(residual: Array, shift: Array) -> tuple[Array, Array]:
        return adi_step(inverse_at(operator, shift), residual, shift)

    def real_step(residual: Array, shift: Array) -> tuple[Array, Array]:
        residual, columns = advance(residual, shift.real)
        return residual, xp.concatenate([columns, xp.zeros_like(columns)])

    def paired_step(residual: Array, shift: Array) -> tuple[Array, Array]:
        # Under vmap both branches run, and this one divides by the imaginary part.
        return advance(residual, xp.where(shift.imag == 0, shift + 1j, shift))

    if not xp.iscomplexobj(shift):
        return advance(residual, shift)
    residual, columns = lax.cond(shift.imag == 0, real_step, paired_step, residual, shift)
    return residual, columns
