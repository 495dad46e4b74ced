"""The folders of `jaxqo.io` import each other one way."""

import ast
from pathlib import Path

import jaxqo.io

ROOT = Path(jaxqo.io.__file__).parent
SHARED = {"atomic", "families", "record", "sources", "text", "triplets", "variables"}
MAY_IMPORT = {
    "tables": set(),
    "formats": {"tables"},
    "exports": {"formats"},
    "spectra": {"tables", "formats"},
    "loading": {"tables", "formats"},
    "writers": {"formats"},
    "interop": set(),
    "simulators": set(),
    "files": {"tables", "loading", "writers", "simulators"},
}


def imported_names(path):
    """The full dotted name of everything that a module imports."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_folders_import_one_way():
    for path in ROOT.rglob("*.py"):
        own = path.relative_to(ROOT).parts[0].removesuffix(".py")
        if own == "__init__":
            continue
        allowed = SHARED if own in SHARED else SHARED | MAY_IMPORT[own] | {own}
        for name in imported_names(path):
            if name.startswith("jaxqo.io."):
                assert name.split(".")[2] in allowed, f"{path} imports {name}"
