"""Whether a model's ports can give out more energy than they took in."""

import numpy as np
import scipy.linalg

from jaxqo.io.simulators.explicit import Explicit, pole_rates
from jaxqo.linalg.small import safe_divisor

# Of the size of the impedance. A lossless or symmetric model has a real part of rounding.
_ROUNDING = 1e-7
_OFF_AXIS = 1e-9  # Of the frequency, which avoids the poles of a lossless model.
_BEYOND = 1e3  # How far the search goes beyond the slowest and the fastest pole.
_SMOOTH_POINTS = 30
_MAX_CROSSINGS = 300  # Frequencies that are tried, each at the cost of a dense solve.


def active_frequency(model: Explicit) -> float | None:
    """A frequency at which `Z + Zᴴ` is not semidefinite, or `None` if the model is passive.

    `Z` leads from the inputs to as many outputs. An eigenvalue of `Z + Zᴴ` can change its sign only
    at a zero of `Z(s) + Z(−s)ᵀ`, so it is tried between those, and along the positive real axis.
    """
    ports = model.B.shape[1]
    rates = pole_rates(model.A)
    smooth = np.geomspace(rates[0] / _BEYOND, rates[-1] * _BEYOND, _SMOOTH_POINTS)
    ends = np.unique(np.r_[smooth, _crossings(model)])
    frequencies = np.sqrt(ends[1:] * ends[:-1])
    for s in np.r_[frequencies * (1j + _OFF_AXIS), smooth]:
        Z = model.response(s)[:ports]
        sizes = np.sqrt(np.maximum(abs(Z).max(0), abs(Z).max(1)))
        Z = Z / safe_divisor(np.outer(sizes, sizes))  # Ports may differ in their units.
        if np.linalg.eigvalsh(Z + Z.conj().T)[0] < -_ROUNDING:
            return float(abs(s))
    return None


def _crossings(model: Explicit) -> np.ndarray:
    """The frequencies of the zeros of `Z(s) + Z(−s)ᵀ`, those nearest to the axis first."""
    A, B = model.A, model.B
    states, ports = B.shape
    rows = model.rows[:ports, : states + ports]
    C, D = np.split(rows / (abs(rows).max() or 1), [states], 1)
    rate = np.median(pole_rates(A))
    A = A / rate
    B = B / rate
    pencil = np.block([[A, 0 * A, B], [0 * A, -A.T, -C.T], [C, B.T, D + D.T]])
    zeros = scipy.linalg.eigvals(pencil, np.diag(np.arange(len(pencil)) < 2 * states))
    zeros = zeros[np.isfinite(zeros) & (zeros.imag > 0)]
    nearest = np.argsort(abs(zeros.real) / zeros.imag)[:_MAX_CROSSINGS]
    return np.asarray(rate * zeros[nearest].imag)
