"""The power spectral density of random inputs, which is a weighted band."""

from typing import Any, cast

import jax.numpy as jnp
import numpy as np

from jaxqo._support.arrays import lax, on_host, to_host, xp
from jaxqo._support.checks import refuse_masked
from jaxqo._support.tracing import has_tracer, pytree, replace, set_fields, static
from jaxqo._support.types import Array, DType, MatrixLike, Real
from jaxqo.errors import IntervalError
from jaxqo.intervals.base import Interval, warped_frequency

# Of a coherence: how far rounded entries may leave it from Hermitian and semidefinite.
_ROUNDED_COHERENCE = 1e-6


@pytree
class Spectrum(Interval):
    """A one-sided power spectral density `S(ω)` of the inputs, per rad/s.

    It goes wherever an interval does. `P` is then the stationary covariance of the state,
    `Re ∫₀^∞ X S Xᴴ dω` with `X = (jωE − A)⁻¹ B`, and a band is the flat case with the density
    `1/π`. `Q` is weighted by the inputs' mean density.

    Densities are straight between the points on log–log axes, and zero outside them. A segment with
    a zero at one end is zero. The coherence `S_ik / √(S_ii S_kk)` is straight in `log ω`.

    Args:
        frequencies: `(k,)`, increasing, in rad/s. The first may be 0 if the density starts flat.
        density: `(k,)` for all inputs, uncorrelated; `(k, m)`, one for each input; or `(k, m, m)`,
            Hermitian cross spectra. One number is a flat density. Both are differentiable.

    Example:
        >>> screening = Spectrum.hz([20, 80, 350, 2000], [0.01, 0.04, 0.04, 0.007])
        >>> round(float(screening.variance) ** 0.5, 3)
        6.058
    """

    frequencies: Array
    density: Array
    in_hertz: bool = static(default=False)  # For figures and messages; the fields are in rad/s.
    _dt: float | None = static(default=None)  # Set where the axis is `tan(ω dt / 2)`.
    _drives: bool = static(default=False)  # Whether columns are inputs, each with its own density.

    def __init__(self, frequencies: MatrixLike, density: MatrixLike):
        frequencies, density = _checked(frequencies, density)
        set_fields(self, frequencies=frequencies, density=density, in_hertz=False)
        set_fields(self, _dt=None, _drives=False)

    @classmethod
    def hz(cls, frequencies: MatrixLike, density: MatrixLike) -> "Spectrum":
        """The spectrum with frequencies in Hz, and a density per Hz."""
        given = cls(frequencies, density)
        turn = 2 * np.pi
        return set_fields(
            given, frequencies=turn * given.frequencies, density=given.density / turn, in_hertz=True
        )

    @property
    def variance(self) -> Array:
        """`∫ S dω`: one number, one for each input, or the covariance matrix of the inputs."""
        nodes, weights = np.polynomial.legendre.leggauss(48)
        with on_host(not has_tracer(self)):
            spectrum = to_host(self) if not has_tracer(self) else self
            low, high = spectrum.frequencies[:-1, None], spectrum.frequencies[1:, None]
            start = xp.where(low > 0, low, 1e-16 * high)
            length = xp.log(high / start)  # In log ω, the integrand is an exponential.
            frequencies = start * xp.exp(length * (nodes + 1) / 2)
            densities = spectrum.density_on(np.arange(len(low))[:, None], frequencies)
            return xp.tensordot(frequencies * length * weights / 2, densities, 2).real

    def density_at(self, frequencies: MatrixLike) -> Array:
        """`S` at each of these frequencies in rad/s."""
        concrete = not has_tracer(self, frequencies)
        with on_host(concrete):
            spectrum = to_host(self) if concrete else self
            given = xp.abs(xp.asarray(frequencies)) * 1.0
            points = spectrum.frequencies
            piece = xp.clip(xp.searchsorted(points, given) - 1, 0, len(points) - 2)
            values = spectrum.density_on(piece, xp.clip(given, points[0], points[-1]))
            inside = (points[0] <= given) & (given <= points[-1])
            return values * inside.reshape(inside.shape + (1,) * (values.ndim - inside.ndim))

    def density_on(self, piece: Array | int, frequencies: Array) -> Array:
        """The power law of these segments, which continues to complex frequencies."""
        position = self._position(piece, frequencies)
        if self.density.ndim == 1:
            return _power_law(self.density, piece, position)
        if self.density.ndim == 2:
            return _power_law(self.density, piece, position[..., None])
        roots = _power_law(self._levels(), piece, position[..., None], power=0.5)
        return roots[..., :, None] * self._coherence(piece, position) * roots[..., None, :]

    @property
    def ends(self) -> tuple[Real, Real]:
        first, last = self.frequencies[..., 0], self.frequencies[..., -1]
        if self._dt is None:
            return first, last
        return warped_frequency(first, self._dt), warped_frequency(last, self._dt)

    @property
    def needs_stability(self) -> bool:
        return True

    @property
    def error_needs_stability(self) -> bool:
        return False

    @property
    def is_band(self) -> bool:
        return True

    @property
    def is_spectrum(self) -> bool:
        return True

    @property
    def extra_panels(self) -> int:
        return self.piece_count - 1

    @property
    def is_bounded_band(self) -> bool:
        return self._dt is None

    @property
    def kind(self) -> str:
        return f"spectrum of {self.piece_count + 1} points"

    @property
    def piece_count(self) -> int:
        return self.frequencies.shape[-1] - 1

    @property
    def inputs(self) -> int | None:
        return None if self.density.ndim == 1 else self.density.shape[-1]

    def rates(self) -> list[float]:
        lower, upper = self.support()
        return [float(end) for end in (lower[0], upper[-1]) if 0 < end < np.inf]

    def support(self) -> tuple[np.ndarray, np.ndarray]:
        if has_tracer(self):
            return super().support()
        with on_host():
            spectrum = to_host(self)
            lower, upper = spectrum.pieces()
            has_power = spectrum._has_power()
        if not has_power.any():  # Only a trace lets such a table through.
            return super().support()
        changes = np.diff(has_power.astype(int), prepend=0, append=0)
        return np.asarray(lower[changes[:-1] > 0]), np.asarray(upper[changes[1:] < 0])

    def outer_ends(self) -> tuple[Array, Array]:
        lower, upper = self.pieces()
        has_power = self._has_power()
        first = xp.argmax(has_power)
        last = self.piece_count - 1 - xp.argmax(has_power[::-1])
        return lower[first], upper[last]

    def pieces(self) -> tuple[Array, Array]:
        points: Array = xp.asarray(self.frequencies)
        if self._dt is not None:
            points = warped_frequency(points, self._dt)
        return points[:-1], points[1:]

    def astype(self, dtype: DType) -> "Spectrum":
        arrays = jnp if has_tracer(self) else np
        kind = np.result_type(dtype, 1j) if np.iscomplexobj(self.density) else dtype
        frequencies = arrays.asarray(self.frequencies, dtype)
        typed = replace(self, frequencies=frequencies, density=arrays.asarray(self.density, kind))
        if not has_tracer(self):
            return typed
        # A trace cannot raise, so there a table that would be refused turns into NaN.
        density = lax.stop_gradient(typed.density)
        starts_flat = (frequencies[0] == 0) & jnp.all(density[0] == density[1])
        valid = jnp.all(jnp.diff(frequencies) > 0) & ((frequencies[0] > 0) | starts_flat)
        if density.ndim == 3:
            least = xp.linalg.eigvalsh(_coherence(xp.nan_to_num(density))).min()
            roots = jnp.sqrt(jnp.abs(jnp.diagonal(density, axis1=1, axis2=2)))
            allowed = _ROUNDED_COHERENCE * roots[:, :, None] * roots[:, None]
            is_hermitian = jnp.all(jnp.abs(density - density.conj().mT) <= allowed)
            valid = valid & is_hermitian & (least >= -_ROUNDED_COHERENCE)
        return replace(typed, density=jnp.where(valid, typed.density, jnp.nan))

    def warped(self, dt: float) -> "Spectrum":
        return replace(self, _dt=dt)

    def unwarped(self) -> tuple["Spectrum", float | None]:
        """The spectrum over `ω`, and the sample time if this one is warped."""
        return replace(self, _dt=None), self._dt

    def on_inputs(self) -> "Spectrum":
        return replace(self, _drives=self.inputs is not None)

    def shared(self) -> "Spectrum":
        """The one density that stands for all inputs: at each point, their mean."""
        if self.density.ndim == 1:
            return self
        return replace(self, density=self._levels().mean(-1), _drives=False)

    def for_columns(self, count: int) -> "Spectrum":
        """With the shared density for any columns beyond the inputs, which are initial states."""
        more = count - (self.inputs or count)
        if more == 0:
            return self
        shared = self.shared()
        if more < 0:
            return shared
        is_added = np.arange(count) >= count - more
        added = shared.density[:, None] * is_added
        if self.density.ndim == 2:
            return replace(self, density=xp.pad(self.density, ((0, 0), (0, more))) + added)
        padded = xp.pad(self.density, ((0, 0), (0, more), (0, more)))
        return replace(self, density=padded + added[:, None] * xp.eye(count, dtype=added.dtype))

    def weights(self, piece: Array | int, frequencies: Array) -> Array:
        density = self.shared().density_on(piece, self._unwarped(frequencies))
        return np.pi / (self._dt or 1) * density

    def input_factors(self, piece: Array | int, frequencies: Array, count: int) -> Array | None:
        spectrum = self.for_columns(count)
        if not self._drives or spectrum.inputs is None:
            return None
        position = self._position(piece, self._unwarped(frequencies))[..., None]
        roots = _power_law(spectrum._levels(), piece, position, power=0.5)
        shared = _power_law(self.shared().density[:, None], piece, position, power=0.5)
        relative = (roots / xp.where(shared == 0, 1, shared))[..., None]
        identity = xp.eye(count, dtype=roots.dtype)
        if self.density.ndim == 2:
            return relative * identity
        # Fully coherent inputs are singular, and rounded ones may be a little indefinite.
        coherence = spectrum._coherence(piece, position[..., 0])
        values = xp.linalg.eigvalsh(xp.nan_to_num(lax.stop_gradient(coherence)))[..., :1, None]
        margin = 16 * count * float(np.finfo(roots.dtype).eps) + xp.maximum(-values, 0)
        return cast(Array, relative * xp.linalg.cholesky(coherence + margin * identity))

    def peak_weight(self) -> Real:
        return np.pi / (self._dt or 1) * self._levels().max()

    def singularities(self) -> np.ndarray:
        if np.all(self.density == self.density[:1]):
            return np.zeros(0)
        points = np.asarray(self.pieces()[0])
        # A power law branches at zero, and the warped axis at ±j.
        branches = [-0.1 * points[points > 0].min()]
        return np.array(branches if self._dt is None else [*branches, -1.0])

    def _unwarped(self, frequencies: Array) -> Array:
        return frequencies if self._dt is None else 2 * xp.arctan(frequencies) / self._dt

    def _position(self, piece: Array | int, frequencies: Array) -> Array:
        """From 0 to 1 along each segment, in `log ω`. One that starts at zero is flat."""
        points = xp.asarray(self.frequencies)
        low, high = points[piece], points[piece + 1]
        start = xp.where(low > 0, low, high / 2)
        return xp.log(xp.where(low > 0, frequencies, high) / start) / xp.log(high / start)

    def _levels(self) -> Array:
        """Each input's own density."""
        if self.density.ndim < 3:
            return self.density
        return cast(Array, xp.diagonal(self.density, axis1=-2, axis2=-1).real)

    def _has_power(self) -> Array:
        """For each segment, whether any input has a density there."""
        is_positive = self._levels().reshape(self.piece_count + 1, -1) > 0
        return cast(Array, (is_positive[:-1] & is_positive[1:]).any(1))

    def _coherence(self, piece: Array | int, position: Array) -> Array:
        table = _coherence(xp.asarray(self.density))
        return cast(
            Array, table[piece] + position[..., None, None] * (table[piece + 1] - table[piece])
        )

    def __repr__(self) -> str:
        if has_tracer(self) or np.ndim(self.frequencies) != 1:
            return f"Spectrum({self.frequencies}, {self.density})"
        turn = 2 * np.pi if self.in_hertz else 1
        name = "Spectrum.hz" if self.in_hertz else "Spectrum"
        parts = (np.asarray(self.frequencies) / turn, np.asarray(self.density) * turn)
        if parts[1].size > 8 or parts[1].ndim > 1:
            ends = f"from {parts[0][0]:.6g} to {parts[0][-1]:.6g}"
            return f"{name}(<{len(parts[0])} points {ends}>, <shape {parts[1].shape}>)"
        lists = ([float(f"{value:.12g}") for value in part] for part in parts)
        return f"{name}({', '.join(map(str, lists))})"


