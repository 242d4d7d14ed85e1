"""The outer loop of Algorithms 2, 4 and 6: the switch, driven to an end."""

import dataclasses
import functools
from typing import NamedTuple

import jax
from jax import Array

from gose_jax.compile.staging import in_slices, staged
from gose_jax.core import (
    Counts,
    Reason,
    Scalar,
    Status,
    Tree,
    cost,
    directions,
    first_of,
    lanes,
    vec,
    xp,
)
from gose_jax.core.status import is_stationary, status_of
from gose_jax.curvature import dense
from gose_jax.descent.method import Context, Method
from gose_jax.objective import rounding
from gose_jax.objective.base import DETERMINISTIC, Point
from gose_jax.solve import progress, second_order, stream
from gose_jax.solve.first_metric import first_metric
from gose_jax.solve.history import History
from gose_jax.solve.runaway import runaway
from gose_jax.solve.second_order import Diagnosis, Phase, Start
from gose_jax.solve.stalls import Move, Stalls, divergence, is_far, nearing_zero
from gose_jax.switch import FORMAT_VERSION, NO_LIMIT, Report, Stream, Switch
from gose_jax.trust_region.constants import MOST_TURNS

_NUMPY_STEPS = 1000  # which take about as long as compiling the descent does


class RunState(NamedTuple):
    """A run in progress: a pytree of plain arrays. Its fields are not public; read `result`."""

    format_version: Array
    start: Start
    point: Point
    best: Point | None  # kept only for a descent that can go uphill
    descent: Tree
    stalls: Stalls
    report: Report
    diagnosis: Diagnosis
    history: History | None

    def stopped(self, reason: Array) -> "RunState":
        """For this reason; with `Reason.NONE`, running."""
        report = self.report._replace(status=status_of(reason))
        return self._replace(report=report, diagnosis=self.diagnosis._replace(reason=reason))


