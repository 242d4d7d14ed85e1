"""What the switch keeps between steps: the last verdict, the costs and the random streams."""

import enum
from typing import NamedTuple

import numpy as np
from jax import Array

from gose_jax.core import Counts, Status, cost, directions, xp
from gose_jax.switch.tolerances import Thresholds

FORMAT_VERSION = 2  # of both saved states; docs/state.md says what a change needs


class Stream(enum.IntEnum):
    """Of random numbers."""

    START = 0
    DESCENT = 1
    SEARCH = 2
    VERDICT = 3
    ESCAPE = 4
    ESTIMATE = 5


class Report(NamedTuple):
    """The costs so far, and the last verdict with the tolerances that it holds for."""

    status: Array
    eps: Array
    eps_h: Array
    min_curvature: Array
    counts: Counts
    seed: Array

    @classmethod
    def blank(cls, thresholds: Thresholds, seed: Array) -> "Report":
        eps, eps_h, *_ = thresholds
        status, unseen = xp.int32(Status.RUNNING), xp.zeros_like(eps)
        return cls(status, eps, eps_h, unseen, cost(), xp.asarray(seed))

    @property
    def lowest_seen(self) -> Array:
        """A state holds no infinity of ours, which would trip `jax.debug_infs`."""
        return xp.where(self.counts.searches == 0, xp.inf, self.min_curvature)

    def charge(self, spent: Counts) -> "Report":
        return self._replace(counts=self.counts + spent)

    def key(self, stream: Stream) -> Array:
        """For the current step."""
        number = self.counts.steps.astype(np.uint32) * len(Stream) + int(stream)
        return directions.as_key(self.seed + number * np.array([1, 0], np.uint32))
