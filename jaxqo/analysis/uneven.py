"""Steps of many different lengths in a concrete model's eigenvectors, where none needs a matrix.

For a pole `λ` and the input `Σ c_j (τ/h)ʲ` within a step of length `h`, the exact step is
`x ← e^{hλ} x + h Σ j! φ_{j+1}(hλ) b c_j`, with the `φ` functions of exponential integrators.
"""

import math

import numpy as np

from jaxqo.analysis.modal import ModalForm
from jaxqo.analysis.steppers import INPUT_NODES, monomials
from jaxqo.intervals import working_interval
from jaxqo.models.realization import Realization
from jaxqo.solvers.problem import Problem

_ACCURACY = 1e-7  # Of a cautious bound on what rounded poles cost; the input is followed as well.
_SERIES_BELOW = 0.5  # Above this |z|, the recurrence for φ loses under four digits,
_SERIES_TERMS = 10  # and below it, this many terms of the last φ reach rounding.
_ENTRIES_AT_ONCE = 2**14  # Of the steps' coefficients, which then stay in the cache.


def modal_states(
    model: Realization, lengths: np.ndarray, values: np.ndarray, wanted: np.ndarray
) -> np.ndarray | None:
    """The states after the `wanted` steps, as columns; `None` if the eigenvectors will not do.

    `values` holds each step's input at the Gauss nodes.
    """
    form = ModalForm(Problem.of(model, working_interval(None, float)))
    with np.errstate(divide="ignore"):
        lifetimes = np.minimum(lengths.sum(), 1 / abs(form.poles.real))
    if not (form.is_reliable and (form.drift * lifetimes).max() < _ACCURACY):
        return None
    poles = form.poles.ravel()
    inflow = form.inflow.reshape(len(poles), -1)
    has_initial_state = inflow.shape[1] > model.inputs
    x = inflow[:, -1] if has_initial_state else np.zeros_like(poles)
    factorials = np.array([math.factorial(j) for j in range(INPUT_NODES)])[:, None]
    coefficients = lengths[:, None, None] * (factorials * monomials() @ values)

    states = []
    count = max(_ENTRIES_AT_ONCE // len(poles), 1)
    for first in range(0, len(lengths), count):
        steps = slice(first, first + count)
        transitions, *phis = _phi_functions(lengths[steps, None] * poles)
        forces = coefficients[steps] @ inflow[:, : model.inputs].T
        forced = np.asarray(sum(phi * forces[:, j] for j, phi in enumerate(phis)))
        for transition, added, is_wanted in zip(transitions, forced, wanted[steps], strict=True):
            x = transition * x + added
            if is_wanted:
                states.append(x)
    return form.real_states(np.array(states).T)


def _phi_functions(z: np.ndarray) -> list[np.ndarray]:
    """`φ_0(z) = e^z`, and `φ_{j+1}(z) = (φ_j(z) − 1/j!) / z` for each node of the input."""
    is_small = abs(z) < _SERIES_BELOW
    inverse = 1 / np.where(is_small, 1, z)
    phis = [np.exp(z)]
    for j in range(INPUT_NODES):
        phis.append((phis[-1] - 1 / math.factorial(j)) * inverse)

    # Near zero that cancels, so there the recurrence runs downwards from a series.
    small = z[is_small]
    phi = np.zeros_like(small)
    for j in range(INPUT_NODES + _SERIES_TERMS, 0, -1):
        phi = phi * small + 1 / math.factorial(j)
        if j <= INPUT_NODES:
            phis[j][is_small] = phi
    return phis
