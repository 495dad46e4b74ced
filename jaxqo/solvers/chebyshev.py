"""The response of a concrete model as a Chebyshev series, which needs products with `A` alone.

For an ellipse `s = c + a w + b / w`, `|w| = 1`, around the poles, the recurrence

    F₀ = B,    a F_{j+1} = (A − c I) F_j − b F_{j−1}

gives `(s I − A)⁻¹ B = Σ F_j w^{−j−1} / a` at any `s` outside it. These are Chebyshev polynomials of
the second kind, and the powers of `A − c I` if the ellipse is a circle. The series is short if the
model is not stiff, and if the band keeps away from the poles or the time interval is short.
"""

from typing import NamedTuple

import numpy as np

from jaxqo._support.limits import singular_value_tolerance
from jaxqo.intervals.base import Interval
from jaxqo.linalg.dense.factors import compress, without_rounding
from jaxqo.linalg.pencil.operator import rate_of_change
from jaxqo.linalg.pencil.protocol import Pencil
from jaxqo.linalg.rules import gauss_legendre
from jaxqo.linalg.small import epsilon, frobenius, safe_divisor
from jaxqo.solvers.base import Stored
from jaxqo.solvers.laguerre.weights import band_rule
from jaxqo.solvers.problem import Problem

_FLATTEST = 1e-3  # Of the longer axis: the shorter one, where all poles lie on a line.
_SPARE_TERMS = 24  # Beyond the forecast, since the poles may lie somewhat outside the ellipse.
_TERMS_PER_CHECK = 4  # Adding them up at once costs a quarter of doing so one by one.
_MARGIN = 3  # Between the tolerance and the error at which a series stops.
_MAGNIFICATION = 400  # Of the Gramians' errors in the singular values, that is allowed for.
_RULE_SHARE = 0.01  # Of the tolerance, for quadrature, since `B` may excite the smaller functions.
_FORECAST_NODES = 64  # They find the band's nearest approach to the ellipse well enough.
_ROUNDING = 16  # In machine epsilons of the terms' sizes: what the recurrence and their sum lose.
_MOST_PRODUCTS = 3  # Columns multiplied by `A`, in units of `n`. Beyond that, an LU is cheaper.


class Ellipse(NamedTuple):
    """`s = centre + a w + b / w`, whose half axes are `a + b` and `a − b`."""

    centre: float
    a: float
    b: float

    @classmethod
    def around(cls, poles: np.ndarray) -> "Ellipse":
        """One that holds these poles, with the proportions of the box around them."""
        centre = (poles.real.max() + poles.real.min()) / 2
        offsets = np.array([poles.real - centre, poles.imag])
        axes = abs(offsets).max(1)
        axes = np.maximum(axes, _FLATTEST * max(axes.max(), _FLATTEST * abs(centre)))
        width, height = axes * max(np.linalg.norm(offsets / axes[:, None], axis=0).max(), 1)
        return cls(float(centre), float(width + height) / 2, float(width - height) / 2)

    def at(self, w: np.ndarray) -> np.ndarray:
        return np.asarray(self.centre + self.a * w + self.b / w)

    def ratio(self, s: np.ndarray) -> np.ndarray:
        """`1 / w` for these points: the factor from each term of the resolvent to the next."""
        z = s - self.centre
        root = np.sqrt(z**2 - 4 * self.a * self.b)
        return np.asarray(2 * self.a / np.where(abs(z + root) > abs(z - root), z + root, z - root))


class _Sum(NamedTuple):
    factor: np.ndarray
    error: float  # Of its Gramian, relative to the trace.
    growth: float  # From one term to the next, at the end.


