"""Natural frequencies, and their derivatives."""

import functools
from typing import NamedTuple, cast

import jax
import numpy as np

from jaxqo._support.arrays import (
    as_type,
    decompositions,
    host_call,
    lax,
    on_host,
    to_device,
    to_host,
    xp,
)
from jaxqo._support.checks import count as checked_count
from jaxqo._support.curvature import with_second_derivatives
from jaxqo._support.entry_points import entry_point
from jaxqo._support.limits import MAX_DENSE_STATES
from jaxqo._support.tracing import has_tracer, held_fixed, replace, with_tangent
from jaxqo._support.types import Array, Flag
from jaxqo.balancing.smooth import refuse_second_derivative
from jaxqo.errors import JaxqoError, OptionError, StabilityWarning, warn
from jaxqo.linalg.pencil.eigenpairs import (
    eigenvalue_changes,
    eigenvector_pairs,
    smallest_eigenvalues,
)
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.small import identity_like, safe_divisor
from jaxqo.linalg.sparse.cache import cached_factors
from jaxqo.linalg.sparse.forms import tangent_of_form
from jaxqo.linalg.sparse.matrix import StoredMatrix, dense
from jaxqo.models.base import System, require_system
from jaxqo.models.second_order import SecondOrderSystem, require_no_empty_rows
from jaxqo.models.system import LQOSystem
from jaxqo.preparation.pipeline import finite_poles
from jaxqo.preparation.structures.lowest import lowest_modes
from jaxqo.preparation.structures.matrices import Structure, block_form, stiffness_uncertainty

# Modes found beyond those asked for, so that a double or triple frequency is seen whole.
_NEIGHBOURS = 2
_REPEATED = 1e-8  # The relative gap below which two frequencies are one, as far as they are known.


class _Eigenpairs(NamedTuple):
    """`A right = E right diag(values)`, with `leftᵀ E right = I`. The values are `ω²`, or poles."""

    frequencies: Array
    values: Array
    left: Array
    right: Array
    are_squares: Flag


class _Modes(NamedTuple):
    """Frequencies, and bases with `dω = Re diag(leftᵀ dA by_A + leftᵀ dE by_E)`.

    For a second-order model, `A` stands for the stiffness and `E` for the mass.
    """

    frequencies: Array
    left: Array | None = None
    by_A: Array | None = None
    by_E: Array | None = None
    pairs: _Eigenpairs | None = None


@entry_point
def natural_frequencies(system: System, count: int) -> Array:
    """The lowest `ω` with `stiffness q = ω² mass q`, in rad/s. Rigid-body modes count.

    Damping plays no part. For a first-order model that is no symmetric structure, they are the
    sizes of the poles, with each complex pair counted once. A mode with a negative `ω²`, as in a
    buckled structure, comes first as NaN, with a warning.

    They are differentiable in the matrices. The members of a repeated frequency share their mean
    derivative, which is right for their sum or any other symmetric function of them.

    Example:
        >>> natural_frequencies(jq.SecondOrderSystem([[2.0]], None, [[8.0]], [1.0], [1.0]), 1)
        Array([2.], dtype=float64)
    """
    require_system("system", system)
    count = checked_count("count", count)
    if isinstance(system, SecondOrderSystem):
        system = replace(system, damping=None)
    if has_tracer(system):
        if count > system.order:
            raise OptionError(f"The model has only {system.order} states; lower count.")
        return with_second_derivatives(
            lambda system: (_differentiable_frequencies(system, count), None),
            functools.partial(_smooth_frequencies, count=count),
            system,
        )[0]

    with on_host(), cached_factors():
        frequencies = _lowest(to_host(system), count, with_vectors=False).frequencies
    if len(frequencies) < count:
        raise OptionError(
            f"The model has only {len(frequencies)} natural frequencies; lower count."
        )
    if np.isnan(frequencies).any():
        warn(
            f"The stiffness is negative in {np.isnan(frequencies).sum()} of these modes, so the "
            "structure has buckled and their frequencies are NaN. Check the preload and the signs. "
            "If it is only free, export its stiffness with more digits.",
            StabilityWarning,
        )
    return to_device(frequencies.astype(system.dtype))


