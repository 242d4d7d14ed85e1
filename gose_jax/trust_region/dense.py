"""The subproblem in the eigenvectors of the whole Hessian (Moré and Sorensen 1983)."""

from gose_jax.core import Scalar, Vector, directions, lanes, xp
from gose_jax.curvature.finder import Guess
from gose_jax.objective.noise import Iterate
from gose_jax.objective.rounding import SAFETY
from gose_jax.trust_region.constants import CANCELLING, FELT, FLAT
from gose_jax.trust_region.metric import metric, size_of
from gose_jax.trust_region.problem import Problem, Work
from gose_jax.trust_region.subproblem import Step


class DenseModel:
    blank_memory = staticmethod(Guess.none)

    def __init__(
        self, problem: Problem, at: Iterate, held: Vector, memory: Guess, moved: Scalar
    ) -> None:
        """`memory` is the last Hessian. Once the point has `moved`, it is only a guess."""
        self.problem, self.at, self.held = problem, at, held
        axes = xp.diag(xp.ones_like(at.x))
        self.matrix, products = lanes.when(
            moved, lambda *_: self._hessian(held, axes, memory), (memory.matrix, xp.int32(0))
        )
        diagonal = abs(xp.diagonal(self.matrix))
        # At a saddle, a row can be far larger than its diagonal entry. This is Ruiz's correction.
        root = xp.sqrt(metric(problem, at, diagonal, preconditions=True))
        largest = (abs(self.matrix) / root / root[:, None]).max(axis=1)
        self.rows = xp.where(largest > SAFETY, largest * root * root, diagonal)
        floored = metric(problem, at, diagonal, preconditions=False)
        self.metric = xp.where(problem.floored | (self.rows == 0), floored, self.rows)
        self.coupling = abs(self.matrix) @ problem.typical(at.x)
        self.first_radius = xp.sqrt(size_of(at.value))  # a typical move, or the whole value
        self.rounding = (xp.zeros_like(at.value),) * 2
        self.work = _cost(products)

    def times(self, v: Vector) -> Vector:
        return self.matrix @ v

    def memory(self, step: Step) -> Guess:
        """Only a new Hessian serves again, so that the steps never crawl on an old one."""
        return Guess(self.matrix, (self.work.products > 1) * step.convexity / FELT)

    def guess(self, step: Step) -> Guess:
        return Guess(self.matrix, step.convexity / FELT)

    def solve(
        self, grad: Vector, free: Vector, radius: Scalar, negligible: Scalar, live: Scalar
    ) -> Step:
        roundoff = self.problem.roundoff
        scales = xp.where(free, 1 / xp.sqrt(self.metric), 0)
        apart = xp.diag(~free).astype(grad.dtype)  # what may not move has the curvature 1
        values, vectors = xp.linalg.eigh(scales[:, None] * self.matrix * scales + apart)
        norm, unfelt = xp.maximum(abs(values).max(), 1), SAFETY * roundoff * self.first_radius
        flat = abs(values) <= FLAT * roundoff * norm

        # A flat direction may be a narrow valley, if it slopes or if the point is far along it:
        # large in the flat parameters, whose effects then cancel.
        x = xp.where(vectors**2 @ flat > 1 / FELT, self.at.x * xp.sqrt(self.metric), 0)
        cancels = x @ x > CANCELLING * abs(values) @ (x @ vectors) ** 2
        resolves = live & (cancels | (flat & (abs((scales * grad) @ vectors) > unfelt)).any())
        values, vectors = lanes.when(
            resolves, lambda old, _: self._resolved(*old, scales, norm), (values, vectors)
        )
        accuracy = xp.where(resolves, roundoff**1.5, roundoff)
        zero = abs(values) <= SAFETY * accuracy * norm
        values, slopes = xp.where(zero, 0, values), (scales * grad) @ vectors

        # Rounding alone would send the point far along a flat direction.
        felt = xp.where(flat & (abs(slopes) <= unfelt), 0, slopes)
        s, interior = minimise_in_ball(abs(values), felt, radius)
        return Step(
            vector=scales * (vectors @ s),
            length=xp.sqrt(s @ s),
            predicted=-(felt + values * s / 2) @ s,
            decrement=(felt / xp.where(zero, 1, abs(values))) @ felt / 2,
            interior=interior,
            lands=xp.asarray(False),
            solved=interior,
            flat=flat.any(),
            convexity=xp.where((free == ~self.held).all(), xp.fmax(values.min(), 0), 0),
            narrow=cancels & zero.any(),
            weakest=scales * (vectors @ _weak_weights(abs(values) / norm, slopes, roundoff)),
            work=_cost(xp.int32(resolves * (grad.size + 1))),
        )

    def _resolved(
        self, values: Vector, vectors: Vector, scales: Vector, norm: Scalar
    ) -> tuple[Vector, Vector]:
        """The same eigenvalues and vectors, with half as many digits again in the small ones.

        A product along a valley rounds far less than one across it, so those are taken anew
        (Rayleigh and Ritz). Without this, float32 cannot fit a quadratic in calendar years.
        """
        bound = self.problem.roundoff**0.5 * norm
        small = abs(values) <= bound
        block = self._hessian(scales == 0, scales[:, None] * vectors, None)[0] / bound
        others = 3 * xp.sign(values) + xp.arange(values.size, dtype=values.dtype) / values.size
        block = xp.where(small[:, None] & small, block, xp.diag(others))
        finer, turn = xp.linalg.eigh(block)  # the others stay in their places, to either side
        return xp.where(small, finer * bound, values), vectors @ turn

    def _hessian(self, held: Vector, basis: Vector, guess: Guess | None) -> tuple[Vector, Scalar]:
        assert self.problem.hessian is not None
        return self.problem.hessian(self.at.x, held, basis, guess)


