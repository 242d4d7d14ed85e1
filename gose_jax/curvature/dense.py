"""The whole Hessian of a small problem, and the finder that decomposes it."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array

from gose_jax.compile.staging import staged
from gose_jax.core import Scalar, Space, Status, Tree, directions, first_of, lanes, vec, xp
from gose_jax.curvature.finder import AIM, Finder, Finding, Guess, Query, Rows
from gose_jax.curvature.products import Products
from gose_jax.objective import rounding
from gose_jax.objective.base import DETERMINISTIC, FINITE_SUM
from gose_jax.objective.exact import Exact
from gose_jax.objective.scaling import Measured, equilibrate_matrix

UP_TO = 50  # variables, for which d products are no more than a search takes
_FLAT_DIGITS = 0.75  # a scaled eigenvalue that has lost this share of the digits is a zero
WEAK_DIGITS = 0.5  # a row that is this share of the digits below the largest may be rounding
_INVOLVED = 1e-3  # a parameter's share of the flat directions, from which it is undetermined


def is_small(params: Tree) -> bool:
    return vec.can_flatten(params, UP_TO)


def decompose(matrix: Array) -> tuple[Array, Array]:
    return xp.linalg.eigh(matrix, symmetrize_input=False)


class Hessian(NamedTuple):
    matrix: Array
    probe: Array
    error: Array  # of the product with `probe`, as its terms and the matrix show it
    products: Array

    @classmethod
    def of(
        cls,
        product: Measured,
        basis: Array,
        roundoff: float,
        live: Scalar = True,
        together: bool = False,
        guess: Guess | None = None,
    ) -> "Hessian":
        """In the `basis`, from d + 1 products of flat vectors; or from one, with a good `guess`.

        They are taken in turn, to save memory; or the first d `together`, to save passes over data.
        """
        size, zeros = len(basis), xp.zeros_like(basis[0])
        known, tolerance = guess or Guess.none(zeros)

        def columns(*_: object) -> Array:
            return jax.vmap(lambda v: product(v)[0])(basis.T) @ basis

        def attempt(old: Hessian) -> Hessian:
            guesses = (old.products == 0) & (tolerance > 0)
            # Unequal weights, so that no change of a symmetric model cancels in the product.
            weights = xp.where(
                guesses, directions.fixed_spread(zeros), directions.fixed_signs(zeros)
            )

            def column(i: Array, old: tuple[Array, ...]) -> tuple[Array, ...]:
                diagonal = abs(old[0].diagonal())
                probe = weights / rounding.STRETCH / xp.sqrt(xp.where(diagonal > 0, diagonal, 1))
                v = vec.select(i < size, lanes.rows(basis.T, xp.minimum(i, size - 1), 1)[0], probe)
                image, terms = product(v)
                return lanes.with_row(old[0], i, image @ basis), v, image, terms

            rows = xp.where(guesses, known, 0)
            rows = lanes.when(~guesses, columns, rows) if together else rows
            first, blank = xp.int32(size * (guesses | together)), (rows, *[zeros] * 3)
            rows, probe, image, terms = lanes.fori_loop(first, xp.int32(size + 1), column, blank)
            matrix = rows / 2 + rows.T / 2
            error = xp.maximum(abs(image - matrix @ probe), roundoff / 2 * terms)
            products = xp.int32(old.products + 1 + size * ~guesses)
            return cls(xp.where(xp.isfinite(matrix), matrix, 0), probe, error, products)

        def going(so_far: Hessian) -> Array:
            allowed = tolerance / rounding.STRETCH * xp.sqrt(abs(known.diagonal()))
            refuted = (so_far.products == 1) & ~(so_far.error <= allowed).all()
            return live & ((so_far.products == 0) | refuted)

        return lanes.while_loop(going, attempt, cls(0 * known, zeros, zeros, xp.int32(0)))

    @classmethod
    def at(
        cls,
        objective: Exact,
        products: Products,
        params: Tree,
        live: Scalar = True,
        basis: Array | None = None,
        guess: Guess | None = None,
    ) -> "Hessian":
        x = vec.flatten(params)[0]
        axes = xp.diag(xp.ones_like(x)) if basis is None else basis
        form = staged(_hessian) if objective.setting == FINITE_SUM else _hessian  # for one pass
        return form(objective, products, params, axes, xp.asarray(live), guess or Guess.none(x))

    def row_sizes(self, x: Array) -> Array:
        """Equilibrated from the diagonal, with its weak entries raised.

        Those may be rounding. A saddle has many scalings, and one that starts from rounding makes
        the rows that are coupled to it seem stiff.
        """
        diagonal, squares = abs(xp.diagonal(self.matrix)), xp.maximum(x * x, 1)
        weak = vec.roundoff(x) ** WEAK_DIGITS * xp.max(diagonal * squares)
        return equilibrate_matrix(self.matrix, xp.maximum(diagonal, weak / squares))

    def scaled(self, scales: Array, free: Scalar = True, margins: Scalar = 0) -> Array:
        """Shifted by AIM times the scaled `margins`. Held entries stand apart, as ones."""
        diagonal = xp.where(free, AIM * margins + xp.zeros_like(scales), 1)
        return scales[:, None] * self.matrix * scales + diagonal * np.eye(scales.size, dtype=bool)

    def scaled_error(self, scales: Array, floor: Array) -> Array:
        """Of an eigenvalue of the scaled matrix; not finite if the matrix is not."""
        error, size = vec.peaks(scales * self.error, self.probe / scales)
        return xp.maximum(rounding.SAFETY * error / size, floor)


def _hessian(
    objective: Exact, products: Products, params: Tree, basis: Array, live: Array, guess: Guess
) -> Hessian:
    together = objective.setting == FINITE_SUM and products.mode == "forward"
    product = products.on_vectors(objective, params)
    return Hessian.of(product, basis, vec.roundoff(params), live, together, guess)


def free_entries(objective: Exact, params: Tree) -> Array:
    if objective.box.held is None:
        return xp.ones(vec.dimension(params), bool)
    space = Space(params)  # whose vector need not be flat, for a covariance
    return vec.flatten(space.tree(space.by_entry(objective.box.held)))[0] == 0


def verdict(lowest: Array, energy: Array, margin: Array, least: Array, error: Array) -> Array:
    """On a matrix shifted by AIM times its margins, of which `least` is the least.

    `lowest` is its lowest eigenvalue; `energy` and `margin` are those of a unit way down.
    """
    return first_of(
        (~xp.isfinite(error), Status.NON_FINITE),
        (lowest >= error, Status.CERTIFIED),
        (energy + error <= (AIM - 1 / 2) * margin, Status.SADDLE),
        (lowest + (1 - AIM) * least >= error, Status.CERTIFIED),
        otherwise=Status.INCONCLUSIVE,
    )


@dataclasses.dataclass(frozen=True)
class DenseFinder(Finder):
    """It needs no random start, so its verdict is as sure as the rounding that it measures."""

    products: Products = Products()
    steepest: bool = False  # whether to name the steepest way down, and not a mix of them all

    settings: ClassVar = (DETERMINISTIC, FINITE_SUM)
    runs_on_numpy: ClassVar = True

    def resolution(self, params: Tree) -> float:
        return rounding.SAFETY * vec.dimension(params) * rounding.of_curvature(params)

    def search(self, objective: Exact, params: Tree, query: Query) -> Finding:
        return self.search_entrywise(objective, params, query, vec.filled(query.eps_h, params))[0]

    def search_entrywise(
        self, objective: Exact, params: Tree, query: Query, shifts: Tree, rows: Rows | None = None
    ) -> tuple[Finding, Array]:
        space, free = Space(params), free_entries(objective, params)
        guess = rows.guess if rows else None
        hessian = Hessian.at(objective, self.products, params, query.budget > 0, guess=guess)
        raw = space.by_entry(shifts)
        sizes = (
            hessian.row_sizes(space.vector(params)) if rows is None else space.by_entry(rows.sizes)
        )
        # A row of zeros has no size but its margin's.
        sizes = xp.where(hessian.matrix.any(axis=1), xp.maximum(sizes, raw), raw)
        scales, margins = 1 / xp.sqrt(sizes), raw / sizes
        values, vectors = decompose(hessian.scaled(scales, free, margins))
        norm = xp.maximum(-values[0], values[-1])
        error = hessian.scaled_error(scales, rounding.of_curvature(params) * norm)

        # Signs that follow no pattern, and differ from key to key.
        words = directions.words_of(query.key) * xp.uint32(0x85EBCA6B)
        mixes = (values[0] < 0) & (not self.steepest)
        weights = xp.where(mixes, xp.maximum(values / values[0], 0), xp.arange(values.size) == 0)
        weights = vec.unit(weights) * directions.fixed_signs(values, words[0] + words[1])
        down = vectors @ weights
        energy, margin = vec.dots((values * weights, weights), (margins * down, down))
        most, inverse = vec.peaks(free * raw, free / margins)
        status = verdict(values[0], energy, margin, 1 / inverse, error)

        direction, length = vec.normalised(scales * down)
        along = (energy - AIM * margin) / length / length
        zero = vec.roundoff(params) ** _FLAT_DIGITS
        root = (free * scales)[:, None] * vectors / xp.sqrt(values)
        least, steepest = _least(hessian.matrix, free, root, AIM * raw, values[0] > error, zero)
        least = xp.where(xp.isnan(least), along, least)
        if self.steepest:
            proven = (least <= -AIM * most) & steepest.any()
            direction, along = vec.select(proven, (steepest, least), (direction, along))
        unshifted = values - AIM * margins @ vectors**2
        flat = vectors**2 @ (unshifted <= xp.maximum(error, zero)) > _INVOLVED
        spent = self.products.price(objective, hessian.products)
        found = Finding(status, space.tree(direction), least, spent, None, along, space.flags(flat))
        return found, most


def _least(
    matrix: Array, free: Array, root: Array, shifts: Array, definite: Array, zero: float
) -> tuple[Array, Array]:
    """To report: the least eigenvalue in the problem's own units, or NaN if rounding hides it.

    On a badly scaled matrix only the largest are accurate, so a `definite` one is inverted: `root`
    times its transpose is the inverse of the shifted matrix. Otherwise this gives the eigenvector.
    """
    size = xp.max(abs(matrix))
    matrix = matrix + xp.diag(~free * (2 * free.size * size))  # held ones go above every eigenvalue
    inverts = definite & (size > shifts[0])
    values, basis = decompose(xp.where(inverts, -root @ root.T, matrix))
    least = values[0]
    resolved = ~inverts & (abs(least) > size * zero)
    by_inverse = xp.where(inverts & (least < 0), -1 / least - shifts @ basis[:, 0] ** 2, xp.nan)
    return xp.where(resolved, least, by_inverse), xp.where(resolved, basis[:, 0], 0)
