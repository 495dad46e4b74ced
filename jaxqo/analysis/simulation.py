"""Outputs over time."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqo._support.checks import count, real_array
from jaxqo._support.tracing import has_tracer, is_traced, precise
from jaxqo.analysis.steppers import INPUT_NODES, is_exact, stepper
from jaxqo.errors import ConvergenceWarning, OptionError, warn
from jaxqo.linalg.pencil.layouts import release_factorisations
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.rules import gauss_legendre
from jaxqo.linalg.small import epsilon
from jaxqo.linalg.sparse.matrix import rescaled
from jaxqo.models.system import LQOSystem, Outputs, require_system
from jaxqo.solvers.problem import Problem

_MOST_STEPS = 2**18
_TRACED_SUBSTEPS = 4


@precise
def simulate(system: LQOSystem, u: Any, times: Any, *, substeps: int | None = None) -> Array:
    """`y = C x + D u + xᵀ M_k x` at the times, from rest at the first; shape `(len(times), p)`.

    Dense and block-diagonal models are stepped with their exponential, which is exact however stiff
    or oscillatory they are. Other sparse models use an L-stable method of order 9.

    Args:
        system: The model.
        u: A function of one time, returning `m` values; or samples of shape `(len(times), m)`,
            which are joined by straight lines.
        times: Increasing. Even spacing is much the fastest.
        substeps: Steps between two times. By default they are doubled until the output settles.
            Under a trace the default is 4, and a banded or general sparse model needs a value.

    Example:
        >>> lag = jq.LQOSystem([[-1.0]], [[1.0]], M=[[1.0]])
        >>> round(float(simulate(lag, lambda t: 1.0, [0, 1])[-1, 0]), 8)  # (1 − 1/e)²
        0.3995764
    """
    require_system("system", system)
    substeps = count("substeps", substeps)
    times = real_array("times", times, system.dtype)
    known_times = not has_tracer(times)
    if times.ndim != 1 or len(times) < 2 or (known_times and np.any(np.diff(times) <= 0)):
        raise OptionError("times must be a flat array of at least two increasing values.")
    noise = 4 * epsilon(system.dtype)
    even = bool(known_times and np.ptp(np.diff(times)) <= noise * abs(times).max())
    signal = _Signal(u, times, system)
    traced = is_traced(system, times, signal.at_times)
    problem = Problem.of(system, None)
    outputs = _rescaled(Outputs.of(system), problem.units.states)

    def run(substeps: int) -> Array:
        return _march(problem.operator, problem.B, outputs, times, *signal.sampled(substeps), even)

    exact = is_exact(problem.operator)
    if substeps or (exact and not callable(u)):
        return run(substeps or 1)
    if traced:
        if not exact:
            raise OptionError("Under jit, vmap or grad, a sparse model needs substeps; pass it.")
        return run(_TRACED_SUBSTEPS)
    try:
        return _until_settled(run, len(times), epsilon(system.dtype) ** 0.45)
    finally:
        release_factorisations()


def _until_settled(run: Any, steps: int, tol: float) -> Array:
    substeps, y = 1, run(1)
    while True:
        substeps *= 2
        before, y = np.asarray(y), run(substeps)
        sizes = np.maximum(abs(np.asarray(y)).max(0), np.finfo(before.dtype).tiny)
        change = (abs(np.asarray(y) - before).max(0) / sizes).max()
        if change <= tol:
            return y
        if not np.isfinite(change):
            warn("The output overflows, since the model is unstable; simulate a shorter time.")
            return y
        if substeps * steps >= _MOST_STEPS or substeps >= 1024:
            warn(
                f"simulate did not settle: the output still changes by {change:.1e} at {substeps} "
                "substeps. Use more times, and put one at each jump of the input.",
                ConvergenceWarning,
            )
            return y


class _Signal:
    """The input, given as a function or as samples."""

    def __init__(self, u: Any, times: Any, system: LQOSystem):
        self.u, self.times, self.inputs, self.dtype = u, times, system.inputs, system.dtype
        self.at_times = self._evaluate(times) if callable(u) else self._shaped(u, len(times))

    def sampled(self, substeps: int) -> tuple[Any, Any]:
        """Values at the times, and at the Gauss nodes of each substep."""
        nodes = (np.arange(substeps)[:, None] + gauss_legendre(INPUT_NODES)[0]) / substeps
        nodes = nodes.astype(self.dtype)
        if callable(self.u):
            times = self.times[:, None, None]
            values = self._evaluate((times[:-1] + nodes * (times[1:] - times[:-1])).ravel())
            return self.at_times, values.reshape(-1, *nodes.shape, self.inputs)
        ends = self.at_times[:, None, None, :]
        return self.at_times, ends[:-1] + nodes[:, :, None] * (ends[1:] - ends[:-1])

    def _evaluate(self, times: Any) -> Any:
        try:
            values: Any = jax.vmap(lambda t: jnp.asarray(self.u(t)))(times)
        except (TypeError, ValueError):  # It uses NumPy or Python's own control flow.
            if has_tracer(times):
                raise
            values = [self.u(t) for t in times]
        return self._shaped(values, len(times))

    def _shaped(self, values: Any, length: int) -> Any:
        values = real_array("u", values, self.dtype)
        if values.shape != (length, self.inputs) and (values.shape, self.inputs) != ((length,), 1):
            raise OptionError(
                f"u gives shape {values.shape} for {length} times; it must give {self.inputs} "
                f"value(s) at each time, of shape ({length}, {self.inputs})."
            )
        return values.reshape(length, self.inputs)


@jax.jit
def _rescaled(outputs: Outputs, scale: Array) -> Outputs:
    M = tuple(None if M is None else rescaled(M, scale, scale) for M in outputs.M)
    return Outputs(outputs.C * scale, M, outputs.D)


@functools.partial(jax.jit, static_argnums=6)
@precise
def _march(
    operator: Operator,
    B: Array,
    outputs: Outputs,
    times: Array,
    u: Array,
    within: Array,
    even: bool,
) -> Array:
    substeps = within.shape[1]
    shared = (
        stepper(operator, B, (times[-1] - times[0]) / (len(within) * substeps)) if even else None
    )

    def advance(x: Array, interval: Any) -> tuple[Array, Array]:
        length, within, u = interval
        step = shared or stepper(operator, B, length / substeps)
        x = lax.scan(lambda x, u: (step(x, u), None), x, within)[0]
        return x, outputs(x[:, 0], u)

    rest = jnp.zeros((len(B), 1), B.dtype)
    y = lax.scan(
        advance if even else jax.checkpoint(advance), rest, (jnp.diff(times), within, u[1:])
    )[1]
    return jnp.vstack([outputs.D @ u[0], y])
