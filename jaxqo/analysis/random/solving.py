"""From a system to the moments of its random response, by way of a small model."""

import warnings

import numpy as np

from jaxqo._support.arrays import as_type, lax, xp
from jaxqo._support.limits import MAX_DENSE_STATES, vouched_error
from jaxqo._support.placement import Placement, stages_run, takes_device_route
from jaxqo._support.tracing import has_tracer, is_traced, pytree, replace
from jaxqo._support.types import Array, Real
from jaxqo.analysis.kernels import Grid, has_norm
from jaxqo.analysis.moments import (
    Moments,
    from_gramian,
    from_samples,
    is_bounded,
    may_feed_through,
    output_samples,
)
from jaxqo.analysis.random.fields import Study
from jaxqo.analysis.reference import Reference
from jaxqo.balancing.balanced import Balanced
from jaxqo.balancing.compute import compute, given_plan, in_good_coordinates, on_own_interval
from jaxqo.balancing.options import Options
from jaxqo.balancing.poles import allows_poles
from jaxqo.balancing.results import Info
from jaxqo.balancing.search import balance_with_remedies, report_accuracy
from jaxqo.balancing.stages import prepare_for
from jaxqo.errors import (
    ConvergenceWarning,
    ModelError,
    OptionError,
    PrecisionError,
    StabilityWarning,
    warn,
)
from jaxqo.intervals import Interval
from jaxqo.linalg.dense.factors import compress
from jaxqo.linalg.maps import Product
from jaxqo.linalg.small import column_norms, epsilon, frobenius, safe_divisor
from jaxqo.linalg.sparse.cache import backends_used
from jaxqo.models.base import System
from jaxqo.models.realization import Realization
from jaxqo.models.second_order import SecondOrderSystem
from jaxqo.preparation.coordinates import covariance_units, in_coordinates
from jaxqo.preparation.discrete import continuous_problem
from jaxqo.preparation.galerkin import galerkin_model
from jaxqo.preparation.prepared import Prepared
from jaxqo.preparation.structures.routes import keeping_factors
from jaxqo.solvers.base import Solver
from jaxqo.solvers.dense.solver import DenseSolver
from jaxqo.solvers.krylov.solver import RationalKrylov
from jaxqo.solvers.plan import Plan
from jaxqo.solvers.quadrature.solver import Quadrature


@pytree
class Solved:
    """The small model with its moments, and the way back to the user's states.

    Attributes:
        grid: The rule that gave the moments, if samples did.
        right: With `kept_right`, as in `Prepared`.
        large: The Gramians of a large first-order model, which `model` is the projection of.
        study: What the derivative of a large structure's field needs.
    """

    model: Realization
    interval: Interval
    moments: Moments
    grid: Grid | None
    right: Product
    kept_right: Array | None
    large: Balanced | None = None
    study: Study | None = None

    @property
    def is_bounded(self) -> bool:
        return is_bounded(self.model, self.interval)

    def state_factor(self) -> Array:
        """A factor of the covariance of the user's states."""
        Z = self.moments.Z
        if self.kept_right is not None:
            return self.right @ Z[: self.model.size] + self.kept_right @ Z[self.model.size :]
        if self.large is not None and has_tracer(Z):  # The projection's basis is held fixed.
            return self.large.prepared.right @ self.large.factors.controllability()
        return self.right @ Z

    def acceleration_factors(self) -> tuple[Array, Array]:
        """A joint factor of the covariance of `x''` and `u`, whose samples are `−ω² X` and `I`."""
        assert self.grid is not None
        samples = output_samples(self.model, self.grid)[0]
        nodes = self.grid.frequencies()
        parts = samples.reshape(len(samples), len(nodes), 2, nodes.shape[1], -1)
        second = (-(nodes[:, None, :, None] ** 2) * parts).reshape(samples.shape)
        stacked = xp.vstack([second, self.grid.unit_feedthrough(self.model.inputs)])
        Z = _compacted(self.moments._replace(Z=stacked)).Z
        of_states = replace(self, moments=self.moments._replace(Z=Z[: len(samples)]))
        return of_states.state_factor(), Z[len(samples) :]


