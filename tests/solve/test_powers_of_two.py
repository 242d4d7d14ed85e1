"""Multiplying the loss, or one parameter, by a power of two changes no status."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gose_jax as gose
from gose_jax import Status
from tests.support import noise, noisy_well, rosenbrock, well

T = np.linspace(0.1, 4, 30)
Y = 3 * np.exp(-0.8 * T) + 1 + 0.05 * np.random.default_rng(0).normal(size=30)


def scalings(size, x64, trials):
    """A factor of the loss, and units of the parameters: first the one, and then the other."""
    rng, reach = np.random.default_rng(size), 60 if x64 else 20
    for trial in range(trials):
        power, units = 2.0 ** rng.integers(-reach, reach), np.ones(size)
        units[rng.integers(size)] = 2.0 ** rng.integers(-reach // 2, reach // 2) if trial % 2 else 1
        yield np.array(1 if trial % 2 else power), units


EXACT = {
    "a saddle": (well, [0, 0], Status.CERTIFIED),
    "a valley": (rosenbrock, [-1.2, 1, 0], Status.CERTIFIED),
    "a decay": (lambda p: jnp.sum((p[0] * jnp.exp(-p[1] * T) + p[2] - Y) ** 2), [1, 1, 0], 1),
    "many wells": (lambda x: jnp.sum((x**2 - 1) ** 2) + (x.sum() / 60) ** 2, [0.3] * 60, 1),
    "no floor": (lambda p: ((3.3 - p[0]) / p[1]) ** 2 + jnp.log(p[1]), [1, 1], Status.UNBOUNDED),
}


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("name", EXACT)
def test_minimize_and_certify(name, x64):
    fun, start, status = EXACT[name]

    def scaled(p, factor, units):
        return factor * fun(p / units)

    with jax.enable_x64(x64):
        plain = 1.0, np.ones(len(start))
        first = gose.certify(scaled, np.array(start, float), args=plain).status
        least = float(gose.minimize(scaled, np.array(start, float), args=plain).value)
        for args in scalings(len(start), x64, 16):
            result = gose.minimize(scaled, args[1] * start, args=args)
            assert result.status == status, (args, result)
            assert gose.certify(scaled, args[1] * start, args=args).status == first, args
            if result.success:
                assert name == "many wells" or result.value / args[0] <= 1.0001 * least + 1e-9
                assert gose.certify(scaled, result.params, args=args).success, args


def line(p, rows):
    return jnp.mean((p[0] - 1 + 10 * (p[1] - 2) * rows[:, 0] - rows[:, 1]) ** 2)


@pytest.mark.parametrize(("loss", "answer"), [(line, [1, 2]), (noisy_well, [0, 1])])
@pytest.mark.optimised
def test_minimize_stochastic(loss, answer, float32):
    def scaled(p, rows, factor, units):
        return factor * loss(p / units, rows)

    for args in scalings(2, True, 8):
        result = gose.minimize_stochastic(scaled, np.zeros(2), noise, args=args)
        assert result.success, (args, result)
        np.testing.assert_allclose(abs(result.params) / args[1], answer, atol=0.01)
