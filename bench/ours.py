"""The jobs in jaxqo. Building the system, with its checks, is timed too unless it is generated."""

import numpy as np

from bench.harness import library


def interval_of(interval):
    jq = library()
    return interval and {"time": jq.TimeInterval, "band": jq.FrequencyBand}[interval[0]](
        *interval[1:]
    )


def solver_of(solver):
    return solver and getattr(library(), solver[0])(*solver[1:])


def lyapunov(A, W, solver=None):
    jq, solver = library(), solver_of(solver)
    return lambda: np.asarray(jq.solve_lyapunov(A, W, solver=solver))


def bt(model, order, solver=None):
    jq, solver = library(), solver_of(solver)

    def run():
        rom = jq.reduce(jq.LQOSystem(**model), order, solver=solver).rom
        return {name: np.asarray(getattr(rom, name)) for name in "ABC"}

    return run


def limited(model, order, interval, solver=None):
    jq, interval, solver = library(), interval_of(interval), solver_of(solver)
    return lambda: np.asarray(
        jq.reduce(jq.LQOSystem(**model), order, interval, solver=solver).singular_values
    )


def batched(models, order, interval):
    import jax

    jq, interval = library(), interval_of(interval)
    batch = jax.tree.map(lambda *X: np.stack(X), *models)
    run = jax.jit(jax.vmap(lambda model: jq.reduce(jq.LQOSystem(**model), order, interval)))
    return lambda: np.asarray(jax.block_until_ready(run(batch)).singular_values)
