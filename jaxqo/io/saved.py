"""A system as the variables and the record of a saved file, and back.

A file has the lowest format version that can hold its model, so that older releases read all that
they can, and refuse the rest.
"""

from collections.abc import Callable

import numpy as np

from jaxqo._support.types import Foreign
from jaxqo.errors import FileFormatError
from jaxqo.io.record import Record, provenance, to_json
from jaxqo.io.variables import Found
from jaxqo.linalg.sparse.matrix import to_scipy
from jaxqo.models.base import System
from jaxqo.models.damping import ModalDamping, Rayleigh
from jaxqo.models.quadratic import SumOfSquares, each_term
from jaxqo.models.second_order import SecondOrderSystem
from jaxqo.reduction.results import Reduction
from jaxqo.version import __version__

_RULES = {"rayleigh": Rayleigh, "modal": ModalDamping}


def to_variables(system: System, reduction: Reduction | None) -> Found:
    structure = isinstance(system, SecondOrderSystem)
    parts = {
        name: getattr(system, name)
        for name in (
            ("mass", "damping", "stiffness", "B", "C", "velocity", "D") if structure else "ABCDE"
        )
    }
    record: Record = {"kind": "second_order"} if structure else {}
    for rule, kind in _RULES.items():
        if isinstance(parts.get("damping"), kind):
            record["damping"] = {"rule": rule} | vars(parts.pop("damping"))
    for name in ("M", "M_velocity")[: 1 + structure]:
        for k, term in enumerate(each_term(getattr(system, name), system.outputs)):
            label = f"{name}{k + 1}" if system.outputs > 1 else name
            parts |= (
                {f"{label}_F": term.F, f"{label}_weights": term.weights}
                if isinstance(term, SumOfSquares)
                else {label: term}
            )
    if system.dt is not None:
        parts["Ts"], record["dt"] = np.full((1, 1), system.dt), system.dt
    version = 2 if record or any(name.endswith("_F") for name in parts) else 1
    record = {
        "format_version": version,
        "jaxqo_version": __version__,
        "dtype": str(system.dtype),
    } | record
    parts["singular_values"] = reduction and reduction.singular_values
    variables = {name: to_scipy(X) for name, X in parts.items() if X is not None}
    return variables | {"jaxqo": to_json(record | (provenance(reduction) if reduction else {}))}


def saved_terms(take: Callable[[str], Foreign], name: str, outputs: int) -> list[Foreign] | None:
    """The quadratic terms of a saved model, through a function that gives a variable or `None`."""
    labels = [f"{name}{k + 1}" if outputs > 1 else name for k in range(outputs)]
    terms = [
        take(label)
        if (F := take(f"{label}_F")) is None
        else SumOfSquares(F, take(f"{label}_weights"))
        for label in labels
    ]
    return terms if any(term is not None for term in terms) else None


def saved_structure(take: Callable[[str], Foreign], record: Record) -> SecondOrderSystem:
    matrices = {
        name: take(name) for name in ("mass", "damping", "stiffness", "B", "C", "velocity", "D")
    }
    try:
        if rule := dict(record.get("damping", {})):
            matrices["damping"] = _RULES[rule.pop("rule")](**rule)
    except (TypeError, KeyError, ValueError):
        raise FileFormatError(
            "The damping in the jaxqo record is damaged; get a fresh copy."
        ) from None
    if missing := [name for name, X in matrices.items() if X is None and name != "damping"]:
        raise FileFormatError(
            f"{missing[0]} is missing from the saved structure, so the file is truncated; get a "
            "fresh copy."
        )
    terms: Found = {
        name: saved_terms(take, name, matrices["C"].shape[0]) for name in ("M", "M_velocity")
    }
    return SecondOrderSystem(**matrices, **terms)
