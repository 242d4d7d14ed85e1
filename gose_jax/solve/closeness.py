"""Whether a point that another optimiser found is as good as stationary, in any units.

Newton steps from it show what is left to gain. With no run behind the point, that has two things
to be small beside: the value, and the *terms*, which are what the parameters account for.
"""

from typing import NamedTuple

from jax import Array

from gose_jax.core import Reason, Scalar, lanes, vec, xp
from gose_jax.core.status import is_stationary
from gose_jax.objective.noise import Iterate
from gose_jax.trust_region import constants, newton
from gose_jax.trust_region.newton import Solution
from gose_jax.trust_region.problem import Problem, Work

# A relative change of the model by so much changes a sum of squares by that times √(value·terms).
_PRECISION = 1e-5
_LEAST, _MOST = 1e-8, 1e-3  # of the value, where the terms vanish or dwarf it
_ZERO = 1e-16  # of the terms. A fit with no more value is exact, so its parameters must be right:
_TOGETHER, _EACH = 1e-3, 0.05  # in the metric; and one by one, in the mean
_ORIGIN = 1e-4  # x² has no scale at all, so there the size 1 stands in
_SHRINK = 0.38  # a share of each parameter that is unlikely to be a period of the loss
_MORE_STEPS = 4  # times as many in each turn. Between turns, a point that is far is given up.


class Closeness(NamedTuple):
    first: Solution  # the model at the point
    end: Solution
    gain: Array
    tolerance: Array  # of the gain
    hopeful: Array  # whether more steps could still show the point to be close
    roughly: Array  # the same after one step. From beside a saddle, later ones slide off.
    work: Work

    @property
    def passes(self) -> Array:
        return self.gain <= self.tolerance


def worth(problem: Problem, at: Iterate) -> Array:
    """What a run from zero would have gained, were the loss quadratic. It takes one value."""
    rise = abs(problem.value((1 - _SHRINK) * at.x) - at.value) / _SHRINK**2
    return xp.where(xp.isfinite(rise), rise, abs(at.value))


def closeness(problem: Problem, at: Iterate, live: Array) -> Closeness:
    size, at_origin = abs(at.value), abs(at.x).max() <= _ORIGIN

    def turn(old: tuple[Array, Closeness], live: Array) -> tuple[Array, Closeness]:
        steps, so_far = old
        end = newton.minimise(problem, so_far.end.at, live, xp.minimum(steps, constants.MOST_STEPS))
        first = vec.select(steps == 1, end, so_far.first)
        promised = xp.where(is_stationary(end.reason), 0, end.decrement)
        gain = xp.maximum(at.value - end.at.value, promised)
        # A narrow peak far from zero accounts for much less than its centre's curvature says.
        terms = xp.where(first.inert, 0, first.sizes * end.at.x) @ end.at.x
        terms = xp.minimum(terms, problem.gained(at.value))
        noisy = xp.clip(_PRECISION * xp.sqrt(size) * xp.sqrt(terms), _LEAST * size, _MOST * size)
        reaches_origin = at_origin & (abs(end.at.x).max() <= _TOGETHER * abs(at.x).max())
        exact = xp.maximum(_TOGETHER**2 * terms, reaches_origin * gain)
        tolerance = xp.maximum(noisy, end.noise)
        tolerance = xp.maximum(tolerance, _has_its_digits(at, end, terms) * exact)

        small, has_digits = (
            gain <= xp.maximum(tolerance, _MOST * size),
            gain <= _TOGETHER**2 * terms,
        )
        # A saddle at the value 0 has no scale for a parameter that is zero there, so 1 stands in.
        short = (abs(at.x - end.at.x) <= _TOGETHER * problem.typical(at.x)).all()
        roughly = small | (short & (has_digits | (end.at.value <= _TOGETHER**2 * gain)))
        roughly = xp.where(steps == 1, roughly, so_far.roughly)
        hopeful = small | has_digits | at_origin
        new = Closeness(first, end, gain, tolerance, hopeful, roughly, so_far.work + end.work)
        return vec.select(live, (_MORE_STEPS * steps, new), old)

    def going(state: tuple[Array, Closeness]) -> Array:
        steps, so_far = state
        goes_on = so_far.hopeful & (so_far.end.reason == Reason.NEWTON_TOO_SLOW)
        return live & ((steps == 1) | (goes_on & (steps < _MORE_STEPS * constants.MOST_STEPS)))

    none, zero, no = Solution.none(problem, at), xp.zeros_like(at.value), xp.asarray(False)
    blank = Closeness(none, none, zero, zero, no, no, none.work)
    return lanes.repeat(going, turn, (xp.int32(1), blank))[1]


def _has_its_digits(at: Iterate, end: Solution, terms: Array) -> Scalar:
    """Whether the fit is exact, and no parameter hides behind a far larger one."""
    (x, value, _), miss = end.at, abs(at.x - end.at.x)
    vanishes = abs(x) <= _TOGETHER * miss  # such a parameter has no digits
    errors = xp.where(vanishes, 0, xp.minimum(miss / abs(x), 1))
    zero = xp.maximum(_ZERO * terms, constants.STATIONARY * end.noise)
    zero = xp.where(vanishes.all(), xp.maximum(zero, _TOGETHER**2 * abs(at.value)), zero)
    return (abs(value) <= zero) & (errors @ xp.ones_like(errors) <= _EACH * x.size)
