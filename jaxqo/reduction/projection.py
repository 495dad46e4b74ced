"""Projection on given bases, for both kinds of system, and what a truncation method returns."""

from typing import NamedTuple, overload

from jaxqo._support.arrays import decompositions, xp
from jaxqo._support.tracing import has_tracer, set_fields
from jaxqo._support.types import Array, Flag, Real
from jaxqo.errors import OptionError
from jaxqo.linalg.sparse.matrix import computable
from jaxqo.models.damping import ModalDamping, Rayleigh
from jaxqo.models.quadratic import Outputs
from jaxqo.models.realization import Realization
from jaxqo.models.second_order import SecondOrderSystem, state_outputs
from jaxqo.preparation.prepared import Prepared

# Of a quadratic term: a block between displacements and velocities below this is rounding.
_MIXED_TERM = 1e-9


class Projection(NamedTuple):
    """A reduced model of one order, with its bases.

    Attributes:
        model: Its first-order form. Kept states are still beside it, in `model.kept`.
        W: The left basis, in the states of `prepared.model`.
        V: The right basis, likewise.
        prepared: The model that was projected, or `None` if the bases are in the user's states.
        singular_values: Those of the Gramians that gave the bases.
        order: The states in use. Under a trace, the others are padding.
        tie: Whether the truncation lies between equal singular values.
        stable: Whether the model is stable, apart from kept poles.
        structure: The model in second-order form, if that was asked for.
        steady_state_misfit: The share of the steady state that quadratic outputs do not see.
    """

    model: Realization
    W: Array
    V: Array
    prepared: Prepared | None
    singular_values: Array
    order: Array
    tie: Flag
    stable: Flag
    structure: SecondOrderSystem | None = None
    steady_state_misfit: Real = 0.0


@overload
def project(system: Realization, W: Array, V: Array) -> Realization: ...


@overload
def project(
    system: SecondOrderSystem, W: Array, V: Array, outputs: Outputs | None = None
) -> SecondOrderSystem: ...


def project(
    system: Realization | SecondOrderSystem, W: Array, V: Array, outputs: Outputs | None = None
) -> Realization | SecondOrderSystem:
    """The Petrov–Galerkin projection: `x ≈ V x_r`, with the equations multiplied by `Wᵀ`.

    A first-order model becomes `Wᵀ A V`, `Wᵀ B`, `C V` and `Vᵀ M_k V`, for bases with `Wᵀ E V = I`.

    The bases of a second-order model are those of its coordinates, and mass, damping and stiffness
    each become `Wᵀ X V`. With `W = V`, they stay symmetric and definite. `outputs`, of the state
    `[q, q']`, stand in for the model's own.
    """
    if isinstance(system, Realization):
        return system.projected(W, V)

    mass = W.T @ (computable(system.mass) @ V)
    stiffness = W.T @ (computable(system.stiffness) @ V)
    if isinstance(system.damping, ModalDamping):
        raise OptionError(
            "ModalDamping needs a symmetric, semidefinite mass and stiffness; give the damping as "
            "a matrix."
        )
    damping: Array
    if isinstance(system.damping, Rayleigh):
        a = xp.asarray(system.damping.mass, system.dtype)
        b = xp.asarray(system.damping.stiffness, system.dtype)
        damping = a * mass + b * stiffness
    elif system.damping is None:
        damping = xp.zeros_like(mass)
    else:
        damping = W.T @ (computable(system.damping) @ V)

    reduced = set_fields(
        object.__new__(SecondOrderSystem),
        mass=mass,
        damping=damping,
        stiffness=stiffness,
        B=W.T @ system.B,
        acceleration=None if system.acceleration is None else system.acceleration @ V,
    )
    return _with_outputs(reduced, outputs or state_outputs(system), V)


def _with_outputs(reduced: SecondOrderSystem, outputs: Outputs, V: Array) -> SecondOrderSystem:
    count = V.shape[1]
    both = decompositions.block_diag(V, V)
    C = outputs.C @ both
    set_fields(reduced, C=C[:, :count], velocity=C[:, count:], D=outputs.D, M=None, M_velocity=None)
    M = outputs.projected(both)
    if M is None:
        return reduced
    if not has_tracer(M) and xp.abs(M[:, :count, count:]).max() > _MIXED_TERM * xp.abs(M).max():
        raise OptionError(
            "An output multiplies displacements by velocities, which a SecondOrderSystem cannot "
            "hold. Leave second_order out."
        )
    return set_fields(reduced, M=M[:, :count, :count], M_velocity=M[:, count:, count:])
