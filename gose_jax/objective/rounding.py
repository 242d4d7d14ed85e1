"""The rounding that a dtype implies. A loss that cancels has more, which `noise` measures."""

from jax import Array

from gose_jax.core import Scalar, Tree, Vector, vec, xp

SAFETY = 4  # on any measured error, since a few samples can all round kindly
STRETCH = 3  # a product is repeated on a vector so much longer; a power of two would round alike
# A loss is a long sum, and a sum of squared residuals cancels too: float64 loses six digits.
_SURE_ULPS, _FINEST_RESOLUTION = 16, 1e-10


def of_value(params: Tree, value: Array) -> Array:
    """The least rounding that `value` can have."""
    return SAFETY * vec.roundoff(params) * abs(value)


def resolution(params: Tree, value: Array) -> Array:
    """A change of `value` that is likely to be more than rounding."""
    return max(_SURE_ULPS * vec.roundoff(params), _FINEST_RESOLUTION) * abs(value)


def most_of_value(params: Tree, value: Array) -> Array:
    """However badly a loss cancels, a third of its digits are taken to be right."""
    return vec.roundoff(params) ** (1 / 3) * abs(value)


def negligible_gain(roundoff: float, value: Array, start_value: Array) -> Array:
    """A few ulps of both the value and what the run has gained, which no offset inflates."""
    underflow = float(xp.finfo(value.dtype).tiny) / roundoff
    return SAFETY * roundoff * xp.clip(start_value - value, 0, abs(value)) + underflow


def of_curvature(params: Tree) -> float:
    """The least rounding of an eigenvalue, relative to the matrix's norm."""
    return 2 * vec.roundoff(params)


def of_product(first: Vector, second: Vector, floor: Scalar) -> Array:
    """The relative error of a product that was taken twice, in its worst entry."""
    gap, size = vec.peaks(first - second, first)
    return SAFETY * xp.maximum(xp.where(gap == 0, 0, gap / xp.maximum(size, gap)), floor / 2)
