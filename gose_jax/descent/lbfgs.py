"""The default descent: a quasi-Newton direction and a Wolfe line search."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from gose_jax import checks
from gose_jax import vectors as vec
from gose_jax.counts import cost
from gose_jax.descent.inverse_hessian import Compact, Dense
from gose_jax.descent.line_search import line_search
from gose_jax.descent.method import Descent, Method, Move, Turn
from gose_jax.objectives import DETERMINISTIC, FINITE_SUM, Point, Surface
from gose_jax.vectors import Tree
import os
_DENSE_UP_TO = int(os.environ.get("DENSE", 0))
_FLATTEN = float(os.environ.get("C2", 0.9))
_FLATTEN_FIRST = float(os.environ.get("C2F", 0.9))


class LbfgsState(NamedTuple):
    inverse: Compact | Dense
    informed: Array  # whether `inverse` has learnt anything since it was last cleared


@dataclasses.dataclass(frozen=True)
class Lbfgs(Method):
    memory: int | None

    settings: ClassVar = (DETERMINISTIC, FINITE_SUM)

    def init(self, params: Tree) -> LbfgsState:
        if self.memory is None and vec.dimension(params) <= _DENSE_UP_TO:
            return LbfgsState(Dense.empty(params), jnp.array(False))
        return LbfgsState(Compact.empty(params, self.memory or int(os.environ.get("MEM", 10))), jnp.array(False))

    def restart(self, state: LbfgsState, params: Tree) -> LbfgsState:
        return state._replace(informed=jnp.array(False))

    def rebase(self, state: LbfgsState, grad: Tree) -> LbfgsState:
        return state._replace(inverse=state.inverse.rebase(grad))

    def step(self, objective: Surface, point: Point, state: LbfgsState, turn: Turn) -> Move:
        direction = state.inverse.direction(point.grad)
        slope = vec.dot(point.grad, direction)
        informed = state.informed & (slope < 0) & jnp.isfinite(slope)
        steepest = vec.scale(vec.ratio(-1, point.grad_norm), vec.widen(point.grad))
        direction = vec.select(informed, direction, steepest)
        slope = jnp.where(informed, slope, -point.grad_norm)

        flatten = jnp.where(informed, _FLATTEN, _FLATTEN_FIRST)
        new, _, trials = line_search(objective, point, direction, slope, flatten, turn.live)
        moved, turned = vec.subtract(new.params, point.params), vec.subtract(new.grad, point.grad)
        bend = vec.dot(moved, turned)
        learns = turn.live & (bend > 0)
        inverse = state.inverse.learn(moved, turned, bend, new.grad, informed, learns)
        # A failed step is tried again along the gradient before it counts as a stall.
        stalled = ~informed & ~learns & ~(new.value < point.value)
        state = LbfgsState(inverse, jnp.where(turn.live, learns, state.informed))
        return Move(new, state, cost(grads=objective.size) * trials, stalled)


def lbfgs(*, memory: int | None = None) -> optax.GradientTransformationExtraArgs:
    """doc"""
    if memory is not None:
        checks.whole("memory", memory)
    return Descent(Lbfgs(memory))
