"""The dense model: the whole Hessian, balanced, and its eigenvectors. Its verdict is exact."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gose_jax.core import Scalar, Status, Tree, first_of, lanes, vec
from gose_jax.curvature.finder import AIM
from gose_jax.curvature.model import FLAT_MARGINS, FLAT_ULPS, Answer, Memory, Model, Question, Solve
from gose_jax.objective import rounding
from gose_jax.objective.balancing import (
    STRETCH,
    Measured,
    balance_matrix,
    beyond_weak,
    reaches_of,
    scales_of,
)
from gose_jax.objective.box import NO_BOUNDS, Box

UP_TO = 50  # variables, for which d products are no more than a search takes
_FLAT_DIGITS = 0.75  # a balanced eigenvalue that has lost this share of the digits is a zero


class Spectrum(NamedTuple):
    values: Array  # of the balanced matrix, rising
    vectors: Array


def decompose(matrix: Array) -> Spectrum:
    return Spectrum(*jnp.linalg.eigh(matrix, symmetrize_input=False))


def verdict(lowest: Array, energy: Array, margin: Array, least: Array, error: Array) -> Array:
    """On a matrix shifted by AIM times its margins, of which `least` is the least.

    `lowest` is its lowest eigenvalue; `energy` and `margin` are those of a unit way down.
    """
    return first_of(
        (~jnp.isfinite(error), Status.NON_FINITE),
        (lowest >= error, Status.CERTIFIED),
        (energy + error <= (AIM - 1 / 2) * margin, Status.SADDLE),
        (lowest + (1 - AIM) * least >= error, Status.CERTIFIED),
        otherwise=Status.INCONCLUSIVE,
    )


@dataclasses.dataclass(frozen=True)
class Dense(Model):
    params: Tree
    free: Array | None  # zero for each entry that a bound holds, and else one
    basis: Array  # in which `matrix` is written; as a rule, the identity
    matrix: Array
    row_sizes: Array  # of `matrix`
    sizes: Tree
    probe: Array
    error: Array  # of the product with `probe`, as its terms and the matrix show it
    products: Array

    @staticmethod
    def blank_memory(params: Tree) -> Memory:
        axes = jnp.zeros((vec.dimension(params),) * 2, vec.real_dtype(params))
        level = vec.zeros_like(vec.widen(params))
        return Memory(vec.filled(jnp.ones(()), params), axes=axes, level=level)

    @classmethod
    def at(
        cls,
        product: Measured,
        params: Tree,
        box: Box = NO_BOUNDS,
        memory: Memory | None = None,
        budget: Scalar = 1,
        striding: Scalar = False,
        together: bool = False,
    ) -> "Dense":
        """Takes d + 1 products, or none with a `budget` of zero.

        They are taken in turn, to save memory; or the first d `together`, to save passes over data.
        When `striding` they are taken along the last eigenvectors. A product along a valley rounds
        far less than one across it, so this resolves about twice the digits of curvature.
        """
        flat, unflatten = vec.flatten(params)
        index, basis = np.arange(flat.size), jnp.asarray(np.eye(flat.size, dtype=flat.dtype))
        basis = basis if memory is None else vec.select(striding, memory.axes, basis)

        def column(i: Array, old: tuple[Array, ...]) -> tuple[Array, ...]:
            rows, diagonal, *_ = old
            probe = vec.fixed_signs(flat) * jnp.where(diagonal == 0, 1, lax.rsqrt(diagonal))
            v = jnp.where(i < flat.size, basis[:, i], probe / STRETCH)
            image, terms = product(unflatten(v))
            image, terms = vec.flatten(image)[0], vec.flatten_real(terms, params)
            image = image if memory is None else image @ basis
            rows = rows.at[i].set(image, mode="drop")
            return rows, jnp.where(index == i, jnp.abs(image), diagonal), v, image, terms

        def columns(*_: object) -> tuple[Array, Array]:
            rows = jax.vmap(lambda v: vec.flatten(product(unflatten(v))[0])[0])(basis.T) @ basis
            return rows, jnp.abs(jnp.diagonal(rows))

        blank = jnp.zeros_like(basis), *[jnp.zeros_like(flat)] * 4
        products = jnp.int32(jnp.where(budget > 0, flat.size + 1, 0))
        if together:
            blank = *lanes.when(budget > 0, columns, blank[:2]), *blank[2:]
        first = jnp.int32(flat.size * together)
        rows, diagonal, probe, image, terms = lanes.fori_loop(first, products, column, blank)
        matrix = rows / 2 + rows.T / 2
        error = jnp.maximum(jnp.abs(image - matrix @ probe), vec.roundoff(params) / 2 * terms)
        matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)
        diagonal = jnp.where(jnp.isfinite(diagonal), diagonal, 0)
        raised = beyond_weak(diagonal, vec.flatten_real(reaches_of(params), params))
        sizes = balance_matrix(matrix, jnp.where(striding, diagonal, raised)).row_sizes
        by_entry = vec.magnitudes(unflatten(sizes))
        by_entry = by_entry if memory is None else vec.select(striding, memory.sizes, by_entry)
        free = None if box.held is None else 1 - vec.flatten_real(box.held, params)
        return cls(params, free, basis, matrix, sizes, by_entry, probe, error, products)

    @property
    def errors(self) -> Tree:
        shares = vec.ratio(self.error, jnp.abs(self.matrix) @ jnp.abs(self.probe))
        return vec.magnitudes(self.unflatten(shares))

    def flatten(self, reals: Tree) -> Array:
        return vec.flatten_real(reals, self.params)

    def unflatten(self, vector: Array) -> Tree:
        return vec.flatten(self.params)[1](vector)

    def balanced(self, scales: Array, margins: Scalar = 0) -> Array:
        """Shifted by AIM times the balanced `margins`. Held entries stand apart, as ones."""
        diagonal = AIM * margins + jnp.zeros_like(scales)
        diagonal = diagonal if self.free is None else jnp.where(self.free, diagonal, 1)
        return scales[:, None] * self.matrix * scales + diagonal * np.eye(scales.size, dtype=bool)

    def balanced_error(self, scales: Array, norm: Array) -> Array:
        """Of an eigenvalue of the balanced matrix; not finite if the matrix is not."""
        sizes = vec.peaks(scales * self.error, self.probe / scales)
        floor = rounding.of_curvature(self.params) * norm
        return jnp.maximum(rounding.SAFETY * sizes[0] / sizes[1], floor)

    def inverse(self, sizes: Tree) -> Callable[[Tree], Tree]:
        scales = scales_of(self.flatten(sizes))
        values, vectors = decompose(self.balanced(scales))
        axes, zero = scales[:, None] * vectors, 2 * rounding.of_curvature(self.params)
        values = jnp.where(jnp.abs(values) <= zero * jnp.max(jnp.abs(values)), jnp.inf, values)
        return lambda b: self.unflatten(axes @ (vec.flatten(b)[0] @ axes / values))

    def answer(self, question: Question) -> Answer:
        sizes, margins = self.flatten(question.sizes), self.flatten(question.margins)
        if solve := question.solve:  # a stride's rows are eigenvectors, and it is damped in those
            sizes = jnp.where(solve.striding, self.row_sizes + solve.damping, sizes)
            margins = jnp.where(solve.striding, solve.damping / AIM, margins)
        scales, margins = scales_of(sizes), margins / sizes
        values, vectors = spectrum = decompose(self.balanced(scales, margins))
        norm, axes = jnp.maximum(-values[0], values[-1]), self.basis @ (scales[:, None] * vectors)
        error = self.balanced_error(scales, norm)
        floor = rounding.of_curvature(self.params) * jnp.maximum(norm, 1)
        faint = values < vec.roundoff(self.params) ** 0.5
        level = self.unflatten(vectors @ jnp.where(faint, vec.fixed_spread(values), 0))
        answer = Answer(
            direction=self._step(solve, spectrum, scales, axes, floor) if solve else scales,
            status=jnp.int32(Status.INCONCLUSIVE),
            curvature=error,
            bend=error,
            flat=jnp.min(jnp.abs(values)) <= FLAT_ULPS * floor,
            margin=error,
            indefinite=(values[0] < -floor) | (error > vec.roundoff(self.params) ** 0.5),
            complete=jnp.isfinite(error),
            products=self.products,
            memory=Memory(None, axes=axes, level=level),
        )

        def search(old: Answer, _: Array) -> Answer:
            return self._search(question, old, spectrum, scales, margins, error)

        answer = lanes.when(question.searching, search, answer)
        return answer._replace(direction=self.unflatten(answer.direction))

    def _step(
        self, solve: Solve, spectrum: Spectrum, scales: Array, axes: Array, floor: Array
    ) -> Array:
        """Newton's, with |λ| in place of λ."""
        sizes, slopes = jnp.abs(spectrum.values), vec.flatten(solve.grad)[0] @ self.basis
        # A stride has only the flat directions' slopes, so that no other gain pays for its length.
        slopes = jnp.where(solve.striding & (self.row_sizes > FLAT_ULPS * floor), 0, slopes)
        slopes = (scales * slopes) @ spectrum.vectors
        lengths = slopes / (jnp.maximum(sizes, floor) + jnp.where(solve.striding, 0, solve.damping))
        # Rounding alone would send the point far along a flat direction.
        aimless = (sizes <= floor) & (slopes * lengths <= solve.negligible)
        return -axes @ jnp.where(aimless, 0, lengths)

    def _search(
        self,
        question: Question,
        answer: Answer,
        spectrum: Spectrum,
        scales: Array,
        margins: Array,
        error: Array,
    ) -> Answer:
        values, vectors = spectrum
        # Signs that follow no pattern, and differ from key to key; a full draw compiles slowly.
        words = jax.random.key_data(question.query.key) * jnp.uint32(0x85EBCA6B)
        mixes = (values[0] < 0) & (not question.steepest)
        weights = jnp.where(mixes, jnp.maximum(values / values[0], 0), jnp.arange(values.size) == 0)
        weights *= vec.fixed_signs(values, words[0] + words[1])
        balanced = vectors @ weights
        energy, margin, square = vec.dots(
            (values * weights, weights), (margins * balanced, balanced), (weights, weights)
        )
        energy, margin = energy / square, margin / square
        free = 1 if self.free is None else self.free
        outside = self.flatten(question.margins)
        most, widest, inverse = vec.peaks(free * outside, free * margins, free / margins)
        status = verdict(values[0], energy, margin, 1 / inverse, error)
        curvature = energy - AIM * margin
        zero = jnp.maximum(error, vec.roundoff(self.params) ** _FLAT_DIGITS)

        direction, bend = scales * balanced, curvature * square
        along = bend / (direction @ direction)
        least, steepest = self._least(spectrum, scales, margins, error, along)
        if question.steepest:
            proven = (least <= -AIM * most) & steepest.any()
            direction, bend = vec.select(proven, (steepest, least), (direction, bend))
        return answer._replace(
            direction=direction,
            status=status,
            curvature=least,
            bend=bend,
            flat=curvature <= jnp.maximum(zero, FLAT_MARGINS * margin),
            margin=jnp.where(values[0] - AIM * widest > zero, 0, most),
        )

    def _least(
        self, spectrum: Spectrum, scales: Array, margins: Array, error: Array, bound: Array
    ) -> tuple[Array, Array]:
        """To report: the least eigenvalue in the problem's own units, or else `bound` above it.

        On a badly scaled matrix only the largest are accurate, so a definite one is inverted.
        Otherwise this also gives the eigenvector.
        """
        values, vectors = spectrum
        shifts, root = AIM * margins / scales**2, scales[:, None] * vectors * lax.rsqrt(values)
        matrix, size = self.matrix, jnp.max(jnp.abs(self.matrix))
        if self.free is not None:  # held entries go above every eigenvalue, and count for nothing
            matrix += jnp.diag((1 - self.free) * 2 * values.size * size)
            root *= self.free[:, None]
        inverts = (values[0] > error) & (size > shifts[0])
        (least, *_), basis = decompose(jnp.where(inverts, -root @ root.T, matrix))
        resolved = ~inverts & (jnp.abs(least) > size * vec.roundoff(self.params) ** _FLAT_DIGITS)
        by_inverse = -1 / least - shifts @ basis[:, 0] ** 2
        least = jnp.where(resolved, least, jnp.where(inverts & (least < 0), by_inverse, bound))
        return least, jnp.where(resolved, basis[:, 0], 0)
