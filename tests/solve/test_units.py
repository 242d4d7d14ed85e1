"""With no options, CERTIFIED means solved, in whatever units the problem comes."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import gose_jax as gose
from gose_jax import Status, problems
from tests.support import quadratic, rosenbrock, well, with_spectrum


@pytest.fixture(params=["float64", "float32"])
def precision(request):
    if request.param == "float32":
        request.getfixturevalue("float32")
    return np.finfo(request.param)


def rng():
    return np.random.default_rng(0)


def test_a_faint_spectral_line(precision):
    wavelengths, truth = np.linspace(654, 659, 80), np.array([3e-9, 656.3, 0.4])

    def line(p):
        return p[0] * jnp.exp(-(((wavelengths - p[1]) / p[2]) ** 2) / 2)

    seen = line(truth)
    result = gose.minimize(lambda p: jnp.sum((line(p) - seen) ** 2), np.array([2e-9, 656.7, 0.7]))
    assert result.success and not result.undetermined.any()
    np.testing.assert_allclose(np.abs(result.params), truth, rtol=1e3 * precision.eps)


def test_the_mean_of_huge_readings(precision):
    readings = 4e14 + 8e13 * rng().normal(size=60)
    result = gose.minimize(lambda c: jnp.sum(((c - readings) / 8e13) ** 2), 1e14)
    assert result.success and result.params == pytest.approx(
        readings.mean(), rel=10 * float(precision.eps)
    )


def test_a_decay_in_raw_seconds(precision):
    t = np.linspace(0, 1e16, 25)
    counts = 4000 + 2500 * np.exp(-3e-16 * t) + 30 * rng().normal(size=25)

    def residuals(p, exp=jnp.exp):
        return (p[0] + p[1] * exp(-p[2] * t) - counts) / 30

    start = np.array([3500, 3000, 2e-16])
    best = 2 * scipy.optimize.least_squares(lambda q: residuals(q * start, np.exp), np.ones(3)).cost
    result = gose.minimize(lambda p: jnp.sum(residuals(p) ** 2), start)
    assert result.success or precision.bits == 32  # which cannot square this gradient
    assert not result.success or result.value == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("others", [0, 100])
def test_a_stiff_coordinate_excuses_no_other(others, float32):
    def fun(p, factor):
        return factor * (100 * (p[0] ** 2 - 2e6) ** 2 + jnp.sum((p[1:] - 1) ** 2))

    for factor in (1.0, 1e-12):
        result = gose.minimize(fun, np.append(1000, np.full(others + 1, -5.0)), args=(factor,))
        assert result.success
        np.testing.assert_allclose(result.params[1:], 1, atol=1e-4)


def test_a_gradient_that_a_step_would_cure_is_not_rounding(float32):
    assert gose.certify(lambda x: (x - 1e5) ** 4, 100003.0, eps=1).status == Status.NOT_STATIONARY
    assert gose.certify(lambda x: 1 + (x - 1e5) ** 4, 100003.0).status == Status.NOT_STATIONARY


@pytest.mark.parametrize("finite_sum", [False, True])
@pytest.mark.optimised
@pytest.mark.slow
def test_the_faint_saddle_of_a_mean_over_many_ratings(finite_sum, float32):
    r = rng()
    users, items = r.integers(3000, size=300_000), r.integers(1000, size=300_000)
    ratings = np.sum(r.normal(size=(3000, 2))[users] * r.normal(size=(1000, 2))[items], axis=1)

    def loss(p, rows):
        return jnp.mean((jnp.sum(p[0][rows[0]] * p[1][rows[1]], axis=1) - rows[2]) ** 2)

    x0, data = (jnp.zeros((3000, 2)), jnp.zeros((1000, 2))), (users, items, ratings)
    if finite_sum:
        result = gose.minimize_finite_sum(loss, x0, data)
    else:
        result = gose.minimize(loss, x0, args=(data,))
    assert result.success and result.value < 1e-8 and "undetermined" in str(result)


def test_a_start_that_dwarfs_the_minimum(precision):
    for factor in (1e-9, 1e-25):
        result = gose.minimize(
            lambda x, c: c * jnp.cosh(x - 1), 40.0 * precision.bits / 32, args=(factor,)
        )
        assert result.success and result.params == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(
    "name", ["factorisation", "completion", "phase_retrieval", "network", "double_wells"]
)
@pytest.mark.slow
@pytest.mark.optimised
def test_the_suite_in_other_units(name, precision):
    problem = getattr(problems, name)()

    def fun(x, factor, *args):
        return factor * problem.fun(x, *args)

    least = problem.minimum if problem.minimum is not None else {"completion": 2.93337}.get(name)
    for factor in (1e-9, 1e9):
        result = gose.minimize(fun, problem.x0, args=(factor, *problem.args))
        assert result.success, (factor, result)
        value = result.value / factor
        assert value < 0.64 if least is None else value == pytest.approx(least, abs=1e-5)


def powell(x):
    stiff = (x[0] + 10 * x[1]) ** 2 + 5 * (x[2] - x[3]) ** 2
    return stiff + (x[1] - 2 * x[2]) ** 4 + 10 * (x[0] - x[3]) ** 4


DEGENERATE = [
    lambda x: 0 * x[0],
    lambda x: jnp.sum(x**4),
    lambda x: jnp.sum((x - 1) ** 4),
    lambda x: x @ x,
    lambda x: (x @ x - 1) ** 2,
    lambda x: (x[0] * x[1] - 3) ** 2,
    lambda x: (x[0] * x[1]) ** 2,
    lambda x: (x[0] - 2) ** 2,
    powell,
]


def test_degenerate_minima_stay_certified(precision):
    def fun(x, kind):
        return jax.lax.switch(kind, DEGENERATE, x)

    usual = 1e-6 if precision.bits == 64 else 1e-4
    for kind in range(len(DEGENERATE)):
        for start in ([3.0, -1, 0, 1], [0.0, 0, 0, 0], [1.0, 1, 1, 1], [0.7, 2, -0.3, 1e-3]):
            result = gose.minimize(fun, np.array(start), args=(kind,))
            assert result.success and result.value < 1e-9, (kind, start, result)
            assert (result.eps, result.eps_h) == pytest.approx((usual, usual**0.5))
            assert kind not in (0, 4, 5, 7) or result.undetermined.any(), (kind, start, result)
            assert kind != 3 or not result.undetermined.any()


def logistic_growth(p, factor, units, t, y):
    height, rate, middle = p * units
    return factor * jnp.sum((height / (1 + jnp.exp(-rate * (t - middle))) - y) ** 2)


def regression(p, factor, units, features, y):
    return factor * jnp.sum(jnp.logaddexp(0, -y * (features @ (p * units))))


@pytest.mark.parametrize("d", [3, 30, 250])
@settings(derandomize=True, deadline=None, max_examples=12, database=None)
@given(seed=st.integers(0, 2**16), power=st.floats(-12, 12), spread=st.sampled_from([0, 6]))
@pytest.mark.slow
def test_units_do_not_change_the_answer(d, seed, power, spread):
    r = np.random.default_rng(seed)
    if d == 3:
        t = np.linspace(0, 10, 30)
        y = 5 / (1 + np.exp(4 - t)) + 0.1 * r.normal(size=30)
        fun, start, data = logistic_growth, np.array([4, 0.7, 5]), (t, y)
    else:
        fun, start = regression, np.zeros(d)
        data = r.normal(size=(4 * d, d)), r.choice([-1.0, 1.0], 4 * d)
    units = 10 ** r.uniform(-spread, spread, d)
    plain = gose.minimize(fun, start, args=(1.0, np.ones(d), *data))
    scaled = gose.minimize(fun, start / units, args=(10**power, units, *data))
    assert plain.success and scaled.success and not scaled.undetermined.any(), scaled
    assert np.linalg.norm(jax.grad(fun)(plain.params, 1.0, np.ones(d), *data)) <= 1e-6
    np.testing.assert_allclose(scaled.params * units, plain.params, rtol=1e-5, atol=1e-6)
    if d <= 30:
        judged = gose.certify(
            fun, scaled.params, args=(10**power, units, *data), eps=scaled.eps, eps_h=scaled.eps_h
        )
        assert judged.success


def likelihoods():
    """Each is a loss, a start, and the true parameters, which set the reference's units."""
    r = rng()
    features = np.c_[np.ones(2000), r.normal([0, 40, 5e4], [1, 15, 2e4], (2000, 3))]
    weights = np.array([0.3, 0.5, 0.03, -3e-5])
    labels = r.random(2000) < 1 / (1 + np.exp(-features @ weights))
    events = r.poisson(np.exp(features @ weights))
    returns, variance = [], 1e-4
    for shock in r.normal(size=1000):
        returns.append(variance**0.5 * shock)
        variance = 5e-6 + 0.1 * returns[-1] ** 2 + 0.85 * variance
    returns, mass = np.array(returns), np.linspace(100, 160, 60)

    def garch(p):
        def step(variance, x):
            return p[0] + p[1] * x**2 + p[2] * variance, jnp.log(variance) + x**2 / variance

        return jnp.sum(jax.lax.scan(step, jnp.asarray(returns.var(), p.dtype), returns)[1]) / 2

    def expected(p, exp=jnp.exp):
        peak = exp(-(((mass - p[1]) / p[2]) ** 2) / 2) / (2.5066 * p[2])
        return p[0] * peak + p[3] * p[4] * exp(-p[4] * (mass - 100))

    yields = np.array([5e3, 125, 2, 2e5, 0.03])
    binned = r.poisson(expected(yields, np.exp))
    return {
        "logistic": (
            lambda p: optax.sigmoid_binary_cross_entropy(features @ p, labels).sum(),
            np.zeros(4),
            weights,
        ),
        "poisson": (
            lambda p: jnp.sum(jnp.exp(features @ p) - events * (features @ p)),
            np.zeros(4),
            weights,
        ),
        "garch": (garch, np.array([1e-5, 0.05, 0.8]), np.array([5e-6, 0.1, 0.85])),
        "peak": (
            lambda p: jnp.sum(expected(p) - binned * jnp.log(expected(p))),
            np.array([2e3, 124, 3, 1e5, 0.02]),
            yields,
        ),
    }


