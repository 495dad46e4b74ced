"""`read_export`: find the files of one export, and check that they belong together."""

import os
import re
from pathlib import Path

import numpy as np

from jaxqo._support.types import Foreign
from jaxqo.errors import FileFormatError
from jaxqo.io import boeing
from jaxqo.io.exports import nastran
from jaxqo.io.exports.coordinates import from_input_deck, parse_dof, parse_mapping
from jaxqo.io.exports.export import Entries, Export, coordinate_keys, whole, whole_numbers
from jaxqo.io.folder import matrix_files
from jaxqo.io.market import BANNER, parse_market
from jaxqo.io.sources import Source
from jaxqo.io.text import number_table, require_whole_last_number

_ROLE_WORDS = {
    "stiffness": r"\.sti$|stif+(ness)?",
    "mass": r"\.mas$|mass",
    "damping": r"dmpv|damp(ing)?",
}
_ROLE_LETTERS = {"stiffness": "k", "mass": "m", "damping": "[cd]"}
_NO_MATRIX = re.compile(
    r"\.(inp|mapping|dof|log|msg|sta|com|prt|odb|frd|cvg|md|py|m|png|pdf|f06|out|err|full|db)$|_(load|dmps)\d",
    re.I,
)
_PUNCHED = re.compile(r"\.(pch\d*|bdf|dat|nas|dmig|blk|inc|txt)$", re.I)


def read_export(path: str | os.PathLike[str]) -> Export:
    """Read the matrices that Abaqus, Ansys, Nastran or CalculiX exported.

    Args:
        path: One of the files, or their folder. The others are found by their names.

    Raises:
        FileFormatError: If a file is missing or truncated, or the matrices do not fit together.
    """
    path = Path(path).expanduser()
    if not path.exists():
        raise FileFormatError(f"{path} does not exist. Give a file of the export, or its folder.")
    try:
        beside = sorted(
            file for file in (path if path.is_dir() else path.parent).iterdir() if file.is_file()
        )
        if path.is_file():
            Source.of(path).refuse_foreign()
        files = export_files(path, beside)
        return _from_matrices(files, beside) if files else _from_cards(path, beside)
    except OSError as error:
        raise FileFormatError(
            f"{error.filename} cannot be read ({error.strerror}); check its permissions."
        ) from error


def is_export(path: Path) -> bool:
    """Whether a path holds a structure's matrices and nothing for its inputs."""
    if not path.exists() or path.suffix.lower() in (".mat", ".npz", ".h5", ".xlsx", ".zip"):
        return False
    beside = [file for file in (path if path.is_dir() else path.parent).iterdir() if file.is_file()]
    if any(
        name.lower().rpartition(".")[2].rpartition("_")[2] in ("a", "b")
        for name, _ in matrix_files(path)
    ):
        return False
    return any(
        _role(file)
        for file in ([path] if path.is_file() and not _NO_MATRIX.search(path.name) else beside)
    ) or bool(_punched(path, beside))


def _role(file: Path) -> tuple[str, str] | None:
    """What a file's name says that it holds, and the name without that word."""
    name = file.name.lower().removesuffix(".gz")
    if _NO_MATRIX.search(name):
        return None
    matches = [
        (match.end(), role, match)
        for role, word in _ROLE_WORDS.items()
        for match in re.finditer(word, name)
    ]
    for role, letter in () if matches else _ROLE_LETTERS.items():
        pattern = (
            rf"(?<![a-z]){letter}(?=(matrix|mat|mtx|global|full)?([^a-z]|$))"
            rf"|(?<=mat){letter}\b|(?<=matrix){letter}\b"
        )
        matches += [(-match.start(), role, match) for match in re.finditer(pattern, name)]
    if not matches:
        return None
    _, role, match = max(matches, key=lambda found: found[0])
    return role, name[: match.start()] + name[match.end() :]


