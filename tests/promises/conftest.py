from pathlib import Path

import pytest

HERE = Path(__file__).parent
# These take from several seconds to half a minute each, most of it for compiling.
SLOW_EXAMPLES = {"examples-0.2.0": ("derivatives", "devices", "discrete", "structures", "trust")}
SLOW_EXAMPLES["examples-0.3.0"] = tuple(x.stem for x in HERE.glob("examples-0.3.0/*.txt"))


def pytest_itemcollected(item):
    if getattr(item, "originalname", None) == "test_released_examples_run":
        example = item.callspec.params["example"]
        if example.stem in SLOW_EXAMPLES.get(example.parent.name, ()):
            item.add_marker(pytest.mark.slow)
