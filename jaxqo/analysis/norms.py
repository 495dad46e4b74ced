"""H2 norms and errors, over all time or on an interval."""

import warnings

import numpy as np

from jaxqo._support.arrays import as_type, compiled, lax, on_host, to_device, to_host, xp
from jaxqo._support.checks import require_flag
from jaxqo._support.curvature import with_second_derivatives
from jaxqo._support.entry_points import entry_point
from jaxqo._support.limits import MAX_DENSE_STATES, vouched_error
from jaxqo._support.tracing import has_tracer, is_traced, replace
from jaxqo._support.types import Array, PyTree, Real
from jaxqo.analysis.joint import JointErrors, difference, joint_errors, smooth_joint_errors
from jaxqo.analysis.kept import aligned, chains_agree, is_observed, on_one_chain, with_same_kept
from jaxqo.analysis.kernels import Grid, Kernels, has_norm
from jaxqo.analysis.moments import feedthrough_terms, may_feed_through, norm_counts_feedthrough
from jaxqo.analysis.reference import Reference, equilibrated
from jaxqo.balancing.balanced import Balanced
from jaxqo.balancing.compute import compute, given_plan, on_own_interval
from jaxqo.balancing.defaults import Case, require_traceable
from jaxqo.balancing.options import Options
from jaxqo.balancing.poles import allows_poles
from jaxqo.balancing.search import balance_with_remedies, report_accuracy
from jaxqo.balancing.smooth import smooth_gramians, with_fixed_factors
from jaxqo.balancing.stages import prepare_for
from jaxqo.errors import (
    ConvergenceWarning,
    OptionError,
    PrecisionError,
    StabilityWarning,
    UnstableSystemError,
    warn,
)
from jaxqo.intervals import working_interval
from jaxqo.intervals.base import Interval
from jaxqo.linalg.pencil.spectrum import has_cheap_poles
from jaxqo.linalg.pencil.stability import unstable_poles
from jaxqo.linalg.small import epsilon, frobenius, safe_divisor, safe_sqrt
from jaxqo.linalg.sparse.cache import cached_factors
from jaxqo.models.base import System, require_comparable
from jaxqo.models.realization import Realization
from jaxqo.models.second_order import SecondOrderSystem
from jaxqo.preparation.coordinates import covariance_units, in_coordinates
from jaxqo.preparation.discrete import continuous_problem, is_finite_sum
from jaxqo.preparation.pipeline import needs_modes, prepare
from jaxqo.preparation.prepared import Prepared
from jaxqo.preparation.unstable import keeping_unstable
from jaxqo.solvers.base import Solver
from jaxqo.solvers.dense.solver import require_dense_memory
from jaxqo.solvers.plan import Plan
from jaxqo.solvers.quadrature.solver import Quadrature

_TRUSTED = 1e-6  # The relative error of a norm from which it is found in another way.
_MISSED = 1e-3  # Under a trace: the error of a planned rule that does not suit the model.


@entry_point
def h2_norm(
    system: System, interval: Interval | None = None, *, solver: Solver | None = None
) -> Array:
    """`‖G‖ = √(tr(C P Cᵀ) + Σ tr(P M_k P M_k))`, with the interval's `P`.

    `D` does not count, which gets a warning, except under a `Spectrum` and for an acceleration
    in a bounded band. This is no mean square; `random_response` gives those. `solver` is as for
    `gramians`. Under a trace, the norm is NaN if the model has none, or if the plan no longer gives
    it to about four digits.

    Example:
        >>> system = jq.LQOSystem([[-2, 1], [-1, -1]], [6, 0], [6, 0], np.eye(2) / 2)
        >>> round(float(h2_norm(system) ** 2), 9)
        307.0
    """
    options = Options.checked(system, interval, solver)
    limit = options.interval
    with cached_factors():
        if is_traced(system, options):
            plan = on_own_interval(given_plan(system, solver))
            return with_second_derivatives(_quick_norm, _smooth_norm, system, options, plan)[0]
        norm = _concrete_norm(system, prepare_for(system, limit, options, None), limit, solver)
        return to_device(np.asarray(norm, system.dtype))


def _quick_norm(system: System, options: Options, plan: Plan | None) -> tuple[Array, None]:
    balanced = compute(system, options, plan)
    norm = _traced_norm(balanced, options.interval)
    return _with_feedthrough(norm, system, balanced.prepared, options.interval, modal=True), None


def _with_feedthrough(
    norm: Array, system: System, prepared: Prepared, limit: Interval, modal: bool
) -> Array:
    """A traced norm with the part of `D`, where that counts. NaN if only an eager call has it."""
    if not (norm_counts_feedthrough(system, limit) and may_feed_through(system)):
        return norm
    model = prepared.model
    is_large = model.size > MAX_DENSE_STATES and prepared.structure is None
    if is_large or model.kept is not None:
        return xp.where(model.outputs.D.any(), xp.nan, norm)
    square = norm**2 + feedthrough_terms(model, limit, modal=modal).sum()
    cancels = epsilon(model.dtype) * norm**2 > vouched_error(model.dtype) * square
    return xp.where(cancels, xp.nan, safe_sqrt(square))


