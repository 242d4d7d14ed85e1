"""The objective in its three settings: value and gradient at a point, and what they cost.

A `Surface` is a fixed function that can be evaluated exactly: a plain `Function`, a `FiniteSum`, or
one `Sample` of rows. An expectation can only be estimated: see `expectation.py`.
"""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gose_jax import checks
from gose_jax import vectors as vec
from gose_jax.counts import Counts, cost
from gose_jax.vectors import Scalar, Tree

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
        return jnp.isfinite(self.value) & jnp.isfinite(self.grad_norm)

    @property
    def blur(self) -> Array:
        return value_resolution(self.params, self.value)


def value_and_grad(loss: Loss, params: Tree) -> tuple[Array, Tree]:
    """As in JAX, but conjugated: for complex leaves too, the gradient points uphill."""
    value, grad = jax.value_and_grad(loss)(params)
    return value, jax.tree.map(jnp.conj, grad)


def value_resolution(params: Tree, value: Array) -> Array:
    """The least change of `value` that is more than rounding."""
    # A loss is a long sum, and a sum of squared residuals cancels too: float64 loses six digits.
    return max(16 * vec.roundoff(params), 1e-10) * jnp.abs(value)


class Surface(abc.ABC):
    """A fixed function, possibly a mean over chunks of rows."""

    setting: ClassVar[str] = DETERMINISTIC
    region: ClassVar[float] = 1.0  # the gradient is small below region·eps
    size: Scalar  # what one call counts for

    @abc.abstractmethod
    def average(self, measure: Callable[[Loss], Tree]) -> Tree:
        """The mean over all chunks of `measure(that chunk's loss)`."""

    @abc.abstractmethod
    def excerpt(self) -> "Function":
        """One chunk, for measurements that need no more."""

    def value(self, params: Tree) -> Array:
        return self.average(lambda loss: loss(params))

    def evaluate(self, params: Tree) -> Point:
        value, grad = self.average(lambda loss: value_and_grad(loss, params))
        return Point(params, value, grad, vec.norm(grad))

    def estimate(
        self, params: Tree, key: Array, eps: Scalar, live: Scalar = True
    ) -> tuple[Point, Counts]:
        """The point as the switch sees it."""
        return self.evaluate(params), cost(grads=self.size)

    def confirm(
        self, point: Point, key: Array, eps: Scalar, delta: Scalar, live: Array
    ) -> tuple[Point, Array, Counts]:
        """The point to report, and whether its gradient is at most `eps`."""
        return point, jnp.hypot(point.grad_norm, vec.underflow(point.params)) <= eps, cost()


@dataclasses.dataclass(frozen=True)
class Function(Surface):
    fun: Callable[[Tree], Any]
    has_aux: bool = False
    size: Scalar = 1
    name: str = "fun"

    def loss(self, params: Tree) -> Array:
        value, _ = checks.scalar_loss(self.name, self.fun(params), self.has_aux)
        return value.astype(vec.real_dtype(params))

    def average(self, measure: Callable[[Loss], Tree]) -> Tree:
        return measure(self.loss)

    def excerpt(self) -> "Function":
        return self

    def confirm(
        self, point: Point, key: Array, eps: Scalar, delta: Scalar, live: Array
    ) -> tuple[Point, Array, Counts]:
        # Fused into a line search, a gradient rounds differently from the one a user would get.
        point, small, _ = super().confirm(self.evaluate(point.params), key, eps, delta, live)
        return point, small, cost(grads=self.size)

    def whole(self, key: Array) -> "Function":
        """The single call that gives the result's aux."""
        return self


def _mean_over(chunks: Scalar, term: Callable[[Array], Tree]) -> Tree:
    """The mean of term(i), accumulated in float32 or better with one term in memory at a time."""
    term = jax.jit(term)  # traced once, for both its shapes and the loop
    shapes = term.eval_shape(jnp.int32(0))
    start = vec.widen(jax.tree.map(lambda s: lax.full_like(s, 0), shapes))
    add = jax.checkpoint(lambda i, total: vec.add_scaled(total, 1, term(i)), prevent_cse=False)
    total = lax.fori_loop(0, chunks, lambda i, total: add(jnp.int32(i), total), start)
    return vec.cast_like(vec.scale(1 / chunks, total), shapes)


