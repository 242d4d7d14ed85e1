"""The ways in which a run or a search can end."""

import enum

import numpy as np
from jax import Array

from gose_jax.core import xp
from gose_jax.core.vectors import Scalar, on_numpy


class Status(enum.IntEnum):
    """How a run ended. Results hold these as integer arrays, which compare equal to the members."""

    # Saved states hold these numbers: never renumber them.
    RUNNING = 0
    CERTIFIED = 1
    SADDLE = 2
    NOT_STATIONARY = 3
    INCONCLUSIVE = 4
    STALLED = 5
    MAX_STEPS = 6
    UNBOUNDED = 7
    NON_FINITE = 8
    PLATEAU = 9


class Reason(enum.IntEnum):
    """The test that stopped a run, which sets its status. docs/method.md has the list."""

    # Saved states hold these numbers too.
    NONE = 0
    GRADIENT_SMALL = 1
    NOTHING_TO_GAIN = 2
    GAIN_IS_ROUNDING = 3
    EXACT_FIT = 4
    GRADIENT_LARGE = 5
    NO_STEP_HELPS = 6
    NEWTON_TOO_SLOW = 7
    NEGATIVE_CURVATURE = 8
    SEARCH_UNDECIDED = 9
    HESSIAN_NOT_FINITE = 10
    VALLEY_TOO_NARROW = 11
    PARAMETERS_LOST = 12
    OUT_OF_SAMPLES = 13
    NOT_A_MEAN = 14
    OUT_OF_STEPS = 15
    NO_FLOOR = 16
    LOSS_NOT_FINITE = 17


STATUS_OF = {
    Reason.NONE: Status.RUNNING,
    Reason.GRADIENT_SMALL: Status.CERTIFIED,
    Reason.NOTHING_TO_GAIN: Status.CERTIFIED,
    Reason.GAIN_IS_ROUNDING: Status.CERTIFIED,
    Reason.EXACT_FIT: Status.CERTIFIED,
    Reason.GRADIENT_LARGE: Status.STALLED,
    Reason.NO_STEP_HELPS: Status.STALLED,
    Reason.NEWTON_TOO_SLOW: Status.STALLED,
    Reason.NEGATIVE_CURVATURE: Status.SADDLE,
    Reason.SEARCH_UNDECIDED: Status.INCONCLUSIVE,
    Reason.HESSIAN_NOT_FINITE: Status.NON_FINITE,
    Reason.VALLEY_TOO_NARROW: Status.INCONCLUSIVE,
    Reason.PARAMETERS_LOST: Status.PLATEAU,
    Reason.OUT_OF_SAMPLES: Status.INCONCLUSIVE,
    Reason.NOT_A_MEAN: Status.INCONCLUSIVE,
    Reason.OUT_OF_STEPS: Status.MAX_STEPS,
    Reason.NO_FLOOR: Status.UNBOUNDED,
    Reason.LOSS_NOT_FINITE: Status.NON_FINITE,
}
_STATUSES = np.array([STATUS_OF[each] for each in Reason], np.int32)


def status_of(reason: Array) -> Array:
    return xp.take(_STATUSES, reason, mode="clip")


def is_stationary(reason: Array) -> Array:
    return (reason >= Reason.GRADIENT_SMALL) & (reason <= Reason.EXACT_FIT)


def first_of(*cases: tuple[Scalar, Scalar], otherwise: Scalar) -> Array:
    """The outcome of the first (condition, outcome) whose condition holds."""
    if all(on_numpy(condition) for condition, _ in cases):
        return xp.int32(next((outcome for holds, outcome in cases if holds), otherwise))
    chosen = xp.int32(otherwise)
    for condition, outcome in reversed(cases):
        chosen = xp.where(condition, xp.int32(outcome), chosen)
    return chosen
