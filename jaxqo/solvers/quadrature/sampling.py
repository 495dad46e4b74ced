"""Samples of the state response on one Gauss panel, in time or in frequency."""

from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh

from jaxqo._support.arrays import compiled, lax, put, xp
from jaxqo._support.types import Array
from jaxqo.intervals.base import Interval
from jaxqo.linalg.flow import (
    free_response,
    has_many_blocks,
)
from jaxqo.linalg.pencil.protocol import Pencil
from jaxqo.linalg.responses import state_responses
from jaxqo.linalg.rules import extrapolation_to_start, gauss_legendre, legendre_tail
from jaxqo.linalg.small import (
    frobenius,
    safe_divisor,
    safe_sqrt,
    side_by_side,
)


class Sweep(NamedTuple):
    """What passes from one quadrature panel to the next."""

    state: Array  # The state in time; the right-hand side in frequency.
    actions: Array  # The states at the ends of the pieces, or `F B`, so far.


class Panel(NamedTuple):
    """Weighted samples `(count, n, m)` of the response, with absolute measures of their quality."""

    samples: Array
    energy: Array  # Negative for a panel that is only crossed, and is not part of the integral.
    error: Array


def first_panels(interval: Interval) -> list[tuple[float, float, float]]:
    """Rows `(segment, from, to)` that cover the interval, in fractions of each segment.

    In time, even segments are the gaps before the pieces, crossed only to carry the state along.
    """
    segments = interval.piece_count
    if interval.is_time:
        segments *= 2
    return [(segment, 0.0, 1.0) for segment in range(segments)]


@compiled()
def begin_sweep(interval: Interval, operator: Pencil, B: Array) -> Sweep:
    """The state before the first panel."""
    if not interval.is_time:
        return Sweep(B, xp.zeros_like(B))
    segments = len(first_panels(interval))
    return Sweep(operator.solve_mass(B), xp.zeros((segments, *B.shape), B.dtype))


def _is_worth_compiling(interval: Interval, operator: Pencil, *rest: object) -> bool:
    """For the arguments of `sample_panel`. Only compiled code can use a mesh, the last of them."""
    return has_many_blocks(operator) or rest[-1] is not None


@compiled(5, 6, stage=True, compile_if=_is_worth_compiling)
def sample_panel(
    interval: Interval,
    operator: Pencil,
    sweep: Sweep,
    row: Array,
    rate: Array,
    nodes: int,
    mesh: Mesh | None,
) -> tuple[Sweep, Panel]:
    """Sample one panel. `rate` is the unit in which an endless piece is measured."""
    if interval.is_time:
        return _in_time(interval, operator, sweep, row, rate, nodes)
    return _in_band(interval, operator, sweep, row, rate, nodes, mesh)


def signed_factors(interval: Interval, operator: Pencil, sweep: Sweep) -> tuple[Array, Array]:
    """`K₊` and `K₋` with `R = K₊ K₊ᵀ − K₋ K₋ᵀ` in `A P + P Aᵀ + R = 0`, from a finished sweep."""
    if interval.is_time:
        at_starts = side_by_side(sweep.actions[0::2])
        at_stops = side_by_side(sweep.actions[1::2])
        return operator.mass(at_starts), operator.mass(at_stops)
    # R = F B Bᵀ + B (F B)ᵀ is a difference of squares, which cancels least for terms of one size.
    B = sweep.state
    FB = operator.mass(sweep.actions)
    balance = lax.stop_gradient(xp.sqrt(safe_divisor(frobenius(FB)) / safe_divisor(frobenius(B))))
    return (balance * B + FB / balance) / 2**0.5, (balance * B - FB / balance) / 2**0.5


