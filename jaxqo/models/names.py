"""The names and units of a system's inputs and outputs, and the labels of its coordinates.

They are static fields of a system, so each is a tuple, or `None` if nothing was given.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Set
from typing import Any, Literal, TypeAlias, TypeVar

import jax
import numpy as np

from jaxqo._support.tracing import has_tracer, replace
from jaxqo.errors import ModelError
from jaxqo.models.base import System

S = TypeVar("S", bound=System)
Side: TypeAlias = Literal["input", "output"]
Texts: TypeAlias = tuple[str, ...] | None
"""A text for each input or output. It is empty for one that has none."""
TextsLike: TypeAlias = str | Iterable[str | None] | None
Labels: TypeAlias = tuple[Hashable, ...] | None
"""What the leading coordinates stand for. `None` within it marks a coordinate with no label."""
LabelsLike: TypeAlias = Iterable[Any] | None

PORT_FIELDS = ("input_names", "input_units", "output_names", "output_units")
NAME_FIELDS = (*PORT_FIELDS, "labels")


def checked_names(system: System, **given: Any) -> dict[str, Texts | Labels]:
    """The fields in `NAME_FIELDS` for a system whose matrices are set, from what the user gave."""
    fields: dict[str, Texts | Labels] = {}
    for field in PORT_FIELDS:
        fields[field] = _checked_texts(field, given.get(field), _port_count(system, field))
    fields["labels"] = checked_labels(given.get("labels"), system.B.shape[-2])
    return fields


def inherited_names(old: System, new: System, given: Mapping[str, Any]) -> dict[str, Any]:
    """The names of a changed copy: those given, or else the old ones where the sizes are equal."""
    kept = {
        field: getattr(old, field)
        for field in PORT_FIELDS
        if _port_count(old, field) == _port_count(new, field)
    }
    if old.order == new.order:
        kept["labels"] = old.labels
    checked = checked_names(new, **given)
    return kept | {field: checked[field] for field in given}


def names_of(system: System) -> dict[str, Any]:
    """The fields in `NAME_FIELDS`, as keywords for a system with the same ports and coordinates."""
    return {field: getattr(system, field) for field in NAME_FIELDS}


def with_ports_of(rom: S, system: System) -> S:
    """`rom` with the system's names and units. Its coordinates are new, so they have no labels."""
    return replace(rom, **names_of(system) | {"labels": None})


def without_names(system: S) -> S:
    """The system's matrices alone."""
    return replace(system, **dict.fromkeys(NAME_FIELDS))


def port_names(system: System, side: Side) -> list[str]:
    """The name of each input or output, with `output 2` and so on for those that have none."""
    names = getattr(system, f"{side}_names") or [""] * _port_count(system, side)
    return [name or f"{side} {k}" for k, name in enumerate(names, 1)]


def port_units(system: System, side: Side) -> list[str]:
    """The unit of each input or output, which is empty for those that have none."""
    return list(getattr(system, f"{side}_units") or [""] * _port_count(system, side))


def port_titles(system: System, side: Side) -> list[str]:
    """Each name with its unit, as in `tip (m)`."""
    pairs = zip(port_names(system, side), port_units(system, side), strict=True)
    return [f"{name} ({unit})" if unit else name for name, unit in pairs]


def describe_ports(system: System) -> dict[str, str]:
    """The inputs and the outputs in words, where they have names or units."""
    sides: tuple[Side, Side] = ("input", "output")
    return {
        f"{side}s": ", ".join(port_titles(system, side))
        for side in sides
        if getattr(system, f"{side}_names") or getattr(system, f"{side}_units")
    }


def distinct(names: Iterable[str], reserved: Iterable[str] = ()) -> list[str]:
    """The names, with `_2`, `_3`, … after any that is reserved or has come before."""
    taken = set(reserved)
    chosen = []
    for name in names:
        candidate = name
        number = 1
        while candidate in taken:
            number += 1
            candidate = f"{name}_{number}"
        taken.add(candidate)
        chosen.append(candidate)
    return chosen


def checked_labels(labels: Any, coordinates: int) -> Labels:
    """Labels as a tuple. The rows of an array, such as `Export.coordinates`, become tuples."""
    if labels is None:
        return None
    if isinstance(labels, jax.core.Tracer):
        raise ModelError("labels cannot be traced; make them static, or close over them.")
    if isinstance(labels, np.ndarray | jax.Array):
        labels = labels.tolist()
    if not _is_ordered(labels):
        raise ModelError(
            f"labels must be a list with an entry for each leading coordinate, not {labels!r}."
        )
    checked = tuple(map(_plain_label, labels))
    if len(checked) > coordinates:
        raise ModelError(
            f"There are {len(checked)} labels for {coordinates} coordinates; give at most one for "
            "each."
        )
    return checked or None


def _plain_label(label: Any) -> Hashable:
    """A label in Python's own types, so that it equals itself after a round trip through a file."""
    if type(label) in (int, str):
        return label  # type: ignore[no-any-return]
    if isinstance(label, np.ndarray | np.generic | jax.Array):
        if has_tracer(label):
            raise ModelError("labels cannot be traced; make them static, or close over them.")
        label = label.tolist()
    if isinstance(label, list | tuple):
        return tuple(map(_plain_label, label))
    if not isinstance(label, Hashable):
        raise ModelError(f"The label {label!r} is not hashable; use numbers, text or tuples.")
    return label


def _is_ordered(items: object) -> bool:
    return isinstance(items, Iterable) and not isinstance(items, str | bytes | Set | Mapping)


def _port_count(system: System, field: str) -> int:
    return system.inputs if field.startswith("input") else system.outputs


def _checked_texts(field: str, given: Any, count: int) -> Texts:
    if given is None:
        return None
    side, kind = field.split("_")
    if isinstance(given, str):  # One unit serves all, and one name serves a single port.
        given = [given] * (count if kind == "units" else 1)
    texts = list(given) if _is_ordered(given) else [given]
    if not all(isinstance(text, str | None) for text in texts):
        raise ModelError(f"{field} must be a list of texts, not {given!r}.")
    if len(texts) != count:
        raise ModelError(
            f"{field} has {len(texts)} entries, but the system has {count} {side}(s). Give one for "
            "each, with None where there is none."
        )
    repeated = [text for text, times in Counter(texts).items() if text and times > 1]
    if repeated and kind == "names":
        raise ModelError(f"Two {side}s are called {repeated[0]!r}; give each a name of its own.")
    return tuple(str(text or "") for text in texts) if any(texts) else None
