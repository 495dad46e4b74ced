"""Tell a file's format from its content, and read it."""

import re
from collections.abc import Collection
from pathlib import Path

from jaxqo.errors import FileFormatError
from jaxqo.io.formats import boeing, market, octave
from jaxqo.io.formats.matlab import read_mat
from jaxqo.io.formats.matlab_hdf5 import read_hdf5
from jaxqo.io.formats.npz import read_npy, read_npz
from jaxqo.io.formats.sheets import read_workbook
from jaxqo.io.sources import Source, members
from jaxqo.io.tables.dialects import Dialect
from jaxqo.io.tables.interpretations import Table
from jaxqo.io.tables.parsing import parse_table
from jaxqo.io.variables import Found

_ZIP = b"PK"
_NPY = b"\x93NUMPY"
_HDF5 = b"\x89HDF\r\n\x1a\n"
_WORKBOOK_MEMBER = "[Content_Types].xml"
_ZIPPED_FORMATS = (".npz", ".xlsx", ".xlsm", ".ods", ".fmu")
_MATRIX_MARKET_NAME = re.compile(r"\.(mtx|mm)(\.gz)?$", re.I)
# Nastran's cards, and the keywords of Abaqus and CalculiX.
_FINITE_ELEMENT_CARD = re.compile(r"^(DMIG|EXTRN|SEBULK|\*MATRIX|\*NODE)\b", re.M | re.I)
_ONE_MATRIX_MAT_NAME = re.compile(r"(.*[._-])?[a-z]\d*\.mat", re.I)  # Such as A.mat or rail_B.mat.


def is_archive(source: Source) -> bool:
    """Whether this is a zip of a folder, and no format that happens to be a zip."""
    if not source.start().startswith(_ZIP) or source.name.lower().endswith(_ZIPPED_FORMATS):
        return False
    names = [member.name for member in members(source)]
    return _WORKBOOK_MEMBER not in names and not all(name.endswith(".npy") for name in names)


def read_file(source: Source, options: Dialect, wanted: Collection[str] = ()) -> tuple[str, Found]:
    """The format in words, and the variables. A lone matrix has the empty name.

    The suffix counts only where the content is damaged, so that the message fits the format.
    """
    source = source.unzipped()
    source.refuse_foreign()
    start = source.start()
    suffix = Path(source.name).suffix.lower()
    if start.startswith(_ZIP) or (start and suffix in (".npz", ".xlsx")):
        if any(member.name == _WORKBOOK_MEMBER for member in members(source)):
            return "Excel workbook", read_workbook(source, options)
        return "NumPy archive", read_npz(source)
    if start.startswith(_NPY) or suffix == ".npy":
        return "NumPy array", {"": read_npy(source.name, source.open)}
    if _HDF5 in (start[:8], start[512:]) or start.startswith(b"MATLAB 7.3"):
        kind = "MATLAB v7.3" if start.startswith(b"MATLAB") else "HDF5"
        return kind, read_hdf5(source, wanted)
    if _is_binary_matlab(start, suffix):
        return "MATLAB", read_mat(source, wanted)
    return _read_text(source.name, source.text(), options)


def _is_binary_matlab(start: bytes, suffix: str) -> bool:
    # A v5 header ends with the version, which has a zero byte, and a mark of the byte order.
    has_v5_header = 0 in start[124:126] and start[126:128] in (b"IM", b"MI")
    if has_v5_header or start.startswith(b"MATLAB"):
        return True
    # A v4 file has no signature, but starts with a small integer.
    return suffix == ".mat" and (0 in start[:4] or len(start) < len(b"MATLAB"))


def _read_text(name: str, text: str, options: Dialect) -> tuple[str, Found]:
    if octave.is_octave(text):
        return "Octave text", octave.parse_octave(name, text)
    if banner := market.find_banner(text):
        return "Matrix Market", {"": market.parse_market(name, text, banner)}
    if header := boeing.find_header(text):
        return "Harwell–Boeing", {"": boeing.parse_boeing(name, text, header)}
    if Path(name).suffix.lower() == ".mat" and not _ONE_MATRIX_MAT_NAME.fullmatch(name):
        raise FileFormatError(
            f"{name} is text, as save -ascii writes it, which keeps no names. "
            "Write it with save -v7."
        )
    try:
        table = parse_table(name, text, options)
    except FileFormatError as error:
        if _FINITE_ELEMENT_CARD.search(text):
            raise FileFormatError(
                f"{name} holds a finite-element program's cards, and no model with inputs and "
                "outputs. Read the export with jaxqo.io.read_export."
            ) from error
        raise
    if _MATRIX_MARKET_NAME.search(name):
        table = _only_triplets(table)
    return "text matrices", {"": table}


def _only_triplets(table: Table) -> Table:
    """A Matrix Market file that has lost its banner is still no dense table."""
    triplets = [own for own in table.interpretations if own.dialect.get("triplets")]
    if not triplets:
        raise FileFormatError(
            f"{table.name} has no %%MatrixMarket line, and no lines of row, column and value; "
            "export it again."
        )
    return table._replace(interpretations=triplets)
