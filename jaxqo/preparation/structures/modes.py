"""Rayleigh–Ritz on a basis orthonormal in `S = K + σ M`, which is definite for any structure."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxqo._support.arrays import shareable_zeros, xp
from jaxqo.linalg.small import column_norms, safe_divisor, symmetric_part
from jaxqo.preparation.structures.matrices import Structure
from jaxqo.solvers.krylov.definite import MASSLESS

_INDEPENDENT = 1e-7  # The share of a vector that must be new for it to join the basis.
AT_THE_SHIFT = 0.5  # Modes have `stiffness + σ mass = 1`, so this is the stiffness at `ω² = σ`.


class Modes(NamedTuple):
    """`mass η'' + damping η' + stiffness η = shapesᵀ f`, the slowest first, with `q = shapes η`."""

    mass: np.ndarray
    damping: np.ndarray  # A matrix.
    stiffness: np.ndarray
    rotation: np.ndarray  # From the basis to the shapes.
    massless: np.ndarray
    coupling: np.ndarray  # The part of the damping that no rule gives.
    circulatory: np.ndarray  # The skew part of the stiffness.

    def poles(self) -> np.ndarray:
        """For each mode, its pole nearest to the axis, without the damping's coupling."""
        half = self.damping.diagonal() / 2
        root = half + np.sqrt(half**2 - self.mass * self.stiffness + 0j).conj()
        return np.asarray(-self.stiffness / safe_divisor(root))

    def fast_poles(self) -> np.ndarray:
        """The other pole of each overdamped mode that has mass."""
        half = self.damping.diagonal() / 2
        discriminant = half**2 - self.mass * self.stiffness
        chosen = (discriminant > 0) & ~self.massless
        return np.asarray(-(half[chosen] + np.sqrt(discriminant[chosen])) / self.mass[chosen])


class NotDefinite(Exception):
    """`K + σ M` is not positive definite."""


