"""The second-order model of a structure, and its block form in the state `[q, q']`."""

from collections.abc import Mapping, Sized
from typing import Any, cast

import numpy as np

from jaxqo._support.arrays import xp
from jaxqo._support.checks import working_dtype
from jaxqo._support.tracing import has_tracer, pytree, set_fields, static
from jaxqo._support.types import Array, LinearMap, MatrixLike
from jaxqo.errors import ModelError, SingularMassError, warn
from jaxqo.linalg.maps import Basis, BlockDiagonal
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.pencil.refined import is_singular
from jaxqo.linalg.sparse.matrix import SparseMatrix, StoredMatrix, computable, to_scipy
from jaxqo.models.base import System
from jaxqo.models.damping import Damping, ModalDamping, Rayleigh
from jaxqo.models.matrices import (
    Block,
    block_matrix,
    describe_matrix,
    feedthrough,
    holds_one_triangle,
    rectangular,
    square_matrix,
    zero_matrix,
)
from jaxqo.models.names import (
    NAME_FIELDS,
    Labels,
    LabelsLike,
    Texts,
    TextsLike,
    checked_names,
    describe_ports,
    inherited_names,
)
from jaxqo.models.quadratic import (
    Outputs,
    Terms,
    TermsLike,
    checked_terms,
    computable_term,
    each_term,
    listed_terms,
)


