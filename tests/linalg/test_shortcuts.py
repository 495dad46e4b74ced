"""The host's quicker ways for large arrays give what the plain ones do."""

import numpy as np
import pytest
import scipy.sparse as sp

import jaxqo as jq
from jaxqo._support.arrays import on_host, to_host, xp
from jaxqo.linalg.flow import laguerre_coefficients, sketched_coefficients
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.small import by_column_blocks
from jaxqo.linalg.sparse import threaded
from jaxqo.reduction import diagnostics


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_the_svd_of_a_tall_matrix(dtype):
    A = np.random.default_rng(0).normal(size=(4000, 40)).astype(dtype) * 0.5 ** np.arange(40)
    A = A.astype(dtype)
    with on_host():
        U, values, Vt = xp.linalg.svd(A, full_matrices=False)
    tol = 100 * np.finfo(dtype).eps
    assert U.dtype == dtype
    np.testing.assert_allclose(U.conj().T @ U, np.eye(40), atol=tol)
    np.testing.assert_allclose(U * values @ Vt, A, atol=tol * values[0])


@pytest.mark.parametrize("shape", [(900,), (900, 3)])
def test_a_product_on_several_threads(shape, monkeypatch):
    monkeypatch.setattr(threaded, "_MIN_PRODUCTS", 0)
    monkeypatch.setattr(threaded, "allowed_threads", lambda: 7)
    random = np.random.default_rng(0)
    matrix = sp.random_array((500, 900), density=0.05, format="csr", rng=random)
    X = random.normal(size=shape) + 1j
    np.testing.assert_array_equal(threaded.threaded_product(matrix, X), matrix @ X)


def test_a_product_by_blocks_of_columns():
    A, X = np.random.default_rng(0).normal(size=(2, 21, 21))
    with on_host():
        np.testing.assert_allclose(by_column_blocks(A.__matmul__, X.T), A @ X.T)


@pytest.mark.parametrize("count", [1, 7, 64, 100])
def test_giant_steps_give_the_sketch_of_every_coefficient(count):
    system = to_host(jq.benchmarks.space_structure(modes=20, inputs=2, squared=0))
    sketch = np.random.default_rng(0).normal(size=(5, 40))
    with on_host():
        dual = Operator.of(system.A).factor(30.0).T
        found = sketched_coefficients(dual, 30.0, system.B, count, sketch)
        expected = sketch @ laguerre_coefficients(dual, 30.0, system.B, count)
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_the_losses_of_a_wide_factor_are_estimated_closely():
    random = np.random.default_rng(0)
    Z = random.normal(size=(450, 450)) * 0.98 ** np.arange(450)
    M = np.diag(random.uniform(-1, 1, 450))
    kept = np.eye(450, 30)
    form = Z.T @ M @ Z
    whole = np.linalg.norm(form)
    form[:30, :30] = 0
    with on_host():
        found = diagnostics._quadratic_loss(M, Z, kept)
    np.testing.assert_allclose(found, [whole, np.linalg.norm(form)], rtol=0.03)


def test_a_model_keeps_its_own_copy_of_a_symmetric_term():
    spare = np.zeros(4 * 4 + 8)
    M = spare[-spare.ctypes.data % 64 // 8 :][:16].reshape(4, 4)  # JAX could share this memory.
    M[:] = np.eye(4)
    for terms in ([M, M], [M, sp.eye_array(4)]):
        with on_host(False):  # As in a user's call.
            system = jq.LQOSystem(-np.eye(4), np.ones(4), M=terms)
        M *= 2
        np.testing.assert_array_equal(system.M[0], M / 2)
