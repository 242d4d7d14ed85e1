"""Models with parts that all start alike. Their saddles have rows that are only rounding."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gose_jax as gose
from experiments.robustness import families
from experiments.robustness.trial import Trial, excess, outcome, solve
from tests.support import keys


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_symmetric_saddle_with_a_flat_direction(dtype):
    case = Trial(families.mixture, 5, False, dtype, 0).case()
    with jax.enable_x64(dtype == "float64"):
        results = jax.vmap(
            lambda key: gose.minimize(case.loss, case.start, args=case.args, key=key)
        )(keys(20))
    assert np.all(results.success) and max(excess(case, p) for p in np.array(results.params)) <= 1


def gaussians(p, x, unit):
    """Two, in as many dimensions as `x` has; with `unit` as their width, unless `p` has widths."""
    log_widths = p.get("log_widths", jnp.log(unit) * jnp.ones(2))
    squares = jnp.sum((x[:, None] - p["means"]) ** 2, axis=2) * jnp.exp(-2 * log_widths)
    terms = jax.nn.log_softmax(jnp.append(p["logit"], 0)) - x.shape[1] * log_widths - squares / 2
    return -jnp.mean(jax.nn.logsumexp(terms, axis=1))


@pytest.mark.parametrize(("d", "fits_widths"), [(1, True), (1, False), (30, True)])
@pytest.mark.slow
def test_tiny_rows_beside_a_row_of_noise(d, fits_widths, float32):
    """At zero, means in large units have rows as small as the weight's, which is all rounding."""
    for seed in range(12):
        rng, unit = np.random.default_rng(seed), (30.0, 1e3, 1e5)[seed % 3]
        means, cluster = np.outer([0, 5], rng.normal(size=d) / 10 + 1), rng.random(300) < 0.4
        x = unit * (means[1 * cluster] + rng.normal(size=(300, d)))
        x = np.float32(x - x.mean(axis=0))
        start = {"means": np.zeros((2, d)), "logit": 0.0}
        start |= {"log_widths": np.full(2, np.log(5 * unit))} if fits_widths else {}
        result = gose.minimize(gaussians, start, args=(x, np.float32(unit)))
        truth = sorted(x[side, 0].mean() for side in (cluster, ~cluster))
        assert result.success, seed
        np.testing.assert_allclose(np.sort(result.params["means"][:, 0]), truth, atol=unit / 5)


@pytest.mark.parametrize(
    ("d", "dtype"),
    [
        (1, "float64"),
        pytest.param(1, "float32", marks=pytest.mark.slow),
        pytest.param(60, "float64", marks=pytest.mark.slow),
    ],
)
def test_parts_stay_alike_on_a_long_way_to_the_data(d, dtype):
    """From zero, with widths of one. If rounding parts the two, one of them takes every point."""
    start = {"means": np.zeros((2, d)), "logit": 0.0, "log_widths": np.zeros(2)}
    for seed in range(12):
        rng, unit = np.random.default_rng(seed), (30.0, 1e3, 1e4)[seed % 3]
        means, cluster = np.outer([-2, 4], rng.normal(size=d) / 10 + 1), rng.random(300) < 0.4
        x = unit * (means[1 * cluster] + rng.normal(size=(300, d)))
        with jax.enable_x64(dtype == "float64"):
            result = gose.minimize(gaussians, start, args=(x, unit))
        truth = sorted(x[side, 0].mean() for side in (cluster, ~cluster))
        assert result.success, seed
        found = np.sort(np.array(result.params["means"])[:, 0])
        np.testing.assert_allclose(found, truth, atol=unit / 5)


def test_a_descent_follows_an_escape_along_flat_rows():
    """If it took the means for stiff, it would move only the weights, and lose a Gaussian."""
    loss = Trial(families.mixture, 8, False, "float64", 0).case().loss
    for seed in range(16):
        rng = np.random.default_rng(seed)
        x = 1e3 * (5 * rng.choice(3, 500) + 0.7 * rng.normal(size=500))
        start = np.repeat([0, np.log(5e3), 0], [3, 3, 2])
        result = gose.minimize(loss, start, args=(x - x.mean(),))
        assert jax.nn.softmax(np.append(result.params[6:], 0)).min() > 0.5 / len(x), seed
        # The likelihood has no bound where a Gaussian closes on one point.
        assert result.success or result.params[3:6].min() < -100, seed


@pytest.mark.parametrize("unit", [1e-5, 1.0, 1e3])
def test_a_faint_saddle_under_steep_walls(unit):
    """Clusters of nearly one size have nearly no skew, which is all that curves the loss down."""
    side = np.random.default_rng(0).normal(2.5, 0.8, 250)
    for skew in (0, 0.003, 0.01, 0.03, 0.1):
        x = unit * np.r_[-side, side + skew * (side - side.mean())][:, None]
        start = {"means": np.full((2, 1), x.mean()), "logit": 0.0}
        start["log_widths"] = np.full(2, np.log(x.std()))
        result = gose.minimize(gaussians, start, args=(x, unit))
        assert result.success, skew
        means = np.sort(result.params["means"][:, 0]) / unit
        np.testing.assert_allclose(means, [-side.mean(), side.mean()], atol=0.01)


@pytest.mark.parametrize(
    "kind",
    [
        (families.factor_analysis, 24, False, "float64"),
        (families.hidden_markov, 7, False, "float64"),
        (families.nonnegative, 45, True, "float32"),
    ],
    ids=lambda kind: kind[0].__name__,
)
@pytest.mark.slow
def test_no_part_of_the_model_is_lost(kind):
    for seed in range(12):
        case = Trial(*kind, seed).case()
        assert outcome(case, solve(case, kind[-1])) == "solved", seed


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_saddle_that_falls_only_round_a_bend(dtype):
    """At zero the Hessian is diag(0, 2), and every straight line from there rises."""

    def loss(p, unit):
        x, y = p
        return unit * (1 + (y - x**2) ** 2 - x**4 / 2 + x**6)

    with jax.enable_x64(dtype == "float64"):
        for unit in (1e-6, 1.0, 1e6):
            result = gose.minimize(loss, np.zeros(2), args=(np.array(unit),))
            assert result.success
            np.testing.assert_allclose(np.abs(result.params), [3**-0.5, 1 / 3], rtol=1e-3)


def test_clusters_of_one_size_in_float32(float32):
    """What skew they have curves the loss by less than rounding."""
    side = np.random.default_rng(0).normal(2.5, 0.8, 250)
    for skew in (0, 0.003, 0.01):
        x = np.r_[-side, side + skew * (side - side.mean())][:, None]
        start = {"means": np.zeros((2, 1)), "logit": 0.0, "log_widths": np.zeros(2)}
        result = gose.minimize(gaussians, start, args=(x, 1.0))
        assert result.success, skew
        means = np.sort(result.params["means"][:, 0])
        np.testing.assert_allclose(means, [-side.mean(), side.mean()], atol=0.01)


def test_the_first_steps_off_a_saddle_may_gain_less_than_rounding():
    for seed in range(40):
        case = Trial(families.hidden_markov, 7, False, "float32", seed).case()
        assert outcome(case, solve(case, "float32")) == "solved", seed
