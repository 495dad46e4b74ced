"""A model as one text file for each matrix: in a folder, or sharing a stem."""

import re
import zlib
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

from jaxqo._support.checks import require_memory
from jaxqo.errors import FileFormatError
from jaxqo.io.market import BANNER, parse_market
from jaxqo.io.text import AmbiguousCommaError, Line, Table, content_lines, parse_table, read_text
from jaxqo.io.variables import Unreadable, Variables

RECORD = "jaxqo.json"
_EXTENSION = re.compile(r"(\.(mtx|mm|csv|tsv|txt|dat))?(\.gz)?$", re.I)
_LETTER = re.compile(r"(.*[._-])?([a-z]\d*)", re.I)


def matrix_files(path: Path) -> list[tuple[str, Path]]:
    """The names and files that a folder, a stem, or one of the files stands for."""
    folder, stem = (path, "") if path.is_dir() else (path.parent, path.name)
    if path.is_file():
        if not (letter := _LETTER.fullmatch(_bare(path))):
            return []
        stem = letter[1] or ""
    pattern = re.compile(re.escape(stem.rstrip("._-")) + "[._-]" * bool(stem) + "(.+)")
    found = []
    for file in sorted(folder.iterdir()) if folder.is_dir() else []:
        known = _bare(file) != file.name or _LETTER.fullmatch(file.name) or file.name == RECORD
        name = pattern.fullmatch(_bare(file))
        if name and (known or stem) and file.is_file() and not file.name.startswith("."):
            found.append((name[1], file))
    return found


def read_folder(files: list[tuple[str, Path]]) -> tuple[Variables, dict[str, str]]:
    """The variables, and for some of them a doubt about how they were read."""
    variables: Variables = {}
    tables: dict[str, Table] = {}
    ambiguous: dict[str, tuple[str, list[Line]]] = {}
    for name, file in files:
        if name in variables:
            variables[name] = Unreadable(f"Two files hold {name}; remove {file.name} or the other.")
            tables.pop(name, None)
            ambiguous.pop(name, None)
            continue
        try:
            text = read_text(file)
            if name == RECORD:
                variables["jaxqo"] = text
            elif banner := BANNER.search(text[:4096]):
                variables[name] = parse_market(file.name, text, banner)
            elif re.search(r"\.(mtx|mm)(\.gz)?$", file.name, re.I):
                raise FileFormatError(f"{file.name} has no %%MatrixMarket line; export it again.")
            else:
                variables[name] = tables[name] = parse_table(
                    file.name, lines := content_lines(text)
                )
        except AmbiguousCommaError as error:
            variables[name], ambiguous[name] = Unreadable(str(error)), (file.name, lines)
        except FileFormatError as error:
            variables[name] = Unreadable(str(error))
        except (OSError, EOFError, zlib.error) as error:
            reason = f"{file.name} is truncated or cannot be read ({error}); get a fresh copy."
            variables[name] = Unreadable(reason)

    habits = {table.decimal_comma for table in tables.values()} - {None}
    for name, (file_name, lines) in ambiguous.items():
        letter = _LETTER.fullmatch(name)
        role = letter[2][0].upper() if letter else ""
        if role in ("A", "E", "M"):  # These are square, which settles it.
            tables[name] = parse_table(file_name, lines, len(lines) == 1)
        elif habits == {True} or (habits != {True, False} and role == "C"):
            tables[name] = parse_table(file_name, lines, habits == {True})
        elif habits == {False}:
            doubt = f"{variables[name].reason} It was read as two, like the files beside it."
            tables[name] = parse_table(file_name, lines, False)._replace(doubt=doubt)
    variables |= {name: table.values for name, table in tables.items()}
    return variables, {name: table.doubt for name, table in tables.items() if table.doubt}


def write_folder(folder: Path, variables: Variables, extension: str) -> None:
    folder.mkdir()
    for name, value in variables.items():
        file = folder / f"{name}.{extension}"
        if isinstance(value, str):
            (folder / RECORD).write_text(value, "utf-8")
        elif extension == "mtx":
            matrix = value if scipy.sparse.issparse(value) else np.atleast_2d(value)
            with file.open("wb") as stream:
                scipy.io.mmwrite(stream, matrix.astype(float), symmetry="general")
        else:
            if scipy.sparse.issparse(value):
                require_memory(f"{name} as text", value.shape[0] ** 2, float, 'Use format="mtx".')
                value = value.toarray()
            np.savetxt(file, np.atleast_2d(value), "%.17e", ",")


def is_saved_model(folder: Path) -> bool:
    """Whether a folder may be replaced: it is empty, or holds only what `write_folder` writes."""
    names = [file.name for file in folder.iterdir()]
    ours = re.compile(r"([A-E]|M\d*|singular_values)\.(mtx|csv)")
    return not names or [name for name in names if not ours.fullmatch(name)] == [RECORD]


def _bare(file: Path) -> str:
    return _EXTENSION.sub("", file.name, count=1)
