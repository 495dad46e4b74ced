"""One implementation of each method, run by NumPy or compiled by XLA.

Compiling takes seconds for each shape, and gains nothing where LAPACK does the work. So numerical
code is written against `xp` and `lax`. Inside `on_host()` these are NumPy and plain loops, and
anywhere else they are `jax.numpy` and `jax.lax`.
"""

import contextlib
import contextvars
import functools
import types
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxqo._support import jax_backend, numpy_backend
from jaxqo._support.limits import MAX_DENSE_STATES
from jaxqo._support.placement import compiling_device, count_stage, emulates_gpu, is_staged, staged
from jaxqo._support.primitives import Operation
from jaxqo._support.threads import serial_blas
from jaxqo._support.types import Array, DType, PyTree, Scalar

T = TypeVar("T")
P = ParamSpec("P")

_host = contextvars.ContextVar("jaxqo_on_host", default=False)
is_on_host = _host.get


@contextlib.contextmanager
def on_host(wanted: bool = True) -> Iterator[None]:
    """Run on NumPy for a while, or with `False` on JAX."""
    token = _host.set(wanted)
    try:
        with np.errstate(all="ignore"):  # As in JAX, overflow and 0/0 show in the result.
            yield
    finally:
        _host.reset(token)


class _Either:
    """A module whose attributes are those of the back end that runs at the moment."""

    def __init__(self, host: object, device: object):
        self._host = host
        self._device = device

    def __getattr__(self, name: str) -> object:
        return getattr(self._host if is_on_host() else self._device, name)


if TYPE_CHECKING:
    import jax.numpy as xp
    from jax import checkpoint, lax, vmap
    from jax.scipy import linalg as decompositions
else:
    xp = _Either(numpy_backend.numpy, jax_backend.numpy)
    lax = _Either(numpy_backend.lax, jax_backend.lax)
    decompositions = _Either(numpy_backend.decompositions, jax_backend.decompositions)

    def vmap(function):
        return numpy_backend.vmap(function) if is_on_host() else jax.vmap(function)

    def checkpoint(function, **options):
        return function if is_on_host() else jax.checkpoint(function, **options)


__all__ = ["checkpoint", "decompositions", "lax", "vmap", "xp"]


def put(X: Array, index: PyTree, values: Scalar) -> Array:
    """`X` with `X[index] = values`. On the host `X` itself changes, so the caller must own it."""
    if not is_on_host():
        return jnp.asarray(X).at[index].set(values)
    cast(np.ndarray, X)[index] = values
    return X


def put_slice(X: Array, values: Array, start: Scalar, axis: int) -> Array:
    """`put` for consecutive rows or columns."""
    if not is_on_host():
        return jax.lax.dynamic_update_slice_in_dim(X, values, cast(int, start), axis)
    size = values.shape[axis]
    first = numpy_backend.slice_start(start, size, X.shape[axis])
    index = [slice(None)] * X.ndim
    index[axis] = slice(first, first + size)
    return put(X, tuple(index), values)


def add_rows(X: Array, rows: Array, values: Array) -> Array:
    """A copy of `X` with `values` added to these rows, which are distinct."""
    if not is_on_host():
        return jnp.asarray(X).at[rows].add(values)
    return put(np.array(X, np.result_type(X, values)), rows, X[rows] + values)


class Resident(NamedTuple):
    """Arrays that only compiled code can use, and that therefore stay on the device."""

    arrays: PyTree


def to_host(tree: T) -> T:
    """The same values in NumPy's arrays, apart from `Resident` ones. A CPU copies nothing."""

    def fetched(X: object) -> object:
        return np.asarray(X) if isinstance(X, jax.Array) else X

    return cast(T, jax.tree.map(fetched, tree, is_leaf=lambda X: isinstance(X, Resident)))


def to_device(tree: T) -> T:
    """The same values in JAX's arrays."""
    kinds = (np.ndarray, np.generic)
    return cast(T, jax.tree.map(lambda x: jax.device_put(x) if isinstance(x, kinds) else x, tree))


def stored(X: Array) -> Array:
    """An array as a model holds it: JAX's, unless the model is a step of work on the host."""
    return X if is_on_host() else to_device(X)


def precise(function: Callable[P, T]) -> Callable[P, T]:
    """Trace a function with full-precision products, which rules out TF32 on a GPU."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped


def compiled(
    *static: int, stage: bool = False, compile_if: Callable[..., bool] | None = None
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """A pure function that is compiled, except on the host. `static` are places of arguments.

    The host calls the compiled program too, and fetches its results, for a `stage` of work that is
    placed on the device, and for the calls that `compile_if` names.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        # JAX does not know that an emulated GPU traces differently, so each has its own program.
        programs = {
            emulated: jax.jit(precise(function), static_argnums=static)
            for emulated in (False, True)
        }

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            program = programs[emulates_gpu()]
            if not is_on_host():
                return cast(T, program(*args, **kwargs))
            if not ((stage and is_staged()) or (compile_if is not None and compile_if(*args))):
                return function(*args, **kwargs)
            if is_staged():
                count_stage()
            with on_host(False), staged(False), compiling_device():
                return cast(T, to_host(program(*args, **kwargs)))

        return call

    return decorate


