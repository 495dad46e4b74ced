"""The error of a reduced model, as the user will meet it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxqo._support.arrays import on_host, to_host
from jaxqo._support.types import Array
from jaxqo.analysis.kept import with_same_kept
from jaxqo.analysis.kernels import has_norm
from jaxqo.analysis.reference import Reference
from jaxqo.balancing.balanced import Balanced, term_norms
from jaxqo.balancing.options import Options
from jaxqo.intervals import Interval
from jaxqo.linalg.pencil.spectrum import poles
from jaxqo.linalg.small import column_norms, epsilon, frobenius, safe_divisor
from jaxqo.models.realization import Realization
from jaxqo.preparation.prepared import Prepared, weighted
from jaxqo.preparation.unstable import keeping_unstable
from jaxqo.reduction.methods.balanced import balanced_truncation, leading_part
from jaxqo.reduction.projection import Projection
from jaxqo.solvers.plan import Weights

# The truncation that stands in for the full model has twice the order and these states more.
_SPARE_STATES = 20
_SPOILED = 0.1  # No sound truncation of that order changes the norm by this much.
# As powers of the machine epsilon: the singular values whose states are noise, and the smallest
# error that the Gramians resolve.
_STAND_IN_CUTOFF = 0.75
_RESOLVED = 0.55

# An initial state whose response is below this share of what its size could give is not observed:
# only rounding reaches the outputs, and a relative error would mean nothing.
_UNOBSERVED = 1e-10


class Measured(NamedTuple):
    """The relative error, and that of each output's forced response."""

    error: float
    output_errors: np.ndarray


class ErrorMeasure:
    """The largest relative H2 error of the forced response and of each initial state's.

    A changed feedthrough counts too. In a bounded band and in discrete time it has an H2 norm.
    Elsewhere it is measured against the largest gain.

    Args:
        full: The model to compare with, unweighted, with any initial states as columns of `B`.
        weights: Those of the columns and outputs.
        interval: Where errors count.
        tol: The relative accuracy to which a large model is represented.
        rough: Whether two digits will do.
        in_modes: As for `Reference`.
    """

    def __init__(
        self,
        full: Realization,
        weights: Weights | None,
        interval: Interval,
        tol: float = 1e-11,
        rough: bool = False,
        in_modes: bool = False,
    ):
        self.weights = to_host(weights)
        self.interval = to_host(interval)
        self.count = 0
        inputs = full.inputs
        with on_host():
            self.full = self._weighted(full)
            whole = Reference(
                self.full,
                interval,
                tol=tol,
                feedthrough=interval.is_bounded_band,
                rough=rough,
                in_modes=in_modes,
            )
            self._inputs = slice(inputs)
            self._forced = whole.for_inputs(self._inputs)
            # Each initial state is judged at its own size, which sets the share of quadratic terms.
            self._free: list[tuple[slice, float, Reference]] = []
            for column in range(inputs, full.B.shape[1]):
                assert weights is not None
                part = (slice(column, column + 1), 1 / float(weights.columns[column]))
                reference = whole.for_inputs(*part)
                if frobenius(reference.norms()) > _UNOBSERVED * reference.gross_norm():
                    self._free.append((*part, reference))

    @property
    def is_costly(self) -> bool:
        """Whether each measurement takes a dense Gramian."""
        return self._forced.is_costly

    @property
    def needs_confirming(self) -> bool:
        """Whether any measurement so far came from samples. Those from a Gramian are exact."""
        references = [self._forced, *(reference for *_, reference in self._free)]
        return any(reference.has_sampled for reference in references)

    def __call__(self, model: Realization, exact: bool = False) -> Measured:
        """Unless `exact`, a sharp spurious resonance of `model` can be missed."""
        self.count += 1
        with on_host():
            reduced = self._comparable(self._weighted(model))
            if reduced is None:
                return Measured(np.inf, np.full(len(model.outputs.C), np.inf))
            forced = reduced.with_inputs(self._inputs)
            errors = self._forced.errors(forced, exact)
            norms = self._forced.norms()
            errors = np.hypot(errors, self._feedthrough_errors(forced, frobenius(norms)))
            relative = [frobenius(errors) / safe_divisor(frobenius(norms))]
            for columns, scale, reference in self._free:
                gap = reference.errors(reduced.with_inputs(columns, scale), exact)
                relative.append(frobenius(gap) / frobenius(reference.norms()))
            worst = float(np.nan_to_num(np.max(relative), nan=np.inf, posinf=np.inf))
            return Measured(worst, errors / safe_divisor(norms))

    def norm(self) -> float:
        """That of the full model's forced response."""
        with on_host():
            return float(frobenius(self._forced.norms()))

    def _weighted(self, model: Realization) -> Realization:
        return weighted(to_host(model), self.weights)

    def _comparable(self, model: Realization) -> Realization | None:
        """A second-order model holds the kept poles among its own, so they are split off again."""
        kept = self.full.kept
        if (
            kept is None
            or model.kept is not None
            or has_norm(kept, self.interval, model.is_discrete)
        ):
            return model
        whole = Prepared(model)
        split = keeping_unstable(whole, self.interval, None, kept.poles).model
        return with_same_kept(self.full, split, self.interval)

    def _feedthrough_errors(self, model: Realization, norm: Array) -> np.ndarray:
        """For each output, the H2 error that stands for a change of `D` outside a bounded band."""
        changes = np.asarray(column_norms((model.outputs.D - self.full.outputs.D).T))
        if self.interval.is_bounded_band or not changes.any():
            return np.zeros_like(changes)
        if model.is_discrete:  # It is one more sample of the impulse response.
            return changes
        return np.asarray(changes * norm / safe_divisor(_largest_gain(model, self.interval)))


