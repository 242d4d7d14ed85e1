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

import jax
from jax import Array

from gose_jax.core import Counts, Scalar, Status, Tree, checks, cost, first_of, vec, xp
from gose_jax.curvature.products import Products

# Finders aim for a direction below −AIM·eps_h, so that it is still below −eps_h/2 after rounding.
AIM = 0.625
# Past this growth the fastest eigenvector is all that is left, so going on would show nothing new.
SATURATED = 1e8
# Where the spectrum reaches down to zero, a search costs the inverse root of its resolution.
_FAINTEST, _FAINTEST_ULPS = 1e-6, 2**10


class Query(NamedTuple):
    eps_h: Array
    delta: Array
    key: Array
    budget: Array  # of Hessian products, besides the finder's own limit; zero in an idle lane
    margins: Tree = None  # for each entry, at most `eps_h`. A finder on samples may ask for these.


class Guess(NamedTuple):
    """The whole Hessian of a point nearby. It serves if one product bears it out."""

    matrix: Array
    tolerance: Array  # of that product, on a unit diagonal; zero if there is no guess

    @classmethod
    def none(cls, like: Array) -> "Guess":
        return cls(xp.zeros((like.size, like.size), like.dtype), xp.zeros((), like.dtype))


class Rows(NamedTuple):
    """What the Newton steps before a search have learnt of the Hessian's rows."""

    sizes: Tree
    accuracy: Array  # of a scaled product, relative to its norm; zero if that is not known
    cancelled: Array  # the largest scaled term that such a product sums
    guess: Guess | None = None


class Finding(NamedTuple):
    status: Array
    direction: Tree  # unit
    curvature: Array  # the lowest seen; at a saddle, that of `direction`
    cost: Counts
    chunks: Array | None = None  # of an expectation: the sample that showed the direction
    along: Array | None = None  # the curvature of `direction`, if that is not `curvature`
    flat: Tree = None  # for each parameter, whether a direction of no curvature involves it


class Finder(abc.ABC):
    """Subclasses are frozen dataclasses, so that equal finders share a compilation."""

    settings: ClassVar[tuple[str, ...]]
    # Whether it is written on `xp` and `lanes`. Any other is compiled, a whole search at a time.
    runs_on_numpy: ClassVar[bool] = False

    @abc.abstractmethod
    def search(self, objective: Any, params: Tree, query: Query) -> Finding: ...

    def search_samples(self, objective: Any, params: Tree, query: Query) -> Finding:
        """The search on an expectation, if a finder has one apart from that on an exact loss."""
        return self.search(objective, params, query)

    def for_loss(self, objective: Any, params: Tree) -> "Finder":
        """This finder, with products that the loss has the derivatives for."""
        own = getattr(self, "products", None)
        if not isinstance(own, Products):
            return self
        return dataclasses.replace(self, products=own.if_available(objective, params))  # type: ignore[type-var]

    def hessian_products(self, objective: Any, params: Tree) -> Products:
        """How Newton steps take their products: as this finder does, if it says."""
        own = getattr(self, "products", None)
        return own if isinstance(own, Products) else Products().if_available(objective, params)

    def resolution(self, params: Tree) -> float:
        """The faintest curvature worth searching for, relative to the scaled Hessian."""
        return faintest_curvature(params)

    def search_entrywise(
        self, objective: Any, params: Tree, query: Query, shifts: Tree, rows: Rows | None = None
    ) -> tuple[Finding, Array]:
        """Is H + diag(`shifts`) positive semidefinite? Also returns the eps_h that this proves.

        It is `search`, in the coordinates in which all the shifts are equal. A finder that scales
        the Hessian itself may start from what is known of its `rows`.
        """
        most = vec.largest(shifts)
        least = most / vec.largest(jax.tree.map(lambda s: most / s, shifts))
        scales = jax.tree.map(lambda s: xp.sqrt(least / s).astype(s.dtype), shifts)
        origin = vec.cast_like(vec.divide(params, scales), params)

        def to_params(y: Tree) -> Tree:
            return vec.add_scaled(params, 1, vec.multiply(scales, vec.subtract(y, origin)))

        found = self.search(
            objective.composed(to_params, objective.box.divided(scales)),
            origin,
            query._replace(eps_h=least),
        )
        direction = vec.multiply(scales, found.direction)
        # Only at a saddle is the curvature that of the direction; elsewhere keep an upper bound.
        stretch = xp.where(found.curvature > 0, most / least, 1)
        stretch = xp.where(found.status == Status.SADDLE, vec.norm(direction) ** -2, stretch)
        curvature = found.curvature * stretch
        return found._replace(direction=vec.direction_of(direction), curvature=curvature), most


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


def faintest_curvature(params: Tree) -> float:
    return max(_FAINTEST, _FAINTEST_ULPS * vec.roundoff(params))


def nothing_found(params: Tree) -> Finding:
    unseen = xp.full((), xp.inf, vec.real_dtype(params))
    nowhere = vec.zeros_like(vec.widen(params))
    return Finding(xp.int32(Status.INCONCLUSIVE), nowhere, unseen, cost())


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
        (~finite | xp.isnan(curvature), Status.NON_FINITE),
        (proves_saddle(curvature, error, eps_h), Status.SADDLE),
        (certified, Status.CERTIFIED),
        otherwise=Status.INCONCLUSIVE,
    )
