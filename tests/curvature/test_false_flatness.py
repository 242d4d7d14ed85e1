"""A product that is zero by convention, or a difference that rounding removes, proves nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gose_jax as gose
from gose_jax import Status
from tests.support import centred_rows, noise


@pytest.mark.parametrize("centre", [0j, 3 - 1j])
def test_an_absolute_value_at_the_complex_zero(centre, float32):
    result = gose.minimize(ring, centre, args=(centre,))
    assert result.success and abs(result.params - centre) == pytest.approx(1, abs=1e-5)


def ring(z, centre):
    return (jnp.abs(z - centre) ** 2 - 1) ** 2


def test_complex_phase_retrieval_from_zeros(float32):
    real, imaginary = np.random.default_rng(0).normal(size=(2, 401, 32)) / 8
    signal, sensors = real[0] + 1j * imaginary[0], 6 * (real[1:] + 1j * imaginary[1:])
    seen = np.abs(sensors @ signal) ** 2

    def fun(z):
        return jnp.mean((jnp.abs(sensors @ z) ** 2 - seen) ** 2) + 1e-6 * jnp.vdot(z, z).real

    result = gose.minimize(fun, jnp.zeros(32, complex))
    assert result.success and result.value < 1e-5


def test_a_smooth_function_written_with_branches():
    def fun(x, sign):
        return sign * (jax.nn.relu(x[0]) ** 2 + jax.nn.relu(-x[0]) ** 2) + x[1] ** 2

    assert gose.certify(fun, jnp.zeros(2), args=(-1.0,), eps=1e-6).status == Status.SADDLE
    assert gose.certify(fun, jnp.zeros(2), args=(1.0,), eps=1e-6).success
    # Here the convention is right, and it is the values beside zero that cancel.
    assert gose.certify(lambda x: -jnp.sinc(x), 0.0, eps=1e-6).success


def test_curvature_on_one_side_of_a_branch():
    def fun(x, side):
        return x**4 - jax.nn.relu(side * x) ** 2

    for side in (1.0, -1.0):
        assert gose.certify(fun, 0.0, args=(side,), eps=1e-6).status == Status.SADDLE


def coarse(p, ridge):
    u = p.astype(jnp.bfloat16) - 5
    return (u[0] ** 2 - u[1] ** 2).astype(p.dtype) + ridge * jnp.sum((p - 5) ** 2)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_probe_that_rounding_removes(dtype):
    for ridge in (0.0, 0.1):
        x, finder = jnp.full(2, 5, dtype), gose.neon2()
        assert not gose.certify(coarse, x, args=(ridge,), curvature=finder, eps=1e-4).success


@pytest.mark.slow
def test_a_probe_that_rounding_removes_in_the_sampled_settings(float32):
    def loss(p, _):
        return coarse(p, 0.0)

    x, options = jnp.full(2, 5.0), {"max_steps": 1, "eps": 1e-2}
    svrg, online = gose.neon2_svrg(max_products=100), gose.neon2_online(max_products=100)
    assert not gose.minimize_finite_sum(loss, x, centred_rows(8), curvature=svrg, **options).success
    assert not gose.minimize_stochastic(
        loss, x, noise, curvature=online, max_samples=2**17, **options
    ).success


def test_a_branch_on_a_cast():
    def fun(x):
        return jnp.where(x.any(), (x @ x) ** 2 - x @ x, 0.0)

    assert gose.certify(fun, jnp.zeros(2), eps=1e-6).status == Status.SADDLE


def test_a_kink_inside_an_operation_that_hides_it():
    def relu(x):
        return jax.lax.custom_root(
            lambda y: y - jnp.maximum(x, 0), 0.0, lambda f, y: y - f(y), lambda g, b: b / g(1.0)
        )

    result = gose.minimize(lambda x: x**4 - relu(x) ** 2, 0.0)
    assert result.success and result.value == pytest.approx(-1 / 4)
