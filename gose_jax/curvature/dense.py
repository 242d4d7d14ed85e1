"""The whole Hessian of a small problem, and the exact verdict that it gives."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gose_jax.core import Status, Tree, first_of, lanes, vec
from gose_jax.curvature.finder import AIM, Finder, Finding, Query, nothing_found
from gose_jax.curvature.lanczos import Lanczos, lanczos
from gose_jax.curvature.products import Product, Products

# Up to this size, d products are no more than a Lanczos search takes.
_UP_TO = 50
AFFORDABLE = 512  # up to here, the whole Hessian is the way out when an iteration crawls
_PATIENCE = 4  # products for each variable, after which Lanczos is crawling
_RUIZ_ROUNDS = 8  # each halves the imbalance, in digits; a definite matrix needs none
_SAFETY = 4  # on the measured error, which one probe can underestimate
_FLAT_DIGITS = 0.75  # a balanced eigenvalue that has lost this share of the digits is a zero


def is_small(params: Tree, up_to: int = _UP_TO) -> bool:
    return vec.can_flatten(params, up_to)


def flatten_real(tree: Tree, like: Tree) -> tuple[Array, Any]:
    """`vec.flatten` of a real number for each entry of `like`; a complex one gets it twice."""
    return vec.flatten(
        jax.tree.map(lambda s, x: lax.complex(s, s) if jnp.iscomplexobj(x) else s, tree, like)
    )


class Hessian(NamedTuple):
    matrix: Array
    probe: Array
    error: Array  # of the product with `probe`, as its terms and the matrix show it

    @classmethod
    def of(cls, product: Product, params: Tree) -> "Hessian":
        """From `Products.with_magnitudes`. Takes d + 1 products, in turn to save memory."""
        flat, unflatten = vec.flatten(params)
        index, signs = jnp.arange(flat.size), vec.fixed_signs(flat)

        def column(diagonal: Array, i: Array) -> tuple[Array, tuple[Array, ...]]:
            probe = signs * jnp.where(diagonal == 0, 1, lax.rsqrt(jnp.abs(diagonal)))
            v = jnp.where(i < flat.size, index == i, probe / 3)  # a third rounds in any format
            image, sizes = product(unflatten(v))
            image, sizes = vec.flatten(image)[0], flatten_real(sizes, params)[0]
            return jnp.where(index == i, image, diagonal), (v, image, sizes)

        _, (vectors, images, sizes) = lanes.scan(
            column, jnp.zeros_like(flat), jnp.arange(flat.size + 1)
        )
        matrix = images[:-1] / 2 + images[:-1].T / 2
        gap = jnp.abs(images[-1] - matrix @ vectors[-1])
        return cls(matrix, vectors[-1], jnp.maximum(gap, vec.roundoff(params) / 2 * sizes[-1]))

    def balanced_error(self, scales: Array, ulp: Array) -> Array:
        """Of an eigenvalue of the balanced matrix, whose norm has this `ulp`."""
        measured = jnp.max(jnp.abs(scales * self.error))
        measured = vec.ratio(measured, jnp.max(jnp.abs(self.probe / scales)))
        return _SAFETY * jnp.fmax(measured, ulp / 2)


def balance(matrix: Array) -> Array:
    """D such that each row of D·matrix·D that is not zero has a largest entry of about 1."""

    def inverse_root(x: Array) -> Array:
        return jnp.where(x == 0, 1, lax.rsqrt(jnp.abs(x)))

    def ruiz(_: Array, scales: Array) -> Array:
        return scales * inverse_root(jnp.max(jnp.abs(scales[:, None] * matrix * scales), axis=1))

    return lanes.fori_loop(0, _RUIZ_ROUNDS, ruiz, inverse_root(jnp.diagonal(matrix)))


@dataclasses.dataclass(frozen=True)
class DenseIfSmall(Finder):
    """The solvers' default. `mixes` leaves by all ways down at once, not by the steepest."""

    large: Finder
    mixes: bool = True

    settings: ClassVar = Lanczos.settings
    products: ClassVar = Products()

    def search_samples(self, objective: Any, params: Tree, query: Query) -> Finding:
        return self.large.search_samples(objective, params, query)

    def resolution(self, params: Tree) -> float:
        exact = 2 * _SAFETY * vec.dimension(params) * vec.roundoff(params)
        return exact if is_small(params) else self.large.resolution(params)

    def search(self, objective: Any, params: Tree, query: Query) -> Finding:
        if not is_small(params):
            return self.large.search(objective, params, query)
        return self.search_entrywise(objective, params, query, vec.filled(query.eps_h, params))[0]

    def search_entrywise(
        self, objective: Any, params: Tree, query: Query, shifts: Tree
    ) -> tuple[Finding, Array]:
        if is_small(params):
            return self._search_whole(objective, params, query, shifts)
        if not is_small(params, AFFORDABLE):
            return self.large.search_entrywise(objective, params, query, shifts)
        brief = query._replace(budget=jnp.minimum(query.budget, _PATIENCE * vec.dimension(params)))
        first = self.large.search_entrywise(objective, params, brief, shifts)

        def whole(*_: object) -> tuple[Finding, Array]:
            found, proven = self._search_whole(objective, params, query, shifts)
            return found._replace(cost=found.cost + first[0].cost), proven

        return lanes.when(
            (first[0].status == Status.INCONCLUSIVE) & (query.budget > 0), whole, first
        )

    def _search_whole(
        self, objective: Any, params: Tree, query: Query, shifts: Tree
    ) -> tuple[Finding, Array]:
        hessian = Hessian.of(self.products.with_magnitudes(objective, params), params)
        shifts, unflatten = flatten_real(shifts, params)
        if objective.box.held is not None:  # above every eigenvalue, so that they count for nothing
            held, _ = flatten_real(
                vec.cast_like(objective.box.held, vec.magnitudes(params)), params
            )
            above = 2 * shifts.size * (jnp.max(jnp.abs(hessian.matrix)) + jnp.max(shifts))
            hessian = hessian._replace(matrix=hessian.matrix + jnp.diag(held * above))
        found, flat = self._judge(hessian, shifts, query.key, vec.roundoff(params))
        spent = self.products.price(objective, shifts.size + 1)
        found = found._replace(direction=unflatten(found.direction), cost=spent)
        status = first_of((query.budget > 0, found.status), otherwise=Status.INCONCLUSIVE)
        level = jnp.maximum(jnp.max(shifts), jnp.minimum(found.curvature, query.eps_h))
        return found._replace(status=status), jnp.where(flat, level, 0)

    def _judge(
        self, hessian: Hessian, shifts: Array, key: Array, roundoff: float
    ) -> tuple[Finding, Array]:
        """The finding, and whether the Hessian falls short of definite beyond rounding."""
        finite = jnp.isfinite(hessian.matrix).all()
        matrix = jnp.where(finite, hessian.matrix, 0)
        scales = balance(jnp.abs(matrix) + jnp.diag(shifts))
        margins = scales * shifts * scales
        shifted = scales[:, None] * matrix * scales + jnp.diag(AIM * margins)
        values, vectors = jnp.linalg.eigh(shifted, symmetrize_input=False)
        error = hessian.balanced_error(scales, roundoff * jnp.max(jnp.abs(values)))

        # Signs that follow no pattern, and differ from key to key; a full draw compiles slowly.
        weights = vec.fixed_signs(
            values, jnp.sum(jax.random.key_data(key) * jnp.uint32(0x85EBCA6B))
        )
        steepest = jnp.arange(values.size) == 0
        weights *= jnp.where(self.mixes & (values[0] < 0), jnp.maximum(-values, 0), steepest)
        weights = vec.direction_of(weights)
        balanced = vectors @ weights
        energy, margin = values @ weights**2, margins @ balanced**2
        status = first_of(
            (~finite, Status.NON_FINITE),
            (values[0] >= error, Status.CERTIFIED),
            (energy + error <= (AIM - 1 / 2) * margin, Status.SADDLE),
            (values[0] + (1 - AIM) * jnp.min(margins) >= error, Status.CERTIFIED),
            otherwise=Status.INCONCLUSIVE,
        )

        # On a badly scaled matrix only the largest eigenvalues are accurate, so invert it.
        root = scales[:, None] * vectors * lax.rsqrt(jnp.maximum(values, error))
        size, longest = jnp.max(jnp.abs(matrix)), jnp.max(jnp.abs(root))
        inverts = (values[0] > error) & (size > jnp.min(shifts))
        root /= longest
        second = jnp.where(inverts, -root @ root.T, matrix)
        spectrum, basis = jnp.linalg.eigh(second, symmetrize_input=False)
        least = spectrum[0]
        by_inverse = -1 / least / longest / longest - AIM * shifts @ basis[:, 0] ** 2
        direction = vec.direction_of(scales * balanced)
        resolved = jnp.abs(least) > size * roundoff**_FLAT_DIGITS
        along = (energy - AIM * margin) / vec.norm(scales * balanced) ** 2
        curvature = jnp.where(inverts, by_inverse, jnp.where(resolved, least, along))
        if not self.mixes:
            proven = resolved & ~inverts & (least <= -AIM * jnp.max(shifts))
            direction = jnp.where(proven, basis[:, 0], direction)
        flat = energy - AIM * margin <= jnp.maximum(error, roundoff**_FLAT_DIGITS)
        return nothing_found(shifts)._replace(
            status=status, direction=direction, curvature=curvature
        ), flat


def default_finder(*, mixes: bool = True) -> Finder:
    return DenseIfSmall(lanczos(), mixes)
