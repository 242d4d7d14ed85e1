"""The outer loop of Algorithms 2, 4 and 6: the switch, driven to an end."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gose_jax.core import Scalar, Status, Tree, cost, first_of, lanes, vec
from gose_jax.descent.method import Context, Method
from gose_jax.objective.base import Point
from gose_jax.solve import progress
from gose_jax.solve.history import History
from gose_jax.solve.stalls import StallState, within_rounding
from gose_jax.switch import FORMAT_VERSION, NO_LIMIT, Report, Switch, examination
from gose_jax.switch.examination import Examination

_MOST_RESUMPTIONS = (
    24  # searches without an escape, after which Newton steps that crawl have stalled
)


class SolverState(NamedTuple):
    """A run in progress: a pytree of plain arrays. Its fields are not public; read `result`."""

    format_version: Array
    point: Point
    best: Point | None  # kept only for a descent that can go uphill
    descent: Tree
    ledger: Report  # saved states fix the names of all these fields
    records: StallState
    history: History | None


class Visit(NamedTuple):
    """A stay in the region of small gradient, which counts as one step."""

    examination: Examination
    live: Array
    refining: Array | None  # whether Newton steps come first; None if they never do
    stationary: Array  # by their test
    moved: Array  # by them
    start_value: Array


def _running(state: SolverState, until: Scalar) -> Array:
    return (state.ledger.status == Status.RUNNING) & (state.ledger.counts.steps < until)


def drive(
    stage: Callable[..., Any], flow: Any, start: tuple[SolverState, Any], until: Scalar
) -> SolverState:
    """The outer loop. `stage(method, ...)` calls a method of `Loop`, and `flow` branches."""

    def both_regions(carry: tuple[SolverState, Any], _: Any) -> tuple[SolverState, Any]:
        state, visit = stage(Loop.descend, carry[0], until)
        if visit.refining is not None:
            visit = flow.when(visit.refining, functools.partial(stage, Loop.refine), visit)
        search, escape = (functools.partial(stage, method) for method in (Loop.search, Loop.escape))
        done = examination.examine(visit.examination, search, escape, flow)
        return stage(Loop.conclude, state, visit._replace(examination=done), until)

    return flow.repeat(lambda carry: carry[1], both_regions, start)[0]


@dataclasses.dataclass(frozen=True)
class Loop:
    switch: Switch
    descent: Method
    history: int
    progress: bool

    def init(self, params: Tree, seed: Array) -> SolverState:
        params = self.switch.objective.box.project(params)
        report = Report.blank(self.switch.tolerances, self.switch.eps(params), seed)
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

        def stage(method: Callable[..., Any], *inputs: Any) -> Any:
            return method(self, *inputs)

        return drive(stage, lanes, (state, _running(state, until)), until)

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
            kept = vec.select(better | (new.ledger.status == Status.CERTIFIED), new, kept)
            report = kept.ledger._replace(counts=new.ledger.counts)
            return runs + 1, kept._replace(ledger=report, history=new.history)

        def going(carry: tuple[Array, SolverState]) -> Array:
            runs, kept = carry
            return (runs < repeats) & (kept.ledger.status != Status.CERTIFIED)

        return lanes.while_loop(going, again, (jnp.int32(0), start))[1]

    @property
    def _unit_free(self) -> bool:
        """Whether the run goes on until nothing is left to gain."""
        return self.switch.objective.takes_newton_steps and self.switch.tolerances.eps is None

    def _is_small(self, point: Point, stalls: StallState) -> Array:
        # A gradient that has never been large is small only beside its own peak.
        relative = self._unit_free and self.descent.adaptive
        scale = jnp.minimum(1, stalls.peak_grad_norm) if relative else 1
        return self.switch.is_small(point.params, point.grad_norm, scale)

    def descend(self, state: SolverState, until: Scalar) -> tuple[SolverState, Visit]:
        """The large-gradient region, and then the start of a visit to the other."""

        def descending(state: SolverState) -> Array:
            large = ~self._is_small(state.point, state.records)
            return _running(state, until) & large & ~state.records.stalled

        state = lanes.repeat(descending, self._descend, state)
        point, stalls, live = state.point, state.records, _running(state, until)
        relative = self._unit_free and self.switch.tolerances.eps_h is None
        scales = vec.filled(jnp.ones(()), point.params) if relative else None
        refining = None
        if self._unit_free or self.descent.adaptive:
            refining = live & (self._unit_free | ~self._is_small(point, stalls))
        first = Examination.begin(point, state.ledger, live, scales)
        return state, Visit(
            first, live, refining, jnp.array(True), jnp.array(False), stalls.start_value
        )

    def refine(self, visit: Visit, live: Array) -> Visit:
        old = visit.examination
        refined = self.switch.newton(old.point.params, visit.start_value).refine(old.point, live)
        new = old._replace(
            point=refined.point,
            report=old.report.charge(refined.cost)._replace(eps=refined.eps),
            scales=None if old.scales is None else refined.scales,
            ignored=refined.ignored,
        )
        return visit._replace(examination=new, stationary=refined.stationary, moved=refined.moved)

    def search(self, old: Examination, live: Array) -> Examination:
        return examination.search(self.switch, old, live)

    def escape(self, old: Examination, live: Array) -> Examination:
        return examination.escape(self.switch, old, live)

    def _descend(self, state: SolverState, live: Array) -> SolverState:
        objective, stalls, old = self.switch.objective, state.records, state.point
        context = Context(
            self.switch.eps(old.params), state.ledger.keys().descent, live, self._unit_free
        )
        point, descent, spent, stalled = self.descent.step(objective, old, state.descent, context)
        report = state.ledger.charge(spent)._replace(status=stalls.divergence(point))
        if not self.descent.monotone:
            point = vec.select(point.finite, point, old)

        stalls = stalls.after_step(objective, old, point, self.descent.adaptive)
        if self._unit_free and self.descent.adaptive:
            stalled |= stalls.gained_nothing(old, point, context.eps)
        # A gradient that is all rounding only dips below `eps` by luck; an unset one need not wait.
        at_rounding = self.switch.tolerances.eps is None and within_rounding(old, point)
        patience = objective.patience(self.descent.patience)
        stalled |= stalls.out_of_patience(patience, report.counts.steps, at_rounding)
        stalls = stalls._replace(stalled=stalled | objective.exhausted(point))
        new = state._replace(point=point, descent=descent, ledger=report, records=stalls)
        return self._finish_step(state, new, False, live)

    def conclude(
        self, state: SolverState, visit: Visit, until: Scalar
    ) -> tuple[SolverState, Array]:
        """Makes a step of the visit. Also returns whether the run goes on."""
        switch, stalls, done = self.switch, state.records, visit.examination
        point, report, escaped = done.point, done.report, done.escaped
        # No direction, but a second look found the gradient large: descend, if there is a way.
        stuck = stalls.stalled | self._is_small(point, stalls) | self._unit_free
        unsolved = (report.status == Status.CERTIFIED) & ~visit.stationary
        large = (report.status == Status.STALLED) | unsolved
        unfinished = ~visit.stationary | (point.grad_norm > report.eps)
        resumes = unfinished & visit.moved & (report.status != Status.NON_FINITE)
        resumes &= report.counts.searches - report.counts.escapes < _MOST_RESUMPTIONS
        moved = escaped | resumes
        diverged = stalls.divergence(point)
        status = first_of(
            (moved | (diverged == Status.UNBOUNDED), diverged),
            (large, switch.objective.without_direction(point, stuck, stalls.idle_steps)),
            otherwise=report.status,
        )
        report = report.charge(cost(escapes=escaped))._replace(status=status)
        restarted = self.descent.restart(state.descent, point.params)
        new = state._replace(point=point, ledger=report, records=stalls.afresh(point))
        new = new._replace(descent=vec.select(moved, restarted, state.descent))
        state = self._finish_step(state, new, escaped, visit.live)
        return state, _running(state, until)

    def _finish_step(
        self, old: SolverState, new: SolverState, escaped: Scalar, live: Array
    ) -> SolverState:
        point, report = new.point, new.ledger.charge(cost(steps=1))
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
