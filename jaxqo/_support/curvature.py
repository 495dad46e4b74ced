"""Second derivatives for a computation whose own rules give first ones only.

The quick way to a Gramian holds a basis or a rotation fixed, which is exact to first order. A
*smooth* form of the same computation has right second derivatives, and costs several times as much.
`with_second_derivatives` joins the two: values and gradients compile as the quick form alone, and
the smooth one is traced only when a derivative is differentiated again. From then on it gives the
value and both derivatives, so the three always belong together.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp

from jaxqo._support.primitives import Function, Operation, jvp_of_some, of_some
from jaxqo._support.types import PyTree
from jaxqo.errors import OptionError

T = TypeVar("T")
Rest = TypeVar("Rest")


def with_second_derivatives(
    quick: Callable[..., tuple[T, Rest]], smooth: Callable[..., T], *arguments: PyTree
) -> tuple[T, Rest]:
    """`quick(*arguments)`, which gives a pytree of real arrays and a rest with no derivative.

    `smooth(*arguments)` gives the same arrays. A third derivative is refused.
    """
    leaves, tree = jax.tree.flatten(arguments)
    places = [place for place, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)]
    if not places:
        return quick(*arguments)
    inputs = [leaves[place] for place in places]
    constants = [None if place in places else leaf for place, leaf in enumerate(leaves)]
    rebuilt = of_some(lambda *leaves: jax.tree.unflatten(tree, leaves), constants, places)

    def flat_smooth(*inputs: PyTree) -> list[PyTree]:
        return jax.tree.leaves(smooth(*rebuilt(*_limited(*inputs, derivatives=2))))

    results, rest = quick(*rebuilt(*_linearised(*inputs)))
    values, result_tree = jax.tree.flatten(results)
    joined = _value(*values, *inputs, count=len(values), smooth=flat_smooth)
    return cast(T, jax.tree.unflatten(result_tree, joined)), rest


def _passing(body: Function) -> Operation:
    return Operation(body, like=body, is_trivial=True)


def _first(*arrays: PyTree, count: int, **_: Any) -> PyTree:
    return arrays[:count]


def _or_zeros(tangents: Any, primals: Any) -> list[PyTree]:
    pairs = zip(tangents, primals, strict=True)
    return [jnp.zeros_like(primal) if tangent is None else tangent for tangent, primal in pairs]


# The identity, after which a first derivative's own coefficients are constants.
_linearised = _passing(lambda *inputs: inputs)
_linearised.defjvp(lambda primals, tangents: (jax.lax.stop_gradient(primals), tangents))

# The identity, which may be differentiated so many times.
_limited = _passing(lambda *inputs, derivatives: inputs)


@_limited.defjvp
def _limited_jvp(primals: Any, tangents: Any, derivatives: int) -> PyTree:
    if not derivatives:
        raise OptionError(
            "This result has first and second derivatives only; take differences of the Hessian."
        )
    return _limited(*primals, derivatives=derivatives - 1), tangents


_value = _passing(_first)  # (*values, *inputs), not yet differentiated.
_differentiated_value = _passing(_first)  # The same, inside a first derivative.
# (*tangents of the values, *those of the varied inputs, *inputs).
_tangent = Operation(_first, like=_first, is_trivial=True, tells_unused=True)


def _cotangents(*arrays: PyTree, count: int, varied: tuple[int, ...], **_: Any) -> PyTree:
    inputs = arrays[count:]
    return *arrays[:count], *(jnp.zeros_like(inputs[place]) for place in varied)


def _shapes_of_cotangents(*arrays: PyTree, count: int, varied: Any, **_: Any) -> PyTree:
    return *arrays[:count], *(arrays[count + place] for place in varied)


# The transpose of `_tangent`, of (*cotangents of the values, *inputs).
_cotangent = Operation(_cotangents, like=_shapes_of_cotangents, is_trivial=True)


@_value.defjvp
def _value_jvp(primals: Any, tangents: Any, count: int, smooth: Function) -> PyTree:
    changes = tangents[count:]
    varied = tuple(place for place, change in enumerate(changes) if change is not None)
    linear = *_or_zeros(tangents[:count], primals[:count]), *(changes[place] for place in varied)
    return (
        _differentiated_value(*primals, count=count, smooth=smooth),
        _tangent(*linear, *primals[count:], count=count, varied=varied, smooth=smooth),
    )


@_differentiated_value.defjvp
def _differentiated_value_jvp(primals: Any, tangents: Any, count: int, smooth: Function) -> PyTree:
    return jvp_of_some(smooth, primals[count:], tangents[count:])


@_tangent.defjvp
def _tangent_jvp(primals: Any, tangents: Any, **options: Any) -> PyTree:
    count, varied = options["count"], options["varied"]
    linear = count + len(varied)
    if all(tangent is None for tangent in tangents[linear:]):
        changes = _or_zeros(tangents[:linear], primals[:linear])
        return _tangent(*primals, **options), _tangent(*changes, *primals[linear:], **options)

    def derivative(*arrays: PyTree) -> PyTree:
        changes, inputs = arrays[: len(varied)], arrays[len(varied) :]
        partial = of_some(options["smooth"], inputs, varied)
        return jax.jvp(partial, [inputs[place] for place in varied], list(changes))[1]

    return jvp_of_some(derivative, primals[count:], tangents[count:])


@_tangent.deftranspose
def _tangent_transpose(cotangents: Any, given: Any, unused: list[bool], **options: Any) -> PyTree:
    count = options["count"]
    inputs = given[count + len(options["varied"]) :]
    results = _cotangent(*cotangents, *inputs, **options)
    # An array of zeros would make the program pull back through results that nobody uses.
    of_values = (None if skip else X for X, skip in zip(results[:count], unused, strict=True))
    return *of_values, *results[count:], *(None for _ in inputs)


@_cotangent.defjvp
def _cotangent_jvp(primals: Any, tangents: Any, **options: Any) -> PyTree:
    count, varied = options["count"], options["varied"]
    if all(tangent is None for tangent in tangents[count:]):
        changes = _or_zeros(tangents[:count], primals[:count])
        return _cotangent(*primals, **options), _cotangent(*changes, *primals[count:], **options)

    def pulled_back(*arrays: PyTree) -> PyTree:
        cotangents, inputs = arrays[:count], arrays[count:]
        partial = of_some(options["smooth"], inputs, varied)
        return jax.vjp(partial, *(inputs[place] for place in varied))[1](list(cotangents))

    # The whole cotangent now goes through the smooth form, and none through the quick one.
    results, changes = jvp_of_some(pulled_back, primals, tangents)
    return [*map(jnp.zeros_like, primals[:count]), *results], [*[None] * count, *changes]


@_cotangent.deftranspose
def _cotangent_transpose(tangents: Any, given: Any, **options: Any) -> PyTree:
    inputs = given[options["count"] :]
    return *_tangent(*tangents, *inputs, **options), *(None for _ in inputs)
