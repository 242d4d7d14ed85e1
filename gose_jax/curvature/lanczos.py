"""Lanczos (Lemma 4.1) in its conjugate-gradient form: three vectors, one pass, no bound on ‖H‖.

Conjugate gradients on (H + sI)z = b, from a random unit b, builds the Lanczos basis as residuals
r_j = R_j(H) b. A search direction of non-positive curvature is the way down. Until one appears,
take any λ at which every R_j(λ) is positive. The R_j only grow below λ, so b overlaps any
eigenvector there by at most (Σ R_j(λ)²/‖r_j‖²)^(−1/2). When that is less than a random vector's
overlap could plausibly be, there is no eigenvalue below λ.

The λ to test is −eps_h plus the rounding error of a product. That error depends on ‖H‖, which is
learnt on the way, so the scalar recurrence for R_j(λ) runs on a whole ladder of allowances.
"""

import dataclasses
import math
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gose_jax import checks
from gose_jax import vectors as vec
from gose_jax.counts import cost
from gose_jax.curvature import sampling
from gose_jax.curvature.finder import AIM, Finder, Finding, Query, least_overlap, verdict
from gose_jax.curvature.products import ACCURACY_PRODUCTS, Product, Products, linearity
from gose_jax.expectation import Expectation
from gose_jax.objectives import DETERMINISTIC, FINITE_SUM, STOCHASTIC, Function, Surface
from gose_jax.status import Status
from gose_jax.vectors import Tree

# Allowances for rounding, in units of eps_h.
_LADDER = 2.0 ** np.arange(-6, 58)
# On a sample, one search misses a bad eigenvector if the sample overstates its curvature (a half,
# and a little for skew) or if the random start is unlucky.
_UNLUCKY_START = 0.05
_SAMPLE_MISS = 0.6


class _Ladder(NamedTuple):
    """Conjugate gradients as an eigenvector would live it, for the eigenvalue at each rung."""

    residual: Array  # R_j(λ); NaN once any was not positive
    direction: Array
    evidence: Array


class _Iterate(NamedTuple):
    products: Array
    residual: Tree
    direction: Tree
    residual_square: Array
    carried: Array  # the last step's share of the next diagonal entry of the Lanczos matrix
    norm: Array  # the largest such entry: an estimate of ‖H‖/eps_h
    lowest: Array  # curvature, over eps_h
    ladder: _Ladder
    certified: Array
    stop: Array


def _conjugate_gradients(
    product: Product, start: Tree, accuracy: Array, query: Query
) -> tuple[Array, _Iterate]:
    """Works on H/eps_h, so that no scale of the loss overflows."""
    dtype = vec.real_dtype(start)
    allowances = jnp.asarray(_LADDER, dtype)
    shifted_rungs = allowances - 1 + AIM
    enough = least_overlap(query.delta, start) ** -2

    def iterate(old: _Iterate) -> _Iterate:
        p = old.direction
        image = vec.add_scaled(vec.scale(AIM, p), 1 / query.eps_h, product(p))
        energy = vec.dot(p, image)
        step = jnp.where(energy > 0, old.residual_square / energy, 0)
        residual = vec.add_scaled(old.residual, -step, image)
        square = vec.dot(residual, residual)
        momentum = square / old.residual_square
        diagonal = energy / old.residual_square
        norm = jnp.maximum(old.norm, jnp.abs(diagonal + old.carried))

        rungs = old.ladder.residual - step * shifted_rungs * old.ladder.direction
        rungs = jnp.where(rungs > 0, rungs, jnp.nan)
        evidence = old.ladder.evidence + rungs**2 / square
        proven = evidence >= enough
        usable = allowances >= accuracy * norm
        certified = (energy > 0) & jnp.any(proven & usable)
        # Nothing below −eps_h that the products can show, yet no rung that their error permits.
        imprecise = proven[0] & ~jnp.any(usable & (rungs > 0))
        return _Iterate(
            products=old.products + 1,
            residual=residual,
            direction=vec.select(energy > 0, vec.add_scaled(residual, momentum, p), p),
            residual_square=square,
            carried=momentum * diagonal,
            norm=norm,
            lowest=jnp.minimum(old.lowest, energy / vec.dot(p, p) - AIM),
            ladder=_Ladder(rungs, rungs + momentum * old.ladder.direction, evidence),
            certified=certified,
            stop=certified | imprecise | ~(energy > 0) | ~jnp.isfinite(square),
        )

    zero, ones, no = jnp.zeros((), dtype), jnp.ones_like(allowances), jnp.array(False)
    ladder = _Ladder(ones, ones, ones)
    first = _Iterate(jnp.int32(0), start, start, zero + 1, zero, zero, zero + jnp.inf, ladder, no, no)
    last = lax.while_loop(lambda s: ~s.stop & (s.products < query.budget), iterate, first)
    status = verdict(
        finite=jnp.isfinite(last.norm),
        certified=last.certified,
        curvature=last.lowest,
        error=accuracy * last.norm,
        eps_h=1,
    )
    return status, last


