"""The modal model that stands for a structure, in the states `[rate η, η']`.

`q = shapes η` with shapes of unit mass. The basis is held fixed under differentiation: it also
holds the outputs' own responses, so first derivatives are as accurate as those.
"""

import functools
from typing import NamedTuple, cast

import jax
import numpy as np

from jaxqo._support.arrays import as_type, decompositions, host_call, on_host, to_host, xp
from jaxqo._support.tracing import bucket, frozen, has_tracer, pytree, with_slope
from jaxqo._support.types import Array, LinearMap, PyTree
from jaxqo.intervals.band import Unlimited
from jaxqo.intervals.base import Interval
from jaxqo.intervals.time import TimeInterval
from jaxqo.linalg.maps import Basis, BlockDiagonal, Product
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.small import column_norms, frobenius, identity_like, nonzero, symmetric_part
from jaxqo.linalg.sparse.cache import release_factors
from jaxqo.linalg.sparse.forms import slope_of_form
from jaxqo.linalg.sparse.matrix import SparseMatrix, StoredMatrix, computable
from jaxqo.models.base import System
from jaxqo.models.damping import ModalDamping, Rayleigh
from jaxqo.models.quadratic import Outputs, computable_term, each_term, quadratic_form
from jaxqo.models.realization import Realization
from jaxqo.models.second_order import SecondOrderSystem
from jaxqo.models.system import LQOSystem
from jaxqo.preparation.prepared import Choices, Prepared
from jaxqo.preparation.structures.growth import WHOLE, grown
from jaxqo.preparation.structures.matrices import Structure, block_form
from jaxqo.preparation.structures.modes import NotDefinite

_MOST_MODES, _MOST_ENTRIES = 1000, 1e8  # The basis and its two images then take 2.4 GB.
_SPARE = 1.25  # A plan's room for modes, over those that were needed.
_STATIC = 1e-6  # The share of the response in massless modes from which they are constraints.


class Modal(NamedTuple):
    """`η'' + damping η' + diag(squares) η`, and what ties it to the structure."""

    shapes: Array
    images: Array  # (K + σ M) shapes / rates², a left basis for the displacements.
    squares: Array
    damping: Array
    rates: Array
    error: Array


@pytree
class SmallStructure:
    """The modal model's own second-order matrices, with their derivatives."""

    mass: Array
    damping: Array
    stiffness: Array
    B: Array
    rates: Array
    model: Realization


def state_outputs(system: SecondOrderSystem) -> Outputs:
    """The outputs of the state `[q, q']`."""
    terms = (
        map(computable_term, each_term(M, system.outputs)) for M in (system.M, system.M_velocity)
    )
    pairs = cast(list[tuple[Basis | None, Basis | None]], list(zip(*terms, strict=True)))
    M = tuple(
        None if pair[0] is None and pair[1] is None else BlockDiagonal(*pair) for pair in pairs
    )
    return Outputs(xp.hstack([system.C, system.velocity]), M, system.D)


def modal_surrogate(
    system: System,
    B: Array,
    outputs: Outputs,
    interval: Interval,
    tol: float,
    room: int | None,
    displaced: Array | None,
) -> Prepared | None:
    """`None` if a known system is no symmetric, definite structure.

    `B` holds loads, and `displaced` any initial states, which become further columns of it.
    """
    given = (system, B, outputs, interval, displaced)
    if has_tracer(given):
        assert room is not None
        modal, coupled = _traced_modes(frozen(given), tol, room), True
    else:
        with on_host():
            found = _modes(
                *to_host(given),
                tol,
                int(np.clip(2 * _MOST_ENTRIES / system.order, 200, _MOST_MODES)),
            )
        if found is None:
            return None
        modal = as_type(found, B.dtype)
        coupled = bool(np.count_nonzero(modal.damping) > np.count_nonzero(modal.damping.diagonal()))
    rank, n = len(modal.squares), system.order // 2
    right = BlockDiagonal(modal.shapes / modal.rates, modal.shapes)
    left = BlockDiagonal(modal.images * modal.rates, modal.shapes)
    zero, rates, loads = xp.zeros((rank, rank), B.dtype), xp.diag(modal.rates), modal.shapes.T @ B
    mass: Array
    mass, damping, stiffness = zero, modal.damping, xp.diag(modal.squares)
    A = _square(zero, rates, -stiffness / modal.rates, -damping)
    E: Array = xp.zeros_like(A)
    if has_tracer(system):
        change, E = _slopes(system, modal, left, right)
        mass, damping, stiffness = (
            E[rank:, rank:],
            damping - change[rank:, rank:],
            stiffness - change[rank:, :rank] * modal.rates,
        )
        A = A + change - E @ A  # To first order, E⁻¹ is I minus its change.
    inflow = xp.vstack([0 * loads, loads])
    if displaced is not None:
        inflow = xp.hstack([inflow, left.T @ mass_times(system, displaced)])
    pencil = Operator.of(A if coupled else _sparse_pairs(A))
    model = Realization(pencil, inflow - E @ inflow, _modal_outputs(outputs, right, rank))
    small = SmallStructure(
        identity_like(zero) + mass, damping, stiffness, loads, modal.rates, model
    )
    room = room or min(n if n <= WHOLE else bucket(int(_SPARE * rank)), n)
    return Prepared(
        model,
        Choices(system.order, room),
        Product((right,)),
        Product((left,)),
        error=modal.error,
        structure=small,
    )


