"""Order the states so that a series connection is block upper triangular.

The poles of a cascade are those of its sections. An error of one rounding in the corner that
closes the loop moves them by its n-th root, for n sections, and can carry them across the axis.
LU, Hessenberg and Schur decompositions all keep the zeros *below* the diagonal blocks exact, so in
this order they take the poles section by section.
"""

import jax
import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from jaxqo._support.arrays import is_on_host, lax, operation, xp
from jaxqo._support.types import Array
from jaxqo.linalg.maps import Permutation
from jaxqo.linalg.pencil.layouts import DenseLayout
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.pencil.protocol import Pencil
from jaxqo.linalg.sparse.matrix import dense


def block_triangular(pencil: Pencil) -> tuple[Operator, Permutation]:
    """The dense pencil `Pᵀ (A, E) P`, whose diagonal blocks are its loops, and `P`."""
    pencil = pencil.densified()
    A = dense(pencil.A)
    E = None if pencil.E is None else dense(pencil.E)
    if pencil.transposed:
        A = A.T
        E = None if E is None else E.T

    coupled = A != 0
    if E is not None:
        coupled = coupled | (E != 0)
    if is_on_host() and _is_irreducible(np.asarray(coupled)):
        return Operator(A, E, DenseLayout()), Permutation(np.arange(len(A)))

    order = _dependents_first(coupled)
    if E is not None:
        E = E[order][:, order]
    return Operator(A[order][:, order], E, DenseLayout()), Permutation(order)


def _is_irreducible(coupled: np.ndarray) -> bool:
    if coupled[0].all() and coupled[:, 0].all():
        return True
    graph = scipy.sparse.csr_array(coupled)
    return bool(csgraph.connected_components(graph, connection="strong")[0] == 1)


@operation(like=lambda coupled: jax.ShapeDtypeStruct(coupled.shape[:1], np.int32), vectorises=True)
def _dependents_first(coupled: Array) -> Array:
    """States sorted by how many others they depend on, from the graph's transitive closure."""

    def square(state: tuple[Array, Array]) -> tuple[Array, Array]:
        paths = state[0].astype(np.float32)
        reached = paths @ paths > 0
        return reached, xp.any(reached != state[0])

    direct = coupled | xp.eye(len(coupled), dtype=bool)
    start: tuple[Array, Array] = (direct, ~xp.all(direct))
    reached = lax.while_loop(lambda state: state[1], square, start)[0]
    first_of_part = xp.argmax(reached & reached.T, axis=1)
    return xp.lexsort((first_of_part, -reached.sum(1))).astype(np.int32)


def triangular_responses(pencil: Operator, points: np.ndarray, B: np.ndarray) -> np.ndarray:
    """`(s E − A)⁻¹ B` at all points at once, by back substitution; shape `(len(points), n, m)`.

    `A` and `E` are known and in real Schur form, with the same 2 × 2 blocks. A point then costs
    `O(n² m)`, and no factorisation.
    """
    A = np.asarray(pencil.A)
    E = np.asarray(pencil.mass_matrix())
    if pencil.transposed:  # Reversing the states makes the transposes upper triangular again.
        flipped = Operator(np.flip(A.T), np.flip(E.T), pencil.layout)
        return triangular_responses(flipped, points, B[::-1])[:, ::-1]

    size, inputs = B.shape
    s = np.repeat(points, inputs)
    both = np.stack([E, A], 1)
    paired = np.r_[False, (A.diagonal(-1) != 0) | (E.diagonal(-1) != 0)]
    X = np.tile(B, len(points)).astype(np.result_type(A, 1j))
    starts = np.flatnonzero(~paired)
    for first, end in zip(starts[::-1], np.r_[starts[1:], size][::-1], strict=True):
        later = (both[first:end, :, end:] @ X[end:].view(A.dtype)).view(X.dtype)
        known = X[first:end] - s * later[:, 0] + later[:, 1]
        block = s * E[first:end, first:end, None] - A[first:end, first:end, None]
        if end - first == 1:
            X[first] = known[0] / block[0, 0]
        else:
            (a, b), (c, d) = block
            determinant = a * d - b * c
            X[first] = (d * known[0] - b * known[1]) / determinant
            X[first + 1] = (a * known[1] - c * known[0]) / determinant
    return np.asarray(X.reshape(size, len(points), inputs).swapaxes(0, 1))
