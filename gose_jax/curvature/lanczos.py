"""Lemma 4.1 as a finder: is H + sI positive definite, for s a little below eps_h?"""

import dataclasses
import math
from typing import ClassVar, Literal

from jax import Array

from gose_jax.core import Scalar, Space, Status, Tree, Vector, checks, directions, lanes, vec, xp
from gose_jax.curvature import sampling
from gose_jax.curvature.conjugate_gradients import Recurrence
from gose_jax.curvature.definiteness import Rounding, check_definite
from gose_jax.curvature.finder import (
    AIM,
    Finder,
    Finding,
    Query,
    Rows,
    least_overlap,
    nothing_found,
    verdict,
)
from gose_jax.curvature.products import Products
from gose_jax.objective import rounding, scaling
from gose_jax.objective.base import DETERMINISTIC, FINITE_SUM, STOCHASTIC
from gose_jax.objective.exact import Exact
from gose_jax.objective.expectation import Expectation

MOST_PRODUCTS = 100_000
_SCALING_SHARE = 4  # a budget must hold the equilibration so many times over
# A curvature of up to so many margins may be zero, and involves the entries above this share.
_FLAT_MARGINS, _INVOLVED = 1, 0.03
# On a sample, one search misses a bad eigenvector if the sample overstates its curvature (a half,
# and a little for skew) or if the random start is unlucky.
_UNLUCKY_START = 0.05
_SAMPLE_MISS = 0.6