def solve_for_moments(system: System, options: Options) -> tuple[Solved, Solver, Info]:
    """The moments, the solver that repeats them under a trace, and how far to trust them."""
    if is_traced(system, options):
        return _as_planned(system, options, on_own_interval(given_plan(system, options.solver)))
    return _eagerly(system, options)


def _eagerly(system: System, options: Options) -> tuple[Solved, Solver, Info]:
    interval = options.interval
    stages_before = stages_run()
    prepared = prepare_for(system, interval, options, None)
    large = None
    if _is_large(prepared):
        large = balance_with_remedies(prepared, interval, options.solver)
        report_accuracy(replace(large, estimate=large.error + prepared.error))
        prepared = _projected(large)
    prepared = in_coordinates(prepared, covariance_units(prepared, interval))
    model = prepared.model
    _require_variance(model, interval)
    stands_in = large is not None or prepared.source is not None
    stable = _is_stable(prepared, interval, stands_in)

    reference = Reference(model, interval)
    grid = None
    if reference.has_room() or model.kept is not None or not stable:
        grid = reference.grid()
        assert grid.rule is not None
        grid = as_type(replace(grid, rule=grid.rule.halved()), system.dtype)
        moments = _compacted(from_samples(model, grid))
    else:
        moments = from_gramian(model, interval, may_feed_through(system))
    error = float(moments.error + prepared.error + _misfit(large, prepared, moments))
    converged = _report(error, reference.resolved, system)

    solver: Solver = DenseSolver()
    if large is not None:
        solver = large.solver
    elif grid is not None and (model.kept is not None or not stable):
        solver = Quadrature(grid.rule)  # The Lyapunov equation would not do under a trace.
    plan = replace(prepared.plan, assumes_stable=stable) if large is None else large.prepared.plan
    placement: Placement = "device" if stages_run() > stages_before else "host"
    info = Info(
        converged,
        error,
        None if stands_in else stable,
        backend=backends_used(),
        placement=placement,
    )
    solved = Solved(model, interval, moments, grid, prepared.right, prepared.kept_right)
    return solved, solver.with_plan(plan), info


def _as_planned(system: System, options: Options, plan: Plan | None) -> tuple[Solved, Solver, Info]:
    interval = options.interval
    solver = options.solver or DenseSolver()
    with keeping_factors():  # The derivative of a field solves with the same matrix.
        prepared = prepare_for(system, interval, options, plan)
    large = None
    if _is_large(prepared):
        large = compute(system, options, plan)
        prepared = _projected(large)
    elif prepared.structure is not None:
        prepared = in_coordinates(prepared, covariance_units(prepared, interval))
    elif prepared.source is None:
        prepared = in_good_coordinates(prepared, interval, None, plan)
    model = prepared.model
    _require_variance(model, interval)

    grid = None
    if isinstance(solver, Quadrature) and solver.planned and large is None:
        grid = Grid(interval, solver.rule_for(continuous_problem(model, interval)), dt=model.dt)
        moments = from_samples(model, grid)
    elif model.kept is None:
        moments = from_gramian(model, interval, may_feed_through(system))
    else:
        raise OptionError(
            "Under a trace, a model with a polynomial part needs a plan. Call random_response once "
            "outside the transformation, and pass solver=response.solver."
        )
    error = lax.stop_gradient(moments.error + prepared.error + _misfit(large, prepared, moments))
    on_device = takes_device_route() and prepared.plan.route != "host" and prepared.source is None
    if large is not None:
        on_device = large.placement == "device"
    placement: Placement = "device" if on_device else "host"
    stable = None if large is not None or prepared.source is not None else model.is_stable()
    info = Info(error <= vouched_error(system.dtype), error, stable, placement=placement)

    study = None
    has_few_modes = prepared.structure is not None and system.order > MAX_DENSE_STATES
    if has_few_modes and isinstance(system, SecondOrderSystem) and plan:
        study = Study(system, interval, plan, grid)
    solved = Solved(
        model, interval, moments, grid, prepared.right, prepared.kept_right, large, study
    )
    return solved, solver.with_plan(prepared.plan), info


