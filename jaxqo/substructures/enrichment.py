"""A basis that holds a part's inner response on a band, from the one factorisation of `K_ii`.

Each step takes random combinations of the projected response's residuals, over all frequencies and
cases, and adds their static deflections. Their energy also estimates the error that is left. So
this is a block Krylov method that follows the response, and its cost does not grow with the size
of the interface.
"""

from typing import NamedTuple

import numpy as np

from jaxqo._support.checks import require_memory
from jaxqo.linalg.dense.accurate import accurate_product
from jaxqo.linalg.small import safe_divisor, symmetric_part
from jaxqo.linalg.sparse.matrix import SparseMatrix, computable
from jaxqo.substructures.condensation import Part
from jaxqo.substructures.response import (
    Band,
    Excitation,
    Grid,
    InterfaceModes,
    Projected,
    not_definite,
)

_LEAST_STEP = 12  # Vectors. A solve for so many costs little more than one for a single vector.
_STEP_SHARE = 6  # A large basis grows by this fraction, since each step then costs more.
# Of a vector's energy. Less than this that is new is rounding, and within one pass a direction
# so far below the strongest has lost half of its digits, so it waits for the next pass.
_DEPENDENT = 1e-18
_WEAK = 1e-8
# The size of the part's own loads in the Gramian. The interface counts more, since the assembly's
# resonances magnify its motion. On joined plates, 0.1 to 0.3 gave the smallest errors.
_LOAD_EMPHASIS = 0.2
_SOFT_MODES = 12  # Of the interface: the rigid-body motions, and as many more.


class Gramian(NamedTuple):
    """The directions of the inner response, in the modes of `model`, the most important first.

    Attributes:
        model: The part on the whole basis.
        directions: The static deflections that are kept, and then the Gramian's eigenvectors.
        values: The roots of the Gramian's eigenvalues, for the directions after the static ones.
        sizes: The root mean square in each direction of the response to cases of unit energy.
    """

    model: Projected
    directions: np.ndarray
    values: np.ndarray
    sizes: np.ndarray

    def discarded(self, count: int) -> float:
        """The size of the response outside the first `count` directions."""
        return float(np.linalg.norm(self.sizes[count:]))


