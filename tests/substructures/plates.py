"""A plate in strips, and Craig and Bampton's method written out in SciPy."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

import jaxqo as jq

CELL = 0.03  # In metres.
DAMPING = jq.Rayleigh(2.0, 2e-6)


def plate(first, last, width=10, thickness=4e-3, clamped=False):
    """Mindlin's steel plate between two columns of nodes: mass, stiffness, labels.

    A label is `(node, direction)`, with 3 for the deflection and 4 and 5 for the slopes. The shear
    is taken at the middles of the cells' edges (MITC4). `clamped` holds the first column.
    """

    def line(cells):
        slope = (sp.eye_array(cells, cells + 1, k=1) - sp.eye_array(cells, cells + 1)) / CELL
        mean = abs(slope) * CELL / 2
        mass = CELL * mean.T @ mean + CELL**3 / 12 * slope.T @ slope
        return mass, CELL * slope.T @ slope, CELL * slope.T @ mean, CELL * mean.T @ mean

    (mx, kx, gx, rx), (my, ky, gy, ry) = line(last - first), line(width)
    bending, shear, nu = 210e9 * thickness**3 / 10.92, 5 / 6 * 210e9 / 2.6 * thickness, 0.3
    xx, yy, xy = sp.kron(kx, my), sp.kron(mx, ky), sp.kron(gx, gy.T)
    upper = {
        (0, 0): shear * (xx + yy),
        (0, 1): -shear * sp.kron(gx, my),
        (0, 2): -shear * sp.kron(mx, gy),
        (1, 1): bending * (xx + (1 - nu) / 2 * yy) + shear * sp.kron(rx, my),
        (1, 2): bending * (nu * xy + (1 - nu) / 2 * xy.T),
        (2, 2): bending * (yy + (1 - nu) / 2 * xx) + shear * sp.kron(mx, ry),
    }
    blocks = upper | {(j, i): X.T for (i, j), X in upper.items()}
    unit = np.eye(3)
    K = sum(sp.kron(X, np.outer(unit[i], unit[j])) for (i, j), X in blocks.items())
    M = sp.kron(sp.kron(mx, my), 7850 * thickness * np.diag([1, *[thickness**2 / 12] * 2]))
    nodes = [node(i, j) for i in range(first, last + 1) for j in range(width + 1)]
    labels = [(number, direction) for number in nodes for direction in (3, 4, 5)]
    free = slice(3 * (width + 1) * clamped, None)
    return sp.csr_array(M)[free, free], sp.csr_array(K)[free, free], labels[free]


def node(column, row):
    return 100 * column + row + 1


def strip(first, last, force, sensor, damping=DAMPING, **shape):
    """A piece of the plate, clamped at column 0, with a force and a sensor at two of its nodes."""
    M, K, labels = plate(first, last, clamped=first == 0, **shape)
    B, C = (np.eye(1, len(labels), labels.index((node(*at), 3)))[0] for at in (force, sensor))
    return jq.SecondOrderSystem(M, damping, K, B, C, labels=labels)


def on_columns(structure, *columns):
    """The equations of these columns of nodes."""
    return [k for k, (number, _) in enumerate(structure.labels) if number // 100 in columns]


def matrices(structure):
    """Dense mass, damping and stiffness."""
    M, K, damping = np.asarray(structure.mass), np.asarray(structure.stiffness), structure.damping
    if isinstance(damping, jq.Rayleigh):
        return M, damping.mass * M + damping.stiffness * K, K
    return M, 0 * M if damping is None else np.asarray(damping), K


def response(structure, frequencies):
    """By direct solves."""
    M, D, K = map(sp.csc_array, matrices(structure))
    B, C = np.asarray(structure.B), np.asarray(structure.C)
    solves = (sp.linalg.splu(K + 1j * w * D - w**2 * M).solve for w in frequencies)
    return np.array([C @ solve(B + 0j) for solve in solves])


def craig_bampton(structure, interface, vectors):
    """The constraint modes, the lowest fixed-interface modes, and a static vector for each load."""
    M, _, K = matrices(structure)
    B, C = np.asarray(structure.B), np.asarray(structure.C)
    inner = np.setdiff1d(np.arange(len(M)), interface)
    Mi, Ki = M[np.ix_(inner, inner)], K[np.ix_(inner, inner)]
    modes = scipy.linalg.eigh(Mi, Ki)[1][:, ::-1][:, : vectors - B.shape[1]]
    shapes = np.hstack([modes, np.linalg.solve(Ki, B[inner])])
    shapes = shapes @ np.linalg.inv(np.linalg.cholesky(shapes.T @ Ki @ shapes)).T
    T = np.zeros((len(M), len(interface) + vectors))
    T[interface, np.arange(len(interface))] = 1
    T[inner] = np.hstack([-np.linalg.solve(Ki, K[np.ix_(inner, interface)]), shapes])
    labels = [structure.labels[k] for k in interface]
    return jq.SecondOrderSystem(
        T.T @ M @ T, structure.damping, T.T @ K @ T, T.T @ B, C @ T, labels=labels
    )
