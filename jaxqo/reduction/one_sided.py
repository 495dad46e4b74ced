"""A reduced model of second order: project mass, damping and stiffness on the same basis.

The basis is the leading part of the displacements' block of `P`, measured in strain energy.
Symmetry and definiteness carry over, and so does stability.
"""

from typing import cast

from jaxqo._support.arrays import decompositions, is_on_host, lax, xp
from jaxqo._support.tracing import assign, frozen, has_tracer
from jaxqo._support.types import Array, Real
from jaxqo.errors import OptionError
from jaxqo.linalg.dense.subspace import Decomposition, balancing_pair, resolved
from jaxqo.linalg.maps import Product
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.small import column_norms, epsilon, nonzero, symmetric_part
from jaxqo.models.base import System
from jaxqo.models.realization import idle_states
from jaxqo.models.second_order import SecondOrderSystem
from jaxqo.preparation.pipeline import first_order
from jaxqo.preparation.structures.surrogate import SmallStructure, mass_times, state_outputs
from jaxqo.reduction.solving import Solved

_SOFTEST = 1e-9  # Of the lowest rate's square: the stiffness given to a rigid-body direction.


def one_sided(
    system: System, solved: Solved, order: int
) -> tuple[SecondOrderSystem, Array, Array, Array]:
    """The model with `order / 2` coordinates, `W` and `V` for its state, and the order in use."""
    if order % 2:
        raise OptionError(
            f"second_order=True needs an even order, two states for each coordinate, not {order}."
        )
    prepared, Z = solved.prepared, solved.factors.controllability()
    small: SmallStructure | None = prepared.structure
    if prepared.model.kept is not None or (
        small is None and not isinstance(system, SecondOrderSystem)
    ):
        raise OptionError(
            "second_order=True needs a SecondOrderSystem, or the symmetric block form of "
            'jaxqo.io.second_order, and does not go with unstable="keep".'
        )
    if small is None:
        assert isinstance(system, SecondOrderSystem)
        whole, n = first_order(system), system.order // 2
        rates, states, outputs, back = (
            cast(Array, xp.ones(n, Z.dtype)),
            prepared.right @ Z,
            state_outputs(system),
            Product(),
        )

        def project(U: Array) -> list[Array]:
            still, moving = xp.vstack([U, 0 * U]), xp.vstack([0 * U, U])
            pencil = Operator.of(whole.A, whole.E)
            return [
                moving.T @ X
                for X in (pencil.mass(moving), -pencil.apply(moving), -pencil.apply(still), whole.B)
            ]
    else:
        rates, outputs, back = small.rates, small.model.outputs, Product(prepared.right.factors[:1])
        states = Product(prepared.right.factors[1:]) @ Z

        def project(U: Array) -> list[Array]:
            return [
                *(U.T @ X @ U for X in (small.mass, small.damping, small.stiffness)),
                U.T @ small.B,
            ]

    displacements, count = states[: len(rates)], order // 2
    svd = Decomposition.of(displacements)
    used = resolved(svd.values)[:count].sum()
    count = max(int(used), 1) if is_on_host() else count
    U = balancing_pair(displacements, svd.widened(count), count, 0.0)[0] / rates[:, None]
    U = U / nonzero(lax.stop_gradient(column_norms(U)))
    U = U @ xp.linalg.inv(xp.linalg.cholesky(symmetric_part(project(U)[0]) + idle_states(U))).T
    mass, damping, stiffness, B = project(U)
    mass, rate = symmetric_part(mass) + idle_states(U), lax.stop_gradient(rates.min())
    damping, stiffness = damping + rate * idle_states(U), stiffness + rate**2 * idle_states(U)
    if small is not None:
        stiffness = _definite(symmetric_part(stiffness), _SOFTEST * rate**2)
        damping = (
            damping - symmetric_part(damping) + _definite(symmetric_part(damping), 0.0)
            if _is_gyroscopic(damping)
            else _definite(symmetric_part(damping), 0.0)
        )
    V = decompositions.block_diag(U * rates[:, None], U)
    C, M = outputs.C @ V, outputs.projected(V)
    if (
        M is not None
        and not has_tracer(M)
        and xp.abs(M[:, :count, count:]).max() > 1e-9 * xp.abs(M).max()
    ):
        raise OptionError(
            "An output multiplies displacements by velocities, which a SecondOrderSystem cannot "
            "hold."
        )
    M, M_velocity = (None, None) if M is None else (M[:, :count, :count], M[:, count:, count:])
    parts = {"mass": mass, "damping": damping, "stiffness": stiffness, "B": B, "D": outputs.D}
    rom = assign(
        object.__new__(SecondOrderSystem),
        **parts,
        C=C[:, :count],
        velocity=C[:, count:],
        M=M,
        M_velocity=M_velocity,
    )
    V = back @ V
    shapes = V[len(V) // 2 :, count:]
    weighed = mass_times(system, xp.vstack([0 * shapes, shapes]))[len(shapes) :]
    return rom, decompositions.block_diag(weighed, shapes), V, 2 * used


def _is_gyroscopic(damping: Array) -> bool:
    return has_tracer(damping) or bool(
        xp.abs(damping - damping.T).max() > 1e-10 * xp.abs(damping).max()
    )


def _definite(X: Array, floor: Real) -> Array:
    """`X` with the eigenvalues that rounding left below the floor raised to it."""
    values, vectors = xp.linalg.eigh(frozen(X))
    floor = xp.maximum(floor, 64 * epsilon(X.dtype) * values[-1] * (floor > 0))
    return X + symmetric_part((vectors * xp.maximum(floor - values, 0)) @ vectors.T)
