"""A reduced model of second order, by Galerkin projection of mass, damping and stiffness.

The basis is the leading part of the displacements' block of `P`, measured in strain energy. With
the same basis on both sides, symmetry and definiteness carry over, and so does stability. Kept
poles stay poles of the reduced model, since the basis also holds their mode shapes.
"""

from typing import NamedTuple

from jaxqo._support.arrays import decompositions, lax, xp
from jaxqo._support.tracing import has_tracer, held_fixed, replace
from jaxqo._support.types import Array, Real
from jaxqo.balancing.balanced import Balanced
from jaxqo.errors import OptionError
from jaxqo.linalg.dense.subspace import Decomposition, balancing_pair, resolved, usable_order
from jaxqo.linalg.maps import Basis, BlockDiagonal, Diagonal, Product
from jaxqo.linalg.pencil.operator import standard_form
from jaxqo.linalg.pencil.stability import is_stable
from jaxqo.linalg.small import (
    column_norms,
    epsilon,
    frobenius,
    identity_like,
    safe_divisor,
    symmetric_part,
)
from jaxqo.linalg.sparse.matrix import computable, dense
from jaxqo.models.base import System, mass_times
from jaxqo.models.quadratic import Outputs
from jaxqo.models.realization import Realization, idle_states
from jaxqo.models.second_order import SecondOrderSystem, state_outputs
from jaxqo.reduction.projection import Projection, project

# Of the lowest frequency's square. A rigid-body direction gets the first as its stiffness, so that
# rounding cannot leave it negative, and any direction below the second counts as rigid.
_SOFTEST = 1e-9
_RIGID = 1e-6
_SKEW = 1e-10  # Of a projected matrix: a skew part below this is rounding.
_DEPENDENT = 0.4  # As a power of the machine epsilon: kept shapes that differ by less are one.


class Displacements(NamedTuple):
    """A structure, and the directions in which it moves on the interval.

    Attributes:
        structure: The modal model if there is one, and otherwise the user's.
        outputs: Those of its state `[q, q']`.
        to_user: From that state to the user's.
        rates: The weight of each coordinate, which makes its square a strain energy.
        directions: A factor of the weighted displacements' Gramian, behind the kept shapes.
        svd: Its decomposition.
        kept_states: The states of the kept poles, if there are any.
        kept_shapes: How many coordinates they need.
        passive: 1 if only rounding can make stiffness or damping negative, and otherwise 0.
    """

    structure: SecondOrderSystem
    outputs: Outputs
    to_user: Basis
    rates: Array
    directions: Array
    svd: Decomposition
    kept_states: Array | None
    kept_shapes: Array | int
    passive: Real


