"""Hessians that are only JAX's convention.

At `abs(0j)`, or where `maximum` or `where` changes branch, JAX picks a second derivative, zero or
NaN, even if the whole loss is smooth there. A few bits away it is the true one. So where a product
jumps over that distance, a certificate must hold beside the point too, on either side.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gose_jax.compile.staging import inspected
from gose_jax.compile.tracing import operations
from gose_jax.core import Counts, Status, Tree, cost, directions, lanes, vec, xp
from gose_jax.curvature.finder import Finding
from gose_jax.curvature.products import Products

# Any other operation on real numbers may have a kink, unless those inside it are all in sight.
_SMOOTH = frozenset(
    """
    add add_any sub mul div neg square sqrt rsqrt cbrt pow integer_pow exp exp2 expm1 log log1p
    logistic sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf erfc erf_inv lgamma
    digamma real imag conj complex fft dot_general conv_general_dilated cholesky triangular_solve
    reduce_sum reduce_prod reduce_window_sum cumsum cumprod cumlogsumexp psum
    broadcast_in_dim reshape transpose squeeze slice dynamic_slice dynamic_update_slice gather
    scatter scatter-add concatenate stack unstack split tile pad rev select_n copy stop_gradient
    convert_element_type device_put sharding_constraint reshard name debug_callback
    """.split()  # noqa: SIM905
)
_ULPS = 256  # of the nudge: enough that equal entries part
_MODERATE_DIGITS = 0.25  # of a move over which a second derivative keeps half of its own
_JUMP = 8  # times the change over a second nudge, which is smooth change and rounding


@inspected
def has_branches(objective: Any, products: Products, params: Tree) -> bool:
    """Whether the loss decides on real numbers; indexing and fixed masks decide on integers."""

    def real(variables: list[Any]) -> bool:
        return any(
            jnp.issubdtype(x.aval.dtype, jnp.inexact) for x in variables if hasattr(x.aval, "dtype")
        )

    def decides(op: Any) -> bool:
        discrete = bool(op.outvars) and not real(op.outvars)
        in_sight = any(hasattr(x, "eqns") for x in jax.tree.leaves(list(op.params.values())))
        smooth = in_sight or (op.primitive.name in _SMOOTH and not discrete)
        return real(op.invars) and not smooth

    found = operations(lambda x: objective.average(lambda loss: loss(x)), params)
    return products.mode != "differences" and any(map(decides, found))


def search_around(
    search: Callable[[Tree, Array], Finding],
    objective: Any,
    products: Products | None,
    params: Tree,
    blank: Finding,
    live: Array,
) -> Finding:
    """`search(place, live)` at `params` and, while it certifies or is not finite, on each side.

    `products` show on which sides that is needed. With None, both are searched.
    """
    sides, spent = xp.ones(2, bool), cost()
    if products is not None:
        sides, spent = lanes.when(
            live, lambda *_: _jumps(objective, products, params), (sides, spent)
        )

    def on_side(carry: tuple[Array, Finding], live: Array) -> tuple[Array, Finding]:
        done, old = carry
        side = xp.take(np.array([0, 1, -1], np.float32), done, mode="clip")
        new = search(objective.box.project(_nudged(params, side)), live)
        # Beside the point may lie outside the loss's domain, or show nothing.
        outside = (done > 0) & (new.status == Status.NON_FINITE)
        outside |= (old.status == Status.NON_FINITE) & (new.status == Status.INCONCLUSIVE)
        status, curvature = vec.select(outside, *((x.status, x.curvature) for x in (old, new)))
        # The curvature may be on this side alone.
        backward = vec.dot(new.direction, vec.scale(side, directions.fixed_spread(params))) < 0
        direction = vec.scale(xp.where(backward & (not objective.box), -1, 1), new.direction)
        new = new._replace(
            status=status, direction=direction, curvature=curvature, cost=old.cost + new.cost
        )
        following = xp.where((done == 0) & sides[0], 1, xp.where((done < 2) & sides[1], 2, 3))
        return vec.select(live, (xp.int32(following), new), carry)

    def going(carry: tuple[Array, Finding]) -> Array:
        done, found = carry
        undecided = (found.status == Status.CERTIFIED) | (found.status == Status.NON_FINITE)
        return live & ((done == 0) | ((done < 3) & undecided))

    return lanes.repeat(going, on_side, (xp.int32(0), blank._replace(cost=spent)))[1]


def _nudged(params: Tree, times: Any) -> Tree:
    def nudge(x: Array, ulp: Array, spread: Array) -> Array:
        least = float(xp.finfo(x.dtype).tiny) ** (1 / 4)  # a zero's; its cube must not underflow
        slant = 1 + 0.5j if jnp.iscomplexobj(x) else 1
        ulps = min(_ULPS, float(xp.finfo(x.dtype).eps) ** -0.5)
        return (x + times * slant * spread * xp.maximum(ulps * ulp, least)).astype(x.dtype)

    return jax.tree.map(nudge, params, vec.ulps(params), directions.fixed_spread(params))


def _jumps(objective: Any, products: Products, params: Tree) -> tuple[Array, Counts]:
    """Whether the product jumps, on each of the two sides."""
    v, roundoff = directions.fixed_spread(params, 2), vec.roundoff(params)

    def product(i: Array) -> Tree:
        moderate = vec.add_scaled(params, xp.sign(i) * roundoff**_MODERATE_DIGITS, v)
        place = vec.select(abs(i) < 3, _nudged(params, i), moderate)
        return products.at(objective, objective.box.project(place))(v)

    def measures(images: Array) -> Array:
        """Of one leaf, for each side: the largest of each quantity below."""
        here, near, far, beyond = images[:1], images[1:3], images[3:5], images[5:]
        jump, drift = abs(near - here), abs(far - near)
        appears = (here == 0) & (jump > _JUMP * drift)
        drift += _ULPS * roundoff * abs(here)
        rows = xp.stack([jump, drift, appears, abs(beyond - here)])
        return xp.max(rows, axis=tuple(range(2, rows.ndim)), initial=0)

    places = np.array([0, 1, -1, 2, -2, 3, -3], vec.real_dtype(params))
    leaves = jax.tree.leaves(lanes.stacked(product, places, params))
    jump, drift, appears, beyond = xp.max(xp.stack([measures(x) for x in leaves]), axis=0)
    # Just beside zero, sin(x)/x cancels. Farther out it bears the convention out.
    found = ((jump > _JUMP * drift) | (appears > 0)) & ~(_JUMP * beyond < jump)
    return found | ~xp.isfinite(jump), products.price(objective, 1) * places.size
