import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.tree_util import Partial

import gose_jax as gose
from tests.support import centred_rows, keys, noisy_well

ADAM = optax.adam(optax.exponential_decay(0.05, 200, 0.5))


def sample(shift, key, size):
    return shift + 0.1 * jax.random.normal(key, (size, 2))


def solve(setting, key, x0, shift, eps):
    rows, options = centred_rows(40) + shift, {"key": key, "eps": eps}
    if setting == "finite sum":
        return gose.minimize_finite_sum(noisy_well, x0, rows, **options)
    if setting == "stochastic":
        return gose.minimize_stochastic(noisy_well, x0, Partial(sample, shift), **options)
    descent = {"dense": None, "compact": gose.lbfgs(memory=3), "adam": ADAM}[setting]
    return gose.minimize(noisy_well, x0, args=(rows,), descent=descent, **options)


SAMPLED = [
    pytest.param("finite sum", marks=pytest.mark.slow),
    pytest.param("stochastic", marks=[pytest.mark.slow, pytest.mark.optimised]),
]


@pytest.mark.parametrize("setting", ["dense", "compact", "adam", *SAMPLED])
def test_each_lane_is_its_solo_run(setting):
    starts = jnp.array([[0, 0], [3, 0], [0, 1], [1, -2], [0, 0], [np.nan, 0]], float)
    shifts = jnp.array([0, 0.5, 0, 3, np.nan, 0])
    eps = jnp.array([1, 2, 1, 5, 1, 1]) * (1e-2 if setting == "stochastic" else 1e-6)
    inputs = keys(6), starts, shifts, eps
    together = jax.vmap(lambda *lane: solve(setting, *lane))(*inputs)
    alone = jax.lax.map(lambda lane: solve(setting, *lane), inputs)
    assert together.success.tolist() == [True] * 4 + [False] * 2
    np.testing.assert_array_equal(together.status, alone.status)
    np.testing.assert_allclose(together.value, alone.value, rtol=1e-8)
    np.testing.assert_allclose(together.params, alone.params, atol=1e-6)
    np.testing.assert_array_equal(together.counts.low, alone.counts.low)
    np.testing.assert_allclose(together.params[:4, 1] ** 2, 1 + shifts[:4], atol=0.02)
    assert "CERTIFIED (4 of 6)" in str(together) and "NON_FINITE (2 of 6)" in str(together)


@pytest.mark.slow
def test_nested_vmap():
    def root(key, a):
        return gose.minimize(lambda x: (x**2 - a) ** 2, 0.0, key=key)

    targets = jnp.array([-1.0, 4.0, 9.0])
    results = jax.vmap(jax.vmap(root, (None, 0)), (0, None))(keys(2), targets)
    np.testing.assert_allclose(np.abs(results.params), [[0, 2, 3]] * 2, atol=1e-6)
    np.testing.assert_array_equal(results.counts.escapes, [[0, 1, 1]] * 2)
