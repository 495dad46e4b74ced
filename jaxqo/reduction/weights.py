"""How much each input, initial state and output counts in the Gramians."""

from collections.abc import Callable
from typing import Literal, TypeAlias

import numpy as np

from jaxqo._support.arrays import lax, xp
from jaxqo._support.checks import real_array
from jaxqo._support.tracing import has_tracer
from jaxqo._support.types import Array, DType, MatrixLike
from jaxqo.errors import OptionError
from jaxqo.linalg.small import column_norms, nonzero, power_of_two
from jaxqo.models.quadratic import Outputs
from jaxqo.preparation.prepared import Choices, Prepared
from jaxqo.reduction.solving import Solved

Weights: TypeAlias = MatrixLike | Literal["equal"] | None


def weigh(
    prepared: Prepared,
    inputs: Weights,
    outputs: Weights,
    plan: Choices | None,
    solve: Callable[[Prepared], Solved],
) -> Prepared:
    """Equal weights take one more solve. They are powers of two, so they have no derivative."""
    model = prepared.model
    m, columns, p = model.inputs, model.B.shape[1], len(model.outputs.C)
    if inputs is None and outputs is None and columns == m:
        return prepared
    given = [
        _checked(*case, model.dtype)
        for case in (("input_weights", inputs, m), ("output_weights", outputs, p))
    ]
    sizes = lax.stop_gradient(column_norms(model.B))
    first = power_of_two(nonzero((sizes[:m] * given[0]).max()) / nonzero(sizes[m:]))
    weights = [xp.concatenate([given[0], first]), given[1]]
    equal = [isinstance(inputs, str), isinstance(outputs, str)]
    if not (any(equal) or columns > m):
        return prepared.choosing(weights=tuple(weights))
    if (
        plan is not None
        and plan.weights is not None
        and tuple(map(len, plan.weights)) == (columns, p)
    ):
        return prepared.choosing(weights=plan.weights)
    if equal[0]:
        weights[0] = power_of_two(1 / nonzero(sizes)) * power_of_two(sizes[:m].max())
    for side in [1] * equal[1] + [0] * (equal[0] or columns > m):
        solved = solve(lax.stop_gradient(prepared.choosing(weights=tuple(weights))))
        weighted = solved.prepared.weighted()
        if side:
            norms: Array = xp.hypot(*term_norms(weighted.outputs, solved.factors.controllability()))
            weights[1] = weights[1] * power_of_two(nonzero(norms.max()) / nonzero(norms))
        else:
            norms = column_norms(solved.factors.observability().T @ weighted.B)
            change = power_of_two(nonzero(norms[:m].max()) / nonzero(norms))
            weights[0] = weights[0] * xp.where(equal[0] | (np.arange(columns) >= m), change, 1)
    return prepared.choosing(weights=tuple(weights))


def term_norms(outputs: Outputs, Z: Array) -> tuple[Array, Array]:
    """The H2 norms of each output's linear and quadratic term, for `P = Z Zᵀ`."""
    linear, quadratic = column_norms((outputs.C @ Z).T), outputs.projected(Z)
    return linear, 0 * linear if quadratic is None else column_norms(
        quadratic.reshape(len(linear), -1).T
    )


def _checked(name: str, weights: Weights, length: int, dtype: DType) -> Array:
    if weights is None or (isinstance(weights, str) and weights == "equal"):
        return xp.ones(length, dtype)
    values = None if isinstance(weights, str) else real_array(name, weights, dtype)
    if (
        values is None
        or values.size not in (1, length)
        or (not has_tracer(values) and (np.any(values < 0) or not np.any(values)))
    ):
        raise OptionError(
            f'{name} must be "equal" or {length} number(s) of 0 or more, not all 0; it is '
            f"{weights!r}."
        )
    return values.ravel() * xp.ones(length, dtype)
