"""Reduced models that are exact at one real point `s`, such as the steady state.

Residualisation, or singular perturbation, takes the discarded states as settled: `x = Ṽ x_r + N u`.
It is balanced truncation of `(sE − A)⁻¹ E` in place of `E⁻¹ A`. `N u` becomes a feedthrough of the
linear outputs. The quadratic ones have no term in `u`, so they read it from the reduced state.

The states that a finite time interval discards need not be fast. They may be too slow to show in
it, and taking those as settled spoils the interval. There, other models with the same steady state
compete with the residualised one.
"""

from typing import NamedTuple, cast

import jax
import numpy as np

from jaxqo._support.arrays import compiled, decompositions, lax, xp
from jaxqo._support.tracing import has_tracer, replace
from jaxqo._support.types import Array, Real
from jaxqo.errors import ModelError
from jaxqo.intervals import Interval
from jaxqo.linalg.dense.exponential import expm
from jaxqo.linalg.pencil.layouts import DenseLayout
from jaxqo.linalg.pencil.operator import Operator, standard_form
from jaxqo.linalg.pencil.refined import solve_at
from jaxqo.linalg.rules import gauss_legendre
from jaxqo.linalg.small import epsilon, frobenius, identity_like, safe_divisor, side_by_side
from jaxqo.models.quadratic import Outputs
from jaxqo.models.realization import Realization, idle_states
from jaxqo.reduction.projection import Projection
from jaxqo.solvers.sums import matrix_power

# If rounding the model's entries could change this share of the steady state, there is none.
_POLE_AT_POINT = 0.05
_LAG_RATES = (
    1.0,
    1e-2,
    1e-4,
    1e-6,
    1e-8,
)  # Of the slow states, in units of 1 / the interval's end.
_STEP_SAMPLES = 64  # Times at which step responses are compared. A growing pole shows at the last.
_PREFERENCE = 1.25  # A plainer candidate wins unless it is this much further from the truncation.


class _Dynamics(NamedTuple):
    """`x_r' = A x_r + B u`, with `x ≈ V x_r`; and the factor on each column of the left basis."""

    A: Array
    B: Array
    V: Array
    tested: Array


def matching_steady_state(projection: Projection, interval: Interval) -> Projection:
    """A model of the same order that settles at the full model's outputs under constant inputs."""
    discrete = projection.model.is_discrete
    matched, uncertainty = _residualised(projection, interval, float(discrete), True)
    if has_tracer(uncertainty):
        B = xp.where(uncertainty < _POLE_AT_POINT, matched.model.B, xp.nan)
        return matched._replace(model=replace(matched.model, B=B))
    if not uncertainty < _POLE_AT_POINT:
        raise ModelError(
            f"A pole at {'one' if discrete else 'zero'}, to rounding, leaves no steady state; "
            "leave match_steady_state out."
        )
    return matched


def residualised_at(projection: Projection, interval: Interval, point: Real) -> Projection:
    """A model of the same order whose linear outputs are exact at `s = point`."""
    residualised = _residualised(projection, interval, point, False)[0]
    return residualised._replace(steady_state_misfit=0.0)


