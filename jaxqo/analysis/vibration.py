"""A structure's natural frequencies."""

from typing import cast

import jax
import numpy as np

from jaxqo._support.arrays import host_call, on_host, to_device, to_host, xp
from jaxqo._support.checks import optional_count, require_memory
from jaxqo._support.threads import serial_blas
from jaxqo._support.tracing import evolve, frozen, has_tracer
from jaxqo._support.types import Array, PyTree
from jaxqo._support.verbs import verb
from jaxqo.errors import ConvergenceWarning, OptionError, warn
from jaxqo.intervals.band import Unlimited
from jaxqo.linalg.pencil.spectrum import poles
from jaxqo.linalg.small import nonzero
from jaxqo.linalg.sparse.cache import cached_factors
from jaxqo.linalg.sparse.forms import slope_of_form
from jaxqo.linalg.sparse.matrix import StoredMatrix
from jaxqo.models.base import System, require_system
from jaxqo.models.second_order import SecondOrderSystem
from jaxqo.preparation.pipeline import prepare
from jaxqo.preparation.structures.growth import WHOLE, first_shift
from jaxqo.preparation.structures.matrices import Structure
from jaxqo.preparation.structures.modes import ModalBasis, Modes, NotDefinite
from jaxqo.preparation.structures.surrogate import known_structure

_BLOCK = 10  # More than the six rigid-body modes, so that no copy of a repeated mode is missed.
_SETTLED, _SPREAD = 1e-9, 1e5


@verb
def natural_frequencies(system: System, count: int) -> Array:
    """The lowest `ω` with `stiffness q = ω² mass q`, in rad/s. Rigid-body modes count.

    Damping plays no part. For a model that is no symmetric structure, they are the sizes of the
    poles, with each pair counted once. Simple ones are differentiable in mass and stiffness.

    Example:
        >>> natural_frequencies(jq.SecondOrderSystem([[2.0]], None, [[8.0]], [1.0], [1.0]), 1)
        Array([2.], dtype=float64)
    """
    require_system("system", system)
    count = cast(int, optional_count("count", count or 0))
    if not has_tracer(system):
        with on_host(), cached_factors():
            return to_device(_frequencies(to_host(system), count).astype(system.dtype))
    if not isinstance(system, SecondOrderSystem):
        raise OptionError("Under jit, vmap or grad, natural_frequencies needs a SecondOrderSystem.")
    shapes = tuple(
        jax.ShapeDtypeStruct(shape, system.dtype)
        for shape in ((count,), (system.order // 2, count))
    )

    def solve(mass: StoredMatrix, stiffness: StoredMatrix) -> PyTree:
        with cached_factors():
            structure = Structure.of(mass, None, stiffness)
            found = None if structure is None else lowest_modes(structure, count)
        return (
            found
            if found and len(found[0]) == count
            else tuple(np.full(X.shape, np.nan) for X in shapes)
        )

    w, V = host_call(solve, shapes, *frozen((system.mass, system.stiffness)))
    change = (
        slope_of_form(system.stiffness, V, V).diagonal()
        - w**2 * slope_of_form(system.mass, V, V).diagonal()
    )
    return cast(Array, w + xp.where(w > 0, change / nonzero(2 * w), 0))


def _frequencies(system: System, count: int) -> np.ndarray:
    undamped = evolve(system, damping=None) if isinstance(system, SecondOrderSystem) else system
    structure = known_structure(undamped, system.B)
    found = None if structure is None else lowest_modes(structure, count)
    if found is None:
        require_memory(
            "Finding all poles",
            6.0 * system.order**2,
            float,
            "Give a symmetric mass and stiffness.",
        )
        values = poles(prepare(undamped, Unlimited(), as_structure=False).model.pencil)
        values = values if system.dt is None else np.log(values[values != 0]) / system.dt
    frequencies = np.sort(abs(values[values.imag >= 0])) if found is None else found[0]
    if len(frequencies) < count:
        raise OptionError(
            f"The model has only {len(frequencies)} natural frequencies; lower count."
        )
    return frequencies[:count]


def lowest_modes(structure: Structure, count: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Frequencies and shapes of unit mass, by block Lanczos. `None` if it is not semidefinite."""
    shift, whole = (
        first_shift(structure, Unlimited()),
        structure.size <= WHOLE or 4 * count > structure.size,
    )
    for _ in range(5):
        basis = ModalBasis(structure, shift, structure.size if whole else 12 * count + 40 * _BLOCK)
        try:
            if whole:
                basis.fill()
            else:
                _converge(basis, count)
            modes = basis.modes(final=True)
        except NotDefinite:  # Rounded entries can leave rigid-body modes below zero.
            shift *= 1e3
            continue
        if _is_swamped(modes, count):
            shift = 1e-3 / modes.mass[~modes.massless][:count][-1]
            continue
        kept = np.flatnonzero(~modes.massless)[:count]
        squares = np.maximum(modes.stiffness / modes.mass, 0)[kept]
        return np.sqrt(squares), basis.images[0] @ (modes.rotation / np.sqrt(modes.mass))[:, kept]
    return None


def _is_swamped(modes: Modes, count: int) -> bool:
    """Whether the shift is so low that the first modes' rounding reaches the last."""
    return bool(modes.mass[0] > _SPREAD * modes.mass[~modes.massless][:count][-1])


def _converge(basis: ModalBasis, count: int) -> None:
    structure, before = basis.structure, np.zeros(0)
    inverse = structure.factor(basis.shift)
    loads = structure.mass(np.random.default_rng(0).normal(size=(structure.size, _BLOCK)))
    with serial_blas():
        while added := basis.append(np.asarray(inverse.solve(loads))):
            modes = basis.modes()
            loads, masses = basis.images[1][:, -added:], modes.mass[:count]
            if len(before) == count and (
                np.allclose(masses, before, rtol=_SETTLED, atol=0) or _is_swamped(modes, count)
            ):
                return
            before = masses
    if not basis.rank:
        raise NotDefinite
    if basis.rank == basis.capacity < structure.size:
        warn(
            "The natural frequencies did not settle, and may be too high; ask for more of them.",
            ConvergenceWarning,
        )
