"""Let a device factor a sparse model by itself, where that model is symmetric and definite."""

import numpy as np

from jaxqo._support.checks import memory_limit
from jaxqo._support.limits import MAX_DENSE_STATES
from jaxqo._support.placement import takes_device_route
from jaxqo._support.tracing import is_traced, replace
from jaxqo.linalg.pencil.operator import Operator
from jaxqo.linalg.pencil.protocol import Pencil
from jaxqo.linalg.pencil.structure import mesh_layout
from jaxqo.linalg.pencil.symmetric import is_indefinite
from jaxqo.linalg.sparse.matrix import entrywise
from jaxqo.preparation.prepared import Prepared
from jaxqo.solvers.plan import Plan

# Arrays of the band's size: two for the matrix and two for its factors, and as much to spare.
_BANDS_AT_ONCE = 8
_SEMIDEFINITE = 1e-12  # Of the fastest rate: the shift that makes an insulated body definite.


def with_block_cholesky(prepared: Prepared, plan: Plan | None) -> Prepared:
    """The same model, to be factored by `MeshLayout` if that suits it and the device's route."""
    model = prepared.model
    suits = model.size > MAX_DENSE_STATES and not model.is_discrete and prepared.structure is None
    if not (suits and takes_device_route()):
        return prepared
    if is_traced(model) and (plan is None or plan.route != "device"):
        return prepared
    pencil = as_mesh(model.pencil)
    if pencil is None or not (is_traced(model) or _is_definite(model.pencil)):
        return prepared
    return replace(prepared, model=replace(model, pencil=pencil)).choosing(route="device")


def as_mesh(pencil: Pencil) -> Operator | None:
    """The pencil in wide blocks; `None` unless it is sparse, in float64, and its band fits."""
    if not isinstance(pencil, Operator) or pencil.dtype != np.float64:
        return None
    layout = None if pencil.factored_pattern is None else mesh_layout(pencil.factored_pattern)
    if layout is None:
        return None
    count, width = layout.tiling.padding.shape
    if _BANDS_AT_ONCE * count * width**2 * pencil.dtype.itemsize > memory_limit():
        return None
    return replace(pencil, layout=layout)


def _is_definite(pencil: Pencil) -> bool:
    """Whether `E` is symmetric positive definite, and `−A` semidefinite."""
    assert isinstance(pencil, Operator)
    E = pencil.mass_matrix()
    if not (pencil.is_symmetric() and np.all(E.diagonal() > 0)):
        return False
    shift = _SEMIDEFINITE * float(np.abs(pencil.A.diagonal() / E.diagonal()).max())
    negated = replace(pencil, A=entrywise(np.negative, pencil.A))
    return not (is_indefinite(replace(pencil, A=E), 0.0) or is_indefinite(negated, shift))
