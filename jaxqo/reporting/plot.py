"""The figures of `jaxqo.plot`, and those that only the report has."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from jaxqo._support.arrays import on_host, to_host
from jaxqo._support.extras import optional_import
from jaxqo._support.limits import MAX_FULL_MODAL_DOFS
from jaxqo._support.types import Array
from jaxqo.analysis import frequency, simulation
from jaxqo.analysis.signals import Input
from jaxqo.balancing.results import Gramians
from jaxqo.errors import OptionError
from jaxqo.intervals import Interval
from jaxqo.intervals.band import Unlimited
from jaxqo.linalg.pencil import spectrum
from jaxqo.models.base import System
from jaxqo.models.names import describe_ports, port_titles
from jaxqo.models.second_order import SecondOrderSystem
from jaxqo.preparation.pipeline import finite_poles, prepare
from jaxqo.reporting.facts import one_line

Axes: TypeAlias = Any
Shown: TypeAlias = Any
"""A model, a result that holds one, a computed response, or a dictionary of those."""
_FULL = {"color": "0.25", "linewidth": 2.5, "alpha": 0.6, "label": "full model"}
_TIME = "time (s)"

FIGURE_SIZE = (6.4, 3.8)  # In inches.
# An unstable model's error would flatten the other curves, so it runs off the top at this value.
_LARGEST_SHOWN_ERROR = 1e3
_SMALLEST_SHOWN_ERROR = 1e-16  # Rounding. It keeps a zero on a logarithmic axis.
_WIDE_RANGE = 100  # Values that span this ratio are best read in powers of ten.
_ROUNDED_ZERO = 1e-9  # Of the largest real or imaginary part; a smaller one must not set the scale.


def singular_values(results: Shown, *, ax: Axes = None) -> Axes:
    """`σ_i / σ₁` of a reduction, or of several by label. The kept values are filled."""
    ax = new_axes(ax, "index", "σ / σ₁")
    for label, item in labelled(results, "kept").items():
        result: Shown = getattr(item, "reduction", item)
        kept = int(result.info.order)
        values = _normalised(result.singular_values)[: max(4 * kept, 40)]
        index = np.arange(1, len(values) + 1)
        (line,) = ax.semilogy(index[:kept], values[:kept], "o", markersize=4, label=label)
        ax.semilogy(index[kept:], values[kept:], "o", ms=4, mfc="none", color=line.get_color())
    ax.xaxis.get_major_locator().set_params(integer=True)
    return finished(ax)


def gramian_decay(
    gramians: Gramians | dict[str, Gramians], which: str = "PQ", *, ax: Axes = None
) -> Axes:
    """The eigenvalues of `P`, `Q` or both, relative to the largest."""
    if which not in ("P", "Q", "PQ"):
        raise OptionError(f'which must be "P", "Q" or "PQ", not {which!r}.')
    ax = new_axes(ax, "index", "eigenvalue / largest")
    for label, result in labelled(gramians, "").items():
        for name in which:
            factor = result.Z if name == "P" else result.Y
            roots = np.linalg.svd(np.asarray(factor), compute_uv=False)
            values = _normalised(roots**2)
            ax.semilogy(np.arange(1, len(values) + 1), values, label=f"{name} {label}".strip())
    return finished(ax)


def output(
    system: Shown,
    roms: Shown,
    u: Input,
    times: Array,
    interval: Interval | None = None,
    *,
    index: int = 0,
    ax: Axes = None,
) -> Axes:
    """Output number `index` over time, for the input `u` of `simulate`."""
    ax = new_axes(ax, _TIME, _output_title(system, roms, index))
    full, reduced = _responses(system, roms, lambda model: simulation.simulate(model, u, times))
    ax.plot(times, full[:, index], **_FULL)
    for label, y in reduced.items():
        ax.plot(times, y[:, index], "--", label=label)
    _keep_in_view(ax, full[:, index])
    if interval is not None and interval.is_time:
        _shade(ax, interval)
    return finished(ax)


def output_error(
    system: Shown,
    roms: Shown,
    u: Input,
    times: Array,
    interval: Interval | None = None,
    *,
    ax: Axes = None,
) -> Axes:
    """`‖y(t) − y_r(t)‖` over the peak of `‖y‖`."""
    ax = new_axes(ax, _TIME, "error / peak output")
    full, reduced = _responses(system, roms, lambda model: simulation.simulate(model, u, times))
    for label, y in reduced.items():
        error = _sizes(full - y) / np.nanmax(_sizes(full))
        ax.semilogy(times, np.minimum(error, 10 * _LARGEST_SHOWN_ERROR), label=label)
    ax.set_ylim(top=min(ax.get_ylim()[1], _LARGEST_SHOWN_ERROR))
    if interval is not None and interval.is_time:
        _shade(ax, interval)
    return finished(ax)


def frequency_response(
    system: Shown,
    roms: Shown,
    frequencies: Array,
    interval: Interval | None = None,
    *,
    quadratic: bool = False,
    ax: Axes = None,
) -> Axes:
    """The Frobenius norm of `jaxqo.frequency_response`: the linear or the quadratic part."""
    axis_label, unit = frequency_unit(interval)
    ax = new_axes(ax, axis_label, gain_title(_model(system), quadratic))
    full, reduced = _gains(system, roms, frequencies, quadratic)
    ax.loglog(np.asarray(frequencies) / unit, _sizes(full), **_FULL)
    for label, G in reduced.items():
        ax.loglog(np.asarray(frequencies) / unit, _sizes(G), "--", label=label)
    if interval is not None and interval.is_band:
        _shade(ax, interval, unit)
    return finished(ax)


def frequency_error(
    system: Shown,
    roms: Shown,
    frequencies: Array,
    interval: Interval | None = None,
    *,
    quadratic: bool = False,
    ax: Axes = None,
) -> Axes:
    """The error of that response, relative to it at each frequency."""
    axis_label, unit = frequency_unit(interval)
    part = "quadratic" if quadratic else "linear"
    ax = new_axes(ax, axis_label, f"relative error of the {part} gain")
    full, reduced = _gains(system, roms, frequencies, quadratic)
    for label, G in reduced.items():
        ax.loglog(np.asarray(frequencies) / unit, _sizes(full - G) / _sizes(full), label=label)
    if interval is not None and interval.is_band:
        _shade(ax, interval, unit)
    return finished(ax)


def poles(system: Shown, roms: Shown = None, *, ax: Axes = None) -> Axes:
    """Poles, on symmetric log axes or beside the unit circle. `system` may be `None`."""
    ax = new_axes(ax, "real part", "imaginary part")
    models = {} if system is None else {"full model": system}
    everything = []
    discrete = False
    for label, item in (models | labelled(roms, "reduced")).items():
        model = _model(item)
        values = _poles_of(model) if isinstance(model, System) else np.asarray(model)
        everything.append(values)
        discrete |= getattr(model, "dt", None) is not None
        style = {"marker": ".", "color": "0.6"} if item is system else {"marker": "x"}
        ax.plot(values.real, values.imag, linestyle="none", label=label, **style)
    if discrete:
        circle = np.exp(2j * np.pi * np.linspace(0, 1, 181))
        ax.plot(circle.real, circle.imag, color="0.25", linewidth=0.8)
        ax.set_aspect("equal", "datalim")
        return finished(ax)
    drawn = np.concatenate(everything)
    _symlog_if_wide(ax.xaxis, ax.set_xscale, drawn.real)
    _symlog_if_wide(ax.yaxis, ax.set_yscale, drawn.imag)
    ax.axvline(0, color="0.25", linewidth=0.8)
    return finished(ax)


def error_by_order(errors: dict[int, float], order: int, error: float, *, ax: Axes = None) -> Axes:
    """The relative H2 error of plain truncations, and that of the model at hand."""
    ax = new_axes(ax, "order", "relative H2 error")
    limits = (_SMALLEST_SHOWN_ERROR, _LARGEST_SHOWN_ERROR)
    ax.semilogy(list(errors), np.clip(list(errors.values()), *limits), ".-", label="truncations")
    ax.semilogy([order], [np.clip(error, *limits)], "o", label="this model")
    ax.xaxis.get_major_locator().set_params(integer=True)
    return finished(ax)


def history(result: Shown, *, ax: Axes = None) -> Axes:
    """The loss at each point that `tune` or `refine` visited, and the best so far."""
    visited: Shown = getattr(result, "history", result)
    ax = new_axes(ax, "evaluation", "loss")
    losses = np.asarray(visited.loss)
    index = np.arange(len(visited))
    for label, part in (("scan", index < visited.scanned), ("descent", index >= visited.scanned)):
        if part.any():
            ax.plot(index[part], losses[part], ".", label=label)
    ax.step(index, np.minimum.accumulate(losses), where="post", color="0.25", label="best so far")
    ax.set_yscale("log" if losses.min() > 0 else "linear")
    return finished(ax)


def _output_title(system: Shown, roms: Shown, index: int) -> str:
    """The output's name and unit, from the first of the models that has any."""
    for item in (system, *labelled(roms, "reduced").values()):
        model = _model(item)
        if isinstance(model, System) and (model.output_names or model.output_units):
            return as_plain_text(port_titles(model, "output")[index])
    return f"output {index + 1}"


