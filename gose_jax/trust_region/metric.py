"""The shape of the trust region, ‖Ds‖ ≤ radius for a diagonal D, which frees the steps from units.

D² is the size of each row of the Hessian, but no less than makes a typical move cost the whole
value. Without that floor, a row that is mere rounding would be scaled up into the main direction.
"""

import math

from gose_jax.core import Scalar, Vector, xp
from gose_jax.curvature.dense import UP_TO
from gose_jax.objective.noise import Iterate
from gose_jax.objective.rounding import SAFETY
from gose_jax.trust_region.problem import Problem


def metric(problem: Problem, at: Iterate, rows: Vector, preconditions: bool) -> Vector:
    """D². Where it also `preconditions` a solve, the floor lifts only the rows that are inert."""
    typical = problem.typical(at.x)
    floor = size_of(at.value) / typical / typical
    if preconditions:
        effects, noise = rows * typical * typical, problem.least_noise(at.value)
        # An offset inflates the value. So where the loss feels any row, none is lifted above that.
        top = xp.where(effects.max() > noise, effects.max() / typical / typical, floor)
        floor = xp.where(effects <= inert_below(problem, noise), xp.minimum(floor, top), 0)
    return xp.maximum(xp.maximum(rows, floor), xp.finfo(rows.dtype).tiny)


def size_of(value: Scalar) -> Scalar:
    """Of the loss. It is never zero, and its square does not underflow."""
    return xp.maximum(abs(value), float(xp.finfo(value.dtype).tiny) ** 0.5)


def dual_norm(metric: Vector, grad: Vector) -> Scalar:
    """‖D⁻¹g‖, whose square is in the units of the loss."""
    scaled = grad / xp.sqrt(metric)
    return xp.sqrt(scaled @ scaled)


def inert_below(problem: Problem, noise: Scalar) -> Scalar:
    """Of the change that the model gives a typical move.

    A tail e⁻ˣ reaches the noise at x = −ln(roundoff), where that change is x² noises.
    """
    return SAFETY * math.log(problem.roundoff) ** 2 * noise * share(problem)


def share(problem: Problem) -> float:
    """Of the value, for one parameter. In a long vector it is smaller."""
    return min(1, UP_TO / problem.start.size)
