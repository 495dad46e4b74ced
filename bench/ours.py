"""The jobs in jaxqo. Building the system, with its checks, is timed too unless it is generated."""

import os

import numpy as np
import scipy.sparse as sp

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


def system_alone(model):
    import jax

    jq = library()
    return lambda: jax.block_until_ready(jq.LQOSystem(**model)).order


def ladder(size, stop):
    """Sections of unit C and L with a little loss, a current as input, and the energy as output."""
    jq = library()
    losses = np.r_[1, np.tile([0.02, 1e-3], size // 2)[:-1]]
    A = sp.diags_array([1, -losses, -1], offsets=[-1, 0, 1], shape=(size, size), format="csr")

    def run():
        system = jq.LQOSystem(A, np.eye(size, 1), M=sp.eye_array(size) / 2)
        return jq.reduce(system, 20, jq.TimeInterval(0, stop)).info.error_estimate

    return run


def factorisation(M, K, *_):
    """The back end's own ordering, factorisation and one solve, with nothing of jaxqo around."""
    import rslab

    S = sp.csc_array(K + 1e7 * M)
    return lambda: rslab.ldlt(S).solve(np.ones(S.shape[0])).shape


def batched(models, order, interval):
    import jax

    jq, interval = library(), interval_of(interval)
    batch = jax.tree.map(lambda *X: np.stack(X), *models)
    run = jax.jit(jax.vmap(lambda model: jq.reduce(jq.LQOSystem(**model), order, interval)))
    return lambda: np.asarray(jax.block_until_ready(run(batch)).singular_values)


def values(model, order, backend=None):
    jq = library()
    os.environ.update({"JAXQO_SPARSE_BACKEND": backend} if backend else {})
    return lambda: np.asarray(jq.reduce(jq.LQOSystem(**model), order).singular_values)


def stable(model, order, interval, wanted):
    jq, interval = library(), interval_of(interval)
    return lambda: (
        jq.reduce(jq.LQOSystem(**model), order, interval, preserve_stability=wanted).info.stable
    )


def traced(function, arguments, gradient):
    import jax

    run = jax.jit(
        jax.value_and_grad(function, range(len(arguments)), has_aux=True)
        if gradient
        else lambda *given: (function(*given), None)
    )
    return lambda: np.asarray(jax.block_until_ready(run(*arguments))[0][1])


def series(model, gradient):
    jq = library()

    def value(system, alpha, interval):
        result = jq.reduce(system, 40, interval, solver=jq.Laguerre(alpha, 50))
        return (result.rom.A**2).sum() + (result.rom.M**2).sum(), result.singular_values

    return traced(value, (jq.LQOSystem(**model), 35.0, jq.TimeInterval(0, 2)), gradient)


def solid(M, K, force, top, gradient=None):
    """FLBT; or under `jit`, its value or gradient in every parameter."""
    jq = library()

    def system():
        return jq.SecondOrderSystem(M, jq.Rayleigh(10, 2e-6), K, force, M=top)

    band = jq.FrequencyBand.hz(400, 2000)
    if gradient is None:
        return lambda: np.asarray(jq.reduce(system(), 16, band).singular_values)
    plan = jq.reduce(system(), 16, band).solver

    def value(system, band):
        found = jq.reduce(system, 16, band, solver=plan).singular_values
        return found[:4].sum(), found

    return traced(value, (system(), band), gradient)


def layers(poles, B, C, gradient):
    import jax

    jq = library()

    def value(*parts):
        found = jax.vmap(lambda *one: jq.gramians(jq.io.from_complex(*one, dt=1)).singular_values)(
            *parts
        )
        return found.sum(), found

    return traced(value, (poles, B, C), gradient)


def flow(cells, constrained):
    """Stokes flow with `3 cells²` states, or heat in a plate with as many."""
    jq, random = library(), np.random.default_rng(0)
    if constrained:
        from tests.models import stokes_matrices

        A, G = stokes_matrices(cells)
        n, k = G.shape
        A, E = (
            sp.block_array([[A, G], [G.T, None]], format="csr"),
            sp.diags_array(np.r_[np.ones(n), np.zeros(k)]),
        )
    else:
        plate = jq.benchmarks.heat_plate(round(3**0.5 * cells))
        A, E, n, k = plate.A.to_scipy(), plate.E.to_scipy(), plate.order, 0
    B, C = np.pad(random.normal(size=(2, 2, n)), ((0, 0), (0, 0), (0, k)))
    return lambda: jq.reduce(jq.LQOSystem(A, B.T, C, E=E), 10).info.error_estimate


def squared_mean(size):
    jq = library()
    A = sp.diags_array([1.0, -2.001, 1.0], offsets=[-1, 0, 1], shape=(size, size))
    return lambda: (
        jq.reduce(
            jq.LQOSystem(A, np.eye(1, size)[0], M=jq.SumOfSquares(np.full(size, 1 / size))), 8
        ).info.error_estimate
    )


def design_loop(size=2000):
    """The value and gradient of a string's norm through a planned reduction."""
    import jax

    jq = library()
    K = 1e4 * size * sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(size, size))
    M, band = sp.eye_array(size) / size, jq.FrequencyBand.hz(80, 220)
    system = jq.SecondOrderSystem(M, jq.Rayleigh(2.0), K, np.eye(1, size, 400)[0], M=M)
    plan = jq.reduce(system, 8, band, second_order=True).solver

    def loss(values):
        design = system.replace(stiffness=system.stiffness.with_values(values))
        return jq.h2_norm(jq.reduce(design, 8, band, solver=plan, second_order=True).rom, band)

    run = jax.jit(jax.value_and_grad(loss))
    return lambda: float(jax.block_until_ready(run(system.stiffness.values))[0])


def simulation(model, even):
    """2000 times, evenly spaced or at random."""
    jq, random = library(), np.random.default_rng(0)
    times = np.linspace(0, 20, 2000) if even else np.sort(random.uniform(0, 20, 2000))
    system, u = jq.LQOSystem(**model), np.sin(times)[:, None]
    return lambda: np.asarray(jq.simulate(system, u, times))
