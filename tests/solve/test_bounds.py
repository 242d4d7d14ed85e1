import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import gose_jax as gose
from gose_jax import Status
from gose_jax.problems.suite import digits
from tests.support import centred_rows, keys, noise, train


def test_an_indefinite_hessian_on_the_boundary():
    def solve(key, upper):
        return gose.minimize(
            lambda p: p[0] ** 2 - p[1] ** 2, jnp.zeros(2), lower=-upper, upper=upper, key=key
        )

    uppers = jnp.array([1.0, 1, 1, 1, 1, 3, -1, np.nan])
    results = jax.vmap(solve)(keys(8), uppers)
    assert results.success[:6].all() and (results.status[6:] == Status.NON_FINITE).all()
    np.testing.assert_allclose(results.params[:6, 0], 0, atol=1e-9)
    np.testing.assert_array_equal(results.params[:6, 1], results.at_bound[:6, 1] * uppers[:6])
    assert set(results.at_bound[:6, 1].tolist()) == {-1, 1} and not results.at_bound[:6, 0].any()
    np.testing.assert_allclose(results.min_curvature[:6], 2)


@pytest.mark.filterwarnings("ignore:Maximum number of iterations")
@pytest.mark.optimised
@pytest.mark.slow
def test_non_negative_factorisation_from_zero():
    from sklearn.decomposition import NMF

    images = digits()[0]
    x0 = jnp.zeros((len(images), 10)), jnp.zeros((10, 64))
    runs = (NMF(10, init="random", random_state=seed).fit(images) for seed in range(10))
    best = min(run.reconstruction_err_ for run in runs) ** 2

    def local_minimum(key):
        result = gose.minimize(
            lambda p, x: jnp.sum((p[0] @ p[1] - x) ** 2), x0, args=(images,), lower=0, key=key
        )
        left, right = map(np.array, result.params)
        assert result.success and min(left.min(), right.min()) == 0
        polished = NMF(10, init="custom", tol=0).fit(images, W=left, H=right)
        assert polished.reconstruction_err_**2 > (1 - 1e-9) * result.value
        return result.value

    # Rounding decides which of many minima a run ends in, so each side has ten tries.
    assert any(local_minimum(jax.random.key(seed)) < 1.02 * best for seed in range(10))


def test_certify_on_a_corner():
    def judge(sign, x=(0.0, 0.0)):
        return gose.certify(product, np.array(x), args=(sign,), lower=0)

    def product(p, sign):
        return sign * p[0] * p[1]

    assert judge(1.0).success
    assert judge(-1.0).status == Status.SADDLE and (judge(-1.0).direction > 0).all()
    with pytest.raises(ValueError, match="`x` is below `lower`"):
        judge(1.0, (0.0, -1.0))


def test_a_start_outside_the_box_and_the_domain():
    result = gose.minimize(lambda x: x * jnp.log(x) + (x - 2) ** 2, 5.0, lower=1e-12, upper=1)
    assert result.success and (result.params, result.at_bound, result.grad_norm) == (1, 1, 0)
    assert "0 lower, 1 upper, of 1" in str(result)


@pytest.mark.slow
def test_a_variance_whose_estimate_is_zero(float32):
    effects, errors = np.array([1.0, 1.1, 0.9, 1.05]), np.array([0.5, 0.4, 0.6, 0.5])

    def fun(p):
        variances = errors**2 + p["variance"]
        return jnp.sum(jnp.log(variances) + (effects - p["mean"]) ** 2 / variances) + jnp.sqrt(
            p["root"]
        )

    lower = {"mean": None, "variance": 0, "root": 0}
    result = gose.minimize(fun, {"mean": 0.0, "variance": 1.0, "root": 0.3}, lower=lower)
    assert result.success and result.params["variance"] == result.params["root"] == 0
    assert result.at_bound == {"mean": 0, "variance": -1, "root": -1}
    assert result.params["mean"] == pytest.approx(np.average(effects, weights=errors**-2.0))


