"""A first notebook on the beam, as a whole process: `python -m bench.first_notebook jaxqo|scipy`.

Three pairs of Gramians, three orders from each, the errors of the limited models, and a simulation
of the full model and of one reduced one. It prints the errors.
"""

import json
import os
import sys

import numpy as np

ORDERS, TIMES = (6, 10, 15), np.linspace(0, 1, 401)
INPUT = 0.1 * np.cos(1.5 * TIMES)


def with_jaxqo():
    from bench.harness import library

    jq, errors = library(), []
    beam = jq.benchmarks.clamped_beam()
    for interval in (None, jq.TimeInterval(0, 1), jq.FrequencyBand(1, 2)):
        gramians = jq.gramians(beam, interval)
        roms = [jq.truncate(beam, gramians, order).rom for order in ORDERS]
        if interval:
            norm = float(jq.h2_norm(beam, interval))
            errors += [float(jq.h2_error(beam, rom, interval)) / norm for rom in roms]
    return errors, [jq.simulate(model, INPUT, TIMES) for model in (beam, roms[0])]


def with_scipy():
    """One eigendecomposition serves the Gramians, the errors and the simulation."""
    import scipy.io

    from bench.peers import modal_gramians

    file, errors = scipy.io.loadmat(f"{os.environ['JAXQO_DATA']}/slicot/beam.mat"), []
    A, B, C = file["A"].toarray(), file["B"], file["C"].astype(float)
    M = np.diag(
        np.isin(np.arange(len(A)), np.random.default_rng(0).permutation(len(A))[:100]) * 1.0
    )
    modes, (nodes, weights) = np.linalg.eig(A), np.polynomial.legendre.leggauss(16)

    def kernels(modes, B, C, M, kind, low, high):
        edges = low + (high - low) * np.linspace(0, 1, 41) ** (2 if kind == "time" else 1)
        x, w = (
            (edges[:-1, None] + np.outer(np.diff(edges), nodes + 1) / 2).ravel(),
            np.outer(np.diff(edges), weights / 2).ravel(),
        )
        poles = modes[0][:, None]
        X = modes[1] @ (
            np.linalg.solve(modes[1], B)
            * np.sqrt(w)
            * (np.exp(poles * x) if kind == "time" else np.pi**-0.5 / (1j * x - poles))
        )
        Z = X.real if kind == "time" else np.hstack([X.real, X.imag])
        return np.append(C @ Z, Z.T @ (M @ Z))

    def simulated(modes, B, C, M):
        z, b = modes[0] * TIMES[1], np.linalg.solve(modes[1], B[:, 0]) * TIMES[1]
        hold, ramp, states = np.expm1(z) / z, (np.expm1(z) - z) / z**2, [0 * z]
        for u, change in zip(INPUT, np.diff(INPUT), strict=False):
            states.append(np.exp(z) * states[-1] + b * (hold * u + ramp * change))
        X = (modes[1] @ np.transpose(states)).real
        return C @ X + (X * (M @ X)).sum(0)

    for interval in (None, ("time", 0, 1), ("band", 1, 2)):
        Z, Y = modal_gramians(A, B, C, [M], interval, modes)
        U, values, Vt = np.linalg.svd(Y.T @ Z, full_matrices=False)
        bases = [
            (Y @ U[:, :r] / np.sqrt(values[:r]), Z @ Vt[:r].T / np.sqrt(values[:r])) for r in ORDERS
        ]
        roms = [(np.linalg.eig(W.T @ A @ V), W.T @ B, C @ V, V.T @ M @ V) for W, V in bases]
        if interval:
            full = kernels(modes, B, C, M, *interval)
            errors += [
                np.linalg.norm(kernels(*rom, *interval) - full) / np.linalg.norm(full)
                for rom in roms
            ]
    return errors, [simulated(*model) for model in ((modes, B, C, M), roms[0])]


if __name__ == "__main__":
    print(json.dumps({"jaxqo": with_jaxqo, "scipy": with_scipy}[sys.argv[1]]()[0]))
