"""Means over rows of data, a chunk at a time: a `FiniteSum`, and one random `Sample`."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from gose_jax.compile.staging import staged
from gose_jax.core import Counts, Scalar, Tree, cost, directions, lanes, vec, xp
from gose_jax.objective.base import FINITE_SUM, Loss, Point, value_and_grad
from gose_jax.objective.box import NO_BOUNDS, Box
from gose_jax.objective.exact import Exact, Function

_BATCHES_PER_PASS = 16  # that a small data set still gets
_SUM_DIGITS = 2 / 3  # the share of its terms' digits that a sum over many chunks is sure to keep


def mean_over(chunks: Scalar, term: Callable[[Array], Tree]) -> Tree:
    """The mean of term(i), accumulated in float32 or better with one term in memory at a time."""
    term = jax.jit(term)  # traced once, for both its shapes and the loop
    shapes = term.eval_shape(jnp.int32(0))
    start = vec.widen(jax.tree.map(lambda s: lax.full_like(s, 0), shapes))
    add = jax.checkpoint(lambda i, total: vec.add_scaled(total, 1, term(i)), prevent_cse=False)
    total = lanes.fori_loop(0, chunks, lambda i, total: add(jnp.int32(i), total), start)
    return vec.cast_like(vec.scale(1 / chunks, total), shapes)


def _on_rows(loss: Callable[[Tree, Tree], Any], rows: Tree, params: Tree) -> Any:
    return loss(params, rows)


@dataclasses.dataclass(frozen=True)
class SampledObjective(abc.ABC):
    """A loss over rows that can be drawn at random."""

    loss: Callable[[Tree, Tree], Any]
    has_aux: bool
    chunk_size: int
    box: Box = dataclasses.field(default=NO_BOUNDS, kw_only=True)

    @abc.abstractmethod
    def draw(self, key: Array, size: int) -> Tree:
        """`size` independent rows."""

    @abc.abstractmethod
    def rows_behind(self, point: Point) -> Scalar:
        """The paper's B: how many rows the gradient at `point` is a mean of."""

    @abc.abstractmethod
    def value_error(self, old: Point, new: Point) -> Scalar:
        """The standard error of the difference of two values."""

    def composed(self, to_params: Callable[[Tree], Tree], box: Box) -> Any:
        def loss(y: Tree, rows: Tree) -> Any:
            return self.loss(self.box.undo_rounding(to_params(y)), rows)

        return dataclasses.replace(self, loss=loss, box=box)

    def batch_size(self, most: int) -> int:
        return min(most, self.chunk_size)

    def on(self, batch: Tree, size: int) -> Function:
        fun = jax.tree_util.Partial(_on_rows, self.loss, batch)  # a pytree, for `staged`
        return Function(fun, self.has_aux, size, "loss", self.box)

    def batch(self, key: Array, size: int) -> Exact:
        """The loss on fresh rows: `size` of them, or a few more if they take several chunks."""
        if size <= self.chunk_size:
            return self.on(self.draw(key, size), size)
        chunks = -(-size // self.chunk_size)
        return Sample(self, key, xp.int32(chunks), -(-size // chunks))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sample(Exact):
    """Random rows, redrawn from their key at each call so that they are never held at once."""

    source: SampledObjective
    key: Array
    chunks: Scalar
    chunk_size: int

    @property
    def size(self) -> Scalar:  # type: ignore[override]
        return self.chunks * self.chunk_size

    @property
    def box(self) -> Box:  # type: ignore[override]
        return self.source.box

    def within(self, box: Box) -> "Sample":
        return dataclasses.replace(self, source=dataclasses.replace(self.source, box=box))

    @property
    def unbounded(self) -> "Sample":
        return self.within(NO_BOUNDS)

    def one_call(self, key: Array) -> Function:
        return self.source.on(self.source.draw(key, self.chunk_size), self.chunk_size)

    def average(self, measure: Callable[[Loss], Tree]) -> Tree:
        return mean_over(
            self.chunks, lambda i: measure(self.one_call(directions.nth_key(self.key, i)).loss)
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FiniteSum(SampledObjective, Exact):
    data: Tree

    setting: ClassVar[str] = FINITE_SUM

    @property
    def size(self) -> int:  # type: ignore[override]
        return jax.tree.leaves(self.data)[0].shape[0]

    def draw(self, key: Array, size: int) -> Tree:
        bits = directions.random_bits(key, jnp.arange(size, dtype=jnp.uint32))
        chosen = lax.rem(bits, jnp.uint32(self.size)).astype(jnp.int32)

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

    def _rows(self, start: Scalar, width: int, stride: int = 1) -> Function:
        blocks, length, _ = self._layout()

        def take(x: Array) -> Array:
            x = x.reshape(blocks, length, *x.shape[1:])
            if stride == 1:
                part = lax.dynamic_slice_in_dim(x, start, width, 1)
            else:
                layout = vec.replicated(x) and jax.typeof(x).sharding
                chosen = x.at[:, start + stride * jnp.arange(width, dtype=jnp.int32)]
                part = chosen.get(mode="promise_in_bounds", out_sharding=layout)
            return part.reshape(blocks * width, *x.shape[2:])

        return self.on(jax.tree.map(take, self.data), blocks * width)

    def average(self, measure: Callable[[Loss], Tree]) -> Tree:
        _, length, width = self._layout()
        if width == length:
            return measure(self.on(self.data, self.size).loss)
        chunks, left = divmod(length, width)
        mean = mean_over(chunks, lambda i: measure(self._rows(i * width, width).loss))
        if not left:
            return mean
        rest = measure(self._rows(length - left, left).loss)
        return vec.add_scaled(mean, left / length, vec.subtract(rest, mean))

    def _interleaved_average(self, measure: Callable[[Loss], Tree], most: int) -> Tree:
        """As `average`, with the rows dealt out to the chunks in turn."""
        length = self._layout()[1]
        chunks = -(-length // most)
        width, longer = divmod(length, chunks)
        mean = mean_over(
            chunks - longer, lambda i: measure(self._rows(longer + i, width, chunks).loss)
        )
        if not longer:
            return mean
        rest = mean_over(longer, lambda i: measure(self._rows(i, width + 1, chunks).loss))
        return vec.add_scaled(mean, longer * (width + 1) / length, vec.subtract(rest, mean))

    @staged
    def _pass_with_sizes(self, params: Tree, interleaved: int | None) -> Tree:
        """The value and the gradient, and the mean sizes of their chunks."""

        def measure(loss: Loss) -> Tree:
            return (both := value_and_grad(loss, params)), vec.magnitudes(both)

        if interleaved is None:
            return self.average(measure)
        return self._interleaved_average(measure, interleaved)

    def depends_on_chunks(
        self, point: Point, key: Array, eps: Array, live: Array
    ) -> tuple[Array, Counts]:
        """One more pass, in chunks of another size that mix rows from all over the data."""
        _, length, width = self._layout()
        if width == length:
            return xp.array(False), cost()
        one_pass = cost(grads=self.size)

        def compare(*_: object) -> tuple[Array, Counts]:
            other, sizes = self._pass_with_sizes(point.params, width // 2 or 2)
            gaps = vec.magnitudes(vec.subtract(other, (point.value, point.grad)))
            roundoff = vec.roundoff(point.params)
            allowed = vec.scale(roundoff**0.5, sizes)

            def exceed(allowed: Tree) -> Array:
                return vec.largest(jax.tree.map(lambda g, a: xp.fmax(g - a, 0), gaps, allowed)) > 0

            def widen(_: object, live: Array) -> tuple[Array, Counts]:
                """Sorted chunks can be far larger than mixed ones, and round by as much more."""
                noise, spent = self.noise_at(point, live)
                wider = vec.add_scaled(
                    allowed, roundoff**_SUM_DIGITS, self._pass_with_sizes(point.params, None)[1]
                )
                return exceed(vec.add_scaled(wider, 2, tuple(noise))), spent + one_pass

            differs, spent = lanes.when(exceed(allowed), widen, (xp.array(False), cost()))
            # A masked mean is 0/0 on a chunk that the mask leaves empty.
            differs |= xp.isfinite(other[0]) != xp.isfinite(point.value)
            return differs, spent + one_pass

        return lanes.when(live, compare, (xp.array(False), cost()))

    def one_call(self, key: Array) -> Function:
        return self.on(self.data, self.size)

    def batch_size(self, most: int) -> int:
        return max(min(super().batch_size(most), self.size // _BATCHES_PER_PASS), 1)

    def rows_behind(self, point: Point) -> Scalar:
        return self.size

    def value_error(self, old: Point, new: Point) -> Scalar:
        return 0
