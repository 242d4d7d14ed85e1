"""The whole inverse of the Hessian at a minimum, and the parameters for which there is none.

The Hessian is formed again along its own eigenvectors, which resolves twice the digits. A
curvature counts only if it is the same when it rounds otherwise, and at rivals: points with as
good a claim to be the minimum. Any other direction is flat.
"""

import enum
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from gose_jax.core import Tree, directions, first_of, lanes, vec, xp
from gose_jax.curvature.dense import WEAK_DIGITS, Hessian, decompose, free_entries
from gose_jax.curvature.products import Products
from gose_jax.objective import rounding
from gose_jax.objective.exact import Exact
from gose_jax.objective.rounding import STRETCH

# A curvature within so many of its own roundings may be far smaller than it seems.
_FLAT_ERRORS = 16
_NEAR = 0.1  # standard errors, within which a point stands for the minimum
# The share by which a curvature may change. One that only the second Hessian resolves could be the
# rounding of the loss's own constants, so it must hardly round at all.
_DRIFT, _FAINT_DRIFT = 1 / 3, 0.003
_REPEATS, _RIVALS = 2, 3  # with one rival, a symmetry's curvature stays by chance once in fifteen
_SHARE = 0.01  # of a parameter's variance, past which a flat direction involves it
_COARSEST = 0.02  # error of the scaled Hessian


class Trouble(enum.IntEnum):
    NONE = 0
    OFF_MINIMUM = 1
    SADDLE = 2
    UNRESOLVED = 3
    NON_FINITE = 4
    TOO_FAINT = 5


def has_numbers(trouble: Array) -> Array:
    return (trouble <= Trouble.OFF_MINIMUM) | (trouble == Trouble.TOO_FAINT)


class Spread(NamedTuple):
    root: Array  # times its transpose, the inverse without the flat directions
    undetermined: Array
    held: Array
    distance: Array  # to the minimum, in standard errors
    trouble: Array


def _row_sizes(hessian: Hessian, x: Array, value: Array, grad: Array) -> tuple[Array, Array]:
    """To scale by: first with every row trusted, then with the weak ones flat. And if any is weak.

    A weak row may be rounding, which scaling up would make the main direction, or it may belong to
    a parameter in tiny units. A flat one gets the size at which a typical move costs the value.
    """
    sizes, typical = hessian.row_sizes(x), xp.maximum(abs(x), 1)
    slopes, top = abs(grad) * typical, xp.max(sizes * typical**2)
    whole = xp.minimum(abs(value), top)
    weak = xp.maximum(sizes * typical**2, slopes) <= vec.roundoff(x) ** WEAK_DIGITS * whole
    whole = xp.where(whole > 0, whole, xp.where(top > 0, top, 1))
    trusted = xp.where(sizes > 0, sizes, xp.where(slopes > 0, slopes, whole) / typical**2)
    both = xp.stack([trusted, xp.maximum(trusted, weak * whole / typical**2)])
    return xp.maximum(both, xp.finfo(x.dtype).tiny), weak.any()


def _whitened(
    hessian: Hessian, free: Array, sizes: Array, any_weak: Array, roundoff: float
) -> tuple[Array, ...]:
    """Axes with curvatures of ±1, or less if flat; which are not; the scales; and their error."""

    def attempt(sizes: Array) -> tuple[tuple[Array, ...], Array]:
        scales = 1 / xp.sqrt(sizes)
        values, vectors = decompose(hessian.scaled(scales, free))
        error = hessian.scaled_error(scales, 2 * roundoff * xp.max(abs(values), initial=1))
        floor = _FLAT_ERRORS * error
        axes = scales[:, None] * vectors / xp.sqrt(xp.maximum(abs(values), floor))
        suspect = any_weak & ((values[0] < -floor) | ~(error < _COARSEST))
        return (axes, abs(values) > floor, scales, error), suspect

    both, suspect = lanes.stacked(attempt, sizes, hessian)
    return jax.tree.map(lambda x: xp.where(suspect[0], x[1], x[0]), both)


