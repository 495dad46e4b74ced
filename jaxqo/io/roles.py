"""Decide which of a file's variables is which matrix, without guessing about the physics."""

import re
from typing import Any

import numpy as np

from jaxqo._support.checks import real_array
from jaxqo.errors import FileFormatError, OptionError, warn
from jaxqo.io.mechanical import second_order
from jaxqo.io.variables import Unreadable, Variables, describe, is_matrix, listing
from jaxqo.linalg.sparse.matrix import is_symmetric
from jaxqo.models.system import LQOSystem

_MECHANICAL = ("mass", "damping", "stiffness")
_ROLES = ("A", "B", "C", "D", "E", "M", "Ts", *_MECHANICAL, "velocity")
_QUADRATIC_NAME = re.compile(r"[MQH]([\d_].*)?|.*(quad|cost|energy|mass).*", re.I)


class Roles:
    """A file's variables, the names that the user gave, and what was taken for what."""

    def __init__(self, variables: Variables, names: dict[str, Any]):
        spelling = {role.lower(): role for role in _ROLES}
        for role, name in names.items():
            several = role.lower() == "m" and isinstance(name, list | tuple)
            if role.lower() not in spelling:
                raise OptionError(
                    f"{role!r} is no matrix of a model; name one of {', '.join(_ROLES)}."
                )
            if not all(isinstance(item, str | None) for item in (name if several else [name])):
                raise OptionError(f"{role} must be a variable's name or None, not {name!r}.")
        self.variables, self.names = variables, {spelling[k.lower()]: v for k, v in names.items()}
        self.taken: dict[str, str] = {}  # Each role's variable.
        self.prefix = self._struct()

    def system(self) -> LQOSystem:
        self._refuse_discrete_time()
        if any(role in self.names for role in _MECHANICAL):
            return self._mechanical_system()
        self._refuse_second_order()
        A = self._required("A")
        if np.iscomplexobj(A):
            real_array("A", A.data if hasattr(A, "nnz") else A, float)
        B, C, D, E = self._required("B"), self._matrix("C"), self._matrix("D"), self._matrix("E")
        size = A.shape[0] if A.ndim else 1
        M = self._quadratic_terms(size, C.shape[0] if C is not None and C.ndim == 2 else 1)
        if C is None and M is None:
            raise self._missing("C", " or a quadratic term M")
        if D is not None and D.shape in ((), (1, 1)) and not D.sum():
            D = None  # MATLAB's shorthand.
        system = LQOSystem(A, B, C, M, D=D, E=E)
        self._point_out_unused(size, lacks_C=C is None)
        return system

    def _struct(self) -> str:
        """The struct or stem that holds the model."""
        anchor = self.names.get("stiffness") or self.names.get("A") or "A"
        if self._spellings(anchor):
            return anchor[: max(anchor.rfind("."), -1) + 1]
        for letter in (anchor, "K"):
            pattern = re.compile(rf"(.*[._-]){re.escape(letter)}", re.I)
            prefixes = sorted({m[1] for name in self.variables if (m := pattern.fullmatch(name))})
            if len(prefixes) > 1:
                choices = " or ".join(f"A={prefix}{letter}" for prefix in prefixes[:6])
                raise FileFormatError(f"There are several models here; choose one with {choices}.")
            if prefixes:
                return prefixes[0]
        return ""

    def _spellings(self, name: str) -> list[str]:
        if name in self.variables:
            return [name]
        return [other for other in self.variables if other.lower() == name.lower()]

    def _find(self, name: str, anywhere: bool = False) -> str | None:
        found = self._spellings(self.prefix + name) or (self._spellings(name) if anywhere else [])
        if len(found) > 1:
            raise FileFormatError(f"{' and '.join(found)} both match {name}; name one exactly.")
        return found[0] if found else None

    def _take(self, role: str, name: str | None, required: bool) -> Any:
        found = None if name is None else self._find(name, anywhere=required)
        if found is None:
            if required and name is not None:
                raise FileFormatError(
                    f"There is no {name!r}. The file holds {listing(self.variables)}."
                )
            return None
        self.taken[role] = found
        return self.variables[found]

    def _checked(self, role: str, value: Any) -> Any:
        if isinstance(value, Unreadable):
            raise FileFormatError(value.reason)
        if value is not None and not is_matrix(value):
            raise FileFormatError(
                f"{role} is {describe(value)}, not a matrix; name another variable."
            )
        return None if value is None or 0 in value.shape else value

    def _matrix(self, role: str) -> Any:
        return self._checked(role, self._take(role, self.names.get(role, role), role in self.names))

    def _required(self, role: str) -> Any:
        if (value := self._matrix(role)) is None:
            raise self._missing(role)
        return value

    def _missing(self, role: str, alternative: str = "") -> FileFormatError:
        for value in self.variables.values():
            if isinstance(value, Unreadable) and value.is_model and role == "A":
                return FileFormatError(value.reason)
        return FileFormatError(
            f"{role}{alternative} is missing. The file holds {listing(self.variables)}. If it has "
            f'another name, give that: load(path, {role}="name") or --name {role}=name.'
        )

    def _refuse_discrete_time(self) -> None:
        for name in [self.names["Ts"]] if "Ts" in self.names else ["Ts", "dt"]:
            step = self.variables[found] if name and (found := self._find(name)) else None
            if isinstance(step, np.ndarray) and step.size == 1 and step.item():
                raise FileFormatError(
                    f"{found} = {step.item()} marks a discrete-time model, and jaxqo reduces "
                    "continuous ones. Convert it with d2c; if that is no sample time, pass Ts=None."
                )

    def _refuse_second_order(self) -> None:
        mass, stiffness = self._find("M"), self._find("K")
        if mass and stiffness and "M" not in self.names:
            damping = self._find("D") or self._find("E")
            choice = f"mass={mass}, stiffness={stiffness}" + (
                f", damping={damping}" if damping else ""
            )
            raise FileFormatError(
                f"The file has {mass} and a stiffness {stiffness}, so it may be in second-order "
                f"form, with {mass} as the mass. If so, give the names {choice}; if {mass} is the "
                f"quadratic output, M={mass}; to leave it out, M=None (each with --name or load)."
            )

    def _mechanical_system(self) -> LQOSystem:
        if extra := set(self.names) & set("ADEM"):
            raise OptionError(f"A second-order model has no {extra.pop()}; leave that name out.")
        mass, stiffness, B = map(self._required, ("mass", "stiffness", "B"))
        damping, velocity = self._matrix("damping"), self._matrix("velocity")
        C = self._matrix("C") if velocity is not None else self._required("C")
        if damping is None and "damping" not in self.names:
            warn(
                "No damping was named, so the model is undamped; give damping=name or damping=None."
            )
        return second_order(mass, damping, stiffness, B, C, velocity=velocity)

    def _quadratic_terms(self, size: int, outputs: int) -> list[Any] | None:
        pattern = re.compile(re.escape(self.prefix) + r"M_?(\d{1,6})", re.I)
        numbered = {int(m[1]): name for name in self.variables if (m := pattern.fullmatch(name))}
        names = self.names.get("M", "M")
        if numbered and "M" not in self.names:
            if 0 in numbered or self._find("M"):
                raise FileFormatError(
                    f"It is not clear which output each of {', '.join(numbered.values())} belongs "
                    'to. List them in order: M=["M0", "M1"], or --name M=M0,M1.'
                )
            names = [numbered.get(k + 1) for k in range(max(*numbered, outputs))]
        if isinstance(names, list | tuple):
            terms = [self._take(f"M{k + 1}", name, True) for k, name in enumerate(names)]
        else:
            terms = _unstacked(self._take("M", names, "M" in self.names), size)
        terms = [self._checked("M", term) for term in terms]
        for term in terms:
            if term is not None and term.shape != (size, size) and (size, term.size) != (1, 1):
                raise FileFormatError(
                    f"M is {describe(term)}, but a quadratic output needs {size}×{size}. If it is "
                    "the mass of a second-order model, give the names mass=M, stiffness=…; to "
                    "leave it out, M=None; or name the right variable, M=name."
                )
        return terms if any(term is not None for term in terms) else None

    def _point_out_unused(self, size: int, lacks_C: bool) -> None:
        for name, value in self.variables.items():
            if name in self.taken.values() or not name.startswith(self.prefix):
                continue
            suggestive = _QUADRATIC_NAME.fullmatch(name.removeprefix(self.prefix))
            matrix = value[0] if isinstance(value, list) and value else value
            if not is_matrix(matrix):
                role = "M" if suggestive and isinstance(matrix, Unreadable) else None
            elif matrix.shape.count(size) >= 2 and (size > 1 or suggestive):
                likely = suggestive or matrix.ndim == 3 or is_symmetric(abs(matrix).astype(float))
                role = "M" if likely else None
            else:
                role = "C" if lacks_C and size > 1 and matrix.shape[-1:] == (size,) else None
            if role and role not in self.names:
                what = "a quadratic term (or a mass, E)" if role == "M" else "a linear output"
                warn(
                    f"{name} ({describe(value)}) was not used, but may be {what}. To use it, give "
                    f"the name {role}={name}; to do without, {role}=None."
                )


def _unstacked(M: Any, size: int) -> list[Any]:
    """MATLAB stacks matrices along the last axis, and NumPy along the first."""
    if isinstance(M, list) or getattr(M, "ndim", 0) != 3:
        return M if isinstance(M, list) else [M]
    stacks = [X for X in (M, np.moveaxis(M, 2, 0)) if X.shape[1:] == (size, size)] or [M]
    if len(stacks) == 2 and not np.array_equal(*stacks):
        stacks = [X for X in stacks if np.allclose(X, X.mT, rtol=1e-10, atol=0)]
        if not stacks:
            raise FileFormatError(
                "M is a cube, so its output axis is unclear; save M1, M2, … instead."
            )
    return list(stacks[0])