def _running(state: RunState, until: Scalar) -> Array:
    return (state.report.status == Status.RUNNING.value) & (state.report.counts.steps < until)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Loop:
    switch: Switch
    descent: Method
    history: int
    progress: bool

    def init(self, params: Tree, seed: Array) -> RunState:
        params = self.switch.objective.box.project(params)
        report = Report.blank(self.switch.thresholds, seed)
        point, spent = self.switch.objective.estimate(params, report.key(Stream.START), report.eps)
        finite = self.switch.objective.is_valid(point, params)
        report = report.charge(spent)
        history = History.empty(self.history, point) if self.history else None
        state = RunState(
            format_version=xp.int32(FORMAT_VERSION),
            start=Start(params, point.value, xp.maximum(vec.norm(params), 1)),
            point=point,
            best=None if self.descent.monotone else point,
            descent=self.descent.init(params),
            stalls=Stalls.start(point),
            report=report,
            diagnosis=Diagnosis.blank(point),
            history=history and history.record(point, report.counts, False, True),
        )
        reason = first_of((finite, Reason.NONE), otherwise=Reason.LOSS_NOT_FINITE)
        return self._in_first_units(state).stopped(reason)

    def _in_first_units(self, state: RunState) -> RunState:
        """A run with no `eps` starts in the units of the curvature, where those are cheap."""
        objective, params = self.switch.objective, state.point.params
        wanted = self.switch.thresholds.exhaustive and self.descent.takes_sizes
        if not (wanted and dense.is_small(params)):
            return state
        products = self.switch.search.finder.hessian_products(objective, params)
        sizes, on_plateau, spent = first_metric(objective, products, state.point)
        return state._replace(
            descent=self.descent.rescale(state.descent, sizes),
            stalls=state.stalls.afresh(state.point, False, False, on_plateau),
            report=state.report.charge(spent),
        )

    def run(self, state: RunState, until: Scalar) -> RunState:
        """Steps until there is a verdict, or the count of steps is `until`.

        Under `vmap` all lanes descend as far as they can and then search together, so the batch
        pays for its worst lane's searches and not for their sum.
        """

        def both_regions(state: RunState, _: Array) -> RunState:
            state = self._descend(state, until)
            return self._second_order(state, _running(state, until))

        return lanes.repeat(lambda state: _running(state, until), both_regions, state)

    def run_repeatedly(self, start: RunState, max_steps: Scalar, repeats: Scalar) -> RunState:
        """Remark 5.8: up to `repeats` runs from `start`, until one is certified; else the lowest.

        Counts and history run on, so each run has new random streams and its own share of `delta`.
        """
        if repeats is None:
            return self.run(start, max_steps)

        def again(carry: tuple[Array, RunState]) -> tuple[Array, RunState]:
            runs, kept = carry
            counts = kept.report.counts
            fresh = start._replace(
                report=start.report._replace(counts=counts), history=kept.history
            )
            new = self.run(fresh, counts.steps + xp.minimum(max_steps, NO_LIMIT - counts.steps))
            better = (runs == 0) | (new.point.value < kept.point.value)
            kept = vec.select(better | (new.report.status == Status.CERTIFIED), new, kept)
            report = kept.report._replace(counts=new.report.counts)
            return runs + 1, kept._replace(report=report, history=new.history)

        def going(carry: tuple[Array, RunState]) -> Array:
            runs, kept = carry
            return (runs < repeats) & (kept.report.status != Status.CERTIFIED)

        return lanes.while_loop(going, again, (xp.int32(0), start))[1]

    def _is_small(self, point: Point, state: RunState) -> Array:
        if not (self.switch.thresholds.exhaustive and self.descent.adaptive):
            return self.switch.at(point).is_small(point.grad_norm)
        # A gradient that has never been large is small only beside its own peak.
        peak = xp.minimum(1, state.stalls.peak_grad_norm)
        small = self.switch.is_small(vec.ratio(point.grad_norm, peak))
        return small & ~nearing_zero(state.start, point) & (state.stalls.grace_steps == 0)

    def _descending(self, state: RunState, until: Scalar) -> Array:
        return _running(state, until) & ~self._is_small(state.point, state) & ~state.stalls.stalled

    def _descend(self, state: RunState, until: Scalar) -> RunState:
        """The region of large gradient. On NumPy, a descent that proves long is compiled."""
        if not vec.on_numpy(state.point.value):
            return self._steps(state, until)
        state = self._steps(state, min(until, _NUMPY_STEPS * self.descent.runs_on_numpy))

        def compiled(state: RunState, steps: int) -> RunState:
            end = min(state.report.counts.steps + steps, until)
            return staged(Loop._steps)(self, state, xp.int32(end))

        return in_slices(functools.partial(self._descending, until=until), compiled, state)

    def _steps(self, state: RunState, until: Scalar) -> RunState:
        return lanes.repeat(functools.partial(self._descending, until=until), self._step, state)

    def _in_units(self, state: RunState, live: Array) -> tuple[Switch, Counts]:
        """An expectation with no `eps` has its tolerances in the units that it has at the point."""
        switch, point = self.switch, state.point
        if not switch.thresholds.adapts:
            return switch, cost()
        key = directions.as_key(state.report.seed)  # always the same, so that the units are steady
        products = switch.search.finder.hessian_products(
            switch.objective.one_call(key), point.params
        )
        gained = xp.maximum(state.start.value - point.value, 0)
        units, spent = stream.measure_units(switch.objective, products, point, gained, key, live)
        return switch.at(point).in_units(units), spent

    def _step(self, state: RunState, live: Array) -> RunState:
        switch, measuring = self._in_units(state, live)
        objective, thresholds = switch.objective, switch.thresholds
        start, old = state.start, state.point
        key = None if objective.setting == DETERMINISTIC else state.report.key(Stream.DESCENT)
        context = Context(thresholds.eps, key, live)
        point, descent, spent, stalled = self.descent.step(objective, old, state.descent, context)
        move = Move.between(old, point)
        reason = divergence(point)
        if not self.descent.monotone:
            point = vec.select(point.finite, point, old)

        stalls = state.stalls.after_step(objective, start, old, point, self.descent.adaptive)
        if thresholds.exhaustive and self.descent.adaptive:
            stalled |= stalls.gained_nothing(start, move, point, context.eps)
        # A gradient that is all rounding only dips below `eps` by luck; an unset one need not wait.
        at_rounding = thresholds.widens and move.within_rounding
        patience = objective.patience(self.descent.patience)
        stalled |= stalls.out_of_patience(patience, state.report.counts.steps, at_rounding)
        stalled |= is_far(start, point, move.squares[1]) & ~is_far(start, old, move.squares[0])
        stalled |= objective.exhausted(point)
        new = state._replace(point=point, descent=descent, stalls=stalls._replace(stalled=stalled))
        new = new._replace(report=new.report._replace(eps=objective.eps_at(point, new.report.eps)))
        return self._finish_step(state, new.stopped(reason), spent + measuring, False, live)

    def _second_order(self, state: RunState, live: Array) -> RunState:
        """The region of small gradient. The whole phase counts as one step."""
        switch, measuring = self._in_units(state, live)
        # A run that has just come far out is first asked for a floor, which costs much less.
        only_asks = is_far(state.start, state.point) & (state.stalls.past.turns == 0)
        phase = self._phase(switch, state, state.report.charge(measuring), live & ~only_asks)
        point, report, confirmed, escaped = _evaluate_end(switch, phase, live)
        reason = self._why_stop(state, phase, point, confirmed, escaped)

        # With no floor, a run goes far out, or crawls, or fails at the limits of the dtype.
        failed = ~is_stationary(reason) & ((reason != Reason.NONE) | _is_unfinished(phase))
        fixed = switch.objective.to_escape_on(report.key(Stream.ESCAPE), xp.int32(1))
        away = runaway(fixed, state.start, point, live & (failed | is_far(state.start, point)))
        reason = first_of((away.found, Reason.NO_FLOOR), otherwise=reason)
        lost = vec.select(away.found, away.flags, phase.diagnosis.lost)
        diagnosis = phase.diagnosis._replace(lost=lost)

        descent = self.descent.restart(state.descent, point.params)
        if phase.sizes is not None:
            descent = self.descent.rescale(descent, phase.sizes)
        advanced = escaped | (point.value < state.point.value)
        most_rounding = rounding.most_of_value(point.params, point.value)
        faint = escaped & (phase.outcome.step.fall < most_rounding) & switch.thresholds.exhaustive
        resumed = only_asks | (~escaped & _is_unfinished(phase))
        new = state._replace(
            point=point,
            descent=vec.select(live & advanced & (reason == Reason.NONE), descent, state.descent),
            stalls=state.stalls.afresh(point, faint, resumed, phase.left_plateau),
            report=report.charge(away.cost),
            diagnosis=vec.select(reason == Reason.NONE, Diagnosis.blank(point), diagnosis),
        )
        return self._finish_step(state, new.stopped(reason), cost(escapes=escaped), escaped, live)

    def _phase(self, switch: Switch, state: RunState, report: Report, live: Array) -> Phase:
        start, point, stalls = state.start, state.point, state.stalls
        if switch.thresholds.exhaustive:
            return second_order.refine(switch, start, point, report, stalls.past, live)
        if self.descent.adaptive:
            return second_order.cure_stall(switch, start, point, report, live)
        phase = second_order.only_switch(switch, point, report, stalls.stalled, live)
        return stream.off_plateau(switch, start, phase, live) if switch.thresholds.adapts else phase

    def _why_stop(
        self, state: RunState, phase: Phase, point: Point, confirmed: Array, escaped: Array
    ) -> Array:
        """After a second-order phase. The first line that holds decides."""
        old = state.point
        verdict = phase.outcome._replace(escaped=escaped).reason(phase.diagnosis.reason)
        advanced = (point.value < old.value) | (point.grad_norm < old.grad_norm / 2)
        resumes = _is_unfinished(phase) & advanced & (state.stalls.past.turns < MOST_TURNS)
        # The gradient may be large on a second look. Then descend, if there is a way.
        large = (verdict == Reason.GRADIENT_LARGE) | (is_stationary(verdict) & ~confirmed)
        stuck = state.stalls.stalled | self._is_small(point, state)
        if_large = self.switch.objective.without_direction(point, stuck, state.stalls.idle_steps)
        return first_of(
            (escaped, divergence(point)),
            (verdict == Reason.HESSIAN_NOT_FINITE, verdict),
            (resumes, Reason.NONE),
            (large, if_large),
            otherwise=verdict,
        )

    def _finish_step(
        self, old: RunState, new: RunState, spent: Counts, escaped: Scalar, live: Array
    ) -> RunState:
        point, report = new.point, new.report.charge(spent.with_step())
        peak = xp.maximum(new.stalls.peak_grad_norm, point.grad_norm)
        best = old.best and vec.select(point.value <= old.best.value, point, old.best)
        history = old.history and old.history.record(point, report.counts, escaped, live)
        stalls = new.stalls._replace(peak_grad_norm=peak)
        new = new._replace(best=best, report=report, stalls=stalls)
        if self.progress:
            self.show(new, Status.RUNNING, live)
        # A descent keeps its own state still in an idle lane, which spares a copy of it.
        return vec.select(live, new, old._replace(descent=new.descent))._replace(history=history)

    def show(self, state: RunState, status: Scalar, live: Scalar) -> None:
        norms = (state.stalls.peak_grad_norm, state.point.grad_norm, state.report.eps)
        progress.show(live, xp.int32(status), state.report.counts.steps, state.point.value, norms)


