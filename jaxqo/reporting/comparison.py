"""A reduced model beside the full one: errors, stability and responses to a test input."""

import functools
from collections.abc import Mapping
from typing import TypeAlias, cast

import numpy as np

from jaxqo._support.arrays import on_host, to_host
from jaxqo._support.entry_points import entry_point
from jaxqo._support.limits import MAX_FULL_MODAL_DOFS
from jaxqo.analysis.frequency import frequency_response
from jaxqo.analysis.kernels import has_norm
from jaxqo.analysis.norms import Pair
from jaxqo.analysis.reference import Reference
from jaxqo.analysis.simulation import simulate
from jaxqo.analysis.vibration import natural_frequencies
from jaxqo.balancing.results import Gramians
from jaxqo.errors import OptionError
from jaxqo.intervals import working_interval
from jaxqo.intervals.base import Interval
from jaxqo.linalg.pencil.stability import growth
from jaxqo.linalg.small import side_by_side
from jaxqo.linalg.sparse.cache import cached_factors
from jaxqo.linalg.sparse.matrix import to_scipy
from jaxqo.models.base import System, require_comparable
from jaxqo.models.realization import Realization
from jaxqo.models.second_order import SecondOrderSystem
from jaxqo.preparation.pipeline import finite_poles
from jaxqo.reduction.results import Reduction
from jaxqo.reduction.truncations import Truncations

OtherOrders: TypeAlias = Mapping[int, Realization]
"""Reduced models by their order, for a curve of their errors."""

# These are enough for smooth curves.
_FREQUENCY_POINTS = 240
_TIME_POINTS = 301
_CURVE_ORDERS = 14
# Of a structure's median pole: one this near to zero belongs to a rigid-body mode.
_RIGID_BODY_POLE = 1e-3
_RIGID_BODY_GROWTH = 1e-6  # Of the same median: rounding can make such a pole this unstable.
_MODES_SHOWN = 16  # More would cost a large model more than the rest of its report.
_SAME_MODE = 0.05  # A reduced model's frequency that is further off stands for no one mode.
_FEWEST_SAMPLES = 8  # Of a discrete model's response: enough to see, and few enough to draw.
_MOST_SAMPLES = 5000
_TEST_PHASE = 25  # With no end in time, simulate this many radians: four periods of the test input.
# The reference model is this much more accurate than the smallest error that is drawn,
_REFERENCE_MARGIN = 1e-3
# but neither so accurate that rounding stops its solver, nor so coarse that a figure shows it.
_REFERENCE_TOLERANCES = (1e-11, 1e-5)


def reference_tolerance(reduction: Reduction) -> float:
    """The `tol` of a `Comparison` that resolves the errors up to twice this reduction's order."""
    values = np.asarray(reduction.singular_values)
    smallest = values[min(2 * cast(int, reduction.info.order), len(values) - 1)]
    return float(np.clip(_REFERENCE_MARGIN * smallest / (values[0] or 1), *_REFERENCE_TOLERANCES))


@entry_point
def other_orders(
    system: System, gramians: Gramians, result: Reduction, match_steady_state: bool
) -> dict[int, Realization]:
    """Plain truncations like `result` at up to twice its order, for a curve of their errors."""
    highest = 2 * max(cast(int, result.info.order), 1)
    second_order = isinstance(result.rom, SecondOrderSystem)
    options = gramians._options.truncating(highest, None, None, match_steady_state, second_order)
    with cached_factors():
        truncations = Truncations(system, gramians._balanced, options)
        step = truncations.step
        orders = np.unique(step * np.ceil(np.linspace(1, highest, _CURVE_ORDERS).round() / step))
        return {
            int(order): truncations.plain(int(order) - truncations.kept).model
            for order in orders
            if max(truncations.lowest, 1) <= order - truncations.kept <= truncations.highest
        }


def _lowest_frequencies(structure: SecondOrderSystem) -> np.ndarray:
    with_mass = int(np.count_nonzero(to_scipy(structure.mass).diagonal()))
    return np.asarray(natural_frequencies(structure, min(_MODES_SHOWN, with_mass)))


