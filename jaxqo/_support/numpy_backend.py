"""The parts of `jax.numpy`, `jax.lax` and `jax.scipy.linalg` that jaxqo uses, on NumPy.

As in JAX, a non-finite matrix, or one that LAPACK rejects, raises no exception. Code that runs on
both back ends must allow for these differences:

- Such a matrix gives NaN throughout, even in the other matrices of its stack. JAX may give
  infinities, and spoils only what depends on the bad entry.
- `put` and `put_slice` change their argument, so the caller must own it.
- NumPy promotes float32 to float64 beside an integer array or a NumPy float64 scalar, and JAX keeps
  float32 beside integers. Convert such operands first.
- An index out of range raises, where JAX clamps or drops it.
- `lax.complex` has a NaN real part if the imaginary part is infinite.
"""

import warnings
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np
import scipy.linalg
import scipy.special

from jaxqo._support.threads import both_pools
from jaxqo._support.types import PyTree

Function = Callable[..., PyTree]

# For several columns BLAS first repacks the matrix, which costs more than three single solves,
_FEW_COLUMNS = 3
_CACHED_ROWS = 300  # unless the matrix is so small that it stays in the cache.
# A matrix with this many rows for each column, and this many entries, gains from `_tall_svd`.
_TALL = 20
_MIN_TALL_ENTRIES = 100_000
_REFLECTORS = 32  # That are applied at once.


def _never_raising(function: Function) -> Function:
    """The function of a matrix, with results of NaN where LAPACK would fail."""

    def call(A: np.ndarray, *rest: PyTree, **options: PyTree) -> PyTree:
        try:
            if np.isfinite(A).all():  # LAPACK may never return from a NaN.
                return function(A, *rest, **options)
        except np.linalg.LinAlgError:
            pass
        harmless = np.broadcast_to(np.eye(*A.shape[-2:], dtype=A.dtype), A.shape)
        return jax.tree.map(lambda X: X * np.nan, function(harmless, *rest, **options))

    return call


def _svd(A: np.ndarray, **options: Any) -> PyTree:
    is_tall = A.ndim == 2 and A.size >= _MIN_TALL_ENTRIES and len(A) >= _TALL * A.shape[1]
    if is_tall and options == {"full_matrices": False}:
        return _tall_svd(A)
    try:
        return np.linalg.svd(A, **options)
    except np.linalg.LinAlgError:  # Divide and conquer fails on rare matrices.
        return scipy.linalg.svd(A, **options, lapack_driver="gesvd")


def _tall_svd(A: np.ndarray) -> PyTree:
    """A QR factorisation, and the SVD of its triangle.

    LAPACK's SVD does the same, but `geqrt` takes a tall matrix in products, and a third sooner.
    """
    width = A.shape[1]
    factor, multiply = scipy.linalg.get_lapack_funcs(("geqrt", "gemqrt"), (A,))
    reflectors, blocks, _ = factor(min(width, _REFLECTORS), A)
    U, values, Vt = _svd(np.triu(reflectors[:width]))
    padded = np.zeros(A.shape, A.dtype, order="F")
    padded[:width] = U
    return multiply(reflectors, blocks, padded, overwrite_c=True)[0], values, Vt


def _eig(A: np.ndarray) -> tuple[np.ndarray, ...]:
    return tuple(X.astype(np.result_type(A, 1j)) for X in np.linalg.eig(A))


def _condition_number(A: np.ndarray, p: Any = None) -> PyTree:
    if np.isnan(A).any():  # NumPy's singular values would raise.
        return np.full(A.shape[:-2], np.nan, A.real.dtype)
    return np.linalg.cond(A, p)


def slice_start(start: Any, size: int, length: int) -> int:
    """Where JAX starts a dynamic slice: it moves one that would not fit, and keeps its size."""
    if start < 0:
        start += length
    return int(max(min(start, length - size), 0))


def _dynamic_slice(X: np.ndarray, start: int, size: int) -> np.ndarray:
    first = slice_start(start, size, len(X))
    return X[first : first + size]