def _is_stable(prepared: Prepared, interval: Interval, stands_in: bool) -> bool:
    """Raise for an undamped resonance. The other poles of a projection need not be the user's."""
    with warnings.catch_warnings(record=True) as growing:
        warnings.simplefilter("always", StabilityWarning)
        stable = allows_poles(prepared, interval)
    if not stands_in and any(found.category is StabilityWarning for found in growing):
        warn(
            "The model is unstable, so it has no stationary response, and this is the integral of "
            "its frequency response. If it is a reduced model, that can still be accurate; "
            "preserve_stability=True gives a stable one.",
            StabilityWarning,
        )
    return stable and not stands_in


def has_fixed_basis(solver: Solver) -> bool:
    """Whether a trace with this planned solver projects on a basis that has no derivative."""
    plan = solver.plan
    if plan is None or plan.signature is None:
        return isinstance(solver, RationalKrylov)
    has_few_modes = plan.max_modes is not None and plan.signature.states > MAX_DENSE_STATES
    interpolates = plan.interpolation_rank is not None
    return has_few_modes or interpolates or isinstance(solver, RationalKrylov)


def _is_large(prepared: Prepared) -> bool:
    stands_in = prepared.structure is not None or prepared.source is not None
    return prepared.model.size > MAX_DENSE_STATES and not stands_in


def _projected(large: Balanced) -> Prepared:
    """On the span of both factors, so that derivatives of the outputs need no other basis."""
    Z, Y = lax.stop_gradient((large.factors.controllability(), large.factors.observability()))
    small = galerkin_model(large.prepared, [Z, Y], cutoff=0.7)[0]
    return replace(small, error=small.error + large.error)


def _misfit(large: Balanced | None, small: Prepared, moments: Moments) -> Real:
    """How far the projection's state variance is from that of the large model's own Gramian."""
    if large is None:
        return 0.0
    own = frobenius(large.prepared.right @ large.factors.controllability())
    return xp.abs(frobenius(small.right @ moments.Z[: small.model.size]) / safe_divisor(own) - 1)


def _compacted(moments: Moments) -> Moments:
    """With as few columns as the covariance has rank, in each state's own unit."""
    units = safe_divisor(column_norms(moments.Z.T))[:, None]
    Z = units * compress(xp.nan_to_num(moments.Z / units))
    sizes = column_norms(Z)
    kept = sizes > epsilon(Z.dtype) ** 0.75 * sizes.max()
    return moments._replace(Z=Z[:, kept] if kept.any() else Z[:, :1])


def _require_variance(model: Realization, interval: Interval) -> None:
    if model.kept is not None and not has_norm(model.kept, interval, model.is_discrete):
        raise ModelError(
            "The input or its derivative reaches the state directly, so white noise gives it no "
            "finite variance. Use a Spectrum or a bounded FrequencyBand."
        )


def _report(error: float, resolved: bool, system: System) -> bool:
    """Whether the response is accurate, with a warning if it is not."""
    if not np.isfinite(error):
        raise PrecisionError(
            f"The response has no finite variance in {system.dtype}: a pole is too near the "
            "imaginary axis. Add damping, or use float64."
        )
    converged = resolved and error <= vouched_error(system.dtype)
    if not converged:
        warn(
            f"The random response may be off by {max(error, vouched_error(system.dtype)):.0e} or "
            "more: the spectrum holds more modes, or sharper ones, than could be resolved. Narrow "
            "it, or add damping.",
            ConvergenceWarning,
        )
    return converged
