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
from gose_jax.status import Status, first_of
from gose_jax.switch import FORMAT_VERSION, NO_LIMIT, Ledger, Switch
from gose_jax.vectors import Scalar, Tree

# A descent that has gone this many times farther than its start is large is not coming back.
_FAR = 1e15


class Records(NamedTuple):
    """What tells progress from a stall, and a descent from a fall without end."""

    lowest_value: Array
    lowest_grad_norm: Array
    idle_steps: Array  # since either of those fell
    stalled: Array
    peak_grad_norm: Array
    start_value: Array
    start_size: Array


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
        size = jnp.maximum(vec.norm(params), 1)
        finite = point.finite & vec.all_finite(params)
        status = first_of((finite, Status.RUNNING), otherwise=Status.NON_FINITE)
        ledger = ledger.charge(spent)._replace(status=status)
        value, grad_norm = point.value, point.grad_norm
        records = Records(value, grad_norm, jnp.int32(0), jnp.array(False), grad_norm, value, size)
        history = None
        if self.history:
            history = History.empty(self.history, point).record(point, ledger.counts, False, True)
        best = None if self.descent.monotone else point
        descent = self.descent.init(params)
        return SolverState(
            jnp.int32(FORMAT_VERSION), point, best, descent, ledger, records, history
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

    def _descend(self, state: SolverState, live: Array) -> SolverState:
        objective, records = self.switch.objective, state.records
        turn = Turn(self.switch.eps(state.point.params), state.ledger.keys().descent, live)
        point, descent, spent, stalled = self.descent.step(
            objective, state.point, state.descent, turn
        )
        status = self._trouble(point, records)
        if not self.descent.monotone:
            point = vec.select(point.finite, point, state.point)

        improved = (point.value < records.lowest_value) | (
            point.grad_norm < records.lowest_grad_norm
        )
        idle_steps = jnp.where(improved, 0, records.idle_steps + 1)
        # Where values do not resolve, the gradient alone can go a long way without a new low.
        stalled |= idle_steps >= self.descent.patience + state.ledger.counts.steps * 3 // 4
        if isinstance(objective, Expectation):  # noise sets records of its own
            stalled = objective.exhausted(point)
        records = records._replace(
            lowest_value=jnp.minimum(records.lowest_value, point.value),
            lowest_grad_norm=jnp.minimum(records.lowest_grad_norm, point.grad_norm),
            idle_steps=idle_steps,
            stalled=stalled,
        )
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
        hopeless, verdict = state.records.stalled, Status.STALLED
        hopeless |= self.switch.is_small(point.params, point.grad_norm)
        if isinstance(objective, Expectation):
            hopeless, verdict = hopeless & objective.at_limit(point), Status.INCONCLUSIVE
        retry = first_of((hopeless, verdict), otherwise=Status.RUNNING)
        status = first_of((ledger.status == Status.STALLED, retry), otherwise=ledger.status)
        status = first_of((escaped, self._trouble(point, state.records)), otherwise=status)
        ledger = ledger.charge(cost(escapes=escaped))._replace(status=status)
        records = state.records._replace(
            lowest_value=point.value,
            lowest_grad_norm=point.grad_norm,
            idle_steps=jnp.int32(0),
            stalled=jnp.array(False),
        )
        descent = vec.select(
            escaped, self.descent.restart(state.descent, point.params), state.descent
        )
        return self._finish_step(
            state._replace(descent=descent), point, ledger, records, escaped, live
        )

    def _trouble(self, point: Point, records: Records) -> Array:
        overflowing = -(float(jnp.finfo(point.value.dtype).max) ** 0.5)
        bottomless = point.value < jnp.minimum(overflowing, -_FAR * jnp.abs(records.start_value))
        far = vec.norm(point.params) > _FAR * records.start_size
        return first_of(
            (bottomless | (far & (point.value < records.start_value)), Status.UNBOUNDED),
            (point.finite, Status.RUNNING),
            otherwise=Status.NON_FINITE,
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
