"""The trust region's parts against SciPy and NumPy. They run on NumPy, so nothing compiles."""

import numpy as np
import pytest
import scipy.optimize

from gose_jax import Reason
from gose_jax.curvature.definiteness import Rounding, check_definite
from gose_jax.objective.noise import Iterate, estimate_noise
from gose_jax.objective.scaling import equilibrate
from gose_jax.trust_region import inert, newton
from gose_jax.trust_region.dense import DenseModel, minimise_in_ball
from gose_jax.trust_region.krylov import KrylovModel, steihaug
from gose_jax.trust_region.metric import metric
from gose_jax.trust_region.problem import Problem
from gose_jax.trust_region.subproblem import step_in_box
from tests.support import with_spectrum

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # NaN and overflow are handled
LIVE, EPS = np.True_, np.finfo(float).eps


def problem_of(fun, grad, hessian, start, dense=True, **bounds):
    def evaluate(x):
        x = problem.project(x)
        return Iterate(x, fun(x), grad(x))

    def masked(x, held):
        return hessian(x) * np.outer(~held, ~held)

    def linearise(x, held):
        return lambda v: (masked(x, held) @ v, abs(masked(x, held)) @ abs(v))

    def in_basis(x, held, basis, guess):
        return basis.T @ masked(x, held) @ basis, np.int32(x.size + 1)

    problem = Problem(
        value=lambda x: evaluate(x).value,
        evaluate=evaluate,
        linearise=linearise,
        hessian=in_basis if dense else None,
        start=start,
        start_value=fun(start),
        roundoff=float(np.finfo(start.dtype).eps),
        eps=1e-6,
        **bounds,
    )
    return problem


def quadratic(matrix, b, start, **options):
    parts = lambda x: x @ matrix @ x / 2 - b @ x, lambda x: matrix @ x - b, lambda x: matrix
    return problem_of(*parts, start, **options)


def solved(problem):
    return newton.minimise(problem, problem.evaluate(problem.start), LIVE)


@pytest.mark.parametrize("seed", range(20))
def test_the_dense_subproblem_against_slsqp(seed):
    rng = np.random.default_rng(seed)
    curvatures = 10 ** rng.uniform(-3, 1, 6) * (rng.random(6) > 0.2 * (seed % 2))
    slopes, radius = rng.normal(size=6), 10 ** rng.uniform(-1, 3)

    def model(u):
        return (slopes + curvatures * u * radius / 2) @ u

    ball = {"type": "ineq", "fun": lambda u: 1 - u @ u}
    best = scipy.optimize.minimize(model, np.zeros(6), constraints=ball, tol=1e-12)
    s, interior = minimise_in_ball(curvatures, slopes, np.float64(radius))
    assert np.linalg.norm(s) <= 1.002 * radius and interior == (np.linalg.norm(s) < 0.999 * radius)
    assert model(s / radius) == pytest.approx(best.fun, rel=2e-3)


def truncated(matrix, b, radius):
    return steihaug(lambda p: matrix @ p, b, np.float64(radius), lambda s: s.cg.square > 1e-24)


@pytest.mark.parametrize("radius", [0.01, 0.3, 1.5, 100])
def test_steihaug_follows_the_krylov_minimisers_to_the_boundary(radius):
    matrix, b = with_spectrum(np.geomspace(0.05, 10, 7)), np.full(7, 7**-0.5)
    path, powers = [np.zeros(7)], [b]
    while len(powers) <= 7 and np.linalg.norm(path[-1]) < radius:
        basis = np.linalg.qr(np.transpose(powers))[0]
        path.append(basis @ np.linalg.solve(basis.T @ matrix @ basis, b @ basis))
        powers.append(matrix @ basis[:, -1])
    expected, leg = path[-1], path[-1] - path[-2]
    if outside := np.linalg.norm(expected) > radius:
        share = scipy.optimize.brentq(lambda t: np.linalg.norm(path[-2] + t * leg) - radius, 0, 1)
        expected = path[-2] + share * leg
    found = truncated(matrix, b, radius)
    np.testing.assert_allclose(found.cg.solution, expected, atol=1e-9)
    assert found.interior != outside
    assert found.gain == pytest.approx(b @ expected - expected @ matrix @ expected / 2)


def test_steihaug_stops_at_negative_curvature_and_still_gains():
    matrix, b = with_spectrum(np.array([-1.0, 1, 2, 3])), np.full(4, 0.5)
    found = truncated(matrix, b, 1e3)
    z = found.cg.solution
    assert found.cg.negative and found.cg.direction @ matrix @ found.cg.direction < 0
    assert 0 < found.gain == pytest.approx(b @ z - z @ matrix @ z / 2)


