"""Damped Newton steps, until nothing is left to gain.

That is the stopping rule where `eps` is unset. The gain that a Newton step predicts, ½gᵀH⁻¹g, is in
the units of the loss whatever those of the parameters. A point is stationary once its gradient is
at most `eps`, rounding aside, and one of these holds, with u the roundoff:

- The gain is below 4u·|f| and below 4u times what the run has gained, which no offset inflates.
- The step is tiny beside each parameter, and its gain beside the run's: an exact fit, where f → 0.
- Steps have stopped helping, and measured rounding explains the gain or the whole gradient.
- Steps have run out, and the gain is below u² times the run's: x⁴ never reaches its rounding.

A Hessian that is singular to rounding predicts nothing along its flat directions, so there the loss
itself is asked, far away. Where `eps` is given, the same steps carry a stalled descent on to it.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gose_jax.core import Counts, Tree, cost, lanes, vec
from gose_jax.curvature import dense
from gose_jax.curvature.products import Products
from gose_jax.descent.line_search import TRIALS, line_search
from gose_jax.newton.direction import ROUNDING_ULPS, Direction, Request, newton_direction
from gose_jax.objective.base import Point
from gose_jax.objective.exact import Exact
from gose_jax.objective.rounding import PROBES, Rounding, measure_rounding

_STEPS, _PRODUCTS = 100, 20_000  # in one refinement; the descent then has another turn
_PRODUCTS_A_STEP = 5000
_PATIENCE = 3  # steps that help neither the value nor the predicted gain
_FLATTEN = 0.2  # Wolfe's constant: low enough to lengthen the steps down x⁴ or an exponential
_SHORT, _RELAX = 0.25, 10  # a step cut this short raises the damping; a longer one divides it
_VALUE_ULPS = 4
# An exact fit ends on a step below these shares of the digits: of the parameters as a whole, and of
# every one of them. Newton's method doubles the digits, so that step is the last that matters.
_EXACT_DIGITS, _ENTRY_DIGITS = 0.75, 0.25
_STRIDES = tuple(4.0**k for k in range(-2, 8))  # along a flat direction, in sizes of the parameters


def ignored_gain(point: Point, start_value: Array) -> Array:
    """A gain that is not worth having at `point`, on a run that began at `start_value`."""
    roundoff, tiny = vec.roundoff(point.params), float(jnp.finfo(point.value.dtype).tiny)
    gained = jnp.maximum(start_value - point.value, 0)
    return _VALUE_ULPS * roundoff * jnp.minimum(jnp.abs(point.value), gained) + tiny / roundoff


class Refined(NamedTuple):
    point: Point
    stationary: Array
    eps: Array  # widened where only rounding holds the gradient up
    scales: Tree  # that balance the Hessian
    ignored: Array  # a fall of the value that would prove nothing
    moved: Array
    cost: Counts


class _Iterate(NamedTuple):
    point: Point
    direction: Direction
    damping: Array
    gain: Array  # predicted by the last undamped step
    lowest_gain: Array
    lowest_value: Array
    idle: Array
    steps: Array
    products: Array
    settled: Array
    cost: Counts


@dataclasses.dataclass(frozen=True)
class Newton:
    objective: Exact
    products: Products
    eps: Array
    eps_given: bool
    start_value: Array

    def refine(self, point: Point, live: Array) -> Refined:
        def going(state: _Iterate) -> Array:
            affordable = (state.steps < _STEPS) & (state.products < _PRODUCTS)
            return live & ~state.settled & (state.idle < _PATIENCE) & affordable

        last = lanes.repeat(going, self._step, self._start(point))
        end, scales = last.point, last.direction.scales
        moved = (end.value < point.value) | (end.grad_norm < point.grad_norm / 2)
        if self.eps_given:
            return Refined(end, jnp.array(True), self.eps, scales, last.gain, moved, last.cost)

        def measure(*_: object) -> tuple[Rounding, Counts]:
            # A stride that changes the value by about its last bit.
            felt = vec.scale(jnp.sqrt(roundoff * jnp.abs(end.value)), scales)
            rounding = measure_rounding(self.objective.evaluate, end, felt)
            return rounding, last.cost + cost(grads=self.objective.size) * PROBES

        roundoff = vec.roundoff(point.params)
        least = Rounding(_VALUE_ULPS * roundoff * jnp.abs(end.value), vec.zeros_like(scales))
        rounding, spent = lanes.when(live & ~last.settled, measure, (least, last.cost))
        free = self.objective.free(end)
        negligible = roundoff * (roundoff * (self.start_value - end.value))
        explained = (last.gain <= rounding.value) | (vec.largest(rounding.excess(free.grad)) == 0)
        stationary = last.settled | (last.gain <= negligible) | (explained & (last.idle > 0))
        ignored = jnp.maximum(rounding.value, negligible)
        eps = jnp.where(stationary, rounding.widen(self.eps, free), self.eps)
        refined = Refined(end, stationary, eps, scales, ignored, moved, spent)
        if not dense.is_small(point.params, dense.AFFORDABLE):
            return refined
        flat = last.direction.flat
        suspect = live & stationary & (vec.largest(flat) > 0)
        return lanes.when(suspect, lambda old, _: self._stride(old, flat), refined)

    def _stride(self, old: Refined, flat: Tree) -> Refined:
        """Moves far along `flat`, if the loss falls there by more than its rounding."""
        start, objective = old.point, self.objective
        size = vec.norm(vec.divide(start.params, old.scales))
        lengths = size * jnp.array(_STRIDES, size.dtype)
        values = lax.map(lambda t: objective.value(vec.add_scaled(start.params, t, flat)), lengths)
        lowest = jnp.argmin(jnp.where(jnp.isfinite(values), values, jnp.inf))
        old = old._replace(cost=old.cost + cost(values=objective.size) * lengths.size)

        def confirm(old: Refined, _: Array) -> Refined:
            end = objective.evaluate(vec.add_scaled(start.params, lengths[lowest], flat))
            noise = measure_rounding(objective.evaluate, end).value
            old = old._replace(cost=old.cost + cost(grads=objective.size) * (PROBES + 1))
            fell = end.finite & (start.value - end.value > old.ignored + noise)
            moved = old._replace(point=end, stationary=~fell, eps=self.eps, moved=fell)
            return vec.select(fell, moved, old)

        return lanes.when(start.value - values[lowest] > old.ignored, confirm, old)

    def look_ahead(self, point: Point, live: Array) -> Refined:
        """One step, to see what it gains. Its `ignored` allows for the parameters' rounding."""
        last = self._step(self._start(point), live)
        end, scales = last.point, last.direction.scales
        last_bits = vec.norm(vec.divide(vec.ulps(point.params), scales))
        ignored = point.resolution + (_VALUE_ULPS * last_bits) ** 2
        return Refined(end, last.settled, self.eps, scales, ignored, jnp.array(True), last.cost)

    def _start(self, point: Point) -> _Iterate:
        zero, none, no = jnp.zeros_like(point.value), jnp.int32(0), jnp.array(False)
        nowhere = vec.zeros_like(vec.widen(point.params))
        direction = Direction(nowhere, vec.filled(zero + 1, nowhere), no, none, nowhere)
        unknown = zero + jnp.inf
        return _Iterate(
            point, direction, zero, unknown, unknown, point.value, none, none, none, no, cost()
        )

    def _step(self, old: _Iterate, live: Array) -> _Iterate:
        start, objective, undamped = old.point, self.objective, old.damping == 0
        roundoff, ignored = vec.roundoff(start.params), ignored_gain(start, self.start_value)

        def exact_fit(scales: Tree) -> Array:
            size = vec.norm(vec.divide(start.params, scales))
            return roundoff ** (2 * _EXACT_DIGITS) * jnp.minimum(
                self.start_value - start.value, size**2
            )

        def aim(scales: Tree) -> Array:
            return jnp.where(self.eps_given, jnp.inf, jnp.maximum(ignored, exact_fit(scales)))

        # With `eps` given these steps are rare, and a second way would only slow the first call.
        dense_up_to = 0 if self.eps_given else dense.AFFORDABLE
        budget = jnp.where(live, _PRODUCTS_A_STEP, 0)
        request = Request(old.damping, aim, self.eps, old.idle > 0, budget, dense_up_to)
        box = objective.box.holding(start.params, start.grad)
        product = self.products.with_magnitudes(objective.within(box), start.params)
        direction = newton_direction(product, objective.free(start), old.direction, request)

        direction = direction._replace(step=box.mask(direction.step), flat=box.mask(direction.flat))

        # An entry that could only flip its last bit stays, so that its noise hides no other's gain.
        beyond_rounding = jax.tree.map(
            lambda move, ulp: jnp.where(jnp.abs(move) <= ROUNDING_ULPS * ulp, 0, move),
            direction.step,
            vec.ulps(start.params),
        )
        gain = -vec.dot(start.grad, beyond_rounding) / 2
        relative = vec.largest(vec.divide(direction.step, vec.widen(start.params)))
        fitted = (jnp.abs(gain) <= aim(direction.scales)) & (relative <= roundoff**_ENTRY_DIGITS)
        done = undamped & direction.complete & ((jnp.abs(gain) <= ignored) | fitted)
        step = vec.select(done | ~(gain > 0), direction.step, beyond_rounding)
        size, reach = (vec.norm(vec.divide(x, direction.scales)) for x in (start.params, step))
        # Over so short a step the model is exact, and more trials would only chase noise.
        short = done | (reach <= roundoff**_EXACT_DIGITS * size)
        most, rough = jnp.where(short, 2, TRIALS), short | (old.idle > 0)
        end, length, _, trials = line_search(
            objective, start, step, live, _FLATTEN, most, rough, done
        )

        def balanced_slope(point: Point) -> Array:
            return vec.largest(vec.multiply(direction.scales, objective.free(point).grad))

        resolution = _VALUE_ULPS * vec.roundoff(start.params) * jnp.abs(start.value)
        fell = end.value < old.lowest_value - resolution
        # A last step only polishes, so it must not leave the gradient worse.
        steeper = balanced_slope(end) > balanced_slope(start)
        worse = jnp.where(
            start.grad_norm <= self.eps,
            steeper | (end.grad_norm > self.eps),
            steeper & (end.grad_norm > start.grad_norm),
        )
        end = vec.select(done & ~fell & worse, start, end)
        settled = (end.grad_norm <= self.eps) & (self.eps_given | done)

        gain = jnp.where(undamped, jnp.abs(gain), old.gain)
        helped = fell | (gain < old.lowest_gain / 2)
        curvature = -vec.ratio(
            vec.dot(start.grad, step), vec.norm(vec.divide(step, direction.scales)) ** 2
        )
        raised = jnp.where(length > 0, curvature / length, 1)
        relaxed = jnp.where(fell & (old.damping > curvature / _RELAX), old.damping / _RELAX, 0)
        damping = jnp.where((length < _SHORT) & (fell | undamped) & ~done, raised, relaxed)
        spent = self.products.price(objective, direction.products)
        new = _Iterate(
            point=end,
            direction=direction,
            damping=jnp.where(jnp.isfinite(damping) & (damping > 0), damping, 0),
            gain=gain,
            lowest_gain=jnp.fmin(old.lowest_gain, gain),
            lowest_value=jnp.minimum(old.lowest_value, end.value),
            idle=jnp.where(helped, 0, old.idle + 1),
            steps=old.steps + 1,
            products=old.products + direction.products,
            settled=settled,
            cost=old.cost + spent + cost(grads=trials) * objective.size,
        )
        return vec.select(live, new, old)
