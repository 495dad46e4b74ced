"""Harwell–Boeing and Rutherford–Boeing files. SciPy reads only unsymmetric ones with no loads."""

import math
import re
from typing import Any

import numpy as np

from jaxqo.errors import FileFormatError
from jaxqo.io.text import fortran_numbers, require_whole_last_number
from jaxqo.io.triplets import from_entries
from jaxqo.io.variables import require_size

_HEADER = re.compile(
    r"[^\n]*\n[ \d\r]+\n([RCPI][SUHZR][AE])"
    r" +(\d{1,15}) +(\d{1,15}) +(\d{1,15})[ \d\r]*\n *(\([^\n]*)\n",
    re.I | re.A,
)
# A Fortran format such as (1P,4E20.12). Its groups are the fields in a line, and their width.
_FORMAT = re.compile(r"\(\s*(?:\d+P,?\s*)?(\d{0,4})[IEDFG](\d{1,3})[^)]*\)", re.I | re.A)

_HEADER_LENGTH = 1024  # Its four lines have at most 80 characters each.
_MIRRORS = {"S": 1, "H": 1, "Z": -1}  # By the type's second letter: symmetric, Hermitian, skew.


def find_header(text: str) -> re.Match[str] | None:
    """The header. Its groups are the type, the rows, the columns, the entries and the formats."""
    return _HEADER.match(text[:_HEADER_LENGTH])


def parse_boeing(name: str, text: str, header: re.Match[str]) -> Any:
    """The sparse matrix of a file, which lists its columns' starts, the rows and the values."""
    kind = header[1].upper()
    height, width, count = map(int, header.group(2, 3, 4))
    if kind[0] in "CP" or kind[2] == "E":
        raise FileFormatError(
            f"{name} is of the type {kind}: complex, a pattern or unassembled. "
            "Export real, assembled values."
        )
    require_size(name, (height, width), count)
    damaged = FileFormatError(
        f"{name} is truncated or damaged: it lacks some of its {count} entries. Export it again."
    )
    formats = _FORMAT.findall(header[5])
    if len(formats) < 3 or (kind[1] in "SZ" and height != width):
        raise damaged

    lines = text[header.end() :].splitlines()
    position = 0
    if lines and re.match(r"[FM]", lines[0], re.I):  # A fifth line of the header describes loads.
        position = 1
    parts = []
    for (repeats, field_width), length in zip(formats, (width + 1, count, count), strict=False):
        per_line = max(int(repeats or 1), 1)
        end = position + math.ceil(length / per_line)
        cells = _cells(lines[position:end], length, max(int(field_width), 1))
        if len(cells) != length:
            raise damaged
        parts.append(fortran_numbers(name, cells))
        position = end
    if position >= len(lines):
        require_whole_last_number(name, text)

    starts, rows, values = parts
    if not _are_column_starts(starts, count):
        raise damaged
    columns = np.repeat(np.arange(1, width + 1), np.diff(starts).astype(int))
    entries = np.c_[rows, columns, values]
    return from_entries(name, entries, (height, width), _MIRRORS.get(kind[1], 0))


def parse_right_hand_sides(name: str, text: str, header: re.Match[str]) -> np.ndarray:
    """The load vectors that follow the matrix in full storage, as rows. There may be none."""
    height, width, count = map(int, header.group(2, 3, 4))
    formats = [
        (max(int(repeats or 1), 1), max(int(field_width), 1))
        for repeats, field_width in _FORMAT.findall(header[5])
    ]
    lines = text[header.end() :].splitlines()
    described = re.match(r"([FM])[A-Z]* +(\d{1,9})", lines[0], re.I | re.A) if lines else None
    if described is None or len(formats) < 4:
        return np.zeros((0, height))
    if described[1].upper() == "M":
        raise FileFormatError(f"{name} stores its loads as a sparse matrix; store them in full.")
    vectors = int(described[2])
    lengths = zip(formats, (width + 1, count, count), strict=False)
    start = 1 + sum(math.ceil(length / per_line) for (per_line, _), length in lengths)
    per_line, field_width = formats[3]
    end = start + math.ceil(vectors * height / per_line)
    cells = _cells(lines[start:end], vectors * height, field_width)
    if len(cells) != vectors * height:
        raise FileFormatError(f"{name} is truncated within its loads. Export it again.")
    require_whole_last_number(name, text)
    return fortran_numbers(name, cells).reshape(vectors, height)


def _cells(lines: list[str], expected: int, width: int) -> list[str]:
    """The fields of these lines. Where full ones touch each other, they are cut by their width."""
    cells = " ".join(lines).split()
    if len(cells) == expected:
        return cells
    return [
        line[start : start + width].strip()
        for line in lines
        for start in range(0, len(line.rstrip()), width)
    ]


def _are_column_starts(starts: np.ndarray, entries: int) -> bool:
    """Whether these are whole numbers that rise from 1 to just past the last entry."""
    if not np.isfinite(starts).all() or (starts % 1).any():
        return False
    return bool(starts[0] == 1 and starts[-1] == entries + 1 and (np.diff(starts) >= 0).all())
