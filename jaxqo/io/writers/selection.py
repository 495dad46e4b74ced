"""Choose the writer for a path, and refuse a path where writing would fail or destroy something."""

import functools
from collections.abc import Callable
from pathlib import Path

from jaxqo.errors import FileFormatError
from jaxqo.io.variables import Found
from jaxqo.io.writers.folder import is_saved_model, write_folder
from jaxqo.io.writers.matlab import write_mat, write_mat73
from jaxqo.io.writers.npz import write_npz

WRITERS: dict[str, Callable[[Path, Found], None]] = {
    "mat": write_mat,
    "mat73": write_mat73,
    "npz": write_npz,
    "mtx": functools.partial(write_folder, extension="mtx"),
    "csv": functools.partial(write_folder, extension="csv"),
}
FOR_SIMULATORS = ("fmu", "spice", "dmig")  # Their writers are in `simulators`.

_FORMAT_OF_SUFFIX = {".mat": "mat", ".npz": "npz", "": "mtx", ".fmu": "fmu"}
_FORMAT_OF_SUFFIX |= dict.fromkeys((".cir", ".sp", ".spice", ".sub", ".subckt", ".lib"), "spice")
_FORMAT_OF_SUFFIX |= dict.fromkeys((".pch", ".dmig"), "dmig")
_FOLDER_FORMATS = ("mtx", "csv")


def output_format(path: Path, format: str | None = None) -> str:
    """The format that `save` would write. Raises the error that it would give instead."""
    if not format:
        format = _FORMAT_OF_SUFFIX.get(path.suffix.lower())
        if path.is_dir() and format not in FOR_SIMULATORS:
            format = "mtx"
    if format is None or format not in (*WRITERS, *FOR_SIMULATORS):
        raise FileFormatError(
            f"Cannot tell how to write {path}. End its name in .mat, .npz, .fmu, .cir or .pch, "
            f"name a folder, or choose a format from {', '.join([*WRITERS, *FOR_SIMULATORS])}."
        )
    if not path.resolve().parent.is_dir():
        raise FileFormatError(f"Cannot write {path}: its folder does not exist; create it first.")
    if format in _FOLDER_FORMATS:
        is_replaceable = path.is_dir() and is_saved_model(path)
    else:
        is_replaceable = path.is_file()
    if path.exists() and not is_replaceable:
        raise FileFormatError(
            f"{path} holds something else, which would be lost; choose a new name."
        )
    return format
