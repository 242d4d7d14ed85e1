"""How large rounding is: in a value, in a gradient and in a curvature.

The functions give what the dtype alone implies. A loss that cancels rounds by more than that, so
`Rounding` holds what a probe has measured.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gose_jax.core import Scalar, Tree, vec

SAFETY = 4  # on any measured error, since a few samples can all round kindly
_LAST_BITS = 2  # ulps of a parameter, or of a matrix's norm
_VALUE_ULPS = 4
# A loss is a long sum, and a sum of squared residuals cancels too: float64 loses six digits.
_SURE_ULPS, _FINEST_RESOLUTION = 16, 1e-10
# An exact fit never comes within rounding of its own value. These are shares of its terms: a gain
# that ends it and, if it crawls, a value that does.
_EXACT, _FITTED = 1e-24, 1e-12
_DROWNED, _INEXACT = 0.005, (4, 1e5)  # as multiples of the value


def of_value(params: Tree, value: Array) -> Array:
    """The least rounding that `value` can have."""
    return _VALUE_ULPS * vec.roundoff(params) * jnp.abs(value)


def resolution(params: Tree, value: Array) -> Array:
    """A change of `value` that is likely to be more than rounding."""
    return max(_SURE_ULPS * vec.roundoff(params), _FINEST_RESOLUTION) * jnp.abs(value)


def most_of_value(params: Tree, value: Array) -> Array:
    """However badly a loss cancels, a third of its digits are taken to be right."""
    return vec.roundoff(params) ** (1 / 3) * jnp.abs(value)


def negligible_gain(params: Tree, value: Array, start_value: Array) -> Array:
    """A few ulps of both the value and what the run has gained, which no offset inflates."""
    underflow = float(jnp.finfo(value.dtype).tiny) / vec.roundoff(params)
    return of_value(params, jnp.clip(start_value - value, 0, jnp.abs(value))) + underflow


def of_params(params: Tree) -> Tree:
    """For each parameter, a move that only changes its last bits."""
    return vec.scale(_LAST_BITS, vec.ulps(params))


def of_curvature(params: Tree) -> float:
    """The least rounding of an eigenvalue, relative to the matrix's norm."""
    return _LAST_BITS * vec.roundoff(params)


def of_product(first: Tree, second: Tree, floor: Scalar) -> Array:
    """The relative error of a product that was taken twice, in its worst entry."""
    gap, size = vec.peaks(vec.subtract(first, second), first)
    return SAFETY * jnp.maximum(vec.ratio(gap, jnp.maximum(size, gap)), floor / 2)


def drowns(noise: Array, value: Array, start_value: Scalar) -> Array:
    """Whether the loss cancels so badly that rounding is a fair share of its value.

    That is also true at the end of an exact fit, but there the run has gained next to nothing, or
    far more than the value.
    """
    gained = (start_value - value) / jnp.abs(value)
    return (noise > _DROWNED * jnp.abs(value)) & (gained > _INEXACT[0]) & (gained < _INEXACT[1])


class Worth(NamedTuple):
    """Gains that are not worth having, by the kind of minimum."""

    negligible: Array
    exact: Array  # for the last step of an exact fit
    fitted: Array  # for one that crawls
    vanished: Array  # for x⁴, which has no terms to cancel

    @classmethod
    def at(cls, params: Tree, value: Array, start_value: Array, sizes: Tree) -> "Worth":
        """`sizes` are those of the Hessian's rows."""
        negligible, gained = negligible_gain(params, value, start_value), start_value - value
        # What an exact fit cancels. A start far away does not inflate it.
        terms = jnp.clip(gained, 0, vec.dot(vec.multiply(sizes, params), params))
        exact = jnp.maximum(negligible, max(_EXACT, (2 * of_curvature(params)) ** 2) * terms)
        return cls(negligible, exact, _FITTED * terms, vec.roundoff(params) ** 2 * gained)


class Rounding(NamedTuple):
    value: Array
    grad: Tree

    @classmethod
    def none(cls, value: Array, grad: Tree) -> "Rounding":
        return cls(jnp.zeros_like(value), vec.zeros_like(vec.magnitudes(grad)))

    def excess(self, grad: Tree) -> Array:
        """The norm of what rounding does not explain. One stiff entry excuses no other."""
        sizes = vec.magnitudes(grad)
        return vec.norm(jax.tree.map(lambda g, r: jnp.maximum(g - r, 0), sizes, self.grad))

    def widen(self, eps: Array, grad: Tree) -> Array:
        """`eps`, or a bound on the gradient if only its rounding is above `eps`."""
        bound = eps + vec.norm(self.grad)
        return jnp.where((self.excess(grad) <= eps) & jnp.isfinite(bound), bound, eps)
