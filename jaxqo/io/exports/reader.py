"""`read_export`: read the files of one export, and put their matrices together."""

import dataclasses
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxqo.errors import FileFormatError, warn
from jaxqo.io.exports import abaqus, calculix, checks, companions, nastran, output4
from jaxqo.io.exports.coordinates import Labels, labelled, parse_dof, parse_mapping
from jaxqo.io.exports.deck import read_deck
from jaxqo.io.exports.entries import (
    STRUCTURAL,
    Entries,
    Stored,
    on_shared_coordinates,
    with_both_triangles,
)
from jaxqo.io.exports.export import Export
from jaxqo.io.exports.loads import read_loads
from jaxqo.io.exports.matrix_file import (
    BOEING,
    BY_EQUATION,
    BY_NODE,
    CALCULIX,
    MARKET,
    parse_matrix,
)
from jaxqo.io.exports.rounding import digits_in_values
from jaxqo.io.formats.folder import matrix_files
from jaxqo.io.sources import Source

_DMIG = "Nastran DMIG"
_BLOCKS = "Abaqus *MATRIX"
# The formats that can hold several named matrices in one file: their mark, and usual suffixes.
_CONTAINERS = {
    _DMIG: (nastran.MARK, re.compile(r"\.(pch\d*|bdf|dat|nas|dmig?|blk|inc|txt)(\.gz)?$", re.I)),
    _BLOCKS: (abaqus.MARK, re.compile(r"\.mtx$", re.I)),
}
_SEARCHED_BYTES = 2**22  # How far into a file such a mark is sought.


def read_export(path: str | os.PathLike[str], *, structural_damping: bool = False) -> Export:
    """Read the matrices that Abaqus, Ansys, Nastran or CalculiX exported.

    Args:
        path: One of the files, or their folder. The others are found by their names. A warning
            names any damping that is left out.
        structural_damping: Whether to keep a structural damping. It is no part of `.damping`, so
            a caller that asks for it must apply it, as with `Export.modal_damping`.

    Raises:
        FileFormatError: If a file is missing or truncated, or the matrices do not fit together.
    """
    path = Path(path).expanduser()
    if not path.exists():
        raise FileFormatError(f"{path} does not exist. Give a file of the export, or its folder.")
    try:
        export = _read(path)
        export = dataclasses.replace(
            export, loads=export.loads or read_loads(export, _beside(path))
        )
    except OSError as error:
        raise FileFormatError(
            f"{error.filename} cannot be read ({error.strerror}); check its permissions."
        ) from error
    if structural_damping or export.structural_damping is None:
        return export
    warn(
        f"The structural damping of {path.name} is left out, since it is not viscous. Pass "
        "structural_damping=True to read_export, and take the damping from export.modal_damping."
    )
    return dataclasses.replace(export, structural_damping=None)


def is_export(path: Path) -> bool:
    """Whether a path holds a finite-element model's matrices and nothing for its inputs."""
    if not path.exists() or path.suffix.lower() in (".mat", ".npz", ".h5", ".xlsx", ".zip"):
        return False
    beside = _beside(path)
    if output4.matrix_files(path, beside):
        return True
    by_products = companions.by_products(beside)
    for name, file in matrix_files(path):
        letter = name.lower().rpartition(".")[2].rpartition("_")[2]
        if letter in ("a", "b") and file.path not in by_products:
            return False
    if path in by_products:
        return True
    if path.is_dir():
        return any(companions.role_of(file) or _container(file) for file in beside)
    if companions.is_no_matrix(path):
        return any(map(companions.role_of, beside))
    return bool(companions.role_of(path) or _container(path, any_suffix=True))


def _beside(path: Path) -> list[Path]:
    """The files in this folder, or in the folder of this file."""
    folder = path if path.is_dir() else path.parent
    # A leading dot marks an editor's or macOS' shadow of a file.
    files = [file for file in folder.iterdir() if file == path or not file.name.startswith(".")]
    return sorted(file for file in files if file.is_file())


def _container(file: Path, any_suffix: bool = False) -> str | None:
    """The format of a file that names its matrices itself, or `None`."""
    for kind, (mark, suffixes) in _CONTAINERS.items():
        if any_suffix or suffixes.search(file.name):
            source = Source.of(file)
            if kind == _DMIG and suffixes.search(file.name):
                source = source.unzipped()
            # Without its zeros and its mark, UTF-16 reads as ASCII.
            start = source.start(_SEARCHED_BYTES).replace(b"\0", b"").decode("ascii", "ignore")
            if mark.search(start):
                return kind
    return None


