"""`assemble`: join parts at the coordinates that they share."""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np

from jaxqo._support.arrays import to_device, to_host
from jaxqo._support.tracing import has_tracer, replace
from jaxqo._support.types import Array
from jaxqo.errors import ModelError, warn
from jaxqo.linalg.sparse.matrix import SparseMatrix, StoredMatrix, dense, sparse_if_thin
from jaxqo.models.base import require_system
from jaxqo.models.damping import Damping, Rayleigh
from jaxqo.models.matrices import listed_entries
from jaxqo.models.names import PORT_FIELDS, checked_labels, distinct
from jaxqo.models.quadratic import SumOfSquares, Term
from jaxqo.models.second_order import SecondOrderSystem
from jaxqo.preparation.first_order import damping_matrix
from jaxqo.substructures.congruence import LINEAR_OUTPUTS, QUADRATIC_OUTPUTS, outputs_of

Labelled = tuple[SecondOrderSystem, tuple[Hashable, ...]]


class _Placed(NamedTuple):
    """A part, and for each of its coordinates the one of the assembly."""

    system: SecondOrderSystem
    places: np.ndarray


def assemble(parts: Iterable[Any]) -> SecondOrderSystem:
    """Join structures, reduced or not, by adding their matrices: `K = Σ Lᵢᵀ Kᵢ Lᵢ`.

    Equal labels are one coordinate. The result has the labelled coordinates first, in the order in
    which they appear, and then each part's others. Inputs and outputs are appended in the order of
    the parts, and a name that several parts use becomes `part1_name`, `part2_name`, …. Each part
    keeps its own damping. The result is sparse if any part is, and differentiable in all of them.

    Args:
        parts: Pairs of a `SecondOrderSystem`, or a result that holds one, and the labels of its
            leading coordinates. A label is anything hashable, or `None` for a coordinate that is
            not shared. A part that has its own `labels` may stand alone.

    Example:
        >>> bar = jq.SecondOrderSystem(np.eye(2), None, [[1, -1], [-1, 1]], [0, 1], [0, 1])
        >>> assemble([(bar, ["a", "b"]), (bar, ["b", "c"])]).labels
        ('a', 'b', 'c')
    """
    if not isinstance(parts, Iterable):
        raise ModelError("parts must be a list of pairs (structure, labels).")
    labelled = [_labelled(part, k) for k, part in enumerate(parts, 1)]
    if not labelled:
        raise ModelError("There is nothing to assemble; pass a list of pairs (structure, labels).")
    if len({system.dtype for system, _ in labelled}) > 1:
        raise ModelError("Some parts are float32 and others float64; convert them to one type.")
    _warn_if_apart(labelled)
    placed, labels, size = _numbered(labelled)

    systems = [part.system for part in placed]
    sparse = any(isinstance(system.stiffness, SparseMatrix) for system in systems)
    mass, stiffness = (
        _sum([(getattr(system, name), places) for system, places in placed], size, sparse)
        for name in ("mass", "stiffness")
    )
    arrays = jnp if has_tracer(systems) else np
    joined = SecondOrderSystem(
        mass,
        _damping(placed, size, sparse),
        stiffness,
        arrays.vstack([_spread(system.B.T, places, size) for system, places in placed]).T,
        D=_feedthrough(systems),
        labels=labels,
        **_outputs(placed, size),
        **_port_names(systems),
    )
    if has_tracer(mass):  # Its values cannot show a coordinate without mass, but the parts know.
        joined = replace(joined, _has_massless=any(system._has_massless for system in systems))
    return to_device(joined)


