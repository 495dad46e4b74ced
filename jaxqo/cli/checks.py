"""The commands that need no file: `demo` and `doctor`."""

import importlib.metadata
import platform
import time
import warnings
from argparse import Namespace

import jax
import numpy as np

import jaxqo as jq
from jaxqo._support.threads import usable_cores
from jaxqo._support.types import DType, Foreign
from jaxqo.errors import StabilityWarning
from jaxqo.linalg.sparse.backends import preferred_backend

_PACKAGES = (
    "jax",
    "jaxlib",
    "numpy",
    "scipy",
    "optax",
    "rslab",
    "matplotlib",
    "h5py",
    "pooch",
    "openpyxl",
    "mat-io",
)


def demo(options: Namespace) -> dict[str, Foreign]:
    system = jq.benchmarks.space_structure(modes=100, squared=20)
    system, order, interval = system.replace(A=np.asarray(system.A)), 20, jq.TimeInterval(0, 0.5)
    facts: dict[str, Foreign] = {
        "model": f"a flexible structure, {system}",
        "judged on": repr(interval),
    }
    norm = float(jq.h2_norm(system, interval))
    for name, limit in (("BT", None), ("TLBT", interval)):
        seconds = []
        for _ in range(2):
            started = time.perf_counter()
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", StabilityWarning)  # It is printed below.
                result = jq.reduce(system, order, limit)
            seconds.append(time.perf_counter() - started)
        facts[name] = {
            "order": result.info.order,
            "relative_h2_error": float(jq.h2_error(system, result.rom, interval)) / norm,
            "stable": result.info.stable,
            "seconds": seconds[1],
            "seconds_at_first_call": seconds[0],
        }
    return facts


def doctor(options: Namespace) -> dict[str, Foreign]:
    versions = {"jaxqo": jq.__version__, "python": platform.python_version()}
    versions |= {name: _version(name) for name in _PACKAGES}
    devices = dict.fromkeys([*jax.local_devices(), *jax.local_devices(backend="cpu")])
    checks = {
        f"{device} ({device.device_kind}), {np.dtype(dtype)}": _check(device, dtype)
        for device in devices
        for dtype in (np.float64, np.float32)
    }
    precision = "float64 is on here; in your own code, set jax_enable_x64"
    healthy = all(outcome.startswith("ok") for outcome in checks.values())
    return {
        "versions": versions,
        "precision": precision,
        "sparse_back_end": preferred_backend(),
        "cores": usable_cores(),
        "devices": checks,
        "healthy": healthy,
    }


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"


def _check(device: Foreign, dtype: DType) -> str:
    """Reduce `x' = −diag(1, 2) x + [1, 1]ᵀ u`, `y = x₁ + x₂`, whose σ are `(9 ± √73) / 24`."""
    expected = (9 + np.array([1, -1]) * 73**0.5) / 24
    try:
        with jax.default_device(device):
            system = jq.LQOSystem(
                -np.diag([1, 2]).astype(dtype), np.ones(2, dtype), np.ones(2, dtype)
            )
            values = np.asarray(jq.reduce(system, 1).singular_values)
    except Exception as error:  # A broken driver can raise anything, and that is the finding.
        return f"failed: {error}"
    mistake = abs(values - expected).max() / expected[0]
    return f"{'ok' if mistake < 100 * np.finfo(dtype).eps else 'wrong'}, error {mistake:.0e}"
