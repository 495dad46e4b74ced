"""Tell from a few products with `A` whether a short Laguerre series will do, and which."""

import numpy as np

from jaxqo.linalg.small import epsilon
from jaxqo.solvers.laguerre.solver import Laguerre
from jaxqo.solvers.problem import Problem

_RITZ_VALUES = 24


def promising_series(problem: Problem, most_terms: int) -> list[Laguerre]:
    """For a dense model: the series that should converge soonest and a longer one, or none.

    Its coefficients fall like the largest `|λ − σ + α| / |λ − σ − α|` over the poles `λ`.
    """
    ritz, digits = _ritz_values(problem), -np.log(epsilon(problem.dtype)) / 2
    if not np.isfinite(ritz).all() or not ritz.any():
        return []
    interval, forecasts = problem.interval, []
    alphas = abs(ritz).max() * np.geomspace(1e-3, 100, 60)[:, None]
    for growth in [0] if interval.needs_stability else digits * np.array([0.1, 0.25, 0.5]):
        damping = growth and growth * min(interval.rates())
        decay = -np.log(abs((ritz - damping + alphas) / (ritz - damping - alphas)).max(1))
        # Without a limit the functions are orthogonal, and the error is a square.
        needed = (digits + growth) / np.maximum(decay, 1e-9) / (1 if interval.rates() else 2)
        forecasts.append((needed.min(), float(alphas[needed.argmin(), 0]), damping or None))
    needed, alpha, damping = min(forecasts, key=lambda forecast: forecast[0])
    lengths = [8 * int(factor * needed / 8 + 1) for factor in (1.1, 2.5)]
    return [Laguerre(alpha, terms, damping) for terms in lengths if terms <= most_terms]


def _ritz_values(problem: Problem) -> np.ndarray:
    pencil = problem.operator
    mass = pencil.factor(1.0, 0.0) if pencil.has_mass else None
    basis, images = np.zeros((2, _RITZ_VALUES, problem.size), pencil.dtype)
    x = np.random.default_rng(0).normal(size=problem.size).astype(pencil.dtype)
    for k in range(_RITZ_VALUES):
        for _ in range(2):
            x = x - (basis @ x) @ basis
        basis[k] = x / (np.linalg.norm(x) or 1)
        image = pencil.apply(basis[k][:, None])
        images[k] = x = np.asarray(image if mass is None else mass.solve(image))[:, 0]
    projected = basis @ images.T
    return np.linalg.eigvals(projected) if np.isfinite(projected).all() else projected
