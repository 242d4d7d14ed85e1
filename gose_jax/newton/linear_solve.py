"""H⁻¹b to the accuracy of the dtype in every coordinate, or word that it is not."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gose_jax.core import Tree, lanes, vec
from gose_jax.core.balancing import balance
from gose_jax.curvature import dense
from gose_jax.curvature.products import Product

_MAX_PRODUCTS = 100_000
_IMBALANCE = 30
_ZERO_ULPS = 4  # an eigenvalue within so many of the largest is a zero
_ROUNDS = 3  # of iterative refinement; the last correction measures the error
_ACCURACY = 3e-3  # a third of the 1 % that is promised, since that measure is rough
_RESIDUAL = 0.03  # past this, `b` has a part along a direction that is flat


class Inverse(NamedTuple):
    apply: Callable[[Tree], Tree]  # roughly
    scales: Tree  # that balance the matrix

    @classmethod
    def of(cls, product: Product, like: Tree) -> "Inverse":
        if dense.is_small(like, dense.AFFORDABLE):
            return _by_eigenvalues(product, like)
        ones = vec.filled(jnp.ones((), vec.real_dtype(like)), like)
        scales, _, _ = balance(product, like, ones, _IMBALANCE, True)

        def apply(b: Tree) -> Tree:
            def balanced(p: Tree) -> Tree:
                return vec.multiply(scales, product(vec.multiply(scales, p)))

            return vec.multiply(scales, _conjugate_gradients(balanced, vec.multiply(scales, b)))

        return cls(apply, scales)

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


def _by_eigenvalues(product: Product, like: Tree) -> Inverse:
    matrix = dense.Hessian.of(lambda v: (image := product(v), vec.magnitudes(image)), like).matrix
    scales = dense.balance(matrix)
    values, vectors = jnp.linalg.eigh(scales[:, None] * matrix * scales, symmetrize_input=False)
    flat = jnp.abs(values) <= _ZERO_ULPS * vec.roundoff(like) * jnp.max(jnp.abs(values))
    _, unflatten = vec.flatten(like)

    def apply(b: Tree) -> Tree:
        lengths = vec.ratio((scales * vec.flatten(b)[0]) @ vectors, jnp.where(flat, 0, values))
        return unflatten(scales * (vectors @ lengths))

    return Inverse(apply, vec.magnitudes(unflatten(scales)))


class _Iterate(NamedTuple):
    products: Array
    z: Tree
    residual: Tree
    direction: Tree
    square: Array


def _conjugate_gradients(product: Product, b: Tree) -> Tree:
    """For a matrix of norm about 1. JAX's own has no test on the backward error, and overshoots."""
    size, roundoff = vec.largest(b), vec.roundoff(b)
    b = vec.scale(vec.ratio(1, size), b)

    def iterate(old: _Iterate) -> _Iterate:
        image = product(old.direction)
        length = old.square / vec.dot(old.direction, image)
        residual = vec.add_scaled(old.residual, -length, image)
        square = vec.dot(residual, residual)
        direction = vec.add_scaled(residual, square / old.square, old.direction)
        z = vec.add_scaled(old.z, length, old.direction)
        return _Iterate(old.products + 1, z, residual, direction, square)

    def going(state: _Iterate) -> Array:
        rounding = (_ZERO_ULPS * roundoff) ** 2 * (first.square + vec.dot(state.z, state.z))
        return (state.square > rounding) & (state.products < _MAX_PRODUCTS)

    first = _Iterate(jnp.int32(0), vec.zeros_like(b), b, b, vec.dot(b, b))
    return vec.scale(size, lanes.while_loop(going, iterate, first).z)
