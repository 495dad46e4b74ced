"""A stable model that is still accurate on the interval.

Truncate with `(1 − s) P + s P₀` and `(1 − t) Q + t Q₀`, where `P₀` and `Q₀` are the unlimited
Gramians scaled to the same traces. Tiny shares keep the limited model's accuracy, and `s = t = 1`
is plain balanced truncation, which is stable. So is `t = 1` alone, and `s = 0` keeps the states
that matter on the interval, which is mostly the best. A cut through a resonance leaves a stray real
pole, which another last state may put on the stable side. Each is a true projection.
"""

import itertools
from collections.abc import Callable

import numpy as np

from jaxqo._support.arrays import is_on_host, kernel, lax, xp
from jaxqo._support.tracing import evolve, frozen, pytree, static
from jaxqo._support.types import Array, Real
from jaxqo.analysis.reference import Reference
from jaxqo.intervals import working_interval
from jaxqo.intervals.base import Interval
from jaxqo.linalg.dense.subspace import Decomposition, balancing_pair, resolved
from jaxqo.linalg.pencil.layouts import DenseLayout
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.pencil.spectrum import AFFORDABLE
from jaxqo.linalg.pencil.stability import require_stable
from jaxqo.linalg.small import column_norms, epsilon, frobenius, nonzero
from jaxqo.linalg.sparse.matrix import entrywise
from jaxqo.models.realization import Realization, idle_states
from jaxqo.preparation.prepared import Choices, Prepared
from jaxqo.reduction.projection import Truncated, has_stable_poles, leading, truncated
from jaxqo.reduction.solving import Solved, solution_of
from jaxqo.reduction.weights import term_norms
from jaxqo.solvers.base import Solver, Stored
from jaxqo.solvers.dense.solver import DenseSolver

_LADDER = [1e-12, 1e-9, 1e-6, 1e-4, 1e-2, 0.1, 0.5, 0.9, 0.99, 1 - 1e-4, 1]
_TRIALS = np.array(  # s, t, and how many states are passed over before the last one.
    [
        *((0, 0, passed) for passed in range(4)),
        *((0, t, 0) for t in _LADDER),
        *((s, 0, 0) for s in _LADDER),
        *((s, s, 0) for s in _LADDER[:-3]),
        *itertools.product([1e-8, 1e-6, 1e-4], [0.97, 0.99, 0.999], [0]),
        (1, 1, 0),
    ]
)
_GOOD = 2  # A stable model within this factor of the limited model's error ends the search.
_MARGIN = 0.3  # Of the band's lower end: the decay added for P₀ if there are rigid-body modes.
_SPAN = 0.4  # Directions below this power of the machine epsilon stay out of a projected model.

Judge = Callable[[Realization], float]


@pytree
class Blend:
    """Both pairs of factors side by side, in a model of manageable size."""

    prepared: Prepared
    Z: Array
    Y: Array
    cross: Array
    limited: tuple[int, int] = static()  # How many columns of Z and Y are the interval's.
    solver: Solver

    def at(self, trial: Array, order: int, cutoff: float) -> Truncated:
        right, left = (
            xp.sqrt(xp.where(np.arange(X.shape[1]) < count, 1 - share, share)).astype(X.dtype)
            for X, count, share in zip((self.Z, self.Y), self.limited, trial[:2], strict=True)
        )
        rows, columns = (weights > 0 if is_on_host() else slice(None) for weights in (left, right))
        cross, zero = (
            (left[:, None] * self.cross * right)[rows][:, columns],
            xp.zeros((), self.cross.dtype),
        )
        factors = Stored((self.Z * right)[:, columns], (self.Y * left)[:, rows])
        svd = _passing_over(Decomposition.of(cross), order, trial[2].astype(xp.int32), cutoff)
        solved = Solved(self.prepared, factors, cross, svd, self.solver, zero, zero)
        return truncated(solved, order, cutoff)


def _passing_over(svd: Decomposition, order: int, count: Array, cutoff: float) -> Decomposition:
    """With the last of `order` states exchanged for the one `count` places later, if it exists."""
    places, last = xp.arange(len(svd.values)), order - 1
    other = xp.where(last + count < resolved(svd.values, cutoff).sum(), last + count, last)
    places = xp.where(places == last, other, xp.where(places == other, last, places))
    return Decomposition(svd.U[:, places], svd.values[places], svd.V[:, places])


