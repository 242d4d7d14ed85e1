"""Two forms of the BFGS estimate of the inverse Hessian, from steps s and gradient changes y.

Both offer `direction(grad)`, and `learn(s, y, sᵀy, new_grad, keep, learns)`, which first forgets
everything unless `keep`, and changes nothing unless `learns`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from gose_jax import vectors as vec
from gose_jax.vectors import Tree
import os

def _apply(matrix: Array, vector: Array) -> Array:
    """A small matrix product, written so that XLA can fuse it with its neighbours."""
    return jnp.sum(matrix * vector, axis=-1)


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
    bends: Array  # the diagonal of SᵀY
    scale: Array  # of the identity that the pairs correct
    cursor: Array

    @classmethod
    def empty(cls, params: Tree, memory: int) -> "Compact":
        slots, zero = memory + 1, jnp.zeros((), vec.real_dtype(params))
        pairs = jax.tree.map(
            lambda x: jnp.broadcast_to(jnp.zeros_like(x), (2 * slots, *x.shape)), vec.widen(params)
        )
        square, row = jnp.full((slots, slots), zero), jnp.full(slots, zero)
        return cls(pairs, jnp.full((slots, 2), zero), square, square, row, zero, jnp.int32(0))

    def rebase(self, grad: Tree) -> "Compact":
        projections = vec.total(jax.tree.map(vec.contract, self.pairs, grad))
        return self._replace(projections=projections.reshape(-1, 2))

    def direction(self, grad: Tree) -> Tree:
        along_s, along_y = self.projections.T
        q = _apply(self.inverse_r, along_s)
        p = _apply(self.inverse_r.T, self.bends * q + self.scale * (_apply(self.gram, q) - along_y))
        weights = jnp.stack([-p, self.scale * q], axis=1).ravel()
        correction = jax.tree.map(
            lambda x: jnp.tensordot(weights.astype(x.dtype), x, 1, precision="highest"), self.pairs
        )
        return vec.add_scaled(correction, -self.scale, grad)

    def learn(
        self, s: Tree, y: Tree, bend: Array, grad: Tree, keep: Array, learns: Array
    ) -> "Compact":
        shrink = jnp.where(learns, vec.ratio(1, vec.norm(y)), 0)
        bend = bend * shrink * shrink
        pair = vec.scale(shrink, jax.tree.map(lambda *both: jnp.stack(both), s, y))
        pairs = jax.tree.map(
            lambda rows, new: lax.dynamic_update_slice_in_dim(rows, new, 2 * self.cursor, 0),
            self.pairs,
            pair,
        )
        projections = self._replace(pairs=pairs).rebase(grad).projections
        # The old pairs times y, without reading them again.
        s_y, y_y = ((projections - self.projections) * shrink).T

        slots = jnp.arange(self.bends.size)
        cursor = (self.cursor + 1) % self.bends.size
        new = slots == self.cursor
        old = keep & ~new & (slots != cursor)
        inverse_r = jnp.where(old[:, None] & old, self.inverse_r, 0)
        column = jnp.where(new, 1, -_apply(inverse_r, s_y)) / bend
        y_y = jnp.where(new, 1, y_y)
        learnt = Compact(
            pairs=pairs,
            projections=projections,
            inverse_r=jnp.where(new, column[:, None], inverse_r),
            gram=jnp.where(new, y_y[:, None], jnp.where(new[:, None], y_y, self.gram)),
            bends=jnp.where(new, bend, self.bends),
            scale=bend,
            cursor=cursor,
        )
        return vec.select(learns, learnt, self._replace(pairs=pairs))


class Dense(NamedTuple):
    """The whole matrix."""

    matrix: Array

    @classmethod
    def empty(cls, params: Tree) -> "Dense":
        return cls(jnp.zeros((vec.dimension(params),) * 2, vec.real_dtype(params)))

    def rebase(self, grad: Tree) -> "Dense":
        return self

    def direction(self, grad: Tree) -> Tree:
        flat, unravel = ravel_pytree(vec.widen(grad))
        return unravel(-_apply(self.matrix, flat))

    def learn(self, s: Tree, y: Tree, bend: Array, grad: Tree, keep: Array, learns: Array) -> "Dense":
        s, y = ravel_pytree(s)[0], ravel_pytree(y)[0]
        matrix = jnp.where(keep, self.matrix, bend / vec.dot(y, y) * jnp.eye(s.size, dtype=s.dtype))
        image = _apply(matrix, y)
        energy = vec.dot(y, image)
        grow = jnp.clip(bend / energy, float(os.environ.get("LO",1)), float(os.environ.get("HI",1e30)))
        u = ((1 + grow * energy / bend) / 2 * s - grow * image) / bend
        return Dense(jnp.where(learns, grow * matrix + (jnp.outer(u, s) + jnp.outer(s, u)), self.matrix))
