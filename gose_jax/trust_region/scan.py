"""The loss along one path from a point, over many decades."""

import math
from collections.abc import Callable
from typing import NamedTuple

from gose_jax.core import Scalar, lanes, xp
from gose_jax.trust_region.constants import CLEAR, SCAN_FACTOR, SCAN_STEPS


class Profile(NamedTuple):
    """A place t is a move of about SCAN_FACTOR**t. The changes of the value are in size."""

    trials: Scalar
    lowest: Scalar
    lowest_at: Scalar
    level_to: Scalar  # the plateau's edge lies between this place and the next
    felt_at: Scalar
    clear_at: Scalar  # the first place where the change is clear, or zero
    first_change: Scalar
    largest_change: Scalar  # that is finite
    largest_slope: Scalar  # the change over the move, since a long one rounds in proportion


def scan(
    value_at: Callable[[Scalar], Scalar],
    value: Scalar,
    noise: Scalar,
    thorough: Scalar,
    live: Scalar,
) -> Profile:
    """At t = 1, 2, ... until the loss has clearly risen.

    A `thorough` one goes on past that and, if no value is lower, bisects for the plateau's edge.
    """

    def trial(old: Profile) -> Profile:
        outward, middle = old.trials < SCAN_STEPS, (old.level_to + old.felt_at) / 2
        t = xp.where(outward, xp.asarray(old.trials + 1, value.dtype), middle)
        new = value_at(t)
        # After a fall with no floor in sight, the gradient would overflow. A nearer point will do.
        bottom = value - (abs(value) + 1) / float(xp.finfo(value.dtype).eps) ** 2
        new = xp.where(new > bottom, new, math.inf)
        change, lower, inside = abs(new - value), new < old.lowest, t < old.felt_at
        finite = xp.where(xp.isfinite(change), change, 0)
        clear = outward & (old.clear_at == 0) & (finite > CLEAR * abs(value))
        return Profile(
            trials=old.trials + 1,
            lowest=xp.where(lower, new, old.lowest),
            lowest_at=xp.where(lower, t, old.lowest_at),
            level_to=xp.where(inside & (change <= noise), t, old.level_to),
            felt_at=xp.where(inside & (change > noise), t, old.felt_at),
            clear_at=xp.where(clear, t, old.clear_at),
            first_change=xp.where(old.trials == 0, change, old.first_change),
            largest_change=xp.maximum(old.largest_change, finite),
            largest_slope=xp.maximum(old.largest_slope, finite * SCAN_FACTOR**-t),
        )

    def going(seen: Profile) -> Scalar:
        gains, outward = seen.lowest < value - noise, seen.trials < SCAN_STEPS
        bisects = xp.isfinite(seen.felt_at) & ~gains & (seen.trials < 2 * SCAN_STEPS)
        return live & xp.where(
            thorough, outward | bisects, outward & (gains | (seen.clear_at == 0))
        )

    zero = xp.zeros_like(value)
    first = Profile(xp.int32(0), value, zero, zero, zero + math.inf, zero, zero, zero, zero)
    return lanes.while_loop(going, trial, first)