def export_files(path: Path, beside: list[Path]) -> dict[str, Path]:
    """The matrices' files by role; none if there is no such set."""
    jobs: dict[str, dict[str, Path]] = {}
    for file in beside:
        if (found := _role(file)) and not _has_cards(file):
            jobs.setdefault(found[1], {})[found[0]] = file
    own = [job for job in jobs.values() if path in job.values()]
    if path.is_file() and _has_cards(path):
        return {}
    complete = own or [job for job in jobs.values() if len(job) > 1]
    if path.is_file() and not own:
        complete = [
            job for job in complete if any(file.name.startswith(path.stem) for file in job.values())
        ] or complete
    if len(complete) > 1:
        raise FileFormatError(
            f"{path} holds several exports; give one of "
            f"{', '.join(min(job.values()).name for job in complete)}."
        )
    if not complete and _punched(path, beside):
        return {}
    files = complete[0] if complete else next(iter(jobs.values()), {})
    for role in ("stiffness", "mass"):
        others = [job[role] for job in jobs.values() if role in job and len(job) == 1]
        if role not in files and len(others) != 1:
            raise FileFormatError(
                f"No {role} matrix was found at {path}. Export it too, under a name such as "
                "job_STIF1.mtx and job_MASS1.mtx, job.sti and job.mas, or K.mtx and M.mtx."
            )
        files = files if role in files else files | {role: others[0]}
    return files


def _has_cards(file: Path) -> bool:
    return bool(
        _PUNCHED.search(file.name)
        and nastran.MARK.search(Source.of(file).start(2**22).decode("latin-1"))
    )


def _punched(path: Path, beside: list[Path]) -> list[Path]:
    return [file for file in (beside if path.is_dir() else [path]) if _has_cards(file)]


def _from_cards(path: Path, beside: list[Path]) -> Export:
    found: dict[str, Entries] = {}
    read: list[Path] = []
    for file in dict.fromkeys(
        _punched(path, beside) + _punched(path.parent, beside) * path.is_file()
    ):
        if path.is_file() and {"mass", "stiffness"} <= found.keys():
            break
        own = nastran.parse_dmig(file.name, Source.of(file).text())
        if own.keys() & found.keys():
            raise FileFormatError(
                f"{path} holds several exports; give {read[0].name} or {file.name}, in a folder "
                "with its companions alone."
            )
        found, read = found | own, [*read, file]
    if missing := {"mass", "stiffness"} - found.keys():
        raise FileFormatError(
            f"{path} has no DMIG cards for the {min(missing)}, or is truncated. Punch KAAX and "
            "MAAX with PARAM,EXTOUT,DMIGPCH."
        )
    return _checked(*_on_shared_coordinates(found), "Nastran DMIG", read)


def _on_shared_coordinates(found: dict[str, Entries]) -> tuple[dict[str, Foreign], np.ndarray]:
    places = np.vstack(
        [side for entries in found.values() for side in (entries.rows, entries.columns)]
    )
    coordinates = places[np.unique(coordinate_keys(places), return_index=True)[1]]
    matrices = {role: entries.matrix(coordinates) for role, entries in found.items()}
    # A truss may lack stiffness in one direction, but not at its last node alone.
    limp, (nodes, directions) = matrices["stiffness"].diagonal() == 0, coordinates.T
    alone = np.count_nonzero(limp[directions == directions[-1]]) == 1
    if limp[-1] and (alone or limp[nodes == nodes[-1]].all()):
        raise FileFormatError(
            f"The stiffness ends before node {nodes[-1]} does, so its file is truncated, or that "
            "node is attached to nothing. Export it again, without loose nodes."
        )
    return matrices, coordinates


