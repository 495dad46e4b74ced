"""The units that a spectrum's table states, in its headings, its cells or its notes."""

import re

from jaxqo.errors import FileFormatError, OptionError
from jaxqo.io.spectra import units as unit_names
from jaxqo.io.spectra.cells import Cells, cell_at
from jaxqo.io.spectra.columns import Columns
from jaxqo.io.spectra.units import FREQUENCIES, DensityUnit

_DENSITY_UNIT = re.compile(r"\S*([2²)] ?/|/ ?(√|sqrt|rt))\S+")
_MEASURE = re.compile(r"\d[ ␣]?(k?Hz|rad/s)", re.I)  # As in `sampled at 8 kHz`.
_ABOUT_SAMPLING = re.compile(r"sampl|resolution|bandwidth", re.I)
_NOT_HERTZ = re.compile(r"omega|ω|angular|circular|\b(time|period)\b", re.I)


def stated_units(
    name: str, cells: Cells, columns: Columns, position: int, given: str | None
) -> tuple[DensityUnit, str]:
    """The unit of the density in this column, and that of the frequencies."""
    _require_no_factor(name, cells, [columns.headings[k] for k in (columns.frequency, position)])
    unit = _density_unit(name, cells, columns, position, given)
    frequency_unit = _frequency_unit(name, cells, columns)
    if frequency_unit is None:
        _require_no_other_unit(name, cells, columns, unit.per)
    return unit, frequency_unit or unit.per


def _notes(cells: Cells) -> list[str]:
    """The lines above and below the numbers."""
    return [" ".join(row.cells).strip() for row in cells.headings + cells.footer]


def _require_no_factor(name: str, cells: Cells, headings: list[str]) -> None:
    titles = filter(unit_names.title_has_factor, _notes(cells))
    for text in [*filter(unit_names.has_factor, headings), *titles]:
        raise FileFormatError(
            f"{name}: {text!r} has a factor, which some tables mean to multiply by and others to "
            "divide by. Write the true values, and take the factor out."
        )


def _density_unit(
    name: str, cells: Cells, columns: Columns, position: int, given: str | None
) -> DensityUnit:
    """From the column's heading and cells, or else from any title. The user's must agree."""
    own = " ; ".join([columns.headings[position], *(cell_at(row, position) for row in cells.rows)])
    titles = " ; ".join(_notes(cells))
    is_own = unit_names.is_per_frequency(own)
    stated = unit_names.density_units(own if is_own else titles)
    if given is not None:
        parsed = unit_names.density_units(given)
        if len(parsed) != 1:
            raise OptionError(
                f"{given!r} is no unit of a density that jaxqo knows. Write it as g^2/Hz, "
                "(m/s^2)^2/Hz or N^2/Hz, or as 1/Hz for numbers in the model's own units."
            )
        if stated and parsed[0] not in stated:
            raise OptionError(f"{name} is in {stated[0]}, not in {parsed[0]}; leave the unit out.")
        if not is_own:
            return parsed[0]
        stated = stated or parsed
    if len(stated) > 1:
        raise FileFormatError(
            f"{name} names both {stated[0]} and {stated[1]}. Keep one, in the density's heading."
        )
    if not stated:
        raise FileFormatError(
            f"{name} does not state its density in a unit that jaxqo knows. Put the unit in the "
            "heading, as in PSD (g^2/Hz), or give it with --psd-units, or units= in Python. "
            "For numbers in the model's own units, write 1/Hz."
        )
    return stated[0]


def _frequency_unit(name: str, cells: Cells, columns: Columns) -> str | None:
    heading = columns.headings[columns.frequency]
    if not heading:  # Words that were not cut into cells, such as `f/kHz PSD`.
        titles = " ".join(cell for row in cells.headings[-1:] for cell in row.cells)
        heading = _DENSITY_UNIT.sub("", titles)
    unit = unit_names.frequency_unit(heading)
    if unit is not None and unit not in FREQUENCIES:
        raise FileFormatError(f"{name} has frequencies in {unit}; give them in Hz, kHz or rad/s.")
    return unit


def _require_no_other_unit(name: str, cells: Cells, columns: Columns, assumed: str) -> None:
    """Frequencies with no unit have the density's, unless something in the file speaks against it.

    A note's unit is not taken instead, since it may be that of something else.
    """
    heading = columns.headings[columns.frequency]
    doubts = [heading] if assumed != "rad/s" and _NOT_HERTZ.search(heading) else []
    for note in _notes(cells):
        words = _MEASURE.sub("", _DENSITY_UNIT.sub("", note))
        is_other = unit_names.frequency_unit(words) in FREQUENCIES.keys() - {assumed}
        if is_other and not _ABOUT_SAMPLING.search(note):
            doubts.append(note)
    if doubts:
        raise FileFormatError(
            f"{name} gives its frequencies no unit, and {doubts[0]!r} suggests that they are not "
            f"in {assumed}. Put the unit above them, as in Frequency (kHz), PSD (g^2/Hz)."
        )
