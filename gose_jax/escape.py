"""How far to go along a direction of negative curvature."""

import abc
import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from gose_jax.core import Tree, checks, cost, lanes, vec
from gose_jax.objective import rounding
from gose_jax.objective.base import DETERMINISTIC, FINITE_SUM, STOCHASTIC, EscapeStep, Point
from gose_jax.objective.exact import Exact
from gose_jax.objective.probe import Ray, probe

_FELT = 16  # the first trial should fall by at least so many roundings of the value


class Escape(abc.ABC):
    """Subclasses are frozen dataclasses, so that equal steps share a compilation."""

    settings: ClassVar[tuple[str, ...]] = (DETERMINISTIC, FINITE_SUM, STOCHASTIC)

    @abc.abstractmethod
    def step(self, f: Exact, start: Point, down: Tree, eps_h: Array, live: Array) -> EscapeStep:
        """Moves from `start` along the unit vector `down`, to a finite point, if `live`."""


def downhill(direction: Tree, grad: Tree) -> Tree:
    """±`direction`. The paper's sign(−∇fᵀv) is zero at an exact saddle; ours is then +1."""
    return vec.scale(jnp.where(vec.dot(grad, direction) > 0, -1, 1), direction)


@dataclasses.dataclass(frozen=True)
class FixedStep(Escape):
    rho: float
    c1: float

    def step(self, f: Exact, start: Point, down: Tree, eps_h: Array, live: Array) -> EscapeStep:
        def move(*_: object) -> EscapeStep:
            length = eps_h / (2 * self.c1 * self.rho)
            end = f.evaluate(vec.add_scaled(start.params, length, down))
            moved = vec.norm(vec.subtract(end.params, start.params)) > 0
            return EscapeStep(
                vec.select(end.finite, end, start), moved & end.finite, cost(grads=f.size)
            )

        return lanes.when(live, move, EscapeStep(start, jnp.array(False), cost()))


def ray_down(start: Point, down: Tree, curvature: Array) -> Ray:
    """The ray along a unit vector whose curvature is at most `curvature`."""
    felt = jnp.sqrt(vec.ratio(_FELT * rounding.of_value(start.params, start.value), -curvature))
    length = jnp.fmax(vec.first_length(start.params), felt)
    return Ray(vec.scale(length, down), bend=jnp.minimum(curvature, 0) * length**2)


def has_moved(start: Point, end: Point) -> Array:
    """A step that rounding swallowed leaves the value and the gradient as they were."""
    return (end.grad_norm != start.grad_norm) | (end.value < start.value)


@dataclasses.dataclass(frozen=True)
class SearchedStep(Escape):
    def step(self, f: Exact, start: Point, down: Tree, eps_h: Array, live: Array) -> EscapeStep:
        found = probe(f.evaluate, f.box, start, ray_down(start, down, -eps_h / 2), live)
        moved = (found.length > 0) & has_moved(start, found.point)
        return EscapeStep(found.point, moved, cost(grads=found.trials) * f.size)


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
