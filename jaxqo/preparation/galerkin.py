"""The Galerkin projection of a large model on the span of some blocks of states."""

from collections.abc import Sequence

from jaxqo._support.arrays import lax, xp
from jaxqo._support.types import Array
from jaxqo.linalg.dense.subspace import Decomposition, balancing_pair, usable_order
from jaxqo.linalg.pencil.layouts import DenseLayout
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.small import column_norms, epsilon, safe_divisor
from jaxqo.models.realization import idle_states
from jaxqo.preparation.prepared import Prepared


def galerkin_model(
    prepared: Prepared, spanning: Sequence[Array], cutoff: float
) -> tuple[Prepared, Array]:
    """The projected model, which stays stable if it is dissipative, and the orthonormal basis.

    Directions below the machine epsilon to the power `cutoff` count as dependent.
    """
    model = prepared.model
    X = xp.hstack([part / safe_divisor(lax.stop_gradient(column_norms(part))) for part in spanning])
    X = xp.nan_to_num(X)
    svd = Decomposition.of(X)
    least = epsilon(X.dtype) ** cutoff
    width = usable_order(svd.values, X.shape[1], least)
    U, values, _ = balancing_pair(X, svd.widened(width), width, least)
    U = U * xp.sqrt(safe_divisor(values[:width]))

    A = U.T @ model.pencil.apply(U)
    E = U.T @ model.pencil.mass(U)
    E = E + idle_states(U) * abs(lax.stop_gradient(E)).max()
    if not model.is_discrete:
        A = A - idle_states(U) * abs(lax.stop_gradient(A)).max()
    return prepared.through(Operator(A, E, DenseLayout()), U.T @ model.B, U, U), U
