"""The band integral `F = (1/π) Re ∫ (jνI − A)⁻¹ dν`, a matrix logarithm.

It takes products, inverses and solves alone, so it runs on any device. Where the Schur form is at
hand, eigenvectors are tried first.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxqo._support.tracing import last_derivative, precise
from jaxqo.linalg.dense.modal import modal_band_integral
from jaxqo.linalg.rules import gauss_legendre
from jaxqo.linalg.small import complex_product, epsilon, frobenius, identity_like, nonzero, probes

_PADE_NODES = 10
_PADE_RADIUS = 0.4


@functools.partial(jax.custom_jvp, nondiff_argnums=(3, 4))
def band_integral(A: Array, low: Array, high: Array, stable: bool, modal: bool) -> Array:
    """`F` over `[low, high]`, where `high` may be infinite.

    `stable` promises that all poles lie to the left, which keeps lightly damped ones away from
    the logarithm's branch cut. `modal` allows an eigendecomposition on a CPU.
    """
    return _band_integral(A, low, high, stable, modal)


def _band_integral(A: Array, low: Array, high: Array, stable: bool, modal: bool) -> Array:
    if not modal:
        return _by_logarithm(A, low, high, stable)
    F, trusted = lax.platform_dependent(
        A, low, high, cpu=modal_band_integral, default=lambda A, *_: (A, jnp.array(False))
    )
    return lax.cond(trusted, lambda: F, lambda: _by_logarithm(A, low, high, stable))


def _by_logarithm(A: Array, low: Array, high: Array, stable: bool) -> Array:
    # F = Im log(I + N) / π, with N = j (high − low) (j low − A)⁻¹, or −j A / low up to infinity.
    identity, endless = identity_like(A), jnp.isinf(high)
    everything = endless & (low == 0)
    bounded = jnp.linalg.inv(1j * low * identity - jnp.where(endless, -identity, A))
    N = jnp.where(endless, -1j * A / nonzero(low), 1j * jnp.where(endless, 0, high - low) * bounded)
    logarithm = _log1p(jnp.where(everything, 0, N), stable)
    return jnp.where(everything, identity / 2, logarithm.imag / jnp.pi)


@precise
def _band_integral_jvp(
    stable: bool, modal: bool, primals: Any, tangents: Any
) -> tuple[Array, Array]:
    A, low, high = last_derivative(primals)
    F = _band_integral(A, low, high, stable, modal)
    dF = jnp.zeros_like(F)
    for end, tangent, sign in ((low, tangents[1], -1), (high, tangents[2], 1)):
        if not isinstance(tangent, SymbolicZero):
            finite = jnp.isfinite(end)
            edge = jnp.linalg.inv(1j * jnp.where(finite, end, 1) * identity_like(A) - A).real
            dF = dF + tangent * jnp.where(finite, sign * edge / jnp.pi, 0)
    if not isinstance(tangents[0], SymbolicZero):

        def frechet(_: Any, dA: Array) -> Array:
            return jax.jvp(lambda A: _band_integral(A, low, high, stable, modal), (A,), (dA,))[1]

        # Reverse mode cannot pass through the loops, but a matrix function's adjoint is the same
        # map on transposes. This is the public way to give a linear map its transpose.
        dF = dF + lax.custom_linear_solve(
            lambda X: X, tangents[0], frechet, lambda _, X: frechet(_, X.T).T
        )
    return F, dF


band_integral.defjvp(_band_integral_jvp, symbolic_zeros=True)


def _log1p(N: Array, upper_half_plane: bool) -> Array:
    """`log(I + N)`, accurate for a tiny `N`: square roots until it is small, then Padé."""
    identity = identity_like(N)
    turn = jnp.asarray((1 + 1j) / 2**0.5 if upper_half_plane else 1, N.dtype)

    def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        M, N, roots = state
        root = turn * _sqrt(M / turn**2)
        return root, jnp.linalg.solve(identity + root, N), roots + 1

    _, N, roots = lax.while_loop(
        lambda state: (_norm_estimate(state[1]) > _PADE_RADIUS) & (state[2] < 60),
        halve,
        (identity + N, N, jnp.int32(0)),
    )

    def add_node(total: Array, node: Any) -> tuple[Array, None]:
        return total + node[1] * jnp.linalg.solve(identity + node[0] * N, N), None

    rule = gauss_legendre(_PADE_NODES, N.real.dtype)
    return lax.scan(add_node, jnp.zeros_like(N), rule)[0] * jnp.ldexp(
        jnp.ones((), N.real.dtype), roots
    )


def _sqrt(M: Array) -> Array:
    """The principal square root, by the scaled product form of Denman and Beavers' iteration."""
    identity = identity_like(M)

    def step(state: Any) -> Any:
        M, root, distance, count = state
        inverse = jnp.linalg.inv(M)
        scale = lax.stop_gradient(jnp.sqrt(frobenius(inverse)) / jnp.sqrt(frobenius(M)))
        scale = jnp.where(distance > 0.1, scale, 1)
        root = complex_product(root, identity + inverse / scale) * (jnp.sqrt(scale) / 2)
        following = identity / 2 + (scale * M + inverse / scale) / 4
        return following, root, lax.stop_gradient(frobenius(M - identity)), count + 1

    # The distance lags a step, and a step squares it.
    close = epsilon(M.dtype) ** 0.5
    start = (M, M, jnp.ones((), M.real.dtype), 0)
    return lax.while_loop(lambda state: (state[2] > close) & (state[3] < 80), step, start)[1]


def _norm_estimate(N: Array) -> Array:
    """The 2-norm by power steps. Cheap bounds are √n too large, and a factor 2 costs a root."""

    def power(_: int, x: Array) -> Array:
        y = N @ (x / nonzero(frobenius(x)))
        return ((y / nonzero(frobenius(y))).conj().T @ N).conj().T

    return frobenius(lax.fori_loop(0, 6, power, probes(len(N), 2, N.dtype)))
