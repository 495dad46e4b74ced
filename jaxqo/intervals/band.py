"""Frequency bands, and the band of all frequencies."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqo._support.tracing import assign, pytree
from jaxqo.intervals.base import Integrator, Interval, Panel, Sweep, checked_ends
from jaxqo.linalg.dense.logarithm import band_integral
from jaxqo.linalg.dense.lyapunov import Lyapunov
from jaxqo.linalg.flow import has_exponential
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.rules import gauss_legendre, legendre_tail
from jaxqo.linalg.small import frobenius, nonzero, safe_sqrt, side_by_side
from jaxqo.sharding import map_over


@pytree
class FrequencyBand(Interval):
    """The frequencies `low ≤ |ν| ≤ high` in rad/s, where
    `P = (1/2π) ∫ (jνI − A)⁻¹ B Bᵀ (jνI − A)⁻ᴴ dν`.

    `high` may be infinite. Lists of ends give the union of their pieces.

    Example:
        >>> FrequencyBand(1, 2)
        FrequencyBand(1.0, 2.0)
    """

    low: Any
    high: Any

    def __init__(self, low: Any, high: Any):
        low, high = checked_ends("FrequencyBand", low, high)
        assign(self, low=low, high=high)

    @property
    def ends(self) -> tuple[Any, Any]:
        return self.low, self.high

    @property
    def needs_stability(self) -> bool:
        return True

    @property
    def error_needs_stability(self) -> bool:
        return isinstance(self, Unlimited)  # On a band, the integral exists whatever the poles are.

    @property
    def kind(self) -> str:
        return f"band of {np.size(self.low)} piece(s)"

    def harmless_growth(self) -> float:
        return -np.inf if self.error_needs_stability else np.inf

    def rates(self) -> list[float]:
        return [float(end) for end in np.append(*self.ends) if 0 < end < np.inf]

    def right_hand_side(self, equation: Lyapunov, stable: bool) -> Integrator:
        pieces, modal = zip(*self.pieces(), strict=True), equation.method != "sign"
        F = sum(band_integral(equation.A, low, high, stable, modal) for low, high in pieces)

        def limit(W: Array, transpose: bool) -> Array:
            half = (jnp.transpose(F) if transpose else F) @ W
            return half + half.T

        return limit

    def laguerre_weights(self, terms: int, alpha: Array, damping: Array | None) -> Array:
        # With θ = 2 arctan(ν/α), D̄ₖₗ = (1/π) ∫ (−1)^{k−l} cos((k − l) θ) dθ.
        nodes, weights = gauss_legendre(int(0.9 * terms) + 24, alpha.dtype)
        k = np.arange(terms, dtype=alpha.dtype)[:, None]

        def piece(low: Array, high: Array) -> Array:
            endless = jnp.isinf(high)
            high = jnp.where(endless, low + 1, high)
            finite = jnp.arctan2(alpha * (high - low), alpha**2 + low * high)
            width = 2 * jnp.where(endless, jnp.arctan2(alpha, low), finite)
            phase = k * (2 * jnp.arctan2(low, alpha) + width * nodes)
            size = (-1) ** k * safe_sqrt(width * weights / jnp.pi)
            return jnp.stack([size * jnp.cos(phase), size * jnp.sin(phase)])

        return side_by_side(jax.vmap(piece)(*self.pieces()))

    def first_panels(self) -> list[tuple[float, float, float]]:
        return [(segment, 0.0, 1.0) for segment in range(np.size(self.low))]

    def begin_sweep(self, operator: Operator, B: Array) -> Sweep:
        return Sweep(B, jnp.zeros_like(B))

    def sample(
        self, operator: Operator, sweep: Sweep, row: Array, rate: Array, nodes: int, mesh: Any
    ) -> tuple[Sweep, Panel]:
        low, high = (ends[row[0].astype(jnp.int32)] for ends in self.pieces())
        fractions, weights = gauss_legendre(nodes, row.dtype)
        u = row[1] + (row[2] - row[1]) * fractions
        endless = jnp.isinf(high)
        width = jnp.where(endless, low + rate, high - low)
        squeeze = jnp.where(endless, (1 - row[1]) - (row[2] - row[1]) * fractions, 1)
        roots = safe_sqrt((row[2] - row[1]) * weights * width / jnp.pi) / squeeze

        def respond(frequency: Array) -> Array:
            return operator.factor(1j * frequency).solve(sweep.state)

        batch = nodes if has_exponential(operator) else None
        states = map_over(respond, low + width * u / squeeze, mesh, batch) * roots[:, None, None]
        fixed = lax.stop_gradient(states)
        tail = frobenius(jnp.tensordot(legendre_tail(nodes, row.dtype), fixed, 1))
        panel = Panel(jnp.concatenate([states.real, states.imag]), frobenius(fixed) ** 2, tail**2)
        return Sweep(sweep.state, sweep.actions + jnp.tensordot(roots, states.real, 1)), panel

    def signed_factors(self, operator: Operator, sweep: Sweep) -> tuple[Array, Array]:
        B, FB = sweep.state, operator.mass(sweep.actions)
        balance = lax.stop_gradient(jnp.sqrt(nonzero(frobenius(FB)) / nonzero(frobenius(B))))
        return (balance * B + FB / balance) / 2**0.5, (balance * B - FB / balance) / 2**0.5

    def trial_poles(self, ritz: np.ndarray) -> tuple[np.ndarray, float]:
        points = []
        for low, high in zip(np.atleast_1d(self.low), np.atleast_1d(self.high), strict=True):
            top = min(high, 4 * max(abs(ritz).max(), low))
            grid = low + (top - low) * np.sin(np.linspace(0, np.pi / 2, 17)) ** 2
            points += [grid, np.clip(abs(ritz), low, top), np.clip(abs(ritz.imag), low, top)]
        return 1j * np.concatenate(points), float(np.sum(self.high - self.low))


@pytree
class Unlimited(FrequencyBand):
    """All times, which is all frequencies: what `interval=None` means."""

    def __init__(self) -> None:
        assign(self, low=0.0, high=np.inf)

    def right_hand_side(self, equation: Lyapunov, stable: bool) -> Integrator:
        return lambda W, transpose: W

    def laguerre_weights(self, terms: int, alpha: Array, damping: Array | None) -> Array:
        return jnp.eye(terms, dtype=alpha.dtype)

    def trial_poles(self, ritz: np.ndarray) -> tuple[np.ndarray, float]:
        return abs(ritz.real) + 1j * abs(ritz.imag), np.inf
