"""What `tune` minimises, as a pure function of unconstrained parameters, and one step on it."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxqo._support.checks import count
from jaxqo._support.tracing import evolve, is_traced, pytree, static
from jaxqo.analysis.kernels import Kernels, reference_kernels
from jaxqo.errors import JaxqoWarning, OptionError
from jaxqo.intervals import Interval, working_interval
from jaxqo.linalg.pencil.operator import sparse_if_thin
from jaxqo.linalg.small import nonzero
from jaxqo.models.system import LQOSystem, require_system
from jaxqo.optimize.descent import optimizer_step
from jaxqo.reduction.gramians import gramians
from jaxqo.reduction.results import Reduction
from jaxqo.reduction.truncation import reduce
from jaxqo.solvers.base import Solver
from jaxqo.solvers.laguerre.solver import Laguerre

Parameters = dict[str, Any]
Loss = Callable[[Reduction], Any]
_TUNABLE = ("alpha", "damping", "interval")


@pytree
class Objective:
    """`objective(parameters)` reduces a model and returns the loss. Build one with `Objective.of`.

    Every parameter is zero at the start, and any real value is valid:

        α = α₀ exp(alpha)                        low = max(0, low₀ + width₀ lower)
        σ = σ₀ exp(damping)                      high = low + width₀ exp(upper)

    An infinite end stays infinite.
    """

    system: LQOSystem
    solver: Any
    target: Interval | None
    kernels: Kernels | None  # Of the full model on the target, for the default loss.
    order: int = static()
    over: tuple[str, ...] = static()
    loss: Loss | None = static()

    @classmethod
    def of(
        cls,
        system: LQOSystem,
        order: int,
        target: Interval | None,
        *,
        solver: Solver | None = None,
        over: str | Sequence[str] = ("alpha", "interval"),
        loss: Loss | None = None,
    ) -> "Objective":
        """Plan the solver and sample the full model. The arguments are those of `tune`."""
        require_system("system", system)
        order, over = (
            count("order", order, False),
            (over,) if isinstance(over, str) else tuple(over),
        )
        if is_traced(system, target, solver):
            raise OptionError("Plan outside jit, vmap and grad; only tune_step can be traced.")
        if not set(over) <= set(_TUNABLE):
            raise OptionError(f"over may name {', '.join(_TUNABLE)}, not {over}.")
        if loss is not None and not callable(loss):
            raise OptionError("loss must be a function from a Reduction to one number.")
        if solver is None and (target is None or "interval" not in over):
            solver = Laguerre()
        starts = {"interval": target} | {name: getattr(solver, name, None) for name in _TUNABLE[:2]}
        applies = {"interval": target is not None, "alpha": isinstance(solver, Laguerre)}
        if not (tuned := tuple(name for name in over if applies.get(name, starts[name]))):
            raise OptionError(
                f"There is nothing to tune over {over}: alpha needs a Laguerre solver, damping "
                "one with a positive damping, and interval a target that is not None."
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxqoWarning)  # A poor start is why one tunes.
            planned = gramians(system, target, solver=solver).solver
        if isinstance(solver, Laguerre) and planned.terms == solver.terms:  # type: ignore[attr-defined]
            planned = evolve(planned, rank=solver.rank)  # The rank at a poor α is too low.
        E = None if system.E is None else sparse_if_thin(system.E)
        system = evolve(system, A=sparse_if_thin(system.A), E=E)
        kernels = reference_kernels(system, target) if loss is None else None
        return cls(system, planned, target, kernels, order, tuned, loss)

    def start(self) -> Parameters:
        """The parameters of the given solver and target."""
        zero = np.zeros((), self.system.dtype)
        parameters = {name: zero for name in self.over if name != "interval"}
        if self.target is not None and "interval" in self.over:
            parameters |= dict.fromkeys(
                ("lower", "upper"), np.zeros_like(self.target.ends[0], zero.dtype)
            )
        return parameters

    def settings(self, parameters: Parameters) -> tuple[Any, Interval | None]:
        """The solver and the interval that the parameters stand for."""
        names = [name for name in ("alpha", "damping") if name in parameters]
        fields = {name: getattr(self.solver, name) * jnp.exp(parameters[name]) for name in names}
        solver = evolve(self.solver, **fields)
        if "lower" not in parameters:
            return solver, self.target
        low, high = working_interval(self.target, self.system.dtype).ends
        width = jnp.where(jnp.isinf(high), nonzero(low), high - low)
        low = jnp.maximum(low + width * parameters["lower"], 0)
        high = jnp.where(jnp.isinf(high), jnp.inf, low + width * jnp.exp(parameters["upper"]))
        return solver, jax.tree.unflatten(jax.tree.structure(self.target), [low, high])

    def __call__(self, parameters: Parameters) -> Array:
        solver, interval = self.settings(parameters)
        reduction = reduce(self.system, self.order, interval, solver=solver)
        if self.kernels is not None:
            return self.kernels.relative_error(reduction.rom, reduction.info.stable)
        assert self.loss is not None
        loss = jnp.asarray(self.loss(reduction))
        if loss.shape or not jnp.issubdtype(loss.dtype, jnp.floating):
            raise OptionError(f"loss must return one real number, not {loss.dtype}{loss.shape}.")
        return loss


@functools.partial(jax.jit, static_argnums=1)
def tune_step(
    objective: Objective,
    optimizer: optax.GradientTransformation,
    parameters: Parameters,
    state: Any,
) -> tuple[Parameters, Any, Array]:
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
