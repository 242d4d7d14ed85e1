"""A swerve: a long step along flat directions, which follows them round a bend.

The Hessian of (y − x²)² − x⁴/2 shows no way down from zero, and every straight line rises. Only the
valley y = x² falls. Two Gaussians that start alike end on such a saddle, if the data have no skew.

So take a straight move along the flat directions, and form the Hessian halfway. What is flat
*there* is a chord of the valley's floor, and one step of inverse iteration finds it.
"""

import jax.numpy as jnp

from gose_jax.core import Tree, vec
from gose_jax.curvature.model import Solve
from gose_jax.objective.balancing import scales_of
from gose_jax.objective.probe import Ray
from gose_jax.objective.rounding import Worth
from gose_jax.switch.reasons import Task
from gose_jax.switch.stay import Stay

# Of the move's balanced length, whose fourth power must stand out from rounding. The same shift is
# far above the flat curvature halfway, which goes as its square, and far below the others.
_DIGITS = 1 / 8


def _straight(stay: Stay) -> Tree:
    assert stay.memory is not None
    length = vec.roundoff(stay.point.params) ** _DIGITS * jnp.sqrt(jnp.abs(stay.point.value))
    return vec.scale(length, vec.multiply(scales_of(stay.memory.sizes), stay.memory.level))


def place(stay: Stay, usual: Tree) -> Tree:
    """Where this round forms its model."""
    return vec.select(stay.task == Task.SWERVE, vec.add_scaled(usual, 0.5, _straight(stay)), usual)


def solve(stay: Stay, usual: Solve) -> Solve:
    """What this round asks of its model."""
    assert stay.memory is not None
    shift = vec.roundoff(stay.point.params) ** _DIGITS
    pull = vec.scale(-shift, vec.multiply(stay.memory.sizes, _straight(stay)))
    return vec.select(stay.task == Task.SWERVE, usual._replace(grad=pull, damping=shift), usual)


def ray(stay: Stay, usual: Ray, worth: Worth) -> Ray:
    """What this round probes. A swerve may start level, and only its end is on the floor."""
    swerving = stay.task == Task.SWERVE
    bend = jnp.where(swerving, -worth.negligible, 0)
    return usual._replace(bend=bend, most_trials=jnp.where(swerving, 1, usual.most_trials))
