"""Outputs over frequency."""

from typing import NamedTuple

import numpy as np

from jaxqo._support.arrays import compiled, lax, to_device, xp
from jaxqo._support.checks import real_array, require_flag, require_memory
from jaxqo._support.entry_points import entry_point
from jaxqo._support.limits import (
    MAX_DENSE_STATES,
    MAX_TINY_STATES,
    vouched_error,
)
from jaxqo._support.placement import has_accelerator, staged
from jaxqo._support.tracing import is_traced, pytree, replace
from jaxqo._support.types import Array, MatrixLike, Real
from jaxqo.errors import ConvergenceWarning, OptionError, warn
from jaxqo.intervals.band import FrequencyBand
from jaxqo.linalg.pencil.placing import runs_on_device
from jaxqo.linalg.pencil.refined import MatrixSum
from jaxqo.linalg.small import epsilon
from jaxqo.linalg.sparse.cache import cached_factors, release_factors
from jaxqo.linalg.sparse.matrix import SparseMatrix, StoredMatrix
from jaxqo.models.base import System, require_system
from jaxqo.models.damping import ModalDamping, Rayleigh
from jaxqo.models.quadratic import Outputs
from jaxqo.models.second_order import SecondOrderSystem, require_no_empty_rows, state_outputs
from jaxqo.models.system import LQOSystem
from jaxqo.preparation.first_order import damping_matrix
from jaxqo.preparation.pipeline import prepare
from jaxqo.preparation.structures.matrices import block_form

_MODAL_ACCURACY = 1e-10  # About that of a direct solve.
_BATCH = 64  # Frequencies that a small model solves at once.


@entry_point
def frequency_response(
    system: System, frequencies: MatrixLike, *, quadratic: bool = False
) -> Array:
    """`G(jω) = C (jωE − A)⁻¹ B + D` at each frequency in rad/s; shape `(len(frequencies), p, m)`.

    With `quadratic`, the response of the quadratic terms instead: `Xᴴ M_k X` for
    `X = (jωE − A)⁻¹ B`, of shape `(len(frequencies), p, m, m)`. For the input `Re(v e^{jωt})`, the
    mean of `xᵀ M_k x` is `vᴴ Xᴴ M_k X v / 2`. In discrete time, `e^{jω dt}` stands for `jω`.

    Example:
        >>> complex(frequency_response(jq.LQOSystem([[-1.0]], [[1.0]], [[1.0]]), [1.0])[0, 0, 0])
        (0.5-0.5j)
    """
    require_system("system", system)
    if isinstance(system, SecondOrderSystem):
        require_no_empty_rows(system)
    require_flag("quadratic", quadratic)
    given = real_array("frequencies", frequencies, system.dtype)
    if given.ndim > 1 or not given.size:
        raise OptionError(f"frequencies has shape {given.shape}; pass a flat array.")
    given = given.reshape(-1)
    entries = 2.0 * given.size * system.outputs * system.inputs
    if quadratic:
        entries *= system.inputs
    require_memory("The response", entries, system.dtype, "Pass fewer frequencies or inputs.")
    points = 1j * given if system.dt is None else xp.exp(1j * given * system.dt)
    with cached_factors():
        equations = _equations(system, given)
        with staged(runs_on_device(equations.matrices.layout, len(equations.B), points.dtype)):
            response, error = _respond(equations, points, quadratic)
    if is_traced(system, given):
        return xp.where(error <= vouched_error(system.dtype), response, xp.nan)
    if not (np.isfinite(response).all() and error < 0.1):
        warn("A frequency lies on a pole, where the response is not finite; move it.")
    elif error > epsilon(system.dtype) ** (1 / 3):
        warn(
            f"The solves are ill-conditioned, and the response may be off by {float(error):.0e}.",
            ConvergenceWarning,
        )
    return to_device(response)


class _Term(NamedTuple):
    """`(constant + linear s + square s²) matrix`."""

    matrix: StoredMatrix
    constant: Real = 0.0
    linear: Real = 0.0
    square: Real = 0.0


