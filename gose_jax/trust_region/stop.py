"""When the Newton steps end, and why."""

from typing import NamedTuple

from gose_jax.core import Reason, Scalar, Vector, first_of, xp
from gose_jax.objective import rounding
from gose_jax.objective.noise import Iterate
from gose_jax.trust_region import constants as c
from gose_jax.trust_region.problem import Problem
from gose_jax.trust_region.subproblem import Step


class Levels(NamedTuple):
    """What a reduction is measured against, at one point. All are in the units of the loss."""

    least_noise: Scalar  # what the dtype alone hides: in the value, and in the parameters
    negligible: Scalar
    exact: Scalar  # the same, for the last step of an exact fit
    terms: Scalar  # that an exact fit cancels. A far start adds nothing to them.
    vanished: Scalar  # a value that is as good as zero for x⁴, which has no terms to cancel
    cancels: Scalar  # whether the parameters' effects are far larger than the fit

    @classmethod
    def at(cls, problem: Problem, at: Iterate, metric: Vector, free: Vector) -> "Levels":
        roundoff, gained = problem.roundoff, problem.gained(at.value)
        effects = xp.where(free, metric * at.x, 0) @ at.x
        terms, spacing = xp.minimum(gained, effects), xp.where(free, roundoff * at.x, 0)
        negligible = rounding.negligible_gain(roundoff, at.value, problem.start_value)
        return cls(
            least_noise=problem.least_noise(at.value) + (metric * spacing) @ spacing,
            negligible=negligible,
            exact=xp.maximum(negligible, max(c.EXACT, (rounding.SAFETY * roundoff) ** 2) * terms),
            terms=terms,
            vanished=roundoff**2 * gained,
            cancels=effects > c.CANCELLING * xp.maximum(gained, abs(at.value)),
        )


def has_converged(problem: Problem, at: Iterate, step: Step, levels: Levels) -> Scalar:
    """Whether the model promises nothing, whatever the noise turns out to be."""
    settles = (abs(step.vector) <= problem.roundoff**0.5 * problem.typical(at.x)).all()
    ignored = xp.where(settles, levels.exact, levels.negligible)
    return step.solved & (step.predicted <= ignored) & (not problem.eps_is_given)


class Progress(NamedTuple):
    """What is known after an iteration."""

    converged: Scalar
    small: Scalar  # whether the gradient is at most eps
    idle: Scalar  # whether neither the loss nor the model has shown any progress
    has_hope: Scalar  # whether a step in fewer parameters may still help
    spent: Scalar  # whether the steps of this turn are used up
    steps: Scalar


def why_stop(
    problem: Problem,
    at: Iterate,
    metric: Vector,
    step: Step,
    levels: Levels,
    noise: Scalar,
    so_far: Progress,
) -> Scalar:
    """The first line that holds decides."""
    converged, small, idle, has_hope, spent, steps = so_far
    stationary = step.decrement <= c.STATIONARY * noise
    idle &= ~(stationary & has_hope & ~spent)
    if problem.eps_is_given:
        goals = [(small, Reason.GRADIENT_SMALL)]
    else:
        left = xp.maximum(step.predicted, abs(at.value))
        # A stiff parameter that no longer moves must not make the rest of the loss look small.
        moving = abs(step.vector) > problem.roundoff * abs(at.x)
        terms = xp.minimum(levels.terms, xp.where(moving, metric * at.x, 0) @ at.x)
        settled = step.flat & (left <= problem.roundoff * terms)
        slow = steps >= xp.where(settled, c.FLAT_PATIENCE, c.PATIENCE)
        nears_zero = rounding.SAFETY * step.decrement >= abs(at.value)  # on any xⁿ, it is half
        goals = [
            (converged, Reason.NOTHING_TO_GAIN),
            ((idle & stationary) | (spent & (step.decrement <= noise)), Reason.GAIN_IS_ROUNDING),
            ((left <= c.FITTED * terms) & (idle | slow), Reason.EXACT_FIT),
            ((left <= levels.vanished) & nears_zero & spent & small, Reason.EXACT_FIT),
        ]
    failures = (idle, Reason.NO_STEP_HELPS), (spent, Reason.NEWTON_TOO_SLOW)
    return first_of(*goals, *failures, otherwise=Reason.NONE)


def is_narrow(
    problem: Problem, value: Scalar, step: Step, levels: Levels, noise: Scalar, reason: Scalar
) -> Scalar:
    """Whether the point lies so far along a valley that rounding may hide a real gain."""
    margin = rounding.SAFETY**2
    shows = noise > margin * problem.least_noise(value)
    # The gradient rounds far less than the value, so a whole Hessian can rule such a gain out.
    may_gain = (rounding.SAFETY * step.decrement > c.CLEAR * abs(value)) | (problem.hessian is None)
    narrow = (step.narrow & shows) | (levels.cancels & may_gain & (noise > c.NARROW * abs(value)))
    # Steps that converge leave far less than the noise. Those that still crawl could add up.
    overtaken = (reason == Reason.GAIN_IS_ROUNDING) & (margin * step.decrement > noise)
    in_tail = problem.crawled & (step.weakest != 0).any() & ~step.flat
    narrow |= overtaken & (in_tail | (~step.interior & (margin * noise > c.CLEAR * abs(value))))
    # Nothing can hide in a value that is itself rounding, beside the terms that cancel in it.
    rounded = problem.roundoff * levels.terms
    zero = xp.clip(noise, problem.roundoff**0.5 * rounded, margin * rounded)
    return narrow & (abs(value) > zero)
