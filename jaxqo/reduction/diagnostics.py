"""What an eager call tells the user about a reduced model."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, cast

import numpy as np

from jaxqo._support.arrays import on_host, to_host, xp
from jaxqo._support.limits import MAX_DENSE_STATES
from jaxqo._support.types import Array, LinearMap, Real
from jaxqo.balancing.balanced import Balanced, term_norms
from jaxqo.balancing.options import Options
from jaxqo.errors import AccuracyWarning, JaxqoWarning, OrderWarning, StabilityWarning, warn
from jaxqo.intervals.base import Interval
from jaxqo.linalg.pencil.spectrum import poles
from jaxqo.linalg.small import column_norms, epsilon, frobenius, probes, safe_divisor
from jaxqo.models.quadratic import quadratic_form
from jaxqo.models.realization import Realization
from jaxqo.preparation.prepared import weighted
from jaxqo.reduction.measure import ErrorMeasure
from jaxqo.reduction.methods.balanced import balanced_truncation
from jaxqo.reduction.projection import Projection
from jaxqo.reduction.results import Reduction
from jaxqo.reduction.selection import Selection

_SLACK = 30  # Between the root of the discarded share and an error that contradicts it.
# A term has vanished if it lost more than the first share, and the whole less than the second.
_TERM_LOST = 0.7
_WHOLE_LOST = 0.05
# Gramians hold the squares of the response, so their rounding leaves errors of about the root of
# the machine epsilon. Up to this many times that, rounding explains a missed goal.
_ROUNDING_REACH = 100
# A second-order model is often a few times less accurate. Beyond both of these, its form fails.
_FORM_PENALTY = 10
_NOTICEABLE = 0.05
# The kernel of a wider factor would cost a tenth of the reduction. So many random combinations of
# its columns give its norm to a tenth at worst, and mostly to a hundredth.
_MAX_EXACT_COLUMNS = 400
_PROBES = 64


class Finding(NamedTuple):
    message: str
    category: type[JaxqoWarning]


class Losses(NamedTuple):
    """H2 norms of each output's linear and quadratic term, `(2, p)`, in a common unit."""

    whole: np.ndarray
    discarded: np.ndarray
    rounding: np.ndarray

    @classmethod
    def of(cls, selection: Selection) -> "Losses | None":
        """What lies in the discarded states of a first-order truncation."""
        projection = selection.found.projection
        if projection.structure is not None or not (selection.found.order and projection.order):
            return None
        with on_host():
            return _losses(to_host(selection.balanced), int(projection.order))

    def shares(self) -> np.ndarray:
        """For each output, the share of its norm that is discarded."""
        whole = np.linalg.norm(self.whole, axis=0)
        return np.asarray(np.linalg.norm(self.discarded, axis=0) / safe_divisor(whole))


def warn_about(findings: Iterable[Finding]) -> None:
    for message, category in findings:
        warn(message, category)


def diagnose(result: Reduction, selection: Selection, losses: Losses | None) -> Iterator[Finding]:
    """All that a user should know before trusting the result."""
    options = selection.truncations.options
    yield from _about_order(result, selection.found.projection, options)
    yield from _about_stability(result, options)
    yield from _about_goal(result, selection)
    yield from _about_second_order_form(selection)
    if losses is None:
        return
    yield from _about_lost_terms(losses)
    if options.error is None and not (options.stabilise or options.match_steady_state):
        with on_host():
            parts = to_host((selection.balanced, selection.found.projection, options.interval))
            findings = list(_about_direct_solves(*parts))
        yield from findings