def parse_matrix(name: str, text: str) -> tuple[Foreign, str]:
    """A whole matrix, or `Entries` by node and direction; and its form in words."""
    require_whole_last_number(name, text)
    if banner := BANNER.search(text[:4096]):
        return whole(name, parse_market(name, text, banner)), "Matrix Market"
    if header := boeing.HEADER.match(text[:1024]):
        return whole(name, boeing.parse_boeing(name, text, header)), "Harwell–Boeing"
    table = number_table(
        name,
        re.sub(r"^\*.*", "", text.replace(",", " "), flags=re.M)
        if "*" in text[:4096]
        else text.replace(",", " "),
    )
    if table.shape[1] not in (3, 5):
        raise FileFormatError(
            f"{name} is truncated, or its lines are neither row, column and value nor Abaqus' "
            "five numbers. Export it again."
        )
    places = whole_numbers(name, table[:, :-1])
    if table.shape[1] == 3:
        return Entries(
            name, places[:, 0], places[:, 1], table[:, 2]
        ).matrix(), "CalculiX" if name.lower().endswith((".sti", ".mas")) else "Abaqus coordinate"
    whole_numbers(name, table[:, [1, 3]], 1000)
    return Entries(name, places[:, :2], places[:, 2:], table[:, 4]), "Abaqus node and direction"


def _from_matrices(files: dict[str, Path], beside: list[Path]) -> Export:
    parsed = {
        role: parse_matrix(file.name, Source.of(file).unzipped().text())
        for role, file in files.items()
    }
    matrices, kind, sources = (
        {role: X for role, (X, _) in parsed.items()},
        parsed["stiffness"][1],
        list(files.values()),
    )
    by_node = [isinstance(X, Entries) for X in matrices.values()]
    if all(by_node):
        return _checked(*_on_shared_coordinates(matrices), kind, sources)
    if any(by_node):
        raise FileFormatError(
            f"{' and '.join(file.name for file in sources)} are in different forms; export them "
            "alike."
        )
    suffix = {"CalculiX": ".dof", "Abaqus coordinate": ".inp"}.get(kind, ".mapping")
    maps = [file for file in beside if file.suffix.lower() == suffix]
    maps = [
        file for file in maps if any(own.name.startswith(file.stem) for own in sources)
    ] or maps * (len(maps) == 1 and suffix != ".inp")
    if not maps:
        return _checked(matrices, None, kind, sources)
    name, text = maps[0].name, Source.of(maps[0]).text()
    coordinates = (
        from_input_deck(text, matrices["stiffness"].shape[0])
        if suffix == ".inp"
        else (parse_dof if suffix == ".dof" else parse_mapping)(name, text)
    )
    return _checked(matrices, coordinates, kind, [*sources, maps[0]])


def _checked(
    matrices: dict[str, Foreign], coordinates: np.ndarray | None, kind: str, sources: list[Path]
) -> Export:
    size = matrices["stiffness"].shape[0]
    if (
        "damping" in matrices
        and kind == "Abaqus coordinate"
        and matrices["damping"].shape[0] < size
    ):
        matrices["damping"].resize(size, size)  # Local dampers leave the last equations out.
    sizes = {role: X.shape[0] for role, X in matrices.items()} | (
        {} if coordinates is None else {"mapping": len(coordinates)}
    )
    if len(set(sizes.values())) > 1:
        raise FileFormatError(
            f"The sizes differ: {sizes}. One file is truncated or from another model; export them "
            "again together."
        )
    for role in ("stiffness", "mass"):
        X = matrices[role]
        coupled, lopsided = (
            abs(X).sum(axis=1) > 1e-12 * abs(X.diagonal()).max(initial=0),
            np.diff(X.indptr) != np.bincount(X.indices, minlength=size),
        )
        if (coupled & (X.diagonal() == 0)).any() and not (
            role == "stiffness" and kind in ("Harwell–Boeing", "Matrix Market")
        ):
            raise FileFormatError(
                f"The {role} couples equations that have no diagonal entry, so its file is "
                "truncated. Export it again."
            )
        if kind == "Abaqus coordinate" and lopsided.any():
            raise FileFormatError(
                f"The {role} has entries whose mirror images are missing, so its file is "
                "truncated. Export it again."
            )
    return Export(
        matrices["mass"], matrices["stiffness"], matrices.get("damping"), coordinates, kind, sources
    )