def _cost(products: Scalar) -> Work:
    return Work(0 * products, 0 * products, xp.minimum(products, 1), products)


def minimise_in_ball(curvatures: Vector, slopes: Vector, radius: Scalar) -> tuple[Vector, Scalar]:
    """For a diagonal model with no negative curvature. Also whether the minimiser is inside.

    It is −slopes / (curvatures + shift). Newton's method on 1/‖s‖ finds the shift, and from below
    it rises steadily (Nocedal and Wright, Algorithm 4.3).
    """
    pulls = slopes / radius

    def over_shifted(v: Vector, shift: Scalar) -> Vector:
        return v / xp.where(v == 0, 1, curvatures + shift)

    def length(shift: Scalar) -> Scalar:
        s = over_shifted(pulls, shift)
        return xp.sqrt(s @ s)

    def improve(old: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        tries, shift = old
        s = over_shifted(pulls, shift)
        return tries + 1, shift + (length(shift) - 1) * (s @ s) / (over_shifted(s, shift) @ s)

    def too_long(state: tuple[Scalar, Scalar]) -> Scalar:
        return (length(state[1]) > 1.001) & (state[0] < 50)

    least = xp.maximum((abs(pulls) - curvatures).max(), 0)  # at which no one entry is too long
    _, shift = lanes.while_loop(too_long, improve, (xp.int32(0), least))
    return -radius * over_shifted(pulls, shift), shift == 0


def _weak_weights(curvatures: Vector, slopes: Vector, roundoff: float) -> Vector:
    """Weights for the flattest eigenvectors, downhill, or zeros if all curve clearly.

    Newton's method stops on an inflection when x³ is rounding, at a curvature of about x.
    """
    near_least = curvatures <= SAFETY * xp.maximum(curvatures.min(), SAFETY * roundoff)
    weak = near_least & (curvatures <= SAFETY**2 * roundoff ** (1 / 3))
    return xp.where(
        weak, abs(directions.fixed_spread(slopes)) * xp.where(slopes > 0, -1, 1), 0
    ).astype(slopes.dtype)
