"""FastCubic (Agarwal, Allen-Zhu, Bullins, Hazan and Ma, 2016), deterministic or on a finite sum.

Each step minimises m(h) = gᵀh + ½hᵀHh + (ρ/6)‖h‖³, by a search for the λ at which
v = −(H + λI)⁻¹g has ρ‖v‖ = 2λ. If λ reaches −λ_min first, the step is along the least eigenvector.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from experiments.comparison.method import State, Task, cubic_model
from gose_jax.core import cost, directions, vec
from gose_jax.curvature.products import Products

_STOP = 2.4e6  # the c of the authors' proof
_SOLVE_TOLERANCE, _SOLVE_PRODUCTS = 1e-4, 1000  # theirs, about 10⁻⁴B⁻²⁰, is beyond any float
_MATCH = 0.02  # within which ρ‖v‖ counts as 2λ
_ROUNDS_PER_LOG = 3.5  # a round takes a quarter off λ + λ_min
_BISECTIONS = 40
_POWER_STEPS_PER_LOG = 2  # from the last round's vector


def _solve(product: Callable[[Array], Array], lam: Array, b: Array) -> tuple[Array, Array]:
    """(H + λI)⁻¹b by conjugate gradients, which no accelerated gradient method beats."""

    def iterate(old: tuple[Array, ...]) -> tuple[Array, ...]:
        products, z, r, p = old
        image = product(p) + lam * p
        length = r @ r / (p @ image)
        new = r - length * image
        return products + 1, z + length * p, new, new + new @ new / (r @ r) * p

    def going(state: tuple[Array, ...]) -> Array:
        return (vec.norm(state[2]) > _SOLVE_TOLERANCE * vec.norm(b)) & (state[0] < _SOLVE_PRODUCTS)

    first: tuple[Array, ...] = (jnp.int32(0), 0 * b, b, b)
    products, z, *_ = lax.while_loop(going, iterate, first)
    return z, products


class _Search(NamedTuple):
    rounds: Array
    lam: Array
    low: Array  # a λ that is too small; negative until one is known
    high: Array  # one that is too large
    v: Array
    w: Array  # the top eigenvector of (H + λI)⁻¹
    hard: Array  # whether λ has reached −λ_min
    done: Array
    products: Array


class FastCubic(NamedTuple):
    """A step is one cubic subproblem. It counts as a search if it looked for an eigenvector."""

    task: Task

    def init(self, x0: Array, key: Array) -> State:
        return State.start(x0, key)

    def step(self, state: State, live: Array) -> State:
        (land, eps, _), (state, key) = self.task, state.split()
        objective, rho = land.objective, land.rho
        grad, product = (
            objective.evaluate(state.params).grad,
            Products().at(objective, state.params),
        )
        kappa = jnp.sqrt(900 / (eps * rho))
        bound = land.L + jnp.sqrt(rho * vec.norm(grad)) + 1 / kappa
        power_steps = math.ceil(_POWER_STEPS_PER_LOG * math.log(grad.size + 1))

        def one_round(old: _Search) -> _Search:
            v, products = _solve(product, old.lam, -grad)
            gap = rho * vec.norm(v) - 2 * old.lam
            matched = jnp.abs(gap) <= 2 * _MATCH * old.lam
            low, high = jnp.where(gap > 0, old.lam, old.low), jnp.where(gap > 0, old.high, old.lam)
            lowering = (low < 0) & ~matched

            def power_step(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                image, more = _solve(product, old.lam, carry[0])
                return vec.unit(image), carry[0] @ image, carry[2] + more

            first = old.w, 1 / bound, products
            w, top, products = lax.fori_loop(
                0, jnp.where(lowering, power_steps, 0), power_step, first
            )
            distance = 1 / (2 * (top - 1 / (60 * bound)))
            hard = lowering & (distance <= 1 / (2 * kappa))
            lam = jnp.where(lowering, jnp.maximum(old.lam - distance / 2, 0), (low + high) / 2)
            lam = jnp.where(matched | hard, old.lam, lam)
            done = matched | hard
            return _Search(
                old.rounds + 1, lam, low, high, v, w, hard, done, old.products + products
            )

        def going(search: _Search) -> Array:
            most = _ROUNDS_PER_LOG * jnp.log(3 * bound * kappa) + _BISECTIONS * (search.low >= 0)
            return ~search.done & (search.rounds < most)

        start, none = directions.random_unit(key, grad), jnp.int32(0)
        first = _Search(
            none, 2 * bound, -bound, 2 * bound, 0 * grad, start, live & False, ~live, none
        )
        last = lax.while_loop(going, one_round, first)
        along_w = last.lam / (2 * rho) * jnp.where(grad @ last.w > 0, -last.w, last.w)
        by_v, by_w = (cubic_model(grad, product, rho, h) for h in (last.v, along_w))
        escapes = last.hard & (by_w < by_v)
        spent = Products().price(objective, last.products + 2) + cost(grads=objective.size)
        return state._replace(
            params=state.params + jnp.where(escapes, along_w, last.v),
            stopped=jnp.where(escapes, by_w, by_v) > -(eps**1.5) / (_STOP * rho**0.5),
        ).charge(spent + cost(searches=jnp.any(last.w != start), escapes=escapes))
