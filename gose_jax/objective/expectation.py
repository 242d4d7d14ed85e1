"""The stochastic objective: an expected loss, estimated from as many samples as are needed."""

import dataclasses
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, ClassVar, NamedTuple

import chex
import jax
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from gose_jax.compile.staging import staged
from gose_jax.core import (
    Counts,
    Reason,
    Scalar,
    Tree,
    checks,
    cost,
    directions,
    first_of,
    lanes,
    vec,
    xp,
)
from gose_jax.objective.base import STOCHASTIC, Noise, Objective, Point
from gose_jax.objective.exact import Exact, Function
from gose_jax.objective.rows import Sample, SampledObjective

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
_DEFAULT_EPS = 1e-2  # until the first estimate has shown the noise
# An unset eps is this share of one row's noise. A verdict takes about `_VERDICT_COST` over its
# square, which is 300,000 samples; where `max_samples` are fewer, the share is larger.
_NOISE_SHARE, _VERDICT_COST = 0.02, 150
_DERIVATIVE_SAMPLES = 2**16  # the fixed sample on which a solution is differentiated
_SURE, _BIAS = 5, 0.05  # chunking matters past so many standard errors and this share of the value
_PATIENCE = 50  # a step is idle only if it does not move, which no momentum excuses


class Units(NamedTuple):
    """The trees have an entry for each parameter."""

    rows: Tree  # the size of its row of the Hessian
    noise: Tree  # of its slope, on one row
    scales: Tree  # for steps, in which the rows are about 1
    length: Array  # a long step, in those scales
    inert: Tree  # whether its row is too small to tell anything
    variance: Array  # what one parameter would gain by fitting the noise of one row


class Moments(NamedTuple):
    """Welford's running means and scatters of a tuple of pytrees."""

    chunks: Array
    means: tuple[Tree, ...]
    scatters: tuple[Array, ...]

    @property
    def errors(self) -> tuple[Array, ...]:
        """The standard error of each mean, in norm."""
        chunks = self.chunks.astype(self.scatters[0].dtype)
        return tuple(xp.sqrt(vec.ratio(s, chunks * (chunks - 1))) for s in self.scatters)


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

    zero = xp.zeros((), vec.real_dtype(like))
    start = Moments(xp.int32(0), vec.zeros_like(vec.widen(like)), (zero,) * len(like))
    return lanes.while_loop(going, add, start)


def _quantile(chance: Scalar) -> Array:
    """Of the standard normal distribution."""
    if not vec.on_numpy(chance):
        return ndtri(chance)
    return xp.full_like(chance, NormalDist().inv_cdf(chance) if 0 < chance < 1 else xp.nan)


