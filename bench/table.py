"""jaxqo beside the fastest peer on each workload."""

import functools
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

from bench import families, harness, ours, peers, problems
from bench.harness import ROOT, Measurement, library, measure_release, options, publish
from bench.parts import superelement

_PYMOR_SCRIPT = """
import sys, scipy.io
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor
file = scipy.io.loadmat(sys.argv[1])
model = LTIModel.from_matrices(file["A"].toarray(), file["B"], file["C"].astype(float))
rom = BTReductor(model).reduce(15)
scipy.io.savemat(sys.argv[2], {name: getattr(rom, name).matrix for name in "ABCE"})
"""


BESIDE_RELEASE = []  # With --beside-release, a row for each of our jobs that 0.2.0 can do.
_NEW_JOBS = (ours.ladder, ours.system_alone, ours.factorisation)


def compared(name, now, then):
    """`now()`, and with --beside-release a row that sets it beside `then()`."""
    if "--beside-release" not in sys.argv:
        return now()
    measured, comparison = harness.side_by_side(name, now, then)
    print(comparison, file=sys.stderr)
    BESIDE_RELEASE.append(comparison)
    return measured


def measure(prepare, *arguments, **settings):
    now = functools.partial(harness.measure, prepare, *arguments, **settings)
    if prepare.__module__ != ours.__name__ or prepare in _NEW_JOBS or "limit" in settings:
        return now()
    plain = [x for x in arguments if isinstance(x, int | tuple)]
    then = functools.partial(measure_release, prepare, *arguments, **settings)
    return compared(f"{prepare.__name__} {plain}", now, then)


def row(workload, target, mine, rivals, error=None, their_error=None, megabytes=None):
    """`target` is the least speed-up over the fastest rival, and `megabytes` the most memory."""
    peer, theirs = min(
        rivals.items(), key=lambda item: item[1].seconds, default=(None, Measurement(*[None] * 4))
    )
    ratio = peer and theirs.seconds / mine.seconds
    met = (
        (target is None or ratio >= target) and mine.megabytes <= megabytes
        if megabytes
        else target and ratio >= target
    )
    cells = {
        "workload": workload,
        "peer": peer,
        "first s": mine.first_seconds,
        "warm s": mine.seconds,
        "peer s": theirs.seconds,
        "speed-up": ratio,
        "target": ", ".join(
            filter(None, [target and f"{target:.2g}", megabytes and f"{megabytes} MB"])
        ),
        "met": None if met is None else "yes" if met else "no",
        "our error": error and error(mine.answer),
        "peer error": None
        if error is None or theirs.answer is None
        else (their_error or error)(theirs.answer),
        "our MB": mine.megabytes,
    }
    others = {name: round(rival.seconds, 3) for name, rival in rivals.items()}
    print(json.dumps(cells | {"peers": others}, ensure_ascii=False), file=sys.stderr)
    return cells


def reference(_):
    return "reference"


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
    cases = (
        (
            "low rank",
            problems.dense(1000, quadratic=True),
            1.0,
            (1, 1, 2),
            {"NumPy series": peers.power_series},
        ),
        ("no low rank", problems.ringing(1000), 1.5, (30, 5, 95), {"NumPy modal": peers.modal}),
    )
    for kind, model, target, (stop, low, high), scripts in cases:
        for name, interval in (("TLBT", ("time", 0, stop)), ("FLBT", ("band", low, high))):
            rivals = {
                peer: measure(script, model, 10, interval) for peer, script in scripts.items()
            }
            rivals["SciPy"] = measure(peers.scipy_limited, model, 10, interval, warm=False)
            mine, error = (
                measure(ours.limited, model, 10, interval),
                problems.value_error(rivals["SciPy"].answer),
            )
            yield row(f"dense {name}, n = 1000, {kind}", target, mine, rivals, error)
            if (name, kind) == ("TLBT", "low rank"):
                floor = measure(ours.system_alone, model)
                yield row("checking and copying its matrices alone", None, floor, rivals)


def space():
    model, cases = (
        problems.plain(library().benchmarks.space_structure()),
        problems.REFERENCE["space_structure"],
    )
    plain, best = (
        {name: measure(peers.scipy_laguerre, model, 40, 35.0, 50, 2.0, "Hankel" in name)}
        for name in ("SciPy Laguerre", "SciPy Hankel")
    )
    series, *exact = (
        problems.value_error(c["singular_values"])
        for c in (cases["laguerre"][0], *cases["cases"][1:])
    )
    mine = measure(ours.limited, model, 40, ("time", 0, 2), ("Laguerre", 35.0, 50))
    yield row("space structure, Laguerre TLBT", 15.0, mine, plain | best, series)
    yield row(
        "its gradient",
        1 / 4,
        measure(ours.series, model, True),
        {"its value": measure(ours.series, model, False)},
        series,
    )
    for interval, error in zip((("time", 0, 2), ("band", 3, 4)), exact, strict=True):
        yield row(
            f"space structure, {interval[0]}, default",
            2.0 if interval[0] == "time" else 1.5,
            measure(ours.limited, model, 40, interval),
            plain,
            error,
            exact[0],
        )


