"""How far to go along a direction of negative curvature."""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

import jax
from jax import Array

from gose_jax.core import Counts, Tree, checks, cost, lanes, vec, xp
from gose_jax.objective import rounding
from gose_jax.objective.base import DETERMINISTIC, FINITE_SUM, STOCHASTIC, Point
from gose_jax.objective.box import NO_BOUNDS
from gose_jax.objective.exact import Exact
from gose_jax.objective.line_search import TRIALS, line_search

_FELT = 16  # the first trial should fall by at least so many roundings of the value


class Line(NamedTuple):
    """The loss along a unit vector of negative curvature. It keeps no gradient, to save memory."""

    f: Exact
    params: Tree
    direction: Tree
    curvature: Array
    eps_h: Array

    def params_at(self, length: Array) -> Tree:
        return self.f.box.project(vec.add_scaled(self.params, length, self.direction))

    def evaluate(self, length: Array) -> Point:
        """A point in the one variable `length`."""
        point, moving = self.f.evaluate(self.params_at(length)), self.direction
        if self.f.box:  # what the box has stopped adds nothing to the slope
            stopped = vec.add_scaled(self.params, length, self.direction)
            moving = jax.tree.map(lambda v, a, b: v * (a == b), moving, stopped, point.params)
        slope = vec.dot(point.grad, moving)
        return Point(length, point.value, slope, xp.where(point.finite, abs(slope), xp.inf))


class EscapeStep(NamedTuple):
    length: Array  # of either sign; zero if there was no way down
    value: Array  # where it ends
    fall: Array
    cost: Counts


class _Sides(NamedTuple):
    tried: Array  # of: the start itself, downhill, and the other way
    start: Point  # on the line, so its `params` are a length and its `grad` a slope
    end: Point
    trials: Array


class Escape(abc.ABC):
    """Subclasses are frozen dataclasses, so that equal steps share a compilation."""

    settings: ClassVar[tuple[str, ...]] = (DETERMINISTIC, FINITE_SUM, STOCHASTIC)

    @abc.abstractmethod
    def attempt(self, line: Line, start: Point, sign: Array, live: Array) -> tuple[Point, Array]:
        """A finite point on this side of `start`, and the trials. Sign 0 evaluates the start."""

    def step(self, line: Line, live: Array) -> EscapeStep:
        """Lines 4 and 5 of Algorithm 1: downhill or, if that gets nowhere, the other way."""
        back = vec.scale(-1, line.direction)
        two_sided = xp.array(True)
        if box := line.f.box:
            two_sided = vec.largest(vec.subtract(box.inward(line.params, back), back)) == 0

        def attempt(old: _Sides) -> _Sides:
            downhill = xp.where((old.start.grad > 0) & two_sided, -1, 1)
            sign = downhill * xp.where(old.tried == 2, -1, old.tried)
            end, trials = self.attempt(line, old.start, sign.astype(zero.dtype), live)
            start = vec.select(old.tried == 0, end, old.start)
            # A step that rounding swallowed leaves the value and the slope as they were.
            moved = (end.grad != start.grad) | (end.value < start.value)
            return _Sides(old.tried + 1, start, vec.select(moved, end, start), old.trials + trials)

        def going(sides: _Sides) -> Array:
            return live & (sides.tried < 2 + two_sided) & (sides.end.params == 0)

        zero, none = xp.zeros_like(line.curvature), xp.int32(0)
        unknown = Point(zero, zero, zero, zero)
        _, start, end, trials = lanes.while_loop(
            going, attempt, _Sides(none, unknown, unknown, none)
        )
        spent = cost(grads=trials) * line.f.size
        return EscapeStep(end.params, end.value, start.value - end.value, spent)


def downhill(direction: Tree, grad: Tree) -> Tree:
    """±`direction`. The paper's sign(−∇fᵀv) is zero at an exact saddle; ours is then +1."""
    return vec.scale(xp.where(vec.dot(grad, direction) > 0, -1, 1), direction)


@dataclasses.dataclass(frozen=True)
class FixedStep(Escape):
    rho: float
    c1: float

    def attempt(self, line: Line, start: Point, sign: Array, live: Array) -> tuple[Point, Array]:
        end = line.evaluate(sign * line.eps_h / (2 * self.c1 * self.rho))
        return vec.select(end.finite, end, start), xp.int32(1)


@dataclasses.dataclass(frozen=True)
class SearchedStep(Escape):
    def attempt(self, line: Line, start: Point, sign: Array, live: Array) -> tuple[Point, Array]:
        curvature = xp.minimum(line.curvature, 0)
        felt = xp.sqrt(vec.ratio(_FELT * rounding.of_value(line.params, start.value), -curvature))
        length = xp.fmax(vec.first_length(line.params), felt)
        trials = xp.where(sign == 0, 0, TRIALS)
        found = line_search(
            line.evaluate, NO_BOUNDS, start, sign * length, live, curvature * length**2, trials
        )
        return found.point, found.trials


def searched_step() -> Escape:
    """The default escape: goes along the direction until the way down flattens.

    Example:
        >>> result = gose.minimize(lambda x: (x**2 - 1) ** 2, 0.0, escape=gose.searched_step())
        >>> int(result.counts.escapes)
        1
    """
    return SearchedStep()


def fixed_step(rho: float, c1: float = 1.0) -> Escape:
    """The paper's escape, of length eps_h / (2·c1·rho).

    Args:
        rho: a Lipschitz constant of the Hessian.
        c1: how far `rho` is overshot; at least 1.

    Example:
        >>> escape = gose.fixed_step(rho=24.0)
        >>> bool(gose.minimize(lambda x: (x**2 - 1) ** 2, 0.0, eps_h=1.0, escape=escape).success)
        True

    Reference: Algorithms 1, 3 and 5; Lemma 4.3.
    """
    checks.positive("rho", rho)
    checks.positive("c1", c1)
    if c1 < 1:
        raise ValueError(f"`c1` must be at least 1, not {c1}.")
    return FixedStep(float(rho), float(c1))
