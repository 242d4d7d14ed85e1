"""An expectation with no `eps`: the units in which it is descended and judged, and its plateaus.

Each entry of the gradient is compared with its own noise on one row, and each curvature with the
size of its own row of the Hessian. Neither ratio changes with any units.
"""

import math

from jax import Array

from gose_jax.core import (
    Counts,
    Reason,
    Scalar,
    Space,
    Status,
    Tree,
    cost,
    directions,
    first_of,
    lanes,
    vec,
    xp,
)
from gose_jax.curvature.products import Products
from gose_jax.objective import rounding, scaling
from gose_jax.objective.base import Point
from gose_jax.objective.expectation import Expectation, Units, accumulate
from gose_jax.solve.adapter import Adapter
from gose_jax.solve.second_order import Phase, Start
from gose_jax.switch import Stream, Switch
from gose_jax.trust_region import inert
from gose_jax.trust_region.constants import FELT
from gose_jax.trust_region.newton import Solution
from gose_jax.trust_region.problem import Work

_CHUNKS = 8  # whose scatter gives the noise
# An entry with little noise of its own borrows this share of the others' variance, in the metric.
_BORROWED = 0.01
# With no noise at all, these stand in: a share of the value and of what the parameters account for,
# which leaves five digits; and, for x², which has neither, a share of what the run has gained.
_OF_TERMS, _OF_GAIN = 2.5e-7, 1e-24
_SCAN_ROWS = 4096
_CHANCE = 30  # times what one parameter can gain by fitting the noise of those rows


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
    length = xp.sqrt((grad / steps) @ grad + variance + level)
    unfelt = space.flags(~known | (rows * typical * typical * x.size <= rounding.SAFETY * level))
    rows, noise, scales = map(space.by_parameter, (rows, noise, 1 / xp.sqrt(steps)))
    units = Units(rows, noise, scales, length, unfelt, variance / x.size)
    spent = products.price(chunk, scaling.PROBES * found.rounds) + cost(grads=chunks) * chunk.size
    return units, spent


def off_plateau(switch: Switch, start: Start, phase: Phase, live: Array) -> Phase:
    """A certificate must survive the scans of `inert`, on a fixed sample. A gain is an escape."""
    objective, point, units = switch.objective, phase.point, switch.objective.units
    chunks = xp.int32(-(-_SCAN_ROWS // objective.chunk_size))
    sample = objective.fixed_sample(phase.outcome.report.key(Stream.ESCAPE), chunks)
    adapter = Adapter(sample, Products(), point.params)
    space, unfelt = adapter.space, adapter.space.by_entry(units.inert) != 0

    def scanned(old: Phase, live: Array) -> Phase:
        problem = adapter.problem(start.params, start.value, switch.thresholds.eps, False)
        at = problem.evaluate(space.vector(point.params))
        solution = Solution.none(problem, at)._replace(
            inert=unfelt & ~problem.held(at),
            noise=problem.least_noise(at.value),
            exact_fit=abs(at.value) <= _OF_TERMS * problem.gained(at.value),
        )
        found = inert.scan_all(problem, solution, False, False, live)
        fall = at.value - found.value
        gains = ~solution.exact_fit & (
            fall > _CHANCE * units.variance / _SCAN_ROWS + FELT * solution.noise
        )
        outcome = old.outcome._replace(
            report=old.outcome.report.charge(adapter.cost(found.work + Work(grads=1))),
            found=old.outcome.found._replace(direction=space.tree(found.x - at.x)),
            step=old.outcome.step._replace(length=xp.ones_like(fall), fall=fall),
            escaped=gains,
        )
        reason = first_of(
            (found.lost.any(), Reason.PARAMETERS_LOST), otherwise=old.diagnosis.reason
        )
        diagnosis = old.diagnosis._replace(reason=reason, lost=space.flags(found.lost))
        return old._replace(outcome=outcome, diagnosis=diagnosis)

    certified = ~phase.outcome.escaped & (phase.outcome.report.status == Status.CERTIFIED)
    return lanes.when(live & certified & unfelt.any(), scanned, phase)
