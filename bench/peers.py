"""The same jobs in SciPy, slycot and pyMOR. Each function prepares one, and returns it."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu


def schur(A, W):
    return lambda: scipy.linalg.schur(A) and None


def slycot_lyapunov(A, W):
    import slycot

    def run():
        _, _, X, scale, *_ = slycot.sb03md57(A.copy(), C=-W, trana="T")
        return X / scale

    return run


def slycot_bt(model, order):
    import slycot

    (size, inputs), outputs = model["B"].shape, len(model["C"])

    def run():
        matrices = (model[name].copy() for name in "ABC")
        reduced = slycot.ab09ad("C", "B", "N", size, inputs, outputs, *matrices, nr=order)
        return dict(zip("ABC", reduced[1:4], strict=True))

    return run


def pymor_bt(model, order):
    from pymor.core.logger import set_log_levels
    from pymor.models.iosys import LTIModel
    from pymor.reductors.bt import BTReductor

    set_log_levels({"pymor": "ERROR"})

    def run():  # A new model each time, since pyMOR caches Gramians on it.
        rom = BTReductor(LTIModel.from_matrices(**model)).reduce(order)
        matrices = getattr(rom, "to_abcde_matrices", rom.to_matrices)()
        return {name: X for name, X in zip("ABCDE", matrices, strict=True) if X is not None}

    return run


def truncated(model, Z, Y, order):
    """The square-root method. The reduced matrices are made, as a user would, but not returned."""
    U, values, Vt = scipy.linalg.svd(Y.T @ Z, full_matrices=False)
    W, V = (X / np.sqrt(values[:order]) for X in (Y @ U[:, :order], Z @ Vt[:order].T))
    _ = (
        W.T @ (model["A"] @ V),
        W.T @ model["B"],
        model["C"] @ V,
        [V.T @ (M @ V) for M in model["M"]],
    )
    return values


def limited_values(model, order, kind, low, high):
    """Dense TLBT from `t = 0`, or FLBT, with one matrix function for both Gramians."""
    A, B, C = (model[name] for name in "ABC")
    if kind == "time":
        F = scipy.linalg.expm(A * high)
    else:
        shifted = [1j * end * np.eye(len(A)) - A for end in (low, high)]
        F = scipy.linalg.logm(scipy.linalg.solve(*shifted)).imag / np.pi

    def gramian(A, F, W):
        R = W - F @ W @ F.T if kind == "time" else (half := F @ W) + half.T
        return scipy.linalg.solve_continuous_lyapunov(A, -R)

    def factor(X):
        values, vectors = scipy.linalg.eigh(X)
        kept = values > 1e-16 * values[-1]
        return vectors[:, kept] * np.sqrt(values[kept])

    Z = factor(gramian(A, F, B @ B.T))
    K = np.hstack([C.T, *(M @ Z for M in model["M"])])
    return truncated(model, Z, factor(gramian(A.T, F.T, K @ K.T)), order)


def scipy_limited(model, order, interval):
    return lambda: limited_values(model, order, *interval)


def scipy_loop(models, order, interval):
    return lambda: np.array([limited_values(model, order, *interval)[:5] for model in models])


def scipy_laguerre(model, order, alpha, terms, stop):
    """The method of Song et al. on [0, stop], with one sparse LU for both factors."""
    A, B, C = (model[name] for name in "ABC")

    def run():
        lu = splu(sp.csc_array(alpha * sp.eye_array(len(B)) - A))
        nodes, weights = np.polynomial.legendre.leggauss(4 * terms)
        t = stop * (nodes + 1) / 2
        functions = np.polynomial.laguerre.lagvander(2 * alpha * t, terms - 1)
        functions *= (np.sqrt(alpha * stop * weights) * np.exp(-alpha * t))[:, None]
        root = np.linalg.qr(functions, mode="r")

        def factor(K, mode):
            F = np.empty((terms, K.shape[1], len(K)))
            F[0] = np.sqrt(2 * alpha) * lu.solve(K, mode).T
            for i in range(1, terms):
                F[i] = F[i - 1] - 2 * alpha * lu.solve(F[i - 1].T, mode).T
            return (root @ F.reshape(terms, -1)).reshape(-1, len(K)).T

        Z = factor(B, "N")
        return truncated(
            model, Z, factor(np.hstack([C.T, *(M @ Z for M in model["M"])]), "T"), order
        )

    return run
