"""What every reader returns, named values, and the limit on their sizes."""

import math
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxqo.errors import FileFormatError

Variables = dict[str, Any]
"""Arrays, sparse matrices, strings, lists (cell arrays) and `Unreadable`s. A struct's fields are
named `struct.field`."""

_ENTRIES = 500_000_000  # 4 GB of float64.


class Unreadable(NamedTuple):
    """A variable that is an error only if the model needs it."""

    reason: str
    is_model: bool = False  # Whether it probably holds the whole model.


def matlab_object(name: str, kind: str) -> Unreadable:
    return Unreadable(
        f"{name} is a MATLAB {kind} object, which only MATLAB can read. There, run "
        f"[A,B,C,D,E] = dssdata({name}); save('model.mat','A','B','C','D','E').",
        is_model=True,
    )


def entry_limit() -> int:
    """The most entries that a file may declare for one matrix."""
    given = os.environ.get("JAXQO_MAX_ENTRIES", _ENTRIES)
    try:
        return int(float(given))
    except (ValueError, OverflowError):
        raise FileFormatError(f"JAXQO_MAX_ENTRIES must be a number, not {given!r}.") from None


def require_size(name: str, shape: Sequence[int], entries: int | None = None) -> None:
    """Refuse a declared size before anything is allocated. `entries` is given for sparse data."""
    shape, limit = [int(side) for side in shape], entry_limit()
    needed = math.prod(shape) if entries is None else max(entries, 10 * max(shape))
    if min(shape, default=0) < 0 or needed > limit:
        raise FileFormatError(
            f"{name} declares the size {' × '.join(map(str, shape))}, beyond the limit of "
            f"{limit:.0e} entries ({limit // 10:.0e} rows if sparse). If the file is sound, raise "
            "JAXQO_MAX_ENTRIES."
        )


def is_matrix(value: Any) -> bool:
    numeric = isinstance(value, np.ndarray) and value.dtype.kind in "biufc"
    return numeric or scipy.sparse.issparse(value)


def describe(value: Any) -> str:
    """A variable's shape and kind, in a few words."""
    if is_matrix(value):
        shape = "×".join(map(str, value.shape)) or "scalar"
        return (
            shape + " sparse" * scipy.sparse.issparse(value) + " complex" * np.iscomplexobj(value)
        )
    if isinstance(value, list):
        return f"cell of {len(value)}"
    return "unreadable" if isinstance(value, Unreadable) else "text"


def listing(variables: Variables, most: int = 16) -> str:
    """What a file holds, on one line."""
    items = [f"{name} ({describe(value)})" for name, value in variables.items()]
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more or "nothing"
