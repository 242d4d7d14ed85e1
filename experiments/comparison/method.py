"""What every comparison method is given, what it keeps, and the moves that several share.

A method is a pytree with a pure `init(x0, key)` and `step(state, live)`. Tolerances are its leaves,
so one compilation serves every `eps`. In a `vmap` lane that is not `live`, a step skips its long
loops, and the caller discards what it returns.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gose_jax.core import Counts, Scalar, Tree, cost, directions, vec
from gose_jax.curvature.finder import Finder, Finding, Query
from gose_jax.escape import downhill
from gose_jax.objective.base import Point
from gose_jax.objective.rows import Sample
from gose_jax.switch import NO_LIMIT

DELTA = 1e-4  # the chance of failure that each method is allowed: GOSE's default


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Landscape:
    """A problem, with the constants that the theorems assume to be known."""

    objective: Any  # a Function, FiniteSum or Expectation: all that a method may call
    exact: Callable[[Array], Array]  # the mean loss in closed form, for the judge alone
    start: Callable[[Array], Array]  # from a key
    L: float
    rho: float
    gap: float  # Δ, a bound on f(x0) − min f
    variance: float = 0.0


class Task(NamedTuple):
    landscape: Landscape
    eps: Scalar
    eps_h: Scalar


class State(NamedTuple):
    params: Array
    counts: Counts
    stopped: Array  # by the method's own rule
    key: Array
    memory: Tree

    @classmethod
    def start(cls, x0: Array, key: Array, memory: Tree = None) -> "State":
        return cls(x0, cost(), jnp.array(False), key, memory)

    def charge(self, spent: Counts) -> "State":
        return self._replace(counts=self.counts + spent)

    def split(self) -> tuple["State", Array]:
        """The state, and a key that it will never give again."""
        kept, given = jax.random.split(self.key)
        return self._replace(key=kept), given


def in_ball(key: Array, radius: Scalar, like: Array) -> Array:
    """A uniform draw: the first d coordinates of one from the sphere in d + 2 dimensions."""
    return radius * directions.random_unit(key, jnp.zeros(like.size + 2, like.dtype))[:-2]


def search(
    finder: Finder, objective: Any, eps_h: Scalar, state: State, live: Array
) -> tuple[State, Finding]:
    """One curvature search at the state's point, paid for."""
    state, key = state.split()
    budget = jnp.where(live, NO_LIMIT, 0)
    query = Query(jnp.asarray(eps_h, float), jnp.asarray(DELTA, float), key, budget)
    finding = finder.search(objective, state.params, query)
    return state.charge(finding.cost + cost(searches=1)), finding


def curvature_step(point: Point, finding: Finding, rho: float) -> Array:
    """The move of length |vᵀHv|/ρ along whichever of ±v does not go uphill."""
    return jnp.abs(finding.curvature) / rho * downhill(finding.direction, point.grad)


def cubic_model(grad: Array, product: Callable[[Array], Array], rho: float, h: Array) -> Array:
    return grad @ h + h @ product(h) / 2 + rho / 6 * vec.norm(h) ** 3


def fence_gradient(land: Landscape, offset: Array, radius: Scalar) -> Array:
    """Of L·max(0, ‖offset‖ − radius)², which keeps iterates where the loss is almost convex."""
    return 2 * land.L * jnp.maximum(vec.norm(offset) - radius, 0) * vec.unit(offset)


def fresh_rows(objective: Any, key: Array, rows: Scalar, at_once: int) -> Any:
    """The loss on a sample of at least so many rows, which need not be known when compiling."""
    chunks = jnp.maximum(jnp.ceil(rows / at_once), 1).astype(jnp.int32)
    return Sample(objective, key, chunks, at_once)
