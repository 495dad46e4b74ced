"""Good coordinates for a small model whose values are traced, and that has no plan.

This is the part of an eager search that needs no other solver, as one loop of fixed shapes.
"""

from typing import NamedTuple

import jax

from jaxqo._support.arrays import anywhere, lax, operation, xp
from jaxqo._support.tracing import replace, with_tangent
from jaxqo._support.types import Array, Flag
from jaxqo.balancing.balanced import Balanced
from jaxqo.balancing.defaults import Case, run
from jaxqo.intervals import Interval
from jaxqo.linalg.dense.accurate import accurate_congruence, accurate_product
from jaxqo.linalg.pencil.layouts import DenseLayout
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.small import identity_like
from jaxqo.linalg.sparse.matrix import dense
from jaxqo.models.realization import Realization
from jaxqo.preparation.coordinates import (
    balanced_coordinates,
    equilibrated_units,
    given_units,
    in_coordinates,
)
from jaxqo.preparation.prepared import Prepared
from jaxqo.solvers.base import Solver
from jaxqo.solvers.plan import Coordinates

_MAX_PASSES = 6  # The equilibrated units, the given ones, and four balancings of eight digits each.


class _Moved(NamedTuple):
    """`leftᵀ (A, E) right`, `leftᵀ B` and `C right`. A model with no `E` stays without one."""

    left: Array
    right: Array
    A: Array
    E: Array | None
    B: Array
    C: Array


def in_searched_coordinates(
    prepared: Prepared, interval: Interval, solver: Solver | None
) -> Prepared:
    """The model in the best coordinates found. One whose units are good is not searched at all."""
    model = prepared.model
    pencil = model.pencil.densified()
    plain = model.changed(pencil, model.B, xp.eye(model.size, dtype=model.dtype))
    fixed = lax.stop_gradient(Prepared(plain, weights=prepared.weights))
    units = equilibrated_units(lax.stop_gradient(prepared.weighted()))
    found = lax.cond(
        anywhere(~_is_trivial(units)),
        lambda: _searched(fixed, units, *lax.stop_gradient((interval, solver))),
        lambda: _unmoved(fixed.model),
    )

    # The new matrices cancel, so their values come in extended precision.
    left, right = found.left, found.right
    A = with_tangent(found.A, left.T @ dense(pencil.A) @ right)
    E = None if pencil.E is None else with_tangent(found.E, left.T @ dense(pencil.E) @ right)
    B = with_tangent(found.B, left.T @ model.B)
    C = with_tangent(found.C, model.outputs.C @ right)
    moved = prepared.through(Operator(A, E, DenseLayout()), B, right, left)
    return replace(moved, model=replace(moved.model, outputs=replace(moved.model.outputs, C=C)))


def _is_trivial(units: Coordinates) -> Array:
    return xp.all(units.states == 1) & xp.all(units.equations == 1)


def _unmoved(model: Realization) -> _Moved:
    pencil = model.pencil.densified()
    A = dense(pencil.A)
    E = None if pencil.E is None else dense(pencil.E)
    return _Moved(identity_like(A), identity_like(A), A, E, model.B, model.outputs.C)


@operation(like=lambda prepared, *_: jax.eval_shape(_unmoved, prepared.model), in_numpy="always")
def _searched(
    prepared: Prepared, units: Coordinates, interval: Interval, solver: Solver | None
) -> _Moved:
    best = _best_coordinates(prepared, units, interval, solver)
    assert best.left is not None and best.right is not None
    left = best.equations[:, None] * best.left
    right = best.states[:, None] * best.right
    given = _unmoved(prepared.model)

    def moved(X: Array) -> Array:
        assert best.left is not None and best.right is not None
        return accurate_congruence(best.left, best.equations[:, None] * X * best.states, best.right)

    A = moved(given.A)
    E = moved(identity_like(A) if given.E is None else given.E)
    B = accurate_product(best.left.T, best.equations[:, None] * given.B, 2)[0]
    C = accurate_product(given.C * best.states, best.right, 2)[0]
    if given.E is not None:
        return _Moved(left, right, A, E, B, C)
    inverse = xp.linalg.inv(E)  # It is near the identity.
    return _Moved(left @ inverse.T, right, inverse @ A, None, inverse @ B, C)


class _Passes(NamedTuple):
    passes: int
    done: Flag
    trial: Coordinates
    best: Coordinates
    after_best: Coordinates  # Those that balance the best attempt's Gramians.
    least_error: Array


def _best_coordinates(
    prepared: Prepared, units: Coordinates, interval: Interval, solver: Solver | None
) -> Coordinates:
    """Try the equilibrated units, the given ones, and then balance the best again and again."""
    identity = xp.eye(prepared.model.size, dtype=prepared.model.dtype)
    natural = replace(units, left=identity, right=identity)
    given = replace(given_units(prepared.model), left=identity, right=identity)

    def either(flag: Flag, yes: Coordinates, no: Coordinates) -> Coordinates:
        chosen: Coordinates = jax.tree.map(lambda a, b: xp.where(flag, a, b), yes, no)
        return chosen

    def step(state: _Passes) -> _Passes:
        moved = in_coordinates(prepared, state.trial)
        balanced = Balanced.of(moved, run(Case(moved, interval, solver)))
        following = balanced_coordinates(state.trial, moved.model.pencil, balanced.factors)
        better = xp.nan_to_num(balanced.estimate, nan=xp.inf) < state.least_error
        after_best = either(better, following, state.after_best)
        following = either(state.passes == 1, after_best, following)
        return _Passes(
            passes=state.passes + 1,
            done=balanced.converged,
            trial=either(state.passes == 0, given, following),
            best=either(better, state.trial, state.best),
            after_best=after_best,
            least_error=xp.where(better, balanced.estimate, state.least_error),
        )

    def unfinished(state: _Passes) -> Array:
        return ~xp.asarray(state.done) & (state.passes < _MAX_PASSES)

    no_error = xp.full((), xp.inf, identity.dtype)
    start = _Passes(0, _is_trivial(units), natural, natural, given, no_error)
    return lax.while_loop(unfinished, step, start).best
