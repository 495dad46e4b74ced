"""A table of numbers, with every way in which it can be read."""

import contextlib
import csv
import re
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxqo.errors import FileFormatError
from jaxqo.io.text import NUMBER, Line, content_lines, split_cells, to_numbers
from jaxqo.io.variables import entry_limit

Habits: TypeAlias = dict[str, bool | str]
"""Choices among `decimal` (a mark), `header`, `index`, `triplets` and `from_zero`."""

_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?", re.A)
    for mark, other in (".,", ",.")
}
_WHOLE = re.compile(r"[+-]?\d+", re.A)
_INDEX_TITLES = re.compile(
    r"(unnamed: 0|node|index|idx|row|dof|id|i|no|nr|eqn?|equation|state)\.?", re.I
)


class Reading(NamedTuple):
    """One way to read a table, and what it takes for granted."""

    values: np.ndarray  # Rows of row, column and value if it takes `triplets`.
    habits: Habits
    hinted: frozenset[str] = frozenset()  # The habits that the table's own look speaks for.


class Table(NamedTuple):
    """The readings of one file, of which the first drops and reinterprets nothing."""

    name: str
    readings: list[Reading]
    sample: str  # Its first line of numbers, for messages.
    doubt: str | None = None

    def plain(self) -> np.ndarray:
        return self.readings[0].values


def parse_table(name: str, text: str, options: Habits) -> Table:
    """A matrix with an optional title, header row and row labels."""
    if re.search(
        r"^ *(Common scale factor|[\d.]+e[+-]\d+ +\* *\r?$|Columns? \d+ (through|and) )", text, re.M
    ):
        raise FileFormatError(
            f"{name} is a matrix as it is displayed, with a common scale factor or in parts, and "
            "rounded. Write it with save -v7 or writematrix."
        )
    lines = content_lines(text, keep_empty_cells=True)
    filled = [line for line in lines if line[1].strip().strip(' \t,;"')]
    first = next(
        (k for k, (_, line) in enumerate(filled) if not _is_heading(line, filled[-1][1])), None
    )
    if first is None:
        raise FileFormatError(f"{name} holds no rows of numbers; export it again.")
    body, titles = (
        filled[first:],
        re.split(r"[,;\t]| +(?!0)", filled[first - 1][1].strip(" ").replace('"', ""))
        if first
        else [],
    )
    empty = [
        number for number, line in lines if number > body[0][0] and not line.strip().strip(' \t,;"')
    ]
    if empty and empty[0] < body[-1][0]:
        raise FileFormatError(
            f"{name}, line {empty[0]}, is a row of empty cells. Fill it with zeros, or delete it."
        )
    readings, errors = [], []
    for rows, habits in _splits(body):
        try:
            readings += readings_of(name, body, rows, titles, habits, options)
        except FileFormatError as error:
            errors.append(error)
    if not readings:
        raise errors[0]
    doubt = (
        f"{name} ends with a row of empty cells, which was left out. If it is an output, fill it "
        "with zeros."
        if empty
        else None
    )
    return Table(name, readings, f"line {body[0][0]}: {body[0][1].strip()[:60]!r}", doubt)


