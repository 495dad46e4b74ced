"""The band integral `F = (1/π) Re ∫ (jνI − A)⁻¹ dν`, a matrix logarithm.

It takes products, inverses and solves alone, so it runs on any device. Where the Schur form is at
hand, eigenvectors are tried first.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import jax

from jaxqo._support.arrays import is_on_host, lax, operation, xp
from jaxqo._support.types import Array, PyTree
from jaxqo.linalg.dense.modal import modal_band_integral, modal_frechet
from jaxqo.linalg.rules import gauss_legendre
from jaxqo.linalg.small import (
    complex_product,
    epsilon,
    frobenius,
    identity_like,
    probes,
    safe_divisor,
)

_PADE_NODES = 10  # This many nodes reach rounding
_PADE_RADIUS = 0.4  # for a norm up to this.
_MOST_ROOTS = 60  # Each halves the logarithm, so only a matrix that has none gets this far.
_MOST_ROOT_STEPS = 80  # Likewise, only a matrix without a principal root does.
_UNSCALED_WITHIN = 0.1  # Nearer to its limit, Newton's iteration converges quadratically unaided.
_POWER_STEPS = 6


class _Roots(NamedTuple):
    """`M = I + N` after some square roots. `N` is kept apart, since it becomes tiny."""

    M: Array
    N: Array
    taken: Array


class _DenmanBeavers(NamedTuple):
    M: Array  # It tends to I.
    root: Array
    distance: Array  # Of the previous M from I.
    steps: int


def band_integral(A: Array, low: Array, high: Array, stable: bool, modal: bool) -> Array:
    """`F` over `[low, high]`, where `high` may be infinite.

    `stable` promises that all poles lie to the left, which keeps lightly damped ones away from
    the logarithm's branch cut. `modal` allows an eigendecomposition on a CPU.
    """
    return cast(Array, _band_integral(A, low, high, stable=stable, modal=modal))


@operation(like=lambda A, *_, **options: A)
def _band_integral(A: Array, low: Array, high: Array, *, stable: bool, modal: bool) -> Array:
    return _modal_or(
        modal, modal_band_integral, partial(_by_logarithm, stable=stable), A, low, high
    )


@operation(like=lambda A, *_, **options: A)
def _frechet(A: Array, low: Array, high: Array, dA: Array, *, stable: bool, modal: bool) -> Array:
    """The derivative of `band_integral` in the direction `dA`."""

    def by_logarithm(A: Array, low: Array, high: Array, dA: Array) -> Array:
        if not is_on_host():
            return cast(Array, jax.jvp(lambda A: _by_logarithm(A, low, high, stable), [A], [dA])[1])
        block, unit = _with_corner(A, dA)
        return unit * _by_logarithm(block, low, high, stable)[: len(A), len(A) :]

    return _modal_or(modal, modal_frechet, by_logarithm, A, low, high, dA)


def _modal_or(
    modal: bool, by_modes: Callable[..., PyTree], otherwise: Callable[..., Array], *given: Array
) -> Array:
    """The result from eigenvectors, if those are allowed, at hand and reliable."""
    if not modal:
        return otherwise(*given)
    result, trusted = lax.platform_dependent(
        *given, cpu=by_modes, default=lambda A, *_: (A, xp.array(False))
    )
    return cast(Array, lax.cond(trusted, lambda: result, lambda: otherwise(*given)))


def _with_corner(A: Array, dA: Array) -> tuple[Array, Array]:
    """`[[A, dA / unit], [0, A]]`, in which any function has its derivative as the corner; `unit`.

    A small corner leaves the number of square roots to `A` alone.
    """
    unit = lax.stop_gradient(safe_divisor(frobenius(dA)) / (1e-6 * safe_divisor(frobenius(A))))
    return xp.block([[A, dA / unit], [xp.zeros_like(A), A]]), unit


def _by_logarithm(A: Array, low: Array, high: Array, stable: bool) -> Array:
    """`F = Im log(I + N) / π`, for `N = j (high − low) (j low − A)⁻¹`.

    With no upper end, `N = −j A / low`. Over all frequencies, `F = I / 2` for stable poles.
    """
    identity = identity_like(A)
    endless = xp.isinf(high)
    everything = endless & (low == 0)
    bounded = xp.linalg.inv(1j * low * identity - xp.where(endless, -identity, A))
    N = xp.where(
        endless, -1j * A / safe_divisor(low), 1j * xp.where(endless, 0, high - low) * bounded
    )
    logarithm = _log1p(xp.where(everything, 0, N), stable)
    return xp.where(everything, identity / 2, logarithm.imag / xp.pi)


@_band_integral.defjvp
def _band_integral_jvp(primals: PyTree, tangents: PyTree, **options: bool) -> tuple[Array, Array]:
    dA, *end_tangents = tangents
    changes = _by_ends(primals, end_tangents, lambda resolvent: resolvent)
    if dA is not None:
        changes.append(_frechet(*primals, dA, **options))
    return _band_integral(*primals, **options), sum(changes[1:], changes[0])


@_frechet.defjvp
def _frechet_jvp(primals: PyTree, tangents: PyTree, stable: bool, modal: bool) -> PyTree:
    A, low, high, direction = primals
    dA, *end_tangents, d_direction = tangents
    changes = _by_ends(primals, end_tangents, lambda resolvent: resolvent @ direction @ resolvent)
    if d_direction is not None:
        changes.append(_frechet(A, low, high, d_direction, stable=stable, modal=modal))
    if dA is not None:
        block, unit = _with_corner(A, direction)  # It has no basis of eigenvectors.
        both = xp.block([[dA, xp.zeros_like(A)], [xp.zeros_like(A), dA]])
        change = _frechet(block, low, high, both, stable=stable, modal=False)
        changes.append(unit * change[: len(A), len(A) :])
    return _frechet(*primals, stable=stable, modal=modal), sum(changes[1:], changes[0])


@_frechet.deftranspose
def _frechet_transpose(cotangents: PyTree, given: PyTree, **options: bool) -> PyTree:
    # The adjoint of a matrix function's derivative is the same map on transposes.
    return None, None, None, _frechet(*given[:3], cotangents[0].T, **options).T


def _by_ends(primals: PyTree, tangents: PyTree, integrand: Callable[[Array], Array]) -> list[Array]:
    """Leibniz's rule, for an integrand that is given as a function of `(jνI − A)⁻¹`."""
    A, *ends = primals[:3]
    changes = []
    for end, tangent, sign in zip(ends, tangents, (-1, 1), strict=True):
        if tangent is not None:
            finite = xp.isfinite(end)
            resolvent = xp.linalg.inv(1j * xp.where(finite, end, 1) * identity_like(A) - A)
            changes.append(tangent * xp.where(finite, sign * integrand(resolvent).real / xp.pi, 0))
    return changes


