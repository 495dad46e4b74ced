"""Coordinates in which the Gramians' errors stay small in the singular values too.

An error `ε` in `P` and `Q` reaches those as `ε κ²`, with `κ = ‖Z‖ ‖Y‖ / Σσ`. Balanced states have
`κ = 1`. Every change here is exact, so a poor one costs accuracy but never alters the model.
"""

from typing import cast

from jaxqo._support.arrays import compiled, lax, operation, xp
from jaxqo._support.tracing import is_traced, replace, with_tangent
from jaxqo._support.types import Array
from jaxqo.intervals.base import Interval
from jaxqo.linalg.dense.accurate import accurate_congruence, accurate_product
from jaxqo.linalg.dense.subspace import Decomposition
from jaxqo.linalg.maps import Diagonal
from jaxqo.linalg.pencil.layouts import DenseLayout
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.pencil.protocol import Pencil
from jaxqo.linalg.pencil.scaling import equation_scale, state_scale, symmetric_scale
from jaxqo.linalg.small import (
    column_norms,
    epsilon,
    frobenius,
    power_of_two,
    safe_divisor,
)
from jaxqo.linalg.sparse.matrix import Triplets, dense
from jaxqo.models.quadratic import Outputs
from jaxqo.models.realization import Realization
from jaxqo.preparation.prepared import Prepared
from jaxqo.solvers.base import Factors
from jaxqo.solvers.plan import Coordinates

# In machine epsilons of the largest: a Gramian's eigenvalues below this are rounding, and are
# raised to it before they decide a change of coordinates.
_EIGENVALUE_FLOOR = 45
# As a power of the machine epsilon: the least size of a fast mode's state, beside a resonant one's.
# `P` holds its square, and so keeps three fifths of the digits for that mode.
_SMALLEST_STATE = 0.2


def given_units(model: Realization) -> Coordinates:
    """The model's own states."""
    ones = xp.ones(model.size, model.dtype)
    return Coordinates(ones, ones)


def is_given(coordinates: Coordinates) -> bool:
    """Whether concrete coordinates change nothing."""
    unscaled = xp.all(coordinates.states == 1) & xp.all(coordinates.equations == 1)
    return coordinates.right is None and bool(unscaled)


def equilibrated_units(model: Realization) -> Coordinates:
    """Powers of two that balance the rows and columns of the matrices, without solving anything."""
    model = lax.stop_gradient(model)
    pencil = model.pencil
    if not isinstance(pencil, Operator):
        return given_units(model)
    # Balancing cannot improve a coupled symmetric pencil, and would hide its symmetry.
    if not (pencil.is_dense or pencil.is_block_diagonal) and pencil.is_symmetric():
        return _symmetric_units(pencil)
    return _balancing_units(pencil, model.B, model.outputs, model.is_discrete)


def covariance_units(prepared: Prepared, interval: Interval) -> Coordinates:
    """Equilibrated units, in which a structure's modes far above a band still show in its `P`.

    Such a mode follows the load statically, so its state is smaller than a resonant one by the
    ratio of the frequencies. A massless coordinate's would be lost in the rounding of `P`.
    Both states of a mode at `ω` are thus enlarged by `max(1, ε^0.2 ω / ω_top)`, where `ω_top` is
    the band's upper end.
    """
    units = equilibrated_units(prepared.model)
    if prepared.structure is None or not interval.is_bounded_band:
        return units
    rates = lax.stop_gradient(prepared.structure.rates)
    if prepared.model.size != 2 * len(rates):  # Its unstable poles were split off.
        return units
    top = lax.stop_gradient(interval.outer_ends()[1])
    ratios = xp.maximum(rates / top * epsilon(rates.dtype) ** _SMALLEST_STATE, 1)
    scale = power_of_two(xp.concatenate([ratios, ratios]))
    return Coordinates(units.equations * scale, units.states / scale)


@compiled()
def _symmetric_units(pencil: Operator) -> Coordinates:
    scale = symmetric_scale(pencil)
    return Coordinates(scale, scale)


