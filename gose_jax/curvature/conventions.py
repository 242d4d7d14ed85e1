"""Hessians that are only JAX's convention.

At `abs(0j)`, or where `maximum` or `where` changes branch, JAX picks a second derivative, usually
zero, even if the whole loss is smooth there. A few bits away it is the true one. So where a product
jumps over that distance, a certificate must hold on the other side too.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from gose_jax.compile.tracing import operations
from gose_jax.core import Counts, Status, Tree, cost, lanes, vec
from gose_jax.curvature.finder import Finding
from gose_jax.curvature.products import Products

_BRANCHING = frozenset(
    {"abs", "clamp", "cond", "max", "min", "reduce_max", "reduce_min", "select_n", "sign", "sort"}
)
_ULPS = 256  # of the nudge: enough that equal entries part
_MODERATE_DIGITS = 0.25  # of a move over which a second derivative keeps half of its own
_JUMP = 8  # times the change over a second nudge, which is smooth change and rounding


def _nudged(params: Tree, times: Any) -> Tree:
    def nudge(x: Array, ulp: Array, spread: Array) -> Array:
        least = float(jnp.finfo(x.dtype).tiny) ** (1 / 3)  # a zero's; its square must not underflow
        slant = 1 + 0.5j if jnp.iscomplexobj(x) else 1
        ulps = min(_ULPS, float(jnp.finfo(x.dtype).eps) ** -0.5)
        return (x + times * slant * spread * jnp.maximum(ulps * ulp, least)).astype(x.dtype)

    return jax.tree.map(nudge, params, vec.ulps(params), vec.fixed_spread(params))


def _jumps(objective: Any, products: Products, params: Tree) -> tuple[Array, Counts]:
    v = vec.fixed_spread(params, 2)

    def product(i: Array) -> Tree:
        moderate = vec.add_scaled(params, vec.roundoff(params) ** _MODERATE_DIGITS, v)
        return products.at(
            objective, objective.box.project(vec.select(i < 3, _nudged(params, i), moderate))
        )(v)

    images = lax.map(product, jnp.arange(4.0))
    here, near, far, beyond = (jax.tree.map(lambda x, i=i: x[i], images) for i in range(4))
    jump, drift = vec.subtract(near, here), vec.subtract(far, near)
    rounding = _ULPS * vec.roundoff(params) * vec.largest(here)
    appears = jax.tree.map(
        lambda x, j, d: jnp.where((x == 0) & (jnp.abs(j) > _JUMP * jnp.abs(d)), 1.0, 0),
        here,
        jump,
        drift,
    )
    found = (vec.largest(jump) > _JUMP * (vec.largest(drift) + rounding)) | (
        vec.largest(appears) > 0
    )
    # Just beside zero, the formula for sin(x)/x cancels. Farther out it bears the convention out.
    found &= ~(vec.largest(vec.subtract(beyond, here)) * _JUMP < vec.largest(jump))
    return found, products.price(objective, 1) * 4


def search_around(
    search: Callable[[Tree, Array], tuple[Finding, Array]],
    objective: Any,
    products: Products,
    params: Tree,
) -> tuple[Finding, Array]:
    """`search(params, live)` and, if that certifies a suspect Hessian, `search` beside it."""
    names = (
        op.primitive.name
        for op in operations(lambda x: objective.average(lambda loss: loss(x)), params)
    )
    if products.mode == "differences" or _BRANCHING.isdisjoint(names):
        return search(params, jnp.array(True))

    def look(
        old: tuple[Array, Array, Finding, Array], live: Array
    ) -> tuple[Array, Array, Finding, Array]:
        number, _, before, _ = old
        found, proven = search(
            vec.select(number == 0, params, objective.box.project(_nudged(params, 1))), live
        )
        wanted = live & (number == 0) & (found.status == Status.CERTIFIED)
        again, spent = lanes.when(
            wanted, lambda *_: _jumps(objective, products, params), (no, cost())
        )
        found = found._replace(cost=before.cost + found.cost + spent)
        return vec.select(live, (number + 1, again, found, proven), old)

    search = jax.jit(search)  # traced once, for both its shapes and the loop
    no = jnp.array(False)
    blank = jax.tree.map(lambda s: lax.full_like(s, 0), jax.eval_shape(search, params, no))
    return lanes.repeat(lambda state: state[1], look, (jnp.int32(0), ~no, blank[0], blank[1]))[2:]
