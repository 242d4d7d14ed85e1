"""Where a whole row of the Hessian is zero to noise, the model says nothing. So the loss is asked.

Such an *inert* parameter is scanned, and then started afresh. That leaves a saturated sigmoid, an
exponential that has underflowed, x³ at 0, and a deep network at zeros. The model's weakest
direction is treated alike, since a saddle of higher order need not lie along an axis.
"""

import math
from typing import NamedTuple

from gose_jax.core import Reason, Scalar, Vector, directions, lanes, vec, xp
from gose_jax.objective.noise import SAMPLES, estimate_noise
from gose_jax.objective.rounding import SAFETY
from gose_jax.trust_region.constants import (
    CANCELLING,
    CLEAR,
    FELT,
    FLAT,
    GROUPS,
    RESTARTS,
    SCAN_FACTOR,
    SCAN_STEPS,
)
from gose_jax.trust_region.metric import metric, size_of
from gose_jax.trust_region.newton import Solution
from gose_jax.trust_region.problem import Problem, Work
from gose_jax.trust_region.scan import scan

_WEAKEST, _ALL = -2, -1  # what a scan moves, besides the groups 0, 1, ...
_UP, _DOWN, _TO_ZERO = range(3)  # and which way


class Scans(NamedTuple):
    """What the scans from one solution have shown."""

    x: Vector  # the lowest point
    value: Scalar
    afresh: Vector  # the parameters to start again
    everything: Scalar  # whether to start them all again
    sizes: Vector  # of the moves at which the loss feels them clearly, or zero
    bend: Vector  # such a move along a direction that the model holds flat, or zero
    lost: Vector  # the parameters that the loss uses, but does not feel anywhere near here
    work: Work

    @classmethod
    def none(cls, solution: Solution) -> "Scans":
        (x, value, _), nobody = solution.at, solution.inert & False
        zeros = xp.zeros_like(x)
        return cls(x, value, nobody, nobody.any(), zeros, zeros, nobody, Work.none())

    def has_gained(self, solution: Solution) -> Scalar:
        return self.value < solution.at.value - solution.noise


class _Felt(NamedTuple):
    """For each inert parameter, how the loss depends on its group."""

    anywhere: Vector  # here or elsewhere
    near: Vector  # within its own size
    far: Vector
    level_side: Vector  # not at all on one whole side, which has no bound


