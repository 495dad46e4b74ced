"""A part split at its interface, and its static condensation (Guyan).

With `b` for the boundary and `i` for the inner coordinates, the constraint modes are
`T = [I; −K_ii⁻¹ K_ib]`: the static shapes for a unit motion of each boundary coordinate.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from jaxqo._support.checks import require_memory
from jaxqo.errors import ModelError
from jaxqo.linalg.small import symmetric_part
from jaxqo.linalg.sparse.backends import Factorization
from jaxqo.linalg.sparse.matrix import SparseMatrix, to_scipy
from jaxqo.models.damping import ModalDamping, Rayleigh
from jaxqo.models.second_order import SecondOrderSystem

_ASYMMETRY = 1e-9  # Relative to the diagonal: what an export's rounded digits leave.
_PROBES = 8  # More than the six rigid-body motions that a poor interface can leave free.
# A motion is a mechanism if `vᵀ K v` is below this share of `Σ K_ii v_i²`. The digits of an
# export count up to the second share. Fine beams reach that too, but their modes show no such gap.
_MECHANISM = 1e-14
_ROUNDED_MECHANISM = 1e-9
_GAP = 1e3
_SOLVED_AT_ONCE = 64  # Columns. More gain no speed, and a solve takes five times their memory.


class Coefficient(NamedTuple):
    """The mass, the stiffness or a damping matrix."""

    matrix: Any
    is_symmetric: bool

    @classmethod
    def of(cls, stored: Any) -> "Coefficient":
        """In float64, and exactly symmetric if it is nearly so. A full matrix is kept dense."""
        matrix = scipy.sparse.csr_array(to_scipy(stored), dtype=float, copy=True)
        # A few stored zeros help the ordering to see nodes. Many, as in a mass, only cost time.
        if 2 * matrix.count_nonzero() < matrix.nnz:
            matrix.eliminate_zeros()
        skew = scipy.sparse.coo_array(matrix - matrix.T)
        roots = np.sqrt(abs(matrix.diagonal()))
        is_symmetric = bool(
            (abs(skew.data) <= _ASYMMETRY * roots[skew.row] * roots[skew.col]).all()
        )
        if is_symmetric and skew.nnz:
            mirrored = matrix.T.tocsr()
            if np.array_equal(matrix.indices, mirrored.indices):
                matrix.data = (matrix.data + mirrored.data) / 2
            else:
                matrix = (matrix + mirrored) / 2
        if 4 * matrix.nnz > matrix.shape[0] ** 2:
            return cls(matrix.toarray(), is_symmetric)
        return cls(matrix, is_symmetric)


@dataclasses.dataclass
class Part:
    """A structure's dynamic stiffness `Z(s) = (s² + a s) M + (1 + b s) K + s D`, with a boundary.

    Attributes:
        coefficients: `M`, `K`, and `D` if the damping is a matrix.
        rayleigh: `a` and `b`.
        boundary: The interface, and then a support for each mechanism that it leaves free.
        inner: All other coordinates.
        factors: Those of `K_ii`, or `None` if there are no inner coordinates.
    """

    coefficients: list[Coefficient]
    rayleigh: tuple[float, float]
    boundary: np.ndarray
    inner: np.ndarray
    factors: Factorization | None = None

    @classmethod
    def of(cls, structure: SecondOrderSystem, interface: np.ndarray) -> "Part":
        """Split and factor a concrete structure. Modal damping counts as none."""
        matrices = [structure.mass, structure.stiffness]
        rayleigh = (0.0, 0.0)
        if isinstance(structure.damping, Rayleigh):
            rayleigh = (float(structure.damping.mass), float(structure.damping.stiffness))
        elif not isinstance(structure.damping, ModalDamping | None):
            matrices.append(structure.damping)
        inner = np.setdiff1d(np.arange(structure.order // 2), interface)
        part = cls([Coefficient.of(X) for X in matrices], rayleigh, interface, inner)
        while part.inner.size:
            supports = part._factor()
            if not supports.size:
                break
            part.boundary = np.append(part.boundary, supports)
            part.inner = np.setdiff1d(part.inner, supports)
        return part

    @property
    def size(self) -> int:
        return len(self.boundary) + len(self.inner)

    @property
    def mass(self) -> Any:
        return self.coefficients[0].matrix

    @property
    def stiffness(self) -> Any:
        return self.coefficients[1].matrix

    @property
    def has_normal_modes(self) -> bool:
        """Whether the undamped modes make `Z(s)` diagonal."""
        return len(self.coefficients) == 2 and all(X.is_symmetric for X in self.coefficients)

    def multipliers(self, s: np.ndarray) -> list[np.ndarray]:
        """What multiplies each of the `coefficients` in `Z(s)`."""
        a, b = self.rayleigh
        return [s**2 + a * s, 1 + b * s, s][: len(self.coefficients)]

    def deflections(self, loads: np.ndarray) -> np.ndarray:
        """`K_ii⁻¹ loads`, with the boundary held. Both have a row for every coordinate."""
        solved = np.zeros(loads.shape)
        if self.factors is not None and self.inner.size:
            for first in range(0, loads.shape[1], _SOLVED_AT_ONCE):
                block = slice(first, first + _SOLVED_AT_ONCE)
                solved[self.inner, block] = self.factors.solve(loads[self.inner, block])
        return solved

    def constraint_modes(self) -> np.ndarray:
        """`T`, with a row for every coordinate."""
        count = len(self.boundary)
        remedy = "Tie the interface's nodes to fewer coordinates, or use a coarser model."
        require_memory(f"{count} constraint modes", 7.0 * self.size * count, float, remedy)
        pulls = -self.stiffness[:, self.boundary]
        modes = self.deflections(pulls.toarray() if scipy.sparse.issparse(pulls) else pulls)
        modes[self.boundary, np.arange(count)] = 1
        return modes

    def _factor(self) -> np.ndarray:
        """Factor `K_ii`, and give the coordinates that would hold its mechanisms, if it has any."""
        stiffness = scipy.sparse.csr_array(self.stiffness)[self.inner][:, self.inner]
        sizes = abs(stiffness.diagonal())
        is_loose = (sizes == 0) & (self.mass.diagonal()[self.inner] != 0)  # Others are multipliers.
        if is_loose.any():
            return np.asarray(self.inner[is_loose])

        # One step of inverse iteration: a mechanism outgrows all else by many digits.
        roots = np.sqrt(sizes)[:, None]
        loads = roots * np.random.default_rng(0).normal(size=(len(sizes), _PROBES))
        self.factors = _factored(stiffness)
        motions = self.factors.solve(loads)
        is_singular = not np.isfinite(motions).all()
        if is_singular:
            motions = _factored(stiffness + scipy.sparse.diags_array(_MECHANISM * sizes)).solve(
                loads
            )
        supports = np.zeros(0, int)
        if np.isfinite(motions).all():
            supports = _supports(stiffness, roots, motions)
        if is_singular and not supports.size:
            raise ModelError(
                "With the interface held, the stiffness is singular, and no further support cures "
                "that. Look for constraints that repeat each other, or tie the interface alone."
            )
        return np.asarray(self.inner[supports])


def _factored(matrix: Any) -> Factorization:
    stored = SparseMatrix.from_scipy(matrix)
    return Factorization(stored.pattern, np.asarray(stored.values))


def _supports(stiffness: Any, roots: np.ndarray, motions: np.ndarray) -> np.ndarray:
    """For each mechanism among these motions, the coordinate that holds it best."""
    scaled, values, _ = np.linalg.svd(roots * motions, full_matrices=False)
    scaled = scaled[:, values > _MECHANISM * values[0]]
    shapes = scaled / np.where(roots > 0, roots, np.inf)
    energies, rotation = np.linalg.eigh(symmetric_part(shapes.T @ (stiffness @ shapes)))
    below_a_gap = energies[:-1][energies[1:] > _GAP * energies[:-1]]
    limit = below_a_gap[below_a_gap < _ROUNDED_MECHANISM].max(initial=_MECHANISM)
    mechanisms = scaled @ rotation[:, energies <= limit]
    if not mechanisms.size:
        return np.zeros(0, int)
    pivots = scipy.linalg.qr(mechanisms.T, mode="r", pivoting=True)[1]
    return np.asarray(pivots[: mechanisms.shape[1]])
