"""Recognise a sparse pattern as block-diagonal, banded, general or nearly full."""

import functools
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from jaxqo.linalg.pencil.layouts import (
    BandLayout,
    BlockLayout,
    DenseLayout,
    Layout,
    SparseLayout,
    Tiling,
)
from jaxqo.linalg.sparse.matrix import Pattern

_WIDEST_BLOCK = 16
_WIDEST_BAND = 16
_NARROWEST_TILE = 8  # Fewer, larger steps in the banded sweep.
_FULL = 0.15  # Share of entries above which a dense LU is faster.


class Structure(NamedTuple):
    """The joint pattern of `A`, `E` and the diagonal, and how to factor on it."""

    pattern: Pattern
    slots: list[np.ndarray]  # Where the entries of each given pattern lie in the joint one.
    layout: Layout


@functools.lru_cache(maxsize=4)
def recognise(*patterns: Pattern) -> Structure:
    """The structure of all linear combinations of these patterns and the identity."""
    size = patterns[0].size
    rows = np.concatenate([*(part.rows for part in patterns), np.arange(size)])
    columns = np.concatenate([*(part.columns for part in patterns), np.arange(size)])
    joint, slots = Pattern.of(rows, columns, size)
    ends = np.cumsum([len(part.rows) for part in patterns])
    return Structure(joint, np.split(slots, ends)[:-1], _layout(joint))


def _layout(pattern: Pattern) -> Layout:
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

    def bandwidth(position: np.ndarray) -> int:
        return int(abs(position[pattern.rows] - position[pattern.columns]).max())

    reordered = np.argsort(csgraph.reverse_cuthill_mckee(graph))
    position = min(np.arange(size), reordered, key=bandwidth)
    width = max(bandwidth(position), _NARROWEST_TILE)
    if width <= min(_WIDEST_BAND, size // 4):
        return BandLayout(_tiling(pattern, position, -(-size // width), width, per_row=3))
    return DenseLayout() if len(pattern.rows) > _FULL * size**2 else SparseLayout(pattern)


def _tiling(pattern: Pattern, position: np.ndarray, count: int, width: int, per_row: int) -> Tiling:
    rows, columns = position[pattern.rows], position[pattern.columns]
    slots = rows * per_row * width + columns - (rows // width - per_row // 2) * width
    padding = np.ones(count * width, bool)
    padding[position] = False
    in_order = np.array_equal(position, np.arange(count * width))
    return Tiling(None if in_order else position, slots, padding.reshape(count, width))