def scan_all(
    problem: Problem, solution: Solution, slow: Scalar, met: Scalar, live: Scalar
) -> Scans:
    """Scans the weakest direction, all inert parameters at once, and then each group of them.

    What to start afresh also depends on whether the run was `slow`, or has `met` a plateau.
    """
    (x, value, _), inert = solution.at, solution.inert
    noise, much = solution.noise, FELT * solution.noise
    moves = problem.typical(x) * directions.fixed_spread(x)
    weakest = _first_move_along_weakest(problem, solution)
    used, work = _used(problem, x, inert, live)
    together = xp.where(used.any(), used, inert)  # an unused parameter should stay where it is

    def scan_next(old: tuple[Scalar, Scans, _Felt], live: Scalar) -> tuple[Scalar, Scans, _Felt]:
        number, found, felt = old
        which, way = number // 3 + _WEAKEST, number % 3
        own = inert & (which >= 0) & (directions.positions(x) % GROUPS == xp.uint32(which))
        moving, shrinks = own | (together & (which == _ALL)), way == _TO_ZERO
        outward = xp.where(which == _WEAKEST, weakest, xp.where(moving, moves, 0))
        outward = xp.where(way == _DOWN, -outward, outward)

        def place(t: Scalar) -> Vector:
            factor = SCAN_FACTOR**t
            return xp.where(
                shrinks, xp.where(moving, x / factor, x), x + (factor - 1) / 2 * outward
            )

        farthest = place(xp.full_like(value, SCAN_STEPS))
        wanted = live & (problem.project(farthest) != x).any()
        seen = scan(lambda t: problem.value(place(t)), value, noise, which != _WEAKEST, wanted)
        lower, clear = seen.lowest < found.value, place(seen.clear_at) - x
        uses = xp.where(shrinks, seen.largest_change, seen.largest_slope) > much
        matters = uses | (seen.clear_at > 0)  # in tiny units, a slope is no more than rounding's
        bends = (number == 0) & solution.flat & (seen.largest_slope > noise)
        found = found._replace(
            x=xp.where(lower, place(seen.lowest_at), found.x),
            value=xp.where(lower, seen.lowest, found.value),
            afresh=found.afresh | (moving & matters & (own | (x.size > GROUPS))),
            sizes=xp.where(moving & (way == _UP), abs(clear), found.sizes),
            bend=xp.where(bends, clear, found.bend),
            work=found.work + Work(values=seen.trials),
        )
        near = xp.where(shrinks, seen.largest_change, seen.first_change) > much
        far, unbounded = seen.largest_change > much, problem.project(farthest) == farthest
        now = _Felt(uses, near, far, unbounded & ~shrinks & ~far)
        felt = _Felt(*(before | (own & flag) for before, flag in zip(felt, now, strict=True)))
        return vec.select(live, (number + 1, found, felt), old)

    def going(state: tuple[Scalar, Scans, _Felt]) -> Scalar:
        number, found, _ = state
        which = number // 3 + _WEAKEST
        # Groups of many cost much, and their gains leave a model lopsided: they are a last resort.
        surely_gains = found.value < value - SAFETY**2 * noise
        apart = (x.size <= GROUPS) | (found.afresh.any() & ~surely_gains)
        moves_any = inert.any() | ((which == _WEAKEST) & (weakest != 0).any())
        return live & moves_any & ((which < 0) | (apart & (which < min(GROUPS, x.size))))

    first = Scans.none(solution)._replace(afresh=used, work=work)
    felt = _Felt(used, first.lost, first.lost, first.lost)
    _, found, felt = lanes.repeat(going, scan_next, (xp.int32(0), first, felt))

    # A parameter that has gone to its limit at infinity is felt on the way back, and one in tiny
    # units is felt far out on both sides. In an exact fit, nothing is left for any of them to do.
    lost = felt.anywhere & ~felt.near & (felt.level_side | ~felt.far)
    lost |= felt.near & ~used  # a count of errors, say, which has steps but no slope
    # Every parameter starts afresh if such a run ends in a valley, which may be a tail too, or if
    # the fit is coarse, or is far along a valley: nearer zero, it may round far less.
    in_valley = (solution.weakest != 0).any() | (solution.reason == Reason.NEWTON_TOO_SLOW)
    coarse, is_dense = solution.flat & (noise > CLEAR * abs(value)), problem.hessian is not None
    far_out = coarse | ((((slow | met) & in_valley) | solution.narrow) & is_dense)
    everything = live & xp.where(solution.exact_fit, solution.narrow, far_out)
    # A deep linear network that has left zeros meets such a saddle again, off the axes. Without the
    # whole Hessian there is no weakest direction, so a typical move stands in.
    has_tries = is_dense | everything | (found.afresh | (found.bend != 0)).any()
    bend = xp.where(met & solution.flat & ~has_tries, moves / 2, found.bend)
    return found._replace(everything=everything, bend=bend, lost=lost & ~solution.exact_fit)


def with_cancelling(problem: Problem, solution: Solution, flat: Scalar) -> Solution:
    """As a dense model knows: whether it is `flat`, and an exact fit far along a symmetry."""
    if problem.hessian is not None:
        return solution
    held = problem.held(solution.at)
    x = xp.where(held, 0, solution.at.x)

    def measured(old: Solution, _: Scalar) -> Solution:
        together = x @ problem.linearise(old.at.x, held)(x)[0]
        apart = xp.where(old.inert, 0, old.sizes * x) @ x
        work = old.work + Work(linearisations=1, products=1)
        return old._replace(narrow=old.narrow | (apart > CANCELLING * together), work=work)

    return lanes.when(flat & solution.exact_fit, measured, solution._replace(flat=flat))


class Try(NamedTuple):
    """One more run of Newton steps."""

    start: Vector
    floored: Scalar  # as in `Problem`
    wanted: Scalar


