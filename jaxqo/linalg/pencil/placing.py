"""Which pencils an eager call gives to the device."""

from jaxqo._support.limits import MAX_DENSE_STATES, MIN_DEVICE_SPARSE_STATES
from jaxqo._support.placement import belongs_on_device
from jaxqo._support.types import DType
from jaxqo.linalg.pencil.layouts import DenseLayout, Layout


def runs_on_device(layout: Layout | None, size: int, dtype: DType) -> bool:
    """Whether a device can factor matrices of this kind, and is to do so."""
    if layout is None or not layout.suits_device(dtype):
        return False
    if isinstance(layout, DenseLayout):
        return belongs_on_device(size > MAX_DENSE_STATES)
    return belongs_on_device(size >= MIN_DEVICE_SPARSE_STATES)
