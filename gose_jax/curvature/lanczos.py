"""The default finder (Lemma 4.1): is H + sI positive definite, for s a little below eps_h?

A badly scaled Hessian can defeat the test: rounding at its large end hides its small end, or the
iteration takes too long. Scaling rows and columns alike keeps definiteness, so a first pass that is
inconclusive is followed by one on the balanced matrix.
"""

import dataclasses
import math
from typing import ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gose_jax.core import Status, Tree, checks, lanes, vec
from gose_jax.curvature import sampling
from gose_jax.curvature.conjugate_gradients import examine_definiteness
from gose_jax.curvature.finder import (
    AIM,
    Finder,
    Finding,
    Query,
    least_overlap,
    nothing_found,
    verdict,
)
from gose_jax.curvature.products import (
    ACCURACY_PRODUCTS,
    STRETCH,
    Product,
    Products,
    relative_error,
)
from gose_jax.objective.base import DETERMINISTIC, FINITE_SUM, STOCHASTIC
from gose_jax.objective.exact import Exact
from gose_jax.objective.expectation import Expectation

# Allowances for rounding: in units of eps_h, or on the balanced matrix up to its norm of about 1.
# Rungs crowd below 1, since a flat direction can be certified only on those.
_LADDER = (1 / 128, 1 / 32, 1 / 8, 1 / 4, 0.5, 0.75, 0.95, *(4.0**k / 2 for k in range(1, 26)))
_BALANCED_LADDER = tuple(4.0**-k for k in range(len(_LADDER)))
_FIRST_PASS_PRODUCTS = 20_000
_BALANCING_PRODUCTS = 24  # each takes a quarter or more off the imbalance, in digits
_DAMPING = 0.25  # half of Ruiz's exponent
_LEAST_ROW = 1e-2  # a probe can miss a row by chance, so one may only raise a scale so far
_SHARES = (0.9, 0.1)  # of delta, for the two passes; the second is rare
# On a sample, one search misses a bad eigenvector if the sample overstates its curvature (a half,
# and a little for skew) or if the random start is unlucky.
_UNLUCKY_START = 0.05
_SAMPLE_MISS = 0.6


def _shifted(product: Product, eps_h: Array, scales: Tree, p: Tree) -> tuple[Tree, Tree, Array]:
    """D(H/eps_h + AIM)Dp, Dp, and the largest term summed. In units of eps_h, nothing overflows."""
    v = vec.multiply(scales, p)
    image, sizes = product(v)
    shifted = vec.multiply(scales, vec.add_scaled(vec.scale(AIM, v), 1 / eps_h, image))
    return shifted, v, vec.largest(vec.multiply(scales, sizes)) / eps_h


class _Setup(NamedTuple):
    scales: Tree
    image: Tree
    accuracy: Array


def _set_up(product: Product, params: Tree, eps_h: Array, start: Tree, balancing: Array) -> _Setup:
    """Balances with so many products, which never see `start`; then measures the accuracy along it.

    It is one loop so that the product is compiled once.
    """

    def probe(i: Array, old: _Setup) -> _Setup:
        factor = jnp.where(i > balancing, STRETCH, 1).astype(eps_h.dtype)
        v = vec.select(i < balancing, vec.fixed_signs(start, i), vec.scale(factor, start))
        image, _, terms = _shifted(product, eps_h, old.scales, v)
        # Chunks that cancel round like their own terms, however small their sum.
        floor = vec.roundoff(params) * jnp.maximum(1, vec.ratio(terms, vec.largest(image)))
        image = vec.scale(1 / factor, image)

        def balance(scale: Array, row: Array) -> Array:
            # Ruiz's iteration on a one-sample estimate of each row's norm, damped for its noise.
            damped = jnp.maximum(jnp.abs(row), _LEAST_ROW) ** -_DAMPING
            return scale * jnp.where(i < balancing, damped, 1)

        accuracy = relative_error(image, old.image, floor)
        return _Setup(jax.tree.map(balance, old.scales, image), image, accuracy)

    first = _Setup(jax.tree.map(lambda x: jnp.ones_like(x.real), start), start, eps_h)
    return lanes.fori_loop(jnp.int32(0), balancing + ACCURACY_PRODUCTS, probe, first)


class _Passes(NamedTuple):
    done: Array
    products: Array  # besides those that set the passes up
    finding: Finding


def _setup_products(passes: Array) -> Array:
    return passes * ACCURACY_PRODUCTS + (passes > 1) * _BALANCING_PRODUCTS


@dataclasses.dataclass(frozen=True)
class Lanczos(Finder):
    max_products: int
    products: Products

    settings: ClassVar = (DETERMINISTIC, FINITE_SUM, STOCHASTIC)

    def search_samples(self, objective: Expectation, params: Tree, query: Query) -> Finding:
        return sampling.search_growing(self._on_samples, self.products, objective, params, query)

    def search(self, objective: Exact, params: Tree, query: Query) -> Finding:
        measured = self.products.with_magnitudes(objective, params)
        budget = jnp.minimum(query.budget, self.max_products)
        start = objective.box.random_unit(query.key, params)

        def left_after_setup(passes: _Passes) -> Array:
            return budget - passes.products - _setup_products(passes.done + 1)

        def one_pass(old: _Passes) -> _Passes:
            balanced, balancing = old.done > 0, old.done * _BALANCING_PRODUCTS
            scales, _, accuracy = _set_up(measured, params, query.eps_h, start, balancing)

            def operator(p: Tree) -> tuple[Tree, Array]:
                image, v, _ = _shifted(measured, query.eps_h, scales, p)
                return image, vec.dot(v, v)

            left, dtype = left_after_setup(old), accuracy.dtype
            last = examine_definiteness(
                operator,
                start,
                floor=jnp.where(balanced, 0, AIM - 1).astype(dtype),
                allowances=jnp.array([_LADDER, _BALANCED_LADDER], dtype)[old.done],
                accuracy=accuracy,
                overlap=least_overlap(query.delta * jnp.array(_SHARES, dtype)[old.done], params),
                budget=jnp.where(balanced, left, jnp.minimum(left, _FIRST_PASS_PRODUCTS)),
            )
            direction, lowest = vec.multiply(scales, last.direction), last.lowest - AIM
            stretch = vec.dot(last.direction, last.direction) / vec.dot(direction, direction)
            status = verdict(
                finite=jnp.isfinite(last.norm),
                certified=last.certified,
                # `lowest` is the curvature of `direction` only if the search ended on it.
                curvature=jnp.where(last.lowest > 0, jnp.inf, lowest),
                error=accuracy * last.norm * stretch,
                eps_h=1,
            )
            finding = Finding(status, direction, lowest * query.eps_h, old.finding.cost)
            return _Passes(old.done + 1, old.products + last.products, finding)

        def going(passes: _Passes) -> Array:
            undecided = passes.finding.status == Status.INCONCLUSIVE
            return undecided & (passes.done < 2) & (left_after_setup(passes) > 0)

        zero = jnp.int32(0)
        last = lanes.while_loop(going, one_pass, _Passes(zero, zero, nothing_found(params)))
        spent = self.products.price(objective, last.products + _setup_products(last.done))
        return last.finding._replace(direction=vec.unit(last.finding.direction), cost=spent)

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
    *, max_products: int = 100_000, hessian: Literal["forward", "reverse"] = "forward"
) -> Finder:
    """The usual curvature finder, in all three settings. It stops on evidence, not on a count.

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
