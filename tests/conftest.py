import gc
import importlib.metadata
import os

import jax
import pytest
from hypothesis import settings

from optax_lydia._base import platform
from tests.helpers import CACHE

# The tests' time goes to compiling, which these flags shorten.
FLAGS = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
FLAGS += " --xla_cpu_parallel_codegen_split_count=1"
if importlib.metadata.version("jaxlib").startswith("0.10."):
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
# The workers fill the cores, where idle BLAS and OpenMP threads would spin.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Much of the rest goes to tracing, where these save a fifth.
gc.set_threshold(200_000, 50, 1000)
jax.config.update("jax_include_full_tracebacks_in_locations", False)
jax.config.update("jax_traceback_in_locations_limit", 0)
# Workers, child processes and later runs share what has been compiled.
for name, value in CACHE.items():
    jax.config.update(name, value)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--optimized", action="store_true", help="compile as JAX does for users"
    )
    parser.addoption(
        "--device",
        action="store_true",
        help="the same, in float32 on JAX's own device, with an accelerator's choices",
    )


def pytest_configure(config):
    if config.getoption("--device"):
        if not platform.is_accelerator():
            choose_as_for_an_accelerator()
        return
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 2)
    if not config.getoption("--optimized"):
        os.environ.setdefault("XLA_FLAGS", FLAGS)


def pytest_report_header(config):
    """Or a GPU that JAX has failed to load would seem to have passed."""
    return f"device: {platform.device()}" if config.getoption("--device") else None


def choose_as_for_an_accelerator():
    """The package asks in these two ways: while it plans, and while JAX lowers it."""
    platform.is_accelerator = lambda: True
    jax.lax.platform_dependent = lambda *args, default, **_: default(*args)


@pytest.fixture(autouse=True, scope="module")
def without_old_programs():
    """Each program that JAX keeps makes lowering the next one slower, in the end tenfold."""
    yield
    jax.clear_caches()
    gc.collect()


@pytest.fixture(autouse=True)
def float64(pytestconfig):
    """Tests run in float64, unless they turn it off or run with --device."""
    jax.config.update("jax_enable_x64", not pytestconfig.getoption("--device"))
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.fixture
def float32(float64):
    jax.config.update("jax_enable_x64", False)
