"""The package as a whole: the direction of imports, a quiet import, and every example."""

import ast
import doctest
import importlib
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxqo as jq

ROOT = Path(__file__).parents[1]
SOURCES = sorted(path for path in (ROOT / "jaxqo").rglob("*.py") if path.stem != "__main__")
PAGES = [
    path
    for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in path.read_text("utf-8")
]
LAYERS = [
    {"errors", "version", "_support", "tracing", "sharding"},
    {"linalg"},
    {"models", "intervals"},
    {"solvers"},
    {"preparation"},
    {"reduction", "analysis"},
    {"optimize"},
    {"io", "benchmarks"},
    {"reporting", "plot"},
    {"cli", "__init__"},
]
lenient = pytest.mark.filterwarnings(
    "ignore::jaxqo.errors.StabilityWarning", "ignore:Laguerre did not"
)


def test_imports_point_down():
    height = {part: level for level, parts in enumerate(LAYERS) for part in parts}
    for path in SOURCES:
        own = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for package, part, *_ in (
                    f"{prefix}{x.name}.__init__".split(".") for x in node.names
                ):
                    assert package != "jaxqo" or height[part] <= height[own], (
                        f"{path} imports {part}"
                    )


def test_importing_changes_nothing_and_touches_no_device():
    program = """
import sys, jax
before = dict(jax.config.values)
import jaxqo
assert jax.config.values == before
assert not {"optax", "matplotlib", "h5py", "pooch", "tqdm"} & set(sys.modules)
[getattr(jaxqo, name) for name in jaxqo.__all__]
jax.config.update("jax_num_cpu_devices", 3)  # An error once a device is in use.
"""
    assert subprocess.run([sys.executable, "-c", program], cwd=ROOT, timeout=120).returncode == 0


@lenient
@pytest.mark.parametrize(
    "path", [p for p in SOURCES if ">>>" in p.read_text("utf-8")], ids=lambda p: p.stem
)
def test_docstring_examples(path):
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    failed, attempted = doctest.testmod(module, extraglobs={"jq": jq, "np": np})
    assert attempted and not failed


@lenient
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(p, id=p.stem, marks=[] if p.stem == "README" else pytest.mark.slow)
        for p in PAGES
    ],
)
def test_manual_examples(page, tmp_path, monkeypatch):
    """A page's blocks run in order, and their own assertions hold."""
    monkeypatch.chdir(tmp_path)
    blocks, names = (
        re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S),
        {"__name__": __name__},
    )
    exec(compile("\n".join(blocks), page.name, "exec"), names)
    assert names["jq"] is jq