@pytree
class _Equations:
    """`Σ_k (weights_k · [1, s, s²]) matrices_k X = B`. A structure's state is `[X, s X]`."""

    matrices: MatrixSum
    weights: Array
    B: Array
    outputs: Outputs
    acceleration: Array | None


def _equations(system: System, frequencies: Array) -> _Equations:
    """A structure is solved in second-order form, which has half the unknowns."""
    concrete = not is_traced(system, frequencies)
    if isinstance(system, SecondOrderSystem) and isinstance(system.damping, ModalDamping):
        if concrete and system.order > MAX_DENSE_STATES:
            system = _modal_model(system, np.asarray(frequencies, float))
        else:
            system = replace(system, damping=damping_matrix(system))

    if isinstance(system, SecondOrderSystem):
        terms = _structure_terms(system)
        B = system.B
        outputs = state_outputs(system)
    else:
        assert isinstance(system, LQOSystem)
        outputs = Outputs.of(system.C, system.M, system.D)
        if concrete and (blocks := block_form(system, system.B)):
            mass, damping, stiffness = blocks
            terms = [_Term(mass, square=1), _Term(damping, linear=1), _Term(stiffness, constant=1)]
            B = system.B[system.order // 2 :]
        else:
            terms = [_Term(system.A, constant=-1), _Term(_mass_or_identity(system), linear=1)]
            B = system.B
    weights = xp.asarray([term[1:] for term in terms], system.dtype)
    matrices = MatrixSum.of([term.matrix for term in terms], concrete)
    acceleration = system.acceleration if isinstance(system, SecondOrderSystem) else None
    return _Equations(matrices, weights, B, outputs, acceleration)


def _modal_model(system: SecondOrderSystem, frequencies: np.ndarray) -> System:
    """Modal damping has no sparse matrix, so the modes around these frequencies stand in."""
    sizes = abs(frequencies)
    band = FrequencyBand(0.99 * sizes.min(), 1.01 * sizes.max() or 1.0)
    return prepare(system, band, tol=_MODAL_ACCURACY).model.to_system()


def _structure_terms(system: SecondOrderSystem) -> list[_Term]:
    damping = system.damping
    law = damping if isinstance(damping, Rayleigh) else Rayleigh()
    terms = [
        _Term(system.stiffness, constant=1, linear=law.stiffness),
        _Term(system.mass, linear=law.mass, square=1),
    ]
    if not isinstance(damping, Rayleigh | ModalDamping | None):
        terms.append(_Term(damping, linear=1))
    return terms


def _mass_or_identity(system: LQOSystem) -> StoredMatrix:
    if system.E is not None:
        return system.E
    places = np.arange(system.order)
    return SparseMatrix.from_entries(
        np.ones(system.order, system.dtype), places, places, system.order
    )


@compiled(2, stage=True)
def _respond(equations: _Equations, points: Array, quadratic: bool) -> tuple[Array, Array]:
    """The response at each point, and the largest estimated error of the solves."""
    constant, linear, square = equations.weights.T
    outputs = equations.outputs

    def at(s: Array) -> tuple[Array, Array]:
        X, error = equations.matrices.solve(constant + s * (linear + s * square), equations.B)
        release_factors()  # No other point can use them.
        direct = outputs.D
        if equations.acceleration is not None:
            direct = direct + s**2 * (equations.acceleration @ X)
        if len(X) < outputs.C.shape[1]:
            X = xp.vstack([X, s * X])
        if not quadratic:
            return outputs.C @ X + direct, error
        return xp.stack([X.conj().T @ (0 * X if M is None else M @ X) for M in outputs.M]), error

    tiny = len(equations.B) <= MAX_TINY_STATES and has_accelerator()
    batch_size = _BATCH if tiny or equations.matrices.is_block_diagonal else None
    response, errors = lax.map(at, points, batch_size=batch_size)
    return response, errors.max()
