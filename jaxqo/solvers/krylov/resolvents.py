"""Solve with a small pencil at many points."""

import numpy as np
import scipy.linalg

from jaxqo._support.arrays import xp

_WORST_CONDITION = 1e4  # Of eigenvectors that may stand in for the Schur form.


def inverse_of(E: np.ndarray) -> np.ndarray:
    """A projection of an indefinite `E` may be singular."""
    return np.linalg.pinv(E) if np.linalg.slogdet(E)[0] == 0 else np.linalg.inv(E)


class Resolvents:
    """`(s E − A)⁻¹` and its transpose for a small pencil and many `s`, from one decomposition."""

    def __init__(self, A: np.ndarray, E: np.ndarray, symmetric: bool):
        self.triangle = None
        try:
            if not symmetric:
                raise scipy.linalg.LinAlgError
            self.ritz, self.right = scipy.linalg.eigh(A, E, check_finite=False)
            self.left = self.right.T
        except scipy.linalg.LinAlgError:
            inverse = inverse_of(E)
            self.ritz, self.right = np.linalg.eig(inverse @ A)
            left = xp.linalg.inv(self.right)
            if not np.linalg.norm(left, axis=1).max() < _WORST_CONDITION:
                T, self.right = scipy.linalg.rsf2csf(*scipy.linalg.schur(inverse @ A))
                self.triangle, self.ritz = np.asfortranarray(-T), T.diagonal().copy()
                left = self.right.conj().T
            self.left = left @ inverse

    def solve(
        self, points: np.ndarray, K: np.ndarray, dual: bool, view: np.ndarray | None = None
    ) -> np.ndarray:
        """The solution `y` at each point, or `view y`."""
        enter, leave = (self.right.T, self.left.T) if dual else (self.left, self.right)
        K, view = enter @ K, leave if view is None else view @ leave
        if self.triangle is None:
            return np.asarray(view @ (K / (points[:, None, None] - self.ritz[:, None])))
        results = []
        for s in points:
            np.fill_diagonal(self.triangle, s - self.ritz)
            y = scipy.linalg.solve_triangular(self.triangle, K, trans=int(dual), check_finite=False)
            results.append(view @ y)
        return np.stack(results)
