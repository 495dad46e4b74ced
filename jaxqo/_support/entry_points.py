"""Where a public function runs: on NumPy for concrete data, and through JAX under a trace."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

from jaxqo._support.arrays import is_on_host, on_host, precise, to_host
from jaxqo._support.placement import on_device_of, staged
from jaxqo._support.threads import one_pool
from jaxqo._support.tracing import is_traced
from jaxqo._support.types import PyTree

T = TypeVar("T")
P = ParamSpec("P")


def entry_point(function: Callable[P, T]) -> Callable[P, T]:
    """Mark a public function. It must pass the arrays that it returns through `to_device`."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        given = (args, kwargs)
        with on_host(False):
            concrete = not is_traced(given) and _can_be_fetched(given)
        if not concrete:
            with on_host(False), one_pool():
                return precise(function)(*args, **kwargs)
        with on_device_of(given), on_host(), staged(False), one_pool():
            args, kwargs = to_host(given)
            return precise(function)(*args, **kwargs)

    return call


def in_jax(function: Callable[[PyTree], T], argument: PyTree) -> T:
    """Call a user's JAX code, and give its result in the arrays of the caller's back end."""
    with on_host(False), staged(False):
        result = function(argument)
    return to_host(result) if is_on_host() else result


def _can_be_fetched(tree: PyTree) -> bool:
    """Whether this process holds all of each array."""
    arrays = (X for X in jax.tree.leaves(tree) if isinstance(X, jax.Array))
    return all(X.is_fully_addressable or X.is_fully_replicated for X in arrays)