def _about_order(result: Reduction, projection: Projection, options: Options) -> Iterator[Finding]:
    order = cast(int, result.info.order)
    values = np.asarray(result.singular_values)
    single = result.rom.dtype == np.float32
    asked = options.order if options.tol is None and options.error is None else None
    if order == 0:
        message = "No input reaches an output, so the reduced model is one idle state."
        yield Finding(message, OrderWarning)
    elif asked is not None and order < asked:
        reason = (
            "float32 can resolve; use float64 for more" if single else "the Gramians' rank allows"
        )
        yield Finding(
            f"The order is {order}, not {asked}, which is all that {reason}.", OrderWarning
        )
    elif single and (last := values[:order][-1]) < 100 * epsilon(np.float32) * values[0]:
        yield Finding(
            f"The last singular value kept is {last / values[0]:.0e} of the first, below what "
            "float32 can resolve. Lower the order, or use float64.",
            OrderWarning,
        )
    if result.info.tie:
        yield Finding(
            f"Order {order} cuts between equal singular values, so the reduced model is not "
            "unique and has no derivative. Raise or lower the order.",
            OrderWarning,
        )
    if projection.steady_state_misfit > epsilon(result.rom.dtype) ** 0.5:
        yield Finding(
            "The quadratic output's steady state is not matched, since the reduced model has "
            f"too few states for {result.rom.inputs} inputs. Raise the order.",
            OrderWarning,
        )


def _about_stability(result: Reduction, options: Options) -> Iterator[Finding]:
    if result.info.stable:
        return
    if options.second_order:
        remedy = (
            "A second-order model is sure to be stable only if the stiffness is symmetric, and it "
            "and the damping are positive. Check those, or try another order."
        )
    elif options.interval.is_unlimited or options.stabilise:
        remedy = "Try another order, or a smaller solver tolerance."
    else:
        remedy = (
            "It can still be accurate on the interval. If the full model is stable, "
            "preserve_stability=True gives a stable one, which costs up to three times the time, "
            "and mostly under twice the error."
        )
    yield Finding(f"The reduced model is unstable. {remedy}", StabilityWarning)


def _about_goal(result: Reduction, selection: Selection) -> Iterator[Finding]:
    goal = selection.truncations.options.error
    if goal is None:
        return
    prepared = selection.balanced.prepared
    if selection.found.error > goal:
        yield Finding(
            f"The error is {selection.found.error:.1e} at order {result.info.order}, and "
            f"{goal:.1e} was asked for. {_cause_of_miss(selection, goal)}",
            AccuracyWarning,
        )
    elif prepared.structure is not None and prepared.error > goal:
        yield Finding(
            f"The error was measured against the structure's modal basis, which may itself be off "
            f"by {prepared.error:.1e}, and {goal:.1e} was asked for. Narrow the interval, or allow "
            "more. After gramians, call reduce instead, which fits the basis to the goal.",
            AccuracyWarning,
        )


def _about_second_order_form(selection: Selection) -> Iterator[Finding]:
    """Where inputs or outputs touch constraints, the displacements need not hold the response."""
    options = selection.truncations.options
    balanced = selection.balanced
    prepared = balanced.prepared
    constrained = prepared.structure is None and prepared.plan.singularity is not None
    if not (options.second_order and constrained and options.error is None):
        return
    measure = ErrorMeasure(prepared.model, prepared.weights, options.interval, 1e-6)
    error = measure(selection.found.projection.model).error
    first_order = measure(balanced_truncation(balanced, selection.found.order, 0.0).model).error
    if error > max(_FORM_PENALTY * first_order, _NOTICEABLE):
        yield Finding(
            f"The second-order model's error is {error:.1e}, and that of a first-order one "
            f"{first_order:.1e}, since an input or output acts on a multiplier or a massless "
            "coordinate. Leave second_order out.",
            AccuracyWarning,
        )


