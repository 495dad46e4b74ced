"""The weighted band integral `G = Re ∫ (jνI − A)⁻¹ B W(ν) dν`, for a weight that is analytic.

A sharp resonance is a pole close to the axis, which no rule on the axis resolves unless it knows
where the pole is. But by Cauchy's theorem the path may leave the axis, on the side away from the
poles. One fixed rule on such an arc is exact to rounding, however light the damping.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
import scipy.linalg

from jaxqo._support.arrays import anywhere, checkpoint, is_on_host, lax, xp
from jaxqo._support.tracing import has_tracer, held_fixed, with_tangent
from jaxqo._support.types import Array, PyTree
from jaxqo.linalg.dense.modal import modes_of
from jaxqo.linalg.pencil.stability import is_stable
from jaxqo.linalg.small import complex_product, epsilon, identity_like, safe_divisor

# The trapezoidal rule errs by exp(−2π angle / step). These give a step of 0.2 and an error of
# 5e-15, and leave twice the angle on the other side, where a steep power law grows.
_NODES = 256
_ANGLE = np.pi / 3
_AT_ONCE = 16  # Solves in one batch.


class Path(NamedTuple):
    """`∫ f(s) ≈ Σ f(points) weights`, on an arc right of the axis and on its mirror image.

    Attributes:
        points: `(2, nodes)`.
        weights: `(2, nodes)`, or with one or two further axes for the columns of `B`.
    """

    points: Array
    weights: Array


def arc(low: Array, high: Array) -> tuple[Array, Array]:
    """Complex frequencies and weights from `low` to `high`, `(2, nodes)`: below the axis and above.

    The arc is `ν = low + (high − low) / (1 + e^{−τ + j angle})`. Even steps in `τ` crowd towards
    both ends geometrically, where a pole may be near, and beyond that double exponentially.
    """
    digits = -math.log(epsilon(low.dtype))
    reach = 0.53 * digits
    tail = math.log(reach + 5)
    # The lower end is that much further away for a pole of its own size.
    depth = lax.stop_gradient(
        xp.minimum(xp.log(high / xp.maximum(low, 1e-30 * high)), 0.7 * digits)
    )
    length = 2 * (reach + tail) + depth
    x = reach + tail - length * xp.linspace(0, 1, _NODES, dtype=low.dtype)
    upper = xp.exp(x - reach)
    lower = xp.exp(-x - reach - depth)
    tau = x + upper - lower + np.array([[-1j], [1j]], np.result_type(low.dtype, 1j)) * _ANGLE
    fraction = 1 / (1 + xp.exp(-tau))
    steps = fraction / (1 + xp.exp(tau)) * (1 + upper + lower) * length / (_NODES - 1)
    return low + (high - low) * fraction, (high - low) * steps


def weighted_resolvent(
    A: Array, B: Array, path: Callable[[Array], Path], pieces: int, stable: bool, modal: bool
) -> Array:
    """`G`, summed over the `path` of each piece.

    `modal` allows an eigendecomposition on a CPU, which takes any poles off the band and has first
    derivatives only. Otherwise `G` is NaN unless `A` is stable, as `stable` may promise.
    """

    def by_solves() -> Array:
        G = _by_solves(A, B, path, pieces)
        return G if stable else G * xp.where(is_stable(A), 1, xp.nan).astype(G.dtype)

    if not modal:
        return by_solves()

    def none(A: Array) -> PyTree:
        identity = identity_like(A) + 0j
        return identity[0], identity, identity, xp.array(False)

    *modes, trusted = lax.platform_dependent(held_fixed(A), cpu=modes_of, default=none)
    G = lax.cond(anywhere(~trusted), by_solves, lambda: _by_modes(A, B, path, pieces, *modes))
    return cast(Array, G)


def _times(rows: Array, weights: Array) -> Array:
    """Each row times its own weight: a number, a diagonal or a matrix."""
    if weights.ndim == 3:
        return xp.einsum("im,imk->ik", rows, weights)
    return rows * weights.reshape(len(weights), -1)


def _by_modes(
    A: Array,
    B: Array,
    path: Callable[[Array], Path],
    pieces: int,
    poles: Array,
    X: Array,
    inverse: Array,
) -> Array:
    """`X f(Λ) X⁻¹ B`, where each pole takes the arc on its far side."""
    is_right = poles.real > 0

    def add_piece(total: PyTree, piece: Array) -> tuple[PyTree, None]:
        points, weights = path(piece)
        fractions = 1 / (xp.where(is_right[:, None], points[1], points[0]) - poles[:, None])

        def summed(kernel: Array) -> Array:
            left = xp.tensordot(kernel * ~is_right[:, None], weights[0], 1)
            return left + xp.tensordot(kernel * is_right[:, None], weights[1], 1)

        values, slopes, widths = total
        to_ends = xp.abs(lax.stop_gradient(points)[0, :: _NODES - 1] - poles[:, None]).min(1)
        slopes = slopes + lax.stop_gradient(summed(fractions**2))
        return (values + summed(fractions), slopes, xp.minimum(widths, to_ends)), None

    zeros = xp.zeros((len(A), *path(xp.zeros((), np.int32)).weights.shape[2:]), X.dtype)
    start = (zeros, zeros, xp.full(len(A), xp.inf, A.dtype))
    values, slopes, widths = lax.scan(checkpoint(add_piece), start, xp.arange(pieces))[0]
    loads = complex_product(inverse, B)
    modal = _times(loads, values)
    if has_tracer(A):
        # Daleckii and Krein's divided differences. `f` varies on the scale of the nearest end.
        change = complex_product(inverse, with_tangent(xp.zeros_like(A), A), X)
        gaps = poles[:, None] - poles
        close = xp.abs(gaps) <= epsilon(A.dtype) ** 0.5 * widths[:, None]
        close = close & (is_right[:, None] == is_right)
        apart = change * xp.where(close, 0, 1 / safe_divisor(gaps))
        loads, values, fixed = lax.stop_gradient((loads, values, modal))
        first_order = _times(complex_product(apart, loads), values) - complex_product(apart, fixed)
        first_order = first_order + _times(complex_product(change * close, loads), slopes)
        modal = modal + with_tangent(xp.zeros_like(modal), first_order)
    return complex_product(X, modal).real


def _by_solves(A: Array, B: Array, path: Callable[[Array], Path], pieces: int) -> Array:
    """A solve at each node of the arc right of the axis."""
    U = None
    if is_on_host():
        if not np.isfinite(A).all():
            return B * np.nan
        A, U = scipy.linalg.schur(A, "complex")
        B = U.conj().T @ B

    def solve(points: Array) -> Array:
        shifted = points[:, None, None] * identity_like(A) - A
        if U is None:
            return cast(Array, xp.linalg.solve(shifted, B + 0j))
        return np.stack([scipy.linalg.solve_triangular(T, B, check_finite=False) for T in shifted])

    def add_nodes(total: Array, nodes: PyTree) -> tuple[Array, None]:
        points, weights = nodes
        subscripts = ("lim,l->im", "lim,lm->im", "lim,lmk->ik")[weights.ndim - 1]
        return total + xp.einsum(subscripts, solve(points), weights), None

    def add_piece(total: Array, piece: Array) -> tuple[Array, None]:
        batches = [X[0].reshape(-1, _AT_ONCE, *X.shape[2:]) for X in path(piece)]
        return lax.scan(checkpoint(add_nodes), total, batches)[0], None

    total = lax.scan(checkpoint(add_piece), xp.zeros_like(B) + 0j, xp.arange(pieces))[0]
    return (total if U is None else U @ total).real
