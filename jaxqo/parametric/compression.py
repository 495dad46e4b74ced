"""From the responses at many points to one short basis, and the lowest order that serves all."""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxqo.balancing.gramians import gramians
from jaxqo.errors import JaxqoError, JaxqoWarning
from jaxqo.linalg.small import frobenius, safe_divisor
from jaxqo.models.system import LQOSystem
from jaxqo.parametric.box import Point
from jaxqo.parametric.family import ParametricSystem
from jaxqo.parametric.measure import Errors, Yardstick
from jaxqo.parametric.projection import leading
from jaxqo.parametric.snapshots import Member
from jaxqo.parametric.space import Space

_RESOLVED = 1e-13  # Of the first singular value of the snapshots or of a Hankel product.
_FAR = 4  # An error this many times the goal needs several more coordinates.
_STABLE_TRIES = 8  # How many lower orders are tried if the highest allowed one is unstable.


class Bases(NamedTuple):
    """Nested bases in the coordinates of a `Space`.

    Attributes:
        V: The right one, most important column first.
        W: The left one, or `None` if it is `V`.
        values: What each column carries of the responses, relative to the first.
        family: The space's family, projected on all columns.
    """

    V: np.ndarray
    W: np.ndarray | None
    values: np.ndarray
    family: ParametricSystem


class Choice(NamedTuple):
    """So many leading columns of these bases, and their errors at the points tried."""

    bases: Bases
    columns: int
    errors: dict[Yardstick, Errors]

    @property
    def error(self) -> float:
        """The worst of them."""
        return max(errors.worst for errors in self.errors.values())

    @property
    def family(self) -> ParametricSystem:
        return leading(self.bases.family, self.columns)


def candidate_bases(space: Space, points: Sequence[Point]) -> list[Bases]:
    """Galerkin's, which keep symmetry. Before them balanced ones, for an unsymmetric `A`."""
    snapshots = [space.snapshots(point) for point in points]
    states = [_real_columns([x.states for x in own], space) for own in snapshots]
    duals = [_real_columns([x.duals for x in own], space) for own in snapshots]
    lowest = [min((abs(x.s) for x in own if x.s), default=space.rate) for own in snapshots]
    rate = 0.0 if space.steady else np.exp(np.log(lowest).mean())
    found = [_orthogonal(space, np.hstack(states + duals), rate)]
    if space.family.kind is LQOSystem and not space.projector.is_symmetric:
        pairs = [_gramian_factors(space, point) for point in points]
        for k, pair in enumerate(pairs):
            if pair is not None:  # The snapshots stay for the steady state, which P leaves out.
                at_rest = [x for x in snapshots[k] if not x.s]
                states[k] = _with_steady(pair[0], [x.states.real for x in at_rest])
                duals[k] = _with_steady(pair[1], [x.duals.real for x in at_rest])
        found.insert(0, _balanced(space, states, duals))
    return found


def _real_columns(blocks: list[np.ndarray], space: Space) -> np.ndarray:
    X = np.hstack([np.zeros((space.basis.shape[1], 1)), *blocks])
    return np.hstack([X.real, X.imag])


def _with_steady(factor: np.ndarray, states: list[np.ndarray]) -> np.ndarray:
    return np.hstack([factor, *(X * frobenius(factor) / frobenius(X) for X in states)])


def _orthogonal(space: Space, X: np.ndarray, rate: float) -> Bases:
    """The proper orthogonal decomposition of snapshots, in the energy norm at the centre.

    The norm is that of a low frequency. There a small error of shape moves a pole most.
    """
    centre = Member(space.small, space.family.centre, space.is_definite)
    for shift in (rate, space.rate, None):  # An unstable centre is definite only at a high one.
        metric = np.eye(len(X)) if shift is None else space.small_metric(centre, shift)
        root, failed = scipy.linalg.lapack.dpotrf(metric)
        if not failed:
            break
    U, values, _ = np.linalg.svd(_compact(root @ X), full_matrices=False)
    count = max(np.count_nonzero(values > _RESOLVED * values[0]), 1)
    V = scipy.linalg.solve_triangular(root, U[:, :count])
    shares = (values[:count] / safe_divisor(values[0])) ** 2
    return Bases(V, None, shares, space.projector.projected(space.small, V))


def _gramian_factors(space: Space, point: Point) -> tuple[np.ndarray, np.ndarray] | None:
    """Those of the projected member, unless a spurious pole rules them out."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxqoWarning)
            interval = None if space.interval.is_unlimited else space.interval
            found = gramians(space.small.member(point), interval)
    except JaxqoError:
        return None
    factors = np.asarray(found.Z), np.asarray(found.Y)
    return factors if all(np.isfinite(X).all() for X in factors) else None


def _balanced(space: Space, states: list[np.ndarray], duals: list[np.ndarray]) -> Bases:
    """The square-root method for the sums of all points' Gramians, each of unit Hankel norm."""
    E = Member(space.small, space.family.centre, False).matrices["E"]
    right = []
    left = []
    for Z, Y in zip(states, duals, strict=True):
        size = safe_divisor(frobenius(Y.T @ E @ Z))
        ratio = safe_divisor(frobenius(Y)) / safe_divisor(frobenius(Z))
        right.append(Z * np.sqrt(ratio / size))
        left.append(Y / np.sqrt(ratio * size))
    Z, Y = (_compact(np.hstack(factors)) for factors in (right, left))
    U, values, Vt = np.linalg.svd(Y.T @ E @ Z, full_matrices=False)
    count = max(np.count_nonzero(values > _RESOLVED * values[0]), 1)
    roots = np.sqrt(safe_divisor(values[:count]))
    V = Z @ Vt[:count].T / roots
    W = Y @ U[:, :count] / roots
    return Bases(V, W, (roots / roots[0]) ** 2, space.projector.projected(space.small, V, W))


def _compact(X: np.ndarray) -> np.ndarray:
    """At most as many columns as rows, with the same `X Xᵀ`."""
    return np.asarray(np.linalg.qr(X.T, mode="r")).T


def lowest_order(
    bases: Bases,
    yardsticks: Sequence[Yardstick],
    goal: float | None,
    most: int,
    tick: Callable[[], object],
) -> Choice:
    """The fewest columns found, up to `most`, whose error is at most `goal` at all points."""
    most = min(most, len(bases.values))
    queue = list(yardsticks)

    def tried(count: int, limit: float) -> Choice:
        """It stops at the first point above `limit`, which comes first from then on."""
        choice = Choice(bases, count, {})
        family = choice.family
        for yardstick in queue:
            choice.errors[yardstick] = yardstick(family)
            tick()
            if choice.error > limit:
                queue.remove(yardstick)
                queue.insert(0, yardstick)
                break
        return choice

    failed = 0
    count = 1
    while goal is not None and failed < most:
        choice = tried(count, goal)
        if choice.error <= goal:
            # The error does not fall evenly, so the last long step is walked again.
            shorter = (tried(fewer, goal) for fewer in range(failed + 1, count))
            return next((found for found in shorter if found.error <= goal), choice)
        failed = count
        count = min(count + 1 + count // (6 if choice.error > _FAR * goal else 32), most)

    for count in range(most, max(most - _STABLE_TRIES, 0), -1):
        choice = tried(count, np.finfo(float).max)
        if np.isfinite(choice.error):
            return choice
    return tried(most, np.inf)