def test_derivatives_in_args_and_bounds():
    @jax.jit
    @jax.jacrev
    def slopes(inputs):
        def fun(x):
            return (x[0] - inputs[0]) ** 2 + (x[1] - 3 * x[0]) ** 2

        result = gose.minimize(fun, jnp.zeros(2), lower=0, upper=[inputs[1], np.inf])
        return jnp.append(result.params, result.value)

    np.testing.assert_allclose(slopes(jnp.array([2.0, 1])), [[0, 1], [0, 3], [2, -2]], atol=1e-9)
    np.testing.assert_allclose(slopes(jnp.array([2.0, 5])), [[1, 0], [3, 0], [0, 0]], atol=1e-9)


def least_on_the_cone(hessian, free, resting):
    """Resting variables are on lower bounds. Every eigenvector of every face is a candidate."""
    least = np.inf
    for chosen in itertools.product([False, True], repeat=resting.sum()):
        moves = free.copy()
        moves[resting] = chosen
        values, vectors = np.linalg.eigh(hessian[np.ix_(moves, moves)])
        for value, v in zip(values, vectors.T, strict=True):
            if (v[resting[moves]] >= 0).all() or (v[resting[moves]] <= 0).all():
                least = min(least, value)
    return least


@pytest.mark.parametrize("curvature", [None, gose.lanczos()])
@pytest.mark.slow
def test_verdicts_against_every_face(curvature):
    eps, eps_h, d, statuses = 1e-6, 1e-2, 6, []

    def fun(x, hessian, grad):
        return x @ hessian @ x / 2 + grad @ x

    for seed in range(300):
        rng = np.random.default_rng(seed)
        hessian = rng.normal(size=(d, d)) * rng.choice([0.01, 1])
        hessian = hessian + hessian.T + np.abs(hessian).max() * rng.uniform(0, 2) * np.eye(d)
        kind, flip = rng.choice(5, d, p=[0.15, 0.3, 0.25, 0.15, 0.15]), rng.choice([-1, 1], d)
        # Free, resting, barely pushed, pushed, and fixed; `flip` makes some bounds upper ones.
        grad = np.choose(kind, [0, 0, 0.3 * eps, 0.5, -2])
        ends = flip * np.array([np.where(kind == 0, -1.0, 0), np.where(kind == 4, 0, 1.0)])
        bounds = {"lower": ends.min(axis=0), "upper": ends.max(axis=0)}
        args = flip[:, None] * hessian * flip, flip * grad
        result = gose.certify(
            fun, np.zeros(d), args=args, eps=eps, eps_h=eps_h, curvature=curvature, **bounds
        )
        least = least_on_the_cone(hessian, kind == 0, (kind == 1) | (kind == 2))
        statuses.append(int(result.status))
        assert not result.success or least >= -eps_h, seed
        if result.status == Status.SADDLE:
            v = flip * np.asarray(result.direction)
            assert least <= v @ hessian @ v + 1e-12 <= -eps_h / 2, seed
            assert (v[kind > 0] >= 0).all() and not v[kind > 2].any(), seed
    assert min(statuses.count(Status.CERTIFIED), statuses.count(Status.SADDLE)) > 50
    assert statuses.count(Status.CERTIFIED) + statuses.count(Status.SADDLE) >= 0.95 * len(statuses)


@pytest.mark.parametrize("d", [40, 400])
def test_bounded_least_squares(d):
    rng = np.random.default_rng(d)
    matrix, y = rng.normal(size=(2 * d, d)) * np.logspace(-1, 1, d), rng.normal(size=2 * d)
    result = gose.minimize(lambda x: jnp.sum((matrix @ x - y) ** 2), np.ones(d), lower=0, upper=0.1)
    exact = scipy.optimize.lsq_linear(matrix, y, (0, 0.1), method="bvls", tol=1e-14)
    assert result.success
    np.testing.assert_allclose(result.params, exact.x, atol=1e-7)
    np.testing.assert_array_equal(result.at_bound, exact.active_mask)


