"""What solvers see: a pencil, its inputs and outputs, and an interval in continuous time."""

import numpy as np

from jaxqo._support.arrays import add_rows, xp
from jaxqo._support.tracing import pytree
from jaxqo._support.types import Array, LinearMap
from jaxqo.intervals import Interval
from jaxqo.linalg.dense.factors import compress
from jaxqo.linalg.maps import congruence
from jaxqo.linalg.pencil.protocol import Pencil
from jaxqo.linalg.small import probes
from jaxqo.linalg.sparse.matrix import (
    computable,
    dense,
)
from jaxqo.linalg.sparse.products import rows_of_product
from jaxqo.models.quadratic import SumOfSquares, support
from jaxqo.models.realization import Realization

SKETCH_COLUMNS = 4
"""Random combinations that stand in for many columns. They give a norm to within about a half."""


@pytree
class Drive:
    """`K = [Cᵀ, M₁ Z, …]`, the right-hand-side factor of the dual equation.

    It is to `Q` what `B` is to `P`.

    Attributes:
        blocks: The blocks of columns, without the rows that are zero.
        rows: For each block, the rows of `K` that it holds, or `None` for all.
    """

    blocks: tuple[Array, ...]
    rows: tuple[Array | None, ...]

    @property
    def width(self) -> int:
        return sum(block.shape[1] for block in self.blocks)

    def observe(self, X: Array) -> Array:
        """`Kᵀ X`, for `X` of shape `(..., n, w)`."""
        parts = []
        for block, rows in zip(self.blocks, self.rows, strict=True):
            seen = X if rows is None else X[..., rows, :]
            parts.append(block.T @ seen)
        return xp.concatenate(parts, -2)

    def times(self, U: Array) -> Array:
        """`K U`."""
        parts = xp.split(U, np.cumsum([block.shape[1] for block in self.blocks[:-1]], dtype=int))
        total = self.blocks[0] @ parts[0]
        for block, rows, part in zip(self.blocks[1:], self.rows[1:], parts[1:], strict=True):
            image = block @ part
            total = total + image if rows is None else add_rows(total, rows, image)
        return total

    def full(self) -> Array:
        """`K`."""
        return self.times(xp.eye(self.width, dtype=self.blocks[0].dtype))

    def sketch(self) -> Array:
        """A few columns with about the same `K Kᵀ`, to estimate errors with."""
        mixture = probes(self.width, min(self.width, SKETCH_COLUMNS), self.blocks[0].dtype)
        return self.times(xp.asarray(mixture))


@pytree
class Problem:
    """The Gramian equations of a model with a non-singular `E`.

    Over all time they are `A P Eᵀ + E P Aᵀ + B Bᵀ = 0` and
    `Aᵀ Q E + Eᵀ Q A + Cᵀ C + Σ M_k P M_k = 0`. An interval limits their integral forms.
    """

    operator: Pencil
    B: Array
    C: Array
    M: tuple[LinearMap, ...]  # The quadratic terms that are present.
    supports: tuple[Array | None, ...]  # For each, the rows that it touches, or None for most.
    interval: Interval

    @classmethod
    def of(cls, model: Realization, interval: Interval) -> "Problem":
        terms = tuple(M for M in model.outputs.M if M is not None)
        C = model.outputs.for_balancing().C
        coupling_rows = None if model.kept is None else model.kept.coupling_rows()
        if coupling_rows is not None:
            C = xp.vstack([C, coupling_rows])
        return cls(model.pencil, model.B, C, terms, tuple(map(support, terms)), interval)

    @property
    def size(self) -> int:
        return self.operator.size

    @property
    def dtype(self) -> np.dtype:
        return self.B.dtype

    @property
    def is_observed(self) -> bool:
        """Whether there are any outputs. Without them, only `P` is wanted."""
        return bool(len(self.C) or self.M)

    def drive(self, Z: Array) -> Drive:
        """The right-hand side's factor for `Q`, given `P ≈ Z Zᵀ`."""
        blocks = [_image(M, Z, rows) for M, rows in zip(self.M, self.supports, strict=True)]
        return Drive((self.C.T, *blocks), (None, *self.supports))

    def observed_weight(self, P: Array) -> Array:
        """`Cᵀ C + Σ M_k P M_k`."""
        weight = self.C.T @ self.C
        if self.M:
            weight = weight + self.quadratic_weight(P)
        return weight

    def quadratic_weight(self, P: Array) -> Array:
        """`Σ M_k P M_k`."""
        sums = [M for M in self.M if isinstance(M, SumOfSquares) and M.F.shape[0] < len(P)]
        others = [M for M in self.M if not any(M is term for term in sums)]
        weight = sum((congruence(M, P) for M in others), xp.zeros_like(P))
        if not sums:
            return weight
        # With M = Fᵀ diag(w) F, each is Fᵀ (w F P Fᵀ w) F, and one product adds them all.
        factors = [dense(M.F) for M in sums]
        weighted = [M.weights[:, None] * F for M, F in zip(sums, factors, strict=True)]
        edges = np.cumsum([len(F) for F in factors[:-1]], dtype=int)
        images = xp.split(xp.vstack(weighted) @ P, edges)
        rows = [image @ wF.T @ F for image, wF, F in zip(images, weighted, factors, strict=True)]
        return weight + xp.vstack(factors).T @ xp.vstack(rows)


def sketched(K: Array) -> Array:
    """At most `SKETCH_COLUMNS` columns with about the same `K Kᵀ`."""
    width = K.shape[1]
    return K @ probes(width, min(width, SKETCH_COLUMNS), K.dtype)


def _image(M: LinearMap, Z: Array, rows: Array | None) -> Array:
    """These rows of a factor of `M Z Zᵀ M`."""
    if isinstance(M, SumOfSquares) and M.F.shape[0] < Z.shape[1]:  # It has fewer columns to give.
        F = computable(M.F)
        return F.T @ compress(M.weights[:, None] * (F @ Z))
    return rows_of_product(M, Z, rows)
