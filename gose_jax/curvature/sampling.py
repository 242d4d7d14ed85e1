"""What the sampled finders share: growing a sample, and measuring how batches' Hessians vary."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array, lax

from gose_jax.compile.staging import staged
from gose_jax.core import Counts, Status, Tree, cost, directions, first_of, lanes, vec, xp
from gose_jax.curvature.finder import Finding, Query, nothing_found, proves_saddle
from gose_jax.curvature.products import Products, power_norm
from gose_jax.objective.exact import Exact
from gose_jax.objective.expectation import VERDICT_CHUNKS, Expectation, accumulate, confidence

# A search on fewer rows than this would too easily miss curvature that only rare rows carry.
_FIRST_SAMPLE = 4096
_GROWTH = 4
_PASSES = 16  # an attempt makes tens of passes over its sample, and they share `max_samples`
# Pairs of batches, and power iterations on each, that measure the norm and the spread.
_PAIRS = 8
_POWER_ITERATIONS = 8

Attempt = Callable[[Expectation, Tree, Query, Array], Finding]


class _Growth(NamedTuple):
    attempts: Array
    chunks: Array
    finding: Finding


def search_growing(
    attempt: Attempt,
    products: Products,
    objective: Expectation,
    params: Tree,
    query: Query,
    first_sample: int = _FIRST_SAMPLE,
) -> Finding:
    """Repeats `attempt` on ever more chunks, until it certifies or fresh rows bear it out.

    A direction fitted to a sample flatters itself, so only its curvature on other rows counts.
    """

    def grow(old: _Growth) -> _Growth:
        number = old.attempts + 1
        delta = query.delta / (number * (number + 1)).astype(query.delta.dtype)
        attempt_key, test_key = directions.split_key(directions.nth_key(query.key, number), 2)
        found = attempt(objective, params, query._replace(delta=delta, key=attempt_key), old.chunks)

        chunks = xp.clip(_GROWTH * old.chunks, VERDICT_CHUNKS, objective.max_chunks)
        settled = (found.status == Status.CERTIFIED) | (found.status == Status.NON_FINITE)
        test = functools.partial(_curvature, products, objective, params, found, test_key, chunks)
        untested = found.curvature, xp.zeros_like(found.curvature), cost()
        curvature, error, spent = lanes.when(~settled, lambda _, live: test(live), untested)
        margin = query.eps_h
        if query.margins is not None:
            margin = vec.dot(vec.multiply(query.margins, found.direction), found.direction)
        status = first_of(
            (settled, found.status),
            (proves_saddle(curvature, confidence(delta) * error, margin), Status.SADDLE),
            otherwise=Status.INCONCLUSIVE,
        )
        spent += old.finding.cost + found.cost
        finding = Finding(status, found.direction, curvature, spent, chunks)
        return _Growth(number, _GROWTH * old.chunks, finding)

    def going(state: _Growth) -> Array:
        affordable = (state.attempts == 0) | (state.chunks <= objective.max_chunks // _PASSES)
        return (state.finding.status == Status.INCONCLUSIVE) & affordable & (query.budget > 0)

    chunks = xp.int32(-(-first_sample // objective.chunk_size))
    start = _Growth(xp.int32(0), chunks, nothing_found(params)._replace(chunks=chunks))
    return lanes.while_loop(going, grow, start).finding


@staged
def _curvature(
    products: Products,
    objective: Expectation,
    params: Tree,
    found: Finding,
    key: Array,
    chunks: Array,
    live: Array,
) -> tuple[Array, Array, Counts]:
    """The curvature along a direction on fresh rows, and its standard error."""

    def term(index: Array) -> tuple[Array]:
        product = products.at(objective.one_call(directions.nth_key(key, index)), params)
        return (vec.dot(found.direction, product(found.direction)),)

    moments = accumulate(term, (found.curvature,), lambda moments: live & (moments.chunks < chunks))
    spent = products.price(objective.one_call(key), 1) * chunks
    return moments.means[0], moments.errors[0], spent


class BatchScales(NamedTuple):
    norm: Array  # of one batch's Hessian
    spread: Array  # of its difference from the mean Hessian
    accuracy: Array  # of a product, relative to `norm`
    cost: Counts


def measure_batches(
    products: Products, batch: Callable[[Array], Exact], params: Tree, key: Array
) -> BatchScales:
    """The largest norm and spread over a few batches, in whatever direction they are largest."""

    def measure(pair_key: Array) -> tuple[Array, Array, Array, Counts]:
        start_key, first_key, second_key = jax.random.split(pair_key, 3)
        start = directions.random_unit(start_key, params)
        first, second = (products.at(batch(k), params) for k in (first_key, second_key))
        norm = power_norm(first, start, _POWER_ITERATIONS)
        gap = power_norm(lambda v: vec.subtract(first(v), second(v)), start, _POWER_ITERATIONS)
        accuracy, spent = products.accuracy(batch(first_key), params, start)
        spent += products.price(batch(first_key), 2 * _POWER_ITERATIONS)
        spent += products.price(batch(second_key), _POWER_ITERATIONS)
        return norm, gap / 2**0.5, accuracy, spent

    norms, spreads, accuracies, costs = lax.map(measure, jax.random.split(key, _PAIRS))
    each = jax.tree.map(lambda x: x[0], costs)
    return BatchScales(xp.max(norms), xp.max(spreads), xp.median(accuracies), each * _PAIRS)
