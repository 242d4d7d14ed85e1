"""Properties over random problems. Shapes and dtypes are few, since each costs a compilation."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gose_jax as gose
from tests.support import with_spectrum

EPS, EPS_H = 1e-3, 3e-2
SIZE = 6
TREES = {
    "vector": lambda x: x,
    "nested": lambda x: {"a": (x[0], x[1:2]), "b": [None, x[2:].reshape(2, 1, 2)]},
}
seeded = settings(derandomize=True, deadline=None, max_examples=40, database=None)

magnitudes = st.floats(-3, 2).map(lambda power: 10**power)
eigenvalue = st.one_of(
    magnitudes, magnitudes.map(lambda x: -x / 10), st.sampled_from([0, -1.01 * EPS_H])
)
cases = st.tuples(
    st.lists(eigenvalue, min_size=SIZE, max_size=SIZE),
    st.integers(0, 2**16),
    st.sampled_from([0, 1e-6, 1, 10]),
)


def flat(tree):
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])


def fun(tree, hessian, factor):
    x = flat(tree)
    return factor * (x @ hessian @ x / 2 + jnp.sum(x**4) / 4)


def set_up(case, tree, dtype, factor):
    spectrum, seed, distance = case
    hessian = with_spectrum(np.array(spectrum), seed).astype(dtype)
    x0 = TREES[tree](jnp.asarray(distance * np.random.default_rng(seed).normal(size=SIZE), dtype))
    options = {"eps": factor * EPS, "eps_h": factor * EPS_H, "key": jax.random.key(seed)}
    return x0, hessian, options


def solve(case, tree, dtype, factor=1.0, judge=False):
    x0, hessian, options = set_up(case, tree, dtype, factor)
    result = (gose.certify if judge else gose.minimize)(fun, x0, args=(hessian, factor), **options)
    return result, np.float64(hessian), fun(x0, hessian, factor)


def assert_true_minimum(params, hessian):
    x, hessian = np.float64(flat(params)), np.float64(hessian)
    rounding = 20 * np.finfo(flat(params).dtype).eps * np.linalg.norm(np.abs(hessian) @ np.abs(x))
    assert np.linalg.norm(hessian @ x + x**3) <= EPS + rounding
    assert np.linalg.eigvalsh(hessian + np.diag(3 * x**2))[0] >= -EPS_H


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("tree", TREES)
@seeded
@given(case=cases, power=st.floats(-12, 12))
@pytest.mark.slow
def test_minimize_is_right_repeatable_and_blind_to_scale(tree, dtype, case, power):
    for factor in (1.0, 10**power, 1e-12, 1e12):
        result, hessian, start_value = solve(case, tree, dtype, factor)
        assert result.success and result.value <= start_value, (factor, result)
        assert_true_minimum(result.params, hessian)
    again, *_ = solve(case, tree, dtype, factor)
    assert jax.tree.all(jax.tree.map(np.array_equal, result, again))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@seeded
@given(case=cases, power=st.floats(-12, 12))
def test_certify_is_right_and_blind_to_scale(dtype, case, power):
    result, hessian, _ = solve(case, "vector", dtype, judge=True)
    assert result.status == solve(case, "vector", dtype, 10**power, judge=True)[0].status
    if result.success:
        assert_true_minimum(result.params, hessian)
    if result.status == gose.Status.SADDLE:
        assert result.direction @ hessian @ result.direction <= -EPS_H / 2


def on_rows(tree, rows, hessian, factor):
    """With rows of mean zero, its mean is `fun`."""
    return fun(tree, hessian, factor) + factor * jnp.mean(rows) * jnp.sum(jnp.sin(flat(tree)))


def faint_noise(key, size):
    return 1e-3 * jax.random.normal(key, (size,), jnp.float32)


ROWS = np.linspace(-0.5, 0.5, 65, dtype="float32")


@pytest.mark.parametrize(
    ("minimize", "source"),
    [(gose.minimize_finite_sum, ROWS), (gose.minimize_stochastic, faint_noise)],
    ids=["finite sum", "stochastic"],
)
@settings(seeded, max_examples=10)
@given(case=cases)
@pytest.mark.slow
def test_the_sampled_settings_are_right_and_blind_to_scale(minimize, source, case):
    for factor in (1.0, 1e-12, 1e12):
        x0, hessian, options = set_up(case, "nested", "float32", factor)
        result = minimize(on_rows, x0, source, args=(hessian, factor), **options)
        assert result.success, (factor, result)
        assert_true_minimum(result.params, hessian)


@jax.jit
def trained(x0, hessian, factor, options):
    """The parameters at each step, and the last verdict."""
    optimiser = gose.escape_saddles(gose.lbfgs(), **options)

    def loss(x):
        return fun(x, hessian, factor)

    def step(carry, _):
        x, state = carry
        updates, state = optimiser.update(jax.grad(loss)(x), state, x, value_fn=loss)
        return (optax.apply_updates(x, updates), state), x

    (_, state), path = jax.lax.scan(step, (x0, optimiser.init(x0)), length=500)
    return path, gose.last_verdict(state)


@settings(seeded, max_examples=20)
@given(case=cases)
def test_the_transform_is_right_and_blind_to_scale(case):
    for factor in (1.0, 1e-12, 1e12):
        x0, hessian, options = set_up(case, "vector", "float32", factor)
        path, verdict = trained(x0, hessian, factor, options)
        assert verdict.success, (factor, verdict)
        assert_true_minimum(path[verdict.step], hessian)
