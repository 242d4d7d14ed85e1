"""`UNBOUNDED` is for a value with no floor, and `NON_FINITE` for the loss's own overflow."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import gose_jax as gose
from gose_jax import Status

rng = np.random.default_rng
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])  # Rubin's eight schools (1981)
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def normal(p, x):
    return jnp.sum(((x - p["mean"]) / p["width"]) ** 2 / 2 + jnp.log(p["width"]))


def schools(p):
    fit = jnp.sum(((EFFECTS - p["effects"]) / ERRORS) ** 2) / 2
    return fit + normal(p, p["effects"])


def spike(p):
    x, widths = np.r_[rng(0).normal(size=60), 7.3], jnp.exp(jnp.array([0, p["width"]]))
    terms = stats.norm.logpdf(x[:, None], jnp.array([0, p["mean"]]), widths)
    return -jnp.sum(jax.nn.logsumexp(terms, axis=1))


NO_FLOOR = {
    "equal data": (lambda p: normal(p, np.full(50, 3.3)), {}),
    "zeros": (lambda p: normal(p, np.zeros(50)), {}),
    "a log width": (lambda p: normal(p | {"width": jnp.exp(p["width"])}, np.full(50, 3.3)), {}),
    "a funnel": (schools, {"effects": EFFECTS}),
    "a spike": (spike, {"mean": 7.0, "width": 0.0}),
    "a logarithm": (lambda p: (p["mean"] - 2) ** 2 - jnp.log(p["width"]), {}),
    "a line": (lambda p: (p["mean"] - 2) ** 2 - p["width"], {}),
}


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("name", NO_FLOOR)
def test_it_ends_soon_and_names_what_ran_away(name, x64):
    loss, start = NO_FLOOR[name]
    with jax.enable_x64(x64):
        result = gose.minimize(loss, {"mean": 1.0, "width": 1.0} | start)
    assert result.status == Status.UNBOUNDED and result.counts.steps < 300, result
    assert result.runaway["width"] and sum(map(np.sum, result.runaway.values())) == 1
    assert "runaway        width" in str(result) and np.isfinite(result.value)


@pytest.mark.parametrize(
    ("unit", "x64"), [(1e16, True), (1e-16, True), (1e9, False), (1e-9, False)]
)
def test_an_answer_may_be_far_from_its_start(unit, x64):
    x = unit * rng(1).normal(4, 1, 80)
    with jax.enable_x64(x64):
        result = gose.minimize(normal, {"mean": 1.0, "width": 1.0}, args=(x,))
    assert result.success and result.params["width"] == pytest.approx(x.std(), rel=1e-2, abs=0)


@pytest.mark.parametrize("size", [3, 100, 300])
def test_large_weights_and_large_gradients(size, float32):
    target = rng(2).normal(size=size)
    for weight, unit in ((1, 1e17), (1e25, 1)):
        weights = weight * np.linspace(1, 9, size) / size
        result = gose.minimize(
            lambda p, w, y: jnp.sum(w * (p - y) ** 2), np.zeros(size), args=(weights, unit * target)
        )
        assert result.success, result
        np.testing.assert_allclose(result.params / unit, target, atol=1e-5)


def test_a_kink_has_a_floor_and_float64_is_not_advised_in_float64():
    for x64 in (True, False):
        with jax.enable_x64(x64):
            result = gose.minimize(lambda p: abs(p[0] - 1.3) ** 0.5 + p[1] ** 2, np.ones(2))
        assert not result.success and result.status != Status.UNBOUNDED
        assert ("float64" in str(result)) != x64


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_a_slope_that_is_undefined_on_its_bound(transform):
    counts = np.array([0, 3, 0, 7.0])
    solve = transform(
        lambda x0: gose.minimize(lambda r: -stats.poisson.logpmf(counts, r).sum(), x0, lower=0)
    )
    result = solve(np.ones(4))
    assert result.success and result.at_bound.tolist() == [-1, 0, -1, 0]
    np.testing.assert_allclose(result.params, counts)


def test_a_start_on_such_a_bound_leaves_it():
    result = gose.minimize(lambda x: (x - 3) ** 2 - stats.gamma.logpdf(x, 1.0), 0.0, lower=0)
    assert result.success and result.params == pytest.approx(2.5)


def test_a_count_of_errors_is_no_success():
    x, labels = np.array([0, 3, 0, 7.0]), np.array([1, 0, 0, 1])
    with pytest.raises(TypeError, match="`fun` returns int64, which has no gradient"):
        gose.minimize(lambda p: jnp.sum((p[0] * x + p[1] > 0) != labels), np.ones(2))
    result = gose.minimize(lambda p: jnp.mean((p[0] * x + p[1] > 0) != labels), np.ones(2))
    assert result.status == Status.PLATEAU
