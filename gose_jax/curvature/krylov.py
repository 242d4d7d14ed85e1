"""The matrix-free model: one linearisation, one balancing and one recurrence.

The recurrence starts from the gradient for a step, and from a random vector for a verdict.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from gose_jax.core import Scalar, Tree, lanes, vec
from gose_jax.curvature.finder import AIM, least_overlap, verdict
from gose_jax.curvature.model import FLAT_MARGINS, FLAT_ULPS, Answer, Memory, Model, Question, Solve
from gose_jax.curvature.recurrence import Iterate, conjugate_gradients
from gose_jax.objective import balancing, rounding
from gose_jax.objective.balancing import Balance, Measured, balance_products, scales_of
from gose_jax.objective.box import NO_BOUNDS, Box

MOST_PRODUCTS = 100_000
# A diagonal slows the recurrence down on most problems. So rows are left alone unless one is this
# much smaller than the usual, or the last solve took far longer than balancing does.
_IMBALANCE, _LONG_SOLVE = 1e3, 300
_BALANCING_SHARE = 4  # a budget must hold the balancing so many times over
# Allowances for rounding, in units of the margin. They crowd below 1, since a flat direction can be
# certified only on those.
_LADDER = (1 / 128, 1 / 32, 1 / 8, 1 / 4, 0.5, 0.75, 0.95, *(4.0**k / 2 for k in range(1, 26)))
# Once rounding rules a certificate out, look this many times as long for a way down that beats it.
_PERSISTENCE = 4
# A residual r hides a gain of r²/λ. Take λ as this share of the least curvature seen, or of 1.
_HIDDEN_SHARE = 0.1
_FORCING_DIGITS = 0.5  # a solve may hide this share, in digits, of the gain that it has found
# A valley can be far flatter than any curvature seen. So a solve whose gain could pass for rounding
# goes on until its residual, beside the root of the value, is rounding too, or is below this.
_DEEPEST = 1e-9


@dataclasses.dataclass(frozen=True)
class Krylov(Model):
    product: Measured
    params: Tree
    box: Box
    balance: Balance

    @staticmethod
    def blank_memory(params: Tree) -> Memory:
        no, zero = jnp.array(False), jnp.zeros((), vec.real_dtype(params))
        return Memory(vec.filled(jnp.ones(()), params), no, no, (zero, zero))

    @classmethod
    def at(
        cls,
        product: Measured,
        params: Tree,
        box: Box = NO_BOUNDS,
        memory: Memory | None = None,
        budget: Scalar = MOST_PRODUCTS,
    ) -> "Krylov":
        sizes, crawled, current, known, *_ = memory or cls.blank_memory(params)
        affordable = budget >= _BALANCING_SHARE * balancing.PROBES * balancing.ROUNDS
        imbalance = jnp.where(affordable, jnp.where(crawled, 0, _IMBALANCE), jnp.inf)
        live = (budget >= balancing.PROBES) & ~current
        balance = balance_products(product, params, sizes, imbalance, live)
        assert known is not None
        recalled = balance._replace(accuracy=known[0], terms=vec.scale(known[1], sizes))
        return cls(product, params, box, vec.select(current, recalled, balance))

    @classmethod
    def unbalanced(cls, product: Measured, params: Tree) -> "Krylov":
        """With one number for each leaf's rows. The recurrence then measures its own accuracy."""
        zeros = jax.tree.map(lambda x: jnp.zeros((), vec.real_dtype(x)), params)
        balance = Balance(zeros, zeros, jnp.int32(0), jnp.array(True), terms=zeros)
        return cls(product, params, NO_BOUNDS, balance)

    @property
    def sizes(self) -> Tree:  # type: ignore[override]
        return self.balance.row_sizes

    @property
    def errors(self) -> Tree:
        return self.balance.errors

    def _operator(self, scales: Tree, shifts: Tree) -> Callable[[Tree], Tree]:
        def operator(p: Tree) -> Tree:
            if self.balance.accuracy is None:  # one scale for all, so p needs no scaled copy
                image = vec.multiply(scales, self.product(p)[0])
            else:
                image = self.product(vec.multiply(scales, p))[0]
            return vec.add_scaled(vec.multiply(scales, image), 1, vec.multiply(shifts, p))

        return operator

    def inverse(self, sizes: Tree) -> Callable[[Tree], Tree]:
        scales, zero = scales_of(sizes), 2 * rounding.of_curvature(self.params)
        operator = self._operator(scales, vec.zeros_like(scales))

        def going(state: Iterate) -> Array:  # JAX's own solver has no test on the backward error
            enough = zero**2 * (1 + vec.dot(state.solution, state.solution))
            return (state.square > enough) & (state.products < MOST_PRODUCTS)

        def apply(b: Tree) -> Tree:
            start, size = vec.normalised(vec.multiply(scales, b))
            solution = conjugate_gradients(operator, start, going, scales, zero).solution
            return vec.scale(size, vec.multiply(scales, solution))

        return apply

    def answer(self, question: Question) -> Answer:
        searching, solve, query = question.searching, question.solve, question.query
        scales, margins = scales_of(question.sizes), vec.divide(question.margins, question.sizes)
        both = self.box.mask(margins), self.box.mask(question.margins)
        inverses = (jax.tree.map(lambda x: vec.ratio(1, x), m) for m in both)
        terms = vec.divide(self.balance.terms, question.sizes)
        most, most_outside, *inverted, cancelled = vec.peaks(*both, *inverses, terms)
        least, least_outside = (vec.ratio(1, x) for x in inverted)
        floor = rounding.of_curvature(self.params)

        def draw(*_: object) -> Tree:
            return self.box.mask(vec.random_normal(query.key, self.params))

        if solve is None:
            start, damping = draw(), jnp.zeros_like(least)
        else:
            start = lanes.when(searching, draw, vec.scale(-1, vec.multiply(scales, solve.grad)))
            damping = jnp.where(searching, 0, jnp.where(solve.striding, 0, floor) + solve.damping)
        size = vec.norm(start)
        start = vec.scale(unit := vec.ratio(1, size), start)
        shifts = vec.add_scaled(vec.filled(damping, margins), AIM, margins)

        allowances = jnp.maximum(least, floor) * jnp.array(_LADDER, least.dtype)
        needed = least_overlap(query.delta, self.params) ** -2
        taken = balancing.PROBES * self.balance.rounds + (self.balance.accuracy is None)

        def error(state: Iterate) -> Array:
            return jnp.maximum(state.accuracy * state.norm, floor * cancelled)

        def evidence(state: Iterate) -> Array:
            """On the rungs that rounding leaves: the most of it, and the longest that one held."""
            return jnp.max(
                jnp.where(allowances >= error(state), jnp.fmax(state.ladder[2:], 0), 0), axis=1
            )

        def going(state: Iterate) -> Array:
            found, held = evidence(state)
            wanted = (found < needed) & (state.products <= _PERSISTENCE * (held + 2))
            if solve is not None:
                wanted = jnp.where(searching, wanted, ~self._solved(solve, state, unit))
            return wanted & (state.products < query.budget - taken) & (size > 0)

        def margin_of(length: Array, outside: Array) -> Array:
            """A lower bound on pᵀ·margins·p, which is exact where they are even in either units."""
            return jnp.maximum(least * length, least_outside * outside)

        def curvature_of(energy: Array, length: Array, outside: Array) -> Array:
            return (energy - AIM * margin_of(length, outside)) / outside

        rungs = allowances - (1 - AIM) * least
        operator = self._operator(scales, shifts)
        accuracy = self.balance.accuracy
        last = conjugate_gradients(operator, start, going, scales, accuracy, rungs, curvature_of)

        margin = margin_of(last.length, last.outside)
        bend = jnp.where(last.negative, last.energy - AIM * margin, 0)
        status = verdict(
            finite=jnp.isfinite(last.norm + last.accuracy),
            certified=~last.negative & (evidence(last)[0] >= needed),
            curvature=jnp.where(last.negative, bend, jnp.inf),
            error=error(last) * last.length,
            eps_h=margin,
        )
        flat = last.lowest <= (FLAT_MARGINS + AIM) * most
        flat &= last.lowest_outside <= FLAT_MARGINS * most_outside
        shrink = last.length**-0.5  # used for the bend too: a division would be one more kernel
        direction, complete = vec.scale(shrink, last.direction), jnp.array(True)
        if solve is not None:
            direction = vec.select(searching, direction, vec.scale(size, last.solution))
            flat = jnp.where(searching, flat, last.lowest - solve.damping <= FLAT_ULPS * floor)
            complete = (size == 0) | (self._solved(solve, last, unit) & ~last.negative)
        crawled = last.products > _LONG_SOLVE
        steady = self.balance.is_steady & complete & ~(searching | crawled | bool(self.box))
        return Answer(
            direction=vec.multiply(scales, direction),
            status=status,
            curvature=last.lowest_outside,
            bend=bend * shrink * shrink,
            flat=flat,
            margin=most_outside,
            indefinite=last.negative,
            complete=complete,
            products=last.products + taken,
            memory=Memory(None, crawled, steady, (accuracy, cancelled)),
        )

    def _solved(self, solve: Solve, state: Iterate, unit: Array) -> Array:
        """`unit` took the right-hand side to unit length; its square may overflow."""
        roundoff, value = vec.roundoff(self.params), jnp.abs(solve.value) * unit * unit
        hidden = state.square / (_HIDDEN_SHARE * jnp.minimum(state.lowest, 1))
        small = (hidden <= solve.negligible * unit * unit) & (state.square <= solve.shrink**2)
        small |= hidden <= roundoff**_FORCING_DIGITS * state.gain
        deep = state.square <= max(2 * roundoff, _DEEPEST) ** 2 * value
        return small & (deep | (state.gain > rounding.most_of_value(self.params, value)))
