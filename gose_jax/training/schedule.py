"""When the optax transform searches, and when it believes an escape.

A minibatch gradient is never small: noise holds it up. What noise cannot fake is progress. So now
and then the schedule evaluates one batch at two points, the parameters and an `anchor`:

- watching, the anchor is the parameters of the last check. If they were no worse, training has
  stalled, and a stall is a small-gradient region too.
- on trial, it is an escape found on the last batch. A minibatch Hessian nearly always has some
  negative curvature of its own, so the escape is taken only if this batch gains from it as well.
- resting, it is a point near the last verdict. While its value stays the same, so has the loss, and
  another search would only repeat the last.
"""

import dataclasses
import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gose_jax.core import Reason, Scalar, Status, Tree, cost, first_of, lanes, vec
from gose_jax.core.status import status_of
from gose_jax.objective import rounding
from gose_jax.objective.lipschitz import Secants, estimate_lipschitz, nearby, radius
from gose_jax.objective.noise import widened
from gose_jax.switch import Report, Switch

# A stall cannot be certified, so its search only needs to find a direction that stands out.
_STALL_PRODUCTS = 32
# A search that leads nowhere is paid off at this many steps a product, beyond its first few.
_STEPS_PER_PRODUCT, _FREE_PRODUCTS = 64, 8
_LONGEST_PAUSE = 2**24
_SHARE_OF_GAIN = 0.1  # of its own batch's gain, which an escape must bring on the next


class Mode(enum.IntEnum):
    WATCHING = 0
    PAUSED = 1  # watching, but deaf to small gradients until the next check
    ON_TRIAL = 2
    RESTING = 3


class SearchSchedule(NamedTuple):
    mode: Array
    anchor: Tree
    mark: Array  # the anchor's value when it was set or, on trial, the gain to reach
    next_check: Array
    pause: Array  # after the last search; doubles with each that leads nowhere
    searched_at: Array

    @classmethod
    def start(cls, params: Tree) -> "SearchSchedule":
        zero, mark = jnp.int32(0), jnp.zeros((), vec.real_dtype(params))
        return cls(jnp.int32(Mode.RESTING), params, mark, zero, zero, jnp.int32(-1))

    def due(self, report: Report, seems_small: Array) -> Array:
        uncertified = (self.mode == Mode.RESTING) & (report.status == Status.STALLED)
        listening = (self.mode == Mode.WATCHING) | uncertified
        return (report.counts.steps >= self.next_check) | (seems_small & listening)


class Outcome(NamedTuple):
    schedule: SearchSchedule
    report: Report
    escapes_now: Array  # to the anchor, in place of the inner optimiser's update


