"""Compile each device path for an A100, with no GPU. Nothing runs, so this gives no times."""

import importlib.metadata
import math
import os
import re
from unittest import mock

from bench import problems
from bench.harness import library, options, publish

# The A100 with 80 GB, in the fields of XLA's GpuDeviceInfoProto.
A100 = {
    "cuda_compute_capability": "{ major: 8 minor: 0 }",
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 79_050_250_240,
    "memory_bandwidth": 2_039_000_000_000,
    "l2_cache_size": 40 * 2**20,
    "shared_memory_per_core": 164 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
PEAK_FLOPS = 19.5e12  # Float64 on tensor cores, from NVIDIA's data sheet.
PEAK_BYTES = A100["memory_bandwidth"]
MESH_WORK = []


def absent_device():
    from jax.experimental import topologies

    fields = " ".join(f"{name}: {value}" for name, value in A100.items())
    target = (
        f'platform_name: "CUDA" device_description_str: "A100" gpu_device_info {{ {fields} }} '
        "dnn_version_info { major: 9 minor: 10 }"
    )
    return topologies.get_topology_desc(
        platform="cuda", target_config=target, topology="1x1x1"
    ).devices[0]


def reduction(system, interval, order, solver=None, **choices):
    jq = library()

    def loss(system, interval):
        rom = jq.reduce(system, order, interval, solver=solver, **choices).rom
        return (rom.A**2).sum() + (rom.M**2).sum()

    return loss, (system, interval)


def planned(system, interval, order, solver):
    plan = library().reduce(system, order, interval, solver=solver).solver
    return reduction(system, interval, order, plan)


def dense(interval=None, dt=None):
    jq, model = library(), problems.dense(1000, quadratic=True)
    system = jq.LQOSystem(**model | {"A": model["A"] / (3 if dt else 1)}, dt=dt)
    return reduction(system, interval, 20)


def rod():
    import numpy as np
    import scipy.sparse as sp

    jq, size = library(), 10_000
    A = sp.diags_array([1.0, -2.1, 1.0], offsets=[-1, 0, 1], shape=(size, size))
    system = jq.LQOSystem(A, np.eye(1, size)[0], M=jq.SumOfSquares(np.full(size, 1 / size)))
    return planned(system, None, 4, jq.ADI())


def layers():
    import jax

    jq = library()

    def values(*parts):
        return jq.gramians(jq.io.from_complex(*parts, dt=1)).singular_values

    return lambda *parts: jax.vmap(values)(*parts).sum(), problems.layers()


def batch():
    import jax
    import numpy as np

    jq = library()
    models = [jq.LQOSystem(**problems.dense(32, True, seed=seed)) for seed in range(256)]
    loss, (_, interval) = reduction(None, jq.TimeInterval(0, 1), 6)
    stacked = jax.tree.map(lambda *X: np.stack(X), *models)
    return lambda *given: jax.vmap(loss, (0, None))(*given).sum(), (stacked, interval)


def analysis():
    import numpy as np

    jq, times = library(), np.linspace(0, 1, 101)

    def loss(system):
        response = abs(jq.frequency_response(system, times)).sum()
        y = jq.simulate(system, np.ones((101, 2)), times, substeps=2)
        return response + jq.h2_norm(system) + y.sum()

    return loss, (jq.benchmarks.mass_spring_damper(100),)


def mesh(system, interval, order):
    """With the plan that a GPU would make. Its band work is noted in `MESH_WORK`."""
    jq = library()
    from jaxqo.linalg.pencil import placing
    from jaxqo.preparation.structures import routes
    from jaxqo.solvers.krylov import definite

    # The same algorithm in NumPy gives the plan sooner, and shows its steps.
    with (
        mock.patch.dict(os.environ, JAXQO_EMULATE_GPU="1"),
        mock.patch.object(placing, "MIN_DEVICE_SPARSE_STATES", math.inf),
        mock.patch.object(routes, "MIN_DEVICE_SPARSE_STATES", math.inf),
        mock.patch.object(routes, "CAPACITIES", definite.CAPACITIES[1:2]),
        mock.patch.object(definite, "_step", wraps=definite._step) as steps,
    ):
        plan = jq.reduce(system, order, interval).solver
    if isinstance(plan, jq.ADI):  # Each Gramian takes each shift, and two more for its error.
        each = len(plan.shifts) + 2
        work = band_work(system.A, 2 * each, 2 * each, (system.inputs + system.outputs) / 2)
    else:
        shifts = {id(call.args[1]) for call in steps.call_args_list}
        work = band_work(system.stiffness, len(shifts), steps.call_count, 12)
    MESH_WORK.append({"states": system.order} | work)

    def loss(system):
        with jq.sharding.placement("device"):
            return jq.reduce(system, order, interval, solver=plan).singular_values[:4].sum()

    return loss, (system,)


def band_work(matrix, factorisations, solves, columns):
    """The block Cholesky's work for the value, and its time at an A100's peaks."""
    from jaxqo.linalg.pencil.structure import mesh_layout

    blocks, width = mesh_layout(matrix.pattern).tiling.padding.shape
    # A step takes two products, a Cholesky factor and its inverse. A solve reads the factors twice.
    operations = blocks * width**2 * (factorisations * 16 / 3 * width + solves * 8 * columns)
    traffic = 8 * blocks * width**2 * 4 * (factorisations + solves)
    return {
        "blocks": f"{blocks} of {width}",
        "factorisations": factorisations,
        "solves": solves,
        "Gflop": operations / 1e9,
        "GB moved": traffic / 1e9,
        "least ms, calculated": 1e3 * max(operations / PEAK_FLOPS, traffic / PEAK_BYTES),
    }


def solid():
    from tests.models import solid

    jq, (M, K, force, top) = library(), solid((48, 16, 4))
    system = jq.SecondOrderSystem(M, jq.Rayleigh(10, 2e-6), K, force, M=top)
    return mesh(system, jq.FrequencyBand.hz(400, 2000), 16)


def rail():
    return mesh(library().LQOSystem(**problems.rail(20209)), None, 20)


def paths():
    jq = library()
    time, band, space = jq.TimeInterval(0, 2), jq.FrequencyBand(3, 4), jq.benchmarks.space_structure
    return {
        "bt": ("dense BT, n = 1000", dense),
        "tlbt": ("dense TLBT, n = 1000", lambda: dense(time)),
        "flbt": ("dense FLBT, n = 1000", lambda: dense(band)),
        "discrete": ("discrete TLBT, n = 1000", lambda: dense(time, 0.1)),
        "laguerre": (
            "Laguerre TLBT, block-diagonal, n = 5000",
            lambda: reduction(space(), time, 40, jq.Laguerre(35.0, 50)),
        ),
        "quadrature": (
            "Quadrature TLBT, block-diagonal, n = 5000",
            lambda: planned(space(), time, 40, jq.Quadrature()),
        ),
        "adi": ("ADI BT, banded, n = 10 000", rod),
        "solid": ("solid FLBT, 12 240 coordinates", solid),
        "rail": ("rail BT, n = 20 209", rail),
        "layers": ("8 layers of 256 complex states", layers),
        "batch": ("256 systems, n = 32, TLBT", batch),
        "analysis": ("norm, response and simulation, n = 200", analysis),
    }


def facts(function, arguments, device):
    """Counts in the optimised program. A loop's body counts once."""
    import jax
    import numpy as np

    there = jax.sharding.SingleDeviceSharding(device)
    shapes = jax.tree.map(
        lambda X: jax.ShapeDtypeStruct(np.shape(X), np.asarray(X).dtype, sharding=there), arguments
    )
    compiled = jax.jit(function).lower(*shapes).compile()
    text, memory = compiled.as_text(), compiled.memory_analysis()
    calls = re.findall(r'custom_call_target="([^"]+)"', text)
    if on_host := {call for call in calls if re.search("callback|lapack", call)}:
        raise SystemExit(f"The program calls the host: {on_host}")
    loops = [line for line in text.splitlines() if " while(" in line]
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    return {
        "fused kernels": text.count(" fusion("),
        "library calls": len(calls),
        "loops that wait": sum("known_trip_count" not in line for line in loops),
        "branches": text.count(" conditional("),
        "MB": held / 1e6,
    }


def main():
    toolkit = importlib.metadata.distribution("nvidia-cuda-nvcc").locate_file("nvidia/cu13")
    os.environ["JAX_PLATFORMS"] = "cpu"
    flags = f" --xla_gpu_cuda_data_dir={toolkit} --xla_gpu_autotune_level=0"
    os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + flags
    import jax

    cases, device, rows = paths(), absent_device(), []
    for name in options(__doc__, cases).only:
        if name == "rail" and not problems.data_file("rail/rail_20209.mat"):
            print("rail: skipped; set JAXQO_DATA")
            continue
        title, make = cases[name]
        loss, arguments = make()
        gradient = jax.value_and_grad(loss, range(len(arguments)))
        for kind, function in (("value", loss), ("with gradient", gradient)):
            rows.append({"path": title, "program": kind} | facts(function, arguments, device))
    publish("gpu", rows)
    if MESH_WORK:
        publish("meshes", MESH_WORK)


if __name__ == "__main__":
    main()
