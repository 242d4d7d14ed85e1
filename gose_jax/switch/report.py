"""What the switch keeps between steps: the last verdict, the costs and the random streams."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gose_jax.core import Counts, Status, cost
from gose_jax.switch.tolerances import Thresholds

FORMAT_VERSION = 2  # of both saved states; docs/state.md says what a change needs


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
        status, unseen = jnp.int32(Status.RUNNING), jnp.zeros_like(eps)
        return cls(status, eps, eps_h, unseen, cost(), jnp.asarray(seed))

    @property
    def lowest_seen(self) -> Array:
        """A state holds no infinity of ours, which would trip `jax.debug_infs`."""
        return jnp.where(self.counts.searches == 0, jnp.inf, self.min_curvature)

    def charge(self, spent: Counts) -> "Report":
        return self._replace(counts=self.counts + spent)

    def keys(self) -> "Keys":
        """The random streams of the current step.

        They are spaced unlike those of `directions.nth_key`, which parts then apply to them.
        """
        streams = len(Keys._fields)
        first = self.counts.steps.astype(jnp.uint32) * streams
        words = (self.seed + (first + i) * jnp.array([1, 0], jnp.uint32) for i in range(streams))
        return Keys(*(jax.random.wrap_key_data(w, impl="threefry2x32") for w in words))


class Keys(NamedTuple):
    start: Array
    descent: Array
    search: Array
    verdict: Array
    escape: Array
    estimate: Array
