"""Why a visit goes on, and why it ends: pure functions from a few numbers to an enum.

In each list the first line that holds decides.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gose_jax.core import Scalar, Status, first_of

MOST_STEPS = 100  # Newton steps in a visit; the descent then has another turn
# An exact fit that takes more steps than this is cut short. Where some direction is flat, going on
# would settle no parameter, and fewer steps show it to be slow.
_SLOW_STEPS, _SLOW_AND_FLAT = 40, 8
_PATIENCE = 2  # steps that help neither the value nor the predicted gain; a stall gets one more
# A given eps may be below the gradient's rounding, and then each step is another chance to meet it.
_PATIENCE_AT_ROUNDING = 16
_MOST_RESUMPTIONS = 24  # searches with no escape, after which Newton steps that crawl have stalled


class Reason(enum.IntEnum):
    """Saved states hold these numbers: never renumber them."""

    NONE = 0
    # The point is stationary.
    GRADIENT_SMALL = 1
    NOTHING_TO_GAIN = 2
    GAIN_IS_ROUNDING = 3
    EXACT_FIT = 4
    # It is not.
    GRADIENT_LARGE = 5
    NO_STEP_HELPS = 6
    OUT_OF_STEPS = 7
    # The curvature decides.
    NO_ESCAPE = 8
    SEARCH_UNDECIDED = 9
    HESSIAN_NOT_FINITE = 10
    VALLEY_TOO_NARROW = 11
    # The descent goes on.
    ESCAPED = 12
    RESUMED = 13


def is_stationary(reason: Scalar) -> Array:
    return (reason > Reason.NONE) & (reason <= Reason.EXACT_FIT)


def status_of(reason: Scalar) -> Array:
    return first_of(
        (is_stationary(reason), Status.CERTIFIED),
        (reason <= Reason.OUT_OF_STEPS, Status.STALLED),
        (reason == Reason.NO_ESCAPE, Status.SADDLE),
        (reason == Reason.SEARCH_UNDECIDED, Status.INCONCLUSIVE),
        (reason == Reason.VALLEY_TOO_NARROW, Status.INCONCLUSIVE),
        (reason == Reason.HESSIAN_NOT_FINITE, Status.NON_FINITE),
        otherwise=Status.RUNNING,
    )


class Steps(NamedTuple):
    """What is known after a Newton step. Gains are in the units of the loss, so no others enter."""

    exhaustive: Scalar  # whether to go on until nothing is left to gain
    small: Scalar  # whether the gradient is at most eps
    gain: Scalar  # ½gᵀH⁻¹g, as the last undamped step predicted it
    complete: Scalar  # whether this step was undamped, and no more gain can hide from it
    negligible: Scalar  # a gain that is not worth having
    noise: Scalar  # the rounding of the value
    fitted: Scalar  # whether the value is about zero
    vanished: Scalar  # whether the gain is, beside all that the run has gained
    flat: Scalar  # whether some direction is
    idle: Scalar  # steps since one helped
    taken: Scalar


def why_steps_end(steps: Steps) -> Array:
    spent, idle = steps.taken >= MOST_STEPS, steps.idle >= _PATIENCE
    slow = steps.taken >= jnp.where(steps.flat, _SLOW_AND_FLAT, _SLOW_STEPS)
    gained = steps.complete & (steps.gain <= steps.negligible)
    explained = steps.gain <= jnp.maximum(steps.noise, steps.negligible)
    return first_of(
        (steps.small & (not steps.exhaustive), Reason.GRADIENT_SMALL),
        (steps.taken >= 2 * MOST_STEPS, Reason.OUT_OF_STEPS),  # strides keep reopening them
        (steps.exhaustive & gained & steps.small, Reason.NOTHING_TO_GAIN),
        (steps.exhaustive & explained & (idle | spent), Reason.GAIN_IS_ROUNDING),
        (steps.exhaustive & steps.fitted & (idle | slow), Reason.EXACT_FIT),
        (steps.exhaustive & steps.vanished & spent, Reason.EXACT_FIT),
        (steps.idle > jnp.where(explained, _PATIENCE_AT_ROUNDING, _PATIENCE), Reason.NO_STEP_HELPS),
        (spent, Reason.OUT_OF_STEPS),
        otherwise=Reason.NONE,
    )


class Task(enum.IntEnum):
    """What a round of a visit does. Those after `SEARCH` test a verdict that is in doubt."""

    STEP = 0  # a Newton step
    SEARCH = 1  # a verdict on the curvature, and an escape along any way down
    STRIDE = 2  # a step along the directions that are flat to rounding
    ZOOM = 3  # a search in which weak rows are taken for small ones
    SWERVE = 4  # a step that follows flat directions round a bend, where only higher orders fall
    AHEAD = 5  # a search just beside a branch of the loss
    BEHIND = 6  # and on its other side
    DONE = 7


def next_task(
    task: Scalar,
    *,
    steps: Scalar,  # the `Reason` for which they ended
    verdict: Scalar,  # the `Status` of the search at this point, or RUNNING
    moved: Scalar,  # by more than rounding
    in_valley: Scalar,  # whether this step was mostly along flat directions
    bent: Scalar,  # whether it was cut short by a bound that the next will know of
    may_retry: Scalar,
    doubts: Scalar,  # bit k says that task k has cause
) -> Array:
    stepping = (task == Task.STEP) | (task == Task.STRIDE)
    undecided = (verdict == Status.SADDLE) | (verdict == Status.INCONCLUSIVE)

    def doubted(k: int) -> Array:
        """Flat rows may also be what leaves a search undecided."""
        unclear = (verdict == Status.INCONCLUSIVE) & (k == Task.ZOOM)
        stands = (verdict == Status.CERTIFIED) | unclear
        return stands & is_stationary(steps) & (task < k) & ((doubts >> k) % 2 == 1)

    return first_of(
        ((task == Task.STEP) & (steps != Reason.NONE), Task.SEARCH),
        ((task == Task.STEP) & moved & in_valley, Task.STRIDE),
        ((task == Task.STRIDE) & bent & ~moved, Task.STRIDE),
        (stepping & (verdict == Status.RUNNING), Task.STEP),
        (moved, Task.DONE),
        (undecided & may_retry & (task != Task.ZOOM), task),  # a zoom counts no attempt
        *((doubted(k), k) for k in range(Task.STRIDE, Task.DONE)),
        otherwise=Task.DONE,
    )


def stop_reason(
    *,
    steps: Scalar,  # the `Reason` for which they ended
    verdict: Scalar,  # the `Status` of the last search
    escaped: Scalar,
    advanced: Scalar = False,  # whether the steps lowered the value or the gradient
    drowned: Scalar = False,  # whether it is flat, and rounding is a fair share of the value
    resumptions: Scalar = 0,  # searches so far that led to no escape
) -> Array:
    return first_of(
        (escaped, Reason.ESCAPED),
        (verdict == Status.NON_FINITE, Reason.HESSIAN_NOT_FINITE),
        (~is_stationary(steps) & advanced & (resumptions < _MOST_RESUMPTIONS), Reason.RESUMED),
        (verdict == Status.SADDLE, Reason.NO_ESCAPE),
        (verdict != Status.CERTIFIED, Reason.SEARCH_UNDECIDED),
        (is_stationary(steps) & drowned, Reason.VALLEY_TOO_NARROW),
        otherwise=steps,
    )
