"""`refine`: descend on the reduced matrices themselves."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxqo._support.arrays import as_type, on_host, precise, to_device, to_host, xp
from jaxqo._support.checks import optional_count
from jaxqo._support.placement import on_device_of
from jaxqo._support.progress import progress_bar
from jaxqo._support.tracing import is_traced, pytree, replace
from jaxqo._support.types import Array, PyTree
from jaxqo.analysis.kernels import Kernels
from jaxqo.analysis.moments import has_acceleration
from jaxqo.analysis.norms import Pair
from jaxqo.analysis.reference import Reference
from jaxqo.balancing.gramians import gramians
from jaxqo.balancing.options import Weighting
from jaxqo.errors import OptionError, StabilityWarning, UnstableSystemError, warn
from jaxqo.intervals import Interval, working_interval
from jaxqo.linalg.small import identity_like, safe_divisor
from jaxqo.linalg.sparse.cache import cached_factors
from jaxqo.linalg.sparse.matrix import dense
from jaxqo.models.base import System, html_table, require_comparable
from jaxqo.models.damping import ModalDamping
from jaxqo.models.names import describe_ports, with_ports_of
from jaxqo.models.realization import Realization
from jaxqo.models.second_order import SecondOrderSystem
from jaxqo.models.system import LQOSystem
from jaxqo.optimize.descent import Optimizer, descent, optimizer_step
from jaxqo.optimize.history import History
from jaxqo.preparation.pipeline import prepare
from jaxqo.preparation.prepared import weighted
from jaxqo.solvers.plan import Weights

_ROUND = 100  # Steps between two checks on a fresh quadrature rule.
_RULE_MISFIT = 1.02  # A true error this far above the sampled one calls for a new rule.
_WORTHWHILE_GAIN = 0.999  # A round must bring the error below this share, or is the last.
_FLAT = 1e-11  # A relative change of the loss that is only rounding.


@pytree
class Refinement:
    """The best model that `refine` saw.

    Attributes:
        rom: That model.
        history: The relative H2 error at each step.
        error: Its relative H2 error, which is at most `initial_error`.
        initial_error: That of the given model.
    """

    rom: System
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
    system: System,
    rom: System,
    interval: Interval | None = None,
    *,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 600,
    progress: bool | None = None,
    input_weights: Weighting = None,
    output_weights: Weighting = None,
) -> Refinement:
    """Minimise `‖G − G_r‖` on the interval over `A_r`, `B_r`, `C_r` and `M_r`, starting from `rom`.

    `A_r` and `B_r` descend, and `C_r` and `M_r` follow by least squares. The full model is only
    sampled, so a step's cost does not depend on its size. The result is
    never worse than `rom`, is stable if `rom` is, and is of second order if `rom` is.

    Args:
        system: The full model.
        rom: The reduced model.
        interval: Where the error is judged.
        optimizer: From optax; by default L-BFGS.
        steps: The most steps.
        progress: Whether to show a bar; by default on a terminal or in a notebook.
        input_weights: As for `reduce`.
        output_weights: As for `reduce`.
    """
    require_comparable(system, rom)
    steps = cast(int, optional_count("steps", steps))
    if is_traced(system, rom, interval):
        raise OptionError("refine cannot be traced; call it outside jit, vmap and grad.")
    limit = working_interval(interval, system.dtype)
    weights = None
    if input_weights is not None or output_weights is not None:
        found = gramians(
            system, interval, input_weights=input_weights, output_weights=output_weights
        )
        weights = found._balanced.prepared.weights

    judge = _Judge(system, rom, limit, weights)
    start = to_host(rom)
    if not isinstance(rom, SecondOrderSystem):
        with on_host():
            start = _ordinary(start, limit).to_system()
    stable = judge.is_stable(start)
    if not stable and limit.error_needs_stability:
        raise UnstableSystemError(
            "rom is not stable, so its error is infinite. Use a finite interval, or reduce with "
            "preserve_stability=True."
        )

    with progress_bar("Refining", steps, progress) as bar:
        result = _descend(judge, start, stable, optimizer, steps, bar.update)
    if not stable and not judge.is_stable(result.rom):
        warn("The refined model is unstable, like the one given.", StabilityWarning)
    named = rom if describe_ports(rom) else system
    with on_device_of(system):
        return replace(result, rom=with_ports_of(to_device(result.rom), named))


class _Judge:
    """The full model's response, against which concrete reduced models are measured."""

    def __init__(self, system: System, rom: System, limit: Interval, weights: Weights | None):
        self.limit = limit
        self.weights = weights
        self.dtype = system.dtype
        with on_host(), cached_factors():
            self.reference = Pair(*to_host((system, rom, limit))).reference
            full = self.reference.given
            if full.kept is not None and full.kept.poles:
                raise UnstableSystemError(
                    "The model is not stable; refine it on a band or a finite interval."
                )
            if weights is not None:
                self.reference = Reference(weighted(full, weights), limit)

    def error(self, rom: System) -> float:
        """The relative H2 error, on a rule that is refined for this model."""
        error = np.linalg.norm(self.reference.errors(self._realized(rom), exact=True))
        norm = np.linalg.norm(self.reference.norms())
        return float(np.nan_to_num(error / (norm or 1), nan=np.inf))

    def kernels(self, *roms: System) -> Kernels:
        """Samples of the full model on a fixed rule, which resolves these models too."""
        return as_type(self.reference.kernels(*map(self._realized, roms)), self.dtype)

    def is_stable(self, rom: System) -> bool:
        with on_host():
            return bool(self._realized(rom).is_stable())

    def _realized(self, rom: System) -> Realization:
        with on_host():
            return weighted(_ordinary(to_host(rom), self.limit), self.weights)


