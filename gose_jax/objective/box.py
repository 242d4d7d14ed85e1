"""Bounds on the parameters. Without any, each method returns its input and compiles to nothing."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gose_jax.core import Scalar, Tree, directions, vec, xp


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Box:
    """Each field is None, or has the parameters' structure and broadcasts leaf by leaf."""

    lower: Tree = None
    upper: Tree = None
    held: Tree = None  # during a search: the entries that Hessian products leave out

    def __bool__(self) -> bool:
        return self.lower is not None

    def _map(self, fun: Callable[..., Array], first: Tree, *more: Tree) -> Tree:
        """`fun(first, *more, lower, upper)` leaf by leaf; with no bounds, `first`."""
        return jax.tree.map(fun, first, *more, self.lower, self.upper) if self else first

    def contains(self, params: Tree) -> Scalar:
        """False too for bounds that cross or are NaN."""
        inside = self._map(lambda x, low, high: xp.all((low <= x.real) & (x.real <= high)), params)
        return xp.stack(jax.tree.leaves(inside)).all() if self else True

    def project(self, params: Tree) -> Tree:
        """The nearest point of the box. Unlike `jnp.clip`, it has the derivative 1 on a bound."""

        def clip(x: Array, low: Array, high: Array) -> Array:
            return x if x.dtype.kind == "c" else xp.where(x < low, low, xp.where(x > high, high, x))

        return self._map(clip, params)

    def just_inside(self, params: Tree) -> Tree:
        """Moved off the bounds by an ulp or, from zero, by a number whose cube is still a float."""

        def move(x: Array, low: Array, high: Array) -> Array:
            limits = xp.finfo(x.dtype)
            gap = xp.maximum(float(limits.eps) * abs(x), float(limits.tiny) ** (1 / 3))
            return (x + xp.where(x.real <= low, gap, xp.where(x.real >= high, -gap, 0))).astype(
                x.dtype
            )

        return self.project(self._map(move, params))

    def undo_rounding(self, params: Tree) -> Tree:
        """`project`, for a point that only rounding has put outside: its derivative is always 1."""
        if not self:
            return params
        inside = lax.stop_gradient(self.project(params))
        return jax.tree.map(lambda x, y: y + (x - lax.stop_gradient(x)), params, inside)

    def at_bound(self, params: Tree) -> Tree:
        def side(x: Array, low: Array, high: Array) -> Array:
            return xp.where(x.real <= low, -1, x.real >= high).astype(np.int32)

        return self._map(side, params) if self else None

    def inward(self, params: Tree, direction: Tree) -> Tree:
        """`direction`, without the entries that point out of the box."""

        def keep(v: Array, x: Array, low: Array, high: Array) -> Array:
            blocked = ((x.real <= low) & (v.real < 0)) | ((x.real >= high) & (v.real > 0))
            return xp.where(blocked, 0, v)

        return self._map(keep, direction, params)

    def free_gradient(self, params: Tree, grad: Tree) -> Tree:
        """The gradient, without the entries that push outward on a bound."""
        return vec.scale(-1, self.inward(params, vec.scale(-1, grad))) if self else grad

    def tamed(self, params: Tree, grad: Tree) -> Tree:
        """The gradient, finite wherever a bound takes it up. A root's slope at zero is infinite."""

        def tame(g: Array, free: Array, low: Array, high: Array) -> Array:
            steep = xp.where(xp.isnan(g), 0, xp.sign(g)) / xp.finfo(g.dtype).eps
            return xp.where(~xp.isfinite(g) & ((free == 0) | (low == high)), steep, g)

        return self._map(tame, grad, self.free_gradient(params, grad))

    def holding(self, params: Tree, grad: Tree, least_push: Tree = None) -> "Box":
        """Holds what is fixed, and what the gradient pushes outward by more than `least_push`."""
        if not self:
            return self

        def holds(g: Array, least: Array, x: Array, low: Array, high: Array) -> Array:
            pushed = ((x.real <= low) & (g.real > least)) | ((x.real >= high) & (-g.real > least))
            return pushed | (low == high)

        least_push = vec.zeros_like(vec.magnitudes(grad)) if least_push is None else least_push
        return dataclasses.replace(self, held=self._map(holds, grad, least_push, params))

    def mask(self, tree: Tree) -> Tree:
        """Zero where held."""
        if self.held is None:
            return tree
        return jax.tree.map(lambda x, held: xp.where(held, 0, x), tree, self.held)

    def random_unit(self, key: Array, like: Tree) -> Tree:
        return vec.unit(self.mask(directions.random_normal(key, like)))

    def divided(self, scales: Tree) -> "Box":
        """The box of the parameters divided by `scales`."""
        if not self:
            return self
        lower, upper = (vec.cast_like(vec.divide(b, scales), b) for b in (self.lower, self.upper))
        return Box(lower, upper, self.held)

    def around(self, params: Tree, offset: Tree) -> Tree:
        """The nearest point from which ±`offset` stays inside, if the box is that wide."""

        def centre(x: Array, v: Array, low: Array, high: Array) -> Array:
            room = abs(v).astype(low.dtype)
            return x if jnp.iscomplexobj(x) else xp.clip(x, low + room, high - room)

        return self._map(centre, params, offset)

    def narrowed(self, lengths: Tree, share: float) -> Tree:
        """`lengths`, cut to a share of the box's width."""
        return self._map(
            lambda r, low, high: xp.where(high > low, xp.minimum(r, share * (high - low)), r),
            lengths,
        )

    def on_bounds(self, params: Tree, sides: Tree) -> Tree:
        """`params`, moved onto the bounds that `sides` names as `at_bound` does."""

        def place(x: Array, side: Array, low: Any, high: Any) -> Array:
            return xp.where(side < 0, low, xp.where(side > 0, high, x))

        return self._map(place, params, sides)

    def projected_updates(self, params: Tree, updates: Tree) -> Tree:
        """Updates that end inside. p + (bound − p) can round outward, so it is rounded inward."""

        def cut(u: Array, x: Array, low: Array, high: Array) -> Array:
            if jnp.iscomplexobj(x):
                return u

            def end(u: Array) -> Array:
                return (x + u).astype(x.dtype)

            u = xp.where(end(u) < low, low - x, xp.where(end(u) > high, high - x, u)).astype(
                u.dtype
            )
            # The barrier keeps XLA from simplifying x + (bound − x) away.
            reached = end(lax.optimization_barrier(u))
            towards = xp.where(reached < low, xp.inf, -xp.inf).astype(u.dtype)
            return xp.where((reached < low) | (reached > high), xp.nextafter(u, towards), u)

        return self._map(cut, updates, params)


NO_BOUNDS = Box()
