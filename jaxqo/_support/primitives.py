"""A function that JAX sees as one operation, and whose body is traced only when it is lowered.

That gives three things which `jax.custom_jvp` does not:

- On a CPU, `vmap` takes the members of a batch one after the other. Two batched LAPACK calls in one
  program each wait for the threads that the other occupies, and never return.
- A CPU can run another body, such as a call to NumPy, which needs no compiling.
- Its rules survive inside loops, so a rule that calls the operation again gives every derivative.
"""

import contextvars
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxqo._support.placement import emulates_gpu
from jaxqo._support.types import PyTree

Function: TypeAlias = Callable[..., PyTree]
Batches: TypeAlias = tuple[tuple[bool, ...], ...]
"""For each `vmap`, from the innermost on: which arguments have its axis, as their first."""

# Whether the operations that are being lowered stand in the body of a batched one.
_in_batch = contextvars.ContextVar("jaxqo_in_batch", default=False)


@dataclasses.dataclass(eq=False)
class Operation:
    """Call it with pytrees of arrays by position, and with static options by keyword.

    Attributes:
        function: The body.
        like: From the same arguments to anything with the results' shapes, which spares a trace.
        in_numpy: A body for one item on one CPU. It is lent the program's own buffers as NumPy
            arrays, and must not keep them.
        on_cpu: A traced body for a CPU otherwise. An emulated GPU takes neither of the two.
        vectorises: Whether a CPU takes a batch at once. The body must then reach LAPACK only
            through other operations.
        is_trivial: Whether the body only passes arrays on, so that it batches and never compiles.
        jvp_rule: `(primals, tangents, **options)` to results and their tangents, with `None` for a
            zero on both sides. The arguments must then be arrays. By default the body is traced.
        transpose_rule: `(cotangents, arguments, **options)` to a cotangent or `None` for each
            argument. The arguments in which it is transposed come as `None`.
        tells_unused: Whether that rule also gets `unused`: which cotangents are known to be zero.
    """

    function: Function
    like: Function | None = None
    in_numpy: Function | None = None
    on_cpu: Function | None = None
    vectorises: bool = False
    is_trivial: bool = False
    jvp_rule: Function | None = None
    transpose_rule: Function | None = None
    tells_unused: bool = False

    def __call__(self, *arguments: PyTree, **options: Any) -> PyTree:
        leaves, tree = jax.tree.flatten(arguments)
        leaves = [jnp.asarray(leaf) for leaf in leaves]
        arguments = jax.tree.unflatten(tree, leaves)
        if self.like is not None:
            expected = self.like(*arguments, **options)
        else:
            expected = jax.eval_shape(functools.partial(self.function, **options), *arguments)
        shapes, result_tree = jax.tree.flatten(expected)
        results = _primitive.bind(
            *leaves,
            call=_Call(self, tuple(options.items()), tree, emulates_gpu()),
            shapes=tuple(jax.core.ShapedArray(X.shape, X.dtype) for X in shapes),
            batches=(),
        )
        return jax.tree.unflatten(result_tree, results)

    def defjvp(self, rule: Function) -> Function:
        self.jvp_rule = rule
        return rule

    def deftranspose(self, rule: Function) -> Function:
        self.transpose_rule = rule
        return rule


@dataclasses.dataclass(frozen=True)
class _Call:
    """An operation with all that is static about one use of it."""

    operation: Operation
    options: tuple[tuple[str, Any], ...]
    tree: Any
    emulated: bool

    def flat(self, function: Function) -> Function:
        """One of the operation's bodies, from leaves to a list of leaves."""

        def body(*leaves: PyTree) -> list[PyTree]:
            arguments = jax.tree.unflatten(self.tree, leaves)
            return jax.tree.leaves(function(*arguments, **dict(self.options)))

        return body

    def __repr__(self) -> str:
        return getattr(self.operation.function, "__name__", "operation")


def _axes(batched: Sequence[bool]) -> list[int | None]:
    return [0 if has_axis else None for has_axis in batched]


def _vectorised(body: Function, batches: Batches) -> Function:
    for batched in batches:
        body = jax.vmap(body, _axes(batched))
    return body


def _one_by_one(body: Function, batches: Batches) -> Function:
    def mapped(body: Function, batched: Sequence[bool], *leaves: PyTree) -> PyTree:
        def item(own: Sequence[PyTree]) -> PyTree:
            return body(*(X if x is None else x for X, x in zip(leaves, own, strict=True)))

        with_axis = [X if has_axis else None for X, has_axis in zip(leaves, batched, strict=True)]
        return jax.lax.map(item, with_axis)

    for batched in batches:
        body = functools.partial(mapped, body, batched)
    return body


def _lower(context: Any, *leaves: Any, call: _Call, shapes: Any, batches: Batches) -> Any:
    body = _vectorised(call.flat(call.operation.function), batches)
    return mlir.lower_fun(body)(context, *leaves)


def _lower_on_cpu(context: Any, *leaves: Any, call: _Call, shapes: Any, batches: Batches) -> Any:
    operation = call.operation
    if operation.is_trivial:
        return _lower(context, *leaves, call=call, shapes=shapes, batches=batches)
    function = operation.function
    in_batch = bool(batches) or _in_batch.get()
    if not call.emulated:
        module = context.module_context
        on_one_device = getattr(module.axis_context, "num_devices", None) == 1
        is_alone = on_one_device and not (in_batch or module.lowering_parameters.for_export)
        if is_alone and operation.in_numpy is not None:
            return _call_numpy(context, leaves, call.flat(operation.in_numpy))
        function = operation.on_cpu or function
    mapped = _vectorised if operation.vectorises else _one_by_one
    token = _in_batch.set(in_batch)
    try:
        return mlir.lower_fun(mapped(call.flat(function), batches))(context, *leaves)
    finally:
        _in_batch.reset(token)


