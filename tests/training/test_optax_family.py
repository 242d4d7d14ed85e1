"""The wrapper among optax's optimisers and tools, and in other people's loops."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gose_jax as gose
from tests.support import train, well

# Besides these, whatever takes a learning rate and needs no other argument.
SELF_TUNING = {
    "polyak_sgd": lambda: optax.polyak_sgd(0.1),
    "lbfgs": optax.lbfgs,
    "noisy_sgd": lambda: optax.noisy_sgd(0.02, eta=1e-6, key=0),
    "mechanize": lambda: optax.contrib.mechanize(optax.adam(1.0)),
    **{
        name: getattr(optax.contrib, name)
        for name in ("cocob", "dadapt_adamw", "dog", "dowg", "prodigy")
    },
    "schedule_free": lambda: optax.contrib.schedule_free(optax.sgd(0.02), 0.02),
    "sam": lambda: optax.contrib.sam(optax.sgd(0.02), optax.sgd(0.01)),
}


def family():
    found = {}
    for module in (optax, optax.contrib):
        for name, make in vars(module).items():
            parameters = inspect.signature(make).parameters if inspect.isfunction(make) else {}
            needed = {n for n, p in parameters.items() if p.default is p.empty}
            if "learning_rate" in parameters and needed <= {"learning_rate"}:
                found[name] = lambda make=make: make(learning_rate=0.02)
    return found | SELF_TUNING


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("name", family())
def test_what_solves_the_well_alone_solves_it_from_the_saddle(name, float32):
    def fun(p):
        return well(p, 1.3)  # so that the escape does not land on the minimum

    def solves(optimiser, start):
        def step(carry, _):
            p, state = carry
            value, grad = jax.value_and_grad(fun)(p)
            extra = {"value": value, "grad": grad, "value_fn": fun}
            extra |= {"obj_fn": fun} if name == "sophia" else {}
            extra = {} if name == "sam" else extra
            updates, state = optax.with_extra_args_support(optimiser).update(
                grad, state, p, **extra
            )
            return (optax.apply_updates(p, updates), state), fun(p)

        p = jnp.array(start)
        return jax.lax.scan(step, (p, optimiser.init(p)), length=2000)[1][-100:].mean() < 0.02

    if solves(family()[name](), [0.0, 0.5]):
        assert solves(gose.escape_saddles(family()[name](), value_fn=fun), [0.0, 0.0])


def test_prodigy_forgets_the_zero_gradient(float32):
    optimiser = gose.escape_saddles(optax.contrib.prodigy())
    end, _ = train(optimiser, well, jnp.zeros(2), steps=500)
    np.testing.assert_allclose(np.abs(end), [0, 1], atol=1e-3)


def test_frozen_parameters_stay_and_are_not_judged():
    def loss(p):
        return well(p["free"]) + (p["held"]["x"] ** 2 - 1) ** 2 + p["held"]["y"]

    mask = {"free": False, "held": True}
    inner = optax.selective_transform(optax.sgd(0.05), freeze_mask=mask)
    start = {"free": jnp.zeros(2), "held": {"x": jnp.zeros(()), "y": jnp.ones(())}}
    end, state = train(gose.escape_saddles(inner, frozen=mask), loss, start, steps=200)
    assert end["held"] == start["held"] and gose.last_verdict(state).success
    np.testing.assert_allclose(np.abs(end["free"]), [0, 1], atol=1e-6)
    for wrong in ({"free": True}, True, {"free": 0.5, "held": True}):
        with pytest.raises((TypeError, ValueError), match="`frozen`"):
            gose.escape_saddles(frozen=wrong).init(start)


@pytest.mark.parametrize(("inner", "copies"), [(optax.adam(0.1), 3), (gose.lbfgs(), 2)])
def test_tree_map_params_reaches_every_copy(inner, copies):
    optimiser = gose.escape_saddles(inner)
    marked = optax.tree_map_params(
        optimiser, lambda _: "copy", optimiser.init({"w": jnp.zeros(300)})
    )
    assert sum(isinstance(leaf, str) for leaf in jax.tree.leaves(marked)) == copies


def test_train_state_needs_no_change_but_tx(float32):
    linen = pytest.importorskip("flax.linen")
    from flax.training.train_state import TrainState

    inputs = jax.random.normal(jax.random.key(0), (64, 3))
    zero = {"kernel_init": linen.initializers.zeros, "use_bias": False}
    net = linen.Sequential([linen.Dense(4, **zero), jnp.tanh, linen.Dense(1, **zero)])

    def loss(params):
        return jnp.mean((net.apply(params, inputs) - jnp.tanh(inputs[:, :1])) ** 2)

    tx = gose.escape_saddles(optax.adam(0.02), value_fn=loss)
    state = TrainState.create(apply_fn=net.apply, params=net.init(jax.random.key(0), inputs), tx=tx)
    step = jax.jit(lambda state: state.apply_gradients(grads=jax.grad(loss)(state.params)))
    for _ in range(200):
        state = step(state)
    assert loss(state.params) < 0.01


def test_the_value_fn_of_update_takes_precedence():
    end, _ = train(
        gose.escape_saddles(optax.sgd(0.05), value_fn=jnp.sum), well, jnp.zeros(2), steps=2
    )
    assert well(end) < 0.5


def test_advice_for_a_value_fn_that_returns_a_pair():
    optimiser, x = gose.escape_saddles(value_fn=lambda p: (well(p), 1)), jnp.zeros(2)
    with pytest.raises(TypeError, match=r"lambda p: loss\(p\)\[0\]"):
        optimiser.update(x, optimiser.init(x), x)
