"""Rows that are sorted, weighted and unscaled."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats

import gose_jax as gose
from gose_jax import Status
from gose_jax.objective.rows import FiniteSum
from tests.support import keys


@pytest.mark.parametrize("curvature", [None, gose.lanczos(), gose.shift_invert(max_products=50)])
@pytest.mark.optimised
@pytest.mark.slow
def test_the_first_chunk_does_not_speak_for_all(curvature, float32):
    def loss(x, s):
        return jnp.mean(s) * x @ x / 2 + (-0.02 * x[0] ** 2 + x[1] ** 2) / 2

    @jax.jit
    def certified(size):
        def solve(key):
            rows = size * np.repeat([0.0, 0, 1, -1], 1024)
            options = {"chunk_size": 512, "eps": 1e-4, "eps_h": 1e-2, "curvature": curvature}
            return gose.minimize_finite_sum(
                loss, jnp.zeros(2), rows, key=key, max_steps=1, **options
            )

        return jax.lax.map(solve, keys(100)).success

    assert not any(certified(size).any() for size in (1e4, 1e6, 1e7, 1e9))


@pytest.mark.parametrize("curvature", [None, gose.lanczos()])
@pytest.mark.slow
def test_the_same_verdict_in_any_order(curvature, float32):
    def loss(x, rows):
        return jnp.mean((rows @ x) ** 2)

    rng = np.random.default_rng(0)
    rows = rng.normal(size=(8192, 4)) * [1e5, 1, 1, 0]
    rows[:4096, 0] = 0
    for order in (rows, rows[::-1], rng.permutation(rows)):
        result = gose.minimize_finite_sum(loss, jnp.zeros(4), order, curvature=curvature)
        assert result.success and result.eps_h <= 1e-2


@pytest.mark.parametrize("d", [5, pytest.param(60, marks=pytest.mark.slow)])
def test_sorted_rows_that_cancel_are_still_a_plain_mean(d, float32):
    def loss(x, rows, bends):
        return jnp.mean(rows) * x @ x / 2 + bends @ x**2 / 2 + jnp.sum(x**4)

    for size in (1.0, 10.0, 100.0):
        for bend in (0.01, 0.1, 1.0):
            rows, bends = np.repeat([size, -size], 128), np.r_[-bend, np.ones(d - 1)]
            result = gose.minimize_finite_sum(
                loss, jnp.zeros(d), rows, args=(bends,), chunk_size=64
            )
            assert result.success
            assert abs(result.params[0]) == pytest.approx(bend**0.5 / 2, rel=0.02)


def weighted(x, rows):
    y, w = rows
    return jnp.sum(w * (x - y) ** 2) / jnp.sum(w)


@pytest.mark.slow
def test_a_weighted_mean_is_refused_only_where_chunks_change_it(float32):
    y = np.linspace(0, 1, 20_000)
    w = np.where(y < 0.5, 1, 0.01)
    for weights in (w, 1.0 * (y < 0.5)):
        with pytest.raises(ValueError, match=r"plain mean.*jnp.mean\(weights \* terms\)"):
            gose.minimize_finite_sum(weighted, 0.0, (y, weights))
    assert gose.minimize_finite_sum(weighted, 0.0, (y, 0 * w + 3)).params == pytest.approx(
        0.5, abs=1e-5
    )


@pytest.mark.slow
def test_the_cure_for_weights_and_a_sum_under_jit(float32):
    y = np.linspace(0, 1, 20_000)
    w = np.where(y < 0.5, 1, 0.01)

    @jax.jit
    def solve(power):
        def loss(x, rows):
            return jnp.mean(rows[1] * (x - rows[0]) ** 2) * len(rows[0]) ** power

        return gose.minimize_finite_sum(loss, 0.0, (y, w / w.mean()))

    assert solve(0.0).success and solve(0.0).params == pytest.approx(w @ y / w.sum(), abs=1e-5)
    assert solve(1.0).status == Status.INCONCLUSIVE and "plain mean" in str(solve(1.0))
    with pytest.raises(ValueError, match="plain mean"):
        gose.minimize_stochastic(
            lambda x, y: jnp.sum((x - y / 1e3) ** 2), 0.0, lambda k, n: jax.random.normal(k, (n,))
        )


def raw_rows(key, size):
    feature_key, label_key = jax.random.split(key)
    standard = jax.random.normal(feature_key, (size, 3))
    labels = jax.random.bernoulli(label_key, jax.nn.sigmoid(standard @ jnp.array([0.5, 0.4, -0.6])))
    return jnp.array([0, 40, 5e4]) + jnp.array([1, 15, 2e4]) * standard, labels


def logistic(p, rows):
    return optax.sigmoid_binary_cross_entropy(rows[0] @ p[1:] + p[0], rows[1]).mean()


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.optimised
@pytest.mark.slow
def test_raw_features(stream, float32):
    rows = raw_rows(jax.random.key(1), 200_000)
    truth = jnp.array([-0.4 * 40 / 15 + 0.6 * 2.5, 0.5, 0.4 / 15, -0.6 / 2e4])
    if stream:
        result = gose.minimize_stochastic(logistic, jnp.zeros(4), raw_rows)
    else:
        result = gose.minimize_finite_sum(logistic, jnp.zeros(4), rows)
    assert (stream or result.success) and logistic(result.params, rows) < logistic(
        truth, rows
    ) + 2e-4


@pytest.mark.parametrize("size", [7, 100_003])
def test_batches_come_evenly_from_all_the_rows(size):
    rows = FiniteSum(lambda x, rows: x, False, 256, jnp.arange(size))
    counts = np.bincount(rows.draw(jax.random.key(0), 20 * size), minlength=size)
    assert len(counts) == size and scipy.stats.chisquare(counts).pvalue > 1e-3
