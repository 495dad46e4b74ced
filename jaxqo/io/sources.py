"""Files on disk or in an archive, their text, and the names of the formats that are not read."""

import codecs
import contextlib
import functools
import gzip
import io
import re
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

from jaxqo.errors import FileFormatError, JaxqoError
from jaxqo.io.variables import BYTES_PER_ENTRY, entry_limit

_BYTE_ORDER_MARKS = [
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
]
_CHUNK = 2**24  # Bytes that are unpacked between two checks of the size.
_WORST_RATIO = 200  # No table of numbers shrinks further, unless it is all zeros.
_HARMLESS_DIVISOR = 40  # Below the limit divided by this, 100 MB by default, any ratio is harmless.
_SIGNATURE_BYTES = 520  # The farthest signature is HDF5's, after MATLAB's 512 bytes.
_GZIP_SIGNATURE = b"\x1f\x8b"
_ENCRYPTED = 0x1  # Among the flags of a zip member.
_HIDDEN_MEMBER = re.compile(r"(^|/)(\.|__MACOSX)")
_AS_CSV = "save it as .xlsx, or each matrix as .csv"
_UNREAD_BY_SIGNATURE = {
    b"Octave-1-": "in Octave's binary format; write it with save -v7",
    b"\xd0\xcf\x11\xe0": f"an old Office file (.xls); {_AS_CSV}",
    b"PAR1": "a Parquet file; write each matrix with to_csv",
    b"ARROW1": "a Feather file; write each matrix with to_csv",
    b"RDX": "an R workspace; write each matrix with write.csv",
    b"X\n\x00\x00\x00": "an R object (.rds); write each matrix with write.csv",
    b"CDF": "a NetCDF file; write the matrices with numpy.savez",
    b"%PDF": "a PDF; export the matrices as .csv",
    b"7z\xbc\xaf": "a 7-Zip archive; unpack it first",
    b"Rar!": "a RAR archive; unpack it first",
    b"BZh9": "compressed by bzip2; unpack it first",
    b"\xfd7zXZ": "compressed by xz; unpack it first",
    **dict.fromkeys(
        (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"),
        "a pickle, which jaxqo never loads, since that can run code; use numpy.savez",
    ),
}
_UNREAD_BY_SUFFIX = {
    ".ods": f"an OpenDocument sheet; {_AS_CSV}",
    ".json": "JSON; write the matrices with numpy.savez",
    ".m": "a MATLAB script, which jaxqo does not run; run it, then save -v7",
    ".tar": "a tar archive; unpack it first",
    ".tgz": "a tar archive; unpack it first",
    ".full": "Ansys' binary file; export the matrices with HBMAT or *EXPORT",
    ".sim": "Abaqus' binary file; export the matrices with *MATRIX OUTPUT",
    ".op2": "in a Nastran format that jaxqo does not read; punch the matrices with "
    "PARAM,EXTOUT,DMIGPCH, or write them with EXTSEOUT(MATOP4)",
    ".op4": "Nastran's OUTPUT4; read it with jaxqo.io.read_export, unpacked",
    ".cir": "a SPICE circuit, which jaxqo writes and does not read; load the model's .mat or .npz",
    ".fmu": "an FMU, which jaxqo writes and does not read; load the model's .mat or .npz",
}


class Source(NamedTuple):
    """One file. `path` is the archive if it lies in one."""

    name: str
    path: Path
    size: int
    open: Callable[[], IO[bytes]]

    @classmethod
    def of(cls, path: Path) -> "Source":
        return cls(path.name, path, path.stat().st_size, lambda: path.open("rb"))

    def start(self, count: int = _SIGNATURE_BYTES) -> bytes:
        """Its first bytes."""
        with self.open() as file:
            return file.read(count)

    def unzipped(self) -> "Source":
        """What a gzipped file holds. Its size is counted before any of it is kept."""
        if not self.start().startswith(_GZIP_SIGNATURE):
            return self
        size = 0
        with damaged_if_it_fails(self.name), self.open() as packed, gzip.open(packed) as file:
            while chunk := file.read(_CHUNK):
                size += len(chunk)
                require_unpacked(self.name, size, self.size)
            file.seek(0)
            data = file.read()
        return Source(self.name, self.path, size, lambda: io.BytesIO(data))

    def text(self) -> str:
        """Its text, whatever the encoding."""
        require_unpacked(self.name, self.size, self.size)
        with self.open() as file:
            data = file.read()
        try:
            return data.decode(_encoding(data))
        except UnicodeDecodeError:
            return data.decode("latin-1")  # Only titles depend on the code page.

    def refuse_foreign(self) -> None:
        """Raise if this is a known format that jaxqo does not read."""
        start = self.start()
        for signature, what in _UNREAD_BY_SIGNATURE.items():
            if start.startswith(signature):
                raise FileFormatError(f"{self.name} is {what}.")
        suffix = Path(self.name.lower().removesuffix(".gz")).suffix
        if suffix in _UNREAD_BY_SUFFIX:
            raise FileFormatError(f"{self.name} is {_UNREAD_BY_SUFFIX[suffix]}.")


def _encoding(data: bytes) -> str:
    """The encoding by the byte order mark, or by the zero that UTF-16 gives a Latin character."""
    for marks, name in _BYTE_ORDER_MARKS:
        if data.startswith(marks):
            return name
    if 0 in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def require_unpacked(name: str, size: int, packed: int) -> None:
    """Refuse contents that are too large, or far larger than their file."""
    limit = BYTES_PER_ENTRY * entry_limit()
    if size > limit or size > max(_WORST_RATIO * packed, limit // _HARMLESS_DIVISOR):
        raise FileFormatError(
            f"{name} holds over {size:.0e} bytes, beyond the limit. If the file is sound, unpack "
            "it or raise JAXQO_MAX_ENTRIES."
        )


def members(archive: Source) -> list[Source]:
    """The files of a zip archive, which are unpacked in memory when they are opened."""

    def opened(member: zipfile.ZipInfo) -> IO[bytes]:
        require_unpacked(member.filename, member.file_size, member.compress_size)
        if member.flag_bits & _ENCRYPTED:
            raise FileFormatError(f"{archive.name} has a password; unpack it first.")
        with (
            damaged_if_it_fails(archive.name),
            archive.open() as file,
            zipfile.ZipFile(file) as whole,
            whole.open(member) as part,
        ):
            return io.BytesIO(part.read(member.file_size + 1))

    with damaged_if_it_fails(archive.name), archive.open() as file, zipfile.ZipFile(file) as whole:
        files = []
        for member in whole.infolist():
            name = member.filename
            if name and not member.is_dir() and not _HIDDEN_MEMBER.search(name):
                open_member = functools.partial(opened, member)
                files.append(Source(name, archive.path, member.file_size, open_member))
        return files


@contextlib.contextmanager
def damaged_if_it_fails(name: str) -> Iterator[None]:
    """Report a library's failure on a binary file as damage. Each has its own ways to fail."""
    try:
        yield
    except (JaxqoError, ImportError, PermissionError):
        raise
    except Exception as error:
        raise FileFormatError(
            f"{name} is truncated or damaged ({error or type(error).__name__}). Get a fresh copy, "
            "or export it again."
        ) from error
