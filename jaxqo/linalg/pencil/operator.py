"""A pencil of stored matrices: apply, factor at a shift, solve, transpose."""

from collections.abc import Callable

import numpy as np

from jaxqo._support.arrays import Resident, compiled, is_on_host, lax, precise, xp
from jaxqo._support.placement import is_staged
from jaxqo._support.tracing import bucket, has_tracer, pytree, replace, static
from jaxqo._support.types import Array, PyTree, Real, Scalar
from jaxqo.linalg.pencil.layouts import (
    BandLayout,
    BlockLayout,
    DenseLayout,
    Layout,
    MeshLayout,
    SchurLayout,
    SparseLayout,
    Tiling,
)
from jaxqo.linalg.pencil.protocol import Pencil
from jaxqo.linalg.pencil.structure import aligned
from jaxqo.linalg.small import identity_like
from jaxqo.linalg.sparse.matrix import (
    Matrix,
    Pattern,
    StoredMatrix,
    Triplets,
    dense,
    is_symmetric,
    rescaled,
    to_scipy,
)


@pytree
class Operator:
    """`A` and `E` (`None` is the identity), both dense or both on one sparse pattern."""

    A: Matrix
    E: Matrix | None
    layout: Layout
    transposed: bool = static(default=False)

    @classmethod
    def of(
        cls, A: StoredMatrix, E: StoredMatrix | None = None, inspect: bool = False
    ) -> "Operator":
        """Build from stored matrices. See `aligned` for `inspect`."""
        matrices, layout = aligned([A] if E is None else [A, E], inspect)
        return cls(matrices[0], None if E is None else matrices[1], layout)

    @property
    def size(self) -> int:
        return self.A.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self.A.dtype

    @property
    def is_dense(self) -> bool:
        return isinstance(self.layout, DenseLayout)

    @property
    def is_block_diagonal(self) -> bool:
        return isinstance(self.layout, BlockLayout)

    @property
    def block_tiling(self) -> Tiling | None:
        return self.layout.tiling if isinstance(self.layout, BlockLayout) else None

    @property
    def factored_pattern(self) -> Pattern | None:
        """The pattern on which the host's sparse back end factors it, if it does."""
        if isinstance(self.layout, BandLayout):
            return self.layout.general.pattern
        if isinstance(self.layout, SparseLayout):
            return self.layout.pattern
        return None

    @property
    def is_banded(self) -> bool:
        return isinstance(self.layout, BandLayout)

    @property
    def has_sparse_factors(self) -> bool:
        return not (self.is_dense or self.is_block_diagonal)

    @property
    def is_definite(self) -> bool:
        return isinstance(self.layout, MeshLayout)

    @property
    def is_in_schur_form(self) -> bool:
        return isinstance(self.layout, SchurLayout)

    @property
    def has_mass(self) -> bool:
        return self.E is not None

    @property
    def T(self) -> "Operator":
        return replace(self, transposed=not self.transposed)

    def apply(self, X: Array) -> Array:
        return (self.A.T if self.transposed else self.A) @ X

    def mass(self, X: Array) -> Array:
        if self.E is None:
            return X
        return (self.E.T if self.transposed else self.E) @ X

    def solve_mass(self, X: Array) -> Array:
        return X if self.E is None else self.factor(1.0, 0.0).solve(X)

    unmass = solve_mass  # Users' solvers may call it by this name.

    def factor(self, shift: Scalar, step: Real = 1.0) -> "Resolvent":
        values = lax.stop_gradient(self.combination(shift, step))
        if is_on_host() and not (is_staged() and self.layout.suits_device(values.dtype)):
            factors = self.layout.factor(values)
        else:
            factors = _resident_factors(self.layout, values)
        return Resolvent(self, xp.asarray(shift, values.dtype), step, factors)

    def combination(self, shift: Scalar, step: Real) -> Array:
        """The values of `shift E − step A`, as the layout takes them."""
        dtype = xp.result_type(self.dtype, 1j) if xp.iscomplexobj(shift) else self.dtype
        A, E = (X.values if isinstance(X, Triplets) else X for X in (self.A, self.mass_matrix()))
        return xp.asarray(shift, dtype) * E - xp.asarray(step, self.dtype) * A

    def mass_matrix(self) -> Matrix:
        """`E`, stored like `A` even if it is the identity."""
        if self.E is not None:
            return self.E
        if isinstance(self.A, Triplets):
            return self.A.with_values(xp.asarray(self.A.rows == self.A.columns, self.dtype))
        return identity_like(self.A)

    def rescaled(self, left: Array, right: Array) -> "Operator":
        E = None if self.E is None else rescaled(self.E, left, right)
        return replace(self, A=rescaled(self.A, left, right), E=E)

    def densified(self) -> "Operator":
        E = None if self.E is None else dense(self.E)
        return replace(self, A=dense(self.A), E=E, layout=DenseLayout())

    def is_symmetric(self) -> bool:
        if isinstance(self.layout, MeshLayout):
            return True
        return not has_tracer(self) and all(is_symmetric(to_scipy(X)) for X in (self.A, self.E))