@dataclasses.dataclass(frozen=True)
class Population(abc.ABC):
    """A loss over rows that can be drawn at random."""

    loss: Callable[[Tree, Tree], Any]
    has_aux: bool
    chunk_size: int

    @abc.abstractmethod
    def draw(self, key: Array, size: int) -> Tree:
        """`size` independent rows."""

    def on(self, batch: Tree, size: int) -> Function:
        return Function(lambda params: self.loss(params, batch), self.has_aux, size, "loss")

    def batch(self, key: Array, size: int) -> Surface:
        """The loss on fresh rows: `size` of them, or a few more if they take several chunks."""
        if size <= self.chunk_size:
            return self.on(self.draw(key, size), size)
        chunks = -(-size // self.chunk_size)
        return Sample(self, key, chunks, -(-size // chunks))


@dataclasses.dataclass(frozen=True)
class Sample(Surface):
    """Random rows, redrawn from their key at each call so that they are never held at once."""

    population: Population
    key: Array
    chunks: Scalar
    chunk_size: int

    @property
    def size(self) -> Scalar:  # type: ignore[override]
        return self.chunks * self.chunk_size

    def excerpt(self, index: Scalar = 0) -> Function:
        rows = self.population.draw(jax.random.fold_in(self.key, index), self.chunk_size)
        return self.population.on(rows, self.chunk_size)

    def average(self, measure: Callable[[Loss], Tree]) -> Tree:
        return _mean_over(self.chunks, lambda i: measure(self.excerpt(i).loss))


@dataclasses.dataclass(frozen=True)
class FiniteSum(Population, Surface):
    data: Tree

    setting: ClassVar[str] = FINITE_SUM

    @property
    def size(self) -> int:  # type: ignore[override]
        return jax.tree.leaves(self.data)[0].shape[0]

    def draw(self, key: Array, size: int) -> Tree:
        chosen = jax.random.randint(key, (size,), 0, self.size, jnp.int32)

        def take(x: Array) -> Array:
            return x.at[chosen].get(mode="promise_in_bounds", out_sharding=vec.replicated(x))

        return jax.tree.map(take, self.data)

    def _layout(self) -> tuple[int, int, int]:
        """(blocks, rows per block, rows of each block in a chunk).

        A chunk takes rows from every block. However the rows are sharded over the devices, each
        block lies on one device, so no chunk moves data and every device has a share of each.
        """
        blocks = math.gcd(self.size, jax.device_count())
        length = self.size // blocks
        return blocks, length, min(length, max(self.chunk_size // blocks, 1))

    def _rows(self, start: Scalar, width: int) -> Function:
        blocks, length, _ = self._layout()

        def take(x: Array) -> Array:
            part = lax.dynamic_slice_in_dim(
                x.reshape(blocks, length, *x.shape[1:]), start, width, 1
            )
            return part.reshape(blocks * width, *x.shape[1:])

        return self.on(jax.tree.map(take, self.data), blocks * width)

    def excerpt(self) -> Function:
        return self._rows(0, self._layout()[-1])

    def average(self, measure: Callable[[Loss], Tree]) -> Tree:
        _, length, width = self._layout()
        if width == length:
            return measure(self.on(self.data, self.size).loss)
        chunks, left = divmod(length, width)
        mean = _mean_over(chunks, lambda i: measure(self._rows(i * width, width).loss))
        if not left:
            return mean
        rest = measure(self._rows(length - left, left).loss)
        return vec.add_scaled(mean, left / length, vec.subtract(rest, mean))

    def whole(self, key: Array) -> Function:
        return self.on(self.data, self.size)
