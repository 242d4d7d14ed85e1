import gc
import os

import jax
import pytest

from tests import compiling, typed_loops

# The test workers inherit this. BLAS threads that spin on a busy machine slow every worker down.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
compiling.use_the_quicker_code_generator()
gc.set_threshold(100_000)  # tracing makes millions of small objects
jax.config.update("jax_enable_x64", True)


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="optimise every test's kernels")


def pytest_runtest_setup(item):
    runs_long = item.get_closest_marker("optimised") is not None
    compiling.optimise(runs_long or item.config.getoption("--optimised"))


@pytest.fixture(autouse=True)
def _loops_keep_their_types(monkeypatch):
    typed_loops.install(monkeypatch.setattr)


@pytest.fixture
def float32():
    """JAX's default mode, in which there is no 64-bit type at all."""
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)
