"""The trust-region loop (Nocedal and Wright, Algorithm 4.1), with noise in its ratio test."""

import math
from typing import Any, NamedTuple

from gose_jax.core import Reason, Scalar, Vector, lanes, vec, xp
from gose_jax.curvature.finder import Guess
from gose_jax.objective.noise import SAMPLES, Iterate, NoiseLevel, estimate_noise
from gose_jax.trust_region import constants as c
from gose_jax.trust_region import stop
from gose_jax.trust_region.dense import DenseModel
from gose_jax.trust_region.krylov import KrylovModel
from gose_jax.trust_region.metric import dual_norm, inert_below, metric, share, size_of
from gose_jax.trust_region.problem import Problem, Work
from gose_jax.trust_region.subproblem import Model, Step, step_in_box


class Solution(NamedTuple):
    at: Iterate
    reason: Scalar  # why the steps ended
    decrement: Scalar  # ½gᵀH⁻¹g, before any last step
    noise: Scalar  # a reduction that is not worth having
    exact_fit: Scalar  # whether the value is as good as zero
    sizes: Vector  # of the Hessian's rows; an inert one has the metric's floor
    rounding: tuple[Scalar, Scalar]  # of their products, as in `Model`
    guess: Guess | None
    inert: Vector  # the parameters whose whole row is zero to noise
    flat: Scalar  # these three are as in `Step`
    narrow: Scalar
    weakest: Vector
    work: Work

    @classmethod
    def none(cls, problem: Problem, at: Iterate) -> "Solution":
        zero, zeros, no = xp.zeros_like(at.value), xp.zeros_like(at.x), xp.asarray(False)
        reason, nobody = xp.int32(Reason.NONE), xp.zeros_like(at.x, bool)
        ones, rounding, work = zeros + 1, (zero, zero), Work.none()
        guess = None if problem.hessian is None else Guess.none(at.x)
        return cls(at, reason, zero, zero, no, ones, rounding, guess, nobody, no, no, zeros, work)


class _State(NamedTuple):
    solution: Solution  # so far
    memory: Any  # of the model
    moved: Scalar  # since that was built
    radius: Scalar  # zero at first
    cut: Scalar  # whether the loss has rejected a step since the last real reduction
    noise: NoiseLevel  # as measured at this point; zero until then
    quiet_below: Vector  # a parameter sits out for as long as its slope stays below this
    last_predicted: Scalar
    idle_count: Scalar  # since the last real reduction
    steps: Scalar  # rejected ones too


def minimise(
    problem: Problem, start: Iterate, live: Scalar, most_steps: Scalar = c.MOST_STEPS
) -> Solution:
    """Newton steps from `start`, to a stationary point."""
    model_at: Any = KrylovModel if problem.hessian is None else DenseModel

    def iterate(old: _State, live: Scalar) -> _State:
        at, held = old.solution.at, problem.held(old.solution.at)
        model = model_at(problem, at, held, old.memory, live & old.moved)
        left_out = ~held & (abs(at.grad) < old.quiet_below)
        free = ~held & ~left_out
        levels = stop.Levels.at(problem, at, model.metric, free)
        slope = dual_norm(model.metric, xp.where(held, 0, at.grad))
        first_radius = xp.maximum(xp.maximum(model.first_radius, slope), xp.sqrt(levels.terms))
        radius = xp.where(old.radius > 0, old.radius, first_radius)

        step, end = step_in_box(problem, model, at, free, radius, levels.exact, live)
        trial = problem.evaluate(end)
        grad = xp.where(problem.held(trial), 0, trial.grad)
        grad_norm = vec.wide_norm(grad)
        actual = xp.where(xp.isfinite(trial.value + grad_norm), at.value - trial.value, -math.inf)
        small = grad_norm <= problem.eps
        converged = stop.has_converged(problem, at, step, levels) & small

        # Noise costs gradients, so it is measured only where it could change what follows.
        changes = (abs(at.grad) + model.coupling) * problem.typical(at.x)
        test = _ratio_test(old, step, actual, levels.least_noise)
        any_inert = (free & (changes <= inert_below(problem, levels.least_noise))).any()
        in_doubt = xp.where(converged, any_inert | step.flat, test.idle | ~test.accepted)
        measures = live & in_doubt & (old.noise.value == 0)
        measured = lanes.when(measures, lambda *_: _noise(problem, at, model, free), old.noise)
        noise = xp.maximum(levels.least_noise, measured.value)
        test = _ratio_test(old, step, actual, noise)

        # A last step must lower the gradient. An idle one is only another chance at a given eps.
        helps = xp.where(converged, dual_norm(model.metric, grad) < slope, ~test.idle)
        takes = test.accepted & (helps | problem.eps_is_given)
        here, steps = vec.select(takes, trial, at), old.steps + 1
        idle_count = xp.int32(xp.where(test.real, 0, old.idle_count + test.idle))
        quiet_below, has_hope = _leave_out(problem, old, held, measured, test.idle, idle_count)
        spent = steps >= most_steps
        so_far = stop.Progress(converged, small & takes, test.idle, has_hope, spent, steps)
        reason = stop.why_stop(problem, here, model.metric, step, levels, noise, so_far)

        cut_short = reason == Reason.EXACT_FIT
        counts_as_zero = xp.maximum(c.FITTED * levels.terms, levels.vanished * cut_short)
        ignored = xp.maximum(noise, xp.where(cut_short, counts_as_zero, levels.exact))
        exact_fit = abs(here.value) <= counts_as_zero
        narrow = stop.is_narrow(problem, at.value, step, levels, noise, reason)
        inert = ~held & (changes <= inert_below(problem, ignored))
        solution = Solution(
            at=here,
            reason=reason,
            decrement=step.decrement,
            noise=ignored,
            exact_fit=exact_fit,
            sizes=metric(problem, at, model.rows, preconditions=True),
            rounding=model.rounding,
            guess=model.guess(step),
            inert=inert,
            flat=step.flat,
            narrow=narrow | (exact_fit & step.narrow),
            weakest=_weakest(step, at, trial, inert),
            work=old.solution.work + model.work + step.work + Work(grads=1 + SAMPLES * measures),
        )
        # Steps in a few parameters say nothing of the rest.
        kept = old.solution._replace(at=here, reason=reason, work=solution.work)
        rejected = ~test.accepted & ~test.idle
        grown = xp.where(test.good, xp.maximum(radius, c.GROW * step.length), radius)
        anew = xp.where(test.idle & (not problem.eps_is_given), math.inf, old.last_predicted)
        new = _State(
            solution=vec.select(left_out.any(), kept, solution),
            memory=model.memory(step),
            moved=takes,
            radius=xp.where(rejected, c.SHRINK * xp.fmin(step.length, radius), grown),
            cut=rejected | (old.cut & ~test.real),
            noise=vec.select(takes | test.idle, unmeasured, measured),
            quiet_below=quiet_below,
            last_predicted=xp.where(takes, step.predicted, anew),
            idle_count=idle_count,
            steps=steps,
        )
        return vec.select(live, new, old)

    zero, no, none = xp.zeros_like(start.value), xp.asarray(False), xp.int32(0)
    unmeasured = NoiseLevel(zero, xp.zeros_like(start.x))
    begun, memory = Solution.none(problem, start), model_at.blank_memory(start.x)
    first = _State(
        begun, memory, ~no, zero, no, unmeasured, 0 * start.x, zero + math.inf, none, none
    )
    last = lanes.repeat(lambda s: live & (s.solution.reason == Reason.NONE), iterate, first)
    return last.solution