@compiled(3)
def _residualised(
    projection: Projection, interval: Interval, point: Real, at_rest: bool
) -> tuple[Projection, Array]:
    """The model, and how far rounding may have moved the full model's response at the point."""
    assert projection.prepared is not None
    full = projection.prepared.model
    W, V = projection.W, projection.V
    inputs = full.B[:, : full.inputs]
    solved, uncertainty = solve_at(full.pencil, point, xp.hstack([-full.pencil.mass(V), inputs]))
    images, exact = xp.split(solved, [V.shape[1]], 1)

    # `reciprocal` is (A_r − point)⁻¹, and `settled` the reduced state at the point.
    reciprocal, settled = xp.split(W.T @ full.pencil.mass(solved), [V.shape[1]], 1)
    time = 1 if full.is_discrete else safe_divisor(abs(lax.stop_gradient(reciprocal)).max())
    shifted = xp.linalg.inv(reciprocal - time * idle_states(V))
    A = shifted + point * identity_like(shifted)
    dynamics = _Dynamics(A, -shifted @ settled, images @ shifted, xp.ones(len(A), A.dtype))
    if at_rest and interval.is_finite_time:
        dynamics = _best_in_window(full, projection, dynamics, exact, interval)
        settled = xp.asarray(_settled_state(dynamics, full.is_discrete))

    W = W * dynamics.tested
    # An initial state is projected as `Reduction.project` does it.
    B = xp.hstack([dynamics.B, W.T @ full.B[:, full.inputs :]])
    pencil = Operator(dynamics.A, None, DenseLayout())
    model = full.changed(pencil, B, dynamics.V)
    N = exact - dynamics.V @ settled
    outputs = replace(model.outputs, D=full.outputs.D + full.outputs.C @ N)
    misfit: Array = xp.zeros((), V.dtype)
    if not outputs.is_linear:
        corrected = dynamics.V + N @ _input_from_state(model, settled, interval)
        misfit = frobenius(exact - corrected @ settled) / safe_divisor(frobenius(exact))
        model = full.changed(pencil, B, corrected)
        outputs = replace(outputs, M=model.outputs.M)
    model = replace(model, outputs=outputs)
    projection = projection._replace(model=model, W=W, V=dynamics.V, stable=model.is_stable())
    return projection._replace(steady_state_misfit=misfit), uncertainty


def _settled_state(dynamics: _Dynamics, discrete: bool) -> Array:
    A = dynamics.A - identity_like(dynamics.A) if discrete else dynamics.A
    return cast(Array, -xp.linalg.solve(A, dynamics.B))


def _best_in_window(
    full: Realization, plain: Projection, residualised: _Dynamics, steady: Array, window: Interval
) -> _Dynamics:
    """The candidate whose step response stays nearest to that of the plain truncation.

    In order of preference, they are the residualised model; the truncated one, whose feedthrough
    alone makes up the steady state; and one that gives up a state for each input to a lag, which
    brings in the missing steady state only after the window.
    """
    order, inputs = plain.model.size, full.inputs
    stop = lax.stop_gradient(xp.max(window.ends[1]))
    # All candidates are written in one small basis, so that the outputs are projected once.
    basis = xp.hstack([residualised.V, plain.V, steady])
    own, truncated, at_rest = xp.split(identity_like(basis), [order, 2 * order], 1)
    A = standard_form(plain.model.pencil)[0]
    unmatched = _Dynamics(A, plain.model.B[:, :inputs], truncated, residualised.tested)
    candidates = [residualised._replace(V=own), unmatched]
    if order > inputs:
        candidates += [_with_lags(unmatched, at_rest, rate / stop, full.dt) for rate in _LAG_RATES]
    stacked = jax.tree.map(lambda *parts: xp.stack(parts), *candidates)

    outputs = lax.stop_gradient(full.outputs.in_basis(basis))
    target = _step_outputs(lax.stop_gradient(unmatched), outputs, None, stop, full.dt)

    def distance(candidate: _Dynamics) -> Array:
        gap = xp.abs(_step_outputs(candidate, outputs, at_rest, stop, full.dt) - target).max()
        return xp.where(xp.isfinite(gap), gap, xp.inf)

    distances = lax.map(distance, lax.stop_gradient(stacked))
    rounding = epsilon(A.dtype) ** 0.5 * xp.abs(target).max()
    best = xp.argmax(distances <= _PREFERENCE * distances.min() + rounding)
    chosen: _Dynamics = jax.tree.map(lambda parts: parts[best], stacked)
    return chosen._replace(V=basis @ chosen.V)