def blend_of(
    solved: Solved, interval: Interval, order: int, plan: Choices | None, traced: bool
) -> Blend:
    """For a large model, the unlimited Gramians are those of a projection that holds the answer."""
    prepared, whole = solved.prepared, working_interval(None, solved.cross.dtype)
    method: Solver | None = DenseSolver()
    if prepared.model.size <= AFFORDABLE:
        Z, Y = solved.factors.controllability(), solved.factors.observability()
    else:
        rich = truncated(solved, min(2 * order + 20, prepared.model.size // 2), 0.0)
        roots = xp.sqrt(nonzero(rich.values[: rich.V.shape[1]]))
        Z, Y, small = rich.V * roots, rich.W * roots, None
        if plan is None or plan.unlimited is None:
            small, U = _galerkin(
                prepared,
                xp.hstack([X / nonzero(lax.stop_gradient(column_norms(X))) for X in (Z, Y)]),
            )
        if small is not None and (traced or has_stable_poles(_with_margin(small, interval).model)):
            prepared, Z, Y = small, U.T @ Z, U.T @ Y
        else:
            method = None if plan is None else plan.unlimited
    damped = _with_margin(prepared, interval).choosing(stable=True)
    unlimited = solution_of(damped, whole, method, traced)
    if not traced and not np.isfinite(unlimited.error):
        require_stable(damped.model.pencil, damped.model.is_discrete)
    pairs = zip(
        (Z, Y),
        (unlimited.factors.controllability(), unlimited.factors.observability()),
        strict=True,
    )
    both = [
        xp.hstack([X, X0 * (nonzero(frobenius(X)) / nonzero(frobenius(X0)))]) for X, X0 in pairs
    ]
    prepared = (
        prepared
        if isinstance(method, DenseSolver)
        else prepared.choosing(unlimited=unlimited.solver)
    )
    cross = both[1].T @ prepared.model.pencil.mass(both[0])
    return Blend(prepared, both[0], both[1], cross, (Z.shape[1], Y.shape[1]), solved.solver)


def _galerkin(prepared: Prepared, X: Array) -> tuple[Prepared, Array]:
    """The model on the span of `X`, which stays stable if it is dissipative."""
    svd, cutoff = Decomposition.of(X), epsilon(X.dtype) ** _SPAN
    width = int(resolved(svd.values, cutoff).sum()) if is_on_host() else X.shape[1]
    U, values, _ = balancing_pair(X, svd, width, cutoff)
    U, model = U * xp.sqrt(nonzero(values[:width])), prepared.model
    A, E = U.T @ model.pencil.apply(U), U.T @ model.pencil.mass(U)
    A, E = (
        X + sign * idle_states(U) * abs(lax.stop_gradient(X)).max()
        for X, sign in ((A, model.is_discrete - 1), (E, 1))
    )
    return prepared.through(Operator(A, E, DenseLayout()), U.T @ model.B, U, U), U


def _with_margin(prepared: Prepared, interval: Interval) -> Prepared:
    """A free structure has no unlimited Gramians, but one with slightly more decay has."""
    model, free = prepared.model, prepared.structure is not None and not prepared.choices.stable
    if not free or not isinstance(model.pencil, Operator):
        return prepared
    decay = _MARGIN * lax.stop_gradient(xp.min(interval.ends[0]))
    A = entrywise(lambda A, E: A - decay * E, model.pencil.A, model.pencil.mass_matrix())
    return evolve(prepared, model=evolve(model, pencil=evolve(model.pencil, A=A)))


def best_stable(
    blend: Blend,
    order: int,
    cutoff: float,
    judge: Judge,
    finish: Callable[[Prepared, Truncated], Truncated],
) -> tuple[Truncated, float]:
    """The stable model with the least error, else plain truncation; and its place in the scan."""
    stable: list[tuple[float, int, Truncated]] = []
    goal = 0.0
    for index, trial in enumerate(_TRIALS):
        if index == len(_TRIALS) - 1 or not any(error <= goal for error, *_ in stable):
            cut = finish(blend.prepared, blend.at(trial, order, cutoff))
            error = judge(cut.model) if cut.stable or index == 0 else np.inf
            goal = goal if index else _GOOD * error
            stable += [(error, index, cut)] * bool(cut.stable)
    _, index, cut = min(stable, key=lambda found: found[0], default=(0.0, index, cut))
    return cut, float(index)


@kernel(1, 2)
def first_stable(blend: Blend, order: int, cutoff: float, least: Real) -> tuple[Truncated, Array]:
    """Under a trace: the model of the first stable trial from the place `least` on."""
    fixed, trials = frozen(blend), xp.asarray(_TRIALS, blend.cross.dtype)
    index = lax.while_loop(
        lambda k: ~fixed.at(trials[k], order, cutoff).stable & (k < len(trials) - 1),
        lambda k: k + 1,
        xp.asarray(lax.stop_gradient(least)).astype(xp.int32),
    )
    return blend.at(trials[index], order, cutoff), index.astype(trials.dtype)


def own_judge(solved: Solved, interval: Interval, order: int) -> Judge:
    """Errors against a truncation of much higher order, which costs no further solve."""
    weights = solved.prepared.choices
    rich = truncated(solved, 2 * order + 20, epsilon(solved.cross.dtype) ** 0.75)
    norm = np.linalg.norm(
        term_norms(solved.prepared.weighted().outputs, solved.factors.controllability())
    )

    def weighted(model: Realization) -> Realization:
        return Prepared(model, weights).weighted()

    # A spurious pole can spoil one order, and the norm shows that.
    for size in range(rich.model.size, 0, -1):
        reference = Reference(weighted(leading(rich, size).model), interval)
        if size <= order + 1 or abs(np.linalg.norm(reference.norms()) / norm - 1) < 0.1:
            break
    floor = epsilon(solved.cross.dtype) ** 0.55 * norm  # The Gramians resolve no smaller error.
    return lambda model: float(
        np.nan_to_num(np.linalg.norm(reference.errors(weighted(model))) + floor, nan=np.inf)
    )
