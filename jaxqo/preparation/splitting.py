"""Split a pencil with a singular `E` into its finite poles and a polynomial (Weierstrass).

Three ways are tried in turn: the pattern of the entries, the pattern after grounding a circuit, and
dense rank decisions.
"""

import functools
from typing import NamedTuple, cast

import numpy as np

from jaxqo._support.arrays import lax, on_host, to_host, xp
from jaxqo._support.limits import (
    MAX_SVD_STATES,
)
from jaxqo._support.tracing import has_tracer, is_traced, replace
from jaxqo._support.types import Array
from jaxqo.errors import SingularMassError
from jaxqo.linalg.maps import Basis, Product
from jaxqo.linalg.pencil.deflation import deflate, misfit
from jaxqo.linalg.pencil.floating_subnetworks import grounded
from jaxqo.linalg.pencil.laurent import Completion, Constrained, Laurent, Offsets
from jaxqo.linalg.pencil.layouts import DenseLayout
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.pencil.protocol import Inverse, Pencil
from jaxqo.linalg.pencil.refined import equilibration, is_singular
from jaxqo.linalg.pencil.spectrum import poles, typical_rate
from jaxqo.linalg.small import epsilon, frobenius, long_probes
from jaxqo.linalg.sparse.matrix import (
    Pattern,
    SparseMatrix,
    StoredMatrix,
    dense,
    entrywise,
    to_scipy,
)
from jaxqo.models.realization import Realization
from jaxqo.models.system import LQOSystem

CANCELLED = 1e3  # In machine epsilons of its terms: a product this small is zero.
_KINDS = {
    1: "index 1",
    2: "index 2, a saddle point as in flow",
    3: "index 3, as in constrained mechanics",
}


class Split(NamedTuple):
    """The finite part with its bases, and the polynomial's coefficients for the columns of `B`."""

    pencil: Pencil
    right: Basis
    left: Basis
    polynomial: list[Array]
    nilpotency: int  # The index.
    finite_poles: int

    def poles(self) -> np.ndarray:
        """The finite poles, without those that stand in for the constrained states."""
        found = poles(self.pencil)
        stand_in = self.pencil.pole if isinstance(self.pencil, Constrained) else 0
        nearest_first = np.argsort(abs(found - stand_in))
        return found[np.sort(nearest_first[len(found) - self.finite_poles :])]

    def describe(self) -> str:
        return _KINDS.get(self.nilpotency, f"index {self.nilpotency}")


def required_split(system: LQOSystem, model: Realization) -> Split:
    """`split_pencil`, for work that cannot do without it."""
    found = split_pencil(system, model)
    if found is None:
        raise SingularMassError(
            "E is singular in a way that its pattern does not show, and the model is too "
            "large or its ranks too doubtful to find out densely. Reduce in a bounded "
            "FrequencyBand, or write the constraints as rows and columns of E that are zero."
        )
    return found


def split_pencil(system: LQOSystem, model: Realization, densely: bool = True) -> Split | None:
    """`None` if the structure is not recognised and cannot be found densely either."""
    assert system._singularity is not None and system.E is not None
    patterns = system._singularity
    if patterns.A is not None and patterns.E is not None:
        offsets = _offsets(patterns.A, patterns.E)
        if offsets is None:
            raise _empty_line(patterns.A, patterns.E) or _singular_pencil()
        A = _values(system.A, patterns.A)
        E = _values(system.E, patterns.E)
        if split := _by_pattern(model, offsets, A, E):
            return split
    if has_tracer(system.A, system.E, model.B):
        raise SingularMassError(
            "Under jit, vmap or grad, a singular E must show its structure in its pattern. Build "
            "the system outside the traced function, with the constraints as zero rows and "
            "columns of E."
        )
    with on_host():
        system, model = to_host((system, model))
        if split := _by_grounding(system, model):
            return split
        if densely and model.size <= MAX_SVD_STATES:
            return _by_ranks(system, model)
        _require_regular(system)
        return None


def _by_ranks(system: LQOSystem, model: Realization) -> Split | None:
    """From dense rank decisions; `None` if the parts do not add up to the model."""
    assert system.E is not None
    A = np.asarray(dense(system.A))
    E = np.asarray(dense(system.E))
    B = np.asarray(model.B)
    parts = deflate(A, E, B)
    if parts is None:
        raise _singular_pencil()
    if not misfit(A, E, B, parts) < epsilon(A.dtype) ** 0.4:
        return None
    right, left, polynomial = parts
    if not right.shape[1]:
        return _static(model, list(polynomial))
    finite = Operator(left.T @ A @ right, left.T @ E @ right, DenseLayout())
    return Split(finite, right, left, list(polynomial), len(polynomial), finite.size)


def _require_regular(system: LQOSystem) -> None:
    """Raise if `A − sE` is singular at an arbitrary point, and so at all points."""
    A = to_scipy(system.A)
    E = to_scipy(system.E)
    point = 0.618 * abs(A).sum() / (abs(E).sum() or 1)
    if is_singular(A - point * E):
        raise _singular_pencil()


_offsets = functools.lru_cache(maxsize=4)(Offsets.of)