def _smooth_norm(system: System, options: Options, plan: Plan | None) -> Array:
    """The same from `P` itself, for second derivatives."""
    balanced = with_fixed_factors(system, options, plan)
    model = balanced.prepared.model
    plain = replace(
        balanced.prepared, model=replace(model, outputs=replace(model.outputs, derivative=None))
    )
    case = Case(plain, options.interval, options.solver)
    square = smooth_gramians(case, plan is not None and plan.assumes_stable).squared_norm()
    # Where the factors give NaN, since the norm cannot be trusted, so does this.
    norm = safe_sqrt(square) * (1 + 0 * _traced_norm(*lax.stop_gradient((balanced, case.interval))))
    return _with_feedthrough(norm, system, plain, case.interval, modal=False)


def _traced_norm(balanced: Balanced, limit: Interval) -> Array:
    """The norm from the Gramian, or NaN if the plan or rounding leave it in doubt."""
    model = balanced.prepared.model
    norm, magnification = _from_gramian(balanced)
    if model.kept is not None and not has_norm(model.kept, limit, model.is_discrete):
        # With no plan, a trace keeps every term of the polynomial, also those that no output sees.
        Z = balanced.factors.controllability()
        norm = xp.where(is_observed(model.kept, Z, norm), xp.inf, norm)
    elif model.kept is not None:
        norm = _with_polynomial_part(balanced, limit)
    allowed = vouched_error(model.dtype)
    # An output that sees little of the states magnifies their errors.
    fits = (balanced.error <= balanced.tolerance) | (
        balanced.error * magnification**2 <= 10 * allowed
    )
    clear = epsilon(model.dtype) * magnification**2 <= allowed
    return xp.where(fits & clear & (balanced.prepared.error <= allowed), norm, xp.nan)


def _with_polynomial_part(balanced: Balanced, limit: Interval) -> Array:
    if not isinstance(balanced.solver, Quadrature):
        raise OptionError(
            "Under a trace, the norm of a model with a polynomial part needs a planned Quadrature "
            "as solver: gramians(system, interval, solver=Quadrature()).solver."
        )
    model = balanced.prepared.model
    grid = Grid(limit, balanced.solver.rule_for(continuous_problem(model, limit)))
    kernels = Kernels.of(grid, *grid.with_kept(model, grid.states(model)[0]))
    return safe_sqrt((kernels.norms() ** 2).sum())


def _concrete_norm(
    system: System, prepared: Prepared, limit: Interval, solver: Solver | None
) -> Real:
    """From samples of the response where those are affordable, and otherwise from the Gramian."""
    model = prepared.model
    if model.kept is not None and not has_norm(model.kept, limit, model.is_discrete):
        warn(
            "The response has a polynomial part in s, so its norm is infinite; use a bounded "
            "FrequencyBand."
        )
        return np.inf
    feeds_through = np.any(np.asarray(model.outputs.D))
    if feeds_through and norm_counts_feedthrough(system, limit):
        _require_kernels(prepared, limit)
        return _sampled_norm(Reference(model, limit, whole=True))
    if feeds_through:
        warn(
            "The model has a feedthrough D, which the H2 norm leaves out; pass "
            "system.replace(D=None)."
        )
    reference = None
    if model.kept is not None or (solver is None and not limit.is_unlimited):
        _require_kernels(prepared, limit)
        reference = Reference(model, limit, in_modes=_is_in_modes(prepared))
        if model.kept is not None or reference.has_room():
            return _sampled_norm(reference)

    balanced = balance_with_remedies(prepared, limit, solver)
    norm, magnification = _from_gramian(balanced)
    doubt = max(balanced.error * magnification**2, 0 if balanced.converged else balanced.estimate)
    cut_short = solver is not None and not solver.is_dense and balanced.error > balanced.tolerance
    if cut_short or doubt <= max(_TRUSTED, balanced.tolerance * 10) or np.isnan(balanced.error):
        report_accuracy(replace(balanced, estimate=balanced.error + prepared.error))
        return norm
    reference = reference or Reference(model, limit)
    if reference.has_room():
        return _sampled_norm(reference)
    warn(
        f"The norm may be off by {float(doubt):.0e} of itself, since the outputs see little of "
        "the states.",
        ConvergenceWarning,
    )
    return norm


def _sampled_norm(reference: Reference) -> Real:
    norm = frobenius(reference.norms())
    _warn_if_unresolved(reference)
    if not np.isfinite(norm):
        raise PrecisionError("The response grows too large for a norm; shorten the time interval.")
    return norm


