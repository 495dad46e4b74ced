"""`read_spectrum`: a table of frequencies and densities, in a model's units."""

import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxqo.errors import FileFormatError, OptionError, warn
from jaxqo.intervals import Spectrum
from jaxqo.io.spectra import units as unit_names
from jaxqo.io.spectra.breakpoints import Entry, breakpoints
from jaxqo.io.spectra.cells import Cells, cell_at, parse_cell, read_cells
from jaxqo.io.spectra.columns import SLOPE, Columns, find_columns
from jaxqo.io.spectra.stated import stated_units
from jaxqo.io.spectra.units import FORCES, FREQUENCIES, LENGTHS, DensityUnit, Unit
from jaxqo.io.tables.frames import Row

_OVERALL_LEVEL = re.compile(r"overall|total|composite|rms", re.I)
_STATED_LEVEL = re.compile(r"(?<![\w^.,])(\d+(?:[.,]\d+)?(?:[eE][+-]?\d+)?)[ ␣]?([^\s\d.,]\S*)?")
_SIGNED = re.compile(r"[+-][\d.,]+")  # Instruments sign their densities too, but with an exponent.
_ROUNDED_LEVEL = 0.03  # A stated RMS has two or three digits, and comes from rounded slopes.


class Curve(NamedTuple):
    """One column of a table: its heading, its signal's unit, and the spectrum in that unit."""

    heading: str
    unit: Unit
    spectrum: Spectrum


def read_spectrum(
    path: str | os.PathLike[str],
    *,
    length: str | None = None,
    force: str | None = None,
    units: str | None = None,
    column: str | int | None = None,
    decimal: str | None = None,
) -> Spectrum:
    """Read a power spectral density from a text table or a workbook, in a model's units.

    A row holds a frequency or a range, and a density or a slope in dB per octave. The headings
    give the units, as in `Frequency (Hz), PSD (g^2/Hz)`. The model's unit of time is the second.

    Args:
        path: The file.
        length: The model's unit of length, such as `"mm"`. It is never guessed, so it must be
            given for a density whose unit holds a length, as `g` does.
        force: The model's unit of force. It may be left out if it is the table's N or lbf.
        units: The density's unit, such as `"g^2/Hz"`, if the table does not state it.
        column: Which of several densities to take: by its heading, or counted from 1. By default
            each belongs to one input, in order.
        decimal: `"."` or `","`, for a table that leaves the mark in doubt.

    Raises:
        FileFormatError: If a row cannot be read, or the density is negative or has no unit.
    """
    length = unit_names.checked_unit("length", length, LENGTHS)
    force = unit_names.checked_unit("force", force, FORCES)
    curves = read_curves(Path(path), units, None if column is None else [column], decimal)
    sizes = [unit_names.in_model_units(curve.unit, length, force)[0] for curve in curves]
    return joined([scaled(curve.spectrum, size) for curve, size in zip(curves, sizes, strict=True)])


def read_curves(
    path: Path, units: str | None, chosen: Sequence[str | int] | None, decimal: str | None
) -> list[Curve]:
    """The chosen densities of a table, or all of them. The arguments are `read_spectrum`'s."""
    path = path.expanduser()
    if decimal not in (None, ".", ","):
        raise OptionError(f'decimal must be "." or ",", not {decimal!r}.')
    try:
        cells = read_cells(path, decimal)
    except OSError as error:
        raise FileFormatError(
            f"{path} cannot be read ({error.strerror}). Give a table of frequencies and densities."
        ) from error
    columns = find_columns(path.name, cells)
    positions = columns.densities
    if chosen is not None:
        positions = [_position(path.name, columns, choice) for choice in chosen]
    curves = [_curve(path.name, cells, columns, position, units) for position in positions]
    if len(columns.densities) == 1:
        _warn_of_other_level(path.name, cells, curves[0])
    return curves


def scaled(spectrum: Spectrum, size: float, derivatives: int = 0) -> Spectrum:
    """The spectrum of `size` times a signal's derivative of this order. Log-log lines stay so."""
    frequencies = np.asarray(spectrum.frequencies)
    density = np.asarray(spectrum.density) * size**2 * frequencies ** (2 * derivatives)
    return _like(spectrum, frequencies, density)


def joined(spectra: list[Spectrum]) -> Spectrum:
    """One spectrum with a column for each of these. A single one stays as it is."""
    if len(spectra) == 1:
        return spectra[0]
    frequencies = np.unique(np.concatenate([spectrum.frequencies for spectrum in spectra]))
    columns = [np.ravel(spectrum.density_at(frequencies)) for spectrum in spectra]
    return _like(spectra[0], frequencies, np.column_stack(columns))


def _like(spectrum: Spectrum, frequencies: np.ndarray, density: np.ndarray) -> Spectrum:
    """A spectrum of these values per rad/s, which is shown in the other's unit."""
    if spectrum.in_hertz:
        return Spectrum.hz(frequencies / (2 * np.pi), 2 * np.pi * density)
    return Spectrum(frequencies, density)


def _position(name: str, columns: Columns, choice: str | int) -> int:
    """The column with this number among the densities, or with these words in its heading."""
    text = str(choice).strip()
    if text.isdecimal() and 1 <= int(text) <= len(columns.densities):
        return columns.densities[int(text) - 1]
    words = re.compile(rf"(?<![^\W_]){re.escape(text)}(?![^\W_])", re.I)
    matches = [k for k in columns.densities if words.search(columns.headings[k])]
    if len(matches) != 1:
        listed = ", ".join(repr(columns.headings[k]) for k in columns.densities)
        raise OptionError(
            f"{choice!r} names no single density of {name}, whose headings are {listed}. Give one "
            f"of those, or a number from 1 to {len(columns.densities)}."
        )
    return matches[0]