def _by_pattern(model: Realization, offsets: Offsets, A: Array, E: Array) -> Split | None:
    """From the structure of the entries `A` and `E`; `None` if their values spoil it."""
    rows, columns = offsets.differential
    if len(rows) != len(columns) or not len(rows):
        return None
    if offsets.index == 0:  # The pattern shows no constraint, so only the values make E singular.
        return None
    places = np.searchsorted(rows, offsets.E.rows), np.searchsorted(columns, offsets.E.columns)
    block = SparseMatrix.from_entries(E, *places, len(rows))
    is_concrete = not is_traced(A, E)
    if is_concrete and is_singular(to_scipy(block)):
        return None
    series = Laurent.of(offsets, A, E)
    mass = Operator.of(block)
    if is_concrete and not _is_regular(series.leading):
        return None
    pencil = Constrained(
        model.pencil, series, mass, mass.factor(0.0, -1.0), xp.zeros((), model.dtype)
    )
    if not model.is_discrete:
        probe = pencil.mass(long_probes(pencil.size, 1, model.dtype)[:, :1])
        pencil = replace(pencil, pole=-lax.stop_gradient(typical_rate(pencil, probe)))
    polynomial = series.coefficients(model.B, range(offsets.index))
    return Split(
        pencil,
        Completion(pencil),
        Completion(pencil.T),
        polynomial,
        offsets.index,
        offsets.finite_poles,
    )


def _by_grounding(system: LQOSystem, model: Realization) -> Split | None:
    """By the pattern, after measuring each floating group of capacitors from one of its nodes."""
    moved = grounded(to_scipy(system.A), to_scipy(system.E))
    if moved is None or (offsets := _offsets(moved.A.pattern, moved.E.pattern)) is None:
        return None
    left = moved.left.triplets()
    right = moved.right.triplets()
    model = replace(model, pencil=Operator.of(moved.A, moved.E), B=left.T @ model.B)
    split = _by_pattern(model, offsets, moved.A.values, moved.E.values)
    if split is None:
        return None
    return split._replace(
        right=Product((right, split.right)),
        left=Product((left, split.left)),
        polynomial=[right @ X for X in split.polynomial],
    )


def _is_regular(inverse: Inverse) -> bool:
    """Whether a solve meets a random right-hand side, which that of a singular matrix cannot."""
    pencil = cast(Operator, inverse.operator)
    rows, columns = equilibration(pencil.A)
    random = np.random.default_rng(0)
    b = random.normal(size=(pencil.size, 1)).astype(pencil.dtype)
    x = inverse.solve(b / rows[:, None]) / columns[:, None]
    if frobenius(x) * epsilon(pencil.dtype) < 1e-3 * np.linalg.norm(b):
        return True
    # No scaling suits a saddle point with farads beside ones, but its solution survives a nudge.
    noise = CANCELLED * epsilon(pencil.dtype)
    A = entrywise(lambda X: X * (1 + noise * random.normal(size=X.shape).astype(X.dtype)), pencil.A)
    nudged = replace(pencil, A=A).factor(0.0, -1.0).solve(b / rows[:, None]) / columns[:, None]
    return bool(np.all(np.abs(nudged - x) <= 1e-2 * np.abs(x)))


def _static(model: Realization, polynomial: list[Array]) -> Split:
    """A pencil with no finite pole gets one state that nothing reaches."""
    none = np.zeros((model.size, 1), model.dtype)
    one = np.ones((1, 1), model.dtype)
    return Split(
        Operator(-one / 2, None, DenseLayout()), none, none, polynomial, len(polynomial), 0
    )


def _values(matrix: StoredMatrix, pattern: Pattern) -> Array:
    """The entries on a pattern; NaN if a traced matrix has others, which change its structure."""
    if isinstance(matrix, SparseMatrix):
        own, wanted = (
            p.rows.astype(np.int64) * p.size + p.columns for p in (matrix.pattern, pattern)
        )
        places = np.minimum(np.searchsorted(own, wanted), len(own) - 1)
        entries = matrix.values
        values = entries[places] * (own[places] == wanted)
    else:
        entries = matrix
        values = matrix[pattern.rows, pattern.columns]
    if not has_tracer(entries):
        return cast(Array, values)
    return xp.where(xp.count_nonzero(entries) == xp.count_nonzero(values), values, xp.nan)


def _empty_line(A: Pattern, E: Pattern) -> SingularMassError | None:
    """The error for a row or column that is zero in both matrices, if there is one."""
    lines = (
        ("row", np.append(A.rows, E.rows), "its equation says nothing"),
        ("column", np.append(A.columns, E.columns), "its state is unused"),
    )
    for kind, used, meaning in lines:
        empty = np.setdiff1d(np.arange(A.size), used)
        if len(empty):
            return SingularMassError(
                f"The pencil is singular: {kind} {empty[0] + 1} (counted from 1) is zero in "
                f"both A and E, so {meaning}. Remove each such row with its column."
            )
    return None


def _singular_pencil() -> SingularMassError:
    return SingularMassError(
        "The pencil is singular: det(sE − A) is zero for every s, so the equations do not "
        "determine the states. Remove repeated constraints and unused states, and fix a "
        "reference such as the ground of a circuit or the level of the pressure."
    )
