"""Objectives that can be evaluated exactly, and the simplest of them: a plain `Function`."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

from jax import Array

from gose_jax.core import Counts, Scalar, Tree, checks, cost, lanes, vec
from gose_jax.objective.base import Loss, Objective, Point, value_and_grad
from gose_jax.objective.box import NO_BOUNDS, Box
from gose_jax.objective.probe import SURVEY, measure_rounding
from gose_jax.objective.rounding import Rounding


class Exact(Objective):
    """A fixed function, possibly a mean over chunks of rows."""

    size: Scalar  # what one call counts for

    @abc.abstractmethod
    def average(self, measure: Callable[[Loss], Tree]) -> Tree:
        """The mean over all chunks of `measure(that chunk's loss)`."""

    def value(self, params: Tree) -> Array:
        params = self.box.project(params)
        return self.average(lambda loss: loss(params))

    def evaluate(self, params: Tree) -> Point:
        """At the nearest point of the box, so that no caller can leave it."""
        params = self.box.project(params)
        return self.point(params, *self.average(lambda loss: value_and_grad(loss, params)))

    def estimate(
        self, params: Tree, key: Array, eps: Scalar, live: Scalar = True
    ) -> tuple[Point, Counts]:
        return self.evaluate(params), cost(grads=self.size)

    def linearise(self, linear_map: Callable[[Loss], Any]) -> Any:
        """The mean of each chunk's linear map. Holding all at once would hold all activations."""
        return lambda v: self.average(lambda loss: linear_map(loss)(v))

    def linearising_cost(self) -> Counts:
        return cost()

    def rounding_at(
        self, point: Point, live: Array, scales: Tree = None
    ) -> tuple[Rounding, Counts]:
        def measure(*_: object) -> tuple[Rounding, Counts]:
            return measure_rounding(self.evaluate, point, scales), cost(grads=self.size) * SURVEY

        return lanes.when(live, measure, (Rounding.none(point.value, point.grad), cost()))


@dataclasses.dataclass(frozen=True)
class Function(Exact):
    fun: Callable[[Tree], Any]
    has_aux: bool = False
    size: Scalar = 1
    name: str = "fun"
    box: Box = NO_BOUNDS

    fuses: ClassVar[bool] = True

    def loss(self, params: Tree) -> Array:
        value, _ = checks.scalar_loss(self.name, self.fun(params), self.has_aux)
        return value.astype(vec.real_dtype(params))

    def average(self, measure: Callable[[Loss], Tree]) -> Tree:
        return measure(self.loss)

    def one_call(self, key: Array) -> "Function":
        return self

    def composed(self, to_params: Callable[[Tree], Tree], box: Box) -> "Function":
        """The objective in other coordinates, in which the bounds are `box`."""
        inside = self.box.undo_rounding
        return dataclasses.replace(self, fun=lambda y: self.fun(inside(to_params(y))), box=box)

    def linearise(self, linear_map: Callable[[Loss], Any]) -> Any:
        return linear_map(self.loss)

    def linearising_cost(self) -> Counts:
        return cost(grads=self.size)
