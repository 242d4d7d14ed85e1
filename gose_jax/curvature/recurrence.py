"""Conjugate gradients on Az = b, which is also Lanczos's method: a solve and a test in one.

It builds the Lanczos basis as residuals r_j = R_j(A)b. A search direction with pᵀAp ≤ 0 shows that
A is not positive definite. Until one appears, take any λ at which every R_j(λ) is positive. The R_j
only grow below λ, so a unit b overlaps any eigenvector there by at most (Σ R_j(λ)²/‖r_j‖²)^(−1/2).
When b is random, and that is less than its overlap could plausibly be, A has no eigenvalue below λ.

The λ to test must exceed the caller's floor by the rounding error of a product. That error depends
on ‖A‖, which is learnt on the way, so the recurrence for R_j(λ) runs on a ladder of them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gose_jax.core import Scalar, Tree, lanes, vec
from gose_jax.objective import rounding
from gose_jax.objective.balancing import STRETCH

# Rounding makes the iteration find its large eigenvalues again and again, which can take ten times
# the products. Where that costs microseconds, residuals are kept orthogonal, so that d suffice.
ORTHOGONAL_UP_TO = 512
_BLOCK = 32  # rows of the basis that are read at once


class Iterate(NamedTuple):
    products: Array
    solution: Tree
    residual: Tree
    direction: Tree  # the next; or, once that is `negative`, the last
    square: Array  # of the residual
    length: Array  # the square of `direction`
    energy: Array  # pᵀAp, of the last direction
    outside: Array  # ‖Dp‖², likewise
    negative: Array  # whether that was zero or less
    gain: Array  # bᵀz/2
    lowest: Array  # Rayleigh quotient
    lowest_outside: Array  # the same in the caller's own units
    norm: Array  # the largest diagonal entry of the Lanczos matrix: an estimate of ‖A‖
    carried: Array  # the last step's share of the next such entry
    accuracy: Array  # of a product, relative to `norm`
    # For each λ: R_j(λ), its direction and the sum above, all NaN once an R_j was not positive; and
    # the steps until then.
    ladder: Array
    basis: Array | None  # the residuals so far, as unit rows


def conjugate_gradients(
    operator: Callable[[Tree], Tree],
    b: Tree,
    going: Callable[[Iterate], Array],
    scales: Tree,
    accuracy: Scalar,
    rungs: Array | None = None,
    curvature_of: Callable[[Array, Array, Array], Array] = lambda energy, *_: energy,
) -> Iterate:
    """From a unit `b`, while `going`, and until a curvature is not positive.

    The solution goes along that last direction as far as if it were. `curvature_of(pᵀAp, pᵀp,
    ‖Dp‖²)` is a curvature in the caller's own units, to which the `scales` D lead. With no
    `accuracy`, the first product is taken twice to measure it.
    """

    def iterate(old: Iterate, live: Array) -> Iterate:
        new = take_product(old, live)
        # An idle lane never reads its basis again, which spares a copy of it.
        return vec.select(live, new, old._replace(basis=new.basis))

    def take_product(old: Iterate, live: Array) -> Iterate:
        p, image = old.direction, operator(old.direction)
        if accuracy is not None:
            return advance(old, image, live)
        # A rehearsal on a longer vector leaves its image in the residual's place, to save memory.
        first, error = old.products == 0, rounding.of_product(image, old.residual, vec.roundoff(b))
        residual, error = vec.select(first, (p, error), (old.residual, old.accuracy))
        new = advance(old._replace(residual=residual, accuracy=error), image, live)
        p, image = vec.scale(1 / STRETCH, (p, image))
        rehearsed = old._replace(products=old.products + 1, direction=p, residual=image)
        return vec.select(old.products < 0, rehearsed, new)

    def advance(old: Iterate, image: Tree, live: Array) -> Iterate:
        p = old.direction
        energy, outside = vec.dots((p, image), (vec.multiply(scales, p),) * 2)
        negative = ~(energy > 0)
        step = jnp.where(jnp.isfinite(energy), vec.ratio(old.square, energy), 0)
        residual, basis = vec.add_scaled(old.residual, -step, image), old.basis
        if basis is not None:
            residual = _orthogonal(residual, basis, old.products + 1, vanished, live)
        square = vec.dot(residual, residual)
        if basis is not None:  # last: XLA would fuse an earlier write into a slow product
            row = vec.flatten(residual)[0] * lax.rsqrt(square)
            basis = lax.dynamic_update_index_in_dim(basis, row, old.products + 1, 0)
        momentum, diagonal = square / old.square, energy / old.square
        ladder = old.ladder
        if rungs is not None:
            height = ladder[0] - step * rungs * ladder[1]
            height = jnp.where(height > 0, height, jnp.nan)
            evidence, held = ladder[2] + height**2 / square, ladder[3] + (height > 0)
            ladder = jnp.stack([height, height + momentum * ladder[1], evidence, held])
        return Iterate(
            products=old.products + 1,
            solution=vec.add_scaled(old.solution, jnp.abs(step), p),
            residual=residual,
            direction=vec.select(negative, p, vec.add_scaled(residual, momentum, p)),
            square=square,
            length=jnp.where(negative, old.length, square + momentum**2 * old.length),
            energy=energy,
            outside=outside,
            negative=negative,
            gain=old.gain + jnp.abs(step) * old.square / 2,
            lowest=jnp.minimum(old.lowest, energy / old.length),
            lowest_outside=jnp.fmin(old.lowest_outside, curvature_of(energy, old.length, outside)),
            norm=jnp.maximum(old.norm, jnp.abs(diagonal + old.carried)),
            carried=momentum * diagonal,
            accuracy=old.accuracy,
            ladder=ladder,
            basis=basis,
        )

    def unfinished(state: Iterate) -> Array:
        return (
            going(state) & ~state.negative & (state.square > vanished) & jnp.isfinite(state.square)
        )

    zero, size, basis = jnp.zeros((), vec.real_dtype(b)), vec.dimension(b), None
    vanished = float(jnp.finfo(zero.dtype).tiny) ** (2 / 3)  # any further, and energies underflow
    if vec.can_flatten(b, ORTHOGONAL_UP_TO):
        rows = jnp.arange(size + _BLOCK - size % _BLOCK)[:, None]
        basis = jnp.where(rows == 0, vec.flatten(b)[0], 0)
    ladder = jnp.ones((4, 0 if rungs is None else rungs.size), zero.dtype)
    one, unseen, no = zero + 1, zero + jnp.inf, jnp.array(False)
    known = zero if accuracy is None else zero + accuracy
    scalars = one, one, one, one, no, zero, unseen, unseen, zero, zero, known
    first = Iterate(jnp.int32(0), vec.zeros_like(b), b, b, *scalars, ladder, basis)
    if accuracy is None:
        first = first._replace(products=jnp.int32(-1), direction=vec.scale(STRETCH, b))
    return lanes.repeat(unfinished, iterate, first)


def _orthogonal(residual: Tree, basis: Array, rows: Array, vanished: float, live: Array) -> Tree:
    """`residual` without its parts along the first `rows` of `basis`.

    What is left after a sweep that took most away may be rounding, so it is swept again (Kahan).
    """
    flat, unflatten = vec.flatten(residual)
    blocks = jnp.minimum((rows + _BLOCK - 1) // _BLOCK, len(basis) // _BLOCK)

    def project(old: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        i, flat, removed = old
        block = lax.dynamic_slice_in_dim(basis, i * _BLOCK, _BLOCK)
        parts = block @ flat
        following = jnp.where(lanes.any_lane(i + 1 < blocks), i + 1, 0)  # one index for all lanes
        return following, flat - parts @ block, jnp.where(i == 0, 0, removed) + parts @ parts

    def going(old: tuple[Array, Array, Array]) -> Array:
        i, flat, removed = old
        return (i > 0) | lanes.any_lane(live & (removed > jnp.maximum(flat @ flat, vanished)))

    first = jnp.int32(0), flat, jnp.full((), jnp.inf, flat.dtype)
    return unflatten(lanes.while_loop(going, project, first)[1])
