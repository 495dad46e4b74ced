"""A random response as people read it: facts, a table by node, and an HTML page."""

import csv
import functools
import html
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxqo.errors import OptionError
from jaxqo.io.atomic import replacing
from jaxqo.models.base import System, html_table
from jaxqo.models.names import distinct, port_names, port_units
from jaxqo.models.quadratic import each_term
from jaxqo.reporting import spectra
from jaxqo.reporting.excitation import Excitation
from jaxqo.reporting.facts import Facts, one_line
from jaxqo.reporting.plot import as_plain_text
from jaxqo.reporting.report import figure_element, write_page

_SHOWN_NODES = 20  # With the largest values. The CSV file has them all.
_CURVES_PER_FIGURE = 8  # More cannot be told apart.
_MOST_DECIMALS = 7  # With more, a power of ten is shorter.
_AXES = "xyz"


class Field(NamedTuple):
    """The RMS of one quantity at every node, with a column for each axis."""

    quantity: str
    unit: str
    nodes: np.ndarray
    rms: np.ndarray

    @property
    def magnitudes(self) -> np.ndarray:
        """The RMS of the vector's length."""
        return np.asarray(np.linalg.norm(self.rms, axis=1))


class Vibration:
    """A system's response to an excitation, in the units in which it is shown."""

    def __init__(
        self, system: System, excitation: Excitation, response: Any, fields: Sequence[Field] = ()
    ):
        self.system = system
        self.excitation = excitation
        self.response = response
        self.names = distinct(port_names(system, "output"))
        shown = [self._shown(unit) for unit in port_units(system, "output")]
        self.units = [unit for unit, _ in shown]
        self.scales = np.array([scale for _, scale in shown])
        self.fields = []
        for field in fields:
            unit, scale = self._shown(field.unit)
            self.fields.append(field._replace(unit=unit, rms=scale * field.rms))
        self.is_linear = np.ones(system.outputs, bool)
        for name in ("M", "M_velocity"):
            terms = each_term(getattr(system, name, None), system.outputs)
            self.is_linear &= [term is None for term in terms]

    def _shown(self, unit: str) -> tuple[str, float]:
        return self.excitation.shown.get(unit, (unit, 1.0))

    def inputs(self) -> Facts:
        """The level and range of each input's density."""
        facts = {}
        names = distinct(port_names(self.system, "input"))
        for name, curve in zip(names, self.excitation.curves, strict=True):
            low, high = np.array(curve.spectrum.ends, float) / (2 * np.pi)
            facts[name] = {
                "rms": float(np.sqrt(curve.spectrum.variance)),
                "unit": curve.unit.name if curve.unit.name != "1" else None,
                "range_hz": [low, high],
                "column": curve.heading or None,
            }
        return facts

    def outputs(self) -> Facts:
        """The RMS of each linear output, and the mean and deviation of each quadratic one."""
        means = self.scales * np.asarray(self.response.mean)
        deviations = self.scales * np.asarray(self.response.std)
        rates = np.asarray(self.response.crossing_rates())
        facts = {}
        for k, name in enumerate(self.names):
            if self.is_linear[k]:
                values = {"rms": deviations[k], "three_sigma": 3 * deviations[k]}
                values["crossings_per_second"] = rates[k]
            else:
                values = {"mean": means[k], "std": deviations[k]}
            facts[name] = values | {"unit": self.units[k] or None}
        return facts

    def largest(self) -> Facts:
        """For each field, the node and axis with the largest RMS."""
        facts = {}
        for field in self.fields:
            row, axis = np.unravel_index(np.argmax(field.rms), field.rms.shape)
            facts[field.quantity.replace(" ", "_")] = {
                "place": f"{field.nodes[row]}:{_AXES[axis]}",
                "rms": field.rms[row, axis],
                "three_sigma": 3 * field.rms[row, axis],
                "unit": field.unit or None,
            }
        return facts


def write_node_table(path: Path, fields: Sequence[Field]) -> None:
    """A CSV file with a row for each node."""
    headings = ["node"]
    columns = []
    for field in fields:
        for name, factor in (("RMS", 1), ("3 sigma", 3)):
            headings += [_titled(f"{field.quantity} {axis} {name}", field.unit) for axis in _AXES]
            columns.append(factor * field.rms)
    with replacing(path) as draft, draft.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(headings)
        for node, values in zip(fields[0].nodes, np.hstack(columns), strict=True):
            writer.writerow([node, *(f"{value:.6e}" for value in values)])


def write_vibration_report(
    path: Path,
    vibration: Vibration,
    *,
    title: str,
    settings: dict[str, Any],
    notes: Sequence[str],
    watched: Sequence[int] = (),
) -> None:
    """Write the page. The tables by node begin with the `watched` nodes."""
    of_inputs, of_outputs = (
        "".join(figure_element(caption, draw) for caption, draw in drawings)
        for drawings in (_input_drawings(vibration), _output_drawings(vibration))
    )
    inputs = {
        name: f"{own['rms']:.4g} {own['unit'] or ''} RMS, from {own['range_hz'][0]:.4g} to "
        f"{own['range_hz'][1]:.4g} Hz"
        for name, own in vibration.inputs().items()
    }
    inputs_table = html_table("Inputs, uncorrelated" if len(inputs) > 1 else "Input", inputs)
    sections = [
        f"<div>{_output_tables(vibration)}<br>{inputs_table}</div>{of_inputs}",
        of_outputs,
        "".join(_node_table(field, watched) for field in vibration.fields),
        html_table("Settings", settings),
    ]
    write_page(path, title, notes, sections)


