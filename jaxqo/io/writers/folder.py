"""Write a folder with a Matrix Market or CSV file for each matrix."""

import math
import re
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

from jaxqo._support.checks import require_memory
from jaxqo.io.formats.folder import (
    RECORD,
)
from jaxqo.io.variables import Found

_WRITTEN_NAME = re.compile(
    r"([A-E]|(M(_velocity)?|term)\d*(_F|_weights)?|singular_values|Ts|mass|damping|stiffness"
    r"|velocity|acceleration)\.(mtx|csv)"
)


def write_folder(folder: Path, variables: Found, extension: str) -> None:
    """Create the folder, with a file for each matrix and one for the record."""
    folder.mkdir()
    for name, value in variables.items():
        file = folder / f"{name}.{extension}"
        if isinstance(value, str):
            (folder / RECORD).write_text(value, "utf-8")
        elif extension == "mtx":
            matrix = value if scipy.sparse.issparse(value) else np.atleast_2d(value)
            with file.open("wb") as stream:
                scipy.io.mmwrite(stream, matrix.astype(float), symmetry="general")
        else:
            if scipy.sparse.issparse(value):
                require_memory(
                    f"{name} as text", math.prod(value.shape), float, 'Use format="mtx".'
                )
                value = value.toarray()
            np.savetxt(file, np.atleast_2d(value), "%.17e", ",")


def is_saved_model(folder: Path) -> bool:
    """Whether a folder may be replaced: it is empty, or holds only what `write_folder` writes."""
    names = [file.name for file in folder.iterdir()]
    others = [name for name in names if not _WRITTEN_NAME.fullmatch(name)]
    return not names or others == [RECORD]
