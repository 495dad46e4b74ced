"""The package as a whole: the direction of imports, a quiet import, and every example."""

import ast
import doctest
import importlib
import re
import subprocess
import sys
from pathlib import Path

import jax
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
LAYERS = [  # Each part may import only those on earlier lines.
    {"errors", "version"},
    {"_support"},
    {"tracing", "sharding"},
    {"linalg"},
    {"models", "intervals"},
    {"solvers"},
    {"preparation"},
    {"balancing"},
    {"analysis"},
    {"reduction"},
    {"parametric", "optimize", "substructures"},
    {"io"},
    {"benchmarks"},
    {"reporting"},
    {"plot"},
    {"__init__"},
    {"cli"},
]
lenient = pytest.mark.filterwarnings(
    "ignore::jaxqo.errors.StabilityWarning", "ignore:Laguerre did not"
)


def part_of(path):
    return path.relative_to(ROOT).parts[1].removesuffix(".py")


def nodes(path, kinds):
    return [
        node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, kinds)
    ]


def imported_parts(path):
    parts = {part_of(source) for source in SOURCES}
    for node in nodes(path, ast.Import | ast.ImportFrom):
        prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
        for alias in node.names:
            package, part, *_ = f"{prefix}{alias.name}.".split(".")
            if package == "jaxqo":
                yield part if part in parts else "__init__"


def test_imports_point_down():
    height = {part: level for level, parts in enumerate(LAYERS) for part in parts}
    wrong = [
        f"{path.relative_to(ROOT)} imports {part}"
        for path in SOURCES
        for part in imported_parts(path)
        if part != part_of(path) and height[part] >= height[part_of(path)]
    ]
    assert not wrong


def test_there_is_one_way_to_ask_for_the_mode():
    for path in SOURCES:
        assert "traced" not in [node.arg for node in nodes(path, ast.arg)], path
        if part_of(path) not in ("_support", "linalg"):
            assert "is_on_host" not in path.read_text("utf-8"), path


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


def test_a_first_eager_reduction_on_the_host_compiles_nothing(caplog):
    system = jq.LQOSystem([[-2.0, 1], [-1, -1]], [6, 0], [6, 0], np.eye(2))
    jax.clear_caches()
    with jax.log_compiles(), jq.sharding.placement("host"):
        jq.reduce(system, 1)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
        assert "Compiling" in caplog.text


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
