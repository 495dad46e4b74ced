"""A concrete structure's matrices on the host, from either form in which users give them."""

import dataclasses
import functools
from typing import Any

import numpy as np
import scipy.linalg

from jaxqo._support.arrays import as_type
from jaxqo._support.tracing import replace
from jaxqo._support.types import Array
from jaxqo.linalg.dense.accurate import Sliced
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.pencil.protocol import Inverse
from jaxqo.linalg.pencil.symmetric import is_indefinite, symmetrised
from jaxqo.linalg.small import epsilon, power_of_two, safe_divisor
from jaxqo.linalg.sparse.matrix import (
    Matrix,
    SparseMatrix,
    StoredMatrix,
    Triplets,
    sparse_if_thin,
    to_scipy,
)
from jaxqo.models.damping import Damping, ModalDamping, Rayleigh
from jaxqo.models.system import LQOSystem
from jaxqo.preparation.structures.multipliers import Multipliers

_ROUNDING = 64  # In machine epsilons of its terms: a remainder of the Rayleigh fit that is none.
_FITTING_ROUNDS = 6  # Each leaves out only the outliers that the last fit could tell apart.
EXPORTED = 1e-9  # The asymmetry, relative to the diagonal, that an export's rounded digits leave.
CONVERTED = 1e-11  # What is allowed for entries whose written digits a change of units has hidden.
_CANCELLATION = 1e-11  # The relative rounding of vᵀ K v from which products are done accurately.


