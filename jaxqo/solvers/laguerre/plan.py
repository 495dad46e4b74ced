"""Estimate the error of a Laguerre series, and choose `α`, damping and `N` by it."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxqo._support.arrays import compiled, lax, vmap, xp
from jaxqo._support.progress import progress_bar
from jaxqo._support.types import Array, Real
from jaxqo.linalg.flow import laguerre_coefficients, sketched_coefficients
from jaxqo.linalg.pencil.protocol import Inverse
from jaxqo.linalg.pencil.spectrum import typical_rate
from jaxqo.linalg.small import epsilon, frobenius, long_probes, probes, safe_divisor, side_by_side
from jaxqo.solvers.laguerre.weights import laguerre_weights
from jaxqo.solvers.problem import SKETCH_COLUMNS, Drive, Problem

_SKETCH_ROWS = 12  # Random combinations of the states in which Gramians are compared.
_TAIL_FACTOR = 4  # The terms not seen count as this multiple of the last quarter.
_STAGES = (32, 128)  # Short series are tried first, since a trial costs as much as its terms.
_EIGHTHS = (3, 4, 6, 8)  # The lengths that one trial rates, in eighths of its longest.
_ALPHA_RATIO = 3  # Between neighbours in the first grid. Two refinements each halve its logarithm.
_DAMPING_FRACTIONS = (0, 0.12, 0.3)  # Of the working digits, which the growth e^{σT} may cost.


def series_errors(
    resolvent: Inverse,
    alpha: Array,
    F: Array,
    drive: Drive,
    weights: Array,
    lengths: Sequence[int],
) -> tuple[Array, Array]:
    """The Gramians' relative error by number of terms, up to half of `F`, and about `‖Y‖`."""
    resolvent, alpha, F, drive, weights = lax.stop_gradient((resolvent, alpha, F, drive, weights))
    sketch = long_probes(F.shape[1], _SKETCH_ROWS, F.dtype).T
    dual = sketched_coefficients(resolvent.T, alpha, drive.sketch(), len(F), sketch)
    primal = sketch @ F
    errors = xp.maximum(_errors(primal, weights, lengths), _errors(dual, weights, lengths))
    longest = lengths[-1]
    return errors, frobenius(xp.tensordot(weights[:longest].T, dual[:longest], 1))


