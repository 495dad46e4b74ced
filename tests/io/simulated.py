"""Models of every kind that a simulator is to run, and the programs that run them."""

import os
import shutil

import numpy as np
import pytest
import scipy.linalg

import jaxqo as jq
from tests.substructures.plates import on_columns, strip


def program(name, variable):
    """The path of a program. Without it a test skips, except in CI."""
    found = shutil.which(os.environ.get(variable) or name)
    if not found:
        assert not os.environ.get("CI"), f"CI needs {name}"
        pytest.skip(f"needs {name}; install it, or set {variable}")
    return found


def general(seed=0, size=5, **changes):
    """With `E`, `D`, and an indefinite quadratic term, in units that differ by many digits."""
    random = np.random.default_rng(seed)
    A, E, M = random.normal(size=(3, size, size)) / size**0.5
    units = 10 ** random.uniform(-5, 5, size)
    matrices = {
        "A": (A - A.T - np.eye(size)) * units,
        "E": (E @ E.T + np.eye(size)) * units,
        "B": random.normal(size=(size, 2)),
        "C": random.normal(size=(2, size)) * units * [[1e-9], [1]],
        "M": [None, units[:, None] * M * units],
        "D": [[0, 0], [0.5, 0]],
    }
    return jq.LQOSystem(**matrices | changes)


def constrained():
    """An algebraic state, through which the input reaches a quadratic output."""
    A = [[-1.0, 1, 0], [-1, -2, 1], [1, 0, -1]]
    return jq.LQOSystem(A, [1, 0, 1], [1, 0, 1], np.ones((3, 3)), E=np.diag([1.0, 2, 0]))


def improper():
    """`y = u / (s + 1) + 0.5 s u`: a parallel RC in series with an inductor."""
    E = scipy.linalg.block_diag(1, [[0, 1], [0, 0]])
    return jq.LQOSystem(np.diag([-1.0, 1, 1]), [1, 0, -1], [1, 0.5, 0], E=E)


def free_structure(**changes):
    K = np.array([[1.0, -1, 0], [-1, 3, -2], [0, -2, 2]])
    M = np.diag([1.0, 2, 1])
    rows = np.array([[0, 0, 1.0], [0, 0, 0]])
    own = {"M": [None, K / 2], "M_velocity": [None, M / 2], "velocity": rows[:, ::-1]}
    return jq.SecondOrderSystem(M, jq.Rayleigh(0, 0.1), K, [1, 0, 0], rows, **own | changes)


def superelement():
    piece = strip(0, 6, (4, 1), (5, 3), width=4)
    band = jq.FrequencyBand.hz(20, 1000)
    return jq.superelement(piece, on_columns(piece, 6), band, vectors=8).rom


# Each model, and the time in which it does something.
MODELS = {
    "general": (general, 6.0),
    "constrained": (constrained, 4.0),
    "free": (free_structure, 8.0),
    "modal": (lambda: free_structure().replace(damping=jq.ModalDamping(0.05)), 8.0),
    "acceleration": (lambda: free_structure(acceleration=[[1, 0, 2], [0, 0, 0]]), 8.0),
    "superelement": (superelement, 0.02),
    "stiff": (lambda: jq.LQOSystem(-np.diag([1, 1e4, 1e9]), [1, 1e4, 1e9], [1, 1, 1]), 3.0),
    "single": (lambda: jq.LQOSystem(*np.float32([[[-2]], [[1]], [[3]], [[1]]])), 2.0),
}


def peak_error(ours, expected):
    """The largest error of any output, relative to that output's peak."""
    axes = tuple(k for k in range(np.ndim(expected)) if k != 1)
    peaks = abs(np.asarray(expected)).max(axes)
    return (abs(ours - np.asarray(expected)).max(axes) / np.where(peaks > 0, peaks, 1)).max()
