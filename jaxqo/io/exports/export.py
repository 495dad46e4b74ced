"""What `read_export` returns."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from jaxqo.errors import OptionError
from jaxqo.io.exports import fields, losses
from jaxqo.models.damping import ModalDamping

DIRECTIONS = {"x": 1, "y": 2, "z": 3, "rx": 4, "ry": 5, "rz": 6}
DIRECTIONS |= {"ux": 1, "uy": 2, "uz": 3, "rotx": 4, "roty": 5, "rotz": 6}  # Ansys' names.
TRANSLATIONS = (1, 2, 3)
ROTATIONS = (4, 5, 6)
# The direction of a temperature is 11 in Abaqus' files, and 0 in those of CalculiX.
TEMPERATURE = 11
_TEMPERATURE_NAMES = ("t", "temp", "nt", "0", "11")

Weights = dict[int, float]  # A linear combination of equations, by their rows.


class Expansion(Protocol):
    """How a program spreads one node over several equations."""

    def weights(self, node: int, direction: int, loaded: bool) -> Weights | None:
        """The node's motion in terms of the equations, or `None` if the node is not expanded."""


@dataclasses.dataclass(frozen=True)
class Export:
    """A finite-element model's matrices, sparse and with both triangles.

    A structure obeys `mass q'' + damping q' + stiffness q = f`. A thermal model is of first
    order, `mass T' + stiffness T = f`, where `f` holds the heat flows.

    Attributes:
        mass: The mass matrix, or a thermal model's heat capacity.
        stiffness: The stiffness matrix, or a thermal model's conductivity.
        damping: The viscous damping matrix, or `None`.
        coordinates: For each equation its node and direction, `(n, 2)`, where 1 to 3 are the
            translations and 4 to 6 the rotations. `None` if the files do not tell. CalculiX
            repeats the labels of shell and beam nodes; `unit` and `output_row` allow for that.
        format: The program and form, in words.
        sources: The files that were read.
        is_thermal: Whether all unknowns are temperatures.
        internal: For each equation, whether it is no motion or temperature of a point of the
            mesh: an incompatible mode, a multiplier, a modal coordinate. `None` if the files do
            not tell.
        digits: The significant digits of the stiffness in its file.
        structural_damping: The matrix `S` of the force `j S q`, if `read_export` was asked for it
            and the files hold one. `modal_damping` makes it usable in a system.
        loads: The load vectors in the files, by name.
    """

    mass: Any
    stiffness: Any
    damping: Any
    coordinates: np.ndarray | None = dataclasses.field(repr=False)
    format: str
    sources: list[Path]
    is_thermal: bool = False
    internal: np.ndarray | None = dataclasses.field(default=None, repr=False)
    digits: int | None = None
    _expansion: Expansion | None = dataclasses.field(default=None, repr=False)
    structural_damping: Any = None
    loads: dict[str, np.ndarray] = dataclasses.field(default_factory=dict, repr=False)

    @property
    def labels(self) -> tuple[tuple[int, int] | None, ...] | None:
        """Each equation's `(node, direction)`, for a system's `labels` and for `assemble`.

        An internal unknown has `None`, since another part's of the same number is not the same.
        So has each copy of a node that CalculiX expanded, since the copies are not one coordinate.
        """
        if self.coordinates is None:
            return None
        labels = [(node, direction) for node, direction in self.coordinates.tolist()]
        uses = Counter(labels)
        internal = np.zeros(len(labels), bool) if self.internal is None else self.internal
        pairs = zip(labels, internal, strict=True)
        return tuple(None if hidden or uses[label] > 1 else label for label, hidden in pairs)

    def translations(self, direction: int | str | None = None) -> np.ndarray:
        """For each equation, whether it is the displacement of a point of the mesh.

        Rotations, temperatures and internal unknowns are not. With a `direction` from `"x"` to
        `"z"`, the mask read as numbers is the rigid translation by one unit along that axis.
        """
        codes = TRANSLATIONS if direction is None else (self._code(direction),)
        if not set(codes) <= set(TRANSLATIONS):
            raise OptionError(f"{direction} is no translation; choose x, y or z.")
        mask = np.isin(self._labels()[:, 1], codes)
        if self.internal is None:
            return mask
        return np.asarray(mask & ~self.internal)

    def base_load(self, direction: int | str | Sequence[float]) -> np.ndarray:
        """`−mass r`: the load of a unit acceleration of all supports together.

        `r` is `translations(direction)`, so rotations and internal unknowns stay at rest. With this
        load, `q` is the motion relative to the base.

        An export that drops its supports also drops the mass that couples them to their
        neighbours, so that share of the load is missing. It is zero for a lumped mass, and falls
        as the mesh is refined. Abaqus keeps its supports, so nothing is missing there.

        Args:
            direction: `"x"`, `"y"` or `"z"`, or the three components of any direction. All nodes
                must have the global axes.
        """
        if self.is_thermal:
            raise OptionError(
                "A thermal model has no base to accelerate; use unit for a heat flow."
            )
        motion: np.ndarray
        if isinstance(direction, str | int | np.integer):
            motion = self.translations(direction).astype(float)
        else:
            masks = np.column_stack([self.translations(axis) for axis in TRANSLATIONS])
            motion = masks @ _unit_vector(direction)
        if not motion.any():
            raise OptionError(
                f"No node of the export can move in the direction {direction}; choose another."
            )
        return np.asarray(-(self.mass @ motion))

    def modal_damping(self, highest: float = np.inf) -> ModalDamping:
        """The structural damping `S` as a damping ratio for each mode: `φᵀ S φ / (2 φᵀ K φ)`.

        This is the modal strain energy method. It keeps the height and width of each peak. A
        uniform loss factor `η` gives the one ratio `η / 2`, and needs no modes.

        Args:
            highest: The highest frequency of interest, in rad/s.
        """
        if self.structural_damping is None:
            raise OptionError(
                "The export has no structural damping. If its files hold one, pass "
                "structural_damping=True to read_export."
            )
        return losses.modal_damping(self.mass, self.stiffness, self.structural_damping, highest)

    def index(self, node: int, direction: int | str) -> int:
        """The row, from 0, of a node's direction: 1 to 6, `"x"` to `"rz"`, or `"temp"`."""
        weights = self._weights(node, direction, loaded=True)
        if len(weights) != 1 or not np.isclose(sum(weights.values()), 1):
            raise OptionError(
                f"CalculiX expanded node {node}, so its direction {direction} is a combination of "
                "equations and has no row of its own. Use unit or output_row."
            )
        return next(iter(weights))

    def unit(self, node: int, direction: int | str) -> np.ndarray:
        """A unit force, moment or heat flow there, which is also the row of `C` for that place.

        At a shell or beam node of CalculiX, it is spread as the program spreads a `*CLOAD`.
        """
        return self._vector(self._weights(node, direction, loaded=True))

    def output_row(self, node: int, direction: int | str) -> np.ndarray:
        """The row of `C` for the value that the program prints at a place that has no load.

        It is `unit`, except at the corners of CalculiX's quadratic shells. There the program
        averages over the thickness, with other weights than those of a load.
        """
        return self._vector(self._weights(node, direction, loaded=False))

    def node_rows(self) -> tuple[np.ndarray, Any]:
        """The nodes, and a sparse matrix with the `output_row` of each along x, y and z.

        It has three rows for each node, of which those for a fixed direction are zero.
        """
        return fields.translation_rows(self._labels(), self.translations(), self.output_row)

    def _labels(self) -> np.ndarray:
        if self.coordinates is None:
            raise OptionError(
                "The export does not say which node each equation belongs to. Put its mapping "
                "file beside it, or give equations by number."
            )
        return self.coordinates

    def _code(self, direction: int | str) -> int:
        """The number that `coordinates` uses for a direction, or −1 if there is none."""
        name = str(direction).lower()
        if self.is_thermal and name in _TEMPERATURE_NAMES:
            return int(self._labels()[:, 1].min())
        if name.isdecimal():
            return int(name)
        return DIRECTIONS.get(name, -1)

    def _weights(self, node: int, direction: int | str, loaded: bool) -> Weights:
        nodes, directions = self._labels().T
        code = self._code(direction)
        if self._expansion is not None:
            weights = self._expansion.weights(node, code, loaded)
            if weights is not None:
                return weights
        rows = np.flatnonzero(nodes == node)
        if not rows.size:
            raise OptionError(
                f"There is no node {node} in the export, or it is fixed. Its nodes lie between "
                f"{nodes.min()} and {nodes.max()}."
            )
        present = directions[rows].tolist()
        if code not in present:
            raise OptionError(
                f"Node {node} has no free direction {direction}; choose from "
                f"{sorted(set(present))}."
            )
        return {int(rows[present.index(code)]): 1.0}

    def _vector(self, weights: Weights) -> np.ndarray:
        vector = np.zeros(self.stiffness.shape[0])
        vector[list(weights)] = list(weights.values())
        return vector


def _unit_vector(direction: Sequence[float]) -> np.ndarray:
    try:
        vector = np.array(direction, float)
    except (TypeError, ValueError):
        vector = np.zeros(0)
    if vector.shape != (3,) or not 0 < np.linalg.norm(vector) < np.inf:
        raise OptionError(
            f"{direction!r} is no direction; give x, y or z, or three components, not all zero."
        )
    return np.asarray(vector / np.linalg.norm(vector))
