"""Lyapunov equations and a stability test from inverses and products alone."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxqo.linalg.small import epsilon, frobenius, identity_like, nonzero, norm_bound

_MOST_STEPS = 60


def sign_lyapunov(A: Array, W: Array) -> tuple[Array, Array]:
    """`X` with `A X + X Aᵀ + W = 0`, and the number of steps. NaN unless `A` is stable.

    Each step of the scaled Newton iteration for the matrix sign is an inverse and two products.
    """
    identity, close = identity_like(A), epsilon(A.dtype) ** 0.5

    def step(state: Any) -> Any:
        A, W, distance, count = state
        inverse = jnp.linalg.inv(A)
        scale = jnp.sqrt(frobenius(inverse)) / jnp.sqrt(frobenius(A))
        scale = jnp.where(distance > 0.1, scale, 1)
        inverse = inverse / scale
        W = scale * (W + inverse @ W @ inverse.T) / 2
        return (scale * A + inverse) / 2, W, frobenius(A + identity), count + 1

    # The distance lags a step, and a step squares it.
    start = (A, W, jnp.ones((), A.dtype), jnp.int32(0))
    _, W, distance, count = lax.while_loop(
        lambda state: (state[2] > close) & (state[3] < _MOST_STEPS), step, start
    )
    return jnp.where(distance <= close, W / 2, jnp.nan), count


def is_stable(A: Array) -> Array:
    """Whether all eigenvalues lie to the left: powers of the Cayley transform then vanish."""
    A = lax.stop_gradient(A)
    shift = nonzero(frobenius(A)) / len(A) * identity_like(A)
    most_squarings = jnp.finfo(A.dtype).nmant - 4  # Beyond this, rounding would decide.

    def undecided(state: tuple[Array, int]) -> Array:
        size = norm_bound(state[0])
        return (size > 1e-3) & (size < 1e15) & (state[1] < most_squarings)

    start = (jnp.linalg.solve(A - shift, A + shift), 0)
    power = lax.while_loop(undecided, lambda state: (state[0] @ state[0], state[1] + 1), start)[0]
    return norm_bound(power) <= 1e-3
