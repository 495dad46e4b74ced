"""Figures of a spectrum, and of the response to it."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxqo._support.extras import optional_import
from jaxqo._support.types import Array
from jaxqo.errors import OptionError
from jaxqo.intervals import Spectrum
from jaxqo.reporting.plot import (
    Axes,
    as_plain_text,
    finished,
    frequency_unit,
    labelled,
    new_axes,
)

_FIRST_POINTS = 400
# Each round puts these points around every peak, on a quarter of the last spacing.
_AROUND_A_PEAK = np.array([-0.75, -0.5, -0.25, 0.25, 0.5, 0.75])
_MOST_ROUNDS = 10  # Enough for a damping ratio of 1e-7.
_RESOLVED = 0.9  # A peak is drawn well if its neighbours are this fraction of it.
_FEW_DECADES = 2.5
_SHOWN_DECADES = 9  # Below the highest peak. An antiresonance must not set the scale.


def spectrum(spectra: Spectrum | Mapping[str, Spectrum], *, ax: Axes = None) -> Axes:
    """The density of each input on log-log axes, with its RMS. It is per Hz if it was given so."""
    items = labelled(spectra, "")
    curves = {}
    for label, item in items.items():
        frequencies = np.asarray(item.frequencies)
        density = np.asarray(item.density)
        variance = np.asarray(item.variance)
        if density.ndim == 3:
            density = np.einsum("kii->ki", density).real
            variance = variance.diagonal().real
        columns = density.reshape(len(frequencies), -1).T
        for number, (column, square) in enumerate(zip(columns, variance.ravel(), strict=True), 1):
            name = f"{label} input {number}".strip() if len(columns) > 1 else label
            curves[f"{name}: {np.sqrt(square):.4g} RMS".strip(": ")] = (frequencies, column)
    return density_curves(curves, next(iter(items.values())), "density", ax=ax)


def response_density(
    responses: Any, frequencies: Array | None = None, *, index: int = 0, ax: Axes = None
) -> Axes:
    """The density of output number `index`, for one `random_response` or several by label.

    By default, the frequencies cover the spectrum and resolve each peak.
    """
    items = labelled(responses, f"output {index + 1}")
    curves = _output_curves(items, lambda response: response.density, frequencies, index)
    return density_curves(curves, next(iter(items.values())).spectrum, "density", ax=ax)


def cumulative_rms(
    responses: Any, frequencies: Array | None = None, *, index: int = 0, ax: Axes = None
) -> Axes:
    """The RMS of output number `index` from all frequencies up to each. Its steps are the modes."""
    items = labelled(responses, f"output {index + 1}")
    curves = _output_curves(items, lambda response: response.cumulative_rms, frequencies, index)
    return cumulative_curves(curves, next(iter(items.values())).spectrum, "cumulative RMS", ax=ax)


def _output_curves(
    responses: Mapping[str, Any],
    quantity: Callable[[Any], Callable[[Array], Array]],
    frequencies: Array | None,
    index: int,
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """For each response, the frequencies and one output's `quantity` at them."""
    curves = {}
    for label, response in responses.items():
        points = resolving_frequencies(response) if frequencies is None else frequencies
        curves[label] = (np.asarray(points), np.asarray(quantity(response)(points))[:, index])
    return curves


def density_curves(
    curves: Mapping[str, tuple[np.ndarray, np.ndarray]], shown_as: Any, title: str, *, ax: Axes
) -> Axes:
    """Frequencies and densities in rad/s, drawn in the unit in which `shown_as` was given."""
    axis_label, unit = frequency_unit(shown_as)
    ax = new_axes(ax, axis_label, f"{title} per {'rad/s' if unit == 1 else 'Hz'}")
    ax.set(xscale="log", yscale="log")
    for label, (frequencies, density) in curves.items():
        drawn = np.where(density > 0, density * unit, np.nan)
        ax.plot(frequencies / unit, drawn, label=as_plain_text(label))
    bottom, top = ax.get_ylim()
    ax.set_ylim(bottom=max(bottom, top / 10**_SHOWN_DECADES))
    return _with_readable_ticks(finished(ax))


def cumulative_curves(
    curves: Mapping[str, tuple[np.ndarray, np.ndarray]], shown_as: Any, title: str, *, ax: Axes
) -> Axes:
    """As `density_curves`, on a linear axis from zero."""
    axis_label, unit = frequency_unit(shown_as)
    ax = new_axes(ax, axis_label, title)
    for label, (frequencies, values) in curves.items():
        ax.semilogx(frequencies / unit, values, label=as_plain_text(label))
    ax.set_ylim(bottom=0)
    return _with_readable_ticks(finished(ax))


def _with_readable_ticks(ax: Axes) -> Axes:
    """Ticks at 1, 2 and 5 on a logarithmic axis that spans too few decades to be read without."""
    ticker = optional_import("matplotlib.ticker", "plot")
    for axis in (ax.xaxis, ax.yaxis):
        low, high = axis.get_view_interval()
        if axis.get_scale() == "log" and high < 10**_FEW_DECADES * low:
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_locator(ticker.NullLocator())
    return ax


def resolving_frequencies(response: Any) -> np.ndarray:
    """Frequencies across the response's spectrum, closer together at each output's peaks."""
    low, high = (np.inf, 0) if response.spectrum is None else response.spectrum.ends
    low, high = np.min(low), np.max(high)
    if not 0 < low < high < np.inf:
        raise OptionError("The spectrum reaches 0 or infinity; pass the frequencies to draw.")
    frequencies = np.geomspace(low, high, _FIRST_POINTS)
    density = np.asarray(response.density(frequencies))
    for _ in range(_MOST_ROUNDS):
        lower, middle, upper = density[:-2], density[1:-1], density[2:]
        is_peak = (middle > lower) & (middle >= upper)
        is_sharp = is_peak & (np.minimum(lower, upper) < _RESOLVED * middle)
        peaks = np.flatnonzero(is_sharp.any(axis=1)) + 1
        if not peaks.size:
            break
        positions = (peaks[:, None] + _AROUND_A_PEAK).ravel()
        added = np.interp(positions, np.arange(len(frequencies)), frequencies)
        density = np.vstack([density, response.density(added)])
        frequencies, order = np.unique(np.append(frequencies, added), return_index=True)
        density = density[order]
    return frequencies