class ModalBasis:
    """`V` with its images under the structure's matrices, and their projections."""

    def __init__(self, structure: Structure, shift: float, capacity: int):
        self.structure = structure
        self.shift = shift
        self.rank = 0
        self.capacity = min(capacity, structure.freedoms)
        # V, M V and K V by rows, which take no memory until they are written.
        self._rows = [shareable_zeros((self.capacity, structure.size)) for _ in range(3)]
        self._projected = np.zeros((4, self.capacity, self.capacity))  # M, K, rest, circulatory.

    @property
    def images(self) -> list[np.ndarray]:
        """`V`, `M V` and `K V`."""
        return [rows[: self.rank].T for rows in self._rows]

    def append(self, X: np.ndarray) -> int:
        """Add what is new in `X`, and say how many vectors that was."""
        V, MV, KV = self.images
        X = X[:, np.isfinite(X).all(0) & X.any(0)]
        X = self._admissible(X)
        X = X / safe_divisor(column_norms(X)) if X.size else X
        # Gram–Schmidt twice against the basis, and then the new vectors among themselves.
        known = KV.T @ X + self.shift * (MV.T @ X)
        X = X - V @ known
        X = self._admissible(X - V @ (KV.T @ X + self.shift * (MV.T @ X)))
        images = [X, self.structure.mass(X), self.structure.stiffness(X)]
        gram = X.T @ (images[2] + self.shift * images[1])
        sizes = np.sqrt(safe_divisor(abs(gram.diagonal()) + (known**2).sum(0)))
        values, vectors = np.linalg.eigh(symmetric_part(gram) / sizes / sizes[:, None])
        if values.min(initial=0) < -(_INDEPENDENT**0.5):
            raise NotDefinite
        kept = np.flatnonzero(values > _INDEPENDENT**2)[::-1][: self.capacity - self.rank]
        rotation = vectors[:, kept] / np.sqrt(values[kept]) / sizes[:, None]
        if kept.size and values[kept[-1]] < _INDEPENDENT * values[kept[0]]:  # It would cancel.
            return self.append(X @ rotation)
        self.extend([image @ rotation for image in images])
        return len(kept)

    def _admissible(self, X: np.ndarray) -> np.ndarray:
        multipliers = self.structure.multipliers
        return X if multipliers is None or not X.size else multipliers.admissible(X)

    def extend(self, images: Sequence[np.ndarray]) -> None:
        """Add vectors that are nearly orthonormal, given with their images."""
        new = slice(self.rank, self.rank + images[0].shape[1])
        for rows, X in zip(self._rows, images, strict=True):
            rows[new] = X.T
        self.rank = new.stop
        V = self.images[0]
        for projected, X in zip(self._projected[:2], images[1:], strict=True):
            projected[: self.rank, new] = V.T @ X
            projected[new, : self.rank] = projected[: self.rank, new].T
        unsymmetric = (self.structure.rest, self.structure.circulatory)
        for projected, matrix in zip(self._projected[2:], unsymmetric, strict=True):
            if matrix is not None:
                projected[: self.rank, new] = V.T @ (matrix @ images[0])
                projected[new, : self.rank] = (matrix.T @ images[0]).T @ V

    def fill(self) -> None:
        """Take the whole space."""
        multipliers = self.structure.multipliers
        S = np.asarray(self.structure.pencil.densified().combination(self.shift, -1.0))
        if multipliers is not None:
            free = multipliers.free_basis()
            S = free.T @ S @ free
        scale = 1 / np.sqrt(safe_divisor(abs(S.diagonal())))
        L = xp.linalg.cholesky(S * scale * scale[:, None])
        if not (L.size and np.isfinite(L).all()):
            raise NotDefinite
        V = scale[:, None] * scipy.linalg.solve_triangular(L, np.eye(len(S)), lower=True).T
        if multipliers is not None:
            V = free @ V
        self.extend([V, self.structure.mass(V), self.structure.stiffness(V)])

    def shapes(self, modes: Modes, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The chosen modes' shapes, of unit mass, with any multipliers."""
        V, MV, KV = self.images
        rotation = (modes.rotation / np.sqrt(modes.mass))[:, chosen]
        if self.structure.multipliers is None:
            return np.asarray(V @ rotation)
        squares = np.where(modes.massless, 0, modes.stiffness / modes.mass)[chosen]
        unbalanced = KV @ rotation - MV @ (rotation * squares)
        return self.structure.multipliers.with_reactions(V @ rotation, unbalanced)

    def modes(self, final: bool = False) -> Modes:
        """The Ritz modes. The `final` ones have rigid-body modes at exactly zero."""
        M, K, rest, skew = self._projected[:, : self.rank, : self.rank]
        structure = self.structure
        try:
            mass, rotation = scipy.linalg.eigh(M, K + self.shift * M, check_finite=False)
        except np.linalg.LinAlgError:
            raise NotDefinite from None
        mass = mass[::-1]
        rotation = rotation[:, ::-1]
        stiffness = (rotation * (K @ rotation)).sum(0)
        if final:
            soft = np.flatnonzero(abs(stiffness) < AT_THE_SHIFT)
            rounding = structure.stiffness_rounding(self.images[0] @ rotation[:, soft])
            stiffness[soft[abs(stiffness[soft]) <= rounding]] = 0

        # Rounded entries leave a massless direction with a little mass of either sign.
        floor = max(MASSLESS * mass[0], -4 * mass[-1], np.finfo(float).tiny)
        if floor > 1e-3 * mass[0]:
            raise NotDefinite
        massless = mass < floor
        mass = np.maximum(mass, floor)

        critical = 2 * np.sqrt(mass * abs(stiffness))
        ratios = structure.ratios(np.sqrt(abs(stiffness) / mass))
        own = structure.a * mass + structure.b * stiffness + ratios * critical
        # A mass of rounding must not ring.
        own = np.where(massless, np.maximum(own, critical), own)
        coupling = np.zeros_like(M) if structure.rest is None else rotation.T @ rest @ rotation
        skew = skew if structure.circulatory is None else rotation.T @ skew @ rotation
        return Modes(mass, np.diag(own) + coupling, stiffness, rotation, massless, coupling, skew)
