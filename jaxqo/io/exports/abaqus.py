"""Abaqus' matrices that stand under keywords, and its numbering of equations."""

import re

import numpy as np

from jaxqo.errors import FileFormatError, warn
from jaxqo.io.exports.deck import Block, parse_blocks
from jaxqo.io.exports.entries import STRUCTURAL, Entries, Symmetry, node_labels, whole_numbers
from jaxqo.io.exports.export import TEMPERATURE
from jaxqo.io.exports.rounding import digits_in_cells
from jaxqo.io.text import fortran_numbers, require_whole_last_number

MARK = re.compile(r"^[ \t]*\*MATRIX[ \t]*(INPUT[ \t]*)?,", re.M | re.I)
# The first match decides, for the TYPE of a *MATRIX and for the NAME of a *MATRIX INPUT.
_ROLE_OF_NAME = {
    STRUCTURAL: r"STRUCTURALDAMP|DMPS",
    "damping": r"DAMP|DMPV|VISC|^[CD]\d*$",
    "stiffness": r"STIF|CONDUCT|^K\d*$",
    "mass": r"MASS|CAPACITY|^M\d*$",
}
_ELEMENT_NODES = re.compile(r"ELEMENT NODES.*\n((?:\*\*[ \t\d,-]*\n)+)", re.I)
_ELEMENT_NUMBER = re.compile(r"^\*\*\s*ELEMENT NUMBER\s+([1-9]\d*)", re.M | re.I)
_POINT_ELEMENTS = re.compile(r"MASS|ROTARYI|SPRING|DASHPOT|CONN|DCOUP|HEATCAP")
_PLANE_BEAMS = re.compile(r"B2|PIPE2|SAX|FRAME2D|RB2D")
_HEAT_ELEMENTS = re.compile(r"DC(C?[123]D|C?AX)")
# Incompatible modes, hybrid elements and modified triangles and tetrahedra.
_WITH_INTERNAL_NODES = re.compile(r"(C3D|CP[ES]|CAX)\d+R?[IHM]|(B|PIPE)\d+H")


def parse_matrix_blocks(file: str, text: str) -> dict[str, list[Entries]]:
    """The matrices under `*MATRIX`, which are assembled, and under `*MATRIX INPUT`, by role."""
    require_whole_last_number(file, text)
    blocks = parse_blocks(text)
    assembled = {
        name: _role(option)
        for block in blocks
        if block.keyword == "MATRIXASSEMBLE"
        for option, name in block.options.items()
    }
    found: dict[str, list[Entries]] = {}
    for label, entries in _element_matrices(file, text, blocks) + _sparse_matrices(file, blocks):
        role = assembled.get(label) or _role(label)
        if role is None:
            warn(
                f"{entries.name} is left out: it is of unknown purpose, "
                "and jaxqo reads the stiffness, the mass and the damping."
            )
        elif role in found:
            raise FileFormatError(
                f"{file} has two matrices for the {role}, {found[role][0].name} and {label}. "
                "Keep one of them."
            )
        else:
            found[role] = [entries]
    return found


def _role(label: str) -> str | None:
    return next((role for role, word in _ROLE_OF_NAME.items() if re.search(word, label)), None)


def _sparse_matrices(file: str, blocks: list[Block]) -> list[tuple[str, Entries]]:
    matrices = []
    for block in blocks:
        if block.keyword != "MATRIXINPUT":
            continue
        label = block.options.get("NAME", "")
        name = f"{label} in {file}"
        if "INPUT" in block.options:
            raise FileFormatError(f"{name} refers to another file for its entries; give that file.")
        cells = block.cells()
        if len(cells) % 5:
            raise FileFormatError(
                f"{name} is truncated: each line needs five numbers. Export it again."
            )
        table = fortran_numbers(name, cells).reshape(-1, 5)
        factor = fortran_numbers(name, [block.options.get("SCALEFACTOR", "1")])
        is_unsymmetric = block.options.get("TYPE", "").startswith("UNSYM")
        entries = Entries(
            name,
            node_labels(name, table[:, :2]),
            node_labels(name, table[:, 2:4]),
            factor * table[:, 4],
            Symmetry.UNSYMMETRIC if is_unsymmetric else Symmetry.SYMMETRIC,
            digits_in_cells(cells[4::5]),
        )
        matrices.append((label, entries))
    return matrices


def _element_matrices(file: str, text: str, blocks: list[Block]) -> list[tuple[str, Entries]]:
    """The sum over the elements or substructures of each `TYPE` of `*MATRIX`."""
    numbers = _ELEMENT_NUMBER.findall(text)
    # For each element, the labels of its rows, and the cells of its matrix of each type.
    elements: list[tuple[np.ndarray, dict[str, list[str]]]] = []
    internal_nodes = 0
    for block in blocks:
        if block.keyword == "USERELEMENT":
            labels = _element_labels(file, block, internal_nodes)
            internal_nodes = max(internal_nodes, -int(labels[:, 0].min()))
            elements.append((labels, {}))
        elif block.keyword == "MATRIX":
            kind = block.options.get("TYPE", "")
            if not elements or kind in elements[-1][1]:
                raise FileFormatError(
                    f"{file} has a *MATRIX with no *USER ELEMENT of its own above it, so its "
                    "nodes are unknown. Give the file as Abaqus wrote it."
                )
            elements[-1][1][kind] = block.cells()
    kinds = dict.fromkeys(kind for _, matrices in elements for kind in matrices)
    if len(numbers) == len(elements):
        written = [(n, kind) for n, (_, own) in zip(numbers, elements, strict=True) for kind in own]
        if len(set(written)) < len(written):
            raise FileFormatError(
                f"{file} holds its elements more than once; write the matrices of one increment."
            )
    sums = []
    for kind in kinds:
        terms = [(labels, own[kind]) for labels, own in elements if kind in own]
        sums.append((kind, _assembled(f"{kind} in {file}", terms)))
    return sums