def _errors(F: Array, weights: Array, lengths: Sequence[int]) -> Array:
    """The estimated relative error of one Gramian, for each length of its series.

    It is the distance to the series of all of `F`, plus a multiple of what the last quarter of `F`
    still adds, which stands for the terms not seen.
    """
    total = len(F)
    F = F / safe_divisor(xp.abs(F).max())
    # The series are stacked: the whole one, three quarters of it, and then each of `lengths`.
    all_lengths = np.array([total, 3 * total // 4, *lengths])
    keep = (np.arange(total) < all_lengths[:, None]).astype(F.dtype)
    factors = xp.tensordot(keep[:, :, None, None] * F, weights, (1, 0))
    factors = factors.reshape(len(keep), F.shape[1], -1)
    gramians = factors @ factors.mT
    norms = vmap(frobenius)(gramians)
    whole_norm = norms[0]

    distances = vmap(frobenius)(gramians[0] - gramians)
    # A series that does not converge at all can give the same wrong Gramian at every length.
    distances += vmap(frobenius)(factors[0] - factors) ** 2
    unseen = _TAIL_FACTOR * distances[1]
    least = xp.minimum(whole_norm, norms[2:])
    errors = (distances[2:] + unseen) / safe_divisor(least)

    # Damping makes Z a sum of terms far larger than itself.
    term_sizes = xp.linalg.norm(F, axis=(1, 2)) * xp.abs(weights).max(1)
    rounding = 8 * epsilon(F.dtype) * term_sizes.sum() / xp.sqrt(safe_divisor(whole_norm))
    vanished = (least == 0) & (xp.abs(F).max() > 0)  # The functions died before the interval began.
    return xp.where(vanished, 1, errors + rounding)


@compiled(3, stage=True)
def _trial(
    problem: Problem, alpha: Array, damping: Array | None, lengths: tuple[int, ...]
) -> Array:
    """The estimated errors of the series with these parameters, for each length."""
    resolvent = problem.operator.factor(alpha if damping is None else alpha + damping)
    total = 2 * lengths[-1]
    weights = laguerre_weights(problem.interval, total, alpha, damping)
    F = laguerre_coefficients(resolvent, alpha, problem.B, total)
    mixture = weights @ probes(weights.shape[1], SKETCH_COLUMNS, alpha.dtype)
    drive = problem.drive(side_by_side(xp.tensordot(mixture.T, F, 1)))
    return series_errors(resolvent, alpha, F, drive, weights, lengths)[0]


def alpha_range(problem: Problem) -> tuple[float, float]:
    """Where a useful `α` may lie, from the model's and the interval's own scales."""
    rate = float(typical_rate(problem.operator, problem.B))
    scales = problem.interval.rates()
    if not scales:
        return 1e-5 * rate, 30 * rate
    slowest = min(scales)
    fastest = max(scales)
    # The model's own rate widens the range, but only so far beyond the interval's.
    if problem.interval.needs_stability:
        return min(slowest, rate) / 30, 30 * max(fastest, min(rate, 30 * fastest))
    return min(slowest, rate), max(1000 * slowest, min(rate, 1e4 * slowest))


class _Candidate(NamedTuple):
    """A series: the shortest of its lengths that meets the goal, or else the longest."""

    alpha: float
    damping: float | None
    terms: int
    error: float
    converged: bool

    def rank(self) -> tuple[bool, int, float]:
        """The best is converged, then short, then accurate."""
        return not self.converged, self.terms, self.error


def choose_series(
    problem: Problem,
    alpha: Real | None,
    damping: Real | None,
    terms: int | None,
    budget: int,
    tol: float,
) -> tuple[float, int, float | None]:
    """Fill in what is `None` with the shortest series that meets `tol`, or else the best one."""
    alphas = alpha_range(problem) if alpha is None else (float(alpha), float(alpha))
    dampings = _dampings(problem, damping)
    with progress_bar("Laguerre plan") as bar:
        for lengths in _stages(terms, budget):
            best = _best_candidate(problem, alphas, dampings, lengths, tol / 2, bar.update)
            if best.converged:
                break
    return best.alpha, best.terms, best.damping


def _dampings(problem: Problem, given: Real | None) -> list[float | None]:
    if given is not None:
        return [float(given)]
    if problem.interval.needs_stability:
        return [None]
    digits = -np.log(epsilon(problem.dtype))
    return [fraction * digits * min(problem.interval.rates()) for fraction in _DAMPING_FRACTIONS]


def _stages(terms: int | None, budget: int) -> list[tuple[int, ...]]:
    """For each stage of the search, the lengths that it rates."""
    if terms:
        return [(terms,)]
    stages = []
    for longest in sorted({min(stage, budget) for stage in (*_STAGES, budget)}):
        lengths = {math.ceil(longest * eighths / 8) for eighths in _EIGHTHS}
        stages.append(tuple(sorted(lengths)))
    return stages


def _best_candidate(
    problem: Problem,
    alphas: tuple[float, float],
    dampings: list[float | None],
    lengths: tuple[int, ...],
    goal: float,
    report: Callable[[], object],
) -> _Candidate:
    """A search on a geometric grid between the two `alphas`, refined twice around the best."""

    def rate(alpha: float, damping: float | None) -> _Candidate:
        typed = jax.tree.map(problem.dtype.type, (alpha, damping))
        errors = np.nan_to_num(np.asarray(_trial(problem, typed[0], typed[1], lengths)), nan=np.inf)
        report()
        for terms, error in zip(lengths, errors, strict=True):
            if error <= goal:
                return _Candidate(alpha, damping, terms, error, converged=True)
        return _Candidate(alpha, damping, lengths[-1], errors[-1], converged=False)

    low, high = alphas
    count = 1 + int(np.ceil(np.log(high / low) / np.log(_ALPHA_RATIO)))
    grid = itertools.product(np.geomspace(low, high, count).tolist(), dampings)
    best = min((rate(alpha, damping) for alpha, damping in grid), key=_Candidate.rank)
    if low < high:
        for ratio in (_ALPHA_RATIO**0.5, _ALPHA_RATIO**0.25):
            neighbours = [rate(best.alpha * ratio**power, best.damping) for power in (-1, 1)]
            best = min(best, *neighbours, key=_Candidate.rank)
    return best
