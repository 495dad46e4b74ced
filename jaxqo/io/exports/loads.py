"""The load vectors that programs write with their matrices.

| Program | Where |
|---|---|
| Abaqus | `job_LOAD1.mtx`, with a `*CLOAD` block for each load case |
| Ansys | the end of a Harwell–Boeing stiffness, or a Matrix Market file such as `rhs.mmf` |
| Nastran | the columns of a DMIG of form 9, such as `PAX` |
"""

import functools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeAlias

import numpy as np
import scipy.sparse

from jaxqo.errors import FileFormatError, warn
from jaxqo.io.exports import companions, nastran
from jaxqo.io.exports.deck import parse_blocks
from jaxqo.io.exports.entries import coordinate_keys, node_labels, whole_numbers
from jaxqo.io.exports.export import Export
from jaxqo.io.formats import boeing
from jaxqo.io.formats.market import find_banner, parse_market
from jaxqo.io.sources import Source
from jaxqo.io.text import SEARCHED_START, number_table, require_whole_last_number
from jaxqo.io.variables import require_size

Loads: TypeAlias = dict[str, np.ndarray]

_ABAQUS = re.compile(r"(.+)_(load\d+)\.mtx(\.gz)?", re.I)
_NAMED_AS_LOAD = re.compile(r"rhs|load|force|^(vec)?f(vec(tor)?)?\.", re.I)


def read_loads(export: Export, beside: list[Path]) -> Loads:
    """The loads by name. The matrices are of use without them, so a bad one is only a warning."""
    loads: Loads = {}
    for read in _readers(export, beside):
        try:
            loads |= read()
        except FileFormatError as error:
            warn(f"A load is left out. {error}")
    return {name: vector for name, vector in loads.items() if vector.any()}


def _readers(export: Export, beside: list[Path]) -> Iterator[Callable[[], Loads]]:
    if "DMIG" in export.format:
        for file in export.sources:
            yield functools.partial(_from_nastran, file, export)
        return
    if "Boeing" in export.format:
        # Ansys repeats the load in each matrix's file, so the first that has one serves.
        yield functools.partial(_from_boeing, export)
    jobs = set(map(companions.job_name, export.sources))
    for file in beside:
        if match := _ABAQUS.fullmatch(file.name):
            if match[1] in jobs:
                yield functools.partial(_from_abaqus, file, match[2].upper(), export)
        elif _NAMED_AS_LOAD.search(file.name) and not companions.role_of(file):
            yield functools.partial(_from_market, file, export)


def _named(name: str, vectors: list[np.ndarray]) -> Loads:
    """Several vectors of one name are numbered from 1."""
    if len(vectors) == 1:
        return {name: vectors[0]}
    return {f"{name}.{number}": vector for number, vector in enumerate(vectors, 1)}


def _from_abaqus(file: Path, name: str, export: Export) -> Loads:
    """Lines are node, direction and value, or equation and value."""
    text = Source.of(file).unzipped().text()
    require_whole_last_number(file.name, text)
    vectors = []
    for block in parse_blocks(text):
        lines = [" ".join(cells) for cells in block.lines()]
        if block.keyword != "CLOAD" or not lines:
            continue
        table = number_table(file.name, "\n".join(lines))
        if any(option.startswith("IMAG") for option in block.options):
            if table[:, -1].any():
                raise FileFormatError(
                    f"{file.name} is complex. Export its real and imaginary parts as two loads."
                )
        elif table.shape[1] == 3:
            rows = _rows_at(file.name, node_labels(file.name, table[:, :2]), export)
            vectors.append(_vector(file.name, rows, table[:, 2], export))
        elif table.shape[1] == 2:
            rows = whole_numbers(file.name, table[:, 0]) - 1
            vectors.append(_vector(file.name, rows, table[:, 1], export))
        else:
            raise FileFormatError(
                f"{file.name} needs lines of node, direction and value, or of equation and value. "
                "Export it again, assembled and not element by element."
            )
    return _named(name, vectors)


def _from_nastran(file: Path, export: Export) -> Loads:
    loads: Loads = {}
    for name, entries in nastran.parse_loads(file.name, Source.of(file).unzipped().text()).items():
        rows = _rows_at(entries.name, entries.rows, export)
        keys = coordinate_keys(entries.columns)
        _, firsts = np.unique(keys, return_index=True)
        require_size(entries.name, (len(firsts), export.stiffness.shape[0]))
        for number, first in enumerate(firsts, 1):
            own = keys == keys[first]
            # A column of zeros is not punched, so the others keep the numbers that they have.
            column, direction = entries.columns[first]
            label = f"{name}.{number if direction else column}" if len(firsts) > 1 else name
            loads[label] = _vector(entries.name, rows[own], entries.values[own], export)
    return loads


def _from_boeing(export: Export) -> Loads:
    for file in sorted(export.sources, key=_is_not_the_stiffness):
        text = Source.of(file).unzipped().text()
        if header := boeing.find_header(text):
            vectors = boeing.parse_right_hand_sides(file.name, text, header)
            if vectors.any():
                return _named("RHS", list(_checked(file.name, vectors, export)))
    return {}


def _is_not_the_stiffness(file: Path) -> bool:
    role, _ = companions.role_of(file) or ("", "")
    return role != "stiffness"


def _from_market(file: Path, export: Export) -> Loads:
    source = Source.of(file)
    if (
        companions.is_no_matrix(file)
        or b"%%matrixmarket" not in source.start(SEARCHED_START).lower()
    ):
        return {}
    text = source.text()
    banner = find_banner(text)
    if banner is None:
        return {}
    matrix = parse_market(file.name, text, banner)
    require_size(file.name, matrix.shape)
    columns = matrix.toarray() if scipy.sparse.issparse(matrix) else np.asarray(matrix)
    return _named(file.stem, list(_checked(file.name, columns.T, export)))


def _rows_at(name: str, labels: np.ndarray, export: Export) -> np.ndarray:
    """The equation of each node and direction."""
    if export.coordinates is None:
        raise FileFormatError(
            f"{name} is by node, but the matrices are by equation. Export them in one form."
        )
    keys = coordinate_keys(export.coordinates)
    order = np.argsort(keys)
    wanted = coordinate_keys(labels)
    rows = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
    if np.any(keys[rows] != wanted):
        node, direction = labels[keys[rows] != wanted][0]
        raise FileFormatError(
            f"{name} acts on node {node} in direction {direction}, which the matrices lack. "
            "Export them together."
        )
    return np.asarray(rows)


def _vector(name: str, rows: np.ndarray, values: np.ndarray, export: Export) -> np.ndarray:
    size = export.stiffness.shape[0]
    if np.any((rows < 0) | (rows >= size)):
        raise FileFormatError(
            f"{name} acts outside the {size} equations of the matrices. Export them together."
        )
    return np.asarray(_checked(name, np.bincount(rows, values, size)[None], export)[0])


def _checked(name: str, vectors: np.ndarray, export: Export) -> np.ndarray:
    size = export.stiffness.shape[0]
    if vectors.shape[1] != size or np.iscomplexobj(vectors) or not np.isfinite(vectors).all():
        raise FileFormatError(
            f"{name} does not hold a real, finite value for each of the {size} equations. Export "
            "it again with the matrices."
        )
    return vectors.astype(float)
