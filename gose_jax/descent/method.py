"""What every descent is asked and answers, and how one of ours doubles as an optax transform."""

import abc
import functools
import inspect
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from gose_jax.compile import modes
from gose_jax.compile.tracing import synchronised
from gose_jax.core import Counts, Scalar, Tree, cost, lanes, vec
from gose_jax.objective.base import DETERMINISTIC, Point
from gose_jax.objective.exact import Function


class Context(NamedTuple):
    eps: Scalar  # None, as is `key`, when a descent runs as a plain optax transform
    key: Any
    live: Array  # if False, the state must come back as it was, and nothing else is read


class Step(NamedTuple):
    point: Point
    state: Tree
    cost: Counts
    stalled: Array


class Method(abc.ABC):
    """Subclasses are frozen dataclasses, so that equal descents share a compilation."""

    settings: ClassVar[tuple[str, ...]] = (DETERMINISTIC,)
    # Steps with no new low in value or gradient, after which the descent counts as stalled.
    patience: ClassVar[int] = 50
    # Whether each point is finite and, up to rounding or noise, no worse than the last.
    monotone: ClassVar[bool] = True
    # Whether it may treat leaves differently, as an optax mask does.
    sees_structure: ClassVar[bool] = False
    # Whether it finds its own step sizes. Its stalls are then the problem's, for Newton to cure.
    adaptive: ClassVar[bool] = False
    keeps_bounds: ClassVar[bool] = True
    takes_sizes: ClassVar[bool] = False  # whether it has a `rescale`
    # Whether it is written on `xp` and `lanes`. Any other is compiled, with the loop around it.
    runs_on_numpy: ClassVar[bool] = False

    @abc.abstractmethod
    def init(self, params: Tree) -> Tree: ...

    @abc.abstractmethod
    def step(self, objective: Any, point: Point, state: Tree, context: Context) -> Step: ...

    def for_data(self, size: int) -> "Method":
        """The method for a loss that is passed so many numbers, which hints at its cost."""
        return self

    def restart(self, state: Tree, params: Tree) -> Tree:
        """The state after an escape to `params`."""
        return self.init(params)

    def rescale(self, state: Tree, sizes: Tree) -> Tree:
        """A restarted state, once the sizes of the Hessian's rows are known."""
        return state

    def rebase(self, state: Tree, grad: Tree) -> Tree:
        """The state for a gradient other than the one at which the last step ended."""
        return state


def named_by(fun: Callable[..., Any], keywords: dict[str, Any]) -> dict[str, Any]:
    names = inspect.signature(fun).parameters
    takes_all = any(p.kind is p.VAR_KEYWORD for p in names.values())
    return {name: arg for name, arg in keywords.items() if takes_all or name in names}


def bind(value_fn: Callable[..., Any] | None, extra_args: dict[str, Any]) -> Function:
    """`value_fn` with those of the keywords passed to `update` that it names."""
    if not callable(value_fn):
        raise TypeError(
            "`update` needs `value_fn`, the loss as a function of the parameters: "
            "update(grads, state, params, value_fn=loss)."
        )
    keywords = named_by(value_fn, extra_args)
    return Function(functools.partial(synchronised(value_fn), **keywords), name="value_fn")


def require_params(params: Tree) -> None:
    if params is None:
        raise ValueError("`update` needs `params`: update(grads, state, params, value_fn=loss).")


class DescentState(NamedTuple):
    """`value` and `grad` are those of the new point, for `optax.value_and_grad_from_state`."""

    method_state: Tree
    value: Array
    grad: Tree
    last_cost: Counts


class Descent(optax.GradientTransformationExtraArgs):
    """A `Method` as an optax transform. The solvers unwrap it; `update` serves everyone else."""

    method: Method

    def __new__(cls, method: Method) -> "Descent":
        @modes.unchecked()
        def init(params: Tree) -> DescentState:
            unknown = jnp.full((), jnp.inf, vec.real_dtype(params))
            # `optax.tree_map_params` passes no leaves; all that the method keeps is then one.
            kept = method.init(params) if jax.tree.leaves(params) else unknown
            state = DescentState(kept, unknown, vec.zeros_like(params), cost())
            return jax.tree.map(jnp.array, state)

        @modes.unchecked()
        def update(
            grads: Tree,
            state: DescentState,
            params: Tree = None,
            *,
            value_fn: Callable[..., Any] | None = None,
            value: Array | None = None,
            grad: Tree = None,
            **extra_args: Any,
        ) -> tuple[Tree, DescentState]:
            if DETERMINISTIC not in method.settings:
                raise TypeError(
                    "This descent draws its own batches: pass it as `descent` to "
                    "gose.minimize_finite_sum or gose.minimize_stochastic."
                )
            require_params(params)
            objective, params = bind(value_fn, extra_args), jax.tree.map(jnp.asarray, params)
            spent = cost(values=value is None)
            value = objective.value(params) if value is None else value
            grad = vec.cast_like(grads if grad is None else grad, params)
            point = Point(params, jnp.asarray(value, state.value.dtype), grad, vec.norm(grad))
            context = Context(eps=None, key=None, live=jnp.array(True))
            with modes.precise(), lanes.varying_like(lambda: point):
                rebased = method.rebase(state.method_state, grad)
                move = method.step(objective, point, rebased, context)
            updates = vec.cast_like(vec.subtract(move.point.params, params), params)
            return updates, DescentState(
                move.state, move.point.value, move.point.grad, spent + move.cost
            )

        self = super().__new__(cls, init, update)
        self.method = method
        return self

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Descent) and self.method == other.method

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(self.method)

    def __repr__(self) -> str:
        return repr(self.method)

    def __getnewargs__(self) -> tuple[Method]:
        return (self.method,)
