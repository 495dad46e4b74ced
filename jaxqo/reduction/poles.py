"""Whether a model's poles let its Gramians exist on an interval."""

import numpy as np

from jaxqo.errors import StabilityWarning, UnstableSystemError, warn
from jaxqo.intervals.base import Interval
from jaxqo.intervals.time import TimeInterval
from jaxqo.linalg.pencil.stability import not_stable, pole_text, unstable_poles
from jaxqo.linalg.small import epsilon
from jaxqo.preparation.prepared import Prepared
from jaxqo.solvers.adi.solver import ADI
from jaxqo.solvers.base import Solver
from jaxqo.solvers.dense.solver import DenseSolver

_ON_AXIS = (
    1e-12  # The damping ratio, or the share of the band's top, below which a pole is undamped.
)


def allows_poles(prepared: Prepared, interval: Interval, solver: Solver | None = None) -> bool:
    """Whether a known model is stable; if not, raise unless the interval is a suitable band."""
    model = prepared.model
    found = unstable_poles(model.pencil, model.is_discrete, isinstance(solver, DenseSolver))
    if not found.size:
        return True
    with np.errstate(divide="ignore"):
        rates = found if model.dt is None else np.log(found.astype(complex)) / model.dt
    low, high = (np.atleast_1d(end)[:, None] for end in interval.ends)
    scale = max(interval.rates(), default=0.0)
    undamped = abs(rates.real) <= max(_ON_AXIS, 8 * epsilon(model.dtype)) * (abs(rates) + scale)
    if (
        interval.error_needs_stability
        or isinstance(solver, ADI)
        or isinstance(interval, TimeInterval)
    ):
        raise _refusal(prepared, complex(found[0]), bool(undamped[0] or rates[0].real <= 0))
    inside = (undamped | (rates.real <= 0)) & (
        (low <= abs(rates.imag)) & (abs(rates.imag) <= high)
    ).any(0)
    if inside.any():
        raise _refusal(prepared, complex(found[inside][0]), True)
    # Rounded matrices leave a free structure with slow poles on either side of the axis.
    harmless = undamped | (
        abs(rates) < (0.5 if prepared.structure is not None else 1e-4) * low.min()
    )
    if (~harmless & (rates.real > 0)).any():
        warn(
            f"The model has an unstable pole at {pole_text(complex(found[~harmless][0]))}. Its "
            "response in the "
            'band exists, but a reduced model need not have that pole; unstable="keep" keeps it.',
            StabilityWarning,
        )
    return False


def _refusal(prepared: Prepared, pole: complex, on_axis: bool) -> UnstableSystemError:
    if prepared.structure is None or not on_axis:
        return not_stable(pole, prepared.model.is_discrete)
    if pole.imag:
        cause = (
            f"an undamped resonance at {abs(pole.imag) / 2 / np.pi:.6g} Hz. "
            "Add damping, such as ModalDamping(0.01)"
        )
    else:
        cause = "a pole at zero, from rigid-body modes. Support it"
    return UnstableSystemError(
        f"The response is not stable, and has no finite norm here: the structure has {cause}, use "
        "a "
        'band that leaves such poles out or a finite TimeInterval, or reduce with unstable="keep".'
    )
