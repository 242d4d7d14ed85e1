"""A verdict on a point with no run behind it, so by absolute tolerances."""

import dataclasses
from typing import NamedTuple

from jax import Array

from gose_jax.core import Reason, Status, Tree, cost, first_of, lanes, vec, xp
from gose_jax.core.status import status_of
from gose_jax.curvature.dense import DenseFinder
from gose_jax.escape import downhill
from gose_jax.objective.base import Point
from gose_jax.objective.noise import widened
from gose_jax.solve.second_order import Diagnosis, look_ahead, only_switch
from gose_jax.switch import Report, Search, Stream, Switch


class Judged(NamedTuple):
    point: Point
    report: Report
    diagnosis: Diagnosis
    direction: Tree
    gain: Array  # that a run would still make at once; zero if that is only rounding


def judge_point(switch: Switch, params: Tree, seed: Array) -> Judged:
    objective, report = switch.objective, Report.blank(switch.thresholds, seed)
    point, spent = objective.estimate(params, report.key(Stream.START), report.eps)
    finite, eps = objective.is_valid(point, params), report.eps
    if switch.thresholds.widens:
        noise, measuring = objective.noise_at(point, finite & (point.grad_norm > eps))
        eps, spent = widened(eps, objective.free(point).grad, noise.grad), spent + measuring
    report, small = report.charge(spent)._replace(eps=eps), point.grad_norm <= eps

    phase = only_switch(_judging(switch, eps), point, report, False, finite)
    report, convex = phase.outcome.report, phase.outcome.report.status == Status.CERTIFIED
    delta = switch.thresholds.share_of_delta(report.counts.searches)
    _, confirmed, spent = objective.confirm(point, report.key(Stream.VERDICT), eps, delta, convex)
    reason = first_of(
        (~finite, Reason.LOSS_NOT_FINITE),
        (~small | (convex & ~confirmed), Reason.GRADIENT_LARGE),
        otherwise=phase.outcome.reason(Reason.GRADIENT_SMALL),
    )
    large = reason == Reason.GRADIENT_LARGE
    status = first_of((large, Status.NOT_STATIONARY), otherwise=status_of(reason))
    direction = phase.outcome.found.direction
    direction = direction if objective.box else downhill(direction, point.grad)
    judged = Judged(
        point,
        report.charge(spent)._replace(status=status),
        phase.diagnosis._replace(reason=reason),
        vec.cast_like(vec.scale(status == Status.SADDLE, direction), params),
        xp.zeros_like(eps),
    )
    if not switch.thresholds.exhaustive:
        return judged

    def with_gain(old: Judged, live: Array) -> Judged:
        """Absolute tolerances overlook what a Newton step or a faint way down would gain."""
        ahead, gain = look_ahead(switch, point, old.report, live)
        counts = ahead.outcome.report.counts.since(cost(searches=ahead.outcome.attempts))
        report, diagnosis = (
            old.report._replace(counts=counts),
            ahead.diagnosis._replace(reason=reason),
        )
        return old._replace(report=report, diagnosis=diagnosis, gain=gain)

    return lanes.when(status == Status.CERTIFIED, with_gain, judged)


def _judging(switch: Switch, eps: Array) -> Switch:
    """The switch that only names the steepest way down."""
    finder = switch.search.finder
    if isinstance(finder, DenseFinder):
        finder = dataclasses.replace(finder, steepest=True)
    return Switch(
        switch.objective,
        switch.thresholds._replace(eps=eps, exhaustive=False),
        Search(finder),
        escape=None,
    )
