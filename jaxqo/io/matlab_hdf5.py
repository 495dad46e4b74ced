"""MATLAB v7.3 files, which are HDF5 with every array transposed."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from jaxqo._support.extras import optional_import
from jaxqo.io.variables import Unreadable, Variables, matlab_object, require_size

_HEADER = b"MATLAB 7.3 MAT-file, written by jaxqo".ljust(116) + bytes(8) + b"\x00\x02IM"
_DEEPEST = 8  # References can form a cycle.


def read_mat73(path: Path) -> Variables:
    with optional_import("h5py", "files").File(path, "r") as file:
        return _fields("", file, 0)


def write_mat73(path: Path, variables: Variables) -> None:
    with optional_import("h5py", "files").File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            kind = "double"
            if scipy.sparse.issparse(value):
                node, matrix = file.create_group(name), scipy.sparse.csc_array(value, dtype=float)
                node.attrs["MATLAB_sparse"] = np.uint64(matrix.shape[0])
                node["jc"] = matrix.indptr.astype(np.uint64)
                if matrix.nnz:
                    node["data"], node["ir"] = matrix.data, matrix.indices.astype(np.uint64)
            elif isinstance(value, str):
                codes, kind = np.frombuffer(value.encode("utf-16-le"), "<u2"), "char"
                node = file.create_dataset(name, data=codes[:, None])
                node.attrs["MATLAB_int_decode"] = np.int32(2)
            else:
                kind = "single" if value.dtype == np.float32 else kind
                node = file.create_dataset(name, data=np.atleast_2d(value).T)
            node.attrs["MATLAB_class"] = np.bytes_(kind)
    with path.open("r+b") as raw:
        raw.write(_HEADER)


def _fields(prefix: str, group: Any, depth: int) -> Variables:
    variables: Variables = {}
    for name in group:
        if not name.startswith("#"):
            variables |= _flattened(prefix + name, _child(group, name), depth + 1)
    return variables


def _child(group: Any, name: str) -> Any:
    if not isinstance(group.get(name, getlink=True), optional_import("h5py", "files").HardLink):
        raise ValueError(f"{name} is missing, or is a link, which MATLAB never writes")
    return group[name]


def _flattened(name: str, node: Any, depth: int) -> Variables:
    kind = node.attrs.get("MATLAB_class", b"")
    kind = kind.decode("latin-1") if isinstance(kind, bytes) else str(kind)
    if depth > _DEEPEST:
        return {name: Unreadable(f"{name} is nested too deeply; save it at the top level.")}
    if "MATLAB_object_decode" in node.attrs:
        return {name: matlab_object(name, kind)}
    if "MATLAB_sparse" in node.attrs:
        return {name: _sparse(name, node)}
    if not hasattr(node, "dtype"):
        return _fields(name + ".", node, depth)
    if node.attrs.get("MATLAB_empty"):
        return {name: np.zeros((0, 0))}
    array = _array(name, node)
    if array.dtype == object:
        cells = (_flattened(name, node.file[cell], depth + 1) for cell in array.ravel())
        return {name: [cell.get(name, "struct") for cell in cells]}
    return {name: "".join(map(chr, array.T.ravel())) if kind == "char" else array.T}


def _array(name: str, dataset: Any) -> np.ndarray:
    require_size(name, dataset.shape[::-1])
    if dataset.external or dataset.is_virtual or dataset.dtype.itemsize > 16:
        raise ValueError(f"{name} is stored in a way that MATLAB never uses")
    array = np.asarray(dataset[()])
    return array["real"] + 1j * array["imag"] if array.dtype.names else array


def _sparse(name: str, group: Any) -> Any:
    shape = int(group.attrs["MATLAB_sparse"]), _child(group, "jc").size - 1
    require_size(name, shape, 0)
    data, rows, starts = (
        _array(name, _child(group, part)).ravel() if part in group else np.zeros(0)
        for part in ("data", "ir", "jc")
    )
    matrix = scipy.sparse.csc_array((data, rows.astype(np.int64), starts.astype(np.int64)), shape)
    matrix.check_format(full_check=True)
    return matrix
