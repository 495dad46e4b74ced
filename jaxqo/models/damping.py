"""Damping that is given by a rule and not by a matrix."""

from collections.abc import Callable
from typing import TypeAlias, cast

import jax.numpy as jnp
import numpy as np

from jaxqo._support.arrays import lax, xp
from jaxqo._support.checks import positive
from jaxqo._support.symbolic import Symbolic, is_symbolic
from jaxqo._support.tracing import has_tracer, pytree, set_fields
from jaxqo._support.types import Array, MatrixLike, Real
from jaxqo.errors import OptionError
from jaxqo.linalg.dense.roots import change_of_function
from jaxqo.linalg.small import identity_like
from jaxqo.linalg.sparse.matrix import StoredMatrix


@pytree
class Rayleigh:
    """`damping = mass × M + stiffness × K`, so a mode has the ratio `(mass/ω + stiffness ω) / 2`.

    Args:
        mass: In 1/s. Differentiable.
        stiffness: In s. Differentiable.
    """

    mass: Real
    stiffness: Real

    def __init__(self, mass: Real = 0.0, stiffness: Real = 0.0):
        set_fields(
            self, mass=_coefficient("mass", mass), stiffness=_coefficient("stiffness", stiffness)
        )


@pytree
class ModalDamping:
    """Each mode has a damping ratio: `q'' + 2 ratio ω q' + ω² q` in its own coordinate.

    Args:
        ratio: The share of critical damping, such as 0.02, for all modes. Differentiable.
    """

    ratio: Real
    frequencies: Array | None = None  # In rad/s, if there is a ratio for each of several.

    def __init__(self, ratio: Real):
        set_fields(self, ratio=_coefficient("ratio", ratio), frequencies=None)

    @classmethod
    def hz(cls, frequencies: MatrixLike, ratios: MatrixLike) -> "ModalDamping":
        """Ratios at increasing frequencies in Hz: straight between them, and constant outside.

        Both are differentiable.
        """
        if is_symbolic(ratios):  # A ParametricSystem checks their values.
            return set_fields(cls.hz(frequencies, np.ones(np.shape(ratios))), ratio=ratios)  # type: ignore[arg-type]
        given = {"frequencies": frequencies, "ratios": ratios}
        points, values = (
            jnp.asarray(X) if has_tracer(X) else np.asarray(positive(f"The {name}", X, True))
            for name, X in given.items()
        )
        if points.ndim != 1 or points.shape != values.shape or not points.size:
            raise OptionError(
                f"ModalDamping.hz needs two flat lists of one length, not of the shapes "
                f"{points.shape} and {values.shape}."
            )
        if not has_tracer(points) and np.any(np.diff(points) <= 0):
            raise OptionError(
                f"The damping's frequencies must increase, and are {points.tolist()}."
            )
        if has_tracer(points):  # A trace cannot raise.
            values = jnp.where(jnp.all(jnp.diff(points) > 0), values, jnp.nan)
        return set_fields(object.__new__(cls), ratio=1.0 * values, frequencies=2 * np.pi * points)

    def ratio_at(self, frequencies: Array) -> Array:
        """The ratio of modes with these natural frequencies, in rad/s."""
        if self.frequencies is None:
            return self.ratio * xp.ones_like(frequencies)
        return xp.interp(frequencies, self.frequencies, self.ratio).astype(frequencies.dtype)

    def as_matrix(self, X: Array, values: Array, frequencies_of: Callable[[Array], Array]) -> Array:
        """The ratio as a function of a matrix whose value is `diag(values)`, one for each mode."""
        if self.frequencies is None:
            return self.ratio * identity_like(X)
        fixed = lax.stop_gradient(self)
        own = xp.diag(self.ratio_at(frequencies_of(values)))
        return own + change_of_function(lambda x: fixed.ratio_at(frequencies_of(x)), X, values)

    def __repr__(self) -> str:
        if self.frequencies is None or has_tracer(self):
            return f"ModalDamping(ratio={self.ratio!r})"
        hertz = np.round(np.asarray(self.frequencies) / (2 * np.pi), 12).tolist()
        return f"ModalDamping.hz({hertz}, {np.asarray(self.ratio).tolist()})"


Damping: TypeAlias = Rayleigh | ModalDamping | StoredMatrix | None


def _coefficient(name: str, value: Real) -> Real:
    if isinstance(value, Symbolic) and not getattr(value, "shape", ()):
        return value
    if value is None or np.ndim(value):
        raise OptionError(f"The damping's {name} must be one number, not {value!r}.")
    return cast(Real, positive(f"The damping's {name}", value, allow_zero=True))
