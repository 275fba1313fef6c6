import gc
import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

# XLA's older code generator compiles in half the time. An unknown flag ends the process.
QUICK_FLAGS = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
if "XLA_FLAGS" not in os.environ:
    probe = [sys.executable, "-c", "import jax; jax.numpy.arange(3.0).sum().block_until_ready()"]
    tried = subprocess.run(probe, env=os.environ | {"XLA_FLAGS": QUICK_FLAGS}, capture_output=True)
    os.environ["XLA_FLAGS"] = QUICK_FLAGS if (tried.returncode, tried.stderr) == (0, b"") else ""

# For the commands that the tests start, too: they must leave nothing in the user's home.
os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
jax.config.update("jax_enable_compilation_cache", False)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
# The tests spend their time compiling, not running.
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000, 20, 100)  # and tracing, whose many objects all stay


@pytest.fixture(scope="module", autouse=True)
def room_to_compile():
    """Each compiled kernel maps memory, and XLA crashes at Linux's limit of 65,530 maps."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 20_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def in_jax():
    from tests.problems import as_on_an_accelerator

    with as_on_an_accelerator():
        yield


@pytest.fixture
def compilations():
    """A list that grows by one entry for each XLA compilation."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
