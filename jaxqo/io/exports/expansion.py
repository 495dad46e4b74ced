"""The motion of a shell or beam node of CalculiX, in terms of the equations of its copies.

A translation is a weighted mean of the copies, and a rotation is their mean rotation about the
centre of the section. A support fixes one of these means, and CalculiX then eliminates one unknown
of one copy. Its export does not say which, so the choice is repeated here and checked against
the labels. The rules are those of `gen3dforc.f`, `gen3dboun.f`, `usermpc.f` and
`map3dto1d2d_v.f` in its source.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxqo.io.exports.export import ROTATIONS, Weights
from jaxqo.io.exports.fields import LOAD_WEIGHTS, OUTPUT_WEIGHTS
from jaxqo.io.exports.sections import CrossSection

COPIES = 8
# A form is linear in a node's unknowns. Its rows are the copies, then the node itself, and then
# its angles, which exist where a moment acts. Its columns are the temperature, x, y and z.
OWN = COPIES
ANGLES = COPIES + 1
_FORM_SHAPE = (COPIES + 2, 4)
_DRILLING_COSINE = 0.999  # CalculiX ignores a support about an axis this close to the normal.
_SMALLEST_PIVOT = 1e-5  # It eliminates no unknown with a smaller coefficient.
_TIE = 1e-4  # It perturbs a beam's coefficients at random by 1e-5, which decides between equals.
_ROUNDING = 1e-9

Unknown = tuple[int, int]  # A row and a column of a form.
Constraints = dict[Unknown, np.ndarray]  # Forms that are zero, by the unknown that each eliminates.


class Node(NamedTuple):
    """What the deck and the labels say about one expanded node.

    Attributes:
        section: Its copies.
        fields: The directions of a copy: `(1, 2, 3)`, or `(0,)` for a temperature.
        supports: Its fixed directions, in the order of the deck.
        own: The row of each direction in which the node itself is an unknown, since an element,
            a constraint or a load refers to it.
        tied_by_loads: Those of these directions that are due to a load alone.
        angles: The row of each rotation that is an unknown, since a moment acts.
        copies: The row and the direction of each equation of its copies.
    """

    section: CrossSection
    fields: tuple[int, ...]
    supports: Sequence[int]
    own: dict[int, int]
    tied_by_loads: set[int]
    angles: dict[int, int]
    copies: list[tuple[int, int]]


def motion(node: Node, direction: int, loaded: bool) -> Weights | None:
    """The weights of the equations for a direction; none at all if it cannot move.

    The result is `None` if no choice of eliminated unknowns gives the labels of the export.
    """
    if direction in ROTATIONS:
        form = _rotation(node.section, np.eye(3)[direction - ROTATIONS[0]])
    else:
        form = _mean(node.section, direction, LOAD_WEIGHTS if loaded else OUTPUT_WEIGHTS)
    for constraints in _eliminations(node):
        kept = [
            (copy, field)
            for copy in node.section.used
            for field in node.fields
            if (copy, field) not in constraints
        ]
        if [field for _, field in kept] != [field for _, field in node.copies]:
            continue
        rows = {unknown: row for unknown, (row, _) in zip(kept, node.copies, strict=True)}
        rows |= {(OWN, field): row for field, row in node.own.items()}
        rows |= {(ANGLES, rotation - 3): row for rotation, row in node.angles.items()}
        reduced = _substituted(form, constraints)
        noise = _ROUNDING * abs(form).max()
        return {row: float(reduced[at]) for at, row in rows.items() if abs(reduced[at]) > noise}
    return None


def can_turn(section: CrossSection, direction: int) -> bool:
    """Whether a moment about this axis does work. One about a shell's normal does not."""
    return bool(_rotation(section, np.eye(3)[direction - ROTATIONS[0]]).any())


def _substituted(form: np.ndarray, constraints: Constraints) -> np.ndarray:
    """The form that is equal to this one under the constraints, without eliminated unknowns."""
    if not constraints:
        return form
    forms = np.array(list(constraints.values()))
    rows, columns = np.array(list(constraints)).T
    multiples = np.linalg.solve(forms[:, rows, columns].T, form[rows, columns])
    return np.asarray(form - np.tensordot(multiples, forms, 1))


def _form(weights: dict[int, float], field: int) -> np.ndarray:
    """The form with these weights for the rows, in one column."""
    form = np.zeros(_FORM_SHAPE)
    form[list(weights), field] = list(weights.values())
    return form


