"""A verdict on a point with no run behind it."""

import dataclasses
from typing import NamedTuple

from jax import Array

from gose_jax.core import Reason, Status, Tree, first_of, vec, xp
from gose_jax.core.status import is_stationary, status_of
from gose_jax.curvature.dense import DenseFinder
from gose_jax.escape import downhill
from gose_jax.objective.base import Point
from gose_jax.solve import second_order
from gose_jax.solve.closeness import closeness
from gose_jax.solve.second_order import Diagnosis, Past, Start
from gose_jax.switch import Report, Search, Stream, Switch, Thresholds

# Of the Hessian's largest row. Beside a symmetry, a point that is off the minimum curves down.
_NARROW_H, _WIDE_H = 1e-5, 1e-2


class Judged(NamedTuple):
    point: Point
    report: Report
    diagnosis: Diagnosis
    direction: Tree


def judge_point(switch: Switch, params: Tree, seed: Array) -> Judged:
    objective, report = switch.objective, Report.blank(switch.thresholds, seed)
    point, spent = objective.estimate(params, report.key(Stream.START), report.eps)
    finite = objective.is_valid(point, params)
    judge = _in_any_units if switch.thresholds.exhaustive else _by_eps
    _, report, diagnosis, direction = judge(switch, point, report.charge(spent), finite)

    reason = first_of((finite, diagnosis.reason), otherwise=Reason.LOSS_NOT_FINITE)
    large = reason == Reason.GRADIENT_LARGE
    status = first_of((large, Status.NOT_STATIONARY), otherwise=status_of(reason))
    direction = direction if objective.box else downhill(direction, point.grad)
    direction = vec.cast_like(vec.scale(status == Status.SADDLE, direction), params)
    return Judged(
        point, report._replace(status=status), diagnosis._replace(reason=reason), direction
    )


def _by_eps(switch: Switch, point: Point, report: Report, live: Array) -> Judged:
    phase = second_order.only_switch(
        _judging(switch, switch.thresholds), point, report, False, live
    )
    outcome, convex = phase.outcome, phase.outcome.report.status == Status.CERTIFIED
    delta = switch.thresholds.share_of_delta(outcome.report.counts.searches)
    key = outcome.report.key(Stream.VERDICT)
    _, confirmed, spent = switch.objective.confirm(point, key, report.eps, delta, convex)
    large = (point.grad_norm > report.eps) | (convex & ~confirmed)
    reason = first_of(
        (large, Reason.GRADIENT_LARGE), otherwise=outcome.reason(Reason.GRADIENT_SMALL)
    )
    return Judged(
        point,
        outcome.report.charge(spent),
        phase.diagnosis._replace(reason=reason),
        outcome.found.direction,
    )


def _in_any_units(switch: Switch, point: Point, report: Report, live: Array) -> Judged:
    """Newton steps must end close by, at a point that would pass as the end of a run."""
    start = Start(point.params, point.value, vec.norm(point.params))
    adapter, problem = second_order.problem_for(switch, start)
    close = closeness(problem, adapter.iterate(point), live)
    end, box = adapter.point(close.end.at), switch.objective.box

    # The curvature at the point itself, but for a bound that it has all but reached.
    top, thresholds = close.first.sizes.max(), switch.thresholds
    if thresholds.relative:
        narrow = max(_NARROW_H, switch.search.finder.resolution(point.params))
        thresholds = thresholds._replace(eps_h=narrow * top, widest_h=max(narrow, _WIDE_H) * top)
    landed = end._replace(params=box.on_bounds(point.params, box.at_bound(end.params)))
    here = _judging(switch, thresholds).step(
        vec.select(close.roughly, landed, point),
        report.charge(adapter.cost(close.work)),
        True,
        live,
        second_order.scale_of(adapter, problem, close.first),
    )

    asks = close.roughly & (here.report.status == Status.CERTIFIED)
    ahead = second_order.refine(switch, start, end, here.report, Past.none(), asks)
    plateau = ahead.left_plateau & (end.value - ahead.point.value > close.tolerance)
    verdict = ahead.outcome.reason(ahead.diagnosis.reason)
    bends_ahead = (ahead.outcome.escaped & thresholds.relative) | (
        verdict == Reason.NEGATIVE_CURVATURE
    )
    bends = close.roughly & (here.report.status == Status.SADDLE)
    stalled = asks & (status_of(verdict) == Status.STALLED)
    reason = first_of(
        (bends | (bends_ahead & ~plateau), Reason.NEGATIVE_CURVATURE),
        (here.report.status == Status.NON_FINITE, Reason.HESSIAN_NOT_FINITE),
        (~close.roughly | (close.gain > close.tolerance), Reason.GRADIENT_LARGE),
        (~asks, Reason.SEARCH_UNDECIDED),
        (plateau, Reason.PARAMETERS_LOST),
        (stalled | (verdict == Reason.NONE), Reason.GRADIENT_LARGE),
        (is_stationary(verdict), Reason.NOTHING_TO_GAIN),
        otherwise=verdict,
    )

    unfelt = adapter.space.flags(
        close.end.inert | (~close.end.inert.any() & (close.end.weakest != 0))
    )
    diagnosis = ahead.diagnosis._replace(
        reason=reason,
        decrement=close.first.decrement,
        noise=close.tolerance,
        lost=vec.select(plateau, unfelt, ahead.diagnosis.lost),
    )
    found = vec.select(bends_ahead & ~plateau, ahead.outcome.found, here.found)
    eps = xp.sqrt(2 * close.tolerance) * xp.sqrt(top)  # at which the stiffest parameter gains that
    report = here.report._replace(
        eps=xp.where(is_stationary(reason), xp.maximum(eps, point.grad_norm), eps),
        min_curvature=xp.minimum(here.report.min_curvature, found.curvature),
        counts=ahead.outcome.report.counts,
    )
    return Judged(point, report, diagnosis, found.direction)


def _judging(switch: Switch, thresholds: Thresholds) -> Switch:
    """The switch that only names the steepest way down, by absolute tolerances."""
    finder = switch.search.finder
    if isinstance(finder, DenseFinder):
        finder = dataclasses.replace(finder, steepest=True)
    attempts = 2 if thresholds.relative else 1
    absolute = thresholds._replace(exhaustive=False)
    return Switch(switch.objective, absolute, Search(finder), None, attempts)
