"""Find the variable for a role among a file's, and give it as a matrix.

A role is a part of a model, such as `A`, `mass`, or the sample time `Ts`.
"""

import re
from typing import Any

import numpy as np

from jaxqo.errors import FileFormatError, OptionError, warn
from jaxqo.io.record import Record
from jaxqo.io.tables.choosing import Chooser, Shape
from jaxqo.io.tables.dialects import Dialect
from jaxqo.io.tables.interpretations import Table
from jaxqo.io.triplets import triangle_mirrored
from jaxqo.io.variables import Unreadable, Variables, describe, is_matrix, listing, require_size
from jaxqo.models.matrices import holds_one_triangle

MECHANICAL = ("mass", "damping", "stiffness")
_ROLES = ("A", "B", "C", "D", "E", "M", "Ts", *MECHANICAL, "velocity", "acceleration")
_STORED_DENSE = ("B", "C", "D", "velocity", "acceleration")
_SENSORS = ("C", "velocity", "acceleration")
_USUALLY_SYMMETRIC = ("E", "M", *MECHANICAL)
_ROLE_OF_KEYWORD = {role.lower(): role for role in _ROLES} | {"dt": "Ts"}
_MIRRORED = "one triangle, mirrored"
_MOST_SUGGESTED = 6  # Models that a message lists, so that it stays readable.