@dataclasses.dataclass(frozen=True)
class Lanczos(Finder):
    max_products: int
    products: Products

    settings: ClassVar = (DETERMINISTIC, FINITE_SUM, STOCHASTIC)

    def search(self, objective: Any, params: Tree, query: Query) -> Finding:
        if not isinstance(objective, Expectation):
            return self._on_surface(objective, params, query)
        return sampling.search_growing(self._on_samples, self.products, objective, params, query)

    def _on_surface(self, surface: Surface, params: Tree, query: Query) -> Finding:
        start = vec.random_unit(query.key, params)
        product = self.products.at(surface, params)
        if isinstance(surface, Function):  # no need to linearise it twice
            accuracy = linearity(product, params, start)
            spent = cost(hvps=surface.size * ACCURACY_PRODUCTS)
        else:
            accuracy, spent = self.products.accuracy(surface, params, start)
        budget = jnp.minimum(query.budget, self.max_products) - ACCURACY_PRODUCTS
        status, last = _conjugate_gradients(product, start, accuracy, query._replace(budget=budget))
        spent += self.products.price(surface, last.products)
        return Finding(status, vec.unit(last.direction), last.lowest * query.eps_h, spent)

    def _on_samples(
        self, objective: Expectation, params: Tree, query: Query, chunks: Array
    ) -> Finding:
        """Certifies if enough independent samples in a row do, which needs no variance bound."""
        rounds = jnp.ceil(jnp.log(query.delta) / math.log(_SAMPLE_MISS))

        def again(carry: tuple[Array, Finding]) -> tuple[Array, Finding]:
            done, so_far = carry
            sample_key, start_key = jax.random.split(jax.random.fold_in(query.key, done))
            loose = query._replace(delta=jnp.full_like(query.delta, _UNLUCKY_START), key=start_key)
            new = self._on_surface(objective.pin(sample_key, chunks), params, loose)
            lowest = jnp.minimum(new.curvature, so_far.curvature)
            return done + 1, new._replace(curvature=lowest, cost=so_far.cost + new.cost)

        def going(carry: tuple[Array, Finding]) -> Array:
            done, so_far = carry
            return (done < rounds) & (so_far.status == Status.CERTIFIED)

        blank = sampling.nothing_found(params)._replace(status=jnp.int32(Status.CERTIFIED))
        return lax.while_loop(going, again, (jnp.int32(0), blank))[1]


def lanczos(
    *, max_products: int = 100_000, hessian: Literal["forward", "reverse"] = "forward"
) -> Finder:
    """The default curvature finder, in all three settings. It stops on evidence, not on a count.

    Args:
        max_products: Hessian products after which a search ends `INCONCLUSIVE`. Two of them
            measure the products' accuracy. In the stochastic setting the limit is per sample.
        hessian: "forward" is jvp-of-grad. "reverse" serves losses with no forward mode.

    Example:
        >>> saddle = lambda p: p[0] ** 2 - p[1] ** 2
        >>> result = gose.certify(saddle, jnp.zeros(2), curvature=gose.lanczos(max_products=20))
        >>> bool(result.status == gose.Status.SADDLE)
        True

    Reference: Lemma 4.1; the stopping test is van Dorsselaer, Hochstenbach and van der Vorst's.
    """
    checks.whole("max_products", max_products, least=ACCURACY_PRODUCTS + 1)
    if hessian not in ("forward", "reverse"):
        raise ValueError(f'`hessian` must be "forward" or "reverse", not {hessian!r}.')
    return Lanczos(int(max_products), Products(hessian))
