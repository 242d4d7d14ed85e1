"""Oja's method (Lemma 5.1) and Neon2-online (Lemma 5.2), which differ only in their products.

Both iterate w ← w − ηH_I·w on fresh batches I. On average that multiplies an eigenvector of
curvature below −eps_h by more than 1 + η·eps_h, less a toll for the batches' noise. A start that
has shrunk far below what such a component would leave holds none. When the toll is too high for
either answer, the batch grows.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gose_jax.core import Status, Tree, first_of, lanes, vec
from gose_jax.curvature import sampling
from gose_jax.curvature.finder import AIM, Finder, Finding, PowerFinder, Query, least_overlap
from gose_jax.curvature.products import Products
from gose_jax.objective.base import STOCHASTIC
from gose_jax.objective.expectation import VERDICT_ROWS, Expectation

_WINDOW = 16  # steps over which the curvature along w is averaged


class _Iterate(NamedTuple):
    steps: Array
    w: Tree  # unit
    log_size: Array  # of w, had it never been normalised
    curvature: Array
    certified: Array
    stop: Array


class Oja(PowerFinder):
    settings: ClassVar = (STOCHASTIC,)

    def search(self, objective: Expectation, params: Tree, query: Query) -> Finding:
        return sampling.search_growing(self._attempt, self.products, objective, params, query, 1)

    def _attempt(
        self, objective: Expectation, params: Tree, query: Query, chunks: Array
    ) -> Finding:
        measure_key, start_key, batch_key = jax.random.split(query.key, 3)
        scales = sampling.measure_batches(
            self.products, lambda key: objective.fixed_sample(key, chunks), params, measure_key
        )
        eta = 0.5 / jnp.maximum(jnp.maximum(scales.norm, self.L or 0), query.eps_h)
        # The least mean rate, per η, at which a bad component's logarithm grows. With the whole
        # toll ησ², twice the mean loss, it ever falls x behind that with chance below exp(−x).
        sample = objective.fixed_sample(measure_key, chunks)
        swallowed, probing = self.products.swallowed(sample, params)
        rate = query.eps_h - scales.accuracy * scales.norm - swallowed - eta * scales.spread**2
        needed = jnp.log(least_overlap(query.delta / 2, params)) + jnp.log(query.delta / 2)

        def iterate(old: _Iterate) -> _Iterate:
            steps = old.steps + 1
            batch = objective.fixed_sample(jax.random.fold_in(batch_key, old.steps), chunks)
            image = self.products.at(batch, params)(old.w)
            w = vec.add_scaled(old.w, -eta, image)
            log_size = old.log_size + jnp.log(vec.norm(w))
            share = 1 / jnp.minimum(steps, _WINDOW).astype(eta.dtype)
            curvature = old.curvature + share * (vec.dot(old.w, image) - old.curvature)
            certified = log_size <= needed + steps * jnp.log1p(eta * rate)
            certified &= steps * batch.size >= VERDICT_ROWS
            # Either a way down, or a curvature too low to win against the toll.
            gaining = curvature + rate > (1 - AIM) * query.eps_h / 2
            stop = certified | ((steps >= _WINDOW) & ~gaining) | ~jnp.isfinite(log_size)
            return _Iterate(steps, vec.unit(w), log_size, curvature, certified, stop)

        zero, no = jnp.zeros_like(eta), jnp.array(False)
        first = _Iterate(
            jnp.int32(0), objective.box.random_unit(start_key, params), zero, zero, no, no
        )
        budget = jnp.minimum(query.budget, self.max_products)
        budget = jnp.minimum(budget, objective.max_chunks // chunks)
        last = lanes.while_loop(lambda s: ~s.stop & (s.steps < budget), iterate, first)
        status = first_of(
            (~jnp.isfinite(last.curvature + scales.norm), Status.NON_FINITE),
            (last.certified, Status.CERTIFIED),
            otherwise=Status.INCONCLUSIVE,  # until fresh samples confirm the direction
        )
        each = self.products.price(objective.fixed_sample(batch_key, chunks), 1)
        return Finding(status, last.w, last.curvature, scales.cost + probing + each * last.steps)


def oja(L: float | None = None, *, max_products: int = 1_000_000) -> Finder:
    """A curvature finder for the stochastic setting that sees each sample once.

    Args:
        L: a bound on every sample's Hessian; the step is 1/(2L). By default it is measured.
        max_products: steps after which the batch is grown, up to the solver's `max_samples`.

    Example:
        >>> loss = lambda x, noise: jnp.mean((x**2 - 1 + 0.1 * noise) ** 2)
        >>> sample = lambda key, size: jax.random.normal(key, (size,))
        >>> bool(gose.minimize_stochastic(loss, 0.0, sample, curvature=gose.oja()).success)
        True

    Reference: Lemma 5.1, after Allen-Zhu and Li (2017).
    """
    return Oja.checked(L, max_products, Products())


def neon2_online(
    L: float | None = None, *, probe: float | None = None, max_products: int = 1_000_000
) -> Finder:
    """`oja` on differences of gradients, with `probe` as in `neon2`.

    Example:
        >>> loss = lambda x, noise: jnp.mean((x**2 - 1 + 0.1 * noise) ** 2)
        >>> sample = lambda key, size: jax.random.normal(key, (size,))
        >>> result = gose.minimize_stochastic(loss, 0.0, sample, curvature=gose.neon2_online())
        >>> bool(result.success), int(result.counts.hvps)
        (True, 0)

    Reference: Lemma 5.2, after Allen-Zhu and Li (2017).
    """
    return Oja.checked(L, max_products, Products.differences(probe))
