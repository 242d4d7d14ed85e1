"""The tolerances as given, and those on the curvature that follow the Hessian's own size."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gose_jax.core import Scalar, Tree, checks, vec

DELTA = 1e-4
_FLAT = 3  # a search sees a flat direction at up to this many eps_h
# The curvature that rounding can fake, relative to its row: so many ulps, but never more than a
# third of the digits.
_ROUNDING_ULPS, _ROUNDING_DIGITS = 256, 2 / 3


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

    def gradient(self, params: Tree, default: float) -> Array:
        return jnp.asarray(default if self.eps is None else self.eps, vec.real_dtype(params))

    def curvature(self, eps: Array) -> Array:
        """It follows `eps` as given, not as widened: a coarse gradient excuses no curvature."""
        return jnp.sqrt(eps) if self.eps_h is None else jnp.asarray(self.eps_h, eps.dtype)


def curvature_shifts(
    attempt: Scalar,
    scales: Tree,
    resolution: float,
    default: Array,
    roundoff: float,
    fruitless: Scalar,
) -> Tree:
    """With no tolerance given, each entry's own eps_h, for a Hessian that `scales` balance.

    The first search asks for all that the finder can resolve. If it cannot tell, or its direction
    is `fruitless`, the second judges against the norm of the Hessian. Only the third may exceed
    the default, and by no more than an entry's rounding.
    """
    sizes = jax.tree.map(lambda scale: scale**-2, scales)
    uniform = default * jnp.minimum(1, vec.largest(sizes))
    rounding = min(_ROUNDING_ULPS * roundoff, roundoff**_ROUNDING_DIGITS)

    def shift(size: Array) -> Array:
        strict = jnp.minimum(default, resolution * size)
        widened = jnp.maximum(jnp.where(fruitless, default, uniform), rounding * size)
        chosen = jnp.where(attempt == 0, strict, jnp.where(attempt == 1, uniform, widened))
        return jnp.fmax(chosen, jnp.finfo(size.dtype).tiny / roundoff).astype(size.dtype)

    return jax.tree.map(shift, sizes)


def is_flat(curvature: Array, eps_h: Array) -> Array:
    return curvature <= _FLAT * eps_h


def reported_eps_h(proven: Array, curvature: Array, default: Array) -> Array:
    """The default where that is true, but kept below the curvature unless the minimum is flat."""
    flat = is_flat(curvature, proven)
    return jnp.maximum(proven, jnp.where(flat, default, jnp.fmin(default, curvature / (2 * _FLAT))))