def _titled(name: str, unit: str | None) -> str:
    return f"{name} ({unit})" if unit else name


def _grid(caption: str, headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A table with a heading for each column, and with all text escaped."""

    def line(tag: str, cells: Sequence[Any]) -> str:
        texts = (f"{x:.4g}" if isinstance(x, float) else one_line(x) for x in cells)
        style = "text-align:left;white-space:nowrap"
        joined = "".join(f'<{tag} style="{style}">{html.escape(x)}</{tag}>' for x in texts)
        return f"<tr>{joined}</tr>"

    body = line("th", headings) + "".join(line("td", row) for row in rows)
    table = f"<table><caption>{html.escape(caption)}</caption>{body}</table>"
    return f'<div style="overflow-x:auto">{table}</div>'


def _output_tables(vibration: Vibration) -> str:
    kinds = {
        "Outputs": {"rms": "RMS", "three_sigma": "3σ", "crossings_per_second": "crossings per s"},
        "Quadratic outputs": {"mean": "mean", "std": "standard deviation"},
    }
    outputs = vibration.outputs()
    tables = []
    for caption, headings in kinds.items():
        rows = [
            [_titled(name, own["unit"]), *(own[key] for key in headings)]
            for name, own in outputs.items()
            if headings.keys() <= own.keys()
        ]
        if rows:
            tables.append(_grid(caption, ["output", *headings.values()], rows))
    return "".join(tables)


def _node_table(field: Field, watched: Sequence[int]) -> str:
    largest = np.argsort(-field.magnitudes, kind="stable")[:_SHOWN_NODES]
    asked_for = np.flatnonzero(np.isin(field.nodes, watched))
    # All cells get the decimals that give the largest four digits, so that rounding shows as zero.
    decimals = int(np.clip(3 - np.floor(np.log10(np.nanmax(field.rms) or 1)), 0, 99))
    style = f".{decimals}f" if decimals <= _MOST_DECIMALS else ".3g"
    rows = [
        [int(field.nodes[k]), *(format(x, style) for x in np.outer((1, 3), field.rms[k]).ravel())]
        for k in dict.fromkeys([*asked_for, *largest])
    ]
    headings = ["node", *(f"{name} {axis}" for name in ("RMS", "3σ") for axis in _AXES)]
    caption = f"{_titled(field.quantity.capitalize(), field.unit)} by node"
    order = "The outputs' nodes come first, and then" if asked_for.size else "These are"
    note = f"<p>{order} the {len(largest)} largest of {len(field.nodes)}.</p>"
    return f"<div>{_grid(caption, headings, rows)}{note}</div>"


def _input_curves(vibration: Vibration) -> dict[str, dict[str, tuple[np.ndarray, np.ndarray]]]:
    """The table of each input, by its unit and its name."""
    inputs: dict[str, dict[str, tuple[np.ndarray, np.ndarray]]] = {}
    names = distinct(port_names(vibration.system, "input"))
    for name, curve in zip(names, vibration.excitation.curves, strict=True):
        table = (np.asarray(curve.spectrum.frequencies), np.asarray(curve.spectrum.density))
        inputs.setdefault(curve.unit.name if curve.unit.name != "1" else "", {})[name] = table
    return inputs


def _input_drawings(vibration: Vibration) -> Iterator[tuple[str, Callable[..., object]]]:
    spectrum = vibration.excitation.spectrum
    for unit, curves in _input_curves(vibration).items():
        draw = functools.partial(spectra.density_curves, curves, spectrum, _squared(unit))
        yield "Density of the input", draw


def _output_drawings(vibration: Vibration) -> Iterator[tuple[str, Callable[..., object]]]:
    """Two figures for the linear outputs of each unit. Inputs of that unit are drawn with them."""
    if not vibration.is_linear.any():
        return
    spectrum = vibration.excitation.spectrum
    inputs = _input_curves(vibration)
    frequencies = spectra.resolving_frequencies(vibration.response)
    density = vibration.scales**2 * np.asarray(vibration.response.density(frequencies))
    try:
        cumulative = vibration.scales * np.asarray(vibration.response.cumulative_rms(frequencies))
    except OptionError:  # The response kept no samples, but these frequencies resolve its peaks.
        areas = np.diff(frequencies)[:, None] * (density[1:] + density[:-1]) / 2
        cumulative = np.sqrt(np.pad(np.cumsum(areas, axis=0), ((1, 0), (0, 0))))
    for unit, outputs in _groups(vibration):
        curves = {vibration.names[k]: (frequencies, density[:, k]) for k in outputs}
        if unit:
            curves |= {f"{name} (input)": table for name, table in inputs.get(unit, {}).items()}
        draw = functools.partial(spectra.density_curves, curves, spectrum, _squared(unit))
        yield _titled("Density of the response", unit), draw
        curves = {vibration.names[k]: (frequencies, cumulative[:, k]) for k in outputs}
        title = as_plain_text(_titled("RMS", unit))
        draw = functools.partial(spectra.cumulative_curves, curves, spectrum, title)
        yield _titled("Cumulative RMS", unit), draw


def _groups(vibration: Vibration) -> Iterator[tuple[str, np.ndarray]]:
    """The linear outputs that share a figure, with their unit."""
    for unit in dict.fromkeys(vibration.units):
        outputs = np.flatnonzero(vibration.is_linear & (np.array(vibration.units) == unit))
        for start in range(0, len(outputs), _CURVES_PER_FIGURE):
            yield unit, outputs[start : start + _CURVES_PER_FIGURE]


def _squared(unit: str) -> str:
    if not unit:
        return "density"
    return as_plain_text(f"{unit}²" if unit.isalpha() else f"({unit})²")
