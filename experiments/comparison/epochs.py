"""The library's SCSG epoch as a step of a comparison method. Over a finite sum it is SVRG's."""

from typing import Any

from jax import Array

from experiments.comparison.method import State
from gose_jax.core import Scalar
from gose_jax.descent.method import Context, Method
from gose_jax.objective.base import Point


def anchor(objective: Any, eps: Scalar, state: State, live: Scalar) -> tuple[State, Point]:
    """The gradient at the state's point from which an epoch starts, paid for."""
    state, key = state.split()
    point, spent = objective.estimate(state.params, key, eps, live)
    return state.charge(spent), point


def epoch(
    epochs: Method, objective: Any, eps: Scalar, state: State, point: Point, live: Array
) -> tuple[State, Point]:
    """One epoch from the anchor `point`, and the next anchor."""
    state, key = state.split()
    move = epochs.step(objective, point, epochs.init(point.params), Context(eps, key, live))
    return state._replace(params=move.point.params).charge(move.cost), move.point
