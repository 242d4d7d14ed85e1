"""Lemma 4.1 as a finder: is H + sI positive definite, for s a little below eps_h?"""

import dataclasses
import math
from typing import ClassVar, Literal

import jax
import jax.numpy as jnp
from jax import Array

from gose_jax.core import Status, Tree, checks, lanes, vec
from gose_jax.curvature import sampling
from gose_jax.curvature.finder import Finder, Finding, Query, nothing_found
from gose_jax.curvature.krylov import MOST_PRODUCTS, Krylov
from gose_jax.curvature.model import Question
from gose_jax.curvature.products import Products
from gose_jax.objective import balancing
from gose_jax.objective.base import DETERMINISTIC, FINITE_SUM, STOCHASTIC
from gose_jax.objective.exact import Exact
from gose_jax.objective.expectation import Expectation

# On a sample, one search misses a bad eigenvector if the sample overstates its curvature (a half,
# and a little for skew) or if the random start is unlucky.
_UNLUCKY_START = 0.05
_SAMPLE_MISS = 0.6


@dataclasses.dataclass(frozen=True)
class Lanczos(Finder):
    max_products: int
    products: Products
    balances: bool = True

    settings: ClassVar = (DETERMINISTIC, FINITE_SUM, STOCHASTIC)

    def search_samples(self, objective: Expectation, params: Tree, query: Query) -> Finding:
        return sampling.search_growing(self._on_samples, self.products, objective, params, query)

    def search(self, objective: Exact, params: Tree, query: Query) -> Finding:
        query = query._replace(budget=jnp.minimum(query.budget, self.max_products))
        product = self.products.with_magnitudes(objective, params)
        if self.balances:
            model = Krylov.at(product, params, objective.box, budget=query.budget)
        else:
            model = Krylov.unbalanced(product, params)
        margins = vec.filled(query.eps_h, model.sizes)
        sizes = jax.tree.map(jnp.maximum, model.sizes, margins) if self.balances else margins
        found = model.answer(Question(jnp.array(True), sizes, margins, query))
        spent = self.products.price(objective, found.products)
        return Finding(found.status, vec.direction_of(found.direction), found.curvature, spent)

    def _on_samples(
        self, objective: Expectation, params: Tree, query: Query, chunks: Array
    ) -> Finding:
        """Certifies if enough independent samples in a row do, which needs no variance bound."""
        rounds = jnp.ceil(jnp.log(query.delta) / math.log(_SAMPLE_MISS))

        def again(carry: tuple[Array, Finding]) -> tuple[Array, Finding]:
            done, so_far = carry
            sample_key, start_key = jax.random.split(jax.random.fold_in(query.key, done))
            loose = query._replace(delta=jnp.full_like(query.delta, _UNLUCKY_START), key=start_key)
            new = self.search(objective.fixed_sample(sample_key, chunks), params, loose)
            lowest = jnp.minimum(new.curvature, so_far.curvature)
            return done + 1, new._replace(curvature=lowest, cost=so_far.cost + new.cost)

        def going(carry: tuple[Array, Finding]) -> Array:
            done, so_far = carry
            return (done < rounds) & (so_far.status == Status.CERTIFIED)

        blank = nothing_found(params)._replace(status=jnp.int32(Status.CERTIFIED))
        return lanes.while_loop(going, again, (jnp.int32(0), blank))[1]


def lanczos(
    *, max_products: int = MOST_PRODUCTS, hessian: Literal["forward", "reverse"] = "forward"
) -> Finder:
    """The usual curvature finder, in all three settings. It stops on evidence, not on a count.

    Args:
        max_products: Hessian products after which a search ends `INCONCLUSIVE`. Three of them
            measure the rows' sizes and accuracy. In the stochastic setting the limit is per sample.
        hessian: "forward" is jvp-of-grad. "reverse" serves losses with no forward mode.

    Example:
        >>> saddle = lambda p: p[0] ** 2 - p[1] ** 2
        >>> result = gose.certify(saddle, jnp.zeros(2), curvature=gose.lanczos(max_products=20))
        >>> bool(result.status == gose.Status.SADDLE)
        True

    Reference: Lemma 4.1; the stopping test is van Dorsselaer, Hochstenbach and van der Vorst's.
    """
    checks.whole("max_products", max_products, least=balancing.PROBES)
    if hessian not in ("forward", "reverse"):
        raise ValueError(f'`hessian` must be "forward" or "reverse", not {hessian!r}.')
    return Lanczos(int(max_products), Products(hessian))
