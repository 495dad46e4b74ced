"""What every reader returns, named values, and the limit on their sizes."""

import math
import os
from collections import UserDict
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias, cast

import numpy as np
import scipy.sparse

from jaxqo._support.types import Foreign
from jaxqo.errors import FileFormatError

Found: TypeAlias = dict[str, Foreign]
"""Arrays, sparse matrices, strings, lists (cell arrays), and the stand-ins below. A struct's fields
are named `struct.field`."""

EAGER_ENTRIES = 1_000_000  # A larger variable is read only if the model needs it.
_ENTRIES = 500_000_000  # 4 GB of float64.


class Unreadable(NamedTuple):
    """A variable that is an error only if the model needs it."""

    reason: str
    is_model: bool = False  # Whether it probably holds the whole model.


class Deferred(NamedTuple):
    """A large variable that has not been read yet."""

    shape: tuple[int, ...]
    read: Callable[[], Foreign]


class Variables(UserDict[str, Foreign]):
    """What a file holds, by name. `data` has the stand-ins, and indexing reads them."""

    def __getitem__(self, name: str) -> Foreign:
        value = self.data[name]
        if isinstance(value, Deferred):
            value = self.data[name] = attempted(name, value.read)
        return value.plain() if hasattr(value, "readings") else value


def attempted(name: str, read: Callable[[], Foreign]) -> Foreign:
    """What `read` gives, or why it cannot. Each library has its own ways to fail."""
    try:
        return read()
    except (FileFormatError, ImportError) as error:
        return Unreadable(str(error))
    except Exception as error:
        return Unreadable(
            f"{name} cannot be decoded ({error or type(error).__name__}); save it as a plain "
            "matrix of doubles."
        )


def when_needed(
    name: str, shape: Sequence[int], read: Callable[[], Foreign], entries: int | None = None
) -> Foreign:
    """A small variable at once, and a large one as a stand-in."""

    def checked() -> Foreign:
        require_size(name, shape, entries)
        return read()

    small = (
        math.prod(map(int, shape)) if entries is None else max([entries, *shape])
    ) <= EAGER_ENTRIES
    return attempted(name, checked) if small else Deferred(tuple(map(int, shape)), checked)


def matlab_object(name: str, kind: str) -> Unreadable:
    return Unreadable(
        f"{name} is a MATLAB {kind} object, which jaxqo cannot decode. In MATLAB, run "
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
    needed = math.prod(shape) if entries is None else max(entries, 10 * max(shape, default=0))
    if min(shape, default=0) < 0 or needed > limit:
        raise FileFormatError(
            f"{name} declares the size {' × '.join(map(str, shape))}, beyond the limit of "
            f"{limit:.0e} entries ({limit // 10:.0e} rows if sparse). If the file is sound, raise "
            "JAXQO_MAX_ENTRIES."
        )


def is_matrix(value: Foreign) -> bool:
    numeric = isinstance(value, np.ndarray) and value.dtype.kind in "biufc"
    return numeric or scipy.sparse.issparse(value)


def describe(value: Foreign) -> str:
    """A variable's shape and kind, in a few words."""
    if isinstance(value, Deferred):
        return "×".join(map(str, value.shape)) + ", not read"
    if hasattr(value, "readings"):
        return describe(value.plain())
    if is_matrix(value):
        shape = "×".join(map(str, value.shape)) or "scalar"
        return cast(
            str,
            shape + " sparse" * scipy.sparse.issparse(value) + " complex" * np.iscomplexobj(value),
        )
    if isinstance(value, list):
        return f"cell of {len(value)}"
    return "unreadable" if isinstance(value, Unreadable) else "text"


def listing(variables: Found, most: int = 16) -> str:
    """What a file holds, on one line."""
    items = [f"{name} ({describe(value)})" for name, value in variables.items()]
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more or "nothing"
