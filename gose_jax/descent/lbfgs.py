"""The default descent: a quasi-Newton direction and a Wolfe line search."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from gose_jax.core import Tree, checks, cost, lanes, vec, xp
from gose_jax.descent.inverse_hessian import Compact, Dense, Secant
from gose_jax.descent.method import Context, Descent, Method, Step
from gose_jax.objective.base import DETERMINISTIC, FINITE_SUM, Point
from gose_jax.objective.exact import Exact
from gose_jax.objective.line_search import TRIALS, line_search

# Up to this size a whole matrix costs microseconds a step, and needs several times fewer steps on
# an ill-conditioned problem. Only `init` reads these sizes: a saved state keeps those that it has.
_DENSE_UP_TO = 200
# More pairs save gradients, but each step reads them all: keep about as many numbers as the data.
_LEAST_MEMORY, _MOST_MEMORY = 6, 50
# With no data in sight the loss's cost is unknown; keep this many pairs while they fit in cache.
_USUAL_MEMORY, _USUAL_MEMORY_UP_TO = 20, 2**12
# Beyond this size a rough look for twins repays its kernels: it saves a sixth of a solve at 120.
_ALWAYS_MEAN_UP_TO = 50


class LbfgsState(NamedTuple):
    inverse: Compact | Dense
    informed: Array  # whether `inverse` describes the loss near this point
    first_length: Array  # of a step when it does not


@dataclasses.dataclass(frozen=True)
class Lbfgs(Method):
    memory: int | None
    data_size: int = 0

    settings: ClassVar = (DETERMINISTIC, FINITE_SUM)
    adaptive: ClassVar = True
    takes_sizes: ClassVar = True
    runs_on_numpy: ClassVar = True

    def for_data(self, size: int) -> "Lbfgs":
        return dataclasses.replace(self, data_size=size)

    def _default_memory(self, size: int) -> int:
        if self.data_size <= size and size <= _USUAL_MEMORY_UP_TO:
            return _USUAL_MEMORY
        return min(max(self.data_size // (2 * size), _LEAST_MEMORY), _MOST_MEMORY)

    def init(self, params: Tree) -> LbfgsState:
        size = vec.dimension(params)
        leaves = jax.tree.leaves(params)
        joinable = not any(map(jnp.iscomplexobj, leaves)) and not vec.replicated(*leaves)
        inverse: Compact | Dense
        if self.memory is None and joinable and size <= _DENSE_UP_TO:
            inverse = Dense.empty(params)
        else:
            inverse = Compact.empty(params, self.memory or self._default_memory(size))
        return LbfgsState(inverse, xp.array(False), vec.first_length(params))

    def restart(self, state: LbfgsState, params: Tree) -> LbfgsState:
        return LbfgsState(state.inverse, xp.array(False), vec.first_length(params))

    def rescale(self, state: LbfgsState, sizes: Tree) -> LbfgsState:
        if not isinstance(state.inverse, Dense):
            return state
        factor = xp.diag(1 / xp.sqrt(vec.flatten(sizes)[0]))
        return state._replace(inverse=Dense(factor), informed=xp.array(True))

    def rebase(self, state: LbfgsState, grad: Tree) -> LbfgsState:
        return state._replace(inverse=state.inverse.rebase(grad))

    def step(self, objective: Exact, point: Point, state: LbfgsState, context: Context) -> Step:
        box = objective.box.holding(point.params, point.grad)
        grad, inverse = box.mask(point.grad), state.inverse
        inverse = inverse.rebase(grad) if box else inverse
        # With nothing known, go down the gradient by a length that ignores the loss's scale.
        fallback = vec.ratio(state.first_length, point.grad_norm)
        direction = inverse.direction(grad, state.informed, fallback)
        if isinstance(inverse, Dense):
            direction = _same_for_twins(direction, point.params, grad)
        direction = box.mask(direction)
        new, length, rise, trials = line_search(
            objective.evaluate, objective.box, point, direction, context.live
        )
        change = box.mask(vec.subtract(new.grad, point.grad))
        if box:  # the estimate is of the loss on this face, and the box has bent the step
            step = vec.subtract(new.params, point.params)
            secant = Secant(step, change, vec.dot(step, change), None, box.mask(new.grad))
        else:
            secant = Secant(vec.scale(length, direction), change, length * rise, grad, new.grad)
        learns = context.live & (secant.curvature > 0)
        inverse = inverse.learn(secant, state.informed, learns)
        # A failed step is tried again along the gradient before it counts as a stall.
        stalled = ~state.informed & ~learns & ~(new.value < point.value)
        stalled |= (trials > TRIALS) & (length > 0)  # it has met rounding, or no floor
        informed = xp.where(context.live, learns, state.informed)
        state = state._replace(inverse=inverse, informed=informed)
        return Step(new, state, cost(grads=trials) * objective.size, stalled)


def twins(x: Array, grad: Array) -> Array:
    """For each pair of parameters, whether they are equal in value and in slope."""
    return (x[:, None] == x) & (grad[:, None] == grad)


def _same_for_twins(direction: Tree, params: Tree, grad: Tree) -> Tree:
    """Twins move alike, as they would in exact arithmetic.

    A matrix sums each row in its own order. Far from the data, that rounding grows until one part
    of a symmetric model has taken everything, and the others are dead. Taking the mean keeps the
    direction's slope.
    """
    (moves, unflatten), (x, _), (g, _) = map(vec.flatten, (direction, params, grad))

    def mean(*_: object) -> Array:
        pairs = twins(x, g).astype(moves.dtype)
        return pairs @ moves / (pairs @ xp.ones_like(moves))

    if x.size <= _ALWAYS_MEAN_UP_TO:
        return unflatten(mean())
    rough = x.astype(np.float32)
    alike = (rough[:, None] == rough).astype(rough.dtype) @ xp.ones_like(rough)
    return unflatten(lanes.when(alike.max() > 1, mean, moves))


def lbfgs(*, memory: int | None = None) -> optax.GradientTransformationExtraArgs:
    """The default descent of `minimize`: quasi-Newton steps with a line search.

    It is also an optax transform, whose `update` takes `value_fn` and, optionally, `value`. Given
    to `minimize_finite_sum`, it takes whole passes over the data.

    Args:
        memory: the pairs of vectors to keep. By default from 6 to 50: the more data a solver is
            given for each variable, the more pairs. Up to 200 real variables the default keeps the
            whole BFGS matrix instead.

    Example:
        >>> result = gose.minimize(lambda x: (x - 3) ** 2, 0.0, descent=gose.lbfgs(memory=5))
        >>> round(float(result.params), 3)
        3.0

    Reference: Nocedal and Wright, Numerical Optimization, chapters 3, 6 and 7.
    """
    if memory is not None:
        checks.whole("memory", memory)
    return Descent(Lbfgs(memory))
