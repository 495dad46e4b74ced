"""A basis for waves on a finite time interval, from snapshots of the response.

Solves with `s E − A` see the response at all times, so their basis must follow a lightly damped
wave for many times the interval's length. Snapshots hold no more than the interval does. They come
from Taylor steps, and their range from random combinations (the randomised range finder).
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxqo.linalg.dense.exponential import expm
from jaxqo.linalg.pencil.operator import rate_of_change
from jaxqo.linalg.pencil.protocol import Pencil
from jaxqo.linalg.pencil.spectrum import outer_poles
from jaxqo.linalg.small import epsilon, frobenius, safe_divisor
from jaxqo.solvers.krylov.resolvents import inverse_of
from jaxqo.solvers.krylov.space import Space
from jaxqo.solvers.krylov.spurious import mirror_spurious_poles
from jaxqo.solvers.problem import Problem

ACCURACY = 1e-8
"""What snapshots reach unless something is amiss: the basis takes no direction below 1e-10."""

_STEP = 4  # A step's length times the fastest pole. Its series then cancels by at most e⁴.
_MOST_TERMS = 80  # Of that series: enough if the fastest pole is three times its estimate.
_MOST_STEPS = 1000  # Each takes about 30 products.
_MOST_DECAY = 6  # A wave that falls by more than e⁶ is soon over, and solves follow it sooner.
_MOST_STIFFNESS = 30  # The fastest pole over the fastest wave. Steps must follow that pole.
_MOST_ENTRIES = 2**26  # Of one march's snapshots: 0.5 GB.
_MOST_COLUMNS = 4  # That march together.
_NEGLIGIBLE = 0.005  # In tolerances: a direction that is left out. Their errors add up over time.
_BLOCK = 48  # Combinations of snapshots that are offered to the basis at a time.
_CHECKS = 32  # Even steps at which the projected response is compared with the snapshots.


class March(NamedTuple):
    """How to take snapshots.

    Attributes:
        steps: The number of equal Taylor steps.
        times: Those of the snapshots. The first `_CHECKS + 1` are evenly spaced.
        columns: How many states may march together.
    """

    steps: int
    times: np.ndarray
    columns: int

    @classmethod
    def of(cls, problem: Problem) -> "March | None":
        """`None` unless waves last for a finite time interval, and steps can follow them."""
        pencil = problem.operator
        if not problem.interval.is_finite_time or pencil.is_dense or pencil.is_symmetric():
            return None
        poles = outer_poles(pencil)
        if not np.isfinite(poles).all():
            return None
        end = float(np.max(problem.interval.ends[1]))
        wave = poles[np.argmax(poles.imag)] * end
        fastest = abs(poles).max() * end
        lasts = -wave.real <= min(_MOST_DECAY, wave.imag)
        if not (lasts and 0 < fastest <= min(_STEP * _MOST_STEPS, _MOST_STIFFNESS * wave.imag)):
            return None

        # Chebyshev points resolve the waves at twice the least density. A start as fast as e^{−ρt}
        # takes 4 √(ρT) more, and even the shortest interval has a rank of about 16.
        count = int(wave.imag + 4 * math.sqrt(fastest)) + 16
        crowded = np.sin(np.linspace(0, np.pi / 2, count)) ** 2
        times = end * np.concatenate([np.linspace(0, 1, _CHECKS + 1), crowded[1:-1]])
        columns = min(_MOST_ENTRIES // (len(times) * pencil.size), _MOST_COLUMNS)
        return cls(math.ceil(fastest / _STEP), times, columns) if columns else None

    def snapshots(self, pencil: Pencil, B: np.ndarray) -> np.ndarray:
        """`e^{E⁻¹A t} E⁻¹B` by rows, `(times, columns, n)`. NaN if a step's series diverges."""
        solve_mass, rate = rate_of_change(pencil)
        length = self.times.max() / self.steps
        places = np.minimum(self.times // length, self.steps - 1)
        found = np.empty((len(self.times), B.shape[1], len(B)))
        state = np.asarray(solve_mass(B))
        for step in range(self.steps):
            terms = [state]
            negligible = epsilon(float) * frobenius(state)
            while frobenius(terms[-1]) > negligible:
                if len(terms) == _MOST_TERMS:
                    return np.full_like(found, np.nan)
                terms.append(np.asarray(rate(terms[-1])) * (length / len(terms)))
            inside = np.flatnonzero(places == step)
            fractions = np.append(self.times[inside] / length - step, 1)
            states = np.tensordot(np.vander(fractions, len(terms), increasing=True), terms, 1)
            found[inside] = states[:-1].mT
            state = states[-1]
        return found


class _Response(NamedTuple):
    """A source, and its true response at the even times."""

    source: np.ndarray
    states: np.ndarray


def add_snapshots(
    space: Space, problem: Problem, march: March, tol: float, random: np.random.Generator
) -> tuple[np.ndarray, float, np.ndarray]:
    """Grow the space until it holds the responses of the model and of its dual.

    Returns the change of `Vᵀ A V` that mirrors spurious poles, the relative error of the projected
    responses, and about `trace(P)` and `trace(Q)` from time zero on.
    """
    end = march.times.max()
    reached: list[np.ndarray] = []  # Side by side, about a factor of P in the basis of its time.

    def mixed(K: np.ndarray) -> np.ndarray:
        return np.asarray(K @ random.normal(size=(K.shape[1], march.columns)) / march.columns**0.5)

    def inputs() -> np.ndarray:
        B = np.asarray(problem.B)
        return B if B.shape[1] <= march.columns else mixed(B)

    def outputs() -> np.ndarray:
        C = np.asarray(problem.C)
        if not problem.M and len(C) <= march.columns:
            return C.T
        source = mixed(C.T)
        for M in problem.M:
            for Z in reached:
                source = source + M @ (space.V[:, : len(Z)] @ mixed(Z)) / len(reached) ** 0.5
        return source

    def follow(pencil: Pencil, sources: Callable[[], np.ndarray], is_dual: bool) -> _Response:
        """March fresh sources until one brings nothing new."""
        source = sources()
        while True:
            snapshots = march.snapshots(pencil, source)
            rows = snapshots.reshape(-1, pencil.size)
            added = _add_range(space, rows, _NEGLIGIBLE * tol, random)
            if not is_dual:
                reached.append(space.V.T @ rows.T * math.sqrt(end / len(snapshots)))
            following = sources()
            if not added or space.is_full or np.array_equal(following, source):
                return _Response(source, snapshots[: _CHECKS + 1].copy())
            source = following

    primal = follow(problem.operator, inputs, is_dual=False)
    dual = follow(problem.operator.T, outputs, is_dual=True)
    space.project()
    energies = np.array([end * (side.states**2).sum() / _CHECKS for side in (primal, dual)])
    correction = np.zeros_like(space.A)
    error = _projection_error(space, correction, primal, dual, end / _CHECKS)
    if error > max(tol, ACCURACY):  # Snapshots hardly excite a spurious pole, but it may grow fast.
        correction, _ = mirror_spurious_poles(space, problem, energies)
        error = _projection_error(space, correction, primal, dual, end / _CHECKS)
    return correction, error, energies


def _add_range(space: Space, rows: np.ndarray, floor: float, random: np.random.Generator) -> int:
    """Add random combinations of the rows until a block holds nothing new. Returns how many."""
    before = space.rank
    while not space.is_full:
        block = (random.normal(size=(_BLOCK, len(rows))) @ rows).T
        if not space.append(block, floor * float(frobenius(block))).shape[1]:
            break
    return space.rank - before


def _projection_error(
    space: Space, correction: np.ndarray, primal: _Response, dual: _Response, step: float
) -> float:
    """The larger relative distance of a projected response from the true one."""
    if not space.rank:
        return np.inf if primal.states.any() or dual.states.any() else 0.0
    inverse_mass = inverse_of(space.E)
    transition = np.asarray(expm(step * inverse_mass @ (space.A + correction)))

    def iterates(rows: np.ndarray, advance: np.ndarray) -> np.ndarray:
        return np.vstack(list(itertools.accumulate([advance] * _CHECKS, np.matmul, initial=rows)))

    # By rows, the projected responses are Bᵀ E⁻ᵀ Φᵀᵏ and Kᵀ Φᵏ E⁻¹, for the transition Φ.
    projected = (
        iterates(primal.source.T @ space.V @ inverse_mass.T, transition.T),
        iterates(dual.source.T @ space.V, transition) @ inverse_mass,
    )
    errors = [
        frobenius(rows @ space.V.T - true.states.reshape(len(rows), -1))
        / safe_divisor(frobenius(true.states))
        for rows, true in zip(projected, (primal, dual), strict=True)
    ]
    return float(np.nan_to_num(errors, nan=np.inf).max())