def operation(
    like: Callable[..., PyTree],
    in_numpy: Literal["never", "alone", "always"] = "alone",
    vectorises: bool = False,
) -> Callable[[Callable[..., T]], Any]:
    """A function that a trace sees as one `Operation`, and that a CPU's program runs in NumPy.

    Iterations of many small steps take XLA seconds to compile, and LAPACK does their work either
    way. `in_numpy="alone"` leaves batches to XLA, where a call for each member would cost more.
    A CPU takes its members one by one, unless the function has no dear branch and `vectorises`.

    Arrays go by position and static options by keyword. `like` takes the same arguments, and gives
    the results' shapes. With no rule from `.defjvp`, the arguments must have no derivative.
    """

    def decorate(function: Callable[..., T]) -> Any:
        @functools.wraps(function)
        def in_jax(*arguments: PyTree, **options: Any) -> T:
            with on_host(False):
                return precise(function)(*arguments, **options)

        def numpy_body(*arguments: PyTree, **options: Any) -> T:
            sides = [side for X in jax.tree.leaves(arguments) for side in X.shape]
            # XLA's threads hold the cores, and a small step would wait for BLAS's own.
            with on_host(), staged(False), serial_blas(max(sides, default=0) <= MAX_DENSE_STATES):
                return function(*arguments, **options)

        def by_callback(*arguments: PyTree, **options: Any) -> PyTree:
            expected = like(*arguments, **options)
            shapes = jax.tree.map(lambda X: jax.ShapeDtypeStruct(X.shape, X.dtype), expected)
            return host_call(functools.partial(numpy_body, **options), shapes, *arguments)

        whole = Operation(
            in_jax,
            like,
            in_numpy=None if in_numpy == "never" else numpy_body,
            on_cpu=by_callback if in_numpy == "always" else None,
            vectorises=vectorises,
        )

        @functools.wraps(function)
        def call(*arguments: PyTree, **options: Any) -> T:
            if is_on_host():
                return function(*arguments, **options)
            return cast(T, whole(*arguments, **options))

        vars(call).update(defjvp=whole.defjvp, deftranspose=whole.deftranspose)
        return call

    return decorate


def with_derivative(function: Callable[..., T], *static: int) -> Any:
    """`jax.custom_jvp`, which steps aside on the host. Give the rule by `.defjvp`."""
    differentiable = jax.custom_jvp(function, nondiff_argnums=static)

    @functools.wraps(function)
    def call(*args: object) -> T:
        return function(*args) if is_on_host() else differentiable(*args)

    cast(types.SimpleNamespace, call).defjvp = differentiable.defjvp
    return call


def host_call(function: Callable[..., PyTree], shapes: PyTree, *arguments: PyTree) -> PyTree:
    """Call a NumPy function from compiled code."""

    def callback(*arguments: PyTree) -> PyTree:
        with on_host(), staged(False):
            results = function(*to_host(arguments))
        return jax.tree.map(lambda X, shape: np.asarray(X, shape.dtype), results, shapes)

    return jax.pure_callback(callback, shapes, *arguments, vmap_method="sequential")


def shareable_zeros(shape: tuple[int, int], dtype: DType = np.float64) -> np.ndarray:
    """Zeros that take no memory until written, aligned so that JAX can use them with no copy."""
    count = shape[0] * shape[1]
    spare = np.zeros(count + 16, dtype)
    first = -spare.ctypes.data % 64 // spare.itemsize
    return spare[first : first + count].reshape(shape)


def as_type(tree: T, dtype: DType) -> T:
    """The same values, with every real array in this type."""

    def converted(X: Any) -> Any:
        is_real = hasattr(X, "dtype") and X.dtype.kind == "f"
        if is_real and X.dtype != dtype:
            return X.astype(dtype)
        return X

    return cast(T, jax.tree.map(converted, tree))


def anywhere(flag: Array) -> Array:
    """One flag for a whole `vmap`. A branch on many flags runs both sides, and has no transpose."""
    return flag if is_on_host() else _anywhere(flag)


@jax.custom_batching.custom_vmap
def _anywhere(flag: Array) -> Array:
    return flag


@_anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: PyTree, flags: Array) -> tuple[Array, bool]:
    return _anywhere(flags.any()), False
