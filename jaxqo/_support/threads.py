"""How many threads to use, and how to keep libraries from fighting over the cores."""

import contextlib
import functools
import os

import jax
from threadpoolctl import ThreadpoolController

_THREADED = 1200


def usable_cores() -> int:
    """The cores that this process may run on, which a scheduler or a container may limit."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def batches_safely() -> bool:
    """Whether to batch dense factorisations, which on a CPU gains nothing and can hang.

    There jaxlib's batched LAPACK calls wait for threads of the pool that they themselves occupy.
    """
    return jax.default_backend() != "cpu"


def serial_blas(wanted: bool = True) -> contextlib.AbstractContextManager[object]:
    """Keep BLAS to one thread for a while.

    NumPy, SciPy and the sparse back end each have threads that spin between calls. In a loop of
    small operations they take each other's cores, and more than double the time.
    """
    if not wanted:
        return contextlib.nullcontext()
    limit: contextlib.AbstractContextManager[object] = _pools().limit(limits=1, user_api="blas")
    return limit


def one_pool() -> contextlib.AbstractContextManager[object]:
    """Keep SciPy's own BLAS to one thread, if NumPy has another, which does most work."""
    limit: contextlib.AbstractContextManager[object] = _scipy_pool().limit(limits=1)
    return limit


def both_pools(size: int) -> contextlib.AbstractContextManager[object]:
    """Lift `one_pool` for one of SciPy's decompositions, if it is large enough to gain."""
    counts = (
        [pool.num_threads for pool in _pools().select(user_api="blas").lib_controllers]
        if size >= _THREADED
        else []
    )
    limit: contextlib.AbstractContextManager[object] = (
        _scipy_pool().limit(limits=max(counts)) if counts else contextlib.nullcontext()
    )
    return limit


@functools.cache
def _scipy_pool() -> ThreadpoolController:
    paths = [pool.filepath for pool in _pools().select(user_api="blas").lib_controllers]
    return _pools().select(
        filepath=[
            path
            for path in paths
            if len(paths) > 1 and os.path.basename(os.path.dirname(path)) == "scipy.libs"
        ]
    )


@functools.cache
def _pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (Its library must be loaded to be found.)

    return ThreadpoolController()
