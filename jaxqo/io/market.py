"""Matrix Market files. SciPy's reader takes `1,5` for 1 and `1D3` for 1, so text is parsed here."""

import re
from typing import Any

import numpy as np
import scipy.sparse

from jaxqo.errors import FileFormatError
from jaxqo.io.text import content_lines, split_cells, to_numbers
from jaxqo.io.variables import require_size

BANNER = re.compile(
    r"%+MatrixMarket[\s,;]+matrix[\s,;]+(\w+)[\s,;]+(\w+)[\s,;]+([\w-]+)[^\r\n]*", re.I
)
_MIRRORS = {"general": 0, "symmetric": 1, "skew-symmetric": -1}


def parse_market(name: str, text: str, banner: re.Match[str]) -> Any:
    storage, field, symmetry = (word.lower() for word in banner.groups())
    if field not in ("real", "double", "integer") or symmetry not in _MIRRORS:
        raise FileFormatError(f"{name} is a {field} {symmetry} matrix; export real values.")
    lines = content_lines("\n" * text.count("\n", 0, banner.end()) + text[banner.end() :])
    sparse, mirror = storage == "coordinate", _MIRRORS[symmetry]
    sizes = re.findall(r"[^\s,;]+", lines[0][1]) if lines else []
    if len(sizes) != 2 + sparse or not all(size.isdecimal() for size in sizes):
        raise FileFormatError(f"{name} has no line of sizes after its banner; export it again.")
    height, width, declared = (*map(int, sizes), 0)[:3]
    require_size(name, (height, width), declared if sparse else None)
    if not sparse:
        declared = height * (height + mirror) // 2 if mirror else height * width
    separator, lines = "," if "," in lines[0][1] else None, lines[1:]
    rows = [split_cells(line, separator) for _, line in lines]
    table = to_numbers(name, lines, rows) if rows else np.zeros((0, 3))
    if table.size != declared * (3 if sparse else 1) or (sparse and table.shape[1] != 3):
        raise FileFormatError(
            f"{name} declares {declared} entries but has {len(table)} lines of {table.shape[1]} "
            "values, so it is truncated or damaged. Export it again."
        )
    if sparse:
        return _from_entries(name, table, (height, width), mirror)
    if not mirror:
        return table.reshape(width, height).T
    upper = np.zeros((height, height))
    upper[np.triu_indices(height, mirror < 0)] = table.ravel()
    return upper.T + mirror * np.triu(upper, 1)


def _from_entries(name: str, table: np.ndarray, shape: tuple[int, int], mirror: int) -> Any:
    places, values = table[:, :2] - 1, table[:, 2]
    if not np.all((places >= 0) & (places < shape) & (places % 1 == 0)):
        raise FileFormatError(f"{name} has an index outside its size {shape}; indices start at 1.")
    i, j = places.astype(np.int64).T
    if mirror:
        if (i < j).any() and (i > j).any():
            raise FileFormatError(
                f"{name} is declared symmetric but has entries in both triangles, which would "
                'count twice. Declare it "general", or keep one triangle.'
            )
        off = i != j
        i, j, values = np.r_[i, j[off]], np.r_[j, i[off]], np.r_[values, mirror * values[off]]
    return scipy.sparse.coo_array((values, (i, j)), shape)
