"""Bounds on the output error, each refused where it does not hold."""

import warnings
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqo._support.checks import positive
from jaxqo._support.tracing import has_tracer, is_traced
from jaxqo.analysis.frequency import frequency_response
from jaxqo.analysis.norms import h2_error, require_comparable
from jaxqo.errors import IntervalError, ModelError, OptionError, OrderWarning
from jaxqo.intervals import TimeInterval
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.pencil.spectrum import poles, require_stable
from jaxqo.linalg.small import epsilon
from jaxqo.models.system import LQOSystem
from jaxqo.reduction.gramians import gramians
from jaxqo.reduction.truncation import truncate


def error_bound(
    system: LQOSystem,
    rom: LQOSystem,
    input_norm: Any,
    interval: Any = None,
    *,
    norm: Literal["peak", "l2"] = "peak",
) -> Array:
    """`sup_t ‖y − y_r‖ ≤ ‖G − G_r‖ √(‖u‖² + ‖u‖⁴)`, for any input of L2 norm `input_norm`.

    It holds for any two models with the same `D`, both starting from rest: over all time if both
    are stable, and on `[0, T]` with the limited norm. For two linear models the term `‖u‖⁴` drops.

    With `norm="l2"`, it is the classical `‖y − y_r‖₂ ≤ 2 (σ_{r+1} + … + σ_n) ‖u‖₂`, which holds
    only if `system` is linear and `rom` is its balanced truncation over all time.

    Raises:
        IntervalError: For a band, a union or a later start, where no such bound exists.
        ModelError: If the models do not meet the conditions.
    """
    require_comparable(system, rom)
    input_norm = positive("input_norm", input_norm, allow_zero=True)
    if norm not in ("peak", "l2"):
        raise OptionError(f'norm must be "peak" or "l2", not {norm!r}.')
    if interval is not None and (
        not isinstance(interval, TimeInterval)
        or np.size(interval.start) != 1
        or (not has_tracer(interval.start) and interval.start != 0)
    ):
        raise IntervalError(
            f"No bound holds on {interval}, since the output depends on all of the kernel's past. "
            "Use TimeInterval(0, T) or None."
        )
    if norm == "l2":
        return jnp.asarray(_hankel_bound(system, rom, interval) * input_norm, system.dtype)
    if not has_tracer(system.D, rom.D) and not np.allclose(system.D, rom.D, rtol=1e-12, atol=0):
        raise ModelError(
            "The models differ in D, so a short, tall input makes the error as large as one likes. "
            "Reduce without match_steady_state."
        )
    if not is_traced(rom, interval) and (interval is None or interval.endless):
        require_stable(Operator.of(rom.A, rom.E))
    linear = system.M is None and rom.M is None
    bound = (
        h2_error(system, rom, interval)
        * input_norm
        * jnp.sqrt(1 + (0 if linear else input_norm**2))
    )
    # A trace cannot raise, so there the conditions decide between the bound and infinity.
    holds = jnp.allclose(system.D, rom.D, rtol=1e-12, atol=0) & (
        interval is None or interval.start == 0
    )
    return jnp.where(holds, bound, jnp.inf)


def _hankel_bound(system: LQOSystem, rom: LQOSystem, interval: Any) -> float:
    if system.M is not None or interval is not None or is_traced(system, rom):
        raise ModelError(
            'norm="l2" is for a linear system (M=None) over all time, outside jit. Use norm="peak".'
        )
    solved = gramians(system)
    sizes = abs(poles(Operator.of(rom.A, rom.E)))
    frequencies = np.geomspace(sizes.min() / 3, sizes.max() * 3, 2 * rom.order + 4)
    response = np.asarray(frequency_response(rom, frequencies))
    for match in (False, True):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", OrderWarning)
            expected = truncate(system, solved, rom.order, match_steady_state=match)
        values = np.asarray(expected.singular_values)
        noise = max(solved.info.error_estimate, epsilon(system.dtype) ** 0.75) * values[0]
        bound = 2 * (values[rom.order :].sum() + noise)
        gap = abs(response - np.asarray(frequency_response(expected.rom, frequencies))).max()
        if gap <= 1e-3 * bound + noise:
            return float(bound)
    raise ModelError(
        'rom is not the balanced truncation of this system, so norm="l2" does not hold. Use '
        'norm="peak".'
    )
