"""A verdict on a point with no run behind it, so by absolute tolerances."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gose_jax.core import Status, Tree, first_of, lanes, vec
from gose_jax.objective.base import Point
from gose_jax.switch import NO_LIMIT, Report, Switch, is_flat


class Judged(NamedTuple):
    point: Point
    report: Report
    direction: Tree
    flat: Array
    gain: Array  # that a unit-free run would still make at once; zero if that is only rounding


def judge_point(switch: Switch, params: Tree, seed: Array) -> Judged:
    report = Report.blank(switch.tolerances, switch.eps(params), seed)
    point, spent = switch.objective.estimate(params, report.keys().start, report.eps)
    finite = switch.objective.is_valid(point, params)
    report = switch.reachable_eps(point, report.charge(spent), finite)

    def search(old: Judged, live: Array) -> Judged:
        _, report, finding = switch.judge(point, old.report, jnp.where(live, NO_LIMIT, 0))
        if switch.objective.box:
            end, _, spent = switch.leave(
                point, report, finding, None, report.status == Status.SADDLE
            )
            report = switch.unless_lower(report.charge(spent), end.value < point.value)
        down = vec.cast_like(switch.way_down(finding, point), params)
        direction = vec.select(report.status == Status.SADDLE, down, old.direction)
        flat = is_flat(report.min_curvature, report.eps_h)
        return old._replace(report=report, direction=direction, flat=flat)

    judged = Judged(
        point, report, vec.zeros_like(params), jnp.array(False), jnp.zeros_like(report.eps)
    )
    judged = lanes.when(finite & (point.grad_norm <= report.eps), search, judged)
    if switch.tolerances.eps is None and switch.objective.takes_newton_steps:
        certified = judged.report.status == Status.CERTIFIED
        judged = lanes.when(certified, lambda old, live: _look_ahead(switch, old, live), judged)
    status = judged.report.status
    large = (status == Status.RUNNING) | (status == Status.STALLED)
    status = first_of(
        (~finite, Status.NON_FINITE), (large, Status.NOT_STATIONARY), otherwise=status
    )
    return judged._replace(report=judged.report._replace(status=status))


def _look_ahead(switch: Switch, judged: Judged, live: Array) -> Judged:
    """Tries a Newton step and any faint negative curvature, which absolute tolerances overlook."""
    point = judged.point
    ahead = switch.newton(point.params, point.value).look_ahead(point, live)
    report, lowest, flat = judged.report.charge(ahead.cost), ahead.point.value, judged.flat
    if switch.tolerances.eps_h is None:
        budget, shifts = (
            jnp.where(live, NO_LIMIT, 0),
            switch.shifts(point.params, ahead.scales, 0, False),
        )
        _, strict, finding = switch.judge(point, report, budget, 1, shifts)
        end, _, spent = switch.leave(point, strict, finding, None, live & (finding.curvature < 0))
        report = report.charge(finding.cost + spent)
        lowest, flat = jnp.minimum(lowest, end.value), is_flat(strict.min_curvature, strict.eps_h)
    gain = point.value - lowest
    return judged._replace(report=report, flat=flat, gain=jnp.where(gain > ahead.ignored, gain, 0))
