"""Direct factorisations of sparse matrices on the host, behind one interface.

`rslab` orders by nested dissection, takes `L D Lᵀ` of a symmetric matrix, and analyses a pattern
once for all shifts. LAPACK serves narrow bands, and SuperLU small matrices and any that `rslab`
fails on.
"""

import functools
import importlib.util
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse.linalg

from jaxqo._support.memory import free_host_memory, require_bytes
from jaxqo._support.threads import allowed_threads
from jaxqo.errors import OptionError, TooLargeError
from jaxqo.linalg.sparse.matrix import Pattern
from jaxqo.linalg.sparse.supernodal import REMEDY, Analysis, SupernodalFactors
from jaxqo.linalg.sparse.thread_owned import ThreadOwned

_SMALLEST_SUPERNODAL = 600  # Below this size, an analysis costs more than it saves.
_WIDEST_BAND = 8  # Of a large matrix that LAPACK factors as it stands, with no ordering.
_THREADED_ENTRIES = 200_000  # Below this, starting threads costs more than a solve.
_BACKWARD_ERROR = 1e3  # In machine epsilons: what a sound first solve may leave.
_MOST_REFINEMENTS = 2
_ASYMMETRY = 64  # In machine epsilons of a row's size: what assembly and shifting leave.


class Factored(NamedTuple):
    """What a back end makes of one matrix."""

    solve: Callable[[np.ndarray, bool], np.ndarray]  # Of columns, and whether to transpose.
    entries: int
    negative: int | None = None  # Eigenvalues, if the matrix is real and the method tells.


Backend = Callable[[Pattern, np.ndarray], Factored]
"""Factors the matrix with these values. Raises `RuntimeError` if it meets a zero pivot."""


def _superlu(pattern: Pattern, values: np.ndarray) -> Factored:
    matrix = pattern.to_scipy(values).tocsc()
    sizes = abs(matrix)
    options: dict[str, object] = {"panel_size": 4}
    # A symmetric ordering has a third of the fill, but only while pivots stay on the diagonal.
    if np.all(sizes.diagonal() >= 0.1 * sizes.max(axis=0).toarray().ravel()):
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.01, "panel_size": 1}
        options["options"] = {"SymmetricMode": True}
    # Relaxed supernodes make the symmetric mode a thousand times slower on some meshes.
    lu = ThreadOwned(lambda: scipy.sparse.linalg.splu(matrix, relax=1, **options))

    def solve(X: np.ndarray, transpose: bool) -> np.ndarray:
        X = np.asfortranarray(X)
        mode = "T" if transpose else "N"
        workers = 1
        if lu.nnz >= _THREADED_ENTRIES:
            workers = min(allowed_threads(), X.shape[1])
        if workers < 2:
            return np.asarray(lu.solve(X, mode))
        with ThreadPoolExecutor(workers) as pool:
            parts = pool.map(lambda x: lu.solve(x, mode), np.array_split(X, workers, 1))
            return np.hstack(list(parts))

    return Factored(solve, lu.nnz)


def _banded(pattern: Pattern, values: np.ndarray) -> Factored:
    offsets = pattern.rows - pattern.columns
    width = int(abs(offsets).max())
    factor, substitute = scipy.linalg.get_lapack_funcs(("gbtrf", "gbtrs"), (values,))
    bands = np.zeros((3 * width + 1, pattern.size), values.dtype, order="F")
    bands[2 * width + offsets, pattern.columns] = values
    bands, pivots, failed = factor(bands, width, width, overwrite_ab=True)
    if failed:
        raise RuntimeError("a zero pivot")
    return Factored(
        lambda X, transpose: substitute(bands, width, width, X, pivots, trans=int(transpose))[0],
        bands.size,
    )


def _rslab(pattern: Pattern, values: np.ndarray) -> Factored:
    symmetric = _has_symmetric_values(pattern, values)
    halved = symmetric and _has_full_diagonal(pattern, values)
    supernodal = SupernodalFactors(_analysis(pattern, halved, _Unhashed(values)), values)

    def solve(X: np.ndarray, transpose: bool) -> np.ndarray:
        if transpose and not symmetric:
            return supernodal.solve_transposed(X)
        return supernodal.solve(X)

    negative = None
    if halved and not np.iscomplexobj(values):
        negative = supernodal.factors.inertia[1]
    return Factored(solve, supernodal.factors.factor_nnz, negative)


def _has_full_diagonal(pattern: Pattern, values: np.ndarray) -> bool:
    """rslab's L D Lᵀ delays no pivot, so it fails on the zero block of a saddle point."""
    return bool(pattern.to_scipy(values).diagonal().all())


def _require_room_after_rslab(pattern: Pattern, values: np.ndarray) -> None:
    """SuperLU makes no forecast, but its ordering fills more, and it stores both triangles."""
    halved = _has_symmetric_values(pattern, values) and _has_full_diagonal(pattern, values)
    analysis = _analysis(pattern, halved, _Unhashed(values))
    needed = analysis.memory_plan(values.dtype, 1)["factor_bytes"]
    if halved:
        needed *= 2
    require_bytes(analysis.task, needed, free_host_memory(), REMEDY)


class _Unhashed:
    """An argument that a cache passes on and does not compare."""

    def __init__(self, value: np.ndarray):
        self.value = value

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return True