def cube():
    small, large = problems.cube(24), problems.cube(40)
    rivals = {"pyMOR": measure(peers.pymor_bt, small, 10, warm=False)}
    yield row(
        "heat in a cube, n = 15 625",
        60.0,
        measure(ours.bt, small, 10),
        rivals,
        problems.response_error(small, [0, 0.1]),
    )
    mine = measure(ours.values, large, 10, warm=False)
    # It would take over a quarter of an hour, so it is stopped once the target is met.
    slow = measure(ours.values, large, 10, "superlu", warm=False, limit=8 * mine.seconds)
    yield row(
        "heat in a cube, n = 68 921",
        8.0,
        mine,
        {"ours on SuperLU" + (", stopped" if slow.answer is None else ""): slow},
        None if slow.answer is None else problems.value_error(slow.answer),
        reference,
        4000,
    )


def solid():
    library()
    from tests.models import solid
    from tests.preparation.test_structures import SOLIDS

    for cells in list(SOLIDS)[1:]:
        model, error = solid(cells), problems.value_error(1e-12 * np.array(SOLIDS[cells]))
        mine, name = measure(ours.solid, *model), f"solid FLBT, {len(model[2])} coordinates"
        yield row(name, 2.0, mine, {"SciPy Krylov": measure(peers.modal_krylov, *model)}, error)
        modes = {"eigsh, 20 modes": measure(peers.lowest_modes, *model)}
        yield row(name, 4.0, mine, modes, error)
        yield row("one factorisation alone", None, measure(ours.factorisation, *model), modes)
        yield row(
            "its gradient",
            1 / 2,
            measure(ours.solid, *model, True),
            {"its value": measure(ours.solid, *model, False)},
            error,
        )
    model = solid((134, 44, 10))
    yield row(
        f"solid FLBT, {len(model[2])} coordinates",
        None,
        measure(ours.solid, *model, warm=False),
        {},
        megabytes=8000,
    )


def large():
    yield row(
        "squared mean, banded, n = 1e6",
        None,
        measure(ours.squared_mean, 10**6, warm=False),
        {},
        float,
        megabytes=4000,
    )
    mine, heat = (measure(ours.flow, 183, constrained, warm=False) for constrained in (True, False))
    yield row("Stokes BT, n = 1e5", 1 / 5, mine, {"heat, as large": heat}, float, megabytes=4000)


def layers():
    parts = problems.layers()
    loop, mine = measure(peers.stein_loop, *parts), measure(ours.layers, *parts, False)
    error, name = problems.value_error(loop.answer), "8 layers of 256 complex states"
    yield row(name, 3.0, mine, {"SciPy loop": loop}, error, reference)
    yield row(name, 1.0, mine, {"JAX closed form": measure(peers.jax_closed_form, *parts)}, error)
    yield row(
        "their gradient", 1 / 3, measure(ours.layers, *parts, True), {"their value": mine}, error
    )


def stable():
    if problems.data_file("slicot/beam.mat"):
        model = problems.plain(library().benchmarks.clamped_beam())
        for interval in (("time", 0, 1), ("band", 1, 2)):
            mine, plain = (
                measure(ours.stable, model, 15, interval, wanted) for wanted in (True, False)
            )
            yield row(f"stable beam, {interval[0]}", 1 / 3, mine, {"the plain call": plain})


def uneven():
    if problems.data_file("slicot/beam.mat"):
        model = problems.plain(library().benchmarks.clamped_beam())
        mine, even = (measure(ours.simulation, model, spaced) for spaced in (False, True))
        yield row("simulate the beam at uneven times", 1 / 5, mine, {"at even ones": even})


def ladder():
    for stop in (50, 300):
        small, large = (measure(ours.ladder, size, stop) for size in (300, 3000))
        name = f"RLC ladder, n = 3000, energy in [0, {stop}]"
        yield row(name, 1 / 30, large, {"n = 300": small}, float)


def rail(size):
    if problems.data_file(f"rail/rail_{size}.mat"):
        model = problems.rail(size)
        error = problems.response_error(model, [0, 1e-4, 1e-2, 1])
        rivals = {"pyMOR": measure(peers.pymor_bt, model, 20)}
        yield row(f"rail BT, n = {size}", 15.0, measure(ours.bt, model, 20), rivals, error)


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
        reference,
    )
    earlier = measure_release(ours.batched, models, 6, interval)
    yield row("its first call", 2.0, first_call(mine), {"0.2.0": first_call(earlier)}, error)


def first_call(measured):
    return measured._replace(seconds=measured.first_seconds)