@dataclasses.dataclass
class Structure:
    """`M q'' + (a M + b K + rest) q' + (K + circulatory) q`, in float64.

    `M` and `K` are symmetric. `circulatory` is the skew part of the stiffness, as from bearings or
    follower forces. Any `modal` damping comes on top.
    """

    pencil: Operator  # Its `A` is K and its `E` is M.
    a: float = 0.0
    b: float = 0.0
    modal: ModalDamping | None = None
    rest: Any = None
    circulatory: Any = None
    multipliers: Multipliers | None = None

    @classmethod
    def of(
        cls, mass: StoredMatrix, damping: Damping, stiffness: StoredMatrix
    ) -> "Structure | None":
        """`None` unless the mass is symmetric, and any constraints are those of a structure."""
        mass, stiffness = as_type((sparse_if_thin(mass), sparse_if_thin(stiffness)), np.float64)
        if isinstance(stiffness, SparseMatrix) and not isinstance(mass, SparseMatrix):
            mass = SparseMatrix.from_scipy(mass)
        pencil = Operator.of(stiffness, mass)
        M = symmetrised(pencil.mass_matrix(), pencil.layout, EXPORTED)
        K = symmetrised(pencil.A, pencil.layout, EXPORTED)
        if M is None or (K is None and isinstance(damping, ModalDamping)):
            return None

        circulatory = None
        if K is None:
            given = scipy.sparse.csr_array(to_scipy(stiffness))
            circulatory = _significant((given - given.T) / 2, abs(given) + abs(given.T), EXPORTED)
            symmetric = (given + given.T) / 2
            held = symmetric.toarray() if pencil.is_dense else SparseMatrix.from_scipy(symmetric)
            pencil = Operator.of(held, mass)
        else:
            pencil = replace(pencil, A=K, E=M)
        multipliers = Multipliers.of(to_scipy(pencil.E), to_scipy(pencil.A))
        structure = cls(pencil, circulatory=circulatory, multipliers=multipliers)
        structure._take_damping(damping)
        return structure if structure._keeps_its_constraints() else None

    def _take_damping(self, damping: Damping) -> None:
        if isinstance(damping, ModalDamping):
            self.modal = damping
        elif isinstance(damping, Rayleigh):
            self.a = float(damping.mass)
            self.b = float(damping.stiffness)
            if self.b and self.circulatory is not None:
                self.rest = self.b * self.circulatory
        elif damping is not None:
            matrices = [to_scipy(X) for X in (self.pencil.E, damping, self.pencil.A)]
            if any(map(scipy.sparse.issparse, matrices)):
                matrices = [scipy.sparse.csr_array(X) for X in matrices]
            self.a, self.b, rest = _rayleigh_fit(*matrices)
            self.rest = rest if rest.nnz else None

    def _keeps_its_constraints(self) -> bool:
        """Whether the multipliers' rows and columns hold nothing but multiples of `G`."""
        if self.multipliers is None:
            return True
        places, G = self.multipliers.places, self.multipliers.G
        if self.circulatory is not None and self.circulatory[places].count_nonzero():
            return False
        if self.rest is None:
            return True
        return all(
            not part.count_nonzero() or not _significant(part + self.b * G, abs(part), 1e-9).nnz
            for part in (self.rest[places], self.rest.T.tocsr()[places])
        )

    @property
    def freedoms(self) -> int:
        """The number of independent displacements."""
        return self.size - (0 if self.multipliers is None else 2 * len(self.multipliers.places))

    @property
    def size(self) -> int:
        return self.pencil.size

    def ratios(self, frequencies: np.ndarray) -> np.ndarray:
        """The modal damping of modes with these natural frequencies."""
        return (
            0 * frequencies if self.modal is None else np.asarray(self.modal.ratio_at(frequencies))
        )

    def mass(self, X: np.ndarray) -> np.ndarray:
        return np.asarray(self._own_mass @ X)

    def stiffness(self, X: np.ndarray) -> np.ndarray:
        """`K X`, which cancels on a fine mesh, and is then taken in extended precision."""
        if "_sliced" not in vars(self):
            image = np.asarray(self.pencil.apply(X))
            gross = abs(self.diagonals[1]) @ X**2 * epsilon(float)
            if not (gross > _CANCELLATION * abs((X * image).sum(0))).any():
                return image
        return np.asarray(self._sliced.times(X)[0])

    def stiffness_rounding(self, V: np.ndarray) -> np.ndarray:
        """How much of each `vᵀ K v` the rounding of K's entries can account for."""
        return np.asarray(4 * epsilon(float) * abs(self.diagonals[1]) @ V**2)

    def stiffness_uncertainty(self, V: np.ndarray) -> np.ndarray:
        """The same for the digits with which an export may have written the entries."""
        return np.asarray(stiffness_uncertainty(self.pencil.A) * abs(self.diagonals[1]) @ V**2)

    def has_negative_modes(self, shift: float) -> bool:
        """Whether `K + shift M` is indefinite. With multipliers that would say nothing."""
        return self.multipliers is None and is_indefinite(self.pencil, shift)

    def factor(self, shift: float) -> Inverse:
        """Of `K + shift M`."""
        return self.pencil.factor(shift, -1.0)

    @functools.cached_property
    def diagonals(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of `M` and `K`."""
        return to_scipy(self.pencil.E).diagonal(), to_scipy(self.pencil.A).diagonal()

    @functools.cached_property
    def _own_mass(self) -> Matrix:
        """`M` without the zeros of the joint pattern, which in a solid are two entries of three."""
        M = self.pencil.mass_matrix()
        if not isinstance(M, Triplets):
            return M
        entries = M.to_scipy().copy()
        entries.eliminate_zeros()
        return Triplets.of_scipy(entries)

    @functools.cached_property
    def _sliced(self) -> Sliced:
        return Sliced.of(self.pencil.A)


def stiffness_uncertainty(stiffness: Matrix | StoredMatrix) -> float:
    """The share of `Σ K_ii v_i²` by which the written digits of the entries leave `vᵀ K v` open.

    Exports have 6 to 16 digits. Entries with fewer are taken as typed by hand, and so as exact.
    """
    matrix = to_scipy(stiffness)
    values = abs(np.ravel(matrix.data if scipy.sparse.issparse(matrix) else matrix))
    values = values[values > 0]
    mantissas = values[:: 1 + len(values) // 4096].astype(float)
    mantissas /= 10 ** np.floor(np.log10(mantissas))
    floor = max(CONVERTED, 16 * epsilon(matrix.dtype))
    for digits in range(5, 12):
        shifted = mantissas * 10.0 ** (digits - 1)
        # A few entries may have been changed after the export, as by a spring.
        if np.mean(abs(shifted - np.round(shifted)) <= 8 * epsilon(float) * shifted) > 0.9:
            return floor if digits == 5 else max(2 * 10.0 ** (1 - digits), floor)
    return floor


def _significant(X: Any, sizes: Any, share: float) -> Any:
    """`X` as a sparse matrix, without the entries that are below this share of their `sizes`."""
    X = scipy.sparse.csr_array(X * (abs(X) > share * sizes))
    X.eliminate_zeros()
    return X


def _rayleigh_fit(M: Any, D: Any, K: Any) -> tuple[float, float, Any]:
    """`a`, `b` and a sparse rest with `D = a M + b K + rest`, so that `b K` never has to cancel.

    The three matrices are all dense or all sparse.
    """
    rounding = _ROUNDING * epsilon(D.dtype)
    # The entries of the first four diagonals are sample enough.
    sample = np.hstack([np.array([X.diagonal(k) for X in (M, K, D)], float) for k in range(4)])
    sample = sample[:, sample[2] != 0]
    sample = sample / power_of_two(abs(sample[2]))  # Exactly, since a is in D's last digits.
    best = (0.0, 0.0, scipy.sparse.csr_array(D.astype(float)))
    if not sample.size:
        return best
    for terms in ([0, 1], [0], [1]):  # Both coefficients, then a alone, then b alone.
        a, b = _trimmed_fit(sample, terms, rounding)
        rest = _significant(D - a * M - b * K, abs(a * M) + abs(b * K), rounding)
        if rest.nnz < best[2].nnz:
            best = (float(a), float(b), rest)
        if not rest.nnz:
            break
    return best


def _trimmed_fit(sample: np.ndarray, terms: list[int], rounding: float) -> np.ndarray:
    """`a` and `b` from entries of `M`, `K` and `D`, by least squares without the outliers.

    Local dampers are the outliers. Each round also refines the fit in extended precision.
    """
    entries = sample.astype(np.longdouble)
    basis = sample[terms].T
    scale = safe_divisor(np.linalg.norm(basis, axis=0))
    # Only an entry with mass tells anything of a, so each group has its own outliers.
    groups = [group for group in (sample[0] == 0, sample[0] != 0) if group.any()]
    fit = np.zeros(2)
    misfit = entries[2]
    used = np.ones(len(misfit), bool)
    for _ in range(_FITTING_ROUNDS):
        before = np.append(fit, used)
        fit[terms] += np.linalg.lstsq(basis[used] / scale, misfit[used].astype(float))[0] / scale
        misfit = entries[2] - fit @ entries[:2]
        for group in groups:
            sizes = abs(misfit[group])
            median = np.sort(sizes)[len(sizes) // 2]
            used[group] = sizes <= max(3 * median, rounding)
        if np.array_equal(before, np.append(fit, used)):
            break
    return fit


def block_form(
    system: LQOSystem, B: Array
) -> tuple[StoredMatrix, StoredMatrix, StoredMatrix] | None:
    """Mass, damping and stiffness, if a concrete system is `q' = v`, `M v' = −K q − D v + B u`."""
    n, odd = divmod(system.order, 2)
    if odd or system.dt is not None or np.any(B[:n]):
        return None
    A = to_scipy(system.A)
    if A[:n, :n].diagonal().any() or (A.diagonal(n) != 1).any():
        return None
    A = scipy.sparse.csr_array(A)
    identity = scipy.sparse.eye_array(2 * n, format="csr", dtype=A.dtype)
    E = identity if system.E is None else scipy.sparse.csr_array(to_scipy(system.E))
    defines_velocity = A[:n].count_nonzero() == n and not (E[:n] - identity[:n]).count_nonzero()
    if not defines_velocity or E[n:, :n].count_nonzero():
        return None
    mass, damping, stiffness = map(SparseMatrix.from_scipy, (E[n:, n:], -A[n:, n:], -A[n:, :n]))
    return mass, damping, stiffness