def _cond(flag: bool, if_true: Function, if_false: Function, *operands: PyTree) -> PyTree:
    if flag:
        return if_true(*operands)
    return if_false(*operands)


def _lu_factor(A: np.ndarray) -> PyTree:
    with warnings.catch_warnings(), both_pools(len(A)):
        warnings.simplefilter("ignore", scipy.linalg.LinAlgWarning)
        return scipy.linalg.lu_factor(A, check_finite=False)


def _lu_solve(factors: PyTree, X: np.ndarray, transpose: int = 0) -> np.ndarray:
    if X.ndim == 2 and 1 < X.shape[1] <= _FEW_COLUMNS and len(X) > _CACHED_ROWS:
        return np.stack([_lu_solve(factors, x, transpose) for x in X.T], 1)
    return np.asarray(scipy.linalg.lu_solve(factors, X, transpose, check_finite=False))


def _schur(A: np.ndarray) -> PyTree:
    with both_pools(len(A)):
        return scipy.linalg.schur(A, check_finite=False)


def _unchecked(function: Function) -> Function:
    return lambda *arguments, **options: function(*arguments, **options, check_finite=False)


def _stacked(items: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *items)


def _while_loop(unfinished: Function, step: Function, state: PyTree) -> PyTree:
    while unfinished(state):
        state = step(state)
    return state


def _fori_loop(first: int, end: int, step: Function, state: PyTree) -> PyTree:
    for index in range(first, end):
        state = step(index, state)
    return state


def _scan(
    step: Function, state: PyTree, xs: PyTree = None, length: int = 0, reverse: bool = False
) -> PyTree:
    leaves, tree = jax.tree.flatten(xs)
    if leaves:
        length = len(leaves[0])
    if length == 0:
        return state, _no_results(step, state, xs)
    results: list[PyTree] = [None] * length
    indices = reversed(range(length)) if reverse else range(length)
    for index in indices:
        x = jax.tree.unflatten(tree, [leaf[index] for leaf in leaves])
        state, results[index] = step(state, x)
    return state, _stacked(results)


def _no_results(step: Function, state: PyTree, xs: PyTree) -> PyTree:
    """The empty stacks of a scan with no steps. A step on zeros tells their shapes."""
    x = jax.tree.map(lambda leaf: np.zeros(leaf.shape[1:], leaf.dtype), xs)
    _, result = step(jax.tree.map(np.copy, state), x)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[None][:0], result)


def _map(function: Function, xs: PyTree, batch_size: int | None = None) -> PyTree:
    return _scan(lambda _, x: (None, function(x)), None, xs)[1]


def vmap(function: Function) -> Function:
    return lambda *batches: _map(lambda items: function(*items), batches)


_GUARDED = ("inv", "solve", "eigh", "eigvalsh", "pinv", "cholesky", "qr")
_linalg = {name: _never_raising(getattr(np.linalg, name)) for name in _GUARDED}
_linalg |= {"svd": _never_raising(_svd), "eig": _never_raising(_eig), "cond": _condition_number}
_accurate = {"log1p": scipy.special.log1p}  # NumPy's loses the digits of a small complex number.
numpy = SimpleNamespace(
    **vars(np) | _accurate | {"linalg": SimpleNamespace(**vars(np.linalg) | _linalg)}
)

decompositions = SimpleNamespace(
    block_diag=scipy.linalg.block_diag,
    lu_factor=_lu_factor,
    lu_solve=_lu_solve,
    schur=_never_raising(_schur),
    solve_triangular=_never_raising(_unchecked(scipy.linalg.solve_triangular)),
)

lax = SimpleNamespace(
    complex=lambda real, imaginary: real + 1j * imaginary,
    cond=_cond,
    cummax=np.maximum.accumulate,
    custom_linear_solve=lambda matvec, X, solve, transpose_solve=None: solve(matvec, X),
    dynamic_slice_in_dim=_dynamic_slice,
    fori_loop=_fori_loop,
    map=_map,
    platform_dependent=lambda *operands, cpu, default: cpu(*operands),
    scan=_scan,
    stop_gradient=lambda tree: tree,
    while_loop=_while_loop,
)
