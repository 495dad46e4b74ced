"""What the two kinds of system have in common."""

import abc
import html
import math
from collections.abc import Hashable, Mapping

import numpy as np

from jaxqo._support.symbolic import Family
from jaxqo._support.types import Array
from jaxqo.errors import ModelError
from jaxqo.models.quadratic import Terms


class System(abc.ABC):
    """An `LQOSystem` or a `SecondOrderSystem`."""

    B: Array
    C: Array
    D: Array
    M: Terms
    dt: float | None
    input_names: tuple[str, ...] | None
    input_units: tuple[str, ...] | None
    output_names: tuple[str, ...] | None
    output_units: tuple[str, ...] | None
    labels: tuple[Hashable, ...] | None

    @property
    @abc.abstractmethod
    def order(self) -> int:
        """The number of states, `n`."""

    @property
    def inputs(self) -> int:
        """The number of inputs, `m`."""
        return self.B.shape[-1]

    @property
    def outputs(self) -> int:
        """The number of outputs, `p`."""
        return self.C.shape[-2]

    @property
    def dtype(self) -> np.dtype:
        """The type in which the system is stored and computed."""
        return self.B.dtype

    @property
    def is_quadratic(self) -> bool:
        """Whether any output has a quadratic term."""
        return self.M is not None

    @abc.abstractmethod
    def describe(self) -> dict[str, str]:
        """Each matrix's shape and storage, in words."""

    @abc.abstractmethod
    def _mass_times(self, X: Array, transpose: bool) -> Array:
        """See `mass_times`."""

    @abc.abstractmethod
    def _traits(self) -> list[str]:
        """What `repr` says after the sizes."""

    def __repr__(self) -> str:
        if getattr(self.B, "ndim", 0) < 2:  # JAX fills pytrees with placeholders at times.
            return f"{type(self).__name__}({vars(self)})"
        facts = [f"states={self.order}", f"inputs={self.inputs}", f"outputs={self.outputs}"]
        facts += ["quadratic" if self.is_quadratic else "linear", *self._traits(), str(self.dtype)]
        return f"{type(self).__name__}({', '.join(facts)})"

    def _repr_html_(self) -> str:
        return html_table(repr(self), self.describe())


def mass_times(system: System, X: Array, transpose: bool = False) -> Array:
    """`E X` or `Eᵀ X` for columns of states; `X` itself if there is no `E`."""
    return system._mass_times(X, transpose)


def require_system(name: str, value: object) -> None:
    """Raise unless the argument is one system."""
    if not isinstance(value, System):
        remedy = "build one with LQOSystem(A, B, C, M)"
        if hasattr(value, "rom"):
            remedy = "pass its .rom"
        elif isinstance(value, Family):
            remedy = "call it with a value for each parameter, as in family(t=4e-3)"
        raise ModelError(
            f"{name} must be an LQOSystem or a SecondOrderSystem, not {type(value).__name__}; "
            f"{remedy}."
        )
    if value.B.ndim != 2:
        raise ModelError(f"{name} is a batch of systems; map over it with jax.vmap.")


def require_comparable(system: System, rom: System) -> None:
    """Raise unless two models have the same inputs, outputs, type and time base."""
    require_system("system", system)
    require_system("rom", rom)
    if system.D.shape != rom.D.shape or system.dtype != rom.dtype:
        raise ModelError(f"{system} and {rom} must have the same inputs, outputs and dtype.")
    if not math.isclose(system.dt or 0, rom.dt or 0, rel_tol=1e-9):
        raise ModelError(
            f"The models have different time bases, dt={system.dt} and dt={rom.dt}. Convert one of "
            "them first."
        )


def html_table(caption: str, rows: Mapping[str, object]) -> str:
    """A two-column table, with all text escaped."""
    cells = "".join(
        f'<tr><th style="text-align:left">{html.escape(name)}</th>'
        f'<td style="text-align:left">{html.escape(str(value))}</td></tr>'
        for name, value in rows.items()
    )
    return f"<table><caption>{html.escape(caption)}</caption>{cells}</table>"
