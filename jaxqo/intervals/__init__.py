"""Where a reduced model is to be accurate."""

import numpy as np

from jaxqo._support.tracing import has_tracer
from jaxqo._support.types import DType
from jaxqo.errors import IntervalError
from jaxqo.intervals.band import FrequencyBand, Unlimited
from jaxqo.intervals.base import Interval
from jaxqo.intervals.spectrum import Spectrum
from jaxqo.intervals.time import TimeInterval

__all__ = ["FrequencyBand", "Interval", "Spectrum", "TimeInterval", "Unlimited", "working_interval"]


def working_interval(interval: Interval | None, dtype: DType) -> Interval:
    """A user's interval with its ends in the system's type. `None` is `Unlimited`."""
    if interval is None:
        interval = Unlimited()
    if not isinstance(interval, Interval):
        raise IntervalError(
            f"The interval must be TimeInterval(start, stop), FrequencyBand(low, high), a "
            f"Spectrum or None, not {interval!r}."
        )
    interval = interval.astype(dtype)
    if has_tracer(interval):
        return interval
    lower, upper = interval.ends
    if np.any(lower >= upper):
        raise IntervalError(f"{interval} is empty in {np.dtype(dtype)}; widen it or use float64.")
    return interval
