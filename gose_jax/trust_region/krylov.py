"""The subproblem from products alone: Steihaug's method (Nocedal and Wright, Algorithm 7.2)."""

import math
from collections.abc import Callable
from typing import NamedTuple

from gose_jax.core import Scalar, Vector, lanes, vec, xp
from gose_jax.curvature.conjugate_gradients import Recurrence
from gose_jax.objective import scaling
from gose_jax.objective.noise import Iterate
from gose_jax.objective.rounding import SAFETY
from gose_jax.trust_region.constants import DEEPEST, FELT, FLAT, LONG_SOLVE, MOST_PRODUCTS
from gose_jax.trust_region.metric import dual_norm, metric, size_of
from gose_jax.trust_region.problem import Problem, Work
from gose_jax.trust_region.subproblem import Step


class Memory(NamedTuple):
    rows: Vector  # their sizes; zero for a row of zeros
    hard: Scalar  # whether the last solve was long, or needed a curvature near rounding


class KrylovModel:
    @staticmethod
    def blank_memory(x: Vector) -> Memory:
        return Memory(0 * x, xp.asarray(False))  # XLA is slow to fold a long constant

    def __init__(
        self, problem: Problem, at: Iterate, held: Vector, memory: Memory, moved: Scalar
    ) -> None:
        """The rows are equilibrated anew, from their last sizes, once the point has `moved`."""
        self.problem, self.value = problem, at.value
        self.product = problem.linearise(at.x, held)
        top = memory.rows.max()
        start = xp.where(memory.rows > 0, memory.rows, xp.where(top > 0, top, 1))
        imbalance = xp.where(memory.hard, 0, scaling.IMBALANCE)
        found = scaling.equilibrate(self.product, start, problem.roundoff, imbalance, moved)
        self.rows = xp.where(moved, found.row_sizes, memory.rows)
        self.metric = metric(problem, at, self.rows, preconditions=True)
        self.coupling = self.rows * problem.typical(at.x)
        as_measured = (self.metric == self.rows).all() & (problem.lower is None)
        self.rounding = as_measured * found.accuracy, (found.terms / self.metric).max()
        # A solve is costly, so the first should not be cut short in any valley that it can resolve.
        self.first_radius = xp.sqrt(size_of(at.value) / problem.roundoff)
        self.work = Work(linearisations=1, products=scaling.PROBES * found.rounds)

    def times(self, v: Vector) -> Vector:
        return self.product(v)[0]

    def memory(self, step: Step) -> Memory:
        faint = step.solved & (step.convexity < FELT * self.problem.roundoff)
        return Memory(self.rows, faint | (step.work.products > LONG_SOLVE))

    def guess(self, step: Step) -> None:
        return None

    def solve(
        self, grad: Vector, free: Vector, radius: Scalar, negligible: Scalar, live: Scalar
    ) -> Step:
        roundoff = self.problem.roundoff
        scales, grad = xp.where(free, 1 / xp.sqrt(self.metric), 0), xp.where(free, grad, 0)
        size = dual_norm(self.metric, grad)
        unit = xp.where(size > 0, 1 / size, 0)  # the recurrence works on a gradient of length 1
        level, negligible = size_of(self.value) * unit * unit, negligible * unit * unit
        shrink = self.problem.eps / (SAFETY * vec.wide_norm(grad))  # to bring it below eps

        def solved(cg: Recurrence, gain: Scalar) -> Scalar:
            hidden = SAFETY * cg.square / xp.minimum(cg.lowest, 1)  # of the gain
            small = (hidden <= negligible) & (cg.square <= shrink**2)
            small |= hidden <= roundoff**0.5 * gain
            deep = cg.square <= max(2 * roundoff, DEEPEST) ** 2 * level
            return (size == 0) | (small & (deep | (gain > roundoff ** (1 / 3) * level)))

        last = steihaug(
            lambda p: scales * self.times(scales * p),
            -unit * scales * grad,
            radius * unit,
            lambda state: live & ~solved(state.cg, state.gain),
            self.problem.workload,
        )
        # A row that is under the floor, yet promises a real gain, may only be in tiny units.
        gains = grad / self.rows * grad
        promising = (self.rows > 0) & (self.rows < self.metric)
        promising &= gains > SAFETY * self.problem.least_noise(self.value)
        z = last.cg.solution
        return Step(
            vector=size * scales * z,
            length=size * xp.sqrt(z @ z),
            predicted=size * last.gain * size,
            decrement=size * last.decrement * size,
            interior=last.interior,
            lands=xp.asarray(False),
            solved=last.interior & ~last.cg.negative & (last.cg.products < MOST_PRODUCTS),
            flat=last.cg.lowest <= FLAT * roundoff,
            convexity=xp.fmax(last.cg.lowest, 0),
            narrow=xp.asarray(False),
            weakest=xp.where(promising, -grad / self.rows, 0),
            work=Work.none()._replace(products=last.cg.products),
        )


class Truncated(NamedTuple):
    cg: Recurrence
    square: Scalar  # zᵀz, of the solution
    cross: Scalar  # zᵀp
    gain: Scalar  # bᵀz − ½zᵀAz
    decrement: Scalar  # the same, but for an iteration that was cut short
    interior: Scalar


def steihaug(
    operator: Callable[[Vector], Vector],
    b: Vector,
    radius: Scalar,
    wanted: Callable[[Truncated], Scalar],
    workload: float = 0,
) -> Truncated:
    """Conjugate gradients from a unit `b`, up to the boundary or to negative curvature."""

    def iterate(old: Truncated, live: Scalar) -> Truncated:
        before, room = old.cg, xp.maximum(radius * radius - old.square, 0)
        longest = room / (old.cross + xp.sqrt(old.cross**2 + before.length * room))
        longest = xp.where(xp.isnan(longest), math.inf, longest)
        cg = before.advance(operator(before.direction), live, longest)
        full = before.square / abs(cg.energy)
        move = xp.minimum(full, longest)
        gain = move * (before.square - move * cg.energy / 2)
        gain, interior = xp.where(xp.isfinite(gain), gain, 0), ~(longest < full)
        # The first is the Cauchy step, which shows a large slope however small the radius is.
        cauchy = xp.where(before.products == 0, 1 / (2 * xp.maximum(cg.energy, 1)), 0)
        new = Truncated(
            cg=cg,
            square=old.square + move * (2 * old.cross + move * before.length),
            cross=cg.square / before.square * (old.cross + move * before.length),
            gain=old.gain + gain,
            decrement=old.decrement + xp.where(interior & ~cg.negative, gain, cauchy),
            interior=interior,
        )
        return vec.select(live, new, old._replace(cg=cg))

    def going(state: Truncated) -> Scalar:
        within = state.interior & (state.cg.products < MOST_PRODUCTS)
        return within & state.cg.can_go_on & wanted(state)

    zero = xp.zeros((), b.dtype)
    first = Truncated(Recurrence.start(b, workload), zero, zero, zero, zero, xp.asarray(True))
    return lanes.repeat(going, iterate, first)
