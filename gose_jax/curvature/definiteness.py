"""Lanczos's test of whether A is positive definite, on the residuals of conjugate gradients.

They are r_j = R_j(A)b, for polynomials R_j. A direction with pᵀAp ≤ 0 shows that A is not definite.
Until one appears, take any λ at which every R_j(λ) is positive. The R_j only grow below λ, so a
unit b overlaps any eigenvector there by at most (Σ R_j(λ)²/‖r_j‖²)^(−1/2). When b is random, and
that is less than its overlap could plausibly be, A has no eigenvalue below λ.

The λ to test must exceed the caller's floor by the rounding error of a product. That error depends
on ‖A‖, which is learnt on the way, so the recurrence for R_j(λ) runs on a ladder of them.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from gose_jax.core import Scalar, Vector, lanes, vec, xp
from gose_jax.curvature.conjugate_gradients import Recurrence
from gose_jax.objective import rounding

# Allowances for rounding, in units of the margin. They crowd below 1, since a flat direction can be
# certified only on those.
_LADDER = (1 / 128, 1 / 32, 1 / 8, 1 / 4, 0.5, 0.75, 0.95, *(4.0**k / 2 for k in range(1, 26)))
# Once rounding rules a certificate out, look this many times as long for a way down that beats it.
_PERSISTENCE = 4


class Rounding(NamedTuple):
    roundoff: float
    accuracy: Scalar  # of a product, relative to ‖A‖. If None, the first is repeated to measure it.
    cancelled: Scalar  # an absolute error, from terms that cancel between chunks of data


class _State(NamedTuple):
    cg: Recurrence
    norm: Scalar  # the largest diagonal entry of the Lanczos matrix: an estimate of ‖A‖
    carried: Scalar  # the last step's share of the next such entry
    accuracy: Scalar
    # For each λ: R_j(λ), its direction and the sum above, all NaN once an R_j was not positive; and
    # the steps until then.
    ladder: Vector
    least: Scalar  # of what the caller observes


class Checked(NamedTuple):
    cg: Recurrence
    certified: Scalar
    error: Scalar  # of a Rayleigh quotient; not finite if a product was not
    least: Scalar


def check_definite(
    operator: Callable[[Vector], Vector],
    b: Vector,
    floor: Scalar,
    margin: Scalar,
    overlap: Scalar,
    budget: Scalar,
    errors: Rounding,
    observe: Callable[[Recurrence, Scalar], Scalar],
    workload: float = 0,
) -> Checked:
    """Whether no eigenvalue is below `floor`, if the unit `b` overlaps each by at least `overlap`.

    `margin` sets the rungs. Of `observe(state, pᵀAp)` before each step, the least is returned.
    """
    allowances = xp.maximum(margin, 2 * errors.roundoff) * xp.asarray(_LADDER, b.dtype)
    rungs, needed = floor + allowances, overlap**-2

    def error(state: _State) -> Scalar:
        return xp.maximum(state.accuracy * state.norm, errors.cancelled)

    def evidence(state: _State) -> Vector:
        """On the rungs that rounding leaves: the most of it, and the longest that one held."""
        return xp.where(allowances >= error(state), xp.fmax(state.ladder[2:], 0), 0).max(axis=1)

    def going(state: _State) -> Scalar:
        (found, held), products = evidence(state), state.cg.products
        wanted = (found < needed) & (products <= _PERSISTENCE * (held + 2))
        return wanted & state.cg.can_go_on & (products < budget - rehearses)

    def advance(old: _State, image: Vector, live: Scalar) -> _State:
        cg = old.cg.advance(image, live)
        momentum, diagonal = cg.square / old.cg.square, cg.energy / old.cg.square
        height, way, total, held = old.ladder
        height = height - rungs * way / diagonal
        height = xp.where(height > 0, height, math.nan)
        ladder = height, height + momentum * way, total + height**2 / cg.square, held + (height > 0)
        new = old._replace(
            cg=cg,
            norm=xp.maximum(old.norm, abs(diagonal + old.carried)),
            carried=momentum * diagonal,
            ladder=xp.stack(ladder),
            least=xp.fmin(old.least, observe(old.cg, cg.energy)),
        )
        return vec.select(live, new, old._replace(cg=cg))

    def iterate(old: _State, live: Scalar) -> _State:
        cg, image = old.cg, operator(old.cg.direction)
        if not rehearses:
            return advance(old, image, live)
        # A rehearsal on a longer vector leaves its image in the residual's place, to save memory.
        measured = cg.direction, rounding.of_product(image, cg.residual, errors.roundoff)
        residual, accuracy = vec.select(cg.products == 0, measured, (cg.residual, old.accuracy))
        new = advance(
            old._replace(cg=cg._replace(residual=residual), accuracy=accuracy), image, live
        )
        rehearsed = cg._replace(
            products=cg.products + 1,
            direction=cg.direction / rounding.STRETCH,
            residual=image / rounding.STRETCH,
        )
        return vec.select(live & (cg.products < 0), old._replace(cg=rehearsed), new)

    cg, zero = Recurrence.start(b, workload), xp.zeros((), b.dtype)
    rehearses = errors.accuracy is None
    if rehearses:
        cg = cg._replace(products=cg.products - 1, direction=rounding.STRETCH * b)
    accuracy, ladder = (
        zero + (0 if rehearses else errors.accuracy),
        xp.ones((4, rungs.size), b.dtype),
    )
    last = lanes.repeat(going, iterate, _State(cg, zero, zero, accuracy, ladder, zero + math.inf))
    certified = ~last.cg.negative & (evidence(last)[0] >= needed)
    cg = last.cg._replace(products=last.cg.products + rehearses)
    return Checked(cg, certified, error(last), last.least)
