"""Pencils that are defined through another one, and have no matrices of their own."""

import abc

import numpy as np

from jaxqo._support.arrays import xp
from jaxqo._support.tracing import pytree, replace
from jaxqo._support.types import Array, Real, Scalar
from jaxqo.linalg.pencil.layouts import DenseLayout
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.pencil.protocol import Inverse, Pencil
from jaxqo.linalg.small import safe_divisor
from jaxqo.linalg.sparse.matrix import entrywise


@pytree
class Implicit(abc.ABC):
    """The part of `Pencil` that follows from `apply`, `mass` and `solve`."""

    inner: Pencil

    layout = None
    has_mass = True
    is_dense = False
    is_block_diagonal = False
    block_tiling = None
    is_banded = False
    is_definite = False
    has_sparse_factors = True
    is_in_schur_form = False

    @property
    def size(self) -> int:
        return self.inner.size

    @property
    def dtype(self) -> np.dtype:
        return self.inner.dtype

    @property
    @abc.abstractmethod
    def T(self) -> "Implicit": ...

    @abc.abstractmethod
    def apply(self, X: Array) -> Array: ...

    @abc.abstractmethod
    def mass(self, X: Array) -> Array: ...

    @abc.abstractmethod
    def solve(self, inner: Inverse, shift: Scalar, step: Real, X: Array) -> Array:
        """`(shift E − step A)⁻¹ X`, from what `inner_factor` gave."""

    def inner_factor(self, shift: Scalar, step: Real) -> Inverse:
        """The factorisation of the inner pencil that `solve` needs."""
        return self.inner.factor(shift, step)

    def solve_mass(self, X: Array) -> Array:
        return self.factor(1.0, 0.0).solve(X)

    def factor(self, shift: Scalar, step: Real = 1.0) -> "ImplicitInverse":
        dtype = xp.result_type(self.dtype, 1j) if xp.iscomplexobj(shift) else self.dtype
        shift = xp.asarray(shift, dtype)
        step = xp.asarray(step, self.dtype)
        return ImplicitInverse(self, self.inner_factor(shift, step), shift, step)

    def rescaled(self, left: Array, right: Array) -> Pencil:
        return Scaled(self, left[:, None], right[:, None])

    def densified(self) -> Operator:
        identity = xp.eye(self.size, dtype=self.dtype)
        return Operator(self.apply(identity), self.mass(identity), DenseLayout())

    def is_symmetric(self) -> bool:
        return False


@pytree
class ImplicitInverse:
    """`(shift E − step A)⁻¹` of an implicit pencil, through factors of its inner one."""

    operator: Implicit
    inner: Inverse
    shift: Array
    step: Array

    @property
    def T(self) -> "ImplicitInverse":
        return replace(self, operator=self.operator.T, inner=self.inner.T)

    def solve(self, X: Array) -> Array:
        return self.operator.solve(self.inner, self.shift, self.step, X)


@pytree
class Scaled(Implicit):
    """`diag(left) (A, E) diag(right)`, with the diagonals as columns."""

    left: Array
    right: Array

    @property
    def T(self) -> "Scaled":
        return Scaled(self.inner.T, self.right, self.left)

    def apply(self, X: Array) -> Array:
        return self.left * self.inner.apply(self.right * X)

    def mass(self, X: Array) -> Array:
        return self.left * self.inner.mass(self.right * X)

    def solve_mass(self, X: Array) -> Array:
        return self.inner.solve_mass(X / self.left) / self.right

    def solve(self, inner: Inverse, shift: Scalar, step: Real, X: Array) -> Array:
        return inner.solve(X / self.left) / self.right


@pytree
class Cayley(Implicit):
    """`(A − E, A + E)`, whose poles are `(z − 1) / (z + 1)` for the poles `z` of `(A, E)`."""

    @property
    def T(self) -> "Cayley":
        return Cayley(self.inner.T)

    def apply(self, X: Array) -> Array:
        return self.inner.apply(X) - self.inner.mass(X)

    def mass(self, X: Array) -> Array:
        return self.inner.apply(X) + self.inner.mass(X)

    def inner_factor(self, shift: Scalar, step: Real) -> Inverse:
        turn = _phase(step - shift)  # A step must be real, so its phase is taken out.
        return self.inner.factor((shift + step) / turn, xp.real((step - shift) / turn))

    def solve(self, inner: Inverse, shift: Scalar, step: Real, X: Array) -> Array:
        return inner.solve(X) / _phase(step - shift)


def _phase(z: Scalar) -> Scalar:
    """`z / |z|` for a complex type, and 1 for zero or a real type."""
    if not xp.iscomplexobj(z):
        return 1.0
    return safe_divisor(xp.asarray(z)) / safe_divisor(xp.abs(z))


def cayley_pencil(pencil: Pencil) -> Pencil:
    """`(A − E, A + E)`, with stored matrices if the given pencil has them."""
    if not isinstance(pencil, Operator):
        return Cayley(pencil)
    both = (pencil.A, pencil.mass_matrix())
    return replace(pencil, A=entrywise(xp.subtract, *both), E=entrywise(xp.add, *both))


@pytree
class Deflated(Implicit):
    """The pencil with the poles of one invariant subspace moved to `pole`.

    `right` and `left` span it on either side, with `leftᵀ E right = I`.
    """

    right: Array
    left: Array
    pole: Array

    @property
    def T(self) -> "Deflated":
        return Deflated(self.inner.T, self.left, self.right, self.pole)

    def outside(self, X: Array) -> Array:
        """States without their part in the subspace."""
        return X - self.right @ (self.left.T @ self.inner.mass(X))

    def outside_equations(self, X: Array) -> Array:
        """Right-hand sides without their part in the subspace."""
        return X - self.inner.mass(self.right) @ (self.left.T @ X)

    def apply(self, X: Array) -> Array:
        rest = self.outside(X)
        return self.outside_equations(self.inner.apply(rest)) + self.pole * self.mass(X - rest)

    def mass(self, X: Array) -> Array:
        return self.inner.mass(X)

    def solve_mass(self, X: Array) -> Array:
        return self.inner.solve_mass(X)

    def solve(self, inner: Inverse, shift: Scalar, step: Real, X: Array) -> Array:
        inside = self.right @ (self.left.T @ X) / (shift - step * self.pole)
        return self.outside(inner.solve(self.outside_equations(X))) + inside
