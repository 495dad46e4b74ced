"""Nastran's DMIG cards, in small, large and free fields."""

import re
from collections.abc import Iterator

import numpy as np

from jaxqo.errors import FileFormatError, warn
from jaxqo.io.exports.entries import STRUCTURAL, Entries, Symmetry, node_labels
from jaxqo.io.exports.rounding import digits_in_cells
from jaxqo.io.text import fortran_numbers, require_whole_last_number

MARK = re.compile(r"^DMIG\b", re.M | re.I)
_END = re.compile(r"^[ \t]*ENDDATA\b", re.M | re.I)
_FORMS = {"1": Symmetry.UNSYMMETRIC, "6": Symmetry.SYMMETRIC}  # The others are rectangular.
# The first match decides. Whole words are as in the manuals, and letters as Nastran punches.
_ROLE_OF_NAME = {
    STRUCTURAL: r"^K4|^SDAMP|^STRU?C?DA?MP|HYST",
    "damping": r"DA?MP|VISC",
    "differential stiffness": r"^KD(?!MIG)",
    "stiffness": r"STIF",
    "mass": r"MASS",
}
_ROLE_OF_LETTER = {"K": "stiffness", "M": "mass", "B": "damping", "C": "damping", "K4": STRUCTURAL}
_SELECTION = re.compile(r"^[ \t]*(K4|K|M|B)2(?:GG|PP)[ \t]*=((?:[^\n$]*,[ \t\r]*\n)*[^\n$]*)", re.M)
_LOAD_SELECTION = re.compile(r"^[ \t]*P2G[ \t]*=([^\n$]*)", re.M | re.I)
# Nastran punches PAX. A name such as PHIX stands for mode shapes.
_LOAD_NAME = re.compile(r"P(?!HI)|\w*(LOAD|FORCE)")
_LOAD_CARD = re.compile(rf"^DMIG\*?[ \t,]+({_LOAD_NAME.pattern})", re.M | re.I)
_TERM = re.compile(r"(?:([+-]?[\d.]+(?:[ED]?[+-]?\d+)?)\s*\*\s*)?([A-Z]\w*)")

# The widths in characters of a field, and of all data fields of a line.
_SMALL_FIELD = 8
_LARGE_FIELD = 16
_DATA_COLUMNS = 64


def parse_dmig(file: str, text: str) -> dict[str, list[Entries]]:
    """The terms of the stiffness, the mass and the dampings that a file holds.

    Case control commands such as `K2GG = name` give the roles, and otherwise the names do.
    A warning names each matrix that could be one of those and is left out.
    """
    if end := _END.search(text):
        text = text[: end.start()]
    require_whole_last_number(file, text)
    forms, cells = _matrices(text)
    if headless := cells.keys() - forms.keys():
        raise FileFormatError(
            f"{min(headless)} in {file} has no header card, DMIG with 0 in its third field. "
            "Export it again."
        )
    selected = _selections(file, text)
    chosen_roles = {role for role, _ in selected.values()}
    found: dict[str, list[Entries]] = {}
    for name in cells:
        role, factor = selected.get(name, (_role(name), 1.0))
        is_passed_over = name not in selected and role in chosen_roles
        if forms[name] not in _FORMS:
            if role in ("damping", STRUCTURAL):
                warn(f"{name} in {file} is left out: a damping needs the form 1 or 6.")
        elif role not in ("stiffness", "mass", "damping", STRUCTURAL) or is_passed_over:
            warn(_left_out(f"{name} in {file}", role))
        elif role in found and name not in selected:
            raise FileFormatError(
                f"{file} has two matrices for the {role}, {found[role][0].name} and {name}. "
                "Punch one of them, or select them with K2GG, M2GG or B2GG."
            )
        else:
            entries = _entries(f"{name} in {file}", _FORMS[forms[name]], cells[name])
            found.setdefault(role, []).append(entries._replace(values=factor * entries.values))
    return found


def parse_loads(file: str, text: str) -> dict[str, Entries]:
    """The rectangular matrices that `P2G` selects, or else those that are named as loads."""
    if end := _END.search(text):
        text = text[: end.start()]
    selected = {
        name: fortran_numbers(file, [factor or "1"])[0]
        for terms in _LOAD_SELECTION.findall(text)
        for factor, name in _TERM.findall(terms.upper())
    }
    if not selected and not _LOAD_CARD.search(text):  # It saves a second pass over a large file.
        return {}
    forms, cells = _matrices(text)
    factors = selected or {name: 1.0 for name in cells if _LOAD_NAME.match(name)}
    loads = {}
    for name, factor in factors.items():
        if name in cells and forms.get(name) not in _FORMS:
            entries = _entries(f"{name} in {file}", Symmetry.UNSYMMETRIC, cells[name])
            loads[name] = entries._replace(values=factor * entries.values)
    return loads


