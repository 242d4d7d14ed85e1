"""The probe: points along a ray, among which the loss decides.

Descent steps, Newton steps, escapes and strides along flat directions are all probes. The search is
Wolfe's, and goes on by slopes after values have stopped resolving. Its last trials can survey the
few ulps around its end, which shows how roughly the loss rounds there.

optax's zoom search is not used: it holds two more copies of the loss, selects whole gradients at
each trial, and makes idle `vmap` lanes search. `docs/benchmarks.md` times solvers built on each.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gose_jax.core import Scalar, Tree, lanes, vec
from gose_jax.objective import rounding
from gose_jax.objective.balancing import reaches_of
from gose_jax.objective.base import Point
from gose_jax.objective.box import NO_BOUNDS, Box
from gose_jax.objective.rounding import Rounding

TRIALS, SURVEY = 30, 8
# A step must earn this share of the fall that was predicted for it. Armijo's usual 1e-4 would let
# it leap over a well, onto the plateau behind.
_EARNED = 0.1
_OVERSHOOT = 1 - 2 * _EARNED  # Hager and Zhang's stand-in for that test, on the slope
# Safeguards on the cubic's guess: its share of a bracket, and its factor beyond an open one.
_INSIDE, _BEYOND = (0.1, 0.9), (2, 10)
_DOUBLINGS = 10  # a way down is followed by doubling for so many trials, and only then faster
_STRIDE = 1.37  # ulps between a survey's trials: no whole number, so that each rounds its own way
_FELT_DIGITS = 1 / 3  # of a parameter that a survey leaves alone, or curvature would show
_OPEN_END, _SLOPES = (np.isin(np.arange(9), at).reshape(3, 3) for at in (6, (2, 5)))


class Ray(NamedTuple):
    direction: Tree  # the first trial is at this offset
    flatten: Scalar = 0.9  # Wolfe's constant: the share of the steepest slope that may be left
    bend: Array | None = None  # the second derivative along `direction`, if that is the way down
    most_trials: Scalar = TRIALS  # a single one is taken unless it is clearly higher
    noise: Scalar = 0  # of values, if it is known to exceed the usual


class Survey(NamedTuple):
    trials: Array  # the last is at the probe's end itself, so one alone just evaluates that anew
    scales: Tree = None  # that balance the Hessian, and so tell how far a move must go to be felt


class Probed(NamedTuple):
    point: Point  # on failure, the start
    length: Array
    rise: Array  # of the slope
    trials: Array
    rounding: Rounding | None

    @classmethod
    def nowhere(cls, point: Point) -> "Probed":
        zero = jnp.zeros_like(point.value)
        return cls(point, zero, zero, jnp.int32(0), None)

    @property
    def noise(self) -> Array:
        """The rounding of the value: as surveyed, and at least what the dtype implies."""
        least = rounding.of_value(self.point.params, self.point.value)
        return least if self.rounding is None else jnp.maximum(least, self.rounding.value)


class _Search(NamedTuple):
    """A mark is one array, (length, change of value, slope), so that XLA moves it at once."""

    marks: Array  # the start; the last trial that earned its length; the first that did not
    length: Array  # of the next trial, or of the last once done
    slope: Array
    noise: Array
    done: Array


class _Walk(NamedTuple):
    trial: Point  # the last, without its parameters
    trials: Array
    search: _Search
    left: Array | None  # of the survey's trials
    seen: Rounding | None


def probe(
    evaluate: Callable[[Tree], Point],
    box: Box,
    start: Point,
    ray: Ray,
    live: Array,
    survey: Survey | None = None,
) -> Probed:
    """Searches along `ray`, on the path that the box bends it into.

    The result is always the last trial: falling back on an earlier one evaluates it again, which
    spares every other search from keeping two gradients.
    """
    direction = box.inward(start.params, ray.direction)
    start_slope = vec.dot(start.grad, direction)
    zero = jnp.zeros_like(start_slope)

    def params_at(length: Array) -> Tree:
        return vec.select(length > 0, vec.add_scaled(start.params, length, direction), start.params)

    def judged(old: _Walk, trial: Point) -> _Search:
        length = old.search.length
        slope = vec.dot(trial.grad, box.inward(trial.params, direction))
        change = jnp.where(trial.finite, trial.value - start.value, jnp.nan)
        predicted, reached = length * old.search.marks[0, 2], length
        if box:  # which may have stopped the step short
            step = vec.subtract(trial.params, start.params)
            predicted = vec.dot(start.grad, step)
            reached = vec.dot(direction, step) / vec.dot(direction, direction)
        predicted += 0 if ray.bend is None else ray.bend * reached**2 / 2
        mark = jnp.stack([length, change, slope])
        return _advance(old.search, mark, predicted, start, ray, old.trials)

    def attempt(old: _Walk, _: Array) -> _Walk:
        params, searching = params_at(old.search.length), ~old.search.done
        if survey is None:
            trial, trials = evaluate(params), old.trials + searching
            return _Walk(trial._replace(params=None), trials, judged(old, trial), None, None)
        assert old.left is not None and old.seen is not None
        place = jnp.where(searching, 0, jnp.maximum(old.left - 1, 0))
        here, there = (beside(params, k, survey.scales, start.value) for k in (place, place + 1))
        trial, before = evaluate(here), old.trial._replace(params=box.project(there))
        seen = _roughness(old.seen, before, trial, (place > 0) & (old.left < survey.trials))
        search = vec.select(searching, judged(old, trial), old.search)
        trials, left = old.trials + going(old), jnp.where(searching, old.left, place)
        return _Walk(trial._replace(params=None), trials, search, left, seen)

    def going(walk: _Walk) -> Array:
        return ~walk.search.done if walk.left is None else ~walk.search.done | (walk.left > 0)

    falls = start_slope < 0 if ray.bend is None else (start_slope < 0) | (ray.bend < 0)
    wanted = live & falls & (ray.most_trials > 0) & jnp.isfinite(start_slope)
    noise = jnp.maximum(ray.noise, start.resolution)
    marks = _unbracketed(jnp.minimum(start_slope, 0))
    search = _Search(marks, zero + wanted, start_slope, noise, ~wanted)
    first = _Walk(start._replace(params=None), jnp.int32(0), search, None, None)
    if survey is not None:
        left = jnp.int32(jnp.where(live, survey.trials, 0))
        first = first._replace(left=left, seen=Rounding.none(zero, start.grad))
    # A finished lane repeats its last trial, so its point needs no mask.
    last = lanes.repeat(going, attempt, first)
    length, rise = last.search.length, last.search.slope - start_slope
    point = last.trial._replace(params=box.project(params_at(length)))
    return Probed(point, length, rise, last.trials, last.seen)


def measure_rounding(
    evaluate: Callable[[Tree], Point], point: Point, scales: Tree = None
) -> Rounding:
    """A probe that stays where it is. It costs `SURVEY` gradients."""
    nowhere, survey = Ray(vec.zeros_like(point.grad)), Survey(jnp.int32(SURVEY), scales)
    probed = probe(evaluate, NO_BOUNDS, point, nowhere, jnp.array(True), survey)
    assert probed.rounding is not None
    return probed.rounding._replace(value=probed.noise)


def _unbracketed(slope: Array) -> Array:
    return jnp.where(_SLOPES, slope, np.where(_OPEN_END, np.inf, 0).astype(slope.dtype))


def _advance(
    old: _Search, mark: Array, predicted: Array, start: Point, ray: Ray, trials: Array
) -> _Search:
    """The search after one more trial."""
    (length, change, slope), (origin, last_short, _) = mark, old.marks
    steepest = origin[2] if ray.bend is None else jnp.minimum(origin[2], last_short[2])
    earned = (change <= _EARNED * jnp.minimum(predicted, 0)) & (change <= last_short[1] + old.noise)
    single = ray.most_trials == 1
    lower = jnp.where(
        jnp.abs(change) <= old.noise, single | (slope <= -_OVERSHOOT * steepest), earned
    )
    leaving = False if ray.bend is None else ray.bend < 0
    if ray.bend is not None:  # a descent with a fixed step may not survive a wall beyond the well
        lower &= ~leaving | single | (slope <= -_EARNED * ray.bend * length)
    # On a saddle, a step that rounding has swallowed is as level as a minimum.
    level = (slope >= ray.flatten * steepest) & ((steepest < 0) | (change < -old.noise))
    done = old.done | (trials >= ray.most_trials) | (lower & level)
    marks = jnp.where(np.arange(3)[:, None] == jnp.where(lower, 1, 2), mark, old.marks)
    short, long = jnp.where(lower, mark, last_short), jnp.where(lower, old.marks[2], mark)

    bracketed = jnp.isfinite(long[0])
    near, far = jnp.where(bracketed, short, last_short), jnp.where(bracketed, long, mark)
    share = _cubic_minimum(near, far, old.noise)
    inside = jnp.where(share > 0, jnp.clip(share, *_INSIDE), _INSIDE[0])
    beyond = jnp.where(share > 0, jnp.clip(share, *_BEYOND), _BEYOND[1])
    guess = near[0] + jnp.where(bracketed, inside, beyond) * (far[0] - near[0])
    guess = jnp.where(leaving & ~bracketed & (trials < _DOUBLINGS), 2 * length, guess)

    # A loss that cancels badly rounds by more than its size suggests, and on a short step then
    # changes more than its slopes allow. Start again, and disregard changes of that size.
    allowed = length * jnp.maximum(-steepest, jnp.abs(slope))
    if ray.bend is not None:
        allowed -= ray.bend * length**2
    noisy = (jnp.abs(change) > jnp.maximum(old.noise, rounding.SAFETY * allowed)) & (trials >= 2)
    noisy &= jnp.abs(change) < rounding.most_of_value(start.params, start.value)
    marks = jnp.where(noisy, _unbracketed(origin[2]), marks)
    noise = jnp.where(noisy, rounding.SAFETY * jnp.abs(change), old.noise)
    guess = jnp.where(trials + 1 >= ray.most_trials, short[0] * ~noisy, jnp.where(noisy, 1, guess))
    return _Search(marks, jnp.where(done, length, guess), slope, noise, done)


def _cubic_minimum(near: Array, far: Array, noise: Array) -> Array:
    """The minimum of the cubic through two marks, as a share of the way from `near` to `far`."""
    run, change, _ = far - near
    first, last = near[2] * run, far[2] * run
    mean = jnp.where(jnp.abs(change) > noise, change, (first + last) / 2)
    shrink = 1 / (jnp.abs(first) + jnp.abs(last) + jnp.abs(mean))  # so that no square overflows
    first, last, mean = first * shrink, last * shrink, mean * shrink
    square, cube = 3 * mean - 2 * first - last, first + last - 2 * mean
    # Of the root's two forms, the one that does not cancel. A saddle's slope is next to nothing.
    both = jnp.abs(square) + jnp.sqrt(square**2 - 3 * cube * first)
    return jnp.where(square > 0, -first / both, both / (3 * cube))


def beside(params: Tree, place: Array, scales: Tree = None, value: Scalar = 0) -> Tree:
    """A survey's trials all lie on one side of `params`, so a kink there is not taken for noise."""
    strides = vec.scale(_STRIDE, vec.ulps(params))
    if scales is not None:  # the loss may add a parameter to something far larger
        felt = vec.scale(jnp.sqrt(vec.roundoff(params) * jnp.abs(value)), scales)
        share = vec.roundoff(params) ** _FELT_DIGITS
        strides = jax.tree.map(jnp.clip, felt, strides, vec.scale(share, reaches_of(params)))
    uneven = jax.tree.map(lambda x: x / 2 + place + 1, vec.fixed_signs(strides, place + 1))
    offset = vec.multiply(vec.multiply(strides, vec.fixed_signs(strides)), uneven)
    return vec.select(place > 0, vec.add_scaled(params, 1, offset), params)


def _roughness(seen: Rounding, before: Point, after: Point, counts: Array) -> Rounding:
    """`seen`, raised to what the slopes leave unexplained and to the change of the gradient."""
    step = vec.subtract(after.params, before.params)
    smooth = vec.dot(step, vec.add_scaled(vec.widen(after.grad), 1, before.grad)) / 2
    found = Rounding(after.value - before.value - smooth, vec.subtract(after.grad, before.grad))

    def larger(old: Array, new: Array) -> Array:
        new = rounding.SAFETY * jnp.abs(new)
        return jnp.where(counts & jnp.isfinite(new), jnp.maximum(old, new), old)

    return jax.tree.map(larger, seen, found)
