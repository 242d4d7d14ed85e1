"""How far to go along a direction of negative curvature."""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from gose_jax.core import Tree, checks, cost, lanes, vec
from gose_jax.objective.base import DETERMINISTIC, FINITE_SUM, STOCHASTIC, EscapeStep, Point
from gose_jax.objective.exact import Exact

# From length 1, enough trials to grow by 10⁹ or shrink by 10¹⁸.
_TRIALS = 30
_GROW, _SHRINK = 2.0, 0.25


class Escape(abc.ABC):
    """Subclasses are frozen dataclasses, so that equal steps share a compilation."""

    settings: ClassVar[tuple[str, ...]] = (DETERMINISTIC, FINITE_SUM, STOCHASTIC)

    @abc.abstractmethod
    def step(self, f: Exact, start: Point, down: Tree, eps_h: Array, live: Array) -> EscapeStep:
        """Moves from `start` along the unit vector `down`, to a finite point, if `live`."""


def downhill(direction: Tree, grad: Tree, tried: Tree = None) -> Tree:
    """±`direction`. The paper's sign(−∇fᵀv) is zero at an exact saddle; ours is then +1.

    If an escape along `tried` has failed, it is the sign that leads away from that.
    """
    against = vec.dot(grad, direction)
    if tried is not None:
        against = jnp.where((again := vec.dot(tried, direction)) != 0, again, against)
    return vec.scale(jnp.where(against > 0, -1, 1), direction)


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


class _Search(NamedTuple):
    trials: Array
    length: Array
    best: Point
    found: Array
    shrinking: Array
    going: Array


@dataclasses.dataclass(frozen=True)
class SearchedStep(Escape):
    def step(self, f: Exact, start: Point, down: Tree, eps_h: Array, live: Array) -> EscapeStep:
        def attempt(old: _Search) -> _Search:
            trial = f.evaluate(vec.add_scaled(start.params, old.length, down))
            falling = vec.dot(trial.grad, f.box.inward(trial.params, down)) < 0
            change, resolution = trial.value - old.best.value, old.best.resolution
            # Where values no longer resolve, the slope tells whether we went down.
            better = trial.finite & ((change < -resolution) | ((change <= resolution) & falling))
            shrinking = old.shrinking | (~better & ~old.found)
            return _Search(
                trials=old.trials + 1,
                length=old.length * jnp.where(shrinking, _SHRINK, _GROW).astype(old.length.dtype),
                best=vec.select(better, trial, old.best),
                found=old.found | better,
                shrinking=shrinking,
                going=jnp.where(shrinking, ~better, better & falling),
            )

        length = vec.first_length(start.params)
        first = _Search(jnp.int32(0), length, start, jnp.array(False), jnp.array(False), live)
        last = lanes.while_loop(lambda s: s.going & (s.trials < _TRIALS), attempt, first)
        # A step that rounding swallowed leaves the gradient as it was.
        moved = last.found & (last.best.grad_norm != start.grad_norm) | (
            last.best.value < start.value
        )
        return EscapeStep(last.best, moved, cost(grads=last.trials) * f.size)


def searched_step() -> Escape:
    """The default escape: doubles the step while the value falls, or shrinks it until it does.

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
