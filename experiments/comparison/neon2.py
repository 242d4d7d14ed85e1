"""Neon2+SCSG and Neon2+SVRG (Allen-Zhu and Li, 2017): one wrapper, in two settings.

Like GOSE it searches only where the gradient is small. Its step along the direction is twice as
long, takes its sign from a coin, and is always followed by an epoch.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

import gose_jax as gose
from experiments.comparison.epochs import anchor, epoch
from experiments.comparison.method import State, Task, search
from gose_jax.core import cost, lanes
from gose_jax.descent.epochs import Epochs
from gose_jax.objective.base import Point
from gose_jax.objective.expectation import Expectation


class _Phase(NamedTuple):
    point: Point
    searching: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Neon2:
    """A step is one epoch or one curvature search. The setting is that of the task."""

    task: Task
    epochs: Epochs = dataclasses.field(metadata={"static": True})

    @property
    def _objective(self) -> Any:
        objective = self.task.landscape.objective
        if isinstance(objective, Expectation):
            return dataclasses.replace(objective, anchor_size=self.epochs.anchor_size)
        return objective

    def init(self, x0: Array, key: Array) -> State:
        state, point = anchor(self._objective, self.task.eps, State.start(x0, key), True)
        return state._replace(memory=_Phase(point, jnp.array(False)))

    def step(self, state: State, live: Array) -> State:
        searching = state.memory.searching
        state = lanes.when(live & searching, self._escape, state)
        return lanes.when(live & ~searching, self._descend, state)

    def _descend(self, state: State, live: Array) -> State:
        eps = self.task.eps
        state, point = epoch(self.epochs, self._objective, eps, state, state.memory.point, live)
        return state._replace(memory=_Phase(point, point.grad_norm < eps / 2))

    def _escape(self, state: State, live: Array) -> State:
        (land, eps, eps_h), objective = self.task, self._objective
        finder = gose.neon2_online if isinstance(objective, Expectation) else gose.neon2_svrg
        state, finding = search(finder(land.L), objective, eps_h, state, live)

        def jump(state: State, live: Array) -> State:
            state, coin = state.split()
            move = jax.random.rademacher(coin, ()) * eps_h / land.rho * finding.direction
            state, point = anchor(objective, eps, state._replace(params=state.params + move), live)
            return state._replace(memory=state.memory._replace(point=point)).charge(cost(escapes=1))

        state = state._replace(
            stopped=finding.status == gose.Status.CERTIFIED,
            memory=state.memory._replace(searching=jnp.array(False)),
        )
        return lanes.when(live & (finding.status == gose.Status.SADDLE), jump, state)
