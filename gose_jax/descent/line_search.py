"""A Wolfe line search that goes on working after values have stopped resolving.

optax's zoom search is not used: it holds two more copies of the loss, selects whole gradients at
each trial, and makes idle `vmap` lanes search. `docs/benchmarks.md` times solvers built on each.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gose_jax.core import Scalar, Tree, lanes, vec
from gose_jax.objective.base import Point
from gose_jax.objective.exact import Exact

_DECREASE = 1e-4  # Armijo's constant
_OVERSHOOT = 0.8  # Hager and Zhang's stand-in for it, on the slope
_FLATTEN = 0.9  # Wolfe's constant
TRIALS = 30
# Safeguards on the cubic's guess: its share of a bracket, and its factor beyond an open one.
_INSIDE, _BEYOND = (0.1, 0.9), (2, 10)
_UNEXPLAINED = 4  # a change this many times what the slopes allow is rounding


class LineStep(NamedTuple):
    point: Point  # on failure, the start
    length: Array
    rise: Array  # of the slope
    trials: Array


class _Search(NamedTuple):
    """A probe is one array, (length, change of value, slope), so that XLA moves it at once."""

    trial: Point  # the last, without its parameters
    slope: Array
    trials: Array
    length: Array  # of the next trial, or of the last once done
    short: Array
    long: Array
    noise: Array
    done: Array


def _cubic_minimum(near: Array, far: Array, noise: Array) -> Array:
    """The minimum of the cubic through two probes, as a share of the way from `near` to `far`."""
    (run, change, _), slopes = far - near, (near[2], far[2])
    mean = jnp.where(jnp.abs(change) > noise, change / run, sum(slopes) / 2)
    # In units of the near slope, so that no square overflows.
    end, mean = slopes[1] / -slopes[0], mean / -slopes[0]
    square, cube = 3 * mean + 2 - end, end - 1 - 2 * mean
    return 1 / (square + jnp.sqrt(square**2 + 3 * cube))


def line_search(
    objective: Exact,
    start: Point,
    direction: Tree,
    live: Array,
    flatten: float = _FLATTEN,
    most_trials: Scalar = TRIALS,
    rough: Scalar = False,
    polishing: Scalar = False,
) -> LineStep:
    """Searches along `direction`, from length 1, on the path that the box bends it into.

    If values are `rough`, slopes alone decide among them. When `polishing`, slopes are noise too,
    and any trial that is not clearly higher will do.
    The result is always the last trial: falling back on an earlier one evaluates it again, which
    spares every other search from keeping two gradients.
    """
    box = objective.box
    direction = box.inward(start.params, direction)
    start_slope = vec.dot(start.grad, direction)
    zero = jnp.zeros_like(start_slope)
    origin, open_end = jnp.stack([zero, zero, start_slope]), jnp.stack([zero + jnp.inf, zero, zero])
    # However badly a loss cancels, a third of its digits are taken to be right.
    most_noise = vec.roundoff(start.params) ** (1 / 3) * jnp.abs(start.value)

    def params_at(length: Array) -> Tree:
        return vec.select(length > 0, vec.add_scaled(start.params, length, direction), start.params)

    def least_fall(trial: Point, length: Array) -> Array:
        if not box:
            return _DECREASE * length * start_slope
        return _DECREASE * jnp.minimum(
            vec.dot(start.grad, vec.subtract(trial.params, start.params)), 0
        )

    def attempt(old: _Search, _: Array) -> _Search:
        trial = objective.evaluate(params_at(old.length))
        change = trial.value - start.value
        slope = vec.dot(trial.grad, box.inward(trial.params, direction))
        lower = trial.finite & jnp.where(
            jnp.abs(change) > old.noise,
            change <= least_fall(trial, old.length),
            (slope <= -_OVERSHOOT * start_slope) | polishing,
        )
        flat = (slope >= flatten * start_slope) | polishing
        done = old.done | (old.trials >= most_trials) | (lower & flat)
        probe = jnp.stack([old.length, change, slope])
        short, long = jnp.where(lower, probe, old.short), jnp.where(lower, old.long, probe)

        bracketed = jnp.isfinite(long[0])
        near, far = jnp.where(bracketed, short, old.short), jnp.where(bracketed, long, probe)
        share = _cubic_minimum(near, far, old.noise)
        inside = jnp.where(share > 0, jnp.clip(share, *_INSIDE), _INSIDE[0])
        beyond = jnp.where(share > 0, jnp.clip(share, *_BEYOND), _BEYOND[1])
        length = near[0] + jnp.where(bracketed, inside, beyond) * (far[0] - near[0])

        # A loss that cancels badly rounds by more than its size suggests, and on a short step then
        # changes more than its slopes allow. Start again, and disregard changes of that size.
        allowed = old.length * jnp.maximum(-start_slope, jnp.abs(slope))
        explained = jnp.maximum(old.noise, _UNEXPLAINED * allowed)
        noisy = (jnp.abs(change) > explained) & (old.trials >= 2)
        noisy &= jnp.abs(change) < most_noise
        short, long = jnp.where(noisy, origin, short), jnp.where(noisy, open_end, long)
        noise = jnp.where(noisy, _UNEXPLAINED * jnp.abs(change), old.noise)
        length = jnp.where(noisy, 1, length)

        trials = old.trials + ~old.done
        length = jnp.where(done, old.length, jnp.where(trials >= most_trials, short[0], length))
        return _Search(trial._replace(params=None), slope, trials, length, short, long, noise, done)

    wanted = live & (start_slope < 0) & jnp.isfinite(start_slope)
    trial, length = start._replace(params=None), zero + wanted
    noise = jnp.where(rough, most_noise, start.resolution)
    first = _Search(trial, start_slope, jnp.int32(0), length, origin, open_end, noise, ~wanted)
    # A finished lane repeats its last trial, so its point needs no mask.
    last = lanes.repeat(lambda search: ~search.done, attempt, first)
    point = last.trial._replace(params=box.project(params_at(last.length)))
    return LineStep(point, last.length, last.slope - start_slope, last.trials)
