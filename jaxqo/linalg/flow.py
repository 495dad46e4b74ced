"""The free response `e^{E⁻¹A t} X` of any operator, from its shifted solves."""

import functools
from collections.abc import Callable

import numpy as np

from jaxqo._support.arrays import is_on_host, lax, xp
from jaxqo._support.limits import MAX_TINY_STATES
from jaxqo._support.types import Array, DType
from jaxqo.linalg.dense.exponential import expm
from jaxqo.linalg.pencil.blocks import from_blocks, standard_blocks, to_blocks
from jaxqo.linalg.pencil.layouts import Tiling
from jaxqo.linalg.pencil.protocol import Inverse, Pencil
from jaxqo.linalg.rules import laguerre_functions
from jaxqo.linalg.small import frobenius, matmul, multiplier, side_by_side

_MIN_FUSED_STATES = 2000  # From here on, fused loops over tiny blocks repay their compilation.
# Weeks' method on a unit step: about 1e-11 for poles within 10 of the origin.
_ALPHA = 12.0
_DAMPING = 6.0
_TERMS = 48


def cayley(resolvent: Inverse, alpha: Array | float, X: Array) -> Array:
    """One step of the Laguerre recursion: `X − 2α (αE − A)⁻¹ E X`."""
    return X - 2 * alpha * resolvent.solve(resolvent.operator.mass(X))


def _cayley_blocks(resolvent: Inverse, alpha: Array | float, tiling: Tiling, dtype: DType) -> Array:
    """The step of a block-diagonal pencil is block-diagonal too. These are its blocks."""
    count, width = tiling.padding.shape
    identities = xp.broadcast_to(xp.eye(width, dtype=dtype), (count, width, width))
    return tiling.split(cayley(resolvent, alpha, tiling.join(identities)))


def _product(blocks: Array, tiling: Tiling) -> Callable[[Array], Array]:
    times = multiplier(blocks)
    return lambda X: tiling.join(times(tiling.split(X)))


def _iterates(
    step: Callable[[Array], Array], X: Array, count: int, keep: Callable[[Array], Array]
) -> Array:
    return lax.scan(lambda X, _: (step(X), keep(X)), X, length=count)[1]


def laguerre_coefficients(
    resolvent: Inverse,
    alpha: Array | float,
    B: Array,
    count: int,
    keep: Callable[[Array], Array] = lambda F: F,
) -> Array:
    """`F₀ = √(2α) (αE − A)⁻¹ B` and its Cayley iterates, `(count, n, m)`, or `keep` of each."""
    first = (2 * alpha) ** 0.5 * resolvent.solve(B)
    tiling = resolvent.operator.block_tiling
    if tiling is None:
        return _iterates(functools.partial(cayley, resolvent, alpha), first, count, keep)
    step = _product(_cayley_blocks(resolvent, alpha, tiling, first.dtype), tiling)
    return _iterates(step, first, count, keep)


def sketched_coefficients(
    resolvent: Inverse, alpha: Array, B: Array, count: int, sketch: Array
) -> Array:
    """`Θ F_k` for a matrix `Θ` of few rows.

    Where the step `S` has cheap powers, `Θ F_{bi+j} = (Θ Sᵇⁱ) F_j` takes baby steps from the right
    and giant steps from the left, a few of each.
    """
    tiling = resolvent.operator.block_tiling
    if tiling is None or not is_on_host():  # A compiled loop has no cost for each step.
        return laguerre_coefficients(resolvent, alpha, B, count, sketch.__matmul__)
    stride = 2 ** (count.bit_length() // 2 + 1)
    right = side_by_side(laguerre_coefficients(resolvent, alpha, B, stride))
    power = _cayley_blocks(resolvent, alpha, tiling, right.dtype).mT
    for _ in range(stride.bit_length() - 1):
        power = matmul(power, power)
    left = _iterates(_product(power, tiling), sketch.T, -(-count // stride), lambda X: X.T @ right)
    products = left.reshape(-1, len(sketch), stride, B.shape[1]).swapaxes(1, 2)
    return products.reshape(-1, len(sketch), B.shape[1])[:count]


def has_exponential(operator: Pencil) -> bool:
    """Whether the operator consists of matrices small enough to exponentiate at every node."""
    if operator.is_dense:
        return operator.size <= MAX_TINY_STATES
    return operator.is_block_diagonal


def has_many_blocks(operator: Pencil) -> bool:
    """Whether work on its tiny blocks gains enough from fused loops to be worth compiling."""
    return operator.is_block_diagonal and operator.size >= _MIN_FUSED_STATES


def free_response(
    operator: Pencil, X: Array, step: Array, fractions: np.ndarray
) -> tuple[Array, Array]:
    """The states at `step * fractions`, for fractions in (0, 1], and an estimate of their error.

    Small blocks are exponentiated. Any other pencil takes Weeks' method, which is a damped Laguerre
    series on one factorisation. Its last coefficient estimates the error.
    """
    if has_exponential(operator):
        transitions = expm((step * fractions)[:, None, None, None] * standard_blocks(operator))
        states = from_blocks(operator, matmul(transitions, to_blocks(operator, X)))
        return states, xp.zeros((), X.dtype)
    resolvent = operator.factor(_ALPHA + _DAMPING, step)
    F = laguerre_coefficients(resolvent, _ALPHA, operator.mass(X), _TERMS)
    times = xp.asarray(fractions)
    basis = laguerre_functions(_TERMS, 2 * _ALPHA * times, (_DAMPING - _ALPHA) * times)
    states = xp.tensordot((2 * _ALPHA) ** 0.5 * basis.T, F, 1)
    return states, float(np.exp(_DAMPING)) * frobenius(lax.stop_gradient(F[-1]))
