"""Where a pencil's poles are."""

import functools

import numpy as np

from jaxqo._support.arrays import compiled, on_host, to_host, xp
from jaxqo._support.limits import MAX_DENSE_STATES
from jaxqo._support.types import Array
from jaxqo.linalg.pencil.blocks import standard_blocks
from jaxqo.linalg.pencil.operator import rate_of_change, standard_form
from jaxqo.linalg.pencil.protocol import Pencil
from jaxqo.linalg.pencil.triangular import block_triangular
from jaxqo.linalg.small import epsilon, frobenius, safe_divisor

_REMEMBERED = 100  # A smaller model is quick to decompose, and likely a reduced one.
_ARNOLDI_STEPS = 24  # They find the outline of a spectrum to about a tenth.
_STIFF = 1e7  # A spread of poles beyond which the slow ones are better found from the inverse.


def has_cheap_poles(pencil: Pencil) -> bool:
    """Whether computing all poles takes under about a second."""
    return pencil.size <= MAX_DENSE_STATES or pencil.is_block_diagonal


def poles(pencil: Pencil) -> np.ndarray:
    """All poles of a concrete pencil. Cubic in `n`, unless it is block-diagonal."""
    return np.concatenate([_eigenvalues(blocks).ravel() for blocks in _dense_blocks(pencil)])


def outer_poles(pencil: Pencil) -> np.ndarray:
    """Estimates of the outer poles by Arnoldi's method on `E⁻¹A`. Not finite if it overflows."""
    _, rate = rate_of_change(pencil)
    basis = np.zeros((min(_ARNOLDI_STEPS, pencil.size), pencil.size), pencil.dtype)
    images = np.zeros_like(basis)
    x = np.random.default_rng(0).normal(size=pencil.size).astype(pencil.dtype)
    for k in range(len(basis)):
        for _ in range(2):  # Gram–Schmidt twice.
            x = x - (basis @ x) @ basis
        basis[k] = x / (np.linalg.norm(x) or 1)
        x = np.asarray(rate(basis[k][:, None]))[:, 0]
        images[k] = x
    projected = basis @ images.T
    if not np.isfinite(projected).all():
        return np.full(1, np.nan)
    return np.linalg.eigvals(projected)


def eigenvectors(A: np.ndarray) -> tuple[np.ndarray, ...]:
    """Poles, `X` and `X⁻¹`.

    One model is mostly measured against many, so the last two are kept: that model in its given
    and in its equilibrated units.
    """
    if A.shape[-1] < _REMEMBERED:
        return _decomposed(A)
    return _last_decomposed(A.tobytes(), A.shape, A.dtype)


@functools.lru_cache(maxsize=2)
def _last_decomposed(
    entries: bytes, shape: tuple[int, ...], dtype: np.dtype
) -> tuple[np.ndarray, ...]:
    return _decomposed(np.frombuffer(entries, dtype).reshape(shape))


def _decomposed(A: np.ndarray) -> tuple[np.ndarray, ...]:
    with on_host():
        values, X = xp.linalg.eig(A)
        return np.asarray(values), np.asarray(X), np.asarray(xp.linalg.inv(X))


def poles_with_errors(pencil: Pencil) -> tuple[np.ndarray, np.ndarray]:
    """All poles, and how far rounding of the matrix's entries may have moved each.

    To first order, that is `|y|ᵀ (|A x − λ x| + 4ε |A| |x|)` for eigenvectors with `yᵀ x = 1`.
    """
    values = []
    errors = []
    for A in _dense_blocks(pencil):
        found, X, inverse = eigenvectors(A)
        eps = epsilon(A.dtype)
        with on_host():
            slack = abs(A @ X - X * found[..., None, :]) + 4 * eps * abs(A) @ abs(X)
            own = np.einsum("bij,bji->bi", abs(inverse), slack)
        # First-order theory overstates the error of a repeated pole, and of a cascade's.
        errors.append(np.fmin(own, 16 * eps * abs(found).max(1, keepdims=True)).ravel())
        values.append(found.ravel())
    return np.concatenate(values), np.concatenate(errors)


def _dense_blocks(pencil: Pencil) -> list[np.ndarray]:
    """`E⁻¹A` as stacks of its diagonal blocks of one size."""
    with on_host():
        pencil = to_host(pencil)
        if pencil.block_tiling is None:
            ordered, _ = block_triangular(pencil)
            A, _ = standard_form(ordered)
            return [np.asarray(A)[None]]
        blocks = standard_blocks(pencil)
        sizes = (~pencil.block_tiling.padding).sum(1)
    return [np.asarray(blocks[sizes == size, :size, :size]) for size in np.unique(sizes)]


def _eigenvalues(A: np.ndarray) -> np.ndarray:
    """The eigenvalues of a stack. The slow ones of a single stiff matrix come from its inverse."""
    values = np.linalg.eigvals(A).astype(np.result_type(A, 1j))
    sizes = abs(values)
    if len(A) > 1 or sizes.max() <= _STIFF * sizes.min() or np.linalg.slogdet(A)[0] == 0:
        return values
    fast = values[sizes > sizes.max() / _STIFF]
    reciprocals = np.linalg.eigvals(np.linalg.inv(A[0]))
    slow = reciprocals[np.argsort(-abs(reciprocals))][: values.size - len(fast)]
    # A pole at zero to rounding spoils the inverse for all others.
    if abs(slow).min() * _STIFF**2 < abs(slow).max():
        return values
    return np.concatenate([1 / slow, fast])


@compiled()
def typical_rate(pencil: Pencil, B: Array) -> Array:
    """The size of the poles that `B` excites most: `‖E⁻¹A x‖ / ‖x‖` for `x = E⁻¹B`."""
    x = pencil.solve_mass(B)
    rate = frobenius(pencil.solve_mass(pencil.apply(x))) / safe_divisor(frobenius(x))
    return xp.where(rate > 0, rate, 1)
