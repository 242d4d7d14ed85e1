import os

import jax
import pytest

# The test workers inherit this. BLAS threads that spin on a busy machine slow every worker down.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
jax.config.update("jax_enable_x64", True)


@pytest.fixture
def float32():
    """JAX's default mode, in which there is no 64-bit type at all."""
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)
