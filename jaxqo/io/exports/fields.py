"""The rows that give the displacement of every node of an export."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from jaxqo.errors import JaxqoWarning, OptionError

# CalculiX's weights for the copies of a shell or beam node, by the number of copies in use.
LOAD_WEIGHTS = {
    2: (1 / 2, 1 / 2),
    3: (-1 / 2, 2, -1 / 2),
    4: (1 / 4,) * 4,
    8: (1 / 4,) * 4 + (0,) * 4,
}
OUTPUT_WEIGHTS = LOAD_WEIGHTS | {3: (1 / 6, 2 / 3, 1 / 6)}


def translation_rows(
    coordinates: np.ndarray, is_translation: np.ndarray, output_row: Callable[[int, int], Any]
) -> tuple[np.ndarray, Any]:
    """The nodes in order, and a sparse matrix with three rows for each.

    `output_row` takes time in proportion to the model's size, so it is asked only about the few
    nodes of CalculiX's shells and beams that are supported or loaded.
    """
    equations = np.flatnonzero(is_translation)
    nodes, position = np.unique(coordinates[equations, 0], return_inverse=True)
    rows = 3 * position + coordinates[equations, 1] - 1
    counts = np.bincount(rows, minlength=3 * len(nodes))
    order = np.argsort(rows, kind="stable")
    copy = np.empty_like(rows)
    copy[order] = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows[order]]

    weights = np.ones(len(rows))
    for count, table in OUTPUT_WEIGHTS.items():
        is_such = counts[rows] == count
        weights[is_such] = np.take(table, copy[is_such])
    is_special = _special_nodes(counts.reshape(-1, 3), position)
    weights[is_special[position]] = 0

    entries = [(weights, rows, equations)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxqoWarning)  # One for each node, if there is no deck.
        for row in np.flatnonzero(np.repeat(is_special, 3)):
            with contextlib.suppress(OptionError):  # The node is fixed in this direction.
                vector = output_row(int(nodes[row // 3]), int(row % 3 + 1))
                (columns,) = np.nonzero(vector)
                entries.append((vector[columns], np.full(len(columns), row), columns))
    values, all_rows, all_columns = map(np.concatenate, zip(*entries, strict=True))
    shape = (3 * len(nodes), len(coordinates))
    return nodes, scipy.sparse.csr_array((values, (all_rows, all_columns)), shape)


def _special_nodes(counts: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Whether each node may have lost copies, given their number in each direction."""
    if counts.max(initial=1) == 1:
        return np.zeros(len(counts), bool)
    is_even = (counts == counts[:, :1]).all(axis=1)
    is_plain = is_even & np.isin(counts[:, 0], list(OUTPUT_WEIGHTS))
    # A node that is an unknown itself has equations before the copies, and so in two runs.
    runs = np.bincount(position[np.diff(position, prepend=-1) != 0], minlength=len(counts))
    is_plain &= runs == 1
    if counts.max() > 3:  # A pinned beam node keeps three copies, like a corner of a shell.
        is_plain &= counts[:, 0] != 3
    is_copied = counts.max(axis=1) > 1
    # The nodes of solids and knots come first, and end where the numbers fall.
    first_copy = np.argmax(is_copied[position] & (runs == 1)[position])
    falls = np.flatnonzero(np.diff(position[: first_copy + 1]) < 0)
    is_own = np.zeros(len(counts), bool)
    is_own[position[: falls[-1] + 1 if falls.size else 0]] = True
    return np.asarray(~is_plain & ~(is_own & ~is_copied))
