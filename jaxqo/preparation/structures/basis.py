"""The modal basis of a structure for its loads and outputs, by the host's adaptive search."""

from typing import NamedTuple, cast

import numpy as np

from jaxqo._support.arrays import as_type
from jaxqo._support.types import Array, LinearMap
from jaxqo.intervals.base import Interval
from jaxqo.linalg.pencil.refined import is_singular
from jaxqo.linalg.small import column_norms, frobenius, safe_divisor, symmetric_part
from jaxqo.linalg.sparse.matrix import dense
from jaxqo.models.base import System
from jaxqo.models.damping import ModalDamping, Rayleigh
from jaxqo.models.quadratic import Outputs
from jaxqo.models.second_order import SecondOrderSystem
from jaxqo.models.system import LQOSystem
from jaxqo.preparation.structures.growth import enriched_basis
from jaxqo.preparation.structures.matrices import Structure, block_form
from jaxqo.preparation.structures.modes import AT_THE_SHIFT, Modes, NotDefinite

ROUNDED_LOSS = 1e-6  # Of the damping: how negative the digits of an export can make a part of it.
STATIC = 1e-6  # The share of the response in massless modes from which they are constraints.


class Loading(NamedTuple):
    """A structure, and all that decides which of its modes matter."""

    system: System
    loads: Array
    outputs: Outputs
    interval: Interval
    initial: Array | None  # States `[q, q']`, as columns.


class Modal(NamedTuple):
    """`η'' + damping η' + stiffness η = dualsᵀ f`, and what ties it to the structure."""

    shapes: Array
    duals: Array | None  # With dualsᵀ M shapes = I. None where they are the shapes.
    images: Array  # (K + σ M) shapes / rates², a left basis for the displacements.
    stiffness: Array
    damping: Array
    rates: Array
    error: Array
    passive: Array  # 1 if stiffness and damping are semidefinite as far as their digits tell.


def in_given_coordinates(system: SecondOrderSystem) -> Modal | None:
    """`q'' + M⁻¹D q' + M⁻¹K q = M⁻¹ f`, for a small structure that has no real modes."""
    M = np.asarray(dense(system.mass), float)
    K = np.asarray(dense(system.stiffness), float)
    damping = system.damping
    if isinstance(damping, ModalDamping) or is_singular(M):
        return None
    if isinstance(damping, Rayleigh):
        D = float(damping.mass) * M + float(damping.stiffness) * K
    else:
        D = 0 * M if damping is None else np.asarray(dense(damping), float)
    units = 1 / np.sqrt(safe_divisor(abs(M.diagonal())))
    duals = np.linalg.inv(M * units).T
    stiffness = duals.T @ K * units
    rates = np.sqrt(safe_divisor(abs(stiffness).max(1)))
    zero = np.zeros(())
    return Modal(
        np.diag(units), duals, np.diag(1 / units), stiffness, duals.T @ D * units, rates, zero, zero
    )


def known_structure(system: System, B: Array) -> Structure | None:
    """The structure that a concrete system is, in either form; `B` is that of its state."""
    if isinstance(system, SecondOrderSystem):
        return Structure.of(system.mass, system.damping, system.stiffness)
    matrices = block_form(cast(LQOSystem, system), B)
    return None if matrices is None else Structure.of(*matrices)


def concrete_modes(loading: Loading, tol: float, capacity: int) -> Modal | None:
    """`None` if the system is no structure that real modes can represent."""
    system, B, outputs, interval, initial = loading
    structure = known_structure(system, system.B)
    loads, outputs = as_type((np.asarray(B), outputs), np.float64)
    if structure is None or _touches_multipliers(structure, loads, outputs):
        return None
    if initial is not None:  # The Laplace transform sees these as loads.
        q, velocity = np.split(np.asarray(initial, float), 2)
        loads = np.hstack(
            [loads, structure.mass(q), structure.stiffness(q), structure.mass(velocity)]
        )
        loads = loads[:, loads.any(0)]

    def observed(Q: np.ndarray) -> np.ndarray:
        parts = [*np.split(outputs.C.T / safe_divisor(column_norms(outputs.C.T)), 2)]
        for M in outputs.M:
            for X in () if M is None else (np.vstack([Q, 0 * Q]), np.vstack([0 * Q, Q])):
                image = np.asarray(cast(LinearMap, M) @ X)
                parts += [
                    half
                    for half in np.split(image / safe_divisor(frobenius(image)), 2)
                    if half.any()
                ]
        return np.hstack(parts)

    try:
        basis, error = enriched_basis(structure, loads, observed, interval, tol, capacity)
        modes = basis.modes(final=True)
    except NotDefinite:
        return None
    V, MV, KV = basis.images
    creeps = structure.b or (structure.modal is not None and np.any(structure.modal.ratio))
    if not interval.is_band and not creeps:
        reach = column_norms((modes.rotation.T @ (V.T @ np.asarray(B))).T) ** 2
        if reach[modes.massless].sum() > STATIC * reach[modes.stiffness > AT_THE_SHIFT].sum():
            return None  # A load on a massless, undamped coordinate feeds through.
    roots = np.sqrt(modes.mass)
    squares = modes.stiffness / modes.mass
    rates = np.sqrt(np.where(squares > 1e-6 * basis.shift, squares, basis.shift))
    images = KV @ (modes.rotation * roots) + MV @ (modes.rotation * roots * basis.shift)
    damping = modes.damping / roots / roots[:, None]
    stiffness = np.diag(squares) + modes.circulatory / roots / roots[:, None]
    shapes = basis.shapes(modes)
    passive = np.asarray(float(_is_passive(structure, modes, shapes)))
    return Modal(shapes, None, images, stiffness, damping, rates, np.asarray(error), passive)


def _is_passive(structure: Structure, modes: Modes, shapes: np.ndarray) -> bool:
    """Whether no force feeds energy in, beyond what the rounding of the matrices explains."""
    squares = modes.stiffness / modes.mass
    negative = np.flatnonzero(squares < 0)
    if (squares[negative] < -structure.stiffness_uncertainty(shapes[:, negative])).any():
        return False
    if structure.circulatory is not None or min(structure.a, structure.b) < 0:
        return False
    if structure.rest is None:
        return True
    losses = np.linalg.eigvalsh(symmetric_part(modes.damping))
    return bool(losses[0] >= -ROUNDED_LOSS * abs(modes.damping).max())


def _touches_multipliers(structure: Structure, loads: np.ndarray, outputs: Outputs) -> bool:
    """Whether an input moves a support, or an output reads a reaction. Modes do not hold those."""
    if structure.multipliers is None:
        return False
    places = structure.multipliers.places
    reactions = np.zeros((2, structure.size, 1))
    reactions[:, places, 0] = np.random.default_rng(0).uniform(1, 2, (2, len(places)))
    state = reactions.reshape(-1, 1)
    seen = [loads[places], outputs.C @ state, *(M @ state for M in outputs.M if M is not None)]
    return any(np.any(X) for X in seen)