@compiled(3)
def _balancing_units(pencil: Operator, B: Array, outputs: Outputs, discrete: bool) -> Coordinates:
    stored_terms = [cast(Triplets, M) for M in outputs.M if hasattr(M, "diagonal")]
    outflows = [xp.abs(outputs.C).sum(0), *(xp.sqrt(xp.abs(M.diagonal())) for M in stored_terms)]
    outflow = xp.stack([flow / safe_divisor(flow.max()) for flow in outflows]).sum(0)
    states = state_scale(pencil, xp.abs(B).sum(1), outflow, discrete)
    return Coordinates(equation_scale(pencil, states), states)


def equalised_coordinates(before: Coordinates, pencil: Pencil, factors: Factors) -> Coordinates:
    """Rescaled so that `P` and `Eᵀ Q E` have equal diagonals. Sparse matrices stay sparse."""

    def row_sizes(X: Array) -> Array:
        sizes = column_norms(X.T)
        floor: Array = epsilon(X.dtype) ** 0.75 * safe_divisor(
            sizes.max()
        )  # No state may get zero.
        return sizes + floor

    reached = row_sizes(factors.controllability())
    observed = row_sizes(pencil.T.mass(factors.observability()))
    scale = power_of_two(xp.sqrt(reached) / xp.sqrt(observed))
    if before.left is not None and before.right is not None:
        return replace(before, left=before.left / scale, right=before.right * scale)
    return Coordinates(before.equations / scale, before.states * scale)


def balanced_coordinates(before: Coordinates, pencil: Pencil, factors: Factors) -> Coordinates:
    """The square-root balancing of these factors, made regular by raising their small values."""

    def regular(X: Array) -> Array:
        floor = (_EIGENVALUE_FLOOR * epsilon(X.dtype)) ** 0.5 * safe_divisor(frobenius(X))
        return xp.linalg.qr(xp.vstack([X.T, floor * xp.eye(len(X), dtype=X.dtype)]), mode="r").T

    Z = regular(factors.controllability())
    Y = pencil.T.solve_mass(regular(pencil.T.mass(factors.observability())))
    U, values, V = Decomposition.of(Y.T @ pencil.mass(Z))
    roots = xp.sqrt(xp.maximum(values, epsilon(Z.dtype) * values[0]))
    left = Y @ U / roots
    right = Z @ V / roots
    if before.left is not None and before.right is not None:
        left = before.left @ left
        right = before.right @ right
    return Coordinates(before.equations, before.states, left, right)


def in_coordinates(prepared: Prepared, coordinates: Coordinates) -> Prepared:
    """The same model in these coordinates."""
    if not is_traced(coordinates) and is_given(coordinates):
        return prepared
    return _moved(prepared, coordinates)


@compiled()
def _moved(prepared: Prepared, coordinates: Coordinates) -> Prepared:
    coordinates = lax.stop_gradient(coordinates)
    equations = coordinates.equations
    states = coordinates.states
    pencil = prepared.model.pencil.rescaled(equations, states)
    B = equations[:, None] * prepared.model.B
    rescaled = prepared.through(pencil, B, Diagonal(states), Diagonal(equations))
    if coordinates.left is None or coordinates.right is None:
        return rescaled
    return _transformed(rescaled, coordinates.left, coordinates.right)


def _transformed(prepared: Prepared, left: Array, right: Array) -> Prepared:
    """`leftᵀ A right` and so on. These products cancel, so they are formed in higher precision."""
    model = prepared.model
    stored = model.pencil.densified()
    A, E, B, C = dense(stored.A), dense(stored.mass_matrix()), model.B, model.outputs.C
    values = _accurately(*lax.stop_gradient((A, E, B, C)), left, right)
    tangents = (left.T @ A @ right, left.T @ E @ right, left.T @ B, C @ right)
    A, E, B, C = map(with_tangent, values, tangents)
    moved = prepared.through(Operator(A, E, DenseLayout()), B, right, left)
    return replace(moved, model=replace(moved.model, outputs=replace(moved.model.outputs, C=C)))


@operation(like=lambda *matrices: matrices[:4])
def _accurately(
    A: Array, E: Array, B: Array, C: Array, left: Array, right: Array
) -> tuple[Array, ...]:
    return (
        accurate_congruence(left, A, right),
        accurate_congruence(left, E, right),
        accurate_product(left.T, B, 2)[0],
        accurate_product(C, right, 2)[0],
    )
