"""What shakes a model: the spectrum's table, and an export's base, loads and damping."""

from argparse import Namespace
from typing import Any

import numpy as np

import jaxqo as jq
from jaxqo.errors import OptionError, warn
from jaxqo.io import Export
from jaxqo.reporting.excitation import Excitation, Input, SpectrumTable

_AXES = {"x": "x", "y": "y", "z": "z", "1": "x", "2": "y", "3": "z"}
# Of the largest force in a translation's terms: what the rounding of a file's digits can leave.
_ROUNDED_FORCE = (1e-12, 1e-7)
_MODES_SOUGHT = 12  # Six rigid-body modes, and as many elastic ones.
_RIGID = 1e-2  # Of the highest of those frequencies.


def table_of(options: Namespace) -> SpectrumTable | None:
    """The table of `--psd`, if there is one."""
    if getattr(options, "psd", None) is None:
        if getattr(options, "psd_units", None) or getattr(options, "psd_column", None):
            raise OptionError("--psd-units and --psd-column belong to --psd TABLE; add that.")
        return None
    return SpectrumTable.read(
        options.psd,
        options.psd_units,
        options.psd_column,
        options.decimal,
        options.length_unit,
        options.force_unit,
    )


def excitation_of(
    options: Namespace, table: SpectrumTable, system: jq.LQOSystem | jq.SecondOrderSystem
) -> Excitation:
    """The table as the spectrum of the system's inputs: its forces, then its base, then others."""
    names = system.input_names or [""] * system.inputs
    units = system.input_units or [""] * system.inputs
    forces = len(options.force) if isinstance(system, jq.SecondOrderSystem) else 0
    axes = dict(enumerate(base_axes(options), forces))
    inputs = [
        Input(name or f"input {k + 1}", unit, axes.get(k), is_force=k < forces)
        for k, (name, unit) in enumerate(zip(names, units, strict=True))
    ]
    return table.excitation(inputs)


def base_axes(options: Namespace) -> list[str]:
    """The directions of `--base`, as letters."""
    for direction in options.base:
        if direction.lower() not in _AXES:
            raise OptionError(f"--base {direction}: the base moves along x, y or z.")
    return [_AXES[direction.lower()] for direction in options.base]


def base_loads(options: Namespace, export: Export) -> list[np.ndarray]:
    """The load of a unit acceleration in each direction of `--base`."""
    loads = []
    for axis in base_axes(options):
        loads.append(export.base_load(axis))
        motion = export.translations(axis).astype(float)
        rounding = np.clip(10.0 ** (1 - (export.digits or 16)), *_ROUNDED_FORCE)
        if (
            abs(export.stiffness @ motion).max()
            <= rounding * (abs(export.stiffness) @ motion).max()
        ):
            warn(
                f"Nothing holds the structure along {axis}, so the base does not shake it. Export "
                "it with its supports."
            )
    return loads


def stored_loads(options: Namespace, export: Export) -> dict[str, np.ndarray]:
    """The export's own load vectors that `--load` names, or all of them if it names none."""
    if options.load is None:
        return {}
    if not export.loads:
        raise OptionError(
            "The export holds no load vector that is not zero. Export the loads with the matrices, "
            "or place one with --force."
        )
    by_lower_case = {name.lower(): name for name in export.loads}
    for name in options.load:
        if name.lower() not in by_lower_case:
            raise OptionError(f"There is no load {name}; choose from {', '.join(export.loads)}.")
    chosen = [by_lower_case[name.lower()] for name in options.load] or export.loads
    return {name: export.loads[name] for name in chosen}


def damping_of(options: Namespace, export: Export, highest: float, is_part: bool) -> Any:
    """Modal damping replaces the export's damping, and Rayleigh damping adds to it.

    A structural damping on its own becomes a ratio for each mode up to `highest` rad/s.
    """
    has_structural = export.structural_damping is not None
    if options.structural_hz is not None and not (has_structural and options.structural_hz > 0):
        raise OptionError("--structural-hz needs a positive frequency and a structural damping.")
    if options.modal_damping is not None:
        if export.damping is not None or has_structural:
            warn("--modal-damping replaces the export's damping matrix.")
        if isinstance(options.modal_damping, dict):
            table = options.modal_damping
            return jq.ModalDamping.hz(list(table), list(table.values()))
        return jq.ModalDamping(options.modal_damping)

    viscous = export.damping
    if has_structural:
        if viscous is None and options.rayleigh is None and options.structural_hz is None:
            return export.modal_damping(highest)
        equivalent = export.structural_damping / _structural_frequency(options, export)
        viscous = equivalent if viscous is None else viscous + equivalent
    if options.rayleigh is None:
        if viscous is None and not is_part:  # An assembly may supply the damping.
            warn("The structure is undamped; give --rayleigh A B or --modal-damping RATIO.")
        return viscous
    rule = jq.Rayleigh(*options.rayleigh)
    if viscous is None:
        return rule
    return viscous + rule.mass * export.mass + rule.stiffness * export.stiffness


def _structural_frequency(options: Namespace, export: Export) -> float:
    """The `ω` at which the viscous damping `S / ω` equals the structural one, as Nastran's W4."""
    if options.structural_hz is not None:
        return float(2 * np.pi * options.structural_hz)
    ones = np.ones(export.mass.shape[0])
    undamped = jq.SecondOrderSystem(export.mass, None, export.stiffness, ones, ones)
    count = min(_MODES_SOUGHT, int(np.count_nonzero(export.mass.diagonal())))
    frequencies = np.asarray(jq.natural_frequencies(undamped, count))
    lowest = float(frequencies[frequencies >= _RIGID * frequencies[-1]][0])
    warn(
        "Beside a viscous damping, the structural one is made viscous at "
        f"{lowest / (2 * np.pi):.4g} Hz, and is too strong at higher frequencies. Choose another "
        "with --structural-hz."
    )
    return lowest
