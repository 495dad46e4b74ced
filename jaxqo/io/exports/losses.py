"""A structural damping as the modal damping that loses the same energy at each resonance.

A structural damping `S` gives the force `j S q` at every frequency, which no differential equation
can. In the modal strain energy method, the mode `φ` of unit mass has the loss factor
`η = φᵀ S φ / ω²`, and the damping ratio `η / 2`. The coupling of the modes by `S` is left out.
"""

from typing import Any

import numpy as np
import scipy.sparse

from jaxqo._support.arrays import on_host, to_host
from jaxqo.errors import AccuracyWarning, ModelError, warn
from jaxqo.linalg.sparse.cache import cached_factors
from jaxqo.models.damping import ModalDamping
from jaxqo.models.second_order import SecondOrderSystem
from jaxqo.preparation.structures.lowest import lowest_modes
from jaxqo.preparation.structures.matrices import Structure

_PENALTY = 1e30  # Abaqus puts 1e36 on the diagonal at a support.
_PROPORTIONAL = 1e-5  # Of the diagonal: the rounding of a file with six digits.
_FIRST_COUNT = 16
_MARGIN = 1.5  # Modes this far above the highest frequency still take part with their flanks.
_REPEATED = 1e-6  # The relative gap below which two frequencies are one.
_RIGID = 1e-4  # Of the highest frequency: a mode below it stores no energy to lose.
# A coupling of this fraction of the distance between two poles changes their peaks by about 10 %.
_STRONG_COUPLING = 0.3


def modal_damping(mass: Any, stiffness: Any, structural: Any, highest: float) -> ModalDamping:
    """The ratios of the modes up to `highest` rad/s, or one ratio if `S = η K`."""
    loss_factor = _uniform_loss_factor(stiffness, structural)
    if loss_factor is not None:
        return ModalDamping(loss_factor / 2)
    if not np.isfinite(highest):
        raise ModelError(
            "The structural damping differs between the parts, so each mode has its own ratio. "
            "Give a band or a spectrum with a highest frequency."
        )
    frequencies, shapes = _modes_up_to(mass, stiffness, _MARGIN * highest)
    losses = shapes.T @ (structural @ shapes)
    ratios = np.maximum(losses.diagonal(), 0) / (2 * frequencies**2)
    groups = np.cumsum(np.diff(frequencies, prepend=0) > _REPEATED * frequencies) - 1
    counts = np.bincount(groups)
    mean_ratios = np.bincount(groups, ratios) / counts
    left_out = losses - np.diag(2 * frequencies**2 * mean_ratios[groups])
    _warn_if_coupled(frequencies, losses.diagonal(), left_out, highest)
    if len(counts) == 1:
        return ModalDamping(mean_ratios[0])
    return ModalDamping.hz(np.bincount(groups, frequencies) / counts / (2 * np.pi), mean_ratios)


def _uniform_loss_factor(stiffness: Any, structural: Any) -> float | None:
    """`η` if `S = η K` away from the supports."""
    diagonal = stiffness.diagonal()
    free = (diagonal > 0) & (diagonal < _PENALTY)
    if not free.any() or structural.diagonal()[diagonal == 0].any():
        return None
    factor = float(np.median(structural.diagonal()[free] / diagonal[free]))
    scale = scipy.sparse.diags_array(free / np.sqrt(np.where(free, diagonal, 1)))
    rest = scale @ (structural - factor * stiffness) @ scale
    return factor if abs(rest).max() <= _PROPORTIONAL * factor else None


def _modes_up_to(mass: Any, stiffness: Any, limit: float) -> tuple[np.ndarray, np.ndarray]:
    """The elastic modes up to the first beyond `limit`, with shapes of unit mass."""
    ones = np.ones(mass.shape[0])
    count = _FIRST_COUNT
    with on_host(), cached_factors():
        system = to_host(SecondOrderSystem(mass, None, stiffness, ones, ones))
        structure = Structure.of(system.mass, None, system.stiffness)
        while found := structure and lowest_modes(structure, count):
            frequencies, shapes = found
            if len(frequencies) < count or frequencies[-1] > limit:
                elastic = frequencies > _RIGID * min(limit, frequencies[-1])
                if elastic.any():
                    return frequencies[elastic], shapes[:, elastic]
                break
            count *= 2
    raise ModelError(
        "The structure has no elastic modes to give a damping ratio to, or its matrices are not "
        "symmetric. Use the viscous damping structural_damping / ω, for a resonance ω."
    )


def _warn_if_coupled(
    frequencies: np.ndarray, own_losses: np.ndarray, left_out: np.ndarray, highest: float
) -> None:
    squares = frequencies**2
    distances = np.hypot(squares[:, None] - squares, (own_losses[:, None] + own_losses) / 2)
    is_strong = (abs(left_out) > _STRONG_COUPLING * distances).any(axis=1)
    coupled = frequencies[is_strong & (frequencies <= highest)]
    if coupled.size:
        hertz = coupled[0] / (2 * np.pi)
        warn(
            f"The structural damping couples the modes near {hertz:.4g} Hz, which modal damping "
            "leaves out, so the peaks there may be off by 10 % or more. Compare with the viscous "
            f"damping structural_damping / ω at that frequency (--structural-hz {hertz:.4g}).",
            AccuracyWarning,
        )
