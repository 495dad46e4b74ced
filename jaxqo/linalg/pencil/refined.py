"""Solve with a sum of matrices whatever its units, and say how well that went."""

from collections.abc import Sequence
from typing import cast

import numpy as np
import scipy.linalg

from jaxqo._support.arrays import is_on_host, lax, on_host, precise, xp
from jaxqo._support.tracing import evolve, pytree, with_slope
from jaxqo._support.types import Array, Foreign, PyTree, Scalar
from jaxqo.linalg.dense.accurate import Sliced
from jaxqo.linalg.pencil.layouts import Layout
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.pencil.protocol import Inverse, Pencil
from jaxqo.linalg.pencil.structure import aligned
from jaxqo.linalg.small import column_norms, epsilon, frobenius, nonzero, power_of_two
from jaxqo.linalg.sparse.matrix import (
    Matrix,
    SparseMatrix,
    StoredMatrix,
    Triplets,
    entrywise,
    rescaled,
    row_maxima,
)

_SWEEPS = 4  # Of Ruiz's equilibration, each of which halves the spread of the exponents.
_MOST_REFINEMENTS = 8
_DOMINANT = 0.501  # A diagonal with over half of each row makes a matrix regular.
_SMALLEST_ITERATED, _MOST_ITERATIONS = 2000, 100  # Beyond either, factoring is the cheaper test.
_EVEN = 16  # A spread of row sums that needs no equilibration.


@pytree
class MatrixSum:
    """`Σ c_k X_k` for fixed real matrices and any coefficients, such as `K + s D + s² M`."""

    matrices: tuple[Matrix, ...]
    layout: Layout

    @classmethod
    def of(cls, matrices: Sequence[StoredMatrix], inspect: bool) -> "MatrixSum":
        together, layout = aligned(matrices, inspect)
        return cls(tuple(together), layout)

    def solve(self, coefficients: Array, B: Array) -> tuple[Array, Array]:
        """The solution, and the size of its last correction relative to it.

        Rows and columns are equilibrated. Residuals come from the separate terms, in extended
        precision, since adding a small mass to a large stiffness already loses its digits.
        """

        def combined(*values: Array) -> Array:
            terms = [c * X for c, X in zip(coefficients, values, strict=True)]
            return cast(Array, sum(terms[1:], terms[0]))

        whole = entrywise(combined, *self.matrices)
        left, right = equilibration(lax.stop_gradient(whole))
        scaled = rescaled(lax.stop_gradient(whole), left, right)
        factors = self.layout.factor(scaled.values if isinstance(scaled, Triplets) else scaled)

        def solve(X: Array, transpose: bool = False) -> Array:
            before, after = (right, left) if transpose else (left, right)
            return after[:, None] * self.layout.solve(factors, before[:, None] * X, transpose)

        B = xp.asarray(B, scaled.dtype)
        first = lax.custom_linear_solve(
            precise(whole.__matmul__), B, lambda _, X: solve(X), lambda _, X: solve(X, True)
        )
        if is_on_host():  # Where rounding is harmless, a plain residual shows that.
            change = solve(B - whole @ first)
            size = (
                column_norms(change / right[:, None])
                / nonzero(column_norms(first / right[:, None]))
            ).max()
            if size < epsilon(B.dtype) ** 0.8:
                return first + change, size
        weights, target = lax.stop_gradient((coefficients, B))
        terms = [Sliced.of(rescaled(X, left, right)) for X in self.matrices]

        def refine(state: PyTree) -> PyTree:
            X, _, count = state
            unit = X / right[:, None]
            images = [c * term.times(unit)[0] for c, term in zip(weights, terms, strict=True)]
            change = solve(target - sum(images[1:], images[0]) / left[:, None])
            size = (column_norms(change / right[:, None]) / nonzero(column_norms(unit))).max()
            return X + change, size, count + 1

        enough = epsilon(B.dtype) ** 0.5
        X, size, _ = lax.while_loop(
            lambda state: (state[1] > enough) & (state[2] < _MOST_REFINEMENTS),
            refine,
            (lax.stop_gradient(first), xp.ones((), right.dtype), 0),
        )
        return with_slope(X, first), size


def solve_at(pencil: Pencil, point: Scalar, B: Array) -> tuple[Array, Array]:
    """`(point E − A)⁻¹ B`, and how much rounding of the pencil's entries could change it."""
    if not isinstance(pencil, Operator):
        X = pencil.factor(point).solve(B)
        return X, 0 * frobenius(lax.stop_gradient(X))
    both = MatrixSum((pencil.A, pencil.mass_matrix()), pencil.layout)
    weights = xp.asarray([-1, point], pencil.dtype)
    X, error = both.solve(weights, B)
    fixed, last = lax.stop_gradient((both, X[:, -1:]))
    shaken = entrywise(abs, fixed.matrices[0]) @ xp.abs(last) * epsilon(pencil.dtype)
    return X, error + frobenius(fixed.solve(weights, shaken)[0]) / nonzero(frobenius(last))


def equilibration(matrix: Matrix) -> tuple[Array, Array]:
    """Powers of two for rows and columns that bring the largest entry of each near 1."""
    sizes = entrywise(abs, matrix)
    left = right = xp.ones(matrix.shape[0], sizes.dtype)
    for _ in range(_SWEEPS):
        scaled = rescaled(sizes, left, right)
        flipped = (
            evolve(scaled, rows=scaled.columns, columns=scaled.rows)
            if isinstance(scaled, Triplets)
            else scaled.T
        )
        left = left / power_of_two(xp.sqrt(row_maxima(scaled)))
        right = right / power_of_two(xp.sqrt(row_maxima(flipped)))
    return left, right


def is_singular(matrix: Foreign) -> bool:
    """Whether a known matrix is singular to working precision, whatever its units."""
    eps, size = np.finfo(matrix.dtype).eps, matrix.shape[0]
    matrix = matrix.astype(np.float64)
    for _ in range(2 * _SWEEPS):
        sums = [np.ravel(abs(matrix).sum(axis=axis)) for axis in (1, 0)]
        if min(total.min() for total in sums) == 0:
            return True
        if np.all(abs(matrix.diagonal()) > _DOMINANT * sums[0]):
            return False
        if max(total.max() / total.min() for total in sums) < _EVEN:
            matrix = matrix / sums[0].max()
            break
        left, right = (scipy.sparse.diags_array(total**-0.5) for total in sums)
        matrix = left @ matrix @ right
    x = np.random.default_rng(0).normal(size=(size, 1))
    if scipy.sparse.issparse(matrix) and size > _SMALLEST_ITERATED:
        # Only a regular matrix lets a random right-hand side be met, as a mass matrix quickly does.
        goal = 1e-3 / size
        y = scipy.sparse.linalg.cg(matrix, x, rtol=goal / 2, maxiter=_MOST_ITERATIONS)[0]
        if np.linalg.norm(matrix @ y - x[:, 0]) <= goal * np.linalg.norm(x):
            return False
    with on_host():
        held = SparseMatrix.from_scipy(matrix) if scipy.sparse.issparse(matrix) else matrix
        inverse: Inverse = Operator.of(held).factor(0.0)
        for side in (inverse, inverse.T):
            x = np.asarray(side.solve(x / np.linalg.norm(x)))
    return not np.linalg.norm(x) * eps < 0.1