def _curve(name: str, cells: Cells, columns: Columns, position: int, given: str | None) -> Curve:
    unit, frequency_unit = stated_units(name, cells, columns, position, given)
    entries = [
        _entry(name, row, cells.decimal, columns, position, unit, frequency_unit)
        for row in cells.rows
    ]
    if len(columns.densities) > 1 and columns.slope is None:
        entries = _own_entries(name, columns.headings[position], entries)
    frequencies, density = breakpoints(name, entries)
    if not (density[:-1] * density[1:] > 0).any():
        raise FileFormatError(
            f"{name} has no two positive densities in a row, so its spectrum is zero: on "
            "logarithmic axes, no line leads to 0. Give small positive values instead."
        )
    _warn_of_ramps_to_zero(name, frequencies, density)
    frequencies = frequencies * FREQUENCIES[frequency_unit]
    density = density / FREQUENCIES[unit.per]
    if frequency_unit == "rad/s":
        spectrum = Spectrum(frequencies, density)
    else:
        spectrum = Spectrum.hz(frequencies / (2 * np.pi), 2 * np.pi * density)
    return Curve(columns.headings[position], unit.signal, spectrum)


def _own_entries(name: str, heading: str, entries: list[Entry]) -> list[Entry]:
    """In a table of several densities, each may have breakpoints of its own."""
    own = [entry for entry in entries if (entry.level, entry.exponent) != (None, None)]
    if own and (own[0] != entries[0] or own[-1] != entries[-1]):
        warn(
            f"{name}: the density {heading!r} is given from line {own[0].line} to line "
            f"{own[-1].line} only, and is zero outside. Fill its empty cells if it goes further."
        )
    return own or entries


def _entry(
    name: str,
    row: Row,
    decimal: str,
    columns: Columns,
    position: int,
    unit: DensityUnit,
    frequency_unit: str,
) -> Entry:
    frequencies = []
    for cell in filter(None, (cell_at(row, columns.frequency), cell_at(row, columns.upper))):
        values, own_unit = parse_cell(name, row.number, cell, decimal)
        own_size = FREQUENCIES.get(unit_names.frequency_unit(own_unit) or frequency_unit, math.nan)
        frequencies += [value * (own_size / FREQUENCIES[frequency_unit]) for value in values]
    level = None
    exponent = None
    for column in (columns.slope, position):
        cell = cell_at(row, column)
        if column is None or not cell or (column == columns.slope and cell.lower() == "flat"):
            continue
        (value, *more), own_unit = parse_cell(name, row.number, cell, decimal)
        is_signed = _SIGNED.fullmatch(cell)
        is_slope = column == columns.slope or SLOPE.search(
            columns.headings[column] if is_signed else own_unit
        )
        if is_signed and not is_slope and value > 0 and len(frequencies) == 2:
            raise FileFormatError(
                f"{name}, line {row.number}: {cell[:30]} may be a slope or a density. Write "
                f"{cell[:30]} dB/oct, or leave the sign out."
            )
        if more or (own_unit and not is_slope and not unit_names.density_units(own_unit)):
            raise FileFormatError(
                f"{name}, line {row.number}: {cell[:30]!r} is neither a density nor a slope such "
                "as +3 dB/oct."
            )
        if is_slope:
            per_decade = "dec" in (own_unit or columns.headings[column]).lower()
            exponent = value / (10 if per_decade else 10 * math.log10(2))
        else:
            level = value * abs(value) if unit.is_root else value
    if len(frequencies) > 2 or (not frequencies and level is not None):
        raise FileFormatError(
            f"{name}, line {row.number}, needs one frequency or one range. Correct it, or start "
            "the line with # if it is no part of the spectrum."
        )
    return Entry(row.number, frequencies, level, exponent)


def _warn_of_ramps_to_zero(name: str, frequencies: np.ndarray, density: np.ndarray) -> None:
    is_ramp = (density[:-1] == 0) != (density[1:] == 0)
    # A step has no width to lose, and a measured spectrum's lines have little.
    is_wide = frequencies[1:] > 1.1 * frequencies[:-1]
    for k in np.flatnonzero(is_ramp & is_wide)[:1]:
        warn(
            f"{name} is taken as zero from {frequencies[k]:g} to {frequencies[k + 1]:g}: on "
            "logarithmic axes, no line leads to 0. For a ramp, give a small positive density."
        )


def _warn_of_other_level(name: str, cells: Cells, curve: Curve) -> None:
    """A specification ends with its overall RMS, which checks the whole table."""
    level = math.sqrt(float(np.sum(curve.spectrum.variance)))
    for row in cells.footer:
        text = " ".join(row.cells)
        found = _STATED_LEVEL.findall(text)
        stated = [_in_unit_of(curve, numeral, unit) for numeral, unit in found]
        agrees = any(abs(value - level) <= _ROUNDED_LEVEL * level for value in stated)
        if stated and _OVERALL_LEVEL.search(text) and not agrees:
            warn(
                f"{name}, line {row.number}, states an overall level of {found[0][0]}, but the "
                f"rows give {level:.4g} {curve.unit.name} RMS. Check the table."
            )


def _in_unit_of(curve: Curve, numeral: str, unit: str) -> float:
    """A number of the table's footer, converted if it has another unit of the same quantity."""
    value = float(numeral.replace(",", "."))
    own = unit_names.signal_unit(unit)
    if own is None or own.quantity != curve.unit.quantity:
        return value
    return value * own.size / curve.unit.size
