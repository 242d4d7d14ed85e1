"""The second-order phase: the switch, with a trust region before it where the run calls for one."""

from dataclasses import replace
from typing import NamedTuple

import jax
from jax import Array

from gose_jax.core import Reason, Scalar, Status, Tree, first_of, lanes, vec, xp
from gose_jax.core.status import is_stationary
from gose_jax.curvature.finder import Rows
from gose_jax.objective.base import Point
from gose_jax.solve import tail
from gose_jax.solve.adapter import Adapter
from gose_jax.switch import Outcome, Report, Scale, Switch
from gose_jax.trust_region import constants, inert, newton
from gose_jax.trust_region.newton import Solution
from gose_jax.trust_region.problem import Problem, Work


class Start(NamedTuple):
    """Of a run."""

    params: Tree
    value: Array
    size: Array  # the norm of the parameters, or 1


class Past(NamedTuple):
    """What a phase knows of the earlier ones."""

    turns: Array  # that did not finish, and went back to the descent
    left_plateau: Array  # whether the run began on one, or a scan or a restart has gained

    @classmethod
    def none(cls) -> "Past":
        return cls(xp.int32(0), xp.array(False))


class Diagnosis(NamedTuple):
    """What the last phase learnt, beyond the verdict of its search."""

    reason: Array  # why the run stopped
    decrement: Array
    noise: Array  # zero if there was no trust region, and so no decrement
    lost: Tree  # on a plateau, or by running away
    undetermined: Tree

    @classmethod
    def blank(cls, point: Point) -> "Diagnosis":
        nothing = jax.tree.map(lambda x: xp.zeros_like(x, bool), point.params)
        zero = xp.zeros_like(point.value)
        return cls(xp.int32(Reason.NONE), zero, zero, nothing, nothing)


class Phase(NamedTuple):
    point: Point  # at which the switch searched
    outcome: Outcome
    diagnosis: Diagnosis  # its `reason` holds if that search certifies
    sizes: Tree = None  # of the Hessian's rows
    left_plateau: Scalar = False


def only_switch(
    switch: Switch, point: Point, report: Report, stalled: Scalar, live: Array
) -> Phase:
    """What the paper says, and no more."""
    outcome = switch.step(point, report, stalled, live)
    small = switch.is_small(point.grad_norm)
    reason = first_of((small, Reason.GRADIENT_SMALL), otherwise=Reason.GRADIENT_LARGE)
    diagnosis = Diagnosis.blank(point)._replace(reason=reason, undetermined=outcome.found.flat)
    return Phase(point, outcome, diagnosis)


def cure_stall(switch: Switch, start: Start, point: Point, report: Report, live: Array) -> Phase:
    """With `eps` given, Newton steps take over only from a descent that cannot reach it."""
    adapter, problem = problem_for(switch, start)
    stalled = live & ~switch.is_small(point.grad_norm)
    end = newton.minimise(problem, adapter.iterate(point), stalled)
    point = vec.select(stalled, adapter.point(end.at), point)
    phase = only_switch(switch, point, report.charge(adapter.cost(end.work)), stalled, live)
    reason = first_of((stalled, end.reason), otherwise=phase.diagnosis.reason)
    return phase._replace(diagnosis=phase.diagnosis._replace(reason=reason))


class _Refining(NamedTuple):
    best: Solution
    outcome: Outcome  # of the switch, there
    scans: inert.Scans
    next: inert.Try
    gains: Array
    failures: Array  # since the last gain that was more than rounding
    tried_tail: Array


