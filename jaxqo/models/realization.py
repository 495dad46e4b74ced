"""A model on its way through the preparations: a pencil with inputs and outputs."""

import numpy as np

from jaxqo._support.arrays import decompositions, lax, xp
from jaxqo._support.tracing import is_traced, pytree, replace, set_fields, static
from jaxqo._support.types import Array
from jaxqo.linalg.maps import Basis
from jaxqo.linalg.pencil.layouts import DenseLayout
from jaxqo.linalg.pencil.operator import Operator, standard_form
from jaxqo.linalg.pencil.protocol import Pencil
from jaxqo.linalg.pencil.stability import is_stable
from jaxqo.linalg.small import identity_like, safe_divisor
from jaxqo.linalg.sparse.matrix import Pattern, dense
from jaxqo.models.damping import ModalDamping
from jaxqo.models.quadratic import Outputs
from jaxqo.models.second_order import (
    SecondOrderSystem,
    acceleration_terms,
    block_pencil,
    state_outputs,
)
from jaxqo.models.system import LQOSystem, Singularity


@pytree
class KeptPart:
    """States that a reduction leaves alone: unstable ones, or polynomial terms `u, u', …`.

    They are `E z' = A z + B u`, and add `C z + zᵀ M_k z + 2 zᵀ coupling_k x` to the outputs.
    """

    A: Array
    E: Array
    B: Array
    C: Array
    M: Array | None  # (p, k, k)
    coupling: Array | None  # (p, k, n)
    Z: Array  # A factor of their Gramian, which says how much the coupling matters.
    algebraic: int = static()  # How many of them, which come first, have no pole.
    stride: int = static()  # The inputs in each polynomial term.

    @property
    def poles(self) -> int:
        return len(self.A) - self.algebraic

    def coupling_rows(self) -> Array | None:
        """The rows by which the coupling observes the other states."""
        if self.coupling is None:
            return None
        return (self.Z.T @ self.coupling).reshape(-1, self.coupling.shape[-1])


