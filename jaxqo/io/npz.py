"""NumPy archives. A sparse `A` is the arrays `A/data`, `A/row`, `A/col` and `A/shape`."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from numpy.lib import format as npy

from jaxqo.io.variables import Unreadable, Variables, require_size


def read_npz(path: Path) -> Variables:
    variables: Variables = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            name = member.removesuffix(".npy")
            if name != member:
                with archive.open(member) as file:
                    variables[name] = _array(name, file)
    for name in [name.removesuffix("/row") for name in variables if name.endswith("/row")]:
        data, rows, columns, shape = (
            variables.pop(f"{name}/{x}") for x in ("data", "row", "col", "shape")
        )
        require_size(name, shape, len(data))
        variables[name] = scipy.sparse.coo_array((data, (rows, columns)), tuple(shape))
    return variables


def write_npz(path: Path, variables: Variables) -> None:
    arrays: Variables = {}
    for name, value in variables.items():
        if scipy.sparse.issparse(value):
            matrix = value.tocoo()
            arrays |= {f"{name}/{x}": getattr(matrix, x) for x in ("data", "row", "col", "shape")}
        else:
            arrays[name] = value
    with path.open("wb") as file:
        np.savez(file, **arrays)


def _array(name: str, file: Any) -> Any:
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        return Unreadable(
            f"{name} is a pickled object, which jaxqo never loads, since that can run code. Save "
            "plain arrays; for sparse ones, use jaxqo.save or scipy.io.savemat."
        )
    require_size(name, [*shape, dtype.itemsize // 8] if dtype.itemsize > 16 else shape)
    file.seek(0)
    array = npy.read_array(file, allow_pickle=False)
    return "".join(array.ravel()) if dtype.kind == "U" else array