def refine(
    switch: Switch, start: Start, point: Point, report: Report, past: Past, live: Array
) -> Phase:
    """With no `eps`: Newton steps until nothing is left to gain, and then the switch.

    A certificate must also survive the places that `inert` tries. If Newton steps from one of them
    end lower, all begins again from there.
    """
    adapter, problem = problem_for(switch, start)
    problem = replace(problem, crawled=past.turns > 0)
    slow = problem.crawled | (report.counts.steps > constants.PATIENCE * problem.start.size)
    restarts_now = past.turns == constants.MOST_TURNS // 3

    def attempt(old: _Refining, live: Array) -> _Refining:
        again = live & (old.gains > 0)
        at = lanes.when(again, lambda *_: problem.evaluate(old.next.start), old.best.at)
        finite = xp.isfinite(at.value + 0 * at.grad @ at.grad)
        end = newton.minimise(replace(problem, floored=old.next.floored), at, live & finite)
        lower, comparing = inert.is_lower(problem, end, old.best, again)
        gained = live & (~again | lower | inert.is_finer(end, old.best))

        scale = scale_of(adapter, problem, end)
        stepped = switch.step(adapter.point(end.at), old.outcome.report, True, gained, scale)
        is_flat = adapter.space.by_entry(stepped.found.flat).any()
        end = inert.with_cancelling(problem, end, gained & (is_flat | end.flat))
        best, outcome = vec.select(gained, (end, stepped), (old.best, old.outcome))

        certified = is_stationary(best.reason) & (outcome.report.status == Status.CERTIFIED)
        endless = (best.reason == Reason.NEWTON_TOO_SLOW) & restarts_now
        in_doubt = certified | (endless & ~outcome.escaped)
        scans = inert.scan_all(problem, end, slow, again | past.left_plateau, gained & in_doubt)
        work = end.work + comparing + scans.work + Work(grads=again)
        scans = vec.select(gained, scans, old.scans)

        anew = gained & (lower | ~again | scans.has_gained(best))
        failures = xp.where(anew, 0, old.failures + 1)
        variant = report.seed[1] + xp.uint32(constants.RESTARTS * outcome.report.counts.searches)
        then = inert.next_try(problem, best, scans, failures, variant)
        then = then._replace(wanted=then.wanted & in_doubt)
        on_tail = (
            in_doubt & ~then.wanted & ~old.tried_tail & tail.is_suspected(problem, best, scans)
        )
        if problem.hessian is not None:  # with few parameters, each can be moved alone
            off_tail, searching = tail.way_off(problem, live & on_tail)
            then, work = vec.select(on_tail, off_tail, then), work + searching
        outcome = outcome._replace(report=outcome.report.charge(adapter.cost(work)))
        tried_tail = old.tried_tail | on_tail
        new = _Refining(best, outcome, scans, then, old.gains + gained, failures, tried_tail)
        return vec.select(live, new, old)

    best, none = Solution.none(problem, adapter.iterate(point)), xp.int32(0)
    nothing = switch.nothing_yet(point, report)
    here = inert.Try(best.at.x, floored=xp.asarray(True), wanted=live)
    first = _Refining(best, nothing, inert.Scans.none(best), here, none, none, xp.asarray(False))
    last = lanes.repeat(lambda s: s.next.wanted & (s.gains <= constants.PATIENCE), attempt, first)

    best, lost, space = last.best, last.scans.lost, adapter.space
    reason = first_of(
        (~is_stationary(best.reason), best.reason),
        (last.next.wanted, Reason.NEWTON_TOO_SLOW),
        (lost.any(), Reason.PARAMETERS_LOST),
        (best.narrow & ~best.exact_fit, Reason.VALLEY_TOO_NARROW),
        otherwise=best.reason,
    )
    flat = jax.tree.map(xp.logical_or, last.outcome.found.flat, space.flags(best.inert))
    lost = space.flags(lost & (reason == Reason.PARAMETERS_LOST))
    diagnosis = Diagnosis(reason, best.decrement, best.noise, lost, flat)
    sizes = space.by_parameter(best.sizes)
    return Phase(adapter.point(best.at), last.outcome, diagnosis, sizes, last.gains > 1)


def problem_for(switch: Switch, start: Start) -> tuple[Adapter, Problem]:
    objective, thresholds = switch.objective, switch.thresholds
    products = switch.search.finder.hessian_products(objective, start.params)
    adapter = Adapter(objective, products, start.params)
    given = not thresholds.exhaustive
    return adapter, adapter.problem(start.params, start.value, thresholds.eps, given)


def scale_of(adapter: Adapter, problem: Problem, end: Solution) -> Scale:
    vanished = problem.roundoff**2 * problem.gained(end.at.value)
    # After a step with anything to gain, however short, a row can have vanished.
    current = (end.reason == Reason.NOTHING_TO_GAIN) | (end.reason == Reason.GAIN_IS_ROUNDING)
    accuracy, cancelled = end.rounding
    accuracy = xp.where(current & xp.isfinite(accuracy), accuracy, 0)
    guess = end.guess and end.guess._replace(tolerance=current * end.guess.tolerance)
    rows = Rows(adapter.space.by_parameter(end.sizes), accuracy, cancelled, guess)
    return Scale(rows, end.noise, end.exact_fit, vanished)
