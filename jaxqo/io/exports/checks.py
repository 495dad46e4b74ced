"""Signs that the files of an export are truncated, or come from different models."""

from typing import Any

import numpy as np

from jaxqo.errors import FileFormatError, warn
from jaxqo.io.exports.entries import STRUCTURAL

_NEGLIGIBLE = 1e-12  # Entries below this fraction of the largest on the diagonal are rounding.
# A stiffness or mass has an entry for most equations. These allow for one of a few point masses.
_EQUATIONS_PER_ENTRY = 100
_SMALL_MODEL = 1000


def require_whole_stiffness(matrices: dict[str, Any], coordinates: np.ndarray) -> None:
    """Refuse a stiffness by node and direction whose file ends before the last node does.

    A truss may lack stiffness in one direction, but not at its last node alone. A point mass
    may: it differs from a node of an element in that its mass is coupled to no other node.
    """
    nodes, directions = coordinates.T
    unstiffened = matrices["stiffness"].diagonal() == 0
    last = nodes == nodes[-1]
    alone = np.count_nonzero(unstiffened[directions == directions[-1]]) == 1
    if not unstiffened[-1] or not (alone or unstiffened[last].all()):
        return
    if _is_coupled(matrices["mass"], last):
        raise FileFormatError(
            f"The stiffness ends before node {nodes[-1]} does, though an element's mass reaches "
            "that node, so its file is truncated. Export it again."
        )
    _warn_if_loose(matrices, last & unstiffened, f"node {nodes[-1]}")


def pad_to_one_size(matrices: dict[str, Any]) -> None:
    """Add the last equations, where Abaqus wrote no entry: no damper, or a point mass alone."""
    size = matrices["mass"].shape[0]
    added = np.arange(size) >= matrices["stiffness"].shape[0]
    for role in ("damping", STRUCTURAL):
        if role in matrices and matrices[role].shape[0] < size:
            matrices[role].resize(size, size)
    if added.any() and not _is_coupled(matrices["mass"], added):
        matrices["stiffness"].resize(size, size)
        _require_mirror_images("stiffness", matrices["stiffness"])
        _warn_if_loose(matrices, added, f"equation {size}")


def _is_coupled(matrix: Any, group: np.ndarray) -> bool:
    """Whether any entry joins an equation of this mask to one outside it."""
    return bool(matrix[group][:, ~group].count_nonzero())


def _warn_if_loose(matrices: dict[str, Any], rows: np.ndarray, place: str) -> None:
    """With lumped masses, a stiffness that is cut after a whole row looks just the same."""
    damping = matrices.get("damping")
    if damping is not None and damping.shape[0] == len(rows) and damping.diagonal()[rows].any():
        return
    if matrices["mass"].diagonal()[rows].any():
        warn(
            f"The stiffness has no entries for the mass at {place}, which can therefore move "
            "freely. If it should be attached, check the model and export it again."
        )


def require_enough_entries(name: str, entries: int, size: int) -> None:
    """Refuse a stray large equation number, before memory for that size is taken."""
    if size > _EQUATIONS_PER_ENTRY * entries + _SMALL_MODEL:
        raise FileFormatError(
            f"{name} holds {entries} entries for {size} equations, so it is truncated or "
            "damaged. Export it again."
        )


def require_one_size(matrices: dict[str, Any], coordinates: np.ndarray | None) -> None:
    """Refuse matrices and labels that differ in their number of equations."""
    sizes = {role: X.shape[0] for role, X in matrices.items()}
    if coordinates is not None:
        sizes["mapping"] = len(coordinates)
    if len(set(sizes.values())) > 1:
        raise FileFormatError(
            f"The sizes differ: {sizes}. One file is truncated or from another model; export them "
            "again together."
        )


def require_whole_rows(role: str, matrix: Any, holds_both_triangles: bool) -> None:
    """Refuse a semidefinite matrix that lacks entries, for formats that do not count theirs."""
    diagonal = matrix.diagonal()
    coupled = abs(matrix).sum(axis=1) > _NEGLIGIBLE * abs(diagonal).max(initial=0)
    if (coupled & (diagonal == 0)).any():
        raise FileFormatError(
            f"The {role} couples equations that have no diagonal entry, so its file is "
            "truncated. Export it again."
        )
    if holds_both_triangles:
        _require_mirror_images(role, matrix)


def _require_mirror_images(role: str, matrix: Any) -> None:
    per_row = np.diff(matrix.indptr)
    per_column = np.bincount(matrix.indices, minlength=matrix.shape[0])
    if np.any(per_row != per_column):
        raise FileFormatError(
            f"The {role} has entries whose mirror images are missing, so its file is "
            "truncated. Export it again."
        )
