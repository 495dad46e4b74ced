"""Time intervals."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqo._support.tracing import assign, has_tracer, pytree, static
from jaxqo.intervals.base import Integrator, Interval, Panel, Sweep, checked_ends
from jaxqo.linalg.dense.exponential import expm, finite_gramian
from jaxqo.linalg.dense.lyapunov import Lyapunov
from jaxqo.linalg.flow import free_response
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.rules import (
    extrapolation_to_start,
    gauss_legendre,
    laguerre_functions,
    legendre_tail,
)
from jaxqo.linalg.small import frobenius, identity_like, safe_sqrt, side_by_side


@pytree
class TimeInterval(Interval):
    """The times `start ≤ t ≤ stop`, where `P = ∫ e^{At} B Bᵀ e^{Aᵀt} dt`.

    `stop` may be infinite. Lists of ends give the union of their pieces.

    Example:
        >>> TimeInterval([3, 0, 0.5], [4, 1, 2])
        TimeInterval([0.0, 3.0], [2.0, 4.0])
    """

    start: Any
    stop: Any
    endless: bool = static()

    def __init__(self, start: Any, stop: Any):
        endless = not has_tracer(stop)
        start, checked = checked_ends("TimeInterval", start, stop)
        assign(self, start=start, stop=checked, endless=endless and bool(np.isinf(stop).any()))

    @property
    def ends(self) -> tuple[Any, Any]:
        return self.start, self.stop

    @property
    def needs_stability(self) -> bool:
        return self.endless

    @property
    def kind(self) -> str:
        return f"time interval of {np.size(self.start)} piece(s)" + " without end" * self.endless

    def harmless_growth(self) -> float:
        return -np.inf if self.endless else 0.5 / float(np.max(self.stop))

    def rates(self) -> list[float]:
        return [1 / float(end) for end in np.append(*self.ends) if 0 < end < np.inf]

    def right_hand_side(self, equation: Lyapunov, stable: bool) -> Integrator:
        A, (starts, stops) = equation.A, self.pieces()
        ends = jnp.concatenate([starts, stops])
        signs = jnp.where(jnp.isinf(ends), 0, jnp.repeat(jnp.array([1, -1], A.dtype), len(starts)))
        transitions = _transitions(A, jnp.where(jnp.isinf(ends), 0, ends))
        return lambda W, transpose: jnp.tensordot(signs, _moved(transitions, W, transpose), 1)

    def dense_gramian(self, equation: Lyapunov, stable: bool) -> Integrator:
        if self.endless and jnp.size(self.start) == 1:
            return super().dense_gramian(equation, stable)
        # The Lyapunov equation cancels on a short interval and is singular if two poles add
        # to zero. Doubling has neither fault.
        starts, stops = self.pieces()
        transitions = _transitions(equation.A, starts)

        def integrate(W: Array, transpose: bool) -> Array:
            A = equation.A.T if transpose else equation.A
            pieces = (_moved(transitions, W, transpose), stops - starts)
            return lax.map(lambda piece: finite_gramian(A, *piece), pieces).sum(0)

        return integrate

    def laguerre_weights(self, terms: int, alpha: Array, damping: Array | None) -> Array:
        # In u = √(2αt) the functions oscillate evenly, and they die out soon after u² = 4N.
        nodes, weights = gauss_legendre(int(2.5 * terms) + 48, alpha.dtype)
        growth = 0 if damping is None else damping / (2 * alpha)
        lifetime = (4 * terms + 24 * terms ** (1 / 3) + 30) * (1 + 8 * lax.stop_gradient(growth))

        def piece(start: Array, stop: Array) -> Array:
            first = 2 * alpha * start
            finite = 2 * alpha * jnp.where(jnp.isinf(stop), start, stop - start)
            length = jnp.where(jnp.isinf(stop), lifetime, jnp.minimum(finite, lifetime))
            x = first + length * nodes**2
            functions = laguerre_functions(terms, x, (growth - 0.5) * x)
            return functions * safe_sqrt(2 * length * nodes * weights)

        return side_by_side(jax.vmap(piece)(*self.pieces()))

    def first_panels(self) -> list[tuple[float, float, float]]:
        # Even segments are the gaps before the pieces, crossed only to carry the state along.
        return [(segment, 0.0, 1.0) for segment in range(2 * np.size(self.start))]

    def begin_sweep(self, operator: Operator, B: Array) -> Sweep:
        return Sweep(operator.unmass(B), jnp.zeros((2 * jnp.size(self.start), *B.shape), B.dtype))

    def sample(
        self, operator: Operator, sweep: Sweep, row: Array, rate: Array, nodes: int, mesh: Any
    ) -> tuple[Sweep, Panel]:
        lengths = jnp.diff(jnp.stack(self.pieces(), 1).ravel(), prepend=jnp.zeros(1, row.dtype))
        segment = row[0].astype(jnp.int32)
        step = jnp.where(jnp.isinf(lengths), 1 / rate, lengths)[segment] * (row[2] - row[1])
        fractions, weights = gauss_legendre(nodes, row.dtype)
        fractions = np.append(fractions, np.ones(1, row.dtype))
        states, drift = free_response(operator, sweep.state, step, fractions)
        counted = segment % 2 == 1
        samples = states[:-1] * safe_sqrt(counted * step * weights)[:, None, None]

        # A transient that dies before the first node shows only against the starting state.
        missed = sweep.state - jnp.tensordot(
            extrapolation_to_start(nodes, row.dtype), states[:-1], 1
        )
        fixed, last, step, missed = lax.stop_gradient((samples, states[-1], step, missed))
        tail = frobenius(jnp.tensordot(legendre_tail(nodes, row.dtype), fixed, 1))
        # In a gap only the last state matters, so its relative error is judged on its own.
        size = jnp.where(counted, frobenius(fixed), frobenius(last))
        error = tail**2 + drift * jnp.where(counted, jnp.sqrt(step), 1) * size
        error = error + counted * step * fractions[0] * frobenius(missed) ** 2
        sweep = Sweep(states[-1], sweep.actions.at[segment].set(states[-1]))
        return sweep, Panel(samples, jnp.where(counted, size**2, -(size**2)), error)

    def signed_factors(self, operator: Operator, sweep: Sweep) -> tuple[Array, Array]:
        at_starts, at_stops = side_by_side(sweep.actions[0::2]), side_by_side(sweep.actions[1::2])
        return operator.mass(at_starts), operator.mass(at_stops)

    def trial_poles(self, ritz: np.ndarray) -> tuple[np.ndarray, float]:
        # Accuracy on the line Re s = 1/T is accuracy for a few times T.
        return abs(ritz.real) + 1 / np.max(self.stop) + 1j * abs(ritz.imag), np.inf


def _transitions(A: Array, times: Array) -> Array:
    def transition(time: Array) -> Array:  # At zero, the first term keeps the derivative.
        return lax.cond(time == 0, lambda S: identity_like(S) + S, expm, time * A)

    return lax.map(transition, times)


def _moved(transitions: Array, W: Array, transpose: bool) -> Array:
    transitions = transitions.mT if transpose else transitions
    return transitions @ W @ transitions.mT
