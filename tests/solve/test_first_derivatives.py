"""Losses that have no forward mode, or no second derivative at all, with no options."""

import diffrax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from jax.experimental.ode import odeint

import gose_jax as gose
from tests.support import centred_rows, first_order_only, noise, noisy_well, train, well

T = np.linspace(0, 4, 12)
NOISE = 0.05 * np.random.default_rng(0).normal(size=12)


def closed_form(p):
    return p[1] / (1 + (2 * p[1] - 1) * np.exp(-p[0] * T))


def by_odeint(p):
    return odeint(lambda u, _, p: p[0] * u * (1 - u / p[1]), 0.5, T, p)


def by_diffrax(p):
    term = diffrax.ODETerm(lambda _, u, p: p[0] * u * (1 - u / p[1]))
    options = {
        "saveat": diffrax.SaveAt(ts=T),
        "stepsize_controller": diffrax.PIDController(1e-7, 1e-7),
    }
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 4, 0.1, 0.5, p, **options).ys


@pytest.mark.parametrize("solution", [by_diffrax, pytest.param(by_odeint, marks=pytest.mark.slow)])
def test_a_differential_equation(solution):
    y, units = closed_form([1.3, 5]) + NOISE, np.array([1e-6, 1])
    best = scipy.optimize.least_squares(lambda p: closed_form(p) - y, [1.3, 5], xtol=1e-12)

    def loss(p):
        return jnp.sum((solution(p / units) - y) ** 2) / 2

    result = gose.minimize(loss, units * [1, 4])
    assert result.success and result.counts.grads < 200
    np.testing.assert_allclose(result.params / units, best.x, rtol=1e-5)
    assert gose.certify(loss, units * best.x).success
    errors = np.linalg.norm(np.linalg.pinv(best.jac), axis=1)
    found = gose.covariance(loss, result.params)
    assert found.success
    np.testing.assert_allclose(found.stderr / units, errors, rtol=0.05)


@pytest.mark.parametrize("size", [2, 70])
def test_an_exact_loss_leaves_its_saddle(size):
    def loss(x):
        return jnp.sum((first_order_only(x) ** 2 - 1) ** 2)

    assert gose.certify(loss, jnp.zeros(size)).status == gose.Status.SADDLE
    result = gose.minimize(loss, jnp.zeros(size))
    assert result.success and result.counts.hvps == 0
    np.testing.assert_allclose(abs(result.params), 1)


@pytest.mark.parametrize(("size", "centre"), [(2, 0), (70, 0), (70, 3)])
def test_a_hill_narrower_than_the_usual_probe(size, centre, float32):
    def loss(x, unit):
        return jnp.sum(((first_order_only(x) / unit - centre) ** 2 - 1) ** 2)

    for unit in (4e-3, 1e-4, 1e-8):
        top = jnp.full(size, centre * unit)
        assert gose.certify(loss, top, args=(unit,)).status == gose.Status.SADDLE
        result = gose.minimize(loss, top, args=(unit,))
        assert result.success and result.value < 1e-6


@pytest.mark.parametrize(
    ("solve", "rows"),
    [(gose.minimize_finite_sum, centred_rows(500)), (gose.minimize_stochastic, noise)],
)
def test_the_sampled_settings(solve, rows):
    result = solve(lambda p, batch: noisy_well(first_order_only(p), batch), jnp.zeros(2), rows)
    assert result.success
    np.testing.assert_allclose(abs(result.params), [0, 1], atol=0.01)


def test_the_wrapper():
    optimiser = gose.escape_saddles(optax.sgd(0.05))
    params, state = train(optimiser, lambda p: well(first_order_only(p)), jnp.zeros(2), 400)
    assert gose.last_verdict(state).success
    np.testing.assert_allclose(abs(params), [0, 1], atol=1e-4)
