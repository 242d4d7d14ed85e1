"""Standard errors, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint

import gose_jax as gose
from tests.support import quadratic, well

UNITS = np.logspace(-4, 4, 5)


def squares(w, x, y):
    return jnp.sum((x @ w - y) ** 2) / 2


def logistic(w, x, y):
    return jnp.sum(jax.nn.softplus(x @ w) - y * (x @ w))


def features(seed, rows=200):
    rng = np.random.default_rng(seed)
    return (rng.normal(size=(rows, 5)) + rng.normal(size=5)) * UNITS, rng


def inverse_gram(x):
    """(XᵀX)⁻¹, from the singular values of the scaled columns."""
    sizes = np.linalg.norm(x := np.float64(x), axis=0)
    root = np.linalg.pinv(x / sizes) / sizes[:, None]
    return root @ root.T


def errors_of(x):
    return np.sqrt(np.diag(inverse_gram(x)))


def fitted(loss, start, *args, **bounds):
    params = gose.minimize(loss, start, args=args, **bounds).params
    return gose.covariance(loss, params, args=args, **bounds)


def at_least_squares(x, y):
    sizes = np.linalg.norm(x, axis=0) + ~x.any(axis=0)
    return gose.covariance(squares, np.linalg.lstsq(x / sizes, y)[0] / sizes, args=(x, y))


@pytest.fixture(params=["float64", "float32"])
def precision(request):
    if request.param == "float32":
        request.getfixturevalue("float32")


@pytest.mark.parametrize("seed", range(3))
def test_linear_regression_in_raw_units(precision, seed):
    x, rng = features(seed)
    found, exact = at_least_squares(x, x @ (1 / UNITS) + rng.normal(size=200)), inverse_gram(x)
    errors = np.sqrt(np.diag(exact))
    assert found.success
    np.testing.assert_allclose(found.stderr, errors, rtol=1e-5)
    np.testing.assert_allclose(found.correlation, exact / np.outer(errors, errors), atol=1e-5)
    np.testing.assert_allclose(found.matrix, exact, rtol=1e-2)


def test_logistic_regression_in_raw_units(precision):
    x, rng = features(0)
    y = 1.0 * (x @ (0.5 / UNITS) + rng.logistic(size=200) > 0)
    found = fitted(logistic, jnp.zeros(5), x, y)
    p = 1 / (1 + np.exp(-x @ np.float64(found.params)))
    np.testing.assert_allclose(found.stderr, errors_of(x * np.sqrt(p - p**2)[:, None]), rtol=1e-5)


@pytest.mark.optimised
@pytest.mark.slow
def test_one_error_covers_the_truth_68_per_cent_of_the_time():
    times, truth = np.linspace(0, 3e7, 30), {"initial": 5000.0, "rate": 1e-7}

    def expected(p):
        return p["initial"] * jnp.exp(-p["rate"] * times)

    def loss(p, counts):
        return jnp.sum(expected(p) - counts * jnp.log(expected(p)))

    counts = np.random.default_rng(0).poisson(expected(truth), (1000, 30))
    found = jax.jit(jax.vmap(lambda counts: fitted(loss, truth, counts)))(counts)
    assert found.success.all() and "stderr" in repr(found)
    for name, value in truth.items():
        covered = np.mean(np.abs(found.params[name] - value) <= found.stderr[name])
        assert abs(covered - 0.6827) < 0.03  # two standard deviations


@pytest.mark.parametrize("seed", range(5))
def test_a_redundant_column_spoils_only_its_own_parameters(precision, seed):
    x, rng = features(seed)
    exact = errors_of(x[:, :4])
    x[:, 4] = 3 * x[:, 0] / UNITS[0] - x[:, 1] / UNITS[1]
    found = at_least_squares(x, rng.normal(size=200))
    assert np.isinf(found.stderr[np.array([0, 1, 4])]).all() and "do not determine" in str(found)
    np.testing.assert_allclose(found.stderr[2:4], exact[2:], rtol=1e-4)
    assert np.isnan(found.correlation[0]).all() and np.isfinite(found.matrix[2:4, 2:4]).all()


def test_a_singular_matrix_is_flat_whichever_way_it_rounds(precision):
    for seed in range(20):
        x, _ = features(seed)
        exact = errors_of(x[:, :4])
        x[:, 4] = x[:, 0] / UNITS[0] + x[:, 1] / UNITS[1]
        found = gose.covariance(quadratic, jnp.zeros(5), args=(x.T @ x,))
        assert np.isinf(found.stderr[np.array([0, 1, 4])]).all()
        np.testing.assert_allclose(found.stderr[2:4], exact[2:], rtol=1e-3)


@pytest.mark.slow
def test_a_product_an_unused_and_a_cancelling_parameter_are_undetermined(precision):
    def loss(p, x, y):
        line = p[0] * p[1] * x[:, 0] + p[2] * x[:, 1]
        shifted = jax.nn.log_softmax(jnp.stack([line, 0 * line]) + p[4], axis=0)
        return -jnp.sum(y * shifted[0] + (1 - y) * shifted[1])

    for seed in range(10):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(200, 2))
        y = 1.0 * (x.sum(axis=1) + rng.logistic(size=200) > 0)
        found = fitted(loss, jnp.array([1.0, 2, 0, 1, 1]), x, y)
        a, b, c = np.float64(found.params[:3])
        p = 1 / (1 + np.exp(-x @ [a * b, c]))
        assert np.isinf(np.delete(found.stderr, 2)).all()
        exact = errors_of(x * np.sqrt(p - p**2)[:, None])[1]
        np.testing.assert_allclose(found.stderr[2], exact, rtol=1e-4)


@pytest.mark.slow
def test_a_weight_that_runs_to_infinity_is_undetermined():
    x, rng = features(1)
    y = 1.0 * (rng.logistic(size=200) > 0)
    x[:, 4] = y * (np.arange(200) < 30)
    found, rest = fitted(logistic, jnp.zeros(5), x, y), x[x[:, 4] == 0, :4]
    p = 1 / (1 + np.exp(-rest @ found.params[:4]))
    assert np.isinf(found.stderr[4])
    np.testing.assert_allclose(found.stderr[:4], errors_of(rest * np.sqrt(p - p**2)[:, None]), 1e-4)


def test_the_others_are_conditional_on_a_held_parameter():
    x, rng = features(0)
    y = x @ (np.array([1, 1, -1, 1, 1]) / UNITS) + rng.normal(size=200)
    lower = jnp.array([-jnp.inf, -jnp.inf, 0, -jnp.inf, -jnp.inf])
    found = fitted(squares, jnp.zeros(5), x, y, lower=lower)
    assert found.success and np.isnan(found.stderr[2]) and "held by a bound" in str(found)
    np.testing.assert_allclose(np.delete(found.stderr, 2), errors_of(np.delete(x, 2, 1)), 1e-8)
    assert np.isnan(found.matrix[2]).all() and np.isnan(found.correlation[:, 2]).all()


def test_a_held_parameter_may_have_an_infinite_derivative():
    found = gose.covariance(lambda p: (p[0] - 1) ** 2 + jnp.sqrt(p[1]), jnp.eye(2)[0], lower=0)
    np.testing.assert_allclose(found.stderr, [0.5**0.5, np.nan], rtol=1e-6)


@pytest.mark.parametrize(
    ("loss", "says"),
    [(well, "saddle"), (lambda p: p[0] * p[1], "saddle"), (jnp.linalg.norm, "not finite")],
)
def test_without_a_minimum_there_are_no_numbers(loss, says):
    found = gose.covariance(loss, jnp.zeros(2))
    assert not found.success and says in str(found)
    assert all(np.isnan(x).all() for x in (found.stderr, found.matrix, found.correlation))


def test_a_point_off_the_minimum_says_how_far():
    found = gose.covariance(lambda x: (x / 2) ** 2, 10.0, scale=2)
    assert not found.success and "about 5 errors away" in str(found)
    np.testing.assert_allclose(found.stderr, 2)


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_float32_gives_a_polynomial_in_years_right_or_no_numbers(float32, degree):
    x = np.vander(np.arange(1990.0, 2025) / 2000, degree + 1)
    found = at_least_squares(x, np.random.default_rng(0).normal(size=35))
    if np.isfinite(found.stderr).any() or degree == 1:
        np.testing.assert_allclose(found.stderr, errors_of(x), rtol=0.02)
    else:
        assert "float32 cannot resolve" in " ".join(str(found).split())


def test_a_loss_that_cancels_its_own_hessian_is_unresolved(float32):
    hessian = jnp.array([[2.0, 1.1], [1.1, 3.0]])
    other = 1e6 * jnp.array([[1.3, 0.7], [0.7, 1.9]])

    def loss(p, other):
        return quadratic(p, hessian + other) - quadratic(p, other)

    found = gose.covariance(loss, jnp.zeros(2), args=(other,))
    assert not found.success and np.isnan(found.stderr).all() and "cannot resolve" in str(found)


@pytest.mark.slow
def test_a_loss_without_forward_mode():
    def loss(rate):
        return (odeint(lambda y, _: -rate * y, 1.0, jnp.arange(2.0))[1] - np.exp(-1)) ** 2

    np.testing.assert_allclose(gose.covariance(loss, 1.0, scale=2).stderr, np.e, rtol=1e-4)


def test_the_table_names_each_entry_in_the_order_of_the_matrix():
    params = {"b": jnp.zeros(2), "a": {"c": 0.0}}
    found = gose.covariance(
        lambda p: jnp.sum(p["b"] ** 2) + (p["a"]["c"] / 3) ** 2, params, scale=2
    )
    np.testing.assert_allclose(found.matrix, np.diag([9.0, 1, 1]), atol=1e-12)
    rows = [line.split() for line in str(found).splitlines()[1:]]
    assert rows == [["a.c", "0", "3"], ["b[0]", "0", "1"], ["b[1]", "0", "1"]]


@pytest.mark.parametrize(
    ("params", "options", "message"),
    [
        (np.zeros(2001), {}, "`params` has 2,001 entries"),
        (np.zeros(2, complex), {}, "`params` must be real"),
        (np.zeros(2), {"scale": -1}, "`scale`"),
        (np.zeros(2), {"lower": 1}, "`params`"),
    ],
)
def test_bad_input_is_named(params, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gose.covariance(well, params, **options)


@pytest.mark.parametrize("gap", [1e-3, 1e-4, 1e-5, 3e-6])
def test_errors_that_are_only_large_are_right_or_no_success(gap, float32):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        x, y = rng.normal(size=(40, 3)), rng.normal(size=40)
        x[:, 1] = x[:, 0] + gap * rng.normal(size=40)
        found = at_least_squares(x, y)
        assert not found.success or np.allclose(found.stderr, errors_of(x), rtol=0.05)
        assert found.success or gap < 1e-3


def test_a_product_never_has_finite_errors(precision):
    def loss(p, x, y):
        return jnp.sum((p[0] * p[1] * x[:, 0] + p[2] * x[:, 1] - y) ** 2) / 2

    for seed in range(30):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(40, 2))
        found = fitted(loss, jnp.array([1.0, 2, 0]), x, x.sum(axis=1) + rng.normal(size=40))
        assert found.success and np.isinf(found.stderr).tolist() == [True, True, False]
