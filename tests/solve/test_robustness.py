"""Two properties over a quick part of `experiments.robustness`, and one test for each kind of
ordinary problem that is easily given a wrong verdict.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import gose_jax as gose
from experiments.benchmarks.extra_problems import autoencoder, mixture
from experiments.robustness import families
from experiments.robustness.trial import Trial, excess, outcome, solve
from gose_jax import Status
from tests.support import keys

QUICK = [
    (families.regression, 12, True, "float32"),
    (families.collinear, 60, False, "float32"),
    (families.factorisation, 30, False, "float64"),
    (families.mixture, 5, False, "float32"),
    (families.peak, 4, False, "float64"),
]


def scaled(params, loss, factor, *args):
    return factor * loss(params, *args)


@pytest.mark.parametrize("kind", QUICK, ids=lambda kind: kind[0].__name__)
def test_a_certificate_is_final_and_units_change_nothing(kind):
    def run(case, factor):
        return solve(case._replace(loss=scaled, args=(case.loss, factor, *case.args)), kind[-1])

    for seed in range(6):
        case = Trial(*kind, seed).case()
        first = run(case, 1.0)
        assert outcome(case, first) == "solved", seed
        again = run(case._replace(start=first.params), 1.0)
        gain = families.value_at(case, first.params) - families.value_at(case, again.params)
        assert again.success and gain <= case.slack / 10, seed
        for factor in (2.0**-12, 2.0**12):
            other = run(case, factor)
            assert other.success and excess(case, other.params) <= 1, (seed, factor)


@pytest.mark.parametrize("lower", [None, 0.0])
def test_a_valley_among_parameters_in_tiny_units(lower):
    """No column gains alone, and from zeros the loss feels none of the small ones."""
    units = np.array([1e3, 1, 1e-4, 1e-6, 1e-7, 1e-8])
    for seed in range(12):
        rng = np.random.default_rng(seed)
        z = rng.normal(size=(80, 1)) + 0.2 * rng.normal(size=(80, 6))
        y = 1e4 * (100 + z @ rng.normal(size=6) + rng.normal(size=80))
        x, y = families.single((z + 100) * units), families.single(y)
        case = families.least_squares(x, y, bounded=lower is not None)
        assert outcome(case, solve(case, "float32")) == "solved", seed


def test_a_long_step_onto_the_bounds_is_no_stall():
    """Along the symmetry of a product, the model sees no harm in putting one factor at zero."""
    case = Trial(families.factorisation, 90, True, "float32", 309).case()
    assert outcome(case, solve(case, "float32")) == "solved"


def test_rounding_far_along_a_repeated_column_is_no_gain():
    for seed in (123, 166):
        case = Trial(families.collinear, 12, False, "float64", seed).case()
        assert outcome(case, solve(case, "float64")) == "solved", seed


def test_large_factors_of_a_tiny_matrix_start_again_nearer_zero():
    for seed in (71, 175):
        case = Trial(families.factorisation, 30, False, "float32", seed).case()
        result = solve(case, "float32")
        left = families.value_at(case, result.params) - case.best
        assert result.success and left < 1e-8 * np.mean(case.args[0] ** 2), seed


@pytest.mark.slow
def test_so_do_those_of_a_matrix_free_model():
    case = Trial(families.factorisation, 750, False, "float32", 1053).case()
    assert outcome(case, solve(case, "float32")) == "solved"


def test_an_intercept_whose_row_looks_as_large_as_the_others():
    """Beside 119 features near 100, its slope passes for rounding until the rows are even."""
    case = Trial(families.glm, 120, False, "float32", 1036).case()
    assert outcome(case, solve(case, "float32")) == "solved"


def test_an_exact_fit_with_more_weights_than_data():
    grid, rng = np.linspace(0, 1, 24), np.random.default_rng(1)

    def u(p, x):
        return jnp.tanh(p[0] * x + p[1]) @ p[2]

    def loss(p):
        second = jax.vmap(jax.grad(jax.grad(u, 1), 1), (None, 0))(p, grid)
        return jnp.mean((second + 9 * np.sin(3 * grid)) ** 2) + u(p, 0.0) ** 2

    result = gose.minimize(loss, rng.normal(size=(3, 16)))
    assert result.success and result.value < 1e-9 and "cut short" in str(result)
    assert result.counts.grads + result.counts.hvps < 20_000


def test_a_parameter_far_larger_than_its_range_of_interest():
    places = 266.4 + np.linspace(-0.3, 0.3, 60)

    def model(p):
        return p[0] * jnp.exp(-(((places - p[1]) / p[2]) ** 2) / 2)

    truth = np.array([30, 266.43, 0.05])
    result = gose.minimize(
        lambda p: jnp.sum((model(p) - model(truth)) ** 2), np.array([100, 266.38, 0.1])
    )
    assert result.success
    np.testing.assert_allclose(np.abs(result.params), truth, rtol=1e-8)


@pytest.mark.optimised
@pytest.mark.slow
def test_a_small_residual_is_no_exact_fit(float32):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(60, 2)) @ rng.normal(size=(2, 30)) + 1e-3 * rng.normal(size=(60, 30))
    start = tuple(0.1 * rng.normal(size=shape) for shape in ((60, 4), (4, 30)))
    for unit in (1.0, 1e4):
        data = np.float32(unit * matrix)
        result = gose.minimize(lambda p, m: jnp.sum((p[0] @ p[1] - m) ** 2), start, args=(data,))
        best = np.sum(np.linalg.svd(np.float64(data), compute_uv=False)[4:] ** 2)
        assert result.success and result.value == pytest.approx(best, rel=1e-3)


@pytest.mark.optimised
@pytest.mark.slow
def test_a_curved_valley_of_equal_minima(float32):
    """Beside its floor, an undamped step is far too long, and must teach the damping."""
    problem = autoencoder()
    rows = np.float64(problem.args[0])
    best = np.sum(np.linalg.svd(rows, compute_uv=False)[4:] ** 2) / (2 * len(rows))
    for key in keys(12):
        result = gose.minimize(problem.fun, problem.x0, args=problem.args, key=key)
        assert result.success and result.value == pytest.approx(best, rel=2e-5)


def polynomial_fit(years, degree):
    t = (years - years.mean()) / years.std()
    y = t**degree + t + 0.2 * np.random.default_rng(0).normal(size=years.size)
    return families.least_squares(
        *(np.float32(x).astype(float) for x in (np.vander(years, degree + 1), y))
    )


def test_a_valley_is_followed_or_refused():
    case = polynomial_fit(np.arange(1900.0, 2020), 2)
    assert outcome(case, solve(case, "float32")) == "solved"
    case = polynomial_fit(np.arange(1e7, 1e7 + 20), 1)
    result = solve(case, "float32")
    assert result.status == Status.INCONCLUSIVE and "Centre the data" in str(result)
    assert outcome(case, solve(case, "float64")) == "solved"


def test_float32_cannot_tell_a_calendar_cubic_from_a_redundant_column():
    """A combination of the other columns is within three ulps of the cubes: it is refused."""
    years = np.arange(1990.0, 2025)
    case = polynomial_fit(years, 3)
    cubes, others = case.args[0][:, 0], np.vander(years - 2007, 3)
    ulps = np.spacing(np.float32(cubes)).astype(float)
    # The quadratic that is nearest to the cubes in the worst entry, in ulps.
    sides = np.vstack([np.c_[sign * others / ulps[:, None], -np.ones(35)] for sign in (1, -1)])
    rest = (cubes - others @ np.linalg.lstsq(others, cubes)[0]) / ulps
    nearest = scipy.optimize.linprog([0, 0, 0, 1], sides, np.r_[rest, -rest], bounds=(None, None))
    assert nearest.fun < 3
    result = solve(case, "float32")
    printed = " ".join(str(result).split())
    assert result.status == Status.INCONCLUSIVE
    assert "too narrow" in printed and "Centre the data, or use float64" in printed
    assert outcome(case, solve(case, "float64")) == "solved"


@pytest.mark.parametrize(("family", "size"), [(families.regression, 60), (families.smoother, 5000)])
@pytest.mark.optimised
@pytest.mark.slow
def test_convex_fits_in_raw_units(family, size):
    for seed in range(6):
        case = Trial(family, size, False, "float32", seed).case()
        assert outcome(case, solve(case, "float32")) == "solved", seed


@pytest.mark.parametrize("upper", [0, np.inf])
def test_a_held_parameter_whose_derivative_is_infinite(upper):
    t = np.linspace(0.1, 6, 40)

    def loss(p):
        root = jnp.sqrt(p[2])
        return jnp.sum((p[0] * jnp.exp(-p[1] * t - root * t**0.5) - y) ** 2) + 1000 * root

    y = 7 * np.exp(-0.6 * t - 0.01 * t**2)
    best = scipy.optimize.curve_fit(lambda t, a, b: a * np.exp(-b * t), t, y, [7, 0.6])[0]
    result = gose.minimize(
        loss, np.array([1.0, 1, 0]), lower=0, upper=np.array([np.inf, np.inf, upper])
    )
    assert result.success
    np.testing.assert_allclose(result.params, [*best, 0], rtol=1e-5)


def test_a_saddle_in_tiny_units_beside_an_ordinary_parameter(float32):
    result = gose.minimize(lambda p: (p[0] - 1) ** 2 + ((1e-6 * p[1]) ** 2 - 1) ** 2, jnp.zeros(2))
    assert result.success and abs(result.params[1]) == pytest.approx(1e6, rel=1e-4)


def test_a_finder_that_is_passed_in_sees_tiny_units_too():
    def loss(p):
        return 1 + (p[0] - 1) ** 2 + ((1e-6 * p[1]) ** 2 - 1) ** 2

    result = gose.minimize(loss, jnp.array([1.0, 0]), curvature=gose.lanczos())
    assert result.success and result.value == pytest.approx(1)


def test_an_escape_that_fails_excuses_no_saddle():
    def loss(p):
        return 1e6 * p[0] ** 2 - (p[1] - 1) ** 2

    result = gose.minimize(loss, jnp.array([0.0, 1]), escape=gose.fixed_step(1e30))
    assert result.status == Status.SADDLE


def test_jitter_around_zero_is_no_guide_to_the_units():
    problem = mixture()
    clusters = problem.args[0].reshape(-1, 3, 2).mean(axis=0)
    starts = jax.vmap(problem.jittered)(keys(20))
    results = jax.lax.map(lambda x: gose.minimize(problem.fun, x, args=problem.args), starts)
    gaps = np.abs(results.params[:, :, None] - clusters.ravel()).min(axis=1).max(axis=1)
    assert results.success.all() and (gaps < 0.05).sum() >= 19
