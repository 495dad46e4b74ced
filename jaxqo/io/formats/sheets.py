"""Excel workbooks with a sheet for each matrix. Formulas give their saved values."""

import contextlib
import functools
import itertools
import re
import warnings
from collections.abc import Iterator
from typing import Any

from jaxqo._support.extras import optional_import
from jaxqo.errors import FileFormatError
from jaxqo.io.sources import Source, damaged_if_it_fails, members
from jaxqo.io.tables.dialects import Dialect
from jaxqo.io.tables.frames import Row, framed
from jaxqo.io.tables.interpretations import Table, interpretations_of
from jaxqo.io.text import NUMBER
from jaxqo.io.variables import Found, attempted, require_size

_COLUMN_TOTAL = re.compile(r"=(SUM\(|AVERAGE\(|SUBTOTAL\(\d+,)\$?([A-Z]+)\$?\d+:\$?\2\$?\d+\)")

# A number format's parts (ECMA-376, 18.8.31): text, padding, a colour or condition, or a code.
_FORMAT_PART = re.compile(r'"([^"]*)"|\\(.)|[_*].|\[[^\]]*\]|(.)', re.S)
_SCALING = re.compile(r"[0#?.],+(?![0#?,])")  # Each trailing comma divides what is shown by 1000.

_ENTRIES_PER_CELL = 25  # As Python objects, a cell takes the memory of about this many doubles.


def read_workbook(source: Source, options: Dialect) -> Found:
    """A table for each sheet, under the sheet's name."""
    found = {}
    with _opened(source) as sheets:
        for name, sheet, raw in sheets:
            read = functools.partial(_table, name, sheet, raw, options)
            found[sheet.title.strip()] = attempted(sheet.title, read)
    return found


def sheet_rows(source: Source) -> dict[str, list[Row]]:
    """The cells of each sheet as text, with the units that their formats show, by sheet name."""
    with _opened(source) as sheets:
        return {
            sheet.title: _with_units(_rows(name, sheet, raw), sheet) for name, sheet, raw in sheets
        }


def _with_units(rows: list[Row], sheet: Any) -> list[Row]:
    for row, cells in zip(rows, sheet.rows, strict=False):
        for position, cell in enumerate(cells):
            if isinstance(cell.value, int | float) and (unit := _shown_unit(cell.number_format)):
                row.cells[position] += f" {unit}"
    return rows


@functools.lru_cache(maxsize=64)
def _shown_unit(number_format: str) -> str:
    """The word that a format such as `0.0 "kHz"` puts after a number.

    It is not the stored number's unit if the format scales it, as `0.0, "kHz"` does.
    """
    parts = _FORMAT_PART.findall(number_format.replace("General", "0"))
    if _SCALING.search("".join(code for _, _, code in parts)):
        return ""
    text = ""
    for quoted, escaped, code in itertools.takewhile(lambda part: part[2] != ";", parts):
        text = "" if code in ("0", "#", "?") else text + quoted + escaped + code
    return text.strip() if any(map(str.isalpha, text)) else ""


@contextlib.contextmanager
def _opened(source: Source) -> Iterator[list[tuple[str, Any, Any]]]:
    """Each sheet's name for messages, the sheet of values, and the sheet of formulas."""
    for member in members(source):
        member.open().close()  # Checks its size before the library unpacks it.
    excel = optional_import("openpyxl", "files")
    with damaged_if_it_fails(source.name), source.open() as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About styles.
        values = excel.load_workbook(file, read_only=True, data_only=True).worksheets
        formulas = excel.load_workbook(file, read_only=True, data_only=False).worksheets
        yield [
            (f"{source.name}, sheet {sheet.title}", sheet, raw)
            for sheet, raw in zip(values, formulas, strict=True)
        ]


def _table(name: str, sheet: Any, raw: Any, options: Dialect) -> Table:
    rows = _rows(name, sheet, raw)
    while rows and not any(rows[-1].cells):
        rows.pop()
    body = list(itertools.dropwhile(lambda row: not any(map(NUMBER.fullmatch, row.cells)), rows))
    if not body:
        raise FileFormatError(f"{name} holds no rows of numbers.")
    headings = rows[: len(rows) - len(body)]
    headings = list(itertools.dropwhile(lambda row: not any(row.cells), headings))
    width = len(body[-1].cells)
    headings = [Row(number, cells + [""] * (width - len(cells))) for number, cells in headings]
    interpretations = interpretations_of(framed(name, headings, body), {}, options)
    # A sheet stores numbers, so a point in one is always the decimal mark.
    interpretations = [own for own in interpretations if "thousands" not in own.dialect]
    first = ",".join(body[0].cells).strip(",")
    return Table(name, interpretations, f"row {body[0].number}: {first[:60]!r}")


def _rows(name: str, sheet: Any, raw: Any) -> list[Row]:
    """The saved values as text. `raw` is the same sheet with its formulas."""
    sheet.reset_dimensions()  # Declared ones may be huge.
    raw.reset_dimensions()
    rows = []
    entries = 0
    for number, (values, typed) in enumerate(zip(sheet.values, raw.values, strict=False), 1):
        entries += len(values) + 1
        require_size(name, [_ENTRIES_PER_CELL * entries])
        pairs = list(zip(values, typed, strict=False))
        if any(value is None and given is not None for value, given in pairs):
            raise FileFormatError(
                f"{name}, row {number}, has a formula with no saved value, and jaxqo evaluates "
                "none. Save it again in a spreadsheet program."
            )
        formulas = [str(given) for value, given in pairs if isinstance(value, int | float)]
        if len(formulas) > 1 and all(map(_COLUMN_TOTAL.fullmatch, formulas)):
            raise FileFormatError(
                f"{name}, row {number}, is a total or mean of other rows ({formulas[0]}). Delete "
                "it, or paste it as values if it is a row of the matrix."
            )
        rows.append(Row(number, ["" if value is None else str(value).strip() for value in values]))
    return rows
