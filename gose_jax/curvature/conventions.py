"""Hessians that are only JAX's convention.

At `abs(0j)`, or where `maximum` or `where` changes branch, JAX picks a second derivative, usually
zero, even if the whole loss is smooth there. A few bits away it is the true one. So where a product
jumps over that distance, a certificate must hold beside the point too, on either side.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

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


def _branches(objective: Any, params: Tree) -> bool:
    """Whether the loss chooses between real numbers; indexing chooses between integers."""
    return any(
        op.primitive.name in _BRANCHING
        and any(jnp.issubdtype(x.aval.dtype, jnp.inexact) for x in op.outvars)
        for op in operations(lambda x: objective.average(lambda loss: loss(x)), params)
    )


def _nudged(params: Tree, times: Any) -> Tree:
    def nudge(x: Array, ulp: Array, spread: Array) -> Array:
        least = float(jnp.finfo(x.dtype).tiny) ** (1 / 3)  # a zero's; its square must not underflow
        slant = 1 + 0.5j if jnp.iscomplexobj(x) else 1
        ulps = min(_ULPS, float(jnp.finfo(x.dtype).eps) ** -0.5)
        return (x + times * slant * spread * jnp.maximum(ulps * ulp, least)).astype(x.dtype)

    return jax.tree.map(nudge, params, vec.ulps(params), vec.fixed_spread(params))


def _jumps(objective: Any, products: Products, params: Tree) -> tuple[Array, Counts]:
    """Whether the product jumps, on each of the two sides."""
    v = vec.fixed_spread(params, 2)

    def product(i: Array) -> Tree:
        move = jnp.sign(i) * vec.roundoff(params) ** _MODERATE_DIGITS
        place = vec.select(jnp.abs(i) < 3, _nudged(params, i), vec.add_scaled(params, move, v))
        return products.at(objective, objective.box.project(place))(v)

    def appears(here: Array, jump: Array, drift: Array) -> Array:
        return jnp.where((here == 0) & (jnp.abs(jump) > _JUMP * jnp.abs(drift)), 1.0, 0)

    def on_side(side: Array) -> Array:
        here, near, far, beyond = (
            jax.tree.map(lambda x, i=i: x[3 + side * i], images) for i in range(4)
        )
        jump, drift = vec.subtract(near, here), vec.subtract(far, near)
        rounding = _ULPS * vec.roundoff(params) * vec.largest(here)
        found = vec.largest(jump) > _JUMP * (vec.largest(drift) + rounding)
        found |= vec.largest(jax.tree.map(appears, here, jump, drift)) > 0
        # Just beside zero, sin(x)/x cancels. Farther out it bears the convention out.
        return found & ~(vec.largest(vec.subtract(beyond, here)) * _JUMP < vec.largest(jump))

    places = jnp.arange(-3.0, 4.0)
    images = lax.map(product, places)
    return lax.map(on_side, jnp.array([1, -1])), products.price(objective, 1) * places.size


class _Looks(NamedTuple):
    side: Array  # of the next: 0 for the point itself, then ±1
    suspects: Array  # the sides that are still to be searched
    found: Finding
    proven: Array


def search_around(
    search: Callable[[Tree, Array], tuple[Finding, Array]],
    objective: Any,
    products: Products,
    params: Tree,
) -> tuple[Finding, Array]:
    """`search(params, live)` and, if that certifies a suspect Hessian, `search` beside it."""
    if products.mode == "differences" or not _branches(objective, params):
        return search(params, jnp.array(True))

    def look(old: _Looks, live: Array) -> _Looks:
        beside = objective.box.project(_nudged(params, old.side))
        found, proven = search(vec.select(old.side == 0, params, beside), live)
        certified = found.status == Status.CERTIFIED
        suspects, spent = lanes.when(
            live & certified & (old.side == 0),
            lambda *_: _jumps(objective, products, params),
            (old.suspects & certified & jnp.stack([no, old.side > 0]), cost()),
        )
        found = found._replace(cost=old.found.cost + found.cost + spent)
        side = jnp.where(suspects[0], 1, -1).astype(jnp.int32)
        return vec.select(live, _Looks(side, suspects, found, proven), old)

    search = jax.jit(search)  # traced once, for both its shapes and the loop
    no = jnp.array(False)
    blank = jax.tree.map(lambda s: lax.full_like(s, 0), jax.eval_shape(search, params, no))
    first = _Looks(jnp.int32(0), jnp.ones(2, bool), *blank)
    return lanes.repeat(lambda looks: looks.suspects.any(), look, first)[2:]