def _cause_of_miss(selection: Selection, goal: float) -> str:
    options = selection.truncations.options
    balanced = selection.balanced
    error = selection.found.error
    rounding = _ROUNDING_REACH * epsilon(balanced.hankel.dtype) ** 0.5
    if selection.is_capped:
        return "Raise order."
    if options.tol is not None and options.tol > goal**2:
        return "The states that it takes lie below tol; lower tol, or leave it out."
    if selection.found.unstable_error <= goal:
        return "Only an unstable model reaches that; leave preserve_stability out, or allow more."
    if error <= rounding:
        return f"Rounding in {balanced.hankel.dtype} allows no better."
    if not balanced.converged:
        return "The Gramians did not converge, so the states that they pick are not the best."
    if options.match_steady_state:
        return "Matching the steady state costs that; leave match_steady_state out, or allow more."
    if options.second_order:
        return "The second-order form gets no closer; leave second_order out, or allow more."
    return "No truncation of these Gramians gets closer; widen the interval, or call refine."


def _losses(balanced: Balanced, order: int) -> Losses:
    outputs = balanced.prepared.weighted().outputs.for_balancing()
    Z = balanced.factors.controllability()
    kept = balanced.svd.V[:, :order]
    linear = outputs.C @ Z
    whole = [column_norms(linear.T), np.zeros(len(linear))]
    discarded = [column_norms((linear - linear @ kept @ kept.T).T), np.zeros(len(linear))]
    for output, term in enumerate(outputs.M):
        if term is not None:
            whole[1][output], discarded[1][output] = _quadratic_loss(term, Z, kept)

    # An output that only rounding reaches has nothing to lose.
    gross = xp.abs(outputs.C) @ np.sqrt(np.einsum("ij,ij->i", Z, Z))
    rounding = 1e3 * epsilon(Z.dtype) * np.array([gross, np.zeros(len(linear))])
    unit = safe_divisor(np.max(whole))
    return Losses._make(np.asarray(X, float) / unit for X in (whole, discarded, rounding))


def _quadratic_loss(M: LinearMap, Z: Array, kept: Array) -> tuple[Real, Real]:
    """The norm of the kernel `Zᵀ M Z`, and that of its part outside the kept directions."""
    if Z.shape[1] <= _MAX_EXACT_COLUMNS:
        form = quadratic_form(M, Z)
        return frobenius(form), frobenius(form - kept @ (kept.T @ form @ kept) @ kept.T)
    # The columns for the kept directions are taken whole, and the others by random combinations.
    others = probes(Z.shape[1], _PROBES, Z.dtype)
    directions = np.hstack([kept, others - kept @ (kept.T @ others)])
    form = Z.T @ (M @ (Z @ directions))
    whole = frobenius(form)
    form[:, : kept.shape[1]] -= kept @ (kept.T @ form[:, : kept.shape[1]])
    return whole, frobenius(form)


def _about_lost_terms(losses: Losses) -> Iterator[Finding]:
    whole, discarded, rounding = losses
    lost = discarded > _TERM_LOST * whole
    vanished = np.argwhere(lost & (whole > rounding))
    if not len(vanished) or np.linalg.norm(discarded) >= _WHOLE_LOST * np.linalg.norm(whole):
        return
    kind, output = vanished[0]
    other_kind = 1 - kind
    if lost[other_kind, output] or not whole[other_kind, output]:
        term = f"Output {output + 1}"
        remedy = 'pass output_weights="equal"'
    else:
        term = f"The {('linear', 'quadratic')[kind]} term of output {output + 1}"
        remedy = "set input_weights to the inputs' real size"
    yield Finding(
        f"{term} is {whole[kind, output] / np.linalg.norm(whole):.0e} of the model's norm, and has "
        f"all but vanished from the reduced model. If it matters, {remedy}, or raise the order.",
        AccuracyWarning,
    )