@pytree
class SecondOrderSystem(System):
    """`mass q'' + damping q' + stiffness q = B u`, with the outputs
    `y_k = (C q + velocity q' + acceleration q'' + D u)_k + qᵀ M_k q + q'ᵀ M_velocity,k q'`.

    It is accepted wherever an `LQOSystem` is. Its state is `[q, q']`, so `order` is twice the
    number of coordinates. Matrices are given and stored as for `LQOSystem`.

    Args:
        mass: `(n, n)`, which may be singular.
        damping: `Rayleigh`, `ModalDamping`, a matrix, or `None`.
        stiffness: `(n, n)`, which may be singular.
        B: The loads, `(n, m)`.
        C: `(p, n)`. `None` is stored as zeros.
        M: The terms that are quadratic in the displacements.
        velocity: `(p, n)`. `None` is stored as zeros.
        M_velocity: The terms that are quadratic in the velocities.
        D: `(p, m)`.
        acceleration: `(p, n)`, or `None`. Where `q` is relative to a shaken base and `u` is the
            base's acceleration, a `D` of one makes the output the absolute acceleration.
        input_names: As for `LQOSystem`, like `input_units`, `output_names` and `output_units`.
        labels: What the leading coordinates stand for: anything hashable, such as
            `(node, direction)`, or `None` for one that has no label.

    Example:
        >>> SecondOrderSystem([[2.0]], jq.Rayleigh(0.1), [[8.0]], [1.0], M=[[1.0]])
        SecondOrderSystem(states=2, inputs=1, outputs=1, quadratic, dense, float64)
    """

    mass: StoredMatrix
    damping: Damping
    stiffness: StoredMatrix
    B: Array
    C: Array
    M: Terms
    velocity: Array
    M_velocity: Terms
    D: Array
    acceleration: Array | None = None
    # Whether a coordinate has no mass, which traced values cannot show.
    _has_massless: bool = static(default=False)
    input_names: Texts = static(default=None)
    input_units: Texts = static(default=None)
    output_names: Texts = static(default=None)
    output_units: Texts = static(default=None)
    labels: Labels = static(default=None)

    def __init__(
        self,
        mass: MatrixLike,
        damping: Rayleigh | ModalDamping | MatrixLike | None,
        stiffness: MatrixLike,
        B: MatrixLike,
        C: MatrixLike | None = None,
        M: TermsLike = None,
        *,
        velocity: MatrixLike | None = None,
        M_velocity: TermsLike = None,
        D: MatrixLike | None = None,
        acceleration: MatrixLike | None = None,
        input_names: TextsLike = None,
        input_units: TextsLike = None,
        output_names: TextsLike = None,
        output_units: TextsLike = None,
        labels: LabelsLike = None,
    ):
        terms = {"M": listed_terms(M), "M_velocity": listed_terms(M_velocity)}
        given = [term for listed in terms.values() for term in listed if term is not None]
        dtype = working_dtype(mass, damping, stiffness, B, C, velocity, acceleration, D, *given)
        if C is None and velocity is None and acceleration is None and not given:
            raise ModelError(
                "The system has no output; pass C, M, velocity, M_velocity or acceleration."
            )

        mass = square_matrix("mass", mass, dtype)
        n = mass.shape[0]
        stiffness = square_matrix("stiffness", stiffness, dtype, n)
        _warn_if_triangular("mass", mass)
        _warn_if_triangular("stiffness", stiffness)
        if not isinstance(damping, Rayleigh | ModalDamping | None):
            damping = square_matrix("damping", damping, dtype, n)
        set_fields(self, mass=mass, damping=damping, stiffness=stiffness)
        set_fields(self, _has_massless=_shows_massless(mass))

        linear = {"C": C, "velocity": velocity, "acceleration": acceleration}
        rows = {k: rectangular(k, X, dtype, (None, n)) for k, X in linear.items() if X is not None}
        outputs = _output_count(rows | terms)
        set_fields(self, acceleration=None)
        for name in ("C", "velocity"):
            if name not in rows:
                rows[name] = zero_matrix(name, (outputs, n), dtype)
        set_fields(self, **rows, B=rectangular("B", B, dtype, (n, None)))
        set_fields(self, **{name: checked_terms(name, X, dtype, n) for name, X in terms.items()})
        set_fields(self, D=feedthrough(D, (outputs, self.B.shape[1]), dtype))
        names = checked_names(
            self,
            input_names=input_names,
            input_units=input_units,
            output_names=output_names,
            output_units=output_units,
            labels=labels,
        )
        set_fields(self, **names)

    @property
    def dt(self) -> None:  # type: ignore[override]
        """A structure is continuous in time."""

    @property
    def order(self) -> int:
        """The number of states, twice that of the coordinates."""
        return 2 * self.B.shape[-2]

    @property
    def is_quadratic(self) -> bool:
        """Whether any output has a quadratic term."""
        return self.M is not None or self.M_velocity is not None

    def replace(self, **matrices: Any) -> "SecondOrderSystem":
        """A checked copy with other parts, such as `system.replace(damping=Rayleigh(0.1))`.

        Names, units and labels are kept, unless the number of things that they name changes.
        """
        names = {field: matrices.pop(field) for field in NAME_FIELDS if field in matrices}
        own = {k: X for k, X in vars(self).items() if k not in ("_has_massless", *NAME_FIELDS)}
        changed = SecondOrderSystem(**own | matrices)
        set_fields(changed, **inherited_names(self, changed, names))
        if has_tracer(changed.mass) and changed.order == self.order:
            return set_fields(changed, _has_massless=self._has_massless)
        return changed

    def describe(self) -> dict[str, str]:
        """Each matrix's shape and storage, in words."""
        names = ("mass", "damping", "stiffness", "B", "C", "velocity", "acceleration", "D")
        parts = {name: getattr(self, name) for name in names}
        for name in ("M", "M_velocity"):
            terms = each_term(getattr(self, name), self.outputs)
            parts |= {f"{name}{k + 1}": M for k, M in enumerate(terms)}
        shapes = {
            name: repr(X) if isinstance(X, Rayleigh | ModalDamping) else describe_matrix(X)
            for name, X in parts.items()
            if X is not None
        }
        return shapes | describe_ports(self)

    def _mass_times(self, X: Array, transpose: bool) -> Array:
        mass = computable(self.mass)
        displacements, velocities = xp.split(X, 2)
        return xp.vstack([displacements, (mass.T if transpose else mass) @ velocities])

    def _traits(self) -> list[str]:
        return ["sparse" if isinstance(self.stiffness, SparseMatrix) else "dense"]


def _warn_if_triangular(name: str, matrix: StoredMatrix) -> None:
    if not has_tracer(matrix) and holds_one_triangle(to_scipy(matrix)):
        warn(
            f"The {name} holds one triangle only, and is taken as it is. If it stands for "
            "a symmetric matrix, mirror it: X + X.T - diag(X), or load(..., mirror=True)."
        )


