"""The facts about a file, an export, a reduction and a comparison."""

from pathlib import Path

import numpy as np

from jaxqo.io import Export, ModelFile
from jaxqo.io.exports.export import TRANSLATIONS
from jaxqo.io.record import interval_record, provenance
from jaxqo.io.variables import describe
from jaxqo.models.base import System
from jaxqo.models.names import PORT_FIELDS
from jaxqo.models.second_order import SecondOrderSystem
from jaxqo.reduction.results import Reduction
from jaxqo.reporting.comparison import Comparison
from jaxqo.reporting.dynamics import describe_dynamics
from jaxqo.reporting.facts import Facts
from jaxqo.reporting.modes import describe_modes


def describe_sizes(path: Path, system: System) -> Facts:
    """Where a model comes from, and how large it is."""
    return {
        "model": str(path),
        "states": system.order,
        "inputs": system.inputs,
        "outputs": system.outputs,
        "quadratic": system.is_quadratic,
        "dt": system.dt,
        **{field: list(getattr(system, field)) for field in PORT_FIELDS if getattr(system, field)},
    }


def describe_file(path: Path, file: ModelFile) -> Facts:
    """The model in a file, the variable that each matrix came from, and those left unused."""
    stored = file.variables.data
    used = {}
    for role, name in file.roles.items():
        words = describe(stored[name])
        if file.readings.get(role):
            words += f", with {file.readings[role]}"
        used[role] = f"{name} ({words})"
    unused = {name: describe(stored[name]) for name in stored if name not in file.roles.values()}
    return {
        **describe_sizes(path, file.system),
        "format": file.format,
        "dtype": str(file.system.dtype),
        **describe_dynamics(file.system),
        "read": used,
        "unused": unused,
        "labelled_coordinates": len(file.system.labels) if file.system.labels else None,
        "record": file.record and {k: x for k, x in file.record.items() if k != "names"},
    }


def describe_export(path: Path, export: Export) -> Facts:
    """The size and kind of a finite-element export, and a structure's lowest modes."""
    size = export.mass.shape[0]
    facts: Facts = {
        "model": str(path),
        "format": export.format,
        "files": [file.name for file in export.sources],
        "kind": "thermal" if export.is_thermal else "structure",
        "coordinates": size,
        "nodes": None,
        "internal_unknowns": None,
        "significant_digits": export.digits,
    }
    if export.coordinates is not None and export.internal is not None:
        facts["nodes"] = len(np.unique(export.coordinates[~export.internal, 0]))
        facts["internal_unknowns"] = int(export.internal.sum())
    facts["loads"] = list(export.loads) or None
    if export.is_thermal:
        return facts
    facts["structural_damping"] = export.structural_damping is not None
    facts["massless_coordinates"] = int((export.mass.diagonal() == 0).sum())
    facts["damping_matrix"] = export.damping is not None
    translations = None
    if export.coordinates is not None:
        translations = [export.translations(direction) for direction in TRANSLATIONS]
    system = SecondOrderSystem(export.mass, None, export.stiffness, np.ones(size), np.ones(size))
    return facts | describe_modes(system, export.digits, translations)


def describe_reduction(reduction: Reduction) -> Facts:
    """The fields of `reduction.info`, followed by the interval, solver and singular values."""
    record = provenance(reduction)
    record["singular_values"] = np.asarray(reduction.singular_values)
    info = record.pop("info")
    return {**info, **record}


def describe_comparison(comparison: Comparison) -> Facts:
    """The reduced model's order, the interval, and the errors on it."""
    return {
        "order": comparison.rom.order,
        "interval": interval_record(comparison.interval),
        **comparison.figures,
    }
