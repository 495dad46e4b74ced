"""Where on an interval a Krylov projection must be right."""

import numpy as np

from jaxqo.intervals.base import Interval

_GRID = np.sin(np.linspace(0, np.pi / 2, 17)) ** 2  # Points across a band, crowded at its edges.
_BEYOND = 4  # How far past the fastest known pole an endless band is sampled.


def trial_poles(interval: Interval, ritz: np.ndarray) -> tuple[np.ndarray, float]:
    """Points for these estimates of the poles, and the most axis that one point can stand for."""
    lower, upper = interval.support()
    if not interval.is_band:
        # Accuracy on the line Re s = 1/T is accuracy for a few times T.
        return abs(ritz.real) + 1 / upper.max() + 1j * abs(ritz.imag), np.inf
    points = []
    for low, high in zip(lower, upper, strict=True):
        top = min(high, _BEYOND * max(abs(ritz).max(), low))
        grid = low + (top - low) * _GRID
        points += [grid, np.clip(abs(ritz), low, top), np.clip(abs(ritz.imag), low, top)]
    return 1j * np.concatenate(points), float(np.sum(upper - lower))


def harmless_growth(interval: Interval) -> float:
    """The real part up to which a spurious pole cannot spoil the integrals."""
    if interval.error_needs_stability:
        return -np.inf
    if interval.is_time:  # The energy then grows by at most a factor e.
        return 0.5 / float(np.max(interval.ends[1]))
    return np.inf
