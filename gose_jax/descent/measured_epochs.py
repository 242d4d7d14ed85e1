"""SCSG epochs whose step, batch and length are measured as they go.

Beside its two gradients, an inner step takes a third along a probe direction. That is one step of
the power method on the batch Hessians, at the current iterate and with no Hessian product. It gives
the step size, and how much of the curvature is sampling noise.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
from jax import Array

from gose_jax.compile.staging import staged
from gose_jax.core import Counts, Scalar, Space, Tree, Vector, cost, directions, lanes, vec, xp
from gose_jax.descent.epochs import Epochs, geometric
from gose_jax.descent.method import Context, Step
from gose_jax.objective.base import Loss, Point, value_and_grad
from gose_jax.objective.rows import Sample
from gose_jax.objective.scaling import PROBES, equilibrate

_MIN_STEPS = 4  # a shorter epoch would waste its anchor gradient
_MEMORY = 0.75  # of the running curvature measurements
# An epoch's mean length: its most in passes over the anchor's rows, and its aim in time constants.
_LONGEST, _TIME_CONSTANTS = 4.0, 3.0
_STANDARD_ERRORS = 3  # by which a value must rise for the epoch to be undone
_BACK_OFF, _RECOVER = 4, 1.5  # factors of the step after an epoch that is undone, or kept
# The batch doubles while under half of the sharpness is signal, and halves once nearly all is.
_NOISY, _CLEAN = 0.5, 0.9
_IMBALANCE = 100  # between rows of the Hessian, up to which an epoch keeps its given units
_LEAST_BATCHES = 8  # in a pass


class Tuning(NamedTuple):
    probe: Tree
    sharpness: Array  # the root mean square of ‖H·probe‖ over batches
    steepness: Array  # the mean of probeᵀH·probe: the part of `sharpness` that is no noise
    caution: Array  # shrinks the step after an epoch that diverged
    blocks: Array  # per batch
    slowness: Array  # steps per time constant, along the last epoch's move


class _Inner(NamedTuple):
    steps: Array
    params: Tree
    mean: Tree  # of the second half of the iterates
    tuning: Tuning


@dataclasses.dataclass(frozen=True)
class MeasuredEpochs(Epochs):
    rescales: bool = True  # a finite sum leaves bad scaling to the Newton steps that follow
    shortest: float = 0.25  # mean length, in passes

    runs_on_numpy: ClassVar = True

    def init(self, params: Tree) -> Tuning:
        zero = xp.zeros((), vec.real_dtype(params))
        probe = directions.fixed_unit(params)
        return Tuning(probe, zero, zero, zero + 1, xp.int32(1), zero)

    def restart(self, state: Tuning, params: Tree) -> Tuning:
        return state._replace(slowness=xp.zeros_like(state.slowness))

    def step(self, objective: Any, point: Point, state: Tuning, context: Context) -> Step:
        length_key, batch_key, anchor_key = directions.split_key(context.key, 3)
        block = self.rows(objective)
        batch = state.blocks * block
        per_pass = xp.asarray(objective.rows_behind(point) / batch, point.value.dtype)
        aim = _TIME_CONSTANTS * state.slowness
        mean = xp.clip(aim, self.shortest * per_pass, _LONGEST * per_pass)

        scales, length, scaling = self._scales(objective, point, context)

        def in_scaled(at: Point) -> Point:
            if not self.rescales:
                return at
            params = vec.cast_like(vec.divide(at.params, scales), at.params)
            return at._replace(params=params, grad=_times(scales, at.grad))

        anchor, keys = in_scaled(point), (length_key, batch_key)
        inner, rows = self._inner_loop(
            objective, (scales, length), anchor, state, mean, keys, context.live
        )
        params = vec.cast_like(inner.mean, point.params)
        params = _times(scales, params) if self.rescales else params
        if box := objective.box.divided(scales):  # a mean never quite lands, and new units round
            pressed = box.holding(inner.params, anchor.grad)
            sides = box.at_bound(inner.params)
            params = objective.box.on_bounds(
                params, jax.tree.map(xp.subtract, sides, pressed.mask(sides))
            )
        new, spent = objective.estimate(params, anchor_key, context.eps, context.live)

        resolution = point.resolution + _STANDARD_ERRORS * objective.value_error(point, new)
        accepted = new.finite & (new.value <= point.value + resolution)
        tuning = self._retune(inner.tuning, anchor, in_scaled(new), mean, per_pass)
        recovered = state._replace(caution=state.caution / _BACK_OFF, slowness=state.slowness / 2)
        tuning = vec.select(context.live, vec.select(accepted, tuning, recovered), state)
        spent += cost(grads=3 * rows) * inner.steps + scaling
        return Step(vec.select(accepted, new, point), tuning, spent, xp.array(False))

    @staged
    def _inner_loop(
        self,
        objective: Any,
        units: tuple[Tree, Array],
        anchor: Point,
        state: Tuning,
        mean: Array,
        keys: tuple[Array, Array],
        live: Array,
    ) -> tuple[_Inner, Array]:
        """Of a random length with this `mean`, in these `units`. Also the rows of a batch."""
        (length_key, batch_key), (scales, length), block = keys, units, self.rows(objective)
        steps = xp.where(live, _MIN_STEPS + geometric(length_key, mean), 0)
        if self.rescales:
            box = objective.box.divided(scales)
            objective = objective.composed(lambda y: _times(scales, y), box)

        def batch(number: Scalar) -> Any:
            key = directions.nth_key(batch_key, number)
            if self.batch_size is None:
                return Sample(objective, key, state.blocks, block)
            return objective.batch(key, block)

        def inner_step(inner: _Inner) -> _Inner:
            return _inner_step(batch(inner.steps), anchor, inner, steps, length)

        start = _Inner(xp.int32(0), anchor.params, vec.widen(anchor.params), state)
        return lanes.while_loop(lambda inner: inner.steps < steps, inner_step, start), batch(0).size

    def _scales(self, objective: Any, point: Point, context: Context) -> tuple[Tree, Array, Counts]:
        """Units for this epoch, in which the Hessian's rows are about even; and a long step."""
        one = xp.ones_like(point.value)
        ones = vec.filled(one, point.params)
        if not self.rescales:
            return ones, one, cost()
        if objective.units is not None:
            return objective.units.scales, objective.units.length, cost()
        batch = objective.one_call(context.key)

        space, roundoff = Space(point.params), vec.roundoff(point.params)

        def product(v: Vector) -> tuple[Vector, Vector]:
            step = roundoff ** (1 / 3) / abs(v).max()
            ahead, behind = (
                space.vector(batch.evaluate(vec.add_scaled(point.params, t, space.tree(v))).grad)
                for t in (step, -step)
            )
            image = 0.5 / step * (ahead - behind)
            return image, abs(image)

        found = equilibrate(product, space.by_entry(ones), roundoff, _IMBALANCE, context.live)
        scales = space.by_parameter(found.sizes**-0.5)
        scales = vec.scale(1 / vec.largest(scales), scales)
        spent = cost(grads=2 * batch.size * PROBES * found.rounds)
        return vec.select(vec.all_finite(scales), scales, ones), one, spent

    def _retune(
        self, tuning: Tuning, old: Point, new: Point, mean: Array, per_pass: Array
    ) -> Tuning:
        moved = vec.subtract(new.params, old.params)
        change = vec.subtract(new.grad, old.grad)
        secant = tuning.caution * vec.ratio(vec.dot(moved, change), vec.dot(moved, moved))
        slowness = xp.where(secant > 0, tuning.sharpness / secant, tuning.slowness)
        slowness = xp.minimum(slowness, mean)  # one odd secant must not buy a very long epoch
        blocks = tuning.blocks
        if self.batch_size is None:
            # A larger batch buys a longer step only while noise is most of the sharpness.
            signal = vec.ratio(tuning.steepness, tuning.sharpness)
            grow = (signal < _NOISY) & (per_pass >= 2 * _LEAST_BATCHES)
            shrink = (signal > _CLEAN) | (per_pass < _LEAST_BATCHES)
            blocks = xp.where(grow, 2 * blocks, xp.where(shrink, (blocks + 1) // 2, blocks))
        caution = xp.minimum(1, _RECOVER * tuning.caution)
        return tuning._replace(caution=caution, blocks=blocks, slowness=slowness)


def _times(scales: Tree, tree: Tree) -> Tree:
    return vec.cast_like(vec.multiply(scales, tree), tree)


def _inner_step(batch: Any, anchor: Point, inner: _Inner, steps: Array, length: Array) -> _Inner:
    params, tuning = inner.params, inner.tuning
    radius = vec.roundoff(params) ** (1 / 3) * xp.maximum(length, vec.norm(params))
    box = batch.box.holding(params, anchor.grad)
    probed = box.project(vec.add_scaled(params, radius, tuning.probe))
    if box:  # probe the side that has more room
        other = box.project(vec.add_scaled(params, -radius, tuning.probe))
        ahead, behind = (vec.subtract(x, params) for x in (probed, other))
        turn = vec.norm(behind) > vec.norm(ahead)
        probed, offset = vec.select(turn, (other, behind), (probed, ahead))
        probed, offset = box.project(vec.add_scaled(params, 1, box.mask(offset))), box.mask(offset)
        radius = xp.where(vec.norm(offset) > 0, vec.norm(offset), radius)
        tuning = tuning._replace(
            probe=vec.select(vec.norm(offset) > 0, vec.unit(offset), directions.fixed_unit(params))
        )

    def differences(loss: Loss) -> tuple[Tree, Tree]:
        here, there, ahead = (value_and_grad(loss, x)[1] for x in (params, anchor.params, probed))
        return vec.subtract(here, there), vec.scale(1 / radius, vec.subtract(ahead, here))

    correction, image = batch.average(differences)
    grad = box.free_gradient(params, vec.add_scaled(correction, 1, anchor.grad))

    size, along = vec.norm(image), vec.dot(image, tuning.probe)
    size, along = (xp.where(xp.isfinite(size), x, 0) for x in (size, along))
    sharpness = xp.hypot(_MEMORY**0.5 * tuning.sharpness, (1 - _MEMORY) ** 0.5 * size)
    steepness = _MEMORY * tuning.steepness + (1 - _MEMORY) * abs(along)
    # Keeping some of the old probe averages the batches' noise out of it.
    probe = vec.unit(vec.add_scaled(tuning.probe, vec.ratio(xp.sign(along), sharpness), image))
    probe = vec.select(size > 0, probe, tuning.probe)

    # Where the loss is flat or its curvature not yet seen, bound the move itself.
    stiffness = xp.maximum(
        xp.maximum(sharpness, size), vec.norm(grad) / xp.maximum(length, vec.norm(params))
    )
    params = box.project(vec.add_scaled(params, -vec.ratio(tuning.caution, stiffness), grad))
    averaged = xp.maximum(inner.steps + 1 - steps // 2, 1).astype(size.dtype)
    mean = vec.add_scaled(inner.mean, 1 / averaged, vec.subtract(params, inner.mean))
    tuning = tuning._replace(probe=probe, sharpness=sharpness, steepness=steepness)
    return _Inner(inner.steps + 1, params, mean, tuning)
