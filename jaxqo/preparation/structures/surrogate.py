"""The modal model that stands for a structure, in the states `[rate η, η']`.

`q = shapes η` with shapes of unit mass. The basis is held fixed under differentiation: it also
holds the outputs' own responses, so first derivatives are as accurate as those.
"""

from typing import cast

import jax.numpy as jnp
import numpy as np

from jaxqo._support.arrays import as_type, decompositions, lax, xp
from jaxqo._support.limits import MAX_FULL_MODAL_DOFS
from jaxqo._support.placement import Placement
from jaxqo._support.tracing import bucket, has_tracer, held_fixed, replace, set_fields, with_tangent
from jaxqo._support.types import Array, LinearMap
from jaxqo.intervals.base import Interval
from jaxqo.linalg.dense.roots import root_of_diagonal
from jaxqo.linalg.maps import BlockDiagonal, Product
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.small import identity_like, symmetric_part
from jaxqo.linalg.sparse.forms import tangent_of_form
from jaxqo.linalg.sparse.matrix import SparseMatrix, StoredMatrix, computable, dense
from jaxqo.models.base import System, mass_times
from jaxqo.models.damping import ModalDamping, Rayleigh
from jaxqo.models.quadratic import Derivative, Outputs, SumOfSquares, quadratic_form
from jaxqo.models.realization import Realization
from jaxqo.models.second_order import SecondOrderSystem
from jaxqo.models.system import LQOSystem
from jaxqo.preparation.prepared import ModalStructure, Prepared
from jaxqo.preparation.structures.basis import Loading, Modal
from jaxqo.preparation.structures.routes import eager_modes, traced_modes
from jaxqo.solvers.plan import Plan

_SPARE = 1.25  # A plan's room for modes, over those that were needed.
_OUTPUT_FIELDS = ("C", "M", "velocity", "M_velocity", "D")


def modal_surrogate(
    system: System,
    B: Array,
    outputs: Outputs,
    interval: Interval,
    tol: float,
    max_modes: int | None,
    initial: Array | None,
    route: Placement | None,
) -> Prepared | None:
    """`None` if a concrete system is no symmetric, definite structure.

    `B` holds loads, and `initial` any initial states, which become further columns of it.
    """
    observed = outputs
    if isinstance(system, SecondOrderSystem) and system.acceleration is not None:
        arrays = jnp if has_tracer(system, outputs) else np
        rows = arrays.hstack([system.acceleration, 0 * system.acceleration])
        observed = replace(outputs, C=arrays.vstack([outputs.C, rows]))
    loading = Loading(system, B, observed, interval, initial)
    dofs = system.order // 2
    if has_tracer(loading):
        assert max_modes is not None
        # All modes are an exact change of coordinates, which any derivative may hold fixed.
        is_complete = max_modes == dofs <= MAX_FULL_MODAL_DOFS
        fixed = lax.stop_gradient(loading) if is_complete else held_fixed(loading)
        prepared = _modal_model(
            system, B, outputs, interval, initial, traced_modes(fixed, tol, max_modes, route)
        )
        return prepared.choosing(route=route or (None if is_complete else "host"))

    modal, route = eager_modes(loading, tol)
    if modal is None:
        return None
    prepared = _modal_model(system, B, outputs, interval, initial, as_type(modal, B.dtype))
    if dofs <= MAX_FULL_MODAL_DOFS:
        return prepared.choosing(max_modes=dofs, route=route)
    max_modes = min(bucket(int(_SPARE * len(modal.rates))), dofs)
    return prepared.choosing(max_modes=max_modes, route=route)


def _modal_model(
    system: System,
    B: Array,
    outputs: Outputs,
    interval: Interval,
    initial: Array | None,
    modal: Modal,
) -> Prepared:
    """`x' = [[0, Ω], [−K Ω⁻¹, −D]] x + [0, f]`, for `Ω = diag(rates)`."""
    rank = len(modal.rates)
    duals = modal.shapes if modal.duals is None else modal.duals
    right = BlockDiagonal(modal.shapes / modal.rates, modal.shapes)
    left = BlockDiagonal(modal.images * modal.rates, duals)
    zero = xp.zeros((rank, rank), B.dtype)
    loads = duals.T @ B

    mass = identity_like(zero)
    damping = modal.damping
    stiffness = modal.stiffness
    A = _blocks(zero, xp.diag(modal.rates), -stiffness / modal.rates, -damping)
    inflow = xp.vstack([0 * loads, loads])
    if initial is not None:
        inflow = xp.hstack([inflow, left.T @ mass_times(system, initial)])
    if has_tracer(system):
        dA, dE = _tangents(system, modal, left, right)
        mass = mass + dE[rank:, rank:]
        damping = damping - dA[rank:, rank:]
        stiffness = stiffness - dA[rank:, :rank] * modal.rates
        # E is the identity in value, so only derivatives need the solve.
        both = xp.hstack([A + dA, inflow])
        standard = with_tangent(both, xp.linalg.solve(identity_like(A) + dE, both))
        A, inflow = xp.split(standard, [len(A)], 1)

    # Outside `jit`, the modes of a derivative are concrete, but a change still couples them.
    uncoupled = not has_tracer(A) and _is_diagonal(modal.damping) and _is_diagonal(modal.stiffness)
    pencil = Operator.of(_sparse_pairs(A) if uncoupled else A)
    outputs = _modal_outputs(outputs, right, rank)
    model = Realization(pencil, inflow, outputs)
    acceleration = None
    if isinstance(system, SecondOrderSystem) and system.acceleration is not None:
        acceleration = system.acceleration @ modal.shapes
        model = _with_acceleration(model, A, acceleration, modal.rates, interval)
    # The constructor's checks are for users' matrices, and would cost more than the rest.
    second_order = set_fields(
        object.__new__(SecondOrderSystem),
        mass=mass,
        damping=damping,
        stiffness=stiffness,
        B=loads,
        acceleration=acceleration,
        **dict.fromkeys(_OUTPUT_FIELDS),
    )
    return Prepared(
        model,
        Plan(max_modes=rank),
        right=Product((right,)),
        left=Product((left,)),
        error=modal.error,
        structure=ModalStructure(second_order, outputs, modal.rates, modal.passive),
    )


