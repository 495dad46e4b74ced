"""Sampled factors of a block-diagonal model whose quadratic outputs touch few states.

The dual response to `M Z` stays inside the blocks that `M` touches, so only those rows of `Y` are
ever formed, a few samples at a time. They follow from one sweep with the blocks' identities.
"""

import math

import numpy as np

from jaxqo._support.arrays import checkpoint, lax, xp
from jaxqo._support.tracing import pytree
from jaxqo._support.types import Array
from jaxqo.linalg.dense.factors import at_most_square
from jaxqo.linalg.pencil.layouts import Tiling
from jaxqo.linalg.small import frobenius
from jaxqo.linalg.sparse.matrix import Triplets
from jaxqo.solvers.problem import Drive, Problem
from jaxqo.solvers.quadrature.panels import Rule

_MOST_ENTRIES = 2**25  # Of the part of `Y` that comes from `C`: 270 MB in float64.
_GROUP_COLUMNS = 96  # Of `Y`, formed at a time: enough for a quick product, and still in the cache.


@pytree
class _Part:
    """The columns of `Y` that come from one block of columns of `K`.

    Each row of that block which is not zero counts once for each state of its own block of `A`.

    Attributes:
        K: Those rows, transposed.
        responses: The response of each to its state, `(groups, samples in a group, rows)`.
        places: Where the states lie among the tiles' rows. Equal places add up.
    """

    K: Array
    responses: Array
    places: Array

    @classmethod
    def of(cls, K: Array, responses: Array, places: Array) -> "_Part":
        """From `K`'s rows, and for each its responses `(samples, rows, width)` and places."""
        group = math.gcd(len(responses), max(_GROUP_COLUMNS // K.shape[1], 1))
        repeated = xp.repeat(K.T, places.shape[1], 1)
        return cls(repeated, responses.reshape(-1, group, places.size), places.ravel())

    @property
    def width(self) -> int:
        return len(self.K) * math.prod(self.responses.shape[:2])

    def formed(self, responses: Array) -> Array:
        """`Yᵀ` at `places`, for one group of samples or for all."""
        return (responses[..., None, :] * self.K).reshape(-1, len(self.places))

    def observe(self, tiles: Array) -> Array:
        """`Yᵀ X`, for `X` in the order of the tiles' rows."""
        seen = tiles[self.places]
        blocks = lax.map(checkpoint(lambda group: self.formed(group) @ seen), self.responses)
        return xp.reshape(blocks, (self.width, -1))

    def times(self, U: Array) -> Array:
        """`Y U`, at `places`."""

        def add(total: Array, given: tuple[Array, Array]) -> tuple[Array, None]:
            group, rows = given
            return total + self.formed(group).T @ rows, None

        rows = U.reshape(len(self.responses), -1, U.shape[1])
        zeros = xp.zeros((len(self.places), U.shape[1]), U.dtype)
        return lax.scan(checkpoint(add), zeros, (self.responses, rows))[0]


@pytree
class Blockwise:
    """`Z`, and `Y` in one part for each block of columns of `K`."""

    tiling: Tiling
    parts: tuple[_Part, ...]
    Z: Array
    EZ: Array
    dual_size: Array  # About ‖Y‖.

    @staticmethod
    def suits(problem: Problem, rule: Rule) -> bool:
        tiling = problem.operator.block_tiling
        if tiling is None or any(rows is None for rows in problem.supports):
            return False
        samples = len(rule.panels) * rule.nodes * (1 if problem.interval.is_time else 2)
        return samples * problem.C.size * tiling.padding.shape[1] <= _MOST_ENTRIES

    @classmethod
    def of(
        cls, problem: Problem, rule: Rule, drive: Drive, Z: Array, dual_size: Array
    ) -> "Blockwise":
        operator = problem.operator
        tiling = operator.block_tiling
        assert tiling is not None
        count, width = tiling.padding.shape
        identities = tiling.join(xp.tile(xp.eye(width, dtype=Z.dtype), (count, 1, 1)))
        responses = rule.sweep(operator, identities, problem.interval, lambda X: X)[0]
        responses = responses.reshape(-1, problem.size, width)
        position = xp.arange(problem.size) if tiling.position is None else tiling.position
        own_block = (position // width * width)[:, None] + np.arange(width)

        parts = []
        for K, rows in zip(drive.blocks, drive.rows, strict=True):
            touched = slice(None) if rows is None else rows
            if K.size:
                parts.append(_Part.of(K, responses[:, touched], own_block[touched]))
        return cls(tiling, tuple(parts), Z, operator.mass(Z), dual_size)

    def extent(self) -> Array:
        return self.dual_size * frobenius(self.EZ)

    def cross(self) -> Array:
        tiles = self.tiling.split(self.EZ).reshape(-1, self.EZ.shape[1])
        return xp.vstack([part.observe(tiles) for part in self.parts])

    def lift(self, left: Array, right: Array) -> tuple[Array, Array]:
        widths = [part.width for part in self.parts]
        pieces = xp.split(left, np.cumsum(widths[:-1], dtype=int))
        rows = xp.vstack([part.times(U) for part, U in zip(self.parts, pieces, strict=True)])
        places = xp.concatenate([part.places for part in self.parts])
        return self._states(places, rows), self.Z @ right

    def controllability(self) -> Array:
        return self.Z

    def observability(self) -> Array:
        columns = []
        for part in self.parts:
            rows = at_most_square(part.formed(part.responses).T)
            columns.append(self._states(part.places, rows))
        return at_most_square(xp.hstack(columns))

    def _states(self, places: Array, rows: Array) -> Array:
        """These rows at their places, in the order of the model's states."""
        shape = (self.tiling.padding.size, len(rows))
        placing = Triplets(xp.ones(len(rows), rows.dtype), places, xp.arange(len(rows)), shape)
        return self.tiling.join((placing @ rows).reshape(*self.tiling.padding.shape, -1))
