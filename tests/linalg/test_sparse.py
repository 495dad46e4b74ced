"""Sparse matrices and their factors against dense NumPy."""

import jax
import numpy as np
import pytest
import scipy.sparse

from jaxqo._support.arrays import on_host
from jaxqo.errors import ModelError
from jaxqo.linalg.sparse.backends import Factorization
from jaxqo.linalg.sparse.forms import tangent_of_form
from jaxqo.linalg.sparse.matrix import ComplexDiagonal, SparseMatrix, dense, is_symmetric, rescaled
from tests.linalg.cases import assert_close, compiled, normal, sparse, structured


def test_repeated_entries_add_up():
    rows = np.array([2, 0, 2, 1])
    columns = np.array([1, 3, 1, 0])
    matrix = SparseMatrix.from_entries(np.array([1, 2, 3, 4.0]), rows, columns, 3, 4)
    expected = np.array([[0, 0, 0, 2], [4, 0, 0, 0], [0, 4, 0, 0.0]])
    assert_close(matrix.toarray(), expected)
    assert matrix.pattern == sparse(expected).pattern
    assert matrix.pattern.mirror is None


def test_products_scaling_and_transposes():
    A, _ = structured("sparse")
    matrix = sparse(A)
    x = normal(len(A))
    assert_close(matrix @ x, A @ x)
    assert_close(dense(rescaled(matrix.triplets(), x, 1 / x)), x[:, None] * A / x)
    assert_close(matrix.with_values(matrix.values[matrix.pattern.mirror]).toarray(), A.T)
    assert is_symmetric(A + A.T) and not is_symmetric(A)


def test_complex_diagonal_multiplies_like_its_poles():
    poles = normal(3) + 1j * normal(3, seed=1)
    x = normal(6)
    assert_close(ComplexDiagonal(poles.real, poles.imag) @ x, (poles * x.view(complex)).view(float))


@pytest.mark.parametrize("backend", ["rslab", "superlu"])
@pytest.mark.parametrize("reach", [1, 30])
@pytest.mark.parametrize("skew", [0, 0.5, 0.5j])
def test_large_factorisations(monkeypatch, backend, reach, skew):
    if backend == "rslab":
        pytest.importorskip("rslab")
    monkeypatch.setenv("JAXQO_SPARSE_BACKEND", backend)
    offsets = [-reach, 0, reach]
    A = scipy.sparse.diags_array([1.0, -3, 1 + skew], offsets=offsets, shape=(700, 700)).tocsr()
    factors = Factorization(sparse(abs(A)).pattern, A.data)
    B = normal(700, 2)
    assert_close(A @ factors.solve(B), B)
    assert_close(A.T @ factors.solve(B, transpose=True), B)
    assert factors.backend == ("banded" if reach == 1 else backend)


def test_a_singular_matrix_gives_nan():
    ones = sparse(np.ones((3, 3)))
    assert np.isnan(Factorization(ones.pattern, ones.values).solve(normal(3, 1))).all()


def test_derivative_of_a_projection():
    matrix = sparse(structured("banded")[0])
    left = normal(60, 2)
    right = normal(60, 3)
    weights = normal(2, 3)
    gradient = compiled(
        jax.grad(lambda X: (weights * tangent_of_form(X, left, right)).sum()), matrix
    )
    expected = left @ weights @ right.T
    assert_close(gradient.values, expected[matrix.pattern.rows, matrix.pattern.columns])


def test_sparse_matrices_add_and_scale_under_a_trace():
    first, second = (scipy.sparse.random_array((7, 7), density=0.2, rng=seed) for seed in (0, 1))
    weights = np.arange(49.0).reshape(7, 7)

    def weighted_sum(p):
        own = SparseMatrix.from_scipy(first)
        total = sum([p * own, second, -(p**2) * SparseMatrix.from_scipy(second.T) / 4])
        return (weights * (second - np.float64(2) * total).toarray()).sum()

    with on_host(False):
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(weighted_sum)))(np.array([0.0, 3.0]))
    for p, value, slope in zip((0, 3), values, slopes, strict=True):
        np.testing.assert_allclose(
            [value, slope],
            [
                (weights * (second - 2 * (p * first + second - p**2 * second.T / 4))).sum(),
                (weights * (p * second.T - 2 * first)).sum(),
            ],
        )
    with pytest.raises(ModelError, match="one shape"):
        SparseMatrix.from_scipy(first) + scipy.sparse.eye_array(3)
