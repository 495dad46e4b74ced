"""What an ordinary call tells the user about a reduced model."""

from typing import cast

import numpy as np

from jaxqo._support.arrays import xp
from jaxqo._support.types import Array
from jaxqo.errors import AccuracyWarning, OrderWarning, StabilityWarning, warn
from jaxqo.intervals.band import Unlimited
from jaxqo.intervals.base import Interval
from jaxqo.intervals.time import TimeInterval
from jaxqo.linalg.pencil.spectrum import AFFORDABLE, poles
from jaxqo.linalg.small import column_norms, epsilon, frobenius, nonzero
from jaxqo.models.realization import Realization
from jaxqo.preparation.prepared import Prepared
from jaxqo.reduction.projection import Truncated
from jaxqo.reduction.results import Reduction
from jaxqo.reduction.solving import Solved
from jaxqo.reduction.weights import term_norms

_SLACK = 30  # Between the root of the discarded share and an error that contradicts it.
_LOST, _KEPT = 0.7, 0.05  # A term vanished if it lost more than this, and the whole less than that.


def warn_about_order(result: Reduction, asked: int | None, stabilised: bool) -> None:
    """Rank, ties and stability."""
    info, values = result.info, np.asarray(result.singular_values)
    order, single = cast(int, info.order), result.rom.dtype == np.float32
    if order == 0:
        warn("No input reaches an output, so the reduced model is one idle state.", OrderWarning)
    elif asked is not None and order < asked:
        reason = (
            "float32 can resolve; use float64 for more" if single else "the Gramians' rank allows"
        )
        warn(f"The order is {order}, not {asked}, which is all that {reason}.", OrderWarning)
    elif single and (last := values[:order][-1]) < 100 * epsilon(np.float32) * values[0]:
        warn(
            f"The last singular value kept is {last / values[0]:.0e} of the "
            "first, below what float32 can resolve. Lower the order, or use float64.",
            OrderWarning,
        )
    if info.tie:
        warn(
            f"Order {order} cuts between equal singular values, so the reduced model is not "
            "unique and has no derivative. Raise or lower the order.",
            OrderWarning,
        )
    if not info.stable:
        remedy = (
            "Try another order, or a smaller solver tolerance."
            if result.interval is None or stabilised
            else "It can still be accurate on the interval. If the full model is stable, "
            "preserve_stability=True gives a stable one, which costs up to three times the time, "
            "and mostly under twice the error."
        )
        warn(f"The reduced model is unstable. {remedy}", StabilityWarning)


def discarded_shares(solved: Solved, order: int) -> np.ndarray:
    """For each output, the share of its norm in the cut states. Warn if a term vanishes."""
    outputs, Z = solved.prepared.weighted().outputs, solved.factors.controllability()
    kept = solved.svd.V[:, :order]
    linear, quadratic = outputs.C @ Z, outputs.projected(Z)
    quadratic = np.zeros((len(linear), len(kept), 0)) if quadratic is None else quadratic
    rests = (
        linear - linear @ kept @ kept.T,
        quadratic - kept @ (kept.T @ quadratic @ kept) @ kept.T if quadratic.size else quadratic,
    )
    unit = nonzero(max(xp.abs(linear).max(), xp.abs(quadratic).max(initial=0)))
    whole, lost = (
        np.array(
            [np.linalg.norm(np.reshape(X / unit, (len(X), -1)).astype(float), axis=1) for X in pair]
        )
        for pair in ((linear, quadratic), rests)
    )
    # An output that only rounding reaches has nothing to lose.
    noise = (
        1e3
        * epsilon(Z.dtype)
        * np.array([column_norms((xp.abs(outputs.C) @ xp.abs(Z)).T) / unit, 0 * whole[1]])
    )
    vanished = np.argwhere((lost > _LOST * whole) & (whole > noise))
    if len(vanished) and np.linalg.norm(lost) < _KEPT * np.linalg.norm(whole):
        kind, output = vanished[0]
        alone = (
            not whole[1 - kind, output] or lost[1 - kind, output] > _LOST * whole[1 - kind, output]
        )
        term = (
            f"Output {output + 1}"
            if alone
            else f"The {('linear', 'quadratic')[kind]} term of output {output + 1}"
        )
        remedy = (
            'pass output_weights="equal"' if alone else "set input_weights to the inputs' real size"
        )
        warn(
            f"{term} is {whole[kind, output] / np.linalg.norm(whole):.0e} of the model's norm, "
            f"and has all but vanished from the reduced model. If it matters, {remedy}, or raise "
            "the order.",
            AccuracyWarning,
        )
    return np.asarray(np.linalg.norm(lost, axis=0) / nonzero(np.linalg.norm(whole, axis=0)))


