"""Outputs over time."""

from typing import cast

import numpy as np

from jaxqo._support.arrays import (
    as_type,
    on_host,
    precise,
    to_device,
    to_host,
    xp,
)
from jaxqo._support.checks import optional_count, real_array
from jaxqo._support.limits import MAX_EXPONENTIAL_STATES, MAX_LAST_EXPONENTIAL_STATES
from jaxqo._support.placement import on_device_of
from jaxqo._support.threads import one_pool
from jaxqo._support.tracing import has_tracer, is_traced, replace
from jaxqo._support.types import Array, MatrixLike
from jaxqo.analysis.marching import (
    DEFAULT_SUBSTEPS,
    by_recursion,
    on_adaptive_steps,
    on_fixed_steps,
)
from jaxqo.analysis.reference import equilibrated, krylov_surrogate
from jaxqo.analysis.signals import Input, Signal
from jaxqo.analysis.steppers import is_exact
from jaxqo.errors import ConvergenceWarning, OptionError, warn
from jaxqo.intervals import working_interval
from jaxqo.intervals.band import Unlimited
from jaxqo.intervals.base import Interval
from jaxqo.intervals.time import TimeInterval
from jaxqo.linalg.small import epsilon, safe_divisor
from jaxqo.linalg.sparse.cache import cached_factors
from jaxqo.models.base import System, require_system
from jaxqo.models.realization import Realization
from jaxqo.models.system import LQOSystem
from jaxqo.preparation.constraints import formed_part
from jaxqo.preparation.pipeline import initial_states, needs_modes, prepare
from jaxqo.preparation.splitting import split_pencil
from jaxqo.preparation.structures.basis import known_structure

# As powers of the machine epsilon: the accuracy that is sought of a model which stands in for the
# user's, and the least that is accepted.
_SOUGHT_ACCURACY = 0.6
_ACCEPTED_ACCURACY = 0.36
_SETTLING_SUBSTEPS = (2, 8, 32, 128)


@precise
def simulate(
    system: System,
    u: Input,
    times: MatrixLike,
    x0: MatrixLike | None = None,
    *,
    jumps: MatrixLike | None = None,
    substeps: int | None = None,
) -> Array:
    """`y = C x + D u + xᵀ M_k x` at the times, from `x0` at the first; shape `(len(times), p)`.

    Steps use the exponential, which is exact however stiff or oscillatory the model is; a large
    sparse model is projected first. They are halved until polynomials follow the input, which is
    probed at 65 536 times (8192 if it does not run under `jit`).

    Args:
        system: The model.
        u: A function of one time, returning `m` values; or samples of shape `(len(times), m)`,
            which are joined by straight lines, or held in discrete time.
        times: Increasing. Even spacing is the fastest. In discrete time, they lie on samples.
        x0: The first state, by default rest. That of a structure is `[q, q']`.
        jumps: Times at which `u` jumps or a short pulse begins or ends. Differentiable.
        substeps: A fixed number of steps between two times. Under a trace the default is 4, and a
            banded or general sparse model needs a value, for an L-stable method of order 9.

    Example:
        >>> lag = jq.LQOSystem([[-1.0]], [[1.0]], M=[[1.0]])
        >>> round(float(simulate(lag, lambda t: 1.0, [0, 1])[-1, 0]), 8)  # (1 − 1/e)²
        0.3995764
    """
    require_system("system", system)
    substeps = optional_count("substeps", substeps)
    grid = real_array("times", times, system.dtype)
    if grid.ndim != 1 or len(grid) < 2 or (not has_tracer(grid) and np.any(np.diff(grid) <= 0)):
        raise OptionError("times must be a flat array of at least two increasing values.")
    breaks = real_array("jumps", [] if jumps is None else jumps, system.dtype).ravel()
    with on_host(False):
        signal = Signal(u, grid, system.inputs)
        concrete = not (signal.is_traced or is_traced(system, x0, breaks))

    if concrete:
        with on_host(), cached_factors(), one_pool():
            y = _concrete_response(to_host(system), signal, x0, breaks, substeps)
    else:
        with on_host(False), cached_factors(), one_pool():
            y = _traced_response(system, signal, x0, breaks, substeps)
    if concrete and not np.isfinite(y).all():
        warn("The output overflows, since the model is unstable; simulate a shorter time.")
    with on_device_of(system if concrete else None):
        return to_device(y.astype(system.dtype))


