"""The outer loop of Algorithms 2, 4 and 6: the switch, driven to an end."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gose_jax.core import Counts, Scalar, Status, Tree, cost, first_of, lanes, vec
from gose_jax.descent.method import Context, Method
from gose_jax.objective.base import Point
from gose_jax.solve import progress
from gose_jax.solve.history import History
from gose_jax.solve.stalls import Move, StallState
from gose_jax.switch import FORMAT_VERSION, NO_LIMIT, Reason, Report, Switch, reasons
from gose_jax.switch.visit import Visit


class SolverState(NamedTuple):
    """A run in progress: a pytree of plain arrays. Its fields are not public; read `result`."""

    format_version: Array
    point: Point
    best: Point | None  # kept only for a descent that can go uphill
    descent: Tree
    ledger: Report  # saved states fix the names of all these fields
    records: StallState
    history: History | None


def _running(state: SolverState, until: Scalar) -> Array:
    return (state.ledger.status == Status.RUNNING) & (state.ledger.counts.steps < until)


def _adapted(switch: Switch, point: Point, report: Report, live: Array) -> tuple[Switch, Report]:
    """An expectation's unset tolerances, in the units and the noise that it has at `point`."""
    stiffness, floor, spent = switch.objective.sound(point, report.keys().estimate, live)
    thresholds = switch.thresholds.in_units(stiffness)
    eps = switch.objective.reachable(point, thresholds.eps, floor)
    report = report.charge(spent)._replace(eps=eps)
    return switch.with_thresholds(thresholds._replace(eps=eps)), report


