"""The whole inverse of the Hessian at a minimum, and the parameters for which there is none.

The dense model is built again along its own eigenvectors, which resolves twice the digits. A
curvature counts only if it is the same when it rounds otherwise, and at a rival: a point with as
good a claim to be the minimum. Any other direction is flat.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gose_jax.core import Tree, first_of, vec
from gose_jax.curvature.dense import Dense, decompose
from gose_jax.curvature.model import FLAT_ULPS, Memory
from gose_jax.curvature.products import Products
from gose_jax.objective import rounding
from gose_jax.objective.balancing import STRETCH, RowSizes, scales_of
from gose_jax.objective.base import Point
from gose_jax.objective.exact import Exact

_NEAR = 0.1  # standard errors, within which a point stands for the minimum
# The share by which a curvature may change. One that only the second model resolves could be the
# rounding of the loss's own constants, so it must hardly round at all.
_DRIFT, _FAINT_DRIFT = 1 / 3, 0.003
_SHARE = 0.01  # of a parameter's variance, past which a flat direction involves it
_COARSEST = 0.02  # error of the balanced Hessian


class Trouble(enum.IntEnum):
    NONE = 0
    OFF_MINIMUM = 1
    SADDLE = 2
    UNRESOLVED = 3
    NON_FINITE = 4


class Spread(NamedTuple):
    root: Array  # times its transpose, the inverse without the flat directions
    undetermined: Array
    held: Array
    distance: Array  # to the minimum, in standard errors
    trouble: Array


def _whitened(model: Dense, point: Point) -> tuple[Array, ...]:
    """Axes with curvatures of ±1, or less if flat; which are not; the balance; and its error."""
    rows = RowSizes.of(model.sizes, vec.zeros_like(model.sizes), point, 0)

    def attempt(wary: Array) -> tuple[tuple[Array, ...], Array]:
        scales = scales_of(model.flatten(vec.select(wary, rows.wary, rows.plain)))
        values, vectors = decompose(model.balanced(scales))
        error = model.balanced_error(scales, jnp.maximum(jnp.max(jnp.abs(values)), 1))
        floor = FLAT_ULPS * error
        axes = scales[:, None] * vectors * lax.rsqrt(jnp.maximum(jnp.abs(values), floor))
        misled = rows.doubtful & ((values[0] < -floor) | ~(error < _COARSEST))
        return (axes, jnp.abs(values) > floor, scales, error), misled

    both, misled = lax.map(attempt, jnp.array([False, True]))
    return jax.tree.map(lambda x: jnp.where(misled[0], x[1], x[0]), both)


def spread_at(objective: Exact, params: Tree, scale: Array) -> Spread:
    point, products = objective.evaluate(params), Products()
    if products.if_available(objective, params) != products:
        products = Products("reverse")
    noise = objective.rounding_at(point, jnp.array(True))[0].grad
    valid, box = objective.is_valid(point, params), objective.box.holding(params, point.grad)
    objective, point = objective.within(box), point._replace(grad=box.mask(point.grad))
    model = Dense.at(products.with_magnitudes(objective, params), params, box)
    held = jnp.zeros(len(model.matrix), bool) if model.free is None else model.free == 0
    axes, firm, scales, error = _whitened(model, point)
    axes = jnp.where(held[:, None], 0, axes)

    slopes = firm * (vec.flatten(point.grad)[0] @ axes)
    distance = jnp.sqrt(slopes @ slopes / scale)
    near = (distance <= _NEAR) | (slopes @ slopes <= 2 * point.resolution)
    jitter = model.flatten(vec.multiply(noise, vec.fixed_spread(noise))) * scales**2
    move = axes @ (near * slopes) + jnp.where(held, 0, jitter)
    rival = box.project(vec.add_scaled(params, -1, model.unflatten(move)))

    def along_axes(k: Array) -> Array:
        """At the point; twice more, stretched so as to round otherwise; and at the rival."""
        product = products.with_magnitudes(objective, vec.select(k < 3, params, rival))
        memory = Memory(model.sizes, axes=STRETCH**k * axes)
        return Dense.at(product, params, box, memory, striding=True).matrix / STRETCH ** (2 * k)

    matrices = lax.map(along_axes, jnp.arange(4, dtype=axes.dtype))
    root, flat, saddle = _split(matrices[0], matrices[1:], FLAT_ULPS * error)
    root, flat = axes @ root, axes @ flat
    trouble = first_of(
        (~valid | ~jnp.isfinite(error), Trouble.NON_FINITE),
        (error >= _COARSEST, Trouble.UNRESOLVED),
        (saddle, Trouble.SADDLE),
        (~near, Trouble.OFF_MINIMUM),
        otherwise=Trouble.NONE,
    )
    undetermined = jnp.sum(flat**2, axis=1) > _SHARE * jnp.sum(root**2, axis=1)
    return Spread(root, undetermined, held, distance, trouble)


def _split(here: Array, others: Array, zero: Array) -> tuple[Array, Array, Array]:
    """Whitened columns for the steady directions and for the flat ones; and if one curves down."""
    values, vectors = decompose(here)
    zero, faint = jnp.maximum(zero, len(values) * rounding.of_curvature(values)), abs(values) < 0.5
    lost, white = faint & (values <= zero), vectors * lax.rsqrt(jnp.maximum(abs(values), zero))
    # Each kind of direction is judged apart, so that the noise of one spoils no other.
    drifts = (white.T @ (others - here) @ white) * (
        (faint[:, None] == faint) & ~lost[:, None] & ~lost
    )
    strict = faint & jnp.array([True, True, False])[:, None, None]
    drifts /= jnp.where(strict, _FAINT_DRIFT, _DRIFT).astype(drifts.dtype)
    squares, turn = decompose(jnp.sum(drifts @ drifts, axis=0) + jnp.diag(2 * lost))
    steady = squares <= 1
    return white @ (turn * steady), white @ (turn * ~steady), (values < 0) @ turn**2 @ steady > 0.5
