"""How much of a value, and of each entry of a gradient, is rounding."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gose_jax.core import Tree, lanes, vec
from gose_jax.objective.base import Point

PROBES = 8  # gradients in one measurement
_STRIDE = 2.37  # ulps between probes: no whole number, so that each rounds in its own way
_SAFETY = 4  # a few probes can all round kindly


class Rounding(NamedTuple):
    value: Array
    grad: Tree

    def excess(self, grad: Tree) -> Tree:
        """What rounding does not explain, entry by entry: one stiff entry excuses no other."""
        return jax.tree.map(lambda g, r: jnp.maximum(g - r, 0), vec.magnitudes(grad), self.grad)

    def widen(self, eps: Array, point: Point) -> Array:
        """`eps`, or a bound on the gradient if only its rounding is above `eps`."""
        excused = (point.grad_norm > eps) & (vec.norm(self.excess(point.grad)) <= eps)
        bound = eps + vec.norm(self.grad)
        return jnp.where(excused & jnp.isfinite(bound), bound, eps)


class _Walk(NamedTuple):
    last: Point
    change: Tree  # of the gradient, over the last stride
    seen: Rounding


def measure_rounding(
    evaluate: Callable[[Tree], Point], point: Point, least_stride: Tree = None
) -> Rounding:
    """Walks a few ulps away from `point`, twice, and sees how roughly the loss responds.

    No difference includes `point` itself, so a kink there does not pass for rounding. A parameter
    that the loss adds to something far larger needs a `least_stride` to be felt at all.
    """
    ulps, each_way = vec.ulps(point.params), PROBES // 2
    stride = vec.scale(_STRIDE, ulps)
    if least_stride is not None:
        stride = jax.tree.map(jnp.maximum, stride, least_stride)
    # Scales the gradient's change over a stride down to that over no more than an ulp.
    shrink = 1 / vec.largest([vec.divide(stride, ulps), jnp.asarray(_STRIDE)])

    def probe(i: Array, old: _Walk) -> _Walk:
        way, number = i // each_way, i % each_way + 1
        offset = vec.multiply(stride, vec.fixed_signs(point.params, way))
        new = evaluate(vec.add_scaled(point.params, number, offset))
        step = vec.subtract(new.params, old.last.params)
        change = vec.subtract(new.grad, old.last.grad)
        smooth = vec.dot(step, new.grad) - vec.dot(step, change) / 2

        def roughness(seen: Array, first: Array, before: Array) -> Array:
            second = jnp.where(number > 2, jnp.abs(first - before), 0)
            found = jnp.maximum(second, jnp.asarray(shrink, seen.dtype) * jnp.abs(first))
            return jnp.where((number > 1) & jnp.isfinite(found), jnp.maximum(seen, found), seen)

        error = jnp.abs(new.value - old.last.value - smooth)
        value = jnp.where((number > 1) & jnp.isfinite(error), error, 0)
        grad = jax.tree.map(roughness, old.seen.grad, change, old.change)
        return _Walk(new, change, Rounding(jnp.maximum(old.seen.value, value), grad))

    least = vec.roundoff(point.params) * jnp.abs(point.value)
    nothing = Rounding(least, vec.zeros_like(ulps))
    start = _Walk(point, vec.zeros_like(vec.widen(point.grad)), nothing)
    return vec.scale(_SAFETY, lanes.fori_loop(0, PROBES, probe, start).seen)
