"""Objectives that can be evaluated exactly, and the simplest of them: a plain `Function`."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
from jax import Array

from gose_jax.compile.staging import inspected, staged, staged_closure
from gose_jax.compile.workload import Workload
from gose_jax.core import Counts, Scalar, Space, Tree, Vector, checks, cost, lanes, vec, xp
from gose_jax.objective import rounding
from gose_jax.objective.base import Loss, Objective, Point, value_and_grad
from gose_jax.objective.box import NO_BOUNDS, Box
from gose_jax.objective.noise import SAMPLES, Iterate, NoiseLevel, estimate_noise

# For a loss and its parameters: from v to the Hessian's product with it, and that product's sizes.
LinearMap = Callable[[Loss, Tree], Callable[[Tree], Tree]]


class Exact(Objective):
    """A fixed function, possibly a mean over chunks of rows."""

    size: Scalar  # what one call counts for

    @abc.abstractmethod
    def average(self, measure: Callable[[Loss], Tree]) -> Tree:
        """The mean over all chunks of `measure(that chunk's loss)`."""

    def value(self, params: Tree) -> Array:
        return _value(self.unbounded, self.box.project(params))

    def value_and_grad(self, params: Tree) -> tuple[Array, Tree]:
        return _value_and_grad(self.unbounded, params)

    def evaluate(self, params: Tree) -> Point:
        """At the nearest point of the box, so that no caller can leave it."""
        params = self.box.project(params)
        if not self.box:
            return self.point(params, *self.value_and_grad(params))

        # On a bound a slope may be 0/0, as that of 0·log x is. It is then taken from just inside,
        # by a loop, so that a program holds one copy of the loss. That call is not counted.
        def attempt(old: tuple[Array, Point]) -> tuple[Array, Point]:
            first = old[0] == 0
            place = lanes.when(~first, lambda x, _: self.box.just_inside(x), params)
            value, grad = self.value_and_grad(place)
            point = self.point(params, xp.where(first, value, old[1].value), grad)
            return old[0] + 1, point._replace(params=None)

        def going(state: tuple[Array, Point]) -> Array:
            tries, point = state
            return (tries == 0) | ((tries == 1) & xp.isfinite(point.value) & ~point.finite)

        zero = xp.zeros((), vec.real_dtype(params))
        blank = Point(None, zero, vec.zeros_like(params), zero)
        return lanes.while_loop(going, attempt, (xp.int32(0), blank))[1]._replace(params=params)

    def workload(self, params: Tree) -> Workload:
        return _workload(self.unbounded, params)

    def estimate(
        self, params: Tree, key: Array, eps: Scalar, live: Scalar = True
    ) -> tuple[Point, Counts]:
        return self.evaluate(params), cost(grads=self.size)

    def linearise(self, linear_map: LinearMap, params: Tree) -> Callable[[Tree], Tree]:
        """The mean of each chunk's linear map. Holding all at once would hold all activations."""
        return functools.partial(_mean_of_maps, self.unbounded, linear_map, params)

    def linearising_cost(self) -> Counts:
        return cost()

    def noise_at(self, point: Point, live: Array) -> tuple[NoiseLevel, Counts]:
        """Over the last bits of the parameters. That of the gradient is a pytree like them."""

        def measure(*_: object) -> tuple[NoiseLevel, Counts]:
            return noise_of(self.evaluate, point), cost(grads=self.size) * SAMPLES

        none = NoiseLevel(xp.zeros_like(point.value), vec.zeros_like(vec.magnitudes(point.grad)))
        return lanes.when(live, measure, (none, cost()))


@staged
def _value(objective: Exact, params: Tree) -> Array:
    return objective.average(lambda loss: loss(params))


@staged
def _value_and_grad(objective: Exact, params: Tree) -> tuple[Array, Tree]:
    return objective.average(lambda loss: value_and_grad(loss, params))


@inspected
def _workload(objective: Exact, params: Tree) -> Workload:
    return Workload.of(jax.make_jaxpr(lambda x: objective.average(lambda loss: loss(x)))(params))


@staged
def _mean_of_maps(objective: Exact, linear_map: LinearMap, params: Tree, v: Tree) -> Tree:
    return objective.average(lambda loss: linear_map(loss, params)(v))


def _map_of(function: "Function", linear_map: LinearMap, params: Tree) -> Callable[[Tree], Tree]:
    return linear_map(function.loss, params)


def as_iterate(space: Space, point: Point) -> Iterate:
    return Iterate(space.vector(point.params), point.value, space.vector(point.grad))


def noise_of(evaluate: Callable[[Tree], Point], point: Point) -> NoiseLevel:
    space = Space(point.params)

    def at(x: Vector) -> Iterate:
        return as_iterate(space, evaluate(vec.cast_like(space.tree(x), point.params)))

    found = estimate_noise(at, as_iterate(space, point), space.by_entry(vec.ulps(point.params)))
    least = rounding.of_value(point.params, point.value)
    return NoiseLevel(xp.maximum(found.value, least), space.by_parameter(found.grad))


@jax.tree_util.register_dataclass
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

    def linearise(self, linear_map: LinearMap, params: Tree) -> Callable[[Tree], Tree]:
        return staged_closure(_map_of, vec.widen(params), self.unbounded, linear_map, params)

    def linearising_cost(self) -> Counts:
        return cost(grads=self.size)
