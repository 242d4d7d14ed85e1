"""Shift-and-invert (Lemma 6.1) and Neon2-svrg (Lemma 6.2), which differ only in their products.

Each round is a power step w ← c(H + s + c)⁻¹y, solved by one SVRG epoch; y extrapolates the last
two w. That is also accelerated SVRG (Catalyst) on ½wᵀ(H + s)w, with c ≈ L/√n, which gives the rate
n^¾√(L/eps_h). It shrinks every eigenvector with curvature above −s and grows the rest. So w either
turns into the way down, or shrinks below what a bad eigenvector would leave of the start.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gose_jax.core import Tree, directions, lanes, vec
from gose_jax.curvature import sampling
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
from gose_jax.curvature.products import Products
from gose_jax.objective.base import FINITE_SUM
from gose_jax.objective.rows import FiniteSum

_BATCH = 64
_MIN_STEPS = 8


class _Round(NamedTuple):
    rounds: Array
    w: Tree
    previous: Tree
    energy: Array  # wᵀ(H + s)w, a round ago
    streak: Array  # rounds since the momentum was last dropped
    step: Array
    lowest: Array
    direction: Tree
    certified: Array
    stop: Array


class ShiftInvert(PowerFinder):
    settings: ClassVar = (FINITE_SUM,)

    def search(self, objective: FiniteSum, params: Tree, query: Query) -> Finding:
        measure_key, start_key, batch_key = jax.random.split(query.key, 3)
        rows = min(_BATCH, objective.chunk_size, -(-objective.size // _MIN_STEPS))
        steps = max(objective.size // rows, _MIN_STEPS)
        scales = sampling.measure_batches(
            self.products, lambda key: objective.batch(key, rows), params, measure_key
        )
        norm = jnp.maximum(jnp.maximum(scales.norm, self.L or 0), query.eps_h)
        # A few batches can miss the rows that round worst.
        accuracy, cancelled, checking = self.products.errors(
            objective, params, directions.fixed_unit(params)
        )
        swallowed, probing = self.products.swallowed(objective, params)
        error = jnp.maximum(scales.accuracy, accuracy) * scales.norm + cancelled + swallowed
        shift = jnp.minimum(AIM * query.eps_h, query.eps_h - error)
        # The least c at which one epoch both gets through a solve and is not drowned by its noise.
        weight = jnp.maximum(scales.spread * (4 / steps) ** 0.5, 2 * norm / steps)
        whole = self.products.at(objective, params)

        def solve(w: Tree, image: Tree, y: Tree, step: Array, key: Array) -> Tree:
            """One SVRG epoch on (H + s + c)z = c·y, anchored at w, where image = (H + s)w."""
            residual = vec.add_scaled(image, weight, vec.subtract(w, y))

            def inner(t: Array, offset: Tree) -> Tree:
                batch = objective.batch(jax.random.fold_in(key, t), rows)
                grad = vec.add_scaled(self.products.at(batch, params)(offset), 1, residual)
                return vec.add_scaled(offset, -step, vec.add_scaled(grad, shift + weight, offset))

            return vec.add_scaled(w, 1, lanes.fori_loop(0, steps, inner, vec.zeros_like(w)))

        def power_step(old: _Round) -> _Round:
            image, size = vec.add_scaled(whole(old.w), shift, old.w), vec.norm(old.w)
            energy = vec.dot(old.w, image)
            curvature = jnp.where(size == 0, jnp.inf, energy / size**2 - shift)
            # Half of the overlap allows for the noise of the solves.
            certified = size <= least_overlap(query.delta, params) / 2
            rose = energy > old.energy
            streak = jnp.where(rose, 0, old.streak + 1)
            # A rise with no momentum to blame means that the step is too long.
            step = jnp.where(rose & (old.streak == 0), old.step / 2, old.step)
            momentum = (streak / (streak + 3)).astype(step.dtype)  # Nesterov's sequence
            y = vec.add_scaled(old.w, momentum, vec.subtract(old.w, old.previous))
            saddle = proves_saddle(curvature, error, query.eps_h)
            return _Round(
                rounds=old.rounds + 1,
                w=solve(old.w, image, y, step, jax.random.fold_in(batch_key, old.rounds)),
                previous=old.w,
                energy=energy,
                streak=streak,
                step=step,
                lowest=jnp.minimum(curvature, old.lowest),
                direction=vec.select(curvature < old.lowest, old.w, old.direction),
                certified=certified,
                stop=certified | saddle | ~(size < SATURATED) | jnp.isnan(energy),
            )

        step = jnp.minimum(1 / (norm + weight), weight / (2 * scales.spread) / scales.spread)
        start, unseen = objective.box.random_unit(start_key, params), jnp.full_like(norm, jnp.inf)
        zero, no = jnp.int32(0), jnp.array(False)
        first = _Round(zero, start, start, unseen, zero, step, unseen, start, no, no)
        budget = jnp.minimum(query.budget, self.max_products)
        last = lanes.while_loop(lambda s: ~s.stop & (s.rounds < budget), power_step, first)
        status = verdict(
            finite=jnp.isfinite(error),
            certified=last.certified,
            curvature=last.lowest,
            error=error,
            eps_h=query.eps_h,
        )
        epoch = self.products.price(objective.batch(batch_key, rows), 1) * steps
        spent = scales.cost + checking + probing
        spent += (self.products.price(objective, 1) + epoch) * last.rounds
        return Finding(status, vec.unit(last.direction), last.lowest, spent)


def shift_invert(L: float | None = None, *, max_products: int = 20_000) -> Finder:
    """A curvature finder for finite sums: the inverse power method, with accelerated SVRG solves.

    Args:
        L: a bound on every row's Hessian. By default it is measured.
        max_products: power steps, each a product over all rows and an epoch, after which a search
            is `INCONCLUSIVE`.

    Example:
        >>> loss = lambda x, rows: jnp.mean((x**2 - rows) ** 2)
        >>> finder = gose.shift_invert()
        >>> bool(gose.minimize_finite_sum(loss, 0.0, jnp.arange(9.0), curvature=finder).success)
        True

    Reference: Lemma 6.1, after Garber et al. (2016).
    """
    return ShiftInvert.checked(L, max_products, Products())


def neon2_svrg(
    L: float | None = None, *, probe: float | None = None, max_products: int = 20_000
) -> Finder:
    """`shift_invert` on differences of gradients, with `probe` as in `neon2`.

    Example:
        >>> loss = lambda x, rows: jnp.mean((x**2 - rows) ** 2)
        >>> finder = gose.neon2_svrg()
        >>> result = gose.minimize_finite_sum(loss, 0.0, jnp.arange(9.0), curvature=finder)
        >>> bool(result.success), int(result.counts.hvps)
        (True, 0)

    Reference: Lemma 6.2, after Allen-Zhu and Li (2017).
    """
    return ShiftInvert.checked(L, max_products, Products.differences(probe))