def readings_of(
    name: str,
    lines: list[Line],
    rows: list[list[str]],
    titles: list[str],
    habits: Habits,
    options: Habits,
) -> list[Reading]:
    """All readings of rows of cells, under a header with these `titles`."""
    width, labelled = len(rows[-1]), False
    if not all(rows):
        raise FileFormatError(f"{name} has a row of empty cells. Fill it with zeros, or delete it.")
    if len(rows) > 1 and (
        (rows[0][0] == "" and _counts(rows[0][1:]))
        or (
            len(rows[0]) == width - 1 and _counts(rows[0]) and _counts([row[0] for row in rows[1:]])
        )
    ):
        lines, rows, labelled, habits = (
            lines[1:],
            rows[1:],
            True,
            habits | {"header": True},
        )  # A data frame with its index.
    column = [row[0] for row in rows]
    if width > 1 and (
        labelled or not any(map(NUMBER.match, column)) or _has_index_title(titles, column, width)
    ):
        rows, habits = (
            [row[1:] for row in rows],
            habits | ({"index": True} if _counts(column) else {}),
        )
        labelled = True
    readings = []
    for cells, marks, suspect in _marks(rows, options):
        values, own = to_numbers(name, lines, cells), habits | marks
        hints = frozenset(["decimal"] * suspect)
        for header in (False, True)[
            : 1
            + (
                len(rows) > 1
                and not titles
                and "header" not in own
                and (_counts(cells[0]) or bool(options.get("header")))
            )
        ]:
            column = [row[0] for row in cells[header:]]
            for index in (False, True)[
                : 1
                + (
                    len(cells[0]) > 1
                    and not labelled
                    and (_counts(column) or bool(options.get("index")))
                )
            ]:
                rest = (
                    [cell for row in cells[header:] for cell in row[index:]]
                    if header or index
                    else []
                )
                decimals = bool(rest) and not any(map(_WHOLE.fullmatch, rest))
                chosen: Habits = {
                    key: True for key, taken in (("header", header), ("index", index)) if taken
                }
                readings.append(
                    Reading(
                        values[header:, index:],
                        own | chosen,
                        hints | set(chosen if decimals else ()),
                    )
                )
        readings += _as_triplets(values, cells, own)
    return readings


def _as_triplets(values: np.ndarray, cells: list[list[str]], habits: Habits) -> list[Reading]:
    if values.shape[1] not in (3, 5) or not np.isfinite(values).all():
        return []
    places = values[:, :-1]
    if (places != np.round(places)).any() or places.min() < 0 or places.max() > entry_limit() // 10:
        return []
    if values.shape[1] == 5:  # Abaqus names each row and column by its node and direction.
        if len(values) <= 5 or places[:, 1::2].max() > 30:
            return []
        places = np.unique(places.reshape(-1, 2), axis=0, return_inverse=True)[1].reshape(-1, 2) + 1
    elif (
        len(values) > 1
        and values[0, 2] == len(values) - 1
        and (places[0] >= places.max(0)).all()
        and len(values) != 3
    ):
        places, values = places[1:], values[1:]  # A line of sizes.
    ordered = any((np.diff(places @ weights) > 0).all() for weights in ([2.0**26, 1], [1, 2.0**26]))
    likely = (
        ordered
        and len(values) > 1
        and places.min() > 0
        and values[:, -1].all()
        and all(_WHOLE.fullmatch(cell) for cell in cells[-1][:2])
    )
    own = habits | {"triplets": True} | ({"from_zero": True} if places.min() == 0 else {})
    return [Reading(np.c_[places, values[:, -1]], own, frozenset(["triplets"] * bool(likely)))]


def _counts(cells: list[str]) -> bool:
    return cells[:1] in (["0"], ["1"]) and cells == [
        str(k + int(cells[0])) for k in range(len(cells))
    ]


def _has_index_title(titles: list[str], column: list[str], width: int) -> bool:
    """pandas leaves the index without a title, and R leaves even its cell out."""
    if not titles or (len(titles) == 3 and re.fullmatch(r"(col\w*|j)", titles[1], re.I)):
        return False
    named = len(titles) == width and (
        not titles[0].strip() or bool(_INDEX_TITLES.fullmatch(titles[0].strip()))
    )
    return (
        named
        and all(map(_WHOLE.fullmatch, column))
        and len(set(column)) == len(column)
        and (_counts(column) or not titles[0].strip())
    ) or (
        len(titles) == width - 1
        and _counts(column)
        and all(re.fullmatch(r"(V|X|x)\.?\d*", title) for title in titles)
    )


