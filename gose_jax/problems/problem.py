"""The two shapes that a test problem comes in."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from gose_jax.core import Tree


@dataclasses.dataclass(frozen=True, kw_only=True)
class Problem:
    """Minimise `fun(x, *args)` from `x0`. `minimum` is the least value, where it is known."""

    name: str
    fun: Callable[..., Array]
    x0: Array
    args: tuple[Any, ...] = ()
    minimum: float | None = None

    def jittered(self, key: Array, scale: float = 1e-3) -> Array:
        """`x0` plus Gaussian noise: off the saddle, so that any optimiser reaches a minimum."""
        return self.x0 + scale * jax.random.normal(key, self.x0.shape, self.x0.dtype)


@dataclasses.dataclass(frozen=True, kw_only=True)
class SampledProblem(Problem):
    """A mean of `loss(x, batch)` over `data`, or over `sample(key, size)`; `fun` is that mean."""

    loss: Callable[[Array, Tree], Array]
    sample: Callable[[Array, int], Tree]
    data: Tree = None
