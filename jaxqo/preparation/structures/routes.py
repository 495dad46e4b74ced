"""Where a structure's modes are found: by the host's adaptive search, or on the device."""

import contextlib
import contextvars
import functools
from collections.abc import Iterator
from typing import cast

import jax
import numpy as np

from jaxqo._support.arrays import host_call, on_host, precise, to_host
from jaxqo._support.limits import MAX_FULL_MODAL_DOFS, MIN_DEVICE_SPARSE_STATES
from jaxqo._support.placement import Placement, belongs_on_device, staged, takes_device_route
from jaxqo._support.primitives import Operation
from jaxqo._support.tracing import is_traced
from jaxqo.linalg.sparse.cache import release_factors
from jaxqo.models.second_order import SecondOrderSystem
from jaxqo.preparation.structures.basis import Loading, Modal, concrete_modes, in_given_coordinates
from jaxqo.preparation.structures.device import all_modes, definite_structure, mesh_modes
from jaxqo.solvers.krylov.definite import CAPACITIES

_MOST_ENTRIES = 1e8  # Of the basis, which with its two images then takes 2.4 GB.
_MOST_MODES = 1000  # Beyond this, the dense work on the modal model outweighs the sparse solves.
_FEWEST_MODES = 200  # What even the largest structure is allowed.
_DEVICE_ACCURACY = 1e-9  # More digits need the host's products in extended precision.

_keeps_factors = contextvars.ContextVar("jaxqo_keeps_factors", default=False)


@contextlib.contextmanager
def keeping_factors() -> Iterator[None]:
    """Let the searches that are traced inside leave their factorisation for the next search."""
    token = _keeps_factors.set(True)
    try:
        yield
    finally:
        _keeps_factors.reset(token)


def eager_modes(loading: Loading, tol: float) -> tuple[Modal | None, Placement | None]:
    """The modes of concrete values, and the route that a trace on a device is to take, if known."""
    loading = to_host(loading)
    system = loading.system
    dofs = system.order // 2
    capacity = int(np.clip(_MOST_ENTRIES / dofs, _FEWEST_MODES, _MOST_MODES))
    is_large = system.order >= MIN_DEVICE_SPARSE_STATES
    in_stages = belongs_on_device(is_large) and not is_traced(system)
    search = functools.partial(concrete_modes, loading, tol, capacity)
    with on_host():
        if not takes_device_route() or tol < _DEVICE_ACCURACY:
            return search(), None
        if dofs > MAX_FULL_MODAL_DOFS:
            with staged(in_stages):
                modal = _definite_modes(loading, tol, capacity)
            if modal is not None:
                return modal, "device"
            return search(), "host"
        modal = search()
        if modal is not None and all_modes(system, loading.loads, loading.interval).error <= tol:
            return modal, "device"
        return modal, "host"


def _definite_modes(loading: Loading, tol: float, most: int) -> Modal | None:
    """`None` unless the device's method meets the tolerance."""
    system, _, outputs, interval, initial = loading
    model = None if initial is not None else definite_structure(system, outputs)
    if model is None:
        return None
    for capacity in CAPACITIES:
        if capacity > min(most, system.order // 2):
            break
        modal, rank = mesh_modes(model, interval, tol, capacity)
        if modal.error <= tol and rank:
            return _leading(modal, int(rank))
        if rank < capacity:
            break
    return None


def _leading(modal: Modal, count: int) -> Modal:
    return modal._replace(
        shapes=modal.shapes[:, :count],
        images=modal.images[:, :count],
        stiffness=modal.stiffness[:count, :count],
        damping=modal.damping[:count, :count],
        rates=modal.rates[:count],
    )


def traced_modes(loading: Loading, tol: float, max_modes: int, route: Placement | None) -> Modal:
    """The modes of traced values, padded to a fixed number."""
    system, _, outputs, interval, initial = loading
    if max_modes == system.order // 2 <= MAX_FULL_MODAL_DOFS:
        # Only the host takes Lagrange multipliers, and those have no mass.
        may_need_host = isinstance(system, SecondOrderSystem) and system._has_massless
        if route == "device" or (route is None and not may_need_host):
            return cast(Modal, _small_modes(loading, tol=tol, max_modes=max_modes))
    elif route == "device" and takes_device_route() and initial is None:
        model = definite_structure(system, outputs)
        if model is not None:
            return mesh_modes(model, interval, tol, max_modes)[0]
    return _by_host(loading, tol, max_modes)


def _shapes(loading: Loading, tol: float, max_modes: int) -> Modal:
    B = loading.loads
    dofs = loading.system.order // 2
    basis = jax.ShapeDtypeStruct((dofs, max_modes), B.dtype)
    square = jax.ShapeDtypeStruct((max_modes, max_modes), B.dtype)
    vector = jax.ShapeDtypeStruct((max_modes,), B.dtype)
    scalar = jax.ShapeDtypeStruct((), B.dtype)
    # Whether a small structure is symmetric shows only at run time.
    duals = basis if max_modes == dofs <= MAX_FULL_MODAL_DOFS else None
    return Modal._make([basis, duals, basis, square, square, vector, scalar, scalar])


def _by_host(loading: Loading, tol: float, max_modes: int) -> Modal:
    shapes = _shapes(loading, tol, max_modes)
    search = functools.partial(_padded_modes, shapes, tol, _keeps_factors.get())
    return cast(Modal, host_call(search, shapes, loading))


def _padded_modes(shapes: Modal, tol: float, keep_factors: bool, loading: Loading) -> Modal:
    system = loading.system
    max_modes = shapes.rates.shape[0]
    modal = None
    if all(np.isfinite(X).all() for X in jax.tree.leaves((system, loading.loads, loading.outputs))):
        if keep_factors:
            release_factors()  # Only one is ever left.
        try:
            modal = concrete_modes(loading, tol, max_modes)
        finally:
            if not keep_factors:
                release_factors()
        if modal is None and shapes.duals is not None and isinstance(system, SecondOrderSystem):
            modal = in_given_coordinates(system)
    if modal is None:
        return cast(Modal, jax.tree.map(lambda X: np.full(X.shape, np.nan), shapes))

    more = (0, max_modes - len(modal.rates))
    rate = float(np.median(modal.rates))
    idle = np.arange(max_modes) >= len(modal.rates)  # Damped modes that nothing reaches.
    duals = modal.shapes if modal.duals is None else modal.duals
    return modal._replace(
        shapes=np.pad(modal.shapes, ((0, 0), more)),
        duals=None if shapes.duals is None else np.pad(duals, ((0, 0), more)),
        images=np.pad(modal.images, ((0, 0), more)),
        stiffness=np.pad(modal.stiffness, more) + np.diag(idle * rate**2),
        damping=np.pad(modal.damping, more) + np.diag(idle * rate),
        rates=np.pad(modal.rates, more) + idle * rate,
    )


@precise
def _on_device(loading: Loading, tol: float, max_modes: int) -> Modal:
    with on_host(False):
        return all_modes(loading.system, loading.loads, loading.interval)


_small_modes = Operation(_on_device, _shapes, on_cpu=_by_host)