@functools.lru_cache(maxsize=4)
def _analysis(pattern: Pattern, symmetric: bool, values: _Unhashed) -> Analysis:
    return Analysis(pattern, values.value, symmetric)


def _has_symmetric_values(pattern: Pattern, values: np.ndarray) -> bool:
    if pattern.mirror is None:
        return False
    gap = abs(values - values[pattern.mirror])
    if not gap.any():
        return True
    roots = np.sqrt(abs(pattern.to_scipy(values).diagonal()))
    sizes = abs(values) + roots[pattern.rows] * roots[pattern.columns]
    return bool(np.all(gap <= _ASYMMETRY * np.finfo(values.dtype).eps * sizes))


BACKENDS: dict[str, Backend] = {"rslab": _rslab, "superlu": _superlu}
_USUAL_BACKEND = "rslab" if importlib.util.find_spec("rslab") else "superlu"


def preferred_backend() -> str:
    """The back end for large matrices, which `JAXQO_SPARSE_BACKEND` may name."""
    name = os.environ.get("JAXQO_SPARSE_BACKEND", _USUAL_BACKEND).lower()
    if name not in BACKENDS:
        raise OptionError(f"JAXQO_SPARSE_BACKEND is {name!r}; choose from {', '.join(BACKENDS)}.")
    return name


def _backends_to_try(pattern: Pattern, inertia: bool) -> list[str]:
    """The names of the back ends, the quickest first. SuperLU is always the last resort."""
    large = pattern.size >= _SMALLEST_SUPERNODAL
    names = []
    if large and not inertia and abs(pattern.rows - pattern.columns).max() <= _WIDEST_BAND:
        names.append("banded")
    if large or inertia:
        names.append(preferred_backend())
    if "superlu" not in names:
        names.append("superlu")
    return names


class Factorization:
    """The factors of one matrix, by the first back end that passes a check of its residual.

    If the matrix is exactly singular, solves give NaN.
    """

    def __init__(self, pattern: Pattern, values: np.ndarray, inertia: bool = False):
        self._pattern = pattern
        self._values = values
        self._matrix = pattern.to_scipy(values)
        self._untried = _backends_to_try(pattern, inertia)
        self._checked = False  # Whether a solve has shown how many refinements these factors need.
        self._refinements = 0
        self.backend = self._untried[0]
        self._advance()

    @property
    def entries(self) -> int:
        """Of the factors, and of the two copies of the matrix that are kept beside them."""
        return 2 * len(self._values) + (0 if self._factored is None else self._factored.entries)

    @property
    def negative(self) -> int | None:
        """How many eigenvalues of a real symmetric matrix are negative, if the back end tells."""
        return None if self._factored is None else self._factored.negative

    def solve(self, X: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Solve with the matrix or with its plain transpose."""
        X = np.asarray(X, self._values.dtype)
        matrix = self._matrix.T if transpose else self._matrix
        while self._factored is not None and X.size:
            solution = self._factored.solve(X, transpose)
            for _ in range(self._refinements):
                solution = solution + self._factored.solve(X - matrix @ solution, transpose)
            if self._checked or not np.isfinite(X).all() or not X.any():
                return solution
            if _is_solved(matrix, solution.sum(1), X.sum(1)):
                self._checked = True
                return solution
            self._refinements += 1
            if self._refinements > _MOST_REFINEMENTS:
                if self._untried:
                    self._advance()
                else:  # Nothing does better, so these factors stay.
                    self._checked = True
                    self._refinements = 1
        return np.full_like(X, np.nan)

    def _advance(self) -> None:
        """Factor with the next back end that meets no zero pivot."""
        self._factored: Factored | None = None
        self._checked = False
        self._refinements = 0
        while self._untried and self._factored is None and np.isfinite(self._values).all():
            if self.backend == "rslab" and self._untried[0] == "superlu":
                _require_room_after_rslab(self._pattern, self._values)
            self.backend = self._untried.pop(0)
            factor = _banded if self.backend == "banded" else BACKENDS[self.backend]
            try:
                self._factored = factor(self._pattern, self._values)
            except (RuntimeError, MemoryError, SystemError) as error:
                # SuperLU reports a failed allocation in any of these ways.
                words = str(error).lower()
                if not isinstance(error, RuntimeError) or "alloc" in words or "memory" in words:
                    raise TooLargeError(
                        f"{self.backend} ran out of memory while factoring a sparse matrix of size "
                        f"{self._pattern.size}. {REMEDY}"
                    ) from error


def _is_solved(matrix: Any, x: np.ndarray, b: np.ndarray) -> bool:
    """Whether the residual is at the level of rounding, with each row in its own unit."""
    sizes = abs(matrix)
    scale = sizes @ abs(x) + abs(b)
    row_sizes = sizes @ np.ones(len(x), scale.dtype)
    weights = 1 / np.sqrt(np.where(row_sizes > 0, row_sizes, 1))
    allowed = _BACKWARD_ERROR * np.finfo(x.dtype).eps * (weights * scale).max()
    return bool((weights * abs(b - matrix @ x)).max() <= allowed)


def forget_analyses() -> None:
    """Free the orderings of the patterns seen so far."""
    _analysis.cache_clear()
