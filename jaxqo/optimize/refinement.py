"""`refine`: descend on the reduced matrices themselves."""

import functools
import itertools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxqo._support.checks import count
from jaxqo._support.progress import progress_bar
from jaxqo._support.tracing import evolve, is_traced, precise, pytree
from jaxqo.analysis.kernels import Kernels, reference_kernels
from jaxqo.analysis.norms import h2_error, require_comparable
from jaxqo.errors import JaxqoWarning, OptionError, StabilityWarning, UnstableSystemError, warn
from jaxqo.intervals import Interval
from jaxqo.linalg.dense.sign import is_stable
from jaxqo.linalg.small import nonzero
from jaxqo.models.system import LQOSystem, explicit, html_table
from jaxqo.optimize.descent import descent, optimizer_step
from jaxqo.optimize.history import History

_ROUND = 100  # Steps between two checks on a fresh quadrature rule.


@pytree
class Refinement:
    """The best model that `refine` saw.

    Attributes:
        rom: That model.
        history: The relative H2 error at each step.
        error: Its relative H2 error, which is at most `initial_error`.
        initial_error: That of the given model.
    """

    rom: LQOSystem
    history: History
    error: float
    initial_error: float

    def __repr__(self) -> str:
        errors = f"error={self.error:.3g}, initial_error={self.initial_error:.3g}"
        return f"Refinement({errors}, rom={self.rom})"

    def _repr_html_(self) -> str:
        errors = {"error": f"{self.error:.3g}", "initial error": f"{self.initial_error:.3g}"}
        return html_table("Refinement", errors | {"reduced model": self.rom})


def refine(
    system: LQOSystem,
    rom: LQOSystem,
    interval: Interval | None = None,
    *,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 600,
    progress: bool | None = None,
) -> Refinement:
    """Minimise `‖G − G_r‖` on the interval over `A_r`, `B_r`, `C_r` and `M_r`, starting from `rom`.

    `A_r` and `B_r` descend, and `C_r` and `M_r` follow by least squares. The full model is only
    sampled, so a step's cost does not depend on its size. The result is
    never worse than `rom`, and is stable if `rom` is.

    Args:
        system: The full model.
        rom: The reduced model.
        interval: Where the error is judged.
        optimizer: From optax; by default L-BFGS.
        steps: The most steps.
        progress: Whether to show a bar; by default on a terminal or in a notebook.
    """
    require_comparable(system, rom)
    steps = count("steps", steps, optional=False)
    if is_traced(system, rom, interval):
        raise OptionError("refine cannot be traced; call it outside jit, vmap and grad.")
    best, kernels = explicit(rom), reference_kernels(system, interval, rom)
    stable = bool(is_stable(best.A))
    if not stable and kernels.interval.error_needs_stability:
        raise UnstableSystemError(
            "rom is not stable, so its error is infinite. Use a finite interval, or reduce with "
            "preserve_stability=True."
        )

    def checked_error(model: LQOSystem) -> float:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxqoWarning)
            return float(h2_error(system, model, interval) / nonzero(kernels.norm()))

    least = initial = checked_error(best)
    errors, points = [initial], None
    with progress_bar("Refining", steps, progress) as bar:
        while len(errors) <= steps:
            if points is None:
                origin, start = best, {name: np.zeros_like(getattr(best, name)) for name in "AB"}
                points = descent(
                    functools.partial(_step, kernels, origin, stable), start, optimizer, 1e-11
                )
            visited = list(itertools.islice(points, min(_ROUND, steps + 1 - len(errors))))
            if not visited:
                break
            errors += [error for _, error in visited]
            bar.update(len(visited))
            leader, sampled = min(visited, key=lambda pair: pair[1])
            candidate = _model(kernels, origin, leader)
            before, checked = least, checked_error(candidate) if np.isfinite(sampled) else np.inf
            if checked < least:
                best, least = candidate, checked
            if checked > 1.02 * sampled:  # A pole has moved between the samples.
                kernels, points = reference_kernels(system, interval, best, candidate), None
            elif least > 0.999 * before:
                break
    if not is_stable(best.A):
        warn("The refined model is unstable, like the one given.", StabilityWarning)
    return Refinement(best, History(np.array(errors)), least, initial)


@jax.jit
@precise
def _model(kernels: Kernels, origin: LQOSystem, offset: dict[str, Array]) -> LQOSystem:
    return kernels.fitted(_moved(origin, offset))[0]


def _moved(origin: LQOSystem, offset: dict[str, Array]) -> LQOSystem:
    """Each entry moves in a natural unit, which evens out the curvature."""
    sizes = abs(origin.A)
    rates = jnp.sqrt(nonzero(sizes.max(0) + sizes.max(1)))
    gains = jnp.linalg.norm(origin.B, axis=1, keepdims=True)
    A = origin.A + 0.1 * jnp.outer(rates, rates) * offset["A"]
    return evolve(origin, A=A, B=origin.B + nonzero(gains + 0.01 * gains.max()) * offset["B"])


@functools.partial(jax.jit, static_argnums=(2, 3))
@precise
def _step(
    kernels: Kernels, origin: LQOSystem, stable: bool, optimizer: Any, offset: Any, state: Any
) -> tuple[Any, Any, Array]:
    def log_error(offset: Any) -> Array:
        rom, distance = kernels.fitted(_moved(origin, offset))
        error = jnp.log(distance / nonzero(kernels.norm()))
        return jnp.where(is_stable(rom.A), error, jnp.inf) if stable else error

    offset, state, value = optimizer_step(log_error, optimizer, offset, state)
    return offset, state, jnp.exp(value)
