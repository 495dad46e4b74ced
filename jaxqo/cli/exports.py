"""A model from a finite-element export and the command line's loads, outputs and damping."""

import re
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

import jaxqo as jq
from jaxqo.cli import interfaces, shaking
from jaxqo.cli.keywords import interval_of
from jaxqo.errors import FileFormatError, OptionError, warn
from jaxqo.io import Export, read_export
from jaxqo.reporting.excitation import SpectrumTable, model_units
from jaxqo.reporting.paths import direction_number, holds_export

_PLACE = re.compile(r"([0-9]{1,15})(?:[:.](\w+))?")
_MOTIONS = ("displacement", "velocity", "acceleration", "relative_acceleration")
_SENSING_OPTIONS = (*_MOTIONS, "energy")
_PLACING_OPTIONS = ("force", "base", *_SENSING_OPTIONS, "heat_flow", "temperature")


def names_an_export(options: Namespace) -> bool:
    """Whether the model is a finite-element export, by the flags or else by its files."""
    if options.mean_square is not None or options.load is not None:
        return True
    if any(getattr(options, name) for name in _PLACING_OPTIONS):
        return True
    return not options.name and holds_export(options.model)


def system_of(
    options: Namespace, export: Export, table: SpectrumTable | None
) -> jq.LQOSystem | jq.SecondOrderSystem:
    """The export's matrices, with the inputs, outputs and damping that the options place."""
    if export.is_thermal:
        return _thermal_model(options, export)
    return _structure(options, export, table)


def read_checked(path: Path) -> Export:
    """Read an export, and refuse one in which nothing determines some unknown."""
    export = read_export(path, structural_damping=True)
    matrices = [X for X in (export.mass, export.damping, export.stiffness) if X is not None]
    empty = np.flatnonzero(sum(abs(X).sum(axis=1) for X in matrices) == 0)
    if not empty.size:
        return export
    place = f"Equation {empty[0] + 1}"
    if export.coordinates is not None:
        node, direction = export.coordinates[empty[0]]
        place += f" (node {node}, direction {direction})"
    if len(empty) > 1:
        place += f", like {len(empty) - 1} more,"
    raise FileFormatError(
        f"{place} has a zero row in every matrix, so nothing determines its value. Fix it with a "
        "support or remove its node, and export again."
    )


def _structure(
    options: Namespace, export: Export, table: SpectrumTable | None
) -> jq.SecondOrderSystem:
    if options.heat_flow or options.temperature:
        raise OptionError(
            "--heat-flow and --temperature need an export whose labels are all temperatures. Put "
            "a thermal model's mapping file beside it; for a structure, use --force."
        )
    if getattr(options, "interface", None):
        return _part(options, export, table)
    if not options.force and not options.base and options.load is None:
        own = f" Its own are {', '.join(export.loads)}, for --load." if export.loads else ""
        raise OptionError(
            "The model has no loads; place one with --force NODE:DIRECTION or --force EQUATION, "
            f"or shake its supports with --base z.{own}"
        )
    return _with_ports(options, export, table)


def _part(options: Namespace, export: Export, table: SpectrumTable | None) -> jq.SecondOrderSystem:
    """A structure that is to be joined. Its ports are by default those of the interface."""
    coordinates = None if export.coordinates is None else export.coordinates.tolist()
    labels = export.labels
    places = []
    for equation in interfaces.equations(options.interface, coordinates, export.mass.shape[0]):
        label = labels and labels[equation]
        places.append(f"{label[0]}:{label[1]}" if label else str(equation + 1))
    if labels and any(map(str.isdecimal, places)):
        warn(
            "Some of the interface's equations are internal, or copies of a node that CalculiX "
            "expanded. They are kept, but with no labels; name them yourself in assemble."
        )
    ports = Namespace(**vars(options))
    ports.force = options.force or places
    has_output = any(getattr(options, name) for name in _SENSING_OPTIONS)
    if not has_output and options.mean_square is None:
        ports.displacement = ports.force
    return _with_ports(ports, export, table)


