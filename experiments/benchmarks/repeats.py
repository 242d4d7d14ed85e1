"""What a repeated call costs, with the data closed over and with the same data in `args`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import gose_jax as gose
from experiments.benchmarks.models import perceptron
from experiments.benchmarks.timing import milliseconds, race
from experiments.report import print_row, print_table
from gose_jax import problems


def _regression(w: jax.Array, rows: Any) -> jax.Array:
    return jnp.mean((rows @ w - 1) ** 2)


def _row(name: str, fun: Callable[..., Any], x0: Any, data: Any) -> None:
    sides = race(
        [  # no steps, so that only the cost of the call is left
            lambda: gose.minimize(lambda x: fun(x, data), x0, max_steps=0),
            lambda: gose.minimize(fun, x0, args=(data,), max_steps=0),
            lambda: jax.make_jaxpr(lambda x: fun(x, data))(x0) and None,
        ],
        [()] * 3,
    )
    print_row([name, *map(milliseconds, sides)])


def run() -> None:
    print_table(["data", "closed over, ms", "in args, ms", "one trace, ms"])
    problem, rows = problems.factorisation(), np.random.default_rng(0).normal(size=(125_000, 100))
    _row(problem.name, problem.fun, problem.x0, *problem.args)
    _row("100 MB of NumPy", _regression, jnp.zeros(100), rows)
    _row("100 MB of JAX", _regression, jnp.zeros(100), jnp.asarray(rows))
    loss, layers, (inputs, targets) = perceptron((64,) * 51)
    _row("50 layers", lambda x, layers: loss(layers, (x, targets)), inputs, layers)