def gain_title(system: Shown, quadratic: bool) -> str:
    """What a frequency response shows, with the ports if there is one named input and output."""
    title = "quadratic gain" if quadratic else "linear gain"
    if isinstance(system, System) and system.D.shape == (1, 1) and describe_ports(system):
        title += f"\n{as_plain_text(port_titles(system, 'input')[0])} to "
        title += as_plain_text(port_titles(system, "output")[0])
    return title


def as_plain_text(text: str) -> str:
    """A user's text for matplotlib, which would read what stands between two `$` as a formula."""
    return one_line(text).replace("$", r"\$")


def _poles_of(system: System) -> np.ndarray:
    with on_host():
        system = to_host(system)
        if isinstance(system, SecondOrderSystem) and system.order <= 2 * MAX_FULL_MODAL_DOFS:
            prepared = prepare(system, Unlimited())
            if prepared.structure is not None:
                return spectrum.poles(prepared.model.pencil)
        return finite_poles(system, "Pass system=None.")


def _symlog_if_wide(axis: Any, set_scale: Callable[..., None], values: np.ndarray) -> None:
    """Give an axis a symmetric logarithmic scale, if the values on it span several decades."""
    sizes = abs(values)
    smallest = sizes[sizes > _ROUNDED_ZERO * sizes.max()].min(initial=np.inf)
    if sizes.max() > _WIDE_RANGE * smallest:
        set_scale("symlog", linthresh=10 ** np.ceil(np.log10(smallest)))
        axis.get_major_locator().set_params(numticks=7)