def _power_law(levels: Array, piece: Array | int, position: Array, power: float = 1.0) -> Array:
    """`(first^(1 − position) last^position)^power`, for the levels at the ends of each segment."""
    levels = xp.asarray(levels)
    first, last = levels[piece], levels[piece + 1]
    is_zero = (first == 0) | (last == 0)
    first = xp.where(is_zero, 1, first)
    last = xp.where(is_zero, 1, last)
    return xp.where(is_zero, 0, xp.exp(power * (xp.log(first) + position * xp.log(last / first))))


def _coherence(density: Array) -> Array:
    """Cross spectra scaled to a unit diagonal."""
    levels = xp.diagonal(density, axis1=-2, axis2=-1).real
    roots = xp.sqrt(xp.where(levels == 0, 1, levels))
    hermitian = (density + density.conj().mT) / 2
    silent = xp.eye(levels.shape[-1], dtype=roots.dtype) * (levels == 0)[..., None]
    return cast(Array, hermitian / roots[..., None] / roots[..., None, :] + silent)


def _checked(frequencies: Any, density: Any) -> tuple[Array, Array]:
    """The table as arrays. A density for a single input is a shared one."""
    frequencies = _numbers("frequencies", frequencies)
    density = _numbers("density", density)
    if frequencies.ndim != 1 or len(frequencies) < 2 or np.iscomplexobj(frequencies):
        raise IntervalError(
            f"A spectrum needs a flat list of at least two real frequencies, not one of shape "
            f"{frequencies.shape}."
        )
    count = len(frequencies)
    if density.ndim == 0:
        density = density * np.ones(count, density.dtype)
    is_square = density.ndim < 3 or density.shape[1:] == density.shape[-1:] * 2
    if len(density) != count or not (is_square and density.size):
        raise IntervalError(
            f"The density has shape {density.shape}; for {count} frequencies it must be "
            f"({count},), ({count}, inputs) or ({count}, inputs, inputs)."
        )
    if density.size == count:
        density = density.reshape(count)
    if not has_tracer(frequencies):
        _require_increasing(np.asarray(frequencies))
    if not has_tracer(density):
        with on_host():
            _require_density(np.asarray(density))
        if not has_tracer(frequencies) and frequencies[0] == 0 and np.any(density[0] != density[1]):
            raise IntervalError(
                "The spectrum starts at a frequency of zero, which log–log axes do not have. Start "
                "it above zero, or give the first two points the same density."
            )
    return frequencies, density if density.ndim == 3 else density.real


