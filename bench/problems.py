"""The benchmark models as plain NumPy and SciPy data, and measures of accuracy."""

import json
import os
from pathlib import Path

import numpy as np
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

REFERENCE = json.loads((Path(__file__).parents[1] / "tests/reference.json").read_text())


def data_file(name):
    """A file under `JAXQO_DATA`, or `None`."""
    path = Path(os.environ.get("JAXQO_DATA", ""), name)
    return path if path.is_file() else None


def dense(size, quadratic=False, inputs=2, seed=0):
    random = np.random.default_rng(seed)
    A = random.normal(size=(size, size)) / size**0.5 - 1.1 * np.eye(size)
    model = {"A": A, "B": random.normal(size=(size, inputs)), "C": random.normal(size=(2, size))}
    if quadratic:
        M = random.normal(size=(2, size, size)) / size**0.5
        model["M"] = (M + M.mT) / 2
    return model


def rail(size):
    file = scipy.io.loadmat(data_file(f"rail/rail_{size}.mat"))
    return {name: file[name] if name in "AE" else file[name].astype(float) for name in "ABCE"}


def plain(system):
    """A jaxqo system's matrices, for a peer."""
    M = [M.to_scipy() for M in system.M]
    return {"A": system.A.to_scipy(), "B": np.asarray(system.B), "C": np.asarray(system.C), "M": M}


def response(model, frequencies):
    A, B, C = model["A"], model["B"], model["C"]
    if sp.issparse(A):
        return np.array([C @ splu(1j * w * model["E"] - A).solve(B + 0j) for w in frequencies])
    E = model.get("E", np.eye(len(A)))
    return np.array([C @ scipy.linalg.solve(1j * w * E - A, B) for w in frequencies])


def response_error(model, frequencies):
    """A function that gives a reduced model's largest error there, relative to the largest gain."""
    full = response(model, frequencies)
    return lambda rom: float(abs(response(rom, frequencies) - full).max() / abs(full).max())


def value_error(expected):
    """A function that gives the error of leading singular values, relative to the first."""
    expected = np.asarray(expected)[..., :5]
    return lambda values: float(
        (abs(values[..., : expected.shape[-1]] - expected) / expected[..., :1]).max()
    )
