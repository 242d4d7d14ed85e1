"""A glance: a visit for the training loop of a large model, where memory and compiling count.

It is one search and one escape, with one copy of the Hessian product and one of the gradient. It
does not balance the Hessian, and it keeps no gradient while it searches.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gose_jax.core import Status, Tree, cost, first_of, lanes, vec
from gose_jax.curvature import conventions
from gose_jax.curvature.finder import Finding, nothing_found
from gose_jax.curvature.lanczos import Lanczos
from gose_jax.curvature.products import Products
from gose_jax.escape import has_moved, ray_down
from gose_jax.objective.base import Point
from gose_jax.objective.exact import Function
from gose_jax.objective.probe import TRIALS, Survey, probe
from gose_jax.switch import reasons
from gose_jax.switch.reasons import Reason
from gose_jax.switch.report import Report
from gose_jax.switch.switch import NO_LIMIT, Switch

_FINDER = Lanczos(NO_LIMIT, Products(), balances=False)


class Glance(NamedTuple):
    params: Tree
    value: Array
    report: Report
    escaped: Array


def glance(switch: Switch, point: Point, report: Report, budget: Array) -> Glance:
    found, eps_h = _search(switch, point.params, report, budget), switch.thresholds.eps_h
    undecided = found.status == Status.INCONCLUSIVE
    promising = (found.status == Status.SADDLE) | (undecided & (found.curvature <= -eps_h / 2))
    end, escaped, trials = _escape(switch.objective, point, found, promising)
    small = point.grad_norm <= report.eps
    reason = reasons.stop_reason(
        steps=first_of((small, Reason.GRADIENT_SMALL), otherwise=Reason.GRADIENT_LARGE),
        verdict=found.status,
        escaped=escaped,
    )
    report = report.charge(found.cost + cost(grads=trials, searches=1))._replace(
        status=first_of((escaped, found.status), otherwise=reasons.status_of(reason)),
        eps_h=eps_h,
        min_curvature=jnp.where(found.status == Status.NON_FINITE, jnp.nan, found.curvature),
    )
    params = vec.add_scaled(point.params, end.params, found.direction)
    return Glance(params, end.value, report, escaped)


def _search(switch: Switch, params: Tree, report: Report, budget: Array) -> Finding:
    """If the loss has branches, a certificate must also hold just beside the point, either side."""
    query = switch.query(report, report.counts.searches + 1, 0, budget)
    objective = switch.objective
    if not conventions.may_mislead(objective, _FINDER.products, params):
        return _FINDER.search(objective, params, query)

    def on_side(carry: tuple[Array, Finding]) -> tuple[Array, Finding]:
        done, old = carry
        place = conventions.nudged(params, jnp.where(done > 1, -1, done))
        new = _FINDER.search(objective, place, query)
        # Beside the point may lie outside the loss's domain.
        outside = (done > 0) & (new.status == Status.NON_FINITE)
        status, curvature = vec.select(outside, *((x.status, x.curvature) for x in (old, new)))
        return done + 1, Finding(status, new.direction, curvature, old.cost + new.cost)

    def going(carry: tuple[Array, Finding]) -> Array:
        return (carry[0] == 0) | ((carry[0] < 3) & (carry[1].status == Status.CERTIFIED))

    return lanes.while_loop(going, on_side, (jnp.int32(0), nothing_found(params)))[1]


def _escape(
    objective: Function, point: Point, found: Finding, live: Array
) -> tuple[Point, Array, Array]:
    """Probes the loss as a function of the length: for its slope, then downhill, then uphill."""
    line = Function(lambda t: objective.loss(vec.add_scaled(point.params, t, found.direction)))
    zero = jnp.zeros_like(point.value)
    ray = ray_down(point, zero + 1, found.curvature)

    def attempt(carry: tuple[Array, Point, Array, Array]) -> tuple[Array, Point, Array, Array]:
        done, start, _, trials = carry
        way = jnp.where((start.grad > 0) == (done == 1), -ray.direction, ray.direction)
        aimed = ray._replace(direction=way, most_trials=jnp.where(done > 0, TRIALS, 0))
        probed = probe(line.evaluate, line.box, start, aimed, live, Survey(done == 0))
        escaped = (probed.length > 0) & has_moved(start, probed.point)
        end = vec.select(escaped | (done == 0), probed.point, start)
        return done + 1, end, escaped, trials + probed.trials

    first = jnp.int32(0), Point(zero, point.value, zero, zero), jnp.array(False), jnp.int32(0)
    return lanes.while_loop(lambda x: live & (x[0] < 3) & ~x[2], attempt, first)[1:]
