"""H⁻¹b to the accuracy of the dtype in every coordinate, or word that it is not."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from gose_jax.core import Scalar, Space, Tree, Vector, lanes, vec, xp
from gose_jax.curvature.conjugate_gradients import Recurrence
from gose_jax.curvature.dense import Hessian, decompose
from gose_jax.curvature.lanczos import MOST_PRODUCTS
from gose_jax.curvature.products import Product
from gose_jax.objective import rounding
from gose_jax.objective.scaling import Measured, equilibrate

_ROUNDS = 3  # of iterative refinement; the last correction measures the error
_ACCURACY = 3e-3  # a third of the 1 % that is promised, since that measure is rough
_RESIDUAL = 0.03  # past this, `b` has a part along a direction that is flat


class Inverse(NamedTuple):
    apply: Callable[[Tree], Tree]  # roughly
    scales: Tree  # that equilibrate the matrix

    @classmethod
    def of(cls, product: Product, like: Tree) -> "Inverse":
        space, roundoff = Space(like), vec.roundoff(like)

        def measured(v: Vector) -> tuple[Vector, Vector]:
            return (image := space.vector(product(space.tree(v)))), abs(image)

        # Several solves follow, so the whole matrix pays wherever a vector is flat.
        invert = _by_eigenvectors if space.is_flat else _by_conjugate_gradients
        apply, scales = invert(measured, space.vector(like), roundoff)
        return cls(lambda b: space.tree(apply(space.vector(b))), space.by_parameter(scales))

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


def _by_eigenvectors(product: Measured, x: Array, roundoff: float) -> tuple[Product, Array]:
    """The inverse without the flat directions, and the scales."""
    hessian = Hessian.of(product, xp.diag(xp.ones_like(x)), roundoff)
    sizes = hessian.row_sizes(x)
    scales = xp.where(sizes > 0, sizes, 1) ** -0.5
    values, vectors = decompose(hessian.scaled(scales))
    axes, zero = scales[:, None] * vectors, rounding.SAFETY * roundoff * xp.max(abs(values))
    values = xp.where(abs(values) <= zero, xp.inf, values)
    return lambda b: axes @ (b @ axes / values), scales


def _by_conjugate_gradients(
    product: Measured, x: Vector, roundoff: float
) -> tuple[Product, Vector]:
    sizes = equilibrate(product, vec.filled(xp.ones(()), x), roundoff, 0, True).row_sizes
    scales = xp.where(sizes > 0, sizes, 1) ** -0.5

    def advance(cg: Recurrence, live: Scalar) -> Recurrence:
        return cg.advance(scales * product(scales * cg.direction)[0], live)

    def going(cg: Recurrence) -> Scalar:  # JAX's own solver has no test on the backward error
        enough = (rounding.SAFETY * roundoff) ** 2 * (1 + cg.solution @ cg.solution)
        return cg.can_go_on & (cg.square > enough) & (cg.products < MOST_PRODUCTS)

    def apply(b: Vector) -> Vector:
        start, size = vec.normalised(scales * b)
        return size * scales * lanes.repeat(going, advance, Recurrence.start(start)).solution

    return apply, scales
