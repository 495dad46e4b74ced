"""Lyapunov equations from inverses and products alone."""

from jaxqo._support.arrays import lax, xp
from jaxqo._support.types import Array, PyTree
from jaxqo.linalg.small import epsilon, frobenius, identity_like

_MOST_STEPS = 60  # Enough for a damping ratio near the machine epsilon.


def sign_lyapunov(A: Array, W: Array) -> tuple[Array, Array]:
    """`X` with `A X + X Aᵀ + W = 0`, and the number of steps. NaN unless `A` is stable.

    Each step of the scaled Newton iteration for the matrix sign is an inverse and two products.
    """
    identity, close = identity_like(A), epsilon(A.dtype) ** 0.5

    def step(state: PyTree) -> PyTree:
        A, W, distance, count = state
        inverse = xp.linalg.inv(A)
        scale = xp.sqrt(frobenius(inverse)) / xp.sqrt(frobenius(A))
        scale = xp.where(distance > 0.1, scale, 1)
        inverse = inverse / scale
        W = scale * (W + inverse @ W @ inverse.T) / 2
        return (scale * A + inverse) / 2, W, frobenius(A + identity), count + 1

    # The distance lags a step, and a step squares it.
    start = (A, W, xp.ones((), A.dtype), xp.int32(0))
    _, W, distance, count = lax.while_loop(
        lambda state: (state[2] > close) & (state[3] < _MOST_STEPS), step, start
    )
    return xp.where(distance <= close, W / 2, xp.nan), count
