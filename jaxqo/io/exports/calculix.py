"""What the equations of a CalculiX export stand for.

They come in three runs: the nodes of the deck that are unknowns themselves; the copies of shell
and beam nodes, each under the label of its original; and nodes that CalculiX adds, such as the
incompatible modes of C3D8I, S4 and B31 elements.
"""

import functools
from typing import Any

import numpy as np
import scipy.sparse

from jaxqo.errors import AccuracyWarning, FileFormatError, OptionError, warn
from jaxqo.io.exports import expansion
from jaxqo.io.exports.coordinates import Labels
from jaxqo.io.exports.deck import Block
from jaxqo.io.exports.export import ROTATIONS, TRANSLATIONS, Weights
from jaxqo.io.exports.fields import LOAD_WEIGHTS, OUTPUT_WEIGHTS
from jaxqo.io.exports.mesh import Mesh, parse_mesh
from jaxqo.io.exports.sections import CrossSection, cross_sections
from jaxqo.io.text import fortran_numbers

_PLANE_ELEMENTS = ("CPS", "CPE", "CAX")
_MODES_PER_ELEMENT = 9  # Three nodes of three directions.
_CANCELLED = 1e-9  # A sum this far below its terms is zero, at the export's 14 digits.
_CANCELLATION = 1e-6  # A difference this far below its terms keeps only eight of them.


def labelled(coordinates: np.ndarray, stiffness: Any, deck: list[Block]) -> Labels:
    """The labels of a `.dof` file, explained by the job's input deck if there is one."""
    nodes, directions = coordinates.T
    is_thermal = not directions.any()
    mesh = _read_mesh(deck)
    if mesh is None:
        internal = _incompatible_modes(coordinates, stiffness) | _knot_nodes(coordinates, stiffness)
        return Labels(coordinates, is_thermal, internal, _CountedCopies(coordinates))
    if any(kind.startswith("CAX") for kinds in mesh.others.values() for kind in kinds):
        warn(
            "CalculiX's axisymmetric matrices are those of a sector of 2°. A load here acts on "
            "that sector, so it equals 180 times as much in the deck."
        )
    internal = (nodes > max(mesh.points)) | np.isin(nodes, list(mesh.rotation_nodes))
    plane = [node for node, kinds in mesh.others.items() if _is_plane(kinds)]
    internal |= np.isin(nodes, plane) & (directions == 3)  # That is the change of thickness.
    if not is_thermal:
        internal |= directions == 0
    return Labels(coordinates, is_thermal, internal, _ExpandedMesh(coordinates, mesh))


def conductivity(name: str, stored: Any, capacity: Any, deck: list[Block]) -> Any:
    """The conductivity `K` of a thermal export, from the triangles that its files store.

    CalculiX writes a capacity `C` only in a transient step, and there it stores the matrix of
    its first implicit Euler increment, `K + C / Δt`, in place of `K`.
    """
    steps = [
        block
        for block in deck
        if block.keyword == "HEATTRANSFER" and block.options.get("SOLVER") == "MATRIXSTORAGE"
    ]
    if not steps:
        _require_no_increment(name, stored, capacity)
        return stored
    lines = steps[0].lines()
    increment = fortran_numbers("The *HEAT TRANSFER step", [lines[0][0] if lines else "1"])[0]
    # An increment that is not positive cannot be right; the negated matrix fails the check below.
    matrix = stored - capacity / increment if increment > 0 else -stored
    rounding = _CANCELLED * stored.diagonal()
    if np.any(matrix.diagonal() < -rounding) or _row_sums(matrix).sum() < -rounding.sum():
        raise FileFormatError(
            f"{name} was not written with the time increment in the deck. Run the job again."
        )
    if np.any(matrix.diagonal() < _CANCELLATION * stored.diagonal()):
        warn(
            f"{name} holds the capacity divided by the time increment, which leaves few digits of "
            "the conductivity. Export with a longer increment.",
            AccuracyWarning,
        )
    return matrix


def _row_sums(triangle: Any) -> np.ndarray:
    """The row sums of the symmetric matrix of which this is one triangle."""
    return np.asarray(triangle.sum(axis=0) + triangle.sum(axis=1) - triangle.diagonal())


def _require_no_increment(name: str, stored: Any, capacity: Any) -> None:
    """Rows of `K` sum to zero inside a body. Those of `K + C / Δt` share the ratio `1 / Δt`."""
    flows = _row_sums(stored)
    if np.any(abs(flows) <= _CANCELLED * _row_sums(abs(stored))):
        return
    problem = (
        f"CalculiX adds the capacity divided by the time increment to the conductivity in {name}. "
        "Put the job's .inp file beside it, so that this can be undone."
    )
    heats = _row_sums(capacity)
    ratios = np.sort(flows[heats != 0] / heats[heats != 0])
    if np.count_nonzero(np.diff(ratios) <= _CANCELLED * abs(ratios[1:])) > len(flows) / 2:
        raise FileFormatError(problem)
    warn(problem)


def _is_plane(kinds: set[str]) -> bool:
    return any(kind.startswith(_PLANE_ELEMENTS) for kind in kinds)