def _element_labels(file: str, block: Block, internal_nodes: int) -> np.ndarray:
    """The node and direction of each row of a `*USER ELEMENT`.

    Its first line lists the directions at the first node. Each further line gives a position
    among the nodes, and the directions from there on. Nodes numbered 0 are internal, and get
    negative numbers below those of the `internal_nodes` so far.
    """
    listed = _ELEMENT_NODES.search(block.body)
    lines = [whole_numbers(file, fortran_numbers(file, line), 1e9) for line in block.lines()]
    if listed:
        nodes = [int(node) for node in re.findall(r"-?\d{1,12}", listed[1])]
    else:
        count = block.options.get("NODES", "")
        nodes = list(range(1, int(count) + 1)) if re.fullmatch(r"\d{1,6}", count) else []
    if not nodes or not lines:
        raise FileFormatError(
            f"{file} has a *USER ELEMENT without its nodes or directions. Export it again."
        )
    changes = {int(line[0]): line[1:] for line in lines[1:]}
    directions = lines[0]
    labels = []
    for position, node in enumerate(nodes, 1):
        directions = changes.get(position, directions)
        if node <= 0:
            internal_nodes += 1
            node = -internal_nodes
        labels += [(node, direction) for direction in directions]
    return node_labels(file, np.array(labels).reshape(-1, 2))


def _assembled(name: str, elements: list[tuple[np.ndarray, list[str]]]) -> Entries:
    """Entries run down the columns: to the diagonal if symmetric, and otherwise to the end."""
    rows = []
    columns = []
    values = []
    for labels, cells in elements:
        size = len(labels)
        numbers = fortran_numbers(name, cells)
        if len(numbers) == size * (size + 1) // 2:
            matrix = np.zeros((size, size))
            matrix[np.tril_indices(size)] = numbers
            matrix += np.tril(matrix, -1).T
        elif len(numbers) == size**2:
            matrix = numbers.reshape(size, size).T
        else:
            raise FileFormatError(
                f"{name} has {len(numbers)} entries for {size} equations, so it is truncated or "
                "damaged. Export it again."
            )
        rows.append(np.repeat(labels, size, axis=0))
        columns.append(np.tile(labels, (size, 1)))
        values.append(matrix.ravel())
    digits = digits_in_cells([cell for _, cells in elements for cell in cells])
    return Entries(
        name, np.vstack(rows), np.vstack(columns), np.hstack(values), Symmetry.UNSYMMETRIC, digits
    )


def numbered_by_deck(name: str, deck: list[Block], size: int) -> np.ndarray | None:
    """Abaqus numbers equations node by node. That can be followed for one part of one kind."""
    nodes: set[int] = set()
    kinds = set()
    for block in deck:
        kind = block.options.get("TYPE", "")
        if block.keyword == "ELEMENT" and not _POINT_ELEMENTS.search(kind):
            kinds.add(kind)
            body = re.sub(r"^\*\*.*\n", "", block.body, flags=re.M)
            for element in re.sub(r",\s*\n", ",", body).splitlines():
                nodes.update(map(int, re.findall(r"[0-9]{1,12}", element)[1:]))
    directions = _directions(kinds, size / max(len(nodes), 1))
    hiding = sorted(filter(_WITH_INTERNAL_NODES.match, kinds))
    if directions is None and hiding:
        warn(
            f"The {hiding[0]} elements in {name} have internal unknowns, which this form of export "
            "does not mark, so a mean square of all equations includes them. Export with "
            "FORMAT=MATRIX INPUT."
        )
    instances = [block for block in deck if block.keyword == "INSTANCE"]
    if directions is None or not nodes or len(instances) > 1:
        return None
    return np.array([(node, direction) for node in sorted(nodes) for direction in directions])


def _directions(kinds: set[str], per_node: float) -> list[int] | None:
    """The directions at each node of a mesh of these element types."""
    if per_node == 1 and all(map(_HEAT_ELEMENTS.match, kinds)):
        return [TEMPERATURE]
    if per_node == 3 and any(map(_PLANE_BEAMS.match, kinds)):
        return [1, 2, 6]
    if kinds and all(kind.startswith("DS") for kind in kinds) and per_node.is_integer():
        return list(range(TEMPERATURE, TEMPERATURE + int(per_node)))  # Through the thickness.
    if per_node == 3 or (per_node in (2, 6) and not any(kind.startswith("C3D") for kind in kinds)):
        return list(range(1, int(per_node) + 1))
    return None
