"""Sparse factors by `rslab`, within the limits on memory and threads.

`rslab` ends the whole process when an allocation fails, so each step first asks whether it fits.
"""

import functools
import importlib
import math
import weakref
from typing import Any

import numpy as np
import scipy.sparse

from jaxqo._support.memory import (
    NEGLIGIBLE_BYTES,
    free_address_space,
    free_host_memory,
    process_size,
    require_bytes,
)
from jaxqo._support.threads import allowed_threads
from jaxqo.linalg.sparse.matrix import Pattern

REMEDY = "Free some memory, raise the limit of the container or of ulimit, or use a coarser model."
# rslab plans nothing before its analysis, which took up to two thirds of this on meshes.
_ANALYSIS_BYTES_PER_ROW = 1500
_ANALYSIS_BYTES_PER_ENTRY = 100
# The plan counts the bytes asked for. The allocator's pages held up to a fifth more.
_ALLOCATOR_OVERHEAD = 1.3
# What each thread maps beyond the plan, and hardly fills: buffers for its matrix products, from
# rslab's allocator; and stacks and the C library's heaps, for itself and its twin in a shared pool.
_THREAD_BUFFERS = 64 * 2**20
_THREAD_STACKS = 160 * 2**20
_SMALL_SOLVE_BYTES = 2**25  # Reading a container's limits would slow a smaller solve by a tenth.
_ADDRESS_SPACE_PER_THREAD = 2**30  # Under a limit, so that threads leave most of it to the factors.


class _Library:
    """`rslab`, and an account of the address space that its allocator maps on import."""

    def __init__(self) -> None:
        before = process_size("VmData")
        self.module = importlib.import_module("rslab")
        self._reserved = process_size("VmData") - before
        self._held: dict[int, int] = {}

    def charge(self, holder: object, size: int) -> None:
        """Count `size` bytes as taken from the allocator, for as long as `holder` lives."""
        self._held[id(holder)] = size
        weakref.finalize(holder, self._held.pop, id(holder))

    def free_memory(self, threads: int = 0) -> float:
        """The bytes that rslab may still ask for, once this many threads have started."""
        held = sum(self._held.copy().values())  # Other threads may free factors meanwhile.
        spare = max(self._reserved - _ALLOCATOR_OVERHEAD * held, 0) - threads * _THREAD_BUFFERS
        # Stacks come from the unmapped space alone, and threads do without if it is short.
        stacks = min(threads * _THREAD_STACKS, max(free_address_space(), 0))
        return free_host_memory(spare - stacks) / _ALLOCATOR_OVERHEAD


_library = functools.cache(_Library)


class Analysis:
    """The ordering and elimination tree of a pattern, which serve all values on it.

    Attributes:
        places: The entries that rslab reads, in its order.
    """

    def __init__(self, pattern: Pattern, values: np.ndarray, symmetric: bool):
        self.task = f"Factoring a sparse matrix of size {pattern.size}"
        self._plans: dict[tuple[str, int], dict[str, int]] = {}
        places = pattern.to_scipy(np.arange(len(pattern.rows), dtype=np.int32)).tocsc()
        sizes = np.maximum(abs(values[places.data]).astype(float), np.finfo(np.float32).tiny)
        matrix = scipy.sparse.csc_array((sizes, places.indices, places.indptr), pattern.shape)
        self.places = places.data
        if symmetric:
            self.places = places.data[pattern.rows[places.data] >= pattern.columns[places.data]]

        threads = allowed_threads()
        if math.isfinite(free_address_space()):
            threads = 1  # Each thread of an analysis maps a stack of 32 kB or more for each row.
        needed = _ANALYSIS_BYTES_PER_ROW * pattern.size + _ANALYSIS_BYTES_PER_ENTRY * len(values)
        _require(self.task, needed, threads)
        path = "ldlt" if symmetric else "lu"
        self.symbolic: Any = _library().module.analyze(matrix, path=path, threads=threads)
        _library().charge(self, self.symbolic.heap_bytes)

    def memory_plan(self, dtype: np.dtype, threads: int) -> dict[str, int]:
        """rslab's forecast for one factorisation, and a solve with one column."""
        key = (dtype.name, threads)
        if key not in self._plans:
            self._plans[key] = self.symbolic.memory_plan(dtype.name, 1, threads=threads)
        return self._plans[key]


class SupernodalFactors:
    """The factors of one matrix. Raises `RuntimeError` at a zero pivot.

    Attributes:
        factors: rslab's own object.
    """

    def __init__(self, analysis: Analysis, values: np.ndarray):
        affordable = max(free_address_space() / _ADDRESS_SPACE_PER_THREAD, 1)
        threads = int(min(allowed_threads(), affordable))
        plan = analysis.memory_plan(values.dtype, threads)
        entries = values[analysis.places]
        _require(analysis.task, plan["peak_bytes"] - plan["analysis_bytes"], threads)
        self.factors: Any = analysis.symbolic.factor(entries, threads=threads)
        self._bytes_per_column = plan["solve_bytes"]
        _library().charge(self, self.factors.heap_bytes)

    def solve(self, X: np.ndarray) -> np.ndarray:
        """Solve for as many columns at a time as fit, since each takes five times its size."""
        columns = X.shape[1]
        is_large = columns * self._bytes_per_column > _SMALL_SOLVE_BYTES
        if is_large or math.isfinite(free_address_space()):
            free = _library().free_memory() - 2 * X.nbytes  # The parts, and then their union.
            require_bytes("A sparse solve", self._bytes_per_column, max(free, 0), REMEDY)
            columns = int(free // self._bytes_per_column)
        if columns >= X.shape[1]:
            return np.asarray(self.factors.solve_many(np.ascontiguousarray(X)))
        blocks = np.array_split(X, math.ceil(X.shape[1] / columns), 1)
        return np.hstack([self.factors.solve_many(np.ascontiguousarray(part)) for part in blocks])

    def solve_transposed(self, X: np.ndarray) -> np.ndarray:
        return np.stack([self.factors.solve_transpose(x) for x in np.ascontiguousarray(X.T)], 1)


def _require(task: str, needed: float, threads: int) -> None:
    if needed > NEGLIGIBLE_BYTES or math.isfinite(free_address_space()):
        require_bytes(task, needed, _library().free_memory(threads), REMEDY)
