"""Two forms of the BFGS estimate of the inverse Hessian, from steps s and gradient changes y.

Both offer `direction(grad, keep, fallback)`, which is −fallback·grad unless `keep`, and
`learn(secant, keep, learns)`, which first forgets everything unless `keep`, and changes nothing
unless `learns`.
"""

from typing import NamedTuple

import jax
from jax import Array

from gose_jax.core import Tree, lanes, vec, xp


class Secant(NamedTuple):
    s: Tree
    y: Tree
    curvature: Array  # sᵀy
    old_grad: Tree  # None, unless s is a multiple of the estimate times it
    new_grad: Tree


class Compact(NamedTuple):
    """The last few pairs, in the compact form of Byrd, Nocedal and Schnabel (1994).

    A step reads the pairs twice, as two matrix products. R, the upper triangle of SᵀY, is kept as
    its inverse, which gains and loses a pair without a solve and in any order of the slots. The
    slot at `cursor` is always spare, so that it can be written without asking.
    """

    pairs: Tree  # leaves of shape (2·slots, ...): s and y alternate, both divided by ‖y‖
    projections: Array  # (slots, 2): the pairs times the current gradient
    inverse_r: Array
    gram: Array  # YᵀY
    curvatures: Array  # the diagonal of SᵀY
    scale: Array  # of the identity that the pairs correct
    cursor: Array

    @classmethod
    def empty(cls, params: Tree, memory: int) -> "Compact":
        slots, zero = memory + 1, xp.zeros((), vec.real_dtype(params))
        pairs = jax.tree.map(
            lambda x: xp.broadcast_to(xp.zeros_like(x), (2 * slots, *x.shape)).copy(),
            vec.widen(params),
        )
        square, row = xp.full((slots, slots), zero), xp.full(slots, zero)
        return cls(pairs, xp.full((slots, 2), zero), square, square, row, zero, xp.int32(0))

    def rebase(self, grad: Tree) -> "Compact":
        projections = vec.total(jax.tree.map(vec.contract, self.pairs, grad))
        return self._replace(projections=projections.reshape(-1, 2))

    def direction(self, grad: Tree, keep: Array, fallback: Array) -> Tree:
        along_s, along_y = self.projections.T
        q = self.inverse_r @ along_s
        p = (self.curvatures * q + self.scale * (self.gram @ q - along_y)) @ self.inverse_r
        weights = xp.where(keep, xp.stack([-p, self.scale * q], axis=1).ravel(), 0)
        correction = jax.tree.map(lambda x: xp.tensordot(weights.astype(x.dtype), x, 1), self.pairs)
        return vec.add_scaled(correction, -xp.where(keep, self.scale, fallback), grad)

    def learn(self, secant: Secant, keep: Array, learns: Array) -> "Compact":
        s, y, curvature, _, grad = secant
        shrink = 1 / vec.wide_norm(y)
        curvature = curvature * shrink * shrink

        def write(rows: Array, s: Array, y: Array) -> Array:
            # A NaN would spread even from the spare slot. Two writes would make XLA copy `rows`.
            pair = xp.where(learns, vec.scale(shrink, xp.stack([s, y])), 0)
            return lanes.with_rows(rows, 2 * self.cursor, pair)

        pairs = jax.tree.map(write, self.pairs, s, y)
        projections = self._replace(pairs=pairs).rebase(grad).projections
        # The old pairs times y, without reading them again.
        s_y, y_y = ((projections - self.projections) * shrink).T

        slots = xp.arange(self.curvatures.size)
        # A remainder would be a kernel of its own.
        cursor = xp.where(self.cursor + 1 < self.curvatures.size, self.cursor + 1, 0)
        new = slots == self.cursor
        old = keep & ~new & (slots != cursor)
        inverse_r = xp.where(old[:, None] & old, self.inverse_r, 0)
        column = xp.where(new, 1, -(inverse_r @ s_y)) / curvature
        y_y = xp.where(new, 1, y_y)
        learnt = Compact(
            pairs=pairs,
            projections=projections,
            inverse_r=xp.where(new, column[:, None], inverse_r),
            gram=xp.where(new, y_y[:, None], xp.where(new[:, None], y_y, self.gram)),
            curvatures=xp.where(new, curvature, self.curvatures),
            scale=curvature,
            cursor=cursor,
        )
        return vec.select(learns, learnt, self._replace(pairs=pairs))


class Dense(NamedTuple):
    """The whole estimate, as JJᵀ: a factor stays definite at condition numbers far past 10¹⁶."""

    factor: Array

    @classmethod
    def empty(cls, params: Tree) -> "Dense":
        return cls(xp.zeros((vec.dimension(params),) * 2, vec.real_dtype(params)))

    def rebase(self, grad: Tree) -> "Dense":
        return self

    def direction(self, grad: Tree, keep: Array, fallback: Array) -> Tree:
        flat, unravel = vec.flatten(grad)
        return unravel(-xp.where(keep, self.factor @ (flat @ self.factor), fallback * flat))

    def learn(self, secant: Secant, keep: Array, learns: Array) -> "Dense":
        s, y = (vec.flatten(x)[0] for x in (secant.s, secant.y))
        old = xp.where(keep, self.factor, xp.diag(xp.ones_like(s)))
        image = y @ old  # Jᵀy; and `source` is the direction of J⁻¹s
        if secant.old_grad is None:
            source = xp.linalg.solve(old, s)
        else:
            source = -(vec.flatten(secant.old_grad)[0] @ old)
        source = vec.ratio(source, vec.wide_norm(source))
        # BFGS is slow to correct an estimate that is too small, so scale it up, but never down.
        root = xp.sqrt(secant.curvature)
        grow = root / vec.wide_norm(image)
        grow = xp.where(keep, xp.maximum(grow, 1), grow)
        factor = grow * old + xp.outer(s / root, source - grow / root * image)
        return Dense(xp.where(learns, factor, self.factor))
