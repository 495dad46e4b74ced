"""`load` and `save`."""

import dataclasses
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxqo.errors import FileFormatError, JaxqoError, warn
from jaxqo.io.atomic import replacing
from jaxqo.io.folder import is_saved_model, matrix_files, read_folder, write_folder
from jaxqo.io.matlab import read_mat, write_mat
from jaxqo.io.matlab_hdf5 import read_mat73, write_mat73
from jaxqo.io.npz import read_npz, write_npz
from jaxqo.io.record import make_record, parse_record
from jaxqo.io.roles import Roles
from jaxqo.io.variables import Variables, is_matrix
from jaxqo.linalg.sparse.matrix import to_scipy
from jaxqo.models.base import require_system
from jaxqo.models.quadratic import each_term
from jaxqo.models.system import LQOSystem
from jaxqo.reduction.results import Reduction

PathLike = str | os.PathLike[str]
_WRITERS: dict[str, Callable[[Path, Variables], None]] = {
    "mat": write_mat,
    "mat73": write_mat73,
    "npz": write_npz,
    "mtx": functools.partial(write_folder, extension="mtx"),
    "csv": functools.partial(write_folder, extension="csv"),
}


@dataclasses.dataclass(frozen=True)
class ModelFile:
    """A system, and all that its file said.

    Attributes:
        system: The model.
        format: The kind of file, in words.
        sources: The files that were read.
        variables: All that they hold, by name.
        roles: The variable that was taken for each matrix.
        record: For a file that jaxqo saved, its format version and how the model was made.
    """

    system: LQOSystem
    format: str
    sources: list[Path]
    variables: Variables = dataclasses.field(repr=False)
    roles: dict[str, str]
    record: dict[str, Any] | None = dataclasses.field(repr=False)


def load(path: PathLike, **names: Any) -> LQOSystem:
    """Read a system from a `.mat` or `.npz` file, or from a folder or stem of text matrices.

    Args:
        path: The file, folder or stem.
        **names: The variables to take, if they are not called `A`, `B`, `C`, `D`, `E` and `M`:
            `C="Clin"`, `M=["Q1", None]`, or `M=None` to leave one out. `mass`, `damping`,
            `stiffness` and `velocity` read a second-order model.

    Raises:
        FileFormatError: If the file is damaged, incomplete or ambiguous.
    """
    return read(path, **names).system


def read(path: PathLike, **names: Any) -> ModelFile:
    """`load`, with what was found and how it was read."""
    kind, sources, variables, doubts = _contents(Path(path).expanduser())
    record = parse_record(variables.pop("jaxqo")) if "jaxqo" in variables else None
    if record:  # Text and MATLAB's sparse matrices have no float32.
        real = [k for k, v in variables.items() if is_matrix(v) and not np.iscomplexobj(v)]
        variables |= {name: variables[name].astype(record["dtype"]) for name in real}
    roles = Roles(variables, names)
    system = roles.system()
    for name in doubts.keys() & roles.taken.values():
        warn(doubts[name])
    return ModelFile(system, kind, sources, variables, roles.taken, record)


def read_variables(path: PathLike) -> Variables:
    """All that a file holds, by name, whether or not it is a model."""
    return _contents(Path(path).expanduser())[2]


def save(path: PathLike, system: Any, *, format: str | None = None) -> None:
    """Write a system, whole or not at all. Of a `Reduction`, how it was made is kept too.

    Args:
        path: A name that ends in `.mat` or `.npz`, or else a folder.
        system: An `LQOSystem`, or the result of `reduce`, `tune` or `refine`.
        format: `"mat"`, `"mat73"` (HDF5, for matrices over 2 GB), `"npz"`, or for a folder `"mtx"`
            or `"csv"`. By default the name decides.
    """
    path, system = Path(path).expanduser(), getattr(system, "reduction", system)
    reduction = system if isinstance(system, Reduction) else None
    system = getattr(system, "rom", system)
    require_system("system", system)
    writer = _WRITERS[output_format(path, format)]
    terms = each_term(system.M, system.outputs)
    matrices = {name: getattr(system, name) for name in "ABCDE"}
    matrices |= {f"M{k + 1}" if len(terms) > 1 else "M": M for k, M in enumerate(terms)}
    matrices["singular_values"] = reduction and reduction.singular_values
    variables = {name: to_scipy(X) for name, X in matrices.items() if X is not None}
    with replacing(path) as draft:
        writer(draft, variables | {"jaxqo": make_record(system.dtype, reduction)})


def output_format(path: Path, format: str | None = None) -> str:
    """The format that `save` would write, or the reason why it would not."""
    by_name = {".mat": "mat", ".npz": "npz", "": "mtx"}
    format = format or ("mtx" if path.is_dir() else by_name.get(path.suffix.lower()))
    if format not in _WRITERS:
        raise FileFormatError(
            f"Cannot tell how to write {path}. End its name in .mat or .npz, name a folder, or "
            f"choose a format from {', '.join(_WRITERS)}."
        )
    if not path.resolve().parent.is_dir():
        raise FileFormatError(f"Cannot write {path}: its folder does not exist; create it first.")
    folder = format in ("mtx", "csv")
    if path.exists() and not (path.is_dir() and is_saved_model(path) if folder else path.is_file()):
        raise FileFormatError(
            f"{path} holds something else, which would be lost; choose a new name."
        )
    return format


def _contents(path: Path) -> tuple[str, list[Path], Variables, dict[str, str]]:
    try:
        start = b""
        if path.is_file():
            with path.open("rb") as file:
                start = file.read(128)
        if start.startswith(b"PK") or (start and path.suffix.lower() == ".npz"):
            return "NumPy archive", [path], read_npz(path), {}
        if start.startswith(b"MATLAB 7.3"):
            return "MATLAB v7.3", [path], read_mat73(path), {}
        if start.startswith((b"# Created by Octave", b"\x89HDF")):
            raise FileFormatError(f"{path} is not in MATLAB's format; write it with save -v7.")
        if start.startswith(b"MATLAB") or (path.is_file() and path.suffix.lower() == ".mat"):
            return "MATLAB", [path], read_mat(path), {}
        if files := matrix_files(path):
            return "text matrices", [file for _, file in files], *read_folder(files)
    except (JaxqoError, ImportError):
        raise
    except PermissionError as error:
        raise FileFormatError(
            f"{error.filename} may not be read; check its permissions."
        ) from error
    except Exception as error:  # Each parser has its own ways to fail on a damaged file.
        raise FileFormatError(
            f"{path} is truncated or damaged ({error or type(error).__name__}). Get a fresh copy, "
            "or export it again."
        ) from error
    problem = "holds no matrices that jaxqo can read" if path.exists() else "does not exist"
    raise FileFormatError(
        f"{path} {problem}. Give a .mat or .npz file, or the folder or stem of files such as "
        "A.mtx, A.csv or model.A. Pickles are never loaded."
    )
