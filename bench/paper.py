"""The six figures and the table of times of Song et al., with our default and tuned results."""

import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from bench.harness import RESULTS, library, options, publish
from jaxqo.linalg.sparse.matrix import to_scipy


def timed(function):
    """The result, and the time of a second call, unless the first took minutes."""
    for _ in range(2):
        started = time.perf_counter()
        result = jax.block_until_ready(function())
        if (seconds := time.perf_counter() - started) > 100:
            break
    return result, seconds


def forced_output(model, frequency):
    """The first output over one period of `0.1 cos ωt`, with no transient."""
    A, M = (sp.csc_array(to_scipy(X)) for X in (model.A, model.M[0]))
    phasor = spsolve(1j * frequency * sp.eye_array(model.order) - A, 0.1 * np.ravel(model.B))
    x = np.outer(phasor, np.exp(2j * np.pi * np.arange(16) / 16)).real
    return np.asarray(model.C)[0] @ x + (x * (M @ x)).sum(0)


def relative(approximate, exact):
    return float(np.linalg.norm(approximate - exact) / np.linalg.norm(exact))


def figure(number, draw):
    ax = draw()
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small", frameon=False)
    ax.figure.savefig(RESULTS / f"paper-{number}.png", dpi=80, bbox_inches="tight")
    plt.close("all")


def experiment(number, system, order, interval, alpha, terms, frequency, times, bt):
    """One figure of output errors, and its rows of the table."""
    name = "TLBT" if isinstance(interval, jq.TimeInterval) else "FLBT"
    series = jq.Laguerre(alpha, terms)
    adi = jq.ADI("dominant", max_steps=terms // 2)  # A step takes a conjugate pair of shifts.
    solvers = {"exact": jq.BartelsStewart(), "ADI": adi, "Laguerre": series, "default": None}
    results = {"BT": bt}
    for label, solver in solvers.items():
        results[f"{name}, {label}"] = timed(
            lambda s=solver: jq.reduce(system, order, interval, solver=s)
        )
    if system.order < 1000:
        for label, rule in {"stable": True, "definite": "definite"}.items():
            results[f"{name}, {label}"] = timed(
                lambda rule=rule: jq.reduce(system, order, interval, preserve_stability=rule)
            )
    tuned = jq.tune(system, order, interval, solver=series, over="alpha", steps=10)
    results[f"{name}, Laguerre tuned to α = {tuned.solver.alpha:.3g}"] = tuned.reduction, None

    def first_output(model):
        return np.asarray(jq.simulate(model, lambda t: 0.1 * jnp.cos(frequency * t), times))[:, :1]

    y, outputs = first_output(system), {k: first_output(r.rom) for k, (r, _) in results.items()}
    figure(number, lambda: jq.plot.output_error(y, outputs, None, times))
    forced, norm = forced_output(system, frequency), jq.h2_norm(system, interval)
    for label, (result, seconds) in results.items():
        yield {
            "figure": number,
            "method": label,
            "output error": relative(outputs[label], y),
            "forced error": relative(forced_output(result.rom, frequency), forced)
            if name == "FLBT"
            else None,
            "H2 error": float(jq.h2_error(system, result.rom, interval) / norm),
            "converged": result.info.converged,
            "stable": result.info.stable,
            "s": seconds,
        }


def readme():
    """Not from the paper: the README's example."""
    system, interval = jq.benchmarks.space_structure(100, squared=20), jq.TimeInterval(0, 0.5)
    roms = {
        "BT, 20 states": jq.reduce(system, 20),
        "TLBT, 20 states": jq.reduce(system, 20, interval),
    }
    ax = plt.subplots(figsize=(8, 2.8), layout="constrained")[1]
    times = np.linspace(0, 0.6, 301)
    figure("readme", lambda: jq.plot.output_error(system, roms, jnp.cos, times, interval, ax=ax))


def beam():
    system, interval, band = (
        jq.benchmarks.clamped_beam(),
        jq.TimeInterval(0, 1),
        jq.FrequencyBand(1, 2),
    )
    limits = {"over all time": None, "on [0, 1] s": interval, "on [1, 2] rad/s": band}
    gramians = {label: jq.gramians(system, limit) for label, limit in limits.items()}
    figure(1, lambda: jq.plot.gramian_decay(gramians, "P"))
    figure(2, lambda: jq.plot.gramian_decay(gramians, "Q"))
    bt = timed(lambda: jq.reduce(system, 15))
    yield from experiment(3, system, 15, interval, 40, 20, 1.5, np.linspace(0, 1, 401), bt)
    yield from experiment(4, system, 15, band, 8, 20, 1.5, np.linspace(0, 20, 801), bt)


def space():
    system = jq.benchmarks.space_structure()
    bt = timed(lambda: jq.reduce(system, 40, solver=jq.BartelsStewart()))
    yield from experiment(
        5, system, 40, jq.TimeInterval(0, 2), 35, 50, 3.5, np.linspace(0, 2, 401), bt
    )
    yield from experiment(
        6, system, 40, jq.FrequencyBand(3, 4), 17, 50, 3.5, np.linspace(0, 20, 801), bt
    )


if __name__ == "__main__":
    models = {"beam": beam, "space": space}
    chosen, jq = options(__doc__, models).only, library()
    RESULTS.mkdir(parents=True, exist_ok=True)
    readme()
    for model in chosen:
        publish(f"paper-{model}", list(models[model]()))