class Lookup:
    """A file's variables, the names that the user gave, and what was taken for what.

    Attributes:
        variables: What the file holds.
        names: The variable that the user named for a role. `None` leaves the role out.
        record: The record of a file that jaxqo saved.
        mirror: Whether one triangle stands for a symmetric matrix, if the user said.
        prefix: What the names of the model's variables begin with, such as `sys.`.
        taken: The variable that was taken for each role so far.
        assumptions: In words, what was assumed to read a role's variable.
    """

    def __init__(
        self,
        variables: Variables,
        names: dict[str, Any],
        options: Dialect,
        record: Record | None,
        mirror: bool | None,
    ):
        self.variables = variables
        self.names = _names_by_role(names)
        self.record = record
        self.mirror = mirror
        self.prefix = self._model_prefix()
        self.taken: dict[str, str] = {}
        self.assumptions: dict[str, str] = {}
        if record:  # jaxqo's own tables hold numbers alone.
            options = {"header": False, "index": False, "triplets": False}
        tables = [value for value in variables.data.values() if isinstance(value, Table)]
        self._chooser = Chooser(tables, options)

    def find(self, name: str, anywhere: bool = False) -> str | None:
        """The full name of a variable, in any case. `anywhere` also looks outside the prefix."""
        found = self._spellings(self.prefix + name)
        if not found and anywhere:
            found = self._spellings(name)
        if len(found) > 1:
            raise FileFormatError(f"{' and '.join(found)} both match {name}; name one exactly.")
        return found[0] if found else None

    def take(self, role: str, name: str | None, required: bool, shape: Shape = (None, None)) -> Any:
        """The variable as it is stored, or a table's interpretation of this shape.

        Unless it is `required`, the result is `None` if it is absent or has another role already.
        """
        if name is None:
            return None
        found = self.find(name, anywhere=required)
        if found is None and required:
            raise FileFormatError(
                f"There is no {name!r}. The file holds {listing(self.variables.data)}."
            )
        if found is None or (not required and self._other_role(found, role)):
            return None
        self.taken[role] = found
        stored = self.variables.data[found]
        if not isinstance(stored, Table):
            return self.variables[found]
        matrix, words = self._chooser.matrix(stored, shape, free_rows=role in _SENSORS)
        self.assumptions[role] = words
        return matrix

    def checked(self, role: str, value: Any) -> Any:
        """A matrix in the saved type and with both triangles, or `None` for an empty one."""
        if isinstance(value, Unreadable):
            raise FileFormatError(value.reason)
        if value is not None and not is_matrix(value):
            raise FileFormatError(
                f"{self.taken.get(role, role)} is {describe(value)}, not a matrix. "
                f"Name another variable, or leave it out with {role}=None."
            )
        if value is None or 0 in value.shape:
            return None
        if role in _STORED_DENSE:
            require_size(f"{role}, which is stored dense,", value.shape)
        if self.record and not np.iscomplexobj(value):
            # Text and MATLAB's sparse matrices have no float32.
            return value.astype(self.record["dtype"])
        return self._with_both_triangles(role, value)

    def matrix(self, role: str, shape: Shape = (None, None)) -> Any:
        """The matrix for a role, under the user's name for it or its own; `None` if it has none."""
        name = self.names.get(role, role)
        return self.checked(role, self.take(role, name, role in self.names, shape))

    def required(self, role: str, shape: Shape) -> Any:
        """The matrix for a role that the model cannot do without."""
        matrix = self.matrix(role, shape)
        if matrix is None:
            raise self.missing(role)
        return matrix

    def missing(self, role: str, alternative: str = "") -> FileFormatError:
        """The error for a role that has no variable, with its likely cause."""
        for value in self.variables.data.values():
            if role == "A" and isinstance(value, Unreadable) and value.is_model:
                return FileFormatError(value.reason)
        message = f"{role}{alternative} is missing."
        other = self._other_role(self.find(role), role) if self.taken else None
        if other:
            message += (
                f" The variable {role} is the {other}, and serves two roles only if both name it."
            )
        return FileFormatError(
            f"{message} The file holds {listing(self.variables.data)}. "
            f'If it has another name, give that: load(path, {role}="name") or --name {role}=name.'
        )

    def _other_role(self, variable: str | None, role: str) -> str | None:
        """Another role that this variable was taken for."""
        for other, name in self.taken.items():
            if name == variable and other != role:
                return other
        return None

    def _with_both_triangles(self, role: str, matrix: Any) -> Any:
        """Mirror a triangular matrix that is usually symmetric, or warn if the user did not say."""
        follows_E = role == "A" and self.assumptions.get("E") == _MIRRORED
        if self.mirror is False or not (role in _USUALLY_SYMMETRIC or follows_E):
            return matrix
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            return matrix
        if not holds_one_triangle(matrix.astype(np.result_type(matrix.dtype, np.float32))):
            return matrix
        if self.mirror:
            self.assumptions[role] = _MIRRORED
            signed = matrix.astype(np.result_type(matrix.dtype, np.int8))
            return triangle_mirrored(signed)
        if role not in ("mass", "stiffness"):  # `SecondOrderSystem` warns of those.
            warn(
                f"{role} holds one triangle only, and is taken as it is. If it stands for a "
                "symmetric matrix, pass mirror=True or --mirror; if not, mirror=False."
            )
        return matrix

    def _model_prefix(self) -> str:
        """The struct or stem that holds the model, found from its `A` or its stiffness."""
        anchor = self.names.get("stiffness") or self.names.get("A") or "A"
        if self._spellings(anchor) or (self.record and "stiffness" in self.variables):
            struct, dot, _ = anchor.rpartition(".")
            return struct + dot
        for letter in (anchor, "K"):
            pattern = re.compile(rf"(.*[._-]){re.escape(letter)}", re.I)
            matches = [pattern.fullmatch(name) for name in self.variables]
            prefixes = list(dict.fromkeys(match[1] for match in matches if match))
            if len(prefixes) > 1:
                choices = [f"A={prefix}{letter}" for prefix in prefixes[:_MOST_SUGGESTED]]
                raise FileFormatError(
                    f"There are {len(prefixes)} models here; "
                    f"choose one with {' or '.join(choices)}."
                )
            if prefixes:
                return prefixes[0]
        return ""

    def _spellings(self, name: str) -> list[str]:
        """The variable of exactly this name, or else all that differ from it in case alone."""
        if name in self.variables:
            return [name]
        return [other for other in self.variables if other.lower() == name.lower()]


def _names_by_role(keywords: dict[str, Any]) -> dict[str, Any]:
    """The user's keywords, which may be in any case, checked and under the roles' own names."""
    names = {}
    for keyword, name in keywords.items():
        role = _ROLE_OF_KEYWORD.get(keyword.lower())
        if role is None:
            raise OptionError(
                f"{keyword!r} is no matrix of a model; name one of {', '.join(_ROLES)}."
            )
        items = name if role == "M" and isinstance(name, list | tuple) else [name]
        if role != "Ts" and not all(isinstance(item, str | None) for item in items):
            raise OptionError(f"{keyword} must be a variable's name or None, not {name!r}.")
        names[role] = name
    return names
