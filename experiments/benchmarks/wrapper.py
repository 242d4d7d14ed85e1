"""What `escape_saddles` adds to a step of Adam, in float32 and with donated buffers."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

import gose_jax as gose
from experiments.benchmarks import models
from experiments.benchmarks.timing import race
from experiments.report import print_row, print_table

_STEPS = 50
_ADAM = optax.adam(1e-6)
WRAPPED = gose.escape_saddles(_ADAM)
_SIDES = WRAPPED, _ADAM


def _trainer(model: models.Model, optimiser: Any, scanned: bool) -> Callable[[], Any]:
    step = models.training_step(model, optimiser)

    def scan(carry: Any, batch: Any) -> Any:
        return jax.lax.fori_loop(0, _STEPS, lambda _, carry: step(carry, batch), carry)

    compiled = jax.jit(scan if scanned else step, donate_argnums=0)
    carry = jax.tree.map(jnp.copy, model.params), optimiser.init(model.params)

    def train() -> Any:
        nonlocal carry
        for _ in range(1 if scanned else _STEPS):
            carry = compiled(carry, model.batch)
        return jax.tree.leaves(carry[0])[-1].sum()

    return train


def time_ratio(model: models.Model, scanned: bool) -> str:
    wrapped, plain = race([_trainer(model, side, scanned) for side in _SIDES], [()] * 3)
    assert jnp.allclose(wrapped.outputs[-1], plain.outputs[-1], atol=1e-4)  # so, no escape
    return f"{wrapped.seconds / plain.seconds:.2f}"


def run() -> None:
    columns = ["time from Python", "in a compiled loop", "kernels", "scratch", "Adam's scratch"]
    print_table(["model", *columns])
    for name, model in {
        "784-1024-256-10, 32 rows": models.perceptron((784, 1024, 256, 10)),
        "the same, 256 rows": models.perceptron((784, 1024, 256, 10), 256),
        "4 layers of 500": models.perceptron((500,) * 5),
        "20 layers of 224": models.perceptron((224,) * 21),
        "transformer, 64 leaves": models.transformer(),
        "the same, twice as wide": models.transformer(width=128),
    }.items():
        wrapped, plain = steps = [models.compiled_step(model, side) for side in _SIDES]
        kernels = f"{models.kernels(wrapped) / models.kernels(plain):.1f}"
        scratch = (f"{models.scratch(step, model.params):.1f}" for step in steps)
        print_row([name, time_ratio(model, False), time_ratio(model, True), kernels, *scratch])
