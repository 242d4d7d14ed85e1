"""The tolerances as given, and the one record of thresholds that is made from them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gose_jax.core import Scalar, Tree, checks, vec

DELTA = 1e-4
_COARSE_DIGITS = 1 / 3  # curvature within this share of the digits of its row may be harmless


class Thresholds(NamedTuple):
    eps: Array
    eps_h: Array
    delta: Scalar
    widens: bool  # whether `eps` yields to rounding
    exhaustive: bool  # whether a run goes on until nothing is left to gain
    relative: bool  # whether curvature is judged against the size of its own rows

    def absolute(self) -> "Thresholds":
        """For a verdict with no run behind it."""
        return self._replace(exhaustive=False, relative=False)

    def margins(
        self,
        params: Tree,
        sizes: Tree,
        resolution: float,
        attempt: Array,
        fruitless: Array,
        vanished: Scalar,
    ) -> Tree:
        """Each entry's own eps_h, for rows of these `sizes`.

        The first search asks for all that it can resolve. After a way down that proved `fruitless`,
        the next asks only for curvature that stands out beside the largest row, and beside a
        `vanished` gain. Each stays within `eps_h` until that has failed too.
        """
        if not self.relative:
            return vec.filled(self.eps_h, sizes)
        capped, top = attempt <= fruitless, vec.largest(sizes)

        def margin(size: Array) -> Array:
            wide = vec.roundoff(params) ** _COARSE_DIGITS * jnp.where(
                fruitless, top, jnp.where(attempt > 1, size, 0)
            )
            wide = jnp.maximum(wide, fruitless * jnp.minimum(vanished, self.eps_h))
            chosen = jnp.maximum(resolution * size, wide)
            chosen = jnp.where(capped, jnp.minimum(chosen, self.eps_h), chosen)
            return jnp.fmax(chosen, jnp.finfo(size.dtype).smallest_normal * 2**24).astype(
                size.dtype
            )

        return jax.tree.map(margin, sizes)


class Tolerances(NamedTuple):
    """As the user gave them: None stands for the default."""

    eps: Scalar
    eps_h: Scalar
    delta: Scalar

    def checked(self) -> "Tolerances":
        for name in ("eps", "eps_h"):
            if getattr(self, name) is not None:
                checks.positive(name, getattr(self, name))
        checks.positive("delta", self.delta, below=1)
        return self

    def thresholds(self, params: Tree, default_eps: float, exact: bool) -> Thresholds:
        """Only a run on an `exact` loss can go on until nothing is left to gain."""
        eps = jnp.asarray(default_eps if self.eps is None else self.eps, vec.real_dtype(params))
        # It follows `eps` as given, not as widened: a coarse gradient excuses no curvature.
        eps_h = jnp.sqrt(eps) if self.eps_h is None else jnp.asarray(self.eps_h, eps.dtype)
        exhaustive = exact and self.eps is None
        relative = exhaustive and self.eps_h is None
        return Thresholds(eps, eps_h, self.delta, self.eps is None, exhaustive, relative)