def _with_ports(
    options: Namespace, export: Export, table: SpectrumTable | None
) -> jq.SecondOrderSystem:
    """The inputs are the forces, the base's accelerations and the export's loads, in that order."""
    forces = _loads(export, options.force)
    stored = shaking.stored_loads(options, export)
    loads = np.array([*forces, *shaking.base_loads(options, export), *stored.values()])
    displacements = _sensors(export, options.displacement, forces)
    velocities = _sensors(export, options.velocity, forces)
    accelerations = _sensors(export, options.acceleration + options.relative_acceleration, forces)
    first_acceleration = len(displacements) + len(velocities)
    M: list[Any] = [None] * (first_acceleration + len(accelerations))
    M_velocity = M.copy()
    if options.mean_square is not None:
        M.append(_mean_square(export, options.mean_square, forces))
        M_velocity.append(None)
    if options.energy:
        M.append(export.stiffness / 2)
        M_velocity.append(export.mass / 2)
    if not M:
        raise OptionError(
            "Choose an output: --displacement, --velocity, --acceleration, --mean-square or "
            "--energy."
        )
    # An absolute acceleration is the relative one plus the base's.
    D = np.zeros((len(M), len(loads)))
    for row, place in enumerate(options.acceleration, first_acceleration):
        for column, axis in enumerate(shaking.base_axes(options), len(forces)):
            D[row, column] = _direction(export, place) == direction_number(axis)
    is_part = bool(getattr(options, "interface", None))
    return jq.SecondOrderSystem(
        export.mass,
        shaking.damping_of(options, export, _highest_frequency(options, table), is_part),
        export.stiffness,
        loads.T,
        _padded(displacements, 0, len(M)),
        M,
        velocity=_padded(velocities, len(displacements), len(M)),
        acceleration=_padded(accelerations, first_acceleration, len(M))
        if len(accelerations)
        else None,
        M_velocity=M_velocity,
        D=D,
        **_names(options, export, list(stored)),
        **_units(options, export, table, len(stored)),
    )


def _highest_frequency(options: Namespace, table: SpectrumTable | None) -> float:
    """In rad/s, of the spectrum or the band."""
    if table is not None:
        return table.highest
    band = interval_of(options)
    return float(np.max(band.ends[1])) if band is not None and band.is_band else np.inf


def _direction(export: Export, place: str) -> int | None:
    """The number of a place's direction, if the export tells it."""
    match = _PLACE.fullmatch(place)
    if match and match[2]:
        return direction_number(match[2])
    if match is None or export.coordinates is None:
        return None
    equation = int(match[1]) - 1
    if export.internal is not None and export.internal[equation]:
        return None
    return int(export.coordinates[equation, 1])


def watched_nodes(options: Namespace) -> list[int]:
    """The nodes that the outputs name."""
    matches = (_PLACE.fullmatch(place) for flag in _MOTIONS for place in getattr(options, flag))
    return [int(match[1]) for match in matches if match and match[2]]


def _units(
    options: Namespace, export: Export, table: SpectrumTable | None, stored_loads: int
) -> dict[str, list[str]]:
    """The ports' units, as far as the user has stated the model's.

    From a base's acceleration to a node's, the gain is a pure number. If those are the only ports,
    they take the table's unit, and no length needs to be stated.
    """
    length, _ = model_units(options.length_unit, options.force_unit)
    per_time = dict(zip(_MOTIONS, ("", "/s", "/s²", "/s²"), strict=True))
    outputs = []
    needs_length = bool(options.force or stored_loads or options.energy)
    for flag in _MOTIONS:
        for place in getattr(options, flag):
            direction = _direction(export, place) or 0
            motion = {1: length, 2: length, 3: length, 4: "rad", 5: "rad", 6: "rad"}.get(direction)
            outputs.append(motion + per_time[flag] if length and motion else "")
            needs_length |= per_time[flag] != "/s²" or direction not in (1, 2, 3)
    if options.mean_square is not None:
        outputs.append("")
        needs_length = True
    if options.energy:
        outputs.append("")
    base = f"{length}/s²" if length else ""
    if table is not None and not length and not needs_length:
        base = table.acceleration_unit
        outputs = [base] * len(outputs)
    inputs = [""] * len(options.force) + [base] * len(options.base) + [""] * stored_loads
    return {"input_units": inputs, "output_units": outputs}


