"""jaxqo beside the fastest peer on each workload."""

import functools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.io

from bench import ours, peers, problems
from bench.harness import Measurement, library, measure, options, publish

_PYMOR_SCRIPT = """
import sys, scipy.io
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor
file = scipy.io.loadmat(sys.argv[1])
model = LTIModel.from_matrices(file["A"].toarray(), file["B"], file["C"].astype(float))
rom = BTReductor(model).reduce(15)
scipy.io.savemat(sys.argv[2], {name: getattr(rom, name).matrix for name in "ABCE"})
"""


def row(workload, target, mine, rivals, error, their_error=None):
    """`target` is the least speed-up over the fastest rival."""
    peer, theirs = min(rivals.items(), key=lambda item: item[1].seconds)
    ratio = theirs.seconds / mine.seconds
    print(
        f"{workload}: {mine.seconds:.3g} s;",
        {k: round(v.seconds, 2) for k, v in rivals.items()},
        file=sys.stderr,
    )
    return {
        "workload": workload,
        "peer": peer,
        "ours s": mine.seconds,
        "peer s": theirs.seconds,
        "speed-up": ratio,
        "target": target,
        "met": None if target is None else "yes" if ratio >= target else "no",
        "our error": error(mine.answer),
        "peer error": None if theirs.answer is None else (their_error or error)(theirs.answer),
        "our MB": mine.megabytes,
        "peer MB": theirs.megabytes,
        "compile s": mine.compile_seconds,
    }


def lyapunov():
    model = problems.dense(2000)
    A, W = model["A"], model["B"] @ model["B"].T

    def residual(X):
        return float(np.linalg.norm(A @ X + X @ A.T + W) / np.linalg.norm(W))

    mine = measure(ours.lyapunov, A, W)
    for name, peer, target in (
        ("Schur alone", peers.schur, 1 / 1.6),
        ("slycot", peers.slycot_lyapunov, 2.0),
    ):
        yield row("solve_lyapunov, n = 2000", target, mine, {name: measure(peer, A, W)}, residual)


def dense():
    model = problems.dense(2000)
    rivals = {
        "slycot": measure(peers.slycot_bt, model, 20),
        "pyMOR": measure(peers.pymor_bt, model, 20),
    }
    error = problems.response_error(model, [0, 0.3, 1, 3])
    for name, solver, target in (
        ("BartelsStewart", ["BartelsStewart"], 1.7),
        ("default", None, 6.0),
    ):
        yield row(
            f"dense BT, n = 2000, {name}",
            target,
            measure(ours.bt, model, 20, solver),
            rivals,
            error,
        )


def limited():
    model = problems.dense(1000, quadratic=True)
    for name, interval in (("TLBT", ("time", 0, 1)), ("FLBT", ("band", 1, 2))):
        theirs, mine = (
            measure(side, model, 10, interval) for side in (peers.scipy_limited, ours.limited)
        )
        error = problems.value_error(theirs.answer)
        yield row(
            f"dense {name}, n = 1000", 5.0, mine, {"SciPy": theirs}, error, lambda _: "reference"
        )


def space():
    model, cases = (
        problems.plain(library().benchmarks.space_structure()),
        problems.REFERENCE["space_structure"],
    )
    rivals = {"SciPy Laguerre": measure(peers.scipy_laguerre, model, 40, 35.0, 50, 2.0)}
    mine = measure(ours.limited, model, 40, ("time", 0, 2), ("Laguerre", 35.0, 50))
    series, *exact = (
        problems.value_error(c["singular_values"])
        for c in (cases["laguerre"][0], *cases["cases"][1:])
    )
    yield row("space structure, Laguerre TLBT", 25.0, mine, rivals, series)
    for interval, error in zip((("time", 0, 2), ("band", 3, 4)), exact, strict=True):
        mine = measure(ours.limited, model, 40, interval)
        yield row(f"space structure, {interval[0]}, default", 1.0, mine, rivals, error, exact[0])


def rail(size):
    if problems.data_file(f"rail/rail_{size}.mat"):
        model = problems.rail(size)
        error = problems.response_error(model, [0, 1e-4, 1e-2, 1])
        rivals = {"pyMOR": measure(peers.pymor_bt, model, 20)}
        yield row(f"rail BT, n = {size}", 8.0, measure(ours.bt, model, 20), rivals, error)


def batch():
    models, interval = [problems.dense(32, True, seed=seed) for seed in range(256)], ("time", 0, 1)
    theirs, mine = (measure(side, models, 6, interval) for side in (peers.scipy_loop, ours.batched))
    error = problems.value_error(theirs.answer)
    yield row(
        "256 systems, n = 32, vmap, TLBT",
        5.0,
        mine,
        {"SciPy loop": theirs},
        error,
        lambda _: "reference",
    )


def command():
    if not (beam := problems.data_file("slicot/beam.mat")):
        return
    with tempfile.TemporaryDirectory() as folder:
        rom, environment = Path(folder, "rom.mat"), os.environ | {"XDG_CACHE_HOME": folder}

        def process(*arguments):
            times = []
            for _ in range(4):
                started = time.perf_counter()
                subprocess.run(
                    [sys.executable, *arguments], check=True, env=environment, capture_output=True
                )
                times.append(time.perf_counter() - started)
            return Measurement(
                min(times[1:]), times[0] - min(times[1:]), None, scipy.io.loadmat(rom)
            )

        mine = process("-m", "jaxqo", "reduce", beam, "--order", "15", "-o", rom)
        theirs = process("-c", _PYMOR_SCRIPT, beam, rom)
    model = scipy.io.loadmat(beam)
    error = problems.response_error(model | {"A": model["A"].toarray()}, [0, 0.1, 1, 10])
    yield row("jaxqo reduce, beam, whole process", 1 / 2.5, mine, {"pyMOR script": theirs}, error)


WORKLOADS = {work.__name__: work for work in (lyapunov, dense, limited, space, batch, command)}
WORKLOADS |= {f"rail-{size}": functools.partial(rail, size) for size in (20209, 79841)}

if __name__ == "__main__":
    rows = []
    for name in options(__doc__, WORKLOADS).only:
        rows += list(WORKLOADS[name]()) or print(f"{name}: skipped; set JAXQO_DATA") or []
    if rows:
        publish("table", rows)
