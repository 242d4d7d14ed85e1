"""The outer loop of Algorithms 2, 4 and 6: the switch, driven to an end."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gose_jax import lanes, progress
from gose_jax import vectors as vec
from gose_jax.counts import cost
from gose_jax.descent.method import Method, Turn
from gose_jax.expectation import Expectation
from gose_jax.history import History
from gose_jax.objectives import Point
from gose_jax.records import Records, within_rounding
from gose_jax.status import Status, first_of
from gose_jax.switch import FORMAT_VERSION, NO_LIMIT, Ledger, Switch
from gose_jax.vectors import Scalar, Tree


class SolverState(NamedTuple):
    """A run in progress: a pytree of plain arrays. Its fields are not public; read `result`."""

    format_version: Array
    point: Point
    best: Point | None  # kept only for a descent that can go uphill
    descent: Tree
    ledger: Ledger
    records: Records
    history: History | None


@dataclasses.dataclass(frozen=True)
class Loop:
    switch: Switch
    descent: Method
    history: int
    progress: bool

    def init(self, params: Tree, seed: Array) -> SolverState:
        ledger = Ledger.blank(self.switch.tolerances, self.switch.eps(params), seed)
        point, spent = self.switch.objective.estimate(params, ledger.keys().start, ledger.eps)
        finite = point.finite & vec.all_finite(params)
        status = first_of((finite, Status.RUNNING), otherwise=Status.NON_FINITE)
        ledger = ledger.charge(spent)._replace(status=status)
        history = None
        if self.history:
            history = History.empty(self.history, point).record(point, ledger.counts, False, True)
        best = None if self.descent.monotone else point
        descent = self.descent.init(params)
        return SolverState(
            jnp.int32(FORMAT_VERSION), point, best, descent, ledger, Records.start(point), history
        )

    def run(self, state: SolverState, until: Scalar) -> SolverState:
        """Steps until there is a verdict, or the count of steps is `until`.

        Under `vmap` all lanes descend as far as they can and then search together, so the batch
        pays for its worst lane's searches and not for their sum.
        """

        def running(state: SolverState) -> Array:
            return (state.ledger.status == Status.RUNNING) & (state.ledger.counts.steps < until)

        def descending(state: SolverState) -> Array:
            small = self.switch.is_small(state.point.params, state.point.grad_norm)
            return running(state) & ~small & ~state.records.stalled

        def both_regions(state: SolverState, _: Array) -> SolverState:
            state = lanes.repeat(descending, self._descend, state)
            return lanes.when(running(state), self._examine, state)

        return lanes.repeat(running, both_regions, state)

    def run_repeatedly(self, start: SolverState, max_steps: Scalar, repeats: Scalar) -> SolverState:
        """Remark 5.8: up to `repeats` runs from `start`, until one is certified; else the lowest.

        Counts and history run on, so each run has new random streams and its own share of `delta`.
        """

        def again(carry: tuple[Array, SolverState]) -> tuple[Array, SolverState]:
            runs, kept = carry
            counts = kept.ledger.counts
            fresh = start._replace(
                ledger=start.ledger._replace(counts=counts), history=kept.history
            )
            new = self.run(fresh, counts.steps + jnp.minimum(max_steps, NO_LIMIT - counts.steps))
            better = (runs == 0) | (new.point.value < kept.point.value)
            kept = vec.select(better | (new.ledger.status == Status.CERTIFIED), new, kept)
            ledger = kept.ledger._replace(counts=new.ledger.counts)
            return runs + 1, kept._replace(ledger=ledger, history=new.history)

        def going(carry: tuple[Array, SolverState]) -> Array:
            runs, kept = carry
            return (runs < repeats) & (kept.ledger.status != Status.CERTIFIED)

        return lax.while_loop(going, again, (jnp.int32(0), start))[1]

    @property
    def _patience(self) -> int:
        # On an expectation a step is idle only if it does not move, which no momentum excuses.
        sampled = isinstance(self.switch.objective, Expectation)
        return Method.patience if sampled else self.descent.patience

    def _descend(self, state: SolverState, live: Array) -> SolverState:
        objective, records = self.switch.objective, state.records
        turn = Turn(self.switch.eps(state.point.params), state.ledger.keys().descent, live)
        point, descent, spent, stalled = self.descent.step(
            objective, state.point, state.descent, turn
        )
        status = records.trouble(point)
        if not self.descent.monotone:
            point = vec.select(point.finite, point, state.point)

        records = records.after_step(state.point, point)
        # A gradient that is all rounding only dips below `eps` by luck; an unset one need not wait.
        hurried = self.switch.tolerances.eps is None and within_rounding(state.point, point)
        stalled |= records.out_of_patience(self._patience, state.ledger.counts.steps, hurried)
        if isinstance(objective, Expectation):
            stalled |= objective.exhausted(point)
        records = records._replace(stalled=stalled)
        ledger = state.ledger.charge(spent)._replace(status=status)
        return self._finish_step(
            state._replace(descent=descent), point, ledger, records, False, live
        )

    def _examine(self, state: SolverState, live: Array) -> SolverState:
        objective = self.switch.objective
        point, ledger, escaped = self.switch.examine(
            state.point, state.ledger, jnp.where(live, NO_LIMIT, 0)
        )
        # No direction, but a second look found the gradient large: descend, if there is a way.
        hopeless = state.records.stalled | self.switch.is_small(point.params, point.grad_norm)
        if isinstance(objective, Expectation):
            stuck = state.records.idle_steps >= self._patience
            retry = first_of(
                (stuck, Status.STALLED),
                (hopeless & objective.at_limit(point), Status.INCONCLUSIVE),
                otherwise=Status.RUNNING,
            )
        else:
            retry = first_of((hopeless, Status.STALLED), otherwise=Status.RUNNING)
        status = first_of((ledger.status == Status.STALLED, retry), otherwise=ledger.status)
        status = first_of((escaped, state.records.trouble(point)), otherwise=status)
        ledger = ledger.charge(cost(escapes=escaped))._replace(status=status)
        records = state.records.afresh(point)
        descent = vec.select(
            escaped, self.descent.restart(state.descent, point.params), state.descent
        )
        return self._finish_step(
            state._replace(descent=descent), point, ledger, records, escaped, live
        )

    def _finish_step(
        self,
        state: SolverState,
        point: Point,
        ledger: Ledger,
        records: Records,
        escaped: Scalar,
        live: Array,
    ) -> SolverState:
        ledger = ledger.charge(cost(steps=1))
        records = records._replace(
            peak_grad_norm=jnp.maximum(records.peak_grad_norm, point.grad_norm)
        )
        best = state.best and vec.select(point.value <= state.best.value, point, state.best)
        history = state.history and state.history.record(point, ledger.counts, escaped, live)
        new = state._replace(point=point, best=best, ledger=ledger, records=records)
        if self.progress:
            self.show(new, Status.RUNNING, live)
        return vec.select(live, new, state)._replace(history=history)

    def show(self, state: SolverState, status: Scalar, live: Scalar) -> None:
        norms = (state.records.peak_grad_norm, state.point.grad_norm, state.ledger.eps)
        progress.show(live, jnp.int32(status), state.ledger.counts.steps, state.point.value, norms)
