"""The Laguerre series of the response, on one factorisation."""

from typing import Any

import jax
import numpy as np

from jaxqo._support.arrays import checkpoint, compiled, lax, xp
from jaxqo._support.checks import checked_tolerance, optional_count, positive, require_memory
from jaxqo._support.tracing import bucket, held_fixed, pytree, replace, set_fields, static
from jaxqo._support.types import Array, DType, Real
from jaxqo.errors import OptionError, warn
from jaxqo.linalg.dense.factors import (
    at_most_square,
    compress,
    keep_columns,
    numerical_rank,
    principal_rotation,
)
from jaxqo.linalg.flow import has_many_blocks, laguerre_coefficients
from jaxqo.linalg.pencil.operator import Resolvent
from jaxqo.linalg.pencil.protocol import Inverse
from jaxqo.linalg.small import epsilon, frobenius, side_by_side
from jaxqo.solvers.base import BuiltIn, Solution
from jaxqo.solvers.laguerre.plan import choose_series, series_errors
from jaxqo.solvers.laguerre.weights import input_mixing, laguerre_weights
from jaxqo.solvers.problem import Drive, Problem

_DEFAULT_MAX_TERMS = 512
_WIDE = 128  # Columns of Z beyond which compressing it pays.
_SPARE_COLUMNS = 4  # Beyond the numerical rank, so that a plan serves nearby data.
_SQUARE_ARRAYS = 16  # Of N² entries: the weights are 2N × 2N, and their QR factors as large.
_COEFFICIENT_ARRAYS = 5  # Of n N m entries: 2N coefficients, side by side as well, and Z.


@pytree
class Laguerre(BuiltIn):
    """`e^{At} B ≈ e^{σt} Σ_{i<N} F_i φ_i(t)`, so that `P ≈ F (D̄ ⊗ I) Fᵀ`.

    The `φ_i` are the Laguerre functions of scale `α`, and `D̄` is their Gram matrix on the
    interval. The cost is one factorisation and about `5N` solves. `Laguerre(alpha, terms)` is
    the method of Song et al.; if either is left out, all that is missing is chosen to meet `tol`.

    Args:
        alpha: The scale `α > 0`, in 1/s. Differentiable.
        terms: The number of terms `N`.
        damping: `σ ≥ 0`, for finite time intervals only (Weeks' method). Differentiable.
        tol: The relative error allowed in the Gramians.
        max_terms: The budget when `terms` is chosen.
        rank: How many columns of `Z` to keep; by default all that matter.
    """

    alpha: Real | None = None
    terms: int | None = static(default=None)
    damping: Real | None = None
    tol: float | None = static(default=None, kw_only=True)
    max_terms: int | None = static(default=None, kw_only=True)
    rank: int | None = static(default=None, kw_only=True)

    stalls_by_itself = True
    advice = (
        "Leave alpha and terms out to have them chosen. If that was done, the series converges too "
        "slowly on this model; use RationalKrylov() or solver=None."
    )

    def __post_init__(self) -> None:
        set_fields(
            self,
            alpha=positive("alpha", self.alpha),
            damping=positive("damping", self.damping, allow_zero=True),
            tol=checked_tolerance(self.tol),
            terms=optional_count("terms", self.terms),
            max_terms=optional_count("max_terms", self.max_terms),
            rank=optional_count("rank", self.rank),
        )
        self._require_memory(coefficient_size=0, dtype=np.float32)  # The least for any model.

    @property
    def planned(self) -> bool:
        return self.alpha is not None and self.terms is not None

    def run(self, problem: Problem) -> Solution:
        assert self.terms is not None
        alpha, damping = self.scales(problem)
        factors, error = _run(problem, alpha, damping, self.terms, self.rank)
        return Solution(factors, error, self)

    def solve(self, problem: Problem) -> Solution:
        plan = self._with_series(problem)._with_rank(problem)
        solution = plan.run(problem)
        if not np.isfinite(solution.error):
            assert plan.alpha is not None
            moved = replace(plan, alpha=1.05 * float(plan.alpha)).run(problem)
            if np.isfinite(moved.error):
                warn(f"alpha = {plan.alpha} hits a pole, so it was raised by 5 %.")
                return moved
        return solution

    def _with_series(self, problem: Problem) -> "Laguerre":
        """The solver with `alpha`, `terms` and `damping` chosen, unless the first two are given."""
        if self.planned:
            return self
        alpha, damping = self.scales(problem)
        budget = self.max_terms or _DEFAULT_MAX_TERMS
        tol = self.tolerance(problem.dtype)
        alpha, terms, damping = choose_series(problem, alpha, damping, self.terms, budget, tol)
        return replace(self, alpha=alpha, terms=terms, damping=damping)

    def _with_rank(self, problem: Problem) -> "Laguerre":
        """The solver with `rank` chosen, where `Z` is wide enough to gain from that."""
        assert self.terms is not None
        if self.rank is not None or self.terms * problem.B.shape[1] <= _WIDE:
            return self
        alpha, damping = self.scales(problem)
        Z = _compressed_factor(problem, alpha, damping, self.terms)
        rank = numerical_rank(Z, epsilon(problem.dtype) ** 0.5)
        return replace(self, rank=bucket(rank + _SPARE_COLUMNS))

    def _require_memory(self, coefficient_size: int, dtype: DType) -> None:
        terms = self.terms or 0
        entries = _SQUARE_ARRAYS * terms**2 + _COEFFICIENT_ARRAYS * terms * coefficient_size
        remedy = "Pass fewer terms, or leave them out to have them chosen."
        require_memory(f"Laguerre with {terms} terms", entries, dtype, remedy)

    def scales(self, problem: Problem) -> tuple[Any, Any]:
        """`alpha` and `damping` in the problem's type, once they are known to suit it."""
        self._require_memory(problem.B.size, problem.dtype)
        if self.damping is not None and problem.interval.needs_stability:
            raise OptionError("damping needs a finite time interval; leave it out here.")
        if any(map(np.ndim, jax.tree.leaves((self.alpha, self.damping)))):
            raise OptionError("alpha and damping must be single numbers; use jax.vmap for several.")
        given = (self.alpha, self.damping)
        alpha, damping = jax.tree.map(lambda x: xp.asarray(x, problem.dtype), given)
        return alpha, damping