def design():
    mine, earlier = measure(ours.design_loop), measure_release(ours.design_loop)

    def error(value):
        return abs(value / earlier.answer - 1)

    name = "design loop, 2000 coordinates"
    rivals = {"0.2.0": first_call(earlier)}
    yield row(f"{name}, first call", 4.0, first_call(mine), rivals, error, reference)
    yield row(f"{name}, a step", None, mine, {"0.2.0": earlier}, error, reference)


def stress():
    from bench import stresses

    model = stresses.problem((80, 28, 6))
    exact = measure(stresses.ours, *model, warm=False).answer
    rivals = {"eigsh, modal superposition": measure(stresses.modal, *model, warm=False)}
    mine = measure(stresses.ours, *model)

    def error(field):
        return float(abs(field - exact).max() / exact.max())

    name = f"RMS von Mises field, {len(model[2])} coordinates"
    yield row(name, 3.0, mine, rivals, reference, error, megabytes=3000)
    gradient, value = (measure(stresses.traced, *model, wanted) for wanted in (True, False))
    yield row("its gradient", 1 / 2, gradient, {"its value": value}, error)
    tenfold = measure(stresses.ours, *model[:3], scipy.sparse.vstack([model[3]] * 10, "csr"))
    yield row("the same job at ten times the points", 1 / 10, tenfold, {"its points": mine})
    many, few = (measure(stresses.field_alone, *model, copies) for copies in (10, 1))
    yield row("the field alone, at ten times the points", 1 / 10, many, {"its points": few})


def process(*arguments, runs=3, folder=ROOT):
    """A whole process, from empty caches on. It imports jaxqo from `folder`."""
    with tempfile.TemporaryDirectory() as cache:
        times = []
        for _ in range(runs):
            started = time.perf_counter()
            output = subprocess.check_output(
                [sys.executable, *arguments],
                cwd=folder,
                env=os.environ | {"XDG_CACHE_HOME": cache, "PYTHONPATH": str(ROOT)},
                stderr=subprocess.DEVNULL,
            )
            times.append(time.perf_counter() - started)
    return Measurement(min(times[1:]), times[0], None, output)


def our_process(*arguments):
    return compared(
        " ".join(Path(word).name for word in arguments),
        lambda: process(*arguments),
        lambda: process(*arguments, folder=harness.release_folder()),
    )


def less_jax(measured, importing):
    """Without the time that a process takes which only imports JAX, beyond an empty one."""
    return measured._replace(
        seconds=measured.seconds - importing, first_seconds=measured.first_seconds - importing
    )


def command():
    if not (beam := problems.data_file("slicot/beam.mat")):
        return
    importing = process("-c", "import jax").seconds - process("-c", "pass").seconds
    print(f"importing JAX: {importing:.3g} s", file=sys.stderr)
    mine = our_process("-m", "bench.first_notebook", "jaxqo")
    theirs = process("-m", "bench.first_notebook", "scipy")
    gap = abs(np.subtract(json.loads(mine.answer), json.loads(theirs.answer))).max()
    yield row(
        f"first notebook, whole process, less {importing:.2f} s for importing JAX",
        1.0,
        less_jax(mine, importing),
        {"SciPy": theirs},
        lambda _: float(gap),
        reference,
    )
    model = scipy.io.loadmat(beam)
    error = problems.response_error(model | {"A": model["A"].toarray()}, [0, 0.1, 1, 10])
    with tempfile.TemporaryDirectory() as folder:
        rom, page, reduce = (
            Path(folder, "rom.mat"),
            Path(folder, "report.html"),
            ("-m", "jaxqo", "reduce", "--order", "15"),
        )
        mine = our_process(*reduce, beam, "-o", rom)._replace(answer=scipy.io.loadmat(rom))
        rivals = {
            "pyMOR script": process("-c", _PYMOR_SCRIPT, beam, rom)._replace(
                answer=scipy.io.loadmat(rom)
            )
        }
        yield row(
            "jaxqo reduce, beam, less that too", 1.0, less_jax(mine, importing), rivals, error
        )
        for file in filter(None, (beam, problems.data_file("rail/rail_20209.mat"))):
            yield row(
                f"--report, {file.stem}",
                1 / 3,
                our_process(*reduce, file, "--report", page),
                {"without it": process(*reduce, file)},
            )


WORKLOADS = {
    work.__name__: work
    for work in (
        command,
        lyapunov,
        dense,
        limited,
        space,
        batch,
        design,
        stress,
        layers,
        stable,
        uneven,
        ladder,
        solid,
        large,
        cube,
    )
}
WORKLOADS |= {f"rail-{size}": functools.partial(rail, size) for size in (20209, 79841)}
WORKLOADS |= {"family-package": families.package, "family-study": families.study}
WORKLOADS["superelement"] = functools.partial(superelement, row)

if __name__ == "__main__":
    rows = []
    for name in options(__doc__, WORKLOADS).only:
        rows += list(WORKLOADS[name]()) or print(f"{name}: skipped; set JAXQO_DATA") or []
    if rows:
        publish("table", rows)
    if BESIDE_RELEASE:
        publish("release", BESIDE_RELEASE)
