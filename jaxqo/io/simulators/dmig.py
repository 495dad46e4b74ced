"""A structure as Nastran's DMIG cards, in large fields and double precision."""

import textwrap
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from jaxqo._support.checks import count
from jaxqo._support.limits import MAX_SCHUR_STATES
from jaxqo.errors import ModelError, OptionError
from jaxqo.io.simulators.explicit import Explicit, warn_if_unstable
from jaxqo.io.simulators.identifiers import quoted
from jaxqo.linalg.small import symmetric_part
from jaxqo.linalg.sparse.matrix import is_symmetric, to_scipy
from jaxqo.models.base import System
from jaxqo.models.names import Side, port_titles
from jaxqo.models.quadratic import SumOfSquares
from jaxqo.models.second_order import SecondOrderSystem
from jaxqo.preparation.first_order import damping_matrix
from jaxqo.substructures.congruence import outputs_of
from jaxqo.version import __version__

Point = tuple[int, int]  # A grid point and its component from 1 to 6, or a scalar point and 0.

_FIELD = 16
_COMMENT_WIDTH = 70
_LARGEST_ID = 99_999_999
# Scalar points lie in one of these blocks, far above the usual nodes. The file's name picks it, so
# that the parts of one assembly do not share their inner coordinates by accident.
_FIRST_BLOCK = 90_000_000
_BLOCKS = 997
_BLOCK_SIZE = 10_000
_SQUARE = 1
_SYMMETRIC = 6
_RECTANGULAR = 9
_DOUBLE = 2
_ROUNDING = 1e-12  # Of a unit diagonal: a negative eigenvalue this small shows no instability.
_ROW_NAMES = {"C": "YDISP", "velocity": "YVELO", "acceleration": "YACCE"}
_FORM_NAMES = {"M": "YD", "M_velocity": "YV"}


def dmig_cards(system: System, stem: str, first_scalar_point: int | None) -> Iterator[str]:
    """The lines of a punch file: `KAAX`, `MAAX`, `BAAX`, the loads `PAX`, and the outputs."""
    if not isinstance(system, SecondOrderSystem):
        raise ModelError(
            "DMIG holds a mass, a damping and a stiffness, and this model is of first order. Use "
            "superelement, or reduce with second_order=True."
        )
    points = _points(system, stem, first_scalar_point)
    square = {"KAAX": to_scipy(system.stiffness), "MAAX": to_scipy(system.mass)}
    if system.damping is not None:
        square["BAAX"] = to_scipy(damping_matrix(system))
    _warn_if_unstable(system, list(square.values()))

    yield from _heading(system, points, is_damped="BAAX" in square)
    scalar_points = [str(number) for number, component in points if not component]
    for first in range(0, len(scalar_points), 8):
        yield "SPOINT  " + "".join(number.rjust(8) for number in scalar_points[first : first + 8])
    for name, matrix in square.items():
        yield from _square(name, matrix, points)
    for name, matrix in _ports(system).items():
        if matrix.count_nonzero():
            yield _header(name, _RECTANGULAR, matrix.shape[1])
            yield from _columns(name, matrix, points, [(k + 1, 0) for k in range(matrix.shape[1])])


def real_field(value: float) -> str:
    """The closest number that a large field holds with a point and the exponent letter `D`.

    The point may stand anywhere among the digits, which can shorten the exponent. That gives 12 or
    13 significant digits from 0.1 to 1e20, and at least 10 between 1e-99 and 1e99.
    """
    sign = "-" * (value < 0)
    for count_of_digits in range(_FIELD - 3 - len(sign), 0, -1):
        mantissa, power = f"{abs(value):.{count_of_digits - 1}e}".split("e")
        digits = mantissa.replace(".", "")
        before = min(max(int(power) + 1, 0), count_of_digits)  # The digits before the point.
        text = f"{sign}{digits[:before]}.{digits[before:]}D{int(power) + 1 - before}"
        if len(text) <= _FIELD:
            break
    return text


def _is_point(label: Any) -> bool:
    is_pair = isinstance(label, tuple) and len(label) == 2
    return is_pair and all(type(number) is int for number in label)


def _points(system: SecondOrderSystem, stem: str, first: int | None) -> list[Point]:
    """A coordinate's own `(node, direction)`, and otherwise a new scalar point."""
    size = system.order // 2
    labels: list[Any] = [*(system.labels or ()), *[None] * size][:size]
    own = [label for label in labels if _is_point(label)]
    for node, direction in own:
        if not (0 < node <= _LARGEST_ID and 0 <= direction <= 6):
            raise ModelError(
                f"Nastran cannot hold the label {(node, direction)}: nodes run from 1 to "
                f"{_LARGEST_ID}, and directions from 1 to 6, or 0 for a scalar point. Relabel it."
            )
    grids = {node for node, direction in own if direction}
    if len(set(own)) < len(own) or any(node in grids for node, direction in own if not direction):
        raise ModelError(
            "Two coordinates have the same node and direction, or a scalar point has the number of "
            "a grid point. Give each coordinate a label of its own."
        )

    needed = size - len(own)
    if first is None:
        block = zlib.crc32(stem.encode("utf-8", "replace")) % _BLOCKS
        first = min(_FIRST_BLOCK + _BLOCK_SIZE * block, _LARGEST_ID - needed) + 1
    new = range(count("first_scalar_point", first), first + needed)
    if new.stop - 1 > _LARGEST_ID or any(node in new for node, _ in own):
        raise OptionError(
            f"The scalar points {new.start} to {new.stop - 1} meet the model's nodes, or exceed "
            f"{_LARGEST_ID}. Choose another first_scalar_point."
        )
    numbers = iter(new)
    return [label if _is_point(label) else (next(numbers), 0) for label in labels]


