"""A dense matrix prepared for Lyapunov solves, with the derivative rule of the equation."""

import functools
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqo._support.tracing import last_derivative, precise, pytree, static
from jaxqo.linalg.dense.schur import real_schur, triangular_lyapunov
from jaxqo.linalg.dense.sign import sign_lyapunov
from jaxqo.linalg.small import epsilon, identity_like, nonzero

Method = Literal["schur", "sign", "platform"]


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
        T, U = _schur_coordinates(A, method)
        return cls(T, lax.stop_gradient(U), method)

    def solve(self, W: Array, transpose: bool = False, symmetric: bool = True) -> Array:
        """`X` with `A X + X Aᵀ + W = 0`, or the same with `Aᵀ`."""
        A, fixed = self.A.T if transpose else self.A, lax.stop_gradient(self.A)

        def solver(transpose: bool) -> Any:
            def triangular(W: Array, parity: int) -> Array:
                if transpose:  # Reversing the states makes Tᵀ upper triangular again.
                    return jnp.flip(triangular_lyapunov(jnp.flip(fixed.T), jnp.flip(W), parity))
                return triangular_lyapunov(fixed, W, parity)

            def by_schur(W: Array) -> Array:
                X, skew = triangular(_symmetric(W), 1), (W - W.T) / 2
                if symmetric:
                    return X
                matters = abs(skew).max() > 64 * epsilon(W.dtype) * abs(W).max()
                return lax.cond(matters, lambda: X + triangular(skew, -1), lambda: X)

            def by_sign(W: Array) -> Array:
                return sign_lyapunov(fixed.T if transpose else fixed, W)[0]

            project = _symmetric if symmetric else lambda X: X
            return lambda _, W: project(_by_method(self.method, by_schur, by_sign, W))

        equation = precise(lambda X: -2 * _symmetric(A @ X) if symmetric else -A @ X - X @ A.T)
        return lax.custom_linear_solve(equation, W, solver(transpose), solver(not transpose))

    def slowest_decay(self, P: Array) -> Array:
        """The least decay rate of a mode. Not positive unless `A` is stable.

        Without a Schur form, it is estimated by a step of inverse iteration from a Gramian.
        """

        def by_sign(A: Array) -> Array:
            start = P / nonzero(P.trace()) + epsilon(A.dtype) * identity_like(A)
            return 0.5 * start.trace() / sign_lyapunov(A, start)[0].trace()

        A, P = lax.stop_gradient((self.A, P))
        return _by_method(self.method, lambda T: -T.diagonal().max(), by_sign, A)


def _symmetric(X: Array) -> Array:
    return (X + X.T) / 2


def _by_method(method: Method, by_schur: Any, by_sign: Any, X: Array) -> Any:
    if method == "platform":
        return lax.platform_dependent(X, cpu=by_schur, default=by_sign)
    return by_schur(X) if method == "schur" else by_sign(X)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _schur_coordinates(A: Array, method: Method) -> tuple[Array, Array]:
    return _by_method(method, real_schur, lambda A: (A, identity_like(A)), A)


@_schur_coordinates.defjvp
@precise
def _schur_coordinates_jvp(method: Method, primals: Any, tangents: Any) -> Any:
    # Any fixed basis will do for the equations, so only the matrix in it moves.
    T, U = _schur_coordinates(last_derivative(primals[0]), method)
    return (T, U), (U.T @ tangents[0] @ U, jnp.zeros_like(U))