class ChebyshevSeries(NamedTuple):
    """`P = F (L Lᵀ ⊗ I) Fᵀ`, where `L Lᵀ` is the Gram matrix of the terms' scalar functions.

    Attributes:
        ellipse: Around the poles.
        weights: `L`, with a row for each term that may be needed.
        sizes: The norm of each term's function, which compressing `L` would round away.
    """

    ellipse: Ellipse
    weights: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, problem: Problem, poles: np.ndarray, most_terms: int) -> "ChebyshevSeries | None":
        """The series for these estimates of the outer poles, if it promises to be cheap."""
        interval = problem.interval
        if not (interval.is_bounded_band or interval.is_finite_time) or interval.inputs is not None:
            return None
        ellipse = Ellipse.around(poles)
        tol = epsilon(problem.dtype) ** 0.5
        needed = _forecast(ellipse, interval, tol)
        if not needed <= most_terms:
            return None
        samples = _resolved_samples(ellipse, interval, int(needed) + _SPARE_TERMS, tol)
        if samples is None:
            return None
        weights = np.asarray(without_rounding(compress(samples)))

        dual_columns = len(problem.C) + len(problem.M) * weights.shape[1] * problem.B.shape[1]
        if needed * dual_columns > _MOST_PRODUCTS * problem.size:
            return None
        return cls(ellipse, weights.astype(problem.dtype), np.linalg.norm(samples, axis=1))

    def solve(self, problem: Problem, tol: float) -> tuple[Stored, float] | None:
        """Both factors and their error. `None` if the series fails, or shows an unstable pole."""
        pencil = problem.operator
        goal = min(tol, singular_value_tolerance(problem.dtype) / _MAGNIFICATION) / _MARGIN
        primal = self._sum(pencil, np.asarray(problem.B), goal)
        # Terms that grow by `w` come from poles on the ellipse through `at(w)`.
        rightmost = self.ellipse.at(np.maximum(primal.growth, 1))
        if not primal.error <= tol or (problem.interval.needs_stability and rightmost >= 0):
            return None
        Z = without_rounding(compress(primal.factor))
        if not problem.is_observed:
            return Stored(Z, np.zeros_like(Z), pencil.mass(Z)), primal.error
        dual = self._sum(pencil.T, np.asarray(problem.drive(Z).full()), goal)
        return Stored(Z, dual.factor, pencil.mass(Z)), max(primal.error, dual.error)

    def _sum(self, pencil: Pencil, B: np.ndarray, goal: float) -> _Sum:
        """A factor of one Gramian. Each column of `B` takes only as many terms as its size needs.

        What a column still lacks is estimated by its last term, as if the others were as large.
        """
        centre, a, b = self.ellipse
        solve_mass, rate = rate_of_change(pencil)
        tails = np.sqrt(np.cumsum(self.sizes[::-1] ** 2)[::-1])
        current = np.asarray(solve_mass(B)).T
        unit = safe_divisor(frobenius(current))
        current = current / unit
        before = np.zeros_like(current)
        factor = np.zeros((len(current), self.weights.shape[1], pencil.size), B.dtype)
        active = np.arange(len(current))
        energies, errors, gross = np.zeros((3, len(current)))
        history = []
        for first in range(0, len(tails) - _TERMS_PER_CHECK, _TERMS_PER_CHECK):
            chunk = slice(first, first + _TERMS_PER_CHECK)
            terms = []
            for _ in range(_TERMS_PER_CHECK):
                terms.append(current)
                image = np.asarray(rate(current.T)).T
                before, current = current, (image - centre * current - b * before) / a
            stacked = np.stack(terms, 1)
            updated = factor[active] + self.weights[chunk].T @ stacked
            factor[active] = updated

            lengths = np.linalg.norm(stacked, axis=2)
            energies[active] = np.einsum("cqn,cqn->c", updated, updated)
            gross[active] += lengths @ self.sizes[chunk]
            missing = lengths.max(1) * tails[chunk.stop]
            errors[active] = missing * (2 * np.sqrt(energies[active]) + missing)
            history.append(lengths[0].max())
            unfinished = errors[active] > goal * energies.sum() / len(errors)
            if errors.sum() <= goal * energies.sum() or not unfinished.any():
                break
            if not unfinished[0]:  # Another column's history starts.
                history = []
            active, before, current = active[unfinished], before[unfinished], current[unfinished]

        rounding = _ROUNDING * epsilon(B.dtype) * gross @ np.sqrt(energies)
        error = (errors.sum() + rounding) / safe_divisor(energies.sum())
        return _Sum(factor.reshape(-1, pencil.size).T * unit, float(error), _growth(history))


def _growth(lengths: list[float]) -> float:
    """The mean factor for each term, over the second half of these checks."""
    late = lengths[len(lengths) // 2 :]
    if len(late) < 2 or not late[0]:
        return 1.0
    return float((late[-1] / late[0]) ** (1 / (_TERMS_PER_CHECK * (len(late) - 1))))


def _forecast(ellipse: Ellipse, interval: Interval, tol: float) -> float:
    """About the number of terms that leave this error, or infinity."""
    if interval.is_time:  # The terms are at most (a t)ʲ / j!, which falls quickly beyond j = e a t.
        return float(np.e * ellipse.a * np.max(interval.ends[1]) - np.log(tol) / 2)
    frequencies, _ = band_rule(interval, _FORECAST_NODES, _band_scale(ellipse))
    slowest = abs(ellipse.ratio(1j * np.asarray(frequencies))).max()
    return float(np.log(tol) / np.log(slowest)) if slowest < 1 else np.inf


def _resolved_samples(
    ellipse: Ellipse, interval: Interval, terms: int, tol: float
) -> np.ndarray | None:
    """The terms' weighted functions, unless a rule with twice the nodes gives other integrals.

    It does so where the response dies early in a long interval, or a density spans many decades.
    """
    sampler = _in_time if interval.is_time else _in_band
    coarse, fine = (sampler(ellipse, interval, terms, factor * terms) for factor in (1, 2))
    gram = fine @ fine.T
    gap = frobenius(gram - coarse @ coarse.T)
    return fine if gap < _RULE_SHARE * tol * frobenius(gram) else None


def _in_time(ellipse: Ellipse, interval: Interval, terms: int, count: int) -> np.ndarray:
    """Weighted samples of the inverse Laplace transforms of `w^{−j−1} / a`.

    Along the ellipse they are the Fourier coefficients of `e^{st} (1 − b / (a w²))`.
    """
    nodes, weights = gauss_legendre(count)
    starts, stops = (np.asarray(end, float)[:, None] for end in interval.pieces())
    times = (starts + (stops - starts) * nodes).ravel()
    roots = np.sqrt((stops - starts) * weights).ravel()
    w = np.exp(1j * np.pi * np.arange(terms + 1) / terms)[:, None]  # The upper half.
    values = np.exp(ellipse.at(w) * times) * (1 - ellipse.b / (ellipse.a * w**2))
    return np.asarray(np.fft.irfft(values.conj(), axis=0)[:terms] * roots)


def _in_band(ellipse: Ellipse, interval: Interval, terms: int, count: int) -> np.ndarray:
    """The real and imaginary parts of weighted samples of `w^{−j−1} / a`."""
    frequencies, weights = band_rule(interval, count, _band_scale(ellipse))
    ratios = ellipse.ratio(1j * np.ravel(frequencies).astype(float))
    powers = np.cumprod(np.broadcast_to(ratios, (terms, len(ratios))), 0)
    samples = powers * np.sqrt(np.ravel(weights)) / ellipse.a
    return np.hstack([samples.real, samples.imag])


def _band_scale(ellipse: Ellipse) -> np.ndarray:
    """The frequency above which the response is smooth in `1 / ν`."""
    return np.asarray(abs(ellipse.centre) + ellipse.a)
