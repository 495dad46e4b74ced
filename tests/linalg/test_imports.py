"""The order of the modules, and who may ask for the back end."""

import ast
import graphlib
from pathlib import Path

import jaxqo

PACKAGE = Path(jaxqo.__file__).parent
PARTS = ["maps", "rules", "small", "sparse", "dense", "pencil", "flow", "responses", "weighted"]


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


def import_graph():
    """What each module imports from `linalg`, also in functions and for type checking."""
    paths = {module_name(path): path for path in (PACKAGE / "linalg").rglob("*.py")}
    graph = {}
    for name, path in paths.items():
        imported = set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{name} has a relative import"
                imported |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
        graph[name] = imported & paths.keys()
    return graph


def test_no_module_is_in_an_import_cycle():
    graph = import_graph()
    assert "jaxqo.linalg.pencil.protocol" in graph["jaxqo.linalg.pencil.operator"]
    graphlib.TopologicalSorter(graph).prepare()


def test_the_parts_import_in_one_direction():
    for name, imported in import_graph().items():
        for other in imported:
            own_level = PARTS.index(name.split(".")[2])
            assert PARTS.index(other.split(".")[2]) <= own_level, f"{name} imports {other}"


def test_solvers_and_models_do_not_ask_for_the_back_end():
    for folder in ("solvers", "models", "intervals"):
        for path in (PACKAGE / folder).rglob("*.py"):
            assert "is_on_host" not in path.read_text("utf-8"), path
