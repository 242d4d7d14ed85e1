"""The region test, and the parts that a visit to the region of small gradient works with.

While the gradient is large, a descent runs. When `is_small` says that it is not, or the descent has
stalled, a visit looks for negative curvature and takes one step along it (Algorithms 1, 3 and 5).
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gose_jax.core import Counts, Scalar, Tree, checks, cost, vec
from gose_jax.curvature.finder import Finder, Query
from gose_jax.curvature.products import Products
from gose_jax.escape import Escape, SearchedStep, searched_step
from gose_jax.objective.base import Point
from gose_jax.switch.report import Report
from gose_jax.switch.tolerances import Thresholds

NO_LIMIT = 2**31 - 1
_KEYS_APART = 2**20  # more than any finder derives from its key
_LEAST_DELTA = 1e-30  # the finders divide it further, and it must not reach zero


@dataclasses.dataclass(frozen=True)
class Switch:
    objective: Any
    thresholds: Thresholds
    curvature: Finder | None  # None leaves the search to the model
    escape: Escape
    products: Products | None = None  # by default, as the finder takes them

    @property
    def probes(self) -> bool:
        """Whether a visit's own probe takes the escape. Only its failure says that none exists."""
        return type(self.escape) is SearchedStep and self.objective.takes_newton_steps

    def products_at(self, exact: Any, params: Tree) -> Products:
        finder = self.curvature
        return self.products or (finder.hessian_products(exact, params) if finder else Products())

    def with_thresholds(self, thresholds: Thresholds) -> "Switch":
        return dataclasses.replace(self, thresholds=thresholds)

    def after(self, report: Report) -> "Switch":
        """With the `eps` that the last visit adapted to the loss's units."""
        adapted = self.thresholds._replace(eps=report.eps)
        return self.with_thresholds(adapted) if self.thresholds.adapts else self

    def is_small(self, grad_norm: Array, scale: Scalar = 1) -> Array:
        """Line 2 of Algorithm 2, line 5 of Algorithm 4 and line 4 of Algorithm 6."""
        return grad_norm <= self.objective.region * scale * self.thresholds.eps

    def reachable_eps(self, point: Point, live: Array) -> tuple[Array, Counts]:
        """`eps`, which may widen to a gradient that is all rounding."""
        if not self.thresholds.widens:
            return self.thresholds.eps, cost()
        eps = self.thresholds.eps
        rounding, spent = self.objective.rounding_at(point, live & (point.grad_norm > eps))
        return rounding.widen(eps, self.objective.free(point).grad), spent

    def holding(
        self, point: Point, eps: Array, searching: Array, blocked: Tree, scales: Tree
    ) -> tuple[Any, Counts]:
        """The objective, with the variables held that the gradient presses on a bound.

        A step also holds the `blocked` ones. A search holds only those that stay pressed after any
        move that the value cannot feel, which the Hessian's `scales` tell.
        """
        if not (box := self.objective.box):
            return self.objective, cost()
        least, spent = vec.filled(jnp.where(searching, eps, 0), point.grad), cost()
        if self.thresholds.widens and self.objective.takes_newton_steps:
            pushed = vec.largest(vec.subtract(point.grad, self.objective.free(point).grad)) > 0
            (_, least), spent = self.objective.rounding_at(point, searching & pushed, scales)
        if blocked is not None:
            blocked = jax.tree.map(lambda x: x & ~searching, blocked)
            least = jax.tree.map(lambda b, x: jnp.where(b, -jnp.inf, x), blocked, least)
        return self.objective.within(box.holding(point.params, point.grad, least)), spent

    def share_of_delta(self, number: Array) -> Array:
        """For the search with this number, from 1. The shares sum to 1 over any run.

        A wrong verdict needs the test of a condition that is false to fail, so the tests of the two
        conditions can both have it all.
        """
        k = number.astype(self.thresholds.eps.dtype)
        return (self.thresholds.delta / jnp.where(k <= 1, 4 / 3, 4 * k * (k - 1))).astype(k.dtype)

    def query(self, report: Report, number: Array, attempt: Scalar, budget: Scalar) -> Query:
        eps_h, whole = self.thresholds.eps_h_at(attempt), self.thresholds.delta
        delta = self.share_of_delta(number)
        key = vec.nth_key(report.keys().search, _KEYS_APART * attempt)
        # Traced tolerances could not be checked.
        valid = (eps_h > 0) & (delta > _LEAST_DELTA) & (whole < 1)
        return Query(eps_h, delta, key, jnp.where(valid, budget, 0))


def checked_parts(
    curvature: Finder | None, escape: Escape | None, setting: str
) -> tuple[Finder | None, Escape]:
    escape = searched_step() if escape is None else escape
    if curvature is not None:
        checks.part("curvature", curvature, Finder, "lanczos", setting)
    checks.part("escape", escape, Escape, "searched_step", setting)
    return curvature, escape
