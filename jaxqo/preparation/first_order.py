"""A structure as a first-order system in the state `[q, q']`."""

from typing import cast

import jax.numpy as jnp
import numpy as np

from jaxqo._support.arrays import lax, on_host, to_host, xp
from jaxqo._support.checks import require_memory
from jaxqo._support.tracing import has_tracer, is_traced, replace
from jaxqo._support.types import Array
from jaxqo.errors import ModelError
from jaxqo.linalg.dense.roots import root_of_diagonal
from jaxqo.linalg.small import epsilon, safe_sqrt, symmetric_part
from jaxqo.linalg.sparse.matrix import SparseMatrix, StoredMatrix, dense, is_symmetric
from jaxqo.models.base import System
from jaxqo.models.damping import ModalDamping, Rayleigh
from jaxqo.models.matrices import block_matrix
from jaxqo.models.names import names_of
from jaxqo.models.quadratic import each_term, joined_terms
from jaxqo.models.second_order import (
    SecondOrderSystem,
    acceleration_terms,
    block_pencil,
)
from jaxqo.models.system import LQOSystem


def first_order(system: System) -> LQOSystem:
    """The system in the state `[q, q']`, if it is of second order."""
    if isinstance(system, LQOSystem):
        return system
    assert isinstance(system, SecondOrderSystem)
    if is_traced(system) and not has_tracer(system):  # A constant of a jitted function stays one.
        with on_host():
            return first_order(to_host(system))
    if isinstance(system.damping, ModalDamping):
        system = replace(system, damping=_modal_matrix(system, system.damping))
    A, E = block_pencil(system.mass, cast(StoredMatrix | None, system.damping), system.stiffness)
    of_displacement = each_term(system.M, system.outputs)
    of_velocity = each_term(system.M_velocity, system.outputs)
    pairs = zip(of_displacement, of_velocity, strict=True)
    M = [joined_terms(first, second, system.order // 2) for first, second in pairs]
    arrays = jnp if has_tracer(system) else np
    B = arrays.vstack([0 * system.B, system.B])
    C = arrays.hstack([system.C, system.velocity])
    D = system.D
    if system.acceleration is not None:
        of_state, of_input = acceleration_terms(system)
        C = C + of_state
        D = D + of_input
    return replace(LQOSystem(A, B, C, M, D=D, E=E), **names_of(system))


def damping_matrix(system: SecondOrderSystem) -> StoredMatrix:
    """The matrix that a structure's damping stands for. It must have a damping."""
    damping = system.damping
    assert damping is not None
    if isinstance(damping, ModalDamping):
        return _modal_matrix(system, damping)
    if not isinstance(damping, Rayleigh):
        return damping
    terms = [(0, 0, damping.mass, system.mass), (0, 0, damping.stiffness, system.stiffness)]
    return block_matrix(terms, isinstance(system.stiffness, SparseMatrix), blocks=1)


def _modal_matrix(system: SecondOrderSystem, damping: ModalDamping) -> Array:
    """`2 ζ M (M⁻¹K)^½`, which is dense."""
    require_memory(
        "Modal damping as a matrix", 8 * system.order**2, system.dtype, "Use Rayleigh damping."
    )
    M = xp.asarray(dense(system.mass))
    K = xp.asarray(dense(system.stiffness))
    # A small shift makes the stiffness of a free structure definite.
    shift = 1e-6 * lax.stop_gradient(xp.median(K.diagonal()) / M.diagonal().mean())
    L = xp.linalg.cholesky(K + shift * M)
    if not has_tracer(L) and not (
        np.isfinite(L).all() and all(is_symmetric(np.asarray(X)) for X in (M, K))
    ):
        raise ModelError(
            "ModalDamping needs a symmetric, semidefinite mass and stiffness; give the damping "
            "as a matrix."
        )
    flexibility = symmetric_part(xp.linalg.solve(L, xp.linalg.solve(L, M).T))

    # Where K + shift M = I, the mass is this flexibility X, and the damping 2 ζ (X − shift X²)^½.
    values, U = xp.linalg.eigh(lax.stop_gradient(flexibility))
    # A rigid-body or massless mode has a root of zero, where rounding would give an infinite slope.
    noise = 16 * epsilon(M.dtype)
    regular = (values > noise * values[-1]) & (1 - shift * values > noise)
    roots = xp.where(regular, safe_sqrt(values * (1 - shift * values)), 0)
    X = U.T @ flexibility @ U
    shapes = L @ U

    def frequencies_of(masses: Array) -> Array:
        return safe_sqrt((1 - shift * masses) / xp.maximum(masses, noise * values[-1]))

    ratios = damping.as_matrix(X, values, frequencies_of)
    return cast(Array, 2 * shapes @ ratios @ root_of_diagonal(X - shift * X @ X, roots) @ shapes.T)