@compiled()
def _from_gramian(balanced: Balanced) -> tuple[Array, Array]:
    """The norm, and how much larger it would be if nothing in the outputs cancelled."""
    outputs = balanced.prepared.model.outputs
    Z = balanced.factors.controllability()
    quadratic = outputs.projected(Z)
    parts = xp.concatenate([X.ravel() for X in (outputs.C @ Z, quadratic) if X is not None])
    unit = safe_divisor(abs(lax.stop_gradient(parts)).max())
    norm = unit * safe_sqrt(((parts / unit) ** 2).sum())
    return norm, xp.maximum(frobenius(outputs.C) * frobenius(Z) / safe_divisor(norm), 1)


@entry_point
def h2_error(
    system: System,
    rom: System,
    interval: Interval | None = None,
    *,
    solver: Quadrature | None = None,
    per_output: bool = False,
) -> Array:
    """The absolute error `‖G − G_r‖` in the norm of `h2_norm`, or with `per_output` each output's.

    The reduced model may be unstable on a finite time interval or a band. Without a limit, its
    error is then infinite, unless both models share their unstable part.

    An eager call is accurate down to about 1e-12 of the norm. Under a trace, the default is the
    Gramian of both models together, which is dense and cancels below about 1e-6 of the norm. Pass a
    planned `Quadrature` as `solver` to compare samples there instead; if it does not resolve both
    models, the result is NaN.
    """
    require_comparable(system, rom)
    require_flag("per_output", per_output)
    if solver is not None and not (isinstance(solver, Quadrature) and solver.planned):
        raise OptionError("solver must be gramians(system, interval, solver=Quadrature()).solver.")
    limit = working_interval(interval, system.dtype)
    with cached_factors():
        if is_traced(system, rom, interval, solver):
            errors = _traced_errors(system, rom, limit, solver)
            return errors if per_output else safe_sqrt((errors**2).sum())
        with on_host():
            errors = Pair(*to_host((system, rom, limit))).errors()
        return to_device(
            np.asarray(errors if per_output else np.hypot.reduce(errors), system.dtype)
        )


class Pair:
    """Two concrete models, prepared alike. Use it on the host."""

    def __init__(self, system: System, rom: System, limit: Interval, tol: float = 1e-11):
        full = prepare(system, limit, tol=min(tol, 1e-8))
        reduced = prepare(rom, limit, as_structure=False)
        try:
            _require_kernels(full, limit)
        except UnstableSystemError:
            # The error still has a norm if both models have the same unstable part.
            if not limit.error_needs_stability:
                raise
            full = keeping_unstable(full, limit, None)
            kept = full.model.kept
            if kept is None:
                raise
            reduced = keeping_unstable(reduced, limit, None, kept.poles)
            if aligned(kept, reduced.model.kept) is None:
                raise
        self.limit = limit
        self.full = full.model
        self.reduced = reduced.model
        feedthrough = _compares_feedthrough(full, reduced, limit)
        whole = norm_counts_feedthrough(system, limit)
        self.reference = Reference(self.full, limit, tol=tol, feedthrough=feedthrough, whole=whole)

    def errors(self) -> np.ndarray:
        """The H2 error of each output, with a warning if it has none or leaves something out."""
        full = self.full
        infinite = np.full(len(full.outputs.C), np.inf)
        reduced = with_same_kept(full, self.reduced, self.limit)
        if reduced is None:
            warn(
                "The two models differ in their polynomial or unstable parts, so the error "
                "has no norm; use a bounded FrequencyBand."
            )
            return infinite
        if (
            self.limit.error_needs_stability
            and unstable_poles(reduced.pencil, reduced.is_discrete).size
        ):
            warn("The reduced model is unstable, so its error is infinite; use a finite interval.")
            return infinite
        if not self.reference.feedthrough and _differ_in_D(full, reduced):
            warn(
                "The two models differ in D, which the H2 error leaves out; compare their "
                "responses."
            )
        if not self.reference.has_room():
            errors = self.reference.joint_errors(as_type(equilibrated(reduced), np.float64))
            if errors is not None:
                return errors
        errors = self.reference.errors(reduced, exact=True)
        _warn_if_unresolved(self.reference)
        return np.asarray(np.nan_to_num(errors, nan=np.inf, posinf=np.inf))


def _differ_in_D(full: Realization, reduced: Realization) -> bool:
    """Whether two concrete feedthroughs differ by more than the rounding of a few solves."""
    tol = 1e3 * epsilon(full.dtype) * np.abs(full.outputs.D).max()
    return not np.allclose(full.outputs.D, reduced.outputs.D, rtol=0, atol=tol)