def _differentiable_frequencies(system: System, count: int) -> Array:
    """The values come from the host, and their tangents from first-order perturbation theory."""
    A, E = _pencil_matrices(system)
    width = count + _NEIGHBOURS
    basis = jax.ShapeDtypeStruct((A.shape[0], 2 * width), system.dtype)
    shapes = _Modes._make([jax.ShapeDtypeStruct((width,), system.dtype), basis, basis, basis, None])

    def real_and_padded(system: System) -> _Modes:
        try:
            with cached_factors():
                frequencies, *bases, _ = _lowest(system, width, with_vectors=True)
        except (JaxqoError, np.linalg.LinAlgError):
            return cast(_Modes, jax.tree.map(lambda X: np.full(X.shape, np.nan), shapes))
        missing = (0, width - len(frequencies))
        left, by_A, by_E = (np.pad(cast(Array, X), ((0, 0), missing)) for X in bases)
        real_forms = (np.hstack([X.real, X.imag]) for X in (left, by_A.conj(), by_E.conj()))
        frequencies = np.pad(frequencies, missing, constant_values=np.nan)
        return _Modes._make([frequencies, *real_forms, None])

    frequencies, left, by_A, by_E, _ = host_call(real_and_padded, shapes, held_fixed(system))
    tangents = tangent_of_form(A, left, by_A).diagonal()
    if E is not None:
        tangents = tangents + tangent_of_form(E, left, by_E).diagonal()
    tangents = tangents[:width] + tangents[width:]
    repeated = xp.abs(frequencies[:, None] - frequencies) <= _REPEATED * frequencies
    return cast(Array, frequencies + repeated @ tangents / safe_divisor(repeated.sum(1)))[:count]


def _smooth_frequencies(system: System, count: int) -> Array:
    """The same to second order, from the eigenvalues' Rayleigh quotients."""
    width = count + _NEIGHBOURS
    A, E = _pencil_matrices(system)
    if isinstance(system, LQOSystem) and system.order > MAX_DENSE_STATES:
        raise refuse_second_derivative("a large first-order model")
    dtype = np.result_type(system.dtype, 1j)
    basis = jax.ShapeDtypeStruct((A.shape[0], width), dtype)
    vector = jax.ShapeDtypeStruct((width,), dtype)
    shapes = _Eigenpairs._make([vector, vector, basis, basis, jax.ShapeDtypeStruct((), bool)])

    def padded(system: System) -> _Eigenpairs:
        try:
            with cached_factors():
                pairs = _lowest(system, width, with_vectors=True).pairs
        except (JaxqoError, np.linalg.LinAlgError):
            return cast(_Eigenpairs, jax.tree.map(lambda X: np.full(X.shape, np.nan), shapes))
        assert pairs is not None
        missing = (0, width - len(pairs.values))
        rows = (0, A.shape[0] - len(pairs.left))
        left, right = (np.pad(X, (rows, missing)) for X in (pairs.left, pairs.right))
        frequencies = np.pad(pairs.frequencies, missing, constant_values=np.nan)
        return _Eigenpairs(
            frequencies, np.pad(pairs.values, missing), left, right, pairs.are_squares
        )

    pairs = host_call(padded, shapes, lax.stop_gradient(system))
    if isinstance(system, LQOSystem):
        A, E = _structure_or_poles(system, pairs.are_squares)
    frequencies = pairs.frequencies.real
    moves = frequencies > 0  # Rigid-body modes stay at zero.
    values = xp.where(moves, pairs.values, 1)
    repeated = moves & (xp.abs(values[:, None] - values) <= _REPEATED * xp.abs(values))
    repeated = repeated & moves[:, None]
    change = eigenvalue_changes(Operator.of(A, E), values, pairs.left, pairs.right, repeated)

    moved = values + change.diagonal()
    rates = moved if system.dt is None else xp.log(moved) / system.dt
    # A repeated ω² splits, and the root's curvature then acts on the couplings too.
    couplings = (change * change.T).sum(1) - change.diagonal() ** 2
    of_squares = xp.sqrt(xp.abs(moved)) - couplings.real / (8 * xp.abs(values) ** 1.5)
    own = xp.where(pairs.are_squares, of_squares, xp.abs(rates))
    shared: Array = with_tangent(frequencies, repeated @ own / safe_divisor(repeated.sum(1)))
    return shared[:count]


