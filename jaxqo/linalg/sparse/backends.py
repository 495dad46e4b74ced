"""Direct factorisations on the host, by SuperLU or LAPACK."""

import contextlib
import functools
import os
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from threadpoolctl import ThreadpoolController

from jaxqo.linalg.sparse.keeper import Kept

_THREADED_ENTRIES = 200_000  # Below this, starting threads costs more than a solve.


def serial_blas(wanted: bool) -> contextlib.AbstractContextManager[Any]:
    """Keep BLAS to one thread for a while.

    NumPy, SciPy and XLA each have threads that spin between calls. In a loop of small operations
    they take each other's cores, and more than double the time.
    """
    return _thread_pools().limit(limits=1, user_api="blas") if wanted else contextlib.nullcontext()


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def shareable_zeros(shape: tuple[int, int], dtype: Any = np.float64) -> np.ndarray:
    """Zeros that take no memory until written, aligned so that JAX can use them with no copy."""
    count = shape[0] * shape[1]
    spare = np.zeros(count + 16, dtype)
    first = -spare.ctypes.data % 64 // spare.itemsize
    return spare[first : first + count].reshape(shape)


def is_symmetric(matrix: Any) -> bool:
    """Whether a NumPy or SciPy matrix equals its transpose to rounding. `None` is the identity."""
    if matrix is None:
        return True
    excess = abs(matrix - matrix.T) - 8 * np.finfo(matrix.dtype).eps * abs(matrix)
    return bool(excess.max() <= 0)


class HostLU:
    """The LU factors of one matrix. If it is exactly singular, solves give NaN."""

    def __init__(self, matrix: Any):
        self.dtype, self.sparse = matrix.dtype, scipy.sparse.issparse(matrix)
        self.factors: Any = None
        self.entries = 0
        try:
            self.factors = Kept(lambda: _superlu(matrix)) if self.sparse else _lapack(matrix)
        except (RuntimeError, scipy.linalg.LinAlgWarning):
            return
        self.entries = self.factors.nnz if self.sparse else matrix.size

    def solve(self, X: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Solve with the matrix or with its plain transpose."""
        X = np.asfortranarray(X, self.dtype)
        if self.factors is None:
            return np.full_like(X, np.nan)
        if not self.sparse:
            return scipy.linalg.lu_solve(self.factors, X, int(transpose), check_finite=False)
        mode = "T" if transpose else "N"
        workers = min(os.cpu_count() or 1, X.shape[1], 8)
        if workers < 2 or self.entries < _THREADED_ENTRIES:
            return self.factors.solve(X, mode)
        with ThreadPoolExecutor(workers) as pool:
            parts = pool.map(lambda x: self.factors.solve(x, mode), np.array_split(X, workers, 1))
            return np.hstack(list(parts))


def _lapack(matrix: np.ndarray) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("error", scipy.linalg.LinAlgWarning)
        return scipy.linalg.lu_factor(matrix, check_finite=False)


def _superlu(matrix: Any) -> Any:
    matrix = scipy.sparse.csc_array(matrix)
    sizes = abs(matrix)
    # A symmetric ordering has a third of the fill, but only while pivots stay on the diagonal.
    if np.all(sizes.diagonal() >= 0.1 * sizes.max(axis=0).toarray().ravel()):
        return scipy.sparse.linalg.splu(
            matrix,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.01,
            relax=1,  # Relaxed supernodes make this mode a thousand times slower on some meshes.
            panel_size=1,
            options={"SymmetricMode": True},
        )
    return scipy.sparse.linalg.splu(matrix, relax=1, panel_size=4)


def is_singular(matrix: Any) -> bool:
    """Whether a matrix is singular to working precision, whatever its rows' and columns' units."""
    matrix, eps = matrix.astype(np.float64), np.finfo(matrix.dtype).eps
    for _ in range(8):
        sums = [np.ravel(abs(matrix).sum(axis=axis)) for axis in (1, 0)]
        if min(total.min() for total in sums) == 0:
            return True
        left, right = (scipy.sparse.diags_array(total**-0.5) for total in sums)
        matrix = left @ matrix @ right
    lu = HostLU(matrix)
    x = np.random.default_rng(0).normal(size=(matrix.shape[0], 1))
    for transpose in (False, True):
        x = lu.solve(x / np.linalg.norm(x), transpose)
    return not np.linalg.norm(x) * eps < 0.1
