"""Small families of many kinds, and errors by direct solves that share no code with the package."""

import itertools

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import jaxqo as jq

BAND = jq.FrequencyBand.hz(50, 300)


def every_part():
    """A structure with a term of each kind. The saved samples hold it."""
    t = jq.Parameter("t", 1, 3)
    h = jq.Parameter("h", 0.1, 10, log=True)
    K = sp.csr_array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 2]])
    return jq.ParametricSystem(
        jq.SecondOrderSystem,
        t * np.eye(3),
        jq.Rayleigh(0.5 * h, 0.125),
        K + t**3 * sp.diags_array([1.0, 0, 2]),
        h**0.5 * np.array([1.0, 0, 2]),
        np.arange(6.0).reshape(2, 3) / t,
        [None, t * jq.SumOfSquares([1.0, 2, 3])],
        M_velocity=[h * K, None],
        input_names="force",
        output_units=["m", "<b>$"],
    )


def random_family(seed, size=30, dt=None, symmetric=False):
    random = np.random.default_rng(seed)
    A0, A1 = random.normal(size=(2, size, size)) / np.sqrt(size)
    a = jq.Parameter("a", 0, 0.2)
    A = 0.6 * A0 + a * A1 if dt else A0 - 1.6 * np.eye(size) + a * A1
    if symmetric:
        A = -A0 @ A0.T - a * A1 @ A1.T - 0.1 * np.eye(size)
    B = random.normal(size=(size, 2)) + jq.Parameter("b", -1, 1) * random.normal(size=(size, 2))
    return jq.ParametricSystem(jq.LQOSystem, A, B, random.normal(size=size), dt=dt)


def transport(side=22):
    """Convection and diffusion: unsymmetric, and too large to be handled whole."""
    second = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(side, side)) * side**2
    first = sp.diags_array([1.0, -1], offsets=[-1, 0], shape=(side, side)) * side
    diffusion = jq.Parameter("nu", 0.03, 1, log=True) * sp.kronsum(second, second)
    A = diffusion + jq.Parameter("v", 0, 3) * sp.kron(first, sp.eye_array(side))
    cells = np.arange(side**2)
    return jq.ParametricSystem(jq.LQOSystem, A, cells < 3 * side, cells % side < 4)


def points(family, count, corners=True):
    values = family.sample(count, seed=7)
    found = [{name: column[k] for name, column in values.items()} for k in range(count)]
    ends = itertools.product(*((p.low, p.high) for p in family.parameters))
    return found + [dict(zip(values, corner, strict=True)) for corner in ends if corners]


def matrix(X):
    return sp.csc_array(X.to_scipy() if hasattr(X, "to_scipy") else np.asarray(X))


def states(system, s):
    if isinstance(system, jq.SecondOrderSystem):
        a, b = float(system.damping.mass), float(system.damping.stiffness)
        D = (s**2 + a * s) * matrix(system.mass) + (1 + b * s) * matrix(system.stiffness)
    else:
        E = sp.eye_array(system.order) if system.E is None else matrix(system.E)
        D = s * E - matrix(system.A)
    return splu(sp.csc_array(D, dtype=complex)).solve(np.asarray(system.B, complex))


def direct_error(system, rom, frequencies, weights):
    """The relative H2 error by a given rule, from the linear and the quadratic kernels."""

    def kernels(model):
        parts = zip(frequencies, np.sqrt(weights / np.pi), strict=True)
        X = np.hstack([root * states(model, 1j * omega) for omega, root in parts])
        Z = np.hstack([X.real, X.imag])
        quadratic = [] if model.M is None else [Z.T @ (matrix(M) @ Z) for M in model.M]
        return np.concatenate([K.ravel() for K in (np.asarray(model.C) @ Z, *quadratic)])

    full = kernels(system)
    return np.linalg.norm(full - kernels(rom)) / np.linalg.norm(full)


def logarithmic_rule(low, high, count):
    edges = np.linspace(np.log(low), np.log(high), count + 1)
    frequencies = np.exp((edges[1:] + edges[:-1]) / 2)
    return frequencies, frequencies * np.diff(edges)