def frequency_unit(interval: Interval | None) -> tuple[str, float]:
    """The label of the frequency axis, and its unit in rad/s: Hz if the band was given in Hz."""
    if getattr(interval, "in_hertz", False):
        return "frequency (Hz)", 2 * np.pi
    return "frequency (rad/s)", 1.0


def new_axes(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    if ax is None:
        pyplot = optional_import("matplotlib.pyplot", "plot")
        ax = pyplot.subplots(figsize=FIGURE_SIZE, layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(alpha=0.25)
    return ax


def _shade(ax: Axes, interval: Interval, unit: float = 1.0) -> None:
    """Mark each piece of the interval, without widening the axis."""
    left, right = ax.get_xlim()
    for piece, ends in enumerate(zip(*np.atleast_1d(*interval.ends), strict=True)):
        start, stop = np.clip(np.divide(ends, unit), left, right)
        label = "interval" if piece == 0 else None
        ax.axvspan(start, stop, color="gold", alpha=0.2, lw=0, label=label)
    ax.set_xlim(left, right)


def finished(ax: Axes) -> Axes:
    left, right = ax.get_xlim()
    if ax.get_xscale() == "log" and right < _WIDE_RANGE * left:
        _plain_ticks(ax)
    ax.legend(fontsize="small")
    return ax


def _plain_ticks(ax: Axes) -> None:
    """On a short logarithmic axis, matplotlib's labels in powers of ten run into each other."""
    ticker = optional_import("matplotlib.ticker", "plot")
    left, right = ax.get_xlim()
    wide = right > 5 * left
    ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)) if wide else ticker.AutoLocator())
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_locator(ticker.NullLocator())


def _keep_in_view(ax: Axes, y: np.ndarray) -> None:
    """Keep the full model's curve in view, even if a reduced one explodes."""
    low, high = ax.get_ylim()
    if np.isfinite(y).all() and np.ptp(y) > 0:
        margin = np.ptp(y)
        ax.set_ylim(max(low, y.min() - margin), min(high, y.max() + margin))


def labelled(items: Shown, label: str) -> dict[str, Shown]:
    """The items by their labels. A single one gets `label`."""
    if isinstance(items, dict):
        return items
    if items is None:
        return {}
    return {label: items}


def _model(item: Shown) -> Shown:
    """The reduced model of a result. A model or a computed response is returned as it is."""
    item = getattr(item, "reduction", item)
    return getattr(item, "rom", item)


def _responses(
    system: Shown, roms: Shown, respond: Callable[[System], Shown]
) -> tuple[Shown, dict[str, Shown]]:
    """The response of the full model, and those of the reduced ones by label."""

    def of(item: Shown) -> np.ndarray:
        model = _model(item)
        return np.asarray(respond(model) if isinstance(model, System) else model)

    return of(system), {label: of(rom) for label, rom in labelled(roms, "reduced").items()}


def _gains(
    system: Shown, roms: Shown, frequencies: Array, quadratic: bool
) -> tuple[Shown, dict[str, Shown]]:
    full, reduced = _responses(
        system,
        roms,
        lambda model: frequency.frequency_response(model, frequencies, quadratic=quadratic),
    )
    if not full.any():
        raise OptionError(f"That part of the response is zero; pass quadratic={not quadratic}.")
    return full, reduced


def _sizes(responses: np.ndarray) -> np.ndarray:
    """The norm at each time or frequency; NaN for zero, which a logarithmic axis cannot show."""
    with np.errstate(over="ignore", invalid="ignore"):
        sizes = np.linalg.norm(responses.reshape(len(responses), -1), axis=1)
    return np.where((sizes > 0) & np.isfinite(sizes), sizes, np.nan)


def _normalised(values: Shown) -> np.ndarray:
    """Falling values relative to the first, without those that are only rounding."""
    values = np.asarray(values)
    significant = values[values > np.finfo(values.dtype).eps * values[0]]
    return np.asarray(significant / (values[0] or 1))
