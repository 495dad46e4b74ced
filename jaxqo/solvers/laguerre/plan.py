"""Estimate the error of a Laguerre series, and choose `α`, damping and `N` by it."""

import itertools
from collections.abc import Mapping, Sequence

import jax
import numpy as np

from jaxqo._support.arrays import kernel, lax, vmap, xp
from jaxqo._support.progress import progress_bar
from jaxqo._support.types import Array, Real
from jaxqo.linalg.flow import laguerre_coefficients
from jaxqo.linalg.pencil.protocol import Inverse
from jaxqo.linalg.pencil.spectrum import typical_rate
from jaxqo.linalg.small import epsilon, frobenius, long_probes, nonzero, probes, side_by_side
from jaxqo.solvers.laguerre.weights import laguerre_weights
from jaxqo.solvers.problem import Drive, Problem

_Point = tuple[float, float | None]  # α and the damping.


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
    sketch = long_probes(F.shape[1], 12, F.dtype).T
    dual = laguerre_coefficients(resolvent.T, alpha, drive.sketch(), len(F), sketch.__matmul__)
    primal = sketch @ F
    errors = xp.maximum(*(_errors(series, weights, lengths) for series in (primal, dual)))
    return errors, frobenius(xp.tensordot(weights[: lengths[-1]].T, dual[: lengths[-1]], 1))


def _errors(F: Array, weights: Array, lengths: Sequence[int]) -> Array:
    """The distance to the full series, plus a multiple of what its last quarter still adds, which
    stands for the terms not seen."""
    total, F = len(F), F / nonzero(xp.abs(F).max())
    keep = (np.arange(total) < np.array([total, 3 * total // 4, *lengths])[:, None]).astype(F.dtype)
    factors = xp.tensordot(keep[:, :, None, None] * F, weights, (1, 0)).reshape(
        len(keep), F.shape[1], -1
    )
    gramians = factors @ factors.mT
    norms = vmap(frobenius)(gramians)
    distances = vmap(frobenius)(gramians[0] - gramians)
    # A series that does not converge at all can give the same wrong Gramian at every length.
    distances += vmap(frobenius)(factors[0] - factors) ** 2
    # Damping makes Z a sum of terms far larger than itself.
    term_sizes = xp.linalg.norm(F, axis=(1, 2)) * xp.abs(weights).max(1)
    rounding = 8 * epsilon(F.dtype) * term_sizes.sum() / xp.sqrt(nonzero(norms[0]))
    least = xp.minimum(norms[0], norms[2:])
    errors = (distances[2:] + 4 * distances[1]) / nonzero(least)
    vanished = (least == 0) & (xp.abs(F).max() > 0)  # The functions died before the interval began.
    return xp.where(vanished, 1, errors + rounding)


@kernel(3)
def _trial(
    problem: Problem, alpha: Array, damping: Array | None, lengths: tuple[int, ...]
) -> Array:
    resolvent = problem.operator.factor(alpha if damping is None else alpha + damping)
    total = 2 * lengths[-1]
    weights = laguerre_weights(problem.interval, total, alpha, damping)
    F = laguerre_coefficients(resolvent, alpha, problem.B, total)
    mixture = weights @ probes(weights.shape[1], 4, alpha.dtype)
    drive = problem.drive(side_by_side(xp.tensordot(mixture.T, F, 1)))
    return series_errors(resolvent, alpha, F, drive, weights, lengths)[0]


def alpha_range(problem: Problem) -> tuple[float, float]:
    """Where a useful `α` may lie, from the model's and the interval's own scales."""
    rate = float(typical_rate(problem.operator, problem.B))
    scales = problem.interval.rates()
    if not scales:
        return 1e-5 * rate, 30 * rate
    if problem.interval.needs_stability:
        return min(*scales, rate) / 30, 30 * max(*scales, min(rate, 30 * max(scales)))
    return min(min(scales), rate), max(1000 * min(scales), min(rate, 1e4 * min(scales)))


def choose_series(
    problem: Problem,
    alpha: Real | None,
    damping: Real | None,
    terms: int | None,
    budget: int,
    tol: float,
) -> tuple[float, int, float | None]:
    """Fill in what is `None` with the shortest series that meets `tol`, or else the best one."""
    low, high = (float(alpha),) * 2 if alpha is not None else alpha_range(problem)
    dampings: list[float | None] = [None if damping is None else float(damping)]
    if damping is None and not problem.interval.needs_stability:
        digits = -np.log(epsilon(problem.dtype))
        dampings = [share * digits * min(problem.interval.rates()) for share in (0, 0.12, 0.3)]

    stages = [terms] if terms else sorted({min(stage, budget) for stage in (32, 128, budget)})
    with progress_bar("Laguerre plan") as bar:
        for longest in stages:
            lengths = (
                (terms,) if terms else tuple(sorted({-(-longest * k // 8) for k in (3, 4, 6, 8)}))
            )
            trials: dict[_Point, np.ndarray] = {}

            def score(
                point: _Point, trials: Mapping[_Point, np.ndarray] = trials
            ) -> tuple[int, float]:
                enough = np.flatnonzero(trials[point] <= tol / 2)
                return (
                    (enough[0], trials[point][enough[0]])
                    if enough.size
                    else (99, trials[point][-1])
                )

            alphas = np.geomspace(low, high, 1 + int(np.ceil(np.log(high / low) / np.log(3))))
            points = list(itertools.product(alphas.tolist(), dampings))
            for zoom in (3**0.5, 3**0.25, None):
                for point in points:
                    alpha, damping = jax.tree.map(problem.dtype.type, point)
                    errors = np.asarray(_trial(problem, alpha, damping, lengths))
                    trials[point] = np.nan_to_num(errors, nan=np.inf)
                    bar.update()
                best = min(trials, key=score)
                points = [(best[0] * zoom**k, best[1]) for k in (-1, 1) if zoom and low < high]
            index, error = score(best)
            if error <= tol / 2:
                return best[0], lengths[index], best[1]
    return best[0], lengths[-1], best[1]
