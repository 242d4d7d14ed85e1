"""Past 50 variables the wrapper has a search of its own, and past 16 leaves it packs them."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gose_jax as gose
from gose_jax.problems.suite import digits
from tests.support import Tally, dense_check, keys, quadratic, train, with_spectrum


def one_well(p, units=1.0):
    """One way down, in the last of all the leaves' entries."""
    x = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(p)])
    return units * (jnp.sum(x[:-1] ** 2) + (x[-1] ** 2 - 1.3) ** 2)


def verdict_on(loss, x, key=None, **options):
    optimiser = gose.escape_saddles(optax.sgd(0.1), key=key, **options)
    updates, state = optimiser.update(jax.grad(loss)(x), optimiser.init(x), x, value_fn=loss)
    return gose.last_verdict(state), x + updates


@pytest.mark.parametrize(
    "start",
    [np.zeros(3), np.zeros(80), [np.zeros((2, 2))] * 20],
    ids=["few", "one leaf", "many leaves"],
)
def test_the_units_of_the_loss_change_nothing(float32, start):
    @jax.jit
    def run(units):
        optimiser = gose.escape_saddles(optax.sgd(0.05 / units))
        end, state = train(optimiser, lambda p: one_well(p, units), start, steps=400)
        return one_well(end), gose.last_verdict(state)

    for units in (1e-6, 1.0, 1e6):
        value, verdict = run(units)
        assert value < 1e-8 and verdict.counts.escapes == 1 and verdict.success


def test_given_tolerances_stay_absolute():
    verdict, end = verdict_on(lambda p: one_well(p, 1e-6), jnp.zeros(80), eps=1e-6)
    assert verdict.success and verdict.eps_h == 1e-3 and not end.any()


@pytest.mark.slow
def test_verdicts_agree_with_the_spectrum():
    @jax.jit
    def verdicts(hessian):
        def judge(key):
            return verdict_on(lambda x: quadratic(x, hessian), jnp.zeros(60), key, **tolerances)[0]

        return jax.vmap(judge)(keys(300))

    tolerances, rest = {"eps": 1e-6, "eps_h": 1.0, "delta": 0.01}, np.linspace(-0.45, 30, 59)
    assert verdicts(with_spectrum([-1.001, *rest])).success.mean() <= 0.02
    assert verdicts(with_spectrum([0, *np.abs(rest)])).success.all()


def test_a_branch_hides_no_saddle():
    def loss(p):  # at zero the ReLU's derivative is 0, so the Hessian is zero too
        return (jax.nn.relu(p[:40]) @ jax.nn.relu(p[40:]) - 1) ** 2

    verdict, end = verdict_on(loss, jnp.zeros(80))
    assert not verdict.success and loss(end) < 1


def test_counts_are_exact_and_the_end_is_a_minimum():
    tally, optimiser = Tally(), gose.escape_saddles(optax.sgd(0.05))
    end, state = train(optimiser, lambda p: one_well(tally.watch(p)), jnp.zeros(80), steps=500)
    verdict = gose.last_verdict(jax.block_until_ready(state))
    jax.effects_barrier()
    assert tally.products == verdict.counts.hvps
    assert tally.calls == verdict.counts.values + verdict.counts.grads
    grad_norm, lowest = dense_check(one_well, end)
    assert verdict.success and grad_norm <= verdict.eps and lowest > 0


@pytest.mark.optimised
@pytest.mark.slow
def test_an_autoencoder_leaves_zero_in_any_units(float32):
    images = jnp.asarray(digits()[0])

    def error(p, rows):
        return jnp.mean((jnp.tanh(images[rows] @ p[0]) @ p[1] - images[rows]) ** 2)

    @jax.jit
    def run(units):
        start = [jnp.zeros((64, 8)), jnp.zeros((8, 64))]
        batches = jax.random.randint(jax.random.key(0), (1500, 64), 0, len(images))
        optimiser = gose.escape_saddles(optax.adam(0.01))
        end, _ = train(optimiser, lambda p, rows: units * error(p, rows), start, batches=batches)
        return error(end, slice(None)) / error(start, slice(None))

    assert all(run(units) < 0.5 for units in (1e-6, 1.0, 1e6))
