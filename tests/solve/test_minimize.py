import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gose_jax as gose
from experiments.judge import least_eigenvalue
from gose_jax import problems
from gose_jax.core.counts import cost
from gose_jax.objective.scaling import PROBES
from tests.support import Tally, dense_check, keys, quadratic, rosenbrock, well, with_spectrum

SUITE = ["factorisation", "completion", "phase_retrieval", "network", "double_wells"]


@pytest.mark.parametrize("name", SUITE)
def test_suite_is_certified_from_its_saddle(name):
    problem = getattr(problems, name)()
    result = gose.minimize(problem.fun, problem.x0, args=problem.args, eps=1e-6, eps_h=1e-3)
    assert result.success and result.counts.escapes >= 1
    assert np.linalg.norm(jax.jit(jax.grad(problem.fun))(result.params, *problem.args)) <= 1e-6
    assert least_eigenvalue(problem, result.params) >= -1e-3
    if problem.minimum is not None:
        assert result.value == pytest.approx(problem.minimum, abs=1e-9)


@pytest.mark.parametrize("name", SUITE)
@pytest.mark.slow
def test_suite_in_float32_with_no_options_whatever_the_scale(name, float32):
    problem = getattr(problems, name)()

    def fun(x, factor, offset, *args):
        return factor * problem.fun(x, *args) + offset

    least = problem.minimum if problem.minimum is not None else {"completion": 2.93337}.get(name)
    for factor, offset in ((1.0, 0.0), (1e3, 0.0), (1.0, 1e5)):
        result = gose.minimize(fun, problem.x0, args=(factor, offset, *problem.args))
        assert result.success, (factor, offset, result)
        assert result.counts.steps < 1500  # noise at the rounding floor is no progress
        assert result.grad_norm <= result.eps and result.params.dtype == jnp.float32
        value = problem.fun(result.params, *problem.args)
        assert value < 0.64 if least is None else value == pytest.approx(least, abs=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"descent": optax.lbfgs()},
        {"descent": optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(20))},
        {"descent": gose.guarded_agd(), "curvature": gose.neon2(), "escape": gose.fixed_step(1e-2)},
    ],
    ids=["default", "zoom", "backtracking", "gradients only"],
)
def test_counts_agree_with_a_counter_inside_the_function(options):
    tally = Tally()

    def fun(p):
        return well(tally.watch(p), 1.3), p[1]

    result = gose.minimize(fun, jnp.array([1.0, 0.0]), has_aux=True, **options)
    jax.block_until_ready(result), jax.effects_barrier()
    assert result.success and result.counts.escapes == 1
    assert tally.calls == result.counts.values + result.counts.grads
    assert tally.products == result.counts.hvps


def test_a_convex_problem_searches_once_and_only_at_the_end():
    tally = Tally()
    solver = gose.Solver.deterministic(
        lambda x, hessian: quadratic(tally.watch(x), hessian),
        args=(with_spectrum(np.linspace(1, 50, 300)),),
    )
    state = solver.init(jnp.ones(300))
    while solver.result(state).grad_norm > 1e-6:
        state = solver.step(state)
    jax.effects_barrier()
    assert tally.products == 0 and solver.result(state).status == gose.Status.RUNNING
    result = solver.result(solver.run(state))
    jax.effects_barrier()
    assert result.success and result.counts.searches == 1 and result.counts.escapes == 0
    assert 0 < tally.products == result.counts.hvps
    assert result.min_curvature >= 1


def test_a_point_that_has_not_moved_is_balanced_once():
    """The recurrence needs one product on the identity, or two to see past its rounding."""
    tally = Tally()
    result = gose.minimize(lambda x: jnp.sum((tally.watch(x) - 1) ** 2), jnp.ones(80))
    jax.block_until_ready(result), jax.effects_barrier()
    assert result.success and PROBES < tally.products == result.counts.hvps <= PROBES + 2


def test_a_row_that_vanishes_in_the_last_step_hides_no_saddle():
    """Far from the origin that step is short beside the parameters. The minima have y = ±1."""

    def fun(z, centre):
        y, x = z[0], z[1:] - centre
        return 1e-12 * (x @ x + y**2 * jnp.mean(x**2) + 1e-7 * (y**4 / 2 - y**2))

    for centre in (1.0, 1e6):
        start = jnp.r_[0, jnp.full(79, centre - 1)]
        result = gose.minimize(fun, start, args=(centre,), descent=optax.sgd(0.1))
        assert result.success and abs(result.params[0]) == pytest.approx(1, abs=1e-3)


def test_counts_do_not_wrap(float32):
    counts = jax.jit(lambda n: cost(grads=n) * 3_000_001 + cost(grads=n) + cost(hvps=7))(2**31 - 1)
    assert (counts.grads, counts.hvps) == ((2**31 - 1) * 3_000_002, 7)
    assert counts.since(cost(grads=2**31 - 1) * 5).grads == (2**31 - 1) * 2_999_997


def test_history_progress_and_printing(capsys):
    result = gose.minimize(well, jnp.array([3.0, 0.0]), args=(2.0,), history=40, progress=True)
    jax.block_until_ready(result), jax.effects_barrier()
    history, rows = result.history, result.counts.steps + 1
    np.testing.assert_allclose(history.value[:rows], well(history.params[:rows].T, 2.0), atol=1e-14)
    assert history.value[0] == 13 and np.isnan(history.value[rows:]).all()
    assert history.escaped.sum() == 1 and history.grad_norm[history.escaped.argmax() - 1] <= 1e-6
    assert history.calls[rows - 1] == result.counts.grads + result.counts.hvps
    bar = capsys.readouterr().err
    assert bar.startswith("\r[") and bar.endswith("\n") and "#] step" in bar and "certified" in bar
    assert str(result).startswith("CERTIFIED: ") and len(str(result).splitlines()) == 5


