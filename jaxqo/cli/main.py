"""Run a command, and print its facts, warnings or error."""

import contextlib
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import jax

from jaxqo._support.extras import cache_folder
from jaxqo._support.threads import one_pool
from jaxqo.cli import checks, models, vibration
from jaxqo.cli.arguments import parser
from jaxqo.errors import JaxqoError, JaxqoWarning
from jaxqo.reporting.facts import as_json, as_lines, one_line

_COMMANDS = {
    "reduce": models.reduce,
    "tune": models.tune,
    "compare": models.compare,
    "random": vibration.random,
    "info": models.info,
    "demo": checks.demo,
    "doctor": checks.doctor,
}
_INTERRUPTED = 130  # The shell's status for Ctrl-C.


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 on success, 1 if the input is refused, 2 for wrong usage."""
    if arguments is None:
        # The process is ours. Searching the imported modules for garbage, during the run and
        # again at its end, would take a tenth of a small job's time.
        gc.freeze()
    options = parser().parse_args(arguments)
    options.notes = []  # The warnings so far, which the report and the JSON repeat.
    _configure_jax()

    def show_once(message: Any, *_: Any) -> None:
        if str(message) not in options.notes:
            options.notes.append(str(message))
            _tell("warning", message)

    try:
        with warnings.catch_warnings(), one_pool():
            warnings.simplefilter("always", JaxqoWarning)
            warnings.showwarning = show_once  # type: ignore[assignment]
            facts = _COMMANDS[options.command](options)
    except (JaxqoError, ImportError, OSError, MemoryError) as error:
        _tell("error", str(error) or "Out of memory; try a low-rank solver.")
        if options.json:
            print(as_json({"error": str(error), "type": type(error).__name__}))
        return 1
    except KeyboardInterrupt:
        return _INTERRUPTED

    if options.json:
        text = as_json(facts | {"warnings": options.notes}, indent=2)
    else:
        text = "\n".join(as_lines(facts))
    with contextlib.suppress(BrokenPipeError):
        print(text, flush=True)
    return 0 if facts.get("healthy", True) else 1


def _configure_jax() -> None:
    """Turn on float64, and keep compiled programs between runs unless the user has a cache."""
    jax.config.update("jax_enable_x64", True)
    if jax.config.jax_compilation_cache_dir is not None:  # type: ignore[attr-defined]
        return
    with contextlib.suppress(OSError, RuntimeError):  # Without a cache, it is only slower.
        folder = cache_folder() / "compiled"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _tell(kind: str, message: Any) -> None:
    print(f"jaxqo: {kind}: {one_line(message)}", file=sys.stderr)
