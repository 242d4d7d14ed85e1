"""Neon2-det (Lemma 4.2): a Chebyshev iteration on differences of gradients.

With M = 1 − (H − edge)/L, the polynomial T_t(M) keeps every eigenvector with curvature above `edge`
bounded, and grows the others exponentially. A start that grows has found the way down. One that has
grown far less than a bad eigenvector would have made it grow holds none.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gose_jax.core import Tree, lanes, vec
from gose_jax.curvature.finder import (
    AIM,
    SATURATED,
    Finder,
    Finding,
    PowerFinder,
    Query,
    least_overlap,
    proves_saddle,
    verdict,
)
from gose_jax.curvature.products import Products, power_norm
from gose_jax.objective.base import DETERMINISTIC
from gose_jax.objective.exact import Exact

_POWER_ITERATIONS = 12


class _Iterate(NamedTuple):
    products: Array
    degree: Array
    current: Tree  # T_degree(M) · start
    previous: Tree
    bound: Array  # L
    lowest: Array
    direction: Tree
    certified: Array
    stop: Array


class Neon2(PowerFinder):
    settings: ClassVar = (DETERMINISTIC,)

    def search(self, objective: Exact, params: Tree, query: Query) -> Finding:
        start, probe = (
            objective.box.random_unit(key, params) for key in jax.random.split(query.key)
        )
        product = self.products.at(objective, params)
        accuracy, cancelled, spent = self.products.errors(objective, params, probe)
        swallowed, probing = self.products.swallowed(objective, params)
        norm = power_norm(product, probe, _POWER_ITERATIONS)
        error = accuracy * norm + cancelled + swallowed
        # Curvature that measures above `bad` is truly above −eps_h.
        bad = error - query.eps_h
        edge = bad + (1 - AIM) * query.eps_h
        overlap = least_overlap(query.delta, params)

        def iterate(old: _Iterate) -> _Iterate:
            image, size = product(old.current), vec.norm(old.current)
            curvature = vec.ratio(vec.dot(old.current, image), size**2)
            # The fall in 1 − M at `bad`; arccosh(1 + x) is written to survive a small x.
            gap = (edge - bad) / old.bound
            growth = jnp.cosh(old.degree * jnp.log1p(gap + jnp.sqrt(gap * (2 + gap))))
            certified = size <= overlap * growth

            shifted = vec.add_scaled(image, -edge, old.current)
            mapped = vec.add_scaled(old.current, -1 / old.bound, shifted)
            following = vec.add_scaled(mapped, old.degree > 0, vec.subtract(mapped, old.previous))
            # Growth at the top of the spectrum: L was too small, so start again with twice that.
            again = (size > 2) & (curvature > old.bound)
            lower = (size > 0) & (curvature < old.lowest)
            saddle = proves_saddle(curvature, error, query.eps_h)
            return _Iterate(
                products=old.products + 1,
                degree=jnp.where(again, 0, old.degree + 1),
                current=vec.select(again, start, following),
                previous=old.current,
                bound=jnp.where(again, 2 * old.bound, old.bound),
                lowest=jnp.where(lower | jnp.isnan(curvature), curvature, old.lowest),
                direction=vec.select(lower, old.current, old.direction),
                certified=certified,
                stop=certified | saddle | ~(size < SATURATED) | jnp.isnan(curvature),
            )

        # M maps curvatures up to edge + 2L into [−1, 1], so a low estimate of ‖H‖ has room.
        bound = jnp.maximum(jnp.asarray(self.L or norm, norm.dtype), query.eps_h)
        zero, no, unseen = jnp.int32(0), jnp.array(False), jnp.full_like(norm, jnp.inf)
        first = _Iterate(zero, zero, start, start, bound, unseen, start, no, ~jnp.isfinite(error))
        budget = jnp.minimum(query.budget, self.max_products)
        last = lanes.while_loop(lambda s: ~s.stop & (s.products < budget), iterate, first)
        status = verdict(
            finite=jnp.isfinite(error),
            certified=last.certified,
            curvature=last.lowest,
            error=error,
            eps_h=query.eps_h,
        )
        spent += probing + self.products.price(objective, last.products + _POWER_ITERATIONS)
        return Finding(status, vec.unit(last.direction), last.lowest, spent)


def neon2(
    L: float | None = None, *, probe: float | None = None, max_products: int = 1_000_000
) -> Finder:
    """A curvature finder that needs gradients alone, for the deterministic setting.

    Args:
        L: a bound on ‖H‖. By default it is measured; one that proves too small is doubled.
        probe: how far a coordinate moves in a difference of gradients. By default the cube root of
            its rounding error, or of the machine epsilon if that is larger. Never below 16 ulps.
        max_products: iterations, of two gradients each, after which a search is `INCONCLUSIVE`.

    Example:
        >>> result = gose.minimize(lambda x: (x**2 - 1) ** 2, 0.0, curvature=gose.neon2())
        >>> bool(result.success), int(result.counts.hvps)
        (True, 0)

    Reference: Lemma 4.2, after Allen-Zhu and Li (2017).
    """
    return Neon2.checked(L, max_products, Products.differences(probe))
