"""A few eigenvalues and eigenvectors of a known, unsymmetric pencil whose `E` may be singular."""

import numpy as np
import scipy.sparse.linalg

from jaxqo._support.arrays import lax, xp
from jaxqo._support.limits import MAX_DENSE_STATES
from jaxqo._support.tracing import with_tangent
from jaxqo._support.types import Array
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.small import epsilon, safe_divisor

_SAME = 1e-8  # The relative gap below which eigenvalues share one invariant subspace.
_BESIDE = 1e-11  # Inverse iteration shifts this far from an eigenvalue, so that it can factor.
_NEXT_TO = 1e-9  # The same for a reduced resolvent, whose relative error is this over the gap.


def smallest_eigenvalues(pencil: Operator, count: int) -> np.ndarray:
    """Up to `count` finite `λ` with `A x = λ E x`, the nearest to zero first.

    They come from the largest eigenvalues `μ = 1 / (λ + σ)` of `(A + σ E)⁻¹ E`, by Arnoldi's method
    with shift and invert. A first, tiny `σ` finds their size. It would let a `λ` of zero swamp
    the others, so a second pass takes a `σ` near them.
    """
    stiff = abs(np.asarray(pencil.A.diagonal()))
    heavy = abs(np.asarray(pencil.mass_matrix().diagonal()))
    ratios = stiff[heavy > 0] / heavy[heavy > 0]
    shift = 1e-10 * (float(np.median(ratios[ratios > 0])) if ratios.any() else 1.0)
    # Constraints give defective zeros, which rounding splits by the root of the machine epsilon.
    infinite = epsilon(float) ** (0.45 if ((stiff == 0) & (heavy == 0)).any() else 0.9)

    for _ in range(2):
        inverses = _largest_of_shifted_inverse(pencil, shift, min(count + 6, pencil.size))
        inverses = inverses[abs(inverses) > infinite * abs(inverses).max()]
        values = 1 / inverses - shift
        values = values[np.argsort(abs(values))][:count]
        shift = max(shift, 0.0371 * float(abs(values).max(initial=0)))
    return np.asarray(values)


def _largest_of_shifted_inverse(pencil: Operator, shift: float, count: int) -> np.ndarray:
    inverse = pencil.factor(shift, -1.0)

    def apply(X: np.ndarray) -> np.ndarray:
        return np.asarray(inverse.solve(pencil.mass(X.reshape(pencil.size, -1))))

    if pencil.size <= MAX_DENSE_STATES or 4 * count > pencil.size:
        return np.linalg.eigvals(apply(np.eye(pencil.size))).astype(complex)
    operator = scipy.sparse.linalg.LinearOperator((pencil.size,) * 2, apply, dtype=float)
    start = apply(np.random.default_rng(0).normal(size=pencil.size))[:, 0]
    found = scipy.sparse.linalg.eigs(operator, count, v0=start, return_eigenvectors=False)
    return np.asarray(found)


def eigenvector_pairs(pencil: Operator, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Left and right eigenvectors with `leftᵀ E right = I`, by block inverse iteration."""
    left, right = np.zeros((2, pencil.size, len(values)), complex)
    random = np.random.default_rng(0)
    largest = float(safe_divisor(abs(values).max(initial=0)))
    waiting = np.ones(len(values), bool)
    while waiting.any():
        value = values[waiting][0]
        copies = waiting & (abs(values - value) <= _SAME * abs(value) + _BESIDE * largest)
        waiting &= ~copies
        inverse = pencil.factor(complex(value) + _BESIDE * largest * (0.6 + 0.8j))
        X, Y = random.normal(size=(2, pencil.size, copies.sum()))
        for _ in range(3):
            X = xp.linalg.qr(inverse.solve(pencil.mass(X)))[0]
            Y = xp.linalg.qr(inverse.T.solve(pencil.T.mass(Y)))[0]
        right[:, copies] = X
        left[:, copies] = Y @ xp.linalg.inv(Y.T @ pencil.mass(X)).T
    return np.nan_to_num(left), np.nan_to_num(right)


def eigenvalue_changes(
    pencil: Operator, values: Array, left: Array, right: Array, repeated: Array
) -> Array:
    """Zeros, whose first two derivatives are those of `Λ` in `A X = E X Λ`.

    `values`, `left` and `right` are constants. `repeated` marks the pairs of equal values, between
    which `Λ` may leave its diagonal. The Rayleigh quotient is right to second order once `X` is
    right to first, and `X` changes by the reduced resolvent applied to its residual.
    """
    fixed = lax.stop_gradient(pencil)
    images = pencil.apply(right) - pencil.mass(right) * values
    residuals = with_tangent(xp.zeros_like(images), images)
    residuals = residuals - fixed.mass(right) @ (repeated * (left.T @ residuals))

    def solve(pair: tuple[Array, Array]) -> Array:
        value, residual = pair
        return fixed.factor(value * (1 + _NEXT_TO * (0.6 + 0.8j))).solve(residual[:, None])[:, 0]

    steps = lax.map(solve, (values, residuals.T)).T
    X = right + steps - right @ (repeated * (left.T @ fixed.mass(steps)))
    unused = xp.diag(~repeated.diagonal())
    mass = repeated * (left.T @ pencil.mass(X)) + unused
    quotients = xp.linalg.solve(mass, repeated * (left.T @ pencil.apply(X)))
    return with_tangent(xp.zeros_like(quotients), quotients)
