"""The solves of one search: how each is set up, what came of it, and which is the best."""

import logging
import time
from typing import NamedTuple

import numpy as np

from jaxqo._support.limits import MAX_DENSE_STATES
from jaxqo._support.placement import staged
from jaxqo._support.tracing import replace
from jaxqo.balancing.balanced import Attempt, Balanced
from jaxqo.balancing.defaults import Case, Method, methods_for
from jaxqo.balancing.poles import allows_poles
from jaxqo.errors import TooLargeError, UnstableSystemError
from jaxqo.intervals import Interval
from jaxqo.preparation.coordinates import equilibrated_units, given_units, in_coordinates
from jaxqo.preparation.prepared import Prepared
from jaxqo.solvers.base import Solver
from jaxqo.solvers.plan import Coordinates

logger = logging.getLogger("jaxqo")


class Settings(NamedTuple):
    """How to make one attempt.

    Attributes:
        coordinates: The states to solve in.
        solver: `None` takes the methods of the default.
        skipped: How many of those methods have failed in these coordinates already.
        accepted_tol: The tolerance that the result is judged by, if the solver's is tighter.
    """

    coordinates: Coordinates
    solver: Solver | None
    skipped: int = 0
    accepted_tol: float | None = None


class Trial(NamedTuple):
    """An attempt with its settings and its result, which is `None` if the method gave none."""

    attempt: Attempt
    settings: Settings
    methods: list[Method]
    balanced: Balanced | None

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.attempt.error))


class Trials:
    """A search in progress.

    Attributes:
        prepared: The model, before any change of coordinates.
        interval: Where the Gramians are integrated.
        solver: The user's, or `None` for the default.
        units: The coordinates of the first attempt.
        attempts: The record of all that was tried.
        trials: Those attempts whose results can be compared.
        poles_known: Whether the poles have been tested, or need no test.
    """

    def __init__(self, prepared: Prepared, interval: Interval, solver: Solver | None):
        self.prepared = prepared
        self.interval = interval
        self.solver = solver
        self.attempts: list[Attempt] = []
        self.trials: list[Trial] = []
        if Case(prepared, interval, solver).has_closed_form or prepared.source is not None:
            self.units = given_units(prepared.model)
        else:
            self.units = equilibrated_units(prepared.weighted())
        needs_stability = interval.needs_stability or (
            solver is not None and solver.needs_stable_model
        )
        self.poles_known = not (needs_stability and prepared.plan.assumes_stable)

    @property
    def meets_poles_anyway(self) -> bool:
        """Whether the first solve fails on an unstable pole, so that the test can wait for that."""
        dense = self.prepared.model.size <= MAX_DENSE_STATES or self.prepared.model.pencil.is_dense
        closed = Case(self.prepared, self.interval, self.solver).has_closed_form
        return closed or (dense and (self.solver is None or self.solver.is_dense))

    def settle_stability(self) -> None:
        """Test the poles. If some are unstable, start again without assuming that none are.

        That forgets the trials so far. A dense solver, which needs stable poles in a band, gives
        way to the default.

        Raises:
            UnstableSystemError: If the Gramians do not exist.
        """
        self.poles_known = True
        prepared = in_coordinates(self.prepared, self.units)
        # After a solve has failed, a search that missed the pole would lead to every remedy.
        if allows_poles(prepared, self.interval, self.solver, thorough=bool(self.trials)):
            return
        self.prepared = self.prepared.choosing(assumes_stable=False)
        self.trials = []
        if self.solver is not None and self.solver.is_dense:
            self.solver = None

    def run(self, remedy: str, settings: Settings) -> None:
        """Make an attempt, and note what came of it."""
        started = time.perf_counter()
        prepared = self.prepared
        if settings.coordinates is not self.units:
            prepared = prepared.choosing(coordinates=settings.coordinates)
        case = Case(in_coordinates(prepared, settings.coordinates), self.interval, settings.solver)
        methods = self.latest.methods if settings.skipped else methods_for(case)
        method = methods[settings.skipped]

        with staged(case.is_for_device):
            balanced = self._solve(method, case)
        if balanced is not None and settings.accepted_tol is not None:
            tol = max(settings.accepted_tol, balanced.tolerance)
            balanced = replace(balanced, solver=replace(balanced.solver, tol=tol))
        error = np.inf if balanced is None else balanced.comparable_estimate
        attempt = Attempt(remedy, method.name, error, time.perf_counter() - started)
        logger.info("Gramians of %d states, %s", case.size, attempt)
        self.attempts.append(attempt)
        self.trials.append(Trial(attempt, settings, methods, balanced))

    def _solve(self, method: Method, case: Case) -> Balanced | None:
        try:
            solution = method.solve(case)
        except (TooLargeError, UnstableSystemError, np.linalg.LinAlgError) as error:
            # Only in its first coordinates does a pole that a solver meets belong to the model.
            is_true = (
                isinstance(error, UnstableSystemError) and case.prepared.plan.coordinates is None
            )
            if is_true or not self.solved:
                raise
            return None
        return None if solution is None else Balanced.of(case.prepared, solution)

    @property
    def latest(self) -> Trial:
        return self.trials[-1]

    @property
    def solved(self) -> list[Trial]:
        """The trials that have a result."""
        return [trial for trial in self.trials if trial.balanced is not None]

    @property
    def best(self) -> Trial:
        """A converged trial if there is one, and among those the one with the least error."""
        return min(
            self.solved, key=lambda trial: (not result_of(trial).converged, trial.attempt.error)
        )

    def named(self, remedy: str) -> list[Trial]:
        """The trials of one remedy."""
        return [trial for trial in self.trials if trial.attempt.remedy == remedy]


def result_of(trial: Trial) -> Balanced:
    """That of a trial which has one."""
    assert trial.balanced is not None
    return trial.balanced
