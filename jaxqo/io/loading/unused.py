"""Warn about variables that the model left out, or took, perhaps against the user's intent."""

import math
import re
from typing import Any

from jaxqo.errors import warn
from jaxqo.io.loading.lookup import Lookup
from jaxqo.io.tables.interpretations import Table
from jaxqo.io.variables import Deferred, Found, Unreadable, describe, is_matrix
from jaxqo.linalg.sparse.matrix import is_symmetric

_QUADRATIC_NAME = re.compile(r"[MQH]([\d_].*)?|.*(quad|cost|energy|mass).*", re.I)
_VELOCITY_NAME = re.compile(r"C_?[vd]\w*", re.I)
_ACCELERATION_NAME = re.compile(r"C_?a(cc\w*)?", re.I)
# A folder's second file for one matrix gives a variable such as "A in A.npy".
_MODEL_NAME = re.compile(r"(E|D|M_?\d*|Ts|dt)( in .*)?|[ABC] in .*")


def warn_of_letter_case(lookup: Lookup) -> None:
    """Beside `A`, `B` and `C`, a lower-case `d`, `e` or `m` is often something else."""
    letters = {
        role: name.removeprefix(lookup.prefix)
        for role, name in lookup.taken.items()
        if role not in lookup.names
    }
    if any(letters.get(role, role) != role for role in "ABC"):
        return
    for role in "DEM":
        letter = role.lower()
        if letters.get(role) == letter:
            warn(
                f"{letter} was taken for {role}, although its letter case differs from that of A "
                f"and B. Give the name {role}={letter} to confirm that, or {role}=None."
            )


def warn_of_unused(lookup: Lookup, size: int, lacks_C: bool) -> None:
    """Name the unused variables that may belong to a first-order model of `size` states."""
    for name, value in _unused(lookup).items():
        short = name.removeprefix(lookup.prefix)
        matrix = value[0] if isinstance(value, list) and value else value
        role = "Ts" if short in ("Ts", "dt") else short[:1]
        if _MODEL_NAME.fullmatch(short) and role not in lookup.names and not _is_blank(matrix):
            warn(
                f"{name} ({describe(value)}) was not used, but looks like part of the model. "
                f"To use it, move it beside {lookup.taken['A']} as the only {role}; "
                f"to do without, pass {role}=None."
            )
        elif name.startswith(lookup.prefix) and "." not in short:
            likely = _likely_role(short, matrix, size, lacks_C)
            if likely and likely not in lookup.names:
                what = "a quadratic term (or a mass, E)" if likely == "M" else "a linear output"
                warn(
                    f"{name} ({describe(value)}) was not used, but may be {what}. "
                    f"To use it, give the name {likely}={name}; to do without, {likely}=None."
                )


def warn_of_unused_in_second_order(lookup: Lookup, is_damped: bool) -> None:
    """Name the unused variables that may belong to a second-order model."""
    for name, value in _unused(lookup).items():
        short = name.removeprefix(lookup.prefix)
        if _VELOCITY_NAME.fullmatch(short) and "velocity" not in lookup.names:
            warn(
                f"{name} ({describe(value)}) was not used, but may be an output of the velocities. "
                f"To use it, give the name velocity={name}; to do without, velocity=None."
            )
        elif _ACCELERATION_NAME.fullmatch(short) and "acceleration" not in lookup.names:
            warn(
                f"{name} ({describe(value)}) was not used, but may be an output of the "
                f"accelerations. To use it, give the name acceleration={name}; to do without, "
                "acceleration=None."
            )
        elif short in ("D", "E") and is_damped and short not in lookup.names:
            warn(
                f"{name} ({describe(value)}) was not used. "
                f"If it is no part of the model, pass {short}=None."
            )


def _unused(lookup: Lookup) -> Found:
    return {
        name: value.plain() if isinstance(value, Table) else value
        for name, value in lookup.variables.data.items()
        if name not in lookup.taken.values()
    }


def _is_blank(value: Any) -> bool:
    """Whether a variable is empty or a single zero, which is how MATLAB says that there is none."""
    shape = getattr(value, "shape", ())
    return 0 in shape or (is_matrix(value) and math.prod(shape) == 1 and not value.sum())


def _likely_role(name: str, value: Any, size: int, lacks_C: bool) -> str | None:
    """`"M"` or `"C"`, if a variable's name, shape or symmetry suggests it."""
    has_quadratic_name = bool(_QUADRATIC_NAME.fullmatch(name))
    if not is_matrix(value) and not isinstance(value, Deferred):
        return "M" if has_quadratic_name and isinstance(value, Unreadable) else None
    shape = value.shape
    if shape.count(size) >= 2 and (size > 1 or has_quadratic_name):
        if has_quadratic_name or len(shape) == 3:
            return "M"
        return "M" if is_matrix(value) and is_symmetric(abs(value).astype(float)) else None
    if lacks_C and size > 1 and shape[-1:] == (size,):
        return "C"
    return None
