"""Lanczos in its conjugate-gradient form: a few vectors, one pass, and no bound on the norm.

Conjugate gradients on Az = b, from a random unit b, builds the Lanczos basis as residuals
r_j = R_j(A)b. A search direction with pᵀAp ≤ 0 shows that A is not positive definite. Until one
appears, take any λ at which every R_j(λ) is positive. The R_j only grow below λ, so b overlaps any
eigenvector there by at most (Σ R_j(λ)²/‖r_j‖²)^(−1/2). When that is less than a random vector's
overlap could plausibly be, A has no eigenvalue below λ.

The λ to test must exceed the caller's floor by the rounding error of a product. That error depends
on ‖A‖, which is learnt on the way, so the recurrence for R_j(λ) runs on a ladder of allowances.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gose_jax.core import Scalar, Tree, lanes, vec

# Once rounding rules a certificate out, look this many times as long for a direction that beats it.
_PERSISTENCE = 4
# Rounding makes the iteration find its large eigenvalues again and again, which can take ten times
# the products. Where that costs microseconds, residuals are kept orthogonal to the first ones.
_BASIS_UP_TO, _BASIS_ROWS = 512, 128


class _Ladder(NamedTuple):
    """The iteration as an eigenvector would live it, for the eigenvalue at each rung."""

    residual: Array  # R_j(λ); NaN once any was not positive
    direction: Array
    evidence: Array


class Iterate(NamedTuple):
    products: Array
    residual: Tree
    direction: Tree
    residual_square: Array
    carried: Array  # the last step's share of the next diagonal entry of the Lanczos matrix
    norm: Array  # the largest such entry: an estimate of ‖A‖
    lowest: Array  # of pᵀAp over the caller's own squared length of p
    ladder: _Ladder
    last_certifiable: Array  # the last step at which rounding still left a rung to certify on
    basis: Array | None  # the first residuals, as unit rows
    certified: Array
    stop: Array


def examine_definiteness(
    operator: Callable[[Tree], tuple[Tree, Array]],
    start: Tree,
    *,
    floor: Scalar,
    allowances: Array,
    accuracy: Array,
    overlap: Array,
    budget: Array,
) -> Iterate:
    """Runs until A ⪰ `floor` is certified, `lowest` ≤ 0, or neither can happen.

    `operator(p)` returns Ap and a squared length of p. `accuracy` is its error relative to ‖A‖,
    and `overlap` the least that `start` is taken to overlap any eigenvector.
    """

    def iterate(old: Iterate) -> Iterate:
        p = old.direction
        image, length_square = operator(p)
        energy = vec.dot(p, image)
        positive = energy > 0
        step = jnp.where(positive, old.residual_square / energy, 0)
        residual = vec.add_scaled(old.residual, -step, image)
        if (basis := old.basis) is not None:
            flat, unflatten = vec.flatten(residual)
            for _ in range(2):  # once is not enough when most of the residual is rounding
                flat -= (basis @ flat) @ basis
            residual = unflatten(flat)
        square = vec.dot(residual, residual)
        if basis is not None:  # last: XLA would fuse an earlier write into a slow product
            basis = basis.at[old.products + 1].set(flat / jnp.sqrt(square), mode="drop")
        momentum, diagonal = square / old.residual_square, energy / old.residual_square
        norm = jnp.maximum(old.norm, jnp.abs(diagonal + old.carried))

        rungs = old.ladder.residual - step * (floor + allowances) * old.ladder.direction
        rungs = jnp.where(rungs > 0, rungs, jnp.nan)
        evidence = old.ladder.evidence + rungs**2 / square
        usable = (allowances >= accuracy * norm) & (rungs > 0)
        certified = positive & jnp.any(usable & (evidence >= overlap**-2))
        last_certifiable = jnp.where(jnp.any(usable), old.products, old.last_certifiable)
        imprecise = old.products > _PERSISTENCE * (last_certifiable + 2)
        return Iterate(
            products=old.products + 1,
            residual=residual,
            direction=vec.select(positive, vec.add_scaled(residual, momentum, p), p),
            residual_square=square,
            carried=momentum * diagonal,
            norm=norm,
            lowest=jnp.minimum(old.lowest, energy / length_square),
            ladder=_Ladder(rungs, rungs + momentum * old.ladder.direction, evidence),
            last_certifiable=last_certifiable,
            basis=basis,
            certified=certified,
            stop=certified | imprecise | ~positive | ~(square > 0) | jnp.isinf(square),
        )

    zero, ones, no = jnp.zeros_like(accuracy), jnp.ones_like(allowances), jnp.array(False)
    ladder = _Ladder(ones, ones, ones)
    none, unseen = jnp.int32(0), zero + jnp.inf
    size, basis = vec.dimension(start), None
    if vec.can_flatten(start, _BASIS_UP_TO):
        basis = jnp.zeros((min(size, _BASIS_ROWS), size), zero.dtype)
        basis = basis.at[0].set(vec.flatten(start)[0])
    first = Iterate(none, start, start, zero + 1, zero, zero, unseen, ladder, none, basis, no, no)
    return lanes.while_loop(lambda s: ~s.stop & (s.products < budget), iterate, first)
