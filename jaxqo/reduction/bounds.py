"""Bounds on the output error, each refused where it does not hold."""

import warnings
from typing import Literal

import numpy as np

from jaxqo._support.arrays import to_device, xp
from jaxqo._support.checks import positive
from jaxqo._support.entry_points import entry_point
from jaxqo._support.limits import MAX_DENSE_STATES
from jaxqo._support.tracing import has_tracer, is_traced
from jaxqo._support.types import Array, Real
from jaxqo.analysis.frequency import frequency_response
from jaxqo.analysis.moments import has_acceleration
from jaxqo.analysis.norms import h2_error
from jaxqo.balancing.gramians import gramians
from jaxqo.errors import IntervalError, JaxqoWarning, ModelError, OptionError, PrecisionError
from jaxqo.intervals import working_interval
from jaxqo.intervals.base import Interval
from jaxqo.linalg.pencil.stability import require_stable
from jaxqo.linalg.small import epsilon
from jaxqo.models.base import System, require_comparable
from jaxqo.preparation.first_order import first_order
from jaxqo.preparation.pipeline import finite_poles, prepare
from jaxqo.reduction.reduce import truncate


@entry_point
def error_bound(
    system: System,
    rom: System,
    input_norm: Real,
    interval: Interval | None = None,
    *,
    norm: Literal["peak", "l2"] = "peak",
) -> Array:
    """`sup_t ‖y − y_r‖ ≤ ‖G − G_r‖ √(‖u‖² + ‖u‖⁴)`, for any input of L2 norm `input_norm`.

    It holds for any two models with the same `D`, both starting from rest: over all time if both
    are stable, and on `[0, T]` with the limited norm. For two linear models the term `‖u‖⁴` drops.

    In discrete time, `‖u‖²` is the sum over the samples.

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
    if interval is not None and not _starts_at_zero(interval):
        raise IntervalError(
            f"No bound holds on {interval}, since the output depends on all of the kernel's past. "
            "Use TimeInterval(0, T) or None."
        )
    if norm == "l2":
        bound = _hankel_bound(system, rom, interval) * input_norm
    else:
        bound = _peak_bound(system, rom, input_norm, interval)
    return to_device(xp.asarray(bound, system.dtype))


def _starts_at_zero(interval: Interval) -> bool:
    """Whether it may be one stretch of time from zero. A traced start is tested at run time."""
    if not (isinstance(interval, Interval) and interval.is_time):
        return False
    start = interval.ends[0]
    return np.size(start) == 1 and (has_tracer(start) or bool(start == 0))


def _peak_bound(system: System, rom: System, input_norm: Real, interval: Interval | None) -> Array:
    """By the Cauchy–Schwarz inequality on the kernels."""
    # An acceleration has a feedthrough that only the first-order form shows.
    system, rom = (first_order(X) if has_acceleration(X) else X for X in (system, rom))
    same_D = xp.allclose(system.D, rom.D, rtol=1e-12, atol=0)
    if not has_tracer(system.D, rom.D) and not np.allclose(system.D, rom.D, rtol=1e-12, atol=0):
        raise ModelError(
            "The models differ in D, so a short, tall input makes the error as large as one likes. "
            "Reduce without match_steady_state."
        )
    if not is_traced(system, rom, interval):
        limit = working_interval(interval, system.dtype)
        reduced = prepare(rom, limit, as_structure=False).model
        if reduced.kept is not None and system.is_quadratic:
            raise ModelError(
                "The input reaches a quadratic term directly, so its L2 norm bounds nothing."
            )
        if limit.needs_stability:
            require_stable(reduced.pencil, reduced.is_discrete)

    bound = h2_error(system, rom, interval) * input_norm
    if system.is_quadratic or rom.is_quadratic:
        bound = bound * xp.sqrt(1 + input_norm**2)
    # A trace cannot raise, so there the conditions decide between the bound and infinity.
    from_zero = interval is None or interval.ends[0] == 0
    return xp.where(same_D & from_zero, bound, xp.inf)


def _hankel_bound(system: System, rom: System, interval: Interval | None) -> float:
    """Twice the sum of the discarded singular values (Enns, 1984)."""
    if system.is_quadratic or interval is not None or is_traced(system, rom):
        raise ModelError(
            'norm="l2" is for a linear system (M=None) over all time, outside jit. Use norm="peak".'
        )
    factors = gramians(system)
    if not factors.info.converged:
        raise PrecisionError(
            'The singular values are too inaccurate for norm="l2"; use norm="peak".'
        )
    poles = finite_poles(rom)
    order = len(poles) if rom.dt is None else rom.order
    frequencies = _frequencies_around(poles, rom.dt, 2 * order + 4)
    response = np.asarray(frequency_response(rom, frequencies))

    def difference(other: System) -> np.ndarray:
        return np.asarray(response - frequency_response(other, frequencies))

    # The bound holds for the truncation and for the singular perturbation, so rom must be one.
    for match in (False, True):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxqoWarning)
            expected = truncate(system, factors, order, match_steady_state=match)
        values = np.asarray(expected.singular_values)
        noise = max(factors.info.error_estimate, epsilon(system.dtype) ** 0.75) * values[0]
        bound = 2 * (values[order:].sum() + (system.order - order + 1) * noise)
        if abs(difference(expected.rom)).max() <= 1e-3 * bound + noise:
            break
    else:
        raise ModelError(
            'rom is not the balanced truncation of this system, so norm="l2" does not hold. Use '
            'norm="peak".'
        )

    if system.order <= MAX_DENSE_STATES:
        sampled = np.linalg.norm(difference(system), 2, (1, 2)).max()
        if not sampled <= bound:
            raise PrecisionError(
                f'Rounding left an error of {sampled:.1e}, above the bound; use norm="peak".'
            )
    return float(bound)


def _frequencies_around(poles: np.ndarray, dt: float | None, count: int) -> np.ndarray:
    """So many that span the poles, and those of the resonances."""
    if dt is not None:  # A pole at zero has no frequency, so one in mid-range is added.
        poles = np.log(np.append(poles[poles != 0], 0.5j)) / dt
    spanning = np.geomspace(abs(poles).min() / 3, abs(poles).max() * 3, count)
    return np.append(spanning, abs(poles.imag))