def _with_lags(plain: _Dynamics, steady: Array, rate: Array, dt: float | None) -> _Dynamics:
    """The last states give way to `z' = rate (u − z)`, which carry what the others leave out."""
    inputs = plain.B.shape[1]
    kept = len(plain.A) - inputs
    rest = _Dynamics(plain.A[:kept, :kept], plain.B[:kept], plain.V[:, :kept], plain.tested[:kept])
    identity = xp.eye(inputs, dtype=plain.A.dtype)
    gain = (rate * (dt or 1) * identity).astype(plain.A.dtype)
    lag = -gain if dt is None else identity - gain
    return _Dynamics(
        decompositions.block_diag(rest.A, lag),
        xp.vstack([rest.B, gain if dt is None else identity - lag]),
        xp.hstack([rest.V, steady - rest.V @ _settled_state(rest, dt is not None)]),
        xp.concatenate([rest.tested, xp.zeros(inputs, plain.A.dtype)]),
    )


def _step_outputs(
    dynamics: _Dynamics, outputs: Outputs, steady: Array | None, stop: Array, dt: float | None
) -> Array:
    """Outputs from 0 to `stop` after a unit step on each input, matched to `steady` if given."""
    order, inputs = dynamics.B.shape
    held = xp.eye(inputs, order + inputs, order, dtype=dynamics.A.dtype)
    upper = xp.hstack([dynamics.A, dynamics.B])
    if dt is None:
        transition = expm(xp.vstack([upper, 0 * held]) * (stop / _STEP_SAMPLES))
    else:
        transition = matrix_power(xp.vstack([upper, held]), xp.ceil(stop / dt / _STEP_SAMPLES))

    def advance(X: Array, _: None) -> tuple[Array, Array]:
        return transition @ X, X

    states = lax.scan(advance, cast(Array, held.T), length=_STEP_SAMPLES + 1)[1]
    if dt is not None:  # A window of few samples has ended before the last of these.
        inside = np.arange(_STEP_SAMPLES + 1) <= stop / dt
        states = xp.where(inside[:, None, None], states, 0)
    X, U = xp.split(side_by_side(states), [order])

    linear = quadratic = dynamics.V @ X
    if steady is not None:
        settled = _settled_state(dynamics, dt is not None)
        N = steady - dynamics.V @ settled
        linear = linear + N @ U
        quadratic = quadratic + N @ (_steady_input(settled) @ X)
    # Products of samples at different times make up the response to any sum of shifted steps.
    products = outputs.projected(quadratic)
    samples = (outputs.C @ linear).ravel()
    if products is None:
        return samples
    return xp.concatenate([samples, products.ravel()])


def _steady_input(settled: Array) -> Array:
    """`L` with `u = L x` in the steady state."""
    finite = xp.nan_to_num(settled)  # LAPACK may never return from a NaN.
    return cast(Array, xp.linalg.pinv(finite, rtol=epsilon(settled.dtype) ** 0.75))


def _input_from_state(model: Realization, settled: Array, interval: Interval) -> Array:
    """`L` with `u = L x` at the point, and by least squares as nearly as can be in a band."""
    exact = _steady_input(settled)
    if not interval.is_band:
        return exact
    low, high = (ends[:, None] for ends in interval.pieces())
    high = xp.where(xp.isinf(high), 4 * low if model.dt is None else np.pi / model.dt, high)
    points = 1j * (low + (high - low) * gauss_legendre(2 * model.size, model.dtype)[0]).ravel()
    if model.dt is not None:
        points = xp.exp(points * model.dt)
    states = lax.map(lambda s: model.pencil.factor(s).solve(model.B[:, : model.inputs]), points)

    # The real parts of the states are to give the identity, and the imaginary parts zero.
    X = side_by_side(xp.concatenate([states.real, states.imag]))
    U = np.kron(np.repeat([1, 0], len(points))[None], np.eye(model.inputs)).astype(X.dtype)
    free = identity_like(settled.T) - settled @ exact  # Directions that leave the point exact.
    ridge = epsilon(X.dtype) ** 0.5 * safe_divisor(frobenius(X)) * identity_like(free)
    Q, R = xp.linalg.qr(xp.vstack([(free @ X).T, ridge]))
    fit = xp.linalg.solve(R, Q[: X.shape[1]].T @ (U - exact @ X).T)
    return cast(Array, exact + fit.T @ free)
