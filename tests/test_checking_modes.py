"""Every entry point, with all of JAX's checking modes on at once."""

import jax
import jax.numpy as jnp
import optax
import pytest

import gose_jax as gose
from tests.support import centred_rows, noise, noisy_well, train, well


def stepped(x):
    solver = gose.Solver.deterministic(well, eps=1e-4)
    state = jax.jit(solver.step)(jax.jit(solver.init)(x))
    return not solver.done(state) and solver.result(solver.run(state)).success


def wrapped(x):
    optimiser = gose.escape_saddles(optax.sgd(0.05))
    assert gose.last_verdict(optimiser.init(x)).status == gose.Status.RUNNING
    return gose.last_verdict(train(optimiser, well, x, steps=100)[1]).success


def differentiated(x):
    slope = jax.grad(lambda a: gose.minimize(well, x + 1, args=(a,), eps=1e-4).params[1])(4.0)
    return abs(slope) == pytest.approx(0.25, rel=1e-3)


def descended(x):
    descent = gose.lbfgs()
    updates, _ = descent.update(jax.grad(well)(x + 2), descent.init(x), x + 2, value_fn=well)
    return well(x + 2 + updates) < well(x + 2)


@pytest.mark.parametrize(
    "succeeds",
    [
        lambda x: "CERTIFIED" in str(gose.minimize(well, x, history=50, key=jax.random.key(1))),
        lambda x: gose.certify(well, x + 1, eps=1e-4).status == gose.Status.NOT_STATIONARY,
        lambda x: gose.minimize_finite_sum(noisy_well, x, centred_rows(32), eps=1e-4).success,
        lambda x: gose.minimize_stochastic(noisy_well, x, noise).success,
        lambda x: gose.covariance(well, x + jnp.arange(2.0)).success,
        stepped,
        wrapped,
        differentiated,
        descended,
    ],
    ids=["minimize", "certify", "rows", "stream", "errors", "Solver", "transform", "grad", "lbfgs"],
)
@pytest.mark.slow
def test_checking_modes(succeeds, float32):
    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.debug_nans(True),
        jax.debug_infs(True),
        jax.debug_key_reuse(True),
    ):
        assert succeeds(jnp.zeros(2))


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_without_jit_there_is_no_warning():
    with jax.disable_jit():
        assert gose.minimize(well, jnp.zeros(2)).success