def _output_count(parts: Mapping[str, Sized]) -> int:
    """The number of outputs, on which all terms that are given must agree."""
    counts = {name: len(X) for name, X in parts.items() if len(X)}
    if len(set(counts.values())) > 1:
        raise ModelError(
            f"These add up to the same outputs, so they need one count, not {counts}. Fill in "
            "with rows of zeros, or None for a quadratic term."
        )
    return max(counts.values())


def _shows_massless(mass: StoredMatrix) -> bool:
    return not has_tracer(mass) and not to_scipy(mass).diagonal().all()


def state_outputs(system: SecondOrderSystem) -> Outputs:
    """The outputs of the state `[q, q']`, without any acceleration."""
    terms: list[LinearMap | None] = []
    in_displacements = each_term(system.M, system.outputs)
    in_velocities = each_term(system.M_velocity, system.outputs)
    for pair in zip(in_displacements, in_velocities, strict=True):
        first, second = (cast(Basis | None, computable_term(M)) for M in pair)
        terms.append(None if first is None and second is None else BlockDiagonal(first, second))
    return Outputs(xp.hstack([system.C, system.velocity]), tuple(terms), system.D)


def acceleration_terms(system: SecondOrderSystem) -> tuple[Array, Array]:
    """What the acceleration adds to `C` of the state and to `D`: `q'' = M⁻¹ (B u − D q' − K q)`."""
    assert system.acceleration is not None and not isinstance(system.damping, ModalDamping)
    singular = system._has_massless or (
        not has_tracer(system.mass) and is_singular(to_scipy(system.mass))
    )
    if singular:
        raise SingularMassError(
            "The mass is singular, so an acceleration is no function of the state and the input "
            "here. Reduce the model on a Spectrum or a bounded FrequencyBand first, or give every "
            "coordinate some mass."
        )
    forces = Operator.of(system.mass).T.factor(0.0, -1.0).solve(system.acceleration.T)
    elastic = computable(system.stiffness).T @ forces
    damping = system.damping
    if isinstance(damping, Rayleigh):
        viscous = damping.mass * system.acceleration.T + damping.stiffness * elastic
    else:
        viscous = 0 * elastic if damping is None else computable(damping).T @ forces
    return -xp.vstack([elastic, viscous]).T.astype(system.dtype), forces.T @ system.B


def require_no_empty_rows(system: SecondOrderSystem) -> None:
    """Raise if a coordinate of a concrete structure has no mass, damping or stiffness at all."""
    matrices = [system.mass, system.stiffness]
    if not isinstance(system.damping, Rayleigh | ModalDamping | None):
        matrices.append(system.damping)
    if has_tracer(matrices):
        return
    empty = np.arange(system.order // 2)
    for matrix in map(to_scipy, matrices):
        empty = empty[matrix.diagonal()[empty] == 0]
        empty = empty[abs(matrix[empty]).sum(axis=1) == 0]
    if empty.size:
        raise SingularMassError(
            f"Row {empty[0] + 1} (counted from 1) is zero in both the mass and the stiffness, so "
            f"nothing determines that coordinate; {empty.size} row(s) are so. Remove each with its "
            "column, or give it a spring."
        )


def block_pencil(
    mass: StoredMatrix, damping: Rayleigh | StoredMatrix | None, stiffness: StoredMatrix
) -> tuple[StoredMatrix, StoredMatrix]:
    """`A = [[0, I], [−stiffness, −damping]]` and `E = diag(I, mass)`."""
    n = mass.shape[0]
    sparse = isinstance(stiffness, SparseMatrix)
    identity = SparseMatrix.from_entries(np.ones(n, mass.dtype), np.arange(n), np.arange(n), n)
    losses: list[Block] = []
    if isinstance(damping, Rayleigh):
        losses = [(1, 1, -damping.mass, mass), (1, 1, -damping.stiffness, stiffness)]
    elif damping is not None:
        losses = [(1, 1, -1.0, damping)]
    A = block_matrix([(0, 1, 1.0, identity), (1, 0, -1.0, stiffness), *losses], sparse)
    return A, block_matrix([(0, 0, 1.0, identity), (1, 1, 1.0, mass)], sparse)
