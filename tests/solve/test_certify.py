"""With no tolerances, `certify` judges other optimisers' answers in any units."""

import iminuit
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import gose_jax as gose
from gose_jax import Status
from tests.support import dense_check, quadratic, rosenbrock, well, with_spectrum

T = np.linspace(0, 8, 50)


def decay(p, y):
    return jnp.sum((p[0] * jnp.exp(-p[1] * T) + p[2] - y) ** 2)


def normal(p, x):
    return jnp.sum(((x - p[0]) * jnp.exp(-p[1])) ** 2 / 2 + p[1])


def low_rank(p, matrix):
    return jnp.sum((p[:12].reshape(6, 2) @ p[12:].reshape(2, 4) - matrix) ** 2)


def fits(seed):
    rng = np.random.default_rng(seed)
    yield decay, [3.0, 0.5, 1], 4 * np.exp(-0.4 * T) + 0.9 + 0.3 * rng.normal(size=50)
    yield decay, [3.0, 0.5, 1], 4 * np.exp(-0.4 * T) + 0.9
    yield normal, [1.0, 1], rng.normal(size=100)
    yield low_rank, rng.normal(size=20), rng.normal(size=(6, 4))


def answers(loss, start, data):
    both = jax.jit(jax.value_and_grad(loss))

    def fun(p):
        return jax.tree.map(np.array, both(np.asarray(p), data))

    for method in ("BFGS", "L-BFGS-B"):
        yield scipy.optimize.minimize(fun, start, jac=True, method=method).x
    yield np.array(iminuit.Minuit(lambda p: fun(p)[0], start).migrad().values)


@pytest.mark.parametrize("seed", range(4))
def test_converged_answers_pass_and_their_starts_do_not(seed):
    for loss, start, data in fits(seed):
        assert not gose.certify(loss, np.array(start), args=(data,)).success
        for answer in answers(loss, start, data):
            result = gose.certify(loss, answer, args=(data,))
            assert result.success, result
    gradient, least = dense_check(loss, answer, data)
    assert gradient <= result.eps * (1 + 1e-9) and least >= -result.eps_h


def test_the_decrement_is_that_of_the_point():
    x = np.array([0.9, 0.8, 0.6])
    grad, hessian = scipy.optimize.rosen_der(x), scipy.optimize.rosen_hess(x)
    result = gose.certify(rosenbrock, x)
    assert result.status == Status.NOT_STATIONARY
    assert result.decrement == pytest.approx(grad @ np.linalg.solve(hessian, grad) / 2)
    assert result.min_curvature == pytest.approx(np.linalg.eigvalsh(hessian)[0])


def peak(p):
    shape = lambda centre: jnp.exp(-((6560 + T - centre) ** 2))  # noqa: E731
    return jnp.sum((p[0] * shape(p[1]) - shape(6564)) ** 2)


def melting(p):
    return jnp.sum((p[0] * jax.nn.sigmoid(p[1] * (50 + T - p[2])) - jax.nn.sigmoid(T - 4)) ** 2)


CASES = {
    "a large offset": (lambda p: 1e6 + jnp.sum((p - 1) ** 2), [0.5, 1], Status.NOT_STATIONARY),
    "a peak far from zero": (peak, [1, 6564.3], Status.NOT_STATIONARY),
    "a slope behind an intercept": (
        lambda p: jnp.sum((p[0] + p[1] * T - 1e7 - T) ** 2),
        [1e7, 0.5],
        Status.NOT_STATIONARY,
    ),
    "a plateau": (melting, [0.5, 1, 1], Status.PLATEAU),
    "an inflection": (lambda p: p[0] ** 3 + p[0] ** 4 + (p[1] - 1) ** 2, [0, 1], Status.PLATEAU),
    "beside a saddle": (well, [1e-2, 1e-3], Status.SADDLE),
    "on a saddle": (well, [0, 0], Status.SADDLE),
    "on a product's saddle": (lambda p: (p[0] * p[1] - 3) ** 2, [0, 0], Status.SADDLE),
    "far from a saddle": (well, [2, 0], Status.NOT_STATIONARY),
    "beside a minimum": (well, [1e-5, 1 + 1e-5], Status.CERTIFIED),
    "a symmetry": (lambda p: 1 + (p[0] * p[1] - 3) ** 2, [1, 3.0001], Status.CERTIFIED),
}


@pytest.mark.parametrize("name", CASES)
def test_a_verdict_is_the_same_in_any_units(name):
    fun, x, status = CASES[name]
    rng = np.random.default_rng(0)
    for trial in range(12):
        factor, units = 2.0 ** rng.integers(-60, 60), np.ones(len(x))
        units[trial % len(x)] = 2.0 ** rng.integers(-30, 30) if trial else 1
        args = factor, units
        result = gose.certify(lambda p, c, u: c * fun(p / u), units * x, args=args)
        assert result.status == status, (args, result)


def test_at_a_minimum_of_zero_at_the_origin_the_size_one_stands_in():
    def verdict(x):
        return gose.certify(lambda p: p @ p + p[0] ** 4, np.array([x, 2 * x])).status

    assert verdict(1e-7) == Status.CERTIFIED and verdict(0.1) == Status.NOT_STATIONARY


def test_beside_a_saddle_at_the_value_zero():
    for centre in (0, 1):
        result = gose.certify(
            lambda p, c: (p[0] - c) ** 2 - p[1] ** 2,
            np.array([centre + 1e-7, 1e-7]),
            args=(centre,),
        )
        assert result.status == Status.SADDLE and result.direction == pytest.approx([0, 1])


def test_a_singular_quadratic_falls_only_by_rounding():
    for seed in range(8):
        hessian = with_spectrum(np.array([0, 1, 5, 100]), seed)
        assert gose.certify(quadratic, np.zeros(4), args=(hessian,)).success, seed


def test_a_bound_that_is_all_but_reached():
    def fun(p):
        return (p[1] - 1) ** 2 - p[0] ** 2

    assert gose.certify(fun, np.array([1 - 1e-9, 1]), upper=np.array([1, 5.0])).success


@pytest.mark.parametrize("size", [3, 80])
def test_under_jit_and_vmap(size, float32):
    points = jnp.array([0, 0.5, 1 + 1e-5])[:, None] * jnp.ones(size)
    results = jax.vmap(lambda x: gose.certify(lambda p: 1e-9 * jnp.sum((p**2 - 1) ** 2), x))(points)
    assert results.status.tolist() == [Status.SADDLE, Status.NOT_STATIONARY, Status.CERTIFIED]
