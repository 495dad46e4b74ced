"""The test of stability, in either time base, and the error for a model that fails it."""

from typing import NamedTuple, cast

import jax
import numpy as np

from jaxqo._support.arrays import is_on_host, lax, on_host, operation, to_host, xp
from jaxqo._support.types import Array
from jaxqo.errors import UnstableSystemError
from jaxqo.linalg.pencil.implicit import cayley_pencil
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.pencil.protocol import Pencil
from jaxqo.linalg.pencil.search import search_unstable
from jaxqo.linalg.pencil.spectrum import has_cheap_poles, poles_with_errors
from jaxqo.linalg.small import epsilon, identity_like, norm_bound, safe_divisor

_VANISHED = 1e-3  # Any norm of a power below 1 proves stability; this leaves a margin for rounding.
_EXPLODED = 1e15  # Squaring stops here, well before float32 would overflow.


class _Squaring(NamedTuple):
    power: Array
    steps: int


def growth(poles: np.ndarray, discrete: bool) -> np.ndarray:
    """How far each pole lies beyond the imaginary axis, or beyond the unit circle."""
    return abs(poles) - 1 if discrete else poles.real


def unstable_poles(pencil: Pencil, discrete: bool = False, thorough: bool = False) -> np.ndarray:
    """The poles of a concrete pencil that are not stable to working precision, the worst first.

    Those of a large pencil are searched for, which can miss one among many lightly damped poles.
    """
    if has_cheap_poles(pencil) or (thorough and pencil.is_dense):
        values, errors = poles_with_errors(pencil)
        if discrete:  # The modulus is rounded too.
            errors = errors + 4 * epsilon(pencil.dtype)
        values = values[growth(values, discrete) >= -errors]
    else:
        with on_host():
            pencil = to_host(pencil)
            if discrete:
                transformed = search_unstable(cayley_pencil(pencil), thorough).poles
                values = (1 + transformed) / (1 - transformed)
            else:
                values = search_unstable(pencil, thorough).poles
    return values[np.argsort(-growth(values, discrete))]


def require_stable(pencil: Pencil, discrete: bool = False, thorough: bool = False) -> None:
    """Raise if a pole is not stable."""
    found = unstable_poles(pencil, discrete, thorough)
    if found.size:
        raise not_stable(complex(found[0]), discrete)


def is_stable(A: Array, discrete: bool = False) -> Array:
    """Whether a small dense matrix is stable.

    A device has no eigenvalues, so there the powers of the Cayley transform must vanish.
    """
    if is_on_host():
        finite = np.isfinite(A).all()
        return np.asarray(finite and not unstable_poles(Operator.of(A), discrete, True).size)
    return cast(Array, _powers_vanish(lax.stop_gradient(A), discrete=discrete))


@operation(like=lambda A, discrete: jax.ShapeDtypeStruct((), bool), vectorises=True)
def _powers_vanish(A: Array, *, discrete: bool) -> Array:
    if not discrete:  # The shift is the geometric mean of the poles' moduli.
        shift = safe_divisor(xp.exp(xp.linalg.slogdet(A)[1] / len(A))) * identity_like(A)
        A = xp.linalg.solve(A - shift, A + shift)
    most_squarings = np.finfo(A.dtype).nmant - 4  # Beyond this, rounding would decide.

    def undecided(state: _Squaring) -> Array:
        size = norm_bound(state.power)
        return (size > _VANISHED) & (size < _EXPLODED) & (state.steps < most_squarings)

    def square(state: _Squaring) -> _Squaring:
        return _Squaring(state.power @ state.power, state.steps + 1)

    return norm_bound(lax.while_loop(undecided, square, _Squaring(A, 0)).power) <= _VANISHED


def pole_text(pole: complex) -> str:
    """A pole, or its conjugate pair, for a message."""
    text = f"{pole.real + 0.0:.4g}"  # Adding zero turns −0 into 0.
    if pole.imag:
        text += f" ± {abs(pole.imag):.4g}j"
    return text


def not_stable(pole: complex, discrete: bool = False) -> UnstableSystemError:
    """The error for a model whose Gramians do not exist."""
    edge = "unit circle" if discrete else "imaginary axis"
    note = f", within rounding of the {edge}" if growth(np.array(pole), discrete) < 0 else ""
    error = UnstableSystemError(
        f"The model is not stable: it has a pole at {pole_text(pole)}{note}, so its Gramians do "
        'not exist here. Reduce with unstable="keep" to keep such poles, or use a finite '
        "TimeInterval(0, T), or a FrequencyBand that leaves out poles on the axis."
    )
    error.pole = pole
    return error