def _mean(section: CrossSection, field: int, weights: dict[int, tuple[float, ...]]) -> np.ndarray:
    return _form(dict(zip(section.used, weights[len(section.used)], strict=True)), field)


def _rotation(section: CrossSection, axis: np.ndarray) -> np.ndarray:
    """The mean of `(a × p) · u / |p|²` over the outer copies, where `p` is the arm across `a`."""
    form = np.zeros(_FORM_SHAPE)
    for copy, arm in section.arms.items():
        across = arm - (arm @ axis) * axis
        if across @ across > _ROUNDING * (arm @ arm):
            form[copy, 1:] = np.cross(axis, across) / (across @ across)
    return form / len(section.arms)


def _eliminations(node: Node) -> Iterator[Constraints]:
    """Each set of constraints that CalculiX may have made for the node."""
    section = node.section
    constraints = _translation_constraints(node)
    fixed = [direction for direction in node.supports if direction in ROTATIONS]
    if 0 in node.fields:
        fixed = []
    if fixed and len(section.used) == COPIES:  # The sides of the section stay straight.
        for side in range(4):
            for field in node.fields:
                weights = {4 + side: 2.0, side: -1.0, (side + 1) % 4: -1.0}
                constraints[4 + side, field] = _form(weights, field)
    forms = [_rotation(section, axis) for axis in _fixed_axes(section, fixed)]
    for direction in node.angles:
        form = _rotation(section, np.eye(3)[direction - ROTATIONS[0]])
        forms.append(form + _form({ANGLES: -1.0}, direction - 3))
    return _with_rotations(section, constraints, forms)


def _translation_constraints(node: Node) -> Constraints:
    """The first copy is eliminated wherever the node is fixed, or is an unknown itself."""
    section = node.section
    outer_mean = dict.fromkeys(section.arms, 1 / len(section.arms))
    constraints = {}
    for field in node.fields:
        if field in node.tied_by_loads:
            constraints[0, field] = _mean(section, field, LOAD_WEIGHTS) - _form({OWN: 1.0}, field)
        elif field in node.own:
            constraints[0, field] = _form(outer_mean | {OWN: -1.0}, field)
        elif field in node.supports:
            constraints[0, field] = _form(outer_mean, field)
            if len(section.used) == 3:
                constraints[1, field] = _form({1: 1.0}, field)
    return constraints


def _fixed_axes(section: CrossSection, fixed: list[int]) -> list[np.ndarray]:
    """The axes of the fixed rotations. A shell has at most two, which lie in its plane."""
    axes = [np.eye(3)[direction - ROTATIONS[0]] for direction in fixed]
    if section.is_beam:
        return axes
    normal = section.arms[2] / np.linalg.norm(section.arms[2])
    axes = [axis for axis in axes if abs(axis @ normal) <= _DRILLING_COSINE]
    if not axes:
        return []
    first = axes[0] - (axes[0] @ normal) * normal
    first /= np.linalg.norm(first)
    if len(axes) == 1:
        return [first]
    return [first, np.cross(normal, first)]


def _with_rotations(
    section: CrossSection, constraints: Constraints, forms: list[np.ndarray]
) -> Iterator[Constraints]:
    """The constraints with these forms added in turn, for each choice of what they eliminate."""
    if not forms:
        yield constraints
        return
    form, *later = forms
    pivots = _pivots(section, constraints, form)
    if not pivots:  # CalculiX warns, and drops the constraint.
        yield from _with_rotations(section, constraints, later)
    for pivot in pivots:
        yield from _with_rotations(section, constraints | {pivot: form}, later)


def _pivots(section: CrossSection, constraints: Constraints, form: np.ndarray) -> list[Unknown]:
    """The unknowns that a rotation's constraint may eliminate.

    CalculiX goes from the last outer copy to the second, and stops at one with a free unknown
    whose coefficient differs in sign from that of the first copy. It takes the largest.
    """
    noise = _ROUNDING * abs(form).max() ** 2
    for copy in sorted(section.arms, reverse=True)[:-1]:
        sizes = {
            (copy, field): abs(form[copy, field])
            for field in (1, 2, 3)
            if (copy, field) not in constraints
            and abs(form[copy, field]) * len(section.arms) > _SMALLEST_PIVOT
            and form[copy, field] * form[0, field] <= noise
        }
        if sizes:
            return [at for at, size in sizes.items() if size >= (1 - _TIE) * max(sizes.values())]
    return []
