"""The default descent: a quasi-Newton direction and a Wolfe line search."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from gose_jax import checks
from gose_jax import vectors as vec
from gose_jax.counts import cost
from gose_jax.descent.inverse_hessian import Compact, Dense, Secant
from gose_jax.descent.line_search import line_search
from gose_jax.descent.method import Descent, Method, Move, Turn
from gose_jax.objectives import DETERMINISTIC, FINITE_SUM, Point, Surface
from gose_jax.vectors import Tree

# These three shape the saved state. Up to this size a whole matrix costs microseconds a step, and
# needs several times fewer steps on an ill-conditioned problem.
_DENSE_UP_TO = 200
# More pairs save gradients while they fit in cache; beyond that, reading them is the main cost.
_LONG_MEMORY, _SHORT_MEMORY = 20, 8
_LONG_MEMORY_UP_TO = 2**12


class LbfgsState(NamedTuple):
    inverse: Compact | Dense
    informed: Array  # whether `inverse` describes the loss near this point
    first_length: Array  # of a step when it does not


@dataclasses.dataclass(frozen=True)
class Lbfgs(Method):
    memory: int | None

    settings: ClassVar = (DETERMINISTIC, FINITE_SUM)

    def init(self, params: Tree) -> LbfgsState:
        size = vec.dimension(params)
        leaves = jax.tree.leaves(params)
        joinable = not any(map(jnp.iscomplexobj, leaves)) and not vec.replicated(*leaves)
        inverse: Compact | Dense
        if self.memory is None and joinable and size <= _DENSE_UP_TO:
            inverse = Dense.empty(params)
        else:
            default = _LONG_MEMORY if size <= _LONG_MEMORY_UP_TO else _SHORT_MEMORY
            inverse = Compact.empty(params, self.memory or default)
        return LbfgsState(inverse, jnp.array(False), vec.first_length(params))

    def restart(self, state: LbfgsState, params: Tree) -> LbfgsState:
        return LbfgsState(state.inverse, jnp.array(False), vec.first_length(params))

    def rebase(self, state: LbfgsState, grad: Tree) -> LbfgsState:
        return state._replace(inverse=state.inverse.rebase(grad))

    def step(self, objective: Surface, point: Point, state: LbfgsState, turn: Turn) -> Move:
        # With nothing known, go down the gradient by a length that ignores the loss's scale.
        fallback = vec.ratio(state.first_length, point.grad_norm)
        direction = state.inverse.direction(point.grad, state.informed, fallback)
        new, length, rise, trials = line_search(objective, point, direction, turn.live)
        change = vec.subtract(new.grad, point.grad)
        secant = Secant(vec.scale(length, direction), change, length * rise, point.grad, new.grad)
        learns = turn.live & (secant.bend > 0)
        inverse = state.inverse.learn(secant, state.informed, learns)
        # A failed step is tried again along the gradient before it counts as a stall.
        stalled = ~state.informed & ~learns & ~(new.value < point.value)
        informed = jnp.where(turn.live, learns, state.informed)
        state = state._replace(inverse=inverse, informed=informed)
        return Move(new, state, cost(grads=trials) * objective.size, stalled)


def lbfgs(*, memory: int | None = None) -> optax.GradientTransformationExtraArgs:
    """The default descent of `minimize`: quasi-Newton steps with a line search.

    It is also an optax transform, whose `update` takes `value_fn` and, optionally, `value`. Given
    to `minimize_finite_sum`, it takes whole passes over the data.

    Args:
        memory: the pairs of vectors to keep. By default 20, or 8 above 4,096 variables; up to 200
            real variables the default keeps the whole BFGS matrix instead.

    Example:
        >>> result = gose.minimize(lambda x: (x - 3) ** 2, 0.0, descent=gose.lbfgs(memory=5))
        >>> round(float(result.params), 3)
        3.0

    Reference: Nocedal and Wright, Numerical Optimization, chapters 3, 6 and 7.
    """
    if memory is not None:
        checks.whole("memory", memory)
    return Descent(Lbfgs(memory))
