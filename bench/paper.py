"""The six figures and the table of times of Song et al., with our default and tuned results."""

import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

from bench.harness import RESULTS, library, options, publish


def timed(function):
    """The result, and the time of a second call, which does not compile."""
    function()
    started = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - started


def figure(number, draw):
    draw().figure.savefig(RESULTS / f"paper-{number}.png", dpi=100)
    plt.close("all")


def experiment(number, system, order, interval, alpha, terms, frequency, times, bt):
    """One figure of output errors, and its rows of the table."""
    name = "TLBT" if isinstance(interval, jq.TimeInterval) else "FLBT"
    series = jq.Laguerre(alpha, terms)
    solvers = {"ADI": jq.ADI("dominant", max_steps=terms // 2), "Laguerre": series, "default": None}
    if system.order < 1000:  # For the large model, the default stands in; it is right to 1e-6.
        solvers = {"exact": jq.BartelsStewart()} | solvers
    results = {"BT": bt}
    for label, solver in solvers.items():
        results[f"{name}, {label}"] = timed(
            lambda s=solver: jq.reduce(system, order, interval, solver=s)
        )
    tuned = jq.tune(system, order, interval, solver=series, over="alpha", steps=10)
    results[f"{name}, Laguerre tuned to α = {tuned.solver.alpha:.3g}"] = tuned.reduction, None

    def first_output(model):
        return np.asarray(jq.simulate(model, lambda t: 0.1 * jnp.cos(frequency * t), times))[:, :1]

    y, outputs = first_output(system), {k: first_output(r.rom) for k, (r, _) in results.items()}
    figure(number, lambda: jq.plot.output_error(y, outputs, None, times))
    for label, (result, seconds) in results.items():
        yield {
            "figure": number,
            "method": label,
            "output error": float(np.linalg.norm(outputs[label] - y) / np.linalg.norm(y)),
            "H2 error": float(
                jq.h2_error(system, result.rom, interval) / jq.h2_norm(system, interval)
            ),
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
    ax = plt.subplots(figsize=(6.4, 2.6), layout="constrained")[1]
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
    system, started = jq.benchmarks.space_structure(), time.perf_counter()
    bt = jq.reduce(system, 40, solver=jq.BartelsStewart())  # Too slow to run twice.
    bt = bt, time.perf_counter() - started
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
