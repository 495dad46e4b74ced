"""What `read_export` returns."""

import dataclasses
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxqo._support.types import Foreign
from jaxqo.errors import FileFormatError, OptionError
from jaxqo.io.market import from_entries, triangle_mirrored
from jaxqo.io.variables import require_size
from jaxqo.models.matrices import holds_one_triangle

DIRECTIONS = {
    name: k + 1
    for names in (("x", "y", "z", "rx", "ry", "rz"), ("ux", "uy", "uz", "rotx", "roty", "rotz"))
    for k, name in enumerate(names)
}


@dataclasses.dataclass(frozen=True)
class Export:
    """A structure's matrices, sparse and with both triangles.

    Attributes:
        mass: The mass matrix.
        stiffness: The stiffness matrix.
        damping: The viscous damping matrix, or `None`.
        coordinates: For each equation its node and direction, `(n, 2)`, where 1 to 3 are the
            translations and 4 to 6 the rotations. `None` if the files do not tell.
        format: The program and form, in words.
        sources: The files that were read.
    """

    mass: Foreign
    stiffness: Foreign
    damping: Foreign
    coordinates: np.ndarray | None = dataclasses.field(repr=False)
    format: str
    sources: list[Path]

    def index(self, node: int, direction: int | str) -> int:
        """The row, from 0, of a node's direction: 1 to 6, or `"x"` to `"rz"`."""
        if self.coordinates is None:
            raise OptionError(
                "The export does not say which node each equation belongs to. Put its mapping "
                "file beside it, or give equations by number."
            )
        code = DIRECTIONS.get(str(direction).lower(), direction)
        rows = np.flatnonzero(self.coordinates[:, 0] == node)
        if not rows.size:
            nodes = self.coordinates[:, 0]
            raise OptionError(
                f"There is no node {node} in the export, or it is fixed. Its nodes lie between "
                f"{nodes.min()} and {nodes.max()}."
            )
        present = self.coordinates[rows, 1].tolist()
        if str(code) not in map(str, present):
            raise OptionError(
                f"Node {node} has no free direction {direction}; choose from {present}."
            )
        return int(rows[present.index(int(code))])

    def unit(self, node: int, direction: int | str) -> np.ndarray:
        """A unit force there, which is also the row of `C` for that displacement."""
        return np.asarray(np.eye(1, self.stiffness.shape[0], self.index(node, direction))[0])


class Entries(NamedTuple):
    """One matrix's entries. A row or column is an equation, or else a node and a direction."""

    name: str
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    def matrix(self, coordinates: np.ndarray | None = None) -> Foreign:
        """The whole matrix, on these sorted coordinates if it has any."""
        i, j = (
            (self.rows, self.columns)
            if coordinates is None
            else (
                np.searchsorted(coordinate_keys(coordinates), coordinate_keys(X)) + 1
                for X in (self.rows, self.columns)
            )
        )
        size = (
            int(max(i.max(initial=0), j.max(initial=0)))
            if coordinates is None
            else len(coordinates)
        )
        require_size(self.name, (size, size), len(i))
        if not len(i) or (coordinates is None and size > 100 * len(i) + 1000):
            raise FileFormatError(
                f"{self.name} holds {len(i)} entries for {size} equations, so it is truncated or "
                "damaged. Export it again."
            )
        return whole(self.name, from_entries(self.name, np.c_[i, j, self.values], (size, size), 0))


def coordinate_keys(coordinates: np.ndarray) -> np.ndarray:
    return np.asarray(coordinates[:, 0] * 1024 + coordinates[:, 1])


def whole_numbers(name: str, values: np.ndarray, most: float = 1e15) -> np.ndarray:
    if not np.all((abs(values) < most) & (values == np.round(values))):
        raise FileFormatError(
            f"{name} is damaged: a node, direction or equation is no whole number in range. "
            "Export it again."
        )
    return values.astype(np.int64)


def whole(name: str, matrix: Foreign) -> Foreign:
    """With a stored triangle mirrored."""
    if (
        matrix.shape[0] != matrix.shape[1]
        or not np.isfinite(matrix.data if scipy.sparse.issparse(matrix) else matrix).all()
    ):
        raise FileFormatError(f"{name} is not square, or holds NaN or infinity. Export it again.")
    matrix = scipy.sparse.csr_array(matrix)
    return triangle_mirrored(matrix) if holds_one_triangle(matrix) else matrix