def _is_unfinished(phase: Phase) -> Array:
    reason = phase.diagnosis.reason
    return (reason == Reason.NO_STEP_HELPS) | (reason == Reason.NEWTON_TOO_SLOW)


def _evaluate_end(switch: Switch, phase: Phase, live: Array) -> tuple[Point, Report, Array, Array]:
    """The point after the switch, with the report; whether its gradient is small; if it escaped."""
    objective, outcome, report = switch.objective, phase.outcome, phase.outcome.report
    convex = live & ~outcome.escaped & (report.status == Status.CERTIFIED)

    def estimate(_: object, live: Array) -> tuple[Point, Counts]:
        params = outcome.params(phase.point, objective)
        return objective.estimate(params, report.key(Stream.ESTIMATE), report.eps, live)

    # A certified gradient is taken anew, as its user would, where XLA has fused it with a step.
    anew = (live & outcome.escaped) | (convex & objective.fuses)
    end, spent = lanes.when(anew, estimate, (phase.point, cost()))
    escaped, end = outcome.escaped & end.finite, vec.select(end.finite, end, phase.point)
    if switch.thresholds.exhaustive:  # the decrement has decided
        eps = _implied_eps(switch.thresholds.eps, phase, end)
        return end, report.charge(spent)._replace(eps=eps), xp.array(True), escaped
    key, delta = (
        report.key(Stream.VERDICT),
        switch.thresholds.share_of_delta(report.counts.searches),
    )
    fresh, small, confirming = objective.confirm(end, key, report.eps, delta, convex)
    end = vec.select(convex & fresh.finite, fresh, end)
    if switch.thresholds.adapts:
        report = report._replace(eps=objective.largest_eps(end))
    return end, report.charge(spent + confirming), small, escaped


def _implied_eps(usual: Array, phase: Phase, end: Point) -> Array:
    """A bound on the gradient: the slope at which the stiffest parameter would gain the noise."""
    gain = xp.maximum(phase.diagnosis.noise, phase.diagnosis.decrement)
    bound = xp.maximum(xp.sqrt(2 * gain) * xp.sqrt(vec.largest(phase.sizes)), end.grad_norm)
    return xp.where(is_stationary(phase.diagnosis.reason) & (end.grad_norm > usual), bound, usual)
