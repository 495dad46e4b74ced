"""Which node and direction each equation is, from the files that programs write beside a matrix."""

import re

import numpy as np

from jaxqo.errors import FileFormatError
from jaxqo.io.exports.export import DIRECTIONS, whole_numbers
from jaxqo.io.text import number_table

_POINT_ELEMENTS = re.compile(r"MASS|ROTARYI|SPRING|DASHPOT|CONN|DCOUP", re.I)


def parse_mapping(name: str, text: str) -> np.ndarray:
    """Ansys' table of equation, node and label."""
    rows = re.findall(r"^ *([0-9]{1,12}) +([0-9]{1,12}) +([A-Za-z]\w*)", text, re.M)
    if [int(row[0]) for row in rows] != list(range(1, len(rows) + 1)):
        raise FileFormatError(
            f"{name} does not count its equations from 1, so it is damaged. Export it again."
        )
    others = {
        label: 7 + k
        for k, label in enumerate(sorted({row[2].lower() for row in rows} - DIRECTIONS.keys()))
    }
    return np.array(
        [(int(node), (DIRECTIONS | others)[label.lower()]) for _, node, label in rows], np.int64
    ).reshape(-1, 2)


def parse_dof(name: str, text: str) -> np.ndarray:
    """CalculiX's lines of `node.direction`."""
    table = number_table(name, text.replace(".", " "))
    if table.shape[1] != 2:
        raise FileFormatError(
            f"{name} is damaged: each line must be node.direction. Export it again."
        )
    return whole_numbers(name, table)


def from_input_deck(text: str, size: int) -> np.ndarray | None:
    """Abaqus numbers equations node by node. That can be followed for one part of one kind."""
    blocks = re.split(r"^\*(?!\*)", re.sub(r"^\*\*.*\n", "", text, flags=re.M), flags=re.M)
    nodes: set[int] = set()
    for block in blocks:
        keyword, _, body = block.partition("\n")
        if re.match(r"element\s*,", keyword, re.I) and not _POINT_ELEMENTS.search(
            keyword.partition("=")[2].partition(",")[0]
        ):
            for element in re.sub(r",\s*\n", ",", body).splitlines():
                nodes.update(map(int, re.findall(r"[0-9]{1,12}", element)[1:]))
    directions = {2: [1, 2], 3: [1, 2, 3], 6: [1, 2, 3, 4, 5, 6]}.get(
        size // len(nodes) if nodes and size % len(nodes) == 0 else 0
    )
    if (
        directions is None
        or sum(bool(re.match(r"instance\b", block, re.I)) for block in blocks) > 1
    ):
        return None
    if len(directions) == 3 and re.search(r"type\s*=\s*(B2|SAX)", text, re.I):
        directions = [1, 2, 6]
    return np.array([(node, direction) for node in sorted(nodes) for direction in directions])
