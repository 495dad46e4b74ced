"""Solve for the Gramians of concrete values, and again in other ways until they are accurate."""

import functools

import numpy as np

from jaxqo._support.placement import stages_run
from jaxqo._support.progress import progress_bar
from jaxqo._support.tracing import replace
from jaxqo.balancing.balanced import Attempt, Balanced, Record
from jaxqo.balancing.definite import definite_gramians
from jaxqo.balancing.options import Options
from jaxqo.balancing.remedies import REMEDIES, first_round
from jaxqo.balancing.stages import interval_for, prepare_for
from jaxqo.balancing.trials import Settings, Trials, result_of
from jaxqo.balancing.weights import weigh
from jaxqo.errors import ConvergenceWarning, PrecisionError, warn
from jaxqo.intervals import Interval
from jaxqo.linalg.small import safe_divisor
from jaxqo.models.base import System
from jaxqo.preparation.prepared import Prepared
from jaxqo.solvers.base import Solver

_MOST_ATTEMPTS = 40  # More than all remedies take together; it stops one that would never give up.


def search(system: System, options: Options, from_zero: bool = False) -> Balanced:
    """The balanced Gramians, whose `prepared.plan` holds what was chosen on the way.

    With `from_zero`, they are those of all times up to the end of the interval.

    Raises:
        UnstableSystemError: If the Gramians do not exist.
    """
    interval = interval_for(options, from_zero)
    attempts: list[Attempt] = []
    stages_before = stages_run()

    def balance(prepared: Prepared, interval: Interval) -> Balanced:
        balanced = balance_with_remedies(prepared, interval, options.solver)
        attempts.extend(balanced.record.attempts)
        return balanced

    prepared = prepare_for(system, interval, options, None).choosing(from_zero=from_zero)
    prepared = weigh(prepared, options, None, functools.partial(balance, interval=interval))
    attempts[:] = [attempt.made_for("weights") for attempt in attempts]
    if options.definite:
        balanced = definite_gramians(prepared, interval, balance)
    else:
        balanced = balance(prepared, interval)
    placement = "device" if stages_run() > stages_before else "host"
    return replace(balanced, record=Record(*attempts), placement=placement)


def balance_with_remedies(
    prepared: Prepared, interval: Interval, solver: Solver | None
) -> Balanced:
    """Solve once, and then take the first remedy that applies, until none is needed or left."""
    trials = Trials(prepared, interval, solver)
    if not (trials.poles_known or trials.meets_poles_anyway):
        trials.settle_stability()
    with progress_bar("Attempts") as bar:
        step: tuple[str, Settings] | None = ("first", Settings(trials.units, trials.solver))
        while step is not None and len(trials.attempts) < _MOST_ATTEMPTS:
            trials.run(*step)
            bar.update()
            step = _next_step(trials)
    return replace(_verdict(trials), record=Record(*trials.attempts))


def _next_step(trials: Trials) -> tuple[str, Settings] | None:
    if trials.solved and result_of(trials.best).converged:
        return None
    for name, remedy in REMEDIES.items():
        if settings := remedy(trials):
            return name, settings
    return None


def _verdict(trials: Trials) -> Balanced:
    """The best result. An estimate that missed its goal counts as far as another confirms it."""
    best = result_of(trials.best)
    first = first_round(trials)
    if best.converged or len(first) == len(trials.solved):
        return best
    results = [result_of(trial) for trial in trials.solved]
    if not any(balanced.svd.values.any() for balanced in results):  # No input reaches an output.
        return replace(results[0], estimate=results[0].error)
    largest = safe_divisor(best.svd.values[0])
    gaps = [abs(other.svd.values[0] / largest - 1) for other in results if other is not best]
    gap = min((gap for gap in gaps if np.isfinite(gap)), default=0.0)
    return replace(best, estimate=np.maximum(best.estimate, gap))


def report_accuracy(balanced: Balanced) -> None:
    """Raise if there is no answer, and warn if it is not accurate."""
    name = type(balanced.solver).__name__
    if not np.isfinite(balanced.error) or np.isnan(balanced.estimate):
        raise PrecisionError(
            f"{name} found no finite Gramians in {balanced.hankel.dtype}: the response grows too "
            "large, or a pole is too near the imaginary axis. Shorten the time interval, or "
            "rescale B, C, M."
        )
    if not balanced.converged:
        warn(f"{name} did not converge: {_cause(balanced)}", ConvergenceWarning)


def _cause(balanced: Balanced) -> str:
    prepared = balanced.prepared
    missed = f"the Gramians' estimated error is {float(balanced.error):.1e}"
    estimate = f"{float(balanced.estimate):.1e}"
    if balanced.error > balanced.tolerance and prepared.source is not None:
        return (
            f"{missed}, since the band holds more sharp resonances than can be resolved. Narrow "
            "the band, or add the missing losses."
        )
    if balanced.error > balanced.tolerance:
        return f"{missed}, above tol = {balanced.tolerance:.1e}. {balanced.solver.advice}"
    if 2 * prepared.error < balanced.estimate:
        return (
            f"the singular values may be off by {estimate} of the first, since the states magnify "
            "the Gramians' errors. Use float64, a smaller tol, or a better conditioned realisation."
        )
    if prepared.source is not None:
        return (
            "the band holds more poles, or spans more decades, than the direct solves could "
            f"follow, and the response may be off by {estimate}. Narrow the band."
        )
    if prepared.structure is not None:
        return (
            "the structure has more modes that matter than were found, and the response may be "
            f"off by {estimate}. Narrow the interval."
        )
    return (
        "the poles lie so far apart that removing the constraints may change the slow response "
        f"by {estimate}. A bounded FrequencyBand avoids that."
    )