def check(
    switch: Switch,
    params: Tree,
    before: Outcome,
    seems_small: Array,
    patience: Scalar,
    max_products: Scalar,
    live: Array,
) -> Outcome:
    """Compares the parameters with the anchor, and searches if that calls for it."""
    (schedule, report, _), objective = before, switch.objective
    step, first = report.counts.steps, report.counts.steps == 0
    here, there = lax.map(  # one copy of the loss
        lambda own: objective.value(vec.select(own, params, schedule.anchor)),
        jnp.array([True, False]),
    )
    report = report.charge(cost(values=2))
    resolution = rounding.resolution(params, there)
    noisy = jnp.abs(there - schedule.mark) > resolution

    on_trial, resting = schedule.mode == Mode.ON_TRIAL, (schedule.mode == Mode.RESTING) & ~first
    escapes_now = on_trial & (here - there > schedule.mark)
    stayed = vec.norm(vec.subtract(params, schedule.anchor)) <= 2 * radius(params)
    rests = resting & ~noisy & stayed & ~(seems_small & (report.status == Status.STALLED))
    watched = (schedule.mode == Mode.WATCHING) | (schedule.mode == Mode.PAUSED)
    # Without noise, a large gradient is large, however little the inner optimiser makes of it.
    stalled = watched & noisy & (here > there)
    stuck = watched & ~noisy & (here >= there - resolution)

    # Checks at rest come thick at first, and never at one period, which could alias the batches'.
    wait = jnp.where(
        rests, jnp.minimum(1 + (step - schedule.searched_at) // 4, patience + step % 3), patience
    )
    wait = jnp.where(on_trial & ~escapes_now, jnp.maximum(schedule.pause, wait), wait)
    paused = (on_trial & ~escapes_now) | (seems_small & ~escapes_now)
    schedule = schedule._replace(
        mode=first_of((rests, Mode.RESTING), (paused, Mode.PAUSED), otherwise=Mode.WATCHING),
        anchor=vec.select(rests | escapes_now, schedule.anchor, params),
        mark=jnp.where(rests, schedule.mark, jnp.where(escapes_now, there, here)),
        next_check=(step + wait).astype(jnp.int32),
        pause=jnp.where(escapes_now, 0, schedule.pause),
    )

    def check_gradient(outcome: Outcome, live: Array) -> Outcome:
        def in_doubt(so_far: Secants) -> Array:
            large = so_far.point.grad_norm > switch.thresholds.in_units(so_far.lipschitz).eps
            return large & live & ~stalled & switch.thresholds.widens

        # The gradient that we were handed may have been scaled or clipped on its way here.
        secants = estimate_lipschitz(objective.evaluate, params, in_doubt)
        point, thresholds = secants.point, switch.thresholds.in_units(secants.lipschitz)
        eps = widened(thresholds.eps, objective.free(point).grad, secants.grad_noise)
        adapted = switch.with_thresholds(thresholds._replace(eps=eps, widest_h=thresholds.eps_h))
        small, report = point.grad_norm <= eps, outcome.report.charge(cost(grads=secants.trials))
        # The next steps are tested against `report.eps`; but a certificate must keep its own.
        report = report._replace(eps=jnp.where(report.status == Status.CERTIFIED, report.eps, eps))
        budget = jnp.where(small, max_products, jnp.minimum(max_products, _STALL_PRODUCTS))

        def search(outcome: Outcome, live: Array) -> Outcome:
            return _search(adapted, secants, outcome, budget, stalled, live)

        wanted = live & point.finite & (small | stalled)
        return lanes.when(wanted, search, outcome._replace(report=report))

    suspect = live & ~rests & ~on_trial & (seems_small | stalled | stuck)
    return lanes.when(suspect, check_gradient, Outcome(schedule, report, escapes_now))


def _search(
    switch: Switch, secants: Secants, before: Outcome, budget: Array, stalled: Array, live: Array
) -> Outcome:
    point, report = secants.point, before.report._replace(eps=switch.thresholds.eps)
    step, small = report.counts.steps, point.grad_norm <= report.eps
    switch = dataclasses.replace(switch, search=dataclasses.replace(switch.search, budget=budget))
    end = switch.step(point, report, stalled, live)
    reason = end.reason(first_of((small, Reason.GRADIENT_SMALL), otherwise=Reason.GRADIENT_LARGE))
    escaped, report = end.escaped, end.report
    report = report._replace(status=jnp.where(escaped, report.status, status_of(reason)))
    escapes_now, trial = escaped & small, escaped & ~small
    spent = report.counts.since(before.report.counts)
    products = spent.hvps + (spent.grads + secants.trials) / 2
    pause = jnp.maximum(2 * before.schedule.pause, _STEPS_PER_PRODUCT * (products - _FREE_PRODUCTS))
    pause = jnp.where(escapes_now, 0, jnp.clip(pause, 1, _LONGEST_PAUSE)).astype(jnp.int32)

    anchor = vec.select(escaped, end.params(point, switch.objective), nearby(point.params))
    value = jnp.where(escaped, end.step.value, secants.nearby_value)
    schedule = SearchSchedule(
        mode=first_of((escapes_now, Mode.WATCHING), (trial, Mode.ON_TRIAL), otherwise=Mode.RESTING),
        anchor=anchor,
        mark=jnp.where(trial, _SHARE_OF_GAIN * jnp.maximum(point.value - value, 0), value),
        next_check=jnp.where(
            escapes_now, before.schedule.next_check, step + jnp.where(trial, 1, pause)
        ),
        pause=pause,
        searched_at=step,
    )
    return Outcome(schedule, report, escapes_now)