def _marks(
    rows: list[list[str]], options: Habits
) -> Iterator[tuple[list[list[str]], Habits, bool]]:
    """The cells as they are, and without a mark that is likely to separate thousands."""
    cells = [cell for row in rows for cell in row]
    marks = [mark for mark in ".," if any(mark in cell for cell in cells)]
    grouping = [
        mark
        for mark in marks
        if all(_GROUPED[mark].fullmatch(cell) for cell in cells if mark in cell)
    ]
    other = {".": ",", ",": "."}
    grouping = [
        mark for mark in grouping if len(marks) == 1 or options.get("decimal") == other[mark]
    ]
    if not (grouping and options.get("decimal") == other[grouping[0]]):
        yield rows, {"decimal": marks[0]} if marks else {}, False
    for mark in grouping:
        # No program writes 12.500 beside a bare 750, unless the mark groups digits.
        padded = any(cell.endswith("0") for cell in cells if mark in cell) and any(
            map(_WHOLE.fullmatch, cells)
        )
        yield (
            [[cell.replace(mark, "") for cell in row] for row in rows],
            {"decimal": other[mark], "thousands": True},
            padded,
        )


def _is_heading(line: str, last: str) -> bool:
    """Whether a line is words. A data row with one bad cell is not, and so gets an error."""
    words, sample = (re.findall(r'[^\s,;"]+', text) or [""] for text in (line, last))
    numbers = [bool(NUMBER.fullmatch(word)) for word in words]
    if numbers[0] or re.match(r"[+-]?[.,]?\d+[^\W\d]{0,3}$|[+-]?\d[\d.]*$", words[0]):
        return False
    if line.lstrip('"').startswith("Unnamed: 0"):
        return True
    tail = numbers[1 - len(sample) :]
    return not (any(numbers) and len(sample) > 1 and (len(words) == len(sample) or all(tail)))


def _splits(lines: list[Line]) -> Iterator[tuple[list[list[str]], Habits]]:
    """The ways to cut lines into cells, with what each takes a comma for."""
    texts = [line for _, line in lines]
    if any(re.search(r'"[^"]*"\s*[,;\t ]\s*\S|\S\s*[,;\t ]\s*"', line) for line in texts) and all(
        line.count('"') % 2 == 0 and len(line) < 2**17 for line in texts
    ):
        outside = re.sub(r'"[^"]*"', "", "".join(texts))
        delimiter = next((mark for mark in ";\t," if mark in outside), " ")
        reader = csv.reader(
            (line.rstrip(" \t" + delimiter) for line in texts),
            delimiter=delimiter,
            skipinitialspace=True,
        )
        with contextlib.suppress(csv.Error):
            if len(cells := [[cell.strip() for cell in row] for row in reader]) == len(texts):
                yield cells, {}
                return
    quoted = all(re.fullmatch(r'\s*("[^",]*,[^",.]*"|[^,]*)\s*', line) for line in texts) and any(
        '"' in line for line in texts
    )
    texts = [line.replace('"', "") for line in texts]
    for separator, habits in [(None, {})] if quoted else _separators(texts):
        rows = [split_cells(line, separator) for line in texts]
        if separator is None and texts[0].startswith("\t") and not texts[-1].startswith("\t"):
            rows[0].insert(0, "")
        yield rows, habits


def _separators(lines: list[str]) -> list[tuple[str | None, Habits]]:
    """What may separate cells; `None` is white space."""
    text = "\n".join(line.strip().rstrip(";") for line in lines)
    if ";" in text:
        return [(";", {})]
    if "," not in text:
        return [("\t" if re.search(r"\d\t\t+[\d+-]", text) and " " not in text else None, {})]
    if re.search(r"\d[ \t]+[\d+-]", text):
        return [(None, {})]
    if (
        not all(NUMBER.fullmatch(line) for line in text.split("\n"))
        or "." in text
        or text.startswith(",")
    ):
        return [(",", {"decimal": ".", "commas": True})]
    if text.count(",") < len(lines) or re.search(r",0\d", text):
        return [(None, {})]
    return [(",", {"decimal": ".", "split": True}), (None, {})]
