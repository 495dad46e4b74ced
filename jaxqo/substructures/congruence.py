"""Galerkin projection on a given basis, which keeps symmetry, definiteness and passivity."""

from typing import Any, TypeAlias, TypeVar, cast

from jaxqo._support.arrays import to_device
from jaxqo._support.checks import real_array
from jaxqo._support.entry_points import entry_point
from jaxqo._support.types import Array, MatrixLike
from jaxqo.errors import ModelError
from jaxqo.linalg.sparse.matrix import StoredMatrix, computable
from jaxqo.models.base import System, mass_times, require_system
from jaxqo.models.damping import ModalDamping, Rayleigh
from jaxqo.models.names import with_ports_of
from jaxqo.models.quadratic import (
    SumOfSquares,
    Term,
    computable_term,
    each_term,
    quadratic_form,
)
from jaxqo.models.second_order import SecondOrderSystem
from jaxqo.models.system import LQOSystem

S = TypeVar("S", bound=System)
LINEAR_OUTPUTS = ("C", "velocity", "acceleration")  # By the derivative of `q` that each reads.
QUADRATIC_OUTPUTS = ("M", "M_velocity")
ProjectedOutputs: TypeAlias = dict[str, Any]
"""Rows or a list of terms under each of those names, or `None` where a system has none."""


@entry_point
def galerkin(system: S, basis: MatrixLike) -> S:
    """The congruence `Vᵀ E V`, `Vᵀ A V`, `Vᵀ B`, `C V` and `Vᵀ M_k V`; likewise for a structure.

    It is less accurate than `reduce` on the same `V`, but it keeps a model passive that has
    `E = Eᵀ ⪰ 0`, `A + Aᵀ ⪯ 0` and `C = Bᵀ`, as circuits and thermal networks do. It is linear in
    each matrix, and works under `jit`, `vmap` and `grad`. A rule for the damping stays that rule.

    Args:
        system: The model.
        basis: `V`, with independent columns and a row for each state, or for each coordinate of a
            structure: `result.V`, or a superelement's `basis`.

    Example:
        >>> rod = jq.LQOSystem([[-2, 1], [1, -1]], [0, 1], [0, 1])
        >>> galerkin(rod, jq.reduce(rod, 1).V).order
        1
    """
    require_system("system", system)
    V = real_array("basis", basis, system.dtype)
    if V.ndim != 2 or len(V) != len(system.B) or not 0 < V.shape[1] <= len(V):
        unit = "coordinate" if isinstance(system, SecondOrderSystem) else "state"
        raise ModelError(
            f"basis has shape {V.shape}; it must have {len(system.B)} rows, one for each {unit}, "
            "and at most as many columns."
        )

    def congruent(X: StoredMatrix) -> Array:
        return V.T @ (computable(X) @ V)

    outputs = given(projected_outputs(system, V))
    rom: System
    if isinstance(system, SecondOrderSystem):
        damping = system.damping
        if not isinstance(damping, Rayleigh | ModalDamping | None):
            damping = congruent(damping)
        mass = congruent(system.mass)
        stiffness = congruent(system.stiffness)
        rom = SecondOrderSystem(mass, damping, stiffness, V.T @ system.B, **outputs, D=system.D)
    else:
        A = congruent(cast(LQOSystem, system).A)
        E = V.T @ mass_times(system, V)
        rom = LQOSystem(A, V.T @ system.B, **outputs, D=system.D, E=E, dt=system.dt)
    return cast(S, to_device(with_ports_of(rom, system)))


def outputs_of(system: System) -> ProjectedOutputs:
    """A system's own outputs, in the form that `on_basis` takes."""
    outputs = {name: getattr(system, name, None) for name in (*LINEAR_OUTPUTS, *QUADRATIC_OUTPUTS)}
    for name in QUADRATIC_OUTPUTS:
        if outputs[name] is not None:
            outputs[name] = each_term(outputs[name], system.outputs)
    return outputs


def projected_outputs(system: System, V: Array) -> ProjectedOutputs:
    """The system's outputs for `q = V q_r`."""
    return on_basis(outputs_of(system), V)


def on_basis(outputs: ProjectedOutputs, V: Array) -> ProjectedOutputs:
    """These outputs for `q = V q_r`."""
    projected = dict(outputs)
    for name in given(outputs):
        if name in LINEAR_OUTPUTS:
            projected[name] = outputs[name] @ V
        else:
            projected[name] = [_projected_term(term, V) for term in outputs[name]]
    return projected


def given(outputs: ProjectedOutputs) -> dict[str, Any]:
    """Those that are not `None`, as keywords for a system."""
    return {name: value for name, value in outputs.items() if value is not None}


def _projected_term(term: Term | None, V: Array) -> Term | None:
    """`Vᵀ M V`. A sum of few squares stays one, which is smaller."""
    if term is None:
        return None
    if isinstance(term, SumOfSquares) and term.F.shape[0] < V.shape[1]:
        return SumOfSquares(computable(term.F) @ V, term.weights)
    return quadratic_form(cast(Any, computable_term(term)), V)