def mass_times(system: System, X: Array, transpose: bool = False) -> Array:
    """`E X`, or `Eᵀ X`."""
    matrix = system.mass if isinstance(system, SecondOrderSystem) else cast(LQOSystem, system).E
    if matrix is None:
        return X
    E = computable(matrix).T if transpose else computable(matrix)
    return E @ X if E.shape[0] == len(X) else xp.vstack([X[: len(X) // 2], E @ X[len(X) // 2 :]])


def _modal_outputs(outputs: Outputs, right: BlockDiagonal, rank: int) -> Outputs:
    def projected(M: LinearMap) -> Array:
        if not isinstance(M, BlockDiagonal):
            return quadratic_form(
                M, xp.asarray(decompositions.block_diag(right.first, right.second))
            )
        pairs = zip(
            (M.first, M.second), cast(tuple[Array, Array], (right.first, right.second)), strict=True
        )
        zero = xp.zeros((rank, rank), outputs.C.dtype)
        return cast(
            Array,
            decompositions.block_diag(
                *(zero if X is None else quadratic_form(X, V) for X, V in pairs)
            ),
        )

    M = tuple(None if M is None else symmetric_part(projected(M)) for M in outputs.M)
    return Outputs((right.T @ outputs.C.T).T, M, outputs.D)


def _sparse_pairs(A: Array) -> SparseMatrix:
    rank = len(A) // 2
    rows, columns = np.nonzero(np.tile(np.eye(rank), (2, 2)))
    return SparseMatrix.from_entries(A[rows, columns], rows, columns, 2 * rank)


def _slopes(
    system: System, modal: Modal, left: BlockDiagonal, right: BlockDiagonal
) -> tuple[Array, Array]:
    """Zeros with the derivatives of the projected `A` and `E`."""
    V, rank = modal.shapes, len(modal.squares)
    zero = xp.zeros((rank, rank), V.dtype)
    if isinstance(system, LQOSystem):
        bases = [decompositions.block_diag(X.first, X.second) for X in (left, right)]
        whole = xp.zeros((2 * rank,) * 2, V.dtype)
        return slope_of_form(system.A, *bases), whole if system.E is None else slope_of_form(
            system.E, *bases
        )
    assert isinstance(system, SecondOrderSystem)
    mass, stiffness, damping = (
        slope_of_form(system.mass, V, V),
        slope_of_form(system.stiffness, V, V),
        system.damping,
    )
    moved = (
        jax.tree.map(lambda x: with_slope(xp.zeros((), V.dtype), xp.asarray(x, V.dtype)), damping)
        if isinstance(damping, Rayleigh | ModalDamping)
        else None
    )
    if isinstance(damping, Rayleigh) and isinstance(moved, Rayleigh):
        losses = (
            damping.mass * mass
            + damping.stiffness * stiffness
            + xp.diag(moved.mass + moved.stiffness * modal.squares)
        )
    elif isinstance(damping, ModalDamping) and isinstance(moved, ModalDamping):
        # The derivative of 2 ζ M (M⁻¹K)^½ in the modes.
        w = xp.sqrt(xp.abs(modal.squares))
        losses = (
            damping.ratio
            * (stiffness + xp.outer(w, w) * mass)
            * xp.where(w[:, None] + w > 0, 2 / nonzero(w[:, None] + w), 0)
        )
        losses = losses + xp.diag(2 * moved.ratio * w)
    else:
        losses = zero if damping is None else slope_of_form(cast(StoredMatrix, damping), V, V)
    change = _square(zero, zero, -stiffness / modal.rates, -losses)
    return xp.asarray(change, V.dtype), _square(zero, zero, zero, mass)


def _square(*blocks: Array) -> Array:
    return xp.vstack([xp.hstack(blocks[:2]), xp.hstack(blocks[2:])])


def _traced_modes(given: PyTree, tol: float, room: int) -> Modal:
    n, dtype = given[0].order // 2, given[1].dtype
    shapes = Modal._make(
        jax.ShapeDtypeStruct(shape, dtype)
        for shape in ((n, room), (n, room), (room,), (room, room), (room,), ())
    )

    def padded(*given: PyTree) -> Modal:
        finite = all(np.isfinite(X).all() for X in jax.tree.leaves(given[:3]))
        try:
            modal = functools.partial(_modes, tol=tol, capacity=room)(*given) if finite else None
        finally:
            release_factors()
        if modal is None:
            return Modal(*(np.full(shape.shape, np.nan) for shape in shapes))
        more, rate = (0, room - len(modal.squares)), float(np.median(modal.rates))
        idle = np.arange(room) >= len(modal.squares)  # Damped modes that nothing reaches.
        return Modal(
            np.pad(modal[0], ((0, 0), more)),
            np.pad(modal[1], ((0, 0), more)),
            np.pad(modal.squares, more) + idle * rate**2,
            np.pad(modal.damping, more) + np.diag(idle * rate),
            np.pad(modal.rates, more) + idle * rate,
            modal.error,
        )

    return cast(Modal, host_call(padded, shapes, *given))


def known_structure(system: System, B: Array) -> Structure | None:
    """The symmetric structure that a known system is, in either form; `B` is that of its state."""
    if isinstance(system, SecondOrderSystem):
        return Structure.of(system.mass, system.damping, system.stiffness)
    matrices = block_form(cast(LQOSystem, system), B)
    return None if matrices is None else Structure.of(*matrices)


def _modes(
    system: System,
    B: Array,
    outputs: Outputs,
    interval: Interval,
    displaced: Array | None,
    tol: float,
    capacity: int,
) -> Modal | None:
    structure = known_structure(system, system.B)
    if structure is None:
        return None
    loads, outputs = as_type((np.asarray(B), outputs), np.float64)
    if displaced is not None:  # The Laplace transform sees these as loads.
        q, velocity = np.split(np.asarray(displaced, float), 2)
        loads = np.hstack(
            [loads, structure.mass(q), structure.stiffness(q), structure.mass(velocity)]
        )
        loads = loads[:, loads.any(0)]

    def observed(Q: np.ndarray) -> np.ndarray:
        parts = [*np.split(outputs.C.T / nonzero(column_norms(outputs.C.T)), 2)]
        for M in outputs.M:
            for X in () if M is None else (np.vstack([Q, 0 * Q]), np.vstack([0 * Q, Q])):
                image = np.asarray(cast(LinearMap, M) @ X)
                parts += np.split(image / nonzero(frobenius(image)), 2)
        return np.hstack(parts)

    try:
        basis, error = grown(structure, loads, observed, interval, tol, capacity)
        modes = basis.modes(final=True)
    except NotDefinite:
        return None
    V, MV, KV = basis.images
    if isinstance(interval, TimeInterval | Unlimited) and not structure.ratio and not structure.b:
        reach = column_norms((modes.rotation.T @ (V.T @ np.asarray(B))).T) ** 2
        if reach[modes.massless].sum() > _STATIC * reach[modes.stiffness > 0.5].sum():
            return None  # A load on a massless, undamped coordinate feeds through.
    rotation = modes.rotation / np.sqrt(modes.mass)
    squares = modes.stiffness / modes.mass
    rates = np.sqrt(np.where(squares > 1e-6 * basis.shift, squares, basis.shift))
    images = KV @ (rotation * modes.mass) + MV @ (rotation * modes.mass * basis.shift)
    damping = modes.damping / np.sqrt(modes.mass) / np.sqrt(modes.mass)[:, None]
    return Modal(V @ rotation, images, squares, damping, rates, np.asarray(error))
