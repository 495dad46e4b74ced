"""The ADI iteration on concrete values, which chooses its shifts and when to stop."""

import numpy as np

from jaxqo._support.arrays import shareable_zeros, xp
from jaxqo._support.modes import padded_width
from jaxqo._support.progress import progress_bar
from jaxqo._support.threads import serial_blas
from jaxqo._support.types import Array, Real
from jaxqo.intervals import Interval
from jaxqo.linalg.dense.factors import compress, difference_factor, without_rounding
from jaxqo.linalg.pencil.protocol import Inverse, Pencil
from jaxqo.linalg.small import epsilon
from jaxqo.linalg.sparse.cache import release_factors
from jaxqo.solvers.adi.shifts import ShiftChooser
from jaxqo.solvers.adi.steps import (
    adi_step,
    first_residual,
    inverse_at,
    missing_trace,
    relative_error,
)
from jaxqo.solvers.problem import Problem, sketched
from jaxqo.solvers.quadrature.panels import Rule
from jaxqo.solvers.quadrature.solver import Quadrature

_MAX_KEPT_INVERSES = 12  # Each holds a copy of the matrix, and shifts on a grid need no more.
_MAX_NEW_ENTRIES = 40_000_000  # New columns are compressed once they take 320 MB.
_NEW_COLUMNS = (32, 512)  # But not after every step, nor when compressing has grown dear.
_NEAR_THE_END = 1e3  # In tolerances: the residual from which the missing trace is worth measuring.
_SHIFT_ATTEMPTS = 4  # A shift that hits a pole is moved, and tried this often in all.
_SHIFT_NUDGE = 1.05  # The factor by which it is moved.


class AdaptiveADI:
    """One iteration for both Gramians. `Q` first repeats `P`'s shifts, whose factors are at hand.

    Attributes:
        shifts: The shifts that were used so far.
        rule: The quadrature that gives the right-hand side on an interval.
    """

    def __init__(self, problem: Problem, given: Array | None, tol: float, max_steps: int):
        self.problem = problem
        self.tol = tol
        self.max_steps = max_steps
        self.given = None if given is None else np.asarray(given)
        self.shifts: list[complex] = []
        self.inverses: dict[complex, Inverse] = {}  # Of the primal pencil.
        self.quadrature = Quadrature(tol=max(tol / 100, 100 * epsilon(problem.dtype)))
        self.rule: Rule | None = None
        if not problem.interval.is_unlimited:
            self.rule = self.quadrature.first_rule(problem)

    def factor(self, operator: Pencil, B: Array, interval: Interval) -> tuple[Array, Real]:
        """A factor of the Gramian of `(operator, B)`, and its estimated relative error."""
        if self.rule is not None:
            sketch = sketched(np.asarray(B))
            refined, _ = self.quadrature.refine(self.rule, self.problem, operator, sketch)
            self.rule = refined.padded()
        residual, source_error = first_residual(operator, B, interval, self.rule)
        columns = _Columns(self.problem, signed=self.rule is not None)
        with serial_blas(self.problem.operator.has_sparse_factors):
            missing = self._iterate(operator, residual, columns)
        Z, defect = columns.factor()
        return Z, relative_error(missing, columns.traces.astype(B.dtype), source_error) + defect

    def _iterate(self, operator: Pencil, residual: Array, columns: "_Columns") -> float:
        """Add columns until the tolerance or the budget is met. Returns the missing trace."""
        chooser = ShiftChooser(operator, residual)
        given_steps = 0 if self.given is None else len(self.given)
        next_measurement = 0
        missing_per_residual = 0.0
        with progress_bar("ADI steps") as bar:
            for step in range(self.max_steps):
                if step == len(self.shifts):
                    self.shifts.append(self._new_shift(step, residual, chooser))
                residual, new = self._advance(operator, residual, step)
                columns.add(new)
                bar.update()
                remaining = chooser.observe(new, residual)
                if np.isnan(remaining):
                    return np.nan

                used_all_shifts = step + 1 >= max(len(self.shifts), given_steps)
                if not (used_all_shifts and remaining < _NEAR_THE_END * self.tol):
                    continue
                # Measuring costs two solves, so it waits until the residual suggests the end.
                positive, negative = columns.traces
                goal = max(self.tol / 4 * (positive - negative), 1e-20 * positive)
                if step >= next_measurement or remaining * missing_per_residual <= goal:
                    missing = self._missing_trace(operator, residual, chooser)
                    if not missing > goal:  # A NaN ends the iteration too.
                        return missing
                    next_measurement = step + 4 + step // 4
                    missing_per_residual = missing / (remaining or 1)
        return self._missing_trace(operator, residual, chooser)

    def _new_shift(self, step: int, residual: Array, chooser: ShiftChooser) -> complex:
        if self.given is None:
            return chooser.next(residual)
        return complex(self.given[step % len(self.given)])

    def _advance(self, operator: Pencil, residual: Array, step: int) -> tuple[Array, np.ndarray]:
        """The next residual factor and the new columns."""
        for _ in range(_SHIFT_ATTEMPTS):
            shift = complex(self.shifts[step])
            if not shift.imag:
                shift = shift.real  # Its type selects real arithmetic.
            self.shifts[step] = shift
            following, columns = adi_step(self._inverse(operator, shift), residual, shift)
            if np.isfinite(np.asarray(columns)).all():
                break
            self.shifts[step] *= _SHIFT_NUDGE
        return following, np.asarray(columns)

    def _inverse(self, operator: Pencil, shift: complex) -> Inverse:
        """Sparse factors stay in their cache, and the same inverse finds them without hashing."""
        primal = self.problem.operator
        inverse = self.inverses.get(shift) or inverse_at(primal, shift)
        may_recur = primal.has_sparse_factors and not np.iscomplexobj(shift)
        if may_recur and len(self.inverses) < _MAX_KEPT_INVERSES:
            self.inverses[shift] = inverse
        return inverse if operator is primal else inverse.T

    def _missing_trace(self, operator: Pencil, residual: Array, chooser: ShiftChooser) -> float:
        shifts = np.array(self.shifts)
        slowest = shifts[np.argmin(abs(shifts))]
        least_damping = np.min(abs(shifts.real) / abs(shifts), initial=chooser.damping)
        inverse = self._inverse(operator, -float(abs(slowest)))
        return float(missing_trace(inverse, residual, float(least_damping)))


