"""The dense Gramian of an interval, and the right-hand side of its Lyapunov equation."""

from collections.abc import Callable
from typing import cast

from jaxqo._support.arrays import lax, xp
from jaxqo._support.modes import is_known_zero
from jaxqo._support.types import Array
from jaxqo.intervals.base import Interval
from jaxqo.linalg.dense.exponential import expm, finite_gramian
from jaxqo.linalg.dense.logarithm import band_integral
from jaxqo.linalg.dense.lyapunov import Lyapunov
from jaxqo.linalg.small import identity_like
from jaxqo.solvers.dense.spectra import Excitation

Integrator = Callable[[Array, bool], Array]
"""A map of a symmetric matrix `W`, for `A` or (if the flag is set) for `Aᵀ`."""


def right_hand_side(interval: Interval, equation: Lyapunov, stable: bool) -> Integrator:
    """`W ↦ R`, where the limited Gramian of `W = B Bᵀ` solves `A P + P Aᵀ + R = 0`.

    In time, `R = e^{A t₀} W e^{Aᵀ t₀} − e^{A t₁} W e^{Aᵀ t₁}` for each piece `[t₀, t₁]`. In a band,
    `R = F W + W Fᵀ` with the `band_integral` `F`. These are Gawronski and Juang's equations.
    """
    if interval.is_unlimited:
        return lambda W, transpose: W
    A = equation.A
    lower, upper = interval.pieces()
    if interval.is_time:
        ends = xp.concatenate([lower, upper])
        signs = xp.where(xp.isinf(ends), 0, xp.repeat(xp.array([1, -1], A.dtype), len(lower)))
        transitions = _transitions(A, xp.where(xp.isinf(ends), 0, ends))
        return lambda W, transpose: xp.tensordot(signs, _moved(transitions, W, transpose), 1)

    modal = equation.method != "sign"
    F: Array | int
    if interval.is_spectrum:
        F = Excitation.of(interval).source(A, identity_like(A), stable, modal)
    else:
        pieces = zip(lower, upper, strict=True)
        F = sum(band_integral(A, low, high, stable, modal) for low, high in pieces)

    def in_band(W: Array, transpose: bool) -> Array:
        half = (xp.transpose(F) if transpose else F) @ W
        return half + half.T

    return in_band


def source_of_inputs(interval: Interval, equation: Lyapunov, B: Array, stable: bool) -> Array:
    """`R` for `P`, under a spectrum in which each input has a density of its own."""
    excitation = Excitation.of(interval, B.shape[1])
    half = excitation.source(equation.A, B, stable, equation.method != "sign") @ B.T
    return half + half.T


def by_doubling(interval: Interval) -> bool:
    """Whether the Gramian is integrated, and not taken from its Lyapunov equation.

    The equation cancels on a short time interval, and is singular if two poles add to zero.
    Doubling has neither fault.
    """
    if interval.is_endless_time:
        return xp.size(interval.ends[0]) > 1
    return interval.is_time


def dense_gramian(interval: Interval, equation: Lyapunov, stable: bool) -> Integrator:
    """`W ↦ P`. `stable` promises that the matrix is stable if the interval needs that."""
    if not by_doubling(interval):
        limit = right_hand_side(interval, equation, stable)
        return lambda W, transpose: equation.solve(limit(W, transpose), transpose)
    starts, stops = interval.pieces()
    transitions = None if is_known_zero(starts) else _transitions(equation.A, starts)

    def integrate(W: Array, transpose: bool) -> Array:
        A = equation.A.T if transpose else equation.A
        at_starts = W[None] if transitions is None else _moved(transitions, W, transpose)
        pieces = (at_starts, stops - starts)
        return cast(Array, lax.map(lambda piece: finite_gramian(A, *piece), pieces).sum(0))

    return integrate


def _transitions(A: Array, times: Array) -> Array:
    """`e^{At}` for each time."""

    def transition(time: Array) -> Array:  # At zero, the first term keeps the derivative.
        return cast(Array, lax.cond(time == 0, lambda S: identity_like(S) + S, expm, time * A))

    return cast(Array, lax.map(transition, times))


def _moved(transitions: Array, W: Array, transpose: bool) -> Array:
    """`Φ W Φᵀ` for each transition matrix `Φ`, or `Φᵀ W Φ`."""
    if transpose:
        transitions = transitions.mT
    return transitions @ W @ transitions.mT
