"""The error of a superelement, against the same part on a much richer basis."""

import dataclasses

import numpy as np

from jaxqo.models.quadratic import SumOfSquares, Term
from jaxqo.substructures.congruence import LINEAR_OUTPUTS, QUADRATIC_OUTPUTS, ProjectedOutputs
from jaxqo.substructures.enrichment import Basis, Gramian
from jaxqo.substructures.response import Excitation, times

_QUADRATIC_CASES = 6  # Random combinations of the cases. A quadratic term costs a product for each.
# An output that is this far below the size of its terms is rounding, such as one that symmetry
# makes zero, and its relative error would mean nothing.
_UNSEEN = 1e-7


@dataclasses.dataclass
class Errors:
    """Relative errors of truncations of one Gramian, each the largest over the band.

    Attributes:
        basis: The rich basis.
        gramian: Its Gramian.
        outputs: The part's outputs, on the constraint modes and the vectors of `basis`.
    """

    basis: Basis
    gramian: Gramian
    outputs: ProjectedOutputs

    def of(self, vectors: int) -> tuple[float, np.ndarray]:
        """The error of the dynamic stiffness, and of each output, with so many inner vectors."""
        rich = self.gramian.model
        small = rich.on(self.gramian.directions[:, :vectors])
        band = self.basis.band
        true, own = (np.array(model.peaks(band)) for model in (rich, small))
        is_false = (abs(own[0][:, None] - true[0]) > true[1]).all(1)  # A resonance of its own.
        grid = band.grid(*np.hstack([true, own[:, is_false]]))
        random = np.random.default_rng(0)
        cases = Excitation.of(grid, self.basis.interface_modes, rich.loads.shape[1], random)
        exact = rich.response(cases)
        gap = exact - times(small.shapes, small.response(cases))

        # The static part of the dynamic stiffness is exact, and has the size 1 at unit energy.
        sizes = np.maximum(_norms(self._reactions(exact, cases)), 1)
        of_stiffness = float((_norms(self._reactions(gap, cases)) / sizes).max())
        motion = np.concatenate([cases.motions, times(rich.shapes, exact)])
        lost = np.concatenate([0 * cases.motions, times(rich.shapes, gap)])
        linear = self._of_linear_terms(motion, lost, grid.s)
        return of_stiffness, np.maximum(linear, self._of_quadratic_terms(motion, lost, random))

    def worst(self, vectors: int) -> float:
        of_stiffness, of_outputs = self.of(vectors)
        return max(of_stiffness, float(of_outputs.max()))

    def _reactions(self, inner: np.ndarray, cases: Excitation) -> np.ndarray:
        """What an inner response does to each interface mode of unit energy, and to each load."""
        model = self.gramian.model
        modes = self.basis.interface_modes
        count = len(model.part.boundary)
        forces = np.zeros((count, *inner.shape[1:]), complex)
        for X, multiplier in zip(model.matrices, model.part.multipliers(cases.grid.s), strict=True):
            if X[:count, count:].any():
                forces += multiplier[:, None] * times(modes.shapes.T @ X[:count, count:], inner)
        forces *= modes.amplitudes(cases.grid.frequencies)[:, :, None]
        return np.concatenate([forces, times(model.loads.T, inner)])

    def _of_linear_terms(self, motion: np.ndarray, lost: np.ndarray, s: np.ndarray) -> np.ndarray:
        outputs = len(self.outputs["C"])
        exact, gap = np.zeros((2, outputs, *motion.shape[1:]), complex)
        gross = np.zeros((outputs, len(s)))
        for derivative, name in enumerate(LINEAR_OUTPUTS):
            rows = self.outputs[name]
            if rows is not None and rows.any():
                exact += s[:, None] ** derivative * times(rows, motion)
                gap += s[:, None] ** derivative * times(rows, lost)
                gross += abs(s) ** derivative * (abs(rows) @ np.linalg.norm(motion, axis=2))
        sizes = np.maximum(np.linalg.norm(exact, axis=2), _UNSEEN * gross)
        return np.asarray((np.linalg.norm(gap, axis=2) / np.where(sizes > 0, sizes, 1)).max(1))

    def _of_quadratic_terms(
        self, motion: np.ndarray, lost: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        errors = np.zeros(len(self.outputs["C"]))
        if motion.shape[2] > _QUADRATIC_CASES:
            mixture = random.normal(size=(motion.shape[2], _QUADRATIC_CASES))
            motion = motion @ mixture
            lost = lost @ mixture
        for name in QUADRATIC_OUTPUTS:
            for k, term in enumerate(self.outputs[name] or ()):
                if term is not None:
                    exact = _form(term, motion)
                    sizes = np.linalg.norm(exact, axis=(1, 2))
                    gaps = np.linalg.norm(exact - _form(term, motion - lost), axis=(1, 2))
                    errors[k] = max(errors[k], (gaps / np.where(sizes > 0, sizes, 1)).max())
        return errors


def _norms(responses: np.ndarray) -> np.ndarray:
    """The Frobenius norm at each frequency."""
    return np.asarray(np.linalg.norm(responses, axis=(0, 2)))


def _form(term: Term, motion: np.ndarray) -> np.ndarray:
    """`Xᴴ M X` at each frequency."""
    if isinstance(term, SumOfSquares):
        motion = times(np.asarray(term.F), motion)
        image = np.asarray(term.weights)[:, None, None] * motion
    else:
        image = times(np.asarray(term), motion)
    return np.asarray(motion.conj().transpose(1, 2, 0) @ image.transpose(1, 0, 2))