def confidence(delta: Scalar) -> Array:
    """Standard errors that a mean of `VERDICT_CHUNKS` or more exceeds with chance below `delta`."""
    normal = -_quantile(delta)
    freedom = VERDICT_CHUNKS - 1
    return xp.sqrt(freedom * xp.expm1(normal**2 / (freedom - 1)))  # bounds Student's quantile


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Expectation(SampledObjective, Objective):
    sample: Callable[[Array, int], Tree]
    max_samples: Scalar  # for any one estimate
    anchor_size: int | None  # the B of Algorithm 4, if it is not to be measured
    by_noise: bool = False  # whether `eps` is unset, and so follows the noise
    units: Units | None = None  # of each entry, once they are measured

    setting: ClassVar[str] = STOCHASTIC
    region: ClassVar[float] = 0.5  # Algorithm 4, line 5
    takes_newton_steps: ClassVar[bool] = False

    def draw(self, key: Array, size: int) -> Tree:
        batch = _draw(self.sample, key, size)
        checks.rows("sample(key, size)", batch)
        message = f"`sample(key, size)` must return `size` rows, here {size}."
        chex.assert_tree_shape_prefix(
            batch, (size,), custom_message=message, exception_type=ValueError
        )
        return batch

    def one_call(self, key: Array) -> Function:
        return self.on(self.draw(key, self.chunk_size), self.chunk_size)

    @property
    def max_chunks(self) -> Array:
        return xp.int32(xp.maximum(self.max_samples // self.chunk_size, 1))

    def fixed_sample(self, key: Array, chunks: Scalar) -> Sample:
        return Sample(self, key, chunks, self.chunk_size)

    @staticmethod
    def default_eps(params: Tree) -> float:
        return _DEFAULT_EPS

    def as_exact(self, key: Array) -> Exact:
        return self.batch(key, _DERIVATIVE_SAMPLES)

    def search(self, finder: Any, params: Tree, query: Any) -> Any:
        return finder.search_samples(self, params, query)

    def to_escape_on(self, key: Array, chunks: Any) -> Exact:
        """Values are only comparable on one fixed sample: the S of Algorithm 3."""
        return self.fixed_sample(key, chunks)

    def depends_on_chunks(
        self, point: Point, key: Array, eps: Array, live: Array
    ) -> tuple[Array, Counts]:
        """Compares the loss on some chunks with its mean on their two halves."""
        if not (half := self.chunk_size // 2):
            return xp.array(False), cost()

        def gaps(index: Array) -> tuple[Tree, ...]:
            rows = self.draw(directions.nth_key(key, index), 2 * half)
            halves = jax.tree.map(lambda x: x.reshape(2, half, *x.shape[1:]), rows)
            whole = self.on(rows, 2 * half).evaluate(point.params)

            def on_half(i: Array) -> Point:
                part = jax.tree.map(lambda x: lanes.rows(x, i, 1)[0], halves)
                return self.on(part, half).evaluate(point.params)

            parts = lanes.stacked(on_half, np.arange(2), halves)
            mean = jax.tree.map(lambda x: x.mean(axis=0), (parts.value, parts.grad))
            return *vec.subtract((whole.value, whole.grad), mean), abs(whole.value)

        chunks = xp.where(live, VERDICT_CHUNKS, 0)
        moments = accumulate(
            gaps, (point.value, point.grad, point.value), lambda m: m.chunks < chunks
        )
        (value, grad, size), (value_error, grad_error, _) = moments.means, moments.errors
        differs = abs(value) > _SURE * value_error + _BIAS * size
        # Where terms cancel, the gradient's own noise is far larger than their rounding.
        rounding = vec.roundoff(point.params) ** 0.5 * point.grad_norm
        allowed = _SURE * grad_error + xp.maximum(eps, _noise(point).grad_error) + rounding
        differs |= vec.norm(grad) > allowed
        return differs, cost(grads=4 * half * chunks)

    def progressed(self, old: Point, new: Point, new_low: Array) -> Array:
        # Estimates set new lows by chance.
        return vec.largest(vec.subtract(new.params, old.params)) > 0

    def patience(self, of_descent: int) -> int:
        return _PATIENCE

    def without_direction(self, point: Point, stuck: Array, idle_steps: Array) -> Array:
        return first_of(
            (idle_steps >= _PATIENCE, Reason.GRADIENT_LARGE),
            (stuck & self._at_limit(point), Reason.OUT_OF_SAMPLES),
            otherwise=Reason.NONE,
        )

    def rows_behind(self, point: Point) -> Scalar:
        return _noise(point).samples

    def value_error(self, old: Point, new: Point) -> Scalar:
        return xp.hypot(_noise(old).value_error, _noise(new).value_error)

    def _at_limit(self, point: Point) -> Array:
        return _noise(point).samples >= self.max_chunks * self.chunk_size

    def exhausted(self, point: Point) -> Array:
        vague = _noise(point).grad_error > _STEERING_ERROR * point.grad_norm
        return self._at_limit(point) & vague

    def eps_at(self, point: Point, given: Array) -> Array:
        """With no `eps`, the norm at which a gradient in this direction would be small."""
        if not self.by_noise:
            return given
        samples, _, error = _noise(point)
        return self._share(error) * error * xp.sqrt(samples.astype(error.dtype))

    def largest_eps(self, point: Point) -> Array:
        """The same, in any direction."""
        assert self.units is not None
        weighted = self._weighted_norm(point.params, point.grad)
        least = self._share(weighted) * vec.dimension(point.params) ** 0.5
        measured = vec.ratio(self.eps_at(point, least), point.grad_norm) * weighted
        return xp.maximum(least, measured) * vec.largest(self.units.noise)

    def unfelt_slopes(self, point: Point, eps: Array) -> Tree:
        if self.units is None:
            return super().unfelt_slopes(point, eps)
        return vec.scale(self._share(eps), self.units.noise)

    def _share(self, like: Array) -> Array:
        affordable = _VERDICT_COST / xp.asarray(self.max_samples, like.dtype)
        return xp.maximum(xp.sqrt(affordable), _NOISE_SHARE)

    def _weighted(self, grad: Tree) -> Tree:
        return grad if self.units is None else vec.divide(vec.widen(grad), self.units.noise)

    def _weighted_norm(self, params: Tree, grad: Tree) -> Array:
        return vec.norm(self.box.free_gradient(params, self._weighted(grad)))

    def estimate(
        self, params: Tree, key: Array, eps: Scalar, live: Scalar = np.True_
    ) -> tuple[Point, Counts]:
        least, most = _STEERING_CHUNKS, self.max_chunks * live
        if self.anchor_size is not None:
            least = -(-self.anchor_size // self.chunk_size)
            most = xp.minimum(most, least)
        return self._average(self.box.project(params), key, xp.int32(least), most, eps)

    def confirm(
        self, point: Point, key: Array, eps: Scalar, delta: Scalar, live: Array
    ) -> tuple[Point, Array, Counts]:
        """A fresh estimate, of a size fixed beforehand, and whether the true gradient is small.

        The estimate that passed the region test will not do: it was chosen for being small.
        """
        errors = confidence(delta)
        growth = (errors * _noise(point).grad_error / (_MARGIN * self.eps_at(point, eps))) ** 2
        wanted = xp.ceil(growth * xp.asarray(_noise(point).samples, growth.dtype) / self.chunk_size)
        least = max(VERDICT_CHUNKS, -(-VERDICT_ROWS // self.chunk_size))
        chunks = xp.int32(xp.where(live, xp.minimum(xp.fmax(wanted, least), self.max_chunks), 0))
        fresh, spent = self._average(point.params, key, chunks, chunks, eps)
        unseen = 0 if self.by_noise else vec.underflow(point.params)
        bound = xp.hypot(fresh.grad_norm, unseen) + errors * (_noise(fresh).grad_error + unseen)
        small = xp.isfinite(bound) & (bound <= self.eps_at(fresh, eps))
        return fresh, small & (chunks >= least), spent

    @staged
    def _average(
        self, params: Tree, key: Array, least: Array, most: Array, eps: Array
    ) -> tuple[Point, Counts]:
        """Over `least` chunks, and then up to `most` while the gradient is too vague."""

        def error_of(moments: Moments) -> tuple[Array, Array]:
            """In `units`, where no entry's noise counts as less than 1; and the `eps` there."""
            error = moments.errors[1]
            root = xp.sqrt(xp.maximum(moments.chunks * self.chunk_size, 1).astype(error.dtype))
            if self.units is not None:
                error = xp.maximum(error, vec.dimension(params) ** 0.5 / root)
            return error, self._share(error) * error * root if self.by_noise else eps

        def going(moments: Moments) -> Array:
            error, eps = error_of(moments)
            size = vec.norm(self.box.free_gradient(params, moments.means[1]))
            vague = error > _STEERING_ERROR * xp.maximum(size, self.region * eps)
            return (vague | (moments.chunks < least)) & (moments.chunks < most)

        def term(index: Array) -> tuple[Array, Tree]:
            point = self.one_call(directions.nth_key(key, index)).evaluate(params)
            return point.value / unit, self._weighted(point.grad)

        unit = 1 if self.units is None else self.units.length**2  # so that no square underflows
        moments = accumulate(term, (xp.zeros((), vec.real_dtype(params)), params), going)
        (value, grad), error = moments.means, error_of(moments)[0]
        if self.units is not None:
            grad = vec.multiply(grad, self.units.noise)
        point = self.point(params, unit * value, grad)
        if self.units is not None:  # the error keeps its ratio to the norm
            point = point._replace(grad_norm=vec.normalised(self.free(point).grad)[1])
            weighted, most_noise = self._weighted_norm(params, grad), vec.largest(self.units.noise)
            error *= xp.where(point.grad_norm > 0, point.grad_norm / weighted, most_noise)
        noise = Noise(moments.chunks * self.chunk_size, unit * moments.errors[0], error)
        point = point._replace(grad=vec.cast_like(point.grad, params), noise=noise)
        return point, cost(grads=noise.samples)


@staged
def _draw(sample: Callable[[Array, int], Tree], key: Array, size: int) -> Tree:
    return sample(jax.random.clone(key), size)  # one sample may be drawn many times


def _noise(point: Point) -> Noise:
    assert point.noise is not None
    return point.noise
