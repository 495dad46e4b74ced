"""A file that holds one matrix of an export, and the names of the forms that it can have."""

import re

from jaxqo.errors import FileFormatError
from jaxqo.io.exports import checks
from jaxqo.io.exports.entries import (
    STRUCTURAL,
    Entries,
    Stored,
    Symmetry,
    node_labels,
    sparse_matrix,
    whole_numbers,
)
from jaxqo.io.exports.rounding import digits_in_text
from jaxqo.io.formats import boeing
from jaxqo.io.formats.market import find_banner, parse_market
from jaxqo.io.text import SEARCHED_START, number_table, require_whole_last_number

BY_EQUATION = "Abaqus coordinate"

BY_NODE = "Abaqus node and direction"

CALCULIX = "CalculiX"

MARKET = "Matrix Market"

BOEING = "Harwell–Boeing"


def parse_matrix(name: str, text: str, role: str) -> tuple[Stored | Entries, str]:
    """The matrix of a file that holds one, and its form in words."""
    require_whole_last_number(name, text)
    digits = digits_in_text(text)
    if banner := find_banner(text):
        symmetry = Symmetry.GENERAL if banner[3].lower() == "general" else Symmetry.SYMMETRIC
        return Stored.checked(name, parse_market(name, text, banner), symmetry, digits), MARKET
    if header := boeing.find_header(text):
        symmetry = Symmetry.GENERAL if header[1][1] in "UuRr" else Symmetry.SYMMETRIC
        matrix = boeing.parse_boeing(name, text, header)
        return Stored.checked(name, matrix, symmetry, digits), BOEING
    if "*" in text[:SEARCHED_START]:
        text = re.sub(r"^\*.*", "", text, flags=re.M)
    table = number_table(name, text.replace(",", " "))
    if table.shape[1] == 5:
        rows = node_labels(name, table[:, :2])
        columns = node_labels(name, table[:, 2:4])
        return Entries(name, rows, columns, table[:, 4], Symmetry.UNSTATED, digits), BY_NODE
    if table.shape[1] != 3:
        raise FileFormatError(
            f"{name} is truncated, or its lines are neither row, column and value nor Abaqus' "
            "five numbers. Export it again."
        )
    size = int(whole_numbers(name, table[:, :2]).max(initial=0))
    matrix = sparse_matrix(name, table, size)
    if role not in ("damping", STRUCTURAL):  # One damper has few entries.
        checks.require_enough_entries(name, len(table), size)
    kind = CALCULIX if re.search(r"\.(sti|mas|con|sph)(\.gz)?$", name, re.I) else BY_EQUATION
    return Stored.checked(name, matrix, Symmetry.UNSTATED, digits), kind
