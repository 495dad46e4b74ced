"""Mean squares of many linear functions of the state, such as the stresses of a whole mesh."""

from typing import Any, cast

import numpy as np

from jaxqo._support.arrays import lax, xp
from jaxqo._support.limits import vouched_error
from jaxqo._support.tracing import has_tracer, pytree, replace, static
from jaxqo._support.types import Array, DType, LinearMap
from jaxqo.analysis.kernels import Grid
from jaxqo.analysis.moments import from_gramian
from jaxqo.errors import ModelError, OptionError
from jaxqo.intervals import Interval
from jaxqo.linalg.maps import BlockDiagonal
from jaxqo.linalg.sparse.matrix import SparseMatrix, StoredMatrix, computable, to_scipy
from jaxqo.models.damping import ModalDamping, Rayleigh
from jaxqo.models.matrices import any_matrix
from jaxqo.models.quadratic import Outputs
from jaxqo.models.second_order import SecondOrderSystem
from jaxqo.preparation.pipeline import basis_tolerance
from jaxqo.preparation.structures.surrogate import modal_surrogate
from jaxqo.solvers.plan import Plan

_POINTS_AT_ONCE = 2**12  # Their stresses for all columns of the factor then stay in the cache.
_ROOM_FOR_ADJOINTS = 3  # A field's own responses take about twice the vectors of the loads'.

# The square of the von Mises stress is the sum of the squares of these combinations.
_HALF, _THREE = 0.5**0.5, 3**0.5
_COMBINATIONS = {
    1: np.eye(1),
    3: np.array([[1, -0.5, 0], [0, _THREE / 2, 0], [0, 0, _THREE]]),
    6: np.diag([_HALF] * 3 + [_THREE] * 3) - _HALF * np.pad(np.roll(np.eye(3), 1, 1), (0, 3)),
}


@pytree
class Field:
    """The rows `F`, in groups of `components` for each point."""

    F: StoredMatrix
    components: int = static()

    @classmethod
    def checked(cls, F: Any, components: int, widths: set[int], dtype: DType) -> "Field":
        matrix = any_matrix("F", F, dtype)
        if not isinstance(matrix, SparseMatrix) and matrix.ndim in (1, 3):
            matrix = matrix.reshape(-1, matrix.shape[-1])
        if len(matrix.shape) != 2 or matrix.shape[1] not in widths or not matrix.shape[0]:
            columns = " or ".join(map(str, sorted(widths)))
            raise ModelError(
                f"F has shape {matrix.shape}; it must have {columns} columns, one for each "
                "coordinate or state. For a full model's F, lift a reduced response first."
            )
        if matrix.shape[0] % components:
            raise OptionError(
                f"F has {matrix.shape[0]} rows, which is not {components} for each point; give "
                "the components of the first point, then those of the second, and so on."
            )
        return cls(matrix, components)

    def mean_squares(self, Z: Array) -> Array:
        """At each point, for the covariance `Z Zᵀ`. `F` may act on the leading states alone."""
        Z = Z[: self.F.shape[1]]
        if has_tracer(self, Z):
            return self._summed(computable(self.F) @ Z)
        F = to_scipy(self.F)
        Z = np.ascontiguousarray(Z)
        step = _POINTS_AT_ONCE * self.components
        blocks = (F[first : first + step] @ Z for first in range(0, F.shape[0], step))
        return xp.concatenate([self._summed(block) for block in blocks])

    def combined(self, images: Array) -> Array:
        """`(points, components, columns)`, whose squares add up to the mean squares."""
        combinations = _COMBINATIONS[self.components].astype(images.dtype)
        return cast(Array, combinations @ images.reshape(-1, self.components, images.shape[1]))

    def _summed(self, images: Array) -> Array:
        return (self.combined(images) ** 2).sum((1, 2))


@pytree
class _WeightedField:
    """The quadratic term of the sum of a field's mean squares, each times its weight."""

    field: Field
    weights: Array

    @property
    def T(self) -> "_WeightedField":
        return self

    def __matmul__(self, X: Array) -> Array:
        F = computable(self.field.F)
        combinations = _COMBINATIONS[self.field.components].astype(X.dtype)
        weighted = self.weights[:, None, None] * self.field.combined(F @ X)
        return cast(Array, F.T @ (combinations.T @ weighted).reshape(-1, X.shape[1]))


@pytree
class Study:
    """A large structure's field, whose derivative reaches outside the basis of its response.

    That basis holds the response to the loads. A derivative also needs the response to the forces
    that a change of the matrices causes, or in reverse mode to the gradient of the weighted field.
    So each grows a basis that holds those too, as it would for a quadratic output.
    """

    system: SecondOrderSystem
    interval: Interval
    plan: Plan
    grid: Grid | None
    field: Field | None = None

    def for_change(self, change: "Study") -> Array:
        moved = change.system
        matrices = [moved.mass, moved.stiffness]
        if not isinstance(moved.damping, Rayleigh | ModalDamping | None):
            matrices.append(moved.damping)
        terms = [BlockDiagonal(computable(X), None) for X in matrices]
        return self._mean_squares(moved.B.T, terms)

    def for_cotangent(self, weights: Array) -> Array:
        assert self.field is not None
        term = _WeightedField(lax.stop_gradient(self.field), weights)
        on_displacements = self.field.F.shape[1] < self.system.order
        terms = [BlockDiagonal(term, None) if on_displacements else term]
        return self._mean_squares(0 * self.system.B.T[:1], terms)

    def _mean_squares(self, rows: Array, terms: list[Any]) -> Array:
        assert self.field is not None and self.plan.max_modes is not None
        system = replace(self.system, acceleration=None)
        C = xp.pad(rows, ((len(terms), 0), (0, system.order // 2)))
        M: tuple[LinearMap | None, ...] = (*terms, *[None] * len(rows))
        outputs = Outputs(C, M, xp.zeros((len(C), system.inputs), system.dtype))
        capacity = min(_ROOM_FOR_ADJOINTS * self.plan.max_modes, system.order // 2)
        tol = basis_tolerance(self.interval, system.dtype)
        prepared = modal_surrogate(
            system, system.B, outputs, self.interval, tol, capacity, None, self.plan.route
        )
        assert prepared is not None
        unobserved = Outputs(prepared.model.B.T[:0], (), outputs.D[:0])
        model = replace(prepared.model, outputs=unobserved)
        if self.grid is None:
            moments = from_gramian(model, self.interval, False)
            Z, error = moments.Z, moments.error
        else:
            Z, error = Grid(self.interval, self.grid.rule).states(model)
        # A basis that ran out of room must spoil the derivative, and not only the value.
        fits = lax.stop_gradient(error + prepared.error) <= vouched_error(system.dtype)
        return self.field.mean_squares(prepared.right @ Z) * xp.where(fits, 1, xp.nan)