def _concrete_response(
    system: System, signal: Signal, x0: MatrixLike | None, breaks: Array, substeps: int | None
) -> Array:
    state = _checked_state(system, x0, signal)
    if system.dt is not None:
        return by_recursion(prepare(system, Unlimited(), initial=state).model, signal)
    window = working_interval(TimeInterval(0, float(signal.times[-1] - signal.times[0])), float)
    if state is None and _resists_splitting(system, window):
        # Radau's steps need no inverse of E.
        whole = Realization.of(cast(LQOSystem, system))
        if substeps:
            return on_fixed_steps(whole, signal, breaks, substeps)
        return _until_settled(whole, signal, breaks)
    if substeps:
        model = prepare(system, Unlimited(), initial=state, as_structure=False).model
        return on_fixed_steps(model, signal, breaks, substeps)
    return on_adaptive_steps(_exponentiable(system, window, state), signal, np.asarray(breaks))


def _traced_response(
    system: System, signal: Signal, x0: MatrixLike | None, breaks: Array, substeps: int | None
) -> Array:
    """On fixed steps. It is NaN if the default steps are too long for the input."""
    state = _checked_state(system, x0, signal)
    modal = has_tracer(system) and needs_modes(system)
    model = prepare(system, Unlimited(), initial=state, as_structure=modal).model
    if system.dt is not None:
        return by_recursion(model, signal)
    y = on_fixed_steps(model, signal, breaks, substeps)
    if substeps is not None or signal.function is None:
        return y
    return xp.where(signal.follows_on_default_steps(breaks, DEFAULT_SUBSTEPS), y, xp.nan)


def _checked_state(system: System, x0: MatrixLike | None, signal: Signal) -> Array | None:
    if x0 is None:
        return None
    state = initial_states("x0", system, x0, signal.at_times[0])
    if state.shape[1] != 1:
        raise OptionError("x0 must be one state; use jax.vmap for several.")
    return state


def _resists_splitting(system: System, window: Interval) -> bool:
    """Whether a singular `E` hides its constraints, or removing them would lose digits."""
    if not isinstance(system, LQOSystem) or system._singularity is None:
        return False
    if known_structure(system, system.B):
        return False
    model = Realization.of(system)
    if is_exact(model.pencil):
        return False
    split = split_pencil(system, model)
    if split is None:
        return True
    lost = formed_part(split.pencil, split.left.T @ model.B, window, False)[1]
    return bool(lost > epsilon(model.dtype) ** _ACCEPTED_ACCURACY)


def _until_settled(model: Realization, signal: Signal, breaks: Array) -> Array:
    """On ever shorter steps, until the output stays the same."""
    y = on_fixed_steps(model, signal, breaks, _SETTLING_SUBSTEPS[0])
    for substeps in _SETTLING_SUBSTEPS[1:]:
        before = y
        y = on_fixed_steps(model, signal, breaks, substeps)
        change = xp.abs(y - before).max() / safe_divisor(xp.abs(y).max())
        if change < epsilon(model.dtype) ** 0.35:  # The shorter steps are far better than that.
            return y
    warn(
        f"simulate did not settle: the output still changes by {change:.0e}. Use more times.",
        ConvergenceWarning,
    )
    return y


def _exponentiable(system: System, window: Interval, state: Array | None) -> Realization:
    """A dense or block-diagonal model in float64 with the same response, if there is one."""
    system, state = as_type((system, state), np.float64)
    sought = epsilon(float) ** _SOUGHT_ACCURACY
    accepted = epsilon(float) ** _ACCEPTED_ACCURACY
    prepared = prepare(system, window, initial=state, tol=sought)
    if prepared.error > accepted and system.order <= MAX_LAST_EXPONENTIAL_STATES:
        prepared = prepare(system, window, initial=state, as_structure=False)

    model = equilibrated(prepared.model)
    error = prepared.error
    if not is_exact(model.pencil) and model.size > MAX_EXPONENTIAL_STATES:
        projected, error = krylov_surrogate(model, window, sought)
        if error < accepted or model.size > MAX_LAST_EXPONENTIAL_STATES:
            model = projected
        else:
            error = 0.0
    if error > accepted:
        warn(
            f"simulate may be off by {error:.0e}: the modes are too many or too far apart. "
            "Simulate a shorter time, or pass substeps.",
            ConvergenceWarning,
        )
    return model if is_exact(model.pencil) else replace(model, pencil=model.pencil.densified())