def _read_mesh(deck: list[Block]) -> Mesh | None:
    try:
        mesh = parse_mesh(deck)
    except (ValueError, LookupError) as error:
        warn(f"The job's .inp file is left aside, since it cannot be read as a deck ({error}).")
        return None
    return mesh if mesh.points else None


def _incompatible_modes(coordinates: np.ndarray, stiffness: Any) -> np.ndarray:
    """Without a deck, find the incompatible modes from the stored triangle of the stiffness.

    They are the last equations, in blocks that are not coupled to each other. Unlike a node of
    the mesh, such a block feels no force when all other nodes translate together.
    """
    size = len(coordinates)
    upper = scipy.sparse.csr_array(scipy.sparse.triu(stiffness + stiffness.T, 1))
    pattern = np.column_stack([np.repeat(np.arange(3), 3), np.tile(TRANSLATIONS, 3)])
    start = size
    while start > _MODES_PER_ELEMENT:
        first = start - _MODES_PER_ELEMENT
        labels = coordinates[first:start] - [coordinates[first, 0], 0]
        coupled = upper.indices[upper.indptr[first] : upper.indptr[start]]
        if not np.array_equal(labels, pattern) or coupled.max(initial=0) >= start:
            break
        start = first
    translation = (coordinates[:start, 1] == 1).astype(float)
    coupling = upper[:start, start:].T
    forces = abs(coupling @ translation).reshape(-1, _MODES_PER_ELEMENT).sum(axis=1)
    terms = (abs(coupling) @ translation).reshape(-1, _MODES_PER_ELEMENT).sum(axis=1)
    if not np.any(forces < _CANCELLED * terms):  # Only elements at supports may feel one.
        start = size
    return np.arange(size) >= start


def _knot_nodes(coordinates: np.ndarray, stiffness: Any) -> np.ndarray:
    """Without a deck, find the nodes that hold a knot's rotation and stretching.

    They stand among the copies, with numbers beyond all of the mesh. The mesh ends with the last
    node that has copies, or with the first run of equations. The right end is the one for which a
    translation of the mesh strains it less.
    """
    nodes = coordinates[:, 0]
    falls = np.flatnonzero(np.diff(nodes) < 0)
    labels, counts = np.unique(coordinates, axis=0, return_counts=True)
    if not falls.size or counts.max() == 1:
        return np.zeros(len(nodes), bool)

    def strain_energy(last: int) -> float:
        translation = (nodes <= last).astype(float)
        return float(
            translation @ (2 * stiffness @ translation - stiffness.diagonal() * translation)
        )

    last_copied = labels[counts > 1, 0].max()
    last_of_mesh = min((max(nodes[falls[0]], last_copied), last_copied), key=strain_energy)
    return np.asarray(nodes > last_of_mesh)


def _first_run(rows: np.ndarray) -> np.ndarray:
    """The rows before the first gap; none if there is no gap."""
    gaps = np.flatnonzero(np.diff(rows) > 1)
    return rows[: gaps[0] + 1] if gaps.size else rows[:0]


def _fields(coordinates: np.ndarray) -> tuple[int, ...]:
    """The directions of a node's copy: the translations, or 0 in a thermal model."""
    return TRANSLATIONS if coordinates[:, 1].any() else (0,)


def _warn_of_doubt(node: int, taken: str, possible: str) -> None:
    warn(
        f"Node {node} is taken for {taken}, but may be {possible}. Put the job's .inp file beside "
        "the matrices."
    )


class _CountedCopies:
    """The expansion as far as the labels alone tell: translations where no copy is eliminated."""

    def __init__(self, coordinates: np.ndarray) -> None:
        self.coordinates = coordinates

    def weights(self, node: int, direction: int, loaded: bool) -> Weights | None:
        nodes, directions = self.coordinates.T
        rows = np.flatnonzero(nodes == node)
        fields = _fields(self.coordinates)
        is_expanded = len(np.unique(self.coordinates, axis=0)) < len(nodes)
        if not is_expanded or not rows.size or direction in directions[_first_run(rows)]:
            return None
        if directions[rows].tolist() == list(fields):
            if nodes[rows[-1] :].min() == node:  # No smaller label shows it to be in the first run.
                _warn_of_doubt(node, "a node of a solid or a knot", "a supported node of a shell")
            return None
        count = len(rows) // len(fields)
        if (
            direction not in fields
            or count not in LOAD_WEIGHTS
            or directions[rows].tolist() != list(fields) * count
        ):
            raise OptionError(
                f"CalculiX expanded its shells and beams, and the labels do not tell how node "
                f"{node} moves in direction {direction}. Put the job's .inp file, and the files "
                "that it includes, beside the matrices."
            )
        # A pinned beam node keeps three copies, as many as a free corner of a quadratic shell.
        if count == 3 and np.unique(nodes, return_counts=True)[1].max() > len(rows):
            _warn_of_doubt(node, "a free corner of a shell", "a supported node of a beam")
        table = LOAD_WEIGHTS if loaded else OUTPUT_WEIGHTS
        own = rows[directions[rows] == direction].tolist()
        return {row: weight for row, weight in zip(own, table[count], strict=True) if weight}


