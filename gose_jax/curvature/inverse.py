"""H⁻¹b to the accuracy of the dtype in every coordinate, or word that it is not."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gose_jax.core import Tree, lanes, vec
from gose_jax.curvature.dense import Dense
from gose_jax.curvature.krylov import Krylov
from gose_jax.curvature.products import Product
from gose_jax.curvature.recurrence import ORTHOGONAL_UP_TO
from gose_jax.objective.balancing import scales_of

_ROUNDS = 3  # of iterative refinement; the last correction measures the error
_ACCURACY = 3e-3  # a third of the 1 % that is promised, since that measure is rough
_RESIDUAL = 0.03  # past this, `b` has a part along a direction that is flat


class Inverse(NamedTuple):
    apply: Callable[[Tree], Tree]  # roughly
    scales: Tree  # that balance the matrix

    @classmethod
    def of(cls, product: Product, like: Tree) -> "Inverse":
        def measured(v: Tree) -> tuple[Tree, Tree]:
            return (image := product(v)), vec.magnitudes(image)

        # Several solves follow, so the whole matrix pays wherever a whole basis would.
        if vec.can_flatten(like, ORTHOGONAL_UP_TO):
            model: Dense | Krylov = Dense.at(measured, like)
        else:
            model = Krylov.at(
                measured, like, memory=Krylov.blank_memory(like)._replace(crawled=jnp.array(True))
            )
        sizes = jax.tree.map(lambda size: jnp.where(size > 0, size, 1), model.sizes)
        return cls(model.inverse(sizes), scales_of(sizes))

    def size(self, b: Tree) -> Array:
        """Of a right-hand side, whatever the units."""
        return vec.largest(vec.multiply(self.scales, b))

    def solve(self, product: Product, b: Tree) -> tuple[Tree, Array]:
        """The solution, and whether it is accurate."""

        def refine(_: Array, old: tuple[Tree, Tree, Array]) -> tuple[Tree, Tree, Array]:
            residual = vec.subtract(b, product(old[0]))
            correction = self.apply(residual)
            return vec.add_scaled(old[0], 1, correction), correction, self.size(residual)

        zero = vec.zeros_like(vec.widen(b))
        z, error, residual = lanes.fori_loop(0, _ROUNDS, refine, (zero, zero, self.size(zero)))
        accurate = residual <= _RESIDUAL * self.size(b)
        for measure in (lambda x: x, lambda x: vec.divide(x, self.scales)):
            accurate &= vec.largest(measure(error)) <= _ACCURACY * vec.largest(measure(z))
        return z, accurate & vec.all_finite(z)
