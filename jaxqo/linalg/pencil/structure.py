"""Recognise a sparse pattern as block-diagonal, banded, general or nearly full."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from jaxqo._support.tracing import replace
from jaxqo.linalg.pencil.layouts import (
    BandLayout,
    BlockLayout,
    DenseLayout,
    Layout,
    MeshLayout,
    SparseLayout,
    Tiling,
)
from jaxqo.linalg.sparse.matrix import (
    Matrix,
    Pattern,
    SparseMatrix,
    StoredMatrix,
    Triplets,
    accumulate,
    dense,
    sparse_if_thin,
)

_WIDEST_BLOCK = 16  # Beyond this, dense tiles hold too many zeros.
_WIDEST_BAND = 16  # Likewise.
_NARROWEST_TILE = 8  # Fewer, larger steps in the banded sweep.
_NARROWEST_MESH_TILE = 64  # Narrower steps of a block Cholesky leave a device idle.
_FULL = 0.15  # Fraction of entries above which a dense LU is faster.


class Recognised(NamedTuple):
    """The joint pattern of `A`, `E` and the diagonal, and how to factor on it."""

    pattern: Pattern
    slots: Sequence[np.ndarray | None]  # Where each given pattern lies in it; None if it is it.
    layout: Layout


@functools.lru_cache(maxsize=4)
def recognise(*patterns: Pattern) -> Recognised:
    """The structure of all linear combinations of these patterns and the identity."""
    size = patterns[0].size
    first = patterns[0]
    if len(set(patterns)) == 1 and np.count_nonzero(first.rows == first.columns) == size:
        return Recognised(first, [None] * len(patterns), _layout(first))
    rows = np.concatenate([*(part.rows for part in patterns), np.arange(size)])
    columns = np.concatenate([*(part.columns for part in patterns), np.arange(size)])
    joint, slots = Pattern.of(rows, columns, size)
    ends = np.cumsum([len(part.rows) for part in patterns])
    return Recognised(joint, np.split(slots, ends)[:-1], _layout(joint))


def _layout(pattern: Pattern) -> Layout:
    """The cheapest way to factor on a pattern that holds its diagonal."""
    size = pattern.size
    graph = pattern.to_scipy(np.ones(len(pattern.rows), np.int8))
    count, labels = csgraph.connected_components(graph, directed=False)
    members = np.bincount(labels)
    width = int(members.max())
    if width <= _WIDEST_BLOCK:
        order = np.argsort(labels, kind="stable")
        rank_in_block = np.arange(size) - np.repeat(np.cumsum(members) - members, members)
        position = np.empty(size, np.int64)
        position[order] = labels[order] * width + rank_in_block
        return BlockLayout(_tiling(pattern, position, count, width, per_row=1))

    general = DenseLayout() if len(pattern.rows) > _FULL * size**2 else SparseLayout(pattern)
    if len(pattern.rows) > (2 * _WIDEST_BAND + 1) * size:
        return general

    position, bandwidth = _narrowest_order(pattern)
    width = max(bandwidth, _NARROWEST_TILE)
    if width <= min(_WIDEST_BAND, size // 4):
        tiling = _tiling(pattern, position, -(-size // width), width, per_row=3)
        return BandLayout(tiling, SparseLayout(pattern))
    return general


def aligned(matrices: Sequence[StoredMatrix], inspect: bool) -> tuple[list[Matrix], Layout]:
    """The matrices all dense or all on one pattern with its diagonal, and how to factor on it.

    With `inspect`, a dense array that is mostly zero counts as sparse. That would lose the
    derivatives of its zeros, so traced calls must not ask for it.
    """
    thinned = [sparse_if_thin(matrix) if inspect else matrix for matrix in matrices]
    sparse = [matrix for matrix in thinned if isinstance(matrix, SparseMatrix)]
    if len(sparse) == len(matrices):
        pattern, slots, layout = recognise(*(matrix.pattern for matrix in sparse))
        if not isinstance(layout, DenseLayout):
            together: list[Matrix] = []
            for matrix, places in zip(sparse, slots, strict=True):
                values = matrix.values
                if places is not None:
                    values = accumulate(values, places, len(pattern.rows))
                together.append(Triplets.on(pattern, values))
            return together, layout
    return [dense(matrix) for matrix in matrices], DenseLayout()


@functools.lru_cache(maxsize=2)
def mesh_layout(pattern: Pattern) -> MeshLayout | None:
    """Wide blocks on a pattern that holds its diagonal; `None` unless the pattern is symmetric."""
    if pattern.mirror is None:
        return None
    position, bandwidth = _narrowest_order(pattern)
    width = min(max(bandwidth, _NARROWEST_MESH_TILE), pattern.size)
    lower = np.flatnonzero(position[pattern.columns] // width <= position[pattern.rows] // width)
    tiling = _tiling(pattern, position, -(-pattern.size // width), width, per_row=2)
    tiling = replace(tiling, slots=tiling.slots[lower])
    return MeshLayout(pattern, tiling, lower.astype(np.int32), pattern.mirror)


def _narrowest_order(pattern: Pattern) -> tuple[np.ndarray, int]:
    """Each state's place in the given or the reverse Cuthill–McKee order, and the bandwidth."""

    def bandwidth(position: np.ndarray) -> int:
        return int(abs(position[pattern.rows] - position[pattern.columns]).max())

    graph = pattern.to_scipy(np.ones(len(pattern.rows), np.int8))
    reordered = np.argsort(csgraph.reverse_cuthill_mckee(graph))
    position = min(np.arange(pattern.size), reordered, key=bandwidth)
    return position, bandwidth(position)


def _tiling(pattern: Pattern, position: np.ndarray, count: int, width: int, per_row: int) -> Tiling:
    """Tiles for the states at `position`, with `per_row` tiles around the diagonal in each row."""
    rows = position[pattern.rows]
    columns = position[pattern.columns]
    first_columns = (rows // width - per_row // 2) * width
    slots = rows * per_row * width + columns - first_columns
    padding = np.ones(count * width, bool)
    padding[position] = False
    in_order = np.array_equal(position, np.arange(count * width))
    return Tiling(None if in_order else position, slots, padding.reshape(count, width))
