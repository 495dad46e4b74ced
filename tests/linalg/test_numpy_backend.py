"""Each entry of the NumPy back end against JAX."""

import numpy as np
import pytest

from jaxqo._support import arrays, numpy_backend
from jaxqo._support.arrays import add_rows, decompositions, lax, put, put_slice, vmap, xp
from tests.linalg.cases import assert_back_ends_agree, compiled, normal, stable

A = stable(4)
X = normal(4, 3)


def definite(A):
    return A @ A.T


def rebuilt_from_eigenvectors(A):
    values, vectors = xp.linalg.eig(A)
    return (vectors * values) @ xp.linalg.inv(vectors), values.sum()


def rebuilt_from_eigh(A):
    values, vectors = xp.linalg.eigh(definite(A))
    return values, (vectors * values) @ vectors.T


def rebuilt_from_svd(X):
    U, values, Vt = xp.linalg.svd(X, full_matrices=False)
    return values, (U * values) @ Vt, xp.linalg.svd(X, compute_uv=False)


def lu_solves(A, X):
    factors = decompositions.lu_factor(A)
    return decompositions.lu_solve(factors, X), decompositions.lu_solve(factors, X, 1)


def running_sum(total, row):
    return total + row, {"product": total * row, "nothing": None}


def scans(A, X):
    return (
        lax.scan(running_sum, X[0], X),
        lax.scan(running_sum, X[0], X, reverse=True),
        lax.scan(running_sum, X[0], X[:0]),
        lax.scan(lambda x, _: (A @ x, x.sum()), X, length=3),
        lax.scan(lambda x, _: (put(x, 0, 7.0), x.sum()), X, length=0),
    )


CASES = {
    "numpy.log1p": lambda A, X: xp.log1p(1e-20 * (A + 1j)),
    "linalg.inv": lambda A, X: xp.linalg.inv(xp.stack([A, A.T])),
    "linalg.solve": lambda A, X: xp.linalg.solve(A, X),
    "linalg.eig": lambda A, X: (rebuilt_from_eigenvectors(A), rebuilt_from_eigenvectors(A + A.T)),
    "linalg.eigh": lambda A, X: rebuilt_from_eigh(A),
    "linalg.eigvalsh": lambda A, X: xp.linalg.eigvalsh(definite(A)),
    "linalg.pinv": lambda A, X: xp.linalg.pinv(X),
    "linalg.cholesky": lambda A, X: (
        xp.linalg.cholesky(definite(A)),
        xp.linalg.cholesky(-definite(A))[0, 0],
    ),
    "linalg.qr": lambda A, X: (xp.linalg.qr(X), xp.linalg.qr(X, mode="r")),
    "linalg.svd": lambda A, X: rebuilt_from_svd(X),
    "linalg.cond": lambda A, X: [xp.linalg.cond(M, p) for M in (A, A * np.nan) for p in (None, 1)],
    "decompositions.block_diag": lambda A, X: decompositions.block_diag(A, X),
    "decompositions.lu_factor": lambda A, X: decompositions.lu_factor(A),
    "decompositions.lu_solve": lu_solves,
    "decompositions.schur": lambda A, X: decompositions.schur(A),
    "decompositions.solve_triangular": lambda A, X: (
        decompositions.solve_triangular(A, X),
        decompositions.solve_triangular(A, X, trans=1, lower=True, unit_diagonal=True),
    ),
    "lax.complex": lambda A, X: lax.complex(A, A.T),
    "lax.cond": lambda A, X: [
        lax.cond(flag, xp.sin, xp.cos, X) for flag in (A[0, 0] < 0, A[0, 0] > 0, A[0, 0] * np.nan)
    ],
    "lax.cummax": lambda A, X: lax.cummax(X),
    "lax.custom_linear_solve": lambda A, X: lax.custom_linear_solve(
        lambda Y: A @ Y, X, lambda _, Y: xp.linalg.solve(A, Y)
    ),
    "lax.dynamic_slice_in_dim": lambda A, X: [
        lax.dynamic_slice_in_dim(X, start, 2) for start in (0, 1, 3, 9, -1, -3)
    ],
    "lax.fori_loop": lambda A, X: [
        lax.fori_loop(1, end, lambda k, Y: A @ Y + k, X) for end in (1, 4)
    ],
    "lax.map": lambda A, X: (
        lax.map(lambda pair: pair[0].sum() * pair[1], (A, X), batch_size=3),
        lax.map(xp.sin, X[:0]),
    ),
    "lax.platform_dependent": lambda A, X: lax.platform_dependent(
        X, cpu=lambda Y: 2 * Y, default=lambda Y: Y + Y
    ),
    "lax.scan": scans,
    "lax.stop_gradient": lambda A, X: lax.stop_gradient((A, None, X)),
    "lax.while_loop": lambda A, X: lax.while_loop(lambda Y: abs(Y).max() < 50, lambda Y: A @ Y, X),
    "arrays.vmap": lambda A, X: vmap(lambda a, x: (a.sum() * x, x[0]))(A, X),
    "arrays.put": lambda A, X: (put(X + 0, 1, 5.0), put(A + 0, np.array([3, 0]), A[:2])),
    "arrays.put_slice": lambda A, X: [
        put_slice(A + 0, values, start, axis)
        for values, axis in ((X.T, 0), (X, 1))
        for start in (0, 1, 3)
    ],
    "arrays.add_rows": lambda A, X: (add_rows(X, np.array([2, 0]), X[:2]), X),
}


@pytest.mark.parametrize("entry", CASES)
def test_entry_agrees_with_jax(entry):
    assert_back_ends_agree(CASES[entry], A, X)


def test_every_entry_has_a_case():
    def replaced(ours, original):
        return [name for name, value in vars(ours).items() if vars(original).get(name) is not value]

    entries = {
        "numpy": set(replaced(numpy_backend.numpy, np)) - {"linalg"},
        "linalg": replaced(numpy_backend.numpy.linalg, np.linalg),
        "lax": vars(numpy_backend.lax),
        "decompositions": vars(numpy_backend.decompositions),
        "arrays": [f.__name__ for f in (arrays.vmap, put, put_slice, add_rows)],
    }
    assert {f"{space}.{name}" for space in entries for name in entries[space]} == set(CASES)


def test_few_columns_of_a_large_matrix_are_solved_one_by_one():
    large = stable(301)
    B = normal(301, 3)
    plain, transposed = lu_solves(large, B)
    np.testing.assert_allclose(large @ plain, B, atol=1e-12)
    np.testing.assert_allclose(large.T @ transposed, B, atol=1e-12)


@pytest.mark.parametrize(
    "name", ["inv", "eig", "eigh", "eigvalsh", "pinv", "cholesky", "qr", "svd"]
)
def test_a_matrix_with_nan_gives_nan(name):
    spoiled = definite(A)
    spoiled[1, 1] = np.nan
    assert np.isnan(getattr(xp.linalg, name)(spoiled)[0]).all()


def test_a_singular_matrix_gives_nan():
    assert np.isnan(xp.linalg.solve(0 * A, X)).all()


def test_the_stated_differences():
    own = X.copy()
    assert put(own, 0, 1.0) is own

    def times_integers(x):
        return x * xp.arange(3)

    single = np.ones(3, np.float32)
    assert times_integers(single).dtype == np.float64
    assert compiled(times_integers, single).dtype == np.float32
