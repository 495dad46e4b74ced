"""JAX's functions, with each factorisation as an `Operation`, so that `vmap` cannot hang on a CPU.

Those that jaxqo differentiates have their textbook rules, written with these functions again.
JAX's own rules would call its batched LAPACK routines.
"""

import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
import jax.scipy.linalg

from jaxqo._support.placement import emulates_gpu
from jaxqo._support.primitives import Function, Operation
from jaxqo._support.types import Array, PyTree


class _Overlay:
    """A module with some of its attributes replaced."""

    def __init__(self, module: object, **replaced: object):
        self._module = module
        vars(self).update(replaced)

    def __getattr__(self, name: str) -> object:
        return getattr(self._module, name)


def _for_stacks(function: Function, matrices: int = 1) -> Function:
    """A function of one matrix or two, which also takes stacks of them."""

    def call(*arguments: PyTree, **options: Any) -> PyTree:
        given = [jnp.asarray(X) for X in arguments[:matrices]]
        stack = jnp.broadcast_shapes(*(X.shape[:-2] for X in given))

        def one(*items: Array) -> PyTree:
            return function(*items, *arguments[matrices:], **options)

        mapped: Function = one
        for _ in stack:
            mapped = jax.vmap(mapped)
        if stack:
            given = [jnp.broadcast_to(X, stack + X.shape[-2:]) for X in given]
        return mapped(*given)

    return call


def _same_type(*arrays: Array) -> list[jax.Array]:
    dtype = jnp.result_type(*arrays, float)
    return [jnp.asarray(X, dtype) for X in arrays]


def _solve_jvp(again: Function, image_of_change: Function, primals: Any, tangents: Any) -> PyTree:
    """`dX = A⁻¹ (dB − dA X)`, for an operation whose first two arguments are `A` and `B`."""
    A, _, *factors = primals
    dA, dB, *_ = tangents
    X = again(*primals)
    source = dB
    if dA is not None:
        source = -image_of_change(dA, X) if dB is None else dB - image_of_change(dA, X)
    return X, again(A, source, *factors)


def _triangular(A: Array, B: Array, trans: int, lower: bool, unit_diagonal: bool) -> Array:
    return jax.scipy.linalg.solve_triangular(A, B, trans, lower, unit_diagonal)


_solve_triangular = Operation(_triangular, like=lambda A, B, **_: B)


@_solve_triangular.defjvp
def _solve_triangular_jvp(primals: Any, tangents: Any, **options: Any) -> PyTree:
    def image_of_change(dA: Array, X: Array) -> Array:
        skipped = int(options["unit_diagonal"])
        dA = jnp.tril(dA, -skipped) if options["lower"] else jnp.triu(dA, skipped)
        return (dA.T if options["trans"] else dA) @ X

    again = functools.partial(_solve_triangular, **options)
    return _solve_jvp(again, image_of_change, primals, tangents)


@_solve_triangular.deftranspose
def _solve_triangular_transpose(cotangents: Any, given: Any, trans: int, **options: Any) -> PyTree:
    return None, _solve_triangular(given[0], cotangents[0], trans=1 - trans, **options)


def solve_triangular(
    A: Array, B: Array, trans: int = 0, lower: bool = False, unit_diagonal: bool = False
) -> PyTree:
    A, B = _same_type(A, B)
    return _solve_triangular(A, B, trans=trans, lower=lower, unit_diagonal=unit_diagonal)


lu_factor = Operation(jax.scipy.linalg.lu_factor)


def _with_factors(A: Array, B: Array, LU: Array, pivots: Array, trans: int) -> Array:
    """`A⁻¹ B` or `A⁻ᵀ B`. `A` itself serves for the derivative."""
    return cast(Array, jax.scipy.linalg.lu_solve((LU, pivots), B, trans))


_lu_solve = Operation(_with_factors, like=lambda A, B, *_, trans: B)


@_lu_solve.defjvp
def _lu_solve_jvp(primals: Any, tangents: Any, trans: int) -> PyTree:
    def image_of_change(dA: Array, X: Array) -> Array:
        return (dA.T if trans else dA) @ X

    return _solve_jvp(functools.partial(_lu_solve, trans=trans), image_of_change, primals, tangents)


