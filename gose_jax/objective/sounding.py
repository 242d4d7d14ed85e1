"""Soundings: gradients at a point and near it, which show the loss's scale and its rounding.

They come from one loop, so that the loss is compiled once for them all.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gose_jax.core import Tree, lanes, vec
from gose_jax.objective import rounding
from gose_jax.objective.base import Point
from gose_jax.objective.probe import SURVEY, beside

_NEAR = 0.05  # relative to the parameters
_SECANTS = 4  # trials for two steps of the power method: out and back, and again


class Sounding(NamedTuple):
    point: Point
    nearby_value: Array
    stiffness: Array  # about ‖H‖, but over a distance, so that it is not zero at the foot of x⁴
    change: Tree  # of the gradient; in the end, its rounding
    trials: Array

    @property
    def rounding(self) -> rounding.Rounding:
        return rounding.Rounding(jnp.zeros_like(self.stiffness), vec.magnitudes(self.change))


def radius(params: Tree) -> Array:
    return _NEAR * jnp.maximum(1, vec.norm(params))


def nearby(params: Tree) -> Tree:
    return vec.add_scaled(params, radius(params), vec.fixed_unit(params))


def sound(
    evaluate: Callable[[Tree], Point], params: Tree, surveys: Callable[[Sounding], Array]
) -> Sounding:
    """The secants, and then a survey of rounding if that is still wanted. Both end at `params`."""
    last, reach = _SECANTS + SURVEY - 1, radius(params)

    def take(old: Sounding) -> Sounding:
        k, size = old.trials, vec.norm(old.change)
        # With no way to go, as after a NaN, it stays.
        far = vec.select(size > 0, vec.add_scaled(params, reach / size, old.change), params)
        near = beside(params, jnp.where(k < _SECANTS, 0, last - k))
        new = evaluate(vec.select(k == 0, nearby(params), vec.select(k == 2, far, near)))

        def kept(seen: Array, change: Array) -> Array:
            rough = jnp.maximum(jnp.abs(seen), rounding.SAFETY * jnp.abs(change))
            rough = jnp.where((k > _SECANTS) & (k < last) & jnp.isfinite(rough), rough, seen)
            return jnp.where(k < _SECANTS - 1, change / reach, jnp.where(k < _SECANTS, 0, rough))

        change = jax.tree.map(kept, old.change, vec.subtract(new.grad, old.point.grad))
        return Sounding(
            point=new._replace(params=None),
            nearby_value=jnp.where(k == 0, new.value, old.nearby_value),
            stiffness=jnp.fmax(old.stiffness, jnp.where((k == 2) | (k == 3), size, 0)),
            change=vec.cast_like(change, old.change),
            trials=k + 1,
        )

    def going(so_far: Sounding) -> Array:
        wanted = (so_far.trials != _SECANTS) | surveys(so_far)
        return wanted & (so_far.trials <= last)

    zero, nothing = jnp.zeros((), vec.real_dtype(params)), vec.zeros_like(params)
    first = Sounding(Point(None, zero, nothing, zero), zero, zero, vec.widen(nothing), jnp.int32(0))
    found = lanes.while_loop(going, take, first)
    return found._replace(point=found.point._replace(params=params))
