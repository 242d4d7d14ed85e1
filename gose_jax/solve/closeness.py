"""Whether a point that another optimiser found is as good as stationary, in any units.

Newton steps from it show what is left to gain. With no run behind the point, that has two things
to be small beside: the value, and the `terms` ‖Dx‖², which is what the parameters account for.
"""

from typing import NamedTuple

from jax import Array

from gose_jax.core import Reason, Scalar, Vector, lanes, vec, xp
from gose_jax.objective.noise import Iterate
from gose_jax.trust_region import constants, newton
from gose_jax.trust_region.newton import Solution
from gose_jax.trust_region.problem import Problem, Work

# A relative change of the model by so much changes a sum of squares by that times √(value·terms).
_PRECISION = 1e-5
_LEAST, _MOST = 1e-8, 1e-3  # of the value, where the terms vanish or dwarf it
_ZERO = 1e-16  # of the terms. A fit with no more value is exact, so its parameters must be right:
_TOGETHER, _EACH = 1e-3, 0.05  # in the metric, and one by one in the mean
_WELL, _RISE = 30, 0.3  # and so many times farther out, the loss keeps this share of a parabola's
_ORIGIN = 1e-4  # x² has no scale at all, so there the size 1 stands in
_MORE_STEPS = 4  # times as many in each turn. Between turns, a point that is far is given up.


class Closeness(NamedTuple):
    first: Solution  # the model at the point
    end: Solution
    gain: Array
    tolerance: Array  # of the gain
    roughly: Array  # whether it is close enough to be called a saddle, if the end is one
    work: Work


def closeness(problem: Problem, at: Iterate, live: Array) -> Closeness:
    def turn(old: tuple[Array, Closeness], live: Array) -> tuple[Array, Closeness]:
        steps, so_far = old
        end = newton.minimise(problem, so_far.end.at, live, xp.minimum(steps, constants.MOST_STEPS))
        first = vec.select(steps == 1, end, so_far.first)
        terms = xp.where(first.inert, 0, first.sizes * end.at.x) @ end.at.x
        size, gain = abs(at.value), xp.maximum(at.value - end.at.value, 0)
        noisy = xp.clip(_PRECISION * xp.sqrt(size) * xp.sqrt(terms), _LEAST * size, _MOST * size)
        tolerance = xp.maximum(noisy, end.noise)
        roughly = gain <= xp.maximum(tolerance, xp.maximum(_MOST * size, _TOGETHER**2 * terms))
        roughly |= abs(at.x).max() <= _ORIGIN
        new = Closeness(first, end, gain, tolerance, roughly, so_far.work + end.work)
        return vec.select(live, (_MORE_STEPS * steps, new), old)

    def going(state: tuple[Array, Closeness]) -> Array:
        steps, so_far = state
        goes_on = so_far.roughly & (so_far.end.reason == Reason.NEWTON_TOO_SLOW)
        return live & ((steps == 1) | (goes_on & (steps < _MORE_STEPS * constants.MOST_STEPS)))

    none, zero = Solution.none(problem, at), xp.zeros_like(at.value)
    blank = Closeness(none, none, zero, zero, xp.asarray(False), none.work)
    _, found = lanes.repeat(going, turn, (xp.int32(1), blank))
    return lanes.when(
        found.roughly & (found.gain > found.tolerance),
        lambda old, _: _as_exact_fit(problem, at, old),
        found,
    )


def _as_exact_fit(problem: Problem, at: Iterate, found: Closeness) -> Closeness:
    """With a tolerance that covers the gain, if the point has the digits of an exact fit."""
    (x, value, _), sizes, gain = found.end.at, found.first.sizes, found.gain
    miss, terms = at.x - x, xp.where(found.first.inert, 0, sizes * x) @ x
    vanishes = abs(x) <= _TOGETHER * abs(miss)  # such a parameter has no digits
    errors = xp.where(vanishes, 0, xp.minimum(abs(miss / x), 1))
    digits = (gain <= _TOGETHER**2 * terms) & (_mean(errors) <= _EACH)
    origin = (abs(at.x).max() <= _ORIGIN) & (abs(x).max() <= _TOGETHER * abs(at.x).max())

    # A narrow peak far from zero has many digits right, even if it is missed by its whole width.
    farther = problem.project(x + _WELL * miss)
    squares = [(sizes * move) @ move for move in (miss, farther - x)]
    levels_off = abs(problem.value(farther) - value) < _RISE * gain * (squares[1] / squares[0])

    zero = xp.maximum(_ZERO * terms, constants.STATIONARY * found.end.noise)
    close = xp.where(
        origin, abs(value) <= _TOGETHER**2 * gain, (abs(value) <= zero) & digits & ~levels_off
    )
    return found._replace(
        tolerance=xp.where(close, xp.maximum(gain, _TOGETHER**2 * terms), found.tolerance),
        roughly=close | (gain <= _MOST * abs(at.value)),
        work=found.work + Work(values=1),
    )


def _mean(entries: Vector) -> Scalar:
    return entries @ xp.ones_like(entries) / entries.size
