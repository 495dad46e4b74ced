"""What only jaxqo's own files hold of a model: sums of squares, second-order form, names."""

from collections.abc import Callable, Collection
from typing import Any, TypeVar

from jaxqo._support.tracing import replace
from jaxqo.errors import FileFormatError, ModelError
from jaxqo.io.record import SECOND_ORDER_MATRICES, Record, damping_from, term_label
from jaxqo.io.variables import Found
from jaxqo.models.base import System
from jaxqo.models.names import checked_names
from jaxqo.models.quadratic import SumOfSquares
from jaxqo.models.second_order import SecondOrderSystem

S = TypeVar("S", bound=System)


def saved_terms(take: Callable[[str], Any], name: str, outputs: int) -> list[Any] | None:
    """The quadratic terms of a saved model. `take` gives a variable by its name, or `None`."""
    terms = []
    for output in range(outputs):
        label = term_label(name, output, outputs)
        F = take(f"{label}_F")
        if F is None:
            terms.append(take(label))
        else:
            terms.append(SumOfSquares(F, take(f"{label}_weights")))
    return terms if any(term is not None for term in terms) else None


def saved_second_order(take: Callable[[str], Any], record: Record) -> SecondOrderSystem:
    """A saved second-order model. Its damping is a matrix, or a rule in the record."""
    matrices = {name: take(name) for name in SECOND_ORDER_MATRICES}
    try:
        if record.get("damping"):
            matrices["damping"] = damping_from(record["damping"])
    except (TypeError, KeyError, ValueError):
        raise FileFormatError(
            "The damping in the jaxqo record is damaged; get a fresh copy."
        ) from None
    optional = ("damping",) if record.get("acceleration") else ("damping", "acceleration")
    missing = [name for name, X in matrices.items() if X is None and name not in optional]
    if missing:
        raise FileFormatError(
            f"{missing[0]} is missing from the saved structure, so the file is truncated; get a "
            "fresh copy."
        )
    terms: Found = {
        name: saved_terms(take, name, matrices["C"].shape[0]) for name in ("M", "M_velocity")
    }
    return SecondOrderSystem(**matrices, **terms)


def with_saved_names(system: S, record: Record, chosen: Collection[str]) -> S:
    """The system with the record's names, except where the user has `chosen` other matrices."""
    try:
        names = dict(record.get("names", {}))
        for side, matrix in (("input", "B"), ("output", "C")):
            if matrix in chosen:
                names |= {f"{side}_names": None, f"{side}_units": None}
        return replace(system, **checked_names(system, **names))
    except (ModelError, TypeError, ValueError, RecursionError):
        raise FileFormatError(
            "The names in the jaxqo record do not fit the matrices. Correct or remove its entry "
            '"names".'
        ) from None
