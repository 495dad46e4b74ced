"""A system and an interval as solvers see them: an operator, in well-scaled states."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqo._support.tracing import evolve, is_traced, precise, pytree
from jaxqo.intervals import Interval, working_interval
from jaxqo.linalg.pencil.layouts import BandLayout, SparseLayout
from jaxqo.linalg.pencil.operator import Operator, sparse_if_thin
from jaxqo.linalg.pencil.scaling import Units, equation_scale, state_scale, symmetric_scale
from jaxqo.linalg.small import nonzero, probes
from jaxqo.linalg.sparse.matrix import Matrix, SparseMatrix, computable, rescaled
from jaxqo.models.system import LQOSystem, quadratic_terms


@pytree
class Drive:
    """`K = [Cᵀ, M₁ Z, …]`, which is to `Q` what `B` is to `P`. Zero rows are not stored."""

    blocks: tuple[Array, ...]
    rows: tuple[Any, ...]

    @property
    def width(self) -> int:
        return sum(block.shape[1] for block in self.blocks)

    def observe(self, X: Array) -> Array:
        """`Kᵀ X`, for `X` of shape `(..., n, w)`."""
        parts = [
            block.T @ (X if rows is None else X[..., rows, :])
            for block, rows in zip(self.blocks, self.rows, strict=True)
        ]
        return jnp.concatenate(parts, -2)

    def times(self, U: Array) -> Array:
        """`K U`."""
        parts = jnp.split(U, np.cumsum([block.shape[1] for block in self.blocks[:-1]], dtype=int))
        total = self.blocks[0] @ parts[0]
        for block, rows, part in zip(self.blocks[1:], self.rows[1:], parts[1:], strict=True):
            total = total + block @ part if rows is None else total.at[rows].add(block @ part)
        return total

    def full(self) -> Array:
        """`K`."""
        return self.times(jnp.eye(self.width, dtype=self.blocks[0].dtype))

    def sketch(self) -> Array:
        """A few columns with about the same `K Kᵀ`, to judge errors by."""
        return self.times(jnp.asarray(probes(self.width, min(self.width, 4), self.blocks[0].dtype)))


@pytree
class Problem:
    """The Gramian equations in the states `x / units.states`."""

    operator: Operator
    B: Array
    C: Array
    M: tuple[Matrix, ...]  # The quadratic terms that are present.
    supports: tuple[Any, ...]  # For each, the rows that it touches, or None for most.
    interval: Interval
    units: Units

    @classmethod
    def of(cls, system: LQOSystem, interval: Any) -> "Problem":
        """Recognise structure and balance the states."""
        known = not is_traced(system, interval)
        operator = Operator.of(system.A, system.E, inspect=known)
        terms = [M for M in quadratic_terms(system) if M is not None]
        terms = [sparse_if_thin(M) for M in terms] if known else terms
        problem = cls(
            operator,
            system.B,
            system.C,
            tuple(map(computable, terms)),
            tuple(map(_support, terms)),
            working_interval(interval, system.dtype),
            Units(*np.ones((2, system.order), system.dtype)),
        )
        # Balancing cannot improve a coupled symmetric pencil, and would hide its symmetry.
        symmetric = (
            isinstance(operator.layout, BandLayout | SparseLayout) and operator.is_symmetric()
        )
        units = _units(problem, symmetric)
        if known and all(np.all(np.asarray(scale) == 1) for scale in jax.tree.leaves(units)):
            return problem
        return _rescaled(problem, units)

    @property
    def size(self) -> int:
        return self.operator.size

    @property
    def dtype(self) -> np.dtype:
        return self.B.dtype

    def drive(self, Z: Array) -> Drive:
        """The right-hand side's factor for `Q`, given `P ≈ Z Zᵀ`."""
        blocks = [
            M @ Z if rows is None else (M @ Z)[rows]
            for M, rows in zip(self.M, self.supports, strict=True)
        ]
        return Drive((self.C.T, *blocks), (None, *self.supports))


def _support(M: Any) -> np.ndarray | None:
    if not isinstance(M, SparseMatrix):
        return None
    rows = np.unique(M.pattern.rows)
    return rows if 2 * len(rows) < M.shape[0] else None


@functools.partial(jax.jit, static_argnums=1)
@precise
def _units(problem: Problem, symmetric: bool) -> Units:
    if symmetric:
        return Units(scale := symmetric_scale(problem.operator), scale)
    outflows = [abs(problem.C).sum(0), *(jnp.sqrt(abs(M.diagonal())) for M in problem.M)]
    outflow = jnp.stack([flow / nonzero(flow.max()) for flow in outflows]).sum(0)
    states = state_scale(problem.operator, abs(problem.B).sum(1), outflow)
    return Units(equation_scale(problem.operator, states), states)


@jax.jit
def _rescaled(problem: Problem, units: Units) -> Problem:
    return evolve(
        problem,
        operator=problem.operator.rescaled(units.equations, units.states),
        B=problem.B * units.equations[:, None],
        C=problem.C * units.states,
        M=tuple(rescaled(M, units.states, units.states) for M in problem.M),
        units=units,
    )
