"""Whether a model's poles let its Gramians exist on an interval."""

import numpy as np

from jaxqo.errors import StabilityWarning, UnstableSystemError, warn
from jaxqo.intervals.base import Interval
from jaxqo.linalg.pencil.stability import not_stable, pole_text, unstable_poles
from jaxqo.linalg.small import epsilon
from jaxqo.preparation.prepared import Prepared
from jaxqo.solvers.base import Solver

_UNDAMPED = 1e-12  # A damping ratio, or a share of the band's top, that only rounding gives.
# Rounded matrices leave slow poles on either side of the axis where there should be one at zero.
# Below these shares of the band's lower end they are not worth a warning. Exports have few digits.
_SLOW_IN_A_STRUCTURE = 0.5
_SLOW_ELSEWHERE = 1e-4


def allows_poles(
    prepared: Prepared, interval: Interval, solver: Solver | None = None, thorough: bool = False
) -> bool:
    """Whether a concrete model is stable; if not, raise unless the interval is a suitable band.

    A `thorough` test takes all poles of a dense model, which costs about as much as a dense solve.
    """
    model = prepared.model
    thorough = thorough or (solver is not None and solver.is_dense)
    found = unstable_poles(model.pencil, model.is_discrete, thorough)
    if not found.size:
        return True

    with np.errstate(divide="ignore"):
        rates = found if model.dt is None else np.log(found.astype(complex)) / model.dt
    scale = abs(rates) + max(interval.rates(), default=0.0)
    undamped = abs(rates.real) <= max(_UNDAMPED, 8 * epsilon(model.dtype)) * scale
    on_axis = undamped | (rates.real <= 0)
    if not interval.is_band or (solver is not None and solver.needs_stable_model):
        raise _refusal(prepared, complex(found[0]), bool(on_axis[0]))
    low, high = (ends[:, None] for ends in interval.support())
    in_band = ((low <= abs(rates.imag)) & (abs(rates.imag) <= high)).any(0)
    if (on_axis & in_band).any():
        raise _refusal(prepared, complex(found[on_axis & in_band][0]), True)

    slow = _SLOW_ELSEWHERE if prepared.structure is None else _SLOW_IN_A_STRUCTURE
    growing = ~on_axis & (abs(rates) >= slow * low.min())
    if growing.any():
        warn(
            f"The model has an unstable pole at {pole_text(complex(found[growing][0]))}. Its "
            "response in the band exists, but a reduced model need not have that pole; "
            'unstable="keep" keeps it.',
            StabilityWarning,
        )
    return False


def _refusal(prepared: Prepared, pole: complex, on_axis: bool) -> UnstableSystemError:
    if prepared.structure is None or not on_axis:
        return not_stable(pole, prepared.model.is_discrete)
    if pole.imag:
        hertz = abs(pole.imag) / 2 / np.pi
        cause = f"an undamped resonance at {hertz:.6g} Hz. Add damping, such as ModalDamping(0.01)"
    else:
        cause = "a pole at zero, from rigid-body modes. Support it"
    return UnstableSystemError(
        f"The response is not stable, and has no finite norm here: the structure has {cause}, "
        "use a band that leaves such poles out or a finite TimeInterval, or reduce with "
        'unstable="keep".'
    )
