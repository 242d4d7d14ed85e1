"""A Wolfe line search that goes on working after values have stopped resolving.

optax's zoom search is not used: it holds two more copies of the loss, selects whole gradients at
each trial, and makes idle `vmap` lanes search. `docs/benchmarks.md` has the gain.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gose_jax import lanes
from gose_jax import vectors as vec
from gose_jax.objectives import Point, Surface
from gose_jax.vectors import Tree

_DECREASE = 1e-4  # Armijo's constant
_OVERSHOOT = 0.8  # Hager and Zhang's stand-in for it, on the slope
_FLATTEN = 0.9  # Wolfe's constant
_TRIALS = 30


class _Probe(NamedTuple):
    length: Array
    change: Array  # of the value
    slope: Array


class _Search(NamedTuple):
    point: Point  # the last trial
    trials: Array
    length: Array  # of the next trial, or of the last once done
    short: _Probe
    long: _Probe
    last_trial: Array
    done: Array


def _cubic_minimum(a: _Probe, b: _Probe, blur: Array) -> Array:
    """The minimum of the cubic through two probes, as a share of the way from `a` to `b`."""
    secant = (b.change - a.change) / (b.length - a.length)
    secant = jnp.where(jnp.abs(b.change - a.change) > blur, secant, (a.slope + b.slope) / 2)
    # In units of the first slope, so that no square overflows.
    far, mean = b.slope / -a.slope, secant / -a.slope
    square, cube = 3 * mean + 2 - far, far - 1 - 2 * mean
    return 1 / (square + jnp.sqrt(square**2 + 3 * cube))


def line_search(
    surface: Surface, start: Point, direction: Tree, slope: Array, live: Array
) -> tuple[Point, Array]:
    """The point, which on failure is `start`, and the number of trials. Length 1 is tried first.

    The result is always the last trial: falling back on an earlier one evaluates it again, which
    spares every other search from keeping two gradients.
    """
    blur = start.blur

    def attempt(old: _Search, live: Array) -> _Search:
        point = surface.evaluate(vec.add_scaled(start.params, old.length, direction))
        probe = _Probe(old.length, point.value - start.value, vec.dot(point.grad, direction))
        lower = point.finite & jnp.where(
            jnp.abs(probe.change) > blur,
            probe.change <= _DECREASE * old.length * slope,
            probe.slope <= -_OVERSHOOT * slope,
        )
        done = old.done | old.last_trial | (lower & (probe.slope >= _FLATTEN * slope))
        short = vec.select(lower, probe, old.short)
        long = vec.select(lower, old.long, probe)

        bracketed = jnp.isfinite(long.length)
        near, far = vec.select(bracketed, (short, long), (old.short, probe))
        share = _cubic_minimum(near, far, blur)
        inside = jnp.where(share > 0, jnp.clip(share, 0.1, 0.9), 0.1)
        beyond = jnp.where(share > 0, jnp.clip(share, 2, 10), 10)
        length = near.length + jnp.where(bracketed, inside, beyond) * (far.length - near.length)
        trials = old.trials + ~old.done
        last_trial = trials >= _TRIALS
        length = jnp.where(done, old.length, jnp.where(last_trial, short.length, length))
        return _Search(point, trials, length, short, long, last_trial, done)

    zero = jnp.zeros_like(slope)
    short, long = _Probe(zero, zero, slope), _Probe(zero + jnp.inf, zero, zero)
    first = _Search(start, jnp.int32(0), zero + live, short, long, jnp.array(False), ~live)
    # A finished lane repeats its last trial, so its point needs no mask.
    last = lanes.repeat(lambda search: ~search.done, attempt, first)
    return last.point, last.trials
