"""Conjugate gradients on Az = b, one iteration at a time (Nocedal and Wright, Algorithm 5.2).

The caller owns the loop and its stop: Steihaug's for a step, Lanczos's test for a verdict, or a
backward error for a derivative.
"""

import math
from typing import NamedTuple

from gose_jax.core import Scalar, Vector, lanes, vec, xp
from gose_jax.core.space import FLAT_UP_TO

_BLOCK = 32  # rows of the basis that a compiled program reads at once
_FEWEST_ROWS = 128  # a solve that is over before so many iterations loses little to rounding
_MOST_NUMBERS = 2**21  # in a basis, which each lane of a `vmap` holds


def _rows_to_keep(size: int, workload: float) -> int:
    """Of a basis: all for a short vector, or else as many as cost no more than a product."""
    rows = size if size <= FLAT_UP_TO else min(size, int(min(workload, _MOST_NUMBERS) // size))
    return rows if rows >= min(size, _FEWEST_ROWS) else 0


class Recurrence(NamedTuple):
    products: Scalar
    solution: Vector
    residual: Vector
    direction: Vector  # p: the next or, once that is `negative`, the last
    square: Scalar  # of the residual
    length: Scalar  # pᵀp
    energy: Scalar  # pᵀAp, of the last direction
    negative: Scalar  # whether that was zero or less
    lowest: Scalar  # Rayleigh quotient
    # Rounding makes the iteration find its large eigenvalues again and again, which can take ten
    # times the products. So the first residuals are kept, and all are made orthogonal to them.
    basis: Vector | None

    @classmethod
    def start(cls, b: Vector, workload: float = 0) -> "Recurrence":
        """`b` has the length 1, so that no square overflows. A product reads `workload` numbers."""
        basis, rows = None, _rows_to_keep(b.size, workload)
        if rows and vec.can_flatten(b, b.size):
            first, rows = vec.flatten(b)[0], rows + _BLOCK - rows % _BLOCK
            basis = xp.pad(first[None], ((0, rows - 1), (0, 0)))
        one, no = xp.ones((), b.dtype), xp.asarray(False)
        return cls(xp.int32(0), xp.zeros_like(b), b, b, one, one, one, no, one * math.inf, basis)

    @property
    def can_go_on(self) -> Scalar:
        finite = xp.isfinite(self.square)
        return ~self.negative & finite & (self.square > _vanished(self.residual))

    def advance(self, image: Vector, live: Scalar, longest: Scalar = math.inf) -> "Recurrence":
        """With `image` = A·direction. The solution moves by at most `longest` directions.

        Along one of negative curvature it moves as far as if that were positive.
        """
        p = self.direction
        energy = p @ image
        step, negative = self.square / energy, ~(energy > 0)
        move = xp.minimum(abs(step), longest)
        step, move = (xp.where(xp.isfinite(x), x, 0) for x in (step, move))
        residual, basis = self.residual - step * image, self.basis
        if basis is not None:
            flat, unflatten = vec.flatten(residual)
            flat = _orthogonal(flat, basis, self.products + 1, live)
            residual = unflatten(flat)
        square = residual @ residual
        if basis is not None:  # last: XLA would fuse an earlier write into a slow product
            row = xp.where(self.products < 0, 0, flat / xp.sqrt(square))  # none in a rehearsal
            basis = lanes.with_rows(basis, xp.clip(self.products + 1, 1, len(basis) - 1), row[None])
        momentum = square / self.square
        new = Recurrence(
            products=self.products + 1,
            solution=self.solution + move * p,
            residual=residual,
            direction=xp.where(negative, p, residual + momentum * p),
            square=square,
            length=xp.where(negative, self.length, square + momentum**2 * self.length),
            energy=energy,
            negative=negative,
            lowest=xp.minimum(self.lowest, energy / self.length),
            basis=basis,
        )
        # An idle lane never reads its basis again, which spares a copy of it.
        return vec.select(live, new, self._replace(basis=basis))


def _vanished(like: Vector) -> float:
    """A squared residual below which energies underflow."""
    return float(xp.finfo(like.dtype).tiny) ** (2 / 3)


def _orthogonal(residual: Vector, basis: Vector, rows: Scalar, live: Scalar) -> Vector:
    """`residual` without its parts along the first `rows` of `basis`.

    What is left after a sweep that took most away may be rounding, so it is swept again (Kahan).
    """
    width = max(int(rows), 1) if vec.on_numpy(residual) else _BLOCK
    blocks = xp.minimum((rows + width - 1) // width, len(basis) // _BLOCK)

    def project(old: tuple[Scalar, Vector, Scalar]) -> tuple[Scalar, Vector, Scalar]:
        i, left, removed = old
        block = lanes.rows(basis, i * width, width)
        parts = block @ left
        following = xp.where(lanes.any_lane(i + 1 < blocks), i + 1, 0)  # one index for all lanes
        return following, left - parts @ block, xp.where(i == 0, 0, removed) + parts @ parts

    def going(old: tuple[Scalar, Vector, Scalar]) -> Scalar:
        i, left, removed = old
        return (i > 0) | lanes.any_lane(live & (removed > xp.maximum(left @ left, _vanished(left))))

    first = xp.int32(0), residual, xp.full((), math.inf, residual.dtype)
    return lanes.while_loop(going, project, first)[1]
