"""Discrete time: `P = Σ_k Aᵏ B Bᵀ Aᵀᵏ` over the samples of an interval, or its integral in a band.

The pencil `(A − E, A + E)` with `√2 B`, `√2 C` and `√2 M` has the same Gramians, and maps the angle
`θ` to the frequency `tan(θ/2)`. So only a time interval needs code of its own.
"""

import numpy as np

from jaxqo._support.arrays import on_host, xp
from jaxqo._support.tracing import has_tracer, replace
from jaxqo.errors import IntervalError
from jaxqo.intervals.base import Interval
from jaxqo.linalg.pencil.implicit import cayley_pencil
from jaxqo.linalg.small import epsilon
from jaxqo.models.realization import Realization
from jaxqo.solvers.base import Factors, Stored
from jaxqo.solvers.problem import Problem


def checked_for_step(interval: Interval, dt: float) -> None:
    """Raise if a concrete interval makes no sense at this sample time."""
    if has_tracer(interval):
        return
    if interval.is_time:
        with on_host():
            first, last = interval.samples(dt)
        if not (last > first).any():
            raise IntervalError(
                f"{interval} holds no sample at dt = {dt}; widen it. Its ends are in seconds."
            )
        return
    ends = np.append(*interval.ends)
    if (ends[np.isfinite(ends)] * dt > np.pi * (1 + 4 * epsilon(ends.dtype))).any():
        remedy = "Lower its ends, or end it at infinity to take all that there is."
        if interval.is_spectrum:
            remedy = "End the table there, or sample the model faster."
        raise IntervalError(
            f"{interval} reaches above the Nyquist frequency, {np.pi / dt:.6g} rad/s or "
            f"{0.5 / dt:.6g} Hz. {remedy}"
        )


def is_finite_sum(model: Realization, interval: Interval) -> bool:
    """Whether the Gramians are sums over the samples of a time interval."""
    return model.is_discrete and interval.is_time


def continuous_problem(model: Realization, interval: Interval) -> Problem:
    """The ordinary problem with this model's Gramians, unless they are a finite sum."""
    if model.dt is None:
        return Problem.of(model, interval)
    interval = interval.warped(model.dt)
    root = xp.full(len(model.outputs.C), 2**0.5, model.dtype)
    kept = None if model.kept is None else replace(model.kept, Z=model.kept.Z * 2**0.5)
    moved = Realization(
        cayley_pencil(model.pencil), model.B * 2**0.5, model.outputs.weighted(root), kept
    )
    return Problem.of(moved, interval)


def with_own_mass(model: Realization, factors: Factors) -> Factors:
    """Factors of `continuous_problem`, with the cross product that the model's own `E` gives."""
    if model.dt is None:
        return factors
    Z = factors.controllability()
    return Stored(Z, factors.observability(), model.pencil.mass(Z))
