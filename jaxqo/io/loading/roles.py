"""Decide which of a file's variables is which matrix, without guessing about the physics."""

import functools
import math
import re
from typing import Any

import numpy as np

from jaxqo._support.checks import real_array
from jaxqo._support.tracing import replace
from jaxqo.errors import FileFormatError, OptionError, warn
from jaxqo.io.families import saved_family
from jaxqo.io.loading.lookup import MECHANICAL, Lookup
from jaxqo.io.loading.saved import saved_second_order, saved_terms
from jaxqo.io.loading.unused import (
    warn_of_letter_case,
    warn_of_unused,
    warn_of_unused_in_second_order,
)
from jaxqo.io.variables import describe, entry_limit
from jaxqo.models.matrices import rectangular
from jaxqo.models.second_order import SecondOrderSystem
from jaxqo.models.system import LQOSystem, checked_step
from jaxqo.preparation.first_order import first_order

_UNSPECIFIED_SAMPLE_TIME = -1  # MATLAB's mark of a discrete model that has none.
_SYMMETRY_TOLERANCE = 1e-10  # Above the rounding of a computed matrix, and below any real skew.


def build_system(lookup: Lookup) -> Any:
    """The model or family among a file's variables. Warnings name any that may be left out."""
    if lookup.record and lookup.record.get("kind") == "family":
        if lookup.names:
            raise OptionError(f"A saved family is read whole; leave {min(lookup.names)} out.")
        return saved_family(functools.partial(_saved_matrix, lookup), lookup.record)
    if lookup.record and lookup.record.get("kind") == "second_order":
        return saved_second_order(functools.partial(_saved_matrix, lookup), lookup.record)
    if any(role in lookup.names for role in MECHANICAL):
        return _from_mass_and_stiffness(lookup)
    _refuse_unnamed_second_order(lookup)
    return _from_state_space(lookup)


def _from_state_space(lookup: Lookup) -> LQOSystem:
    E = None
    if lookup.mirror:  # E comes first then, since A is mirrored only if E is.
        E = lookup.matrix("E", None)
    A = lookup.required("A", None)
    if np.iscomplexobj(A):  # Say that first, before any complaint about another matrix.
        real_array("A", A.data if hasattr(A, "nnz") else A, float)
    size = A.shape[0] if A.ndim else 1
    B = lookup.required("B", (size, None))
    C = lookup.matrix("C", (None, size))
    if E is None:
        E = lookup.matrix("E", (size, size))
    if E is not None and not _is_square_of(size, E):
        raise FileFormatError(
            f"{lookup.taken['E']} is {describe(E)}, but the matrix E must be {size}×{size}. "
            "If it is something else, such as Young's modulus, pass E=None."
        )

    outputs = C.shape[0] if C is not None and C.ndim == 2 else 1
    may_hold_sums_of_squares = lookup.record and lookup.record["format_version"] > 1
    if may_hold_sums_of_squares and "M" not in lookup.names:
        M = saved_terms(functools.partial(_saved_matrix, lookup), "M", outputs)
    else:
        M = _quadratic_terms(lookup, size, outputs)
    if C is None and M is None:
        raise lookup.missing("C", " or a quadratic term M")
    _require_feedthrough_size(B, C)
    D = _feedthrough(lookup, B, len(M) if M else outputs)

    system = LQOSystem(A, B, C, M, D=D, E=E, dt=_sample_time(lookup))
    warn_of_letter_case(lookup)
    warn_of_unused(lookup, size, lacks_C=C is None)
    return system


