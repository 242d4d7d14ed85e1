"""Mix (Reddi et al., 2017): rounds of SVRG of a fixed length, each ended by a curvature search."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

import gose_jax as gose
from experiments.comparison.epochs import anchor, epoch
from experiments.comparison.method import State, Task, curvature_step, search
from gose_jax.core import cost, lanes, vec
from gose_jax.descent.epochs import PrintedEpochs
from gose_jax.descent.optimiser import Optimiser
from gose_jax.objective.base import Point

_RANDOM_ITERATE = 0.5  # the authors' π; their bound is least at one half


class _Round(NamedTuple):
    point: Point
    epochs: Array
    drawn: Point  # uniform among the ends of this round's epochs


class Mix(NamedTuple):
    """A step is one epoch or one curvature search. There is no stopping rule."""

    task: Task

    @property
    def _stiffness(self) -> float:
        """L·n^⅔, which sets both the step size and the length of a round."""
        land = self.task.landscape
        return land.L * land.objective.size ** (2 / 3)

    def init(self, x0: Array, key: Array) -> State:
        objective = self.task.landscape.objective
        state, point = anchor(objective, self.task.eps, State.start(x0, key), True)
        return state._replace(memory=_Round(point, jnp.int32(0), point))

    def step(self, state: State, live: Array) -> State:
        land, eps, _ = self.task
        over = state.memory.epochs * land.objective.size >= 40 * self._stiffness / jnp.sqrt(eps)
        state = lanes.when(live & over, self._end_round, state)
        return lanes.when(live & ~over, self._descend, state)

    def _descend(self, state: State, live: Array) -> State:
        (land, eps, _), old = self.task, state.memory
        svrg = PrintedEpochs(1, None, Optimiser(optax.sgd(1 / (4 * self._stiffness))))
        state, point = epoch(svrg, land.objective, eps, state, old.point, live)
        state, key = state.split()
        epochs = old.epochs + 1
        drawn = vec.select(jax.random.uniform(key) * epochs < 1, point, old.drawn)
        return state._replace(memory=_Round(point, epochs, drawn))

    def _end_round(self, state: State, live: Array) -> State:
        (land, _, eps_h), old = self.task, state.memory
        state, coin = state.split()
        point = vec.select(jax.random.bernoulli(coin, _RANDOM_ITERATE), old.drawn, old.point)
        state = state._replace(params=point.params)
        state, finding = search(gose.shift_invert(land.L), land.objective, eps_h, state, live)
        found = finding.status == gose.Status.SADDLE
        trial = land.objective.evaluate(point.params + curvature_step(point, finding, land.rho))
        escaped = found & (trial.value < point.value)
        point = vec.select(escaped, trial, point)
        state = state.charge(cost(grads=found * land.objective.size, escapes=escaped))
        return state._replace(params=point.params, memory=_Round(point, jnp.int32(0), point))
