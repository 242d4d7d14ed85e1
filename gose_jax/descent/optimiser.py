"""Any optax optimiser as a descent: counting its line search, and refreshing it after an escape."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import optax

from gose_jax.core import Counts, Tree, cost, vec
from gose_jax.descent.method import Context, DescentState, Method, Step
from gose_jax.objective.base import Loss, Point
from gose_jax.objective.exact import Exact

_LINE_SEARCHES = (
    optax.ScaleByZoomLinesearchState,
    optax.ScaleByBacktrackingLinesearchState,
    DescentState,
)
# These describe the point that an escape has just left. Schedules and moments carry on.
_LOCAL = (*_LINE_SEARCHES, optax.ScaleByLBFGSState)


def line_searches(state: Tree) -> list[Any]:
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, _LINE_SEARCHES))
    return [node for node in nodes if isinstance(node, _LINE_SEARCHES)]


def line_search_cost(state: Tree) -> Counts:
    """The calls of `value_fn` in the update that left `state`."""
    spent = cost()
    for search in line_searches(state):
        if isinstance(search, DescentState):
            spent += search.last_cost
        elif isinstance(search, optax.ScaleByZoomLinesearchState):
            spent += cost(grads=search.info.num_linesearch_steps)
        else:  # backtracking differentiates its last trial alone, and only if it stores a gradient
            stores = search.grad is not None
            spent += cost(values=search.info.num_linesearch_steps - stores, grads=stores)
    return spent


@dataclasses.dataclass(frozen=True)
class Optimiser(Method):
    transform: optax.GradientTransformation

    # Momentum and warm-up can go a long time without a new low.
    patience: ClassVar[int] = 2000
    monotone: ClassVar[bool] = False
    sees_structure: ClassVar[bool] = True

    def init(self, params: Tree) -> Tree:
        # Weak types would change at the first update, and loops need them fixed.
        return jax.tree.map(
            lambda x: jnp.asarray(x, jnp.result_type(x)), self.transform.init(params)
        )

    def advance(self, loss: Loss, point: Point, state: Tree) -> tuple[Tree, Tree]:
        """New parameters and state."""
        updates, new_state = optax.with_extra_args_support(self.transform).update(
            point.grad, state, point.params, value=point.value, grad=point.grad, value_fn=loss
        )
        return vec.add_scaled(point.params, 1, updates), vec.cast_like(new_state, state)

    def step(self, objective: Exact, point: Point, state: Tree, context: Context) -> Step:
        # An idle lane gets a zero gradient, which ends a line search at once.
        grad = vec.select(context.live, point.grad, vec.zeros_like(point.grad))
        params, new_state = self.advance(objective.value, point._replace(grad=grad), state)
        # A line search's cached gradient is not reused: a later transform may have moved the point.
        spent = cost(grads=1) + line_search_cost(new_state)
        new_state = vec.select(context.live, new_state, state)
        return Step(objective.evaluate(params), new_state, spent, jnp.array(False))

    def restart(self, state: Tree, params: Tree) -> Tree:
        def is_local(node: Any) -> bool:
            return isinstance(node, _LOCAL)

        def refresh(old: Any, new: Any) -> Any:
            return vec.cast_like(new, old) if is_local(old) else old

        return jax.tree.map(refresh, state, self.transform.init(params), is_leaf=is_local)
