"""When the optax transform searches, and when it believes an escape.

A minibatch gradient is never small: noise holds it up. What noise cannot fake is progress. So now
and then the schedule evaluates one batch at two points, the parameters and an `anchor`:

- watching, the anchor is the parameters of the last look. If they were no worse, training has
  stalled, and a stall is a small-gradient region too.
- on trial, it is an escape found on the last batch. A minibatch Hessian nearly always has some
  negative curvature of its own, so the escape is taken only if this batch gains from it as well.
- resting, it is a point near the last verdict. While its value stays the same, so has the loss, and
  another search would only repeat the last.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gose_jax.core import Scalar, Status, Tree, cost, first_of, lanes, vec
from gose_jax.objective import rounding
from gose_jax.objective.base import Point
from gose_jax.objective.exact import Exact
from gose_jax.switch import Reason, Report, Switch
from gose_jax.switch.visit import Visit

# A stall cannot be certified, so its search only needs to find a direction that stands out.
_STALL_PRODUCTS = 32
# A search that leads nowhere is paid off at this many steps a product, beyond its first few.
_STEPS_PER_PRODUCT, _FREE_PRODUCTS = 32, 8
_LONGEST_PAUSE = 2**24
_SHARE_OF_GAIN = 0.1  # of its own batch's gain, which an escape must bring on the next
_NEAR = 0.05  # relative to the parameters


class Mode(enum.IntEnum):
    WATCHING = 0
    PAUSED = 1  # watching, but deaf to small gradients until the next look
    ON_TRIAL = 2
    RESTING = 3


class SearchSchedule(NamedTuple):
    mode: Array
    anchor: Tree
    mark: Array  # the anchor's value when it was set or, on trial, the gain to reach
    next_look: Array
    pause: Array  # after the last search; doubles with each that leads nowhere
    searched_at: Array

    @classmethod
    def start(cls, params: Tree) -> "SearchSchedule":
        zero, mark = jnp.int32(0), jnp.zeros((), vec.real_dtype(params))
        return cls(jnp.int32(Mode.RESTING), params, mark, zero, zero, jnp.int32(-1))

    def due(self, report: Report, seems_small: Array) -> Array:
        uncertified = (self.mode == Mode.RESTING) & (report.status == Status.STALLED)
        listening = (self.mode == Mode.WATCHING) | uncertified
        return (report.counts.steps >= self.next_look) | (seems_small & listening)


class Outcome(NamedTuple):
    schedule: SearchSchedule
    report: Report
    escapes_now: Array  # to the anchor, in place of the inner optimiser's update


def look(
    switch: Switch,
    objective: Exact,
    params: Tree,
    before: Outcome,
    seems_small: Array,
    patience: Scalar,
    max_products: Scalar,
    live: Array,
) -> Outcome:
    """Compares the parameters with the anchor, and searches if that calls for it."""
    schedule, report, _ = before
    step, first = report.counts.steps, report.counts.steps == 0
    here, there = objective.value(params), objective.value(schedule.anchor)
    report = report.charge(cost(values=2))
    resolution = rounding.resolution(params, there)
    noisy = jnp.abs(there - schedule.mark) > resolution

    on_trial, resting = schedule.mode == Mode.ON_TRIAL, (schedule.mode == Mode.RESTING) & ~first
    escapes_now = on_trial & (here - there > schedule.mark)
    stayed = vec.norm(vec.subtract(params, schedule.anchor)) <= 2 * _radius(params)
    rests = resting & ~noisy & stayed & ~(seems_small & (report.status == Status.STALLED))
    watched = (schedule.mode == Mode.WATCHING) | (schedule.mode == Mode.PAUSED)
    # Without noise, a large gradient is large, however little the inner optimiser makes of it.
    stalled = watched & noisy & (here > there)
    stuck = watched & ~noisy & (here >= there - resolution)

    # Looks at rest come thick at first, and never at one period, which could alias the batches'.
    wait = jnp.where(
        rests, jnp.minimum(1 + (step - schedule.searched_at) // 4, patience + step % 3), patience
    )
    wait = jnp.where(on_trial & ~escapes_now, jnp.maximum(schedule.pause, wait), wait)
    paused = (on_trial & ~escapes_now) | (seems_small & ~escapes_now)
    schedule = schedule._replace(
        mode=first_of((rests, Mode.RESTING), (paused, Mode.PAUSED), otherwise=Mode.WATCHING),
        anchor=vec.select(rests | escapes_now, schedule.anchor, params),
        mark=jnp.where(rests, schedule.mark, jnp.where(escapes_now, there, here)),
        next_look=(step + wait).astype(jnp.int32),
        pause=jnp.where(escapes_now, 0, schedule.pause),
    )

    def check_gradient(outcome: Outcome, live: Array) -> Outcome:
        # The gradient that we were handed may have been scaled or clipped on its way here.
        point = objective.evaluate(params)
        reachable, spent = switch.reachable_eps(point, live & ~stalled)
        small = point.grad_norm <= reachable
        outcome = outcome._replace(report=outcome.report.charge(spent + cost(grads=1)))
        budget = jnp.where(small, max_products, jnp.minimum(max_products, _STALL_PRODUCTS))

        def search(outcome: Outcome, live: Array) -> Outcome:
            return _search(switch, objective, point, outcome, reachable, jnp.where(live, budget, 0))

        return lanes.when(live & point.finite & (small | stalled), search, outcome)

    suspect = live & ~rests & ~on_trial & (seems_small | stalled | stuck)
    return lanes.when(suspect, check_gradient, Outcome(schedule, report, escapes_now))


def _search(
    switch: Switch, objective: Exact, point: Point, before: Outcome, reachable: Array, budget: Array
) -> Outcome:
    step, small = before.report.counts.steps, point.grad_norm <= reachable
    report = before.report._replace(eps=reachable)
    end, report, reason, *_ = Visit(switch, budget=budget.astype(jnp.int32)).run(
        point, report, budget > 0
    )
    escaped = reason == Reason.ESCAPED
    escapes_now, trial = escaped & small, escaped & ~small
    spent = report.counts.since(before.report.counts)
    products = spent.hvps + spent.grads / 2
    pause = jnp.maximum(2 * before.schedule.pause, _STEPS_PER_PRODUCT * (products - _FREE_PRODUCTS))
    pause = jnp.where(escapes_now, 0, jnp.clip(pause, 1, _LONGEST_PAUSE)).astype(jnp.int32)

    offset = vec.fixed_unit(point.params)
    nearby = vec.add_scaled(point.params, _radius(point.params), offset)
    anchor = vec.select(escaped, end.params, nearby)
    value = objective.value(anchor)
    schedule = SearchSchedule(
        mode=first_of((escapes_now, Mode.WATCHING), (trial, Mode.ON_TRIAL), otherwise=Mode.RESTING),
        anchor=anchor,
        mark=jnp.where(trial, _SHARE_OF_GAIN * jnp.maximum(point.value - value, 0), value),
        next_look=jnp.where(
            escapes_now, before.schedule.next_look, step + jnp.where(trial, 1, pause)
        ),
        pause=pause,
        searched_at=step,
    )
    return Outcome(schedule, report.charge(cost(values=1)), escapes_now)


def _radius(params: Tree) -> Array:
    return _NEAR * jnp.maximum(1, vec.norm(params))
