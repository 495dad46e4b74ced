"""The JSON record in a saved file: its format version, and how the model was made."""

import json
import math
from typing import Any, TypeAlias, cast

import numpy as np

from jaxqo._support.tracing import replace
from jaxqo.errors import FileFormatError
from jaxqo.intervals import FrequencyBand, Interval, Spectrum, TimeInterval
from jaxqo.models.base import System
from jaxqo.models.damping import ModalDamping, Rayleigh
from jaxqo.models.names import NAME_FIELDS
from jaxqo.reduction.results import Reduction

# Version 2 added discrete time, second-order form and sums of squares; 3 names, units, labels,
# accelerations, damping ratios by frequency, and spectra.
FORMAT_VERSION = 3
DAMPING_RULES = {"rayleigh": Rayleigh, "modal": ModalDamping}  # By their names in a record.

SECOND_ORDER_MATRICES = ("mass", "damping", "stiffness", "B", "C", "velocity", "acceleration", "D")


Record: TypeAlias = dict[str, Any]


def to_json(value: Any, indent: int | None = None) -> str:
    """Strict JSON, with `"inf"` and `"nan"` as strings."""
    return json.dumps(_plain(value), indent=indent, allow_nan=False)


def _plain(value: Any) -> Any:
    """The value in Python's own types, with finite numbers alone."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if hasattr(value, "dtype"):
        value = np.asarray(value).tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value


def interval_record(interval: Interval | None) -> Record | None:
    """An interval as a file keeps it, with its ends in s or rad/s."""
    if interval is None:
        return None
    lower, upper = interval.ends
    record = {"kind": "time" if interval.is_time else "band", "lower": lower, "upper": upper}
    if isinstance(interval, Spectrum):
        density = np.asarray(interval.density)
        record |= {"kind": "spectrum", "frequencies": interval.frequencies, "density": density.real}
        if np.iscomplexobj(density):
            record["imaginary_density"] = density.imag
    if getattr(interval, "in_hertz", False):
        record["shown_in"] = "Hz"
    return record


def interval_from(record: Any) -> Interval | None:
    """The inverse of `interval_record`."""
    if record is None:
        return None
    try:
        interval: Interval
        if record["kind"] == "spectrum":
            density = np.array(record["density"], float)
            if "imaginary_density" in record:
                density = density + 1j * np.array(record["imaginary_density"], float)
            interval = Spectrum(record["frequencies"], density)
        else:
            kind = {"time": TimeInterval, "band": FrequencyBand}[record["kind"]]
            interval = kind(np.array(record["lower"], float), np.array(record["upper"], float))
        return replace(interval, in_hertz=True) if "shown_in" in record else interval
    except (TypeError, ValueError, KeyError):
        raise FileFormatError(
            "The saved interval is damaged; give the interval yourself."
        ) from None


def damping_record(damping: Rayleigh | ModalDamping) -> Record:
    """A rule's name and coefficients. A single modal ratio has no frequencies."""
    rule = next(name for name, kind in DAMPING_RULES.items() if isinstance(damping, kind))
    return {"rule": rule} | {name: x for name, x in vars(damping).items() if x is not None}


def damping_from(record: Record) -> Rayleigh | ModalDamping:
    """The inverse of `damping_record`. A damaged one raises a `KeyError`, `TypeError` or
    `ValueError`."""
    fields = dict(record)
    rule = DAMPING_RULES[fields.pop("rule")]
    if rule is not ModalDamping or "frequencies" not in fields:
        return cast(Rayleigh | ModalDamping, rule(**fields))
    frequencies = np.array(fields["frequencies"], float)
    checked = ModalDamping.hz(frequencies / (2 * np.pi), fields["ratio"])
    return replace(checked, frequencies=frequencies)  # Without the rounding of the way through Hz.


def provenance(reduction: Reduction) -> Record:
    """How a reduced model was made."""
    return {
        "interval": interval_record(reduction.interval),
        "solver": None if reduction.solver is None else repr(reduction.solver),
        "info": {name: x for name, x in vars(reduction.info).items() if not name.startswith("_")},
        "singular_values": reduction.singular_values,
    }


def names_record(system: System) -> Record:
    """The names, units and labels that a system has. JSON holds tuples as lists."""
    for label in system.labels or ():
        if not _is_json(label):
            raise FileFormatError(
                f"A file cannot hold the label {label!r}. Use numbers, text or tuples of them, or "
                "save system.replace(labels=None)."
            )
    return {field: getattr(system, field) for field in NAME_FIELDS if getattr(system, field)}


def _is_json(label: object) -> bool:
    if isinstance(label, tuple):
        return all(map(_is_json, label))
    if isinstance(label, float):
        return math.isfinite(label)
    return isinstance(label, int | str | None)


def parse_record(text: Any) -> Record:
    """The record in a file's variable `jaxqo`, unless it is damaged or of a later format."""
    try:
        record: Record = json.loads(text)
        newer = record["format_version"] > FORMAT_VERSION
        valid = newer or record["dtype"] in ("float32", "float64")
    except (TypeError, ValueError, KeyError, RecursionError):
        valid = False
    if not valid:
        raise FileFormatError("The jaxqo record is damaged; remove it to read the matrices alone.")
    if newer:
        raise FileFormatError(
            f"The file has format version {record['format_version']}, and this jaxqo reads up to "
            f"{FORMAT_VERSION}. Upgrade jaxqo."
        )
    return record


def term_label(name: str, output: int, outputs: int) -> str:
    """The variable of an output's quadratic term: `M` if it is alone, or else `M1`, `M2`, …"""
    return f"{name}{output + 1}" if outputs > 1 else name
