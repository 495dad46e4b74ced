"""Find units for the states in which rounding errors and norms mean something."""

from typing import NamedTuple, cast

import numpy as np

from jaxqo._support.arrays import lax, operation, put, xp
from jaxqo._support.types import Array, Real
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.small import safe_divisor
from jaxqo.linalg.sparse.matrix import Matrix, Triplets, entrywise

_MOST_SWEEPS = 300  # Each passes a scale on to the neighbouring states only.
_WIDEST_SPREAD = 14  # In bits, between the rows of an E that is left alone.
_WIDEST_STATE_SPREAD = 4  # In bits, between the scales of states that are left alone.
_UNBALANCED = 2  # In bits: the ratio of a state's row to its column at which balancing starts,
_BALANCED = 0.25  # and the ratio at which it ends.
_WEAK_PATH = 1e-2  # It also starts if no state has this product of relative input and output.


class _Balancing(NamedTuple):
    exponent: Array  # Of each state's scale, to the base 2.
    imbalance: Array  # The ratio of its row to its column at that scale, in bits.
    sweeps: Array


def equation_scale(operator: Operator, states: Array) -> Array:
    """`1 / states`, unless that leaves the rows of `E` of very different sizes.

    A Galerkin projection weighs the states by `E`. That suits the given states, in which a passive
    model stays passive, and not balanced ones, so with those the rows must be more alike.
    """
    if operator.E is None:
        return 1 / states
    sizes = lax.stop_gradient(entrywise(abs, operator.E) @ states) / states
    spread = xp.where((states == 1).all(), _WIDEST_SPREAD, _WIDEST_STATE_SPREAD)
    return _powers_of_two(-xp.log2(safe_divisor(sizes)), spread) / states


def symmetric_scale(operator: Operator) -> Array:
    """For both sides of a symmetric pencil, which stays symmetric: all 1, unless `E` is uneven."""
    sizes = xp.abs(lax.stop_gradient(operator.mass_matrix()).diagonal())
    return _powers_of_two(-xp.log2(safe_divisor(sizes)) / 2, _WIDEST_SPREAD / 2)


def _powers_of_two(exponent: Array, least_spread: Real) -> Array:
    """About `2^exponent`, centred on 1; or all 1, unless the exponents spread further than this."""
    worthwhile = exponent.max() - exponent.min() > least_spread
    rounded = xp.where(worthwhile, xp.nan_to_num(xp.round(exponent - exponent.mean())), 0)
    return xp.ldexp(xp.ones_like(exponent), rounded.astype(xp.int32))


def state_scale(operator: Operator, inflow: Array, outflow: Array, discrete: bool = False) -> Array:
    """Powers of two `d` such that the states `x / d` are balanced; all 1 if `x` nearly is.

    This is Osborne's balancing with all states updated at once. `inflow` and `outflow`, the row
    sizes of `B` and the column sizes of `C`, tie together parts that `A` leaves uncoupled.
    They may raise a state's couplings to about its own distance from instability, and no further.
    """
    fixed = lax.stop_gradient((operator, inflow, outflow))
    return cast(Array, _balancing_scale(*fixed, discrete=discrete))


# Dozens of tiny sweeps cost NumPy a millisecond at each call, and compile to one small loop.
@operation(like=lambda operator, inflow, *_, **options: inflow, in_numpy="never", vectorises=True)
def _balancing_scale(operator: Operator, inflow: Array, outflow: Array, *, discrete: bool) -> Array:
    if operator.E is not None:  # Each equation has a unit of its own, which must not count.
        units = 1 / safe_divisor(xp.abs(operator.E.diagonal()))
        operator = operator.rescaled(units, xp.ones_like(units))
        inflow = inflow * units
    coupling, own = _magnitudes(operator, discrete)

    def ports(scale: Array) -> tuple[Array, Array]:
        """Each state's input and output at this scale, relative to the largest."""
        entering = inflow / scale
        leaving = outflow * scale
        return entering / safe_divisor(entering.max()), leaving / safe_divisor(leaving.max())

    def imbalance(exponent: Array) -> Array:
        scale = xp.exp2(exponent)
        rows = (coupling @ scale) / scale
        columns = (coupling.T @ (1 / scale)) * scale
        local = own + xp.sqrt(rows) * xp.sqrt(columns)
        local = xp.where(local > 0, local, safe_divisor(local.max()))
        entering, leaving = ports(scale)
        return xp.log2((rows + local * (0.1 + entering)) / (columns + local * (0.1 + leaving)))

    def sweep(state: _Balancing) -> _Balancing:
        # Half of the imbalance would balance one state alone, but its neighbours move too.
        exponent = state.exponent + state.imbalance / 4
        return _Balancing(exponent, imbalance(exponent), state.sweeps + 1)

    zeros = xp.zeros_like(inflow)
    first = imbalance(zeros)
    entering, leaving = ports(zeros + 1)
    suspect = (xp.abs(first).max() > _UNBALANCED) | ((entering * leaving).max() < _WEAK_PATH)

    def unfinished(state: _Balancing) -> Array:
        return suspect & (xp.abs(state.imbalance).max() > _BALANCED) & (state.sweeps < _MOST_SWEEPS)

    balanced = lax.while_loop(unfinished, sweep, _Balancing(zeros, first, xp.int32(0)))
    return _powers_of_two(balanced.exponent, _WIDEST_STATE_SPREAD)


def _magnitudes(operator: Operator, discrete: bool) -> tuple[Matrix, Array]:
    """The sizes of the couplings, with `E`'s in `A`'s units, and of each state's own rate."""
    A_diagonal = xp.abs(operator.A.diagonal())
    E_diagonal = xp.ones_like(A_diagonal) if operator.E is None else xp.abs(operator.E.diagonal())
    if discrete:
        # A finely sampled model is `E` plus a small change, and only that change is dynamics.
        sizes = xp.minimum(*(xp.abs(operator.combination(z, 1.0)) for z in (1.0, -1.0)))
        own = xp.abs(A_diagonal - E_diagonal)
    else:
        sizes = xp.abs(operator.A.values if isinstance(operator.A, Triplets) else operator.A)
        own = A_diagonal
        if operator.E is not None:
            rate = A_diagonal.sum() / safe_divisor(E_diagonal.sum())
            sizes = sizes + rate * xp.abs(operator.combination(1.0, 0.0))
            own = own + rate * E_diagonal
    if isinstance(operator.A, Triplets):
        off_diagonal = xp.where(operator.A.rows == operator.A.columns, 0, sizes)
        return operator.A.with_values(off_diagonal), own
    return put(sizes, np.diag_indices(len(sizes)), 0), own
