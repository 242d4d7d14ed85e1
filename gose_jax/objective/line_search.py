"""A Wolfe line search, for descents and escapes. It goes on by slopes once values stop resolving.

optax's zoom search is not used: it holds two more copies of the loss, selects whole gradients at
each trial, and makes idle `vmap` lanes search. `docs/benchmarks.md` times solvers built on each.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from gose_jax.core import Scalar, Tree, lanes, vec, xp
from gose_jax.objective import rounding
from gose_jax.objective.base import Point
from gose_jax.objective.box import Box

TRIALS = 30
# A step must earn this share of the fall that was predicted for it. Armijo's usual 1e-4 would let
# it leap over a well, onto the plateau behind.
_EARNED = 0.1
_OVERSHOOT = 1 - 2 * _EARNED  # Hager and Zhang's stand-in for that test, on the slope
_WOLFE = 0.9  # the share of the steepest slope that may be left
# Safeguards on the cubic's guess: its share of a bracket, and its factor beyond an open one.
_INSIDE, _BEYOND = (0.1, 0.9), (2, 10)
_DOUBLINGS = (
    10  # negative curvature is followed by doubling for so many trials, and only then faster
)
_OPEN_END, _SLOPES = (np.isin(np.arange(9), at).reshape(3, 3) for at in (6, (2, 5)))


class LineStep(NamedTuple):
    point: Point  # on failure, the start
    length: Array
    rise: Array  # of the slope
    trials: Array


class _Search(NamedTuple):
    """A mark is one array, (length, change of value, slope), so that XLA moves it at once."""

    marks: Array  # the start; the last trial that earned its length; the first that did not
    length: Array  # of the next trial, or of the last once done
    slope: Array
    noise: Array
    done: Array


def line_search(
    evaluate: Callable[[Tree], Point],
    box: Box,
    start: Point,
    direction: Tree,
    live: Array,
    curvature: Array | None = None,
    most_trials: Scalar = TRIALS,
) -> LineStep:
    """Searches along the path that the box bends `direction` into, from a first length of 1.

    `curvature` is the second derivative along `direction`, where that is the way down. The result
    is always the last trial: falling back on an earlier one evaluates it again, which spares every
    other search from keeping two gradients. So with no trials, it evaluates the start.
    """
    direction = box.inward(start.params, direction)
    start_slope = vec.dot(start.grad, direction)

    def params_at(length: Array) -> Tree:
        return vec.select(length > 0, vec.add_scaled(start.params, length, direction), start.params)

    def attempt(old: tuple[Point, Array, _Search], _: Array) -> tuple[Point, Array, _Search]:
        trials, search = old[1:]
        trial = evaluate(params_at(search.length))
        slope = vec.dot(trial.grad, box.inward(trial.params, direction))
        change = xp.where(trial.finite, trial.value - start.value, xp.nan)
        predicted = search.length * search.marks[0, 2]
        if box:  # which may have stopped the step short
            predicted = vec.dot(start.grad, vec.subtract(trial.params, start.params))
        if curvature is not None:
            predicted += curvature * search.length**2 / 2
        mark = xp.stack([search.length, change, slope])
        new = _advance(search, mark, predicted, start, curvature, trials, most_trials)
        return trial._replace(params=None), trials + ~search.done, new

    falls = (start_slope < 0) | (curvature is not None and curvature < 0)
    wanted = live & ((falls & xp.isfinite(start_slope)) | (most_trials == 0))
    marks, length = _unbracketed(xp.minimum(start_slope, 0)), wanted & (most_trials > 0)
    first = _Search(marks, length.astype(marks.dtype), start_slope, start.resolution, ~wanted)
    # A finished lane repeats its last trial, so its point needs no mask.
    end, trials, last = lanes.repeat(
        lambda state: ~state[2].done, attempt, (start._replace(params=None), xp.int32(0), first)
    )
    point = end._replace(params=box.project(params_at(last.length)))
    return LineStep(point, last.length, last.slope - start_slope, trials)


def _unbracketed(slope: Array) -> Array:
    return xp.where(_SLOPES, slope, np.where(_OPEN_END, np.inf, 0).astype(slope.dtype))


def _advance(
    old: _Search,
    mark: Array,
    predicted: Array,
    start: Point,
    curvature: Array | None,
    trials: Array,
    most_trials: Scalar,
) -> _Search:
    """The search after one more trial."""
    (length, change, slope), (origin, last_short, _) = mark, old.marks
    steepest = origin[2] if curvature is None else xp.minimum(origin[2], last_short[2])
    earned = (change <= _EARNED * xp.minimum(predicted, 0)) & (change <= last_short[1] + old.noise)
    lower = xp.where(abs(change) <= old.noise, slope <= -_OVERSHOOT * steepest, earned)
    leaving = curvature is not None and curvature < 0
    if curvature is not None:  # a descent with a fixed step may not survive a wall beyond the well
        lower &= (curvature >= 0) | (slope <= -_EARNED * curvature * length)
    # On a saddle, a step that rounding has swallowed is as level as a minimum.
    level = (slope >= _WOLFE * steepest) & ((steepest < 0) | (change < -old.noise))
    done = old.done | (trials >= most_trials) | (lower & level)
    if vec.on_numpy(done) and done:  # which spares most searches half of their arithmetic
        return old._replace(length=length, slope=slope, done=done)
    marks = xp.where(np.arange(3)[:, None] == xp.where(lower, 1, 2), mark, old.marks)
    short, long = xp.where(lower, mark, last_short), xp.where(lower, old.marks[2], mark)

    bracketed = xp.isfinite(long[0])
    near, far = xp.where(bracketed, short, last_short), xp.where(bracketed, long, mark)
    share = _cubic_minimum(near, far, old.noise)
    inside = xp.where(share > 0, xp.clip(share, *_INSIDE), _INSIDE[0])
    beyond = xp.where(share > 0, xp.clip(share, *_BEYOND), _BEYOND[1])
    guess = near[0] + xp.where(bracketed, inside, beyond) * (far[0] - near[0])
    guess = xp.where(leaving & ~bracketed & (trials < _DOUBLINGS), 2 * length, guess)

    # A loss that cancels badly rounds by more than its size suggests, and on a short step then
    # changes more than its slopes allow. Start again, and disregard changes of that size.
    allowed = length * xp.maximum(-steepest, abs(slope))
    if curvature is not None:
        allowed -= curvature * length**2
    noisy = (abs(change) > xp.maximum(old.noise, rounding.SAFETY * allowed)) & (trials >= 2)
    noisy &= abs(change) < rounding.most_of_value(start.params, start.value)
    marks = xp.where(noisy, _unbracketed(origin[2]), marks)
    noise = xp.where(noisy, rounding.SAFETY * abs(change), old.noise)
    guess = xp.where(trials + 1 >= most_trials, short[0] * ~noisy, xp.where(noisy, 1, guess))
    return _Search(marks, xp.where(done, length, guess), slope, noise, done)


def _cubic_minimum(near: Array, far: Array, noise: Array) -> Array:
    """The minimum of the cubic through two marks, as a share of the way from `near` to `far`."""
    run, change, _ = far - near
    first, last = near[2] * run, far[2] * run
    mean = xp.where(abs(change) > noise, change, (first + last) / 2)
    shrink = 1 / (abs(first) + abs(last) + abs(mean))  # so that no square overflows
    first, last, mean = first * shrink, last * shrink, mean * shrink
    square, cube = 3 * mean - 2 * first - last, first + last - 2 * mean
    # Of the root's two forms, the one that does not cancel. A saddle's slope is next to nothing.
    both = abs(square) + xp.sqrt(square**2 - 3 * cube * first)
    return xp.where(square > 0, -first / both, both / (3 * cube))
