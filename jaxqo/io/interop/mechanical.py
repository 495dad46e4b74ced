"""First-order systems from mass, damping and stiffness matrices."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxqo._support.checks import require_flag
from jaxqo._support.tracing import has_tracer, replace
from jaxqo._support.types import MatrixLike, PyTree
from jaxqo.models.damping import ModalDamping, Rayleigh
from jaxqo.models.second_order import SecondOrderSystem
from jaxqo.models.system import LQOSystem
from jaxqo.preparation.first_order import first_order


def second_order(
    mass: MatrixLike,
    damping: Rayleigh | ModalDamping | MatrixLike | None,
    stiffness: MatrixLike,
    B: MatrixLike,
    C: MatrixLike | None = None,
    *,
    velocity: MatrixLike | None = None,
    acceleration: MatrixLike | None = None,
    energy: bool = False,
) -> LQOSystem:
    """`mass q'' + damping q' + stiffness q = B u`, `y = C q + velocity q'`, in the state `[q, q']`.

    `acceleration q''` may be added to `y`; it needs a mass that is not singular.
    `damping` may be `None`. With `energy`, a last output is `(qᵀ stiffness q + q'ᵀ mass q') / 2`.
    Sparse matrices stay sparse, and values may be traced. `SecondOrderSystem` keeps the form.

    Example:
        >>> second_order([[2.0]], [[0.1]], [[8.0]], [1.0], [1.0], energy=True)
        LQOSystem(states=2, inputs=1, outputs=2, quadratic, dense, with E, float64)
    """
    require_flag("energy", energy)
    has_linear_outputs = any(rows is not None for rows in (C, velocity, acceleration))
    # A system needs some output. If the energy is the only one, this term holds its place.
    placeholder = stiffness if energy and not has_linear_outputs else None
    system = SecondOrderSystem(
        mass, damping, stiffness, B, C, placeholder, velocity=velocity, acceleration=acceleration
    )
    if not energy:
        return first_order(system)

    linear_terms = []
    if has_linear_outputs:
        linear_terms = [None] * system.outputs
        system = _with_zero_output(system)
    M = (*linear_terms, _halved(system.stiffness))
    M_velocity = (*linear_terms, _halved(system.mass))
    return first_order(replace(system, M=M, M_velocity=M_velocity))


def _with_zero_output(system: SecondOrderSystem) -> SecondOrderSystem:
    arrays = jnp if has_tracer(system) else np
    given = {name: getattr(system, name) for name in ("C", "velocity", "acceleration", "D")}
    rows = {name: arrays.pad(X, ((0, 1), (0, 0))) for name, X in given.items() if X is not None}
    return replace(system, **rows)


def _halved(matrix: PyTree) -> PyTree:
    """Half of a dense or sparse matrix, whose values are its only leaves."""
    return jax.tree.map(lambda values: values / 2, matrix)
