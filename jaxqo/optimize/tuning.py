"""`tune`: scan, descend, and check the best points."""

import functools
import itertools
import warnings
from collections.abc import Sequence
from typing import Any, cast

import jax
import numpy as np
import optax
from jax.sharding import Mesh

from jaxqo._support.arrays import on_host, to_host
from jaxqo._support.checks import optional_count
from jaxqo._support.limits import MAX_DENSE_STATES
from jaxqo._support.placement import has_accelerator
from jaxqo._support.progress import progress_bar
from jaxqo._support.tracing import pytree
from jaxqo._support.types import Array, Real
from jaxqo.analysis.reference import Reference
from jaxqo.errors import JaxqoError, JaxqoWarning
from jaxqo.intervals import Interval, working_interval
from jaxqo.linalg.small import frobenius, safe_divisor
from jaxqo.linalg.sparse.cache import cached_factors, release_factorisations
from jaxqo.models.base import System, html_table
from jaxqo.optimize.descent import descent
from jaxqo.optimize.history import History
from jaxqo.optimize.objective import Loss, Objective, Parameters, tune_step
from jaxqo.preparation.discrete import continuous_problem
from jaxqo.reduction.results import Reduction
from jaxqo.sharding import map_over
from jaxqo.solvers.base import Solver
from jaxqo.solvers.laguerre.plan import alpha_range
from jaxqo.solvers.laguerre.solver import Laguerre

_BATCH = 8  # Points of a scan in one call, on each device.
_FINALISTS = 5  # Points with the least sampled loss that an eager call judges afresh.


@pytree
class Tuning:
    """The best point that `tune` saw.

    Attributes:
        reduction: The reduction there.
        solver: Its solver, with the tuned `α`.
        interval: The tuned interval, on which the Gramians were taken.
        history: All points visited.
        loss: The loss there, which is at most `initial_loss`.
        initial_loss: The loss at the start.
    """

    reduction: Reduction
    solver: Solver
    interval: Interval | None
    history: History
    loss: float
    initial_loss: float

    def __repr__(self) -> str:
        losses = f"loss={self.loss:.3g}, initial_loss={self.initial_loss:.3g}"
        return f"Tuning({losses}, solver={self.solver}, interval={self.interval})"

    def _repr_html_(self) -> str:
        losses = {"loss": f"{self.loss:.3g}", "initial loss": f"{self.initial_loss:.3g}"}
        return html_table("Tuning", losses | self.reduction.describe())


