"""From an objective on pytrees to the trust region's `Problem` on vectors, and back."""

import dataclasses

from jax import Array

from gose_jax.core import Counts, Space, Tree, Vector, cost, vec
from gose_jax.curvature import dense
from gose_jax.curvature.finder import Guess
from gose_jax.curvature.products import Products
from gose_jax.objective.base import Point
from gose_jax.objective.exact import Exact, as_iterate
from gose_jax.objective.noise import Iterate
from gose_jax.objective.scaling import Measured
from gose_jax.trust_region.problem import Problem, Work


class Adapter:
    def __init__(self, objective: Exact, products: Products, like: Tree) -> None:
        self.objective, self.products, self.space = objective, products, Space(like)

    def problem(self, start: Tree, start_value: Array, eps: Array, eps_is_given: bool) -> Problem:
        space, box = self.space, self.objective.box
        return Problem(
            value=lambda x: self.objective.value(self._params(x)),
            evaluate=lambda x: self.iterate(self.objective.evaluate(self._params(x))),
            linearise=self._linearise,
            hessian=self._hessian if dense.is_small(start) else None,
            workload=0 if dense.is_small(start) else self.objective.workload(start).numbers,
            start=space.vector(start),
            start_value=start_value,
            roundoff=vec.roundoff(start),
            eps=eps,
            eps_is_given=eps_is_given,
            lower=space.by_entry(box.lower) if box else None,
            upper=space.by_entry(box.upper) if box else None,
        )

    def iterate(self, point: Point) -> Iterate:
        return as_iterate(self.space, point)

    def point(self, at: Iterate) -> Point:
        return self.objective.point(self._params(at.x), at.value, self._params(at.grad))

    def cost(self, work: Work) -> Counts:
        linearising = self.products.price(self.objective, 0)
        products = self.products.price(self.objective, work.products).since(linearising)
        calls = cost(values=work.values, grads=work.grads) * self.objective.size
        return calls + linearising * work.linearisations + products

    def _params(self, x: Vector) -> Tree:
        return vec.cast_like(self.space.tree(x), self.space.params)

    def _holding(self, held: Vector) -> Exact:
        box = self.objective.box
        return self.objective.within(dataclasses.replace(box, held=self.space.flags(held)))

    def _linearise(self, x: Vector, held: Vector) -> Measured:
        return self.products.on_vectors(self._holding(held), self._params(x))

    def _hessian(self, x: Vector, held: Vector, basis: Array, guess: Guess | None) -> Tree:
        at = self._holding(held), self.products, self._params(x)
        found = dense.Hessian.at(*at, basis=basis, guess=guess)
        return found.matrix, found.products