def _from_mass_and_stiffness(lookup: Lookup) -> LQOSystem:
    """The first-order form of a second-order model whose matrices the user has named."""
    names = lookup.names
    for role in "AE":
        if names.get(role):
            raise OptionError(f"A second-order model has no {role}; leave that name out.")
    stiffness = lookup.required("stiffness", None)
    size = stiffness.shape[0] if stiffness.ndim else 1
    mass = lookup.required("mass", (size, size))
    damping = lookup.matrix("damping", (size, size))
    B = lookup.required("B", (size, None))
    velocity = lookup.matrix("velocity", (None, size))
    acceleration = lookup.matrix("acceleration", (None, size))
    M = _quadratic_terms(lookup, size, 1) if names.get("M") else None
    if velocity is None and acceleration is None and M is None:
        C = lookup.required("C", (None, size))
    else:
        C = lookup.matrix("C", (None, size))
    if damping is None and "damping" not in names:
        warn("No damping was named, so the model is undamped; give damping=name or damping=None.")
    if _sample_time(lookup) is not None:
        raise FileFormatError("A second-order model is continuous in time; pass dt=None.")
    _require_feedthrough_size(B, C, velocity, acceleration)
    system = SecondOrderSystem(
        mass, damping, stiffness, B, C, M, velocity=velocity, acceleration=acceleration
    )

    # A variable D of the stiffness's shape is more likely a damping than a feedthrough.
    variable = lookup.find("D")
    if "D" in names or (variable and _shape(lookup, variable) != stiffness.shape):
        D = _feedthrough(lookup, B, system.outputs)
        if D is not None:
            shape = (system.outputs, system.inputs)
            system = replace(system, D=rectangular("D", D, system.dtype, shape))
    warn_of_unused_in_second_order(lookup, is_damped=damping is not None)
    return first_order(system)


def _refuse_unnamed_second_order(lookup: Lookup) -> None:
    """Beside a `K`, an `M` may be a mass or a quadratic output. Only the user can tell."""
    mass = lookup.find("M")
    stiffness = lookup.find("K")
    if not mass or not stiffness or "M" in lookup.names:
        return
    choice = f"mass={mass}, stiffness={stiffness}"
    for letter in "DEC":
        damping = lookup.find(letter)
        shape = _shape(lookup, damping) if damping else None
        if shape is not None and shape == _shape(lookup, mass):
            choice += f", damping={damping}"
            break
    raise FileFormatError(
        f"The file has {mass} and a stiffness {stiffness}, so it may be in second-order "
        f"form, with {mass} as the mass. If so, give the names {choice}; if {mass} is the "
        f"quadratic output, M={mass}; to leave it out, M=None (each with --name or load)."
    )


def _shape(lookup: Lookup, variable: str) -> tuple[int, ...] | None:
    return getattr(lookup.variables[variable], "shape", None)


def _is_square_of(size: int, matrix: Any) -> bool:
    """Whether a matrix is `size` by `size`. A scalar serves for a single state."""
    return bool(matrix.shape == (size, size) or (size == 1 and matrix.size == 1))


def _saved_matrix(lookup: Lookup, name: str) -> Any:
    return lookup.checked(name, lookup.take(name, name, required=False))


def _feedthrough(lookup: Lookup, B: Any, outputs: int) -> Any:
    inputs = B.shape[1] if B.ndim == 2 else 1
    D = lookup.matrix("D", (outputs, inputs))
    if D is None or (D.shape in ((), (1, 1)) and not D.sum()):
        return None  # In MATLAB, a single zero stands for a zero matrix of any size.
    if math.prod(D.shape) != outputs * inputs:
        raise FileFormatError(
            f"{lookup.taken['D']} is {describe(D)}, but the feedthrough D must be "
            f"{outputs}×{inputs}. If it is something else, pass D=None."
        )
    return D


