"""A Newton direction that no rescaling of the loss or of a parameter changes.

The Hessian is balanced first: DHD has rows of size about 1. A small problem then takes an
eigendecomposition, with |λ| in place of λ; a large one takes conjugate gradients.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gose_jax.core import Tree, lanes, vec
from gose_jax.core.balancing import balance
from gose_jax.curvature import dense
from gose_jax.curvature.products import Product
from gose_jax.objective.base import Point

ROUNDING_ULPS = 2  # a move, or an eigenvalue, within so many ulps is rounding
_FLAT_ULPS = 32  # an eigenvalue within so many may be far smaller than it seems
# A diagonal slows conjugate gradients down on most problems. So rows are left alone unless one is
# this much smaller than the usual, or the last solve took far longer than balancing does.
_IMBALANCE, _LONG_SOLVE = 1e3, 300
_FORCING_DIGITS = 1 / 3  # the share of the dtype's digits that one solve may gain
_FORCING_AT_ROUNDING = 0.25
# A residual r hides a gain of r²/λ. Take λ as this share of the least curvature seen, or of 1.
_HIDDEN_SHARE = 0.1


class Request(NamedTuple):
    damping: Array  # added to the balanced Hessian
    ignored: Callable[[Tree], Array]  # the gain that is not worth having, given the scales
    eps: Array
    thorough: Array  # whether to solve in full even for a gradient that looks like rounding
    budget: Array  # of products
    dense_up_to: int  # variables, for which the whole Hessian may follow a long solve


class Direction(NamedTuple):
    step: Tree
    scales: Tree  # D
    complete: Array  # whether no gain that matters can hide from `step`
    products: Array
    flat: Tree  # the gradient's way down among the directions that are flat to rounding


def _straight(flat_row: Array, grad: Array, x: Array) -> Array:
    """For a slope with no curvature, one that aims as far again as the parameter is from zero."""
    return jnp.where(flat_row, jnp.abs(grad) / jnp.maximum(jnp.abs(x), 1), 0)


def newton_direction(
    product: Product, point: Point, last: Direction, request: Request
) -> Direction:
    if dense.is_small(point.params):
        return _by_eigenvalues(product, point, request)

    def iterate() -> Direction:
        return _by_conjugate_gradients(lambda v: product(v)[0], point, last, request)

    if not dense.is_small(point.params, request.dense_up_to):
        return iterate()
    # Once a solve has cost more than the whole Hessian would, form that.
    size = vec.dimension(point.params)
    request = request._replace(budget=jnp.minimum(request.budget, 2 * size))
    costly = last.products > size
    found = lanes.when(costly, lambda *_: _by_eigenvalues(product, point, request), last)
    return lanes.when(~costly, lambda *_: iterate(), found)


def _by_eigenvalues(product: Product, point: Point, request: Request) -> Direction:
    (x, _), (grad, unflatten) = vec.flatten(point.params), vec.flatten(point.grad)
    matrix = dense.Hessian.of(product, point.params).matrix
    finite, roundoff = jnp.isfinite(matrix).all(), vec.roundoff(point.params)
    matrix = jnp.where(finite, matrix, 0)
    matrix += jnp.diag(_straight(~matrix.any(axis=1), grad, x))
    scales = dense.balance(matrix)
    values, vectors = jnp.linalg.eigh(scales[:, None] * matrix * scales, symmetrize_input=False)
    floor = ROUNDING_ULPS * roundoff * jnp.maximum(jnp.max(jnp.abs(values)), 1)
    slopes = (scales * grad) @ vectors
    lengths = slopes / (jnp.maximum(jnp.abs(values), floor) + request.damping)
    # Rounding alone would send the point far along a flat direction.
    aimless = (jnp.abs(values) <= floor) & (slopes * lengths <= roundoff * jnp.abs(point.value))
    step = -scales * (vectors @ jnp.where(aimless, 0, lengths))
    is_flat = jnp.abs(values) <= _FLAT_ULPS / ROUNDING_ULPS * floor
    flat = -scales * (vectors @ vec.direction_of(jnp.where(is_flat, slopes, 0)))
    unused = ~matrix.any(axis=1)
    scales = jnp.where(unused & ~unused.all(), jnp.min(jnp.where(unused, jnp.inf, scales)), scales)
    scales = vec.magnitudes(unflatten(scales))
    return Direction(unflatten(step), scales, finite, jnp.int32(x.size + 1), unflatten(flat))


class _Iterate(NamedTuple):
    products: Array
    step: Tree
    residual: Tree
    direction: Tree
    square: Array  # of the residual
    lowest: Array  # curvature
    failed: Array


def _by_conjugate_gradients(
    product: Product, point: Point, last: Direction, request: Request
) -> Direction:
    imbalance = jnp.where(last.products > _LONG_SOLVE, 0, _IMBALANCE)
    live = request.budget > 0
    scales, rows, balancing = balance(product, point.params, last.scales, imbalance, live)
    added = jax.tree.map(
        lambda row, *rest: _straight(row == 0, *rest), rows, point.grad, vec.widen(point.params)
    )
    scales = jax.tree.map(lambda s, a: jnp.where(a > 0, a**-0.5, s), scales, added)
    roundoff = vec.roundoff(point.params)
    damping = request.damping + ROUNDING_ULPS * roundoff
    slopes, last_bits = vec.multiply(scales, point.grad), vec.divide(vec.ulps(point.params), scales)
    size = vec.largest(slopes)  # the unit of the solve, so that no square underflows
    start = vec.scale(-vec.ratio(1, size), slopes)
    square = vec.dot(start, start)
    noise = jnp.minimum(
        _FORCING_AT_ROUNDING**2 * square, vec.norm(vec.scale(1 / size, last_bits)) ** 2
    )
    enough = jnp.fmax(
        roundoff ** (2 * _FORCING_DIGITS) * square, jnp.where(request.thorough, 0, noise)
    )

    ignored = request.ignored(scales)

    def complete(state: _Iterate) -> Array:
        hidden = state.square * size * size <= _HIDDEN_SHARE * state.lowest * ignored
        return hidden & (size * vec.norm(vec.divide(state.residual, scales)) <= request.eps / 2)

    def iterate(old: _Iterate) -> _Iterate:
        p = old.direction
        v = vec.multiply(scales, p)
        image = vec.add_scaled(product(v), 1, vec.multiply(added, v))
        image = vec.add_scaled(vec.multiply(scales, image), damping, p)
        energy = vec.dot(p, image)
        # Along negative curvature, go as far as if it were positive, and stop.
        length = jnp.where(jnp.isfinite(energy), vec.ratio(old.square, jnp.abs(energy)), 0)
        residual = vec.add_scaled(old.residual, -length, image)
        square = vec.dot(residual, residual)
        direction = vec.add_scaled(residual, square / old.square, p)
        step = vec.add_scaled(old.step, length, p)
        lowest = jnp.minimum(old.lowest, energy / vec.dot(p, p))
        return _Iterate(old.products + 1, step, residual, direction, square, lowest, ~(energy > 0))

    def going(state: _Iterate) -> Array:
        wanted = (state.square > enough) & ~complete(state)
        return wanted & ~state.failed & (state.products < request.budget)

    first = _Iterate(
        balancing,
        vec.zeros_like(start),
        start,
        start,
        square,
        jnp.ones_like(size),
        jnp.array(False),
    )
    end = lanes.while_loop(going, iterate, first)
    step = vec.scale(size, vec.multiply(scales, end.step))
    return Direction(step, scales, complete(end) & ~end.failed, end.products, vec.zeros_like(step))