def _call_numpy(context: Any, leaves: Sequence[Any], body: Function) -> Any:
    """As `jax.pure_callback`, whose copies into JAX's arrays take as long as a small step does."""
    shapes = context.avals_out

    def callback(*arrays: np.ndarray) -> tuple[np.ndarray, ...]:
        pairs = zip(body(*arrays), shapes, strict=True)
        return tuple(np.asarray(X, shape.dtype) for X, shape in pairs)

    return mlir.emit_python_callback(
        context,
        callback,
        None,
        list(leaves),
        context.avals_in,
        shapes,
        has_side_effect=False,
        returns_token=False,
    )[0]


def _evaluate(*leaves: Any, call: _Call, shapes: Any, batches: Batches) -> PyTree:
    if call.operation.is_trivial:
        return _vectorised(call.flat(call.operation.function), batches)(*leaves)
    with jax.disable_jit(False):
        return _program(call, shapes, batches)(*leaves)


@functools.lru_cache(maxsize=512)
def _program(call: _Call, shapes: Any, batches: Batches) -> Function:
    return jax.jit(functools.partial(_primitive.bind, call=call, shapes=shapes, batches=batches))


def _batch(leaves: Any, axes: Any, *, call: _Call, shapes: Any, batches: Batches) -> PyTree:
    pairs = list(zip(leaves, axes, strict=True))
    size = next(X.shape[axis] for X, axis in pairs if axis is not None)
    results = _primitive.bind(
        *(X if axis is None else jnp.moveaxis(X, axis, 0) for X, axis in pairs),
        call=call,
        shapes=tuple(jax.core.ShapedArray((size, *X.shape), X.dtype) for X in shapes),
        batches=(*batches, tuple(axis is not None for axis in axes)),
    )
    return results, [0] * len(results)


def _jvp(primals: Any, tangents: Any, *, call: _Call, shapes: Any, batches: Batches) -> PyTree:
    operation = call.operation

    def rule(primals: list[PyTree], tangents: list[PyTree]) -> PyTree:
        if operation.jvp_rule is None:
            return jvp_of_some(call.flat(operation.function), primals, tangents)
        results, changes = operation.jvp_rule(primals, tangents, **dict(call.options))
        if not isinstance(results, tuple | list):
            return [results], [changes]
        return list(results), list(changes)

    for batched in batches:
        rule = jax.vmap(rule, (_axes(batched), _axes(batched)))
    given = [None if isinstance(tangent, ad.Zero) else tangent for tangent in tangents]
    with jax.default_matmul_precision("highest"):
        results, changes = rule(list(primals), given)
    zeros = [ad.Zero(shape.to_tangent_aval()) for shape in shapes]
    pairs = zip(changes, zeros, strict=True)
    return results, [
        zero if change is None or change.dtype == jax.dtypes.float0 else change
        for change, zero in pairs
    ]


def jvp_of_some(function: Function, primals: Sequence[PyTree], tangents: Sequence[PyTree]) -> Any:
    """`jax.jvp` in those arguments whose tangent is not `None`."""
    varied = [place for place, tangent in enumerate(tangents) if tangent is not None]
    return jax.jvp(
        of_some(function, primals, varied),
        [primals[place] for place in varied],
        [tangents[place] for place in varied],
    )


def of_some(function: Function, arguments: Sequence[PyTree], varied: Sequence[int]) -> Function:
    """The function of its arguments in these places, with the others as given."""

    def partial(*values: PyTree) -> PyTree:
        replaced = dict(zip(varied, values, strict=True))
        return function(*(replaced.get(place, X) for place, X in enumerate(arguments)))

    return partial


def _transpose(cotangents: Any, *leaves: Any, call: _Call, shapes: Any, batches: Batches) -> Any:
    options = dict(call.options)
    if call.operation.tells_unused:
        options["unused"] = [isinstance(X, ad.Zero) for X in cotangents]

    def rule(cotangents: list[PyTree], arguments: list[PyTree]) -> list[PyTree]:
        assert call.operation.transpose_rule is not None
        results = call.operation.transpose_rule(cotangents, arguments, **options)
        return [X if given is None else None for X, given in zip(results, arguments, strict=True)]

    def summed(rule: Function, batched: Sequence[bool], *given: PyTree) -> list[PyTree]:
        """An argument that the members of a batch share gets the sum of their cotangents."""
        results = jax.vmap(rule, (0, _axes(batched)))(*given)
        pairs = zip(results, batched, strict=True)
        return [X if has_axis or X is None else X.sum(0) for X, has_axis in pairs]

    mapped: Function = rule
    for batched in batches:
        mapped = functools.partial(summed, mapped, batched)
    arguments = [None if ad.is_undefined_primal(X) else X for X in leaves]
    with jax.default_matmul_precision("highest"):
        return mapped([ad.instantiate_zeros(X) for X in cotangents], arguments)


_primitive = Primitive("jaxqo")
_primitive.multiple_results = True
_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(lambda *_, call, shapes, batches: list(shapes))
mlir.register_lowering(_primitive, _lower)
mlir.register_lowering(_primitive, _lower_on_cpu, platform="cpu")
batching.primitive_batchers[_primitive] = _batch
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