def _read(path: Path) -> Export:
    beside = _beside(path)
    containers = {file: kind for file in beside if (kind := _container(file))}
    if path.is_file():
        if path not in beside:  # Windows and macOS take a name in any case.
            path = next((file for file in beside if file.samefile(path)), path)
        if not path.stat().st_size and path not in companions.by_products(beside):
            raise FileFormatError(f"{path} is empty. Export it again, or give another file.")
        if not output4.matrix_files(path, beside):
            Source.of(path).refuse_foreign()
        if kind := _container(path, any_suffix=True):
            others = [file for file in containers if file != path and containers[file] == kind]
            return _from_containers(path, kind, [path, *others])
    sets = companions.matrix_sets([file for file in beside if file not in containers])
    is_alone = not any(len(files) > 1 for files in sets)
    if containers and path.is_dir() and is_alone:
        kind = next(iter(containers.values()))
        return _from_containers(path, kind, [f for f in containers if containers[f] == kind])
    if (files := output4.matrix_files(path, beside)) and (path.is_file() or is_alone):
        return _from_output4(path, files, beside)
    return _from_matrix_files(path, companions.export_files(path, sets, beside), beside)


def _from_containers(path: Path, kind: str, files: list[Path]) -> Export:
    """The matrices of the first file, and those that it lacks from the others."""
    parse = nastran.parse_dmig if kind == _DMIG else abaqus.parse_matrix_blocks
    found: dict[str, list[Entries]] = {}
    read: list[Path] = []
    for file in files:
        text = Source.of(file).unzipped().text()
        if path.is_file() and {"mass", "stiffness"} <= found.keys():
            if kind == _DMIG and nastran.holds_only_damping(text):
                warn(
                    f"The damping in {file.name} is not read. If it belongs to {path.name}, give "
                    "a folder that holds the two alone."
                )
            continue
        own = parse(file.name, text)
        if own.keys() & found.keys():
            raise FileFormatError(
                f"{file.parent} holds several exports; give {read[0].name} or {file.name}, in a "
                "folder with its companions alone."
            )
        found |= own
        read.append(file)
    if "stiffness" not in found or len(found) < 2:
        raise _incomplete(path, kind, "mass" if "stiffness" in found else "stiffness")
    stored, coordinates = on_shared_coordinates(found)
    return _assembled(path, stored, labelled(coordinates), kind, read)


def _from_output4(path: Path, files: list[Path], beside: list[Path]) -> Export:
    file, *others = files
    if others:
        raise FileFormatError(
            f"{path} holds several exports; give {file.name} or {others[0].name}."
        )
    stored, loads = output4.read_matrices(file)
    coordinates, punched = output4.read_coordinates(file, beside)
    export = _assembled(path, stored, labelled(coordinates), output4.FORMAT, [file, *punched])
    return dataclasses.replace(export, loads=loads)


def _incomplete(path: Path, kind: str, role: str) -> FileFormatError:
    if kind == _DMIG:
        return FileFormatError(
            f"{path} has no DMIG cards for the {role}, or is truncated. Punch KAAX and MAAX with "
            "PARAM,EXTOUT,DMIGPCH, or select other names with K2GG and M2GG."
        )
    if kind == _BLOCKS:
        return FileFormatError(
            f"{path} has no *MATRIX for the {role}, or is truncated. Write it with STIFFNESS=YES "
            "and MASS=YES."
        )
    return companions.missing_matrix(role, path)


def _from_matrix_files(path: Path, files: dict[str, Path], beside: list[Path]) -> Export:
    """An export with a file for each matrix, and perhaps one that labels the equations."""
    by_node = {}
    stored = {}
    kinds = {}
    for role, matrix_file in files.items():
        text = Source.of(matrix_file).unzipped().text()
        matrix, kinds[role] = parse_matrix(matrix_file.name, text, role)
        if isinstance(matrix, Entries):
            by_node[role] = [matrix]
        else:
            stored[role] = matrix
    kind = kinds["stiffness"]
    sources = list(files.values())
    if by_node and stored:
        raise FileFormatError(
            f"{' and '.join(file.name for file in sources)} are in different forms; export them "
            "alike."
        )
    if by_node:
        stored, coordinates = on_shared_coordinates(by_node)
        return _assembled(path, stored, labelled(coordinates), kind, sources)
    if kind == CALCULIX:
        return _from_calculix(path, files, beside, stored)
    suffix = ".inp" if kind == BY_EQUATION else ".mapping"
    file = companions.label_file(suffix, path, files, beside)
    if file is None:
        return _assembled(path, stored, Labels(), kind, sources)
    if kind == BY_EQUATION:
        size = max(X.matrix.shape[0] for X in stored.values())
        labels = labelled(abaqus.numbered_by_deck(file.name, read_deck(file), size))
    else:
        labels = parse_mapping(file.name, Source.of(file).text())
    return _assembled(path, stored, labels, kind, [*sources, file])


