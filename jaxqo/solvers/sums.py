"""Gramians of a discrete model on a time interval: `P = Σ_k Aᵏ B Bᵀ Aᵀᵏ` over its samples."""

from typing import NamedTuple

import numpy as np

from jaxqo._support.arrays import checkpoint, compiled, lax, on_host, to_host, xp
from jaxqo._support.limits import MAX_DENSE_STATES
from jaxqo._support.tracing import has_tracer
from jaxqo._support.types import Array, PyTree, Real
from jaxqo.errors import OptionError
from jaxqo.intervals.base import Interval
from jaxqo.linalg.dense.factors import compress, psd_factors, without_rounding
from jaxqo.linalg.pencil.operator import standard_form
from jaxqo.linalg.pencil.protocol import Pencil
from jaxqo.linalg.small import (
    epsilon,
    frobenius,
    identity_like,
    safe_divisor,
    side_by_side,
    symmetric_part,
)
from jaxqo.models.realization import Realization
from jaxqo.solvers.base import Factors, InBasis, Stored
from jaxqo.solvers.dense.solver import require_dense_memory
from jaxqo.solvers.problem import Problem

_TRACED_BITS = 31  # A count of samples that is not concrete may be any int32.
_ENDLESS_DOUBLINGS = 48  # 2⁴⁸ samples, after which a stable model has decayed.
_DECAYED_POWER = 1e-8  # The rest of the sum is about the square of this, which is rounding.
_CHUNK_SAMPLES = 128  # Samples of a large model between two compressions.
_MAX_STEPPED_SAMPLES = 2**17  # Samples of a large model in all.


class _PartialSum(NamedTuple):
    """`Σ_{k<count} Aᵏ W Aᵀᵏ` and `A^count`. Without a `W`, the sum is `None`."""

    total: PyTree
    power: Array


def summed(model: Realization, interval: Interval) -> tuple[Factors, Array]:
    """Factors of the sums over a time interval, and their error."""
    assert model.dt is not None
    problem = Problem.of(model, interval)
    first, last = _samples(interval, model.dt)
    concrete = not has_tracer(first, last)

    if concrete and model.size > MAX_DENSE_STATES and not model.pencil.is_dense:
        return _by_stepping(problem, np.asarray(first), np.asarray(last))
    require_dense_memory(model.size, model.dtype)
    bits = _TRACED_BITS
    if concrete:
        largest_count = int(np.where(np.isinf(last), first, last).max())
        bits = max(largest_count.bit_length(), 1)
    return _by_doubling(problem, first, last, bits)


def _samples(interval: Interval, dt: float) -> tuple[Array, Array]:
    """`interval.samples`, which stay concrete inside `jit` if the interval is."""
    if has_tracer(interval):
        with on_host(False):
            return interval.samples(dt)
    with on_host():
        return to_host(interval).samples(dt)


@compiled(3, stage=True)
def _by_doubling(problem: Problem, first: Array, last: Array, bits: int) -> tuple[Factors, Array]:
    """Dense factors and their error."""
    P, Q, B, left = _doubled(problem, first, last, bits)
    Z, Y, defect = psd_factors(P, Q)
    # Rounding adds up over the samples for which the state lives.
    lifetime = lax.stop_gradient(P.trace() / safe_divisor((B * B).sum()))
    error = defect + epsilon(P.dtype) * (len(P) ** 0.5 + xp.minimum(lifetime, last.max()))
    has_samples = (last > first).any()
    return InBasis(Stored(Z, Y), None, left), xp.where(has_samples, error, xp.nan)


def summed_gramians(model: Realization, interval: Interval) -> tuple[Array, Array]:
    """The dense `P` and `Q` themselves."""
    assert model.dt is not None
    first, last = _samples(interval, model.dt)
    P, Q, _, left = _doubled(Problem.of(model, interval), first, last, _TRACED_BITS)
    return P, Q if left is None else left @ Q @ left.T


def _doubled(
    problem: Problem, first: Array, last: Array, bits: int
) -> tuple[Array, Array, Array, Array | None]:
    """`P`, `Eᵀ Q E`, `E⁻¹ B` and `E⁻ᵀ`, by Smith's iteration `S(2k) = S(k) + Aᵏ S(k) Aᵀᵏ`."""
    A, inverse_mass = standard_form(problem.operator)
    B = problem.B
    left = None
    if inverse_mass is not None:
        B = inverse_mass @ B
        left = inverse_mass.T

    def gramian(A: Array, W: Array) -> Array:
        def piece(ends: tuple[Array, Array]) -> Array:
            start, stop = ends
            endless = xp.isinf(stop)
            power = _partial_sum(A, None, start, bits).power
            moved = power @ W @ power.T
            finite = _partial_sum(A, moved, xp.where(endless, 0, stop - start), bits).total
            if problem.interval.is_finite_time:
                return xp.where(endless, xp.nan, finite)
            return xp.where(endless, _endless_sum(A, moved), finite)

        # Reverse mode recomputes, so that it holds the steps of one sum at a time.
        return symmetric_part(lax.map(checkpoint(piece), (first, last)).sum(0))

    P = gramian(A, B @ B.T)
    return P, gramian(A.T, problem.observed_weight(P)), B, left


