"""The same jobs in SciPy, slycot and pyMOR. Each function prepares one, and returns it."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh, splu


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


def scipy_laguerre(model, order, alpha, terms, stop, hankel=False):
    """The method of Song et al. on [0, stop], with one sparse LU. `hankel` never forms `Y`."""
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

        if hankel:
            return _by_moments(model, order, lu, alpha, root)
        Z = factor(B, "N")
        return truncated(
            model, Z, factor(np.hstack([C.T, *(M @ Z for M in model["M"])]), "T"), order
        )

    return run


def _by_moments(model, order, lu, alpha, root):
    terms, gain = len(root), np.sqrt(2 * alpha)
    F = [gain * lu.solve(model["B"][:, 0])]
    for _ in range(2 * terms - 1):
        F.append(F[-1] - 2 * alpha * lu.solve(F[-1]))
    F = np.array(F)
    Z = (root @ F[:terms]).T
    K = np.hstack([model["C"].T, *(M @ Z for M in model["M"])])
    moments = np.lib.stride_tricks.sliding_window_view(
        -np.diff(F @ K, axis=0) / gain, terms, axis=0
    )
    cross = np.tensordot(root, moments @ root.T, 1).reshape(-1, terms)
    U, values, Vt = scipy.linalg.svd(cross, full_matrices=False)
    W, V = 0.0, Z @ Vt[:order].T / np.sqrt(values[:order])
    for part in np.tensordot(
        root.T, (U[:, :order] / np.sqrt(values[:order])).reshape(terms, -1, order), 1
    )[::-1]:
        W = W + lu.solve(K @ (gain * part) - 2 * alpha * W, "T")
    _ = (
        W.T @ (model["A"] @ V),
        W.T @ model["B"],
        model["C"] @ V,
        [V.T @ (M @ V) for M in model["M"]],
    )
    return values


def _compressed(Z, tol=1e-5):
    values, rotation = np.linalg.eigh(Z.T @ Z)
    return Z @ rotation[:, values > tol**2 * values[-1]]


def power_series(model, order, interval):
    """Factors from a series in powers of `A` about its centre, with just enough terms for 1e-7."""
    kind, low, high = interval
    A, (nodes, weights) = model["A"], np.polynomial.legendre.leggauss(6)
    x, roots = low + (high - low) * (nodes + 1) / 2, np.sqrt((high - low) * weights / 2)

    def run():
        centre, k = np.trace(A) / len(A), np.arange(10 if kind == "time" else 34)[:, None]
        if kind == "time":
            mixing = roots * np.exp(centre * x) * x**k / np.cumprod(np.maximum(k, 1), 0)
        else:
            mixing = roots / np.sqrt(np.pi) / (1j * x - centre) ** (k + 1)
            mixing = np.hstack([mixing.real, mixing.imag])

        def factor(A, K):
            powers = [K]
            for _ in k[1:]:
                powers.append(A @ powers[-1] - centre * powers[-1])
            return np.tensordot(powers, mixing, (0, 0)).reshape(len(A), -1)

        Z = _compressed(factor(A, model["B"]))
        return truncated(
            model, Z, factor(A.T, np.hstack([model["C"].T, *(M @ Z for M in model["M"])])), order
        )

    return run


def modal_gramians(A, B, C, terms, interval, modes=None):
    """Factors from closed forms in the eigenvectors."""
    poles, X = modes or np.linalg.eig(A)
    inverse, sums = np.linalg.inv(X), poles[:, None] + poles.conj()
    kind, low, high = interval or ("band", 0, np.inf)
    if kind == "time":
        kernel = np.expm1(sums * high) / sums
    else:
        share = (
            (np.arctan(high / -poles) - np.arctan(low / -poles)) / np.pi
            if interval
            else np.full(len(A), 0.5)
        )
        kernel = -(share[:, None] + share.conj()) / sums

    def factor(P):
        L, order, rank, _ = scipy.linalg.lapack.dpstrf(P, lower=True)
        return np.tril(L)[np.argsort(order), :rank]

    def congruent(T, W):
        half = T @ W
        return half.real @ T.real.T + half.imag @ T.imag.T

    b = inverse @ B
    Z = factor(congruent(X, b @ b.conj().T * kernel))
    K = np.hstack([C.T, *(M @ Z for M in terms)])
    weight = K @ K.T
    return Z, factor(
        congruent(
            inverse.conj().T,
            X.conj().T @ (weight @ X.real + 1j * (weight @ X.imag)) * kernel.conj(),
        )
    )


def modal(model, order, interval):
    return lambda: truncated(
        model, *modal_gramians(*(model[name] for name in "ABCM"), interval), order
    )


def _symmetric_lu(matrix):
    return splu(
        sp.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )


def lowest_modes(M, K, *_):
    def run():
        inverse = sp.linalg.LinearOperator(K.shape, _symmetric_lu(K).solve, dtype=float)
        return eigsh(K, 20, M, sigma=0, OPinv=inverse, tol=1e-8) and None

    return run


def modal_krylov(M, K, force, top, steps=24):
    """FLBT of the solid on a Krylov space of one real factorisation, then on its Ritz modes."""
    low, high = 2 * np.pi * np.array([400, 2000])

    def run():
        lu, V, SV, load = (
            _symmetric_lu(K + low * high * M),
            np.zeros((0, len(force))),
            np.zeros((0, len(force))),
            force,
        )
        for _ in range(steps):
            v = lu.solve(load)
            for _ in range(2):
                known = SV @ v
                v, load = v - known @ V, load - known @ SV
            size = np.sqrt(v @ load)
            V, SV = np.vstack([V, v / size]), np.vstack([SV, load / size])
            load = M @ V[-1]
        mu, U = np.linalg.eigh(V @ (M @ V.T))
        shapes, w = V.T @ (U / np.sqrt(mu)), np.sqrt(1 / mu - low * high)
        A = np.block([[0 * U, np.diag(w)], [-np.diag(w), -np.diag(10 + 2e-6 * w**2)]])
        term = scipy.linalg.block_diag((shapes / w).T @ (top @ (shapes / w)), 0 * U)
        small = {
            "A": A,
            "B": np.r_[0 * w, force @ shapes][:, None],
            "C": np.zeros((1, 2 * steps)),
            "M": [term],
        }
        return modal(small, 8, ("band", low, high))()

    return run


def stein_loop(poles, B, C):
    def one(poles, B, C):
        A = np.kron(np.diag(poles.real), np.eye(2)) + np.kron(
            np.diag(poles.imag), [[0, -1], [1, 0]]
        )
        B, C = (
            np.stack([B.real, B.imag], 1).reshape(len(A), -1),
            np.stack([C.real, -C.imag], 2).reshape(len(C), -1),
        )
        Z, Y = (
            np.linalg.cholesky(scipy.linalg.solve_discrete_lyapunov(a, b @ b.T))
            for a, b in ((A, B), (A.T, C.T))
        )
        return scipy.linalg.svdvals(Y.T @ Z)

    return lambda: np.array(list(map(one, poles, B, C)))


def jax_closed_form(poles, B, C):
    """The same values from real Gramians that are assembled entry by entry."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    def root(poles, B):
        mixed, plain = (
            B @ B.conj().T / (1 - jnp.outer(poles, poles.conj())),
            B @ B.T / (1 - jnp.outer(poles, poles)),
        )
        return jnp.linalg.cholesky(
            jnp.block(
                [
                    [(mixed + plain).real, (plain - mixed).imag],
                    [(mixed + plain).imag, (mixed - plain).real],
                ]
            )
            / 2
        )

    def values(poles, B, C):  # One batched call, since two side by side can deadlock on two cores.
        Z, Y = jax.vmap(root)(jnp.stack([poles, poles.conj()]), jnp.stack([B, C.conj().T]))
        return jnp.linalg.svd(Y.T @ Z, compute_uv=False)

    run = jax.jit(jax.vmap(values))
    return lambda: np.asarray(run(poles, B, C))
