"""What the switch, the loop and the parts may ask of an objective, whatever its setting."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array

from gose_jax.core import Counts, Reason, Scalar, Tree, cost, first_of, vec, xp
from gose_jax.objective import rounding
from gose_jax.objective.box import NO_BOUNDS, Box

DETERMINISTIC, FINITE_SUM, STOCHASTIC = "deterministic", "finite-sum", "stochastic"

Loss = Callable[[Tree], Array]


class Noise(NamedTuple):
    """The size and standard errors of an estimate."""

    samples: Array
    value_error: Array
    grad_error: Array


class Point(NamedTuple):
    params: Tree
    value: Array
    grad: Tree
    grad_norm: Array
    noise: Noise | None = None

    @property
    def finite(self) -> Array:
        return xp.isfinite(self.value) & xp.isfinite(self.grad_norm)

    @property
    def resolution(self) -> Array:
        return rounding.resolution(self.params, self.value)


def value_and_grad(loss: Loss, params: Tree) -> tuple[Array, Tree]:
    """As in JAX, but conjugated: for complex leaves too, the gradient points uphill."""
    value, grad = jax.value_and_grad(loss)(params)
    return value, jax.tree.map(xp.conj, grad)


def default_eps(params: Tree) -> float:
    """About the root of the roundoff, which is as far as comparing values can take a gradient."""
    return 1e-6 if vec.roundoff(params) < xp.finfo(np.float32).eps else 1e-4


class Objective(abc.ABC):
    """The methods are those of an exact objective; an expectation overrides them."""

    box: Box
    setting: ClassVar[str] = DETERMINISTIC
    region: ClassVar[float] = 1.0  # the gradient is small below region·eps
    takes_newton_steps: ClassVar[bool] = True
    # Whether XLA fuses a step into the loss, so that its gradient rounds unlike a user's own.
    fuses: ClassVar[bool] = False
    default_eps = staticmethod(default_eps)

    @abc.abstractmethod
    def estimate(
        self, params: Tree, key: Array, eps: Scalar, live: Scalar = np.True_
    ) -> tuple[Point, Counts]:
        """The point as the switch sees it."""

    @abc.abstractmethod
    def one_call(self, key: Array) -> Any:
        """A single call of the loss, such as gives the result's aux."""

    def point(self, params: Tree, value: Array, grad: Tree) -> Point:
        """Its `grad_norm` leaves out the entries that push outward on a bound."""
        grad = self.box.tamed(params, grad)
        return Point(params, value, grad, vec.wide_norm(self.box.free_gradient(params, grad)))

    def is_valid(self, point: Point, params: Tree) -> Array:
        """Whether all is finite, and `params` lie in a box that is one."""
        finite = point.finite & vec.all_finite(params)
        return finite & self.box.contains(params) if self.box else finite

    def free(self, point: Point) -> Point:
        return point._replace(grad=self.box.free_gradient(point.params, point.grad))

    def within(self, box: Box) -> Any:
        return dataclasses.replace(self, box=box) if box else self  # type: ignore[type-var]

    @property
    def unbounded(self) -> Any:
        return dataclasses.replace(self, box=NO_BOUNDS) if self.box else self  # type: ignore[type-var]

    def confirm(
        self, point: Point, key: Array, eps: Scalar, delta: Scalar, live: Array
    ) -> tuple[Point, Array, Counts]:
        """The point to report, and whether its gradient is at most `eps`."""
        return point, xp.hypot(point.grad_norm, vec.underflow(point.params)) <= eps, cost()

    def search(self, finder: Any, params: Tree, query: Any) -> Any:
        return finder.search(self, params, query)

    def to_escape_on(self, key: Array, chunks: Any) -> Any:
        """The fixed function on which an escape compares values."""
        return self

    def as_exact(self, key: Any) -> Any:
        """The fixed function on which a solution is differentiated."""
        return self

    def depends_on_chunks(
        self, point: Point, key: Array, eps: Array, live: Array
    ) -> tuple[Array, Counts]:
        """Whether the loss at `point` shows itself to be no plain mean over rows."""
        return xp.array(False), cost()

    def progressed(self, old: Point, new: Point, new_low: Array) -> Array:
        return new_low

    def patience(self, of_descent: int) -> int:
        """Steps without progress after which the descent has stalled."""
        return of_descent

    def exhausted(self, point: Point) -> Scalar:
        """Whether the gradient can no longer be told from noise."""
        return False

    def eps_at(self, point: Point, given: Array) -> Array:
        """The tolerance of the gradient, which may depend on its noise."""
        return given

    def unfelt_slopes(self, point: Point, eps: Array) -> Tree:
        """For each entry, one that is too small to hold it on a bound."""
        return vec.filled(eps, point.grad)

    def without_direction(self, point: Point, stuck: Array, idle_steps: Array) -> Array:
        """The `Reason` after a search that found no direction, and a gradient above `eps`."""
        return first_of((stuck, Reason.GRADIENT_LARGE), otherwise=Reason.NONE)
