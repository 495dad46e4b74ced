"""Tables of numbers as people, spreadsheets and Fortran programs write them."""

import codecs
import gzip
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxqo.errors import FileFormatError
from jaxqo.io.variables import entry_limit

Line = tuple[int, str]  # Its number in the file, and its text.

_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?|nan|inf(inity)?)", re.I | re.A)
# A spreadsheet's #DIV/0! or #### is a bad cell, and no comment.
_COMMENT = re.compile(r"\s*(%|!|sep=|```|#(?!N/A|[A-Z/0]+[!?]|#+[,;\t]))")
_MARKS = [
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
]
_PLAIN = str.maketrans({"\u2212": "-", "\xa0": " ", '"': None, "\ufeff": None, "\x1a": None})
_FLOAT = str.maketrans(",dD", ".ee")


class Table(NamedTuple):
    values: np.ndarray
    decimal_comma: bool | None  # What the file shows a comma to mean; None if it does not tell.
    doubt: str | None = None


class AmbiguousCommaError(FileFormatError):
    """A file could be one column with decimal commas, or two columns of whole numbers."""


def read_text(path: Path) -> str:
    """A file's text, whatever its encoding, and unzipped if need be."""
    data, limit = path.read_bytes(), 8 * entry_limit()
    if data.startswith(b"\x1f\x8b"):
        with gzip.open(path) as file:
            data = b""
            while len(data) <= limit and (chunk := file.read(max(len(data), 2**24))):
                data += chunk
    if len(data) > limit:
        raise FileFormatError(f"{path.name} has over {limit:.0e} bytes; raise JAXQO_MAX_ENTRIES.")
    encoding = next((name for marks, name in _MARKS if data.startswith(marks)), None)
    if encoding is None and 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        return data.decode("latin-1")  # Only titles depend on the code page.


def content_lines(text: str) -> list[Line]:
    """The lines that are neither blank nor comments."""
    lines = enumerate(re.split(r"\r\n|\r|\n", text.translate(_PLAIN)), 1)
    return [
        (number, line) for number, line in lines if line.strip(" \t,;") and not _COMMENT.match(line)
    ]


def parse_table(name: str, lines: list[Line], decimal_comma: bool | None = None) -> Table:
    """A matrix with an optional title, header row and row labels.

    `decimal_comma` is used only where the file itself leaves a comma's meaning open.
    """
    first = next(
        (i for i, (_, line) in enumerate(lines) if not _is_heading(line, lines[-1][1])), None
    )
    if first is None:
        raise FileFormatError(f"{name} holds no rows of numbers; export it again.")
    headed, lines = first > 0, lines[first:]
    separator, shown = _separator(name, lines, decimal_comma)
    rows = [split_cells(line, separator) for _, line in lines]
    counting = [str(k) for k in range(len(rows[0]) + len(rows))]
    if rows[0][0] == "" and len(rows) > 1 and rows[0][1:] == counting[: len(rows[0]) - 1]:
        lines, rows = lines[1:], [row[1:] for row in rows[1:]]  # A data frame with its index.
    elif all(len(row) > 1 and not _NUMBER.match(row[0]) for row in rows):
        rows = [row[1:] for row in rows]
    doubt = None
    width = len(rows[0])
    if (
        not headed
        and 1 < len(rows) != width > 2
        and rows[0] in (counting[:width], counting[1 : width + 1])
    ):
        doubt = (
            f"The first row of {name} counts the columns, and was read as data. If it is a header, "
            "start it with #."
        )
    return Table(to_numbers(name, lines, rows), shown, doubt)


def split_cells(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return line.replace(";", " ").split()
    return [cell.strip() for cell in line.rstrip(" \t" + separator).split(separator)]


def to_numbers(name: str, lines: list[Line], rows: list[list[str]]) -> np.ndarray:
    """Rows of cells as an array. The first cell that is not a number is named, with its line."""
    marks = set()
    for (number, _), row in zip(lines, rows, strict=True):
        if len(row) != len(rows[0]):
            raise FileFormatError(
                f"{name}, line {number}, has {len(row)} values where line {lines[0][0]} has "
                f"{len(rows[0])}. Complete the row, or start it with # if it is not data."
            )
        for cell in row:
            if not _NUMBER.fullmatch(cell):
                raise FileFormatError(
                    f"{name}, line {number}: {cell[:30]!r} is not a real number. Write every "
                    "entry, zeros too, with no units and no thousands separators."
                )
        text = "".join(row)
        marks |= {mark for mark in ".," if mark in text}
        if len(marks) == 2:
            raise FileFormatError(
                f"{name}, line {number}: numbers have both points and commas, so one may separate "
                "thousands. Use one decimal mark, and no thousands separators."
            )
    cells = " ".join(map(" ".join, rows)).translate(_FLOAT).split()
    return np.array(cells, float).reshape(len(rows), -1)


def _is_heading(line: str, last: str) -> bool:
    """Whether a line is words. A data row with one bad cell is not, and so gets an error."""
    words, sample = (re.findall(r"[^\s,;]+", text) for text in (line, last))
    numbers = [bool(_NUMBER.fullmatch(word)) for word in words]
    if numbers[0] or re.match(r"[+-]?[.,]?\d+[^\W\d]{0,3}$", words[0]):
        return False
    tail = numbers[1 - len(sample) :]
    return not (any(numbers) and len(sample) > 1 and (len(words) == len(sample) or all(tail)))


def _separator(
    name: str, lines: list[Line], decimal_comma: bool | None
) -> tuple[str | None, bool | None]:
    """What separates cells (`None` is white space), and what the file shows a comma to mean."""
    text = "\n".join(line.strip().rstrip(";") for _, line in lines)
    if ";" in text:
        return ";", True if "," in text else None
    if "," not in text:
        return ("\t" if re.search(r"\d\t\t+[\d+-]", text) and " " not in text else None), None
    if re.search(r"\d[ \t]+[\d+-]", text):
        return None, True
    if not all(_NUMBER.fullmatch(line) for line in text.split("\n")) or "." in text:
        return ",", False
    if text.count(",") < len(lines) or re.search(r",0\d", text):
        return None, True
    if decimal_comma is None:
        raise AmbiguousCommaError(
            f"{name}, line {lines[0][0]}: {lines[0][1].strip()!r} could be one number with a "
            "decimal comma, or two whole numbers. Use decimal points, or a space after each comma "
            "that separates."
        )
    return None if decimal_comma else ",", None
