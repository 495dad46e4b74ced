"""`--interface`: from the nodes that the user names to the equations of a superelement."""

import re
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from jaxqo.errors import OptionError
from jaxqo.reporting.paths import direction_number

_NODES = re.compile(r"([0-9]{1,15})(?:-([0-9]{1,15}))?(?:[:.](\w+))?")
_FOR_TRUNCATION = (
    "order",
    "tol",
    "preserve_stability",
    "match_steady_state",
    "input_weights",
    "output_weights",
    "solver",
    "solver_tol",
    "alpha",
    "terms",
    "damping",
)


def require_superelement_options(options: Namespace) -> None:
    """Refuse options that a superelement would not heed, before any file is read."""
    if not options.interface:
        raise OptionError("--vectors counts a superelement's inner coordinates; add --interface.")
    for name in _FOR_TRUNCATION:
        if getattr(options, name):
            raise OptionError(
                f"--{name.replace('_', '-')} does not apply to a superelement. Leave it out, and "
                "give the size by --vectors or --error."
            )
    if options.vectors is None and options.error is None:
        raise OptionError("Say how far to reduce: pass --vectors or --error.")
    if not options.hz and not options.band:
        raise OptionError("A superelement needs a band; give --hz A B or --band A B.")


def equations(places: Sequence[str], coordinates: Sequence[Any] | None, size: int) -> list[int]:
    """The equations, from 0, of these nodes or ranges of nodes, each once and in the given order.

    If no equation is known by its node and direction, the numbers are equations counted from 1.
    """
    labelled = [(*label, k) for k, label in enumerate(coordinates or ()) if _is_node(label)]
    known: list[Any] = sorted(labelled) or [(k + 1, None, k) for k in range(size)]
    chosen: list[int] = []
    for place in (piece for given in places for piece in given.split(",") if piece):
        match = _NODES.fullmatch(place)
        if not match:
            raise OptionError(f"--interface {place}: write a node, a range 12-20, or 12:z.")
        first = int(match[1])
        last = int(match[2] or first)
        direction = direction_number(match[3]) if match[3] else None
        found = [k for node, own, k in known if first <= node <= last and direction in (None, own)]
        if not found:
            kind = "nodes" if labelled else "equations, which have no directions,"
            raise OptionError(
                f"--interface {place}: the model has no such free coordinate. Its {kind} lie "
                f"between {known[0][0]} and {known[-1][0]}."
            )
        chosen += found
    return list(dict.fromkeys(chosen))


def _is_node(label: Any) -> bool:
    is_pair = isinstance(label, tuple | list) and len(label) == 2
    return is_pair and all(isinstance(number, int) for number in label)
