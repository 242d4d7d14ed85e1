"""The units in which an expectation with no `eps` is descended and judged, measured at a point.

Each entry of the gradient is compared with its own noise on one row, and each curvature with the
size of its own row of the Hessian. Neither ratio changes with any units.
"""

import math

from jax import Array

from gose_jax.core import Counts, Scalar, Space, Tree, cost, directions, vec, xp
from gose_jax.curvature.products import Products
from gose_jax.objective import scaling
from gose_jax.objective.base import Point
from gose_jax.objective.expectation import Expectation, Units, accumulate

_CHUNKS = 8  # whose scatter gives the noise
# An entry with little noise of its own borrows this share of the others' variance, in the metric.
_BORROWED = 0.01
# With no noise at all, these stand in: a share of the value and of what the parameters account for,
# which leaves five digits; and, for x², which has neither, a share of what the run has gained.
_OF_TERMS, _OF_GAIN = 2.5e-7, 1e-24


def measure_units(
    objective: Expectation,
    products: Products,
    point: Point,
    gained: Array,
    key: Array,
    live: Scalar,
) -> tuple[Units, Counts]:
    space, chunk = Space(point.params), objective.one_call(key)
    x, grad = space.vector(point.params), space.vector(objective.free(point).grad)
    typical, tiny = xp.maximum(abs(x), 1), float(xp.finfo(x.dtype).tiny)
    product, roundoff = products.on_vectors(chunk, point.params), vec.roundoff(point.params)
    found = scaling.equilibrate(product, xp.ones_like(x), roundoff, 0, live)

    def deviation(index: Array) -> tuple[Tree]:
        """Of one chunk's gradient. Its square could overflow."""
        other = objective.one_call(directions.nth_key(key, index)).evaluate(point.params).grad
        return (vec.magnitudes(vec.subtract(other, point.grad)),)

    chunks = xp.where(live, _CHUNKS, 0)
    (mean,) = accumulate(
        deviation, (vec.magnitudes(point.grad),), lambda m: m.chunks < chunks
    ).means
    noise = (objective.chunk_size * math.pi / 2) ** 0.5 * space.by_entry(mean)

    # A hinge has no curvature on any sample. For a likelihood, the variance is what it would be.
    size = xp.where(point.value == 0, 1, abs(point.value))
    stand_in = xp.where(noise > 0, noise / size * noise, size / typical / typical)
    known = (found.rows > 0) & xp.isfinite(found.sizes)
    rows = xp.maximum(xp.where(known, found.sizes, stand_in), tiny)

    variance, terms = (noise / rows) @ noise, xp.where(known, rows * x, 0) @ x
    terms += abs(point.value) + (grad / rows) @ grad
    level = _BORROWED * variance + _OF_TERMS * terms + _OF_GAIN * gained
    level = xp.where(level > 0, level, _OF_TERMS)
    noise = xp.maximum(noise, xp.maximum(xp.sqrt(rows) * xp.sqrt(level / x.size), tiny**0.5))

    steps = scaling.floored(rows, grad, typical)
    length = xp.sqrt(xp.maximum((grad / steps) @ grad + variance, tiny))
    units = Units(*map(space.by_parameter, (rows, noise, 1 / xp.sqrt(steps))), length)
    spent = products.price(chunk, scaling.PROBES * found.rounds) + cost(grads=chunks) * chunk.size
    return units, spent