@pytree
class Realization:
    """`E x' = A x + B u` with its outputs. Columns of `B` beyond the inputs are initial states."""

    pencil: Pencil
    B: Array
    outputs: Outputs
    kept: KeptPart | None = None
    dt: float | None = static(default=None)

    @classmethod
    def of(cls, system: LQOSystem) -> "Realization":
        """The system as it is given, with the structure of its matrices recognised."""
        pencil = Operator.of(system.A, system.E, inspect=not is_traced(system))
        return cls(pencil, system.B, Outputs.of(system.C, system.M, system.D), None, system.dt)

    @classmethod
    def of_structure(cls, system: SecondOrderSystem) -> "Realization":
        """The dense first-order form of a small structure whose damping is not modal."""
        assert not isinstance(system.damping, ModalDamping)
        A, E = block_pencil(system.mass, system.damping, system.stiffness)
        outputs = state_outputs(system).in_basis(xp.eye(system.order, dtype=system.dtype))
        if system.acceleration is not None:
            of_state, of_input = acceleration_terms(system)
            outputs = replace(outputs, C=outputs.C + of_state, D=outputs.D + of_input)
        return cls(Operator.of(dense(A), dense(E)), xp.vstack([0 * system.B, system.B]), outputs)

    def is_stable(self) -> Array:
        """Whether the poles of a small model are stable. Kept ones do not count."""
        return is_stable(standard_form(self.pencil)[0], self.is_discrete)

    @property
    def size(self) -> int:
        return self.pencil.size

    @property
    def dtype(self) -> np.dtype:
        return self.B.dtype

    @property
    def inputs(self) -> int:
        return self.outputs.D.shape[1]

    @property
    def is_discrete(self) -> bool:
        return self.dt is not None

    def with_initial_states(self, states: Array) -> "Realization":
        """With `E x₀` as further columns of `B`: an impulse there starts the model from `x₀`."""
        return replace(self, B=xp.hstack([self.B, self.pencil.mass(states)]))

    def with_inputs(self, columns: slice, scale: float = 1.0) -> "Realization":
        """The model that is driven by some columns of `B` alone, times `scale`."""
        kept = self.kept
        if kept is not None:
            kept = replace(kept, B=kept.B[:, columns] * scale)
        D = xp.pad(self.outputs.D, ((0, 0), (0, self.B.shape[1] - self.inputs)))
        outputs = replace(self.outputs, D=D[:, columns] * scale)
        return replace(self, B=self.B[:, columns] * scale, outputs=outputs, kept=kept)

    def changed(self, pencil: Pencil, B: Array, right: Basis) -> "Realization":
        """The model with other dynamics, whose states are `x = right x̂`."""
        kept = self.kept
        if kept is not None and kept.coupling is not None:
            rows = (right.T @ kept.coupling.reshape(-1, self.size).T).T
            kept = replace(kept, coupling=rows.reshape(*kept.coupling.shape[:2], -1))
        return Realization(pencil, B, self.outputs.in_basis(right), kept, self.dt)

    def projected(self, W: Array, V: Array) -> "Realization":
        """The model on bases with `Wᵀ E V = I`. Columns of zeros give idle, stable states."""
        A = W.T @ self.pencil.apply(V)
        if not self.is_discrete:
            A = A - safe_divisor(xp.abs(lax.stop_gradient(A)).max()) * idle_states(V)
        small = self.changed(Operator(A, None, DenseLayout()), W.T @ self.B, V)
        own, derivative = self.outputs.derivative, small.outputs.derivative
        if own is None or derivative is None:
            return small
        change = derivative.rows @ small.B - own.rows @ self.pencil.solve_mass(self.B)
        C = derivative.rest + derivative.rows @ A
        D = self.outputs.D + change[:, : self.inputs]
        return replace(small, outputs=replace(small.outputs, C=C, D=D))

    def to_system(self) -> LQOSystem:
        """The dense system that this stands for, with the kept states last."""
        A, inverse_mass = standard_form(self.pencil)
        B = self.B[:, : self.inputs]
        if inverse_mass is not None:
            B = inverse_mass @ B
        C = self.outputs.C
        M = self.outputs.projected(identity_like(A))
        kept = self.kept
        if kept is None:
            return LQOSystem.assembled(A, B, C, M, self.outputs.D, self.dt)
        if M is not None and kept.M is not None and kept.coupling is not None:
            M = xp.block([[M, kept.coupling.mT], [kept.coupling, kept.M]])
        B = xp.vstack([B, kept.B[:, : self.inputs]])
        C = xp.hstack([C, kept.C])
        E = decompositions.block_diag(identity_like(A), kept.E)
        A = decompositions.block_diag(A, kept.A)
        system = LQOSystem.assembled(A, B, C, M, self.outputs.D, self.dt)
        if not kept.algebraic:
            return system
        return set_fields(system, E=E, _singularity=self._singularity(kept))

    def _singularity(self, kept: KeptPart) -> Singularity:
        """The patterns of `to_system`, which hold whatever the values are."""
        size = self.size + len(kept.A)
        polynomial = slice(self.size, self.size + kept.algebraic)
        A = np.ones((size, size), bool)
        A[polynomial] = False
        A[:, polynomial] = False
        A[polynomial, polynomial] = np.eye(kept.algebraic)
        E = np.eye(size, dtype=bool)
        E[polynomial, polynomial] = np.eye(kept.algebraic, k=-kept.stride)
        return Singularity(_pattern_of(A), _pattern_of(E))


def idle_states(V: Array) -> Array:
    """A diagonal with ones for the columns of zeros."""
    return xp.diag(~V.any(0)).astype(V.dtype)


def _pattern_of(mask: np.ndarray) -> Pattern:
    rows, columns = mask.nonzero()
    return Pattern.of(rows, columns, len(mask))[0]
