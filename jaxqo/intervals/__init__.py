"""Where a reduced model is to be accurate. Each kind owns its weights and right-hand sides."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqo._support.tracing import has_tracer
from jaxqo.errors import IntervalError
from jaxqo.intervals.band import FrequencyBand, Unlimited
from jaxqo.intervals.base import Interval
from jaxqo.intervals.time import TimeInterval

__all__ = ["FrequencyBand", "Interval", "TimeInterval", "Unlimited", "working_interval"]


def working_interval(interval: Any, dtype: Any) -> Interval:
    """A user's interval with its ends in the system's type. `None` is `Unlimited`."""
    if interval is None:
        interval = Unlimited()
    if not isinstance(interval, Interval):
        raise IntervalError(
            f"The interval must be TimeInterval(start, stop), FrequencyBand(low, high) or None, "
            f"not {interval!r}."
        )
    xp = jnp if has_tracer(interval) else np
    interval = jax.tree.map(lambda end: xp.asarray(end, dtype), interval)
    if xp is np and np.any(interval.ends[0] >= interval.ends[1]):
        raise IntervalError(f"{interval} is empty in {np.dtype(dtype)}; widen it or use float64.")
    return interval
