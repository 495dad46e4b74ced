"""The test of stability, in either time base, and the error for a model that fails it."""

import numpy as np

from jaxqo._support.arrays import is_on_host, lax, on_host, to_host, xp
from jaxqo._support.types import Array
from jaxqo.errors import UnstableSystemError
from jaxqo.linalg.pencil.implicit import cayley_pencil
from jaxqo.linalg.pencil.layouts import DenseLayout
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.pencil.protocol import Pencil
from jaxqo.linalg.pencil.search import search_unstable
from jaxqo.linalg.pencil.spectrum import has_cheap_poles, poles_with_errors
from jaxqo.linalg.small import epsilon, identity_like, nonzero, norm_bound


def growth(poles: np.ndarray, discrete: bool) -> np.ndarray:
    """How far each pole lies beyond the imaginary axis, or beyond the unit circle."""
    return abs(poles) - 1 if discrete else poles.real


def unstable_poles(pencil: Pencil, discrete: bool = False, thorough: bool = False) -> np.ndarray:
    """The poles of a known pencil that are not stable to working precision, the worst first.

    Those of a large pencil are searched for, which can miss one among many lightly damped poles.
    """
    if has_cheap_poles(pencil) or (thorough and isinstance(pencil.layout, DenseLayout)):
        values, errors = poles_with_errors(pencil)
        errors = errors + discrete * 4 * epsilon(pencil.dtype)
        values = values[growth(values, discrete) >= -errors]
    else:
        with on_host():
            pencil = to_host(pencil)
            values = search_unstable(cayley_pencil(pencil) if discrete else pencil, thorough).poles
            values = (1 + values) / (1 - values) if discrete else values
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
    A = lax.stop_gradient(A)
    if not discrete:
        shift = nonzero(xp.exp(xp.linalg.slogdet(A)[1] / len(A))) * identity_like(A)
        A = xp.linalg.solve(A - shift, A + shift)
    most_squarings = np.finfo(A.dtype).nmant - 4  # Beyond this, rounding would decide.

    def undecided(state: tuple[Array, int]) -> Array:
        size = norm_bound(state[0])
        return (size > 1e-3) & (size < 1e15) & (state[1] < most_squarings)

    power = lax.while_loop(undecided, lambda state: (state[0] @ state[0], state[1] + 1), (A, 0))[0]
    return norm_bound(power) <= 1e-3


def pole_text(pole: complex) -> str:
    return f"{pole.real + 0.0:.4g}" + (f" ± {abs(pole.imag):.4g}j" if pole.imag else "")


def not_stable(pole: complex, discrete: bool = False) -> UnstableSystemError:
    """The error for a model whose Gramians do not exist."""
    edge = "unit circle" if discrete else "imaginary axis"
    note = f", within rounding of the {edge}" if growth(np.array(pole), discrete) < 0 else ""
    error = UnstableSystemError(
        f"The model is not stable: it has a pole at {pole_text(pole)}{note}, so its Gramians do "
        "not "
        'exist here. Reduce with unstable="keep" to keep such poles, or use a finite '
        "TimeInterval(0, T), or a FrequencyBand that leaves out poles on the axis."
    )
    error.pole = pole
    return error
