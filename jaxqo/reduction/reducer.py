"""From Gramians to the reduced model that was asked for."""

import functools
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from jaxqo._support.arrays import on_host, to_device, to_host, xp
from jaxqo._support.checks import checked_tolerance, optional_count
from jaxqo._support.tracing import evolve
from jaxqo._support.types import Array, Real
from jaxqo.analysis.reference import Reference
from jaxqo.errors import AccuracyWarning, ModelError, OptionError, OrderWarning, warn
from jaxqo.intervals.band import Unlimited
from jaxqo.linalg.dense.subspace import resolved
from jaxqo.linalg.pencil.layouts import DenseLayout
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.pencil.spectrum import AFFORDABLE
from jaxqo.linalg.small import epsilon, frobenius, nonzero
from jaxqo.linalg.sparse.matrix import dense
from jaxqo.models.base import System
from jaxqo.models.realization import Realization
from jaxqo.models.second_order import SecondOrderSystem, block_pencil
from jaxqo.preparation.prepared import Prepared
from jaxqo.preparation.structures.surrogate import mass_times, state_outputs
from jaxqo.reduction.check import check_response, discarded_shares, warn_about_order
from jaxqo.reduction.gramians import with_choices
from jaxqo.reduction.one_sided import one_sided
from jaxqo.reduction.projection import (
    Truncated,
    has_stable_poles,
    leading,
    matching_gain,
    truncated,
)
from jaxqo.reduction.results import Gramians, Reduction
from jaxqo.reduction.stable import Blend, best_stable, blend_of, first_stable, own_judge

_FAR = 100  # An error this many times too large lets the search for an order take strides.
_POLE_AT_ZERO = 0.05  # The share of the steady state that rounding could change, if there is none.


class Request(NamedTuple):
    """The checked options of `truncate`."""

    order: int | None
    tol: float | None
    error: float | None
    match_steady_state: bool
    second_order: bool

    @classmethod
    def of(
        cls,
        order: int | None,
        tol: float | None,
        error: float | None,
        match: bool,
        second_order: bool,
    ) -> "Request":
        if order is None and tol is None and error is None:
            raise OptionError(
                "Say how far to reduce: pass order, error for a relative H2 error, or tol for a "
                "cut relative to σ₁."
            )
        if match and second_order:
            raise OptionError(
                "match_steady_state gives a first-order model; leave it or second_order out."
            )
        return cls(
            optional_count("order", order),
            checked_tolerance(tol),
            checked_tolerance(error, "error"),
            match,
            second_order,
        )


class Candidate(NamedTuple):
    """A reduced model of one order. `cut.model` is its first-order form without kept states."""

    cut: Truncated
    prepared: Prepared | None  # None if the bases are in the user's states already.
    rom: System | None = None
    error: float | None = None
    output_errors: np.ndarray | None = None
    missed: bool = False
    capped: bool = False