@pytree
class Resolvent:
    """`(shift E − step A)⁻¹`, factored once for plain, transposed and derivative solves."""

    operator: Operator
    shift: Array
    step: Real
    factors: PyTree

    @property
    def T(self) -> "Resolvent":
        return replace(self, operator=self.operator.T)

    def solve(self, X: Array) -> Array:
        """Solve for a block of columns. The derivative is that of the equation."""
        operator = self.operator
        flipped = operator.transposed
        if xp.iscomplexobj(X) and not xp.iscomplexobj(self.shift):  # The factors are real.
            real, imaginary = xp.split(self.solve(xp.hstack([X.real, X.imag])), 2, 1)
            return lax.complex(real, imaginary)
        solution: Array = lax.custom_linear_solve(
            precise(lambda X: self.shift * operator.mass(X) - self.step * operator.apply(X)),
            xp.asarray(X, self.shift.dtype),
            solve=lambda _, X: self._substitute(X, flipped),
            transpose_solve=lambda _, X: self._substitute(X, not flipped),
        )
        return solution

    @property
    def is_resident(self) -> bool:
        """Whether compiled code made the factors, and so must solve with them."""
        return isinstance(self.factors, Resident)

    def _substitute(self, X: Array, transpose: bool) -> Array:
        layout = self.operator.layout
        if not self.is_resident:
            return layout.solve(self.factors, X, transpose)
        if not is_on_host():
            return layout.solve(self.factors.arrays, X, transpose)
        columns = X.reshape(len(X), -1)
        width = columns.shape[1]
        padded = np.pad(columns, ((0, 0), (0, bucket(width) - width)))  # Few widths, few programs.
        return _resident_solve(layout, self.factors, padded, transpose)[:, :width].reshape(X.shape)


@compiled(compile_if=lambda *_: True)
def _resident_factors(layout: Layout, values: Array) -> Resident:
    return Resident(layout.factor(values))


@compiled(3, compile_if=lambda *_: True)
def _resident_solve(layout: Layout, factors: Resident, X: Array, transpose: bool) -> Array:
    return layout.solve(factors.arrays, X, transpose)


def rate_of_change(pencil: Pencil) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """The maps `E⁻¹` and `E⁻¹A` of a concrete pencil, prepared for many blocks of columns."""
    if not pencil.has_mass:
        return lambda X: X, pencil.apply
    E = pencil.E if isinstance(pencil, Operator) else None
    if isinstance(E, Triplets) and not E.values[E.rows != E.columns].any():
        diagonal = E.diagonal()[:, None]
        return lambda X: X / diagonal, lambda X: pencil.apply(X) / diagonal
    mass = pencil.factor(1.0, 0.0)
    return mass.solve, lambda X: mass.solve(pencil.apply(X))


def standard_form(operator: Pencil) -> tuple[Array, Array | None]:
    """`E⁻¹A` and `E⁻¹` as dense matrices; `None` stands for the identity."""
    operator = operator.densified()
    A = dense(operator.A)
    if operator.E is None:
        return A, None
    both = operator.solve_mass(xp.hstack([A, identity_like(A)]))
    return both[:, : len(A)], both[:, len(A) :]
