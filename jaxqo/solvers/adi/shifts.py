"""Shifts for the ADI iteration: generated from its residual, dominant poles, or the user's."""

from collections import deque
from typing import Any

import numpy as np
import scipy.linalg

from jaxqo._support.checks import refuse_masked
from jaxqo._support.limits import MAX_DENSE_STATES
from jaxqo._support.tracing import replace
from jaxqo._support.types import Array
from jaxqo.errors import OptionError
from jaxqo.intervals import Unlimited
from jaxqo.linalg.pencil.protocol import Pencil
from jaxqo.linalg.pencil.spectrum import typical_rate
from jaxqo.linalg.pencil.stability import not_stable
from jaxqo.linalg.small import safe_divisor
from jaxqo.solvers.krylov.basis import grown_basis
from jaxqo.solvers.problem import SKETCH_COLUMNS, Problem

_WINDOW = 32  # Recent directions on which the pencil is projected.
_GRID_RATIO = 4.0  # Between neighbouring real shifts.
_DIVERGED = 1e14  # Growth of the residual that only an unstable pole explains.
_LEAST_DAMPING = 1e-8  # Of a shift. Nearer to the axis, its solve loses half of the digits.
_BATCH = 6  # Shifts taken from one projection.
_NEARLY_REAL = 0.3  # Of |Im p| / |p|. Below it, a real shift still damps the pole by 0.16 a step.
_DEPENDENT = 1e-13  # An eigenvalue of a Gram matrix below this fraction is mostly rounding.
_DOMINANT_TOLERANCE = 1e-4  # Of the projection whose poles stand in for a large model's.


