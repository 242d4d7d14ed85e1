"""The state of a visit, and what one look at the curvature tells it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gose_jax.core import Tree
from gose_jax.curvature.finder import Finding
from gose_jax.curvature.model import Answer, Memory
from gose_jax.objective.base import Point
from gose_jax.objective.box import Box
from gose_jax.objective.rounding import Worth
from gose_jax.switch.reasons import Task
from gose_jax.switch.report import Report


class Progress(NamedTuple):
    """Of the Newton steps."""

    damping: Array
    gain: Array  # predicted by the last undamped step
    lowest_gain: Array
    lowest_value: Array
    noise: Array  # the rounding of the value, as last seen
    idle: Array
    taken: Array

    @classmethod
    def start(cls, point: Point, taken: Array) -> "Progress":
        zero = jnp.zeros_like(point.value)
        return cls(zero, zero + jnp.inf, zero + jnp.inf, point.value, zero, jnp.int32(0), taken)


class Stay(NamedTuple):
    task: Array  # of the next round
    point: Point
    report: Report  # its status is the verdict of the search at `point`, or RUNNING
    memory: Memory | None
    progress: Progress | None
    wary: Array  # whether weak rows have misled a round since the last fall
    blocked: Tree  # the parameters that recent steps have pushed against their bounds
    steps: Array  # the `Reason` for which they ended
    doubts: Array  # bit k says that `Task` k has cause
    attempts: Array  # searches that failed
    fruitless: Array  # whether one of them proved a way down, which no escape could take
    tried: Tree  # the last way down, which a retry avoids
    flat: Array  # whether the last search saw a flat direction
    moved: Array  # whether the last round gained more than rounding

    @property
    def searching(self) -> Array:
        if self.progress is None:
            return jnp.array(True)
        return (self.task != Task.STEP) & ~self.asks_the_loss

    @property
    def asks_the_loss(self) -> Array:
        """Whether this is a long step along flat directions, for which no model can vouch."""
        return (self.task == Task.STRIDE) | (self.task == Task.SWERVE)

    @property
    def side(self) -> Array:
        """Of a branch, on which to search; zero for the point itself."""
        return jnp.where(self.task == Task.AHEAD, 1, jnp.where(self.task == Task.BEHIND, -1, 0))


class Modelled(NamedTuple):
    answer: Answer
    sizes: Tree  # of the Hessian's rows
    suspect: Array  # whether some row that may be noise has been balanced up
    worth: Worth | None  # where there are Newton steps
    clean: Tree  # the sizes to hand on, in which rows that cancel are flat

    @property
    def memory(self) -> Memory:
        return self.answer.memory._replace(sizes=self.clean)


class Look(NamedTuple):
    finding: Finding  # of a search; its direction may have any length
    bend: Array  # the second derivative along that direction
    flat: Array
    eps_h: Array  # that a certificate would hold for
    doubts: Array
    box: Box  # with the parameters that it held
    branches: bool  # whether the loss has any
    model: Modelled | None

    @property
    def misled(self) -> Array:
        """Whether it saw negative curvature that may come of balancing noise up."""
        return self.model.suspect & self.model.answer.indefinite if self.model else jnp.array(False)
