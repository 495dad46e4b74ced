"""The response of a projected part, with its interface fixed or moved, over a band.

The part does not know what it will be joined to, so it is driven by every motion of the interface,
each at unit energy: `q_bᵀ (K̂ + ω² M̂) q_b = 1`, with the statically condensed `K̂` and `M̂`. That
needs no units, so that rotations and displacements count alike.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxqo.errors import ModelError
from jaxqo.linalg.small import epsilon, symmetric_part
from jaxqo.substructures.condensation import Part

# Responses are taken this far to the right of the axis, as a damping ratio, so that an undamped
# part has a finite Gramian. It is below the damping of any built structure.
_LEAST_DAMPING = 1e-4
_SMOOTH_POINTS = 16  # For each piece of the band: as many evenly spaced as in the logarithm.
_AROUND_A_PEAK = np.array([-6.0, -1.5, 0, 1.5, 6])  # In half-widths of the resonance.
_CROWDED = 40  # With more resonances, each lies on the flanks of others, and needs fewer points.
# A complex eigendecomposition costs as much as this many solves. Above the condition, as at
# critical damping, its vectors lose digits that the error estimate needs.
_SOLVES_PER_DECOMPOSITION = 100
_LARGEST_CONDITION = 1e6
_LOWEST_SHARE = 1e-3  # Of the top of a band from zero. Below it, the exact statics take over.
# Of many motions or loads, the first are taken one by one, and the rest in random combinations.
_SINGLE_PORTS = 24
_MIXED_PORTS = 6
_CASES_IN_ALL = 4000  # Over all frequencies. A band with many resonances gets fewer at each.
_LEAST_EMPHASIS = 1e-3  # Of a stiff interface mode, which the error still covers at full size.


class Grid(NamedTuple):
    """Frequencies, and the weights of their mean over the band."""

    frequencies: np.ndarray
    weights: np.ndarray

    @property
    def s(self) -> np.ndarray:
        return np.asarray(self.frequencies * (1j + _LEAST_DAMPING))


class Band(NamedTuple):
    """The ends of the pieces of a band, in rad/s."""

    lower: np.ndarray
    upper: np.ndarray

    @property
    def top(self) -> float:
        return float(self.upper.max())

    def grid(self, peaks: np.ndarray, widths: np.ndarray) -> Grid:
        """The trapezoidal rule on points that resolve resonances of these half-widths."""
        offsets = _AROUND_A_PEAK[::2] if len(peaks) > _CROWDED else _AROUND_A_PEAK
        resonant = (peaks[:, None] + widths[:, None] * offsets).ravel()
        points = []
        weights = []
        for low, high in zip(self.lower, self.upper, strict=True):
            low = low or _LOWEST_SHARE * high
            smooth = [space(low, high, _SMOOTH_POINTS) for space in (np.linspace, np.geomspace)]
            own = np.unique(np.r_[*smooth, resonant[(resonant > low) & (resonant < high)]])
            points.append(own)
            weights.append(np.convolve(np.diff(own), [0.5, 0.5]))
        joined = np.concatenate(weights)
        return Grid(np.concatenate(points), joined / joined.sum())


class InterfaceModes(NamedTuple):
    """The shapes that make `M̂` and `K̂` diagonal, the softest first, and those diagonals."""

    shapes: np.ndarray
    mass: np.ndarray
    stiffness: np.ndarray

    @classmethod
    def of(
        cls, part: Part, mass: np.ndarray, stiffness: np.ndarray, top: float
    ) -> "InterfaceModes":
        """Both matrices may be singular, and rounding may have made them slightly indefinite."""
        sizes = abs(part.stiffness.diagonal()[part.boundary]) + top**2 * abs(mass.diagonal())
        scale = 1 / np.sqrt(np.where(sizes > 0, sizes, 1))[:, None]
        energy = symmetric_part(stiffness + top**2 * mass)
        values, vectors = np.linalg.eigh(scale * energy * scale.T)
        whitened = scale * vectors / np.sqrt(np.maximum(abs(values), epsilon(float)))
        masses, rotation = np.linalg.eigh(symmetric_part(whitened.T @ mass @ whitened))
        masses = np.clip(masses[::-1], 0, top**-2)
        return cls(whitened @ rotation[:, ::-1], masses, 1 - top**2 * masses)

    def as_imposed(self) -> "InterfaceModes":
        """The shapes, scaled to the sizes at which they tend to occur in an assembly.

        The neighbours' inertia drives the interface, and it moves a stiff shape less than a soft
        one, by the ratio of their flexibilities.
        """
        shares = np.maximum(self.mass / (self.mass[0] or 1), _LEAST_EMPHASIS)
        return self._replace(shapes=self.shapes * shares)

    def amplitudes(self, frequencies: np.ndarray) -> np.ndarray:
        """Those of unit energy, `(modes, frequencies)`."""
        return np.asarray((self.stiffness[:, None] + self.mass[:, None] * frequencies**2) ** -0.5)


class Excitation(NamedTuple):
    """Cases at each frequency. Like all responses here, they are `(rows, frequencies, cases)`.

    Attributes:
        grid: The frequencies.
        motions: The boundary's displacements.
        inputs: The multiples of the unit loads.
    """

    grid: Grid
    motions: np.ndarray
    inputs: np.ndarray

    @classmethod
    def of(
        cls, grid: Grid, modes: InterfaceModes, loads: int, random: np.random.Generator
    ) -> "Excitation":
        """A case for each interface mode and load, or combinations with the same mean square."""
        count = len(grid.frequencies)
        shares = _cases(len(modes.mass), count, random)
        motions = times(modes.shapes, modes.amplitudes(grid.frequencies)[:, :, None] * shares)
        inputs = _cases(loads, count, random)
        return cls(
            grid,
            np.pad(motions, ((0, 0), (0, 0), (0, inputs.shape[2]))),
            np.pad(inputs, ((0, 0), (0, 0), (motions.shape[2], 0))),
        )


def _cases(ports: int, frequencies: int, random: np.random.Generator) -> np.ndarray:
    """Matrices `R` for which the mean of `R Rᵀ` is the identity."""
    single = int(np.clip(_CASES_IN_ALL // frequencies - _MIXED_PORTS, 0, _SINGLE_PORTS))
    if ports <= single + _MIXED_PORTS:
        return np.repeat(np.eye(ports)[:, None], frequencies, 1)
    cases = np.zeros((ports, frequencies, single + _MIXED_PORTS))
    cases[:single, :, :single] = np.eye(single)[:, None]
    mixed = cases[single:, :, single:]
    mixed[:] = random.choice([-1.0, 1.0], mixed.shape) / np.sqrt(_MIXED_PORTS)
    return cases


def times(matrix: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """A real matrix times real or complex responses, in one real product."""
    responses = np.ascontiguousarray(responses)
    flat = responses.reshape(len(responses), np.prod(responses.shape[1:])).view(float)
    return np.asarray((matrix @ flat).view(responses.dtype).reshape(-1, *responses.shape[1:]))


@dataclasses.dataclass
class Projected:
    """A part on its constraint modes and some inner modes, which have unit stiffness.

    Attributes:
        part: The whole part.
        matrices: The projection of each of its coefficients, with the boundary first.
        loads: The unit loads on the inner modes.
        shapes: The inner modes, as combinations of the vectors that they were made from.
        flexibilities: `1 / ω²` of each inner mode, which is its mass.
    """

    part: Part
    matrices: list[np.ndarray]
    loads: np.ndarray
    shapes: np.ndarray
    flexibilities: np.ndarray

    @classmethod
    def of(
        cls, part: Part, matrices: list[np.ndarray], loads: np.ndarray, span: np.ndarray
    ) -> "Projected":
        """Rayleigh–Ritz on `span`, whose rows are the inner coordinates of `matrices`."""
        count = len(part.boundary)
        mass, stiffness = (symmetric_part(span.T @ X[count:, count:] @ span) for X in matrices[:2])
        try:
            flexibilities, rotation = scipy.linalg.eigh(mass, stiffness)
        except np.linalg.LinAlgError:
            raise not_definite() from None
        shapes = span @ rotation[:, ::-1]
        rotated = [
            np.block(
                [
                    [X[:count, :count], X[:count, count:] @ shapes],
                    [shapes.T @ X[count:, :count], shapes.T @ X[count:, count:] @ shapes],
                ]
            )
            for X in matrices
        ]
        return cls(part, rotated, shapes.T @ loads, shapes, np.maximum(flexibilities[::-1], 0))

    def on(self, span: np.ndarray) -> "Projected":
        """The same on a part of the inner modes' span."""
        return Projected.of(self.part, self.matrices, self.loads, span)

    def peaks(self, band: Band) -> tuple[np.ndarray, np.ndarray]:
        """The inner modes' frequencies up to just above the band, and their half-widths."""
        near = np.flatnonzero(self.flexibilities * (1.2 * band.top) ** 2 > 1)
        frequencies = self.flexibilities[near] ** -0.5
        a, b = self.part.rayleigh
        losses = a + b * frequencies**2
        for D in self.matrices[2:]:
            losses += abs(D.diagonal()[len(self.part.boundary) + near]) * frequencies**2
        return frequencies, losses / 2 + _LEAST_DAMPING * frequencies

    def response(self, excitation: Excitation) -> np.ndarray:
        """The inner modes' amplitudes, `Z_ii⁻¹ (loads u − Z_ib q_b)`."""
        count = len(self.part.boundary)
        multipliers = self.part.multipliers(excitation.grid.s)
        forces = times(self.loads, excitation.inputs).astype(complex)
        for X, multiplier in zip(self.matrices, multipliers, strict=True):
            if X[count:, :count].any():
                forces -= multiplier[:, None] * times(X[count:, :count], excitation.motions)
        if self.part.has_normal_modes:
            diagonal = multipliers[0] * self.flexibilities[:, None] + multipliers[1]
            return np.asarray(forces / diagonal[:, :, None])
        if len(excitation.grid.s) > _SOLVES_PER_DECOMPOSITION and self._complex_modes:
            values, right, left = self._complex_modes
            inverse = 1 / excitation.grid.s
            gains = inverse / (inverse - values[:, None])
            return np.tensordot(right, gains[:, :, None] * np.tensordot(left, forces, 1), 1)
        for k, factors in enumerate(zip(*multipliers, strict=True)):
            Z = sum(c * X[count:, count:] for c, X in zip(factors, self.matrices, strict=True))
            forces[:, k] = np.linalg.solve(Z, forces[:, k])
        return forces

    @functools.cached_property
    def _complex_modes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """`values`, `right` and `left` with `Z_ii⁻¹ = right diag(λ / (λ − values)) left`.

        In `λ = 1/s`, massless modes are harmless. The state is `[M^½ η / λ, η]`.
        """
        if not self.flexibilities.size or not self.part.coefficients[0].is_symmetric:
            return None
        count = len(self.part.boundary)
        M, K, *damping = (X[count:, count:] for X in self.matrices)
        a, b = self.part.rayleigh
        roots = np.diag(np.sqrt(self.flexibilities))
        compliance = np.linalg.inv(K)
        D = sum(damping, a * M + b * K)
        A = np.block([[0 * K, roots], [-compliance @ roots, -compliance @ D]])
        values, vectors = np.linalg.eig(A)
        try:
            left = np.linalg.solve(vectors, np.vstack([0 * K, compliance]))
        except np.linalg.LinAlgError:
            return None
        if not abs(left).max() < _LARGEST_CONDITION:
            return None
        return values, vectors[len(K) :], left


def not_definite() -> ModelError:
    """The error for a part that has a motion of negative energy."""
    return ModelError(
        "With the interface held, the stiffness is not positive definite, as in a buckled part or "
        "under a load on a Lagrange multiplier. Add the unstable coordinates to the interface."
    )
