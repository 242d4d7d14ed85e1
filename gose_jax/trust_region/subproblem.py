"""The subproblem: minimise gᵀs + ½sᵀHs for ‖Ds‖ ≤ radius, inside the box.

A `Model` solves it on one face of the box. Both models turn negative curvature into positive
(Nocedal and Wright, section 3.4), so steps end on a nearby saddle and leave it to the switch.
"""

from typing import NamedTuple, Protocol

from gose_jax.core import Scalar, Vector, lanes, vec, xp
from gose_jax.curvature.finder import Guess
from gose_jax.objective.noise import Iterate
from gose_jax.trust_region.constants import MOST_FACES
from gose_jax.trust_region.problem import Problem, Work


class Step(NamedTuple):
    vector: Vector
    length: Scalar  # ‖Ds‖
    predicted: Scalar  # the reduction of the value
    decrement: Scalar  # ½gᵀH⁻¹g, or as much of it as the solve saw
    interior: Scalar  # whether the radius did not cut it short
    lands: Scalar  # whether it reaches a new bound
    solved: Scalar  # whether no gain that matters can hide from it
    flat: Scalar  # whether some curvature is zero to rounding
    convexity: Scalar  # the least scaled curvature that the solve saw, if positive; or else zero
    narrow: Scalar  # whether the point is far along a valley that the dtype cannot resolve
    weakest: Vector  # a direction along which the model is too weak to trust, or zero
    work: Work

    @classmethod
    def none(cls, like: Vector) -> "Step":
        zeros, zero, no = xp.zeros_like(like), xp.zeros((), like.dtype), xp.asarray(False)
        return cls(zeros, zero, zero, zero, no, no, no, no, zero, no, zeros, Work.none())


class Model(Protocol):
    """The Hessian at one point, without the parameters that bounds hold."""

    rows: Vector  # their sizes
    metric: Vector
    coupling: Vector  # how far each slope changes if every parameter makes a typical move
    # For the search that follows: a scaled product's accuracy, or zero if that is not known; and
    # the largest term that it sums.
    rounding: tuple[Scalar, Scalar]
    first_radius: Scalar
    work: Work  # that went into building it

    def times(self, v: Vector) -> Vector: ...

    def solve(
        self, grad: Vector, free: Vector, radius: Scalar, negligible: Scalar, live: Scalar
    ) -> Step:
        """Only `free` entries move. A gain that is `negligible` may be left."""

    def memory(self, step: Step) -> Vector:
        """What the next model starts from."""

    def guess(self, step: Step) -> Guess | None:
        """What the search starts from."""


def step_in_box(
    problem: Problem,
    model: Model,
    at: Iterate,
    free: Vector,
    radius: Scalar,
    negligible: Scalar,
    live: Scalar,
) -> tuple[Step, Vector]:
    """The step, and the point where it ends.

    Parameters that would cross a bound are put on it, and the others are solved for again.
    """
    if problem.lower is None:
        step = model.solve(at.grad, free, radius, negligible, live)
        return step, at.x + step.vector

    def solve_on_face(old: _Face, live: Scalar) -> _Face:
        moved = old.base - at.x
        lands = live & (moved != 0).any()
        change = lanes.when(lands, lambda *_: model.times(moved), xp.zeros_like(moved))
        step = model.solve(at.grad + change, old.free, radius, negligible, live)
        step = step._replace(
            length=xp.sqrt(step.length**2 + (model.metric * moved) @ moved),
            predicted=step.predicted - (at.grad + change / 2) @ moved,
            lands=lands,
            solved=step.solved & ~lands,
            work=old.step.work + step.work + Work(products=lands & (problem.hessian is None)),
        )
        end = problem.project(old.base + step.vector)
        crossing = end != old.base + step.vector
        base, free = xp.where(crossing, end, old.base), old.free & ~crossing
        return vec.select(live, _Face(old.number + 1, base, free, crossing.any(), step, end), old)

    first = _Face(xp.int32(0), at.x, free, live, Step.none(at.x), at.x)
    last = lanes.repeat(lambda face: face.left & (face.number < MOST_FACES), solve_on_face, first)
    return last.step, last.end


class _Face(NamedTuple):
    number: Scalar
    base: Vector  # the point, with the parameters that crossed put on their bounds
    free: Vector
    left: Scalar  # whether the last step left the box
    step: Step
    end: Vector
