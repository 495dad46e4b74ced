"""One process of a sharded run on four devices: `python -m tests.sharded_run PORT COUNT RANK`."""

import dataclasses
import sys

import jax
import numpy as np

port, processes, rank = map(int, sys.argv[1:])
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4 // processes)
if processes > 1:
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, processes, rank, coordinator_bind_address=address)

import jaxqo as jq  # noqa: E402  (The devices must be joined before any array is made.)
from tests import models, oracles  # noqa: E402

mesh, interval, band = jq.sharding.device_mesh(), *map(models.INTERVALS.get, ("time", "band"))
assert mesh.size == 4
passed = []


def values(system, interval, solver=None):
    return jq.reduce(system, 2, interval, solver=solver).singular_values[:3]


def check(name, sharded, expected):
    np.testing.assert_allclose(np.asarray(sharded.addressable_data(0)), expected, rtol=1e-8)
    assert len(sharded.devices()) == 4
    passed.append(name)


systems = [models.small(seed) for seed in range(5)]
batch = jax.tree.map(lambda *X: np.stack(X), *systems)
run = jax.jit(lambda batch: jq.sharding.map_over(lambda s: values(s, interval), batch, mesh))
check("batch", run(batch), [oracles.singular_values(s, interval)[:3] for s in systems])

system, alphas = models.structured("block-diagonal", 96), np.array([1.0, 2, 4, 8])
series = jax.jit(lambda system, alpha: values(system, interval, jq.Laguerre(alpha, 8)))
expected = [np.asarray(series(system, alpha)) for alpha in alphas]
known = jax.tree.map(np.asarray, system)
run = jax.jit(lambda s, alphas: jq.sharding.map_over(lambda a: series(s, a), alphas, mesh))
check("alpha", run(known, alphas), expected)

small = jax.tree.map(np.asarray, systems[0])
solver = dataclasses.replace(jq.gramians(small, band, solver=jq.Quadrature()).solver, mesh=mesh)
check("nodes", jax.jit(values)(small, band, solver), oracles.singular_values(small, band)[:3])

placed = jq.sharding.shard_states(system, mesh)
assert placed.B.addressable_data(0).shape[0] == 24
check("states", series(placed, alphas[0]), expected[0])
print(*passed)