def spread_at(objective: Exact, params: Tree, scale: Array) -> Spread:
    point, products = objective.evaluate(params), Products().if_available(objective, params)
    noise = objective.noise_at(point, xp.array(True))[0].grad
    valid, box = objective.is_valid(point, params), objective.box.holding(params, point.grad)
    objective, point = objective.within(box), point._replace(grad=box.mask(point.grad))
    (x, unflatten), roundoff = vec.flatten(params), vec.roundoff(params)
    held = ~free_entries(objective, params)

    def hessian_along(basis: Array, place: Tree) -> Hessian:
        product = products.with_magnitudes(objective, place)

        def flat_product(v: Array) -> Tree:
            return tuple(vec.flatten(part)[0] for part in product(unflatten(v)))

        return Hessian.of(flat_product, basis, roundoff)

    hessian, grad = (
        hessian_along(xp.diag(xp.ones_like(x)), params),
        vec.flatten(point.grad)[0],
    )
    sizes, any_weak = _row_sizes(hessian, x, point.value, grad)
    axes, firm, scales, error = _whitened(hessian, ~held, sizes, any_weak, roundoff)
    axes = xp.where(held[:, None], 0, axes)

    slopes = firm * (grad @ axes)
    distance = xp.sqrt(slopes @ slopes / scale)
    near = (distance <= _NEAR) | (slopes @ slopes <= 2 * point.resolution)
    jitter = xp.where(held, 0, vec.flatten(noise)[0] * scales**2)

    def along_axes(k: Array) -> Array:
        """At the point, and then at the rivals; each stretched so as to round otherwise."""
        move = axes @ (near * slopes) + jitter * directions.fixed_spread(x, k.astype(np.uint32))
        rival = box.project(vec.add_scaled(params, -1, unflatten(move)))
        place = vec.select(k <= _REPEATS, params, rival)
        return hessian_along(STRETCH**k * axes, place).matrix / STRETCH ** (2 * k)

    matrices = lanes.stacked(along_axes, np.arange(1 + _REPEATS + _RIVALS, dtype=x.dtype), params)
    root, flat, saddle = _split(matrices[0], matrices[1:], _FLAT_ERRORS * error)
    curvatures = xp.sum(flat * (matrices @ flat), axis=1)
    root, flat = axes @ root, axes @ flat
    # A curvature that is too faint to trust may still be real: above rounding, and steady.
    least = 2 * roundoff**2 * xp.sum((flat / scales[:, None]) ** 2, axis=0)
    steady = (abs(curvatures - curvatures[0]) < _DRIFT * curvatures[0]).all(axis=0)
    variances = xp.sum(root**2, axis=1)
    involves = (flat**2 > _SHARE * variances[:, None]).any(axis=0)
    trouble = first_of(
        (~valid | ~xp.isfinite(error), Trouble.NON_FINITE),
        (error >= _COARSEST, Trouble.UNRESOLVED),
        (saddle, Trouble.SADDLE),
        (~near, Trouble.OFF_MINIMUM),
        ((involves & steady & (curvatures[0] > least)).any(), Trouble.TOO_FAINT),
        otherwise=Trouble.NONE,
    )
    undetermined = xp.sum(flat**2, axis=1) > _SHARE * variances
    return Spread(root, undetermined, held, distance, trouble)


def _split(here: Array, others: Array, zero: Array) -> tuple[Array, Array, Array]:
    """Whitened columns for the steady directions and for the flat ones; and if one curves down."""
    values, vectors = decompose(here)
    zero, faint = xp.maximum(zero, len(values) * rounding.of_curvature(values)), abs(values) < 0.5
    lost, white = faint & (values <= zero), vectors / xp.sqrt(xp.maximum(abs(values), zero))
    # Each kind of direction is judged apart, so that the noise of one spoils no other.
    drifts = (white.T @ (others - here) @ white) * (
        (faint[:, None] == faint) & ~lost[:, None] & ~lost
    )
    strict = faint & (np.arange(len(others)) < _REPEATS)[:, None, None]
    drifts /= xp.where(strict, _FAINT_DRIFT, _DRIFT).astype(drifts.dtype)
    squares, turn = decompose(
        xp.sum(drifts @ drifts, axis=0) + xp.diag(2 * lost).astype(drifts.dtype)
    )
    steady = squares <= 1
    return white @ (turn * steady), white @ (turn * ~steady), (values < 0) @ turn**2 @ steady > 0.5