def _structure_or_poles(system: LQOSystem, is_structure: Array) -> tuple[Array, Array]:
    """The dense `A` and `E`, or else the stiffness and the mass in their leading blocks."""
    A = dense(system.A)
    E = identity_like(A) if system.E is None else dense(system.E)
    n, odd = divmod(system.order, 2)
    if odd:
        return A, E
    stiffness = decompositions.block_diag(-A[n:, :n], identity_like(A[n:, n:]))
    mass = xp.pad(E[n:, n:], (0, n))
    return xp.where(is_structure, stiffness, A), xp.where(is_structure, mass, E)


def _pencil_matrices(system: System) -> tuple[StoredMatrix, StoredMatrix | None]:
    if isinstance(system, SecondOrderSystem):
        return system.stiffness, system.mass
    assert isinstance(system, LQOSystem)
    return system.A, system.E


def _lowest(system: System, count: int, with_vectors: bool) -> _Modes:
    """Up to `count` modes of a concrete model."""
    if isinstance(system, SecondOrderSystem):
        require_no_empty_rows(system)
        found = _of_symmetric_structure(system.mass, system.stiffness, count)
        return found or _of_general_structure(system, count)

    assert isinstance(system, LQOSystem)
    blocks = block_form(system, system.B)
    found = None if blocks is None else _of_symmetric_structure(blocks[0], blocks[2], count)
    if found is None:
        return _of_poles(system, count, with_vectors)
    # The stiffness is the lower left block of −A, and the mass the lower right one of E.
    left, by_A, by_E = cast(tuple[Array, ...], found[1:4])
    zero = np.zeros_like(left)
    halves = ((zero, left), (-by_A, zero), (zero, by_E))
    return _Modes._make([found.frequencies, *map(np.vstack, halves), found.pairs])


def _of_symmetric_structure(
    mass: StoredMatrix, stiffness: StoredMatrix, count: int
) -> _Modes | None:
    structure = Structure.of(mass, None, stiffness)
    if structure is None or structure.circulatory is not None:
        return None
    found = lowest_modes(structure, count)
    if found is None:
        return None
    frequencies, shapes = found
    known = np.nan_to_num(frequencies)
    by_A = shapes * (known > 0) / safe_divisor(2 * known)
    pairs = _Eigenpairs(frequencies, known**2, shapes, shapes, True)
    return _Modes(frequencies, shapes, by_A, -shapes * known / 2, pairs)


def _of_general_structure(system: SecondOrderSystem, count: int) -> _Modes:
    pencil = Operator.of(*as_type((system.stiffness, system.mass), np.float64), inspect=True)
    squares = smallest_eigenvalues(pencil, count)
    real = abs(squares.imag) <= _REPEATED * abs(squares)
    left, right = eigenvector_pairs(pencil, squares)
    gross = abs(np.asarray(pencil.A.diagonal())) @ abs(left * right)
    buckled = real & (squares.real < -stiffness_uncertainty(system.stiffness) * gross)
    frequencies = np.where(real, np.sqrt(np.maximum(squares.real, 0)), np.sqrt(abs(squares)))
    order = np.argsort(np.where(buckled, -1, frequencies), kind="stable")
    by_A = right * frequencies / safe_divisor(2 * squares)
    frequencies = np.where(buckled, np.nan, frequencies)
    slopes = (X[..., order] for X in (frequencies, left, by_A, -squares * by_A))
    pairs = (X[..., order] for X in (frequencies, squares, left, right))
    return _Modes._make([*slopes, _Eigenpairs._make([*pairs, True])])


def _of_poles(system: LQOSystem, count: int, with_vectors: bool) -> _Modes:
    poles = finite_poles(system, "Give the model as a SecondOrderSystem, or reduce it first.")
    poles = poles[poles.imag >= 0]
    rates = poles
    if system.dt is not None:
        poles = poles[poles != 0]
        rates = np.log(poles) / system.dt
    lowest = np.argsort(abs(rates))[:count]
    poles = poles[lowest]
    rates = rates[lowest]
    if not with_vectors:
        return _Modes(abs(rates))

    pencil = Operator.of(*as_type((system.A, system.E), np.float64), inspect=True)
    left, right = eigenvector_pairs(pencil, poles)
    by_A = right * abs(rates) / safe_divisor(rates)
    if system.dt is not None:
        by_A = by_A / (poles * system.dt)
    pairs = _Eigenpairs(abs(rates), poles, left, right, False)
    return _Modes(abs(rates), left, by_A, -poles * by_A, pairs)
