"""Parameters as one real vector, for the code that is written as mathematics.

That code uses operators (`x + t * d`, `g @ d`) and the functions of `xp`. So the same
lines run on a NumPy array, on a flat JAX array, and on `Leaves`, which stay on their devices.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gose_jax.core import vectors as vec
from gose_jax.core import xp
from gose_jax.core.vectors import Tree

Vector = Any  # a flat array, or `Leaves`

FLAT_UP_TO = 512  # variables. In JAX a flat vector gathers sharded leaves, so it must be short.


def _leafwise(fun: Callable[..., Any], *args: Any) -> Any:
    """`fun` on each leaf of the `Leaves` among `args`. The others are scalars."""
    trees = [x.tree for x in args if isinstance(x, Leaves)]

    def on_leaf(*leaves: Array) -> Any:
        rest = iter(leaves)
        return fun(*(next(rest) if isinstance(x, Leaves) else x for x in args))

    return Leaves(jax.tree.map(on_leaf, *trees)) if trees else fun(*args)


def _method(fun: Callable[..., Any]) -> Any:
    return lambda *args: _leafwise(fun, *args)


def _reflected(fun: Callable[..., Any]) -> Any:
    return lambda self, other: _leafwise(fun, other, self)


class _LeafwiseNumpy:
    """The elementwise functions of `xp`."""

    def __getattr__(self, name: str) -> Any:
        return functools.partial(_leafwise, getattr(xp, name))


@jax.tree_util.register_pytree_node_class
class Leaves:
    """A pytree that acts as a vector."""

    __array_ufunc__ = None  # a NumPy scalar on the left then defers to us

    def __init__(self, tree: Tree) -> None:
        self.tree = tree

    def tree_flatten(self) -> tuple[tuple[Tree], None]:
        return (self.tree,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Tree]) -> "Leaves":
        return cls(*children)

    def __array_namespace__(self) -> Any:
        return _LeafwiseNumpy()

    __add__ = __radd__ = _method(operator.add)
    __mul__ = __rmul__ = _method(operator.mul)
    __and__ = __rand__ = _method(operator.and_)
    __or__ = __ror__ = _method(operator.or_)
    __sub__, __rsub__ = _method(operator.sub), _reflected(operator.sub)
    __truediv__, __rtruediv__ = _method(operator.truediv), _reflected(operator.truediv)
    __neg__, __abs__ = _method(operator.neg), _method(operator.abs)
    __pow__, __invert__ = _method(operator.pow), _method(operator.invert)
    __mod__ = _method(operator.mod)
    __lt__, __le__ = _method(operator.lt), _method(operator.le)
    __gt__, __ge__ = _method(operator.gt), _method(operator.ge)
    __eq__, __ne__ = _method(operator.eq), _method(operator.ne)

    def __matmul__(self, other: "Leaves") -> Array:
        return vec.dot(self.tree, other.tree)

    def max(self) -> Array:
        """Of entries that are not negative."""
        return vec.largest(self.tree)

    def min(self) -> Array:
        """Of entries that are positive."""
        return 1 / (1 / self).max()

    def any(self) -> Array:
        return self.max() > 0

    def all(self) -> Array:
        return ~(~self).any()

    @property
    def size(self) -> int:
        return vec.dimension(self.tree)

    @property
    def dtype(self) -> Any:
        return jnp.result_type(*jax.tree.leaves(self.tree))


class Space:
    """Between pytrees that are like `params`, and vectors. A complex number is two entries."""

    def __init__(self, params: Tree) -> None:
        self.params, self.dtype = params, vec.real_dtype(params)
        self.is_flat = vec.all_numpy(params) or vec.can_flatten(params, FLAT_UP_TO)

    def vector(self, tree: Tree) -> Vector:
        if self.is_flat:
            return vec.flatten(tree)[0]
        return Leaves(jax.tree.map(lambda x: x.astype(self.dtype), vec.real_parts(tree)))

    def tree(self, vector: Vector) -> Tree:
        """In float32 or better."""
        if self.is_flat:
            return self._unflatten(vector)
        return vec.from_real_parts(vector.tree, self.params)

    @functools.cached_property
    def _unflatten(self) -> Callable[[Vector], Tree]:
        return vec.flatten(self.params)[1]

    def by_entry(self, reals: Tree) -> Vector:
        """A real number or flag for each parameter, which both parts of a complex one get."""

        def spread(real: Array, like: Array) -> Array:
            real = vec.laid_out_like(xp.asarray(real), like.real)
            return vec.as_complex(real, real) if like.dtype.kind == "c" else real

        return self.vector(jax.tree.map(spread, reals, vec.widen(self.params)))

    def by_parameter(self, vector: Vector) -> Tree:
        """The way back, for sizes."""
        return vec.magnitudes(self.tree(vector))

    def flags(self, mask: Vector) -> Tree:
        """The way back, for flags."""
        ones = jax.tree.map(lambda x: x.astype(self.dtype), mask)
        return jax.tree.map(lambda x: x > 0, self.by_parameter(ones))
