"""Whether `escape_saddles` harms ordinary training: a classifier of digits, from random starts."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import gose_jax as gose
from experiments.benchmarks import models
from experiments.report import print_row, print_table
from gose_jax.problems.suite import digits

_STEPS, _SEEDS = 3000, 10
_RIDGE = 1e-4  # without one the loss goes to zero, where a ratio shows only the optimiser's jitter
_OPTIMISERS = {
    "adam": optax.adam(3e-3),
    "adamw": optax.adamw(1e-2, weight_decay=0.1),
    "momentum": optax.sgd(0.1, momentum=0.9),
    "rmsprop": optax.rmsprop(1e-3),
    "lion": optax.lion(1e-3),
}


def _loss(layers: list[Array], batch: tuple[Array, Array]) -> Array:
    images, labels = batch
    logits = jnp.tanh(images @ layers[0]) @ layers[1]
    error = optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()
    return error + _RIDGE * optax.tree.norm(layers, squared=True)


def _trained(optimiser: Any, rows: int | None) -> list[tuple[Array, Any]]:
    """The loss on all the data and the optimiser's state, at the end of each seed's run."""
    images, labels = digits()
    data = jnp.asarray(images, jnp.float32), jnp.asarray(labels)
    step = models.training_step(models.Model(_loss, None, None), optimiser)

    def on_batch(carry: Any, key: Array) -> tuple[Any, None]:
        chosen = jax.random.randint(key, (rows,), 0, len(labels)) if rows else slice(None)
        return step(carry, (data[0][chosen], data[1][chosen])), None

    @jax.jit
    def train(seed: int) -> tuple[Array, Any]:
        keys = jax.random.split(jax.random.key(seed), _STEPS + 2)
        draw = jax.nn.initializers.lecun_normal(dtype=jnp.float32)
        params = [draw(keys[0], (64, 32)), draw(keys[1], (32, 10))]
        (params, state), _ = jax.lax.scan(on_batch, (params, optimiser.init(params)), keys[2:])
        return _loss(params, data), state

    return [train(seed) for seed in range(_SEEDS)]


def run() -> None:
    columns = ["final loss over the bare one's: median", "worst", "searches", "escapes", "products"]
    print_table(["optimiser", "rows", *columns])
    for name, inner in _OPTIMISERS.items():
        for rows in (32, None):
            wrapped = _trained(gose.escape_saddles(inner), rows)
            bare = _trained(optax.with_extra_args_support(inner), rows)
            ratios = [ours / theirs for (ours, _), (theirs, _) in zip(wrapped, bare, strict=True)]
            counts = [gose.last_verdict(state).counts for _, state in wrapped]
            means = np.mean([(c.searches, c.escapes, c.hvps) for c in counts], axis=0)
            spread = f"{np.median(ratios):.2f}", f"{np.max(ratios):.2f}"
            print_row([name, rows or "all", *spread, *(f"{mean:.1f}" for mean in means)])
