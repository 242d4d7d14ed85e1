import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gose_jax as gose
from gose_jax.problems.suite import digits
from tests.support import Tally, keys, rosenbrock, train, well

SADDLE = np.zeros(2)


def tilted_well(p):
    return well(p, 1.3)


def injected(learning_rate, eps):
    return gose.escape_saddles(optax.sgd(learning_rate), eps=eps)


@pytest.mark.parametrize(
    "optimiser",
    [
        optax.chain(optax.clip_by_global_norm(1.0), gose.escape_saddles(optax.sgd(0.05))),
        gose.escape_saddles(optax.adam(0.01)),
        gose.escape_saddles(optax.adamw(optax.warmup_cosine_decay_schedule(0, 0.02, 20, 600))),
        gose.escape_saddles(optax.lbfgs()),
        gose.escape_saddles(gose.lbfgs(), curvature=gose.neon2()),
        optax.chain(optax.sgd(0.05), gose.escape_saddles()),
        optax.apply_if_finite(gose.escape_saddles(optax.sgd(0.05)), 3),
        optax.inject_hyperparams(injected)(learning_rate=0.05, eps=1e-6),
        optax.inject_hyperparams(gose.escape_saddles)(optax.sgd(0.05), eps=1e-6),
        optax.MultiSteps(gose.escape_saddles(optax.sgd(0.05)), 2),
    ],
    ids=[
        "clip",
        "adam",
        "adamw",
        "lbfgs",
        "ours",
        "last",
        "finite",
        "inject",
        "inject-self",
        "multi",
    ],
)
def test_leaves_an_exact_saddle(optimiser):
    end, state = train(optimiser, tilted_well, jnp.zeros(2), steps=600)
    np.testing.assert_allclose(np.abs(end), [0, 1.3**0.5], atol=1e-3)
    counts = gose.last_verdict(state).counts
    assert counts.escapes == 1 and counts.searches <= 3


def test_updates_equal_the_inner_optimisers_while_the_gradient_is_large():
    inner = optax.adam(optax.cosine_decay_schedule(0.3, 400, 0.1))
    plain, _ = train(inner, rosenbrock, jnp.full(8, -1.0), steps=400)
    wrapped, state = train(gose.escape_saddles(inner), rosenbrock, jnp.full(8, -1.0), steps=400)
    np.testing.assert_allclose(wrapped, plain, rtol=1e-9)
    assert gose.last_verdict(state).counts.hvps == 0


def test_it_rests_at_a_minimum_and_counts_exactly():
    tally = Tally()
    optimiser = gose.escape_saddles(optax.sgd(0.05))
    end, state = train(optimiser, lambda p: tilted_well(tally.watch(p)), jnp.zeros(2), steps=2000)
    verdict = gose.last_verdict(jax.block_until_ready(state))
    jax.effects_barrier()
    assert verdict.success and verdict.counts.searches == 2 and verdict.step < 300
    assert verdict.counts.steps == 2000 and tally.products == verdict.counts.hvps
    assert tally.calls == verdict.counts.values + verdict.counts.grads


def test_training_goes_on_after_a_certificate():
    targets = jnp.repeat(jnp.array([1.0, -1.0, 4.0]), 600)  # the last has a saddle where we rest
    end, state = train(gose.escape_saddles(optax.sgd(0.05)), well, jnp.zeros(2), batches=targets)
    np.testing.assert_allclose(np.abs(end), [0, 2], atol=1e-6)
    assert gose.last_verdict(state).success


def test_an_escape_does_not_rewind_a_schedule():
    optimiser = gose.escape_saddles(optax.sgd(optax.linear_schedule(0.5, 0.01, 20)))
    _, state = train(optimiser, well, jnp.array([1.0, 0.0]), steps=9)
    assert gose.last_verdict(state).counts.escapes == 1 and optax.tree.get(state, "count") == 9


def test_scaled_updates_are_not_taken_for_a_small_gradient():
    optimiser = optax.chain(optax.scale(-1e-9), gose.escape_saddles())
    x = jnp.array([1.0, 2.0])
    updates, state = optimiser.update(jax.grad(well)(x), optimiser.init(x), x, value_fn=well)
    np.testing.assert_allclose(updates, -1e-9 * jax.grad(well)(x))
    assert gose.last_verdict(state).status == gose.Status.RUNNING


def test_under_vmap_only_a_step_that_needs_a_search_makes_products():
    tally, optimiser = Tally(), gose.escape_saddles(optax.sgd(0.05))

    @jax.jit
    @jax.vmap
    def step(x):
        return train(optimiser, lambda p: well(tally.watch(p)), x, steps=3)[0]

    apart = jax.block_until_ready(step(jnp.array([[1.0, 2.0], [3.0, 0.5]])))
    jax.effects_barrier()
    assert tally.products == 0
    mixed = step(jnp.array([[1.0, 2.0], [0.0, 0.0]]))
    np.testing.assert_array_equal(mixed[0], apart[0])
    assert well(mixed[1]) < 1


def test_the_state_can_be_donated_and_keeps_its_types(float32):
    optimiser, x = gose.escape_saddles(optax.adam(0.1)), jnp.zeros(2)
    state = optimiser.init(x)
    before = jax.tree.map(jax.typeof, state)
    update = jax.jit(lambda s: optimiser.update(x, s, x, value_fn=well)[1], donate_argnums=0)
    assert jax.tree.map(jax.typeof, update(state)) == before


@pytest.mark.optimised
@pytest.mark.slow
def test_minibatch_training_on_digits(float32):
    images, labels = map(jnp.asarray, digits())
    order = np.random.default_rng(0).permutation(len(labels))
    seen, held_out = jnp.asarray(order[:1400]), order[1400:]

    def logits(p, rows):
        return jnp.tanh(images[rows] @ p["w1"] + p["b1"]) @ p["w2"] + p["b2"]

    def loss(p, rows):
        return optax.softmax_cross_entropy_with_integer_labels(logits(p, rows), labels[rows]).mean()

    def run(optimiser, scale, key):
        first, second, batches = jax.random.split(key, 3)
        p = {"w1": scale * jax.random.normal(first, (64, 32)), "b1": jnp.zeros(32)}
        p |= {"w2": scale * jax.random.normal(second, (32, 10)), "b2": jnp.zeros(10)}
        p, state = train(optimiser, loss, p, batches=jax.random.choice(batches, seen, (3000, 64)))
        return jnp.mean(logits(p, held_out).argmax(axis=1) == labels[held_out]), state

    def runs(optimiser):
        scales = jnp.repeat(jnp.array([0.0, 0.15]), 4)
        return jax.lax.map(lambda inputs: run(optimiser, *inputs), (scales, keys(8)))

    plain, _ = runs(optax.adam(1e-2))
    wrapped, state = runs(gose.escape_saddles(optax.adam(1e-2)))
    counts = gose.last_verdict(state).counts
    print(plain, wrapped, counts)
    assert (plain[:4] < 0.15).all() and (wrapped[:4] > 0.9).all()
    assert wrapped[4:].mean() >= plain[4:].mean() - 0.005
    assert (counts.hvps < 0.05 * counts.grads).all()
