"""The region test, the verdict and the escape.

While the gradient is large, a descent runs. When `is_small` says that it is not, or the descent has
stalled, an examination looks once for negative curvature and takes one step along it (Algorithms 1,
3 and 5). `judge` is the only place where a certificate is issued.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from gose_jax.core import Scalar, Status, Tree, checks, cost, first_of, vec
from gose_jax.curvature import cone
from gose_jax.curvature.conventions import search_around
from gose_jax.curvature.finder import Finder, Finding, Query
from gose_jax.escape import Escape, downhill, searched_step
from gose_jax.newton.iteration import Newton
from gose_jax.objective.base import EscapeStep, Point
from gose_jax.objective.exact import Exact
from gose_jax.switch.report import Report
from gose_jax.switch.tolerances import Tolerances, curvature_shifts, reported_eps_h

NO_LIMIT = 2**31 - 1
_KEYS_APART = 2**20  # more than any finder derives from its key
_LEAST_DELTA = 1e-30  # the finders divide it further, and it must not reach zero


@dataclasses.dataclass(frozen=True)
class Switch:
    objective: Any
    tolerances: Tolerances
    curvature: Finder
    escape: Escape

    def eps(self, params: Tree) -> Array:
        return self.tolerances.gradient(params, self.objective.default_eps(params))

    def eps_h(self, params: Tree) -> Array:
        return self.tolerances.curvature(self.eps(params))

    def is_small(self, params: Tree, grad_norm: Array, scale: Scalar = 1) -> Array:
        """Line 2 of Algorithm 2, line 5 of Algorithm 4 and line 4 of Algorithm 6."""
        return grad_norm <= self.objective.region * scale * self.eps(params)

    def newton(self, params: Tree, start_value: Array) -> Newton:
        products = self.curvature.hessian_products(self.objective, params)
        given = self.tolerances.eps is not None
        return Newton(self.objective, products, self.eps(params), given, start_value)

    def reachable_eps(self, point: Point, report: Report, live: Array) -> Report:
        """Sets `eps`. An unset one widens to a gradient that is all rounding."""
        eps, spent = self.eps(point.params), cost()
        if self.tolerances.eps is None:
            eps, spent = self.objective.reachable_eps(point, eps, live)
        return report.charge(spent)._replace(eps=eps)

    def shifts(self, params: Tree, scales: Tree, attempt: Scalar, fruitless: Scalar) -> Tree:
        resolution, roundoff = self.curvature.resolution(params), vec.roundoff(params)
        default = self.eps_h(params)
        return curvature_shifts(attempt, scales, resolution, default, roundoff, fruitless)

    def judge(
        self, point: Point, report: Report, budget: Array, attempt: Scalar = 0, shifts: Tree = None
    ) -> tuple[Point, Report, Finding]:
        """One curvature search, and the verdict. `STALLED` is no direction but a large gradient."""
        keys, number = report.keys(), (report.counts.searches + 1).astype(report.eps.dtype)
        # The shares sum to 1 over any number of searches. A wrong verdict needs the test of a
        # condition that is false to fail, so the tests of the two conditions can both have it all.
        share = jnp.where(number == 1, 3 / 4, 1 / (4 * number * (number - 1)))
        delta = (self.tolerances.delta * share).astype(number.dtype)
        eps_h, key = self.eps_h(point.params), vec.nth_key(keys.search, _KEYS_APART * attempt)
        # Traced tolerances could not be checked.
        valid = (eps_h > 0) & (delta > _LEAST_DELTA) & (self.tolerances.delta < 1)
        query = Query(eps_h, delta, key, jnp.where(valid, budget, 0))

        objective, holding = self._holding(point, report, budget > 0)
        box, exact = objective.box, objective.as_exact(keys.estimate)
        products = self.curvature.hessian_products(exact, point.params)

        def search(params: Tree, live: Array) -> tuple[Finding, Array]:
            asked = query._replace(budget=jnp.where(live, query.budget, 0))
            if shifts is None:
                return objective.search(self.curvature, params, asked), eps_h
            return self.curvature.search_entrywise(objective, params, asked, shifts)

        if box:
            movable = vec.largest(box.mask(vec.filled(eps_h, point.params))) > 0
            query = query._replace(budget=jnp.where(movable, query.budget, 0))
        finding, proven = search_around(search, exact, products, point.params)
        if box:
            margins = vec.filled(eps_h, point.params) if shifts is None else shifts
            proves = objective.takes_newton_steps and products.mode != "differences"
            proven = jnp.where(finding.status == Status.CERTIFIED, proven, vec.largest(margins))
            finding = cone.restrict(finding, exact, products, point.params, margins, proves)
            corner = finding._replace(status=jnp.int32(Status.CERTIFIED), curvature=eps_h + jnp.inf)
            finding = vec.select(movable | ~valid, finding, corner)
            report, proven = report.charge(holding), jnp.where(movable, proven, eps_h)
        if shifts is not None:
            proven = reported_eps_h(proven, finding.curvature, eps_h)
            eps_h = jnp.where(finding.status == Status.CERTIFIED, proven, eps_h)
        convex = finding.status == Status.CERTIFIED
        fresh, small, spent = self.objective.confirm(point, keys.verdict, report.eps, delta, convex)
        status = first_of((convex & ~small, Status.STALLED), otherwise=finding.status)
        lowest = jnp.where(status == Status.NON_FINITE, jnp.nan, finding.curvature)
        report = report._replace(status=status, eps_h=eps_h, min_curvature=lowest)
        point = vec.select(convex & fresh.finite, fresh, point)
        return point, report.charge(finding.cost + spent + cost(searches=1)), finding

    def _holding(self, point: Point, report: Report, live: Array) -> tuple[Any, Any]:
        """The objective, with the variables held that the gradient surely presses on a bound."""
        if not (box := self.objective.box):
            return self.objective, None
        least, spent = vec.filled(report.eps, point.grad), cost()
        if self.tolerances.eps is None:
            least, spent = self.objective.least_push(point, report.eps, live)
        return self.objective.within(box.holding(point.params, point.grad, least)), spent

    def unless_lower(self, report: Report, lower: Array) -> Report:
        """In a box, a saddle needs a lower point: the box may end before the curvature tells."""
        if not self.objective.box:
            return report
        unproven = (report.status == Status.SADDLE) & ~lower
        return report._replace(
            status=first_of((unproven, Status.INCONCLUSIVE), otherwise=report.status)
        )

    def way_down(self, finding: Finding, point: Point, tried: Tree = None) -> Tree:
        down = downhill(finding.direction, point.grad, tried)
        if box := self.objective.box:
            blocked = vec.largest(vec.subtract(box.inward(point.params, down), down)) > 0
            return vec.select(blocked, finding.direction, down)
        return down

    def leave(
        self, point: Point, report: Report, finding: Finding, tried: Tree, live: Array
    ) -> EscapeStep:
        def step(exact: Exact, start: Point, live: Array) -> EscapeStep:
            down = self.way_down(finding, start, tried)
            return self.escape.step(exact, start, down, report.eps_h, live)

        return self.objective.escape(step, point, finding.chunks, report, live)


def checked_parts(curvature: Finder, escape: Escape | None, setting: str) -> tuple[Finder, Escape]:
    escape = searched_step() if escape is None else escape
    checks.part("curvature", curvature, Finder, "lanczos", setting)
    checks.part("escape", escape, Escape, "searched_step", setting)
    return curvature, escape
