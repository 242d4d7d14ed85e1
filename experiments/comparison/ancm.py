"""The accelerated non-convex method (Carmon, Duchi, Hinder and Sidford, 2016).

It follows negative curvature until there is none, whatever the gradient. The loss is then almost
convex nearby, and proximal AGD minimises it behind a fence that keeps the iterates there.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

import gose_jax as gose
from experiments.comparison.method import State, Task, curvature_step, fence_gradient, search
from gose_jax.core import cost, lanes, vec

# Only constants that are wrong for the problem can bring a solve this far.
_MAX_AGD_STEPS = 100_000


class Agd(NamedTuple):
    grads: Array
    ahead: Array  # the extrapolated point, at which `grad` was taken
    behind: Array
    grad: Array


def convex_agd(
    grad: Callable[[Array], Array], x0: Array, modulus: Array, smoothness: Array, tolerance: Array
) -> Agd:
    """Nesterov's method on a strongly convex function, until the gradient is within `tolerance`."""
    root = jnp.sqrt(smoothness / modulus)

    def iterate(old: Agd) -> Agd:
        behind = old.ahead - old.grad / smoothness
        ahead = behind + (root - 1) / (root + 1) * (behind - old.behind)
        return Agd(old.grads + 1, ahead, behind, grad(ahead))

    def going(run: Agd) -> Array:
        return (vec.norm(run.grad) > tolerance) & (run.grads < _MAX_AGD_STEPS)

    return lax.while_loop(going, iterate, Agd(jnp.int32(1), x0, x0, grad(x0)))


class _Phase(NamedTuple):
    searching: Array
    centre: Array  # of the fence


class Ancm(NamedTuple):
    """A step is one curvature search or one proximal solve. The authors' α is `eps_h`."""

    task: Task

    def init(self, x0: Array, key: Array) -> State:
        return State.start(x0, key, _Phase(jnp.array(True), x0))

    def step(self, state: State, live: Array) -> State:
        searching = state.memory.searching
        state = lanes.when(live & searching, self._follow_curvature, state)
        return lanes.when(live & ~searching, self._solve, state)

    def _follow_curvature(self, state: State, live: Array) -> State:
        land, eps, eps_h = self.task
        point = land.objective.evaluate(state.params)
        state, finding = search(gose.lanczos(), land.objective, eps_h, state, live)
        found = finding.status == gose.Status.SADDLE
        params = point.params + jnp.where(found, 2 * curvature_step(point, finding, land.rho), 0)
        return state._replace(
            params=params, stopped=~found & (point.grad_norm <= eps), memory=_Phase(found, params)
        ).charge(cost(grads=1, escapes=found))

    def _solve(self, state: State, live: Array) -> State:
        land, eps, eps_h = self.task
        gamma = 3 * eps_h
        smoothness = 5 * land.L + 2 * gamma
        tolerance = jnp.where(live, eps / 2 * jnp.sqrt(gamma / (50 * smoothness)), jnp.inf)

        def pull(z: Array) -> Array:
            return 2 * gamma * (z - state.params)

        def grad(z: Array) -> Array:
            fence = fence_gradient(land, z - state.memory.centre, eps_h / land.rho)
            return land.objective.evaluate(z).grad + fence + pull(z)

        run = convex_agd(grad, state.params, gamma, smoothness, tolerance)
        settled = vec.norm(run.grad - pull(run.ahead)) <= eps / 2
        memory = state.memory._replace(searching=settled)
        return state._replace(params=run.ahead, memory=memory).charge(cost(grads=run.grads))