@pytest.mark.parametrize("model", [DenseModel, KrylovModel])
@pytest.mark.parametrize("seed", range(5))
def test_a_step_stays_in_the_box_and_predicts_its_own_reduction(model, seed):
    rng, box = np.random.default_rng(seed), {"lower": np.zeros(8), "upper": np.ones(8)}
    matrix, start = with_spectrum(np.linspace(1, 9, 8), seed), np.clip(rng.normal(size=8), 0, 1)
    problem = quadratic(matrix, 5 * rng.normal(size=8), start, dense=model is DenseModel, **box)
    at = problem.evaluate(start)
    built = model(problem, at, problem.held(at), model.blank_memory(start), LIVE)
    step, end = step_in_box(problem, built, at, ~problem.held(at), np.float64(3), 0.0, LIVE)
    assert ((end >= 0) & (end <= 1)).all()
    assert step.predicted == pytest.approx(at.value - problem.value(end))


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize("seed", range(5))
def test_bounded_least_squares_in_raw_units_against_bvls(dense, seed):
    rng, box = np.random.default_rng(seed), {"lower": np.zeros(10), "upper": np.full(10, 0.2)}
    a, y = rng.normal(size=(30, 10)) * np.logspace(-2, 3, 10), rng.normal(size=30)
    end = solved(quadratic(a.T @ a, a.T @ y, np.full(10, 0.1), dense=dense, **box))
    exact = scipy.optimize.lsq_linear(a, y, (0, 0.2), method="bvls", tol=1e-14)
    assert end.reason in (Reason.NOTHING_TO_GAIN, Reason.GAIN_IS_ROUNDING)
    np.testing.assert_allclose(end.at.x, exact.x, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("dense", [True, False])
def test_the_loop_solves_rosenbrock(dense):
    parts = scipy.optimize.rosen, scipy.optimize.rosen_der, scipy.optimize.rosen_hess
    end = solved(problem_of(*parts, np.array([-1.2, 1]), dense))
    assert end.exact_fit and not end.inert.any() and end.work.grads < 100
    np.testing.assert_allclose(end.at.x, 1, atol=1e-10)


def test_a_kink_is_a_stall():
    parts = (
        lambda x: 1 + abs(x[0] - 0.3) + x[1] ** 2,
        lambda x: np.array([1 if x[0] >= 0.3 else -1, 2 * x[1]]),
        lambda x: np.diag([0.0, 2]),
    )
    assert solved(problem_of(*parts, np.ones(2))).reason in (
        Reason.NO_STEP_HELPS,
        Reason.NEWTON_TOO_SLOW,
    )


def test_a_scan_leaves_a_cubic_and_passes_over_an_unused_parameter():
    parts = (
        lambda x: x[0] ** 3 + x[0] ** 4,
        lambda x: np.array([3 * x[0] ** 2 + 4 * x[0] ** 3, 0]),
        lambda x: np.diag([6 * x[0] + 12 * x[0] ** 2, 0]),
    )
    problem = problem_of(*parts, np.zeros(2))
    end = solved(problem)
    found = inert.scan_all(problem, end, np.False_, np.False_, LIVE)
    assert end.inert.all() and -1 < found.x[0] < 0 and found.value < 0 and not found.lost.any()


def test_the_metric_is_the_diagonal_above_its_floor():
    problem = quadratic(np.eye(4), np.zeros(4), np.array([0, 0, 10.0, 0]))
    at, rows = Iterate(np.array([0, 0, 1, 5.0]), np.float64(-2), None), np.array([7, 1e-3, 0, 0])
    np.testing.assert_allclose(metric(problem, at, rows, False), [7, 2, 2 / 100, 2 / 25])
    np.testing.assert_allclose(metric(problem, at, rows, True), [7, 1e-3, 2 / 100, 2 / 25])


def test_equilibration_undoes_any_units():
    units = np.logspace(-6, 6, 40)
    matrix = units[:, None] * with_spectrum(np.linspace(1, 3, 40)) * units
    found = equilibrate(lambda v: (matrix @ v, abs(matrix @ v)), np.ones(40), EPS, 1e3, LIVE)
    assert np.linalg.cond(matrix / np.sqrt(np.outer(found.sizes, found.sizes))) < 50
    assert found.accuracy < 100 * EPS


@pytest.mark.parametrize("level", [1e-12, 1e-6])
def test_the_noise_estimate_finds_a_known_noise_under_a_slope_and_a_kink(level):
    rng = np.random.default_rng(0)

    def evaluate(x):
        value = 1e3 * abs(x).sum() + 1e6 * x @ x + level * rng.normal()
        return Iterate(x, value, 1e3 * np.sign(x) + 2e6 * x)

    at = evaluate(np.zeros(3))
    found = [estimate_noise(evaluate, at, np.full(3, 1e-5)).value for _ in range(50)]
    assert level < min(found) and max(found) < 30 * level


def test_the_noise_estimate_leaves_out_what_does_not_move():
    def evaluate(x):
        stiff = np.float32(x[0]) ** 2 - np.float32(5e8)
        return Iterate(
            x, 100.0 * float(stiff) ** 2 + x[1] ** 2, np.array([400 * stiff * x[0], 2 * x[1]])
        )

    at = evaluate(np.array([5e8**0.5, 1]))
    assert estimate_noise(evaluate, at, 1e-7 * at.x).value > 1e4
    assert estimate_noise(evaluate, at, np.array([0, 1e-7])).value < 1e-6


@pytest.mark.parametrize("lowest", [-0.01, 0.01])
@pytest.mark.parametrize("accuracy", [None, 4 * EPS])
def test_the_test_of_definiteness_against_the_spectrum(lowest, accuracy):
    matrix, rng = (
        with_spectrum(np.append(lowest, np.linspace(0.02, 5, 59))),
        np.random.default_rng(0),
    )
    for b in rng.normal(size=(20, 60)):
        errors, b = Rounding(EPS, accuracy, 0.0), b / np.linalg.norm(b)
        found = check_definite(
            lambda p: matrix @ p, b, -0.001, 0.001, 1e-5, 1000, errors, lambda cg, e: e / cg.length
        )
        assert found.certified == (lowest > 0) and found.cg.negative == (lowest < 0)
        assert lowest - 1e-12 <= found.least and found.cg.products <= 62
