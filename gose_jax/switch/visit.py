"""A visit to the region of small gradient: rounds of a look and a probe, until a reason to stop.

A round looks at the curvature, which proposes a ray: a Newton step, or a way down. The probe tries
that ray, and the loss decides. `reasons.next_task` then says what the next round is for. Steps and
searches share the one loop, so that the model and the probe are each compiled once.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gose_jax.core import Counts, Scalar, Status, Tree, cost, first_of, lanes, vec
from gose_jax.objective import rounding
from gose_jax.objective.balancing import scales_of
from gose_jax.objective.base import EscapeStep, Point
from gose_jax.objective.exact import Exact
from gose_jax.objective.probe import SURVEY, Probed, Survey, probe
from gose_jax.switch import reasons
from gose_jax.switch.look import Looker, blank_memory
from gose_jax.switch.newton import Step
from gose_jax.switch.reasons import Reason, Task
from gose_jax.switch.report import Report
from gose_jax.switch.search import Search, way_down
from gose_jax.switch.stay import Progress, Stay
from gose_jax.switch.switch import NO_LIMIT, Switch

_AS_PREDICTED = 2  # a step that the probe stretches further also stretches whatever noise it holds


class Departure(NamedTuple):
    point: Point
    report: Report  # with the status that `reason` implies; after an escape, that of its search
    reason: Array
    flat: Array
    direction: Tree  # the last way down
    sizes: Tree  # of the Hessian's rows, if there was a model
    faint: Array  # whether the value fell, after the last Newton step, by what could be rounding


@dataclasses.dataclass(frozen=True)
class Visit:
    switch: Switch
    start_value: Array | None = None  # of the run; with None there are no Newton steps
    steps_taken: int = 0  # that count against their limit from the start
    budget: Scalar = NO_LIMIT  # of products, for a search
    judging: bool = False  # whether only to name the steepest way down, and stay

    def run(self, point: Point, report: Report, live: Array, stepping: Scalar = False) -> Departure:
        first = self._arrive(point, report, live, stepping)
        last = lanes.repeat(lambda stay: stay.task != Task.DONE, self._round, first)
        return self._depart(point, last)

    def _arrive(self, point: Point, report: Report, live: Array, stepping: Scalar) -> Stay:
        steps, no, none = self.start_value is not None, jnp.array(False), jnp.int32(0)
        unblocked = jax.tree.map(lambda x: jnp.zeros_like(x, bool), point.params)
        return Stay(
            task=first_of((~live, Task.DONE), (stepping, Task.STEP), otherwise=Task.SEARCH),
            point=point,
            report=report._replace(status=jnp.int32(Status.RUNNING)),
            memory=blank_memory(point.params) if steps or not self.switch.curvature else None,
            progress=Progress.start(point, none + self.steps_taken) if steps else None,
            wary=no,
            blocked=unblocked if steps and self.switch.objective.box else None,
            steps=first_of((stepping, Reason.NONE), otherwise=Reason.GRADIENT_SMALL),
            doubts=none,
            attempts=none,
            fruitless=no,
            tried=vec.zeros_like(vec.widen(point.params)),
            flat=no,
            moved=no,
        )

    def _round(self, old: Stay, live: Array) -> Stay:
        look = Looker(self.switch, old, self.budget, live).look(self.start_value, self.judging)
        stay = old._replace(doubts=look.doubts, moved=jnp.array(False))
        if look.model:  # a stride's model is of another basis, and a swerve's of another place
            kept = old.asks_the_loss | (look.model.answer.products == 0)
            stay = stay._replace(memory=vec.select(kept, old.memory, look.model.memory))
        search = Search(self.switch, stay, look)
        step = Step(self.switch.thresholds, stay, look) if old.progress else None
        probed, spent = self._probe(stay, search, step, live)

        new = search.outcome(probed, self.judging)
        new = vec.select(old.searching, new, step.outcome(probed)) if step else new
        task = reasons.next_task(
            old.task,
            steps=new.steps,
            verdict=new.report.status,
            moved=new.moved,
            in_valley=step is not None and step.in_valley,
            bent=step is not None and step.is_bent(probed),
            may_retry=search.may_retry(new.attempts, self.judging),
            doubts=new.doubts,
        )
        new = new._replace(task=task, wary=old.wary & ~new.moved)
        # A round that noise may have misled is done again, unless the loss bore its step out.
        misled = look.misled & ~(new.moved & (probed.length <= _AS_PREDICTED))
        misled |= step is not None and step.suspect & step.leaps(probed)
        new = vec.select(misled, stay._replace(wary=jnp.array(True)), new)
        spent += look.finding.cost + cost(searches=old.task == Task.SEARCH)
        return vec.select(live, new._replace(report=new.report.charge(spent)), old)

    def _probe(
        self, stay: Stay, search: Search, step: Step | None, live: Array
    ) -> tuple[Probed, Counts]:
        """Tries this round's ray. With none, it evaluates a certified point as its user would."""
        objective, look, searching = self.switch.objective, search.look, stay.searching
        leaves = live & searching & search.promising & (not self.judging or bool(objective.box))
        by_probe = self.switch.probes
        ray = search.ray._replace(most_trials=search.ray.most_trials * (leaves & by_probe))
        surveys = leaves & by_probe & ~search.clear
        if step:
            ray, surveys = vec.select(searching, (ray, surveys), (step.ray, step.surveys))
        probed, spent = Probed.nowhere(stay.point), cost()
        if isinstance(objective, Exact):
            anew = objective.fuses & searching & (look.finding.status == Status.CERTIFIED)
            scales = look.box.mask(scales_of(look.model.sizes)) if look.model else None
            survey = Survey(jnp.where(surveys, SURVEY, anew), scales)
            probed = probe(objective.evaluate, objective.box, stay.point, ray, live, survey)
            spent = cost(grads=probed.trials) * objective.size
        if by_probe:
            return probed, spent
        end, escaped, leaving = self._leave(stay, search, leaves)
        left = probed._replace(point=end, length=escaped.astype(probed.length.dtype))
        return vec.select(leaves, left, probed), spent + leaving

    def _leave(self, stay: Stay, search: Search, live: Array) -> EscapeStep:
        """The step of an escape that was passed in, or of any escape on an expectation."""
        switch, found = self.switch, search.look.finding

        def step(exact: Exact, start: Point, live: Array) -> EscapeStep:
            avoided = vec.select(stay.attempts + abs(stay.side) > 0, search.avoided, start.grad)
            down = way_down(switch, search.down, start.params, avoided)
            return switch.escape.step(exact, start, down, switch.thresholds.eps_h, live)

        def leave(_: EscapeStep, live: Array) -> EscapeStep:
            return switch.objective.escape(step, stay.point, found.chunks, stay.report, live)

        return lanes.when(live, leave, EscapeStep(stay.point, jnp.array(False), cost()))

    def _depart(self, start: Point, last: Stay) -> Departure:
        objective, thresholds = self.switch.objective, self.switch.thresholds
        end, report = last.point, last.report
        stationary, convex = reasons.is_stationary(last.steps), report.status == Status.CERTIFIED
        drowned = faint = jnp.array(False)
        if thresholds.exhaustive and last.progress:
            # The gain has decided, and `eps` reports what that leaves.
            widens = stationary & (end.grad_norm > thresholds.eps)
            report = report._replace(eps=jnp.where(widens, 2 * end.grad_norm, thresholds.eps))
            drowned = last.flat & rounding.drowns(last.progress.noise, end.value, self.start_value)
            fall = last.progress.lowest_value - end.value
            faint = fall < rounding.most_of_value(end.params, end.value)
        key, delta = report.keys().verdict, self.switch.share_of_delta(report.counts.searches)
        fresh, small, spent = objective.confirm(end, key, report.eps, delta, convex)
        advanced = (end.value < start.value) | (end.grad_norm < start.grad_norm / 2)
        reason = reasons.stop_reason(
            steps=first_of((stationary & ~small, Reason.GRADIENT_LARGE), otherwise=last.steps),
            verdict=report.status,
            escaped=last.moved,
            advanced=advanced & (last.progress is not None and last.progress.taken > 0),
            drowned=drowned,
            resumptions=report.counts.searches - report.counts.escapes,
        )
        status = first_of((last.moved, report.status), otherwise=reasons.status_of(reason))
        end = vec.select(convex & fresh.finite, fresh, end)
        report = report.charge(spent)._replace(status=status)
        sizes = last.memory and last.memory.sizes
        return Departure(end, report, reason, last.flat, last.tried, sizes, faint)
