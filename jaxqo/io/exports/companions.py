"""Find the files of one export by their names. A file that the user named is always among them."""

import re
from pathlib import Path

from jaxqo.errors import FileFormatError, warn
from jaxqo.io.exports.entries import STRUCTURAL
from jaxqo.io.formats import boeing
from jaxqo.io.formats.market import find_banner
from jaxqo.io.sources import Source
from jaxqo.io.text import SEARCHED_START

_ROLE_WORDS = {
    "stiffness": r"\.sti$|\.con$|stif+(ness)?|conductivity",
    "mass": r"\.mas$|\.sph$|mass|capacity",
    "damping": r"dmpv|damp(ing)?",
}
_ROLE_LETTERS = {"stiffness": "k", "mass": "m", "damping": "[cd]"}
_NO_MATRIX = re.compile(
    r"\.(inp|mapping|dof|log|msg|sta|com|prt|odb|frd|cvg|md|py|m|png|pdf|f06|out|err|full|db)$"
    r"|_(load|dmps)\d",
    re.I,
)
_CALCULIX = re.compile(r"(.+)\.(sti|mas|con|sph)(\.gz)?", re.I)
_ABAQUS = re.compile(r"(.+)_(stif|mass|dmpv|dmps)\d+\.mtx(\.gz)?", re.I)
_LINE_OF_ENTRIES = re.compile(r"^\s*(-?\d+[\s,]+){2}((-?\d+[\s,]+){2})?[-+.\dEeDd]+\s*$", re.M)

Files = dict[str, list[Path]]  # By role. More than one is a conflict, unless the user named one.


def is_no_matrix(file: Path) -> bool:
    """Whether the name is that of an input deck, a log, or another file that holds no matrix."""
    return bool(_NO_MATRIX.search(file.name))


def job_name(file: Path) -> str:
    """The job that wrote a file of CalculiX or Abaqus; of any other file, the stem."""
    match = _CALCULIX.fullmatch(file.name) or _ABAQUS.fullmatch(file.name)
    return match[1] if match else Path(file.name.removesuffix(".gz")).stem


def by_products(beside: list[Path]) -> set[Path]:
    """The files such as `job.dat` that a job leaves beside its matrices."""
    matrices = {f for f in beside if _CALCULIX.fullmatch(f.name) or _ABAQUS.fullmatch(f.name)}
    jobs = {job_name(file) for file in matrices}
    return {file for file in beside if file.stem in jobs and file.suffix != ".mtx"} - matrices


def role_of(file: Path) -> tuple[str, str] | None:
    """What a file's name says that it holds, and the name without that word."""
    name = file.name.lower().removesuffix(".gz")
    if _NO_MATRIX.search(name):
        return None
    # The last word counts, since the job's own name comes first. Of letters, the first does.
    matches = [
        (match.end(), role, match)
        for role, word in _ROLE_WORDS.items()
        for match in re.finditer(word, name)
    ]
    if not matches:
        for role, letter in _ROLE_LETTERS.items():
            pattern = (
                rf"(?<![a-z]){letter}(?=matrix|(mat|mtx|global|full)?([^a-z]|$))"
                rf"|(?<=mat){letter}\b|(?<=matrix){letter}\b"
            )
            matches += [(-match.start(), role, match) for match in re.finditer(pattern, name)]
    if not matches:
        return None
    _, role, match = max(matches, key=lambda found: found[0])
    return role, name[: match.start()] + name[match.end() :]


def matrix_sets(beside: list[Path]) -> list[Files]:
    """The files whose names differ only in the word or letter for their role."""
    sets: dict[str, Files] = {}
    ignored = by_products(beside)
    for file in beside:
        found = role_of(file)
        if found and file not in ignored:
            role, rest = found
            sets.setdefault(rest, {}).setdefault(role, []).append(file)
    return list(sets.values())


def export_files(path: Path, sets: list[Files], beside: list[Path]) -> dict[str, Path]:
    """The file of each matrix of the export that `path` names. Only the stiffness is certain."""
    chosen = _chosen_set(path, sets)
    files = {role: _only(path, role, candidates) for role, candidates in chosen.items()}
    for role in ("stiffness", "mass", "damping"):
        if role in files:
            continue
        candidates = _elsewhere(role, files, sets)
        if candidates:
            files[role] = _only(path, role, candidates)
    if "stiffness" not in files:
        raise missing_matrix("stiffness", path)
    _warn_of_unread_damping(files, sets)
    if structural := _structural_damping(files, beside):
        files[STRUCTURAL] = structural
    return files


def missing_matrix(role: str, path: Path) -> FileFormatError:
    return FileFormatError(
        f"No {role} matrix was found for {path}. Export it too, and name the files alike, such as "
        "job_STIF1.mtx and job_MASS1.mtx, job.sti and job.mas, or K.mtx and M.mtx."
    )


def _members(files: Files) -> list[Path]:
    return [file for candidates in files.values() for file in candidates]


def _chosen_set(path: Path, sets: list[Files]) -> Files:
    """The set that holds the named file, or else the only one that the path can stand for."""
    for files in sets:
        if path in _members(files):
            return files
    candidates = [files for files in sets if len(files) > 1]
    if not candidates:
        candidates = [files for files in sets if "stiffness" in files]
    if path.is_file() and candidates:
        candidates = _written_with(path, candidates)
    if len(candidates) > 1:
        names = ", ".join(min(_members(files)).name for files in candidates)
        raise FileFormatError(f"{path} holds several exports; give one of {names}.")
    return candidates[0] if candidates else {}


