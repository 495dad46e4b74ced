"""What is installed, and what jaxqo makes of it."""

import importlib.metadata
import platform

from jaxqo._support.limits import MAX_DENSE_STATES, MIN_DEVICE_SPARSE_STATES
from jaxqo._support.placement import Placement, emulates_gpu, forced_placement, has_accelerator
from jaxqo._support.threads import usable_cores
from jaxqo.linalg.sparse.backends import preferred_backend
from jaxqo.reporting.facts import Facts
from jaxqo.version import __version__

_REQUIRED = ("jax", "jaxlib", "numpy", "scipy", "optax", "rslab")
_OPTIONAL = ("matplotlib", "h5py", "pooch", "openpyxl", "mat-io")


def describe_installation() -> Facts:
    """The versions of the packages, the sparse back end, and the cores that may be used."""
    versions = {"jaxqo": __version__, "python": platform.python_version()}
    for package in _REQUIRED + _OPTIONAL:
        try:
            versions[package] = importlib.metadata.version(package)
        except importlib.metadata.PackageNotFoundError:
            versions[package] = "not installed"
    return {
        "versions": versions,
        "precision": "float64 is on here; in your own code, set jax_enable_x64",
        "sparse_back_end": preferred_backend(),
        "cores": usable_cores(),
        "placement": _placement(),
    }


def checked_side() -> Placement | None:
    """Where a check of the default device must put its work, however small that is."""
    return "device" if has_accelerator() else None


def _placement() -> str:
    """Where eager calls do their large steps."""
    if forced_placement() is not None:
        return f"forced onto the {forced_placement()}"
    if not has_accelerator():
        return "all work on the host, since the default device is a CPU"
    device = "an emulated GPU (JAXQO_EMULATE_GPU)" if emulates_gpu() else "the default device"
    return (
        f"on {device} above {MAX_DENSE_STATES} dense states or from {MIN_DEVICE_SPARSE_STATES} "
        "sparse ones, and otherwise on the host"
    )
