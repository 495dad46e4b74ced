"""What `gramians`, `truncate` and `reduce` return."""

import functools
from typing import Any, Protocol

import jax
import numpy as np
from jax import Array

from jaxqo._support.tracing import has_tracer, precise, pytree
from jaxqo.linalg.pencil.scaling import Units
from jaxqo.models.system import LQOSystem, html_table


class Factors(Protocol):
    """Gramian factors `Z` and `Y`, which need not be stored to be used."""

    def cross(self) -> Array:
        """`Yᵀ E Z`."""

    def lift(self, left: Array, right: Array) -> tuple[Array, Array]:
        """`Y left` and `Z right`."""

    def controllability(self) -> Array:
        """`Z`."""

    def observability(self) -> Array:
        """A factor of `Y Yᵀ`."""


@pytree
class Info:
    """How far to trust a result. Under a trace, this replaces errors and warnings.

    Attributes:
        converged: Whether the Gramians exist and met the solver's tolerance.
        error_estimate: Their estimated relative error, the larger of the two.
        stable: Whether the reduced model is stable.
        order: The number of states in use.
        tie: Whether the cut lies between equal singular values. The reduced model is then one
            of many, and has no derivative.

    The last three are `None` in `Gramians.info`.
    """

    converged: Any
    error_estimate: Any
    stable: Any = None
    order: Any = None
    tie: Any = None

    def __repr__(self) -> str:
        shown = {name: value for name, value in vars(self).items() if value is not None}
        if isinstance(self.error_estimate, float):
            shown["error_estimate"] = f"{self.error_estimate:.1e}"
        return f"Info({', '.join(f'{name}={value}' for name, value in shown.items())})"


@pytree
class Gramians:
    """Factors of `P ≈ Z Zᵀ` and `Q ≈ Y Yᵀ`. The singular values are those of `Yᵀ E Z`.

    `Z` and `Y` are formed when first asked for; `truncate` does not need them.

    Attributes:
        solver: The fully specified solver that ran.
        interval: The interval, or `None`.
        info: Convergence and the error estimate.
    """

    _factors: Factors
    _units: Units
    solver: Any
    interval: Any
    info: Info

    @property
    def Z(self) -> Array:
        """The factor of the controllability Gramian, `(n, rank)`."""
        return self._factor("controllability")

    @property
    def Y(self) -> Array:
        """The factor of the observability Gramian, `(n, rank)`."""
        return self._factor("observability")

    def _factor(self, name: str) -> Array:
        known = vars(self).get(name)
        if known is None:
            known = self.solver.exposed(_unscaled_factor(self._factors, self._units, name))
            if not has_tracer(known):
                vars(self)[name] = known
        return known

    def __repr__(self) -> str:
        return f"Gramians(interval={self.interval}, solver={self.solver}, info={self.info})"


@functools.partial(jax.jit, static_argnums=2)
@precise
def _unscaled_factor(factors: Factors, units: Units, name: str) -> Array:
    def one(factors: Factors, scale: Array) -> Array:
        return getattr(factors, name)() * scale[:, None]

    scale = units.states if name == "controllability" else units.equations
    for _ in range(scale.ndim - 1):  # The result of a vmap.
        one = jax.vmap(one)
    return one(factors, scale)


@pytree
class Reduction:
    """A reduced model, and how it came about.

    Attributes:
        rom: The reduced model: `Wᵀ A V`, `Wᵀ B`, `C V`, `Vᵀ M_k V` and `D`.
        singular_values: All that were computed, largest first.
        V: The right projection, `(n, r)`. The full state is about `V x_r`.
        W: The left projection, `(n, r)`, with `Wᵀ E V = I`.
        solver: The fully specified solver, fit for `jit`, `vmap` and `grad`.
        interval: The interval, or `None`.
        info: Convergence, stability and the order in use.
    """

    rom: LQOSystem
    singular_values: Array
    V: Array
    W: Array
    solver: Any
    interval: Any
    info: Info

    def __repr__(self) -> str:
        made = f"interval={self.interval}, solver={self.solver}"
        return f"Reduction(rom={self.rom}, {made}, info={self.info})"

    def describe(self) -> dict[str, str]:
        """The main facts, in words."""
        leading = np.asarray(self.singular_values)[..., :5]
        return {
            "reduced model": repr(self.rom),
            "interval": "no limit" if self.interval is None else repr(self.interval),
            "solver": repr(self.solver),
            "info": repr(self.info),
            "leading singular values": np.array2string(leading, precision=5),
        }

    def _repr_html_(self) -> str:
        return html_table("Reduction", self.describe())
