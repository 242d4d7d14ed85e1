import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gose_jax.core import vectors as vec


@pytest.mark.parametrize("shape", [(5,), (2**13,), (131, 101)])
@pytest.mark.parametrize("dtype", ["bfloat16", "float32", "float64", "complex64"])
def test_dot_of_short_and_long_leaves(shape, dtype):
    a, b, c = np.random.default_rng(0).normal(size=(3, *shape))
    a, b = (jnp.asarray(x + (1j * c if dtype == "complex64" else 0), dtype) for x in (a, a + b))
    exact = np.vdot(*(np.asarray(x, np.complex128) for x in (a, b))).real
    tolerance = 1e-13 if dtype == "float64" else 1e-5
    assert vec.dot([a, a], [b, b]) == pytest.approx(2 * exact, rel=tolerance)


@pytest.mark.parametrize("size", [3, 2**12])
@pytest.mark.parametrize("unit", [1, 1e19, 1e34])
def test_a_wide_norm_does_not_overflow(size, unit):
    x = np.float32(unit * np.random.default_rng(0).normal(size=size))
    with np.errstate(over="ignore"):
        found = vec.wide_norm(x), jax.jit(vec.wide_norm)({"a": x})
    np.testing.assert_allclose(found, np.linalg.norm(np.float64(x)), rtol=1e-5)
