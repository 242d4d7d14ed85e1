"""A verdict on a point with no run behind it."""

import dataclasses
from typing import NamedTuple

from jax import Array

from gose_jax.core import Reason, Status, Tree, first_of, lanes, vec, xp
from gose_jax.core.status import is_stationary, status_of
from gose_jax.curvature.dense import DenseFinder
from gose_jax.escape import downhill
from gose_jax.objective.base import Point
from gose_jax.solve import second_order
from gose_jax.solve.adapter import Adapter
from gose_jax.solve.closeness import Closeness, closeness, worth
from gose_jax.solve.second_order import Diagnosis, Past, Phase, Start
from gose_jax.switch import Report, Search, Stream, Switch, Thresholds
from gose_jax.trust_region.problem import Problem, Work

# Of the Hessian's rows. Beside a symmetry, a point that is off the minimum curves down.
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
    # In the place of a run's start, which tells an exact fit from terms that only cancel.
    start = start._replace(value=point.value + worth(problem, adapter.iterate(point)))
    problem = dataclasses.replace(problem, start_value=start.value)
    close = closeness(problem, adapter.iterate(point), live)
    end = adapter.point(close.end.at)
    report = report.charge(adapter.cost(close.work + Work(values=1)))

    # The curvature at the point itself, but for a bound that it has all but reached.
    box, scale = switch.objective.box, second_order.scale_of(adapter, problem, close.first)
    landed = end._replace(params=box.on_bounds(point.params, box.at_bound(end.params)))
    judging = _judging(switch, _margins(switch, scale.rows.sizes, close.passes))
    here = judging.step(vec.select(close.passes, landed, point), report, True, live, scale)

    asks = close.passes & (here.report.status == Status.CERTIFIED)
    sighted = dataclasses.replace(switch, faintest=_NARROW_H)
    ahead = second_order.refine(sighted, start, end, here.report, Past.none(), asks)
    plateau = ahead.left_plateau & _gains(adapter, problem, close, ahead.point)
    ahead = lanes.when(plateau, lambda old, _: _if_foreseen(adapter, problem, close, old), ahead)
    # The scans begin only after a certificate, which stands if they gain nothing that counts.
    stands, verdict = ahead.left_plateau & ~plateau, ahead.outcome.reason(ahead.diagnosis.reason)
    verdict = first_of((stands, Reason.NOTHING_TO_GAIN), otherwise=verdict)
    bends_here = (close.passes | close.roughly) & (here.report.status == Status.SADDLE)
    bends_ahead = (ahead.outcome.escaped & ~stands) | (verdict == Reason.NEGATIVE_CURVATURE)
    reason = first_of(
        (bends_here | bends_ahead, Reason.NEGATIVE_CURVATURE),
        (here.report.status == Status.NON_FINITE, Reason.HESSIAN_NOT_FINITE),
        (~close.passes, Reason.GRADIENT_LARGE),
        (~asks, Reason.SEARCH_UNDECIDED),
        (plateau, Reason.PARAMETERS_LOST),
        (status_of(verdict) == Status.STALLED, Reason.GRADIENT_LARGE),
        (is_stationary(verdict), Reason.NOTHING_TO_GAIN),
        otherwise=verdict,
    )

    unfelt = xp.where(close.end.inert.any(), close.end.inert, close.end.weakest != 0)
    lost = vec.select(plateau, adapter.space.flags(unfelt), ahead.diagnosis.lost)
    diagnosis = Diagnosis(
        reason, close.first.decrement, close.tolerance, lost, ahead.diagnosis.undetermined
    )
    found = vec.select(bends_ahead, ahead.outcome.found, here.found)
    # The slope at which the stiffest parameter would gain the tolerance.
    eps = xp.sqrt(2 * close.tolerance) * xp.sqrt(close.first.sizes.max())
    report = vec.select(bends_ahead, ahead.outcome.report, here.report)._replace(
        eps=xp.where(is_stationary(reason), xp.maximum(eps, point.grad_norm), eps),
        counts=ahead.outcome.report.counts,
    )
    return Judged(point, report, diagnosis, found.direction)


def _gains(adapter: Adapter, problem: Problem, close: Closeness, lower: Point) -> Array:
    """Whether `lower` gains more than the loss rounds, that far along a flat direction."""
    move = xp.where(close.end.inert, 0, adapter.iterate(lower).x - close.end.at.x)
    rounding = problem.least_noise((close.end.sizes * move) @ move)
    return close.end.at.value - lower.value > xp.maximum(close.tolerance, rounding)


def _if_foreseen(adapter: Adapter, problem: Problem, close: Closeness, ahead: Phase) -> Phase:
    """The scans have found a lower point. It is an escape if the Hessian foretold that fall.

    In large units, a saddle's rows are as small as a plateau's.
    """
    at, outcome = close.end.at, ahead.outcome
    move = adapter.iterate(ahead.point).x - at.x
    energy = move @ problem.linearise(at.x, problem.held(at))(move)[0]
    foreseen = energy < _WIDE_H * (ahead.point.value - at.value)
    direction, length = vec.normalised(adapter.space.tree(move))
    curvature = energy / length / length
    report = outcome.report.charge(adapter.cost(Work(linearisations=1, products=1)))
    report = report._replace(
        status=xp.int32(Status.RUNNING), min_curvature=curvature, eps_h=-curvature
    )
    found = outcome.found._replace(direction=direction)
    return ahead._replace(outcome=outcome._replace(report=report, found=found, escaped=foreseen))


def _margins(switch: Switch, rows: Tree, passes: Array) -> Thresholds:
    """An unset `eps_h` at the point. It is a share of each row, unless the point `passes`.

    Then the end of the Newton steps decides, and this is only a bound to report. It is a share of
    the largest row, since one that vanishes at a minimum may well curve down beside it.
    """
    if not switch.thresholds.follows:
        return switch.thresholds
    narrow = max(_NARROW_H, switch.search.finder.resolution(rows))
    rows = vec.select(passes, vec.filled(vec.largest(rows), rows), rows)
    return switch.thresholds.beside_rows(rows, narrow, max(narrow, _WIDE_H))


def _judging(switch: Switch, thresholds: Thresholds) -> Switch:
    """The switch that only names the steepest way down, by absolute tolerances."""
    finder = switch.search.finder
    if isinstance(finder, DenseFinder):
        finder = dataclasses.replace(finder, steepest=True)
    attempts = 2 if thresholds.relative else 1
    absolute = thresholds._replace(exhaustive=False)
    return Switch(switch.objective, absolute, Search(finder), None, attempts)
