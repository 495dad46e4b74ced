"""The band integral from eigenvectors: far quicker than a logarithm, where they are reliable."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqo.linalg.small import complex_product, epsilon, nonzero


def _modes(A: Array) -> tuple[Array, Array, Array, Array]:
    finite = jnp.isfinite(A).all()  # LAPACK may never return from a NaN.
    poles, X = jnp.linalg.eig(jnp.where(finite, A, 0))
    inverse = jnp.linalg.inv(X)
    condition = jnp.linalg.norm(inverse, axis=1).max()
    return poles, X, inverse, finite & (condition < epsilon(A.dtype) ** -0.28)


def _integral(poles: Array, low: Array, high: Array) -> Array:
    bounded = 1j * jnp.where(jnp.isinf(high), 0, high - low) / (1j * low - poles)
    values = jnp.log1p(jnp.where(jnp.isinf(high), -1j * poles / nonzero(low), bounded))
    return jnp.where(jnp.isinf(high) & (low == 0), 0.5j * jnp.pi, values)


@jax.custom_jvp
def modal_band_integral(A: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """`F = Im(X g(Λ) X⁻¹) / π` with `g(λ) = ∫ j dν / (jν − λ)`, and whether it can be trusted.

    Its derivative is with respect to `A` alone, in forward mode; `band_integral` adds the rest.
    """
    poles, X, inverse, trusted = _modes(A)
    return complex_product(X * _integral(poles, low, high), inverse).imag / jnp.pi, trusted


@modal_band_integral.defjvp
def _modal_jvp(primals: Any, tangents: Any) -> Any:
    A, low, high = primals
    poles, X, inverse, trusted = _modes(A)
    values, endless = _integral(poles, low, high), jnp.isinf(high)
    # Daleckii and Krein's divided differences, with the slope where two poles nearly meet.
    gap, middle = poles[:, None] - poles, (poles[:, None] + poles) / 2
    near, far = 1j * low - middle, 1j * jnp.where(endless, low, high) - middle
    slope = (
        jnp.where(endless, -1.0 * (low > 0), 1j * jnp.where(endless, 0, high - low) / far) / near
    )
    close = abs(gap) < epsilon(A.dtype) ** (1 / 3) * jnp.minimum(abs(near), abs(far))
    differences = jnp.where(close, slope, (values[:, None] - values) / nonzero(gap))
    change = differences * complex_product(inverse, tangents[0], X)
    F, dF = complex_product(X * values, inverse), complex_product(X, change, inverse)
    return (F.imag / jnp.pi, trusted), (dF.imag / jnp.pi, np.zeros((), jax.dtypes.float0))