def _numbers(name: str, values: Any) -> Array:
    refuse_masked(f"The spectrum's {name}", values, IntervalError)
    if has_tracer(values):
        return jnp.asarray(values) * 1.0
    try:
        array = np.array(values)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "iufc" or not np.isfinite(array).all():
        raise IntervalError(f"The spectrum's {name} must be an array of finite numbers.")
    return array.astype(np.result_type(array, float))


def _require_increasing(frequencies: np.ndarray) -> None:
    if frequencies.min() < 0:
        raise IntervalError("A spectrum is one-sided, so its frequencies must not be negative.")
    wrong = np.flatnonzero(np.diff(frequencies) <= 0)
    if wrong.size:
        before, after = frequencies[wrong[0] : wrong[0] + 2]
        raise IntervalError(
            f"The spectrum's frequencies are out of order: {after:g} follows {before:g}. They must "
            "increase; for a step, put its two points slightly apart."
        )


def _require_density(density: np.ndarray) -> None:
    levels = density if density.ndim < 3 else np.diagonal(density, axis1=1, axis2=2)
    if np.any(abs(levels.imag) > _ROUNDED_COHERENCE * abs(levels.real)):
        raise IntervalError("An input's own density must be real; only cross spectra are complex.")
    levels = levels.real.reshape(len(levels), -1)
    if levels.min() < 0:
        raise IntervalError(
            f"The density at point {levels.min(1).argmin() + 1} is negative, {levels.min():g}. It "
            "is a mean square for each unit of frequency; if it is in dB, convert it."
        )
    if not np.any((levels[:-1] > 0) & (levels[1:] > 0)):
        raise IntervalError(
            "The spectrum is zero everywhere, since on log–log axes a segment that ends at zero is "
            "zero. Give two neighbouring points a density above zero."
        )
    if density.ndim < 3:
        return
    allowed = np.sqrt(levels[:, :, None] * levels[:, None])
    if np.any(abs(density - density.conj().mT) > _ROUNDED_COHERENCE * allowed):
        raise IntervalError("The cross spectra are not Hermitian; S[k, i] must be conj(S[i, k]).")
    least = np.linalg.eigvalsh(_coherence(density))[:, 0]
    wrong = (least < -_ROUNDED_COHERENCE) | (abs(density) > 2 * allowed).any((1, 2))
    if wrong.any():
        raise IntervalError(
            f"The cross spectra at point {wrong.argmax() + 1} are not positive semidefinite, so no "
            "inputs have them. Each |S[i, k]|² must be at most S[i, i] S[k, k]; lower the "
            "correlations."
        )