def _about_direct_solves(
    balanced: Balanced, projection: Projection, interval: Interval
) -> Iterator[Finding]:
    """Compare with a few direct solves, if those are cheap, in case the singular values lied."""
    full = balanced.prepared.weighted()
    values = np.asarray(projection.singular_values)
    # A Laplace transform cannot look at a late window alone, or at a few samples.
    comparable = not (interval.starts_late or (full.is_discrete and interval.is_time))
    # A spectrum promises little where its density is low, and an acceleration is weighted.
    comparable = comparable and not interval.is_spectrum and full.outputs.derivative is None
    exists = projection.stable or not interval.error_needs_stability
    cheap = full.size <= MAX_DENSE_STATES and full.kept is None
    if not (comparable and exists and cheap and balanced.converged and values[0]):
        return

    reduced = weighted(projection.model, balanced.prepared.weights)
    points = _test_points(reduced, interval)
    gaps = np.zeros(2)  # Of the linear terms and of the quadratic ones.
    peaks = np.zeros(2)
    for point in points:
        ours = _responses(reduced, point, full.outputs.D)
        theirs = _responses(full, point, full.outputs.D)
        gaps = np.fmax(gaps, [frobenius(a - b) for a, b in zip(ours, theirs, strict=True)])
        peaks = np.fmax(peaks, [frobenius(b) for b in theirs])

    discarded = values[int(projection.order) :].sum() / values[0]
    share = discarded + balanced.estimate + epsilon(full.dtype) ** 0.75
    if interval.is_unlimited and full.outputs.is_linear:
        # Twice the sum of the discarded values bounds the gap, and this allows twice that.
        gap = gaps[0] / values[0]
        promise = len(full.outputs.C) ** 0.5 * (4 * share + balanced.estimate**0.5)
    else:
        gap = _dominant_gap(balanced, interval, points, gaps, peaks)
        promise = _SLACK * share**0.5
    if gap > promise:
        yield Finding(
            f"A direct solve differs from the reduced model by {gap:.1e} of the response, where "
            f"the singular values promise {promise:.1e}. Raise the order, or pass error= to have "
            "the error measured.",
            AccuracyWarning,
        )


def _dominant_gap(
    balanced: Balanced, interval: Interval, points: np.ndarray, gaps: np.ndarray, peaks: np.ndarray
) -> float:
    """With no bound, only the term that dominates the singular values is promised anything."""
    full = balanced.prepared.weighted()
    norms = [
        np.linalg.norm(X) for X in term_norms(full.outputs, balanced.factors.controllability())
    ]
    if interval.needs_stability:
        bandwidth = np.sum(np.subtract(*interval.ends[::-1])) * (full.dt or 1) / np.pi
    else:
        bandwidth = 2 * points[0].real
    # The points may all lie in valleys, so the response counts as no smaller than its norm implies.
    if norms[1] > norms[0]:
        return float(gaps[1] / safe_divisor(max(peaks[1], norms[1] / bandwidth)))
    return float(gaps[0] / safe_divisor(max(peaks[0], norms[0] / bandwidth**0.5)))


def _test_points(reduced: Realization, interval: Interval) -> np.ndarray:
    """Two points `s` or `z` at which the reduced model ought to be accurate."""
    low, high = (float(np.ravel(end)[0]) for end in interval.ends)
    found = poles(reduced.pencil)
    if interval.is_finite_time:  # So far right, the transform sees nothing of later times.
        return np.asarray(np.array([24, 24 + 24j]) / high + max(found.real.max(), 0))

    sizes = abs(found) if reduced.dt is None else abs(np.log(found[found != 0])) / reduced.dt
    frequencies = np.quantile(np.append(sizes, sizes.max(initial=low)), [0.1, 0.6])
    if interval.is_band:
        width = 2 * max(low, frequencies[1]) if np.isinf(high) else high - low
        frequencies = low + width * np.array([0.27, 0.71])
    if reduced.dt is None:
        return np.asarray(1j * frequencies)
    return np.asarray(np.exp(1j * np.minimum(frequencies * reduced.dt, np.pi)))


def _responses(model: Realization, point: complex, common_D: Array) -> tuple[Array, Array]:
    X = model.pencil.factor(point).solve(model.B)
    linear = model.outputs.C @ X
    linear[:, : model.inputs] += model.outputs.D - common_D
    quadratic = model.outputs.projected(xp.hstack([X.real, X.imag]))
    return linear, np.zeros(1) if quadratic is None else quadratic
