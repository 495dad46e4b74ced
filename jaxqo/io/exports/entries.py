"""Matrices as their files store them, and the triangles that are left out."""

import enum
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxqo.errors import FileFormatError, warn
from jaxqo.io.triplets import from_entries, triangle_mirrored
from jaxqo.io.variables import require_size
from jaxqo.models.matrices import holds_one_triangle

STRUCTURAL = "structural damping"  # A role, like "mass", "damping" and "stiffness".
_KEYS_PER_NODE = 1024  # More than the number of any direction.


class Symmetry(enum.Enum):
    """What a file says about its matrix."""

    SYMMETRIC = enum.auto()
    UNSYMMETRIC = enum.auto()
    # Declared unsymmetric, but as the format's default, which people also use for a triangle.
    GENERAL = enum.auto()
    UNSTATED = enum.auto()


class Stored(NamedTuple):
    """A sparse matrix with the entries of its file, which were written with `digits`."""

    name: str
    matrix: Any
    symmetry: Symmetry
    digits: int

    @classmethod
    def checked(cls, name: str, matrix: Any, symmetry: Symmetry, digits: int) -> "Stored":
        matrix = scipy.sparse.csr_array(matrix)
        if matrix.shape[0] != matrix.shape[1] or not np.isfinite(matrix.data).all():
            raise FileFormatError(
                f"{name} is not square, or holds NaN or infinity. Export it again."
            )
        return cls(name, matrix, symmetry, digits)


class Entries(NamedTuple):
    """One matrix's entries. Each row and column is a node and a direction."""

    name: str
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    symmetry: Symmetry
    digits: int

    def on(self, coordinates: np.ndarray) -> Stored:
        """The matrix on these sorted coordinates."""
        keys = coordinate_keys(coordinates)
        rows = np.searchsorted(keys, coordinate_keys(self.rows)) + 1
        columns = np.searchsorted(keys, coordinate_keys(self.columns)) + 1
        matrix = sparse_matrix(self.name, np.c_[rows, columns, self.values], len(keys))
        if self.symmetry is Symmetry.SYMMETRIC:
            matrix = _from_either_side(self.name, scipy.sparse.csr_array(matrix))
        return Stored.checked(self.name, matrix, self.symmetry, self.digits)


def sparse_matrix(name: str, table: np.ndarray, size: int) -> Any:
    """A square matrix from rows of row, column and value, counted from 1."""
    require_size(name, (size, size), len(table))
    if not len(table):
        raise FileFormatError(f"{name} holds no entries, so it is truncated. Export it again.")
    return from_entries(name, table, (size, size))


def on_shared_coordinates(found: dict[str, list[Entries]]) -> tuple[dict[str, Stored], np.ndarray]:
    """The sum of each role's terms, on all coordinates that any of them names."""
    places = np.vstack(
        [side for terms in found.values() for term in terms for side in (term.rows, term.columns)]
    )
    _, first_mentions = np.unique(coordinate_keys(places), return_index=True)
    coordinates = places[first_mentions]
    matrices = {}
    for role, terms in found.items():
        first, *others = (term.on(coordinates) for term in terms)
        matrices[role] = first._replace(
            matrix=sum((term.matrix for term in others), first.matrix),
            digits=min(term.digits for term in terms),
        )
    return matrices, coordinates


def _from_either_side(name: str, matrix: Any) -> Any:
    """A symmetric matrix whose entries may each be given above the diagonal, below it, or both."""
    given_twice = matrix.multiply(matrix.T != 0)
    if (given_twice != given_twice.T).nnz:
        raise FileFormatError(
            f"{name} is declared symmetric, but has different entries on the two sides of its "
            "diagonal. Declare it unsymmetric, or keep one triangle."
        )
    return matrix + (matrix - given_twice).T


def with_both_triangles(stored: dict[str, Stored]) -> dict[str, Any]:
    """Mirror each matrix that holds one triangle of a symmetric one.

    A bearing's or a follower load's matrix can truly be triangular. Where a file leaves that
    open, the export's other files show whether their writer leaves triangles out.
    """
    undeclared = [X for X in stored.values() if X.symmetry in (Symmetry.GENERAL, Symmetry.UNSTATED)]
    writes_both = any(
        scipy.sparse.tril(X.matrix, -1).count_nonzero() and not holds_one_triangle(X.matrix)
        for X in undeclared
    )
    stiffness = stored["stiffness"]
    matrices = {}
    for role, X in stored.items():
        matrices[role] = X.matrix
        if X.symmetry is Symmetry.UNSYMMETRIC or not holds_one_triangle(X.matrix):
            continue
        if X.symmetry is Symmetry.GENERAL:
            # No mass is triangular. A damping follows the stiffness.
            follows = role == "stiffness" or holds_one_triangle(stiffness.matrix)
            if role == "mass" or (follows and not writes_both):
                matrices[role] = triangle_mirrored(X.matrix)
                warn(
                    f"{X.name} is declared unsymmetric, but holds one triangle only, which was "
                    "mirrored. Declare it symmetric if that is right; if it is truly triangular, "
                    "read it with jaxqo.load(..., mirror=False)."
                )
        elif role in ("damping", STRUCTURAL) and writes_both:
            warn(
                f"{X.name} holds one triangle where the other matrices hold both, so it is taken "
                "as unsymmetric. If it is symmetric, write both triangles."
            )
        else:
            matrices[role] = triangle_mirrored(X.matrix)
    return matrices


def coordinate_keys(coordinates: np.ndarray) -> np.ndarray:
    """Integers that sort like the pairs of node and direction."""
    return np.asarray(coordinates[:, 0] * _KEYS_PER_NODE + coordinates[:, 1])


def whole_numbers(name: str, values: np.ndarray, most: float = 1e15) -> np.ndarray:
    """The values as integers. By default they must be small enough for a double to hold exactly."""
    if not np.all((abs(values) < most) & (values == np.round(values))):
        raise FileFormatError(
            f"{name} is damaged: a node, direction or equation is no whole number in range. "
            "Export it again."
        )
    return values.astype(np.int64)


def node_labels(name: str, table: np.ndarray) -> np.ndarray:
    """Two columns of node and direction, as integers."""
    nodes = whole_numbers(name, table[:, 0])
    directions = whole_numbers(name, table[:, 1], _KEYS_PER_NODE // 2)
    return np.column_stack([nodes, directions])
