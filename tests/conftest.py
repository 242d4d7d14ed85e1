import gc
import os

import jax
import pytest

# The test workers inherit this. BLAS threads that spin on a busy machine slow every worker down.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Compiling is nearly all of these tests' time, and these settings take 60 % off. XLA aborts on a
# flag that it does not know, so other versions go without, and test its usual code.
QUICK_TO_COMPILE = jax.__version_info__[:2] == (0, 10)
if QUICK_TO_COMPILE:
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    )
gc.set_threshold(100_000)  # tracing makes millions of small objects
jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True)
def optimisation(request):
    runs_long = request.node.get_closest_marker("optimised") is not None
    jax.config.update("jax_disable_most_optimizations", QUICK_TO_COMPILE and not runs_long)


@pytest.fixture
def float32():
    """JAX's default mode, in which there is no 64-bit type at all."""
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)