def _largest_gain(model: Realization, interval: Interval) -> Array:
    """About the peak of `‖G(s)‖`, on a line that lies as far right as a finite window calls for."""
    found = poles(model.pencil)
    decay = 0.0
    if interval.is_finite_time:
        decay = 1 / float(np.max(interval.ends[1])) + max(found.real.max(), 0)
    lowest = float(np.min(interval.ends[0])) if interval.is_band else 0.0
    frequencies = np.unique(np.maximum(np.append(abs(found.imag), 0), lowest))
    responses = [
        model.outputs.C @ model.pencil.factor(decay + 1j * frequency).solve(model.B)
        + model.outputs.D
        for frequency in frequencies
    ]
    return np.asarray(np.nan_to_num([frobenius(G) for G in responses]).max())


def estimated_error(
    balanced: Balanced, options: Options, order: int, completed: Callable[[Projection], Projection]
) -> Callable[[Realization], float]:
    """Errors against a truncation of much higher order, which costs no further solve."""
    prepared = balanced.prepared
    eps = epsilon(balanced.hankel.dtype)
    largest = balanced_truncation(balanced, 2 * order + _SPARE_STATES, eps**_STAND_IN_CUTOFF)
    norm = np.linalg.norm(
        term_norms(prepared.weighted().outputs, balanced.factors.controllability())
    )

    # A spurious pole can spoil one order, and the norm shows that.
    for size in range(largest.model.size, 0, -1):
        stand_in = leading_part(largest, size)
        if prepared.plan.keeps_constraints:
            stand_in = completed(stand_in)
            break
        reference = Reference(
            weighted(stand_in.model, prepared.weights), options.interval, rough=True
        )
        if reference.whole and np.any(stand_in.model.outputs.D):  # The two norms then differ.
            break
        if size <= order + 1 or abs(np.linalg.norm(reference.norms()) / norm - 1) < _SPOILED:
            break
    measure = ErrorMeasure(stand_in.model, prepared.weights, options.interval, rough=True)
    floor = eps**_RESOLVED
    return lambda model: measure(model).error + floor