class _Columns:
    """The columns of `L` in `L D Lᵀ`: those of positive sign and, on an interval, of negative sign.

    Attributes:
        stores: The columns of each sign.
        traces: The squared norms of the positive and of the negative columns.
    """

    def __init__(self, problem: Problem, signed: bool):
        self.problem = problem
        self.stores = [_Store(problem) for _ in range(2 if signed else 1)]
        self.traces = np.zeros(2)

    def add(self, columns: np.ndarray) -> None:
        """Take the blocks of one step, in each of which the positive columns come first."""
        for sign, part in enumerate(np.split(columns, len(self.stores), -1)):
            self.stores[sign].add(part)
            self.traces[sign] += np.vdot(part, part)

    def factor(self) -> tuple[Array, Real]:
        """One factor from all columns, and the negative part that it leaves out."""
        if len(self.stores) == 2:
            positive, negative = self.stores
            Z, defect = difference_factor(positive.compressed(), negative.compressed())
            return without_rounding(Z), defect
        (store,) = self.stores
        # Compressing costs more than it saves, unless M multiplies the columns.
        if self.problem.M or store.width > self.problem.size / 4:
            return store.compressed(), 0.0
        return store.columns(), 0.0


class _Store:
    """Columns as the rows of one array, which takes memory only as it fills, and needs no copy."""

    def __init__(self, problem: Problem):
        self.problem = problem
        self.capacity = int(np.clip(_MAX_NEW_ENTRIES // problem.size, *_NEW_COLUMNS))
        self.rows = np.zeros((0, problem.size), problem.dtype)
        self.width = 0

    def add(self, blocks: np.ndarray) -> None:
        """Append blocks `(count, n, w)`. If they do not fit, the older columns are compressed."""
        count = len(blocks) * blocks.shape[2]
        if self.width + count > len(self.rows):
            older = self.compressed().T if self.width else self.rows
            self.width = len(older)
            shape = (self.width + count + self.capacity, self.problem.size)
            self.rows = shareable_zeros(shape, blocks.dtype)
            self.rows[: self.width] = older
        added = self.rows[self.width : self.width + count]
        added.reshape(len(blocks), -1, self.problem.size)[:] = blocks.mT
        self.width += count

    def columns(self) -> Array:
        return xp.asarray(self.rows[: padded_width(self.width)].T)

    def compressed(self) -> Array:
        if self.problem.operator.is_banded:
            release_factors()  # They are quick to make again, and compressing needs the memory.
        return without_rounding(compress(self.columns()))
