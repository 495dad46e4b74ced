"""The low-rank LDLᵀ ADI iteration, in real arithmetic."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqo._support.checks import count
from jaxqo._support.progress import progress_bar
from jaxqo._support.tracing import assign, bucket, evolve, has_tracer, precise, pytree, static
from jaxqo.errors import OptionError
from jaxqo.intervals import Interval, Unlimited
from jaxqo.linalg.dense.factors import compress, difference_factor, keep_columns, trimmed
from jaxqo.linalg.pencil.host_operator import HostOperator
from jaxqo.linalg.pencil.layouts import SparseLayout
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.small import epsilon, frobenius, nonzero, probes, side_by_side
from jaxqo.linalg.sparse.backends import serial_blas, shareable_zeros
from jaxqo.solvers.adi.shifts import ShiftChooser, checked_shifts, dominant_poles
from jaxqo.solvers.base import Solution, Solver, Stored, checked_tolerance
from jaxqo.solvers.problem import Problem
from jaxqo.solvers.quadrature.panels import Rule
from jaxqo.solvers.quadrature.solver import Quadrature

_FOLD_ENTRIES = 2**26  # New columns are compressed once they take this much room.


@pytree
class ADI(Solver):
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

    shifts: Any
    rule: Rule | None
    dominant: bool | None = static()
    tol: float | None = static()
    max_steps: int | None = static()
    rank: int | None = static()

    precision = 0.6
    advice = "Raise max_steps, or use RationalKrylov(), which suits intervals and light damping."

    def __init__(
        self,
        shifts: Any = None,
        *,
        tol: float | None = None,
        max_steps: int | None = None,
        rank: int | None = None,
        rule: Rule | None = None,
    ):
        dominant = (isinstance(shifts, str) and shifts == "dominant") or None
        if shifts is not None and not dominant and not has_tracer(shifts):
            shifts = checked_shifts(shifts)
        assign(self, shifts=None if dominant else shifts, dominant=dominant, rule=rule)
        assign(self, tol=checked_tolerance(tol), max_steps=count("max_steps", max_steps))
        assign(self, rank=count("rank", rank))

    @property
    def planned(self) -> bool:
        return self.shifts is not None

    def run(self, problem: Problem) -> Solution:
        if not isinstance(problem.interval, Unlimited):
            if self.rule is None:
                raise OptionError(
                    "On an interval, ADI needs more of a plan than its shifts. Call it once "
                    "outside the traced function, and pass result.solver."
                )
            self.rule.require_kind(problem.interval)
        factors, error = _run(problem, jnp.asarray(self.shifts), self.rule, self.rank)
        return Solution(factors, error, self)

    def solve(self, problem: Problem) -> Solution:
        budget, operator = self.max_steps or 400, jax.device_put(problem.operator)
        given = dominant_poles(problem, budget) if self.dominant else self.shifts
        iteration = _Adaptive(problem, given, self.tolerance(problem.dtype), budget)
        Z, error = iteration.factor(operator, problem.B)
        cut = self.rank is not None and self.rank < Z.shape[1]
        Z, dropped = keep_columns(_compress(Z), self.rank) if cut else (Z, 0.0)
        K = _drive(problem, Z)
        Y, dual_error = iteration.factor(operator.T, iteration.trim(K) if problem.M else K)
        shifts = np.array(iteration.shifts)
        rank = self.rank or bucket(Z.shape[1] + 1)
        plan = evolve(self, shifts=shifts, dominant=None, rule=iteration.rule, rank=rank)
        if iteration.on_host and operator.E is not None:
            factors = Stored(Z, Y, jax.device_put(HostOperator(operator).mass(np.asarray(Z))))
        else:
            factors = _stored(operator, Z, Y)
        return Solution(factors, np.maximum(error + dropped, dual_error), plan)


class _Adaptive:
    """The iteration on known data. `Q` first repeats `P`'s shifts, whose factors are at hand."""

    def __init__(self, problem: Problem, given: Any, tol: float, budget: int):
        self.problem, self.tol, self.budget = problem, tol, budget
        self.given = None if given is None else np.asarray(given)
        self.shifts: list[Any] = []
        self.on_host = isinstance(problem.operator.layout, SparseLayout)
        self.quadrature = Quadrature(tol=max(tol / 100, 100 * epsilon(problem.dtype)))
        limited = not isinstance(problem.interval, Unlimited)
        self.rule = self.quadrature.first_rule(problem) if limited else None

    def trim(self, Z: Array) -> Array:
        return trimmed(Z, epsilon(Z.dtype) ** 0.5)

    def factor(self, operator: Any, B: Array) -> tuple[Array, Any]:
        if self.rule is not None:
            sketch = np.asarray(B) @ probes(B.shape[1], min(B.shape[1], 4), B.dtype)
            refined = self.quadrature.refine(self.rule, self.problem, operator, sketch)[0]
            self.rule = refined.padded()
        residual, source_error = _right_hand_side(operator, B, self.problem.interval, self.rule)
        signs = 1 if self.rule is None else 2
        piles: list[list[np.ndarray]] = [[] for _ in range(signs)]
        traces, chooser = np.zeros(2), ShiftChooser(operator, residual)
        room = int(np.clip(_FOLD_ENTRIES // len(B), 64, 512))
        due, tail_per_residual = 0, 0.0
        if self.on_host:
            operator, residual = HostOperator(operator), np.asarray(residual)
        with serial_blas(self.on_host), progress_bar("ADI steps") as bar:
            for step in range(self.budget):
                residual, columns = self._advance(operator, residual, step, chooser)
                for sign, part in enumerate(np.split(columns, signs, -1)):
                    piles[sign] += list(part)
                    traces[sign] += np.vdot(part, part)
                    if sum(block.shape[1] for block in piles[sign][1:]) > room:
                        piles[sign] = [np.asarray(self._folded(piles[sign]))]
                bar.update()
                remaining = chooser.observe(columns, residual)
                least = max(len(self.shifts), 0 if self.given is None else len(self.given))
                goal = max(self.tol / 4 * (traces[0] - traces[1]), 1e-20 * traces[0])
                # The tail costs two solves, so it is measured when the residual suggests the end.
                likely = step >= due or remaining * tail_per_residual <= goal
                if remaining < 1e3 * self.tol and step + 1 >= least and likely:
                    if not (tail := self._tail(operator, residual)) > goal:
                        break
                    due, tail_per_residual = step + 4 + step // 4, tail / (remaining or 1)
            else:
                tail = self._tail(operator, residual)
        Z, defect = self._gathered(piles)
        return Z, _error(tail, traces.astype(B.dtype), source_error) + defect

    def _gathered(self, piles: list[list[np.ndarray]]) -> tuple[Array, Any]:
        """One factor from the columns of each sign, and the negative part that it leaves out."""
        if len(piles) == 2:
            Z, defect = _difference(*map(self._folded, piles))
            return self.trim(Z), defect
        # Compressing costs more than it saves, unless M multiplies the columns.
        if self.problem.M or sum(X.shape[1] for X in piles[0]) > self.problem.size / 4:
            return self._folded(piles[0]), 0.0
        return jax.device_put(_joined(piles[0])), 0.0

    def _advance(
        self, operator: Any, residual: Array, step: int, chooser: ShiftChooser
    ) -> tuple[Array, np.ndarray]:
        if step == len(self.shifts):
            given = self.given
            self.shifts.append(
                chooser.next(residual) if given is None else given[step % len(given)]
            )
            if self.on_host:
                coming = [self.shifts[-1], *chooser.queue]
                operator.prepare([float(-shift.real) for shift in coming if not shift.imag])
        advance = _step if self.on_host else _compiled_step
        for _ in range(4):
            shift = complex(self.shifts[step])
            self.shifts[step] = shift if shift.imag else shift.real
            following, columns = advance(operator, residual, self.shifts[step])
            if np.isfinite(np.asarray(columns)).all():
                break
            self.shifts[step] *= 1.05  # It hit a pole.
        return following, np.asarray(columns)

    def _tail(self, operator: Any, residual: Array) -> float:
        shifts = np.array(self.shifts)
        slowest = shifts[np.argmin(abs(shifts))]
        lightest = np.min(abs(shifts.real) / abs(shifts))
        tail = _tail if self.on_host else _compiled_tail
        return float(tail(operator, residual, float(abs(slowest)), float(lightest)))

    def _folded(self, pile: list[np.ndarray]) -> Array:
        return self.trim(_compress(_joined(pile)))


def _joined(pile: list[np.ndarray]) -> np.ndarray:
    width = sum(block.shape[1] for block in pile)
    joined = shareable_zeros((len(pile[0]), bucket(width)), pile[0].dtype)
    np.concatenate(pile, 1, out=joined[:, :width])
    return joined


_compress = jax.jit(precise(compress))
_difference = jax.jit(precise(difference_factor))


@jax.jit
@precise
def _drive(problem: Problem, Z: Array) -> Array:
    K = problem.drive(Z).full()
    return compress(K) if problem.M else K


@jax.jit
@precise
def _stored(operator: Operator, Z: Array, Y: Array) -> Stored:
    return Stored(Z, Y, None if operator.E is None else operator.mass(Z))


@jax.jit
@precise
def _right_hand_side(
    operator: Operator, B: Array, interval: Interval, rule: Rule | None
) -> tuple[Array, Array]:
    """`[K₊, K₋]`, or `B` if there is no limit, and its relative error."""
    if rule is None or isinstance(interval, Unlimited):
        return B, jnp.zeros((), B.dtype)
    _, sweep, error = rule.sweep(operator, B, interval, lambda _: None)
    return jnp.hstack(interval.signed_factors(operator, sweep)), error


def _step(operator: Any, residual: Array, shift: Any) -> tuple[Array, Array]:
    """The next residual factor, and one block of new columns, or two for a conjugate pair."""
    xp = residual.__array_namespace__()
    rate = xp.asarray(abs(shift.real), residual.dtype)
    if not jnp.iscomplexobj(shift):
        V = operator.factor(rate).solve(residual)
        return residual - 2 * rate * operator.mass(V), xp.sqrt(2 * rate) * V[None]
    frequency = xp.asarray(shift.imag, residual.dtype)
    V = operator.factor(rate + 1j * frequency).solve(residual)
    ratio = rate / frequency
    blend = V.real + ratio * V.imag
    columns = 2 * xp.sqrt(rate) * xp.stack([blend, xp.hypot(ratio, 1) * V.imag])
    return residual - 4 * rate * operator.mass(blend), columns


def _tail(operator: Any, residual: Array, slowest: Any, lightest: Any) -> Array:
    """About the trace of the Gramian of the residual, which is what the iteration still lacks."""
    width = residual.shape[1]
    sketch = residual @ probes(width, min(width, 4), residual.dtype)
    shift = residual.__array_namespace__().asarray(slowest, residual.dtype)
    slow = operator.factor(shift).solve(sketch)
    return frobenius(operator.unmass(sketch)) * frobenius(slow) / lightest


_compiled_step, _compiled_tail = jax.jit(precise(_step)), jax.jit(precise(_tail))


@jax.jit
def _error(tail: Array, traces: Array, source_error: Array) -> Array:
    noise = (source_error + 16 * epsilon(traces.dtype)) * traces[0]
    return (tail + noise) / nonzero(jnp.maximum(traces[0] - traces[1], noise))


@functools.partial(jax.jit, static_argnums=3)
@precise
def _run(
    problem: Problem, shifts: Array, rule: Rule | None, rank: int | None
) -> tuple[Stored, Array]:
    def factor(operator: Operator, B: Array) -> tuple[Array, Array]:
        def real_step(residual: Array, shift: Array) -> tuple[Array, Array]:
            residual, columns = _step(operator, residual, shift.real)
            return residual, jnp.concatenate([columns, jnp.zeros_like(columns)])

        def paired_step(residual: Array, shift: Array) -> tuple[Array, Array]:
            return _step(operator, residual, jnp.where(shift.imag == 0, shift + 1j, shift))

        def step(residual: Array, shift: Array) -> tuple[Array, Array]:
            if jnp.iscomplexobj(shift):
                return lax.cond(shift.imag == 0, real_step, paired_step, residual, shift)
            return _step(operator, residual, shift)

        residual, source_error = _right_hand_side(operator, B, problem.interval, rule)
        residual, columns = lax.scan(jax.checkpoint(step), residual, shifts)
        signs = 1 if isinstance(problem.interval, Unlimited) else 2
        parts = [compress(side_by_side(part)) for part in jnp.split(columns, signs, -1)]
        Z, defect = (parts[0], 0.0) if signs == 1 else difference_factor(parts[0], parts[1])
        traces = jnp.array([*((part * part).sum() for part in parts), 0][:2], B.dtype)
        fixed = (operator, residual, abs(shifts).min(), (abs(shifts.real) / abs(shifts)).min())
        tail = _tail(*lax.stop_gradient(fixed))
        return Z, _error(tail, lax.stop_gradient(traces), source_error) + defect

    Z, error = factor(problem.operator, problem.B)
    Z, dropped = keep_columns(Z, rank)
    Y, dual_error = factor(problem.operator.T, _drive(problem, Z))
    return _stored(problem.operator, Z, Y), jnp.maximum(error + dropped, dual_error)
