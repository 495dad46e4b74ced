"""What `tune` minimises, as a pure function of unconstrained parameters, and one step on it."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxqo._support.arrays import as_type, on_host, precise, to_host
from jaxqo._support.tracing import is_traced, pytree, replace, static
from jaxqo._support.types import Array, Flag, PyTree, Real
from jaxqo.analysis.kernels import Kernels
from jaxqo.analysis.reference import Reference
from jaxqo.balancing.gramians import gramians
from jaxqo.errors import JaxqoWarning, OptionError
from jaxqo.intervals import Interval, working_interval
from jaxqo.linalg.small import safe_divisor
from jaxqo.linalg.sparse.cache import cached_factors
from jaxqo.linalg.sparse.matrix import sparse_if_thin
from jaxqo.models.base import System, require_system
from jaxqo.models.realization import Realization
from jaxqo.models.system import LQOSystem
from jaxqo.optimize.descent import optimizer_step
from jaxqo.preparation.pipeline import prepare
from jaxqo.preparation.prepared import weighted
from jaxqo.reduction.reduce import reduce
from jaxqo.reduction.results import Reduction
from jaxqo.solvers.base import Solver
from jaxqo.solvers.laguerre.solver import Laguerre
from jaxqo.solvers.plan import Weights

Parameters = dict[str, Array]
Loss = Callable[[Reduction], Real]
_GRAMIAN_OPTIONS = ("preserve_stability", "unstable", "initial", "input_weights", "output_weights")
_OPTIONS = ("error", "match_steady_state", "second_order", *_GRAMIAN_OPTIONS)
_TUNABLE = ("alpha", "damping", "interval")


@pytree
class Objective:
    """`objective(parameters)` reduces a model and returns the loss. Build one with `Objective.of`.

    Every parameter is zero at the start, and any real value is valid:

        α = α₀ exp(alpha)                        low = max(0, low₀ + width₀ lower)
        σ = σ₀ exp(damping)                      high = low + width₀ exp(upper)

    An infinite end stays infinite.
    """

    system: System
    solver: Solver
    target: Interval | None
    kernels: Kernels | None  # Of the full model on the target, for the default loss.
    order: int = static()
    over: tuple[str, ...] = static()
    loss: Loss | None = static()
    flags: tuple[tuple[str, bool | str], ...] = static(default=())  # Options of `reduce`.
    arrays: PyTree = None  # Those of its options that hold numbers.
    stays_stable: bool = static(default=False)
    weights: Weights | None = None  # Of the inputs and outputs, in the default loss.

    @classmethod
    def of(
        cls,
        system: System,
        order: int | None,
        target: Interval | None,
        *,
        solver: Solver | None = None,
        over: str | Sequence[str] = ("alpha", "interval"),
        loss: Loss | None = None,
        **options: Any,
    ) -> "Objective":
        """Plan the solver and sample the full model. The arguments are those of `tune`."""
        require_system("system", system)
        over = (over,) if isinstance(over, str) else tuple(over)
        _check_arguments(over, loss, options)
        if is_traced(system, target, solver):
            raise OptionError("Plan outside jit, vmap and grad; only tune_step can be traced.")
        if solver is None and not ("interval" in over and _has_ends(target)):
            solver = Laguerre()
        tuned = _tunable(over, target, solver)

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxqoWarning)  # A poor start is why one tunes.
            first = reduce(system, order, target, solver=solver, **options)
        planned = first.solver
        if options.pop("error", None) is not None:
            order = max(cast(int, first.info.order), 1)
        if isinstance(solver, Laguerre) and cast(Laguerre, planned).terms == solver.terms:
            planned = replace(planned, rank=solver.rank)  # The rank at a poor α is too low.
        if isinstance(system, LQOSystem):
            E = None if system.E is None else sparse_if_thin(system.E)
            system = replace(system, A=sparse_if_thin(system.A), E=E)

        flags = {name: x for name, x in options.items() if isinstance(x, bool | str)}
        arrays = {
            name: np.asarray(x)
            for name, x in options.items()
            if name not in flags and x is not None
        }
        objective = cls(
            system=system,
            solver=planned,
            target=target,
            kernels=None,
            order=cast(int, order),
            over=tuned,
            loss=loss,
            flags=tuple(flags.items()),
            arrays=arrays,
            stays_stable=bool(first.info.stable),
        )
        return objective if loss is not None else objective._with_default_loss(options)

    def _with_default_loss(self, options: dict[str, Any]) -> "Objective":
        """With samples of the full model on the target, in the weights of the reduction."""
        system = self.system
        limit = working_interval(self.target, system.dtype)
        if options.get("unstable") == "keep" and limit.error_needs_stability:
            raise OptionError(
                'With unstable="keep", tune needs a band, a finite time interval or a loss.'
            )
        objective = self
        if any(options.get(name) is not None for name in ("input_weights", "output_weights")):
            deciding = {name: x for name, x in options.items() if name in _GRAMIAN_OPTIONS}
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", JaxqoWarning)
                found = gramians(system, self.target, solver=self.solver, **deciding)
            columns, rows = cast(Weights, found._balanced.prepared.weights)
            objective = replace(self, weights=Weights(columns[: system.inputs], rows))
        with on_host(), cached_factors():
            kernels = Reference(objective.judged(to_host(system), True), limit).kernels()
        return replace(objective, kernels=as_type(kernels, system.dtype))

    def judged(self, system: System, as_structure: bool = False) -> Realization:
        """A model with the weights that its error is measured in."""
        limit = working_interval(self.target, system.dtype)
        return weighted(prepare(system, limit, as_structure=as_structure).model, self.weights)

    def reduction(self, solver: Solver, interval: Interval | None) -> Reduction:
        """The reduction with these settings."""
        options: dict[str, Any] = dict(self.flags) | (self.arrays or {})
        return reduce(self.system, self.order, interval, solver=solver, **options)

    def start(self) -> Parameters:
        """The parameters of the given solver and target."""
        zero = np.zeros((), self.system.dtype)
        parameters: Parameters = {name: zero for name in self.over if name != "interval"}
        if self.target is not None and "interval" in self.over:
            parameters |= dict.fromkeys(
                ("lower", "upper"), np.zeros_like(self.target.ends[0], zero.dtype)
            )
        return parameters

    def settings(self, parameters: Parameters) -> tuple[Solver, Interval | None]:
        """The solver and the interval that the parameters stand for."""
        names = [name for name in ("alpha", "damping") if name in parameters]
        fields = {name: getattr(self.solver, name) * jnp.exp(parameters[name]) for name in names}
        solver = replace(self.solver, **fields)
        if "lower" not in parameters:
            return solver, self.target
        low, high = working_interval(self.target, self.system.dtype).ends
        width = jnp.where(jnp.isinf(high), safe_divisor(jnp.asarray(low)), high - low)
        low = jnp.maximum(low + width * parameters["lower"], 0)
        high = jnp.where(jnp.isinf(high), jnp.inf, low + width * jnp.exp(parameters["upper"]))
        return solver, jax.tree.unflatten(jax.tree.structure(self.target), [low, high])

    @precise
    def __call__(self, parameters: Parameters) -> Array:
        reduction = self.reduction(*self.settings(parameters))
        strict = self.stays_stable or (
            self.kernels is not None and self.kernels.grid.interval.error_needs_stability
        )
        usable = cast(Flag, reduction.info.stable) | (not strict)
        if self.kernels is not None:
            return jnp.where(
                usable, self.kernels.relative_error(self.judged(reduction.rom)), jnp.inf
            )
        assert self.loss is not None
        loss = jnp.asarray(self.loss(reduction))
        if loss.shape or not jnp.issubdtype(loss.dtype, jnp.floating):
            raise OptionError(f"loss must return one real number, not {loss.dtype}{loss.shape}.")
        return jnp.where(usable, loss, jnp.inf)


def _check_arguments(over: tuple[str, ...], loss: Loss | None, options: dict[str, Any]) -> None:
    if unknown := set(options) - set(_OPTIONS):
        raise OptionError(
            f"{unknown.pop()} is no option of tune; those of reduce are {', '.join(_OPTIONS)}."
        )
    if not set(over) <= set(_TUNABLE):
        raise OptionError(f"over may name {', '.join(_TUNABLE)}, not {over}.")
    if loss is not None and not callable(loss):
        raise OptionError("loss must be a function from a Reduction to one number.")


def _has_ends(target: Interval | None) -> bool:
    """Whether the target has ends to move. A spectrum is the load, and stays as it is."""
    return target is not None and not getattr(target, "is_spectrum", False)


def _tunable(
    over: tuple[str, ...], target: Interval | None, solver: Solver | None
) -> tuple[str, ...]:
    """Those of the names that this solver and target have."""
    exists = {
        "interval": _has_ends(target),
        "alpha": isinstance(solver, Laguerre),
        "damping": bool(getattr(solver, "damping", None)),
    }
    names = tuple(name for name in over if exists[name])
    if not names:
        raise OptionError(
            f"There is nothing to tune over {over}: alpha needs a Laguerre solver, damping "
            "one with a positive damping, and interval a band or a time interval."
        )
    return names


@functools.partial(jax.jit, static_argnums=1)
def tune_step(
    objective: Objective,
    optimizer: optax.GradientTransformation,
    parameters: Parameters,
    state: PyTree,
) -> tuple[Parameters, PyTree, Array]:
    """One step of descent: the next parameters and optimizer state, and the loss before the step.

    The default loss spans many decades, so the optimizer sees its logarithm.

    Example:
        >>> import optax
        >>> system, target = jq.benchmarks.mass_spring_damper(4), jq.TimeInterval(0, 5)
        >>> objective = Objective.of(system, 4, target, solver=jq.Laguerre(9.0, 8), over="alpha")
        >>> optimizer, parameters = optax.adam(0.1), objective.start()
        >>> state, losses = optimizer.init(parameters), []
        >>> for _ in range(5):
        ...     parameters, state, loss = tune_step(objective, optimizer, parameters, state)
        ...     losses.append(loss)
        >>> bool(losses[-1] < losses[0])
        True
    """
    if objective.loss is not None:
        return optimizer_step(objective, optimizer, parameters, state)
    parameters, state, value = optimizer_step(
        lambda p: jnp.log(objective(p)), optimizer, parameters, state
    )
    return parameters, state, jnp.exp(value)
