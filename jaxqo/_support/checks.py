"""Turn what users pass into checked matrices and numbers."""

import math
import operator
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxqo._support.memory import NEGLIGIBLE_BYTES, free_host_memory, require_bytes
from jaxqo._support.symbolic import refuse_symbolic
from jaxqo._support.tracing import has_tracer
from jaxqo._support.types import Array, DType, PyTree
from jaxqo.errors import JaxqoError, ModelError, OptionError, PrecisionError

ENABLE_X64 = 'jax.config.update("jax_enable_x64", True)'
_COPIES_OF_AN_ARGUMENT = 2.2  # NumPy's array, JAX's copy, and the mask of the finite entries.
_LARGEST_COUNT = 2**53  # Beyond this, counts are not exact as floats, and no memory holds them.


def working_dtype(*matrices: object) -> np.dtype:
    """The widest floating type among the matrices. Integers and Python numbers adapt."""
    refuse_symbolic(*matrices)
    dtypes = [matrix.dtype for matrix in matrices if hasattr(matrix, "dtype")]
    sizes = [dtype.itemsize for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)]
    if not sizes:
        return np.dtype(jnp.result_type(float))
    dtype = np.dtype(np.float64 if max(sizes) > 4 else np.float32)
    if jax.dtypes.canonicalize_dtype(dtype) != dtype:
        raise PrecisionError(
            f"The data is float64, but JAX is in 32-bit mode. Run {ENABLE_X64} first, "
            "or convert the data to float32."
        )
    return dtype


def real_array(name: str, value: Any, dtype: DType) -> Array:
    """A finite, real array of the given type: NumPy if its values are known, else JAX."""
    refuse_masked(name, value)
    value = dense_argument(name, value, dtype)
    try:
        array = jnp.asarray(value) if has_tracer(value) else np.asarray(value)
    except (TypeError, ValueError):
        raise ModelError(f"{name} is not a rectangular array of numbers; check its rows.") from None
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise ModelError(
            f"{name} is complex, and jaxqo reduces real systems. Pass its real part if the "
            "imaginary part is zero, or convert the model with jaxqo.io.from_complex."
        )
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise ModelError(f"{name} holds {array.dtype} values; pass an array of real numbers.")
    array = array.astype(dtype, copy=False)
    if not has_tracer(array) and not np.isfinite(array).all():
        raise ModelError(f"{name} holds NaN or infinity; remove or correct those entries.")
    return array


def dense_argument(name: str, value: Any, dtype: DType) -> Any:
    """A sparse matrix as a dense one, if that fits in memory. Anything else is passed on."""
    is_view = isinstance(value, np.ndarray) and 0 in value.strides  # As from `broadcast_to`.
    if is_view or is_jax_sparse(value) or hasattr(value, "toarray"):
        require_dense_argument(name, value.shape, dtype)
    if scipy.sparse.issparse(value):
        return value.toarray()
    if is_jax_sparse(value):
        return value.todense()
    return value


def require_dense_argument(name: str, shape: tuple[int, ...], dtype: DType) -> None:
    """Refuse a matrix of this shape before it is stored dense, unless it fits in memory."""
    require_memory(
        f"{name} of shape {tuple(shape)}",
        _COPIES_OF_AN_ARGUMENT * math.prod(map(int, shape)),
        dtype,
        "It is stored dense, so check the shapes, and keep the inputs and outputs few.",
    )


def is_jax_sparse(value: object) -> bool:
    module = sys.modules.get("jax.experimental.sparse")
    return module is not None and isinstance(value, module.JAXSparse)


def refuse_masked(name: str, value: object, kind: type[JaxqoError] = ModelError) -> None:
    """Refuse a masked array, or a list with one. Converting it would uncover what it hides."""
    parts = jax.tree.leaves(value) if isinstance(value, list | tuple) else [value]
    if any(isinstance(part, np.ma.MaskedArray) for part in parts):
        raise kind(
            f"{name} is a masked array, and jaxqo would use the values under its mask. Pass a "
            "plain array, such as its .filled(0)."
        )


def require_flag(name: str, value: Any) -> None:
    """Refuse a switch such as `"no"`, which would count as true. 0, 1 and `None` pass."""
    if value is None:
        return
    if has_tracer(value):
        raise OptionError(f"{name} chooses what is computed, so it cannot be traced.")
    is_scalar = isinstance(value, int) or getattr(value, "shape", None) == ()
    if not is_scalar or value not in (False, True):
        raise OptionError(f"{name} must be True or False, not {value!r}.")


def optional_count(name: str, value: int | None) -> int | None:
    """A whole number of at least 1, or `None`."""
    return None if value is None else count(name, value)


def count(name: str, value: int) -> int:
    """A whole number of at least 1."""
    if has_tracer(value):
        raise OptionError(f"{name} sets array shapes, so it cannot be traced; make it static.")
    if isinstance(value, int) and value > _LARGEST_COUNT:
        raise OptionError(f"{name} is above {_LARGEST_COUNT:.0e}; pass a smaller number.")
    try:
        if not isinstance(value, bool) and operator.index(value) >= 1:
            return operator.index(value)
    except TypeError:
        pass
    raise OptionError(f"{name} must be a whole number of at least 1, not {value!r}.")


def positive(name: str, value: PyTree, allow_zero: bool = False) -> PyTree:
    """A finite number above zero, an array of them, a traced value or `None`."""
    if value is None or has_tracer(value):
        return value
    refuse_masked(name, value, OptionError)
    array = np.asarray(value)
    if array.dtype.kind in "iuf":
        in_range = array >= 0 if allow_zero else array > 0
        if np.all(np.isfinite(array) & in_range):
            return float(array) if array.ndim == 0 else array.astype(float)
    least = "zero or more" if allow_zero else "above zero"
    raise OptionError(f"{name} must be a finite number, {least}, not {value!r}.")


def checked_tolerance(tol: float | None, name: str = "tol") -> float | None:
    """A known relative tolerance, or `None`."""
    if has_tracer(tol) or np.ndim(tol or 0) or (tol is not None and positive(name, tol) >= 1):
        raise OptionError(
            f"{name} is relative, and must be a fixed number between 0 and 1, not {tol!r}."
        )
    return None if tol is None else float(tol)


def memory_limit() -> int:
    """Bytes of memory on the default device, or on a CPU those that this process has left."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return int(statistics["bytes_limit"])
    return free_host_memory()


def require_memory(task: str, entries: float, dtype: DType, remedy: str) -> None:
    """Refuse a task before it allocates more than the device has."""
    needed = entries * np.dtype(dtype).itemsize
    if needed > NEGLIGIBLE_BYTES:
        require_bytes(task, needed, memory_limit(), remedy)
