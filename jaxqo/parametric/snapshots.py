"""A small member's response at a few frequencies, and that of its dual.

With `D(s) = s E − A`, or `s² mass + s damping + stiffness`, the response is `x = D⁻¹ B` and its
dual is `z = D⁻ᵀ Cᵀ`. If a basis misses `e` of the first and `f` of the second, Galerkin's
projection on it misses `fᵀ D e` of the output. Snapshots are scaled so that the squares of their
errors in the energy norm add up to about the relative H2 error.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from jaxqo.intervals.base import Interval
from jaxqo.linalg.small import safe_divisor
from jaxqo.models.damping import Rayleigh
from jaxqo.models.system import LQOSystem
from jaxqo.parametric.box import Point
from jaxqo.parametric.family import QUADRATIC, ROWS, ParametricSystem, role_of
from jaxqo.parametric.terms import value_of

# How often each kind of output differentiates the coordinates.
DERIVATIVES = {"C": 0, "velocity": 1, "acceleration": 2, "M": 0, "M_velocity": 1}

_NODES_PER_DECADE = 2
_LEAST_NODES = 6
_PLACES_PER_CELL = 8  # From which its node is drawn.
_MAX_RESONANCES = 12  # Of one member at a time. Each draw takes others.
_RESONANT = 0.3  # A pole with a lower damping ratio has a peak, which random frequencies may miss.
_LEAST_DAMPING = 1e-4  # Sharper peaks count as this wide, so that no solve meets a pole.
_BEYOND_POLES = 10  # So far beyond its slowest and fastest poles, a response has no more features.
_MAX_COLUMNS = 4  # More inputs or outputs are replaced by this many random mixtures of them.
_ZERO_POLE = 1e-13  # Of the largest eigenvalue: what rounding leaves of one that is zero.


def factors_at(family: ParametricSystem, point: Point, s: complex) -> dict[str, complex]:
    """The factor of each state matrix in `D(s)`. In discrete time, `e^{s dt}` stands for `s`."""
    if family.kind is LQOSystem:
        return {"E": s if family.dt is None else np.exp(s * family.dt), "A": -1.0}
    if "damping" in family.terms:
        return {"mass": s**2, "damping": s, "stiffness": 1.0}
    a, b = _rayleigh_coefficients(family, point)
    return {"mass": s**2 + a * s, "stiffness": 1 + b * s}


def _rayleigh_coefficients(family: ParametricSystem, point: Point) -> tuple[float, float]:
    """Zeros for any other law. Modal damping changes no mode, so the same basis serves."""
    if family._law is None or family._law.kind is not Rayleigh:
        return 0.0, 0.0
    a, b = (
        sum(term.coefficient(point) * float(term.matrix) for term in family.terms[name])
        for name in ("damping.mass", "damping.stiffness")
    )
    return a, b


class Snapshot(NamedTuple):
    """The solutions at one complex frequency, with what drives them.

    Attributes:
        s: The frequency.
        size: The norm of `x`, which is that of `z` too.
        states: `x`, with `D x = B inputs`.
        inputs: A mixture of the inputs for each column of `x`.
        duals: `z`, with `Dᵀ z = Σ Xᵀ outputs[X]` over the matrices `X` of the outputs.
        outputs: For each of those by its name, a mixture for each column of `z`.
    """

    s: complex
    size: float
    states: np.ndarray
    inputs: np.ndarray
    duals: np.ndarray
    outputs: dict[str, np.ndarray]


class Member:
    """The dense matrices of a small family at one point."""

    def __init__(self, family: ParametricSystem, point: Point, is_definite: bool):
        self.family = family
        self.point = point
        self.is_definite = is_definite
        self.matrices = {
            name: np.asarray(value_of(terms, point)) for name, terms in family.terms.items()
        }
        self.observed = [name for name in self.matrices if role_of(name) in (*ROWS, *QUADRATIC)]

    def dynamic_matrix(self, s: complex) -> np.ndarray:
        """`D(s)`."""
        factors = factors_at(self.family, self.point, s)
        return np.asarray(sum(factor * self.matrices[name] for name, factor in factors.items()))

    def poles(self, shift: float) -> np.ndarray:
        """The finite ones in continuous time, found through `D(shift)`, which is not singular."""
        X = self.matrices
        with np.errstate(all="ignore"):
            if self.is_definite:
                found = self._definite_poles(shift)
            elif self.family.kind is LQOSystem:
                centre = factors_at(self.family, self.point, shift)["E"]
                found = centre - 1 / _eigenvalues(self.dynamic_matrix(shift), X["E"])
                if self.family.dt is not None:
                    found = np.log(found + 0j) / self.family.dt
            else:
                found = self._quadratic_poles(shift)
        return np.asarray(found[np.isfinite(found)], complex)

    def _definite_poles(self, shift: float) -> np.ndarray:
        """A structure's damping counts by its diagonal in the modes."""
        X = self.matrices
        if self.family.kind is LQOSystem:
            return np.asarray(shift - 1 / _definite_modes(X["E"], shift * X["E"] - X["A"])[0])
        values, shapes = _definite_modes(X["mass"], X["stiffness"] + shift**2 * X["mass"])
        squares = np.maximum(1 / values - shift**2, 0)
        a, b = _rayleigh_coefficients(self.family, self.point)
        decay = (a + b * squares) / 2
        if "damping" in X:
            decay = (shapes * (X["damping"] @ shapes)).sum(0) / values / 2
        elif "damping.ratio" in X:
            decay = X["damping.ratio"].min() * np.sqrt(squares)
        root = np.sqrt(decay**2 - squares + 0j)
        return np.concatenate([root - decay, -root - decay])

    def _quadratic_poles(self, shift: float) -> np.ndarray:
        """By the companion form of `D(s) = D₀ + (s − shift) D₁ + (s − shift)² mass`."""
        first = (self.dynamic_matrix(2 * shift) - self.dynamic_matrix(0)) / 2
        second = shift**2 * self.matrices["mass"]
        row = -np.linalg.solve(self.dynamic_matrix(shift), np.hstack([first, second]))
        values = np.linalg.eigvals(np.vstack([row, np.eye(*row.shape)]))
        return np.asarray(shift * (1 + 1 / values[abs(values) > _ZERO_POLE**0.5]))

    def snapshots(
        self,
        nodes: np.ndarray,
        widths: np.ndarray,
        drives: np.ndarray,
        metric: Callable[[complex], np.ndarray],
        random: np.random.Generator,
    ) -> list[Snapshot]:
        """At nodes that each stand for a width of the spectrum.

        `drives` are the nodes' `input_factors`, and `metric(s)` is the matrix of the norm.
        """
        inputs = drives @ _mixtures(self.family.inputs, random)
        factors = [
            scipy.linalg.lu_factor(self.dynamic_matrix(s), check_finite=False) for s in nodes
        ]
        loads = self.matrices["B"] @ inputs
        pairs = zip(factors, loads, strict=True)
        states = [scipy.linalg.lu_solve(lu, load, check_finite=False) for lu, load in pairs]
        if not np.isfinite(states).all():
            return []
        roots = np.sqrt(widths)
        rows = self._output_rows(nodes, [root * x for root, x in zip(roots, states, strict=True)])
        seen = {name: S @ self.matrices[name] for name, S in rows.items()}
        responses: list[Any] = [
            sum(s ** DERIVATIVES[role_of(name)] * (X @ x) for name, X in seen.items())
            for s, x in zip(nodes, states, strict=True)
        ]
        norm = np.linalg.norm(roots * np.linalg.norm(responses, axis=(1, 2)))

        snapshots = []
        for s, root, lu, x, u in zip(nodes, roots, factors, states, inputs, strict=True):
            mixture = _mixtures(len(responses[0]), random)
            mixtures = {name: s ** DERIVATIVES[role_of(name)] * mixture for name in rows}
            outputs = {name: rows[name].T @ G for name, G in mixtures.items()}
            drive = sum(seen[name].T @ G for name, G in mixtures.items())
            z = scipy.linalg.lu_solve(lu, drive, trans=1, check_finite=False)
            H = metric(s)
            sizes = [abs(np.vdot(X, H @ X)) ** 0.5 for X in (x, z)]
            if not (min(sizes) > 0 and norm > 0):
                continue
            # Both get the same size, whose square is this node's bound on the relative response.
            scale = np.sqrt(root * sizes[0] * sizes[1] / norm)
            primal, dual = (scale / size for size in sizes)
            outputs = {name: dual * X for name, X in outputs.items()}
            snapshots.append(Snapshot(s, scale, primal * x, primal * u, dual * z, outputs))
        return snapshots

    def _output_rows(self, nodes: np.ndarray, states: list[np.ndarray]) -> dict[str, np.ndarray]:
        """For each output matrix `X` a selector `S`, so that the rows of `Σ S X` are observed.

        To first order, a quadratic term acts as the linear outputs `Zᵀ M`, for `P = Z Zᵀ`.
        """
        selectors = {}
        start = self.family.outputs
        for name in self.observed:
            if name in ROWS:
                selectors[name] = (0, np.eye(self.family.outputs))
                continue
            order = DERIVATIVES[role_of(name)]
            Z = np.hstack([s**order * x for s, x in zip(nodes, states, strict=True)])
            Z = np.hstack([Z.real, Z.imag]) / np.sqrt(np.pi)
            selectors[name] = (start, Z.T)
            start += Z.shape[1]
        return {
            name: np.pad(S, ((first, start - first - len(S)), (0, 0)))
            for name, (first, S) in selectors.items()
        }


