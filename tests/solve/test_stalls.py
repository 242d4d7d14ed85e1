"""A descent that rounding holds up ends soon, and one that is merely slow goes on."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import gose_jax as gose
from gose_jax import Status
from tests.support import keys, noise, noisy_well, with_spectrum


@pytest.mark.parametrize(
    ("eps", "status", "most_steps"), [(None, Status.CERTIFIED, 400), (1e-4, Status.STALLED, 3000)]
)
def test_noise_at_the_rounding_floor_is_no_progress(eps, status, most_steps, float32):
    matrix = jnp.asarray(with_spectrum(np.linspace(1, 3, 300)))

    def solve(key):
        target = jax.random.normal(key, (300,))
        return gose.minimize(
            lambda x: 1e4 * jnp.sum((matrix @ x - target) ** 2 + x**2), jnp.zeros(300), eps=eps
        )

    results = jax.lax.map(solve, keys(10))
    assert (results.status == status).all() and results.counts.steps.max() < most_steps


def test_slow_progress_below_the_resolution_of_values(float32):
    result = gose.minimize(lambda x: 1e5 + x**2, 1.0, descent=optax.sgd(1e-5), max_steps=10**6)
    # x shrinks by 2e-5 a step, until the gradient 2x is 1e-4.
    assert result.success and result.counts.steps == pytest.approx(np.log(2e4) / 2e-5, rel=0.01)


@pytest.mark.slow
def test_stochastic_steps_that_rounding_swallows(float32):
    start = jnp.array([1.0, 2.0])
    result = gose.minimize_stochastic(noisy_well, start, noise, descent=optax.sgd(1e-12))
    assert result.status == Status.STALLED and result.counts.steps < 300


def test_a_given_eps_within_the_rounding_of_one_stiff_parameter():
    """A resistance against temperature: the slope in the amplitude rounds by about 1e-3."""
    t = np.linspace(40, 130, 20)
    truth = np.array([0.006, 6000, 340])
    y = truth[0] * np.exp(truth[1] / (t + truth[2])) + 2 * np.random.default_rng(0).normal(size=20)

    def residuals(b):
        return b[0] * jnp.exp(b[1] / (t + b[2])) - y

    def solve(key):
        start = truth * (1 + 1e-3 * jax.random.normal(key, (3,)))
        return gose.minimize(lambda b: jnp.sum(residuals(b) ** 2), start, eps=2e-5)

    results = jax.lax.map(solve, keys(100))
    fit = scipy.optimize.least_squares(residuals, truth, jax.jacfwd(residuals), method="lm")
    np.testing.assert_allclose(results.value, 2 * fit.cost, rtol=1e-7)
    assert results.success.mean() > 0.75  # whole Newton steps alone meet it from about half
