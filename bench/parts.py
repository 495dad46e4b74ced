"""A superelement of the solid, beside Craig and Bampton's method in SciPy."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, eigsh, splu

from bench.harness import library, measure

CELLS = (80, 28, 6)
INTERFACE_NODES = 100
VECTORS = 20
BAND = 2 * np.pi * np.array([400.0, 2000.0])
RAYLEIGH = (10.0, 2e-6)


def problem(cells=CELLS, nodes=INTERFACE_NODES):
    """The cantilever, joined at nodes of its free end, with a force in the middle of its top."""
    from tests.models import solid

    M, K, _, top = solid(cells)
    # The nodes are numbered along y, then along x, and then along z.
    z, x, y = np.unravel_index(np.arange(M.shape[0] // 3), (cells[2] + 1, cells[0], cells[1] + 1))
    end = np.flatnonzero(x == x.max())[:nodes]
    force = np.kron((z == z.max()) & (x == cells[0] // 2) & (y == cells[1] // 3), [0.0, 0, 1])
    return M, K, force, top, (3 * end[:, None] + np.arange(3)).ravel()


def ours(M, K, force, top, interface):
    jq = library()

    def run():
        structure = jq.SecondOrderSystem(M, jq.Rayleigh(*RAYLEIGH), K, force, M=top)
        rom = jq.superelement(structure, interface, jq.FrequencyBand(*BAND), vectors=VECTORS).rom
        return [np.asarray(X) for X in (rom.mass, rom.stiffness, rom.B[:, 0], rom.M[0])]

    return run


def _superlu(K):
    options = {"SymmetricMode": True}
    return splu(sp.csc_array(K), "MMD_AT_PLUS_A", 0.0, relax=1, options=options).solve


def _banded(K):
    """LAPACK's band Cholesky, after reverse Cuthill–McKee."""
    order = reverse_cuthill_mckee(sp.csr_matrix(K), symmetric_mode=True)
    lower = sp.tril(K[order][:, order], format="coo")
    bands = np.zeros(((lower.row - lower.col).max() + 1, K.shape[0]), order="F")
    bands[lower.row - lower.col, lower.col] = lower.data
    factor = scipy.linalg.cholesky_banded(bands, True, lower=True, check_finite=False)
    back = np.argsort(order)
    return lambda X: scipy.linalg.cho_solve_banded((factor, True), X[order], False, False)[back]


def craig_bampton(M, K, force, top, interface, factor):
    """With one factorisation, a static vector, and no product that the method can spare."""

    def run():
        inner = np.setdiff1d(np.arange(len(force)), interface)
        mass = M.copy()
        mass.eliminate_zeros()
        Mi, Ki, coupling = mass[inner][:, inner], K[inner][:, inner], K[inner][:, interface]
        solve = factor(Ki)
        static = solve(np.asfortranarray(np.c_[-coupling.toarray(), force[inner]]))
        inverse = LinearOperator(Ki.shape, solve, dtype=float)
        modes = eigsh(Ki, VECTORS - 1, Mi, sigma=0, OPinv=inverse, tol=1e-6)[1]
        T = np.zeros((len(force), len(interface) + VECTORS))
        T[interface, np.arange(len(interface))] = 1
        T[inner] = np.c_[static[:, :-1], static[:, -1] / np.linalg.norm(static[:, -1]), modes]
        shapes = T[inner, len(interface) :]
        stiffness = scipy.linalg.block_diag(
            K[interface] @ T[:, : len(interface)], shapes.T @ (Ki @ shapes)
        )
        seen = np.flatnonzero(top.diagonal())
        return T.T @ (mass @ T), stiffness, force @ T, T[seen].T @ (top[seen] @ T)

    return run


def interface_error(M, K, force, interface):
    """A function that gives a reduced part's largest relative error of the interface's motion."""
    a, b = RAYLEIGH
    points = 1j * np.array([1.1 * BAND[0], BAND.mean(), 0.95 * BAND[1]])

    def dynamic_stiffness(mass, stiffness, s):
        return (s**2 + a * s) * mass + (1 + b * s) * stiffness

    exact = [_superlu(dynamic_stiffness(M, K, s))(force + 0j)[interface] for s in points]

    def error(answer):
        mass, stiffness, load, _ = answer
        found = [np.linalg.solve(dynamic_stiffness(mass, stiffness, s), load) for s in points]
        gaps = np.array(found)[:, : len(interface)] - exact
        return float((np.linalg.norm(gaps, axis=1) / np.linalg.norm(exact, axis=1)).max())

    return error


def superelement(row):
    """The rows of the table, made by its function `row`."""
    library()
    model = M, K, force, _, interface = problem()
    rivals = {
        f"Craig–Bampton, {name}": measure(craig_bampton, *model, factor, warm=False)
        for name, factor in (("SuperLU", _superlu), ("band Cholesky", _banded))
    }
    name = f"superelement, {len(force)} coordinates, {len(interface)} at the interface"
    error = interface_error(M, K, force, interface)
    yield row(name, 1.0, measure(ours, *model), rivals, error, megabytes=4000)
