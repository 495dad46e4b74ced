"""Tell which column of a spectrum's table holds the frequency, a density, or a slope."""

import re
from typing import NamedTuple

from jaxqo.errors import FileFormatError
from jaxqo.io.spectra import units
from jaxqo.io.spectra.cells import Cells, is_empty

SLOPE = re.compile(r"dB ?(?:/|per|_) ?(oct|dec)|slope", re.I)
_DENSITY = re.compile(r"[PA]SD|dens|level|spectr|amplitude", re.I)
_FREQUENCY = re.compile(r"fr[eé]q|omega|ω|^\W*[fw]\d?\b", re.I)
_UPPER_END = re.compile(r"(?<![a-z])(to|end|stop|upper|high|max|f2)(?![a-z])", re.I)
_NOT_DATA = re.compile(r"toler|abort|alarm|area|^\W*(g\W?)?rms\W*g?\W*$|dB", re.I)


class Columns(NamedTuple):
    """Positions in a row, and the heading at each position.

    Attributes:
        headings: The text above each column, which may be empty.
        frequency: The frequency, or where each range begins.
        upper: Where each range ends, if that has a column.
        densities: The densities.
        slope: The slope, if it has a column.
    """

    headings: list[str]
    frequency: int
    upper: int | None
    densities: list[int]
    slope: int | None


def find_columns(name: str, cells: Cells) -> Columns:
    """By their headings, and otherwise the frequency first and the densities after it."""
    width = max(len(row.cells) for row in cells.rows)
    headings = _headings(cells, width)
    numeric = [k for k in range(width) if _is_mostly_numbers(cells, k)]
    frequencies = [k for k in numeric if _is_frequency(headings[k])]
    densities = [k for k in numeric if units.is_per_frequency(headings[k])]
    densities = [k for k in densities if not re.search(r"dB(?! ?/)", headings[k])]
    slopes = [k for k in numeric if SLOPE.search(headings[k]) and k not in densities]
    if not frequencies:
        frequencies = [k for k in numeric if k not in densities + slopes][:1]
        if frequencies and len(numeric) > 2 and _counts_rows(cells, frequencies[0]):
            raise FileFormatError(
                f"The first column of {name} may count the rows or hold frequencies. Put a heading "
                "such as Frequency (Hz) above the frequencies."
            )
    if not densities:
        others = [k for k in numeric if k not in frequencies + slopes]
        others = [k for k in others if frequencies and k > frequencies[0]]
        others = [k for k in others if not _NOT_DATA.search(headings[k])]
        densities = [k for k in others if _DENSITY.search(headings[k])] or others
    if not frequencies or not densities:
        raise FileFormatError(
            f"{name} needs a column of frequencies and one of densities, which are not in dB. Head "
            "them as in: Frequency (Hz), PSD (g^2/Hz)."
        )
    _require_headed(name, cells, headings, numeric)
    upper = _upper_column(name, headings, frequencies)
    return Columns(headings, frequencies[0], upper, densities, slopes[0] if slopes else None)


def _headings(cells: Cells, width: int) -> list[str]:
    """The text above each column: the last line with several cells, and one of names above it."""
    lines: list[list[str]] = []
    for row in reversed(cells.headings):
        padded = (row.cells + [""] * width)[:width]
        is_title = sum(map(bool, padded)) < 2 and (bool(padded[0]) or bool(lines))
        if is_title and not lines:
            continue
        if is_title or any(row.cells[width:]):
            break
        lines.append(padded)
        if len(lines) == 2 or any(map(_FREQUENCY.search, padded)):
            break
    return [" ".join(line[k] for line in reversed(lines)).strip("# ") for k in range(width)]


def _is_mostly_numbers(cells: Cells, column: int) -> bool:
    filled = [row.cells[column] for row in cells.rows if column < len(row.cells)]
    filled = [cell for cell in filled if not is_empty(cell)]
    numbers = sum(bool(re.match(r"'?[+-]?[.,]?\d", cell)) for cell in filled)
    return numbers > 0 and 2 * numbers >= len(filled)


def _is_frequency(heading: str) -> bool:
    if units.is_per_frequency(heading):
        return False
    return bool(_FREQUENCY.search(heading) or units.frequency_unit(heading))


def _counts_rows(cells: Cells, column: int) -> bool:
    texts = [row.cells[column] for row in cells.rows if column < len(row.cells)]
    return any(texts == [str(k + start) for k in range(len(texts))] for start in (0, 1))


def _upper_column(name: str, headings: list[str], frequencies: list[int]) -> int | None:
    """A second column of frequencies ends a range, or repeats the first in another unit."""
    if len(frequencies) == 1:
        return None
    first, second = (headings[k] for k in frequencies[:2])
    if len(frequencies) == 2 and _UPPER_END.search(second):
        return frequencies[1]
    if len(frequencies) == 2 and units.frequency_unit(first) != units.frequency_unit(second):
        return None
    raise FileFormatError(
        f"{name} has several columns of frequencies, {first!r} and {second!r}. Keep one spectrum's "
        "frequencies in a file."
    )


def _require_headed(name: str, cells: Cells, headings: list[str], numeric: list[int]) -> None:
    """A number to the right of all headings is the sign of a comma that cut another in two."""
    if not any(headings):
        return
    last = max(k for k, heading in enumerate(headings) if heading)
    for column in numeric:
        if column > last:
            row = next(row for row in cells.rows if any(row.cells[column : column + 1]))
            raise FileFormatError(
                f"{name}, line {row.number}, has more numbers than there are headings, so a comma "
                "may have cut one in two. Write decimal points and no thousands separators, or "
                "give each column a heading."
            )