def _labelled(part: Any, number: int) -> Labelled:
    labels = None
    if isinstance(part, tuple | list) and len(part) == 2:
        part, labels = part
    system = getattr(part, "rom", part)
    require_system(f"Part {number}", system)
    if not isinstance(system, SecondOrderSystem):
        raise ModelError(
            f"Part {number} is a first-order model, whose states are no coordinates that can be "
            "joined. Use a SecondOrderSystem, and reduce it with superelement."
        )
    if labels is None:
        labels = system.labels
    if labels is None:
        raise ModelError(f"Part {number} has no labels; pass it as a pair (structure, labels).")
    labels = checked_labels(labels, system.order // 2) or ()
    interface = getattr(part, "interface", labels)
    if any(label is not None for label in labels[len(interface) :]):
        raise ModelError(
            f"Part {number} has {len(labels)} labels, but only its first {len(interface)} "
            "coordinates are those of its interface. Give a label for each of those."
        )
    return (system if has_tracer(system) else to_host(system)), labels


def _warn_if_apart(parts: Sequence[Labelled]) -> None:
    own = [set(labels) - {None} for _, labels in parts]
    users = Counter(label for labels in own for label in labels)
    for number, labels in enumerate(own, 1):
        if len(parts) > 1 and labels and all(users[label] == 1 for label in labels):
            warn(
                f"Part {number} shares no label with another, so it is joined to nothing. Labels "
                "must be equal to meet; give an empty list for a part that is meant to stand alone."
            )
            return


def _numbered(parts: Sequence[Labelled]) -> tuple[list[_Placed], tuple[Hashable, ...], int]:
    """Each part with its places, the labels of the assembly, and its size."""
    shared = dict.fromkeys(label for _, labels in parts for label in labels if label is not None)
    index = {label: k for k, label in enumerate(shared)}
    size = len(index)
    placed = []
    for system, labels in parts:
        places = np.full(system.order // 2, -1)
        places[: len(labels)] = [index.get(label, -1) for label in labels]
        unlabelled = np.flatnonzero(places < 0)
        places[unlabelled] = size + np.arange(len(unlabelled))
        size += len(unlabelled)
        placed.append(_Placed(system, places))
    return placed, tuple(shared), size


def _sum(
    matrices: Sequence[tuple[StoredMatrix, np.ndarray]], size: int, sparse: bool
) -> StoredMatrix:
    """The sum of matrices, each with its rows and columns moved to these places."""
    values = []
    indices = []
    for matrix, places in matrices:
        entries, own = listed_entries(matrix if has_tracer(matrix) else sparse_if_thin(matrix))
        values.append(entries)
        indices.append(places[own])
    concatenate = jnp.concatenate if has_tracer(values) else np.concatenate
    rows, columns = np.hstack(indices)
    whole = SparseMatrix.from_entries(concatenate(values), rows, columns, size)
    return whole if sparse else dense(whole)


def _spread(rows: Array, places: np.ndarray, size: int) -> Array:
    """Rows with their columns moved to these places."""
    if has_tracer(rows):
        return jnp.zeros((len(rows), size), rows.dtype).at[:, places].add(rows)
    spread = np.zeros((size, len(rows)), rows.dtype)
    np.add.at(spread, places, np.asarray(rows).T)
    return spread.T


def _damping(parts: Sequence[_Placed], size: int, sparse: bool) -> Damping:
    """The parts' one Rayleigh rule if they share it, and otherwise the sum of their matrices."""
    rules = [system.damping for system, _ in parts]
    first = rules[0]
    if all(rule is None for rule in rules):
        return None
    if isinstance(first, Rayleigh) and all(_is_same_rule(first, rule) for rule in rules):
        return first
    damped = [part for part in parts if part.system.damping is not None]
    return _sum([(damping_matrix(system), places) for system, places in damped], size, sparse)


def _is_same_rule(rule: Rayleigh, other: Damping) -> bool:
    if not isinstance(other, Rayleigh):
        return False
    pairs = ((rule.mass, other.mass), (rule.stiffness, other.stiffness))
    return all(a is b or (not has_tracer(a, b) and a == b) for a, b in pairs)


def _feedthrough(systems: Sequence[SecondOrderSystem]) -> Array:
    arrays = jnp if has_tracer(systems) else np
    ends = np.cumsum([system.inputs for system in systems])
    rows = [
        arrays.pad(system.D, ((0, 0), (end - system.inputs, ends[-1] - end)))
        for system, end in zip(systems, ends, strict=True)
    ]
    return cast(Array, arrays.vstack(rows))


def _outputs(parts: Sequence[_Placed], size: int) -> dict[str, Any]:
    """Each kind of output that any part has, with zeros or `None` for the others."""
    own = [outputs_of(system) for system, _ in parts]
    arrays = jnp if has_tracer(own) else np
    joined: dict[str, Any] = {}
    for name in LINEAR_OUTPUTS:
        if any(outputs[name] is not None for outputs in own):
            blocks = [0 * X["C"] if X[name] is None else X[name] for X in own]
            pairs = zip(blocks, parts, strict=True)
            joined[name] = arrays.vstack([_spread(X, part.places, size) for X, part in pairs])
    for name in QUADRATIC_OUTPUTS:
        joined[name] = [
            _moved_term(term, places, size)
            for outputs, (system, places) in zip(own, parts, strict=True)
            for term in outputs[name] or [None] * system.outputs
        ]
    return joined


def _moved_term(term: Term | None, places: np.ndarray, size: int) -> Term | None:
    if term is None:
        return None
    if not isinstance(term, SumOfSquares):
        return _sum([(term, places)], size, sparse=True)
    entries, (rows, columns) = listed_entries(term.F)
    F = SparseMatrix.from_entries(entries, rows, places[columns], term.F.shape[0], size)
    return SumOfSquares(F, term.weights)


def _port_names(systems: Sequence[SecondOrderSystem]) -> dict[str, Any]:
    names = {}
    for field in PORT_FIELDS:
        texts = []
        for number, system in enumerate(systems, 1):
            ports = system.inputs if field.startswith("input") else system.outputs
            texts += [(number, text) for text in getattr(system, field) or [""] * ports]
        names[field] = _told_apart(texts) if field.endswith("names") else [x for _, x in texts]
    return names


def _told_apart(names: list[tuple[int, str]]) -> list[str]:
    """Each part's names, with the part's number before those that occur in several."""
    uses = Counter(name for _, name in names)
    wanted = [f"part{number}_{name}" if uses[name] > 1 else name for number, name in names if name]
    chosen = iter(distinct(wanted))
    return [name and next(chosen) for _, name in names]
