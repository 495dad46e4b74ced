"""Cut a spectrum's file into its headings and its rows, and read the numbers in their cells."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from jaxqo.errors import FileFormatError
from jaxqo.io.formats.sheets import sheet_rows
from jaxqo.io.sources import Source
from jaxqo.io.tables.dialects import Splitter, require_unsplit, splitters
from jaxqo.io.tables.frames import Row
from jaxqo.io.text import Line, is_blank, is_comment, numbered_lines

_DIGITS = r"(?:\d[\d.,'’␣]*|[.,]\d+)(?:[eEdD][+-]?\d+)?"
_NUMBER_AND_UNIT = re.compile(rf"([+-]?{_DIGITS})[ ␣]*(.*)", re.A | re.S)
_RANGE_MARK = "~"
_RANGE = re.compile(r"(?<=\d)(?: ?Hz)?(?:-| - | ?(?:[–—~…]|\.\.\.?|to) ?)(?=\d)")
# A unit after a number is joined to it, so that a space can still separate the cells.
_SPACE_BEFORE_UNIT = re.compile(r"(?<=\d) (?=k?Hz\b|dB|[A-Za-z(][^\s,;]*/)", re.I)
_SPACE_IN_THOUSANDS = re.compile(r"(?<![\d.,])(\d{1,3}) (?=\d{3}(?!\d))")
_IN_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_OVERALL = re.compile(r"\W*(overall|total|composite|g?\W?rms|sum)\b", re.I)
_TOLERANCE = re.compile(r"[+-][\d.,]+[ ␣]?dB")  # The heading of a column of limits.
_COLON_AFTER_FREQUENCY = re.compile(r"^([\d.,~ ]+k?Hz):(?= +[+-]?[\d.])")
_RULE = re.compile(r"[-=_+|:\s]*")
_FREQUENCY_LABEL = re.compile(r"\W*(freq|f\b|hz)", re.I)
_EMPTY = ("-", "--", "---", "–", "—", "*", "n/a", "na")
_DAMAGED = re.compile(r"\d|^#|^(nan|-?inf(inity)?|null|none|na|tbd)$", re.I)
_LONGEST_LINE = 2**16  # Room for a table that lies on its side.


class Cells(NamedTuple):
    """A table as text.

    Attributes:
        headings: The lines above the numbers, comments too, cut as the rows are.
        rows: The rows of numbers.
        footer: The lines below them, such as the overall level.
        decimal: The decimal mark.
    """

    headings: list[Row]
    rows: list[Row]
    footer: list[Row]
    decimal: str


def read_cells(path: Path, decimal: str | None) -> Cells:
    """The table in a text file, or on the one sheet of a workbook that has numbers."""
    source = Source.of(path).unzipped()
    source.refuse_foreign()
    if source.start(4) == b"PK\x03\x04":
        return _parted(path.name, _one_sheet(source), ".", "")
    lines = [(number, _plain(line)) for number, line in numbered_lines(source.text())]
    lines = [line for line in lines if not is_blank(line[1]) and not _RULE.fullmatch(line[1])]
    if any(len(line) > _LONGEST_LINE for _, line in lines):
        raise FileFormatError(f"{path.name} has very long lines; write one frequency in each.")
    splitter = _splitter(path.name, lines)
    rows = [Row(number, _cut(line, splitter)) for number, line in lines]
    return _parted(path.name, rows, decimal, splitter.separator)


def _one_sheet(source: Source) -> list[Row]:
    sheets = {
        title: [Row(row.number, list(map(_plain, row.cells))) for row in rows if any(row.cells)]
        for title, rows in sheet_rows(source).items()
    }
    filled = [title for title, rows in sheets.items() if sum(map(_is_data, rows)) > 1]
    if len(filled) > 1:
        raise FileFormatError(
            f"{source.name} has numbers on the sheets {filled[0]!r} and {filled[1]!r}. Save the "
            "spectrum's sheet alone."
        )
    return max(sheets.values(), key=lambda rows: sum(map(_is_data, rows)), default=[])


def _plain(line: str) -> str:
    """A line with one mark for a range, and with the bars of a Markdown table as semicolons."""
    if "|" in line:
        line = line.strip().strip("|").replace("|", ";")
    return _COLON_AFTER_FREQUENCY.sub(r"\1", _RANGE.sub(_RANGE_MARK, line))


def _splitter(name: str, lines: list[Line]) -> Splitter:
    """The separator, judged by the lines that are mostly numbers."""
    candidates = [
        (number, _SPACE_BEFORE_UNIT.sub("␣", line))
        for number, line in lines
        if not is_comment(line) and _is_data(Row(number, re.split(r'[\s;"]+|,', line)))
    ] or [line for line in lines if re.search(r"\d", line[1])]
    texts = [line for _, line in candidates]
    for mark in ";\t":
        if 2 * sum(mark in line.strip().rstrip(";") for line in texts) > len(texts):
            return Splitter(mark, {}, quoted=True)
    numeric = [re.sub(r"␣[^\s,\d][^\s,]*", "", line) for line in texts]  # Without units.
    splitter = splitters(numeric)[0] if numeric else Splitter(" ", {})
    if splitter.separator == " " and not any(re.search(r"\S\s+\S", line) for line in numeric):
        splitter = Splitter(",", {})  # A spectrum has two columns at least.
    require_unsplit(name, candidates, splitter._replace(quoted=True))
    return splitter._replace(quoted=splitter.separator != " ")


def _cut(line: str, splitter: Splitter) -> list[str]:
    if splitter.separator != " ":
        cells = splitter.cells(line)
        if splitter.separator == "\t" and len(cells) == 1:  # An editor turned a tab into spaces.
            cells = line.split() if _is_data(Row(0, line.split())) else cells
        return [_SPACE_IN_THOUSANDS.sub(r"\1␣", cell) for cell in cells]
    words = splitter.cells(_SPACE_BEFORE_UNIT.sub("␣", line))
    if _is_data(Row(0, words)):
        return words
    # A heading's words belong together, unless a wide gap or a closing bracket parts them.
    line = line.lstrip("#%! ").replace('"', "  ").strip()
    cells = re.split(r"\s\s+|\t|(?<=[)\]]) (?=[^\W\d])", line)
    return ["#", line] if is_comment(line) else cells


def _is_data(row: Row) -> bool:
    """Whether two cells begin as numbers, or one does and there are no words."""
    filled = [cell for cell in row.cells if cell and not is_empty(cell)]
    if not filled or is_comment(filled[0]) or _OVERALL.match(filled[0]):
        return False
    numbers = [_is_number(cell) for cell in filled]
    if all(numbers):
        return True
    count = sum(numbers)
    if not numbers[0]:
        count -= sum(bool(_TOLERANCE.fullmatch(cell)) for cell in filled)
    return count >= max(2, len(filled) / 3) or (numbers[0] and len(filled) <= 3)


def _is_number(cell: str) -> bool:
    match = _NUMBER_AND_UNIT.fullmatch(cell.lstrip("'"))
    if match is None:
        return False
    unit = match[2]
    return not unit or bool(re.match(rf"{_RANGE_MARK}\d|k?Hz$|dB|\S+/", unit, re.I))


def is_empty(cell: str) -> bool:
    """Whether a cell is empty, or holds what a specification puts for "not given"."""
    return not cell or cell.lower() in _EMPTY


def cell_at(row: Row, position: int | None) -> str:
    """The text of a cell, which is empty if nothing is given there."""
    cell = row.cells[position] if position is not None and position < len(row.cells) else ""
    return "" if is_empty(cell) else cell


def _parted(name: str, rows: list[Row], decimal: str | None, separator: str) -> Cells:
    rows = _upright(rows)
    positions = [k for k, row in enumerate(rows) if _is_data(row)]
    if len(positions) < 2 and not any(_RANGE_MARK in "".join(rows[k].cells) for k in positions):
        raise _too_few_rows(name, rows)
    first, last = positions[0], positions[-1]
    # A row with a damaged cell must not pass for a heading or a note.
    while first and _is_damaged_row(rows[first - 1], rows[first]):
        first -= 1
    while last + 1 < len(rows) and _is_damaged_row(rows[last + 1], rows[last]):
        last += 1
    body = [
        row
        for row in rows[first : last + 1]
        if not is_comment(row.cells[0])
        if not any(row.cells == heading.cells for heading in rows[:first])
    ]
    mark = decimal or _decimal_mark(name, body, separator)
    return Cells(rows[:first], body, rows[last + 1 :], mark)


def _too_few_rows(name: str, rows: list[Row]) -> FileFormatError:
    message = f"{name} needs two rows or more, each with a frequency and a density, as 20, 0.01."
    unread = [row for row in rows if not _is_data(row) and re.match(r"\d", "".join(row.cells))]
    if unread:
        text = ", ".join(filter(None, unread[0].cells)).replace("␣", " ")
        message += f" Line {unread[0].number} is not one: {text[:60]!r}."
    return FileFormatError(message)


def _is_damaged_row(row: Row, neighbour: Row) -> bool:
    """Whether a row is filled like its neighbour and has a number, but is no `Duration, 60`."""
    if list(map(bool, row.cells)) != list(map(bool, neighbour.cells)) or is_comment(row.cells[0]):
        return False
    pairs = zip(row.cells, neighbour.cells, strict=True)
    cells = [cell for cell, other in pairs if _is_number(other)]
    if not any(map(_is_number, cells)) or _OVERALL.match("".join(row.cells)):
        return False
    return bool(_DAMAGED.search(cells[0])) or not re.search(r"[^\W\d]{2}", cells[0])


def _upright(rows: list[Row]) -> list[Row]:
    """The table with a row for each frequency, if it was written with a column for each."""
    for start, row in enumerate(rows):
        label, *rest = [cell for cell in row.cells if cell] or [""]
        if _FREQUENCY_LABEL.match(label) and len(rest) > 1 and all(map(_is_number, rest)):
            lying = [other for other in rows[start:] if len(other.cells) == len(row.cells)]
            columns = zip(*(other.cells for other in lying), strict=True)
            return rows[:start] + [Row(row.number, list(cells)) for cells in columns if any(cells)]
    return rows


def _numerals(rows: Iterable[Row]) -> Iterable[tuple[int, str]]:
    for row in rows:
        for cell in filter(_is_number, row.cells):
            for part in cell.lstrip("'").split(_RANGE_MARK):
                if match := _NUMBER_AND_UNIT.fullmatch(part):
                    yield row.number, match[1]


def _decimal_mark(name: str, rows: list[Row], separator: str) -> str:
    """The mark of the numbers that leave no doubt, as `0,04` does and `2,000` does not."""
    certain: dict[str, tuple[int, str]] = {}
    doubtful: dict[str, tuple[int, str]] = {}
    for line, numeral in _numerals(rows):
        marks = re.findall(r"[.,]", numeral)
        if _IN_THOUSANDS.fullmatch(numeral):
            doubtful.setdefault(marks[0], (line, numeral))
        elif marks and marks.count(marks[-1]) == 1:
            certain.setdefault(marks[-1], (line, numeral))
    if len(certain) == 1:
        return next(iter(certain))
    if certain:
        line, numeral = max(certain.values())
        raise FileFormatError(
            f"{name}, line {line}: {numeral!r} has another decimal mark than the numbers above it. "
            "Use one mark throughout."
        )
    if "," in doubtful or (doubtful and separator == ";"):
        line, numeral = min(doubtful.values())
        raise FileFormatError(
            f"{name}, line {line}: {numeral!r} may have decimals or thousands. Give the decimal "
            "mark with --decimal, or decimal= in Python."
        )
    return "."


def parse_cell(name: str, line: int, cell: str, decimal: str) -> tuple[list[float], str]:
    """The number in a cell, or the two ends of its range, and the unit that follows."""
    values = []
    unit = ""
    for part in cell.lstrip("'").split(_RANGE_MARK, 1):
        match = _NUMBER_AND_UNIT.fullmatch(part)
        value = _value(match[1], decimal) if match else None
        if match is None or value is None or not _is_number(cell):
            shown = cell[:30].replace(_RANGE_MARK, "-").replace("␣", " ")
            raise FileFormatError(
                f"{name}, line {line}: {shown!r} is not a number. Correct it, or start the line "
                "with # if it is no part of the spectrum."
            )
        values.append(value)
        unit = match[2]
    return values, unit


def _value(numeral: str, decimal: str) -> float | None:
    """`None` if the marks in it do not group thousands."""
    grouping = "['’␣" + ("," if decimal == "." else ".") + "]"
    whole, mark, rest = numeral.rstrip("␣").partition(decimal)
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}({grouping}\d{{3}})+", whole):
        whole = re.sub(grouping, "", whole)
    try:
        return float((whole + "." * len(mark) + rest).lower().replace("d", "e"))
    except ValueError:
        return None
