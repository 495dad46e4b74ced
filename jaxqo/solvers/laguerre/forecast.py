"""Tell from estimates of the poles whether a short Laguerre series will do, and which."""

from typing import NamedTuple

import numpy as np

from jaxqo.linalg.small import epsilon
from jaxqo.solvers.laguerre.solver import Laguerre
from jaxqo.solvers.problem import Problem

_GROWTH_FRACTIONS = (0.1, 0.25, 0.5)  # Of the wanted digits, which damping may cost.


class _Forecast(NamedTuple):
    terms: float
    alpha: float
    damping: float | None


def promising_series(
    problem: Problem, ritz: np.ndarray, margin: float, most_terms: int
) -> Laguerre | None:
    """The series that should converge soonest, with `margin` times the terms that it should need.

    Its coefficients fall like the largest `|λ − σ + α| / |λ − σ − α|` over the poles `λ`, for which
    the Ritz values stand. `None` if it would have more than `most_terms`.
    """
    interval = problem.interval
    digits = -np.log(epsilon(problem.dtype)) / 2  # In e-foldings.
    alphas = abs(ritz).max() * np.geomspace(1e-3, 100, 60)[:, None]

    def forecast(growth: float) -> _Forecast:
        """The best series whose damping grows by `e^growth` over the interval."""
        damping = growth * min(interval.rates()) if growth else 0.0
        decay = -np.log(abs((ritz - damping + alphas) / (ritz - damping - alphas)).max(1))
        terms = (digits + growth) / np.maximum(decay, 1e-9)
        if not interval.rates():  # The functions are then orthogonal, and the error is a square.
            terms = terms / 2
        return _Forecast(terms.min(), float(alphas[terms.argmin(), 0]), damping or None)

    if interval.needs_stability:
        best = forecast(0.0)
    else:
        forecasts = [forecast(digits * fraction) for fraction in _GROWTH_FRACTIONS]
        best = min(forecasts, key=lambda forecast: forecast.terms)
    terms = 8 * int(margin * best.terms / 8 + 1)
    return Laguerre(best.alpha, terms, best.damping) if terms <= most_terms else None
