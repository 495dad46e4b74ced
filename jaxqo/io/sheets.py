"""Excel workbooks with a sheet for each matrix. Formulas give their saved values."""

import functools
import itertools
import warnings

from jaxqo._support.extras import optional_import
from jaxqo._support.types import Foreign
from jaxqo.errors import FileFormatError
from jaxqo.io.sources import Source, damaged_if_it_fails, members
from jaxqo.io.tables import Habits, Table, readings_of
from jaxqo.io.text import NUMBER
from jaxqo.io.variables import Found, attempted, require_size


def read_workbook(source: Source, options: Habits) -> Found:
    for member in members(source):
        member.open().close()  # Checks its size before the library unpacks it.
    excel = optional_import("openpyxl", "files")
    with damaged_if_it_fails(source.name), source.open() as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About styles.
        values, formulas = (
            excel.load_workbook(file, read_only=True, data_only=flag).worksheets
            for flag in (True, False)
        )
        return {
            sheet.title.strip(): attempted(
                sheet.title,
                functools.partial(
                    _table, f"{source.name}, sheet {sheet.title}", sheet, raw, options
                ),
            )
            for sheet, raw in zip(values, formulas, strict=True)
        }


def _table(name: str, sheet: Foreign, raw: Foreign, options: Habits) -> Table:
    sheet.reset_dimensions()  # Declared ones may be huge.
    raw.reset_dimensions()
    rows, entries = [], 0
    for number, (cells, typed) in enumerate(zip(sheet.values, raw.values, strict=False), 1):
        require_size(name, [25 * (entries := entries + len(cells) + 1)])
        if any(
            value is None and given is not None for value, given in zip(cells, typed, strict=False)
        ):
            raise FileFormatError(
                f"{name}, row {number}, has a formula with no saved value, and jaxqo evaluates "
                "none. Save it again in a spreadsheet program."
            )
        row = ["" if value is None else str(value).strip() for value in cells]
        while row and not row[-1]:
            row.pop()
        rows.append((number, row))
    body = list(itertools.dropwhile(lambda pair: not any(map(NUMBER.fullmatch, pair[1])), rows))
    titles = rows[len(rows) - len(body) - 1][1] if len(rows) > len(body) else []
    while body and not body[-1][1]:
        body.pop()
    if not body:
        raise FileFormatError(f"{name} holds no rows of numbers.")
    margin = min(next((k for k, cell in enumerate(row) if cell), 2**14) for _, row in body)
    lines = [(number, ",".join(row[margin:])) for number, row in body]
    readings = readings_of(
        name, lines, [row[margin:] for _, row in body], titles[margin:], {}, options
    )
    return Table(
        name,
        [reading for reading in readings if "thousands" not in reading.habits],
        f"row {lines[0][0]}: {lines[0][1][:60]!r}",
    )
