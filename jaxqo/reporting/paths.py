"""Questions about a command's input and output files, asked before any long computation."""

from collections.abc import Sequence
from pathlib import Path

from jaxqo._support.extras import optional_import
from jaxqo.errors import FileFormatError
from jaxqo.intervals import Interval
from jaxqo.io import ModelFile
from jaxqo.io.exports.export import DIRECTIONS
from jaxqo.io.exports.reader import is_export
from jaxqo.io.record import interval_from
from jaxqo.io.writers.selection import output_format


def holds_export(path: Path) -> bool:
    """Whether `read_export` is the reader for this path, and not `load`."""
    return is_export(path)


def saved_interval(file: ModelFile) -> Interval | None:
    """The interval on which a saved model was reduced, if its file tells."""
    if file.record is None:
        return None
    return interval_from(file.record.get("interval"))


def require_writable(
    inputs: Sequence[Path], report: Path | None, rom: Path | None = None, format: str | None = None
) -> None:
    """Raise if the report or the reduced model cannot be written, or would overwrite an input."""
    protected = [*inputs, *(file.parent for file in inputs)]
    for output in (rom, report):
        if output and output.exists() and any(map(output.samefile, protected)):
            raise FileFormatError(
                f"{output} is an input, which is never overwritten; choose another name."
            )
    if rom and report and rom.resolve() == report.resolve():
        raise FileFormatError("The report would overwrite the reduced model; choose two names.")
    if report:
        optional_import("matplotlib", "plot")
        if report.is_dir() or not report.resolve().parent.is_dir():
            raise FileFormatError(f"Cannot write {report}; name a file in an existing folder.")
    if rom:
        output_format(rom, format)


def direction_number(name: str) -> int:
    """The number by which exports label a direction such as `z` or `3`, or −1 if there is none."""
    return int(name) if name.isdecimal() else DIRECTIONS.get(name.lower(), -1)


def require_writable_table(inputs: Sequence[Path], table: Path, report: Path | None) -> None:
    """Raise if a table cannot be written, or would overwrite an input or the report."""
    if table.is_dir() or not table.resolve().parent.is_dir():
        raise FileFormatError(f"Cannot write {table}; name a file in an existing folder.")
    is_input = table.exists() and any(map(table.samefile, inputs))
    if is_input or (report and report.resolve() == table.resolve()):
        raise FileFormatError(f"{table} is an input or the report; choose another name.")
