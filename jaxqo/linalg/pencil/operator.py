"""The pencil `(A, E)` as solvers see it: apply, factor at a shift, solve, transpose."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqo._support.tracing import evolve, has_tracer, precise, pytree, static
from jaxqo.linalg.pencil.layouts import DenseLayout, Layout
from jaxqo.linalg.pencil.structure import recognise
from jaxqo.linalg.small import identity_like
from jaxqo.linalg.sparse.backends import is_symmetric
from jaxqo.linalg.sparse.matrix import (
    Matrix,
    SparseMatrix,
    Triplets,
    accumulate,
    computable,
    dense,
    on_host,
    rescaled,
)


@pytree
class Operator:
    """`A` and `E` (`None` is the identity), both dense or both on one sparse pattern."""

    A: Matrix
    E: Matrix | None
    layout: Layout
    transposed: bool = static(default=False)

    @classmethod
    def of(cls, A: Any, E: Any = None, inspect: bool = False) -> "Operator":
        """Build from stored matrices.

        With `inspect`, a dense array that is mostly zero counts as sparse. That would lose the
        derivatives of its zeros, so traced calls must not ask for it.
        """
        matrices = [A] if E is None else [A, E]
        if inspect:
            matrices = [sparse_if_thin(matrix) for matrix in matrices]
        if all(isinstance(matrix, SparseMatrix) for matrix in matrices):
            pattern, slots, layout = recognise(*(matrix.pattern for matrix in matrices))
            if not isinstance(layout, DenseLayout):
                spread = [
                    Triplets(
                        accumulate(_known(matrix.values), where, len(pattern.rows)),
                        pattern.rows,
                        pattern.columns,
                        pattern.size,
                    )
                    for matrix, where in zip(matrices, slots, strict=True)
                ]
                return cls(spread[0], None if E is None else spread[1], layout)
        return cls(_full(A), None if E is None else _full(E), DenseLayout())

    @property
    def size(self) -> int:
        return self.A.size if isinstance(self.A, Triplets) else self.A.shape[-1]

    @property
    def T(self) -> "Operator":
        """The dual pencil `(Aᵀ, Eᵀ)`."""
        return evolve(self, transposed=not self.transposed)

    def apply(self, X: Array) -> Array:
        """`A X`."""
        return (self.A.T if self.transposed else self.A) @ X

    def mass(self, X: Array) -> Array:
        """`E X`."""
        return X if self.E is None else (self.E.T if self.transposed else self.E) @ X

    def unmass(self, X: Array) -> Array:
        """`E⁻¹ X`."""
        return X if self.E is None else self.factor(1.0, 0.0).solve(X)

    def factor(self, shift: Any, step: Any = 1.0) -> "Resolvent":
        """Factor `shift E − step A`. The shift may be complex."""
        values = lax.stop_gradient(self.combination(shift, step))
        return Resolvent(self, jnp.asarray(shift, values.dtype), step, self.layout.factor(values))

    def combination(self, shift: Any, step: Any) -> Array:
        """The values of `shift E − step A`, as the layout takes them."""
        if isinstance(self.A, Triplets):
            E = self.E.values if isinstance(self.E, Triplets) else self.A.rows == self.A.columns
            return shift * jnp.asarray(E, self.A.values.dtype) - step * self.A.values
        return shift * (identity_like(self.A) if self.E is None else self.E) - step * self.A

    def rescaled(self, left: Array, right: Array) -> "Operator":
        """The pencil `diag(left) (A, E) diag(right)`. Without `E`, `left` must be `1 / right`."""
        E = None if self.E is None else rescaled(self.E, left, right)
        return evolve(self, A=rescaled(self.A, left, right), E=E)

    def densified(self) -> "Operator":
        """The same pencil with dense matrices."""
        E = None if self.E is None else dense(self.E)
        return evolve(self, A=dense(self.A), E=E, layout=DenseLayout())

    def is_symmetric(self) -> bool:
        """Whether `A` and `E` are known to be symmetric."""
        return not has_tracer(self) and all(is_symmetric(on_host(X)) for X in (self.A, self.E))


@pytree
class Resolvent:
    """`(shift E − step A)⁻¹`, factored once for plain, transposed and derivative solves."""

    operator: Operator
    shift: Array
    step: Any
    factors: Any

    @property
    def T(self) -> "Resolvent":
        return evolve(self, operator=self.operator.T)

    def solve(self, X: Array) -> Array:
        """Solve for a block of columns. The derivative is that of the equation."""
        operator, flipped = self.operator, self.operator.transposed
        return lax.custom_linear_solve(
            precise(lambda X: self.shift * operator.mass(X) - self.step * operator.apply(X)),
            X.astype(self.shift.dtype),
            solve=lambda _, X: operator.layout.solve(self.factors, X, flipped),
            transpose_solve=lambda _, X: operator.layout.solve(self.factors, X, not flipped),
        )


def sparse_if_thin(matrix: Any) -> Any:
    """A known dense matrix as a sparse one, if it is sizeable and nearly all zero."""
    if isinstance(matrix, SparseMatrix) or len(matrix) < 100:
        return matrix
    array = np.asarray(matrix)
    if np.count_nonzero(array) > 0.05 * array.size:
        return matrix
    rows, columns = np.nonzero(array)
    return SparseMatrix.from_entries(array[rows, columns], rows, columns, len(array))


def _known(values: Any) -> Any:
    return values if has_tracer(values) else np.asarray(values)


def _full(matrix: Any) -> Array:
    if isinstance(matrix, SparseMatrix) and not has_tracer(matrix):
        return jnp.asarray(np.asarray(matrix))
    return dense(computable(matrix))
