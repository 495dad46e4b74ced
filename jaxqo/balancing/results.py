"""What `gramians` returns, and what any result says about itself."""

from collections.abc import Callable
from typing import cast

import jax.numpy as jnp
import numpy as np

from jaxqo._support.arrays import compiled, on_host, to_device, vmap
from jaxqo._support.entry_points import entry_point
from jaxqo._support.placement import Placement
from jaxqo._support.tracing import has_tracer, is_traced, pytree, static, with_tangent
from jaxqo._support.types import Array, Flag, PyTree, Real
from jaxqo.balancing.balanced import Attempt, Balanced, Record
from jaxqo.balancing.options import Options
from jaxqo.intervals.base import Interval
from jaxqo.linalg.dense.subspace import singular_values_of
from jaxqo.models.base import System
from jaxqo.solvers.base import Solver


@pytree
class Info:
    """How far to trust a result. Under a trace, this replaces errors and warnings.

    Attributes:
        converged: Whether the Gramians exist and met the solver's tolerance, and their errors
            leave the singular values accurate.
        error_estimate: The estimated error of the singular values, relative to the first. It is
            at least the relative error of the Gramians.
        stable: Whether the reduced model is stable, apart from poles that were kept.
        order: The number of states in use, apart from algebraic ones.
        tie: Whether the cut lies between equal singular values. The reduced model is then one
            of many, and has no derivative.
        error: The measured relative H2 error on the interval, if `error=` was given.
        output_errors: That of each output if `error=` was given, and otherwise the share of each
            output that lies in the discarded states. `None` under a trace.
        backend: The sparse back end that factored the matrices, if one did.
        placement: `"host"` or `"device"`: where the Gramians' large steps ran.

    `Gramians.info` has only the first two, `backend`, `placement` and `attempts`.
    """

    converged: Flag
    error_estimate: Real
    stable: Flag | None = None
    order: Array | int | None = None
    tie: Flag | None = None
    error: Real | None = None
    output_errors: Array | None = None
    backend: str | None = static(default=None)
    _record: Record = static(default=Record())
    placement: Placement | None = static(default=None)

    @property
    def attempts(self) -> tuple[Attempt, ...]:
        """Each solve for the interval's Gramians in an eager call: remedy, solver, error, time."""
        return self._record.attempts

    @classmethod
    def of(cls, balanced: Balanced, **facts: Flag | Array) -> "Info":
        """With Python's own numbers and flags, where they are concrete."""
        fields = {"converged": balanced.converged, "error_estimate": balanced.estimate} | facts
        plain: PyTree = {k: x if has_tracer(x) else np.asarray(x).item() for k, x in fields.items()}
        record = Record() if is_traced(balanced) else balanced.record
        return cls(**plain, _record=record, placement=balanced.placement)

    def __repr__(self) -> str:
        shown = []
        for name, value in vars(self).items():
            if value is not None and name not in ("output_errors", "_record"):
                shown.append(
                    f"{name}={value:.1e}" if isinstance(value, float) else f"{name}={value}"
                )
        return f"Info({', '.join(shown)})"


def singular_values(system: System, balanced: Balanced, alone: bool = False) -> Array:
    """Those of `Yᵀ E Z`. A dense solver has one for each state, whatever the factors' rank.

    Traced values that are wanted `alone` take an SVD of their own, with no vectors. The compiler
    then drops the whole one, unless something else needs it.
    """
    if has_tracer(balanced.hankel):
        with on_host(False):
            values = _each(singular_values_of, balanced.hankel.ndim - 2)(balanced.hankel)
            if not alone:
                values = with_tangent(balanced.svd.values, values)
    else:
        values = np.asarray(balanced.svd.values)
    if balanced.solver.is_dense:
        size = min(system.order, balanced.prepared.model.size)
        widths = [(0, 0)] * (values.ndim - 1) + [(0, max(size - values.shape[-1], 0))]
        values = (jnp if has_tracer(values) else np).pad(values, widths)[..., :size]
    return to_device(values)


@pytree
class Gramians:
    """Factors of `P ≈ Z Zᵀ` and `Q ≈ Y Yᵀ`. The singular values are those of `Yᵀ E Z`.

    `Z` and `Y` are formed when first asked for; `truncate` does not need them.

    Attributes:
        solver: The fully specified solver that ran.
        interval: The interval, or `None`.
        info: Convergence and the error estimate.
    """

    _balanced: Balanced
    _system: System
    _options: Options
    solver: Solver
    interval: Interval | None
    info: Info
    _home: Array | None = None  # Any array on the user's device.

    @property
    def Z(self) -> Array:
        """The factor of the controllability Gramian, `(n, rank)`."""
        return self._factor("controllability")

    @property
    def Y(self) -> Array:
        """The factor of the observability Gramian, `(n, rank)`."""
        return self._factor("observability")

    @property
    def singular_values(self) -> Array:
        """All that were computed, largest first. They need no order; ties keep a gradient."""
        return singular_values(self._system, self._balanced, alone=True)

    def _factor(self, name: str) -> Array:
        known = vars(self).get(name)
        if known is None:
            known = self.solver.exposed(_user_factor(self._balanced, name, self._home))
            if not has_tracer(known):
                vars(self)[name] = known
        return cast(Array, known)

    def __repr__(self) -> str:
        return f"Gramians(interval={self.interval}, solver={self.solver}, info={self.info})"


def _each(function: Callable[[PyTree], Array], batches: int) -> Callable[[PyTree], Array]:
    """For the result of so many `vmap`s."""
    return _each(vmap(function), batches - 1) if batches else function


@entry_point
def _user_factor(balanced: Balanced, name: str, home: Array | None) -> Array:
    """On the device of `home`."""
    return to_device(_lifted_factor(balanced, name))


@compiled(1)
def _lifted_factor(balanced: Balanced, name: str) -> Array:
    def one(balanced: Balanced) -> Array:
        basis = balanced.prepared.right if name == "controllability" else balanced.prepared.left
        return cast(Array, basis @ getattr(balanced.factors, name)())

    return _each(one, balanced.hankel.ndim - 2)(balanced)
