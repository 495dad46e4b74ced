"""The parts of `jax.numpy`, `jax.lax` and `jax.scipy.linalg` that jaxqo uses, on NumPy.

As in JAX, a singular or non-finite matrix gives NaN and no exception.
"""

import warnings
from collections.abc import Callable
from types import SimpleNamespace

import jax
import numpy as np
import scipy.linalg
import scipy.special

from jaxqo._support.threads import both_pools
from jaxqo._support.types import Foreign, PyTree

Function = Callable[..., PyTree]

# For several columns BLAS first repacks the matrix, which costs more than three single solves.
_FEW_COLUMNS, _CACHED_ROWS = 3, 300


def _never_raising(function: Function) -> Function:
    def call(A: np.ndarray, *rest: PyTree, **options: PyTree) -> PyTree:
        try:
            if np.isfinite(A).all():  # LAPACK may never return from a NaN.
                return function(A, *rest, **options)
        except np.linalg.LinAlgError:
            pass
        harmless = np.broadcast_to(np.eye(*A.shape[-2:], dtype=A.dtype), A.shape)
        return jax.tree.map(lambda X: X * np.nan, function(harmless, *rest, **options))

    return call


def _svd(A: np.ndarray, **options: Foreign) -> PyTree:
    try:
        return np.linalg.svd(A, **options)
    except np.linalg.LinAlgError:  # Divide and conquer fails on rare matrices.
        return scipy.linalg.svd(A, **options, lapack_driver="gesvd")


def _eig(A: np.ndarray) -> tuple[np.ndarray, ...]:
    return tuple(X.astype(np.result_type(A, 1j)) for X in np.linalg.eig(A))


def _lu_factor(A: np.ndarray) -> PyTree:
    with warnings.catch_warnings(), both_pools(len(A)):
        warnings.simplefilter("ignore", scipy.linalg.LinAlgWarning)
        return scipy.linalg.lu_factor(A, check_finite=False)


def _lu_solve(factors: PyTree, X: np.ndarray, transpose: int = 0) -> np.ndarray:
    if X.ndim == 2 and 1 < X.shape[1] <= _FEW_COLUMNS and len(X) > _CACHED_ROWS:
        return np.stack([_lu_solve(factors, x, transpose) for x in X.T], 1)
    return np.asarray(scipy.linalg.lu_solve(factors, X, transpose, check_finite=False))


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
    direction, results = -1 if reverse else 1, []
    for index in range(len(leaves[0]) if leaves else length)[::direction]:
        state, result = step(state, jax.tree.unflatten(tree, [leaf[index] for leaf in leaves]))
        results.append(result)
    return state, _stacked(results[::direction])


def _map(function: Function, xs: PyTree, batch_size: int | None = None) -> PyTree:
    return _scan(lambda _, x: (None, function(x)), None, xs)[1]


def vmap(function: Function) -> Function:
    return lambda *batches: _map(lambda items: function(*items), batches)


_GUARDED = ("inv", "solve", "eigh", "eigvalsh", "pinv", "cholesky", "qr")
_linalg = {name: _never_raising(getattr(np.linalg, name)) for name in _GUARDED}
_linalg |= {"svd": _never_raising(_svd), "eig": _never_raising(_eig)}
_accurate = {"log1p": scipy.special.log1p}  # NumPy's loses the digits of a small complex number.
numpy = SimpleNamespace(
    **vars(np) | _accurate | {"linalg": SimpleNamespace(**vars(np.linalg) | _linalg)}
)

decompositions = SimpleNamespace(
    block_diag=scipy.linalg.block_diag,
    lu_factor=_lu_factor,
    lu_solve=_lu_solve,
    solve_triangular=_never_raising(_unchecked(scipy.linalg.solve_triangular)),
)

lax = SimpleNamespace(
    complex=lambda real, imaginary: real + 1j * imaginary,
    cond=lambda flag, yes, no, *operands: (yes if flag else no)(*operands),
    cummax=np.maximum.accumulate,
    custom_linear_solve=lambda matvec, X, solve, transpose_solve=None: solve(matvec, X),
    dynamic_slice_in_dim=lambda X, start, size: X[start : start + size],
    fori_loop=_fori_loop,
    map=_map,
    platform_dependent=lambda *operands, cpu, default: cpu(*operands),
    scan=_scan,
    stop_gradient=lambda tree: tree,
    while_loop=_while_loop,
)
