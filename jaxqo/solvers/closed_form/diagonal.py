"""Closed forms for a diagonal model: in its complex states, `P_ij = W_ij k(λ_i, λ̄_j)`."""

import numpy as np

from jaxqo._support.arrays import compiled, lax, xp
from jaxqo._support.limits import MAX_SVD_STATES
from jaxqo._support.types import Array
from jaxqo.intervals.base import Interval
from jaxqo.linalg.dense.factors import psd_factors
from jaxqo.linalg.dense.modal import pole_integral
from jaxqo.linalg.maps import Diagonal
from jaxqo.linalg.small import epsilon, power_of_two, safe_divisor
from jaxqo.linalg.sparse.matrix import ComplexDiagonal, SparseMatrix, StoredMatrix
from jaxqo.solvers.base import Factors, InBasis, Stored
from jaxqo.solvers.problem import Problem


def diagonal_poles(A: StoredMatrix, E: StoredMatrix | None) -> Array | None:
    """One pole for each state, or for each pair of a `ComplexDiagonal`; `None` for other models."""
    if E is not None or A.shape[0] > MAX_SVD_STATES or not isinstance(A, SparseMatrix):
        return None
    if isinstance(A, ComplexDiagonal):
        return lax.complex(A.real, A.imag)
    states = np.arange(A.shape[0])
    if np.array_equal(A.pattern.rows, states) and np.array_equal(A.pattern.columns, states):
        return A.values
    return None


@compiled(2, stage=True)
def closed_form(problem: Problem, poles: Array, dt: float | None) -> tuple[Factors, Array]:
    """Factors of both Gramians and their error, which is NaN if they do not exist.

    Real `poles` have one state each. Complex ones have two: a real and an imaginary part.
    """
    interval = problem.interval
    if xp.iscomplexobj(poles):
        with_conjugates = _integrals(poles, poles.conj(), interval, dt)
        with_poles = _integrals(poles, poles, interval, dt)
        P = _paired_gramian(problem.B @ problem.B.T, with_conjugates, with_poles)
        Q = _paired_gramian(problem.observed_weight(P), with_conjugates.conj(), with_poles.conj())
    else:
        integrals = _integrals(poles, poles, interval, dt)
        P = problem.B @ problem.B.T * integrals
        Q = problem.observed_weight(P) * integrals

    # Each entry is right to its own size, so units of the states must not reach the factorisation.
    P_sizes = _state_sizes(P)
    Q_sizes = _state_sizes(Q)
    Z, Y, defect = psd_factors(P / P_sizes / P_sizes.T, Q / Q_sizes / Q_sizes.T)
    scale = power_of_two(xp.sqrt(P_sizes) / xp.sqrt(Q_sizes))

    nan_if_unstable = xp.zeros((), problem.dtype)
    if interval.needs_stability:
        stable = poles.real < 0 if dt is None else xp.abs(poles) < 1
        nan_if_unstable = xp.where(xp.all(stable), 0, xp.nan).astype(problem.dtype)
    factors = Stored(Z * (P_sizes / scale) + nan_if_unstable, Y * (Q_sizes * scale))
    error = defect + epsilon(problem.dtype) + nan_if_unstable
    return InBasis(factors, Diagonal(scale[:, 0]), Diagonal(1 / scale[:, 0])), error


def _state_sizes(gramian: Array) -> Array:
    """A column of the powers of two nearest to the roots of the diagonal."""
    return power_of_two(xp.sqrt(xp.abs(lax.stop_gradient(gramian).diagonal())))[:, None]


def _paired_gramian(W: Array, with_conjugates: Array, with_poles: Array) -> Array:
    """The real Gramian of the states `(Re z, Im z)`, from the integrals of `z zᴴ` and `z zᵀ`."""
    real_real = W[0::2, 0::2]
    real_imag = W[0::2, 1::2]
    imag_real = W[1::2, 0::2]
    imag_imag = W[1::2, 1::2]
    hermitian = with_conjugates * lax.complex(real_real + imag_imag, imag_real - real_imag)
    symmetric = with_poles * lax.complex(real_real - imag_imag, imag_real + real_imag)
    real_rows = xp.stack([(hermitian + symmetric).real, (symmetric - hermitian).imag], -1)
    imag_rows = xp.stack([(hermitian + symmetric).imag, (hermitian - symmetric).real], -1)
    return xp.stack([real_rows, imag_rows], 1).reshape(W.shape) / 2


def _integrals(a: Array, b: Array, interval: Interval, dt: float | None) -> Array:
    """`∫ e^{(a + b) t} dt` or `Σ (a b)ᵏ` over the interval, for all pairs."""
    a = a[:, None]
    # In discrete time, this form of 1 − a b keeps its digits next to the unit circle.
    decay = -(a + b) if dt is None else _one_minus_squared_modulus(b) - (a - b.conj()) * b
    if interval.is_unlimited:
        return 1 / decay
    if interval.is_band:
        assert dt is None
        return (_band_fraction(a, interval) + _band_fraction(b, interval)) / decay

    total = 0 * decay
    if dt is None:
        for start, stop in zip(*interval.pieces(), strict=True):
            total = total + _over_piece(-decay, decay, start, stop)
        return total
    at_zero = decay == 1  # A pole at zero has no logarithm, and lives for the first sample only.
    rate = xp.log1p(-xp.where(at_zero, 0, decay))
    for start, stop in zip(*interval.samples(dt), strict=True):
        has_first_sample = (start == 0) & (stop > 0)
        total = total + xp.where(at_zero, has_first_sample, _over_piece(rate, decay, start, stop))
    return total


def _over_piece(rate: Array, decay: Array, start: Array, stop: Array) -> Array:
    """`(e^{rate start} − e^{rate stop}) / decay`, with its limit and slope where `decay` is 0."""
    endless = xp.isinf(stop)
    length = xp.where(endless, 0, stop - start)
    decaying = xp.where(endless, 1, -xp.expm1(rate * length)) / safe_divisor(decay)
    constant = length * (1 + rate * length / 2)
    return xp.exp(rate * start) * xp.where(decay == 0, constant, decaying)


def _band_fraction(poles: Array, band: Interval) -> Array:
    """`(1/2π) ∫ dν / (jν − λ)` over both signs of the band."""
    own = pole_integral(poles[..., None], *band.pieces())
    mirrored = pole_integral(poles.conj()[..., None], *band.pieces())
    return (own - mirrored.conj()).sum(-1) / (2j * np.pi)


def _one_minus_squared_modulus(pole: Array) -> Array:
    """`1 − |pole|²`, with no cancellation next to the unit circle."""
    real_exact, real_rest = _split_square(pole.real)
    imag_exact, imag_rest = _split_square(pole.imag)
    return (1 - real_exact - imag_exact) - (real_rest + imag_rest)


def _split_square(x: Array) -> tuple[Array, Array]:
    """`x²` as the exact square of the leading half of the bits of `x`, and a small rest."""
    unit = 2.0 ** (np.finfo(x.dtype).nmant // 2)
    leading = lax.stop_gradient(xp.round(x * unit) / unit)
    return leading * leading, (x - leading) * (x + leading)
