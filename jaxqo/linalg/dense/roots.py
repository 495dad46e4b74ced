"""Functions of a matrix whose value is diagonal, and whose change is not."""

from collections.abc import Callable

import jax

from jaxqo._support.arrays import lax, operation, precise, xp
from jaxqo._support.tracing import has_tracer, held_fixed, with_tangent
from jaxqo._support.types import Array, PyTree
from jaxqo.linalg.small import epsilon, safe_divisor


@operation(like=lambda X, _: X, in_numpy="never")
def root_of_diagonal(X: Array, roots: Array) -> Array:
    """`X^½`, for an `X` whose value is `diag(roots²)`. A root of zero gets no derivative."""
    return xp.diag(roots).astype(X.dtype)


@root_of_diagonal.defjvp
def _root_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array | None]:
    """The tangent solves `R dR + dR R = dX`, which needs no gap between the roots."""
    R = root_of_diagonal(*primals)
    if tangents[0] is None:
        return R, None
    roots = lax.stop_gradient(primals[1])
    sums = roots[:, None] + roots

    def solve(_: object, Y: Array) -> Array:
        return xp.where(sums > 0, Y / safe_divisor(sums), 0)

    return R, lax.custom_linear_solve(precise(lambda Y: R @ Y + Y @ R), tangents[0], solve, solve)


def change_of_function(function: Callable[[Array], Array], X: Array, values: Array) -> Array:
    """Zeros, with the first derivative of `function(X)`, by Daleckii and Krein's formula."""
    if not has_tracer(X):
        return xp.zeros_like(X)
    values = values + 0 * held_fixed(X).diagonal()  # This refuses a second derivative.
    images, slopes = jax.jvp(function, [values], [xp.ones_like(values)])
    gaps = values[:, None] - values
    close = xp.abs(gaps) <= epsilon(X.dtype) ** 0.5 * xp.abs(values)
    differences = xp.where(close, slopes, (images[:, None] - images) / safe_divisor(gaps))
    return differences * with_tangent(xp.zeros_like(X), X)
