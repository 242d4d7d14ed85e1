"""How far a difference of gradients moves each parameter."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from gose_jax.core import Tree, directions, lanes, vec, xp

# A shorter probe would be lost to rounding, and every product would be zero.
_LEAST_ULPS = 16
# The share of the digits that a small parameter's probe is below it, and that it may itself be
# below 1 before it counts as zero.
_SMALL_DIGITS, _ZERO_DIGITS = 1 / 5, 1 / 2
# Probes are tried at so many lengths, each this factor below the last. Rounding grows by the same
# factor, so it rarely makes two agree that are shorter than two that do not.
TRIALS, _SHORTER = 8, 32.0
_DISAGREE, _AGREE = 0.1, 0.01


def usual(x: Array, follows_small: bool) -> Array:
    """The length that balances truncation against rounding, for features of width 1.

    It hardly grows with x: a loss's features are no wider for being far from the origin. If it
    `follows_small`, a parameter far below 1 is taken to be in small units.
    """
    roundoff = float(xp.finfo(x.dtype).eps)
    length = xp.cbrt(xp.maximum(vec.ulps(x), roundoff))
    if not follows_small:
        return length
    short = xp.minimum(length, roundoff**_SMALL_DIGITS * abs(x))
    return xp.where(abs(x) > roundoff**_ZERO_DIGITS, short, length)


def resolved(x: Array, length: Array | float) -> Array:
    return xp.maximum(length, _LEAST_ULPS * vec.ulps(x))


def fitted(difference: Callable[[Tree, Array], Tree], params: Tree, lengths: Tree) -> Tree:
    """`lengths`, shortened where they step over a feature of the loss, such as a narrow hill.

    `difference(v, stretch)` is Hv, from a probe of `stretch` times the `lengths`.
    """
    v = jax.tree.map(xp.multiply, directions.fixed_spread(params), lengths)
    stretches = (_SHORTER ** -np.arange(TRIALS)).astype(vec.real_dtype(params))
    images = lanes.stacked(lambda stretch: difference(v, stretch), stretches, params)

    def fit(x: Array, length: Array, rows: Array) -> Array:
        gaps, sizes = abs(rows[1:] - rows[:-1]), abs(rows[1:])
        too_long = ~(gaps[0] <= _DISAGREE * sizes[0])
        agree = (gaps < _AGREE * sizes) & too_long
        between = _SHORTER ** -(xp.argmax(agree, axis=0).astype(length.dtype) + 1 / 2)
        return xp.where(agree.any(axis=0), resolved(x, between * length), length)

    return jax.tree.map(fit, params, lengths, images)
