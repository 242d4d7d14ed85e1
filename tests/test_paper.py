import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gose_jax as gose
from gose_jax import problems
from tests.support import centred_rows, dense_check, keys, noise, noisy_well

RHO, EPS_H = 6.0, 0.5
EPS = 0.99 * EPS_H**2 / (16 * RHO)


def cubic(x, tilt):
    """Its Hessian has Lipschitz constant RHO, and at zero is diag(−1.01·EPS_H, 1, 2)."""
    curvatures = jnp.array([-1.01 * EPS_H, 1, 2])
    return tilt @ x + curvatures @ x**2 / 2 + RHO / 6 * jnp.sum(x**3)


def cubic_rows(x, rows, tilt):
    return cubic(x, tilt) + 0.1 * jnp.mean(rows[:, 0] * x[0] ** 2)


@pytest.mark.parametrize("lemma", ["4.3", "5.5", "6.3"])
def test_one_fixed_step_escapes(lemma):
    def one_step(key, tilt):
        options = {"args": (tilt,), "eps": EPS, "eps_h": EPS_H, "escape": gose.fixed_step(RHO)}
        options |= {"key": key, "max_steps": 1}
        if lemma == "4.3":
            return gose.minimize(cubic, jnp.zeros(3), **options)
        if lemma == "5.5":
            return gose.minimize_stochastic(cubic_rows, jnp.zeros(3), noise, **options)
        return gose.minimize_finite_sum(cubic_rows, jnp.zeros(3), centred_rows(32), **options)

    tilts = np.random.default_rng(0).normal(size=(40, 3))
    tilts *= (0.49 if lemma == "5.5" else 0.99) * EPS / np.linalg.norm(tilts, axis=1, keepdims=True)
    tilts[:20] = 0  # exact saddles
    results = jax.lax.map(lambda inputs: one_step(*inputs), (keys(40), tilts))
    values, grads = jax.vmap(jax.value_and_grad(cubic))(results.params, tilts)
    assert (results.counts.escapes == 1).all()
    np.testing.assert_allclose(np.linalg.norm(results.params, axis=1), EPS_H / (2 * RHO))
    # C′ = C²/4 − C³/6 at C = 1/2, from the proof of Lemma 4.3.
    assert (values <= -(1 / 16 - 1 / 48) * EPS_H**3 / RHO**2).all()
    assert (np.linalg.norm(grads, axis=1) > EPS).all()


@pytest.mark.parametrize("d", [5, 10, 50])
@pytest.mark.slow
def test_the_octopus_takes_at_most_one_search_a_saddle(d):
    problem = problems.octopus(d)
    preset = gose.paper.deterministic(eps=1e-4, eps_h=0.5, L=35, rho=103)
    result = gose.minimize(problem.fun, problem.x0, args=problem.args, **preset)
    assert result.success and result.counts.searches <= d + 1
    np.testing.assert_allclose(np.abs(result.params), 4 * np.e, atol=1e-4)
    assert result.value == pytest.approx(-d * 139.870433)


def test_the_octopus_has_its_published_saddles():
    problem = problems.octopus(4)
    saddle = jnp.array([4 * np.e, -4 * np.e, 0, 0])
    assert problem.fun(saddle, *problem.args) == pytest.approx(problem.minimum / 2)
    assert dense_check(problem.fun, saddle, *problem.args) == pytest.approx((0, -2))


def test_the_finite_sum_preset():
    preset = gose.paper.finite_sum(eps=1e-4, eps_h=0.5, L=16, rho=30, n=32)
    result = gose.minimize_finite_sum(noisy_well, jnp.zeros(2), centred_rows(32), **preset)
    assert result.success
    np.testing.assert_allclose(np.abs(result.params), [0, 1], atol=1e-4)


@pytest.mark.filterwarnings("ignore:One-step escape")
@pytest.mark.parametrize(("eps_h", "sgd"), [(3.0, False), (0.1, True)])
@pytest.mark.slow
def test_the_stochastic_preset(eps_h, sgd):
    preset = gose.paper.stochastic(eps=0.018, eps_h=eps_h, L=16, rho=30, variance=0.002)
    epochs = preset["descent"].method
    assert (epochs.batch_size >= epochs.anchor_size) == sgd  # Remark 5.9

    def sample(key, size):
        return noise(key, size) / 10

    result = gose.minimize_stochastic(noisy_well, jnp.zeros(2), sample, **preset)
    assert result.success
    np.testing.assert_allclose(np.abs(result.params), [0, 1], atol=0.01)


def test_the_presets_hold_the_printed_constants():
    def step_of(descent):
        sgd = descent.method.optimiser.transform
        return -sgd.update(1.0, sgd.init(0.0))[0]

    assert gose.paper.deterministic(eps=1e-4, eps_h=1, L=3, rho=2, c1=5) == {
        "eps": 1e-4,
        "eps_h": 1,
        "descent": gose.guarded_agd(3, 2, alpha=0.01),
        "curvature": gose.lanczos(),
        "escape": gose.fixed_step(2, 5),
    }
    options = {"eps": 1e-2, "eps_h": 1, "L": 2, "rho": 2}
    finite = gose.paper.finite_sum(**options, n=1000)
    assert finite == gose.paper.finite_sum(**options, n=1000)
    assert finite["descent"].method.batch_size == 1
    assert step_of(finite["descent"]) == pytest.approx(1 / 200)
    descent = gose.paper.stochastic(**options, variance=1)["descent"]
    assert (descent.method.anchor_size, descent.method.batch_size) == (960_000, 1)
    assert step_of(descent) == pytest.approx(960_000 ** (-2 / 3) / 12)


def test_the_presets_warn_outside_the_proved_range():
    with pytest.warns(UserWarning, match="One-step escape is proved only"):
        gose.paper.deterministic(eps=1e-2, eps_h=0.1, L=1, rho=1)


def test_repeats_stop_at_the_first_certificate():
    def solve(key, repeats):
        descent = gose.scsg(sgd, batch_size=1)
        options = {"eps": 1e-2, "descent": descent, "max_steps": 8, "key": key, "repeats": repeats}
        return gose.minimize_finite_sum(noisy_well, jnp.ones(2) / 2, centred_rows(8), **options)

    sgd = optax.sgd(0.05)
    run = jax.jit(jax.vmap(solve, (0, None)))
    once, repeated = run(keys(60), 1), run(keys(60), gose.paper.repeats(1e-4))
    assert 1 / 3 <= once.success.mean() < 0.9 and repeated.success.all()
    np.testing.assert_array_equal(repeated.counts.steps > 8, ~once.success)
