"""What gradients, tuning, the sign path and size cost, with no peer but jaxqo itself."""

import numpy as np
import scipy.sparse as sp

from bench import ours, problems
from bench.harness import library, measure, options, publish


def _loss(name, gradient):
    import jax

    jq = library()
    system = (
        jq.benchmarks.space_structure()
        if name == "Laguerre"
        else jq.LQOSystem(**problems.dense(400, True))
    )

    def loss(system, end):
        interval = {"BT": None, "FLBT": jq.FrequencyBand(1, end)}.get(name, jq.TimeInterval(0, end))
        solver = jq.Laguerre(17.5 * end, 50) if name == "Laguerre" else None
        rom = jq.reduce(system, 40 if solver else 10, interval, solver=solver).rom
        return (rom.A**2).sum() + (rom.M**2).sum() + ((rom.C @ rom.B) ** 2).sum()

    run = jax.jit(jax.value_and_grad(loss, (0, 1)) if gradient else loss)
    return lambda: jax.block_until_ready(run(system, 2.0)) is None


def _tuning_loss(name, gradient):
    import jax

    jq = library()
    system, order, target, series = {
        "beam": lambda: (jq.benchmarks.clamped_beam(), 15, jq.FrequencyBand(1, 2), (8.0, 20)),
        "space": lambda: (jq.benchmarks.space_structure(), 40, jq.TimeInterval(0, 2), (60.0, 50)),
    }[name]()
    objective = jq.optimize.Objective.of(system, order, target, solver=jq.Laguerre(*series))
    loss = jq.optimize.Objective.__call__
    run = jax.jit(jax.value_and_grad(loss, 1) if gradient else loss)
    return lambda: jax.block_until_ready(run(objective, objective.start())) is None


def gradients():
    """`_loss` varies every matrix, an end point and α; `_tuning_loss` varies α and both ends."""
    cases = {f"dense {name}, n = 400": (_loss, name) for name in ("BT", "TLBT", "FLBT")}
    cases["space structure, Laguerre TLBT"] = (_loss, "Laguerre")
    cases["the loss of tune, space structure"] = (_tuning_loss, "space")
    if problems.data_file("slicot/beam.mat"):
        cases["the loss of tune, beam"] = (_tuning_loss, "beam")
    for case, arguments in cases.items():
        value, both = (measure(*arguments, gradient) for gradient in (False, True))
        yield {
            "case": case,
            "value s": value.seconds,
            "value and gradient s": both.seconds,
            "ratio": both.seconds / value.seconds,
            "first s": both.first_seconds,
        }


def _tuning(interval, alpha):
    jq = library()
    system, target = jq.benchmarks.space_structure(), ours.interval_of(interval)

    def run():
        result = jq.tune(system, 40, target, solver=jq.Laguerre(alpha, 50), over="alpha")
        return {
            "alpha": float(result.solver.alpha),
            "error before": result.initial_loss,
            "error after": result.loss,
        }

    return run


def tuning():
    for interval, alpha in ((("time", 0, 2), 35.0), (("band", 3, 4), 17.0)):
        run = measure(_tuning, interval, alpha, warm=False)
        yield {
            "space structure": interval[0],
            "s with compiling": run.seconds,
            "MB": run.megabytes,
        } | run.answer


def sign():
    """Operation counts are the textbook ones: 25 n³ for a Schur form, and 6 n³ for a sign step."""
    library()
    from jaxqo.linalg.dense.sign import sign_lyapunov

    for size in (250, 1000):
        model = problems.dense(size)
        A, W = model["A"], model["B"] @ model["B"].T
        steps = int(sign_lyapunov(A, W)[1])
        for solver, work in (("BartelsStewart", 25 + 8 + 2), ("SignIteration", 6 * steps)):
            run = measure(ours.lyapunov, A, W, [solver])
            residual = np.linalg.norm(A @ run.answer + run.answer @ A.T + W) / np.linalg.norm(W)
            yield {
                "n": size,
                "solver": solver,
                "steps": steps if solver == "SignIteration" else None,
                "operations / n³": work,
                "s": run.seconds,
                "residual": float(residual),
            }


def _reduction(name, size, interval=None):
    jq, solver = library(), None
    if name == "banded":  # The heat equation on a rod, and its mean square temperature.
        x = np.linspace(0, 1, size)
        A = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(size, size))
        A *= 0.01 * (size + 1) ** 2
        system = jq.LQOSystem(A, 1.0 * (x < 0.3), x / size, sp.eye_array(size) / size)
    elif name == "rail":
        model = problems.rail(size)
        system = jq.LQOSystem(**model | {"C": model["C"][:1], "M": model["E"]})
    elif name == "dense":
        system, solver = jq.LQOSystem(**problems.dense(size)), jq.BartelsStewart()
    else:
        settings = {"modes": 2500, "terms": 50, "inputs": 1} | {name: size}
        solver = jq.Laguerre(35.0, settings.pop("terms"))
        system, interval = jq.benchmarks.space_structure(**settings), ("time", 0, 2)

    def run():
        result = jq.reduce(system, 10, ours.interval_of(interval), solver=solver)
        return {
            "solver": type(result.solver).__name__,
            "error estimate": result.info.error_estimate,
            "σ₁": f"{result.singular_values[0]:.6g}",
        }

    return run


def _sized(case, *arguments, warm=True):
    run = measure(_reduction, *arguments, warm=warm)
    timing = {"s": run.seconds, "first s": run.first_seconds}
    return {"case": case} | timing | {"MB": run.megabytes} | run.answer


def scaling():
    yield _sized("space structure, n = 5000, N = 50, 1 input", "terms", 50)
    yield _sized("the same, n = 50000", "modes", 25000)
    yield _sized("the same, N = 500", "terms", 500)
    yield _sized("the same, 10 inputs", "inputs", 10)
    for size in (200, 2000):
        yield _sized(f"dense BT, n = {size}", "dense", size)


def large():
    for size in (100_000, 1_000_000):
        yield _sized(f"banded, quadratic output, n = {size}", "banded", size, warm=False)
    if problems.data_file("rail/rail_79841.mat"):
        for interval in (("time", 0, 100), ("band", 0.01, 0.1)):
            case = f"rail, M = E, n = 79841, {interval[0]} {list(interval[1:])}"
            yield _sized(case, "rail", 79841, interval, warm=False)


STUDIES = {study.__name__: study for study in (gradients, tuning, sign, scaling, large)}

if __name__ == "__main__":
    for name in options(__doc__, STUDIES).only:
        publish(name, list(STUDIES[name]()))
