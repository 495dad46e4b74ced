"""A program written against a release keeps working."""

import json
from pathlib import Path

import numpy as np
import pytest

from jaxqo.linalg.flow import cayley
from jaxqo.linalg.pencil.operator import Operator
from tests.promises import surface

HERE = Path(__file__).parent
RELEASES = {path.stem: json.loads(path.read_text()) for path in HERE.glob("surface-*.json")}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def test_the_released_laguerre_step_stays():
    resolvent = Operator.of(np.array([[-3.0]])).factor(1.0)
    assert cayley(resolvent, 1.0, np.ones((1, 1))).item() == pytest.approx(0.5)


@pytest.mark.parametrize("release", sorted(RELEASES))
def test_released_names_take_the_same_arguments(release):
    for path, old in RELEASES[release]["names"].items():
        found = surface.resolve(path)
        then, now = old.get("parameters", []), surface.parameters(found)
        if not any(name.startswith("_") for name, *_ in then):  # Such a class is only returned.
            places = [
                [name for name, kind, _ in side if kind in POSITIONAL] for side in (then, now)
            ]
            assert places[1][: len(places[0])] == places[0], path
            defaults = {name: default for name, _, default in now}
            for name, _, default in then:
                assert default in ("required", defaults.pop(name)), f"{path}: {name}"
            added = [
                defaults[name] for name, kind, _ in now if name in defaults and "VAR" not in kind
            ]
            assert "required" not in added, path
        if "attributes" in old:
            assert set(old["attributes"]) <= set(surface.attributes(found)), path
            assert set(old["bases"]) <= {base.__name__ for base in found.__mro__}, path


@pytest.mark.parametrize("release", sorted(RELEASES))
def test_released_flags_remain(release):
    now = surface.flags()
    for flag, choices in RELEASES[release]["flags"].items():
        assert set(choices) <= set(now[flag]), flag


@pytest.mark.filterwarnings("ignore::jaxqo.errors.StabilityWarning", "ignore:Laguerre did not")
@pytest.mark.parametrize(
    "example", sorted(HERE.glob("examples-*/*.txt")), ids=lambda p: f"{p.parent.name}/{p.stem}"
)
def test_released_examples_run(example, tmp_path, monkeypatch):
    """Their own assertions hold."""
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    exec(compile(example.read_text("utf-8"), example.name, "exec"), names)
    assert "jq" in names
