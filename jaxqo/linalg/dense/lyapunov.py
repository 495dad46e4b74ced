"""A dense matrix prepared for Lyapunov solves, with the derivative rule of the equation."""

from collections.abc import Callable
from typing import Literal, cast

from jaxqo._support.arrays import is_on_host, lax, operation, precise, xp
from jaxqo._support.tracing import pytree, static, with_tangent
from jaxqo._support.types import Array, PyTree
from jaxqo.linalg.dense.schur import real_schur, triangular_lyapunov
from jaxqo.linalg.dense.sign import sign_lyapunov
from jaxqo.linalg.small import (
    column_norms,
    epsilon,
    identity_like,
    long_probes,
    norm_bound,
    safe_divisor,
    symmetric_part,
)

Method = Literal["schur", "sign", "platform"]
_PROBES = 4  # Random columns, which give the norm of a row to within about a half.
_Route = Callable[[Array], PyTree]


@pytree
class Lyapunov:
    """`A` in the coordinates in which its method works: the given matrix is `basis A basisᵀ`."""

    A: Array
    basis: Array | None
    method: Method = static()

    @classmethod
    def prepare(cls, A: Array, method: Method) -> "Lyapunov":
        """Take the Schur form if the method has a use for it."""
        if method == "sign":
            return cls(A, None, method)
        T, U = _by_method(method, real_schur, lambda A: (A, identity_like(A)), lax.stop_gradient(A))
        if is_on_host():
            return cls(T, U, method)
        # Any fixed basis will do for the equations, so only the matrix in it moves.
        return cls(with_tangent(T, U.T @ A @ U), U, method)

    def solve(self, W: Array, transpose: bool = False, symmetric: bool = True) -> Array:
        """`X` with `A X + X Aᵀ + W = 0`, or the same with `Aᵀ`.

        The derivative is that of the equation, so it takes one more solve with the same matrix.
        """
        A = self.A.T if transpose else self.A
        fixed = lax.stop_gradient(self.A)

        def left_side(X: Array) -> Array:
            if symmetric:
                return -2 * symmetric_part(A @ X)
            return -A @ X - X @ A.T

        def solver(transpose: bool) -> Callable[[object, Array], Array]:
            options = {"method": self.method, "transpose": transpose, "symmetric": symmetric}
            return lambda _, W: _solved(fixed, W, **options)

        X = lax.custom_linear_solve(precise(left_side), W, solver(transpose), solver(not transpose))
        return cast(Array, X)

    def sensitivities(self, given: Array, P: Array) -> tuple[Array, Array]:
        """For each row of `A`, its rounding error against the `given` matrix, and its decay rate.

        The Schur form's error is measured, since that of a graded or uncoupled matrix is far below
        the usual bound. Without it, the slowest decay comes from a step of inverse iteration.
        """
        A, U, given, P = lax.stop_gradient((self.A, self.basis, given, P))
        eps = epsilon(A.dtype)

        def by_schur(T: Array) -> tuple[Array, Array]:
            assert U is not None
            X = long_probes(len(T), _PROBES, T.dtype)
            rows = U.T @ (given @ (U @ X)) - T @ X
            columns = (X.T @ U.T @ given) @ U - X.T @ T
            rounding = column_norms(rows.T) + column_norms(columns) + eps * xp.abs(T).max(1)
            return rounding, -T.diagonal()

        def by_sign(A: Array) -> tuple[Array, Array]:
            start = P / safe_divisor(P.trace()) + eps * identity_like(A)
            decay = 0.5 * start.trace() / sign_lyapunov(A, start)[0].trace()
            return xp.full(len(A), eps * norm_bound(A)), xp.full(len(A), decay)

        return cast(tuple[Array, Array], _by_method(self.method, by_schur, by_sign, A))


@operation(like=lambda A, W, **_: W)
def _solved(A: Array, W: Array, *, method: Method, transpose: bool, symmetric: bool) -> Array:
    """`Lyapunov.solve` without its derivative: Bartels–Stewart, or the sign iteration."""

    def triangular(W: Array, parity: int) -> Array:
        if transpose:  # Reversing the states makes Tᵀ upper triangular again.
            return xp.flip(triangular_lyapunov(xp.flip(A.T), xp.flip(W), parity))
        return triangular_lyapunov(A, W, parity)

    def by_schur(W: Array) -> Array:
        X = triangular(symmetric_part(W), 1)
        if symmetric:
            return X
        skew = (W - W.T) / 2
        matters = xp.abs(skew).max() > 64 * epsilon(W.dtype) * xp.abs(W).max()
        return cast(Array, lax.cond(matters, lambda: X + triangular(skew, -1), lambda: X))

    def by_sign(W: Array) -> Array:
        return sign_lyapunov(A.T if transpose else A, W)[0]

    X: Array = _by_method(method, by_schur, by_sign, W)
    return symmetric_part(X) if symmetric else X


def _by_method(method: Method, by_schur: _Route, by_sign: _Route, X: Array) -> PyTree:
    if method == "platform":
        return lax.platform_dependent(X, cpu=by_schur, default=by_sign)
    return by_schur(X) if method == "schur" else by_sign(X)
