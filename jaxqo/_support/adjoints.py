"""A first derivative whose forward and reverse modes are computed in different ways.

A projection is right in the directions that its basis holds. So each mode needs its own basis: one
for the change of the data, and one for the cotangent of the result.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxqo._support.arrays import on_host, precise
from jaxqo._support.primitives import Function, Operation, of_some
from jaxqo._support.tracing import last_derivative
from jaxqo._support.types import Array, PyTree


def with_adapted_derivative(
    value: Array,
    arguments: PyTree,
    for_change: Callable[[PyTree, PyTree], Array],
    for_cotangent: Callable[[PyTree, Array], Array],
) -> Array:
    """`value`, with the derivative in `arguments` of one of two functions that both give it.

    Forward mode differentiates `for_change(arguments, their change)`, and reverse mode
    `for_cotangent(arguments, the value's cotangent)`, each with its second argument held fixed.
    """
    leaves, tree = jax.tree.flatten(arguments)
    places = [place for place, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)]
    inputs = [leaves[place] for place in places]
    constants = [None if place in places else leaf for place, leaf in enumerate(leaves)]
    rebuilt = of_some(lambda *leaves: jax.tree.unflatten(tree, leaves), constants, places)

    @precise
    def push(inputs: PyTree, varied: tuple[int, ...], changes: PyTree) -> Array:
        still = jax.tree.leaves(jax.tree.map(jnp.zeros_like, rebuilt(*inputs)))
        moved = of_some(lambda *leaves: leaves, still, [places[place] for place in varied])
        change = jax.tree.unflatten(tree, moved(*changes))
        function = of_some(lambda *inputs: for_change(rebuilt(*inputs), change), inputs, varied)
        with on_host(False):
            tangent: Array = jax.jvp(function, [inputs[k] for k in varied], list(changes))[1]
        return tangent

    def pull(inputs: PyTree, varied: tuple[int, ...], cotangent: Array) -> PyTree:
        function = of_some(
            lambda *inputs: for_cotangent(rebuilt(*inputs), cotangent), inputs, varied
        )
        return jax.vjp(function, *(inputs[place] for place in varied))[1](cotangent)

    result: Array = _value(jax.lax.stop_gradient(value), *inputs, push=push, pull=pull)
    return result


def _first(value: Array, *_: PyTree, **__: Any) -> Array:
    return value


def _pushed(
    value: Array, *arrays: PyTree, varied: tuple[int, ...], push: Function, **_: Any
) -> Any:
    return push(arrays[len(varied) :], varied, arrays[: len(varied)])


_value = Operation(_first, like=_first, is_trivial=True)  # (value, *inputs).
_tangent = Operation(_pushed, like=_first)  # (value, *changes of the varied inputs, *inputs).


@_value.defjvp
def _value_jvp(primals: Any, tangents: Any, **options: Any) -> PyTree:
    value, *inputs = last_derivative(primals)
    varied = tuple(place for place, change in enumerate(tangents[1:]) if change is not None)
    changes = (tangents[1 + place] for place in varied)
    return value, _tangent(value, *changes, *inputs, varied=varied, **options)


@_tangent.deftranspose
def _tangent_transpose(
    cotangents: Any, given: Any, varied: Any, pull: Function, **_: Any
) -> PyTree:
    inputs = given[1 + len(varied) :]
    return None, *pull(inputs, varied, cotangents[0]), *(None for _ in inputs)
