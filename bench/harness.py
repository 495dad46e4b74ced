"""Time one contender in a process of its own, so that its memory and threads are its own too."""

import argparse
import atexit
import compileall
import functools
import importlib.metadata
import importlib.util
import io
import json
import multiprocessing
import os
import platform
import resource
import shutil
import signal
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).parents[1]
RELEASE_0_2_0 = "3542e7d"
RESULTS = ROOT / "build" / "bench"
_ENOUGH_SECONDS = 4
_SETUP_SECONDS = 10  # More than importing and preparing a job take.
_ALLOWED_SLOWDOWN = 1.1
_MOST_TURNS = 3


class Measurement(NamedTuple):
    seconds: float  # The best warm call.
    first_seconds: float  # The first call in a new process, with any compiling.
    megabytes: float  # The process's peak, on the host.
    answer: Any


def options(description, choices=()):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("only", nargs="*", help=f"any of {', '.join(choices)}; by default all")
    parser.add_argument("--device", default="cpu", help="cpu, gpu or tpu")
    parser.add_argument("--beside-release", action="store_true", help="time 0.2.0 on each job too")
    parsed = parser.parse_args()
    if unknown := set(parsed.only) - set(choices):
        parser.error(f"there is no {unknown.pop()}")
    parsed.only = parsed.only or list(choices)
    os.environ["BENCH_DEVICE"] = parsed.device
    compileall.compile_dir(ROOT / "jaxqo", quiet=1)  # As pip does, and did for the peers.
    return parsed


@functools.cache
def library():
    """jaxqo in float64 on the chosen device. Peers never import it."""
    import jax

    import jaxqo

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_default_device", jax.devices(os.environ.get("BENCH_DEVICE", "cpu"))[0])
    warnings.simplefilter("ignore", jaxqo.errors.JaxqoWarning)  # Accuracy is measured instead.
    return jaxqo


@functools.cache
def release_folder():
    """Release 0.2.0 of the package, from the repository's history."""
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    archive = subprocess.check_output(["git", "archive", RELEASE_0_2_0, "jaxqo"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    compileall.compile_dir(folder, quiet=1)
    return folder


def measure_release(prepare, *arguments, **options):
    """`measure` with release 0.2.0."""
    sys.path.insert(0, release_folder())  # A spawned process inherits the path.
    try:
        return measure(prepare, *arguments, **options)
    finally:
        sys.path.remove(release_folder())


def measure(prepare, *arguments, warm=True, limit=None):
    """Time the function that `prepare(*arguments)` returns. Without `warm`, it runs once.

    One that outlasts `limit` seconds is stopped. It counts as that long, and has no answer.
    """
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        worker = pool.submit(os.getpid).result()
        try:
            return pool.submit(_measure, prepare, arguments, warm).result(
                limit and limit + _SETUP_SECONDS
            )
        except TimeoutError:
            os.kill(worker, signal.SIGTERM)
            return Measurement(limit, limit, None, None)


def side_by_side(name, now, then):
    """A row from two functions that measure. Noise only slows, so a slow row gets more turns."""
    pairs = [(now(), then())]
    while len(pairs) < _MOST_TURNS and _slowdown(pairs) > _ALLOWED_SLOWDOWN:
        pairs.append((now(), then()))
    ours, theirs = (min(side, key=lambda x: x.seconds) for side in zip(*pairs, strict=True))
    first, first_then = (min(x.first_seconds for x in side) for side in zip(*pairs, strict=True))
    row = {"job": name, "warm s": ours.seconds, "0.2.0 s": theirs.seconds}
    row |= {"ratio": _slowdown(pairs), "first s": first, "0.2.0 first s": first_then}
    return pairs[0][0], row | {"turns": len(pairs)}


def _slowdown(pairs):
    now, then = (min(x.seconds for x in side) for side in zip(*pairs, strict=True))
    return now / then


def _measure(prepare, arguments, warm):
    run, times = prepare(*arguments), []
    compiles = "jaxqo" in sys.modules and warm
    while len(times) <= compiles or (
        warm and sum(times[compiles:]) < _ENOUGH_SECONDS and len(times) < 8
    ):
        started = time.perf_counter()
        answer = run()
        times.append(time.perf_counter() - started)
    best = min(times[compiles:])
    return Measurement(best, times[0], _peak_megabytes(), answer)


def _peak_megabytes():
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would start from the parent's peak.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1000
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def publish(name, rows):
    """Print rows as a Markdown table, and write them as JSON with the machine's description."""
    packages = ("jaxqo", "jax", "numpy", "scipy", "rslab", "pymor", "slycot")
    machine = {
        "device": os.environ.get("BENCH_DEVICE", "cpu"),
        "processor": _processor(),
        "cores": os.cpu_count(),
        "python": platform.python_version(),
    } | {x: importlib.metadata.version(x) for x in packages if importlib.util.find_spec(x)}
    RESULTS.mkdir(parents=True, exist_ok=True)
    (RESULTS / f"{name}.json").write_text(json.dumps({"machine": machine, "rows": rows}, indent=1))
    print(f"\n{name}:", ", ".join(f"{key} {value}" for key, value in machine.items()), end="\n\n")
    for cells in (rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)):
        print("|", " | ".join(map(_cell, cells)), "|", flush=True)


def _cell(value):
    if isinstance(value, float):
        if value and not 0.01 <= value < 1e5:
            return f"{value:.1e}"
        return f"{value:.0f}" if value >= 100 else f"{value:.3g}"
    return "" if value is None else str(value)


def _processor():
    info = Path("/proc/cpuinfo")
    names = [x for x in info.read_text().splitlines() if "model name" in x] if info.exists() else []
    return names[0].split(": ")[1] if names else platform.processor() or platform.machine()
