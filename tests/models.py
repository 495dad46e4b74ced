"""Seeded test models. Sizes repeat on purpose, so that compiled programs are shared."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import jaxqo as jq

INTERVALS = {"all": None, "time": jq.TimeInterval(0.2, 1.5), "band": jq.FrequencyBand(0.5, 2.0)}
STRUCTURES = ["dense", "block-diagonal", "banded", "sparse"]


def matrices(seed=0, size=6):
    """A stable dense model with two inputs and two outputs, whose `A + Aᵀ` may be indefinite."""
    random = np.random.default_rng(seed)
    A = random.normal(size=(size, size))
    A -= (np.linalg.eigvals(A).real.max() + 0.6) * np.eye(size)
    B, C, M = (random.normal(size=shape) for shape in ((size, 2), (2, size), (2, size, size)))
    return {"A": A, "B": B, "C": C, "M": M}


def small(seed=0, **changes):
    return jq.LQOSystem(**{**matrices(seed), **changes})


def structured(structure, size=100):
    """A non-symmetric model with `E` and sparse `M`, in one of `STRUCTURES`."""
    random = np.random.default_rng(1)
    offsets = {"block-diagonal": [1], "banded": [1, 2]}.get(structure, [1, 7, 31, 44])
    bands = [random.normal(size=size - offset) for offset in offsets]
    if structure == "block-diagonal":
        bands[0][1::2] = 0
    upper = sp.diags_array(bands, offsets=offsets, format="csr")
    upper.eliminate_zeros()
    A = 0.7 * upper - 0.5 * upper.T - sp.diags_array(random.uniform(1, 6, size))
    E = sp.eye_array(size) + 0.05 * upper
    if structure == "dense":
        A, E = A.toarray() + 0.01 * random.normal(size=A.shape), E.toarray()
    B, C = random.normal(size=(size, 2)), random.normal(size=(2, size))
    return jq.LQOSystem(A, B, C, [jq.benchmarks.squared_states(size, 20)[0], None], E=E)


def slicot(data, name):
    """A public model and its published Hankel singular values."""
    file = scipy.io.loadmat(data / "slicot" / f"{name}.mat")
    return jq.LQOSystem(file["A"], file["B"], file["C"]), np.sort(file["hsv"].ravel())[::-1]


def grid(*axes, quick):
    """All combinations, of which those that `quick` does not name are marked slow."""
    cases = [()]
    for axis in axes:
        cases = [(*case, value) for case in cases for value in axis]
    assert set(quick) <= set(cases)
    return [pytest.param(*case, marks=[] if case in quick else pytest.mark.slow) for case in cases]
