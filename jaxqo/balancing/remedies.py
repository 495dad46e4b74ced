"""What a search tries when the singular values are not accurate yet.

A remedy looks at the trials so far, and gives the settings of one more attempt, or `None` if it
does not apply or has had its turn. `REMEDIES` at the end lists them by name, the cheapest first.
"""

from collections.abc import Callable

import numpy as np

from jaxqo._support.limits import (
    MAX_DENSE_STATES,
    MAX_RESOLVING_PANELS,
    MAX_SCHUR_STATES,
    singular_value_tolerance,
)
from jaxqo._support.tracing import replace
from jaxqo.balancing.balanced import Balanced
from jaxqo.balancing.trials import Settings, Trial, Trials, result_of
from jaxqo.linalg.small import epsilon
from jaxqo.preparation.coordinates import (
    balanced_coordinates,
    equalised_coordinates,
    given_units,
    is_given,
)
from jaxqo.preparation.discrete import is_finite_sum
from jaxqo.solvers.quadrature.solver import Quadrature

_STABLE_FOR_SURE = 1e-3  # A dense solve with a smaller error has met no unstable pole.
_MAX_BALANCINGS = 5  # Each can recover half of the digits, and no model has needed more.
# So many balancings may stall, if the error is already below this.
_EARLY_PASSES = 3
_NEARLY_THERE = 1e-3
_WORTHWHILE_GAIN = 4  # A balancing that gains less has reached what rounding allows.


def next_solver(trials: Trials) -> Settings | None:
    """The default's next method, if the last one missed its tolerance and `worth_above`."""
    _, settings, methods, balanced = trials.latest
    if settings.skipped + 1 == len(methods):
        return None
    worth_above = methods[settings.skipped + 1].worth_above
    if balanced is not None and balanced.error <= max(balanced.tolerance, worth_above):
        return None
    return settings._replace(skipped=settings.skipped + 1)


def unstable_poles(trials: Trials) -> Settings | None:
    """A method that allows unstable poles, if those are why a band's dense solve failed.

    This remedy alone changes the trials: those that assumed stable poles are forgotten.
    """
    if trials.poles_known or result_of(trials.best).error < _STABLE_FOR_SURE:
        return None
    trials.settle_stability()
    return None if trials.prepared.plan.assumes_stable else Settings(trials.units, trials.solver)


def band_samples(trials: Trials) -> Settings | None:
    """A structure's poles near zero hurt the Lyapunov equation, and not samples in a band."""
    applies = trials.interval.is_band and trials.prepared.structure is not None
    if not (applies and _may_sample(trials)) or trials.named("band samples"):
        return None
    return Settings(trials.units, Quadrature(max_panels=MAX_RESOLVING_PANELS))


def own_units(trials: Trials) -> Settings | None:
    """The equilibrated units are a guess from the matrices alone, and the user's may be better."""
    if not _coordinates_matter(trials) or is_given(trials.units) or trials.named("given units"):
        return None
    return Settings(given_units(trials.prepared.model), trials.solver)


def first_samples(trials: Trials) -> Settings | None:
    """If no dense solve gave finite Gramians, samples give some to find coordinates from."""
    if not (_may_sample(trials) and _may_be_dense(trials)) or trials.best.is_finite:
        return None
    return None if trials.named("samples") else Settings(trials.units, Quadrature())


def equal_diagonals(trials: Trials) -> Settings | None:
    """Rescale the states so that `P` and `Q` have the same diagonal."""
    if not (_coordinates_matter(trials) and trials.best.is_finite) or trials.named(
        "equal diagonals"
    ):
        return None
    return _equalised(trials.best)._replace(solver=trials.solver)


def balancing(trials: Trials) -> Settings | None:
    """Solve in the balanced coordinates of the last Gramians, for as long as that gains."""
    if not (_may_be_dense(trials) and trials.named("equal diagonals")):
        return None
    if trials.named("fine samples") or trials.named("tighter tolerance"):
        return None
    passes = len(trials.named("balancing"))
    source = trials.latest if passes else trials.best
    if passes == _MAX_BALANCINGS or not source.is_finite or (passes and not _is_gaining(trials)):
        return None
    balanced = result_of(source)
    pencil = balanced.prepared.model.pencil
    return Settings(
        balanced_coordinates(source.settings.coordinates, pencil, balanced.factors), trials.solver
    )


