"""Natasha2 (Allen-Zhu, 2017): every round begins with Oja's method, whatever the gradient.

A direction of negative curvature is followed for a fixed length. Without one, the round is an epoch
of Natasha1.5, behind a fence that keeps it where the loss is almost convex.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

import gose_jax as gose
from experiments.comparison.method import State, Task, fence_gradient, fresh_rows, search
from gose_jax.core import cost, lanes

_DELTA_SHARE = 1 / 3  # of eps_h, since the theorem ends at a curvature of −3δ
_ANCHOR_CONSTANT, _AT_ONCE = 16, 16  # B = 16·V/eps² puts the anchor's error at eps/4


class Natasha2(NamedTuple):
    """A step is one round, with one sub-epoch. The judge ends a run, so there is no last polish."""

    task: Task

    def init(self, x0: Array, key: Array) -> State:
        return State.start(x0, key)

    def step(self, state: State, live: Array) -> State:
        land, delta = self.task.landscape, _DELTA_SHARE * self.task.eps_h
        state, finding = search(gose.oja(land.L), land.objective, delta, state, live)
        state, coin = state.split()
        found = finding.status == gose.Status.SADDLE
        move = found * jax.random.rademacher(coin, ()) * delta / land.rho * finding.direction
        state = state._replace(params=state.params + move).charge(cost(escapes=found))
        return lanes.when(live & ~found, self.epoch, state)

    def constants(self) -> tuple[Array, Array]:
        """The authors' L̃ and σ̃, with each Θ as 1."""
        (land, eps, eps_h), variance = self.task, self.task.landscape.variance
        delta = _DELTA_SHARE * eps_h
        noisy = land.rho * (variance * eps) ** (1 / 3) / delta
        quiet = jnp.maximum(delta, variance * eps * land.rho**3 / (land.L**2 * delta**3))
        quiet = jnp.maximum(quiet, eps * land.L / variance**0.5)
        return jnp.maximum(noisy, land.L), jnp.where(noisy >= land.L, noisy, quiet)

    def epoch(self, state: State, live: Array) -> State:
        (land, eps, eps_h), (state, key) = self.task, state.split()
        anchor_key, row_key = jax.random.split(key)
        anchor, (smoothness, sigma) = state.params, self.constants()
        rows = _ANCHOR_CONSTANT * land.variance / eps**2
        sample = fresh_rows(land.objective, anchor_key, rows, _AT_ONCE)
        mean_grad = sample.evaluate(anchor).grad
        # The fence adds 2L to the smoothness, and a short epoch's 1/(σm) would overshoot.
        rate = 1 / jnp.maximum(sigma * sample.size, 3 * smoothness + 2 * sigma)

        def inner(t: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            x, total = carry
            row = land.objective.batch(jax.random.fold_in(row_key, t), 1)
            grad = row.evaluate(x).grad - row.evaluate(anchor).grad + mean_grad
            grad += fence_gradient(land, x - anchor, _DELTA_SHARE * eps_h / land.rho)
            x -= rate * (grad + 2 * sigma * (x - anchor))
            return x, total + x

        _, total = lax.fori_loop(0, jnp.where(live, sample.size, 0), inner, (anchor, 0 * anchor))
        return state._replace(params=total / sample.size).charge(cost(grads=3 * sample.size))