def matrix_power(A: Array, count: Array) -> Array:
    """`A^count`, for a count that may be traced."""
    return _partial_sum(A, None, count, _TRACED_BITS).power


def _partial_sum(A: Array, W: Array | None, count: Array, bits: int) -> _PartialSum:
    """Square and multiply: each binary digit doubles the count, and a set one adds a sample."""

    def step(state: _PartialSum, digit: Array) -> tuple[_PartialSum, None]:
        total = None
        if W is not None:
            doubled = state.total + state.power @ state.total @ state.power.T
            total = lax.cond(digit, lambda: W + A @ doubled @ A.T, lambda: doubled)
        squared = state.power @ state.power
        power = lax.cond(digit, lambda: A @ squared, lambda: squared)
        return _PartialSum(total, power), None

    digits = (count.astype(xp.int32) >> xp.arange(bits - 1, -1, -1)) % 2 == 1
    empty = _PartialSum(None if W is None else 0 * W, identity_like(A))
    return lax.scan(checkpoint(step), empty, digits)[0]


def _endless_sum(A: Array, W: Array) -> Array:
    """`Σ_k Aᵏ W Aᵀᵏ` over all `k ≥ 0`, or NaN if the powers do not vanish."""

    def double(state: _PartialSum, _: None) -> tuple[_PartialSum, None]:
        total, power = state
        return _PartialSum(total + power @ total @ power.T, power @ power), None

    total, power = lax.scan(checkpoint(double), _PartialSum(W, A), length=_ENDLESS_DOUBLINGS)[0]
    return xp.where(xp.abs(power).max() < _DECAYED_POWER, total, xp.nan)


def _by_stepping(problem: Problem, first: np.ndarray, last: np.ndarray) -> tuple[Factors, Array]:
    """Low-rank factors whose columns are the states of the impulse response, compressed."""
    if has_tracer(problem) and last.max() > _MAX_STEPPED_SAMPLES:
        raise OptionError(
            "Under a trace, a large discrete model needs a shorter time interval, or none."
        )
    eps = epsilon(problem.dtype)
    Z, error = _stepped_factor(problem.operator, problem.B, first, last)
    K = problem.drive(Z).full()
    if not has_tracer(K):
        K = without_rounding(compress(K))
    Y, dual_error = _stepped_factor(problem.operator.T, K, first, last)
    factors = Stored(Z, Y, problem.operator.mass(Z))
    return factors, xp.asarray(16 * eps + error + dual_error, problem.dtype)


def _stepped_factor(
    pencil: Pencil, B: Array, first: np.ndarray, last: np.ndarray
) -> tuple[Array, Real]:
    """A factor of one Gramian, and about the fraction of it that lies beyond the last step."""
    eps = epsilon(B.dtype)
    mass = pencil.factor(1.0, 0.0) if pencil.has_mass else None

    def advance(X: Array, _: None) -> tuple[Array, Array]:
        if mass is not None:
            X = mass.solve(X)
        return pencil.apply(X), X

    Z = 0 * B
    steps = int(min(last.max(), _MAX_STEPPED_SAMPLES))
    for done in range(0, steps, _CHUNK_SAMPLES):
        samples = done + np.arange(min(_CHUNK_SAMPLES, steps - done))[:, None]
        B, states = lax.scan(advance, B, length=len(samples))
        counted = np.flatnonzero(((first <= samples) & (samples < last)).any(1))
        if len(counted):
            Z = compress(xp.hstack([Z, side_by_side(states[counted])]))
        if not has_tracer(Z):
            Z = without_rounding(Z)
            if frobenius(states) <= eps * frobenius(Z):  # The response has died.
                return Z, 0.0

    remaining = lax.stop_gradient(frobenius(states) / frobenius(Z)) ** 2
    if last.max() > _MAX_STEPPED_SAMPLES:
        return Z, remaining * steps
    return Z, 0 * remaining  # Nothing is left out, but a NaN must reach the error.
