"""A classifier of digits in float32: a real network, on which products outweigh all else."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import gose_jax as gose
from experiments.benchmarks.timing import timed
from experiments.report import print_row, print_table
from gose_jax.problems.suite import digits

_STARTS, _DECAY = 10, 1e-4


def _loss(p: dict[str, Any], images: Any, labels: Any) -> Any:
    logits = jnp.tanh(images @ p["w1"] + p["b1"]) @ p["w2"] + p["b2"]
    misfit = optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()
    return misfit + _DECAY * optax.tree.norm(p, squared=True)


def _start(seed: int) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    weights = {"w1": rng.normal(size=(64, 16)) / 8, "w2": rng.normal(size=(16, 10)) / 4}
    return jax.tree.map(np.float32, weights | {"b1": np.zeros(16), "b2": np.zeros(10)})


def run() -> None:
    images, labels = digits()
    solve = jax.jit(lambda x0, *args: gose.minimize(_loss, x0, args=args))
    args = np.float32(images), labels
    solve(_start(0), *args)
    print_table(["start", "gradients", "products", "seconds under jit"])
    rows = []
    for seed in range(_STARTS):
        seconds, result = timed(solve, _start(seed), *args)
        assert result.success
        rows.append((result.counts.grads, result.counts.hvps, seconds))
        print_row([str(seed), *(f"{x:.4g}" for x in rows[-1])])
    print_row(["median", *(f"{x:.4g}" for x in np.median(rows, axis=0))])