@pytest.mark.parametrize("name", ["logistic", "poisson", "garch", "peak"])
@pytest.mark.slow
def test_likelihoods_on_raw_features(name, request):
    fun, start, truth = likelihoods()[name]
    in_units = jax.jit(lambda q: fun(q * truth))
    derivatives = {"jac": jax.jit(jax.grad(in_units)), "hess": jax.jit(jax.hessian(in_units))}
    best = scipy.optimize.minimize(
        in_units, np.ones_like(truth), method="trust-exact", **derivatives
    )
    errors = np.abs(truth) * np.diag(np.linalg.inv(derivatives["hess"](best.x))) ** 0.5
    for share_of_error in (1e-4, 2e-2):
        result = gose.minimize(likelihoods()[name][0], start)
        assert result.success and not result.undetermined.any(), result
        assert (np.abs(np.float64(result.params) - best.x * truth) < share_of_error * errors).all()
        request.getfixturevalue("float32")
    assert result.params.dtype == jnp.float32


@pytest.mark.parametrize("d", [4, 300])
def test_given_tolerances_and_bad_scaling(d):
    units = np.logspace(-7, 3, d)
    hessian = with_spectrum(np.linspace(1, 3, d))
    result = gose.minimize(lambda x: quadratic(units * x - 1, hessian), jnp.zeros(d), eps=1e-9)
    assert result.success and (result.eps, result.eps_h) == (1e-9, 1e-9**0.5)
    assert np.linalg.norm(units * (hessian @ (units * result.params - 1))) <= 1e-9


