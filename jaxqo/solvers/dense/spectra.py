"""The integrals of a dense model's response under a spectrum, or in a bounded band."""

import numpy as np

from jaxqo._support.arrays import lax, xp
from jaxqo._support.tracing import pytree, static
from jaxqo._support.types import Array, PyTree
from jaxqo.intervals import Interval, Spectrum
from jaxqo.linalg.weighted import Path, arc, weighted_resolvent


@pytree
class Excitation:
    """The density `S(ω) ω^power` of a spectrum or a band, over the model's own frequencies.

    With a sample time `dt`, the matrices given to it are those of the bilinear map,
    `s = j tan(ω dt / 2)`.
    """

    interval: Interval
    dt: float | None = static(default=None)
    power: int = static(default=0)

    @classmethod
    def of(cls, spectrum: Interval, columns: int | None = None) -> "Excitation":
        """From a solver's spectrum: for so many columns of `B`, or else its shared density."""
        assert isinstance(spectrum, Spectrum)
        spectrum, dt = spectrum.unwarped()
        return cls(spectrum.shared() if columns is None else spectrum.for_columns(columns), dt)

    def source(self, A: Array, B: Array, stable: bool, modal: bool) -> Array:
        """`G = Re ∫ (jνI − A)⁻¹ B S dν`, so that `A P + P Aᵀ + G Bᵀ + B Gᵀ = 0`."""
        G = weighted_resolvent(A, B, self._path, self.interval.piece_count, stable, modal)
        if self.dt is None:
            return G

        # Towards the Nyquist frequency the integrand falls only like 1/s, and an arc then ends at
        # another angle than the axis. So the integral of 1 / (s + 1) is exchanged for its true one.
        def on_the_arc(piece: Array) -> Array:
            points, weights = self._path(piece)
            return xp.tensordot(1 / (1 + points[0]), weights[0], 1).real

        return G + _times(B, self.input_covariance() / 2 - self._total(on_the_arc))

    def cross_covariance(self, A: Array, B: Array, modal: bool) -> Array:
        """That of the state and the input."""
        if self.dt is None:
            return self.source(A, B, False, modal)

        def path(piece: Array) -> Path:
            points, weights = self._path(piece)
            return Path(points, _scaled(weights, 2**0.5 / (1 + points)))

        return weighted_resolvent(A, B, path, self.interval.piece_count, False, modal)

    def input_covariance(self) -> Array:
        """`Re ∫ S dω`: a number, a diagonal or a matrix."""
        return self._total(lambda piece: self._samples(piece)[1][0].sum(0).real)

    def _samples(self, piece: Array) -> tuple[Array, Array]:
        """Frequencies on the arcs of one piece, and `S dω` at them."""
        low, high = (xp.asarray(ends)[piece] for ends in self.interval.pieces())
        if self.dt is not None:
            high = xp.where(xp.isinf(high), np.pi / self.dt, high)
        frequencies, steps = arc(low, high)
        steps = steps * frequencies**self.power
        if isinstance(self.interval, Spectrum):
            return frequencies, _scaled(self.interval.density_on(piece, frequencies), steps)
        return frequencies, steps * ((self.dt or 1) / np.pi)

    def _path(self, piece: Array) -> Path:
        frequencies, weights = self._samples(piece)
        if self.dt is None:
            return Path(1j * frequencies, weights)
        warped = xp.tan(frequencies * (self.dt / 2))
        return Path(1j * warped, _scaled(weights, (1 + warped**2) / 2))

    def _total(self, of_piece: PyTree) -> Array:
        total: Array = lax.map(of_piece, xp.arange(self.interval.piece_count)).sum(0)
        return total


def _scaled(weights: Array, factors: Array) -> Array:
    return weights * factors.reshape(factors.shape + (1,) * (weights.ndim - factors.ndim))


def _times(X: Array, covariance: Array) -> Array:
    return X @ covariance if covariance.ndim == 2 else X * covariance


def input_part(D: Array, excitation: Excitation) -> Array:
    """The variance of each row of `D u`."""
    return (_times(D, excitation.input_covariance()) * D).sum(1)