class _Test(NamedTuple):
    accepted: Scalar
    good: Scalar  # enough for a larger radius
    real: Scalar  # whether the predicted reduction is above the noise
    idle: Scalar  # whether neither the loss nor the model shows any progress


def _ratio_test(old: _State, step: Step, actual: Scalar, noise: Scalar) -> _Test:
    """The noise is added above and below (Sun and Nocedal, arXiv:2201.00973).

    So a step that the loss cannot judge passes. It helps as long as Newton's method converges, the
    radius still grows, or it lands on a new bound.
    """
    ratio = (actual + noise) / (step.predicted + noise)
    accepted, real = (ratio >= c.ACCEPT) & (step.predicted > -noise), abs(step.predicted) > noise
    converges = (step.predicted > 0) & (step.predicted < c.CONVERGING * old.last_predicted)
    helps = xp.where(step.interior, converges, ~old.cut) | step.lands
    # If landing loses as much as the rest of the step gains, a shorter one may still help.
    too_long = step.lands & (step.decrement > c.STATIONARY * noise)
    idle = ~real & ~(accepted & helps) & ~too_long
    return _Test(accepted, accepted & (ratio > c.EXPAND), real, idle)


def _weakest(step: Step, at: Iterate, trial: Iterate, inert: Vector) -> Vector:
    """The model's; or else the step, if it nears a degenerate point, as on x³ with a value of 0.

    On xⁿ a Newton step leaves from 1/4 to 1/e of the slope; at a regular minimum it leaves none.
    """
    left = (trial.grad @ step.vector) / (at.grad @ step.vector)
    degenerate = step.interior & (left > 1 / 5) & (left < 1 / 2)
    return xp.where(degenerate & ((step.weakest == 0) | inert).all(), step.vector, step.weakest)


def _noise(problem: Problem, at: Iterate, model: Model, free: Vector) -> NoiseLevel:
    """Over the least moves that the loss feels: it may add a parameter to something far larger."""
    felt = xp.sqrt(problem.roundoff * size_of(at.value) * share(problem) / model.metric)
    felt = xp.where(model.rows < model.metric, 0, felt)  # the floor is only a guess
    strides = xp.where(free, xp.maximum(problem.roundoff * abs(at.x), felt), 0)
    found = estimate_noise(problem.evaluate, at, strides)
    return found._replace(value=xp.maximum(found.value, problem.least_noise(at.value)))


def _leave_out(
    problem: Problem, old: _State, held: Vector, noise: NoiseLevel, idle: Scalar, idle_count: Scalar
) -> tuple[Vector, Scalar]:
    """Noise belongs to a step. After an idle one: `quiet_below`, and whether that may help."""
    slopes = xp.where(held, 0, abs(old.solution.at.grad))
    if problem.eps_is_given:
        # A whole step rounds every term afresh. One in the steepest parameter alone leaves most of
        # that rounding as it is, and so can cancel it.
        others = (idle_count % 2 == 1) & (slopes < slopes.max())
        return xp.where(others, math.inf, 0 * slopes), idle_count <= c.PATIENCE
    # The rounding of a stiff parameter may hide the whole gain of another.
    quiet, still_quiet = slopes < noise.grad, ~held & (slopes < old.quiet_below)
    has_hope = ~still_quiet.any() & (quiet & ~held).any() & (~quiet & (slopes > 0)).any()
    # After a real gain without them, what was known of the quiet ones is out of date.
    outdated = still_quiet.any() & (idle_count == 1)
    kept = xp.where(still_quiet, old.quiet_below, 0)
    return xp.where(idle, xp.where(quiet & ~outdated, noise.grad, 0), kept), has_hope | outdated