def check_response(solved: Solved, cut: Truncated, interval: Interval) -> None:
    """Compare with a few direct solves, if cheap, and warn if the singular values lied."""
    full, values = solved.prepared.weighted(), np.asarray(cut.values)
    late = isinstance(interval, TimeInterval) and (
        np.size(interval.start) > 1 or interval.start > 0 or full.is_discrete
    )
    if (
        late
        or not solved.converged
        or not values[0]
        or full.size > AFFORDABLE
        or (interval.error_needs_stability and not cut.stable)
    ):
        return
    reduced = Prepared(cut.model, solved.prepared.choices).weighted()
    points = _points(reduced, interval)
    gaps, peaks = np.zeros((2, 2))
    for point in points:
        ours, theirs = (_responses(model, point) for model in (reduced, full))
        gaps = np.fmax(gaps, [frobenius(a - b) for a, b in zip(ours, theirs, strict=True)])
        peaks = np.fmax(peaks, [frobenius(b) for b in theirs])
    share = (
        values[int(cut.used) :].sum() / values[0] + solved.estimate + epsilon(full.dtype) ** 0.75
    )
    if isinstance(interval, Unlimited) and full.outputs.is_linear:
        gap, promise = (
            gaps[0] / values[0],
            len(full.outputs.C) ** 0.5 * (4 * share + solved.estimate**0.5),
        )
    else:  # With no bound, only the term that dominates the singular values is promised anything.
        linear, quadratic = map(
            np.linalg.norm, term_norms(full.outputs, solved.factors.controllability())
        )
        term = int(quadratic > linear)
        # The size of a response that has this norm on the interval.
        reach = (
            2 * points[0].real
            if isinstance(interval, TimeInterval) and not interval.endless
            else np.sum(np.subtract(*interval.ends[::-1])) * (full.dt or 1) / np.pi
        )
        usual = (linear, quadratic)[term] / reach ** ((1 + term) / 2)
        gap, promise = gaps[term] / nonzero(max(peaks[term], usual)), _SLACK * share**0.5
    if gap > promise:
        warn(
            f"A direct solve differs from the reduced model by {gap:.1e} of the response, where "
            f"the singular values promise {promise:.1e}. Raise the order, or pass error= to have "
            "the error measured.",
            AccuracyWarning,
        )


def _points(reduced: Realization, interval: Interval) -> np.ndarray:
    low, high = (float(np.ravel(end)[0]) for end in interval.ends)
    found = poles(reduced.pencil)
    if isinstance(interval, TimeInterval) and not interval.endless:
        # So far right, the transform sees nothing of later times.
        return np.asarray(np.array([24, 24 + 24j]) / high + max(found.real.max(), 0))
    sizes = abs(found) if reduced.dt is None else abs(np.log(found[found != 0])) / reduced.dt
    frequencies = np.quantile(np.append(sizes, sizes.max(initial=low)), [0.1, 0.6])
    if not isinstance(interval, Unlimited | TimeInterval):
        frequencies = low + (
            min(high, 2 * max(low, frequencies[1])) if np.isinf(high) else high - low
        ) * np.array([0.27, 0.71])
    return np.asarray(
        1j * frequencies
        if reduced.dt is None
        else np.exp(1j * np.minimum(frequencies * reduced.dt, np.pi))
    )


def _responses(model: Realization, point: complex) -> tuple[Array, Array]:
    X = model.pencil.factor(point).solve(model.B)
    quadratic = model.outputs.projected(xp.hstack([X.real, X.imag]))
    return model.outputs.C @ X, np.zeros(1) if quadratic is None else quadratic
