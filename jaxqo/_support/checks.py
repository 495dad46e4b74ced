"""Turn what users pass into checked matrices and numbers."""

import operator
import os

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxqo._support.tracing import has_tracer
from jaxqo._support.types import Array, DType, Foreign, PyTree
from jaxqo.errors import ModelError, OptionError, PrecisionError, TooLargeError

ENABLE_X64 = 'jax.config.update("jax_enable_x64", True)'


def working_dtype(*matrices: object) -> np.dtype:
    """The widest floating type among the matrices. Integers and Python numbers adapt."""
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


def real_array(name: str, value: Foreign, dtype: DType) -> Array:
    """A finite, real array of the given type: NumPy if its values are known, else JAX."""
    if scipy.sparse.issparse(value):
        value = value.toarray()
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


def optional_count(name: str, value: int | None) -> int | None:
    """A whole number of at least 1, or `None`."""
    return None if value is None else count(name, value)


def count(name: str, value: int) -> int:
    """A whole number of at least 1."""
    if has_tracer(value):
        raise OptionError(f"{name} sets array shapes, so it cannot be traced; make it static.")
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
    array = np.asarray(value)
    if array.dtype.kind in "iuf" and np.all(
        np.isfinite(array) & ((array >= 0) if allow_zero else (array > 0))
    ):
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
    """Bytes of memory on the default device."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return int(statistics["bytes_limit"])
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return 16 * 2**30


def require_memory(task: str, entries: float, dtype: DType, remedy: str) -> None:
    """Refuse a task before it allocates more than the device has."""
    needed, limit = entries * np.dtype(dtype).itemsize, memory_limit()
    if needed > limit:
        raise TooLargeError(
            f"{task} needs about {needed / 1e9:.3g} GB of memory, and there are "
            f"{limit / 1e9:.3g} GB. {remedy}"
        )
