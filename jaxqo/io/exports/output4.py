"""Nastran's OUTPUT4 files, through pyyeti, with the `EXTRN` card that names their equations."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from jaxqo._support.extras import optional_import
from jaxqo.errors import FileFormatError, warn
from jaxqo.io.exports import checks, nastran
from jaxqo.io.exports.entries import STRUCTURAL, Stored, Symmetry
from jaxqo.io.exports.rounding import digits_in_values
from jaxqo.io.sources import Source, damaged_if_it_fails
from jaxqo.io.variables import require_size

FORMAT = "Nastran OUTPUT4"
_SUFFIXES = (".op4", ".out4")
_PUNCHED = (".pch", ".asm")
_ROLES = {"k4": STRUCTURAL, "k": "stiffness", "m": "mass", "b": "damping", "p": "loads"}
# A letter for the role, and then the set: KXX of a superelement, KAA or KGG, or Nastran's MXX1.
_NAME = re.compile(r"(k4|[kmb])(xx|aax?|gg|hh|dd|nn|ff)?\d*|(p)(x|ax?|g)\d*")
_SYMMETRIC = 6
_MOST_POINTS = 10**6  # Of one THRU, before anything is allocated.


def matrix_files(path: Path, beside: list[Path]) -> list[Path]:
    """The OUTPUT4 files that a path stands for: itself, its namesake, or those in its folder."""
    files = [file for file in beside if file.suffix.lower() in _SUFFIXES]
    if path.is_dir():
        return files
    if path.suffix.lower() in _SUFFIXES:
        return [path]
    return [file for file in files if file.stem == path.stem and path.suffix.lower() in _PUNCHED]


def read_matrices(file: Path) -> tuple[dict[str, Stored], dict[str, np.ndarray]]:
    """The matrices by their roles, and the columns of the loads by name."""
    with np.printoptions():  # Importing pyyeti changes how all arrays are printed.
        op4 = optional_import("pyyeti.nastran.op4", "nastran")
    with damaged_if_it_fails(file.name), warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        names, matrices, forms, _ = op4.load(str(file), into="list", sparse=True)
    stored: dict[str, Stored] = {}
    loads: dict[str, np.ndarray] = {}
    for name, matrix, form in zip(names, matrices, forms, strict=True):
        match = _NAME.fullmatch(name)
        if not match or not matrix.count_nonzero():  # Nastran writes zeros for what is absent.
            continue
        role = _ROLES[match[1] or match[3]]
        title = f"{name.upper()} in {file.name}"
        _require_real(title, matrix)
        if role == "loads":
            require_size(title, matrix.shape)
            columns = enumerate(matrix.toarray().astype(float).T, 1)
            loads |= {f"{name.upper()}.{k}": load for k, load in columns if load.any()}
        elif role in stored:
            raise FileFormatError(
                f"{file.name} has two matrices for the {role}, {stored[role].name} and "
                f"{name.upper()}. Write one of them."
            )
        else:
            require_size(title, matrix.shape, matrix.nnz)
            checks.require_enough_entries(title, matrix.nnz, max(matrix.shape))
            symmetry = Symmetry.SYMMETRIC if form == _SYMMETRIC else Symmetry.UNSYMMETRIC
            matrix = scipy.sparse.csr_array(matrix, dtype=float)
            stored[role] = Stored.checked(title, matrix, symmetry, digits_in_values(matrix.data))
    for role in ("stiffness", "mass"):
        if role not in stored:
            raise FileFormatError(
                f"{file.name} has no {role} under a name such as {role[0].upper()}XX or "
                f"{role[0].upper()}AA, or is truncated. Write it with EXTSEOUT(MATOP4)."
            )
    size = stored["stiffness"].matrix.shape[0]
    return stored, {name: load for name, load in loads.items() if len(load) == size}


def read_coordinates(file: Path, beside: list[Path]) -> tuple[np.ndarray | None, list[Path]]:
    """Each equation's node and direction, and the punch file whose `EXTRN` card gave them."""
    for punch in beside:
        if punch.stem == file.stem and punch.suffix.lower() == ".pch":
            cards = list(nastran.cards(Source.of(punch).text(), "EXTRN"))
            if cards:
                return _points(punch.name, [field for card in cards for field in card]), [punch]
    warn(
        f"No {file.stem}.pch with an EXTRN card lies beside {file.name}, so its equations have no "
        "nodes, and are known by number alone."
    )
    return None, []


def _require_real(title: str, matrix: Any) -> None:
    if np.iscomplexobj(matrix.data) or not np.isfinite(matrix.data).all():
        raise FileFormatError(
            f"{title} is complex, or holds NaN or infinity. Export real matrices, and give the "
            "damping apart."
        )


def _points(name: str, fields: list[str]) -> np.ndarray:
    """Pairs of a point and its components, such as `3, 123456`. `THRU` may stand between two."""
    damaged = FileFormatError(
        f"The EXTRN card in {name} is damaged: it must list points, each once, with their "
        "components. Export it again."
    )
    points: list[tuple[int, int]] = []
    first = None  # Of a range whose end is to come.
    for number, components in zip(fields[::2], fields[1::2], strict=True):
        if number.upper() == "THRU" and points:
            first = points[-1][0] + 1
        elif number or components:
            if not re.fullmatch(r"[0-9]{1,9} (0?|[1-6]{1,6})", f"{number} {components}"):
                raise damaged
            nodes = range(first or int(number), int(number) + 1)
            if not 0 < len(nodes) <= _MOST_POINTS:
                raise damaged
            points += [(node, int(c)) for node in nodes for c in sorted(components or "0")]
            first = None
    if first or not points or len(set(points)) < len(points):
        raise damaged
    return np.array(points, np.int64)