@dataclasses.dataclass(frozen=True)
class Lanczos(Finder):
    max_products: int
    products: Products
    scales_rows: bool = True  # without, it holds fewer vectors and one copy of the product

    settings: ClassVar = (DETERMINISTIC, FINITE_SUM, STOCHASTIC)
    runs_on_numpy: ClassVar = True

    def search_samples(self, objective: Expectation, params: Tree, query: Query) -> Finding:
        return sampling.search_growing(self._on_samples, self.products, objective, params, query)

    def search(self, objective: Exact, params: Tree, query: Query) -> Finding:
        margins = query.eps_h if query.margins is None else Space(params).by_entry(query.margins)
        return self._search(objective, params, query, margins, None)

    def search_entrywise(
        self, objective: Exact, params: Tree, query: Query, shifts: Tree, rows: Rows | None = None
    ) -> tuple[Finding, Array]:
        found = self._search(objective, params, query, Space(params).by_entry(shifts), rows)
        return found, vec.largest(objective.box.mask(shifts))

    def _search(
        self, objective: Exact, params: Tree, query: Query, margins: Vector, rows: Rows | None
    ) -> Finding:
        """Tests H + AIM·diag(`margins`), scaled on both sides by the roots of its rows' sizes."""
        space, budget = Space(params), xp.minimum(query.budget, self.max_products)
        product = self.products.on_vectors(objective, params)
        start = space.vector(objective.box.random_unit(query.key, params))
        free = start != 0
        sizes, errors, taken = self._scaling(product, params, start, margins, rows, budget)
        scales, shifts = 1 / xp.sqrt(sizes), margins / sizes
        least, least_raw = shifts, margins
        if self.scales_rows:
            least, least_raw = (xp.where(free, x, xp.inf).min() for x in (shifts, margins))

        def operator(p: Vector) -> Vector:
            if not self.scales_rows:  # one scale for all, so p needs no scaled copy
                return product(p)[0] / sizes + AIM * p
            return scales * product(scales * p)[0] + AIM * shifts * p

        def margin_of(cg: Recurrence) -> tuple[Scalar, Scalar]:
            """A lower bound on pᵀ·shifts·p, and the square of p in the parameters' units."""
            if not self.scales_rows:
                return cg.length, cg.length / sizes
            raw = (scales * cg.direction) @ (scales * cg.direction)
            return xp.maximum(least * cg.length, least_raw * raw), raw

        def raw_curvature(cg: Recurrence, energy: Scalar) -> Scalar:
            margin, square = margin_of(cg)
            return (energy - AIM * margin) / square

        overlap, budget = least_overlap(query.delta, params), (budget - taken) * free.any()
        floor = (AIM - 1) * least
        workload = objective.workload(params).numbers if self.scales_rows else 0
        cg, certified, error, lowest = check_definite(
            operator, start, floor, least, overlap, budget, errors, raw_curvature, workload
        )
        margin, square = margin_of(cg)
        curvature = xp.where(cg.negative, cg.energy - AIM * margin, xp.inf)
        status = verdict(
            finite=xp.isfinite(error),
            certified=certified,
            curvature=curvature,
            error=error * cg.length,
            eps_h=margin,
        )
        # The solution is a step of inverse iteration, so any flat directions dominate it.
        z = cg.solution
        faint = xp.minimum(shifts, self.resolution(params))
        is_flat = z @ start < (AIM * shifts + _FLAT_MARGINS * faint) * z @ z
        return Finding(
            status,
            vec.direction_of(space.tree(scales * cg.direction)),
            lowest,
            self.products.price(objective, cg.products + taken),
            along=curvature / square,
            flat=space.flags(is_flat & (abs(z) > _INVOLVED * abs(z).max())),
        )

    def _scaling(
        self,
        product: scaling.Measured,
        params: Tree,
        like: Vector,
        margins: Vector,
        rows: Rows | None,
        budget: Array,
    ) -> tuple[Vector, Rounding, Scalar]:
        """The rows' sizes, how their products round, and the products that this took."""
        roundoff = vec.roundoff(params)
        if not self.scales_rows:
            return margins, Rounding(roundoff, None, 0), 0
        live = budget >= scaling.PROBES
        if rows is None:
            affordable = budget >= _SCALING_SHARE * scaling.PROBES * scaling.ROUNDS
            ones, imbalance = (
                vec.filled(xp.ones(()), like),
                xp.where(affordable, scaling.IMBALANCE, xp.inf),
            )
            found = scaling.equilibrate(product, ones, roundoff, imbalance, live)
            sizes = found.sizes
        else:
            sizes, known = Space(params).by_entry(rows.sizes), rows.accuracy > 0
            found = scaling.equilibrate(product, sizes, roundoff, xp.inf, live & ~known)
            terms = xp.where(known, rows.cancelled * sizes, found.terms)
            found = found._replace(accuracy=found.accuracy + rows.accuracy, terms=terms)
        # A row of zeros has no size but its margin's.
        sizes = xp.where(found.rows == 0, margins, xp.maximum(sizes, margins))
        cancelled = rounding.of_curvature(params) * (found.terms / sizes).max()
        return sizes, Rounding(roundoff, found.accuracy, cancelled), scaling.PROBES * found.rounds

    def _on_samples(
        self, objective: Expectation, params: Tree, query: Query, chunks: Array
    ) -> Finding:
        """Certifies if enough independent samples in a row do, which needs no variance bound."""
        rounds = xp.ceil(xp.log(query.delta) / math.log(_SAMPLE_MISS))

        def again(carry: tuple[Array, Finding]) -> tuple[Array, Finding]:
            done, so_far = carry
            sample_key, start_key = directions.split_key(directions.nth_key(query.key, done), 2)
            loose = query._replace(delta=xp.full_like(query.delta, _UNLUCKY_START), key=start_key)
            new = self.search(objective.fixed_sample(sample_key, chunks), params, loose)
            lowest = xp.minimum(new.curvature, so_far.curvature)
            return done + 1, Finding(new.status, new.direction, lowest, so_far.cost + new.cost)

        def going(carry: tuple[Array, Finding]) -> Array:
            done, so_far = carry
            return (done < rounds) & (so_far.status == Status.CERTIFIED)

        blank = nothing_found(params)._replace(status=xp.int32(Status.CERTIFIED))
        return lanes.while_loop(going, again, (xp.int32(0), blank))[1]


def lanczos(
    *, max_products: int = MOST_PRODUCTS, hessian: Literal["forward", "reverse"] = "forward"
) -> Finder:
    """The usual curvature finder, in all three settings. It stops on evidence, not on a count.

    Args:
        max_products: Hessian products after which a search ends `INCONCLUSIVE`. Three of them
            measure the rows' sizes and accuracy. In the stochastic setting the limit is per sample.
        hessian: "forward" is jvp-of-grad. "reverse" is vjp-of-grad. A loss that lacks
            the first gets the second, and one that lacks both gets differences of gradients.

    Example:
        >>> saddle = lambda p: p[0] ** 2 - p[1] ** 2
        >>> result = gose.certify(saddle, jnp.zeros(2), curvature=gose.lanczos(max_products=20))
        >>> bool(result.status == gose.Status.SADDLE)
        True

    Reference: Lemma 4.1; the stopping test is van Dorsselaer, Hochstenbach and van der Vorst's.
    """
    checks.whole("max_products", max_products, least=scaling.PROBES)
    if hessian not in ("forward", "reverse"):
        raise ValueError(f'`hessian` must be "forward" or "reverse", not {hessian!r}.')
    return Lanczos(int(max_products), Products(hessian))
