"""The ways in which a run or a search can end."""

import enum

import jax.numpy as jnp
from jax import Array

from gose_jax.core.vectors import Scalar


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


def first_of(*cases: tuple[Scalar, Scalar], otherwise: Scalar) -> Array:
    """The status of the first (condition, status) whose condition holds."""
    status = jnp.asarray(otherwise, jnp.int32)
    for condition, outcome in reversed(cases):
        status = jnp.where(condition, jnp.asarray(outcome, jnp.int32), status)
    return status
