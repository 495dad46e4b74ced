"""The few pieces of JAX plumbing that every layer shares."""

import copy
import dataclasses
from typing import Any, NoReturn, TypeVar, cast, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxqo._support.arrays import is_on_host, with_derivative
from jaxqo._support.primitives import Operation
from jaxqo._support.types import Array, PyTree
from jaxqo.errors import OptionError, warn

T = TypeVar("T")


def static(*, default: object = dataclasses.MISSING, kw_only: Any = dataclasses.MISSING) -> Any:
    """A field that belongs to a pytree's structure: a new value compiles anew."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Make a class an immutable dataclass and a pytree.

    JAX rebuilds pytrees around placeholders and tangents, so rebuilding skips `__init__`.
    """
    plain_repr = cls.__repr__ is object.__repr__
    needs_init = "__init__" not in vars(cls)
    dataclasses.dataclass(frozen=True, eq=False, init=needs_init, repr=plain_repr)(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    leaves = [field.name for field in fields if field.name not in fixed]

    def flatten(node: T) -> tuple[list[PyTree], tuple[object, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in leaves]
        return children, tuple(getattr(node, name) for name in fixed)

    def unflatten(structure: tuple[object, ...], children: PyTree) -> T:
        values = dict(zip(fixed + leaves, (*structure, *children), strict=True))
        return set_fields(object.__new__(cls), **values)

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


def set_fields(node: T, **fields: object) -> T:
    """Set fields of an immutable object that is still being built."""
    vars(node).update(fields)
    return node


def replace(node: T, **fields: object) -> T:
    """A copy with other fields, unchecked."""
    return set_fields(copy.copy(node), **fields)


def has_tracer(*trees: PyTree) -> bool:
    """Whether any value is unknown until run time."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_traced(*trees: PyTree) -> bool:
    """Whether results computed from these values would be unknown. True of anything in `jit`."""
    if is_on_host():
        return False
    # Inside jit, any primitive gives a tracer. Outside, this one needs no compiling.
    probe = _refuse_derivative(np.int32(0))
    return has_tracer(trees, probe)


def _second_derivative(*_: PyTree) -> NoReturn:
    raise OptionError(
        "This result has first derivatives only, since a basis or a Gramian's factor is held "
        "fixed. For a Hessian, take differences of the gradient."
    )


# The identity, which refuses to be differentiated. It is a primitive because reverse mode strips
# the rule from a `custom_jvp` that stands inside a loop, and the refusal would go with it.
_refusing = Primitive("jaxqo_last_derivative")
_refusing.def_impl(lambda value: value)
_refusing.def_abstract_eval(lambda value: value)
mlir.register_lowering(_refusing, lambda _, value: [value])
batching.defvectorized(_refusing)
ad.primitive_jvps[_refusing] = _second_derivative
_refuse_derivative = _refusing.bind


@jax.custom_jvp
def _first_order(value: Array) -> Array:
    return value


_first_order.defjvp(lambda primals, tangents: (_refuse_derivative(primals[0]), tangents[0]))


def held_fixed(tree: T) -> T:
    """Hold values constant where that is exact to first order, and refuse a second derivative."""
    if is_on_host():
        return tree
    return cast(T, jax.tree.map(lambda leaf: lax.stop_gradient(_first_order(leaf)), tree))


def last_derivative(primals: T) -> T:
    """`held_fixed`, for use inside a derivative rule, where the next derivative is the second."""
    return cast(T, jax.tree.map(_refuse_derivative, primals))


def warn_if_differentiated(value: Array, message: str) -> Array:
    """The value, which warns that its derivative is incomplete if that is taken."""
    return cast(Array, _warning(value, message))


_warning = with_derivative(lambda value, message: value, 1)


@_warning.defjvp
def _warning_jvp(message: str, primals: PyTree, tangents: PyTree) -> PyTree:
    warn(message)
    return primals[0], tangents[0]


def with_tangent(value: T, proxy: PyTree) -> T:
    """`value`, with the derivative of `proxy`, which is computed only if that is needed.

    Derivatives of every order are the proxy's, so a proxy that is right to first order only must
    refuse the second, as `held_fixed` does.
    """
    if is_on_host():
        return value
    return cast(T, jax.tree.map(_with_tangent, lax.stop_gradient(value), proxy))


_with_tangent = Operation(lambda value, _: value, like=lambda value, _: value, is_trivial=True)


@_with_tangent.defjvp
def _with_tangent_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    value = primals[0]
    return _with_tangent(*primals), jnp.broadcast_to(tangents[1], value.shape).astype(value.dtype)


def bucket(size: int) -> int:
    """Round an adaptive size up to 8, 12, 16, 24, 32, 48, ..., so that compiled code is reused."""
    octave_end = 2 ** max(size - 1, 1).bit_length()
    widths_per_octave = 2 if size <= 256 else 4  # Padding costs more in a large array.
    step: int = max(4, octave_end // (2 * widths_per_octave))
    return max(8, -(-size // step) * step)