LOWER, UPPER = np.array([0.3, 0, -1, 0.7]), np.array([2, 2, 0.1, 0.7])
SOLVERS = {
    "default": (gose.minimize, {}),
    "neon2, adam": (gose.minimize, {"curvature": gose.neon2(), "descent": optax.adam(0.05)}),
    "zoom": (gose.minimize, {"descent": optax.lbfgs(), "curvature": gose.lanczos(), "eps": 1e-6}),
    "shift_invert": (gose.minimize_finite_sum, {"curvature": gose.shift_invert(), "eps": 1e-5}),
    "neon2_svrg": (
        gose.minimize_finite_sum,
        {"curvature": gose.neon2_svrg(), "descent": optax.sgd(0.05), "eps": 1e-5},
    ),
    "samples": (gose.minimize_stochastic, {}),
    "oja": (gose.minimize_stochastic, {"curvature": gose.oja()}),
    "neon2_online": (gose.minimize_stochastic, {"curvature": gose.neon2_online()}),
}


def recording_loss(seen):
    """From zero it has a resting saddle, and its minimum is (0.3, 1, 0.1, 0.7)."""

    def loss(p, rows=None):
        jax.debug.callback(lambda p: seen.append(np.array(p)), p)
        shift = 0 if rows is None else 0.1 * jnp.mean(rows[:, 0])
        return (p[0] - shift) ** 2 + (p[1] ** 2 - 1) ** 2 + (p[2] - 1) ** 2 - p[3] ** 2

    return loss


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "default")) for n in SOLVERS]
)
def test_no_part_calls_the_loss_outside_the_box(name):
    seen, (solve, options) = [], SOLVERS[name]
    source = {gose.minimize: (), gose.minimize_finite_sum: (centred_rows(32),)}.get(solve, (noise,))
    result = solve(recording_loss(seen), jnp.zeros(4), *source, lower=LOWER, upper=UPPER, **options)
    jax.block_until_ready(result), jax.effects_barrier()
    assert result.success and result.at_bound.tolist() == [-1, 0, 1, -1], result
    assert result.params[1] == pytest.approx(1, abs=2e-3)
    assert (np.array(seen) >= LOWER).all() and (np.array(seen) <= UPPER).all()


@pytest.mark.parametrize("inner", [optax.sgd(0.05), optax.lbfgs()], ids=["sgd", "lbfgs"])
@pytest.mark.slow
def test_the_wrapper_lands_exactly_and_stays_inside(inner):
    seen, start = [], jnp.array([1.7, 0, -0.93, 0.7])
    optimiser = gose.escape_saddles(inner, lower=LOWER, upper=UPPER)
    end, state = jax.block_until_ready(train(optimiser, recording_loss(seen), start, steps=300))
    jax.effects_barrier()
    assert gose.last_verdict(state).success and end[1] == pytest.approx(1)
    assert end[::2].tolist() == [0.3, 0.1]
    assert (np.array(seen) >= LOWER).all() and (np.array(seen) <= UPPER).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lower": 1, "upper": {"a": 2, "z": None}}, r"`lower\['z'\]` bounds a complex leaf"),
        (
            {"lower": {"a": 1, "z": None}, "upper": {"a": [2, 0], "z": None}},
            r"`lower\['a'\]`.*above",
        ),
        ({"upper": {"a": np.nan, "z": None}}, r"`upper\['a'\]` must not be NaN"),
        ({"upper": {"a": np.ones(3), "z": None}}, r"`upper\['a'\]` has shape"),
        ({"upper": {"a": "one", "z": None}}, r"`upper\['a'\]` must be a real"),
        ({"lower": {"a": 0}}, "`lower` must be a prefix"),
        ({"lower": {"a": 0, "z": None}, "descent": gose.guarded_agd()}, "`descent` cannot keep"),
    ],
)
def test_bad_bounds(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gose.minimize(lambda p: 0.0, {"a": jnp.zeros(2), "z": 0j}, **options)


@pytest.mark.parametrize("unit", [1e-6, 1.0])
def test_a_push_that_the_value_cannot_feel_holds_nothing(unit):
    """At v = 0, u₁ presses v on its bound; but it is next to nothing, and u₂ leads down."""

    def fun(p):
        return jnp.sum((p[:2] * p[2] - unit * jnp.array([-1.0, 1.0])) ** 2)

    result = gose.minimize(fun, unit**0.5 * jnp.array([1e-14, 0, 0]), lower=0)
    assert result.success and result.value == pytest.approx(unit**2, rel=1e-9)