def _from_calculix(
    path: Path, files: dict[str, Path], beside: list[Path], stored: dict[str, Stored]
) -> Export:
    dof = companions.label_file(".dof", path, files, beside)
    inp = companions.label_file(".inp", path, files, beside)
    deck = read_deck(inp) if inp else []
    coordinates = parse_dof(dof.name, Source.of(dof).text()) if dof else None
    checks.require_one_size({role: X.matrix for role, X in stored.items()}, coordinates)
    name, stiffness, symmetry, digits = stored["stiffness"]
    if coordinates is None:
        labels = Labels(is_thermal=".con" in files["stiffness"].suffixes)
    else:
        labels = calculix.labelled(coordinates, stiffness, deck)
    if "mass" not in stored:
        raise FileFormatError(
            f"No mass matrix or heat capacity was found for {path}. CalculiX writes job.mas in a "
            "*FREQUENCY step, and job.sph in a transient *HEAT TRANSFER step."
        )
    if labels.is_thermal:
        conductivity = calculix.conductivity(name, stiffness, stored["mass"].matrix, deck)
        stored = stored | {"stiffness": Stored(name, conductivity, symmetry, digits)}
    sources = [*files.values(), *filter(None, (dof, inp))]
    return _assembled(path, stored, labels, CALCULIX, sources)


def _assembled(
    path: Path, stored: dict[str, Stored], labels: Labels, kind: str, sources: list[Path]
) -> Export:
    """The export of these matrices, once they have both triangles and have passed the checks."""
    matrices = with_both_triangles(stored)
    if labels.is_thermal:
        matrices = _conductivity_and_capacity(matrices)
    if "mass" not in matrices:
        raise _incomplete(path, kind, "heat capacity" if labels.is_thermal else "mass")
    if kind == BY_EQUATION:
        checks.pad_to_one_size(matrices)
    checks.require_one_size(matrices, labels.coordinates)
    # Within one file, a mass that follows the stiffness shows that the stiffness is whole.
    is_followed = kind in (_DMIG, _BLOCKS) and len(sources) == 1 and [*stored][-1] != "stiffness"
    if kind in (_DMIG, _BLOCKS, BY_NODE) and not is_followed and labels.coordinates is not None:
        checks.require_whole_stiffness(matrices, labels.coordinates)
    # Those formats count their entries, and Ansys' multipliers have nothing on the diagonal.
    if kind not in (MARKET, BOEING):
        checks.require_whole_rows("stiffness", matrices["stiffness"], kind == BY_EQUATION)
    checks.require_whole_rows("mass", matrices["mass"], kind == BY_EQUATION)
    structural = matrices.get(STRUCTURAL)
    return Export(
        mass=matrices["mass"],
        stiffness=matrices["stiffness"],
        damping=matrices.get("damping"),
        coordinates=labels.coordinates,
        format=kind,
        sources=sources,
        is_thermal=labels.is_thermal,
        internal=labels.internal,
        digits=min(stored["stiffness"].digits, digits_in_values(matrices["stiffness"].data)),
        _expansion=labels.expansion,
        structural_damping=structural if structural is not None and structural.data.any() else None,
    )


def _conductivity_and_capacity(matrices: dict[str, Any]) -> dict[str, Any]:
    """The capacity multiplies the first derivative, so Ansys writes it as the damping."""
    capacities = [
        matrices[role]
        for role in ("mass", "damping")
        if role in matrices and np.any(matrices[role].data)
    ]
    if len(capacities) > 1:
        raise FileFormatError(
            "The unknowns are temperatures, but the export has both a mass and a damping. Keep "
            "only the file that holds the heat capacity."
        )
    if not capacities:
        return {"stiffness": matrices["stiffness"]}
    return {"stiffness": matrices["stiffness"], "mass": capacities[0]}
