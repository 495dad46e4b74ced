"""The loop around a pure step, shared by `tune` and `refine`."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxqo._support.types import Array, PyTree

Optimizer: TypeAlias = optax.GradientTransformation
Step = Callable[[Optimizer, PyTree, PyTree], tuple[PyTree, PyTree, Array]]
"""From an optimizer, parameters and its state to the next two, and the loss before the step."""

_LBFGS = optax.chain(optax.scale_by_lbfgs(30), optax.clip_by_global_norm(0.2), optax.scale(-1))
_MOST_RETREATS = 12


def optimizer_step(
    function: Callable[[PyTree], Array], optimizer: Optimizer, parameters: PyTree, state: PyTree
) -> tuple[PyTree, PyTree, Array]:
    """The next parameters and state, and the value before the step."""
    value, gradient = jax.value_and_grad(function)(parameters)
    gradient = jax.tree.map(lambda g: jnp.where(jnp.isfinite(g), g, 0), gradient)
    updates, state = optax.with_extra_args_support(optimizer).update(
        gradient, state, parameters, value=value, grad=gradient, value_fn=function
    )
    return optax.apply_updates(parameters, updates), state, value


def descent(
    step: Step, parameters: PyTree, optimizer: Optimizer | None, flat: float
) -> Iterator[tuple[PyTree, float]]:
    """Points and their losses. A given optimizer runs freely, and for ever.

    The default is L-BFGS, which ends when the loss changes by less than the share `flat`. It
    backtracks here and not in optax, whose line search would compile the loss a second time.
    """
    chosen = _LBFGS if optimizer is None else optimizer
    fresh = state = _host(chosen.init(parameters))
    best, least, at_restart, idle, retreats = parameters, np.inf, np.inf, 0, 0
    while True:
        following, advanced, value = _host(step(chosen, parameters, state))
        loss = float(value) if np.isfinite(value) else np.inf
        yield parameters, loss
        idle = idle + 1 if abs(loss - least) < flat * abs(loss) else 0
        if optimizer is not None or loss < least:
            best, least, retreats = parameters, loss, 0
            parameters, state = following, advanced
        else:
            parameters = _host(jax.tree.map(lambda a, b: a + (b - a) / 4, best, parameters))
            retreats += 1
        if optimizer is None and (idle >= 2 or retreats > _MOST_RETREATS):
            if not at_restart - least > 100 * flat * abs(least):
                return
            # The remembered curvature may mislead, so try once more without it.
            parameters, state, at_restart, least, idle = best, fresh, least, np.inf, 0


def _host(tree: PyTree) -> PyTree:
    """NumPy leaves, so that every call of a step has the same types."""
    return jax.tree.map(np.asarray, tree)
