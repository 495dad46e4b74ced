"""What an eager call chose from concrete values, written down so that a trace can repeat it."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxqo._support.placement import Placement
from jaxqo._support.tracing import has_tracer, pytree, static
from jaxqo._support.types import Array, Real
from jaxqo.models.base import System
from jaxqo.models.system import Singularity

if TYPE_CHECKING:
    from jaxqo.solvers.base import Solver


class Signature(NamedTuple):
    """What a model must have in common with the one that a plan was made for."""

    states: int
    discrete: bool

    @classmethod
    def of(cls, system: System) -> "Signature":
        return cls(system.order, system.dt is not None)

    def __str__(self) -> str:
        return f"a {'discrete' if self.discrete else 'continuous'} model with {self.states} states"


@pytree
class Coordinates:
    """`x = diag(states) right x̂`, with the equations multiplied by `leftᵀ diag(equations)`."""

    equations: Array
    states: Array
    left: Array | None = None  # None is the identity.
    right: Array | None = None

    def __str__(self) -> str:
        return "rescaled" if self.right is None else "balanced"


class UnstableSubspace(NamedTuple):
    """The invariant subspace of the poles that are kept.

    Attributes:
        right: Its basis.
        left: The dual basis, with `leftᵀ E right = I`.
        threshold: A growth rate between those of the kept poles and of all others.
        margin: What must be added to the kept poles' growth for all to be clearly unstable.
    """

    right: Array
    left: Array
    threshold: Real
    margin: Real

    def __str__(self) -> str:
        return f"{self.right.shape[-1]} pole(s)"


class Weights(NamedTuple):
    """How much each column of `B` counts, initial states included, and each output."""

    columns: Array
    outputs: Array

    def __str__(self) -> str:
        return f"for {self.columns.shape[-1]} column(s) and {self.outputs.shape[-1]} output(s)"


@pytree
class Plan:
    """The data-dependent choices of one reduction, so that `jit`, `vmap` and `grad` can repeat it.

    It travels on `result.solver`, whose own fields hold the solver's choices. It holds nothing that
    the user has given, so the options of a traced call are always that call's own.

    Attributes:
        signature: The size and the time base of the model that it was made for.
        max_modes: Columns allocated for a structure's modal basis. Unused ones are zero.
        interpolation_rank: Columns allocated for a descriptor model's projection on direct solves.
        singularity: Where `A` and a singular `E` have their entries.
        keeps_constraints: Whether a singular `E` stays as it is, which only a band allows.
        polynomial_terms: How many of `u, u', …` reach the outputs through the constraints.
        unstable_subspace: That of the poles which `unstable="keep"` keeps.
        assumes_stable: Whether the Gramians may come from Lyapunov equations.
        from_zero: Whether a late time interval takes the Gramians of the interval from zero.
        weights: Those that were found, for `"equal"` and for initial states.
        equal_weights: Whether those made the inputs, and the outputs, count the same.
        coordinates: Those in which the Gramians were accurate, if the equilibrated units did not
            do.
        stabilising_trial: The place, in the scan of `preserve_stability`, of the model chosen.
        infinite_horizon_solver: That of the standard Gramians, if the scan needed a large model's.
        route: Whether a device can factor the model by itself, if the call had a device to ask.
    """

    signature: Signature | None = static(default=None)
    max_modes: int | None = static(default=None)
    interpolation_rank: int | None = static(default=None)
    singularity: Singularity | None = static(default=None)
    keeps_constraints: bool = static(default=False)
    polynomial_terms: int | None = static(default=None)
    unstable_subspace: UnstableSubspace | None = None
    assumes_stable: bool = static(default=True)
    from_zero: bool = static(default=False)
    weights: Weights | None = None
    equal_weights: tuple[bool, bool] = static(default=(False, False))
    coordinates: Coordinates | None = None
    stabilising_trial: Real | None = None
    infinite_horizon_solver: "Solver | None" = None
    route: Placement | None = static(default=None)

    def fits(self, system: System) -> bool:
        """Whether it was made for a model of this size and time base."""
        return self.signature == Signature.of(system)

    def __repr__(self) -> str:
        parts = [f"for {self.signature}"]
        for field in dataclasses.fields(self)[1:]:
            value = getattr(self, field.name)
            is_default = value == field.default if field.metadata else value is None
            if not is_default:
                parts.append(f"{field.name}={_in_words(value)}")
        return f"Plan({', '.join(parts)})"


def _in_words(value: object) -> str:
    if isinstance(value, Singularity):
        return "known patterns" if value.E is not None else "unknown patterns"
    if isinstance(value, float | np.floating) and not has_tracer(value):
        return f"{value:g}"
    return str(value)
