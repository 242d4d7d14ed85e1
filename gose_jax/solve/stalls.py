"""What tells progress from a stall, and a descent from a fall without end."""

from typing import NamedTuple

from jax import Array

from gose_jax.core import Reason, Scalar, first_of, vec, xp
from gose_jax.objective import rounding
from gose_jax.objective.base import Objective, Point
from gose_jax.solve.second_order import Past, Start

_FAR = 1e15  # times the start's size
# Where values do not resolve, the gradient can go most of a run's length without a new low. But
# rounding noise sets new lows too, ever more rarely, so the wait for one must not grow for ever.
_EXTRA_SHARE, _MOST_EXTRA_PATIENCE = 0.75, 500
_VALUE_MARGIN, _GRADIENT_MARGIN = 0.2, 10  # any slower, and 10,000 steps would not be enough
_NEAR_ZERO = (1e-13, 1e-6)  # the value, as a share of what the run has gained

# The first steps off a faint saddle gain less than rounding, at a gradient that is still small.
# Newton steps would take over there, and leap along whichever parameter is flattest.
_GRACE_STEPS = 15


class Move(NamedTuple):
    gain: Array  # from the slope, which an offset does not round
    within_rounding: Array  # whether it changed no more than the last bit of the parameters
    squares: tuple[Array, Array]  # of the parameters' norm, before and after

    @classmethod
    def between(cls, old: Point, new: Point) -> "Move":
        step = vec.subtract(new.params, old.params)
        slope, length, before, after = vec.dots(
            (step, old.grad), (step, step), (old.params, old.params), (new.params, new.params)
        )
        return cls(abs(slope), length <= vec.roundoff(new.params) ** 2 * after, (before, after))


class Stalls(NamedTuple):
    lowest_value: Array
    lowest_grad_norm: Array
    idle_steps: Array  # since either of those fell; on an expectation, since the last move
    grace_steps: Array  # that the descent may still take, whatever they gain
    stalled: Array
    peak_grad_norm: Array
    past: Past

    @classmethod
    def start(cls, point: Point) -> "Stalls":
        value, grad_norm, none = point.value, point.grad_norm, xp.int32(0)
        return cls(value, grad_norm, none, none, xp.array(False), grad_norm, Past.none())

    def afresh(
        self, point: Point, faint: Scalar, resumed: Scalar, left_plateau: Scalar
    ) -> "Stalls":
        """After a search, whose escape may have raised the gradient, or been `faint`."""
        return Stalls.start(point)._replace(
            grace_steps=xp.int32(_GRACE_STEPS * faint),
            peak_grad_norm=self.peak_grad_norm,
            past=Past(self.past.turns + resumed, self.past.left_plateau | left_plateau),
        )

    def after_step(
        self, objective: Objective, start: Start, old: Point, new: Point, brisk: bool
    ) -> "Stalls":
        """A `brisk` descent must beat its lows by a margin: a crawl is a stall too."""
        margin = xp.minimum(abs(self.lowest_value), start.value - self.lowest_value)
        lower = new.value < self.lowest_value - (_VALUE_MARGIN * margin if brisk else 0)
        flatter = new.grad_norm < self.lowest_grad_norm / (_GRADIENT_MARGIN if brisk else 1)
        excused = objective.progressed(old, new, lower | flatter) | (self.grace_steps > 0)
        return self._replace(
            lowest_value=xp.where(lower, new.value, self.lowest_value),
            lowest_grad_norm=xp.where(flatter, new.grad_norm, self.lowest_grad_norm),
            idle_steps=xp.where(excused, 0, self.idle_steps + 1),
            grace_steps=xp.maximum(self.grace_steps - 1, 0),
        )

    def gained_nothing(self, start: Start, move: Move, new: Point, eps: Array) -> Array:
        """Whether a step moved, but gained no more than the trust region would ignore."""
        roundoff = vec.roundoff(new.params)
        unresolved = xp.where(new.grad_norm <= eps, roundoff * abs(new.value), 0)
        ignored = xp.maximum(rounding.negligible_gain(roundoff, new.value, start.value), unresolved)
        nothing = (move.gain <= ignored) | move.within_rounding
        return (move.gain > 0) & nothing & (self.grace_steps == 0)

    def out_of_patience(self, patience: int, steps: Array, at_rounding: Scalar) -> Array:
        extra = xp.where(
            at_rounding, 0, xp.minimum((steps * _EXTRA_SHARE).astype(int), _MOST_EXTRA_PATIENCE)
        )
        return self.idle_steps >= patience + extra


def nearing_zero(start: Start, point: Point) -> Array:
    """Whether this looks like an exact fit, with digits to go that are cheaper to descend."""
    share = abs(point.value) / (start.value - point.value)
    return (share > _NEAR_ZERO[0]) & (share < _NEAR_ZERO[1])


def is_far(start: Start, point: Point, square: Array | None = None) -> Array:
    """Whether `point`, of this squared norm, is worth a test for a fall without limit."""
    square = vec.dot(point.params, point.params) if square is None else square
    deep = point.value < -_FAR * (1 + abs(start.value))
    return deep | ((xp.sqrt(square) > _FAR * start.size) & (point.value < start.value))


def divergence(point: Point) -> Array:
    """The `Reason` for which `point` ends the run, if there is one."""
    return first_of(
        (point.value == -xp.inf, Reason.NO_FLOOR),
        (point.finite, Reason.NONE),
        otherwise=Reason.LOSS_NOT_FINITE,
    )
