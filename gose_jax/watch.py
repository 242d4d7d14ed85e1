"""When the optax transform searches, and when it believes an escape.

A minibatch gradient is never small: noise holds it up. What noise cannot fake is progress. So now
and then the watch evaluates one batch at two points, the parameters and an `anchor`:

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

from gose_jax import lanes
from gose_jax import vectors as vec
from gose_jax.counts import cost
from gose_jax.objectives import Point, Surface, value_resolution
from gose_jax.status import Status, first_of
from gose_jax.switch import Ledger, Switch, rounding_floor
from gose_jax.vectors import Scalar, Tree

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


class Watch(NamedTuple):
    mode: Array
    anchor: Tree
    mark: Array  # the anchor's value when it was set or, on trial, the gain to reach
    next_look: Array
    pause: Array  # after the last search; doubles with each that leads nowhere
    searched_at: Array

    @classmethod
    def start(cls, params: Tree) -> "Watch":
        zero, mark = jnp.int32(0), jnp.zeros((), vec.real_dtype(params))
        return cls(jnp.int32(Mode.RESTING), params, mark, zero, zero, jnp.int32(-1))

    def due(self, ledger: Ledger, seems_small: Array) -> Array:
        uncertified = (self.mode == Mode.RESTING) & (ledger.status == Status.STALLED)
        listening = (self.mode == Mode.WATCHING) | uncertified
        return (ledger.counts.steps >= self.next_look) | (seems_small & listening)


class Outcome(NamedTuple):
    watch: Watch
    ledger: Ledger
    jump: Array  # to the anchor, in place of the inner optimiser's update


def look(
    switch: Switch,
    params: Tree,
    before: Outcome,
    seems_small: Array,
    patience: Scalar,
    max_products: Scalar,
    live: Array,
) -> Outcome:
    """Compares the parameters with the anchor, and searches if that calls for it."""
    surface, (watch, ledger, _) = switch.objective, before
    assert isinstance(surface, Surface)
    step, first = ledger.counts.steps, ledger.counts.steps == 0
    here, there = surface.value(params), surface.value(watch.anchor)
    ledger = ledger.charge(cost(values=2))
    blur = value_resolution(params, there)
    noisy = jnp.abs(there - watch.mark) > blur

    on_trial, resting = watch.mode == Mode.ON_TRIAL, (watch.mode == Mode.RESTING) & ~first
    jump = on_trial & (here - there > watch.mark)
    stayed = vec.norm(vec.subtract(params, watch.anchor)) <= 2 * _radius(params)
    rests = resting & ~noisy & stayed & ~(seems_small & (ledger.status == Status.STALLED))
    watched = (watch.mode == Mode.WATCHING) | (watch.mode == Mode.PAUSED)
    # Without noise, a large gradient is large, however little the inner optimiser makes of it.
    stalled = watched & noisy & (here > there)
    stuck = watched & ~noisy & (here >= there - blur)

    # Looks at rest come thick at first, and never at one period, which could alias the batches'.
    wait = jnp.where(
        rests, jnp.minimum(1 + (step - watch.searched_at) // 4, patience + step % 3), patience
    )
    wait = jnp.where(on_trial & ~jump, jnp.maximum(watch.pause, wait), wait)
    paused = (on_trial & ~jump) | (seems_small & ~jump)
    watch = watch._replace(
        mode=first_of((rests, Mode.RESTING), (paused, Mode.PAUSED), otherwise=Mode.WATCHING),
        anchor=vec.select(rests | jump, watch.anchor, params),
        mark=jnp.where(rests, watch.mark, jnp.where(jump, there, here)),
        next_look=(step + wait).astype(jnp.int32),
        pause=jnp.where(jump, 0, watch.pause),
    )

    def check_gradient(outcome: Outcome, live: Array) -> Outcome:
        # The gradient that we were handed may have been scaled or clipped on its way here.
        point = surface.evaluate(params)
        at_floor = point.grad_norm <= rounding_floor(surface, point)
        small = switch.is_small(params, point.grad_norm) | at_floor
        outcome = outcome._replace(ledger=outcome.ledger.charge(cost(grads=2)))
        budget = jnp.where(small, max_products, jnp.minimum(max_products, _STALL_PRODUCTS))

        def search(outcome: Outcome, live: Array) -> Outcome:
            return _search(switch, surface, point, outcome, small, jnp.where(live, budget, 0))

        return lanes.when(live & point.finite & (small | stalled), search, outcome)

    suspect = live & ~rests & ~on_trial & (seems_small | stalled | stuck)
    return lanes.when(suspect, check_gradient, Outcome(watch, ledger, jump))


def _search(
    switch: Switch, surface: Surface, point: Point, before: Outcome, small: Array, budget: Array
) -> Outcome:
    step = before.ledger.counts.steps
    end, ledger, escaped = switch.examine(point, before.ledger, budget.astype(jnp.int32))
    jump, trial = escaped & small, escaped & ~small
    spent = ledger.counts.since(before.ledger.counts)
    products = spent.hvps + spent.grads / 2
    pause = jnp.maximum(2 * before.watch.pause, _STEPS_PER_PRODUCT * (products - _FREE_PRODUCTS))
    pause = jnp.where(jump, 0, jnp.clip(pause, 1, _LONGEST_PAUSE)).astype(jnp.int32)

    offset = vec.erratic_unit(point.params)
    nearby = vec.add_scaled(point.params, _radius(point.params), offset)
    anchor = vec.select(escaped, end.params, nearby)
    value = surface.value(anchor)
    watch = Watch(
        mode=first_of((jump, Mode.WATCHING), (trial, Mode.ON_TRIAL), otherwise=Mode.RESTING),
        anchor=anchor,
        mark=jnp.where(trial, _SHARE_OF_GAIN * jnp.maximum(point.value - value, 0), value),
        next_look=jnp.where(jump, before.watch.next_look, step + jnp.where(trial, 1, pause)),
        pause=pause,
        searched_at=step,
    )
    return Outcome(watch, ledger.charge(cost(values=1)), jump)


def _radius(params: Tree) -> Array:
    return _NEAR * jnp.maximum(1, vec.norm(params))
