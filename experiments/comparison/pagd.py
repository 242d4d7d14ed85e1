"""Perturbed accelerated gradient descent (Jin, Netrapalli and Jordan, 2017)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from experiments.comparison.method import DELTA, State, Task, in_ball
from gose_jax.core import cost, lanes, vec


class _Motion(NamedTuple):
    velocity: Array
    age: Array  # of the last perturbation, in steps; infinite before the first


class Pagd(NamedTuple):
    """Nesterov's method with kicks, which drops its momentum where the loss is too concave.

    It has no stopping rule. The authors' "large constant" c is 1.
    """

    task: Task

    def init(self, x0: Array, key: Array) -> State:
        return State.start(x0, key, _Motion(jnp.zeros_like(x0), jnp.full((), jnp.inf, x0.dtype)))

    def step(self, state: State, live: Array) -> State:
        land, eps, _ = self.task
        f, root_kappa = land.objective, jnp.sqrt(land.L / jnp.sqrt(land.rho * eps))
        eta, theta = 1 / (4 * land.L), 1 / (4 * root_kappa)
        gamma = theta**2 / eta
        reach = gamma / (4 * land.rho)
        chi = jnp.log(state.params.size * land.L * land.gap / (land.rho * eps * DELTA))
        chi = jnp.maximum(chi, 1)

        def kick(state: State, _: Array) -> State:
            state, key = state.split()
            params = state.params + in_ball(key, eta * eps / chi**5, state.params)
            memory = state.memory._replace(age=jnp.zeros_like(state.memory.age))
            return state._replace(params=params, memory=memory).charge(cost(values=1))

        # While no kick is allowed, the method needs only the value at x, and pays only for that.
        rested = state.memory.age > root_kappa * chi
        state = state.charge(cost(grads=1 + rested, values=~rested))
        state = lanes.when(live & rested & (f.evaluate(state.params).grad_norm <= eps), kick, state)

        x, (velocity, age) = state.params, state.memory
        y = f.evaluate(x + (1 - theta) * velocity)
        back = x - y.params
        # Strict, since at rest the printed test holds with equality and has no direction to offer.
        concave = f.value(x) + y.resolution < y.value + y.grad @ back - gamma / 2 * back @ back
        probing = concave & (vec.norm(velocity) < reach)
        ahead, behind = (x + sign * reach * vec.unit(velocity) for sign in (1, -1))
        probed = jnp.where(f.value(ahead) <= f.value(behind), ahead, behind)
        params = jnp.where(probing, probed, jnp.where(concave, x, y.params - eta * y.grad))
        memory = _Motion(jnp.where(concave, 0, params - x), age + 1)
        return state._replace(params=params, memory=memory).charge(cost(values=2 * probing))
