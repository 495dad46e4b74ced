"""Spread work over devices and hosts with JAX's own sharding."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxqo._support.arrays import lax, vmap
from jaxqo._support.placement import placement
from jaxqo._support.tracing import replace
from jaxqo._support.types import Array, PyTree
from jaxqo.errors import OptionError

__all__ = ["device_mesh", "map_over", "placement", "shard_states"]


def device_mesh(devices: Sequence[Any] | None = None) -> Mesh:
    """A one-axis mesh over the given devices, or over those of all processes."""
    return Mesh(np.array(jax.devices() if devices is None else devices), ("jaxqo",))


def map_over(
    function: Callable[[PyTree], PyTree],
    batch: PyTree,
    mesh: Mesh | None = None,
    batch_size: int | None = None,
) -> PyTree:
    """Apply a function along the leading axis of a pytree, each device taking a share.

    Args:
        function: Traced, so its solver must be dense or fully planned.
        batch: A pytree whose leaves share a leading axis of any length.
        mesh: The devices, such as `device_mesh()`; `None` stays on one.
        batch_size: How many items a device vectorises at a time; `None` is one by one.

    Returns:
        The stacked results, on every device and so readable in every process.
    """

    def local(batch: PyTree) -> PyTree:
        if batch_size is not None and batch_size >= len(jax.tree.leaves(batch)[0]):
            return vmap(function)(batch)
        return lax.map(function, batch, batch_size=batch_size)

    if mesh is None:
        return local(batch)
    length = len(jax.tree.leaves(batch)[0])
    axes = mesh.axis_names
    padding = -length % mesh.size  # The last item is repeated, until all devices have as many.
    filled = np.minimum(np.arange(length + padding), length - 1)
    shared = jax.shard_map(
        local,
        mesh=mesh,
        in_specs=PartitionSpec(axes),
        out_specs=PartitionSpec(axes),
        check_vma=False,
    )
    everywhere = NamedSharding(mesh, PartitionSpec())
    results = shared(jax.tree.map(lambda leaf: jnp.asarray(leaf)[filled], batch))
    return jax.tree.map(
        lambda leaf: lax.with_sharding_constraint(leaf, everywhere)[:length], results
    )


def shard_states(system: PyTree, mesh: Mesh) -> PyTree:
    """A block-diagonal system with its states divided among devices.

    `B` and `C` are placed, and the compiler carries that division through the solver. Reduce the
    result under `jax.jit` with a planned `Laguerre` or `Quadrature`.
    """
    if system.order % mesh.size:
        raise OptionError(
            f"{system.order} states do not divide among {mesh.size} devices; use a mesh whose "
            "size divides them."
        )

    def placed(matrix: Array, *spec: tuple[str, ...] | None) -> PyTree:
        return jax.device_put(np.asarray(matrix), NamedSharding(mesh, PartitionSpec(*spec)))

    B = placed(system.B, mesh.axis_names)
    C = placed(system.C, None, mesh.axis_names)
    return replace(jax.tree.map(placed, system), B=B, C=C)
