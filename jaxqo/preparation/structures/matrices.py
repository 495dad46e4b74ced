"""A known structure's matrices on the host, from either form in which users give them."""

import dataclasses
import functools

import numpy as np
import scipy.linalg

from jaxqo._support.arrays import as_type
from jaxqo._support.tracing import evolve
from jaxqo._support.types import Array, Foreign
from jaxqo.linalg.dense.accurate import Sliced
from jaxqo.linalg.pencil.layouts import Layout, SparseLayout
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.pencil.protocol import Inverse
from jaxqo.linalg.small import epsilon, nonzero, power_of_two
from jaxqo.linalg.sparse.matrix import (
    Matrix,
    SparseMatrix,
    StoredMatrix,
    Triplets,
    entrywise,
    sparse_if_thin,
    to_scipy,
)
from jaxqo.models.damping import Damping, ModalDamping, Rayleigh
from jaxqo.models.system import LQOSystem

_ROUNDING = 64  # In machine epsilons of its terms: a remainder of the Rayleigh fit that is none.
_EXPORTED = 1e-9  # The asymmetry, relative to the diagonal, that an export's rounded digits leave.
_CANCELLATION = 1e-11  # The relative rounding of vᵀ K v from which products are done accurately.


@dataclasses.dataclass
class Structure:
    """`M q'' + (a M + b K + rest) q' + K q`, with a modal damping `ratio` on top, in float64."""

    pencil: Operator  # Its `A` is K and its `E` is M.
    a: float = 0.0
    b: float = 0.0
    ratio: float = 0.0
    rest: Foreign = None

    @classmethod
    def of(
        cls, mass: StoredMatrix, damping: Damping, stiffness: StoredMatrix
    ) -> "Structure | None":
        """`None` unless mass and stiffness are symmetric."""
        mass, stiffness = as_type((sparse_if_thin(mass), sparse_if_thin(stiffness)), np.float64)
        if isinstance(stiffness, SparseMatrix) and not isinstance(mass, SparseMatrix):
            mass = SparseMatrix.from_scipy(mass)
        pencil = Operator.of(stiffness, mass)
        matrices = [_symmetrised(X, pencil.layout) for X in (pencil.A, pencil.mass_matrix())]
        if matrices[0] is None or matrices[1] is None:
            return None
        pencil = evolve(pencil, A=matrices[0], E=matrices[1])
        if isinstance(damping, Rayleigh):
            return cls(pencil, float(damping.mass), float(damping.stiffness))
        if isinstance(damping, ModalDamping):
            return cls(pencil, ratio=float(damping.ratio))
        if damping is None:
            return cls(pencil)
        matrix = to_scipy(damping)
        M, D, K = map(scipy.sparse.csr_array, (to_scipy(pencil.E), matrix, to_scipy(pencil.A)))
        a, b, rest = _rayleigh_fit(M, D, K, epsilon(matrix.dtype))
        return cls(pencil, a, b, rest=rest if rest.nnz else None)

    @property
    def size(self) -> int:
        return self.pencil.size

    def mass(self, X: np.ndarray) -> np.ndarray:
        return np.asarray(self.pencil.mass(X))

    def stiffness(self, X: np.ndarray) -> np.ndarray:
        """`K X`, which cancels on a fine mesh, and is then taken in extended precision."""
        image = np.asarray(self.pencil.apply(X))
        if "_sliced" not in vars(self):
            gross = abs(self.diagonals[1]) @ X**2 * epsilon(float)
            if not (gross > _CANCELLATION * abs((X * image).sum(0))).any():
                return image
        return np.asarray(self._sliced.times(X)[0])

    def stiffness_rounding(self, V: np.ndarray) -> np.ndarray:
        """How much of each `vᵀ K v` the rounding of K's entries can account for."""
        return np.asarray(4 * epsilon(float) * abs(self.diagonals[1]) @ V**2)

    def factor(self, shift: float) -> Inverse:
        """Of `K + shift M`."""
        return self.pencil.factor(shift, -1.0)

    @functools.cached_property
    def diagonals(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of `M` and `K`."""
        return to_scipy(self.pencil.E).diagonal(), to_scipy(self.pencil.A).diagonal()

    @functools.cached_property
    def _sliced(self) -> Sliced:
        return Sliced.of(self.pencil.A)


def _symmetrised(matrix: Matrix, layout: Layout) -> Matrix | None:
    X = to_scipy(matrix)
    mirror = layout.pattern.mirror if isinstance(layout, SparseLayout) else None
    if not isinstance(matrix, Triplets):
        values, flipped = X, X.T
    else:
        values = np.asarray(matrix.values)
        flipped = X[matrix.columns, matrix.rows] if mirror is None else values[mirror]
    if np.array_equal(values, flipped):
        return matrix
    roots = np.sqrt(abs(X.diagonal()))
    sizes = (
        roots[matrix.rows] * roots[matrix.columns]
        if isinstance(matrix, Triplets)
        else np.outer(roots, roots)
    )
    if (abs(values - flipped) > _EXPORTED * sizes).any():
        return None
    return entrywise(lambda _: (values + flipped) / 2, matrix)


def _rayleigh_fit(M: Foreign, D: Foreign, K: Foreign, eps: float) -> tuple[float, float, Foreign]:
    """`a`, `b` and a sparse rest with `D = a M + b K + rest`, so that `b K` never has to cancel."""
    given = np.hstack([np.array([X.diagonal(k) for X in (M, K, D)], float) for k in range(4)])
    given = given[:, given[2] != 0]
    given = given / power_of_two(abs(given[2]))  # Exactly, since a is in D's last digits.
    entries = given.astype(np.longdouble)
    best = (0.0, 0.0, D.astype(float))
    for columns in ([0, 1], [0], [1]) if entries.size else ():
        fit, used, basis = np.zeros(2), np.ones(entries.shape[1], bool), given[columns].T
        scale = nonzero(np.linalg.norm(basis, axis=0))
        for _ in range(6):  # Local dampers are outliers, which each round leaves out.
            left = (entries[2] - fit @ entries[:2]).astype(float)
            fit[columns] += np.linalg.lstsq(basis[used] / scale, left[used])[0] / scale
            misfit = abs(fit @ entries[:2] - entries[2])
            for group in (given[0] == 0, given[0] != 0):  # Only the second tells anything of a.
                usual = np.median(misfit[group]) if group.any() else 0
                used[group] = misfit[group] <= max(3 * usual, _ROUNDING * eps)
        rest = D - fit[0] * M - fit[1] * K
        rest = rest.multiply(
            abs(rest) > _ROUNDING * eps * (abs(fit[0] * M) + abs(fit[1] * K))
        ).tocsr()
        rest.eliminate_zeros()
        if rest.nnz < best[2].nnz:
            best = (float(fit[0]), float(fit[1]), rest)
        if not rest.nnz:
            break
    return best


def block_form(
    system: LQOSystem, B: Array
) -> tuple[StoredMatrix, StoredMatrix, StoredMatrix] | None:
    """Mass, damping and stiffness, if a known system is `q' = v`, `M v' = −K q − D v + B u`."""
    n, odd = divmod(system.order, 2)
    if odd or system.dt is not None or np.any(B[:n]):
        return None
    A = to_scipy(system.A)
    if A[:n, :n].diagonal().any() or (A.diagonal(n) != 1).any():
        return None
    A, identity = (
        scipy.sparse.csr_array(A),
        scipy.sparse.eye_array(2 * n, format="csr", dtype=A.dtype),
    )
    E = identity if system.E is None else scipy.sparse.csr_array(to_scipy(system.E))
    if (
        A[:n].count_nonzero() != n
        or (E[:n] - identity[:n]).count_nonzero()
        or E[n:, :n].count_nonzero()
    ):
        return None
    mass, damping, stiffness = map(SparseMatrix.from_scipy, (E[n:, n:], -A[n:, n:], -A[n:, :n]))
    return mass, damping, stiffness
