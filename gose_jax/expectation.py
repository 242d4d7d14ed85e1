"""The stochastic objective: an expected loss, estimated from as many samples as are needed."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from gose_jax import checks
from gose_jax import vectors as vec
from gose_jax.counts import Counts, cost
from gose_jax.objectives import STOCHASTIC, Function, Noise, Point, Population, Sample, Surface
from gose_jax.vectors import Scalar, Tree

# Standard errors come from the scatter between chunks. A verdict needs enough of them for the
# normal approximation; steering the descent needs only a rough figure.
VERDICT_CHUNKS = 64
# No certificate rests on fewer rows, which would too easily miss what only rare rows carry.
VERDICT_ROWS = 2**14
_STEERING_CHUNKS = 8
# The descent sees a gradient whose standard error is this share of its norm.
_STEERING_ERROR = 0.3
# A verdict's margin aims at this share of `eps`; the region test leaves it one half.
_MARGIN = 0.4


class Moments(NamedTuple):
    """Welford's running means and scatters of a tuple of pytrees."""

    chunks: Array
    means: tuple[Tree, ...]
    scatters: tuple[Array, ...]

    @property
    def errors(self) -> tuple[Array, ...]:
        """The standard error of each mean, in norm."""
        chunks = self.chunks.astype(self.scatters[0].dtype)
        return tuple(jnp.sqrt(vec.ratio(s, chunks * (chunks - 1))) for s in self.scatters)


def accumulate(
    term: Callable[[Array], tuple[Tree, ...]],
    like: tuple[Tree, ...],
    going: Callable[[Moments], Array],
) -> Moments:
    """Averages term(0), term(1), ... for as long as `going` says."""

    def add(old: Moments) -> Moments:
        chunks = old.chunks + 1
        gaps = vec.subtract(term(old.chunks), old.means)
        share = 1 / chunks.astype(vec.real_dtype(like))
        pairs = zip(old.scatters, gaps, strict=True)
        scatters = tuple(s + (1 - share) * vec.dot(gap, gap) for s, gap in pairs)
        return Moments(chunks, vec.add_scaled(old.means, share, gaps), scatters)

    zero = jnp.zeros((), vec.real_dtype(like))
    start = Moments(jnp.int32(0), vec.zeros_like(vec.widen(like)), (zero,) * len(like))
    return lax.while_loop(going, add, start)


def confidence(delta: Scalar) -> Array:
    """Standard errors that a mean of `VERDICT_CHUNKS` or more exceeds with chance below `delta`."""
    normal = -ndtri(delta)
    freedom = VERDICT_CHUNKS - 1
    return jnp.sqrt(freedom * jnp.expm1(normal**2 / (freedom - 1)))  # bounds Student's quantile


@dataclasses.dataclass(frozen=True)
class Expectation(Population):
    sample: Callable[[Array, int], Tree]
    max_samples: Scalar  # for any one estimate
    anchor_size: int | None  # the B of Algorithm 4, if it is not to be measured

    setting: ClassVar[str] = STOCHASTIC
    region: ClassVar[float] = 0.5  # Algorithm 4, line 5

    def draw(self, key: Array, size: int) -> Tree:
        batch = self.sample(key, size)
        if (drawn := checks.rows("sample(key, size)", batch)) != size:
            raise ValueError(f"`sample(key, size)` must return `size` rows: {size}, not {drawn}.")
        return batch

    def whole(self, key: Array) -> Function:
        return self.on(self.draw(key, self.chunk_size), self.chunk_size)

    @property
    def max_chunks(self) -> Array:
        return jnp.maximum(self.max_samples // self.chunk_size, 1).astype(jnp.int32)

    def pin(self, key: Array, chunks: Scalar) -> Sample:
        return Sample(self, key, chunks, self.chunk_size)

    def at_limit(self, point: Point) -> Array:
        assert point.noise is not None
        return point.noise.samples >= self.max_chunks * self.chunk_size

    def exhausted(self, point: Point) -> Array:
        """Whether the largest sample allowed no longer tells the gradient from noise."""
        assert point.noise is not None
        return self.at_limit(point) & (point.noise.grad_error > _STEERING_ERROR * point.grad_norm)

    def estimate(
        self, params: Tree, key: Array, eps: Scalar, live: Scalar = True
    ) -> tuple[Point, Counts]:
        def going(moments: Moments) -> Array:
            if self.anchor_size is not None:
                wanted = moments.chunks < -(-self.anchor_size // self.chunk_size)
            else:
                (_, grad), (_, error) = moments.means, moments.errors
                vague = error > _STEERING_ERROR * jnp.maximum(vec.norm(grad), self.region * eps)
                wanted = vague | (moments.chunks < _STEERING_CHUNKS)
            return live & wanted & (moments.chunks < self.max_chunks)

        return self._average(params, key, going)

    def confirm(
        self, point: Point, key: Array, eps: Scalar, delta: Scalar, live: Array
    ) -> tuple[Point, Array, Counts]:
        """A fresh estimate, of a size fixed beforehand, and whether the true gradient is small.

        The estimate that passed the region test will not do: it was chosen for being small.
        """
        assert point.noise is not None
        errors = confidence(delta)
        growth = (errors * point.noise.grad_error / (_MARGIN * eps)) ** 2
        wanted = jnp.ceil(growth * point.noise.samples / self.chunk_size)
        least = max(VERDICT_CHUNKS, -(-VERDICT_ROWS // self.chunk_size))
        chunks = jnp.where(live, jnp.minimum(jnp.fmax(wanted, least), self.max_chunks), 0)
        fresh, spent = self._average(point.params, key, lambda moments: moments.chunks < chunks)
        assert fresh.noise is not None
        unseen = vec.underflow(point.params)
        bound = jnp.hypot(fresh.grad_norm, unseen) + errors * (fresh.noise.grad_error + unseen)
        return fresh, (bound <= eps) & (chunks >= least), spent

    def _average(
        self, params: Tree, key: Array, going: Callable[[Moments], Array]
    ) -> tuple[Point, Counts]:
        def term(index: Array) -> tuple[Array, Tree]:
            point = self.whole(jax.random.fold_in(key, index)).evaluate(params)
            return point.value, point.grad

        moments = accumulate(term, (jnp.zeros((), vec.real_dtype(params)), params), going)
        value, grad = moments.means
        noise = Noise(moments.chunks * self.chunk_size, *moments.errors)
        point = Point(params, value, vec.cast_like(grad, params), vec.norm(grad), noise)
        return point, cost(grads=noise.samples)


Objective = Surface | Expectation
