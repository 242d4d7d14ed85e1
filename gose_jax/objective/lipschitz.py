"""An estimate of L, the gradient's Lipschitz constant near a point, from secants alone.

It sets the units of the tolerances where no Newton steps are taken. The point's own gradient and
its noise come from the same loop, so that a training step holds one more copy of the loss, not 3.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array

from gose_jax.core import Tree, directions, lanes, vec, xp
from gose_jax.core.space import Leaves
from gose_jax.objective import noise, rounding
from gose_jax.objective.base import Point

_NEAR = 0.05  # relative to the parameters
_SECANTS = 4  # trials for two steps of the power method: out and back, and again


class Secants(NamedTuple):
    point: Point
    nearby_value: Array
    lipschitz: Array  # about ‖H‖, but over a distance, so that it is not zero at the foot of x⁴
    change: Tree  # of the gradient; in the end, its noise
    trials: Array

    @property
    def grad_noise(self) -> Tree:
        return vec.magnitudes(self.change)


def radius(params: Tree) -> Array:
    return _NEAR * xp.maximum(1, vec.norm(params))


def nearby(params: Tree) -> Tree:
    return vec.add_scaled(params, radius(params), directions.fixed_unit(params))


def estimate_lipschitz(
    evaluate: Callable[[Tree], Point], params: Tree, wants_noise: Callable[[Secants], Array]
) -> Secants:
    """The secants, and then the noise, if that is still wanted. Both end at `params`."""
    last, distance = _SECANTS + noise.SAMPLES + 1, radius(params)

    def take(old: Secants) -> Secants:
        k, size = old.trials, vec.norm(old.change)
        # With no way to go, as after a NaN, it stays.
        far = vec.select(size > 0, vec.add_scaled(params, distance / size, old.change), params)
        sample = noise.beside(Leaves(vec.widen(params)), Leaves(vec.ulps(params)), last - k).tree
        near = vec.select((k >= _SECANTS) & (k < last), vec.cast_like(sample, params), params)
        new = evaluate(vec.select(k == 0, nearby(params), vec.select(k == 2, far, near)))

        def kept(seen: Array, change: Array) -> Array:
            rough = xp.maximum(abs(seen), rounding.SAFETY * abs(change))
            rough = xp.where((k > _SECANTS) & (k < last) & xp.isfinite(rough), rough, seen)
            return xp.where(k < _SECANTS - 1, change / distance, xp.where(k < _SECANTS, 0, rough))

        change = jax.tree.map(kept, old.change, vec.subtract(new.grad, old.point.grad))
        return Secants(
            point=new._replace(params=None),
            nearby_value=xp.where(k == 0, new.value, old.nearby_value),
            lipschitz=xp.fmax(old.lipschitz, xp.where((k == 2) | (k == 3), size, 0)),
            change=vec.cast_like(change, old.change),
            trials=k + 1,
        )

    def going(so_far: Secants) -> Array:
        wanted = (so_far.trials != _SECANTS) | wants_noise(so_far)
        return wanted & (so_far.trials <= last)

    zero, nothing = xp.zeros((), vec.real_dtype(params)), vec.zeros_like(params)
    first = Secants(Point(None, zero, nothing, zero), zero, zero, vec.widen(nothing), xp.int32(0))
    found = lanes.while_loop(going, take, first)
    return found._replace(point=found.point._replace(params=params))
