"""Any optax optimiser as a descent: counting its line search, and refreshing it after an escape."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import optax

from gose_jax.core import Counts, Tree, cost, vec
from gose_jax.descent.method import Context, DescentState, Method, Step, named_by
from gose_jax.objective.base import Loss, Point
from gose_jax.objective.exact import Exact

_LINE_SEARCHES = (
    optax.ScaleByZoomLinesearchState,
    optax.ScaleByBacktrackingLinesearchState,
    DescentState,
)
# An escape must not rewind a schedule, so these fields outlive it. All else that a state holds
# may describe the saddle: a zero gradient, a distance travelled, a copy of the parameters.
_CLOCKS = {
    optax.ScaleByScheduleState: ("count",),
    optax.schedules.InjectStatefulHyperparamsState: ("count", "hyperparams", "hyperparams_states"),
    optax.MultiStepsState: ("gradient_step",),
    optax.AddNoiseState: ("count", "rng_key"),
    optax.ConditionallyTransformState: ("step",),
    optax.ConditionallyMaskState: ("step",),
    optax.contrib.ProdigyState: ("count",),
    optax.contrib.DAdaptAdamWState: ("count",),
}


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

    def update(
        self, grads: Tree, state: Tree, params: Tree, /, **extra_args: Any
    ) -> tuple[Tree, Tree]:
        """The optimiser's own, with those keywords that it takes: `optax.contrib.sam` takes few."""
        update = optax.with_extra_args_support(self.transform).update
        return update(grads, state, params, **named_by(update, extra_args))

    def advance(self, loss: Loss, point: Point, state: Tree) -> tuple[Tree, Tree]:
        """New parameters and state."""
        known = {"value": point.value, "grad": point.grad, "value_fn": loss}
        updates, new_state = self.update(point.grad, state, point.params, **known)
        return vec.add_scaled(point.params, 1, updates), vec.cast_like(new_state, state)

    def step(self, objective: Exact, point: Point, state: Tree, context: Context) -> Step:
        # An idle lane gets a zero gradient, which ends a line search at once.
        grad = vec.select(context.live, objective.free(point).grad, vec.zeros_like(point.grad))
        params, new_state = self.advance(objective.value, point._replace(grad=grad), state)
        # A line search's cached gradient is not reused: a later transform may have moved the point.
        spent = cost(grads=1) + line_search_cost(new_state)
        new_state = vec.select(context.live, new_state, state)
        return Step(objective.evaluate(params), new_state, spent, jnp.array(False))

    def restart(self, state: Tree, params: Tree) -> Tree:
        def refresh(old: Any, new: Any) -> Any:
            if type(old) not in _CLOCKS:
                return vec.cast_like(new, old)
            kept = _CLOCKS[type(old)]
            return old._replace(
                **{f: walk(getattr(old, f), getattr(new, f)) for f in old._fields if f not in kept}
            )

        def walk(old: Tree, new: Tree) -> Tree:
            return jax.tree.map(refresh, old, new, is_leaf=lambda node: type(node) in _CLOCKS)

        return walk(state, self.transform.init(params))
