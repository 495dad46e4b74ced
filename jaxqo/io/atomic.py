"""Write a file or a folder whole, or not at all."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from jaxqo.errors import FileFormatError


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` if the block ends well."""
    target = path.resolve()
    try:
        with tempfile.TemporaryDirectory(prefix=".jaxqo-", dir=target.parent) as scratch:
            draft, old = Path(scratch, "new"), Path(scratch, "old")
            yield draft
            for file in draft.iterdir() if draft.is_dir() else [draft]:
                with file.open("r+b") as written:
                    os.fsync(written.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            try:
                if draft.is_dir() and target.is_dir():  # A rename cannot replace a full folder.
                    target.rename(old)
                draft.replace(target)
            finally:
                if old.exists() and not target.exists():
                    old.rename(target)
    except OSError as error:
        raise FileFormatError(
            f"Cannot write {path}: {error.strerror or error}. Nothing there was changed; check the "
            "folder and its free space."
        ) from error
