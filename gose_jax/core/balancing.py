"""Scales that even out the rows of a matrix, which is seen only through its products."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gose_jax.core import lanes
from gose_jax.core import vectors as vec
from gose_jax.core.vectors import Scalar, Tree

_PROBES = 3  # in a round; one alone can miss a row by chance
_ROUNDS, _BOLD_ROUNDS = 8, 5  # the later ones are damped, to average the probes' noise out


class _Balancing(NamedTuple):
    products: Array
    scales: Tree
    rows: Tree  # the largest response of each entry to this round's probes
    done: Array


def balance(
    product: Callable[[Tree], Tree], like: Tree, start: Tree, imbalance: Scalar, live: Scalar
) -> tuple[Tree, Tree, Array]:
    """Ruiz's iteration on estimates of the rows' norms, from the scales `start`.

    If no row is `imbalance` times smaller than the usual, all are scaled alike. Also returns the
    rows' sizes before the last round, and the products taken.
    """

    def probe(old: _Balancing) -> _Balancing:
        signs, products = vec.fixed_signs(like, old.products), old.products + 1
        image = vec.multiply(old.scales, product(vec.multiply(old.scales, signs)))
        so_far = vec.select(old.products % _PROBES == 0, vec.zeros_like(old.rows), old.rows)
        rows = jax.tree.map(jnp.maximum, so_far, vec.magnitudes(image))
        ends, rounds, top = products % _PROBES == 0, products // _PROBES, vec.largest(rows)
        usual = top * vec.norm(vec.scale(vec.ratio(1, top), rows)) / vec.dimension(like) ** 0.5
        shortfalls = jax.tree.map(lambda row: vec.ratio(usual, row), rows)
        even = (rounds == 1) & (vec.largest(shortfalls) <= imbalance)
        power = jnp.where(rounds > _BOLD_ROUNDS, -1 / 4, -1 / 2)

        def rescale(scale: Array, row: Array) -> Array:
            row = jnp.where(even | (row == 0), usual, row)
            return (scale * jnp.where(ends & (row > 0), row**power, 1)).astype(scale.dtype)

        scales = jax.tree.map(rescale, old.scales, rows)
        done = ends & (even | (rounds >= _ROUNDS) | ~(usual > 0))
        return _Balancing(products, scales, rows, done)

    first = _Balancing(jnp.int32(0), start, vec.zeros_like(start), ~jnp.asarray(live))
    end = lanes.while_loop(lambda s: ~s.done, probe, first)
    return end.scales, end.rows, end.products