def tune(
    system: System,
    order: int | None,
    target: Interval | None,
    *,
    solver: Solver | None = None,
    over: str | Sequence[str] = ("alpha", "interval"),
    loss: Loss | None = None,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 40,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Tuning:
    """Minimise `‖G − G_r‖ / ‖G‖` on `target` over `α` and the ends of the Gramians' interval.

    A coarse scan finds the right valley, and gradient descent its bottom. If the first model
    is stable, so is the result.

    Args:
        system: The model.
        order: The reduced order, or `None` to let `error=` choose it at the start.
        target: Where the error is judged. It never moves, and is the interval's start.
        solver: The solver and its starting `α`. `None` chooses as `reduce` does, but takes
            `Laguerre()` if the interval is not tuned.
        over: Any of `"alpha"`, `"damping"` and `"interval"`. Those that the solver or the
            target lacks are skipped.
        loss: A differentiable function from a `Reduction` to a number, in place of the error.
        optimizer: From optax; by default L-BFGS.
        steps: The most steps of descent.
        mesh: Devices that share the scan.
        progress: Whether to show a bar; by default on a terminal or in a notebook.
        **options: Those of `reduce`, such as `preserve_stability` and `output_weights`.
    """
    steps = cast(int, optional_count("steps", steps))
    objective = Objective.of(system, order, target, solver=solver, over=over, loss=loss, **options)
    try:
        with progress_bar("Tuning", show=progress) as bar:
            search = _Search(objective, mesh, bar)
            search.scan()
            scanned = len(search.points)
            search.descend(optimizer, steps)
    finally:
        release_factorisations()

    # The sampled loss can miss a sharp, spurious resonance, so the leaders are judged afresh.
    reference = None
    if loss is None:
        with on_host(), cached_factors():
            full = objective.judged(to_host(system), True)
            reference = Reference(full, working_interval(target, system.dtype))
    best = search.points[0]
    initial = _checked_loss(objective, reference, best)
    least = initial
    for index in np.argsort(search.losses)[:_FINALISTS]:
        if search.losses[index] < least - 0.01 * abs(least) or best is search.points[0]:
            checked = _checked_loss(objective, reference, search.points[index])
            if checked < least:
                best, least = search.points[index], checked
    reduction = _reduction(objective, best)
    history = search.history(scanned)
    return Tuning(reduction, reduction.solver, reduction.interval, history, least, initial)


class _Search:
    """The points visited and their losses."""

    def __init__(self, objective: Objective, mesh: Mesh | None, bar: Any):
        self.objective = objective
        self.mesh = mesh
        self.bar = bar
        self.points: list[Parameters] = []
        self.losses: list[float] = []

    @property
    def best(self) -> Parameters:
        return self.points[np.argmin(self.losses)]

    def scan(self) -> None:
        """Visit the start, a wide range of `α`, and then other ends and dampings at the best."""
        start = self.objective.start()
        points = [start]
        if "alpha" in start:
            self._scan_alpha(start)
            start = self.best
            points = []
        if "lower" in start:
            margins = itertools.product((-0.1, 0, 0.15, 0.5), (-0.2, 0, 0.15, 0.5))
            moves = [{"lower": -a, "upper": np.log(1 + a + b)} for a, b in margins if a or b]
            points += [start | move for move in moves]
        if "damping" in start:
            points += [start | {"damping": value} for value in np.linspace(-3, 2, 7)]
        self._visit(points)

    def _scan_alpha(self, start: Parameters) -> None:
        objective = self.objective
        with on_host():
            limit = working_interval(objective.target, objective.system.dtype)
            full = objective.judged(to_host(objective.system), True)
            bounds = alpha_range(continuous_problem(full, limit))
        given = np.asarray(cast(Laguerre, objective.solver).alpha)
        low, high = np.log(np.divide(bounds, given))
        grid, spacing = np.linspace(min(low, 0), max(high, 0), 6 * _BATCH - 1, retstep=True)
        self._visit([start, *(start | {"alpha": value} for value in grid)])

        # Valleys are narrow and rough, so the best three get a closer look.
        centres = [self.points[i]["alpha"] for i in np.argsort(self.losses)[:3]]
        offsets = spacing * np.array([-4, -3, -2, -1, 1, 2, 3, 4]) / 4.5
        self._visit([start | {"alpha": c + offset} for c in centres for offset in offsets])

    def descend(self, optimizer: optax.GradientTransformation | None, steps: int) -> None:
        self.bar.total = len(self.points) + steps
        step = functools.partial(tune_step, self.objective)
        for point, loss in itertools.islice(descent(step, self.best, optimizer, 1e-5), steps):
            self._record(point, loss)

    def history(self, scanned: int) -> History:
        solvers, intervals = zip(*map(self.objective.settings, self.points), strict=True)
        names = [name for name in self.objective.over if name != "interval"]
        columns = {name: np.array([getattr(solver, name) for solver in solvers]) for name in names}
        if "interval" in self.objective.over:
            ends = np.array([interval.ends for interval in intervals])
            columns |= {"lower": ends[:, 0], "upper": ends[:, 1]}
        return History(np.array(self.losses), scanned=scanned, **columns)

    def _visit(self, points: list[Parameters]) -> None:
        start = self.objective.start()
        size = _BATCH * (1 if self.mesh is None else self.mesh.size)
        points = [jax.tree.map(np.full_like, start, point) for point in points]
        for first in range(0, len(points), size):
            batch = points[first : first + size]
            padding = batch[:1] * (
                size - len(batch)
            )  # Every batch has one size, and compiles once.
            filled = jax.tree.map(lambda *x: np.stack(x), *batch, *padding)
            losses = np.asarray(_losses(self.objective, filled, self.mesh))
            for point, loss in zip(batch, losses, strict=False):
                self._record(point, loss)

    def _record(self, point: Parameters, loss: Real) -> None:
        self.points.append(point)
        self.losses.append(float(loss) if np.isfinite(loss) else np.inf)
        self.bar.set_postfix_str(f"best {min(self.losses):.3g}", refresh=False)
        self.bar.update()


@functools.partial(jax.jit, static_argnums=2)
def _losses(objective: Objective, batch: Parameters, mesh: Mesh | None) -> Array:
    # A large model fills the device by itself, and a batch would only multiply its memory.
    together = objective.system.order <= MAX_DENSE_STATES and has_accelerator()
    return cast(Array, map_over(objective, batch, mesh, _BATCH if together else None))


def _reduction(objective: Objective, parameters: Parameters) -> Reduction:
    settings = objective.settings(parameters)
    solver, interval = jax.tree.map(lambda x: np.asarray(x) if np.ndim(x) else float(x), settings)
    return objective.reduction(solver, interval)


def _checked_loss(
    objective: Objective, reference: Reference | None, parameters: Parameters
) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxqoWarning)
        try:
            reduction = _reduction(objective, parameters)
        except JaxqoError:
            return np.inf
        if objective.stays_stable and not reduction.info.stable:
            return np.inf
        if objective.loss is not None:
            loss = objective.loss(reduction)
        elif reference is not None and (
            reduction.info.stable or not reference.interval.error_needs_stability
        ):
            with on_host():
                errors = reference.errors(objective.judged(to_host(reduction.rom)), True)
                loss = frobenius(errors) / safe_divisor(frobenius(reference.norms()))
        else:
            return np.inf
    return float(loss) if np.isfinite(loss) else np.inf