def _written_with(path: Path, sets: list[Files]) -> list[Files]:
    """The sets that a deck, a mapping or another file that is no matrix stands for."""
    is_by_product = path in by_products([path, *(file for X in sets for file in _members(X))])
    if not is_by_product and _holds_a_matrix(path):
        raise FileFormatError(
            f"The name of {path.name} does not tell which matrix it holds. Put stiffness, mass or "
            "damping in its name, and name its companions alike."
        )
    job = job_name(path)
    own = [files for files in sets if job in map(job_name, _members(files))]
    if not own:
        pattern = re.compile(re.escape(job) + r"[._-]?(stif+(ness)?|mass|k|m)(matrix)?", re.I)
        own = [X for X in sets if any(pattern.fullmatch(job_name(f)) for f in _members(X))]
    if own:
        return own
    if path.suffix.lower() == ".mapping":  # Ansys lets it have any name.
        return sets
    raise FileFormatError(
        f"No matrices beside {path.name} carry its name. Export them, or give a matrix file such "
        f"as {min(_members(sets[0])).name}."
    )


def _only(path: Path, role: str, candidates: list[Path]) -> Path:
    """The one file for a role: the one that the user named, or the only candidate."""
    if path in candidates:
        return path
    # A file and its gzipped copy are the same matrix.
    distinct = [file for file in candidates if file.with_suffix("") not in candidates]
    if len(distinct) > 1:
        raise FileFormatError(
            f"{distinct[0].name} and {distinct[1].name} could each be the {role}. Give the one to "
            "read, or move the other away."
        )
    return distinct[0]


def _same_abaqus_job(file: Path, files: dict[str, Path]) -> bool:
    return bool(_ABAQUS.fullmatch(file.name)) and job_name(file) in map(job_name, files.values())


def _elsewhere(role: str, files: dict[str, Path], sets: list[Files]) -> list[Path]:
    """Candidates for a matrix that the chosen set lacks. Abaqus numbers files by their step."""
    others = [X for X in sets if role in X]
    if role == "damping":  # One that has a stiffness of its own belongs to that.
        others = [X for X in others if "stiffness" not in X]
    same_job = [file for X in others for file in X[role] if _same_abaqus_job(file, files)]
    if same_job or role == "damping":
        return same_job
    if list(files) != ["damping"]:
        others = [X for X in others if len(X) == 1]
    elif len(others) == 1 and "damping" not in others[0]:
        return others[0][role]
    return [file for X in others if len(X) == 1 for file in X[role] if _holds_a_matrix(file)]


def _structural_damping(files: dict[str, Path], beside: list[Path]) -> Path | None:
    """The job's `DMPS` file: that of the stiffness's step, or else the only one."""
    candidates = [
        file
        for file in beside
        if re.search(r"_dmps\d", file.name, re.I) and _same_abaqus_job(file, files)
        if file.stat().st_size
    ]
    same_step = re.sub(r"_stif(?=\d+\.mtx)", "_dmps", files["stiffness"].name.lower())
    candidates = [file for file in candidates if file.name.lower() == same_step] or candidates
    if len(candidates) > 1:
        warn(
            f"{candidates[0].name} and {candidates[1].name} could each be the structural damping, "
            "so neither is read. Move one away."
        )
    return candidates[0] if len(candidates) == 1 else None


def _warn_of_unread_damping(files: dict[str, Path], sets: list[Files]) -> None:
    for others in sets:
        is_other_export = "stiffness" in others and files["stiffness"] not in others["stiffness"]
        for file in others.get("damping", []):
            is_ours = "damping" not in files and _same_abaqus_job(file, files)
            is_read = files.get("damping") in (file, file.with_suffix(""))
            if not is_read and (is_ours or not is_other_export) and _holds_a_matrix(file):
                warn(
                    f"{file.name} is not read. If it is the damping of this model, name it as "
                    f"{files['stiffness'].name} is named, or give it as the file to read."
                )


def _holds_a_matrix(file: Path) -> bool:
    if is_no_matrix(file):
        return False
    if file.suffix.lower() in (".gz", ".mtx"):
        return True
    start = Source.of(file).start(SEARCHED_START).decode("latin-1").replace("\0", "")
    if find_banner(start) or boeing.find_header(start):
        return True
    return bool(_LINE_OF_ENTRIES.match(start))


def label_file(suffix: str, path: Path, files: dict[str, Path], beside: list[Path]) -> Path | None:
    """The export's file with this suffix: a mapping, or the input deck."""
    candidates = [file for file in beside if file.suffix.lower() == suffix]
    if path in candidates:
        return path
    for matrix in (files["stiffness"], *files.values()):
        for file in candidates:
            if file.stem == job_name(matrix):
                return file
    taken = {job_name(file) for X in matrix_sets(beside) for file in _members(X)}
    free = [file for file in candidates if file.stem not in taken]
    by_prefix = [
        file
        for file in free
        if re.match(re.escape(file.stem) + r"[._-]?(stif|k)", files["stiffness"].name, re.I)
    ]
    if by_prefix:
        return max(by_prefix, key=lambda file: len(file.stem))
    if len(candidates) == 1 and free and suffix != ".inp":
        return free[0]
    return None