def test_without_progress_nothing_calls_back():
    assert "callback" not in str(jax.make_jaxpr(lambda x: gose.minimize(well, x))(jnp.zeros(2)))


def test_max_steps_bounds_the_run_and_needs_no_compilation():
    few = gose.minimize(rosenbrock, jnp.zeros(6), max_steps=3)
    assert few.status == gose.Status.MAX_STEPS and few.counts.steps == 3 and not few.success
    assert few.value < rosenbrock(jnp.zeros(6)) and "max_steps" in str(few)
    np.testing.assert_allclose(gose.minimize(rosenbrock, few.params).params, 1, atol=1e-5)


def test_a_diverging_optimiser_returns_its_best_point():
    result = gose.minimize(lambda x: x**4, 2.0, descent=optax.sgd(1.0))
    assert result.status == gose.Status.NON_FINITE and (result.params, result.value) == (2, 16)


def test_a_given_eps_is_never_widened_and_a_kink_is_no_rounding(float32):
    def fun(x, kink):
        return 1e6 * (x**2 - 2) ** 2 + kink * jnp.maximum(x - 1, 3 * (1 - x))

    given = gose.minimize(fun, 2.0, args=(0.0,), eps=1e-4)
    assert given.status == gose.Status.STALLED and given.eps == np.float32(1e-4)
    unset = gose.minimize(fun, 2.0, args=(0.0,))
    assert unset.success and unset.eps < 10 * 1.6e7 * np.spacing(np.float32(2**0.5))
    assert not gose.minimize(fun, 2.0, args=(1e8,)).success


def test_many_small_leaves_keep_their_structure():
    x0 = {f"w{i}": jnp.zeros((2, 1 + i % 2), "f4" if i % 3 else "f8") for i in range(18)}

    def fun(tree):
        return jnp.sum(
            (jnp.concatenate([tree[f"w{i}"].ravel() for i in range(18)]) ** 2 - targets) ** 2
        )

    targets = np.linspace(1, 2, 54)
    result = gose.minimize(fun, x0)
    assert result.success and fun(result.params) < 1e-8
    assert jax.tree.map(jax.typeof, result.params) == jax.tree.map(jax.typeof, x0)


def test_certify_gives_each_verdict():
    def verdict(x, y):
        return gose.certify(well, jnp.array([x, y]))

    saddle = verdict(0.0, 0.0)
    assert saddle.status == gose.Status.SADDLE and "direction" in str(saddle)
    assert np.linalg.norm(saddle.direction) == pytest.approx(1)
    assert saddle.direction**2 @ np.array([2, -4]) == pytest.approx(saddle.min_curvature)
    assert saddle.min_curvature <= -saddle.eps_h / 2
    assert verdict(0.0, 1e-8).direction[1] > 0 > verdict(0.0, -1e-8).direction[1]
    assert verdict(0.0, 1.0).success and not verdict(0.0, 1.0).direction.any()
    slope = verdict(1.0, 1.0)
    assert slope.status == gose.Status.NOT_STATIONARY and slope.min_curvature == pytest.approx(2)
    assert gose.certify(well, jnp.ones(2), eps=1e-6).counts.hvps == 0
    assert verdict(np.nan, 0.0).status == gose.Status.NON_FINITE


def test_a_gradient_whose_square_underflows_is_not_small(float32):
    result = gose.certify(lambda x: 1e-24 * jnp.sum(x**2), jnp.ones(2), eps=1e-26, eps_h=1e-26)
    assert not result.success


def test_one_coordinates_rounding_excuses_nothing_in_another(float32):
    def judge(slope):
        return gose.certify(stiff, jnp.array([1000.0001, 0.0]), args=(slope,)).status

    def stiff(p, slope):
        return 1e6 * (p[0] - 1000) ** 2 + slope * p[1] - p[1] ** 2

    assert judge(0.0) == gose.Status.SADDLE and judge(500.0) == gose.Status.NOT_STATIONARY


def test_traced_tolerances_out_of_range_certify_nothing():
    judge = jax.jit(lambda delta: gose.certify(well, jnp.array([0.0, 1.0]), delta=delta).success)
    assert judge(0.1) and not judge(1.5) and not judge(0.0)


def test_any_key_is_accepted_and_keys_matter():
    def end(key):
        return gose.minimize(well, jnp.zeros(2), key=key).params

    np.testing.assert_array_equal(end(jax.random.key(3)), end(jax.random.PRNGKey(3)))
    assert {round(float(end(key)[1])) for key in keys(12)} == {-1, 1}
    assert dense_check(well, end(jax.random.key(0, impl="rbg")))[1] == pytest.approx(2)


@pytest.mark.parametrize(
    ("d", "rows", "pairs"), [(300, 0, 20), (300, 24, 12), (300, 500, 50), (5000, 0, 6)]
)
def test_the_default_memory_follows_the_data(d, rows, pairs):
    """It shapes the saved state, so these figures are a promise."""

    def shapes(**options):
        solver = gose.Solver.deterministic(
            lambda x, data: jnp.sum((data @ x) ** 2), args=(jnp.ones((rows, d)),), **options
        )
        return jax.eval_shape(solver.init, jnp.ones(d))

    assert shapes() == shapes(descent=gose.lbfgs(memory=pairs))
