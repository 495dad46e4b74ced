"""The commands that need no file: `demo` and `doctor`."""

import time
from argparse import Namespace
from typing import Any

import jax
import numpy as np

import jaxqo as jq
from jaxqo._support.types import DType
from jaxqo.reporting.facts import Facts
from jaxqo.reporting.installation import checked_side, describe_installation

_DEMO_ORDER = 20
_ALLOWED_ROUNDINGS = 100  # A sound device errs by a few roundings on a model of two states.


def demo(options: Namespace) -> Facts:
    """`jaxqo demo`: standard and time-limited balanced truncation of one model, side by side."""
    sparse = jq.benchmarks.space_structure(modes=100, squared=20)
    system = sparse.replace(A=np.asarray(sparse.A))
    interval = jq.TimeInterval(0, 0.5)
    facts: Facts = {"model": f"a flexible structure, {system}", "judged on": repr(interval)}
    norm = float(jq.h2_norm(system, interval))
    errors = {}
    for name, limit in (("BT", None), ("TLBT", interval)):
        _, seconds_at_first_call = _timed_reduction(system, limit)
        result, seconds = _timed_reduction(system, limit)
        errors[name] = float(jq.h2_error(system, result.rom, interval)) / norm
        facts[name] = {
            "order": result.info.order,
            "relative_h2_error": errors[name],
            "stable": result.info.stable,
            "seconds": seconds,
            "seconds_at_first_call": seconds_at_first_call,
        }
    stability = "stable" if result.info.stable else "unstable"
    facts["summary"] = (
        f"The demo shrank a structure from {system.order} states to {_DEMO_ORDER}, in two ways. In "
        f"its first half second, the response of standard balanced truncation (BT) is off by "
        f"{100 * errors['BT']:.2g} %. Fitted to that time (TLBT), it is off by "
        f"{100 * errors['TLBT']:.2g} %, and that model is {stability}."
    )
    return facts


def _timed_reduction(
    system: jq.LQOSystem, interval: jq.TimeInterval | None
) -> tuple[jq.Reduction, float]:
    started = time.perf_counter()
    result = jq.reduce(system, _DEMO_ORDER, interval, preserve_stability=True)
    return result, time.perf_counter() - started


def doctor(options: Namespace) -> Facts:
    """`jaxqo doctor`: the installation, and a small reduction on each device in each precision."""
    devices = dict.fromkeys([*jax.local_devices(), *jax.local_devices(backend="cpu")])
    checks = {
        f"{device} ({device.device_kind}), {np.dtype(dtype)}": _check(device, dtype)
        for device in devices
        for dtype in (np.float64, np.float32)
    }
    healthy = all(outcome.startswith("ok") for outcome in checks.values())
    return describe_installation() | {"devices": checks, "healthy": healthy}


def _check(device: Any, dtype: DType) -> str:
    """Reduce `x' = −diag(1, 2) x + [1, 1]ᵀ u`, `y = x₁ + x₂`, whose σ are `(9 ± √73) / 24`."""
    expected = (9 + np.array([1, -1]) * 73**0.5) / 24
    try:
        with jax.default_device(device):
            A = -np.diag([1, 2]).astype(dtype)
            system = jq.LQOSystem(A, np.ones(2, dtype), np.ones(2, dtype))
            with jq.sharding.placement(checked_side()):
                result = jq.reduce(system, 1)
            values = np.asarray(result.singular_values)
    except Exception as error:  # A broken driver can raise anything, and that is the finding.
        return f"failed: {error}"
    mistake = abs(values - expected).max() / expected[0]
    verdict = "ok" if mistake < _ALLOWED_ROUNDINGS * np.finfo(dtype).eps else "wrong"
    return f"{verdict}, error {mistake:.0e}, computed on the {result.info.placement}"
