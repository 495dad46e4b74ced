"""The Gram matrix of the Laguerre functions on an interval."""

from typing import cast

import numpy as np

from jaxqo._support.arrays import lax, vmap, xp
from jaxqo._support.tracing import held_fixed
from jaxqo._support.types import Array
from jaxqo.intervals.base import Interval
from jaxqo.linalg.rules import gauss_legendre, laguerre_functions
from jaxqo.linalg.small import safe_sqrt, side_by_side


def laguerre_weights(interval: Interval, terms: int, alpha: Array, damping: Array | None) -> Array:
    """`L` with `L Lᵀ = D̄`, from a Gauss rule that is exact to rounding for this many terms."""
    if interval.is_unlimited:
        return xp.eye(terms, dtype=alpha.dtype)
    if interval.is_time:
        return _in_time(interval, terms, alpha, damping)
    return _in_band(interval, terms, alpha)


def _in_time(interval: Interval, terms: int, alpha: Array, damping: Array | None) -> Array:
    """Weighted samples for `D̄ₖₗ = ∫ e^{2σt} φₖ φₗ dt`, where `φₖ = √(2α) e^{−αt} Lₖ(2αt)`."""
    # In u = √(2αt) the functions oscillate evenly, and they die out soon after u² = 4N.
    nodes, weights = gauss_legendre(int(2.5 * terms) + 48, alpha.dtype)
    growth = 0 if damping is None else damping / (2 * alpha)
    lifetime = (4 * terms + 24 * terms ** (1 / 3) + 30) * (1 + 8 * lax.stop_gradient(growth))

    def piece(start: Array, stop: Array) -> Array:
        first = 2 * alpha * start
        finite = 2 * alpha * xp.where(xp.isinf(stop), start, stop - start)
        length = xp.where(xp.isinf(stop), lifetime, xp.minimum(finite, lifetime))
        x = first + length * nodes**2
        functions = laguerre_functions(terms, x, (growth - 0.5) * x)
        return functions * safe_sqrt(2 * length * nodes * weights)

    return side_by_side(vmap(piece)(*interval.pieces()))


def _in_band(interval: Interval, terms: int, alpha: Array) -> Array:
    """Weighted samples for `D̄ₖₗ = (1/π) ∫ (−1)^{k−l} cos((k − l) θ) dθ`, `θ = 2 arctan(ν/α)`."""
    functions = _band_samples(interval, terms, alpha)[1]
    return side_by_side(xp.stack([functions.real, functions.imag], 1))


def input_mixing(interval: Interval, terms: int, alpha: Array, inputs: int) -> Array | None:
    """In place of `L ⊗ I`, a square factor for inputs that each have a density of their own."""
    if interval.inputs is None:
        return None
    frequencies, functions = _band_samples(interval, terms, alpha)
    pieces = xp.arange(len(frequencies))[:, None]
    factors = interval.on_inputs().input_factors(pieces, frequencies, inputs)
    if factors is None:
        return None
    samples = xp.einsum("pkn,pnml->kmpnl", functions, factors).reshape(terms * inputs, -1)
    samples = xp.hstack([samples.real, samples.imag])
    return cast(Array, samples @ xp.linalg.qr(held_fixed(samples.T))[0])


def _band_samples(interval: Interval, terms: int, alpha: Array) -> tuple[Array, Array]:
    """Frequencies `(pieces, nodes)`, and weighted `(−1)ᵏ e^{−jkθ}`, `(pieces, terms, nodes)`."""
    angles, frequencies, weights = _angular_rule(interval, int(0.9 * terms) + 24, alpha)
    k = np.arange(terms, dtype=alpha.dtype)[:, None]
    size = (-1) ** k * safe_sqrt(weights)[:, None]
    phases = k * angles[:, None]
    return frequencies, lax.complex(size * xp.cos(phases), -size * xp.sin(phases))


def band_rule(interval: Interval, count: int, scale: Array) -> tuple[Array, Array]:
    """Frequencies and weights for `(1/π) ∫ dν`, which thin out above `scale`."""
    _, frequencies, weights = _angular_rule(interval, count, scale)
    return frequencies, weights * (scale**2 + frequencies**2) / (2 * scale)


def _angular_rule(interval: Interval, count: int, alpha: Array) -> tuple[Array, Array, Array]:
    """A Gauss rule for `(1/π) ∫ dθ`, `θ = 2 arctan(ν/α)`: each piece's `θ`, `ν` and weights."""
    nodes, weights = gauss_legendre(count, alpha.dtype)
    if interval.is_spectrum:  # A power law needs nodes near its lower end.
        nodes, weights = gauss_legendre(2 * count, alpha.dtype)
        nodes, weights = nodes**2, 2 * nodes * weights

    def piece(index: Array, low: Array, high: Array) -> tuple[Array, Array, Array]:
        endless = xp.isinf(high)
        high = xp.where(endless, low + 1, high)
        # The difference of two arctangents, in a form that does not cancel in a narrow band.
        finite = xp.arctan2(alpha * (high - low), alpha**2 + low * high)
        width = 2 * xp.where(endless, xp.arctan2(alpha, low), finite)
        angles = 2 * xp.arctan2(low, alpha) + width * nodes
        frequencies = alpha * xp.tan(angles / 2)
        return angles, frequencies, width * weights * interval.weights(index, frequencies) / xp.pi

    return vmap(piece)(xp.arange(interval.piece_count), *interval.pieces())
