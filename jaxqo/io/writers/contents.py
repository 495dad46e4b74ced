"""The variables and the record that a saved file holds, whatever its format.

A file has the lowest format version that can hold its model, so that older releases read all that
they can, and refuse the rest.
"""

import numpy as np

from jaxqo.intervals import Spectrum
from jaxqo.io.record import (
    SECOND_ORDER_MATRICES,
    Record,
    damping_record,
    names_record,
    provenance,
    term_label,
    to_json,
)
from jaxqo.io.variables import Found
from jaxqo.linalg.sparse.matrix import to_scipy
from jaxqo.models.base import System
from jaxqo.models.damping import ModalDamping, Rayleigh
from jaxqo.models.quadratic import SumOfSquares, each_term
from jaxqo.models.second_order import SecondOrderSystem
from jaxqo.reduction.results import Reduction
from jaxqo.version import __version__


def to_variables(system: System, reduction: Reduction | None) -> Found:
    """A model's matrices by name, and its record as JSON under the name `jaxqo`."""
    parts: Found
    later_features: Record = {}  # What format version 1 cannot hold.
    if isinstance(system, SecondOrderSystem):
        parts = {name: getattr(system, name) for name in SECOND_ORDER_MATRICES}
        parts |= _quadratic_terms(system, "M") | _quadratic_terms(system, "M_velocity")
        later_features["kind"] = "second_order"
        if isinstance(system.damping, Rayleigh | ModalDamping):
            later_features["damping"] = damping_record(parts.pop("damping"))
    else:
        parts = {name: getattr(system, name) for name in "ABCDE"} | _quadratic_terms(system, "M")
    if system.dt is not None:
        parts["Ts"] = np.full((1, 1), system.dt)
        later_features["dt"] = system.dt

    has_sum_of_squares = any(name.endswith("_F") for name in parts)
    version = 2 if later_features or has_sum_of_squares else 1
    if names := names_record(system):
        later_features["names"] = names
        version = 3
    if parts.get("acceleration") is not None:
        later_features["acceleration"] = True  # So that a folder that has lost its file is noticed.
        version = 3
    has_spectrum = reduction is not None and isinstance(reduction.interval, Spectrum)
    if has_spectrum or "frequencies" in later_features.get("damping", {}):
        version = 3
    record = {
        "format_version": version,
        "jaxqo_version": __version__,
        "dtype": str(system.dtype),
        **later_features,
    }
    if reduction is not None:
        parts["singular_values"] = reduction.singular_values
        record |= provenance(reduction)
    variables = {name: to_scipy(X) for name, X in parts.items() if X is not None}
    return variables | {"jaxqo": to_json(record)}


def _quadratic_terms(system: System, name: str) -> Found:
    """A matrix for each output's term. A sum of squares is stored as its rows and weights."""
    parts: Found = {}
    for output, term in enumerate(each_term(getattr(system, name), system.outputs)):
        label = term_label(name, output, system.outputs)
        if isinstance(term, SumOfSquares):
            parts[f"{label}_F"] = term.F
            parts[f"{label}_weights"] = term.weights
        else:
            parts[label] = term
    return parts
