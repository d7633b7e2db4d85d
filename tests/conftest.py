import gc
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Idle ones spin on the other workers' cores.
# Each worker would otherwise take three quarters of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
# The suite's time goes into compiling small programs, not into running them.
jax.config.update("jax_disable_most_optimizations", os.environ.get("XLA_FLAGS") != "")
flags = "--xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):
    flags += " --xla_cpu_use_fusion_emitters=false"
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000)
os.environ.setdefault("XLA_FLAGS", flags)
os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


def pytest_configure(config):
    # Users have one device, and JAX takes other paths with several.
    if config.getoption("markexpr") == "sharding":
        jax.config.update("jax_platforms", "cpu")
        jax.config.update("jax_num_cpu_devices", 4)
    if config.getoption("markexpr") == "one_thread":
        os.environ["PJRT_NPROC"] = "1"


def pytest_collection_finish():
    gc.freeze()  # The collector would search all that is imported, again and again.


@pytest.fixture
def optimized():
    """For long signals, on which running takes longer than compiling."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def any_shared_input(monkeypatch):
    """Targets of one input become `outputs`, also where they are too few to repay that."""
    monkeypatch.setattr("rls_jax._backends.rls.shared_input._LEAST_SIZE", 1)
    monkeypatch.setattr("rls_jax._backends.rls.shared_input._LEAST_WEIGHTS", 1)


@pytest.fixture
def default_precision():
    """JAX as users first meet it, without float64."""
    with jax.enable_x64(False):
        yield
