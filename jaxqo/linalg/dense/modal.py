"""The band integral from eigenvectors: far quicker than a logarithm, where they are reliable."""

from jaxqo._support.arrays import xp
from jaxqo._support.types import Array
from jaxqo.linalg.small import complex_product, epsilon, safe_divisor

_WORST_CONDITION = -0.28  # Of a pole, as a power of the machine epsilon: 2e4 in float64.


def modes_of(A: Array) -> tuple[Array, Array, Array, Array]:
    """The poles, the eigenvectors `X`, `X⁻¹`, and whether they are well enough conditioned."""
    finite = xp.isfinite(A).all()  # LAPACK may never return from a NaN.
    poles, X = xp.linalg.eig(xp.where(finite, A, 0))
    inverse = xp.linalg.inv(X)
    condition = xp.linalg.norm(inverse, axis=1).max()
    return poles, X, inverse, finite & (condition < epsilon(A.dtype) ** _WORST_CONDITION)


def pole_integral(poles: Array, low: Array, high: Array) -> Array:
    """`∫ j dν / (jν − λ) = log((j high − λ) / (j low − λ))` over `[low, high]`.

    With no upper end, it drops the real term that diverges, which is the same for every pole.
    """
    bounded = 1j * xp.where(xp.isinf(high), 0, high - low) / (1j * low - poles)
    values = xp.log1p(xp.where(xp.isinf(high), -1j * poles / safe_divisor(low), bounded))
    return xp.where(xp.isinf(high) & (low == 0), 0.5j * xp.pi, values)


def modal_band_integral(A: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """`F = Im(X g(Λ) X⁻¹) / π` with `g(λ) = ∫ j dν / (jν − λ)`, and whether it can be trusted."""
    poles, X, inverse, trusted = modes_of(A)
    return complex_product(X * pole_integral(poles, low, high), inverse).imag / xp.pi, trusted


def modal_frechet(A: Array, low: Array, high: Array, dA: Array) -> tuple[Array, Array]:
    """The derivative of `modal_band_integral` in the direction `dA`, and the same flag."""
    poles, X, inverse, trusted = modes_of(A)
    values = pole_integral(poles, low, high)
    endless = xp.isinf(high)
    # Daleckii and Krein's divided differences, with the slope where two poles nearly meet.
    gap: Array = poles[:, None] - poles
    middle = (poles[:, None] + poles) / 2
    near = 1j * low - middle
    far = 1j * xp.where(endless, low, high) - middle
    if_bounded = 1j * xp.where(endless, 0, high - low) / far
    if_endless = xp.where(low > 0, -1, 0)  # Over all frequencies, the integral is a constant.
    slope = xp.where(endless, if_endless, if_bounded) / near
    close = abs(gap) < epsilon(A.dtype) ** (1 / 3) * xp.minimum(xp.abs(near), xp.abs(far))
    differences = xp.where(close, slope, (values[:, None] - values) / safe_divisor(gap))
    change = differences * complex_product(inverse, dA, X)
    return complex_product(X, change, inverse).imag / xp.pi, trusted
