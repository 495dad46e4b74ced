"""A structure from a finite-element export and the command line's loads, outputs and damping."""

import re
from argparse import Namespace
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from jaxqo._support.arrays import on_host, to_host
from jaxqo._support.types import Foreign
from jaxqo.analysis.vibration import lowest_modes
from jaxqo.errors import OptionError, warn
from jaxqo.io.exports.export import Export
from jaxqo.io.exports.reader import is_export, read_export
from jaxqo.io.files import ModelFile
from jaxqo.io.variables import Variables
from jaxqo.linalg.sparse.cache import cached_factors
from jaxqo.models.base import System
from jaxqo.models.damping import ModalDamping, Rayleigh
from jaxqo.models.second_order import SecondOrderSystem
from jaxqo.preparation.structures.surrogate import known_structure

_EXPORTED_DIGITS = 1e-10  # The relative rounding of the coarsest export.
_GAP = 8  # Elastic modes of one body lie closer together than this ratio, at most 6.3 for a beam.


def names_a_structure(options: Namespace) -> bool:
    placed = options.force or options.displacement or options.velocity or options.energy
    return bool(
        placed or options.mean_square is not None or (not options.name and is_export(options.model))
    )


def read_structure(options: Namespace) -> ModelFile:
    export = read_export(options.model)
    if not options.force:
        raise OptionError(
            "An export has no loads; place one with --force NODE:DIRECTION or --force EQUATION."
        )
    size, mass, stiffness = export.mass.shape[0], export.mass, export.stiffness

    def rows(places: Sequence[str]) -> np.ndarray:
        return np.vstack(
            [np.zeros((0, size)), *(np.eye(1, size, _equation(export, place)) for place in places)]
        )

    squares: list[tuple[Foreign, Foreign]] = []
    if options.mean_square is not None:
        weights = rows(options.mean_square).sum(0) if options.mean_square else mass.diagonal()
        squares.append((scipy.sparse.diags_array(weights / weights.sum()), None))
    squares += [(stiffness / 2, mass / 2)] * options.energy
    moved, moving = rows(options.displacement), rows(options.velocity)
    if not (len(moved) or len(moving) or squares):
        raise OptionError(
            "Choose an output: --displacement, --velocity, --mean-square or --energy."
        )
    C = np.pad(moved, ((0, len(moving) + len(squares)), (0, 0)))
    velocity = np.pad(moving, ((len(moved), len(squares)), (0, 0)))
    M, M_velocity = (
        [None] * (len(moved) + len(moving)) + [pair[k] for pair in squares] for k in (0, 1)
    )
    system = SecondOrderSystem(
        mass,
        _damping(options, export),
        stiffness,
        rows(options.force).T,
        C,
        M,
        velocity=velocity,
        M_velocity=M_velocity,
    )
    roles = {"export": ", ".join(file.name for file in export.sources)}
    return ModelFile(system, export.format, export.sources, Variables(), roles, None)


def describe_export(options: Namespace) -> dict[str, Foreign]:
    export = read_export(options.model)
    size = export.mass.shape[0]
    facts = {
        "model": str(options.model),
        "format": export.format,
        "files": [file.name for file in export.sources],
        "coordinates": size,
    }
    facts["nodes"] = (
        None if export.coordinates is None else len(np.unique(export.coordinates[:, 0]))
    )
    facts |= {
        "massless_coordinates": int((export.mass.diagonal() == 0).sum()),
        "damping_matrix": export.damping is not None,
    }
    return facts | describe_modes(
        SecondOrderSystem(export.mass, None, export.stiffness, np.ones(size), np.ones(size))
    )


def describe_modes(system: System) -> dict[str, Foreign]:
    """Rounded matrices leave rigid-body modes above zero, so a wide gap after the slowest tells."""
    with on_host(), cached_factors():
        structure = known_structure(to_host(system), np.asarray(system.B))
        found = None if structure is None else lowest_modes(structure, min(12, structure.size))
        if structure is None or found is None:
            return {}
        frequencies, shapes = found
        rounding = _EXPORTED_DIGITS * abs(structure.diagonals[1]) @ shapes**2
    gaps = np.flatnonzero(
        (frequencies[:-1] ** 2 < rounding[:-1]) & (frequencies[1:] > _GAP * frequencies[:-1])
    )
    rigid = max(int(gaps[gaps < 6].max(initial=-1)) + 1, int((frequencies == 0).sum()))
    return {
        "rigid_body_modes": rigid,
        "lowest_frequencies_in_hz": frequencies[rigid:] / (2 * np.pi),
    }


def _equation(export: Export, place: str) -> int:
    match, size = re.fullmatch(r"([0-9]{1,15})(?:[:.](\w+))?", place), export.mass.shape[0]
    if match and match[2]:
        return export.index(int(match[1]), match[2])
    if not match or not 1 <= int(match[1]) <= size:
        raise OptionError(
            f"{place} is no place; write NODE:DIRECTION, such as 12:z, or an equation from 1 to "
            f"{size}."
        )
    return int(match[1]) - 1


def _damping(options: Namespace, export: Export) -> Foreign:
    if options.modal_damping is not None:
        if export.damping is not None:
            warn("--modal-damping replaces the export's damping matrix.")
        return ModalDamping(options.modal_damping)
    if options.rayleigh is None and export.damping is None:
        warn("The structure is undamped; give --rayleigh A B or --modal-damping RATIO.")
    if options.rayleigh is None:
        return export.damping
    rule = Rayleigh(*options.rayleigh)
    return (
        rule
        if export.damping is None
        else export.damping + rule.mass * export.mass + rule.stiffness * export.stiffness
    )
