"""No batch hangs on a CPU, where two batched LAPACK calls would wait for each other's threads."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqo as jq
from tests import models
from tests.models import INTERVALS

BAND = jq.FrequencyBand(0.3, 1.0)


def chain(damping):
    return jq.benchmarks.mass_spring_damper(10, damping=damping)


def structure(p):
    stiffness = p * models.chain(6).toarray()
    return jq.SecondOrderSystem(
        np.eye(6), jq.ModalDamping(0.05), stiffness, np.ones(6), M=np.eye(6)
    )


def trace_of(result):
    return result.rom.A.trace()


def rescaled(p, structure):
    system = models.structured(structure)
    return system.replace(A=p * system.A)


VERBS = {
    "gradient": jax.grad(lambda p: jq.h2_norm(chain(p), BAND)),
    "stable": lambda p: trace_of(jq.reduce(chain(p), 5, BAND, preserve_stability=True)),
    "side by side": lambda p: sum(
        trace_of(jq.reduce(chain(p), 4, interval)) for interval in INTERVALS.values()
    ),
    "options": jax.grad(
        lambda p: trace_of(
            jq.reduce(chain(p), 5, BAND, match_steady_state=True, preserve_stability="definite")
        )
    ),
    "series": jax.grad(
        lambda p: trace_of(jq.reduce(rescaled(p, "banded"), 4, BAND, solver=jq.Laguerre(p, 8)))
    ),
    "second order": jax.grad(
        lambda p: jq.reduce(structure(p), 4, BAND, second_order=True).rom.stiffness.trace()
    ),
    "analysis": jax.grad(
        lambda p: (
            abs(jq.frequency_response(structure(p), [1.0, 2])).sum()
            + jq.natural_frequencies(structure(p), 2).sum()
            + jq.simulate(chain(p), np.ones((3, 2)), np.arange(3.0), substeps=2).sum()
            + jq.h2_error(chain(p), chain(1.0))
            + jq.solve_lyapunov(p * models.matrices()["A"], np.eye(6)).trace()
        )
    ),
    "hessian": jax.hessian(lambda p: jq.h2_norm(chain(p))),
}


@pytest.mark.parametrize(("verb",), models.grid(VERBS, quick=[("gradient",)]))
def test_no_lapack_call_is_batched(verb):
    if jax.default_backend() != "cpu":
        pytest.skip("Other devices do batch.")
    text = jax.jit(jax.vmap(VERBS[verb])).lower(np.ones(4)).as_text()
    calls = [line for line in text.splitlines() if "@lapack_" in line]
    assert calls and all(re.search(r'num_batch_dims = "0"', line) for line in calls)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("verb", "size"), [("gradient", 1000), ("stable", 200), ("side by side", 4)]
)
def test_a_batch_returns_with_default_flags(verb, size):
    command = [sys.executable, "-m", "tests.reduction.test_batches", verb, str(size)]
    environment = os.environ | {"XLA_FLAGS": ""}
    done = subprocess.run(command, cwd=Path(__file__).parents[2], env=environment, timeout=300)
    assert done.returncode == 0


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    batched = jax.jit(jax.vmap(VERBS[sys.argv[1]]))
    for _ in range(3):
        assert jnp.isfinite(batched(jnp.linspace(0.5, 2, int(sys.argv[2])))).all()