class Reducer:
    """Truncates one pair of Gramians, at one order or at many."""

    def __init__(self, system: System, gramians: Gramians, request: Request, traced: bool):
        self.system, self.gramians, self.request, self.traced = system, gramians, request, traced
        self.solved, self.limit, self.cutoff = (
            gramians._solved,
            gramians._origin.limit,
            request.tol or 0.0,
        )
        model = self.solved.prepared.model
        self.kept = 0 if model.kept is None else model.kept.poles
        self.stabilised = gramians._origin.stabilised and not isinstance(self.limit, Unlimited)
        self.misfit: Real = 0.0
        self._blends: dict[int, Blend] = {}
        if request.order is not None and request.order < self.kept:
            raise OptionError(
                f"The model has {self.kept} poles that must be kept, so order {request.order} is "
                "too low; raise it."
            )
        self.most = (request.order or system.order + self.kept) - self.kept
        if not traced and not (request.second_order and request.tol is None):
            self.most = min(
                self.most, int(resolved(self.solved.svd.values, self.cutoff).sum()) or 1
            )
        if request.second_order and (
            request.order is None or request.tol is not None or request.error is not None
        ):
            self.most = max(
                min(self.most + self.most % 2, request.order or system.order) // 2 * 2, 2
            )

    def choose(self) -> Candidate:
        """The model of the given order, or of the smallest that is accurate enough."""
        goal = self.request.error
        if goal is None:
            return self.at(self.most)
        unit, tried = 1 + self.request.second_order, {}

        def measured(order: int) -> float:
            if order not in tried:
                tried[order] = self._measured(self.at(order, stabilise=False))
                if self.stabilised and (
                    cast(float, tried[order].error) < _FAR * goal or order == self.most
                ):
                    tried[order] = self._measured(self.at(order))
                if self.stabilised and not tried[order].cut.stable:
                    tried[order] = tried[order]._replace(error=np.inf)
            return cast(float, tried[order].error)

        order = min(unit, self.most)
        while (error := measured(order)) > goal and order < self.most:
            order = min(
                order + unit * (1 + (error > _FAR * goal or order > 100) * (order // 8 // unit)),
                self.most,
            )
        if error > goal:
            best = tried[min(tried, key=measured)]
            return best._replace(missed=True, capped=self.most + self.kept == self.request.order)
        while order > unit and measured(order - unit) <= goal:
            order -= unit
        found, coarse = tried[order], tried[order].error
        found = self._measured(found, exact=True)
        return found._replace(
            missed=cast(float, found.error) > max(goal, 1.02 * cast(float, coarse))
        )

    def at(self, order: int, stabilise: bool = True) -> Candidate:
        prepared = self.solved.prepared
        if self.request.second_order:
            rom, W, V, used = one_sided(self.system, self.solved, order)
            model = second_order_realization(rom)
            return Candidate(
                Truncated(
                    model,
                    W,
                    V,
                    self.gramians.singular_values,
                    used,
                    used < 0,
                    has_stable_poles(model),
                ),
                None,
                rom,
            )
        if not (self.stabilised and stabilise and order):
            plain = (
                self._richest
                if self.request.error is not None
                else truncated(self.solved, max(order, 1), self.cutoff)
            )
            cut = (
                plain
                if self.traced or plain.model.size <= max(int(plain.used), 1) == order
                else leading(plain, max(min(order, int(plain.used)), 1))
            )
            return Candidate(self._finish(prepared, cut), prepared)
        plan, room = self.gramians._origin.plan, order if prepared.model.size > AFFORDABLE else 0
        if room not in self._blends:
            self._blends[room] = blend_of(self.solved, self.limit, order, plan, self.traced)
        blend = self._blends[room]
        share: Real
        if self.traced:
            least = 0.0 if plan is None or plan.blend is None else plan.blend
            cut, share = first_stable(blend, order, self.cutoff, least)
            cut = self._finish(blend.prepared, cut)
        else:
            judge = (
                self._error
                if self.request.error is not None
                else own_judge(self.solved, self.limit, order)
            )
            cut, share = best_stable(blend, order, self.cutoff, judge, self._finish)
        return Candidate(
            cut._replace(values=self.gramians.singular_values), blend.prepared.choosing(blend=share)
        )

    def models(self, orders: Sequence[int]) -> dict[int, Realization]:
        """The plain truncations of those orders that can be had, for a curve of errors."""
        plain = Reducer(
            self.system,
            self.gramians,
            self.request._replace(order=max(orders), tol=None, error=0.0),
            False,
        )
        even = (order + order % 2 * self.request.second_order for order in orders)
        return {
            order: plain.at(order - self.kept, stabilise=False).cut.model
            for order in even
            if 0 < order - self.kept <= plain.most
        }

    def result(self, chosen: Candidate) -> Reduction:
        """The model in the user's terms, with all warnings."""
        cut, prepared, info, solver = (
            chosen.cut,
            chosen.prepared,
            self.gramians.info,
            self.gramians.solver,
        )
        rom, W, V, used = chosen.rom, cut.W, cut.V, cut.used
        if prepared is not None:
            model = cut.model
            if self.kept and (self.most == 0 or (not self.traced and used == 0)):
                none = np.zeros((model.size, 0), model.dtype)
                model = model.changed(
                    Operator(none[:0], None, DenseLayout()), none.T @ model.B, none
                )
                W, V, used = W[:, :0], V[:, :0], 0 * used
            rom, (W, V) = model.to_system(), prepared.lifted(W, V)
            solver = with_choices(solver, prepared.choices)
        flags = {
            "stable": cut.stable | (self.most == 0),
            "order": used + self.kept,
            "tie": cut.tie & (self.most > 0),
        }
        info = evolve(
            info,
            **(flags if self.traced else {name: np.asarray(x).item() for name, x in flags.items()}),
        )
        values = self.gramians._padded(cut.values) if self.traced else self.gramians.singular_values
        dual = mass_times(self.system, W, transpose=True)
        rom, V, W, weighted = to_device((rom, V, W, None if dual is W else dual))
        result = Reduction(
            cast(System, rom), values, V, W, solver, self.gramians.interval, info, weighted
        )
        return result if self.traced else self._reviewed(result, chosen)

    def _reviewed(self, result: Reduction, chosen: Candidate) -> Reduction:
        request, shares = self.request, chosen.output_errors
        warn_about_order(
            result,
            request.order if request.tol is None and request.error is None else None,
            self.stabilised,
        )
        if self.misfit > epsilon(self.system.dtype) ** 0.5:
            warn(
                "The quadratic output's steady state is not matched, since the reduced model has "
                f"too few states for {self.system.inputs} inputs. Raise the order.",
                OrderWarning,
            )
        if chosen.missed:
            remedy = (
                "Raise order."
                if chosen.capped
                else "Rounding, or the rule for stability, allows no better."
            )
            warn(
                f"The error is {chosen.error:.1e} at order {result.info.order}, and "
                f"{request.error:.1e} was asked for. {remedy}",
                AccuracyWarning,
            )
        if chosen.prepared is not None and self.most and chosen.cut.used:
            with on_host():
                solved, cut = to_host((self.solved, chosen.cut))
                estimated = discarded_shares(solved, int(cut.used))
                shares = estimated if shares is None else shares
                if (
                    request.error is None
                    and not (self.stabilised or request.match_steady_state)
                    and solved.prepared.model.kept is None
                ):
                    check_response(solved, cut, to_host(self.limit))
        return evolve(result, info=evolve(result.info, error=chosen.error, output_errors=shares))

    def _finish(self, prepared: Prepared, cut: Truncated) -> Truncated:
        if not self.request.match_steady_state:
            return cut
        cut, self.misfit, doubt = matching_gain(prepared.model, cut, self.limit)
        if self.traced:
            return cut._replace(
                model=evolve(cut.model, B=xp.where(doubt < _POLE_AT_ZERO, cut.model.B, xp.nan))
            )
        if not doubt < _POLE_AT_ZERO:
            where = "one" if prepared.model.is_discrete else "zero"
            raise ModelError(
                f"A pole at {where}, to rounding, leaves no steady state; leave "
                "match_steady_state out."
            )
        return cut

    @functools.cached_property
    def _richest(self) -> Truncated:
        return truncated(self.solved, max(self.most, 1), self.cutoff)

    @functools.cached_property
    def _reference(self) -> Reference:
        return Reference(
            self._judged(self.solved.prepared.model),
            self.limit,
            tol=1e-4 * cast(float, self.request.error),
        )

    def _judged(self, model: Realization) -> Realization:
        """With the weights, and without initial states."""
        choices = self.solved.prepared.choices
        if choices.weights is not None:
            choices = evolve(
                choices, weights=(choices.weights[0][: model.B.shape[1]], choices.weights[1])
            )
        model = Prepared(model, choices).weighted()
        kept = None if model.kept is None else evolve(model.kept, B=model.kept.B[:, : model.inputs])
        return evolve(model, B=model.B[:, : model.inputs], kept=kept)

    def _error(self, model: Realization) -> float:
        return cast(
            float, self._measured(Candidate(Truncated(model, *[np.zeros(0)] * 6), None)).error
        )

    def _measured(self, candidate: Candidate, exact: bool = False) -> Candidate:
        errors, norms = (
            self._reference.errors(self._judged(candidate.cut.model), exact),
            self._reference.norms(),
        )
        error = float(np.nan_to_num(frobenius(errors) / nonzero(frobenius(norms)), nan=np.inf))
        return candidate._replace(error=error, output_errors=errors / nonzero(norms))


def second_order_realization(rom: SecondOrderSystem) -> Realization:
    """The first-order form of a small dense structure."""
    A, E = block_pencil(rom.mass, cast(Array, rom.damping), rom.stiffness)
    outputs = state_outputs(rom).in_basis(xp.eye(rom.order, dtype=rom.dtype))
    return Realization(Operator.of(dense(A), dense(E)), xp.vstack([0 * rom.B, rom.B]), outputs)
