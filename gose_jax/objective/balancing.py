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
_FLAT_ROW = 4  # roundings of the value, within which a parameter may make no change and be weak
_WEAK_DIGITS = 0.5  # a row that is this share of the digits below the largest is weak
# A row cancels if it rounds this many times worse than the usual, and keeps under such a share of
# its digits.
_CANCELLING, _KEPT_DIGITS = 30, 2 / 3

Measured = Callable[[Tree], tuple[Tree, Tree]]  # a product, and the size of the terms that it sums


class Balance(NamedTuple):
    sizes: Tree
    rows: Tree  # of the balanced matrix, as last seen
    rounds: Array
    done: Array
    accuracy: Scalar = None  # of a product, relative to the norm
    terms: Tree = None  # that a row is summed from, in the matrix's own units
    errors: Tree = None  # of a product, as a share of each row

    @property
    def row_sizes(self) -> Tree:
        """`sizes`, but zero for a row of zeros."""
        return jax.tree.map(lambda s, row: jnp.where(row == 0, 0, s), self.sizes, self.rows)

    @property
    def is_steady(self) -> Array:
        """Whether the rows were even from the start, and none was zero."""
        zeros = jax.tree.map(lambda row: jnp.float32(row == 0), self.rows)
        return (self.rounds <= 1) & (vec.largest(zeros) == 0)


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


def beyond_weak(diagonal: Array, reaches: Array) -> Array:
    """The sizes of a diagonal, with weak entries raised.

    Those may be noise. A saddle has many balances, and one that starts from noise makes the rows
    that are coupled to it seem stiff.
    """
    weak = vec.roundoff(diagonal) ** _WEAK_DIGITS * vec.largest(diagonal * reaches * reaches)
    return jnp.maximum(diagonal, weak / reaches / reaches)


def balance_matrix(matrix: Array, diagonal: Array) -> Balance:
    """From the size of its `diagonal`, which already balances a definite matrix."""

    def look(old: Balance) -> tuple[Balance, Array]:
        scales = scales_of(old.sizes)
        rows = jnp.max(jnp.abs(scales[:, None] * matrix * scales), axis=1)
        return old._replace(rows=rows), rows

    start = jnp.where(jnp.isfinite(diagonal) & (diagonal > 0), diagonal, 1)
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
        least = jax.tree.map(lambda row: vec.ratio(1, row), rows)
        top, inverse = vec.peaks(rows, least)
        usual = top * vec.norm(vec.scale(vec.ratio(1, top), rows)) / vec.dimension(like) ** 0.5
        even = ((old.rounds == 0) & ~(usual * inverse > imbalance)) | ~(usual > 0)

        def factor(row: Array) -> Array:
            row = jnp.where(even | (row == 0), usual, row).astype(row.dtype)
            return jnp.where(old.rounds < _BOLD_ROUNDS, row, jnp.sqrt(row))

        def share(gap: Array, row: Array) -> Array:  # two probes can make a row look small
            return vec.ratio(jnp.abs(gap), jnp.maximum(row, usual)).astype(row.dtype)

        errors = jax.tree.map(share, vec.subtract(repeat, second), rows)
        terms = vec.scale(1 / STRETCH, vec.divide(terms, scales))
        new = old._replace(rows=rows, done=even, accuracy=accuracy, terms=terms, errors=errors)
        return new, jax.tree.map(factor, rows)

    zero, zeros = jnp.zeros((), vec.real_dtype(like)), vec.zeros_like(start)
    return _ruiz(look, Balance(start, start, jnp.int32(0), ~jnp.asarray(live), zero, zeros, zeros))


def cancelling(errors: Tree, roundoff: float) -> Tree:
    """Which rows are mostly terms that cancel, by the share of each that is rounding.

    A row in tiny units rounds like any other, so this tells the two apart, in any units.
    """
    logs = jax.tree.map(lambda error: jnp.log(jnp.fmax(error, roundoff)), errors)
    worse, lost = math.log(_CANCELLING), _KEPT_DIGITS * math.log(roundoff)
    # Most rows may cancel, so those that keep their digits count for more in what is usual.
    roots = jax.tree.map(lambda log: jnp.where(log > lost, 0.5, 1).astype(log.dtype), logs)
    total, count = vec.dots((vec.multiply(roots, logs), roots), (roots, roots))
    return jax.tree.map(lambda log: ((log - worse) * count > total) & (log > lost), logs)


class RowSizes(NamedTuple):
    """To balance by. A row that is zero to rounding is flat, not small.

    Balanced up, its noise would be the main direction. So it gets the size at which a move of one
    reach would change the whole value. A weak row, whose parameter changes next to nothing over one
    reach, may be such noise too, or may belong to a parameter in tiny units.
    """

    plain: Tree  # only rows of zeros are flat
    clean: Tree  # and those that cancel
    wary: Tree  # and weak ones
    doubtful: Array  # whether any row cancels or is weak

    @classmethod
    def of(cls, sizes: Tree, cancels: Tree, point: Point, gained: Scalar) -> "RowSizes":
        reaches = reaches_of(point.params)
        bends = vec.multiply(vec.multiply(sizes, reaches), reaches)
        slopes = vec.multiply(vec.magnitudes(point.grad), reaches)
        changes = jax.tree.map(jnp.maximum, bends, slopes)
        inverses = jax.tree.map(lambda x: vec.ratio(1, x), changes)
        top, inverse, noise = vec.peaks(bends, inverses, vec.multiply(cancels, changes))
        value = jnp.abs(point.value)
        whole = jnp.minimum(value, jnp.maximum(top, gained))  # which no offset inflates
        weak = vec.roundoff(point.params) ** _WEAK_DIGITS * jnp.minimum(value, top)
        weak = jnp.maximum(_FLAT_ROW * rounding.of_value(point.params, whole), weak)
        whole = jnp.where(whole > 0, whole, jnp.where(top > 0, top, 1))

        per_reach = jax.tree.map(lambda x: 1 / x, reaches)  # each division would be a kernel

        def raised(sizes: Tree, least_change: Callable[..., Array], *more: Tree) -> Tree:
            def sized(size: Array, unit: Array, *rest: Array) -> Array:
                size = jnp.maximum(size, least_change(*rest) * unit * unit).astype(unit.dtype)
                return jnp.maximum(size, jnp.finfo(unit.dtype).smallest_normal)

            return jax.tree.map(sized, sizes, per_reach, *more)

        def of_zeros(size: Array, slope: Array) -> Array:  # a bare slope aims one reach ahead
            return jnp.where(size == 0, jnp.where(slope == 0, whole, slope), 0)

        plain = raised(sizes, of_zeros, sizes, slopes)
        # The other rows may be in tiny units, and then `whole` is no measure of what cancels.
        clean = raised(plain, lambda flag: jnp.where(flag, jnp.maximum(value, whole), 0), cancels)
        wary = raised(clean, lambda change: jnp.where(change <= weak, whole, 0), changes)
        return cls(plain, clean, wary, (inverse * weak >= 1) | (noise > 0))