@dataclasses.dataclass(frozen=True)
class Loop:
    switch: Switch
    descent: Method
    history: int
    progress: bool

    def init(self, params: Tree, seed: Array) -> SolverState:
        params = self.switch.objective.box.project(params)
        report = Report.blank(self.switch.thresholds, seed)
        point, spent = self.switch.objective.estimate(params, report.keys().start, report.eps)
        finite = self.switch.objective.is_valid(point, params)
        status = first_of((finite, Status.RUNNING), otherwise=Status.NON_FINITE)
        report = report.charge(spent)._replace(status=status)
        history = History.empty(self.history, point) if self.history else None
        history = history and history.record(point, report.counts, False, True)
        best = None if self.descent.monotone else point
        descent, stalls = self.descent.init(params), StallState.start(point)
        return SolverState(jnp.int32(FORMAT_VERSION), point, best, descent, report, stalls, history)

    def run(self, state: SolverState, until: Scalar) -> SolverState:
        """Steps until there is a verdict, or the count of steps is `until`.

        Under `vmap` all lanes descend as far as they can and then search together, so the batch
        pays for its worst lane's searches and not for their sum.
        """

        def descending(state: SolverState) -> Array:
            large = ~self._is_small(state.point, state)
            return _running(state, until) & large & ~state.records.stalled

        def both_regions(state: SolverState, _: Array) -> SolverState:
            state = lanes.repeat(descending, self._descend, state)
            return self._visit(state, _running(state, until))

        return lanes.repeat(lambda state: _running(state, until), both_regions, state)

    def run_repeatedly(self, start: SolverState, max_steps: Scalar, repeats: Scalar) -> SolverState:
        """Remark 5.8: up to `repeats` runs from `start`, until one is certified; else the lowest.

        Counts and history run on, so each run has new random streams and its own share of `delta`.
        """
        if repeats is None:
            return self.run(start, max_steps)

        def again(carry: tuple[Array, SolverState]) -> tuple[Array, SolverState]:
            runs, kept = carry
            counts = kept.ledger.counts
            fresh = start._replace(
                ledger=start.ledger._replace(counts=counts), history=kept.history
            )
            new = self.run(fresh, counts.steps + jnp.minimum(max_steps, NO_LIMIT - counts.steps))
            better = (runs == 0) | (new.point.value < kept.point.value)
            kept = vec.select(better | (new.ledger.outcome == Status.CERTIFIED), new, kept)
            report = kept.ledger._replace(counts=new.ledger.counts)
            return runs + 1, kept._replace(ledger=report, history=new.history)

        def going(carry: tuple[Array, SolverState]) -> Array:
            runs, kept = carry
            return (runs < repeats) & (kept.ledger.outcome != Status.CERTIFIED)

        return lanes.while_loop(going, again, (jnp.int32(0), start))[1]

    def _is_small(self, point: Point, state: SolverState) -> Array:
        if not (self.switch.thresholds.exhaustive and self.descent.adaptive):
            return self.switch.after(state.ledger).is_small(point.grad_norm)
        # A gradient that has never been large is small only beside its own peak.
        small = self.switch.is_small(point.grad_norm, jnp.minimum(1, state.records.peak_grad_norm))
        return small & ~state.records.nearing_zero(point) & ~state.records.leaving

    def _descend(self, state: SolverState, live: Array) -> SolverState:
        objective, stalls, old = self.switch.objective, state.records, state.point
        thresholds = self.switch.after(state.ledger).thresholds
        context = Context(thresholds.eps, state.ledger.keys().descent, live, thresholds.exhaustive)
        point, descent, spent, stalled = self.descent.step(objective, old, state.descent, context)
        move = Move.between(old, point)
        report = state.ledger._replace(status=stalls.divergence(point, move.square))
        if not self.descent.monotone:
            point = vec.select(point.finite, point, old)

        stalls = stalls.after_step(objective, old, point, self.descent.adaptive)
        if thresholds.exhaustive and self.descent.adaptive:
            stalled |= stalls.gained_nothing(move, point, context.eps)
        # A gradient that is all rounding only dips below `eps` by luck; an unset one need not wait.
        at_rounding = thresholds.widens and move.within_rounding
        patience = objective.patience(self.descent.patience)
        stalled |= stalls.out_of_patience(patience, report.counts.steps, at_rounding)
        stalled |= objective.exhausted(point, thresholds.eps if thresholds.adapts else None)
        stalls = stalls._replace(stalled=stalled)
        new = state._replace(point=point, descent=descent, ledger=report, records=stalls)
        return self._finish_step(state, new, spent, False, live)

    def _visit(self, state: SolverState, live: Array) -> SolverState:
        """The region of small gradient. A visit counts as one step."""
        switch, stalls, exhaustive = self.switch, state.records, self.switch.thresholds.exhaustive
        if switch.thresholds.adapts:
            switch, report = _adapted(switch, state.point, state.ledger, live)
            state = state._replace(ledger=vec.select(live, report, state.ledger))
        # Newton steps come first: always if nothing may be left to gain, and else to cure a stall.
        visit = Visit(switch, stalls.start_value if exhaustive or self.descent.adaptive else None)
        stepping = exhaustive or (self.descent.adaptive and ~self._is_small(state.point, state))
        left = visit.run(state.point, state.ledger, live, stepping)
        point, report, reason = left.point, left.report, left.reason

        escaped = reason == Reason.ESCAPED
        diverged = stalls.divergence(point, vec.dot(point.params, point.params))
        moved, status = escaped | (reason == Reason.RESUMED), reasons.status_of(reason)
        # No way down, but a second look found the gradient large: descend, if there is a way.
        stuck = stalls.stalled | self._is_small(point, state) | exhaustive
        large = switch.objective.without_direction(point, stuck, stalls.idle_steps)
        status = first_of(
            (moved | (diverged == Status.UNBOUNDED), diverged),
            (status == Status.STALLED, large),
            otherwise=status,
        )
        report = report.ended(status, reason, left.flat)
        descent = self.descent.restart(state.descent, point.params)
        if exhaustive:
            descent = self.descent.rescale(descent, left.sizes)
        descent = vec.select(moved & live, descent, state.descent)
        stalls = stalls.afresh(point, escaped & left.faint)
        new = state._replace(point=point, descent=descent, ledger=report, records=stalls)
        return self._finish_step(state, new, cost(escapes=escaped), escaped, live)

    def _finish_step(
        self, old: SolverState, new: SolverState, spent: Counts, escaped: Scalar, live: Array
    ) -> SolverState:
        point, report = new.point, new.ledger.charge(spent.with_step())
        peak = jnp.maximum(new.records.peak_grad_norm, point.grad_norm)
        best = old.best and vec.select(point.value <= old.best.value, point, old.best)
        history = old.history and old.history.record(point, report.counts, escaped, live)
        stalls = new.records._replace(peak_grad_norm=peak)
        new = new._replace(best=best, ledger=report, records=stalls)
        if self.progress:
            self.show(new, Status.RUNNING, live)
        # A descent keeps its own state still in an idle lane, which spares a copy of it.
        return vec.select(live, new, old._replace(descent=new.descent))._replace(history=history)

    def show(self, state: SolverState, status: Scalar, live: Scalar) -> None:
        norms = (state.records.peak_grad_norm, state.point.grad_norm, state.ledger.eps)
        progress.show(live, jnp.int32(status), state.ledger.counts.steps, state.point.value, norms)
