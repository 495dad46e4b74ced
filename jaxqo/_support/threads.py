"""How many threads to use, and how to keep libraries from fighting over the cores."""

import contextlib
import functools
import os

from threadpoolctl import ThreadpoolController


def usable_cores() -> int:
    """The cores that this process may run on, which a scheduler or a container may limit."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def serial_blas(wanted: bool = True) -> contextlib.AbstractContextManager[object]:
    """Keep BLAS to one thread for a while.

    NumPy, SciPy and the sparse back end each have threads that spin between calls. In a loop of
    small operations they take each other's cores, and more than double the time.
    """
    if not wanted:
        return contextlib.nullcontext()
    limit: contextlib.AbstractContextManager[object] = _pools().limit(limits=1, user_api="blas")
    return limit


@functools.cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()
