"""What a solver may ask of a pencil `(A, E)`. It is the same on the host and on a device."""

from typing import Protocol

import numpy as np

from jaxqo._support.types import Array, Real, Scalar
from jaxqo.linalg.pencil.layouts import Layout, Tiling
from jaxqo.linalg.sparse.matrix import Matrix


class Pencil(Protocol):
    """A square pencil with a non-singular `E`, whose matrices need not be stored."""

    @property
    def size(self) -> int: ...

    @property
    def dtype(self) -> np.dtype: ...

    @property
    def layout(self) -> Layout | None:
        """How it is factored, or `None` if it has no matrices of its own."""

    @property
    def is_dense(self) -> bool:
        """Whether it is held as dense matrices."""

    @property
    def is_block_diagonal(self) -> bool:
        """Whether it consists of small, uncoupled blocks, so that work is linear in its size."""

    @property
    def block_tiling(self) -> Tiling | None:
        """How its states are grouped into blocks, or `None` unless it is block-diagonal."""

    @property
    def is_banded(self) -> bool:
        """Whether it is sparse with a narrow band, so that its factors are quick to make."""

    @property
    def has_sparse_factors(self) -> bool:
        """Whether the host may solve with it through the cache of sparse factorisations."""

    @property
    def is_definite(self) -> bool:
        """Whether `E` and `−A` are taken to be positive definite, so that Cholesky factors do."""

    @property
    def is_in_schur_form(self) -> bool:
        """Whether it is dense and block upper triangular, with its poles on the diagonal."""

    @property
    def has_mass(self) -> bool:
        """Whether `E` may differ from the identity."""

    @property
    def T(self) -> "Pencil":
        """The dual pencil `(Aᵀ, Eᵀ)`."""

    def apply(self, X: Array) -> Array:
        """`A X`."""

    def mass(self, X: Array) -> Array:
        """`E X`."""

    def solve_mass(self, X: Array) -> Array:
        """`E⁻¹ X`."""

    def factor(self, shift: Scalar, step: Real = 1.0) -> "Inverse":
        """Factor `shift E − step A`. The shift may be complex."""

    def rescaled(self, left: Array, right: Array) -> "Pencil":
        """`diag(left) (A, E) diag(right)`. Without `E`, `left` must be `1 / right`."""

    def densified(self) -> "MatrixPencil":
        """The same pencil with dense matrices."""

    def is_symmetric(self) -> bool:
        """Whether `A` and `E` are known to be symmetric."""


class MatrixPencil(Pencil, Protocol):
    """A pencil that holds its matrices. `Operator` implements it."""

    @property
    def A(self) -> Matrix: ...

    @property
    def E(self) -> Matrix | None:
        """`None` is the identity."""

    @property
    def transposed(self) -> bool:
        """Whether the pencil is `(Aᵀ, Eᵀ)` for the matrices that it holds."""

    def mass_matrix(self) -> Matrix:
        """`E`, stored like `A` even if it is the identity."""

    def combination(self, shift: Scalar, step: Real) -> Array:
        """The values of `shift E − step A`, as the layout takes them."""


class Inverse(Protocol):
    """`(shift E − step A)⁻¹`, factored once for plain, transposed and derivative solves."""

    @property
    def operator(self) -> Pencil: ...

    @property
    def T(self) -> "Inverse": ...

    def solve(self, X: Array) -> Array:
        """Solve for a block of columns. The derivative is that of the equation."""
