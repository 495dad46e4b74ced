"""How many threads to use, and how to keep libraries from fighting over the cores."""

import contextlib
import functools
import os
import threading

from threadpoolctl import ThreadpoolController

_THREADED = 1200  # The size from which a decomposition gains from SciPy's own threads.


def usable_cores() -> int:
    """The cores that this process may run on, which a scheduler or a container may limit."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def allowed_threads() -> int:
    """How many threads a sparse back end may use: the usable cores, within the user's limits.

    Those are `OMP_NUM_THREADS` and the limit on BLAS or OpenMP, as `threadpoolctl` sets it.
    jaxqo's own `serial_blas` does not count, since it leaves the cores to that back end.
    """
    limits = [usable_cores(), _serial_blas.users_limit(), _most_threads("openmp")]
    outermost = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if outermost.isdecimal():
        limits.append(int(outermost))
    return min(limit for limit in limits if limit)


def _most_threads(api: str) -> int | None:
    """The limit on the pools of one kind. A user limits them all, and `one_pool` only one."""
    pools = [pool for pool in _pools().lib_controllers if pool.user_api == api]
    return max((pool.num_threads or 0 for pool in pools), default=None)


class _SerialBlas:
    """Holds BLAS to one thread until its last user, on any thread, leaves."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._hold = contextlib.ExitStack()
        self._limit_before: int | None = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit_before = _most_threads("blas")
                self._hold.enter_context(_pools().limit(limits=1, user_api="blas"))
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._hold.close()

    def users_limit(self) -> int | None:
        """The limit on BLAS, as it would be without this hold."""
        with self._lock:
            if self._users:
                return self._limit_before
            return _most_threads("blas")


_serial_blas = _SerialBlas()


def serial_blas(wanted: bool = True) -> contextlib.AbstractContextManager[object]:
    """Keep BLAS to one thread for a while.

    NumPy, SciPy and the sparse back end each have threads that spin between calls. In a loop of
    small operations they take each other's cores, and more than double the time.
    """
    if not wanted:
        return contextlib.nullcontext()
    return _serial_blas


def one_pool() -> contextlib.AbstractContextManager[object]:
    """Keep SciPy's own BLAS to one thread, if NumPy has another, which does most work."""
    limit: contextlib.AbstractContextManager[object] = _scipy_pool().limit(limits=1)
    return limit


def both_pools(size: int) -> contextlib.AbstractContextManager[object]:
    """Lift `one_pool` for one of SciPy's decompositions, if it is large enough to gain."""
    if size < _THREADED:
        return contextlib.nullcontext()
    counts = [pool.num_threads for pool in _pools().select(user_api="blas").lib_controllers]
    if not counts:
        return contextlib.nullcontext()
    limit: contextlib.AbstractContextManager[object] = _scipy_pool().limit(limits=max(counts))
    return limit


@functools.cache
def _scipy_pool() -> ThreadpoolController:
    """The BLAS that SciPy's wheel brings, unless it is the only one."""
    paths = [pool.filepath for pool in _pools().select(user_api="blas").lib_controllers]
    own = []
    if len(paths) > 1:
        own = [path for path in paths if os.path.basename(os.path.dirname(path)) == "scipy.libs"]
    return _pools().select(filepath=own)


@functools.cache
def _pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (Its library must be loaded to be found.)

    return ThreadpoolController()