@_lu_solve.deftranspose
def _lu_solve_transpose(cotangents: Any, given: Any, trans: int) -> PyTree:
    A, _, LU, pivots = given
    return None, _lu_solve(A, cotangents[0], LU, pivots, trans=1 - trans), None, None


def lu_solve(factors: PyTree, B: Array, trans: int = 0) -> PyTree:
    """With factors that are held constant."""
    LU, pivots = jax.lax.stop_gradient(factors)
    return _lu_solve(LU, jnp.asarray(B, LU.dtype), LU, pivots, trans=trans)


def _solve(A: Array, B: Array) -> PyTree:
    A, B = _same_type(A, B)
    return _lu_solve(A, B, *lu_factor(jax.lax.stop_gradient(A)), trans=0)


def _inverse(A: Array) -> PyTree:
    return _solve(A, jnp.eye(len(A), dtype=A.dtype))


_cholesky = Operation(jnp.linalg.cholesky, like=lambda A: A)


@_cholesky.defjvp
def _cholesky_jvp(primals: Any, tangents: Any) -> PyTree:
    """`dL = L Φ(L⁻¹ dA L⁻ᵀ)`, where `Φ` keeps the lower triangle and halves its diagonal."""
    L = _cholesky(*primals)
    half = solve_triangular(L, (tangents[0] + tangents[0].T) / 2, lower=True)
    core = solve_triangular(L, half.T, lower=True)
    return L, L @ (jnp.tril(core) - jnp.diag(core.diagonal()) / 2)


_thin_qr = Operation(lambda A: tuple(jnp.linalg.qr(A)))
_other_qr = Operation(jnp.linalg.qr)


@_thin_qr.defjvp
def _thin_qr_jvp(primals: Any, tangents: Any) -> PyTree:
    """For real, independent columns. `Qᵀ dQ` is skew, and `dR R⁻¹` is upper triangular."""
    Q, R = _thin_qr(*primals)
    X = solve_triangular(R, tangents[0].T, trans=1).T
    core = Q.T @ X
    upper = core - jnp.tril(core, -1) + jnp.tril(core, -1).T
    return (Q, R), (X - Q @ upper, upper @ R)


def _qr(A: Array, mode: str = "reduced") -> PyTree:
    if mode == "reduced" and not jnp.iscomplexobj(A):
        return _thin_qr(A)
    return _other_qr(A, mode=mode)


_pseudoinverse = Operation(jnp.linalg.pinv)


@_pseudoinverse.defjvp
def _pseudoinverse_jvp(primals: Any, tangents: Any, **options: Any) -> PyTree:
    """Golub and Pereyra's formula, for a real matrix of constant rank."""
    (A,) = primals
    (dA,) = tangents
    X = _pseudoinverse(A, **options)
    left = X @ X.T @ dA.T
    right = dA.T @ X.T @ X
    return X, -X @ dA @ X + (left - left @ A @ X) + (right - X @ (A @ right))


_condition_number = Operation(jnp.linalg.cond)


def platform_dependent(*operands: PyTree, cpu: Function, default: Function) -> PyTree:
    if emulates_gpu():
        return default(*operands)
    return jax.lax.platform_dependent(*operands, cpu=cpu, default=default)


_AS_THEY_ARE = ("eig", "eigh", "eigvalsh", "slogdet", "svd")
_linalg = {name: _for_stacks(Operation(getattr(jnp.linalg, name))) for name in _AS_THEY_ARE}
_linalg |= {
    "cholesky": _for_stacks(_cholesky),
    "cond": _for_stacks(lambda A, p=None: _condition_number(A, p=p)),
    "inv": _for_stacks(_inverse),
    "pinv": _for_stacks(_pseudoinverse),
    "qr": _for_stacks(_qr),
    "solve": _for_stacks(_solve, matrices=2),
}

numpy = _Overlay(jnp, linalg=_Overlay(jnp.linalg, **_linalg))
decompositions = _Overlay(
    jax.scipy.linalg,
    lu_factor=lu_factor,
    lu_solve=lu_solve,
    schur=Operation(jax.scipy.linalg.schur, like=lambda A: (A, A)),
    solve_triangular=solve_triangular,
)
lax = _Overlay(jax.lax, platform_dependent=platform_dependent)
