"""First-order systems from mass, damping and stiffness matrices."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxqo._support.checks import real_array, working_dtype
from jaxqo.errors import ModelError
from jaxqo.linalg.sparse.matrix import SparseMatrix
from jaxqo.models.system import LQOSystem, square_matrix


def second_order(
    mass: Any,
    damping: Any,
    stiffness: Any,
    B: Any,
    C: Any = None,
    *,
    velocity: Any = None,
    energy: bool = False,
) -> LQOSystem:
    """`mass q'' + damping q' + stiffness q = B u`, `y = C q + velocity q'`, in the state `[q, q']`.

    `damping` may be `None`. With `energy`, a last output is `(qᵀ stiffness q + q'ᵀ mass q') / 2`.
    Sparse matrices stay sparse, and values may be traced.

    Example:
        >>> second_order([[2.0]], [[0.1]], [[8.0]], [1.0], [1.0], energy=True)
        LQOSystem(states=2, inputs=1, outputs=2, quadratic, dense, with E, float64)
    """
    dtype = working_dtype(mass, damping, stiffness, B, C, velocity)
    mass = square_matrix("mass", mass, dtype)
    n = mass.shape[0]
    stiffness = square_matrix("stiffness", stiffness, dtype, n)
    losses = [] if damping is None else [(1, 1, -1, square_matrix("damping", damping, dtype, n))]
    identity = square_matrix("identity", scipy.sparse.eye_array(n, dtype=dtype), dtype)
    sparse = isinstance(stiffness, SparseMatrix)

    def blocks(*parts: tuple[int, int, float, Any]) -> Any:
        """A 2 × 2 block matrix from `(row, column, factor, matrix)`."""
        values, places = [], []
        for row, column, factor, X in parts:
            thin = isinstance(X, SparseMatrix)
            own = np.array([X.pattern.rows, X.pattern.columns]) if thin else np.indices((n, n))
            values.append(factor * (X.values if thin else X.ravel()))
            places.append(own.reshape(2, -1) + n * np.array([[row], [column]]))
        rows, columns = np.hstack(places)
        whole = SparseMatrix.from_entries(jnp.concatenate(values), rows, columns, 2 * n)
        return whole if sparse else whole.toarray()

    def per_coordinate(name: str, X: Any, axis: int) -> Any:
        X = real_array(name, X, dtype)
        X = jnp.expand_dims(X, 1 - axis) if X.ndim == 1 else X
        if X.ndim != 2 or X.shape[axis] != n:
            side = ("rows", "columns")[axis]
            raise ModelError(f"{name} has shape {X.shape}; it must have {n} {side}, like the mass.")
        return X

    sensors = [
        jnp.pad(per_coordinate(name, X, 1), ((0, 0), padding))
        for name, X, padding in (("C", C, (0, n)), ("velocity", velocity, (n, 0)))
        if X is not None
    ]
    if len({X.shape for X in sensors}) > 1:
        raise ModelError("C and velocity add up to the same outputs, so they need the same shape.")
    linear = sum(sensors[1:], sensors[0]) if sensors else jnp.zeros((0, 2 * n), dtype)
    M = (
        [None] * len(linear) + [blocks((0, 0, 0.5, stiffness), (1, 1, 0.5, mass))]
        if energy
        else None
    )
    return LQOSystem(
        blocks((0, 1, 1, identity), (1, 0, -1, stiffness), *losses),
        jnp.pad(per_coordinate("B", B, 0), ((n, 0), (0, 0))),
        jnp.pad(linear, ((0, int(energy)), (0, 0))) if sensors else None,
        M,
        E=blocks((0, 0, 1, identity), (1, 1, 1, mass)),
    )
