"""A stable model that is still accurate on the interval.

Truncate with `(1 − s) P + s P∞` and `(1 − t) Q + t Q∞`, where `P∞` and `Q∞` are the standard
Gramians scaled to the same traces. Tiny weights keep the limited model's accuracy, and `s = t = 1`
is standard balanced truncation, which is stable. So is `t = 1` alone, and `s = 0` keeps the states
that matter on the interval, which is mostly the best. A truncation through a resonance leaves a
stray real pole, which another last state may put on the stable side. Each trial is a true
projection.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxqo._support.arrays import compiled, lax, xp
from jaxqo._support.limits import MAX_DENSE_STATES
from jaxqo._support.progress import progress_bar
from jaxqo._support.tracing import has_tracer, is_traced, pytree, replace, static
from jaxqo._support.types import Array, Real
from jaxqo.balancing.balanced import Balanced
from jaxqo.balancing.defaults import Case, solve_once
from jaxqo.balancing.options import Options
from jaxqo.errors import SingularMassError
from jaxqo.intervals import working_interval
from jaxqo.linalg.dense.subspace import Decomposition, resolved
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.pencil.stability import require_stable
from jaxqo.linalg.small import frobenius, safe_divisor
from jaxqo.linalg.sparse.matrix import entrywise
from jaxqo.models.realization import Realization
from jaxqo.preparation.galerkin import galerkin_model
from jaxqo.preparation.prepared import Prepared
from jaxqo.reduction.methods.balanced import balanced_truncation
from jaxqo.reduction.projection import Projection
from jaxqo.solvers.base import Solver, Stored
from jaxqo.solvers.dense.solver import DenseSolver
from jaxqo.solvers.plan import Plan

_WEIGHTS = [1e-12, 1e-9, 1e-6, 1e-4, 1e-2, 0.1, 0.5, 0.9, 0.99, 1 - 1e-4, 1]
TRIALS = np.array(  # s, t, and how many states are passed over before the last one.
    [
        *((0, 0, passed) for passed in range(4)),
        *((0, t, 0) for t in _WEIGHTS),
        *((s, 0, 0) for s in _WEIGHTS),
        *((s, s, 0) for s in _WEIGHTS[:-3]),
        *itertools.product([1e-8, 1e-6, 1e-4], [0.97, 0.99, 0.999], [0]),
        (1, 1, 0),
    ]
)
_ACCEPTED_ERROR_GROWTH = 2  # A stable model this near to the limited one's error ends the search.
_ADDED_DECAY = 0.3  # Of the band's lower end: what lets rigid-body modes have standard Gramians.
# Directions below this power of the machine epsilon stay out of a projected model.
_DEPENDENT = 0.4


@pytree
class Mixture:
    """The limited and the standard factors side by side, in a model of manageable size."""

    prepared: Prepared
    Z: Array
    Y: Array
    hankel: Array
    limited_columns: tuple[int, int] = static()  # Of Z and of Y.
    solver: Solver

    def truncation(self, trial: Array, order: int, cutoff: float) -> Projection:
        """Balanced truncation with the weights of one row of `TRIALS`."""
        return balanced_truncation(self.balanced(trial, order, cutoff), order, cutoff)

    def balanced(self, trial: Array, order: int, cutoff: float) -> Balanced:
        """The mixed Gramians of that row."""
        right = _column_weights(self.Z, self.limited_columns[0], trial[0])
        left = _column_weights(self.Y, self.limited_columns[1], trial[1])
        # Columns of weight zero would only make the SVD larger.
        rows, columns = (slice(None) if has_tracer(X) else np.asarray(X) > 0 for X in (left, right))
        hankel = (left[:, None] * self.hankel * right)[rows][:, columns]
        factors = Stored((self.Z * right)[:, columns], (self.Y * left)[:, rows])
        svd = _passing_over(Decomposition.of(hankel), order, trial[2].astype(xp.int32), cutoff)
        zero = xp.zeros((), hankel.dtype)
        return Balanced(self.prepared, factors, hankel, svd, self.solver, zero, zero)


def _column_weights(X: Array, limited: int, weight: Array) -> Array:
    return xp.sqrt(xp.where(np.arange(X.shape[1]) < limited, 1 - weight, weight)).astype(X.dtype)


def _passing_over(svd: Decomposition, order: int, count: Array, cutoff: float) -> Decomposition:
    """With the last of `order` states exchanged for the one `count` places later, if it exists."""
    last = order - 1
    other = xp.where(last + count < resolved(svd.values, cutoff).sum(), last + count, last)
    places = xp.arange(len(svd.values))
    places = xp.where(places == last, other, xp.where(places == other, last, places))
    return Decomposition(svd.U[:, places], svd.values[places], svd.V[:, places])


class _Candidate(NamedTuple):
    error: float
    trial: int
    projection: Projection


def best_stable(
    truncation: Callable[[Array], Projection], error_of: Callable[[Realization], float]
) -> Projection:
    """The stable truncation with the least error among `TRIALS`, or else the standard one."""

    def evaluate(trial: int) -> _Candidate:
        projection = truncation(TRIALS[trial])
        matters = projection.stable or trial == 0
        return _Candidate(error_of(projection.model) if matters else np.inf, trial, projection)

    candidates = [evaluate(0)]
    good_enough = _ACCEPTED_ERROR_GROWTH * candidates[0].error
    with progress_bar("Stable models", len(TRIALS)) as bar:
        for trial in range(1, len(TRIALS) - 1):
            if any(c.projection.stable and c.error <= good_enough for c in candidates):
                break
            candidates.append(evaluate(trial))
            bar.update()

    # Always try standard balanced truncation, so that the result is never worse than it.
    standard = evaluate(len(TRIALS) - 1)
    stable = [c for c in (*candidates, standard) if c.projection.stable]
    best = min(stable, key=lambda c: c.error, default=standard)
    return _recording(best.projection, float(best.trial))


@compiled(1, 2)
def first_stable(mixture: Mixture, order: int, cutoff: float, start: Real) -> Projection:
    """Under a trace: the first stable truncation from the trial `start` on."""
    fixed = lax.stop_gradient(mixture)
    trials = xp.asarray(TRIALS, mixture.hankel.dtype)
    trial = lax.while_loop(
        lambda k: ~fixed.truncation(trials[k], order, cutoff).stable & (k < len(trials) - 1),
        lambda k: k + 1,
        xp.asarray(lax.stop_gradient(start)).astype(xp.int32),
    )
    return _recording(mixture.truncation(trials[trial], order, cutoff), trial.astype(trials.dtype))


def _recording(projection: Projection, trial: Real) -> Projection:
    assert projection.prepared is not None
    return projection._replace(prepared=projection.prepared.choosing(stabilising_trial=trial))


def depends_on_order(balanced: Balanced) -> bool:
    """Whether the standard Gramians are those of a projection that is made for one order."""
    prepared = balanced.prepared
    return prepared.model.size > MAX_DENSE_STATES or prepared.source is not None


def mixture_of(balanced: Balanced, options: Options, order: int, plan: Plan | None) -> Mixture:
    """Solve for the standard Gramians, and put their factors beside the limited ones."""
    prepared = balanced.prepared
    solver: Solver | None = DenseSolver()
    if depends_on_order(balanced):
        prepared, Z, Y = _leading_factors(balanced, order)
        small = None
        if plan is None or plan.infinite_horizon_solver is None:
            small, U = _galerkin_model(prepared, Z, Y, options)
        if small is not None and (is_traced(small) or with_decay(small, options).model.is_stable()):
            prepared, Z, Y = small, U.T @ Z, U.T @ Y
        elif prepared.plan.keeps_constraints:
            raise SingularMassError(
                "preserve_stability needs the constraints removed, and rounding does not allow "
                "that here. Leave it out; or, for a circuit, write the equations so that A + Aᵀ "
                "and −E are negative semidefinite."
            )
        else:
            solver = None if plan is None else plan.infinite_horizon_solver
    else:
        Z = balanced.factors.controllability()
        Y = balanced.factors.observability()

    damped = with_decay(prepared, options).choosing(assumes_stable=True)
    standard = solve_once(Case(damped, working_interval(None, Z.dtype), solver))
    if not is_traced(damped) and not np.isfinite(standard.error):
        require_stable(damped.model.pencil, damped.model.is_discrete)
    if solver is None or not solver.is_dense:
        prepared = prepared.choosing(infinite_horizon_solver=standard.solver)

    both_Z = _side_by_side(Z, standard.factors.controllability())
    both_Y = _side_by_side(Y, standard.factors.observability())
    hankel = both_Y.T @ prepared.model.pencil.mass(both_Z)
    return Mixture(prepared, both_Z, both_Y, hankel, (Z.shape[1], Y.shape[1]), balanced.solver)


def _side_by_side(limited: Array, standard: Array) -> Array:
    scale = safe_divisor(frobenius(limited)) / safe_divisor(frobenius(standard))
    return xp.hstack([limited, standard * scale])


def _leading_factors(balanced: Balanced, order: int) -> tuple[Prepared, Array, Array]:
    """The model with the user's poles, and the part of its factors that this order can use."""
    prepared = balanced.prepared
    model = prepared.source or prepared
    reference = balanced_truncation(balanced, min(2 * order + 20, model.model.size // 2), 0.0)
    roots = xp.sqrt(safe_divisor(reference.singular_values[: reference.V.shape[1]]))
    Z = reference.V * roots
    Y = reference.W * roots
    if prepared.source is None:
        return prepared, Z, Y
    # The poles of an interpolating model outside the band are not the user's.
    source = replace(prepared.source, plan=prepared.plan, weights=prepared.weights)
    return source, prepared.right.factors[-1] @ Z, prepared.left.factors[-1] @ Y


def _galerkin_model(
    prepared: Prepared, Z: Array, Y: Array, options: Options
) -> tuple[Prepared, Array]:
    """The model on the span of `Z` and `Y`, which stays stable if it is dissipative; the basis."""
    model = prepared.model
    spanning = [Z, Y]
    if options.match_steady_state:
        spanning.append(model.pencil.factor(float(model.is_discrete)).solve(model.B))
    return galerkin_model(prepared, spanning, _DEPENDENT)


def with_decay(prepared: Prepared, options: Options) -> Prepared:
    """A free structure has no standard Gramians, but one with slightly more decay has."""
    pencil = prepared.model.pencil
    free = prepared.structure is not None and not prepared.plan.assumes_stable
    if not (free and options.interval.is_band) or not isinstance(pencil, Operator):
        return prepared
    decay = _ADDED_DECAY * lax.stop_gradient(xp.min(options.interval.ends[0]))
    A = entrywise(lambda A, E: A - decay * E, pencil.A, pencil.mass_matrix())
    return replace(prepared, model=replace(prepared.model, pencil=replace(pencil, A=A)))