def _with_acceleration(
    model: Realization, A: Array, acceleration: Array, rates: Array, interval: Interval
) -> Realization:
    """With `acceleration η''` in the outputs, where `η''` is the lower half of `A x + B u`."""
    rows = xp.hstack([0 * acceleration, acceleration])
    outputs = model.outputs
    derivative = None
    if interval.is_bounded_band:
        # A mode moves at its own frequency if that is in the band, and otherwise at the band's.
        low, high = lax.stop_gradient(interval.ends)
        gains = xp.clip(rates, xp.min(low), xp.max(high)) ** 2 / rates
        seen = outputs.C - xp.hstack([acceleration * gains, 0 * acceleration])
        derivative = Derivative(rows, outputs.C, seen)
    D = outputs.D + rows @ model.B[:, : model.inputs]
    return replace(model, outputs=Outputs(outputs.C + rows @ A, outputs.M, D, derivative))


def _blocks(a: Array, b: Array, c: Array, d: Array) -> Array:
    """`[[a, b], [c, d]]`."""
    return xp.vstack([xp.hstack([a, b]), xp.hstack([c, d])])


def _is_diagonal(X: Array) -> bool:
    return bool(np.count_nonzero(X) == np.count_nonzero(X.diagonal()))


def _modal_outputs(outputs: Outputs, right: BlockDiagonal, rank: int) -> Outputs:
    def projected(M: LinearMap) -> LinearMap:
        if isinstance(M, SumOfSquares) and M.F.shape[0] < rank:
            return replace(M, F=_rows_in(M, xp.asarray(decompositions.block_diag(*bases))))
        if not isinstance(M, BlockDiagonal):
            return symmetric_part(quadratic_form(M, xp.asarray(decompositions.block_diag(*bases))))
        halves = list(zip((M.first, M.second), bases, strict=True))
        # Many outputs of a few rows each, such as stresses, must not become dense matrices.
        if all(
            X is None or (isinstance(X, SumOfSquares) and X.F.shape[0] < rank) for X, _ in halves
        ):
            terms = [cast(SumOfSquares, X) for X, _ in halves if X is not None]
            rows = [V[:0] if X is None else _rows_in(cast(SumOfSquares, X), V) for X, V in halves]
            weights = xp.concatenate([X.weights for X in terms])
            return replace(terms[0], F=decompositions.block_diag(*rows), weights=weights)
        zero = xp.zeros((rank, rank), outputs.C.dtype)
        blocks = (zero if X is None else quadratic_form(X, V) for X, V in halves)
        return symmetric_part(decompositions.block_diag(*blocks))

    bases = cast(tuple[Array, Array], (right.first, right.second))
    M = tuple(None if M is None else projected(M) for M in outputs.M)
    return Outputs((right.T @ outputs.C.T).T, M, outputs.D)


def _rows_in(term: SumOfSquares, V: Array) -> Array:
    return computable(term.F) @ V


def _sparse_pairs(A: Array) -> SparseMatrix:
    rank = len(A) // 2
    rows, columns = np.nonzero(np.tile(np.eye(rank), (2, 2)))
    return SparseMatrix.from_entries(A[rows, columns], rows, columns, 2 * rank)


def _tangents(
    system: System, modal: Modal, left: BlockDiagonal, right: BlockDiagonal
) -> tuple[Array, Array]:
    """Zeros with the derivatives of the projected `A` and `E`."""
    V = modal.shapes
    W = V if modal.duals is None else modal.duals

    def change(X: StoredMatrix, left: Array, right: Array) -> Array:
        # The sparse rule spares memory, and has no second derivative.
        is_small = len(V) <= MAX_FULL_MODAL_DOFS
        return tangent_of_form(dense(X) if is_small and has_tracer(X) else X, left, right)

    if isinstance(system, LQOSystem):
        bases = [decompositions.block_diag(X.first, X.second) for X in (left, right)]
        dA = change(system.A, *bases)
        return dA, xp.zeros_like(dA) if system.E is None else change(system.E, *bases)

    assert isinstance(system, SecondOrderSystem)
    dM = change(system.mass, W, V)
    dK = change(system.stiffness, W, V)
    zero = xp.zeros_like(dM)
    if isinstance(system.damping, Rayleigh | ModalDamping):
        dD = _law_tangent(system.damping, modal.stiffness, dM, dK)
    else:
        dD = zero if system.damping is None else change(system.damping, W, V)
    dA = _blocks(zero, zero, -dK / modal.rates, -dD)
    return xp.asarray(dA, V.dtype), _blocks(zero, zero, zero, dM)


def _law_tangent(law: Rayleigh | ModalDamping, K: Array, dM: Array, dK: Array) -> Array:
    """The change of `a M + b K`, or of `2 ζ M (M⁻¹K)^½`, in modes of unit mass."""
    M = identity_like(K) + dM
    if isinstance(law, Rayleigh):
        damping = law.mass * M + law.stiffness * (K + dK)
    else:
        frequencies = xp.sqrt(xp.abs(K.diagonal()))
        root = root_of_diagonal(xp.linalg.solve(M, K + dK), frequencies)
        damping = 2 * M @ law.as_matrix(root, frequencies, lambda values: values) @ root
    return with_tangent(xp.zeros_like(K), damping)
