"""Plateaus are left or refused. Symmetries, unused parameters and limits at infinity succeed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import gose_jax as gose
from experiments.robustness import families, plateaus
from experiments.robustness.trial import Trial, outcome, solve
from gose_jax import Reason, Status


def rng(seed=1):
    return np.random.default_rng(seed)


def fit(model, t, truth, noise, start):
    """Our result, and the least sum of squares, which SciPy finds from the truth."""
    y = np.asarray(model(np.array(truth), t)) + noise * rng().normal(size=t.size)
    best = scipy.optimize.least_squares(lambda p: model(p, t) - y, truth, x_scale="jac")
    result = gose.minimize(lambda p: jnp.sum((model(p, t) - y) ** 2), np.array(start, float))
    return result, 2 * best.cost


@pytest.mark.parametrize("family", [plateaus.curve_from_ones, plateaus.curve_from_zeros])
def test_curves_in_raw_units_are_fitted(family):
    cases = [Trial(family, 3, False, "float64", seed).case() for seed in range(20)]
    outcomes = [outcome(case, solve(case, "float64")) for case in cases]
    assert "false" not in outcomes and outcomes.count("solved") >= 18


def test_a_saddle_of_higher_order_off_the_axes():
    """From zeros, this network first reaches a fit of rank 6 in 8, where no row is inert."""
    case = Trial(plateaus.deep_linear, 256, False, "float32", 1023).case()
    assert outcome(case, solve(case, "float32")) == "solved"


def test_a_descent_that_runs_off_along_a_valley_starts_afresh():
    def growth(p, t):
        return p[0] * (1 - jnp.exp(-p[1] * t)) ** 2

    result, best = fit(growth, np.linspace(0, 3, 40), [1.2, 1.5], 0.05, [0, 0])
    assert result.success and result.value == pytest.approx(best)


def peak(p, t):
    return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2)


def test_a_peak_that_starts_outside_the_data_is_found():
    for centre in (610, 635, 642, 670, 700):
        result, best = fit(peak, np.linspace(646, 666, 60), [10, 656, 2], 0.1, [1, centre, 1])
        assert result.success and result.value == pytest.approx(best), centre


@pytest.mark.parametrize(("centre", "seed"), [(670, 1), (642, 8), (642, 0), (644, 10), (640, 6)])
def test_a_peak_whose_tail_touches_the_data_ends_neither_on_noise_nor_at_infinity(centre, seed):
    t, truth = np.linspace(646, 666, 60), np.array([10.0, 656, 2])
    y = np.asarray(peak(truth, t)) + 0.1 * rng(seed).normal(size=60)
    best = 2 * scipy.optimize.least_squares(lambda p: np.asarray(peak(p, t)) - y, truth).cost
    start = np.array([1.0, centre, 1])
    result = gose.minimize(lambda p, y: jnp.sum((peak(p, t) - y) ** 2), start, args=(y,))
    assert result.success and result.value == pytest.approx(best)


def test_a_peak_with_no_width_has_lost_its_centre():
    case = Trial(plateaus.curve_from_zeros, 3, False, "float32", 284).case()
    assert outcome(case, solve(case, "float32")) in ("solved", "PLATEAU")


def test_a_lost_component_is_a_plateau_and_is_named():
    def loss(p, x):
        flat = jnp.concatenate([p["means"], p["log_widths"], p["logit"][None]])
        return len(x) * families.mixture_loss(flat, x)

    x = np.r_[rng(2).normal(265, 5, 120), rng(3).normal(300, 5, 150)]
    start = {"means": np.array([0.0, 1]), "log_widths": np.zeros(2), "logit": 0.0}
    result = gose.minimize(loss, start, args=(x,))
    assert result.value == pytest.approx(len(x) * (0.5 + np.log(x.std())))  # one Gaussian
    assert result.status == Status.PLATEAU and result.reason == Reason.PARAMETERS_LOST
    assert not result.success and result.lost["means"].tolist() == [True, False]
    (line,) = (line for line in str(result).splitlines() if line.startswith("  lost"))
    assert "means[0]" in line and "means[1]" not in line


@pytest.mark.parametrize("size", [4, 700])
def test_a_cubic_at_zero(size):
    result = gose.minimize(lambda x: jnp.sum(x**3 + x**4), jnp.zeros(size))
    assert result.success
    np.testing.assert_allclose(result.params, -0.75, rtol=1e-6)


def test_an_inflection_off_the_axes_and_one_approached_from_above():
    def loss(p, offset):
        u, v = p[0] + p[1], p[0] - p[1]
        return offset + u**3 + u**4 + v**2

    for offset in (0.0, 1.0):
        for start in ([0.0, 0], [0.01, 0.02], [1.0, 0.3]):
            result = gose.minimize(loss, np.array(start), args=(offset,))
            assert result.success and result.value == pytest.approx(offset - 27 / 256), start


@pytest.mark.parametrize(
    ("family", "size"), [(plateaus.tensor, 180), (plateaus.deep_linear, 36)], ids=["tensor", "net"]
)
def test_deep_models_leave_zeros(family, size):
    for seed in range(4):
        case = Trial(family, size, False, "float32", seed).case()
        assert outcome(case, solve(case, "float32")) == "solved", seed


def test_a_stiff_parameter_hides_no_other(float32):
    def loss(p, target):
        return 100 * (p[0] ** 2 - target) ** 2 + jnp.cosh(p[1] - 1)

    for target in (5e8, 3.3e8, 7.1e6):
        result = gose.minimize(loss, jnp.array([2e4, -5.0]), args=(target,))
        assert result.success and result.params[1] == pytest.approx(1, abs=0.01)


def test_limits_at_infinity_are_successes():
    y = 0.4 * rng(6).normal(size=25)

    def loss(p, power_law):
        variance = 1 + jnp.where(power_law, 1 / p[1] ** 2, jnp.exp(-p[1]))
        return jnp.sum((y - p[0]) ** 2 / variance + jnp.log(variance)) / 2

    for power_law in (False, True):
        result = gose.minimize(loss, jnp.ones(2), args=(np.array(power_law),))
        assert result.success and result.value == pytest.approx(12.5 * y.var())
        assert result.undetermined.tolist() == [False, True] and not result.lost.any()


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_symmetries_and_unused_parameters_print_one_line(dtype):
    shares = np.array([0.2, 0.3, 0.5])

    def loss(p):  # `shift` cancels only to rounding
        logits = p["logits"] + p["shift"]
        entropy = jnp.log(jnp.sum(jnp.exp(logits))) - shares @ logits
        return entropy + (p["a"] * p["b"] - 3) ** 2 + (p["c"] - 2) ** 2

    start = {"a": 1.0, "b": 1.0, "c": 0.0, "logits": np.zeros(3), "shift": 0.0, "unused": 0.0}
    with jax.enable_x64(dtype == "float64"):
        result = gose.minimize(loss, start)
    assert result.success and result.value == pytest.approx(-shares @ np.log(shares), rel=1e-5)
    assert str(result).splitlines()[1].split(None, 1) == [
        "undetermined",
        "a, b, logits, shift, unused",
    ]
    assert len(str(result).splitlines()) == 6


def test_the_result_reports_the_test_that_decided():
    matrix, y = rng().normal(size=(30, 4)) * [1e6, 1, 1, 1e-3], 1e5 * rng(2).normal(size=30)
    result = gose.minimize(lambda p: jnp.sum((matrix @ p - y) ** 2), jnp.zeros(4))
    assert result.reason in (Reason.NOTHING_TO_GAIN, Reason.GAIN_IS_ROUNDING)
    assert result.value - np.linalg.lstsq(matrix, y)[1][0] <= result.noise < 1e-13 * result.value
    assert 0 <= result.decrement <= result.noise and result.grad_norm <= result.eps
    assert "decrement" in str(result) and "(eps " not in str(result)

    given = gose.minimize(lambda p: jnp.sum((p - 1) ** 2), jnp.zeros(2), eps=1e-3)
    assert given.reason == Reason.GRADIENT_SMALL and given.decrement is None
    assert "(eps 0.001)" in str(given)


def test_the_decrement_is_what_newton_would_gain():
    matrix, x = np.array([[2.0, 1], [1, 3]]), np.array([3e-8, -1e-7])
    result = gose.certify(lambda p: p @ matrix @ p / 2, x)
    assert result.success and result.decrement == pytest.approx(x @ matrix @ x / 2, rel=1e-6, abs=0)


def test_a_stiff_parameter_makes_no_fit_look_exact():
    def loss(p):
        return 1e14 * (p[0] - 1) ** 2 + 1e6 * (p[2] - p[1] ** 2) ** 2 + (1 - p[1]) ** 2

    result = gose.minimize(loss, jnp.array([0, -1.2, 1.44]))
    assert result.success
    np.testing.assert_allclose(result.params, 1, atol=1e-3)


def test_a_parameter_that_sat_out_follows_those_that_moved():
    def loss(p):
        return 1e32 * (p[0] ** 2 - 2) ** 2 + (p[1] - 3) ** 4 + (p[2] - p[1]) ** 2

    result = gose.minimize(loss, jnp.array([2**0.5, 0, 0]))
    np.testing.assert_allclose(result.params[1:], 3, atol=0.01)


def test_a_fall_with_no_floor_beyond_a_plateau(float32):
    assert gose.minimize(lambda x: -(jax.nn.relu(x - 5) ** 4), 0.0).status == Status.UNBOUNDED


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(("size", "place"), [(1, 0), (4, 2), (60, 0)])
def test_an_inflection_that_the_descent_comes_down_to(size, place, x64):
    """The value there is zero, so the curvature is large beside any noise."""
    start = place + rng(0).uniform(0.1, 3, size)
    with jax.enable_x64(x64):
        result = gose.minimize(lambda x: jnp.sum((x - place) ** 3 + (x - place) ** 4), start)
    assert result.success and result.value == pytest.approx(-27 / 256 * size, rel=1e-5)


@pytest.mark.parametrize(
    ("family", "seed"),
    [
        (plateaus.curve_from_ones, 2033),
        (plateaus.curve_from_ones, 2068),
        (plateaus.curve_from_zeros, 1408),
        (plateaus.curve_from_zeros, 2065),
    ],
)
def test_a_curve_that_fits_one_point_or_only_the_mean(family, seed):
    case = Trial(family, 3, False, "float32", seed).case()
    assert outcome(case, solve(case, "float32")) in ("solved", "PLATEAU")