class Comparison:
    """The numbers behind a report. Each is computed when it is first asked for.

    A large model is replaced by a surrogate: a projection of the relative accuracy `tol`, which
    holds on the interval alone. Its responses are then shown on the interval alone.
    """

    def __init__(
        self, system: System, rom: System, interval: Interval | None = None, tol: float = 1e-8
    ):
        require_comparable(system, rom)
        self.system = system
        self.rom = rom
        self.interval = interval
        with on_host(), cached_factors():
            self._pair = Pair(
                *to_host((system, rom)), working_interval(interval, system.dtype), tol
            )
            self._reference = self._pair.reference
            self.poles = finite_poles(to_host(rom))
        self._in_time = interval is not None and interval.is_time
        self._in_band = interval is not None and interval.is_band
        lower, upper = (0.0, np.inf) if interval is None else interval.ends
        self._lower = np.atleast_1d(lower)
        self._upper = np.atleast_1d(upper)
        ends = np.append(self._lower, self._upper)
        self._finite_ends = ends[(ends > 0) & np.isfinite(ends)]

    @functools.cached_property
    def _uses_surrogate(self) -> bool:
        """Whether the full model was projected, or is a large structure cut to some modes."""
        full = self._pair.full
        if self._reference.model.size < full.size:
            return True
        has_constraints = full.kept is not None or bool(getattr(self.system, "_singularity", None))
        is_large = self.system.order > 2 * MAX_FULL_MODAL_DOFS
        return is_large and full.size < self.system.order and not has_constraints

    @functools.cached_property
    def _pole_frequencies(self) -> np.ndarray:
        """The sizes of the reduced model's poles in rad/s, which set the range of the figures."""
        poles = self.poles[self.poles != 0]
        if self.system.dt is not None:
            poles = np.log(poles) / self.system.dt
        if not poles.any():
            return np.ones(1)
        return np.asarray(abs(poles[poles != 0]))

    @functools.cached_property
    def outputs_measured(self) -> tuple[np.ndarray, np.ndarray]:
        """The H2 error and the H2 norm of each output."""
        with on_host(), cached_factors():
            return self._pair.errors(), self._reference.norms()

    @functools.cached_property
    def figures(self) -> dict[str, float | bool | list[float]]:
        """The H2 norm and error on the interval, and the reduced model's stability."""
        errors, norms = self.outputs_measured
        error = float(np.hypot.reduce(errors))
        norm = float(np.hypot.reduce(norms))
        relative_error = 0.0
        if norm:
            relative_error = error / norm
        elif error:
            relative_error = np.inf

        discrete = self.system.dt is not None
        growth_rates = growth(self.poles, discrete)
        fastest = float(growth_rates.max(initial=-np.inf))
        if isinstance(self.rom, SecondOrderSystem):  # Rigid-body modes do not count as unstable.
            typical = np.median(abs(self.poles))
            is_slow = abs(self.poles) <= _RIGID_BODY_POLE * typical
            is_rigid = is_slow & (growth_rates <= _RIGID_BODY_GROWTH * typical)
            growth_rates = growth_rates[~is_rigid]

        figures: dict[str, float | bool | list[float]] = {
            "h2_norm": norm,
            "h2_error": error,
            "relative_h2_error": relative_error,
            "output_errors": (errors / np.where(norms > 0, norms, 1)).tolist(),
            "stable": bool((growth_rates < 0).all()),
        }
        if discrete:
            figures["largest_modulus"] = fastest + 1
        else:
            figures["largest_real_part"] = fastest
        return figures

    def errors_of(self, models: OtherOrders) -> dict[int, float]:
        """The relative H2 error of other reduced models, by their order."""
        _, norms = self.outputs_measured
        norm = np.hypot.reduce(norms) or 1
        kept = self._pair.full.kept
        if kept is not None and not has_norm(kept, self._pair.limit, self._pair.full.is_discrete):
            return {}
        return {
            order: float(np.hypot.reduce(self._reference.errors(model)) / norm)
            for order, model in models.items()
        }

    def natural_frequencies(self) -> dict[int, tuple[float, float | None]]:
        """A structure's lowest elastic ones in the band, by mode, and the reduced model's match.

        The match is `None` for a mode that was not kept, such as one that no input excites.
        """
        if not isinstance(self.system, SecondOrderSystem):
            return {}
        try:
            full = _lowest_frequencies(self.system)
            reduced = abs(self.poles[self.poles.imag > 0])
            if isinstance(self.rom, SecondOrderSystem):  # Its poles would miss overdamped modes.
                reduced = _lowest_frequencies(self.rom)
        except OptionError:  # Constraints leave fewer modes than there are masses.
            return {}
        is_shown = full > _RIGID_BODY_POLE * np.nanmax(full)
        if self._in_band:
            is_shown &= ((self._lower <= full[:, None]) & (full[:, None] <= self._upper)).any(1)

        matches: dict[int, float] = {}
        for frequency in reduced:
            gaps = np.nan_to_num(abs(full - frequency), nan=np.inf)
            mode = int(gaps.argmin())
            if gaps[mode] < abs(matches.get(mode, (1 + _SAME_MODE) * full[mode]) - full[mode]):
                matches[mode] = float(frequency)
        return {int(k) + 1: (float(full[k]), matches.get(int(k))) for k in np.flatnonzero(is_shown)}

    def full_poles(self) -> np.ndarray | None:
        """The poles of the full model, if measuring the error has found them already."""
        form = self._reference.form
        if form is None or self._uses_surrogate:
            return None
        poles = np.asarray(form.own_poles)
        if self.system.dt is None:
            return poles
        return np.asarray((1 + poles) / (1 - poles))  # Undo the bilinear transform.

    @functools.cached_property
    def test_frequency(self) -> float:
        """The `ω` of the test input `cos ωt`: mid-band, or slow enough for the time interval."""
        slowest_pole = float(self._pole_frequencies.min())
        if self._in_band:
            low = float(self._lower[0])
            high = float(self._upper[0])
            if np.isfinite(high):
                return (low + high) / 2
            return 2 * low if low else slowest_pole
        if self._finite_ends.size:
            return float(1.5 / self._finite_ends.max())  # About a quarter of a period.
        return 2 * slowest_pole

    @functools.cached_property
    def times(self) -> np.ndarray:
        """The times of the simulation. They run past the interval, unless a surrogate is used."""
        if not self._in_time or np.isinf(self._upper).any():
            end = _TEST_PHASE / self.test_frequency
        elif self._uses_surrogate:
            end = self._upper.max()
        else:
            end = 1.5 * self._upper.max()
        dt = self.system.dt
        if dt is None:
            return np.linspace(0, end, _TIME_POINTS)
        steps = int(np.clip(end / dt, _FEWEST_SAMPLES, _MOST_SAMPLES))
        return dt * np.arange(steps + 1)

    @functools.cached_property
    def frequencies(self) -> np.ndarray:
        """The frequencies of the responses: around the band, or else around the poles."""
        ceiling = np.inf
        if self._in_band and self._finite_ends.size:
            scales = self._finite_ends
            margin = 10
            if self._uses_surrogate:  # It holds within the band alone.
                ceiling = self._upper.max()
                if scales.size > 1:
                    margin = 1
        else:
            scales = self._pole_frequencies
            margin = 3
        if self.system.dt is not None:
            ceiling = min(ceiling, np.pi / self.system.dt)  # The Nyquist frequency.
        highest = min(scales.max() * margin, ceiling)
        lowest = min(scales.min() / margin, highest / 1.01)  # The range must not be empty.
        return np.geomspace(lowest, highest, _FREQUENCY_POINTS)

    def outputs(self) -> list[np.ndarray] | None:
        """Both models' outputs at `times`, with the test input on every channel."""
        if self._uses_surrogate and self._in_band:
            return None
        u = np.outer(np.cos(self.test_frequency * self.times), np.ones(self.system.inputs))
        with on_host():
            full = self._reference.model.to_system() if self._uses_surrogate else self.system
        return [np.asarray(simulate(model, u, self.times)) for model in (full, self.rom)]

    def gains(self) -> list[tuple[np.ndarray, np.ndarray]] | None:
        """Both models' linear and quadratic responses at `frequencies`."""
        if self._uses_surrogate and self._in_time:
            return None
        if self._pair.full.kept is not None:
            respond = functools.partial(frequency_response, frequencies=self.frequencies)
            return [
                (np.asarray(respond(model)), np.asarray(respond(model, quadratic=True)))
                for model in (self.system, self.rom)
            ]
        with on_host():
            reduced = Reference(self._pair.reduced, self._pair.limit)
            return [self._gains(self._reference), self._gains(reduced)]

    def _gains(self, reference: Reference) -> tuple[np.ndarray, np.ndarray]:
        """`C X + D` and `Xᴴ M X` for each output, where `X = (jωE − A)⁻¹ B`."""
        X = reference.responses(self.frequencies)
        points, states, _ = X.shape
        outputs = reference.model.outputs
        quadratic = []
        for M in outputs.M:
            if M is None:
                MX = 0 * X
            else:
                MX = np.asarray(M @ side_by_side(X)).reshape(states, points, -1).swapaxes(0, 1)
            quadratic.append(X.conj().mT @ MX)
        return np.asarray(outputs.C @ X + outputs.D), np.stack(quadratic, 1)
