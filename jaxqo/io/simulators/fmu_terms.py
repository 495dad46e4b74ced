"""A model or a family as the sums of terms that the FMU's C code evaluates."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from jaxqo.errors import ModelError
from jaxqo.io.simulators.explicit import Explicit, require_small, state_sizes, warn_if_unstable
from jaxqo.linalg.small import epsilon, power_of_two
from jaxqo.models.base import System
from jaxqo.models.damping import ModalDamping
from jaxqo.models.second_order import SecondOrderSystem
from jaxqo.parametric import Parameter, ParametricSystem
from jaxqo.parametric.family import role_of

_MAX_CORNERS = 16  # Of the box, at which a family's stability is checked besides its centre.


class Block(NamedTuple):
    """`Π pᵢ^aᵢ × matrix`, which is added to a matrix of the model.

    Attributes:
        target: `"MASS"`, `"DYNAMICS"`, `"ROWS"`, `"RATES"`, `"FORMS"` or `"RATIO"`, which
            `fmu_runtime.c` explains.
        row: The first row that it is added to. The forms lie one below the other.
        column: The first column.
        matrix: Its values.
        exponents: `aᵢ` for each parameter.
    """

    target: str
    row: int
    column: int
    matrix: np.ndarray
    exponents: tuple[float, ...] = ()


class Terms(NamedTuple):
    """All that the C code and the description need to know.

    Attributes:
        member: The model, or the member at the centre of a family's box.
        parameters: Those of a family.
        blocks: The terms.
        states: The number of states, without algebraic ones.
        quadratic: The outputs that have a form.
        feedthrough: `(p, m)`: whether an output can depend on an input directly.
    """

    member: System
    parameters: tuple[Parameter, ...]
    blocks: list[Block]
    states: int
    quadratic: list[int]
    feedthrough: np.ndarray


def model_terms(system: System) -> Terms:
    """The explicit form of a plain model."""
    model = _proper(system)
    warn_if_unstable(model, system)
    n, inputs = model.B.shape
    quadratic = [k for k, form in enumerate(model.forms) if form is not None]
    dynamics = np.hstack([model.A, model.B])
    rows = model.rows
    forms = [form for form in model.forms if form is not None]
    feedthrough = rows[:, n:] != 0
    for k, form in zip(quadratic, forms, strict=True):
        feedthrough[k] |= form[n:].any(1)
    blocks = [
        Block("MASS", 0, 0, np.eye(n)),
        Block("DYNAMICS", 0, 0, dynamics),
        Block("ROWS", 0, 0, rows),
    ]
    blocks += [Block("FORMS", k * (n + inputs), 0, form) for k, form in enumerate(forms)]
    return Terms(system, (), [X for X in blocks if X.matrix.any()], n, quadratic, feedthrough)


def family_terms(family: ParametricSystem) -> Terms:
    """The terms of a family in first-order form, with the states scaled for its centre."""
    require_small(family.order, "An FMU")
    member = family.member(family.centre)
    _require_plain_law(family, member)
    numbered = [(name, role_of(name)) for name in family.terms if role_of(name) != name]
    quadratic = sorted({int(name.removeprefix(role)) - 1 for name, role in numbered})
    blocks = [X for X in _family_blocks(family, quadratic) if X.matrix.any()]
    blocks = _scaled(family, blocks, len(quadratic))
    _check_members(family)

    n = family.order
    feedthrough = np.zeros((family.outputs, family.inputs), bool)
    for target, _, column, matrix, _ in blocks:
        if target == "ROWS" and column == n:
            feedthrough |= matrix != 0
        elif target == "RATES":
            feedthrough |= matrix.any(axis=1, keepdims=True)
    return Terms(member, family.parameters, blocks, n, quadratic, feedthrough)


def _proper(system: System) -> Explicit:
    model = Explicit.of(system, "An FMU")
    if model.derivatives:
        needed = "future samples" if system.dt else "derivatives"
        raise ModelError(
            f"The model is improper: its outputs need {needed} of its inputs, which an FMU does "
            "not get. Filter the inputs, or write a continuous model as a SPICE subcircuit."
        )
    return model


def _require_plain_law(family: ParametricSystem, member: System) -> None:
    if not isinstance(getattr(member, "damping", None), ModalDamping):
        return
    law = [name for name in family.terms if name.startswith("damping.")]
    if law != ["damping.ratio"] or np.ndim(family.terms[law[0]][0].matrix):
        raise ModelError(
            "A family's FMU cannot hold a damping ratio that depends on the frequency. Use one "
            "ratio or Rayleigh damping, or save one member of the family."
        )


def _check_members(family: ParametricSystem) -> None:
    """Warn once if the centre or a corner of the box is unstable."""
    ends = itertools.product(*((p.low, p.high) for p in family.parameters))
    corners = [
        dict(zip(family.centre, x, strict=True)) for x in itertools.islice(ends, _MAX_CORNERS)
    ]
    for values in (family.centre, *corners):
        member = family.member(values)
        where = " at " + ", ".join(f"{name} = {value:g}" for name, value in values.items())
        if warn_if_unstable(Explicit.of(member, "An FMU"), member, where):
            return


def _family_blocks(family: ParametricSystem, quadratic: list[int]) -> Iterator[Block]:
    """A structure has the state `[q, q']`, so its matrices go to the halves of the targets."""
    n = family.order
    is_structure = family.kind is SecondOrderSystem
    half = n // 2 if is_structure else 0
    constant = (0.0,) * len(family.parameters)
    places: dict[str, tuple[str, int, int, int]] = {  # The target, the place in it, and a sign.
        "E": ("MASS", 0, 0, 1),
        "A": ("DYNAMICS", 0, 0, 1),
        "mass": ("MASS", half, half, 1),
        "stiffness": ("DYNAMICS", half, 0, -1),
        "damping": ("DYNAMICS", half, half, -1),
        "damping.ratio": ("RATIO", 0, 0, 1),
        "B": ("DYNAMICS", half, n, 1),
        "C": ("ROWS", 0, 0, 1),
        "velocity": ("ROWS", 0, half, 1),
        "acceleration": ("RATES", 0, half, 1),
        "D": ("ROWS", 0, n, 1),
    }
    for slot, output in enumerate(quadratic):
        first = slot * (n + family.inputs)
        places[f"M{output + 1}"] = ("FORMS", first, 0, 1)
        places[f"M_velocity{output + 1}"] = ("FORMS", first + half, half, 1)

    if is_structure:
        yield Block("MASS", 0, 0, np.eye(half), constant)
        yield Block("DYNAMICS", 0, half, np.eye(half), constant)
    elif "E" not in family.terms:
        yield Block("MASS", 0, 0, np.eye(n), constant)
    for name in family.terms:
        for matrix, exponents in _terms_of(family, name):
            if name in ("damping.mass", "damping.stiffness"):  # Rayleigh's coefficients.
                for X, own in _terms_of(family, name.removeprefix("damping.")):
                    yield Block("DYNAMICS", half, half, -matrix * X, tuple(np.add(exponents, own)))
            else:
                target, row, column, sign = places[name]
                yield Block(target, row, column, sign * matrix, exponents)


def _terms_of(
    family: ParametricSystem, name: str
) -> Iterator[tuple[np.ndarray, tuple[float, ...]]]:
    for term in family.terms[name]:
        powers = dict(term.powers)
        matrix = np.atleast_2d(np.asarray(term.matrix, float))
        if name == "D":
            matrix = matrix.reshape(family.outputs, family.inputs)
        yield matrix, tuple(powers.get(p.name, 0.0) for p in family.parameters)


def _scaled(family: ParametricSystem, blocks: list[Block], quadratic: int) -> list[Block]:
    """In states of about unit size, with the equations scaled alike, which keeps any symmetry."""
    n = family.order
    E = _at_centre(family, blocks, "MASS", (n, n))
    dynamics = _at_centre(family, blocks, "DYNAMICS", (n, n + family.inputs))
    balanced = E / np.maximum(abs(E).max(1), np.finfo(float).tiny)[:, None]
    balanced /= np.maximum(abs(balanced).max(0), np.finfo(float).tiny)
    if scipy.linalg.svdvals(balanced)[-1] < n * epsilon(float):
        raise ModelError(
            "A family's FMU needs an invertible E or mass, and this one is singular. Reduce the "
            "family first, or save one of its members."
        )
    explicit = np.linalg.solve(E, dynamics)
    width = n + family.inputs
    rows = _at_centre(family, blocks, "ROWS", (family.outputs, width))
    rows += _at_centre(family, blocks, "RATES", (family.outputs, n)) @ explicit
    forms = _at_centre(family, blocks, "FORMS", (quadratic * width, width)).reshape(
        -1, width, width
    )
    sizes = state_sizes(explicit[:, :n], explicit[:, n:], rows[:, :n], forms[:, :n, :n], family.dt)
    if family.kind is SecondOrderSystem:  # The C code finds the modes from the scaled matrices.
        displacements, velocities = np.split(sizes, 2)
        rate = power_of_two(np.median(velocities / displacements))
        sizes = np.r_[displacements, rate * displacements]

    columns = np.r_[sizes, np.ones(family.inputs)]
    scaled = []
    for block in blocks:
        height, width = block.matrix.shape
        right: Any = 1 if block.target == "RATIO" else columns[block.column :][:width]
        left: Any = 1
        if block.target in ("MASS", "DYNAMICS", "FORMS"):
            left = columns[block.row % len(columns) :][:height, None]
        scaled.append(block._replace(matrix=left * block.matrix * right))
    return scaled


def _at_centre(
    family: ParametricSystem, blocks: list[Block], target: str, shape: tuple[int, int]
) -> np.ndarray:
    total = np.zeros(shape)
    centre = np.array(list(family.centre.values()))
    for block in blocks:
        if block.target == target:
            height, width = block.matrix.shape
            place = total[block.row : block.row + height, block.column : block.column + width]
            place += np.prod(centre ** np.array(block.exponents)) * block.matrix
    return total