def _in_time(
    interval: Interval, operator: Pencil, sweep: Sweep, row: Array, rate: Array, nodes: int
) -> tuple[Sweep, Panel]:
    """Samples `√w e^{E⁻¹A t} x` from the state `x` at the panel's start."""
    lengths = xp.diff(xp.stack(interval.pieces(), 1).ravel(), prepend=xp.zeros(1, row.dtype))
    segment = row[0].astype(xp.int32)
    counted = segment % 2 == 1  # The others are gaps.
    step = xp.where(xp.isinf(lengths), 1 / rate, lengths)[segment] * (row[2] - row[1])
    fractions, weights = gauss_legendre(nodes, row.dtype)
    fractions = np.append(fractions, np.ones(1, row.dtype))
    states, drift = free_response(operator, sweep.state, step, fractions)
    at_nodes = states[:-1]
    at_end = states[-1]
    samples = at_nodes * safe_sqrt(xp.where(counted, step, 0) * weights)[:, None, None]
    following = Sweep(at_end, put(xp.array(sweep.actions), segment, at_end))

    # A transient that dies before the first node shows only against the starting state.
    missed = sweep.state - xp.tensordot(extrapolation_to_start(nodes, row.dtype), at_nodes, 1)
    fixed, at_end, step, missed = lax.stop_gradient((samples, at_end, step, missed))
    tail = frobenius(xp.tensordot(legendre_tail(nodes, row.dtype), fixed, 1))
    # In a gap only the last state matters, so its relative error is estimated on its own.
    size = xp.where(counted, frobenius(fixed), frobenius(at_end))
    error = tail**2 + drift * xp.where(counted, xp.sqrt(step), 1) * size
    error = error + xp.where(counted, step, 0) * fractions[0] * frobenius(missed) ** 2
    return following, Panel(samples, xp.where(counted, size**2, -(size**2)), error)


def band_nodes(
    low: Array, high: Array, first: Array, last: Array, rate: Array, nodes: int
) -> tuple[Array, Array]:
    """The frequencies between two fractions of a band, and the roots of their weights.

    The fraction `u` stands for `low + (high − low) u`, or for `low + (low + rate) u / (1 − u)` if
    the band has no end. The weights include the Gramian's factor `1/π`.
    """
    fractions, weights = gauss_legendre(nodes, first.dtype)
    endless = xp.isinf(high)
    width = xp.where(endless, low + rate, high - low)
    squeeze = xp.where(endless, (1 - first) - (last - first) * fractions, 1)
    roots = safe_sqrt((last - first) * weights * width / xp.pi) / squeeze
    return low + width * (first + (last - first) * fractions) / squeeze, roots


def _in_band(
    interval: Interval,
    operator: Pencil,
    sweep: Sweep,
    row: Array,
    rate: Array,
    nodes: int,
    mesh: Mesh | None,
) -> tuple[Sweep, Panel]:
    """Samples `√w (jνE − A)⁻¹ B`, whose two highest Legendre coefficients estimate the error."""
    piece = row[0].astype(xp.int32)
    low, high = (ends[piece] for ends in interval.pieces())
    frequencies, roots = band_nodes(low, high, row[1], row[2], rate, nodes)
    roots = weighted_roots(interval, piece, frequencies, roots)
    states = state_responses(operator, sweep.state, frequencies, mesh) * roots[:, None, None]
    acting = states
    factors = interval.input_factors(piece, frequencies, states.shape[2])
    if factors is not None:
        states = states @ factors
        acting = states @ factors.conj().mT
    fixed = lax.stop_gradient(states)
    tail = frobenius(xp.tensordot(legendre_tail(nodes, row.dtype), fixed, 1))
    panel = Panel(xp.concatenate([states.real, states.imag]), frobenius(fixed) ** 2, tail**2)
    return Sweep(sweep.state, sweep.actions + xp.tensordot(roots, acting.real, 1)), panel


def weighted_roots(interval: Interval, piece: Array, frequencies: Array, roots: Array) -> Array:
    """The roots of a band's quadrature weights, with those of a spectrum's density."""
    if not interval.is_spectrum:
        return roots
    return roots * safe_sqrt(xp.asarray(interval.weights(piece, frequencies)))