def _warn_if_unstable(system: SecondOrderSystem, matrices: list[Any]) -> None:
    """Symmetric, semidefinite matrices let nothing grow, so most models need no poles."""
    if system.order > MAX_SCHUR_STATES:
        return
    for matrix in matrices:
        X = scipy.sparse.csr_array(matrix, dtype=float).toarray()
        roots = np.sqrt(np.where(X.diagonal() != 0, abs(X.diagonal()), 1))
        least = np.linalg.eigvalsh(symmetric_part(X) / roots / roots[:, None])[0]
        if least < -_ROUNDING or not is_symmetric(matrix):
            warn_if_unstable(Explicit.of(system, "DMIG"), system)
            return


def _heading(system: SecondOrderSystem, points: list[Point], is_damped: bool) -> Iterator[str]:
    selection = "K2GG = KAAX, M2GG = MAAX, " + "B2GG = BAAX, " * is_damped + "P2G = PAX"
    notes = [
        f"{len(points)} coordinates, written by jaxqo {__version__}.",
        f"Select in the case control: {selection}.",
        "Column k of PAX is input k. Output k reads column k of YDISP, YVELO and YACCE on the "
        "displacements, velocities and accelerations, and the quadratic forms YDk and YVk, whose "
        "columns are the coordinates in the model's order. Matrices of zeros are left out.",
    ]
    sides: tuple[Side, Side] = ("input", "output")
    for side in sides:
        titles = port_titles(system, side)
        notes += [f"{side.title()} {k}: {quoted(title)}" for k, title in enumerate(titles, 1)]
    D = np.asarray(system.D)
    notes += [f"Output {k + 1} adds {D[k, j]:.17g} times input {j + 1}." for k, j in np.argwhere(D)]
    for label, (number, _) in zip(system.labels or (), points, strict=False):
        if label is not None and not _is_point(label):
            notes.append(f"Scalar point {number}: {quoted(str(label))}")
    for note in notes:
        yield from (f"$ {line}" for line in textwrap.wrap(note, _COMMENT_WIDTH))


def _ports(system: SecondOrderSystem) -> dict[str, Any]:
    """The loads and the outputs, each with a row for every coordinate."""
    outputs = outputs_of(system)
    matrices = {"PAX": np.asarray(system.B)}
    for field, name in _ROW_NAMES.items():
        if outputs[field] is not None:
            matrices[name] = np.asarray(outputs[field]).T
    for field, name in _FORM_NAMES.items():
        for k, term in enumerate(outputs[field] or (), 1):
            if isinstance(term, SumOfSquares):
                F = scipy.sparse.csr_array(to_scipy(term.F))
                matrices[f"{name}{k}"] = F.T @ F.multiply(np.asarray(term.weights)[:, None])
            elif term is not None:
                matrices[f"{name}{k}"] = to_scipy(term)
    return {name: scipy.sparse.csc_array(X) for name, X in matrices.items()}


def _header(name: str, form: int, columns: int | str = "") -> str:
    fields = (0, form, _DOUBLE, 0, "", "", columns)
    return f"DMIG    {name:<8}{''.join(f'{field:>8}' for field in fields)}".rstrip()


def _square(name: str, matrix: Any, points: list[Point]) -> Iterator[str]:
    """A symmetric matrix is written by one triangle. The diagonal is whole, so no point is lost."""
    form = _SYMMETRIC if is_symmetric(matrix) else _SQUARE
    entries = scipy.sparse.coo_array(scipy.sparse.triu(matrix) if form == _SYMMETRIC else matrix)
    diagonal = np.arange(len(points))
    places = (np.r_[entries.row, diagonal], np.r_[entries.col, diagonal])
    whole = scipy.sparse.csc_array((np.r_[entries.data, 0.0 * diagonal], places), entries.shape)
    yield _header(name, form)
    yield from _columns(name, whole, points, points)


def _columns(name: str, matrix: Any, rows: list[Point], columns: list[Point]) -> Iterator[str]:
    for k, (number, component) in enumerate(columns):
        own = slice(matrix.indptr[k], matrix.indptr[k + 1])
        if own.start < own.stop:
            yield f"DMIG*   {name:<16}{number:>16}{component:>16}"
        for row, value in zip(matrix.indices[own].tolist(), matrix.data[own].tolist(), strict=True):
            yield f"*       {rows[row][0]:>16}{rows[row][1]:>16}{real_field(value):>16}"