@pytree
class Hankel:
    """Laguerre factors, with `Y` left unformed.

    Since `A_i A_j B = (F_{i+j} − F_{i+j+1}) / √(2α)`, the matrix `Yᵀ E Z` is a weighted block
    Hankel matrix of the moments `Kᵀ F_k`.
    """

    resolvent: Inverse
    alpha: Array
    weights: Array  # (N, N)
    mixing: Array  # (N, m, rank), which makes Z from the coefficients.
    moments: Array  # (2N, columns of K, m)
    drive: Drive
    Z: Array
    dual_size: Array  # About ‖Y‖.

    def extent(self) -> Array:
        return self.dual_size * frobenius(self.resolvent.operator.mass(self.Z))

    def cross(self) -> Array:
        terms = len(self.weights)
        differences = (self.moments[:-1] - self.moments[1:]) / xp.sqrt(2 * self.alpha)

        def block_row(i: Array) -> Array:
            window = lax.dynamic_slice_in_dim(differences, i, terms)
            return xp.tensordot(window, self.mixing, ([0, 2], [0, 1]))

        rows = lax.map(block_row, xp.arange(terms))
        return xp.tensordot(self.weights.T, rows, 1).reshape(-1, rows.shape[-1])

    @compiled(compile_if=lambda self, left, _: _is_compiled(self.resolvent))
    def lift(self, left: Array, right: Array) -> tuple[Array, Array]:
        """`Y left` by Horner's rule in the dual Cayley transform, and `Z right`."""
        dual = self.resolvent.T
        rank = left.shape[1]
        parts = xp.tensordot(self.weights, left.reshape(len(self.weights), -1, rank), 1)

        def horner(W: Array, part: Array) -> tuple[Array, None]:
            source = self.drive.times(xp.sqrt(2 * self.alpha) * part)
            return W + dual.solve(source - 2 * self.alpha * dual.operator.mass(W)), None

        start = xp.zeros((len(self.Z), rank), left.dtype)
        W, _ = lax.scan(checkpoint(horner, prevent_cse=False), start, parts, reverse=True)
        return W, self.Z @ right

    def controllability(self) -> Array:
        return self.Z

    def observability(self) -> Array:
        F = laguerre_coefficients(
            self.resolvent.T, self.alpha, self.drive.full(), len(self.weights)
        )
        return at_most_square(side_by_side(xp.tensordot(self.weights.T, F, 1)))


def _is_compiled(resolvent: Inverse) -> bool:
    on_device = isinstance(resolvent, Resolvent) and resolvent.is_resident
    return on_device or has_many_blocks(resolvent.operator)


def _expand(
    problem: Problem, alpha: Array, damping: Array | None, terms: int
) -> tuple[Inverse, Array, Array, Array]:
    """The resolvent, `2N` coefficients, weights for all of them, and square weights for `N`."""
    resolvent = problem.operator.factor(alpha if damping is None else alpha + damping)
    F = laguerre_coefficients(resolvent, alpha, problem.B, 2 * terms)
    longer = laguerre_weights(problem.interval, 2 * terms, alpha, damping)
    rotation = xp.linalg.qr(held_fixed(longer[:terms].T))[0]  # It leaves L Lᵀ as it is.
    return resolvent, F, longer, longer[:terms] @ rotation


@compiled(3, stage=True)
def _compressed_factor(problem: Problem, alpha: Array, damping: Array | None, terms: int) -> Array:
    _, F, _, weights = _expand(problem, alpha, damping, terms)
    mixing = input_mixing(problem.interval, terms, alpha, problem.B.shape[1])
    if mixing is not None:
        return compress(side_by_side(F[:terms]) @ mixing)
    return compress(side_by_side(xp.tensordot(weights.T, F[:terms], 1)))


@compiled(3, 4, stage=True)
def _run(
    problem: Problem, alpha: Array, damping: Array | None, terms: int, rank: int | None
) -> tuple[Hankel, Array]:
    resolvent, F, longer, weights = _expand(problem, alpha, damping, terms)
    size, inputs = problem.B.shape
    mixing = input_mixing(problem.interval, terms, alpha, inputs)
    if mixing is None:
        mixing = xp.kron(weights, xp.eye(inputs, dtype=problem.dtype))
    Z = side_by_side(F[:terms]) @ mixing
    dropped: Array = xp.zeros((), problem.dtype)
    if min(size, rank or size) < terms * inputs:
        rotation = principal_rotation(Z)
        Z, dropped = keep_columns(Z @ rotation, rank)
        mixing = mixing @ rotation[:, :rank]
    drive = problem.drive(Z)
    moments = drive.observe(side_by_side(F)).reshape(-1, 2 * terms, inputs).swapaxes(0, 1)
    errors, dual_size = series_errors(resolvent, alpha, F, drive, longer, [terms])
    mixing = mixing.reshape(terms, inputs, -1)
    factors = Hankel(resolvent, alpha, weights, mixing, moments, drive, Z, dual_size)
    return factors, errors[0] + dropped
