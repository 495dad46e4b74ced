import importlib.metadata
import os
from pathlib import Path

# Compiling is most of the run, and these make it up to three times quicker. XLA aborts on a flag
# that it does not know. Setting XLA_FLAGS, even to nothing, tests the compiler's own defaults.
QUICK = "--xla_cpu_parallel_codegen_split_count=1 --xla_backend_optimization_level=0"
FLAGS = {"0.10": QUICK + " --xla_cpu_use_fusion_emitters=false", "0.12": QUICK}
os.environ.setdefault("XLA_FLAGS", FLAGS.get(importlib.metadata.version("jaxlib")[:4], ""))

import jax
import pytest
from hypothesis import HealthCheck, settings

jax.config.update("jax_enable_x64", True)
os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=15,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="the platform to test on: cpu, gpu or tpu")


def pytest_configure(config):
    # The workers already fill the cores. They must inherit this limit, since pytest's warning
    # filters import jaxqo, and so start BLAS, before a worker reads this file.
    if config.getoption("numprocesses", default=None):
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    jax.config.update("jax_default_device", jax.devices(config.getoption("device"))[0])
    if hasattr(config, "cache"):  # Workers need many of the same programs.
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("jax")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("JAXQO_DATA")
    if not folder:
        pytest.skip("needs the public models; set JAXQO_DATA to their folder")
    return Path(folder)


@pytest.fixture(scope="session")
def beam(data):
    import jaxqo as jq

    return jq.benchmarks.clamped_beam()


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Each holds many memory mappings, of which a process has a limited number."""
    yield
    jax.clear_caches()
