"""One SCSG epoch as printed: lines 6 to 12 of Algorithm 4, and 5 to 11 of Algorithm 6."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from gose_jax.core import Counts, Tree, cost, directions, lanes, vec
from gose_jax.descent.method import Context, Method, Step
from gose_jax.descent.optimiser import Optimiser, line_search_cost
from gose_jax.objective.base import FINITE_SUM, STOCHASTIC, Point, value_and_grad
from gose_jax.objective.exact import Exact

# Fewer rows than this leave a CPU waiting on the loop.
_BATCH = 256
_LONGEST = 2**30  # an epoch's length must fit an int32


def geometric(key: Array, mean: Array) -> Array:
    """A draw from Geom(mean / (1 + mean)) of Definition 3.5, which can be zero."""
    draw = -jnp.log(directions.random_uniform(key, jnp.uint32(0))) / jnp.log1p(1 / mean)
    return jnp.minimum(draw, _LONGEST).astype(jnp.int32)


@dataclasses.dataclass(frozen=True)
class Epochs(Method):
    batch_size: int | None
    anchor_size: int | None

    settings: ClassVar = (FINITE_SUM, STOCHASTIC)

    def rows(self, objective: Any) -> int:
        """The paper's b."""
        return self.batch_size or objective.batch_size(_BATCH)


@dataclasses.dataclass(frozen=True)
class PrintedEpochs(Epochs):
    optimiser: Optimiser

    patience: ClassVar[int] = Optimiser.patience
    monotone: ClassVar[bool] = False
    sees_structure: ClassVar[bool] = True

    def init(self, params: Tree) -> Tree:
        return self.optimiser.init(params)

    def restart(self, state: Tree, params: Tree) -> Tree:
        return self.optimiser.restart(state, params)

    def step(self, objective: Any, point: Point, state: Tree, context: Context) -> Step:
        length_key, batch_key, anchor_key = directions.split_key(context.key, 3)
        rows = self.rows(objective)
        if self.anchor_size is not None and rows >= self.anchor_size:
            # Remark 5.9: one step along the anchor's gradient, which is SGD.
            rows, steps = self.anchor_size, jnp.int32(1)
        else:
            mean = jnp.asarray(
                (self.anchor_size or objective.rows_behind(point)) / rows, point.value.dtype
            )
            steps = geometric(length_key, mean)

        def inner_step(t: Array, carry: tuple[Tree, Tree, Counts]) -> tuple[Tree, Tree, Counts]:
            params, state, spent = carry
            batch = objective.batch(directions.nth_key(batch_key, t), rows)
            params, state = self._inner_step(batch, point, params, state)
            return params, state, spent + (cost(grads=2) + line_search_cost(state)) * batch.size

        steps = jnp.where(context.live, steps, 0)
        params, state, spent = lanes.fori_loop(
            jnp.int32(0), steps, inner_step, (point.params, state, cost())
        )
        new, estimating = objective.estimate(params, anchor_key, context.eps, context.live)
        return Step(new, state, spent + estimating, jnp.array(False))

    def _inner_step(
        self, batch: Exact, anchor: Point, params: Tree, state: Tree
    ) -> tuple[Tree, Tree]:
        (value, grad), (_, grad_at_anchor) = batch.average(
            lambda loss: (value_and_grad(loss, params), value_and_grad(loss, anchor.params))
        )
        tilt = vec.subtract(anchor.grad, grad_at_anchor)
        grad = vec.add_scaled(grad, 1, tilt)

        def tilted(y: Tree) -> Array:
            """The function whose gradient is the variance-reduced one, for line searches."""
            return batch.value(y) + vec.dot(tilt, vec.subtract(y, params))

        point = batch.free(batch.point(params, value, grad))
        params, state = self.optimiser.advance(tilted, point, state)
        return batch.box.project(params), state