def _compares_feedthrough(full: Prepared, reduced: Prepared, limit: Interval) -> bool:
    """Whether a difference in `D` is part of the error: in a bounded band, given constraints.

    What passes through a constraint is `D` in one model, and in another the response of its
    algebraic states or of poles far above the band. Only the whole responses can be compared.
    """
    if not limit.is_bounded_band:
        return False
    if full.plan.keeps_constraints or reduced.plan.keeps_constraints:
        return True
    had_constraints = any(side.plan.polynomial_terms is not None for side in (full, reduced))
    if not had_constraints:
        return False
    if has_tracer(full.model.outputs.D, reduced.model.outputs.D):
        return True
    # Where both agree up to rounding, leaving them out keeps the joint Gramian usable.
    return _differ_in_D(full.model, reduced.model)


def _require_kernels(prepared: Prepared, limit: Interval) -> None:
    """Raise if the integrals diverge. In a band, only poles on the axis make them."""
    if limit.error_needs_stability or (
        limit.needs_stability
        and prepared.plan.assumes_stable
        and has_cheap_poles(prepared.model.pencil)
    ):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", StabilityWarning)
            if not _is_in_modes(prepared):
                prepared = replace(prepared, model=equilibrated(prepared.model))
            allows_poles(prepared, limit)


def _is_in_modes(prepared: Prepared) -> bool:
    """Whether the states are uncoupled modes. Equilibrating those costs more than a small norm."""
    return prepared.structure is not None and prepared.model.pencil.is_block_diagonal


def _warn_if_unresolved(reference: Reference) -> None:
    if not reference.resolved:
        warn(
            "The H2 norm or error may be inaccurate: the response has too many sharp resonances "
            "to sample. Narrow the interval.",
            ConvergenceWarning,
        )


def _traced_errors(
    system: System, rom: System, limit: Interval, solver: Quadrature | None
) -> Array:
    plan = given_plan(system, solver)
    large = isinstance(system, SecondOrderSystem) and system.order > MAX_DENSE_STATES
    modal = large or (has_tracer(system) and needs_modes(system))
    prepared = prepare(system, limit, plan, as_structure=modal)
    if prepared.structure is None:
        full = equilibrated(prepared.model)
    else:
        full = in_coordinates(prepared, covariance_units(prepared, limit)).model
    prepared_rom = prepare(rom, limit, as_structure=False)
    reduced = equilibrated(prepared_rom.model)
    whole = norm_counts_feedthrough(system, limit)
    compares = _compares_feedthrough(prepared, prepared_rom, limit)
    if solver is None or is_finite_sum(full, limit):
        errors, error = _by_joint_gramian(full, reduced, limit)
        if compares or (whole and (may_feed_through(system) or may_feed_through(rom))):
            errors = safe_sqrt(errors**2 + feedthrough_terms(difference(full, reduced), limit))
    else:
        grid = Grid(limit, solver.rule_for(continuous_problem(full, limit)), dt=system.dt)
        Z, error = grid.states(full)
        Z_rom, rom_error = grid.states(reduced)
        counts_D = compares or whole or prepared.plan.keeps_constraints
        kernels = Kernels.of(grid, *grid.with_kept(full, Z), counts_D)
        errors = kernels.distances(*grid.with_kept(reduced, Z_rom))
        error = xp.maximum(error, rom_error)
    fits = (error < _MISSED) & (prepared.error <= vouched_error(system.dtype))
    errors = xp.where(fits, errors, xp.nan)
    if not limit.error_needs_stability:
        return errors
    errors = xp.where(reduced.is_stable(), errors, xp.inf)
    return xp.where(full.is_stable(), errors, xp.nan) if full.size <= MAX_DENSE_STATES else errors


def _by_joint_gramian(
    full: Realization, reduced: Realization, limit: Interval
) -> tuple[Array, Array]:
    """Each output's error, and the relative error of the Gramian that gave it."""
    require_traceable(full.pencil)
    require_dense_memory(full.size + reduced.size, full.dtype)
    chains = [model.kept for model in (full, reduced) if model.kept is not None]
    if any(has_norm(chain, limit, full.is_discrete) for chain in chains):
        raise OptionError(
            "Under a trace, the error of a model with a polynomial part needs a planned "
            "Quadrature as solver here."
        )
    if chains:
        full, reduced = on_one_chain(full, reduced)

    def quick(*given: PyTree) -> tuple[Array, JointErrors]:
        found = joint_errors(*given)
        return found.errors, found

    errors, found = with_second_derivatives(quick, smooth_joint_errors, full, reduced, limit)
    _, norms, gramian_error = lax.stop_gradient(found)
    if full.kept is not None and reduced.kept is not None:
        errors = xp.where(chains_agree(full.kept, reduced.kept, frobenius(norms)), errors, xp.inf)
    return errors, gramian_error
