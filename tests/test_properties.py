"""Properties over random problems. Shapes and dtypes are few, since each costs a compilation."""

import jax
import jax.numpy as jnp
import numpy as np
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


def solve(case, tree, dtype, factor=1.0, judge=False):
    spectrum, seed, distance = case
    hessian = with_spectrum(np.array(spectrum), seed).astype(dtype)
    x0 = TREES[tree](jnp.asarray(distance * np.random.default_rng(seed).normal(size=SIZE), dtype))
    options = {"eps": factor * EPS, "eps_h": factor * EPS_H, "key": jax.random.key(seed)}
    result = (gose.certify if judge else gose.minimize)(fun, x0, args=(hessian, factor), **options)
    return result, np.float64(hessian), fun(x0, hessian, factor)


def assert_true_minimum(result, hessian):
    x = np.float64(flat(result.params))
    rounding = (
        20 * np.finfo(flat(result.params).dtype).eps * np.linalg.norm(np.abs(hessian) @ np.abs(x))
    )
    assert np.linalg.norm(hessian @ x + x**3) <= EPS + rounding
    assert np.linalg.eigvalsh(hessian + np.diag(3 * x**2))[0] >= -EPS_H


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("tree", TREES)
@seeded
@given(case=cases, power=st.floats(-12, 12))
def test_minimize_is_right_repeatable_and_blind_to_scale(tree, dtype, case, power):
    for factor in (1.0, 10**power, 1e-12, 1e12):
        result, hessian, start_value = solve(case, tree, dtype, factor)
        assert result.success and result.value <= start_value, (factor, result)
        assert_true_minimum(result, hessian)
    again, *_ = solve(case, tree, dtype, factor)
    assert jax.tree.all(jax.tree.map(np.array_equal, result, again))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@seeded
@given(case=cases, power=st.floats(-12, 12))
def test_certify_is_right_and_blind_to_scale(dtype, case, power):
    result, hessian, _ = solve(case, "vector", dtype, judge=True)
    assert result.status == solve(case, "vector", dtype, 10**power, judge=True)[0].status
    if result.success:
        assert_true_minimum(result, hessian)
    if result.status == gose.Status.SADDLE:
        assert result.direction @ hessian @ result.direction <= -EPS_H / 2
