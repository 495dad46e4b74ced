"""What every interval is, and the bookkeeping of unions."""

import abc
from collections.abc import Sequence
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxqo._support.arrays import lax, xp
from jaxqo._support.checks import refuse_masked
from jaxqo._support.tracing import has_tracer
from jaxqo._support.types import Array, DType, PyTree, Real
from jaxqo.errors import IntervalError

_ON_A_SAMPLE = 1e-9  # In samples: an end this near to one is meant to be on it.

Ends: TypeAlias = Real | Sequence[float]


class Interval(abc.ABC):
    """A set of times or frequencies: one piece, or a union of several."""

    @property
    @abc.abstractmethod
    def ends(self) -> tuple[Real, Real]:
        """The lower and the upper ends."""

    @property
    @abc.abstractmethod
    def needs_stability(self) -> bool:
        """Whether poles must be stable for the Gramians to solve their Lyapunov equations."""

    @property
    def error_needs_stability(self) -> bool:
        """Whether the integrals themselves diverge for an unstable model."""
        return self.needs_stability

    @property
    def is_unlimited(self) -> bool:
        """Whether this stands for `interval=None`."""
        return False

    @property
    def is_time(self) -> bool:
        """Whether this is a set of times."""
        return False

    @property
    def is_finite_time(self) -> bool:
        """Whether this is a set of times with an end, on which any poles have a Gramian."""
        return self.is_time and not self.is_endless_time

    @property
    def is_endless_time(self) -> bool:
        """Whether this is a set of times that was given with a concrete, infinite end."""
        return False

    @property
    def is_band(self) -> bool:
        """Whether this is a set of frequencies that the user has named."""
        return False

    @property
    def is_spectrum(self) -> bool:
        """Whether this is a band with a weight for each frequency."""
        return False

    @property
    def piece_count(self) -> int:
        return np.size(self.ends[0])

    @property
    def extra_panels(self) -> int:
        """What a quadrature rule may take beyond its budget, for the segments of a long table."""
        return 0

    @property
    def inputs(self) -> int | None:
        """The number of inputs, if each has a density of its own."""
        return None

    def astype(self, dtype: DType) -> "Interval":
        arrays = jnp if has_tracer(self) else np
        return cast(Interval, jax.tree.map(lambda end: arrays.asarray(end, dtype), self))

    def warped(self, dt: float) -> "Interval":
        """A band on the axis `tan(ω dt / 2)` of the bilinear map."""
        if self.is_unlimited:
            return self
        return cast(Interval, jax.tree.map(lambda end: warped_frequency(end, dt), self))

    def weights(self, piece: Array | int, frequencies: Array) -> Real:
        """How much these frequencies of a band's pieces count, relative to a plain band's."""
        return 1.0

    def peak_weight(self) -> Real:
        return 1.0

    def singularities(self) -> np.ndarray:
        """Points `s` near which the weights are not smooth, as if those were poles."""
        return np.zeros(0)

    def on_inputs(self) -> "Interval":
        """The interval for the columns of `B` themselves, to which `input_factors` apply."""
        return self

    def input_factors(self, piece: Array | int, frequencies: Array, count: int) -> Array | None:
        """`L` at each frequency, where `count` columns have `L Lᴴ` times the shared weight."""
        return None

    @property
    def starts_late(self) -> bool:
        """Whether this is a concrete set of times that leaves out some before its end."""
        return False

    def from_zero(self) -> "Interval":
        """All times up to the end of a time interval. Any other interval is itself."""
        return self

    @property
    def is_bounded_band(self) -> bool:
        """Whether this is a band that is not known to reach infinity."""
        return False

    @property
    @abc.abstractmethod
    def kind(self) -> str:
        """In words, all that a plan depends on apart from the ends' values."""

    @abc.abstractmethod
    def rates(self) -> list[float]:
        """The scales, in 1/s, that the concrete ends set."""

    def support(self) -> tuple[np.ndarray, np.ndarray]:
        """The concrete lower and upper ends of the stretches that have any weight."""
        lower, upper = self.ends
        return np.atleast_1d(lower), np.atleast_1d(upper)

    def outer_ends(self) -> tuple[Array, Array]:
        """The first and the last point that have any weight, also under a trace."""
        lower, upper = (xp.asarray(end) for end in self.ends)
        return lower.min(), upper.max()

    def pieces(self) -> tuple[Array, Array]:
        """Sorted ends without overlap. Traced pieces cannot be dropped, so some may be empty."""
        lower, upper = (xp.atleast_1d(end) for end in self.ends)
        if len(lower) == 1:
            return lower, upper
        order = xp.argsort(lower)
        lower = lower[order]
        upper = upper[order]
        # Each piece starts no sooner than all earlier ones have ended.
        reached = xp.concatenate([lower[:1] - 1, lax.cummax(upper)[:-1]])
        lower = xp.where(reached > lower, reached, lower)
        upper = xp.where(upper > lower, upper, lower)
        swallowed = xp.isinf(lower)  # By an earlier piece without end.
        return xp.where(swallowed, 1, lower), xp.where(swallowed, 1, upper)

    def samples(self, dt: float) -> tuple[Array, Array]:
        """For each piece of a time interval, its first sample and the one after its last."""
        first, last = (lax.stop_gradient(end) / dt for end in self.pieces())
        shrink = 1 - 4 * float(np.finfo(first.dtype).eps)
        return xp.ceil(first * shrink - _ON_A_SAMPLE), xp.ceil(last * shrink - _ON_A_SAMPLE)

    def __repr__(self) -> str:
        ends = (end if has_tracer(end) else np.asarray(end).tolist() for end in self.ends)
        return f"{type(self).__name__}({', '.join(map(str, ends))})"


def warped_frequency(frequency: Array, dt: float) -> Array:
    """`tan(ω dt / 2)`: infinity at the Nyquist frequency, and NaN for a finite one beyond it."""
    excess = frequency * dt / np.pi - 1
    rounding = 4 * float(np.finfo(frequency.dtype).eps)
    top = excess > -rounding
    warped = xp.where(top, xp.inf, xp.tan(xp.where(top, 0, frequency) * (dt / 2)))
    return xp.where(xp.isfinite(frequency) & (excess > rounding), xp.nan, warped)


def checked_ends(kind: str, lower: PyTree, upper: PyTree) -> tuple[Real, Real]:
    """Valid ends; concrete unions come back sorted and merged."""
    if has_tracer(lower, upper):
        ends = jnp.broadcast_arrays(jnp.asarray(lower) * 1.0, jnp.asarray(upper) * 1.0)
        return ends[0], ends[1]
    refuse_masked(f"An end of the {kind}", (lower, upper), IntervalError)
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
    if len(merged) == 1:
        return merged[0][0], merged[0][1]
    lower, upper = np.transpose(merged)
    return lower, upper
