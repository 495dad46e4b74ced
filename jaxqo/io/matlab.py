"""MATLAB files up to v7, through SciPy."""

import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from jaxqo.io.variables import Unreadable, Variables, entry_limit, matlab_object, require_size

_MATRIX, _COMPRESSED = 14, 15  # Types of element.
_CELL, _STRUCT, _OBJECT, _SPARSE, _OPAQUE = 1, 2, 3, 5, 17  # Classes of matrix.
_ELEMENT_TYPES = {*range(1, 8), 9, *range(12, 19)}


def read_mat(path: Path) -> Variables:
    objects = {}
    if scipy.io.matlab.matfile_version(path)[0] == 0:
        for name, shape, kind in scipy.io.whosmat(path):
            require_size(name, shape, 0 if kind == "sparse" else None)
    else:
        content = memoryview(path.read_bytes())
        order = "<" if content[126:128] == b"IM" else ">"
        objects = dict(_inspect(content[128:], order, top=True))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About objects, which get a message of their own.
        loaded = scipy.io.loadmat(path, spmatrix=False)
    variables: Variables = {}
    for name, value in loaded.items():
        if not name.startswith("__") and name != "None":
            variables |= _flattened(name, value)
    return variables | {name: matlab_object(name, kind) for name, kind in objects.items()}


def write_mat(path: Path, variables: Variables) -> None:
    # MATLAB's sparse matrices are double.
    widened = {k: v.astype(float) if scipy.sparse.issparse(v) else v for k, v in variables.items()}
    with path.open("wb") as file:
        scipy.io.savemat(file, widened)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    while len(data):
        kind, length = struct.unpack_from(order + "II", data)
        start, step = 8, 8 + length + (0 if kind == _COMPRESSED else -length % 8)
        if kind >> 16:  # A small element shares its tag's eight bytes.
            kind, length, start, step = kind & 0xFFFF, kind >> 16, 4, 8
        if kind not in _ELEMENT_TYPES or start + length > len(data):
            raise EOFError("an element runs past its end")
        yield kind, data[start : start + length]
        data = data[step:]


def _inspect(data: memoryview, order: str, top: bool = False) -> Iterator[tuple[str, str]]:
    """Check every declared size, which SciPy would trust. Yields objects' names and classes."""
    for kind, body in _elements(data, order):
        if kind == _COMPRESSED:
            (length,) = struct.unpack_from(order + "I", zlib.decompressobj().decompress(body, 8), 4)
            require_size("A variable", [length // 16])
            inflated = zlib.decompressobj().decompress(body, min(length + 8, 16 * entry_limit()))
            yield from _inspect(memoryview(inflated), order, top)
        elif kind == _MATRIX and len(body):
            flags, second, third, *rest = (part for _, part in _elements(body, order))
            word, entries = struct.unpack_from(order + "II", flags)
            if word & 0xFF == _OPAQUE:
                yield from [(_text(second), _text(rest[0]))] * top
                continue
            shape = np.frombuffer(second, order + "i4")
            name = _text(third) or "A field"
            require_size(name, shape.tolist(), entries if word & 0xFF == _SPARSE else None)
            if word & 0xFF in (_CELL, _STRUCT, _OBJECT):
                if word & 0xFF == _CELL and shape.prod() > len(rest):
                    raise EOFError(f"{name} lacks some cells")
                yield from _inspect(body, order)


def _text(data: memoryview) -> str:
    return bytes(data).decode("latin-1")


def _flattened(name: str, value: Any) -> Variables:
    if isinstance(value, scipy.io.matlab.MatlabObject | scipy.io.matlab.MatlabOpaque):
        return {name: matlab_object(name, getattr(value, "classname", None) or "class")}
    if scipy.sparse.issparse(value):
        if value.format == "csc":
            value.check_format(full_check=True)
        return {name: value}
    if not isinstance(value, np.ndarray):
        return {name: Unreadable(f"{name} is not a matrix; save it as one.")}
    if value.dtype.names:
        fields: Variables = {}
        for index, item in enumerate(value.ravel("F")):
            prefix = name if value.size == 1 else f"{name}({index + 1})"
            for field in value.dtype.names:
                fields |= _flattened(f"{prefix}.{field}", item[field])
        return fields
    if value.dtype == object:
        return {name: [_flattened(name, cell).get(name, "struct") for cell in value.ravel("F")]}
    return {name: "".join(value.ravel()) if value.dtype.kind == "U" else value}
