"""The square-root method: project a model onto its dominant balanced states."""

from typing import NamedTuple, cast

import numpy as np

from jaxqo._support.arrays import is_on_host, kernel, lax, xp
from jaxqo._support.tracing import evolve
from jaxqo._support.types import Array
from jaxqo.intervals import Interval, TimeInterval, Unlimited
from jaxqo.linalg.dense.subspace import balancing_pair, resolved, tied
from jaxqo.linalg.pencil.layouts import DenseLayout
from jaxqo.linalg.pencil.operator import Operator, standard_form
from jaxqo.linalg.pencil.refined import solve_at
from jaxqo.linalg.pencil.stability import is_stable
from jaxqo.linalg.rules import gauss_legendre
from jaxqo.linalg.small import epsilon, frobenius, identity_like, nonzero, side_by_side
from jaxqo.models.realization import Realization, idle_states
from jaxqo.reduction.solving import Solved


class Truncated(NamedTuple):
    """A reduced model without its kept states, and its bases in the prepared model's states."""

    model: Realization
    W: Array
    V: Array
    values: Array
    used: Array
    tie: Array
    stable: Array


@kernel(1, 2)
def truncated(solved: Solved, order: int, cutoff: float) -> Truncated:
    """States of unresolved singular values are idle under a trace, and left out otherwise."""
    rows, columns = solved.cross.shape
    if is_on_host():
        order = max(min(order, int(resolved(solved.svd.values, cutoff).sum())), 1)
    left, values, right = balancing_pair(solved.cross, solved.svd.widened(order), order, cutoff)
    W, V = solved.factors.lift(left[:rows], right[:columns])
    # An SVD leaves signs open. Fixing them makes the reduced matrices continuous in the data.
    largest = xp.take_along_axis(V, xp.abs(V).argmax(0)[None], 0)
    signs = xp.where(largest < 0, -1, 1).astype(V.dtype)

    fixed = lax.stop_gradient(xp.append(values, xp.zeros(1, values.dtype)))
    used = resolved(fixed, cutoff)[:order].sum()
    tie = (used > 0) & tied(fixed[used - 1], fixed[used])
    model = solved.prepared.model.projected(W * signs, V * signs)
    return Truncated(model, W * signs, V * signs, values, used, tie, has_stable_poles(model))


def leading(cut: Truncated, order: int) -> Truncated:
    """A lower order of a known truncation, which is its leading block."""
    basis = np.eye(cut.model.size, order, dtype=cut.model.dtype)
    model, values = cut.model.projected(basis, basis), np.append(cut.values, 0)
    tie = tied(values[order - 1], values[order])
    return Truncated(
        model,
        cut.W[:, :order],
        cut.V[:, :order],
        cut.values,
        np.minimum(cut.used, order),
        tie,
        has_stable_poles(model),
    )


def has_stable_poles(model: Realization) -> Array:
    return is_stable(standard_form(model.pencil)[0], model.is_discrete)


@kernel()
def matching_gain(
    full: Realization, cut: Truncated, interval: Interval
) -> tuple[Truncated, Array, Array]:
    """Singular perturbation; also the steady state's misfit, and how far its solve may be off.

    The discarded states are taken as settled, `x = Ṽ x_r + N u`. `N u` becomes a feedthrough of
    the linear output. The quadratic one has no term in `u`, so there `u` is read from the reduced
    state instead. In discrete time, `A − E` takes the place of `A`.
    """
    pencil, W, V, rank, point = full.pencil, cut.W, cut.V, cut.V.shape[1], float(full.is_discrete)
    solved, doubt = solve_at(pencil, point, xp.hstack([-pencil.mass(V), full.B]))
    reciprocal, settled = xp.split(W.T @ pencil.mass(solved), [rank], 1)
    time = 1 if full.is_discrete else nonzero(abs(lax.stop_gradient(reciprocal)).max())
    A = xp.linalg.inv(reciprocal - time * idle_states(V))
    V, steady = solved[:, :rank] @ A, solved[:, rank : rank + full.inputs]
    reduced = Operator(A + point * identity_like(A), None, DenseLayout())
    B, settled = -A @ settled, settled[:, : full.inputs]
    N = steady - V @ settled
    misfit: Array = xp.zeros((), V.dtype)
    model = full.changed(reduced, B, V)
    outputs = evolve(model.outputs, D=full.outputs.D + full.outputs.C @ N)
    if not outputs.is_linear:
        corrected = V + N @ _input_from_state(model, settled, interval)
        misfit = frobenius(steady - corrected @ settled) / nonzero(frobenius(steady))
        model = full.changed(reduced, B, corrected)
        outputs = evolve(outputs, M=model.outputs.M)
    model = evolve(model, outputs=outputs)
    return cut._replace(model=model, V=V, stable=has_stable_poles(model)), misfit, doubt


def _input_from_state(model: Realization, settled: Array, interval: Interval) -> Array:
    """`L` with `u = L x` in the steady state, and as nearly as can be in a band."""
    exact = xp.linalg.pinv(settled, rtol=epsilon(model.dtype) ** 0.75)
    if isinstance(interval, TimeInterval | Unlimited):
        return cast(Array, exact)
    low, high = (ends[:, None] for ends in interval.pieces())
    high = xp.where(xp.isinf(high), 4 * low if model.dt is None else np.pi / model.dt, high)
    points = 1j * (low + (high - low) * gauss_legendre(2 * model.size, model.dtype)[0]).ravel()
    states = lax.map(
        lambda point: model.pencil.factor(point).solve(model.B[:, : model.inputs]),
        points if model.dt is None else xp.exp(points * model.dt),
    )
    X = side_by_side(xp.concatenate([states.real, states.imag]))
    ones = np.repeat([1, 0], len(points))[None]
    U, free = np.kron(ones, np.eye(model.inputs)), xp.eye(len(X), dtype=X.dtype) - settled @ exact
    ridge = epsilon(X.dtype) ** 0.5 * nonzero(frobenius(X)) * identity_like(free)
    Q, R = xp.linalg.qr(xp.vstack([(free @ X).T, ridge]))
    fit = xp.linalg.solve(R, Q[: X.shape[1]].T @ (U.astype(X.dtype) - exact @ X).T)
    return cast(Array, exact + fit.T @ free)
