"""The paper's ApproxNC: one call of the finder, with what bounds and branches add to it."""

import dataclasses
from typing import Any

import jax
from jax import Array

from gose_jax.compile import modes
from gose_jax.compile.staging import staged
from gose_jax.core import Scalar, Status, Tree, directions, first_of, lanes, vec, xp
from gose_jax.curvature import cone, dense, kinks
from gose_jax.curvature.finder import Finder, Finding, Query, nothing_found
from gose_jax.curvature.lanczos import lanczos
from gose_jax.objective.base import Point
from gose_jax.switch.report import Report, Stream
from gose_jax.switch.tolerances import Scale, Thresholds

NO_LIMIT = 2**31 - 1
_LEAST_DELTA = 1e-30  # the finders divide it further, and it must not reach zero


def default_finder(params: Tree) -> Finder:
    return dense.DenseFinder() if dense.is_small(params) else lanczos()


@dataclasses.dataclass(frozen=True)
class Search:
    finder: Finder
    budget: Scalar = NO_LIMIT  # of products
    screens_kinks: bool = True  # whether to look for a jump before searching beside a branch

    def __call__(
        self,
        objective: Any,
        thresholds: Thresholds,
        point: Point,
        report: Report,
        attempt: Array,
        fruitless: Array,
        scale: Scale | None,
        live: Array,
    ) -> tuple[Finding, Array]:
        """What the finder found, and the eps_h that a certificate would hold for."""
        params, box = point.params, objective.box
        if box:  # hold what the gradient presses on a bound
            least = (
                objective.unfelt_slopes(point, report.eps) if scale is None else scale.unfelt_slopes
            )
            objective = objective.within(box := box.holding(params, point.grad, least))
        exact = objective.as_exact(report.key(Stream.ESTIMATE))
        products = self.finder.hessian_products(exact, params)
        query = self._query(thresholds, report, attempt)
        entrywise = thresholds.relative or thresholds.shares is not None
        if thresholds.relative:
            assert scale is not None
            resolution = self.finder.resolution(params)
            margins = thresholds.margins(params, scale, resolution, attempt, fruitless)
        elif thresholds.shares is not None:
            margins = vec.scale(query.eps_h, thresholds.shares)
            query = query._replace(margins=margins)
        else:
            margins = vec.filled(query.eps_h, params)
        most = vec.largest(box.mask(margins)) if entrywise or box else query.eps_h
        blank, ask = blank_finding(params), _ask if self.finder.runs_on_numpy else staged(_ask)

        def at(place: Tree, live: Array) -> Finding:
            asked = query._replace(key=jax.random.clone(query.key), budget=query.budget * live)
            if scale is not None and entrywise:
                found = ask(self.finder, objective, place, asked, margins, scale.rows)
            else:
                found = ask(self.finder, objective, place, asked)
            found = _completed(found, blank)
            if not box:
                return found
            # Only the directions that stay in the box count, and in a corner there may be none.
            proves = objective.takes_newton_steps and products.mode != "differences"
            inside = lanes.when(
                live & (most > 0),
                lambda old, _: cone.restrict(old, exact, products, params, margins, proves),
                found,
            )
            corner = blank._replace(status=xp.int32(Status.CERTIFIED), cost=found.cost)
            return vec.select(most > 0, inside, corner)

        if kinks.has_branches(exact.unbounded, products, params):
            screen = products if self.screens_kinks else None
            found = kinks.search_around(at, exact, screen, params, blank, live)
        else:
            found = at(params, live)
        status = first_of((query.budget > 0, found.status), otherwise=Status.INCONCLUSIVE)
        return found._replace(status=status), xp.maximum(thresholds.eps_h, most)

    def _query(self, thresholds: Thresholds, report: Report, attempt: Array) -> Query:
        eps_h, earlier = thresholds.eps_h_at(attempt), report.counts.searches
        delta = thresholds.share_of_delta(earlier + 1)
        key = directions.nth_key(report.key(Stream.SEARCH), earlier)
        # Traced tolerances could not be checked.
        valid = (eps_h > 0) & (delta > _LEAST_DELTA) & (thresholds.delta < 1)
        budget = xp.where(valid & modes.is_precise(report.seed), self.budget, 0)
        return Query(eps_h, delta, key, xp.int32(budget))


def _ask(finder: Finder, objective: Any, params: Tree, query: Query, *entrywise: Any) -> Finding:
    if entrywise:
        return finder.search_entrywise(objective, params, query, *entrywise)[0]
    return objective.search(finder, params, query)


def blank_finding(params: Tree) -> Finding:
    """With every optional field, so that all findings have one type."""
    nothing = nothing_found(params)
    flat = jax.tree.map(lambda x: xp.zeros_like(x, bool), params)
    return nothing._replace(chunks=xp.int32(0), along=nothing.curvature, flat=flat)


def _completed(found: Finding, blank: Finding) -> Finding:
    fallback = blank._replace(along=found.curvature)
    fields = (old if new is None else new for new, old in zip(found, fallback, strict=True))
    return vec.cast_like(Finding._make(fields), blank)