def _thermal_model(options: Namespace, export: Export) -> jq.LQOSystem:
    """`capacity T' = −conductivity T + B u`. Places by equation come through the general flags."""
    of_structures = (*_MOTIONS[1:], "energy", "base", "rayleigh", "modal_damping", "structural_hz")
    for name in (*of_structures, "second_order", "interface"):
        if getattr(options, name, None):
            raise OptionError(
                f"The export's unknowns are temperatures, so it is a first-order model; leave out "
                f"--{name.replace('_', '-')}. Use --heat-flow, --temperature and --mean-square."
            )
    stored = shaking.stored_loads(options, export)
    if not options.heat_flow and not options.force and not stored:
        raise OptionError("A thermal export has no loads; place one with --heat-flow NODE.")
    placed = _loads(export, options.force + _at_temperatures(options.heat_flow))
    loads = np.array([*placed, *stored.values()])
    sensors = _sensors(export, options.displacement + _at_temperatures(options.temperature), loads)
    M: list[Any] = [None] * len(sensors)
    if options.mean_square is not None:
        M.append(_mean_square(export, _at_temperatures(options.mean_square), loads))
    if not M:
        raise OptionError("Choose an output: --temperature NODE or --mean-square.")
    C = _padded(sensors, 0, len(M))
    names = _names(options, export, list(stored))
    return jq.LQOSystem(-export.stiffness, loads.T, C, M, E=export.mass, **names)


def _names(options: Namespace, export: Export, stored_loads: list[str]) -> dict[str, Any]:
    """Names such as `force_12_z`, in the order of the ports. An export does not tell its units."""

    def placed(*flags: str) -> list[str]:
        return [
            f"{flag}_{re.sub('[:.]', '_', place)}"
            for flag in flags
            for place in getattr(options, flag)
        ]

    outputs = placed("displacement", "temperature", *_MOTIONS[1:])
    if options.mean_square is not None:
        outputs.append("mean_square")
    if options.energy:
        outputs.append("energy")
    return {
        "input_names": _numbered_if_repeated(placed("force", "heat_flow", "base") + stored_loads),
        "output_names": _numbered_if_repeated(outputs),
        "labels": export.labels,
    }


def _numbered_if_repeated(names: list[str]) -> list[str]:
    """A place may be given twice, but a name may not."""
    return [f"{name}#{k + 1}" if name in names[:k] else name for k, name in enumerate(names)]


def _at_temperatures(nodes: Sequence[str]) -> list[str]:
    """A bare number is a node here, whereas in a place it would be an equation."""
    return [f"{node}:temp" if node.isdecimal() else node for node in nodes]


def _padded(rows: np.ndarray, first: int, outputs: int) -> np.ndarray:
    """These rows for the outputs from `first` on, and zeros for the others."""
    return np.pad(rows, ((first, outputs - first - len(rows)), (0, 0)))


def _loads(export: Export, places: Sequence[str]) -> np.ndarray:
    return np.array([_row(export, place, loaded=True) for place in places])


def _sensors(export: Export, places: Sequence[str], loads: np.ndarray) -> np.ndarray:
    """The rows of `C`. As in CalculiX 2.23, a loaded place is read with the load's weights."""
    rows = np.zeros((len(places), export.mass.shape[0]))
    loaded = {load.tobytes() for load in loads}
    for k, place in enumerate(places):
        rows[k] = _row(export, place, loaded=True)
        if rows[k].tobytes() not in loaded:
            rows[k] = _row(export, place, loaded=False)
    return rows


def _row(export: Export, place: str, loaded: bool) -> np.ndarray:
    """The load vector or output row of a place, which is `NODE:DIRECTION` or an equation."""
    size = export.mass.shape[0]
    match = _PLACE.fullmatch(place)
    if match and match[2]:
        row_at = export.unit if loaded else export.output_row
        return row_at(int(match[1]), match[2])
    if not match or not 1 <= int(match[1]) <= size:
        raise OptionError(
            f"{place} is no place; write NODE:DIRECTION, such as 12:z, or an equation from 1 to "
            f"{size}."
        )
    return np.eye(1, size, int(match[1]) - 1).ravel()


def _mean_square(export: Export, places: Sequence[str], loads: np.ndarray) -> Any:
    """The form of the mean square at these places, or else over the mesh by the mass's diagonal."""
    if places:
        rows = scipy.sparse.csr_array(_sensors(export, places, loads))
        return rows.T @ rows / len(places)
    weights = export.mass.diagonal()
    if export.internal is not None:
        weights = np.where(export.internal, 0, weights)
    if not weights.any():
        raise OptionError(
            "No node of the export has a mass to weight it by; list the places after --mean-square."
        )
    return scipy.sparse.diags_array(weights / weights.sum())
