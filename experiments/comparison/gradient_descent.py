"""Gradient descent: plain, and perturbed (Jin, Ge, Netrapalli, Kakade and Jordan, 2017)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from experiments.comparison.method import DELTA, State, Task, in_ball
from gose_jax.core import cost, lanes


class GradientDescent(NamedTuple):
    """Steps of 1/L, for ever."""

    task: Task

    def init(self, x0: Array, key: Array) -> State:
        return State.start(x0, key)

    def step(self, state: State, live: Array) -> State:
        land = self.task.landscape
        grad = land.objective.evaluate(state.params).grad
        return state._replace(params=state.params - grad / land.L).charge(cost(grads=1))


class _Kick(NamedTuple):
    """The last perturbation."""

    params: Array  # just before it
    value: Array
    age: Array  # in steps; infinite before the first


class PerturbedGd(NamedTuple):
    """Kicks a point of small gradient, and stops there if the value then fails to fall.

    The authors' "small constant" c is 1, which gives the step of `GradientDescent`.
    """

    task: Task

    def init(self, x0: Array, key: Array) -> State:
        never = jnp.full((), jnp.inf, x0.dtype)
        return State.start(x0, key, _Kick(x0, never, never))

    def step(self, state: State, live: Array) -> State:
        land, eps, _ = self.task
        chi = 3 * jnp.maximum(jnp.log(state.params.size * land.L * land.gap / (eps**2 * DELTA)), 4)
        small_grad = eps / chi**2
        least_fall = jnp.sqrt(eps**3 / land.rho) / chi**3
        wait = jnp.ceil(chi * land.L / jnp.sqrt(land.rho * eps))
        point = land.objective.evaluate(state.params)

        def kick(carry: tuple[State, Array], _: Array) -> tuple[State, Array]:
            state, key = carry[0].split()
            params = point.params + in_ball(key, small_grad / land.L, point.params)
            memory = _Kick(point.params, point.value, jnp.zeros_like(point.value))
            kicked = state._replace(params=params, memory=memory).charge(cost(grads=1))
            return kicked, land.objective.evaluate(params).grad

        due = live & (point.grad_norm <= small_grad) & (state.memory.age > wait)
        state, grad = lanes.when(due, kick, (state, point.grad))
        last = state.memory
        stopped = (last.age == wait) & (last.value - point.value < least_fall)
        return state._replace(
            params=jnp.where(stopped, last.params, state.params - grad / land.L),
            stopped=stopped,
            memory=last._replace(age=last.age + 1),
        ).charge(cost(grads=1))