def _log1p(N: Array, upper_half_plane: bool) -> Array:
    """`log(I + N)` by inverse scaling and squaring, which is accurate for a tiny `N`.

    Square roots make `N` small. The Gauss rule for `∫₀¹ (I + t N)⁻¹ N dt` is then the diagonal Padé
    approximant. Eigenvalues in the `upper_half_plane` are turned away from the branch cut first.
    """
    identity = identity_like(N)
    turn = xp.asarray((1 + 1j) / 2**0.5 if upper_half_plane else 1, N.dtype)

    def too_large(state: _Roots) -> Array:
        return (_norm_estimate(state.N) > _PADE_RADIUS) & (state.taken < _MOST_ROOTS)

    def take_root(state: _Roots) -> _Roots:
        root = turn * _sqrt(state.M / turn**2)
        # √M − I = (I + √M)⁻¹ N does not cancel.
        return _Roots(root, xp.linalg.solve(identity + root, state.N), state.taken + 1)

    _, N, roots = lax.while_loop(too_large, take_root, _Roots(identity + N, N, xp.int32(0)))

    def add_node(total: PyTree, weighted_node: PyTree) -> tuple[PyTree, None]:
        node, weight = weighted_node
        return total + weight * xp.linalg.solve(identity + node * N, N), None

    logarithm, _ = lax.scan(add_node, xp.zeros_like(N), gauss_legendre(_PADE_NODES, N.real.dtype))
    return logarithm * xp.ldexp(xp.ones((), N.real.dtype), roots)


def _sqrt(M: Array) -> Array:
    """The principal square root, by the scaled product form of Denman and Beavers' iteration."""
    identity = identity_like(M)
    close: float = epsilon(M.dtype) ** 0.5  # The distance lags a step, and a step squares it.

    def unfinished(state: _DenmanBeavers) -> Array:
        return (state.distance > close) & (state.steps < _MOST_ROOT_STEPS)

    def step(state: _DenmanBeavers) -> _DenmanBeavers:
        M = state.M
        inverse = xp.linalg.inv(M)
        scale = lax.stop_gradient(xp.sqrt(frobenius(inverse)) / xp.sqrt(frobenius(M)))
        scale = xp.where(state.distance > _UNSCALED_WITHIN, scale, 1)
        root = complex_product(state.root, identity + inverse / scale) * (xp.sqrt(scale) / 2)
        following = identity / 2 + (scale * M + inverse / scale) / 4
        distance = lax.stop_gradient(frobenius(M - identity))
        return _DenmanBeavers(following, root, distance, state.steps + 1)

    start = _DenmanBeavers(M, M, xp.ones((), M.real.dtype), 0)
    return lax.while_loop(unfinished, step, start).root


def _norm_estimate(N: Array) -> Array:
    """The 2-norm by power steps. Cheap bounds are √n too large, and a factor 2 costs a root."""

    def power(_: int, x: Array) -> Array:
        y = N @ (x / safe_divisor(frobenius(x)))
        return ((y / safe_divisor(frobenius(y))).conj().T @ N).conj().T

    return frobenius(lax.fori_loop(0, _POWER_STEPS, power, probes(len(N), 2, N.dtype)))