class Basis:
    """The constraint modes and inner vectors, with the part's matrices projected on them.

    Attributes:
        constraint_modes: `T`.
        vectors: The inner vectors as rows, nearly orthonormal in the stiffness.
        matrices: The projections of the part's coefficients on `[T, vectorsᵀ]`.
        loads: The forces that drive the inner coordinates, each of unit static energy.
        statics: How many of the first vectors span the deflections under the part's own loads.
        residual: The error of the response before the last step, in the energy norm.
    """

    def __init__(self, part: Part, band: Band, own_loads: np.ndarray, sensors: np.ndarray):
        self.part = part
        self.band = band
        self.random = np.random.default_rng(0)
        T = self.constraint_modes = part.constraint_modes()
        # K T vanishes on the inner coordinates, so its projection is its rows on the boundary.
        self.matrices = [
            X.matrix[part.boundary] @ T if k == 1 else T.T @ (X.matrix @ T)
            for k, X in enumerate(part.coefficients)
        ]
        self.interface_modes = InterfaceModes.of(part, self.matrices[0], self.matrices[1], band.top)
        self._refine_soft_stiffness()
        self._known: tuple[Projected, Excitation, np.ndarray] | None = None
        self._rows = np.zeros((0, part.size))
        self.rank = 0
        self.residual = np.inf

        own_loads = self._add_deflections(own_loads)
        self.statics = self.rank
        self.loads = np.hstack([own_loads, self._add_deflections(sensors)])

    @property
    def vectors(self) -> np.ndarray:
        return self._rows[: self.rank]

    def gramian(self, statics: int) -> Gramian:
        """`P = mean X Xᴴ` of the inner response `X`, weighted by `K + ω² M` at the band's top.

        The first `statics` vectors come first, and the eigenvectors are those of the rest.
        """
        model, cases, response = self._response()
        imposed = self._cases(cases.grid, self.interface_modes.as_imposed(), _LOAD_EMPHASIS)
        roots = np.sqrt(1 + self.band.top**2 * model.flexibilities)[:, None]
        P, P_unit = (roots * _covariance(X) * roots.T for X in (model.response(imposed), response))
        count = len(self.part.boundary)
        stiffness = symmetric_part(self.matrices[1][count:, count:])
        kept = roots * (model.shapes.T @ stiffness[:, :statics])
        Q = np.linalg.qr(kept, mode="complete")[0]
        values, vectors = np.linalg.eigh(Q[:, statics:].T @ P @ Q[:, statics:])
        directions = np.hstack([Q[:, :statics], Q[:, statics:] @ vectors[:, ::-1]])
        squares = (directions * (P_unit @ directions)).sum(0)
        values, sizes = (np.sqrt(np.maximum(X, 0)) for X in (values[::-1], squares))
        return Gramian(model, directions / roots, values, sizes)

    def grow(self) -> int:
        """Take one step, and say how many vectors it added."""
        width = max(_LEAST_STEP, self.rank // _STEP_SHARE)
        residuals = self._residuals(width)
        deflections = self.part.deflections(residuals)
        self.residual = float(np.sqrt(abs((deflections * residuals).sum()) / width))
        return self._append(deflections, residuals)

    def fill(self, rank: int) -> None:
        """Add vectors that nothing drives, until there are so many or the space is exhausted."""
        while self.rank < rank:
            loads = self.random.normal(size=(self.part.size, rank - self.rank))
            loads *= np.sqrt(abs(self.part.stiffness.diagonal()))[:, None]
            if not self._append(self.part.deflections(loads), loads):
                return

    def _response(self) -> tuple[Projected, Excitation, np.ndarray]:
        """The model, its cases, and its response to them times the roots of the grid's weights."""
        if self._known is None:
            loads = self.vectors @ self.loads
            model = Projected.of(self.part, self.matrices, loads, np.eye(self.rank))
            cases = self._cases(self.band.grid(*model.peaks(self.band)), self.interface_modes, 1.0)
            self._known = (model, cases, model.response(cases))
        return self._known

    def _cases(self, grid: Grid, modes: InterfaceModes, load_size: float) -> Excitation:
        cases = Excitation.of(grid, modes, self.loads.shape[1], self.random)
        roots = np.sqrt(grid.weights)[:, None]
        return Excitation(grid, roots * cases.motions, load_size * roots * cases.inputs)

    def _refine_soft_stiffness(self) -> None:
        """Take `K̂` on the softest interface modes again, in extended precision.

        Their strain energy is a small difference of large terms, and zero for a rigid-body motion.
        The rounding of `K_b T` would act as a spring to the ground.
        """
        T = self.constraint_modes
        soft = self.interface_modes.shapes[:, :_SOFT_MODES]
        stiffness, is_symmetric = self.part.coefficients[1]
        if not is_symmetric:
            return
        condensed = symmetric_part(self.matrices[1])
        forces = accurate_product(computable(SparseMatrix.from_scipy(stiffness)), T @ soft)[0]
        change = T.T @ forces - condensed @ soft
        # The change of least size, in the units of the diagonal, that is symmetric and fits.
        units = np.sqrt(safe_divisor(abs(stiffness.diagonal()[self.part.boundary])))[:, None]
        Q, R = np.linalg.qr(units * soft)
        change = np.linalg.solve(R.T, (change / units).T).T
        update = change @ Q.T + Q @ change.T - Q @ symmetric_part(Q.T @ change) @ Q.T
        self.matrices[1] = condensed + units * update * units.T

    def _residuals(self, width: int) -> np.ndarray:
        """Real parts of random combinations of `loads u − Z(s) q`, over frequencies and cases."""
        model, cases, response = self._response()
        mixture = self.random.normal(size=(*response.shape[1:], width, 2)) @ np.array([1, 1j])

        def mixed(X: np.ndarray, multiplier: np.ndarray) -> np.ndarray:
            weights = multiplier[:, None, None] * mixture
            return np.asarray(np.tensordot(X, weights if X.dtype == complex else weights.real).real)

        residuals = self.loads @ mixed(cases.inputs, np.ones(len(mixture)))
        for k, multiplier in enumerate(self.part.multipliers(cases.grid.s)):
            motion = self.vectors.T @ (model.shapes @ mixed(response, multiplier))
            if k != 1:  # The stiffness does not couple the constraint modes to the inner vectors.
                motion += self.constraint_modes @ mixed(cases.motions, multiplier)
            residuals -= self.part.coefficients[k].matrix @ motion
        return np.asarray(residuals)

    def _add_deflections(self, loads: np.ndarray) -> np.ndarray:
        """Add the static deflections, and give the loads that have one, scaled to unit energy."""
        loads = np.array(loads[:, loads[self.part.inner].any(0)], float)
        deflections = self.part.deflections(loads)
        energies = (deflections * loads).sum(0)
        while self._append(deflections, loads):
            pass
        return np.asarray(loads[:, energies > 0] / np.sqrt(energies[energies > 0]))

    def _append(self, deflections: np.ndarray, loads: np.ndarray) -> int:
        """Add what is new in the deflections under these loads, and say how many vectors it was."""
        energies = (deflections * loads).sum(0)
        if not np.isfinite(energies).all() or (energies < -_WEAK * energies.max(initial=0)).any():
            raise not_definite()
        used = energies > 0
        X, KX = (Y[:, used] / np.sqrt(energies[used]) for Y in (deflections, loads))
        if not self.part.coefficients[1].is_symmetric:
            KX = self._elastic(X)
        # Gram–Schmidt twice. The loads stand for K X in the first pass.
        for _ in range(2):
            X = X - self.vectors.T @ (self.vectors @ KX)
            KX = self._elastic(X)
        values, vectors = np.linalg.eigh(symmetric_part(X.T @ KX))
        if values.min(initial=0) < -np.sqrt(_WEAK):
            raise not_definite()
        kept = np.flatnonzero(values > max(_DEPENDENT, _WEAK * values.max(initial=0)))[::-1]
        kept = kept[: len(self.part.inner) - self.rank]
        if kept.size:
            self._extend(X @ (vectors[:, kept] / np.sqrt(values[kept])))
        return len(kept)

    def _elastic(self, X: np.ndarray) -> np.ndarray:
        """The symmetric part of the stiffness, times `X`."""
        stiffness, is_symmetric = self.part.coefficients[1]
        if is_symmetric:
            return np.asarray(stiffness @ X)
        return np.asarray((stiffness @ X + stiffness.T @ X) / 2)

    def _extend(self, X: np.ndarray) -> None:
        """Store new vectors, and border each projected matrix with them."""
        added = X.shape[1]
        if self.rank + added > len(self._rows):
            capacity = 2 * (self.rank + added)
            remedy = "Narrow the band, allow a larger error, or cut the part into smaller ones."
            require_memory("The inner vectors", capacity * self.part.size, float, remedy)
            rows = np.zeros((capacity, self.part.size))
            rows[: self.rank] = self.vectors
            self._rows = rows
        self._rows[self.rank : self.rank + added] = X.T
        self.rank += added
        self._known = None

        count = len(self.part.boundary)
        for k, (matrix, is_symmetric) in enumerate(self.part.coefficients):
            columns = self._projected(matrix @ X, is_coupled=k != 1 or not is_symmetric)
            rows = columns if is_symmetric else self._projected(matrix.T @ X, is_coupled=k != 1)
            bordered = np.pad(self.matrices[k], (0, added))
            bordered[count + self.rank - added :] = rows.T
            bordered[:, count + self.rank - added :] = columns
            self.matrices[k] = bordered

    def _projected(self, image: np.ndarray, is_coupled: bool) -> np.ndarray:
        on_boundary = np.zeros((len(self.part.boundary), image.shape[1]))
        if is_coupled:
            on_boundary = self.constraint_modes.T @ image
        return np.vstack([on_boundary, self.vectors @ image])


def _covariance(responses: np.ndarray) -> np.ndarray:
    """`Re X Xᴴ`, summed over frequencies and cases."""
    factor = responses.reshape(len(responses), np.prod(responses.shape[1:])).view(float)
    return np.asarray(factor @ factor.T)