def frequencies(
    poles: np.ndarray, interval: Interval, dt: float | None, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Random nodes `s` over the interval's frequencies and at resonances, and their weights.

    A time interval that ends at `T` is served by the line `Re s = 1/T`, since the responses there
    are the spectrum of the signal times `e^{−t/T}`.
    """
    offset = 0.0
    if interval.is_finite_time:
        offset = 1 / float(np.max(interval.ends[1])) + poles.real.max(initial=0)
    poles = poles - offset
    sizes = abs(poles[poles != 0])
    if not sizes.size:
        sizes = np.array(interval.rates() or [1.0])
    ends = np.atleast_1d(*interval.ends) if interval.is_band else ([0.0], [np.inf])

    found = []
    for low, high in zip(*ends, strict=True):
        last = high if dt is None else min(high, np.pi / dt)
        if np.isinf(last):
            last = _BEYOND_POLES * max(sizes.max(), low)
        slowest = max(sizes.min(), _ZERO_POLE * sizes.max())
        first = max(low, min(slowest, last) / _BEYOND_POLES)
        found.append(_spread_nodes(first, last, poles, interval, random))
        inside = (low < poles.imag) & (poles.imag <= last)
        found.append(_resonances(poles[inside], interval, random))
    nodes, weights = (np.concatenate(parts) for parts in zip(*found, strict=True))
    return offset + nodes[weights > 0], weights[weights > 0]


def _spread_nodes(
    first: float, last: float, poles: np.ndarray, interval: Interval, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """One node in each cell of a logarithmic grid, drawn by the interval's density."""
    count = max(int(_NODES_PER_DECADE * np.log10(last / first)), _LEAST_NODES)
    edges = np.geomspace(first, last, count * _PLACES_PER_CELL + 1)
    cells = edges[::_PLACES_PER_CELL]
    if interval.is_band:  # A narrow peak of a spectrum must not fall between the places.
        edges = np.union1d(edges, np.clip(interval.pieces()[0], first, last))
    places = edges[:-1] + np.diff(edges) * random.random(len(edges) - 1)
    masses = np.diff(edges) * _density(interval, places)
    owners = np.minimum(np.searchsorted(cells, places, "right") - 1, count - 1)
    weights = np.bincount(owners, masses, count)
    shares = np.cumsum(masses / safe_divisor(weights)[owners])
    drawn = np.searchsorted(shares, np.cumsum(weights > 0) - random.random(count))
    omega = places[np.minimum(drawn, len(places) - 1)]
    # A node stands for its whole cell, so it keeps away from any one resonance.
    clearance = np.diff(cells) / 4
    gaps = abs(1j * omega[:, None] - poles).min(1, initial=np.inf)
    return 1j * omega + np.where(gaps < clearance, clearance, 0), weights


def _resonances(
    poles: np.ndarray, interval: Interval, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A node beside each of some lightly damped poles, with the width of its peak."""
    decay = np.maximum(abs(poles.real), _LEAST_DAMPING * abs(poles))
    peaks = random.permutation(np.flatnonzero(decay < _RESONANT * abs(poles)))
    chosen = peaks[:_MAX_RESONANCES]
    omega = poles.imag[chosen]
    widths = np.pi * decay[chosen] * len(peaks) / max(len(chosen), 1)
    nodes = 1j * omega + np.maximum(poles.real[chosen], 0) + decay[chosen]
    return nodes, widths * _density(interval, omega)


def _piece_of(interval: Interval, omega: np.ndarray) -> np.ndarray:
    return np.maximum(np.searchsorted(interval.pieces()[0], omega) - 1, 0)


def _density(interval: Interval, omega: np.ndarray) -> np.ndarray:
    """How much these frequencies count, relative to a plain band's."""
    return np.asarray(interval.weights(_piece_of(interval, omega), omega))


def input_factors(interval: Interval, nodes: np.ndarray, inputs: int) -> np.ndarray:
    """For each node, a factor of the inputs' own densities relative to their shared one."""
    piece = _piece_of(interval, nodes.imag)
    factors = interval.on_inputs().input_factors(piece, nodes.imag, inputs)
    if factors is None:
        return np.broadcast_to(np.eye(inputs), (len(nodes), inputs, inputs))
    return np.asarray(factors)


def _mixtures(count: int, random: np.random.Generator) -> np.ndarray:
    """Columns `G` with `G Gᵀ = I`, or that on average."""
    if count <= _MAX_COLUMNS:
        return np.eye(count)
    return np.asarray(random.normal(size=(count, _MAX_COLUMNS)) / np.sqrt(_MAX_COLUMNS))


def _eigenvalues(D: np.ndarray, E: np.ndarray) -> np.ndarray:
    """Those of `D⁻¹ E` that are not zero."""
    values = np.linalg.eigvals(np.linalg.solve(D, E))
    return np.asarray(values[abs(values) > _ZERO_POLE * abs(values).max()])


def _definite_modes(E: np.ndarray, D: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The solutions of `E x = μ D x` with `μ > 0`, for a definite `D`."""
    values, vectors = scipy.linalg.eigh(E, D, check_finite=False)
    kept = values > _ZERO_POLE * values.max()
    return values[kept], vectors[:, kept]