def displacements_of(system: System, balanced: Balanced) -> Displacements:
    """What all orders share."""
    prepared = balanced.prepared
    kept = prepared.model.kept
    if kept is not None and kept.algebraic:
        raise OptionError(
            "An input reaches an output through a massless coordinate or a constraint, in a way "
            "that a reduced SecondOrderSystem cannot hold. Leave second_order out."
        )
    kept_states = prepared.kept_right
    if prepared.structure is not None:
        small = prepared.structure
        structure = small.system
        rates = small.rates
        passive = small.passive
        from_modes, *to_modes = prepared.right.factors
        # The modal model's state is [rates q, q'].
        weigh = BlockDiagonal(Diagonal(rates), Diagonal(xp.ones_like(rates)))
        outputs = small.outputs.in_basis(Diagonal(xp.concatenate([rates, xp.ones_like(rates)])))
        to_user = Product((from_modes, weigh))
        states = Product(tuple(to_modes)) @ balanced.factors.controllability()
        if kept_states is not None:
            kept_states = prepared.left.factors[0].T @ mass_times(system, kept_states)
    elif isinstance(system, SecondOrderSystem):
        structure = system
        rates = xp.ones(system.order // 2, system.dtype)
        passive = xp.zeros((), system.dtype)
        states = prepared.right @ balanced.factors.controllability()
        outputs = state_outputs(system)
        if system.acceleration is None:  # Constraints may have added to D.
            outputs = replace(outputs, D=prepared.model.outputs.D)
        to_user = Product()
    else:
        raise OptionError(
            "second_order=True needs a SecondOrderSystem, or the block form of "
            "jaxqo.io.second_order with a symmetric mass."
        )

    directions = states[: len(rates)]
    kept_shapes: Array | int = 0
    if kept_states is not None:
        shapes = _orthonormal(kept_states[: len(rates)])
        kept_shapes = shapes.any(0).sum()
        # At half their size, all other directions come after the kept shapes.
        others = directions - shapes @ (shapes.T @ directions)
        directions = xp.hstack(
            [shapes, others / (2 * safe_divisor(frobenius(lax.stop_gradient(directions))))]
        )
        kept_states = xp.vstack(
            [kept_states[: len(rates)] / rates[:, None], kept_states[len(rates) :]]
        )
    svd = Decomposition.of(directions)
    return Displacements(
        structure, outputs, to_user, rates, directions, svd, kept_states, kept_shapes, passive
    )


def second_order_truncation(
    system: System, motion: Displacements, order: int, initial: Array | None
) -> Projection:
    """The model with `order / 2` coordinates, whose mass is the identity."""
    if order % 2:
        raise OptionError(
            f"second_order=True needs an even order, two states for each coordinate, not {order}."
        )
    used = resolved(motion.svd.values)[: order // 2].sum()
    count = usable_order(motion.svd.values, order // 2, 0.0)
    leading = balancing_pair(motion.directions, motion.svd.widened(count), count, 0.0)[0]
    U = _of_unit_mass(motion, leading / motion.rates[:, None])
    rom = _mended(project(motion.structure, U, U, motion.outputs), motion, idle_states(U))

    V = motion.to_user @ decompositions.block_diag(U, U)
    shapes = V[len(V) // 2 :, count:]
    inertia = mass_times(system, xp.vstack([0 * shapes, shapes]), transpose=True)[len(shapes) :]
    W = decompositions.block_diag(inertia, shapes)

    model = Realization.of_structure(rom)
    stable = _is_stable(rom, model, motion, U)
    if initial is not None:
        model = replace(model, B=xp.hstack([model.B, W.T @ mass_times(system, initial)]))
    return Projection(model, W, V, None, motion.svd.values, 2 * used, used < 0, stable, rom)


def _orthonormal(X: Array) -> Array:
    """An orthonormal basis of the columns, with zeros in place of the dependent ones."""
    cutoff = epsilon(X.dtype) ** _DEPENDENT
    svd = Decomposition.of(X).widened(X.shape[1])
    basis = balancing_pair(X, svd, X.shape[1], cutoff)[0]
    # The pair's derivative may stretch the columns, which this takes back.
    gram = basis.T @ basis + idle_states(basis)
    return xp.asarray(basis @ xp.linalg.inv(xp.linalg.cholesky(gram)).T)


def _of_unit_mass(motion: Displacements, U: Array) -> Array:
    """The same nested spaces with `Uᵀ M U = I`.

    A QR decomposition comes first, since a nearly massless direction would be lost in `Uᵀ M U`.
    """
    U = U / safe_divisor(lax.stop_gradient(column_norms(U)))
    padding = idle_states(U)
    R = xp.linalg.qr(lax.stop_gradient(xp.vstack([U, padding])), mode="r")
    U = U @ xp.linalg.inv(R * xp.sign(R.diagonal())[:, None])
    mass = symmetric_part(U.T @ (motion.structure.mass @ U)) + padding
    return xp.asarray(U @ xp.linalg.inv(xp.linalg.cholesky(mass)).T)


def _mended(rom: SecondOrderSystem, motion: Displacements, padding: Array) -> SecondOrderSystem:
    """With damped coordinates for the padding, and without the negative parts of rounding."""
    rate = lax.stop_gradient(motion.rates.min())
    assert rom.damping is not None
    damping = _without_rounded_skew(dense(rom.damping) + rate * padding)  # type: ignore[arg-type]
    stiffness = _without_rounded_skew(dense(rom.stiffness) + rate**2 * padding)
    return replace(
        rom,
        mass=_without_rounded_skew(dense(rom.mass) + padding),
        damping=damping + motion.passive * _lift_to(0.0, damping, rate),
        stiffness=stiffness + motion.passive * _lift_to(_SOFTEST * rate**2, stiffness, rate**2),
    )


def _without_rounded_skew(X: Array) -> Array:
    if has_tracer(X) or xp.abs(X - X.T).max() > _SKEW * xp.abs(X).max():
        return X
    return symmetric_part(X)


def _lift_to(floor: Real, X: Array, unit: Array) -> Array:
    """What must be added to `X` for its symmetric part to be at least `floor`.

    Coordinates far above `unit`, such as massless ones, are scaled down first. Their rounding would
    swamp the others.
    """
    X = symmetric_part(held_fixed(X)) - floor * identity_like(X)
    sizes = xp.sqrt(xp.maximum(xp.abs(X.diagonal()), 1e4 * unit))
    values, vectors = xp.linalg.eigh(X / sizes / sizes[:, None])
    margin = xp.where(floor > 0, 64 * epsilon(X.dtype), 0)
    vectors = sizes[:, None] * vectors
    return symmetric_part((vectors * xp.maximum(margin - values, 0)) @ vectors.T).astype(X.dtype)


def _is_stable(
    rom: SecondOrderSystem, model: Realization, motion: Displacements, U: Array
) -> Array:
    """Whether the poles are stable, apart from kept ones and from those of rigid-body modes."""
    A = lax.stop_gradient(standard_form(model.pencil)[0])
    rate = lax.stop_gradient(motion.rates.min())
    if motion.kept_states is not None:
        inertia = computable(motion.structure.mass).T @ U
        kept = decompositions.block_diag(inertia, inertia).T @ motion.kept_states
        Q = xp.linalg.qr(lax.stop_gradient(kept))[0]
        outside = identity_like(A) - Q @ Q.T
        return is_stable(outside @ A @ outside - rate * (Q @ Q.T))
    # A rigid-body mode gets a support, whose own poles are stable.
    squares, vectors = xp.linalg.eigh(symmetric_part(lax.stop_gradient(dense(rom.stiffness))))
    rigid = vectors * (xp.abs(squares) <= _RIGID * rate**2) * motion.passive
    support = xp.hstack([rate**2 * rigid @ rigid.T, rate * rigid @ rigid.T])
    return is_stable(A - xp.vstack([0 * support, support]).astype(A.dtype))
