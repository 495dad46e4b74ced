"""Nastran's DMIG cards, in small, large and free fields."""

import re
from collections.abc import Iterator

import numpy as np

from jaxqo.errors import FileFormatError, warn
from jaxqo.io.exports.export import Entries, coordinate_keys, whole_numbers
from jaxqo.io.text import fortran_numbers, require_whole_last_number

MARK = re.compile(r"^DMIG\b", re.M | re.I)
_ROLES = {"K": "stiffness", "M": "mass", "B": "damping"}
_SQUARE, _SYMMETRIC = "1", "6"


def parse_dmig(file: str, text: str) -> dict[str, Entries]:
    """The square matrices by role, which the first letter of each name tells."""
    require_whole_last_number(file, text)
    headers: dict[str, list[str]] = {}
    cells: dict[str, list[str]] = {}
    for card in _cards(text):
        name, fields = card[0].upper(), card + [""] * (-len(card) % 4)
        if fields[1] == "0":
            headers[name] = fields + [""] * 4
            continue
        own = cells.setdefault(name, [])
        for k in range(4, len(fields), 4):
            node, direction, value, imaginary = fields[k : k + 4]
            if node or value:
                own += [
                    node,
                    direction or "0",
                    fields[1],
                    fields[2] or "0",
                    value,
                    imaginary or "0",
                ]
    found: dict[str, Entries] = {}
    for name, header in headers.items():
        role = (
            _ROLES.get(name[:1]) if header[2] in (_SQUARE, _SYMMETRIC) and name in cells else None
        )
        if role and (name.startswith(("K4", "KD")) or role in found):
            if not name.startswith(("K4", "KD")):
                raise FileFormatError(
                    f"{file} has two matrices for the {role}, {found[role].name} and {name}. "
                    "Punch one of them."
                )
            warn(f"{name} in {file}, a structural damping or differential stiffness, is left out.")
        elif role:
            found[role] = _entries(f"{name} in {file}", header, cells[name])
    return found


def _entries(name: str, header: list[str], cells: list[str]) -> Entries:
    if "" in cells:
        raise FileFormatError(
            f"{name} is truncated or damaged: an entry lacks its node or value. Export it again."
        )
    table = fortran_numbers(name, cells).reshape(-1, 6)
    if table[:, 5].any():
        raise FileFormatError(
            f"{name} is complex; export real matrices, and give the damping apart."
        )
    places = np.c_[
        whole_numbers(name, table[:, 0]),
        whole_numbers(name, table[:, 1], 10),
        whole_numbers(name, table[:, 2]),
        whole_numbers(name, table[:, 3], 10),
    ]
    rows, columns, values = places[:, :2], places[:, 2:], table[:, 4]
    if header[2] == _SYMMETRIC:  # An entry may be given on either side of the diagonal.
        swapped = (coordinate_keys(rows) > coordinate_keys(columns))[:, None]
        if len(np.unique(np.where(swapped, places, places[:, [2, 3, 0, 1]]), axis=0)) == len(
            places
        ):
            rows, columns = np.where(swapped, columns, rows), np.where(swapped, rows, columns)
    return Entries(name, rows, columns, values)


def _cards(text: str) -> Iterator[list[str]]:
    """The fields of each DMIG card after its keyword, with those of its continuations."""
    card: list[str] | None = None
    for raw in text.splitlines():
        line = raw.partition("$")[0].expandtabs(8).rstrip()
        if not line:
            continue
        head = (line.partition(",")[0] if "," in line else line[:8]).strip()
        count = 4 if "*" in head else 8
        if "," in line:
            fields = [field.strip() for field in line.split(",")[1:]]
            fields = (
                fields[:count]
                if len(fields) == count + 1 and fields[-1][:1] in ("", "+", "*")
                else fields
            )
        else:
            fields = [line[k : k + 64 // count].strip() for k in range(8, 72, 64 // count)]
        if head[:1] not in ("", "+", "*"):
            if card:
                yield card
            card = [] if head.upper().rstrip("*") == "DMIG" else None
        if card is not None:
            card += fields + [""] * (-len(fields) % count if fields else count)
    if card:
        yield card
