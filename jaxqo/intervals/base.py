"""What solvers ask of an interval, and the bookkeeping of unions."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqo._support.tracing import has_tracer
from jaxqo.errors import IntervalError
from jaxqo.linalg.dense.lyapunov import Lyapunov
from jaxqo.linalg.pencil.operator import Operator

Integrator = Callable[[Array, bool], Array]
"""A map of a symmetric matrix `W`, for `A` or (if the flag is set) for `Aᵀ`."""


class Sweep(NamedTuple):
    """What passes from one quadrature panel to the next."""

    state: Array  # The state in time; the right-hand side in frequency.
    actions: Array  # The states at the ends of the pieces, or `F B`, so far.


class Panel(NamedTuple):
    """Weighted samples `(count, n, m)` of the response, with absolute measures of their quality."""

    samples: Array
    energy: Array  # Negative for a panel that is only crossed, and is not part of the integral.
    error: Array


class Interval(abc.ABC):
    """A set of times or frequencies: one piece, or a union of several."""

    @property
    @abc.abstractmethod
    def ends(self) -> tuple[Any, Any]:
        """The lower and the upper ends."""

    @property
    @abc.abstractmethod
    def needs_stability(self) -> bool:
        """Whether the Gramians exist for stable models only."""

    @property
    def error_needs_stability(self) -> bool:
        """Whether an unstable reduced model has an infinite error here."""
        return self.needs_stability

    @abc.abstractmethod
    def right_hand_side(self, equation: Lyapunov, stable: bool) -> Integrator:
        """`W ↦ R`, where the limited Gramian of `W = B Bᵀ` solves `A P + P Aᵀ + R = 0`."""

    def dense_gramian(self, equation: Lyapunov, stable: bool) -> Integrator:
        """`W ↦ P`. `stable` promises that the matrix is stable if the interval needs that."""
        limit = self.right_hand_side(equation, stable)
        return lambda W, transpose: equation.solve(limit(W, transpose), transpose)

    @abc.abstractmethod
    def laguerre_weights(self, terms: int, alpha: Array, damping: Array | None) -> Array:
        """`L` with `L Lᵀ = D̄`, the Gram matrix of the Laguerre functions on the interval."""

    @abc.abstractmethod
    def first_panels(self) -> list[tuple[float, float, float]]:
        """Rows `(segment, from, to)` that cover the interval, in fractions of each segment."""

    @abc.abstractmethod
    def begin_sweep(self, operator: Operator, B: Array) -> Sweep:
        """The state before the first panel."""

    @abc.abstractmethod
    def sample(
        self, operator: Operator, sweep: Sweep, row: Array, rate: Array, nodes: int, mesh: Any
    ) -> tuple[Sweep, Panel]:
        """Sample one panel. `rate` is the unit in which an endless piece is measured."""

    @abc.abstractmethod
    def signed_factors(self, operator: Operator, sweep: Sweep) -> tuple[Array, Array]:
        """`K₊` and `K₋` with `R = K₊ K₊ᵀ − K₋ K₋ᵀ`, from a finished sweep."""

    @abc.abstractmethod
    def trial_poles(self, ritz: np.ndarray) -> tuple[np.ndarray, float]:
        """Points where the resolvent must be right, given estimates of the poles, and the
        greatest length of axis that one point can stand for."""

    @abc.abstractmethod
    def harmless_growth(self) -> float:
        """The real part up to which a spurious pole cannot spoil the integrals."""

    @abc.abstractmethod
    def rates(self) -> list[float]:
        """The scales, in 1/s, that the known ends set."""

    @property
    @abc.abstractmethod
    def kind(self) -> str:
        """In words, all that a quadrature rule depends on apart from the ends' values."""

    def pieces(self) -> tuple[Array, Array]:
        """Sorted ends without overlap. Traced pieces cannot be dropped, so some may be empty."""
        lower, upper = (jnp.atleast_1d(end) for end in self.ends)
        if len(lower) == 1:
            return lower, upper
        order = jnp.argsort(lower)
        lower, upper = lower[order], upper[order]
        reached = jnp.concatenate([lower[:1] - 1, lax.cummax(upper)[:-1]])
        lower = jnp.where(reached > lower, reached, lower)
        upper = jnp.where(upper > lower, upper, lower)
        swallowed = jnp.isinf(lower)
        return jnp.where(swallowed, 1, lower), jnp.where(swallowed, 1, upper)

    def __repr__(self) -> str:
        ends = (end if has_tracer(end) else np.asarray(end).tolist() for end in self.ends)
        return f"{type(self).__name__}({', '.join(map(str, ends))})"


def checked_ends(kind: str, lower: Any, upper: Any) -> tuple[Any, Any]:
    """Valid ends; known unions come back sorted and merged."""
    if has_tracer(lower, upper):
        ends = jnp.broadcast_arrays(jnp.asarray(lower) * 1.0, jnp.asarray(upper) * 1.0)
        return ends[0], ends[1]
    given = f"{kind}({lower}, {upper})"
    try:
        lower, upper = (
            end.astype(float, casting="same_kind") for end in np.broadcast_arrays(lower, upper)
        )
    except (TypeError, ValueError):
        raise IntervalError(
            f"{given} needs two real numbers, or two lists of one length."
        ) from None
    if lower.ndim > 1 or lower.size == 0:
        raise IntervalError(f"{given} needs numbers or flat lists, with at least one piece.")
    if not np.all(np.isfinite(lower) & (lower >= 0)) or np.isnan(upper).any():
        raise IntervalError(f"{given} must begin at a finite value of 0 or more, and have no NaN.")
    if np.any(upper <= lower):
        raise IntervalError(f"{given} is empty or reversed; the lower end comes first.")
    merged: list[list[float]] = []
    for low, high in sorted(zip(lower.ravel().tolist(), upper.ravel().tolist(), strict=True)):
        if merged and low <= merged[-1][1]:
            merged[-1][1] = max(merged[-1][1], high)
        else:
            merged.append([low, high])
    lower, upper = merged[0] if len(merged) == 1 else np.transpose(merged)
    return lower, upper
