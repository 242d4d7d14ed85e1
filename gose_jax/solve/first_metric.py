"""The units of the descent's first steps, from the curvature at the start.

In other units, the first step may move one parameter by many times the width of its basin.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from gose_jax.core import Counts, Scalar, Tree, cost, vec, xp
from gose_jax.curvature.dense import Hessian
from gose_jax.curvature.products import Products
from gose_jax.descent.lbfgs import twins
from gose_jax.objective import rounding, scaling
from gose_jax.objective.base import Point
from gose_jax.objective.exact import Exact
from gose_jax.trust_region.constants import FELT

_PROBE = 1 / 32  # of the first step: inside any basin that it leaves, and clear of rounding


class FirstMetric(NamedTuple):
    sizes: Tree  # of the Hessian's rows
    on_plateau: Scalar  # whether the loss hardly feels some parameter
    cost: Counts


def first_metric(objective: Exact, products: Products, point: Point) -> FirstMetric:
    (x, unflatten), grad = vec.flatten(point.params), vec.flatten(objective.free(point).grad)[0]
    moves = point.finite & (point.grad_norm > 0)
    hessian = Hessian.at(objective, products, point.params, moves)
    # Twins move together, so the curvature that would part them does not count.
    pairs = ((twins(x, grad) & (grad != 0)) | np.eye(x.size, dtype=bool)).astype(x.dtype)
    typical = xp.maximum(abs(x), 1)
    rows = _rows(pairs @ hessian.matrix @ pairs, typical) / pairs.sum(axis=0)
    sizes = scaling.floored(rows, grad, typical)
    sizes = xp.where((sizes > 0) & xp.isfinite(sizes), sizes, 1)
    sizes *= _overshoot(objective, point, hessian.matrix, -grad / sizes)
    changes = (abs(grad) + rows * typical) * typical
    unfelt = changes < FELT * rounding.of_value(point.params, point.value)
    spent = products.price(objective, hessian.products) + cost(grads=objective.size)
    return FirstMetric(vec.magnitudes(unflatten(sizes)), moves & unfelt.any(), spent)


def _rows(matrix: Array, typical: Array) -> Array:
    """The diagonal, raised until it dominates every coupling, as it does near a minimum.

    Of two rows, that with less effect over a typical move is raised first. Ruiz's scaling would
    raise both, and leave the weights of a mixture near its saddle far too free.
    """
    effects = abs(matrix) * typical * typical[:, None]
    shares = vec.ratio(effects, xp.maximum(effects.diagonal(), effects))
    return (shares * effects).max(axis=1) / typical / typical


def _overshoot(objective: Exact, point: Point, matrix: Array, step: Array) -> Array:
    """By how much each entry of the `step` is too long, to judge by the third derivative.

    On the flank of a peak the curvature is zero, and the gains of the others would hide a leap.
    """
    (x, unflatten), grad = vec.flatten(point.params), vec.flatten(point.grad)[0]
    near = objective.evaluate(unflatten(x + _PROBE * step))
    moved, new_grad = vec.flatten(near.params)[0] - x, vec.flatten(near.grad)[0]
    cubic = abs(step * (new_grad - grad - matrix @ moved)) / _PROBE**2
    gains = abs(step * grad)
    excess = cubic / xp.maximum(gains, gains.mean())
    return xp.sqrt(xp.where(xp.isfinite(excess), xp.maximum(excess, 1), 1))
