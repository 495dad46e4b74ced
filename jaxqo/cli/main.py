"""Run a command, and print its facts, warnings or error."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from jaxqo._support.extras import cache_folder
from jaxqo._support.threads import one_pool
from jaxqo._support.types import Foreign
from jaxqo.cli import checks, models
from jaxqo.cli.arguments import parser
from jaxqo.errors import JaxqoError, JaxqoWarning
from jaxqo.io.record import to_json


def main(arguments: Sequence[str] | None = None) -> int:
    """The exit status: 0 on success, 1 if the input is refused, 2 for wrong usage."""
    options = parser().parse_args(arguments)
    options.notes = []
    _configure_jax()

    def show(message: Foreign, *_: Foreign) -> None:
        if str(message) not in options.notes:
            options.notes.append(str(message))
            _tell("warning", message)

    command = getattr(models, options.command, None) or getattr(checks, options.command)
    try:
        with warnings.catch_warnings(), one_pool():
            warnings.simplefilter("always", JaxqoWarning)
            warnings.showwarning = show  # type: ignore[assignment]
            facts = command(options)
    except (JaxqoError, ImportError, OSError, MemoryError) as error:
        _tell("error", str(error) or "Out of memory; try a low-rank solver.")
        if options.json:
            print(to_json({"error": str(error), "type": type(error).__name__}))
        return 1
    except KeyboardInterrupt:
        return 130
    with contextlib.suppress(BrokenPipeError):
        lines = [to_json(facts | {"warnings": options.notes}, 2)] if options.json else _lines(facts)
        print(*lines, sep="\n", flush=True)
    return 0 if facts.get("healthy", True) else 1


def _configure_jax() -> None:
    jax.config.update("jax_enable_x64", True)
    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        with contextlib.suppress(OSError, RuntimeError):  # Without a cache, it is only slower.
            (folder := cache_folder() / "compiled").mkdir(0o700, parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))
                jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _tell(kind: str, message: Foreign) -> None:
    print(f"jaxqo: {kind}: {_text(message)}", file=sys.stderr)


def _lines(facts: dict[str, Foreign], indent: str = "") -> Iterator[str]:
    width = max(map(len, facts), default=0)
    for name, value in facts.items():
        label = indent + _text(
            name if isinstance(value, str) and indent else name.replace("_", " ")
        )
        if isinstance(value, dict) and name != "interval":
            yield from [label, *_lines(value, indent + "  ")] if value else []
        elif value is not None or name == "interval":
            shown = _in_its_unit(value) if isinstance(value, dict) else value
            yield f"{label:<{len(indent) + width}}  {_text(shown)}"


def _in_its_unit(record: dict[str, Foreign]) -> Foreign:
    """An interval's ends are kept in s or rad/s, but a person reads them as they were given."""
    unit = "Hz" if "shown_in" in record else "s" if record.get("kind") == "time" else "rad/s"
    with contextlib.suppress(KeyError, TypeError, ValueError):  # A file's record may hold anything.
        ends = np.array([record["lower"], record["upper"]], float) / (2 * np.pi) ** (unit == "Hz")
        return " ".join(map(_text, (record["kind"], *ends, unit)))
    return record


def _text(value: Foreign) -> str:
    """One line, without the control characters that a name from a file could hold."""
    if isinstance(value, dict):
        return " ".join(map(_text, value.values()))
    if isinstance(value, list | np.ndarray):
        return f"[{', '.join(map(_text, value[:5]))}{', ...' * (len(value) > 5)}]"
    if isinstance(value, bool):
        return "yes" if value else "no"
    text = f"{value:.6g}" if isinstance(value, float | np.floating) else str(value)
    return "none" if value is None else "".join(c if c.isprintable() else " " for c in text)
