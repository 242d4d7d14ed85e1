"""Ruiz's equilibration: a size for each row of a symmetric matrix, in the matrix's own units.

Divided on both sides by the roots of those sizes, it has rows of size about 1. That keeps the signs
of its eigenvalues, and makes all that follows independent of the parameters' units.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from gose_jax.core import Scalar, Vector, directions, lanes, xp
from gose_jax.objective import rounding

PROBES = 3  # products in a round: two that see the rows, and one that repeats the second
ROUNDS = 8  # each halves the imbalance, in digits
_BOLD_ROUNDS = 5  # on sampled rows the later ones are damped, to average the probes' noise out
# A scaling from random products slows conjugate gradients down on most problems. So rows are left
# alone unless one is this much smaller than the usual.
IMBALANCE = 1e3

Measured = Callable[[Vector], tuple[Vector, Vector]]  # a product, and the size of the terms it sums


def equilibrate_matrix(matrix: Array, diagonal: Array) -> Array:
    """From the sizes of its `diagonal`, which already suit a definite matrix.

    A row of zeros has the size zero.
    """

    def rescale(_: Array, sizes: Array) -> Array:
        scales = sizes**-0.5
        new = sizes * xp.max(abs(scales[:, None] * matrix * scales), axis=1)
        return xp.where(new > 0, new, sizes)

    sizes = lanes.fori_loop(0, ROUNDS, rescale, xp.where(diagonal > 0, diagonal, 1))
    return xp.where(matrix.any(axis=1), sizes, 0)


def floored(rows: Vector, grad: Vector, typical: Vector) -> Vector:
    """For steps. A row can vanish, so a typical move costs at least what any one move can gain."""
    gain = (abs(grad) * xp.fmin(abs(grad) / rows, typical)).max()
    return xp.maximum(rows, gain / typical / typical)


class Equilibrium(NamedTuple):
    sizes: Vector
    rows: Vector  # of the scaled matrix, as last seen
    terms: Vector  # that a row is summed from, in the matrix's own units
    accuracy: Scalar  # of a product, relative to the norm
    rounds: Scalar
    done: Scalar

    @property
    def row_sizes(self) -> Vector:
        """`sizes`, but zero for a row of zeros."""
        return xp.where(self.rows == 0, 0, self.sizes)


def equilibrate(
    product: Measured, start: Vector, roundoff: float, imbalance: Scalar, live: Scalar
) -> Equilibrium:
    """From the sizes `start`. If no row is `imbalance` times below the usual, all change alike."""

    def rescale(old: Equilibrium) -> Equilibrium:
        scales = 1 / xp.sqrt(old.sizes)

        def probe(seen: tuple[Vector, ...]) -> tuple[Vector, ...]:
            i, rows, last, *_ = seen
            variant = 2 * old.rounds + (i > 0)
            v = xp.where(
                i > 0,
                directions.fixed_spread(start, variant),
                directions.fixed_signs(start, variant),
            )
            stretch = xp.asarray(xp.where(i == PROBES - 1, rounding.STRETCH, 1), start.dtype)
            image, terms = product(stretch * scales * v)
            image = scales * image / stretch
            return i + 1, xp.maximum(rows, abs(image)), image, last, terms

        first = xp.int32(0), *[xp.zeros_like(start)] * 4
        _, rows, repeat, second, terms = lanes.while_loop(lambda x: x[0] < PROBES, probe, first)
        top = rows.max()
        usual = top * xp.sqrt((rows / top) @ (rows / top) / rows.size)
        uneven = ((rows > 0) & (usual > imbalance * rows)).any()
        even = ((old.rounds == 0) & ~uneven) | ~(usual > 0)
        factors = xp.where(even | (rows == 0), usual, rows)
        sizes = old.sizes * xp.where(old.rounds < _BOLD_ROUNDS, factors, xp.sqrt(factors))
        return Equilibrium(
            sizes=xp.where(sizes > 0, sizes, old.sizes),
            rows=rows,
            terms=terms / scales / rounding.STRETCH,
            accuracy=rounding.of_product(repeat, second, roundoff),
            rounds=old.rounds + 1,
            done=even | (old.rounds + 1 >= ROUNDS),
        )

    zero, zeros = xp.zeros((), start.dtype), xp.zeros_like(start)
    first = Equilibrium(start, start, zeros, zero, xp.int32(0), ~xp.asarray(live))
    return lanes.while_loop(lambda state: ~state.done, rescale, first)
