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


def ringing(size):
    """Lightly damped modes in dense coordinates, whose Gramians have no low rank."""
    model, random = dense(size, quadratic=True), np.random.default_rng(1)
    A = scipy.linalg.block_diag(
        *([[-0.002 * w, w], [-w, -0.002 * w]] for w in random.uniform(1, 100, size // 2))
    )
    T = np.linalg.qr(random.normal(size=(size, size)))[0]
    return model | {"A": T @ A @ T.T}


def cube(cells):
    """Heat in a cube of 0.1 m, in trilinear elements, cooled below and heated on two patches."""
    step, ends = 0.1 / cells, np.r_[0.5, np.ones(cells - 1), 0.5]
    m, k = (
        sp.diags_array([np.full(cells, a), b * ends, np.full(cells, a)], offsets=[-1, 0, 1])
        for a, b in ((step / 6, 2 * step / 3), (-1 / step, 2 / step))
    )
    face, x = sp.kron(m, m), np.linspace(0, 1, cells + 1)
    K = 150 * (sp.kron(sp.kron(k, m) + sp.kron(m, k), m) + sp.kron(face, k)) + 1000 * sp.kron(
        face, sp.diags_array(1.0 * (x == 0))
    )
    patches = [
        np.kron(abs(x - a) <= 0.13, abs(x - b) <= 0.13) for a, b in ((0.25, 0.25), (0.75, 0.5))
    ]
    B = np.transpose([np.kron(face @ patch, x == 1) for patch in patches])
    return {
        "A": sp.csc_array(-K),
        "B": B,
        "C": B.T.copy(),
        "E": sp.csc_array(1.6e6 * sp.kron(face, m)),
    }


def layers(count=8, size=256, width=128):
    random = np.random.default_rng(0)
    poles = random.uniform(0.9, 0.999, (count, size)) * np.exp(
        1j * random.uniform(0, np.pi, (count, size))
    )
    B, C = random.normal(size=(2, count, size, width, 2)) @ [1, 1j]
    return poles, B, np.ascontiguousarray(C.mT)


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
