"""Large sparse products on several threads. SciPy takes one, and lets go of Python's lock."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import scipy.sparse

from jaxqo._support.threads import allowed_threads

_MIN_PRODUCTS = 2_000_000  # Of entries by columns. They take ten times as long as starting threads.
_MIN_ROW = 16  # Entries in a row. With fewer, joining the parts costs what the threads save.


def threaded_product(matrix: Any, X: np.ndarray) -> np.ndarray:
    """`matrix @ X`, with the rows of a large CSR matrix shared out."""
    is_large = matrix.nnz * X.size >= _MIN_PRODUCTS * len(X)
    if not (is_large and matrix.format == "csr" and matrix.nnz >= _MIN_ROW * matrix.shape[0]):
        return np.asarray(matrix @ X)
    threads = allowed_threads()
    if threads == 1:
        return np.asarray(matrix @ X)
    X = np.ascontiguousarray(X)
    edges = np.linspace(0, matrix.shape[0], threads + 1).astype(int)
    with ThreadPoolExecutor(threads) as pool:
        parts = pool.map(lambda ends: _rows(matrix, *ends) @ X, itertools.pairwise(edges))
        return np.concatenate(list(parts))


def _rows(matrix: Any, first: int, end: int) -> Any:
    """These rows, in the matrix's own memory. SciPy's slices and constructors would copy them."""
    starts = matrix.indptr[first : end + 1]
    part = scipy.sparse.csr_array((end - first, matrix.shape[1]), dtype=matrix.dtype)
    part.data = matrix.data[starts[0] : starts[-1]]
    part.indices = matrix.indices[starts[0] : starts[-1]]
    part.indptr = starts - starts[0]
    return part