class _Setting(NamedTuple):
    """What one run of descent holds fixed."""

    kernels: Kernels
    origin: System  # The model at an offset of zero.
    weights: Weights | None


def _descend(
    judge: _Judge,
    start: System,
    stable: bool,
    optimizer: optax.GradientTransformation | None,
    steps: int,
    report: Callable[[int], object],
) -> Refinement:
    """Descend in rounds on a fixed rule, and check each round's best model on a fresh one."""

    def run_from(
        origin: System, kernels: Kernels
    ) -> tuple[_Setting, Iterator[tuple[PyTree, float]]]:
        setting = _Setting(kernels, origin, judge.weights)
        zero = {
            name: np.zeros(getattr(origin, name).shape, origin.dtype) for name in _moving(origin)
        }
        step = functools.partial(_step, setting, stable)
        return setting, descent(step, zero, optimizer, _FLAT)

    best = start
    setting, points = run_from(best, judge.kernels(best))
    least = judge.error(best)
    errors = [least]
    while visited := list(itertools.islice(points, min(_ROUND, steps + 1 - len(errors)))):
        errors += [error for _, error in visited]
        report(len(visited))
        offset, sampled = min(visited, key=lambda pair: pair[1])
        candidate = _model(setting, offset)[0]
        checked = judge.error(candidate) if np.isfinite(sampled) else np.inf
        has_gained = checked <= _WORTHWHILE_GAIN * least
        if checked < least:
            best, least = candidate, checked
        if checked > _RULE_MISFIT * sampled:  # A pole has moved between the samples.
            setting, points = run_from(best, judge.kernels(best, candidate))
        elif not has_gained:
            break
    return Refinement(best, History(np.array(errors)), least, errors[0])


def _ordinary(rom: System, limit: Interval) -> Realization:
    """The reduced model in first-order form, in its own coordinates."""
    if isinstance(rom, SecondOrderSystem) and not isinstance(rom.damping, ModalDamping):
        return Realization.of_structure(rom)
    return prepare(rom, limit, as_structure=False).model


def _moving(rom: System) -> tuple[str, ...]:
    """The matrices that descend."""
    if not isinstance(rom, SecondOrderSystem):
        return ("A", "B")
    damping_is_matrix = hasattr(rom.damping, "shape")
    return ("stiffness", "B", "damping") if damping_is_matrix else ("stiffness", "B")


@jax.jit
@precise
def _model(setting: _Setting, offset: dict[str, Array]) -> tuple[System, Array, Array]:
    """The moved model with its best outputs, its relative error, and whether it is stable."""
    kernels, origin, weights = setting
    rom = _moved(origin, offset)
    model = weighted(_ordinary(rom, kernels.grid.interval), weights)
    if model.kept is not None or has_acceleration(rom):  # More than C and M then hold the outputs.
        return rom, kernels.relative_error(model), model.is_stable()
    model, error = kernels.fitted(model)
    outputs = (
        model.outputs
        if weights is None
        else model.outputs.weighted(1 / safe_divisor(weights.outputs))
    )
    C = outputs.C
    M = outputs.projected(jnp.eye(model.size, dtype=model.dtype))
    if not isinstance(rom, SecondOrderSystem):
        return replace(rom, C=C, M=M), error, model.is_stable()
    n = len(rom.B)
    terms = {
        "M": None if M is None else M[:, :n, :n],
        "M_velocity": None if M is None else M[:, n:, n:],
    }
    rom = replace(rom, C=C[:, :n], velocity=C[:, n:], **terms)
    return (
        rom,
        kernels.relative_error(weighted(_ordinary(rom, kernels.grid.interval), weights)),
        model.is_stable(),
    )


def _moved(origin: System, offset: dict[str, Array]) -> System:
    """Each entry moves in a natural unit, which evens out the curvature."""
    gains = jnp.linalg.norm(origin.B, axis=1, keepdims=True)
    moved = {"B": safe_divisor(gains + 0.01 * gains.max()) * offset["B"]}
    if isinstance(origin, SecondOrderSystem):  # A congruence keeps symmetry and definiteness.
        changes = {name: identity_like(X) + 0.1 * X for name, X in offset.items() if name != "B"}
        return replace(
            origin,
            B=origin.B + moved["B"],
            **{name: T.T @ dense(getattr(origin, name)) @ T for name, T in changes.items()},
        )
    assert isinstance(origin, LQOSystem)
    A = dense(origin.A)
    # Algebraic states, which have a zero in E, stay as they are.
    free = jnp.ones(origin.order) if origin.E is None else dense(origin.E).diagonal()
    rates = (free * jnp.sqrt(safe_divisor(xp.abs(A).max(0) + xp.abs(A).max(1)))).astype(A.dtype)
    return replace(
        origin,
        A=A + 0.1 * rates[:, None] * rates * offset["A"],
        B=origin.B + (rates > 0)[:, None] * moved["B"],
    )


@functools.partial(jax.jit, static_argnums=(1, 2))
@precise
def _step(
    setting: _Setting, stable: bool, optimizer: Optimizer, offset: PyTree, state: PyTree
) -> tuple[PyTree, PyTree, Array]:
    def log_error(offset: PyTree) -> Array:
        _, error, is_stable = _model(setting, offset)
        return jnp.where(is_stable | (not stable), jnp.log(error), jnp.inf)

    offset, state, value = optimizer_step(log_error, optimizer, offset, state)
    return offset, state, jnp.exp(value)
