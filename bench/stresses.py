"""The RMS von Mises stress in all elements of the solid, shaken at its base."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigsh

from bench.harness import library
from bench.peers import _symmetric_lu

HERTZ = np.array([20.0, 80, 350, 2000])
DENSITY = 9.81**2 * np.array([0.01, 0.04, 0.04, 0.007])
RAYLEIGH = (10, 2e-6)


def problem(cells):
    """Mass, stiffness, the base load, and the six stresses at the centre of each element."""
    import skfem
    from skfem.models.elasticity import lame_parameters

    from tests.models import solid

    M, K, _, _ = solid(cells)
    sides = zip((0.6, 0.2, 0.04), cells, strict=True)
    mesh = skfem.MeshHex.init_tensor(*(np.linspace(0, side, count + 1) for side, count in sides))
    centre = (np.full((3, 1), 0.5), np.ones(1))
    element = skfem.ElementVector(skfem.ElementHex1())
    first = skfem.Basis(mesh, element, quadrature=centre, elements=np.array([0]))
    gradients = np.array([function[0].grad[..., 0, 0] for function in first.basis])
    strains = (gradients + gradients.swapaxes(1, 2)) / 2
    lame, shear = lame_parameters(69e9, 0.33)
    stresses = 2 * shear * strains + lame * np.einsum("kii,ab->kab", strains, np.eye(3))
    own = stresses[:, [0, 1, 2, 0, 1, 2], [0, 1, 2, 1, 2, 0]].T  # All cells are alike.
    dofs = first.dofs.element_dofs.T
    rows = np.repeat(np.arange(6 * len(dofs)), 24)
    F = sp.csr_array((np.tile(own.ravel(), len(dofs)), (rows, np.repeat(dofs, 6, 0).ravel())))
    F = F[:, np.flatnonzero(np.repeat(mesh.p[0] > 0, 3))]
    return M, K, -M @ np.tile([0, 0, 1.0], M.shape[0] // 3), F


def _system(M, K, load):
    jq = library()
    return jq.SecondOrderSystem(M, jq.Rayleigh(*RAYLEIGH), K, load, load)


def ours(M, K, load, F):
    jq = library()

    def run():
        response = jq.random_response(_system(M, K, load), jq.Spectrum.hz(HERTZ, DENSITY))
        return np.asarray(response.von_mises(F, 6))

    return run


def field_alone(M, K, load, F, copies):
    jq = library()
    response = jq.random_response(_system(M, K, load), jq.Spectrum.hz(HERTZ, DENSITY))
    rows = sp.vstack([F] * copies, "csr")
    return lambda: np.asarray(response.von_mises(rows, 6))


def traced(M, K, load, F, gradient):
    """A smooth peak of the field, or its gradient in every entry of the model and the spectrum."""
    import jax

    jq = library()
    given = _system(M, K, load), jq.Spectrum.hz(HERTZ, DENSITY), jq.SparseMatrix.from_scipy(F)
    plan = jq.random_response(*given[:2]).solver

    def peak(system, spectrum, F):
        field = jq.random_response(system, spectrum, solver=plan).von_mises(F, 6)
        return (field**8).sum() ** (1 / 8), field

    if not gradient:
        run = jax.jit(peak)
        return lambda: np.asarray(run(*given)[1])
    run = jax.jit(jax.value_and_grad(peak, (0, 1), has_aux=True))
    return lambda: np.asarray(jax.block_until_ready(run(*given))[0][1])


def modal(M, K, load, F, modes=20):
    """The lowest modes and a static correction, with their covariance from a fine grid."""

    def run():
        lu = _symmetric_lu(K)
        inverse = LinearOperator(K.shape, lu.solve, dtype=float)
        squares, shapes = eigsh(K, modes, M, sigma=0, OPinv=inverse, tol=1e-8)
        gains = shapes.T @ load
        static = lu.solve(load) - shapes @ (gains / squares)

        hertz = np.geomspace(HERTZ[0], HERTZ[-1], 20001)
        density = np.exp(np.interp(np.log(hertz), np.log(HERTZ), np.log(DENSITY)))
        weights = density * hertz * np.log(hertz[1] / hertz[0])
        weights[[0, -1]] /= 2
        s = 2j * np.pi * hertz[:, None]
        eta = gains / (s**2 + s * (RAYLEIGH[0] + RAYLEIGH[1] * squares) + squares)
        eta = np.hstack([eta, 1 / (1 + s * RAYLEIGH[1])])
        covariance = ((eta.T * weights) @ eta.conj()).real

        stresses = (F @ np.c_[shapes, static]).reshape(-1, 6, modes + 1)
        normal = stresses[:, :3] - np.roll(stresses[:, :3], 1, 1)
        terms = np.hstack([normal / 2**0.5, 3**0.5 * stresses[:, 3:]])
        return np.sqrt(((terms @ covariance) * terms).sum((1, 2)))

    return run
