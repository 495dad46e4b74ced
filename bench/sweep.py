"""Random hard systems. Each must end accurate, warned about or refused, and none silently wrong.

A system is a known modal form in disguise, so its singular values follow from closed forms, which
are evaluated in 60 digits.
"""

import collections
import warnings

import mpmath
import numpy as np
import scipy.linalg

from bench import ours
from bench.harness import library, options, publish

SYSTEMS, SIZE, ACCURATE = 540, 6, 1e-5
HARDSHIPS = [
    "scaled",
    "stiff",
    "light",
    "clustered",
    "unstable",
    "marginal",
    "non-minimal",
    "units",
    "mass",
]
SOLVERS = [None, "SignIteration", "RationalKrylov", "Quadrature", "ADI", "Laguerre"]


def hard_system(hardship, random):
    """Matrices in plain coordinates, the same in disguise, and an interval."""
    decay, frequency = random.uniform(0.2, 2, 3), random.uniform(0.5, 4, 3)
    if hardship == "stiff":
        decay *= 10 ** random.uniform(-4, 5, 3)
    elif hardship == "light":
        decay *= 10 ** random.uniform(-9, -2, 3)
    elif hardship == "clustered":
        decay, frequency = (
            x[0] * (1 + 10 ** random.uniform(-9, -3) * np.arange(3)) for x in (decay, frequency)
        )
    elif hardship in ("unstable", "marginal"):
        decay[0] *= -(hardship == "unstable")
    A = scipy.linalg.block_diag(
        *([[-a, w], [-w, -a]] for a, w in zip(decay, frequency, strict=True))
    )
    if hardship == "clustered":  # Nearly a Jordan block.
        A += np.eye(SIZE, k=2)
    B, C, M = (random.normal(size=shape) for shape in ((SIZE, 2), (1, SIZE), (SIZE, SIZE)))
    M = M + M.T
    if hardship == "non-minimal":
        B[:2], C[:, 4:], M[4:], M[:, 4:] = 0, 0, 0, 0
    low = random.choice([0, random.uniform(0.1, 2)])
    ends = np.array([low, low + random.choice([1e-7, 0.3, 3, 3, 30, np.inf])])
    kind = random.choice(["time", "time", "band", "band", "all"])
    if hardship == "units":
        speed, gain, weight = 10 ** random.uniform(-10, 10, 3)
        A, B, M, ends = (
            speed * A,
            gain * B,
            weight * M,
            ends * (1 / speed if kind == "time" else speed),
        )
    rotation = np.linalg.qr(random.normal(size=(SIZE, SIZE)))[0]
    scale = 10 ** (random.uniform(-7, 7, SIZE) * (hardship == "scaled"))
    T, inverse = rotation * scale, (rotation / scale).T
    E = np.eye(SIZE)
    if hardship == "mass":
        E = (E + 0.2 * random.normal(size=E.shape)) * 10 ** random.uniform(-14, 2, (SIZE, 1))
    disguised = {"A": E @ inverse @ A @ T, "B": E @ inverse @ B, "C": C @ T, "M": T.T @ M @ T}
    disguised["E"] = E if hardship == "mass" else None
    return (A, B, C, M), disguised, None if kind == "all" else (kind, *ends)


def exact_values(matrices, interval):
    """The singular values, or `None` if the Gramians do not exist."""
    mpmath.mp.dps = 60
    A, B, C, M = (mpmath.matrix(X.tolist()) for X in matrices)
    poles, X = mpmath.eig(A)
    kind, low, high = interval or ("time", 0, np.inf)
    if (kind == "band" or np.isinf(high)) and max(pole.real for pole in poles) > -1e-40:
        return None

    def integral(a, b):
        if kind == "band":
            return (
                -sum(
                    mpmath.atan(high / -p) - mpmath.atan(low / -p)
                    if high < np.inf
                    else mpmath.pi / 2 - mpmath.atan(low / -p)
                    for p in (a, b)
                )
                / mpmath.pi
                / (a + b)
            )
        if abs(a + b) < 1e-40:
            return mpmath.mpf(high) - low
        return (
            (mpmath.exp((a + b) * high) if high < np.inf else 0) - mpmath.exp((a + b) * low)
        ) / (a + b)

    def gramian(W):
        return mpmath.matrix(
            [[W[i, j] * integral(a, b) for j, b in enumerate(poles)] for i, a in enumerate(poles)]
        )

    B, C, M = X**-1 * B, C * X, X.T * M * X
    P = gramian(B * B.T)
    squares = mpmath.eig(P * gramian(C.T * C + M * P * M), right=False)
    return np.array(sorted((float(mpmath.sqrt(abs(x))) for x in squares), reverse=True))


def outcome(seed):
    jq, random = library(), np.random.default_rng(seed)
    hardship, name = (
        HARDSHIPS[seed % len(HARDSHIPS)],
        SOLVERS[seed // len(HARDSHIPS) % len(SOLVERS)],
    )
    matrices, disguised, interval = hard_system(hardship, random)
    expected = exact_values(matrices, interval)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            solver = ours.solver_of(name and [name])
            result = jq.reduce(
                jq.LQOSystem(**disguised), 2, ours.interval_of(interval), solver=solver
            )
        except jq.errors.JaxqoError:
            return name, "refused, rightly" if expected is None else "refused"
    values = np.pad(result.singular_values, (0, SIZE))[:SIZE]
    if expected is not None and abs(values - expected).max() <= ACCURATE * expected[0]:
        return name, "accurate"
    if any(issubclass(warning.category, jq.errors.ConvergenceWarning) for warning in caught):
        return name, "warned"
    print(
        seed,
        hardship,
        interval,
        result.solver,
        result.info,
        values,
        expected,
        flush=True,
    )
    return name, "silently wrong"


if __name__ == "__main__":
    import jax

    options(__doc__)
    counts = collections.Counter()
    for index in range(len(SOLVERS)):
        seeds = [seed for seed in range(SYSTEMS) if seed // len(HARDSHIPS) % len(SOLVERS) == index]
        counts.update(map(outcome, seeds))
        jax.clear_caches()  # Compiled programs would use up the process's memory mappings.
    columns = ["accurate", "warned", "refused, rightly", "refused", "silently wrong"]
    publish(
        "sweep", [{"solver": s or "default"} | {c: counts[s, c] for c in columns} for s in SOLVERS]
    )
    raise SystemExit(any(counts[solver, "silently wrong"] for solver in SOLVERS))