def holds_only_damping(text: str) -> bool:
    """Whether a file's cards hold a damping, and no stiffness for it to belong to."""
    roles = {_role(name.upper()) for name in re.findall(r"^DMIG\*?[\s,]+(\w+)", text, re.M | re.I)}
    return "stiffness" not in roles and bool(roles & {"damping", STRUCTURAL})


def _left_out(name: str, role: str | None) -> str:
    kind = f"a {role}" if role else "of unknown purpose"
    return (
        f"{name}, {kind}, is left out. If it belongs to the stiffness, mass or damping, name it "
        "in a line such as K2GG = KAAX, OTHER, or M2GG or B2GG."
    )


def _role(name: str) -> str | None:
    for role, pattern in _ROLE_OF_NAME.items():
        if re.search(pattern, name):
            return role
    return _ROLE_OF_LETTER.get(name[:1])


def _selections(file: str, text: str) -> dict[str, tuple[str, float]]:
    """The role and the factor of each matrix that the case control names."""
    first_card = MARK.search(text)
    if first_card is None:
        return {}
    case_control = text[: first_card.start()].upper()
    selected = {}
    for letter, terms in _SELECTION.findall(case_control):
        if "(" in terms:
            raise FileFormatError(
                f"{file} scales a matrix by a complex factor; export real matrices, and give the "
                "damping apart."
            )
        for factor, name in _TERM.findall(terms):
            selected[name] = (_ROLE_OF_LETTER[letter], fortran_numbers(file, [factor or "1"])[0])
    return selected


def _matrices(text: str) -> tuple[dict[str, str], dict[str, list[str]]]:
    """Each matrix's form, and six cells for each entry: row, column, real and imaginary part."""
    forms: dict[str, str] = {}
    cells: dict[str, list[str]] = {}
    for card in cards(text, "DMIG"):
        name = card[0].upper()
        fields = card + [""] * (-len(card) % 4)
        if fields[1] == "0":
            forms[name] = fields[2]
            continue
        column = [fields[1], fields[2] or "0"]
        own = cells.setdefault(name, [])
        for k in range(4, len(fields), 4):
            node, direction, value, imaginary = fields[k : k + 4]
            if node or value:
                own += [node, direction or "0", *column, value, imaginary or "0"]
    return forms, cells


def _entries(name: str, symmetry: Symmetry, cells: list[str]) -> Entries:
    if "" in cells:
        raise FileFormatError(
            f"{name} is truncated or damaged: an entry lacks its node or value. Export it again."
        )
    table = fortran_numbers(name, cells).reshape(-1, 6)
    if np.any(table[:, 5]):
        raise FileFormatError(
            f"{name} is complex; export real matrices, and give the damping apart."
        )
    rows = node_labels(name, table[:, :2])
    columns = node_labels(name, table[:, 2:4])
    return Entries(name, rows, columns, table[:, 4], symmetry, digits_in_cells(cells[4::6]))


def cards(text: str, keyword: str) -> Iterator[list[str]]:
    """The fields of each card of one kind after its keyword, with those of its continuations."""
    card: list[str] | None = None  # `None` within a card of another kind.
    for raw in text.splitlines():
        line = raw.partition("$")[0].expandtabs(_SMALL_FIELD).rstrip()
        if not line:
            continue
        head, fields = _split_line(line)
        if not _is_continuation(head):
            if card:
                yield card
            card = [] if head.upper().rstrip("*") == keyword else None
        if card is not None:
            card += fields
    if card:
        yield card


def _split_line(line: str) -> tuple[str, list[str]]:
    """A line's first field, and its data fields, padded with empty ones to a whole line."""
    is_free_field = "," in line
    head = line.partition(",")[0] if is_free_field else line[:_SMALL_FIELD]
    head = head.strip()
    width = _LARGE_FIELD if "*" in head else _SMALL_FIELD
    if not is_free_field:
        starts = range(_SMALL_FIELD, _SMALL_FIELD + _DATA_COLUMNS, width)
        return head, [line[start : start + width].strip() for start in starts]
    per_line = _DATA_COLUMNS // width
    fields = [field.strip() for field in line.split(",")[1:]]
    if len(fields) == per_line + 1 and _is_continuation(fields[-1]):
        fields.pop()
    return head, fields + [""] * (-len(fields) % per_line)


def _is_continuation(field: str) -> bool:
    """Whether a line's first or last field links it to another line."""
    return field[:1] in ("", "+", "*")
