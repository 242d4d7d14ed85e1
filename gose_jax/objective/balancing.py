"""Ruiz's iteration: a size for each row of a symmetric matrix, in the matrix's own units.

Divided on both sides by the roots of those sizes, it has rows of size about 1. That keeps the signs
of its eigenvalues, and makes all that follows independent of the parameters' units.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gose_jax.core import Scalar, Tree, lanes, vec
from gose_jax.objective import rounding
from gose_jax.objective.base import Point

PROBES = 3  # products in a round: two that see the rows, and one that repeats the second
STRETCH = 3  # of that repeat; a power of two would round alike
ROUNDS = 8  # each halves the imbalance, in digits
_BOLD_ROUNDS = 5  # on sampled rows the later ones are damped, to average the probes' noise out
_FLAT_ROW = 4  # roundings of the value, within which a parameter may make no change and be flat
_WEAK_DIGITS = 0.5  # a row that is this share of the digits below the largest counts as flat too

Measured = Callable[[Tree], tuple[Tree, Tree]]  # a product, and the size of the terms that it sums


class Balance(NamedTuple):
    sizes: Tree
    rows: Tree  # of the balanced matrix, as last seen
    rounds: Array
    done: Array
    accuracy: Scalar = None  # of a product, relative to the norm
    terms: Tree = None  # that a row is summed from, in the matrix's own units
    errors: Tree = None  # of each row of a product, likewise

    @property
    def row_sizes(self) -> Tree:
        """`sizes`, but zero for a row of zeros."""
        return jax.tree.map(lambda s, row: jnp.where(row == 0, 0, s), self.sizes, self.rows)


def scales_of(sizes: Tree) -> Tree:
    return jax.tree.map(lax.rsqrt, sizes)


def reaches_of(params: Tree) -> Tree:
    """A move that each parameter should feel: by its own size, or by 1."""
    return jax.tree.map(lambda x: jnp.maximum(x, 1), vec.magnitudes(params))


def _ruiz(look: Callable[[Balance], tuple[Balance, Tree]], first: Balance) -> Balance:
    """`look` sees the balanced rows, and says by what factor each size is off."""

    def rescale(old: Balance) -> Balance:
        new, factors = look(old)
        sizes = jax.tree.map(lambda s, f: jnp.where(s * f > 0, s * f, s), old.sizes, factors)
        rounds = old.rounds + 1
        return new._replace(sizes=sizes, rounds=rounds, done=new.done | (rounds >= ROUNDS))

    return lanes.while_loop(lambda balance: ~balance.done, rescale, first)


def balance_matrix(matrix: Array, diagonal: Array) -> Balance:
    """From the size of its `diagonal`, which already balances a definite matrix."""

    def look(old: Balance) -> tuple[Balance, Array]:
        scales = scales_of(old.sizes)
        rows = jnp.max(jnp.abs(scales[:, None] * matrix * scales), axis=1)
        return old._replace(rows=rows), rows

    start = jnp.where(diagonal > 0, diagonal, 1)
    return _ruiz(look, Balance(start, start, jnp.int32(0), jnp.array(False)))


def balance_products(
    product: Measured, like: Tree, start: Tree, imbalance: Scalar, live: Scalar
) -> Balance:
    """From the sizes `start`. If no row is `imbalance` times below the usual, all change alike."""

    def look(old: Balance) -> tuple[Balance, Tree]:
        scales = scales_of(old.sizes)

        def probe(i: Array, seen: tuple[Tree, ...]) -> tuple[Tree, ...]:
            variant, stretch = 2 * old.rounds + (i > 0), jnp.where(i == PROBES - 1, STRETCH, 1)
            v = vec.select(i > 0, vec.fixed_spread(like, variant), vec.fixed_signs(like, variant))
            image, terms = product(vec.scale(stretch, vec.multiply(scales, v)))
            shrink = jnp.where(i == PROBES - 1, 1 / STRETCH, 1)
            image = vec.scale(shrink, vec.multiply(scales, image))
            rows = vec.magnitudes(image)
            rows = vec.select(i > 0, jax.tree.map(jnp.maximum, seen[0], rows), rows)
            return rows, image, seen[1], terms

        blank = start, vec.widen(like), vec.widen(like), old.terms  # only their types matter
        rows, repeat, second, terms = lanes.fori_loop(0, PROBES, probe, blank)
        accuracy = rounding.of_product(repeat, second, vec.roundoff(like))
        errors = vec.magnitudes(vec.subtract(repeat, second))
        least = jax.tree.map(lambda row: vec.ratio(1, row), rows)
        top, inverse = vec.peaks(rows, least)
        usual = top * vec.norm(vec.scale(vec.ratio(1, top), rows)) / vec.dimension(like) ** 0.5
        even = ((old.rounds == 0) & ~(usual * inverse > imbalance)) | ~(usual > 0)

        def factor(row: Array) -> Array:
            row = jnp.where(even | (row == 0), usual, row).astype(row.dtype)
            return jnp.where(old.rounds < _BOLD_ROUNDS, row, jnp.sqrt(row))

        terms, errors = vec.divide(terms, scales), vec.divide(errors, scales)
        terms = vec.scale(1 / STRETCH, terms)
        new = old._replace(rows=rows, done=even, accuracy=accuracy, terms=terms, errors=errors)
        return new, jax.tree.map(factor, rows)

    zero, zeros = jnp.zeros((), vec.real_dtype(like)), vec.zeros_like(start)
    return _ruiz(look, Balance(start, start, jnp.int32(0), ~jnp.asarray(live), zero, zeros, zeros))


def sizes_before_cancelling(sizes: Tree, errors: Tree, roundoff: float, digits: Scalar) -> Tree:
    """The size of each row's terms, if over so many `digits` of them cancel; and else zero.

    A row in tiny units rounds like any other. One whose terms cancel rounds as those terms do, so
    the `errors` of its products show how large they are, in any units.
    """

    def log_share(error: Array, size: Array) -> Array:
        return jnp.log(jnp.fmax(vec.ratio(error, jnp.sqrt(size)), roundoff))

    logs = jax.tree.map(log_share, errors, sizes)
    # A pair of dots takes one kernel; a sum, two. Constant weights would not be sharded.
    counted = jax.tree.map(lambda log: jnp.isfinite(log).astype(log.dtype), logs)
    total, count = vec.dots((logs, counted), (counted, counted))

    def of_terms(size: Array, log: Array) -> Array:
        lost = 2 * (log - total / count)
        return jnp.where(lost > digits * math.log(10), size * jnp.exp(lost), 0).astype(size.dtype)

    return jax.tree.map(of_terms, sizes, logs)


def sizes_with_flat_rows(
    sizes: Tree, point: Point, gained: Scalar, wary: Array
) -> tuple[Tree, Array]:
    """The sizes to balance by; and whether some row is next to nothing, but not zero.

    A row that is zero to rounding is flat, not small: balanced up, its noise would be the main
    direction. So ask what a parameter changes over one reach. If that is next to nothing, it gets
    the size at which this move would change the whole value. That can wrong a parameter in tiny
    units, so unless `wary` only zeros are flat.
    """
    reaches = reaches_of(point.params)
    bends = vec.multiply(vec.multiply(sizes, reaches), reaches)
    slopes = vec.multiply(vec.magnitudes(point.grad), reaches)
    changes = jax.tree.map(jnp.maximum, bends, slopes)
    top, inverse = vec.peaks(bends, jax.tree.map(lambda x: vec.ratio(1, x), changes))
    value = jnp.abs(point.value)
    whole = jnp.minimum(value, jnp.maximum(top, gained))  # which no offset inflates
    weak = vec.roundoff(point.params) ** _WEAK_DIGITS * jnp.minimum(value, top)
    unfelt = jnp.maximum(_FLAT_ROW * rounding.of_value(point.params, whole), weak)
    whole = jnp.where(whole > 0, whole, jnp.where(top > 0, top, 1))

    def sized(size: Array, reach: Array, slope: Array, change: Array) -> Array:
        flat = change <= jnp.where(wary, unfelt, 0)
        # A slope with no curvature aims one reach ahead.
        size = jnp.where(flat | (size == 0), jnp.where(flat, whole, slope) / reach / reach, size)
        return jnp.maximum(size.astype(reach.dtype), jnp.finfo(reach.dtype).smallest_normal)

    return jax.tree.map(sized, sizes, reaches, slopes, changes), inverse * unfelt >= 1


def sizes_after(sizes: Tree, start: Point, end: Tree) -> Tree:
    """A flat row's size came from its reach, so it shrinks when a move lengthens that reach."""

    def sized(size: Array, old: Array, new: Array) -> Array:
        felt = jnp.maximum(size * old * old, jnp.abs(start.value).astype(size.dtype))
        return jnp.minimum(size, felt / new / new)

    return jax.tree.map(sized, sizes, reaches_of(start.params), reaches_of(end))