def fine_samples(trials: Trials) -> Settings | None:
    """Samples resolve what a dense Gramian rounds away, such as a filter's stop band.

    They get a second turn in the coordinates that equalise their own diagonals.
    """
    earlier = trials.named("fine samples")
    if not (_may_sample(trials) and _may_be_dense(trials)) or len(earlier) == 2:
        return None
    if earlier:
        return None if earlier[0].balanced is None else _equalised(earlier[0])
    tol = epsilon(trials.prepared.model.dtype) ** 0.75  # A little above what samples can reach.
    return Settings(trials.best.settings.coordinates, Quadrature(max_panels=512, tol=tol))


def tighter_tolerance(trials: Trials) -> Settings | None:
    """Ask a low-rank solver for as many more digits as the coordinates lose."""
    solver = trials.solver
    if not _coordinates_matter(trials) or _first(trials).solver.is_dense or _is_bounded(trials):
        return None
    if (solver is not None and solver.tol is not None) or trials.named("tighter tolerance"):
        return None
    best = result_of(trials.best)
    dtype = best.hankel.dtype
    # A quarter of what would just do, and no less than a solver can reach.
    wanted = best.error * singular_value_tolerance(dtype) / best.estimate / 4
    tol = float(np.fmax(wanted, epsilon(dtype) ** 0.85))
    tighter = replace(solver or type(best.solver)(), tol=tol)
    return Settings(trials.best.settings.coordinates, tighter, accepted_tol=best.tolerance)


REMEDIES: dict[str, Callable[[Trials], Settings | None]] = {
    "next solver": next_solver,
    "unstable poles": unstable_poles,
    "band samples": band_samples,
    "given units": own_units,
    "samples": first_samples,
    "equal diagonals": equal_diagonals,
    "balancing": balancing,
    "fine samples": fine_samples,
    "tighter tolerance": tighter_tolerance,
}


def first_round(trials: Trials) -> list[Trial]:
    """The trials with a result that came before any change of coordinates or of the solver."""
    first = trials.trials[0].settings
    return [
        trial
        for trial in trials.solved
        if trial.settings.coordinates is first.coordinates and trial.settings.solver is first.solver
    ]


def _first(trials: Trials) -> Balanced:
    """The best of the first round, by the solvers' own errors."""
    results = map(result_of, first_round(trials))
    return min(
        results,
        key=lambda x: (not x.error <= x.tolerance, np.nan_to_num(x.error, nan=np.inf)),
    )


def _coordinates_matter(trials: Trials) -> bool:
    """Whether other coordinates may help; not if the solver or the prepared model is at fault."""
    first = _first(trials)
    if trials.trials[0].methods[0].is_final or first.estimate <= 2 * trials.prepared.error:
        return False
    if first.solver.is_dense or first.error <= first.tolerance:
        return True
    return _may_be_dense(trials) and not (_is_bounded(trials) or first.solver.stalls_by_itself)


def _is_bounded(trials: Trials) -> bool:
    """Whether the user has fixed the work of a solver, which then gave a finite answer."""
    solver = trials.solver
    return solver is not None and solver.is_bounded and bool(np.isfinite(_first(trials).error))


def _may_be_dense(trials: Trials) -> bool:
    """Whether the model is small enough for several more solves, with dense matrices."""
    limit = MAX_SCHUR_STATES if _first(trials).solver.is_dense else MAX_DENSE_STATES
    return trials.prepared.model.size <= limit


def _may_sample(trials: Trials) -> bool:
    """Whether the default took a dense solver, and is free to take `Quadrature` instead."""
    if trials.solver is not None or is_finite_sum(trials.prepared.model, trials.interval):
        return False
    return _first(trials).solver.is_dense and _coordinates_matter(trials)


def _is_gaining(trials: Trials) -> bool:
    """Whether the last balancing gained enough to go on.

    An error above 1 says nothing yet, and early passes may stall on their way down.
    """
    start = max(k for k, trial in enumerate(trials.trials) if trial.attempt.remedy == "balancing")
    passes = len(trials.named("balancing"))
    earlier = [trial.attempt.error for trial in trials.trials[:start]]
    before = earlier[-1] if passes > 1 else min(earlier)
    error = trials.latest.attempt.error
    return (
        error >= 1
        or error < before / _WORTHWHILE_GAIN
        or (passes < _EARLY_PASSES and error < _NEARLY_THERE)
    )


def _equalised(trial: Trial) -> Settings:
    balanced = result_of(trial)
    pencil = balanced.prepared.model.pencil
    coordinates = equalised_coordinates(trial.settings.coordinates, pencil, balanced.factors)
    return Settings(coordinates, trial.settings.solver)
