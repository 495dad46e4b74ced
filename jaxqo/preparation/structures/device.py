"""A structure's modes with no call to the host: all of a small one, or a definite basis of a mesh.

Nothing here takes products in extended precision, as the host does. What rounding may have done is
part of the error, so an eager call sends a structure that is too stiff back to the host.
"""

from typing import cast

import jax
import numpy as np

from jaxqo._support.arrays import compiled, decompositions, xp
from jaxqo._support.types import Array, LinearMap
from jaxqo.intervals.base import Interval
from jaxqo.linalg.maps import BlockDiagonal
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.small import (
    column_norms,
    epsilon,
    frobenius,
    identity_like,
    safe_divisor,
    symmetric_part,
)
from jaxqo.linalg.sparse.matrix import computable, dense
from jaxqo.models.base import System
from jaxqo.models.damping import ModalDamping, Rayleigh
from jaxqo.models.quadratic import Outputs
from jaxqo.models.second_order import SecondOrderSystem
from jaxqo.models.system import LQOSystem
from jaxqo.preparation.meshes import as_mesh
from jaxqo.preparation.structures.basis import ROUNDED_LOSS, STATIC, Modal
from jaxqo.preparation.structures.matrices import CONVERTED, EXPORTED
from jaxqo.preparation.structures.modes import AT_THE_SHIFT
from jaxqo.solvers.krylov.definite import (
    Basis,
    DefiniteModel,
    definite_basis,
    frequency_range,
    ritz_modes,
)

_DUAL_ROUGHNESS = 30  # The outputs' own responses serve only derivatives, and need fewer digits.


def definite_structure(system: System, outputs: Outputs) -> DefiniteModel | None:
    """A large structure as `mesh_modes` takes it; `None` if a device cannot factor it."""
    if not isinstance(system, SecondOrderSystem) or system.dtype != np.float64:
        return None
    pencil: Operator | None = Operator.of(system.stiffness, system.mass)
    assert pencil is not None
    if pencil.has_sparse_factors:
        pencil = as_mesh(pencil)
    if pencil is None:
        return None
    terms: list[LinearMap | None] = []
    for M in outputs.M:
        if M is not None:
            if not isinstance(M, BlockDiagonal):
                return None
            terms += [M.first, M.second]
    present = tuple(term for term in terms if term is not None)
    damping = system.damping
    law = damping if isinstance(damping, Rayleigh | ModalDamping | None) else computable(damping)
    C = xp.vstack(xp.split(outputs.C, 2, 1))
    return DefiniteModel(pencil, system.B, C, present, law, second_order=True)


@compiled(2, 3, stage=True)
def mesh_modes(
    model: DefiniteModel, interval: Interval, tol: float, capacity: int
) -> tuple[Modal, Array]:
    """The modes in a basis for the loads and outputs, and how many of them are not padding."""
    basis, error = definite_basis(model, interval, (tol, _DUAL_ROUGHNESS * tol), capacity)
    modal = _modes_in(model, basis, interval, None)
    asymmetry = xp.abs(_skew_part(basis.V.T @ basis.KV)).max()
    return modal._replace(error=xp.maximum(modal.error + asymmetry, error)), basis.rank


def all_modes(system: System, loads: Array, interval: Interval) -> Modal:
    """All modes of a small structure in either form, or its given coordinates if it has none."""
    M, damping, K, has_form = _matrices(system)
    symmetric = Operator.of(symmetric_part(K), symmetric_part(M))
    model = DefiniteModel(symmetric, loads, loads.T, (), damping, second_order=True)
    shift = _shift(model, interval)
    S = dense(symmetric.A) + shift * dense(symmetric.mass_matrix())
    units = 1 / xp.sqrt(safe_divisor(xp.abs(S.diagonal())))
    L = xp.linalg.cholesky(units[:, None] * S * units)
    V = units[:, None] * decompositions.solve_triangular(L, identity_like(L), lower=True).T
    basis = Basis(V, symmetric.mass(V), symmetric.apply(V), xp.asarray(len(V)), shift)

    roots = xp.sqrt(xp.abs(K.diagonal()))
    skew = _skew_part(K)
    circulatory = xp.where(xp.abs(skew) > EXPORTED * xp.outer(roots, roots), skew, 0)
    modal = _modes_in(model, basis, interval, circulatory)
    modal = modal._replace(duals=modal.shapes)
    has_modes = xp.isfinite(modal.error) & (frobenius(_skew_part(M)) <= EXPORTED * frobenius(M))
    if isinstance(damping, ModalDamping):
        has_form = has_form & has_modes & ~circulatory.any()
    else:
        given = _in_given_coordinates(M, damping, K)
        modal = jax.tree.map(lambda a, b: xp.where(has_modes, a, b), modal, given)
    return cast(Modal, jax.tree.map(lambda X: xp.where(has_form, X, xp.nan), modal))


