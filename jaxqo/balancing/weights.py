"""How much each input, initial state and output counts in the Gramians."""

from collections.abc import Callable

import numpy as np

from jaxqo._support.arrays import lax, xp
from jaxqo._support.tracing import replace
from jaxqo._support.types import Array, DType
from jaxqo.balancing.balanced import Balanced, term_norms
from jaxqo.balancing.options import Options
from jaxqo.linalg.small import column_norms, epsilon, power_of_two, safe_divisor
from jaxqo.preparation.prepared import Prepared
from jaxqo.solvers.plan import Plan, Weights

# As a power of the machine epsilon: a little above the rounding in a factor, which is its root.
_FACTOR_NOISE = 0.45


def weigh(
    prepared: Prepared,
    options: Options,
    plan: Plan | None,
    solve: Callable[[Prepared], Balanced],
) -> Prepared:
    """The model with a weight for each column of `B` and each output.

    Weights that the user gives are used as they are. Those that are to be found take one more
    solve each, unless a plan holds them. They are powers of two, so they have no derivative.
    """
    model = prepared.model
    is_initial_state = np.arange(model.B.shape[1]) >= model.inputs
    found_columns = is_initial_state | options.equal_inputs
    given = (options.input_weights, options.output_weights)
    if not (found_columns.any() or options.equal_outputs) and all(X is None for X in given):
        return prepared

    inputs = _or_ones(options.input_weights, model.inputs, model.dtype)
    outputs = _or_ones(options.output_weights, len(model.outputs.C), model.dtype)
    sizes = lax.stop_gradient(column_norms(model.B))
    largest = power_of_two(safe_divisor((sizes[: model.inputs] * lax.stop_gradient(inputs)).max()))
    columns = xp.pad(inputs, (0, is_initial_state.sum()))
    columns = xp.where(found_columns, largest / power_of_two(safe_divisor(sizes)), columns)

    def solve_with(columns: Array, outputs: Array) -> Balanced:
        return solve(lax.stop_gradient(replace(prepared, weights=Weights(columns, outputs))))

    # What is found depends on what is given and asked for, so a plan serves only the same request.
    plannable = all(X is None for X in given)
    equal = (options.equal_inputs, options.equal_outputs)
    planned = (
        plan.weights if plannable and plan is not None and plan.equal_weights == equal else None
    )
    if planned is not None and tuple(map(len, planned)) == (len(columns), len(outputs)):
        return replace(prepared, weights=planned).choosing(weights=planned, equal_weights=equal)

    # Outputs first: an input's share of the H2 norm depends on the output weights.
    if options.equal_outputs:
        outputs = outputs * _output_scaling(solve_with(columns, outputs))
    if found_columns.any():
        columns = columns * xp.where(found_columns, _input_scaling(solve_with(columns, outputs)), 1)
    prepared = replace(prepared, weights=Weights(columns, outputs))
    return (
        prepared.choosing(weights=prepared.weights, equal_weights=equal) if plannable else prepared
    )


def _or_ones(weights: Array | None, length: int, dtype: DType) -> Array:
    return xp.ones(length, dtype) if weights is None else weights


def _output_scaling(balanced: Balanced) -> Array:
    outputs = balanced.prepared.weighted().outputs.for_balancing()
    norms = xp.hypot(*term_norms(outputs, balanced.factors.controllability()))
    return power_of_two(safe_divisor(norms.max()) / safe_divisor(norms))


def _input_scaling(balanced: Balanced) -> Array:
    model = balanced.prepared.weighted()
    Y = balanced.factors.observability()
    norms = column_norms(Y.T @ model.B)
    # A column that reaches the outputs by rounding alone must not be raised above the others.
    noise = epsilon(model.dtype) ** _FACTOR_NOISE * column_norms(xp.abs(Y).T @ xp.abs(model.B))
    observed = norms > noise
    return xp.where(
        observed, power_of_two(safe_divisor(norms[: model.inputs].max()) / safe_divisor(norms)), 1
    )
