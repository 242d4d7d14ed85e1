"""What every curvature finder is asked, and what it answers.

The contract is the paper's ApproxNC. `SADDLE` comes with a unit v for which vᵀHv ≤ −eps_h/2.
`CERTIFIED` says λ_min ≥ −eps_h, and is wrong with chance at most `delta`. Anything else is
`INCONCLUSIVE`, or `NON_FINITE`.

Every finder certifies by one argument. A random start overlaps any eigenvector by at least
`least_overlap`. The iteration would have kept or grown a component of curvature below −eps_h. So
once what is left of the start is smaller than that, there is no such component.
"""

import abc
import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from gose_jax.core import Counts, Scalar, Status, Tree, checks, cost, first_of, vec
from gose_jax.curvature.products import Products

# Finders aim for a direction below −AIM·eps_h, so that it is still below −eps_h/2 after rounding.
AIM = 0.625
# Past this growth the fastest eigenvector is all that is left, so going on would show nothing new.
SATURATED = 1e8


class Query(NamedTuple):
    eps_h: Array
    delta: Array
    key: Array
    budget: Array  # of Hessian products, besides the finder's own limit; zero in an idle lane


class Finding(NamedTuple):
    status: Array
    direction: Tree  # unit
    curvature: Array  # the lowest seen; at a saddle, that of `direction`
    cost: Counts
    chunks: Array | None = None  # of an expectation: the sample that showed the direction


class Finder(abc.ABC):
    """Subclasses are frozen dataclasses, so that equal finders share a compilation."""

    settings: ClassVar[tuple[str, ...]]

    @abc.abstractmethod
    def search(self, objective: Any, params: Tree, query: Query) -> Finding: ...

    def search_samples(self, objective: Any, params: Tree, query: Query) -> Finding:
        """The search on an expectation, if a finder has one apart from that on an exact loss."""
        return self.search(objective, params, query)


@dataclasses.dataclass(frozen=True)
class PowerFinder(Finder):
    """A finder of the power method's kind, whose step depends on a bound L on the Hessian."""

    L: float | None
    max_products: int
    products: Products

    @classmethod
    def checked(cls, L: float | None, max_products: int, products: Products) -> Finder:
        checks.whole("max_products", max_products)
        return cls(checks.constant("L", L), int(max_products), products)


def nothing_found(params: Tree) -> Finding:
    unseen, nowhere = (
        jnp.full((), jnp.inf, vec.real_dtype(params)),
        vec.zeros_like(vec.widen(params)),
    )
    return Finding(jnp.int32(Status.INCONCLUSIVE), nowhere, unseen, cost())


def least_overlap(delta: Scalar, like: Tree) -> Array:
    """A random unit vector overlaps a fixed one by less than this with chance below `delta`."""
    return delta * math.sqrt(math.pi / (2 * vec.dimension(like)))


def proves_saddle(curvature: Array, error: Scalar, eps_h: Scalar) -> Array:
    return curvature + error <= -eps_h / 2


def verdict(
    *, finite: Array, certified: Array, curvature: Array, error: Scalar, eps_h: Scalar
) -> Array:
    """The status of a search whose curvatures are known to within `error`."""
    return first_of(
        (~finite | jnp.isnan(curvature), Status.NON_FINITE),
        (proves_saddle(curvature, error, eps_h), Status.SADDLE),
        (certified, Status.CERTIFIED),
        otherwise=Status.INCONCLUSIVE,
    )