def _sample_time(lookup: Lookup) -> float | None:
    """The user's sample time, or else the file's. `None` for a continuous model."""
    default_name = "Ts" if lookup.find("Ts") else "dt"
    given = lookup.names.get("Ts", default_name)
    if not isinstance(given, str):
        return checked_step(given)
    value = lookup.checked("Ts", lookup.take("Ts", given, required="Ts" in lookup.names))
    if lookup.record and "dt" in lookup.record:  # The variable may be rounded to float32.
        return checked_step(lookup.record["dt"])
    if value is None:
        return None
    if math.prod(value.shape) != 1 or np.iscomplexobj(value):
        raise FileFormatError(
            f"{lookup.taken['Ts']} is {describe(value)}, and no sample time; "
            "pass dt=None, or the time."
        )
    dt = float(value.sum())
    if dt == _UNSPECIFIED_SAMPLE_TIME:
        warn("The model is discrete with no sample time, so dt = 1 is taken; pass dt= for another.")
        dt = 1.0
    return checked_step(dt)


def _quadratic_terms(lookup: Lookup, size: int, outputs: int) -> list[Any] | None:
    """A matrix or `None` for each output: from `M1`, `M2`, …, or from one stack or cell `M`."""
    is_named = "M" in lookup.names
    names = lookup.names["M"] if is_named else _default_term_names(lookup, outputs)
    shape = (size, size)
    if isinstance(names, list | tuple):
        terms = [lookup.take(f"M{k}", name, True, shape) for k, name in enumerate(names, 1)]
    else:
        terms = _unstacked(lookup.take("M", names, is_named, shape), size)
    terms = [lookup.checked("M", term) for term in terms]
    for term in terms:
        if term is not None and not _is_square_of(size, term):
            raise FileFormatError(
                f"M is {describe(term)}, but a quadratic output needs {size}×{size}. If it is "
                "the mass of a second-order model, give the names mass=M, stiffness=…; to "
                "leave it out, M=None; or name the right variable, M=name."
            )
    return terms if any(term is not None for term in terms) else None


def _default_term_names(lookup: Lookup, outputs: int) -> str | list[str | None]:
    """The variable `M1`, `M2`, … of each output if the file has such, and otherwise `M`."""
    pattern = re.compile(re.escape(lookup.prefix) + r"M_?([0-9]{1,4})", re.I)
    matches = [pattern.fullmatch(name) for name in lookup.variables]
    numbered = {int(match[1]): match[0] for match in matches if match}
    if not numbered:
        return "M"
    if 0 in numbered or lookup.find("M"):
        raise FileFormatError(
            f"It is not clear which output each of {', '.join(numbered.values())} belongs to. "
            'List them in order: M=["M0", "M1"], or --name M=M0,M1.'
        )
    return [numbered.get(k + 1) for k in range(max(*numbered, outputs))]


def _require_feedthrough_size(B: Any, *sensors: Any) -> None:
    """`D` is stored dense even if the file has none, so the limit on a file's matrices holds."""
    inputs = math.prod(B.shape[1:])
    outputs = max((math.prod(rows.shape[:-1]) for rows in sensors if rows is not None), default=1)
    if outputs * inputs > entry_limit():
        raise FileFormatError(
            f"The model has {outputs} outputs and {inputs} inputs, so that D is too large: beyond "
            f"the limit of {entry_limit():.0e} entries. If B and C have the right shapes, raise "
            "JAXQO_MAX_ENTRIES."
        )


def _unstacked(M: Any, size: int) -> list[Any]:
    """The matrices of a stack. MATLAB stacks along the last axis, and NumPy along the first."""
    if isinstance(M, list):
        return M
    if getattr(M, "ndim", 0) != 3:
        return [M]
    stacks = [X for X in (M, np.moveaxis(M, 2, 0)) if X.shape[1:] == (size, size)]
    if not stacks:
        return list(M)  # The caller names the wrong shape.
    if len(stacks) == 1 or np.array_equal(*stacks):
        return list(stacks[0])
    for stack in stacks:  # In a cube, only symmetry tells the axis.
        if np.allclose(stack, stack.mT, rtol=_SYMMETRY_TOLERANCE, atol=0):
            return list(stack)
    raise FileFormatError("M is a cube, so its output axis is unclear; save M1, M2, … instead.")
