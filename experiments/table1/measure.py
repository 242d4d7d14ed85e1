"""Runs a method until a judge that shares no code with it first sees a second-order point."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from experiments.comparison import State, Task
from gose_jax.core import lanes, vec


class Run(NamedTuple):
    state: State
    reached: Array


def is_second_order(task: Task, x: Array) -> Array:
    """‖∇f‖ ≤ eps and λ_min ≥ −eps_h, by the exact loss and its dense Hessian. It is not charged."""
    exact = task.landscape.exact

    def flat(*_: Array) -> Array:
        return jnp.linalg.eigvalsh(jax.hessian(exact)(x))[0] >= -task.eps_h

    return lanes.when(jnp.linalg.norm(jax.grad(exact)(x)) <= task.eps, flat, jnp.array(False))


@jax.jit
def first_reached(method: Any, task: Task, budget: float, keys: Array) -> Run:
    """One run for each key, all in one `vmap`, judged after every step.

    A run also ends when its method stops, or has spent `budget` gradients and Hessian products.
    """

    def judged(state: State) -> Run:
        return Run(state, is_second_order(task, state.params))

    def going(run: Run) -> Array:
        counts = run.state.counts
        return ~run.reached & ~run.state.stopped & (counts.grads + counts.hvps < budget)

    def advance(run: Run, live: Array) -> Run:
        return vec.select(live, judged(method.step(run.state, live)), run)

    def one(key: Array) -> Run:
        start_key, key = jax.random.split(key)
        first = judged(method.init(task.landscape.start(start_key), key))
        return lanes.repeat(going, advance, first)

    return jax.vmap(one)(keys)