class _ExpandedMesh:
    """The expansion of a mesh whose deck is known."""

    def __init__(self, coordinates: np.ndarray, mesh: Mesh) -> None:
        self.coordinates = coordinates
        self.mesh = mesh
        self.fields = _fields(coordinates)

    def weights(self, node: int, direction: int, loaded: bool) -> Weights | None:
        if node not in self.mesh.points and node in self.coordinates[:, 0]:
            raise OptionError(
                f"There is no node {node} in the deck; in the export, that number is an internal "
                "unknown. Choose a node of the mesh."
            )
        directions = self.fields if 0 in self.fields else TRANSLATIONS + ROTATIONS
        is_special = node in self.mesh.elements or self._is_held(node, direction)
        if direction not in directions or not is_special:
            return None
        try:
            weights = self._weights(node, direction, loaded)
        except (ValueError, LookupError):  # A section or a node that the deck does not define.
            weights = None
        if weights is None:
            raise OptionError(
                f"The equations of node {node} are not those of a free or supported node of this "
                "deck. If the deck has changed, run the job again. If the node is tied to others "
                "or has axes of its own, choose a node that is not."
            )
        if not weights:
            raise OptionError(
                f"Node {node} has no free direction {direction}: it is fixed or tied there, or "
                "the direction is a rotation about a shell's normal. Choose another place."
            )
        return weights

    def _is_held(self, node: int, direction: int) -> bool:
        """Whether the node cannot move so, though copies in a truss or a plane element can."""
        if direction == 3 and _is_plane(self.mesh.others.get(node, set())):
            return True
        return direction in self.mesh.supports.get(node, []) and node not in self.mesh.transformed

    def _weights(self, node: int, direction: int, loaded: bool) -> Weights | None:
        supports = self.mesh.supports.get(node, [])
        if supports and node in self.mesh.transformed:
            return None
        if self._is_held(node, direction):
            return {}
        sections = cross_sections(self.mesh, node)
        if len(sections) > 1 and direction in ROTATIONS:
            return self._knot_rotation(node, direction)
        if len(sections) > 1:
            return self._equation(node, direction)
        described = self._described(node, sections[0])
        if direction in described.own:
            return {described.own[direction]: 1.0}
        return expansion.motion(described, direction, loaded)

    def _equation(self, node: int, direction: int) -> Weights | None:
        rows = np.flatnonzero((self.coordinates == (node, direction)).all(axis=1))
        return dict.fromkeys(rows.tolist(), 1.0) if len(rows) < 2 else None

    def _knot_rotation(self, node: int, direction: int) -> Weights | None:
        """A knot's rotation is a node that is numbered right after the knot's copies."""
        number = max(self.mesh.points)
        for earlier in sorted(own for own in self.mesh.elements if own <= node):
            sections = cross_sections(self.mesh, earlier)
            number += sum(expansion.COPIES if section.is_beam else 3 for section in sections)
            if len(sections) > 1:
                number += 2  # One node for the rotation, and one for the section's stretching.
        labels = self.coordinates[:, 0]
        if self.mesh.transformed or number - 2 in labels or number - 1 not in labels:
            return None  # CalculiX numbered further nodes before it.
        return self._equation(number - 1, direction - 3)

    def _described(self, node: int, section: CrossSection) -> expansion.Node:
        nodes, directions = self.coordinates.T
        rows = np.flatnonzero(nodes == node)
        supports = self.mesh.supports.get(node, [])
        free = [field for field in self.fields if field not in supports]
        loads = {field for field in free if (node, field) in self.mesh.loads}
        own_rows = _first_run(rows)
        is_in_other_element = node in self.mesh.others
        if not own_rows.size:  # The first run of equations can end with the node that is next.
            own_directions = free if is_in_other_element else loads
            own_rows = rows[: len(own_directions)]
        own = {int(directions[row]): int(row) for row in own_rows}
        return expansion.Node(
            section=section,
            fields=self.fields,
            supports=supports,
            own=own,
            tied_by_loads=set() if is_in_other_element else loads & own.keys(),
            angles={turn: row for (at, turn), row in self._angles.items() if at == node},
            copies=[(int(row), int(directions[row])) for row in rows[len(own_rows) :]],
        )

    @functools.cached_property
    def _angles(self) -> dict[tuple[int, int], int]:
        """The last equations are the rotations at which earlier steps applied moments."""
        moments = []
        for node, direction in dict.fromkeys(self.mesh.loads):
            if direction in ROTATIONS and node in self.mesh.elements:
                first, *others = cross_sections(self.mesh, node)
                if not others and expansion.can_turn(first, direction):
                    moments.append((node, direction))
        rows = np.arange(len(self.coordinates) - len(moments), len(self.coordinates))
        nodes, directions = self.coordinates[rows].T
        if np.any(nodes <= max(self.mesh.points)) or np.any(directions != 1):
            return {}
        return dict(zip(moments, rows.tolist(), strict=True))