class ShiftChooser:
    """Projection shifts: the Ritz values that remove the most of the projected residual.

    A step with the shift `p` multiplies the residual's part at the pole `λ` by `(λ − p) / (λ + p̄)`.

    Attributes:
        damping: The damping ratio of the mode that dominated the residual last.
    """

    def __init__(self, operator: Pencil, residual: Array):
        self.operator = operator
        # A sparse factorisation costs several steps, so real shifts keep to a grid and recur.
        self.on_grid = operator.has_sparse_factors and not operator.is_banded
        self.window: deque[np.ndarray] = deque(maxlen=_WINDOW)
        self.queue: list[complex] = []
        self.first_size = np.linalg.norm(np.asarray(residual)) or 1.0
        self.random = np.random.default_rng(0)
        self.damping = 1.0

    def observe(self, columns: np.ndarray, residual: Array) -> float:
        """Note a step's result. Returns the relative size of the Lyapunov residual."""
        self.window.extend(columns @ self.random.normal(size=columns.shape[-1]))
        remaining = float(np.linalg.norm(np.asarray(residual)) / self.first_size) ** 2
        if remaining > _DIVERGED:
            ritz, energies = self._modes(np.asarray(residual))
            culprit = ritz[np.argmax(energies * (ritz.real > 0))]
            raise not_stable(complex(culprit))
        return remaining

    def next(self, residual: Array) -> complex:
        """The shift for the coming step."""
        if not self.queue:
            self._choose_batch(np.asarray(residual))
        return self.queue.pop(0)

    def _choose_batch(self, residual: np.ndarray) -> None:
        """Queue shifts greedily, each to leave the least of the Gramian that is still missing."""
        ritz, energies = self._modes(residual)
        poles = -np.maximum(abs(ritz.real), _LEAST_DAMPING * abs(ritz)) + 1j * ritz.imag
        candidates = self._candidates(poles)
        reductions = _reductions(candidates[:, None], poles)
        missing = energies / -poles.real
        dominant = ritz[np.argmax(missing)]
        self.damping = max(abs(dominant.real) / abs(dominant), _LEAST_DAMPING**2)
        for _ in range(min(_BATCH, 1 + len(self.window) // 2)):
            best = np.argmin(reductions @ missing)
            self.queue.append(complex(candidates[best]))
            missing = missing * reductions[best]

    def _candidates(self, poles: np.ndarray) -> np.ndarray:
        """One shift for each pole, real where that will do."""
        shifts = np.where(abs(poles.imag) < _NEARLY_REAL * abs(poles), -abs(poles), poles)
        if self.on_grid:
            exponents = np.round(np.log(abs(shifts)) / np.log(_GRID_RATIO))
            shifts = np.where(shifts.imag == 0, -(_GRID_RATIO**exponents), shifts)
        return shifts

    def _modes(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Ritz values on the recent directions, and the residual's energy in each."""
        width = residual.shape[1]
        sketch = residual @ self.random.normal(size=(width, min(SKETCH_COLUMNS, width)))
        U = self._recent_basis(sketch)
        if U.shape[1]:
            E = U.T @ np.asarray(self.operator.mass(U))
            ritz, X = scipy.linalg.eig(U.T @ np.asarray(self.operator.apply(U)), E)
            usable = np.isfinite(ritz) & (ritz != 0)
            if usable.any():
                coordinates = np.linalg.lstsq(E @ X, U.T @ sketch, rcond=None)[0]
                energies = (abs(coordinates) ** 2).sum(1)
                return ritz[usable], energies[usable]
        # Any shift of the right size starts things off.
        return np.array([-float(typical_rate(self.operator, residual)) + 0j]), np.ones(1)

    def _recent_basis(self, sketch: np.ndarray) -> np.ndarray:
        """An orthonormal basis of the window and of these columns, from their Gram matrix."""
        span = np.stack([*self.window, *sketch.T]).T
        gram = span.T @ span
        lengths = safe_divisor(np.sqrt(gram.diagonal()))[:, None]
        sizes, rotation = np.linalg.eigh(gram / lengths / lengths.T)
        kept = sizes > _DEPENDENT * sizes[-1]
        return np.asarray(span @ (rotation[:, kept] / np.sqrt(sizes[kept]) / lengths))


def _reductions(shifts: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """The factor on each pole's energy from each shift, with its conjugate if it is complex."""
    own = abs((poles - shifts) / (poles + shifts.conj())) ** 2
    conjugate = abs((poles - shifts.conj()) / (poles + shifts)) ** 2
    return np.asarray(own * np.where(shifts.imag == 0, 1, conjugate))


def dominant_poles(problem: Problem, most: int) -> np.ndarray:
    """The poles with the largest residues; for a large model, those of a Krylov projection."""
    if problem.size <= MAX_DENSE_STATES:
        V = np.eye(problem.size)
    else:
        found = grown_basis(
            replace(problem, interval=Unlimited()), _DOMINANT_TOLERANCE, MAX_DENSE_STATES
        )
        V = found.rows[: found.rank].T
    mass = V.T @ np.asarray(problem.operator.mass(V))
    poles, X = scipy.linalg.eig(V.T @ np.asarray(problem.operator.apply(V)), mass)
    residues = np.linalg.norm(np.linalg.solve(mass @ X, V.T @ np.asarray(problem.B)), axis=1)
    if np.any(np.asarray(problem.C)):
        residues *= np.linalg.norm(np.asarray(problem.C) @ V @ X, axis=0)
    poles = poles[np.argsort(-residues)]
    return checked_shifts(poles[poles.imag >= 0][:most])


def checked_shifts(shifts: Any) -> np.ndarray:
    """Finite shifts in the left half-plane, with each conjugate pair listed once."""
    refuse_masked("shifts", shifts, OptionError)
    values = np.atleast_1d(shifts)
    if values.dtype.kind not in "iufc" or values.ndim != 1 or not values.size:
        raise OptionError(f'shifts must be a list of numbers or "dominant", not {shifts!r}.')
    if not np.all(np.isfinite(values) & (values.real != 0)):
        raise OptionError("Every shift must be finite and off the imaginary axis.")
    values = -abs(values.real) + 1j * values.imag
    is_second_of_pair = (values.imag < 0) & np.isin(values.conj(), values)
    values = values[~is_second_of_pair]
    return np.asarray(values if values.imag.any() else values.real)
