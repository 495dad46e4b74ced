"""A reduced model beside the full one: errors, stability and responses to a test input."""

import functools
from typing import Any

import numpy as np

from jaxqo.analysis.frequency import frequency_response
from jaxqo.analysis.norms import h2_error, h2_norm
from jaxqo.analysis.simulation import simulate
from jaxqo.intervals import FrequencyBand, Interval, TimeInterval
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.pencil.spectrum import poles
from jaxqo.models.base import require_comparable
from jaxqo.models.system import LQOSystem

_LARGE = 10_000  # Beyond this, each frequency is a sizeable factorisation.


class Comparison:
    """Each quantity is computed when it is first asked for."""

    def __init__(self, system: LQOSystem, rom: LQOSystem, interval: Interval | None = None):
        require_comparable(system, rom)
        self.system, self.rom, self.interval = system, rom, interval
        self.poles = poles(Operator.of(rom.A, rom.E))
        ends = np.zeros(0) if interval is None else np.append(*interval.ends)
        self._ends = ends[(ends > 0) & np.isfinite(ends)]
        self._rates = abs(self.poles[self.poles != 0]) if self.poles.any() else np.ones(1)

    @functools.cached_property
    def figures(self) -> dict[str, Any]:
        """The H2 norm and error on the interval, and the reduced model's stability."""
        norm = float(h2_norm(self.system, self.interval))
        error = float(h2_error(self.system, self.rom, self.interval))
        return {
            "h2_norm": norm,
            "h2_error": error,
            "relative_h2_error": error / norm if norm else np.inf if error else 0.0,
            "stable": bool(self.poles.real.max() < 0),
            "largest_real_part": float(self.poles.real.max()),
        }

    @functools.cached_property
    def test_frequency(self) -> float:
        """That of the test input `cos ωt`: mid-band, or slow enough for the time interval."""
        if isinstance(self.interval, FrequencyBand):
            low, high = (float(np.ravel(end)[0]) for end in self.interval.ends)
            return (low + high) / 2 if np.isfinite(high) else 2 * low or self._rates.min()
        return float(1.5 / self._ends.max() if self._ends.size else 2 * self._rates.min())

    @functools.cached_property
    def times(self) -> np.ndarray:
        limited = isinstance(self.interval, TimeInterval) and not self.interval.endless
        return np.linspace(0, 1.5 * self._ends.max() if limited else 25 / self.test_frequency, 301)

    @functools.cached_property
    def frequencies(self) -> np.ndarray:
        banded = isinstance(self.interval, FrequencyBand) and self._ends.size
        scales, margin = (self._ends, 10) if banded else (self._rates, 3)
        points = 40 if self.system.order > _LARGE else 240
        return np.geomspace(scales.min() / margin, scales.max() * margin, points)

    def outputs(self) -> list[np.ndarray]:
        """Both models' outputs at `times`, with the test input on every channel."""

        def u(t: Any) -> Any:
            return np.full(self.system.inputs, np.cos(self.test_frequency * t))

        return [np.asarray(simulate(model, u, self.times)) for model in (self.system, self.rom)]

    def gains(self, quadratic: bool) -> list[np.ndarray]:
        """Both models' responses at `frequencies`."""
        return [
            np.asarray(frequency_response(model, self.frequencies, quadratic=quadratic))
            for model in (self.system, self.rom)
        ]