def _matrices(system: System) -> tuple[Array, Rayleigh | ModalDamping | Array | None, Array, Array]:
    """Dense mass, damping and stiffness, and whether a first-order system has that block form."""
    if isinstance(system, SecondOrderSystem):
        damping = system.damping
        law = damping if isinstance(damping, Rayleigh | ModalDamping | None) else dense(damping)
        return dense(system.mass), law, dense(system.stiffness), xp.array(True)
    assert isinstance(system, LQOSystem)
    n = system.order // 2
    A = dense(system.A)
    identity = identity_like(A)
    E = identity if system.E is None else dense(system.E)
    defines_velocity = xp.all(A[:n] == identity[n:]) & xp.all(E[:n] == identity[:n])
    has_form = defines_velocity & ~E[n:, :n].any() & ~system.B[:n].any()
    return E[n:, n:], -A[n:, n:], -A[n:, :n], has_form


def _shift(model: DefiniteModel, interval: Interval) -> Array:
    """About the square of the frequencies that matter, and well above rounding."""
    mass, stiffness = model.diagonals()
    ratios = xp.where((mass > 0) & (stiffness > 0), stiffness / safe_divisor(mass), xp.nan)
    typical = xp.nan_to_num(xp.nanmedian(ratios), nan=1.0)
    bottom, top, decay = frequency_range(interval)
    top = xp.where(xp.isinf(top), bottom + decay, top)
    wanted = top * xp.where(bottom + decay > 0, bottom + decay, top / 16)
    return xp.clip(wanted, epsilon(mass.dtype) ** 0.6 * typical, typical)


def _modes_in(
    model: DefiniteModel, basis: Basis, interval: Interval, circulatory: Array | None
) -> Modal:
    """The Ritz modes of unit mass. Their error is what rounding alone may have caused."""
    mass, stiffness, rotation, massless = ritz_modes(basis)
    vectors = basis.V @ rotation
    gross_stiffness = model.diagonals()[1] @ vectors**2
    rounding = 4 * epsilon(mass.dtype) * gross_stiffness
    is_rigid = xp.abs(stiffness) <= xp.minimum(rounding, AT_THE_SHIFT)
    stiffness = xp.where(is_rigid, 0, stiffness)
    squares = stiffness / mass
    natural = xp.sqrt(xp.abs(squares))
    shapes = vectors / xp.sqrt(mass)

    skew = xp.zeros_like(rotation) if circulatory is None else shapes.T @ circulatory @ shapes
    own, coupling, creeps = _damping(model, shapes, squares, skew)
    own = xp.where(massless, xp.maximum(own, 2 * natural), own)  # A mass of rounding must not ring.
    damping = xp.diag(own) + coupling

    has_buckled = xp.any(stiffness < -CONVERTED * gross_stiffness)
    least_loss = xp.linalg.eigvalsh(xp.nan_to_num(symmetric_part(damping)))[0]
    passive = ~has_buckled & ~skew.any() & (least_loss >= -ROUNDED_LOSS * xp.abs(damping).max())

    error = xp.where(is_rigid, 0, rounding / safe_divisor(xp.abs(stiffness))).max()
    if not interval.is_band:  # A load on a massless, undamped coordinate feeds through.
        reach = column_norms(model.B.T @ vectors) ** 2
        fast = stiffness > AT_THE_SHIFT
        feeds_through = (reach * massless).sum() > STATIC * (reach * fast).sum()
        error = xp.where(feeds_through & ~creeps, xp.nan, error)

    rates = xp.sqrt(xp.where(squares > 1e-6 * basis.shift, squares, basis.shift))
    images = (basis.KV + basis.shift * basis.MV) @ (rotation * xp.sqrt(mass))
    error = error + 0 * mass[0]  # A mass that is not definite must not pass.
    stiffness = xp.diag(squares) + skew
    return Modal(shapes, None, images, stiffness, damping, rates, error, passive.astype(mass.dtype))


def _damping(
    model: DefiniteModel, shapes: Array, squares: Array, skew: Array
) -> tuple[Array, Array, Array]:
    """Each mode's own damping, the coupling, and whether a coordinate with no mass is damped."""
    law = model.damping
    if isinstance(law, Rayleigh):
        creeps = xp.asarray(law.stiffness) > 0
        return law.mass + law.stiffness * squares, law.stiffness * skew, creeps
    if isinstance(law, ModalDamping):
        natural = xp.sqrt(xp.abs(squares))
        ratios = law.ratio_at(natural)
        return 2 * ratios * natural, 0 * skew, xp.any(ratios > 0)
    coupling = 0 * skew if law is None else shapes.T @ (law @ shapes)
    return 0 * squares, coupling, xp.array(False)


def _in_given_coordinates(M: Array, damping: Rayleigh | Array | None, K: Array) -> Modal:
    """`q'' + M⁻¹D q' + M⁻¹K q = M⁻¹ f`."""
    if isinstance(damping, Rayleigh):
        D = damping.mass * M + damping.stiffness * K
    else:
        D = 0 * M if damping is None else damping
    units = 1 / xp.sqrt(safe_divisor(xp.abs(M.diagonal())))
    duals = xp.linalg.inv(M * units).T
    stiffness = duals.T @ K * units
    rates = xp.sqrt(safe_divisor(xp.abs(stiffness).max(1)))
    # A nearly singular mass has lost its digits in the inverse.
    error = epsilon(M.dtype) * frobenius(duals / units[:, None]) / len(M) ** 0.5
    images = xp.diag(1 / units)
    return Modal(
        xp.diag(units), duals, images, stiffness, duals.T @ D * units, rates, error, 0 * error
    )


def _skew_part(X: Array) -> Array:
    return (X - X.T) / 2