def next_try(
    problem: Problem, solution: Solution, found: Scans, failures: Scalar, variant: Scalar
) -> Try:
    """What to try after so many failures.

    First comes the scans' lowest point. Restarts follow in opposite pairs, ever nearer zero. Last
    comes the same point without the metric's floor, which flattens a valley in tiny units.
    """
    x, value, _ = solution.at
    restarts, bends = failures - found.has_gained(solution), 2 * (found.bend != 0).any()
    whole = found.everything & (restarts >= bends)  # which would wipe out the bend
    restarts = xp.where(whole, restarts - bends, restarts)
    sizes = xp.where(problem.start == 0, 1, abs(problem.start))
    sizes = xp.maximum(sizes, xp.where(restarts < 2, found.sizes, 0))
    jitter = sizes / 2 * directions.fixed_spread(x, variant + xp.uint32(restarts // 2 * 2))
    side = xp.asarray(1 - 2 * (restarts % 2), x.dtype)
    nearer = SCAN_FACTOR ** xp.asarray(xp.minimum(2 - restarts, 0), x.dtype)
    restart = xp.where(
        found.afresh | whole, nearer * (problem.start + side * jitter), x + side * found.bend
    )
    most = xp.where(found.afresh.any() | found.everything, RESTARTS, bends)
    may_be_flattened = (solution.flat | solution.inert.any()) & (problem.hessian is not None)
    last = (restarts == most) & may_be_flattened
    start = xp.where(restarts < 0, found.x, xp.where(last, x, restart))
    return Try(start, floored=~last, wanted=(restarts < most) | last)


def is_lower(problem: Problem, new: Solution, old: Solution, live: Scalar) -> tuple[Scalar, Work]:
    """Whether `new` gains more than rounding, and the cost of finding out.

    Far along a flat direction the loss rounds in proportion, in steps so coarse that a few ulps do
    not show them. So there the noise is measured again, over moves that cost a share of the gain.
    """
    gain = old.at.value - new.at.value
    lower = live & (gain > xp.maximum(new.noise, old.noise)) & (new.reason != Reason.NONE)
    farther = (abs(new.at.x) / problem.typical(old.at.x)).max()
    may_round = xp.maximum(farther * problem.least_noise(old.at.value), SAFETY**2 * new.noise)
    in_doubt = lower & (gain <= may_round)

    def beyond_noise(*_: object) -> Scalar:
        # Over these, a smooth loss keeps to its slopes, but for a small share of the gain.
        typical = xp.sqrt(size_of(old.at.value) / metric(problem, new.at, new.sizes, False))
        strides = typical * xp.cbrt(gain / size_of(old.at.value)) / (2 * SAFETY)
        strides = xp.where(new.inert | problem.held(new.at), 0, strides / math.sqrt(strides.size))
        noise = estimate_noise(problem.evaluate, new.at, strides).value
        return gain > SAFETY * noise  # since `new` was picked as the lowest of many

    return lanes.when(in_doubt, beyond_noise, lower), Work(grads=SAMPLES * in_doubt)


def is_finer(new: Solution, old: Solution) -> Scalar:
    """Whether `old` is so coarse that any gain will do, unless that could undo a refusal."""
    coarse = (old.narrow & (new.narrow | old.exact_fit)) | (old.reason == Reason.EXACT_FIT)
    coarse |= ~old.narrow & (old.noise > SAFETY**2 * new.noise)
    # A valley is a symmetry if it is level to six digits as far as a point that hardly rounds.
    level = abs(new.at.value - old.at.value) < xp.minimum(old.noise, CLEAR**2 * abs(old.at.value))
    symmetry = old.narrow & ~new.narrow & level & (old.noise > FELT * new.noise)
    return (symmetry | (coarse & (new.at.value < old.at.value))) & (new.reason != Reason.NONE)


def _first_move_along_weakest(problem: Problem, solution: Solution) -> Vector:
    """Short enough for a scan's first move to see an inflection, which is near."""
    scanned_apart = solution.inert & (problem.hessian is not None)
    weakest = xp.where(scanned_apart, 0, solution.weakest)
    top = (abs(weakest) / problem.typical(solution.at.x)).max()
    return xp.where(top > 0, weakest / top * problem.roundoff**0.25, 0)


def _used(problem: Problem, x: Vector, inert: Vector, live: Scalar) -> tuple[Vector, Work]:
    """The inert parameters in which the loss has a slope at any of some ordinary points.

    They lie around the run's start, then nearer zero, partly near `x`; and last beside `x` itself.
    """
    last = RESTARTS + SCAN_STEPS

    def sample(old: tuple[Scalar, Vector]) -> tuple[Scalar, Vector]:
        k, used = old
        typical = problem.typical(xp.where(k == last, x, problem.start))
        width = xp.asarray(xp.minimum(k, 1 + k % 3), x.dtype)  # the first point is the start
        spread = width * typical * directions.fixed_spread(x, 2 * k)
        nearer = 2 ** xp.asarray(xp.minimum(RESTARTS - k, 0), x.dtype)
        kept = (k % 2 == 1) & (directions.fixed_signs(x, 2 * k + 1) > 0)
        away = xp.where(kept, x, nearer * problem.start) + nearer * spread
        at = problem.evaluate(xp.where(k == last, x + inert * spread, away))
        rounding = FLAT * problem.least_noise(abs(at.value) + abs(at.grad * at.x).max())
        return k + 1, used | (inert & (abs(at.grad) * typical > rounding))

    samples = xp.int32((live & inert.any()) * (last + 1))
    _, used = lanes.while_loop(lambda s: s[0] < samples, sample, (xp.int32(0), inert & False))
    return used, Work.none()._replace(grads=samples)
