"""A verdict on a point with no run behind it, so by absolute tolerances."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gose_jax.core import Status, Tree, cost, first_of, lanes, vec
from gose_jax.objective import rounding
from gose_jax.objective.base import Point
from gose_jax.switch import Report, Switch, reasons
from gose_jax.switch.visit import Visit


class Judged(NamedTuple):
    point: Point
    report: Report
    direction: Tree
    flat: Array
    gain: Array  # that a run would still make at once; zero if that is only rounding


def judge_point(switch: Switch, params: Tree, seed: Array) -> Judged:
    report = Report.blank(switch.thresholds, seed)
    point, spent = switch.objective.estimate(params, report.keys().start, report.eps)
    finite = switch.objective.is_valid(point, params)
    eps, measuring = switch.reachable_eps(point, finite)
    report, small = report.charge(spent + measuring)._replace(eps=eps), point.grad_norm <= eps

    absolute = switch.with_thresholds(switch.thresholds.absolute())
    left = Visit(absolute, judging=True).run(point, report, finite & small)
    status = first_of(
        (~finite, Status.NON_FINITE),
        (~small | (left.report.status == Status.STALLED), Status.NOT_STATIONARY),
        otherwise=left.report.status,
    )
    direction = vec.cast_like(vec.scale(status == Status.SADDLE, left.direction), params)
    report = left.report._replace(status=status)
    judged = Judged(point, report, direction, left.flat, jnp.zeros_like(eps))
    if not switch.thresholds.exhaustive:
        return judged

    def look_ahead(old: Judged, live: Array) -> Judged:
        """Tries a Newton step and any faint way down, which absolute tolerances overlook."""
        products = switch.products_at(switch.objective, params)
        by_model = dataclasses.replace(switch, curvature=None, products=products)
        visit = Visit(by_model, point.value, steps_taken=reasons.MOST_STEPS - 1)
        ahead = visit.run(point, old.report, live, stepping=True)
        bits = vec.scale(2, rounding.of_params(params))
        noise = point.resolution + vec.dot(vec.multiply(ahead.sizes, bits), bits)
        gain, spent = point.value - ahead.point.value, ahead.report.counts
        report = old.report._replace(counts=spent.since(cost(searches=spent.searches - 1)))
        return old._replace(report=report, flat=ahead.flat, gain=jnp.where(gain > noise, gain, 0))

    return lanes.when(status == Status.CERTIFIED, look_ahead, judged)