def test_a_small_problem_reports_its_true_least_eigenvalue():
    for lowest in (-2.0, 1e-5, 0.3):
        hessian = with_spectrum(np.array([lowest, 1, 1, 2, 5, 90]))
        result = gose.certify(quadratic, jnp.zeros(6), args=(hessian,))
        assert result.min_curvature == pytest.approx(lowest, rel=1e-7)
    graded = np.array([[1e20, 1], [1, 2e-20]])  # its determinant is 1
    result = gose.minimize(quadratic, jnp.zeros(2), args=(graded,))
    assert result.success and result.min_curvature == pytest.approx(1e-20, rel=1e-6, abs=0)


@pytest.mark.parametrize("options", [{}, {"eps": 1e-6, "curvature": gose.lanczos()}])
@pytest.mark.slow
def test_a_failed_escape_is_tried_the_other_way(options):
    def one_sided(x):
        return jnp.where(x >= 0, (x**2 - 1) ** 2, jnp.inf)

    keys = jax.random.split(jax.random.key(0), 16)
    results = jax.vmap(lambda key: gose.minimize(one_sided, 0.0, key=key, **options))(keys)
    assert results.success.all() and np.allclose(results.params, 1)
    assert set(results.counts.searches) == {2}


def test_a_widened_tolerance_is_printed_and_certify_accepts_it(float32):
    def fun(x):
        return 1e9 * ((x[0] * x[1] - 3.3) ** 2 + (x[0] * x[1] - 2.1) ** 2)

    result = gose.minimize(fun, jnp.array([1.0, 0.7]))
    assert result.success and result.params.prod() == pytest.approx(2.7)
    assert result.eps_h > 1e-2 and f"(eps_h {result.eps_h:.3g})" in str(result)
    assert result.undetermined.all()
    assert gose.certify(fun, result.params, eps=result.eps, eps_h=result.eps_h).success


