"""What the trust region asks of a loss, all in vectors."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from gose_jax.core import Scalar, Vector, xp
from gose_jax.curvature.finder import Guess
from gose_jax.objective import rounding
from gose_jax.objective.noise import Iterate
from gose_jax.objective.scaling import Measured


class Work(NamedTuple):
    """Calls of a `Problem`'s functions."""

    values: Scalar = 0
    grads: Scalar = 0
    linearisations: Scalar = 0
    products: Scalar = 0

    @classmethod
    def none(cls) -> "Work":
        return cls(*[xp.int32(0)] * len(cls._fields))

    def __add__(self, other: "Work") -> "Work":  # type: ignore[override]
        return Work(*(xp.int32(a + b) for a, b in zip(self, other, strict=True)))


@dataclasses.dataclass(frozen=True)
class Problem:
    value: Callable[[Vector], Scalar]
    evaluate: Callable[[Vector], Iterate]  # at the nearest point of the box
    # These two leave out the entries that are held. With a `hessian`, which gives the matrix in a
    # basis and the products that it took, the model is dense.
    linearise: Callable[[Vector, Vector], Measured]
    hessian: Callable[[Vector, Vector, Vector, Guess | None], tuple[Vector, Scalar]] | None
    start: Vector  # of the whole run
    start_value: Scalar
    roundoff: float
    eps: Scalar
    eps_is_given: bool = False  # then it is the only goal; otherwise it yields to rounding
    lower: Vector = None
    upper: Vector = None
    workload: float = 0  # of a product, in numbers read
    crawled: Scalar = False  # whether an earlier turn of Newton steps did not finish
    floored: Scalar = True  # whether a dense model's metric has its floor

    def project(self, x: Vector) -> Vector:
        return x if self.lower is None else xp.clip(x, self.lower, self.upper)

    def held(self, at: Iterate) -> Vector:
        """The parameters that are fixed, or that the gradient presses on a bound."""
        if self.lower is None:
            return xp.zeros_like(at.x, bool)
        pressed = ((at.x <= self.lower) & (at.grad > 0)) | ((at.x >= self.upper) & (at.grad < 0))
        return pressed | (self.lower == self.upper)

    def typical(self, x: Vector) -> Vector:
        """A move that each parameter should feel. One near zero has no size, so 1 stands in."""
        return xp.maximum(xp.maximum(abs(x), abs(self.start)), 1)

    def gained(self, value: Scalar) -> Scalar:
        return xp.maximum(self.start_value - value, 0)

    def least_noise(self, value: Scalar) -> Scalar:
        underflow = float(xp.finfo(value.dtype).tiny) / self.roundoff
        return rounding.SAFETY * self.roundoff * abs(value) + underflow
