"""Where work runs: on the host, or on the device that holds the user's arrays.

An eager call makes its decisions on the host, in NumPy. Inside `staged()`, its large steps run as
compiled programs on the device, and only their results come back.
"""

import contextlib
import contextvars
import os
import threading
from collections.abc import Iterator
from typing import Any, Literal, TypeAlias, cast

import jax

from jaxqo._support.types import PyTree
from jaxqo.errors import OptionError

Placement: TypeAlias = Literal["host", "device"]

_forced = contextvars.ContextVar[Placement | None]("jaxqo_placement", default=None)
_staged = contextvars.ContextVar("jaxqo_staged", default=False)
is_staged = _staged.get
_counts = threading.local()


def emulates_gpu() -> bool:
    """Whether a CPU is to take the decisions and the algorithms of a GPU."""
    return os.environ.get("JAXQO_EMULATE_GPU", "").lower() not in ("", "0", "false", "no", "off")


def default_platform() -> str:
    """That of the device on which new arrays land."""
    default = jax.config.jax_default_device or jax.default_backend()  # type: ignore[attr-defined]
    return str(getattr(default, "platform", default))


def has_accelerator() -> bool:
    """Whether the default device is, or stands for, something other than a CPU."""
    return emulates_gpu() or default_platform() != "cpu"


def forced_placement() -> Placement | None:
    """The side that the user has asked for, if any."""
    side = _forced.get() or os.environ.get("JAXQO_PLACEMENT") or None
    return _checked("JAXQO_PLACEMENT", side)


def takes_device_route() -> bool:
    """Whether to prefer the algorithms that need no host."""
    side = forced_placement()
    if side is None:
        return has_accelerator()
    return side == "device"


def belongs_on_device(is_large: bool) -> bool:
    """Whether work that a device can do is to go there."""
    return takes_device_route() and (is_large or forced_placement() == "device")


@contextlib.contextmanager
def placement(side: Placement | None) -> Iterator[None]:
    """Force the work of the calls inside onto the `"host"` or the `"device"`, whatever its size.

    `None` places it by size, as usual. What only the host can do stays there, and
    `info.placement` tells. A traced program runs on JAX's device either way, and there this only
    decides who factors a mesh; the choice that held when it was traced stays.

    Example:
        >>> with jq.sharding.placement("host"):
        ...     jq.reduce(jq.benchmarks.mass_spring_damper(5), 4).info.placement
        'host'
    """
    token = _forced.set(_checked("The placement", side))
    try:
        yield
    finally:
        _forced.reset(token)


@contextlib.contextmanager
def staged(wanted: bool = True) -> Iterator[None]:
    """Run the large steps of an eager call on the device for a while, or with `False` not."""
    token = _staged.set(wanted)
    try:
        yield
    finally:
        _staged.reset(token)


def count_stage() -> None:
    """Note that the host has called a program on the device."""
    _counts.stages = stages_run() + 1


def stages_run() -> int:
    """How often this thread has done so."""
    return int(getattr(_counts, "stages", 0))


def compiling_device() -> contextlib.AbstractContextManager[object]:
    """Where a program runs that the host compiles for its own sake: on a CPU, if that is forced."""
    if forced_placement() == "host" and default_platform() != "cpu":
        return cast(Any, jax.default_device("cpu"))  # type: ignore[no-any-return]
    return contextlib.nullcontext()


def on_device_of(tree: PyTree) -> contextlib.AbstractContextManager[object]:
    """Make the device of these concrete arrays the default one, so that results land there."""
    for X in jax.tree.leaves(tree):
        if isinstance(X, jax.Array) and len(X.devices()) == 1:
            (device,) = X.devices()
            if device != _default_device():
                return cast(Any, jax.default_device(device))  # type: ignore[no-any-return]
            break
    return contextlib.nullcontext()


def _default_device() -> Any:
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    if default is None or isinstance(default, str):
        return jax.local_devices(backend=default)[0]
    return default


def _checked(name: str, side: object) -> Placement | None:
    if side not in (None, "host", "device"):
        raise OptionError(f'{name} must be "host" or "device", not {side!r}.')
    return cast(Placement | None, side)