def test_certify_says_when_there_is_more_to_gain():
    slope, saddle, least = (
        gose.certify(lambda p: 1e-9 * well(p), jnp.array(x)) for x in ([3.0, 1], [0.0, 0], [0.0, 1])
    )
    assert slope.status == Status.NOT_STATIONARY and "decrement      9e-09" in str(slope)
    assert saddle.status == Status.SADDLE
    assert least.success and len(str(least).splitlines()) == 5


def test_a_tiny_loss_makes_no_product_while_it_descends():
    solver = gose.Solver.deterministic(lambda x: 1e-11 * rosenbrock(x))
    result = solver.result(solver.run(solver.init(jnp.zeros(10)), steps=30))
    assert result.status == Status.RUNNING and result.value < 8e-11
    assert result.counts.hvps == solver.result(solver.init(jnp.zeros(10))).counts.hvps == 10 + 1


def test_a_kink_is_not_certified_in_any_units():
    def fun(p, factor):
        return factor * (10 * jnp.abs(p[0] - p[1] ** 2) + (p[1] - 3) ** 2)

    for factor in (1e-12, 1.0, 1e9):
        result = gose.minimize(fun, jnp.array([1.0, -1.0]), args=(factor,))
        assert not result.success or result.value < 1e-9 * factor


def test_a_last_step_is_not_refused_for_a_slope_that_is_noise():
    def solve(problem):
        hessian, b = problem
        return gose.minimize(lambda x: x @ hessian @ x / 2 - b @ x, 0 * b).success

    hessians = np.stack([with_spectrum(np.logspace(0, 10, 12), seed) for seed in range(100)])
    # Under 1 % still stall, and rounding decides which; with the slope test, about 10 % do.
    assert jax.lax.map(solve, (hessians, rng().normal(size=(100, 12)))).sum() >= 97


def test_a_faint_straight_slope_among_many_variables():
    result = gose.minimize(lambda p: p[:-1] @ p[:-1] + 1e-12 * p[-1], jnp.ones(700))
    assert result.status == Status.UNBOUNDED


def test_a_valley_that_float32_takes_for_flat(float32):
    times, trend = 1.7e9 + 60.0 * np.arange(50), 0.12 * np.arange(50)
    result = gose.minimize(lambda p: jnp.sum((p[0] + p[1] * times - trend) ** 2), jnp.zeros(2))
    assert result.value < 0.1 * np.sum((trend - trend.mean()) ** 2)


@pytest.mark.parametrize("name", ["factorisation", "double_wells"])
def test_an_offset_hides_no_saddle_among_many_variables(name, float32):
    """Beside 10⁵, no one parameter can gain much more than rounding."""
    problem = getattr(gose.problems, name)()
    for key in map(jax.random.key, range(3)):
        result = gose.minimize(lambda x: problem.fun(x, *problem.args) + 1e5, problem.x0, key=key)
        value = problem.fun(result.params, *problem.args)
        assert result.success and value == pytest.approx(problem.minimum, abs=1e-4)
