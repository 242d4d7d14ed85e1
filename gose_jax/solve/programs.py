"""Compiles a function of a task, for the loss and the data as they are at this call."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from gose_jax.compile import modes
from gose_jax.compile.cache import Programs
from gose_jax.compile.snapshot import Traced
from gose_jax.core import Tree, checks, lanes
from gose_jax.objective.base import Point
from gose_jax.solve.loop import SolverState
from gose_jax.solve.task import Task


def _params(start: Any) -> Tree:
    return start.point.params if isinstance(start, SolverState) else start


def _one_evaluation(task: Task, start: Any) -> tuple[Point, Any]:
    """The value, the gradient and any aux."""
    call = task.objective().one_call(jax.random.key(0))
    params = checks.as_parameters(_params(start))
    return call.evaluate(params), call.fun(params)


def programs_for(task: Task, start: Tree) -> Programs:
    constants, rest = task.split()

    def lower() -> str:
        if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((rest, start))):
            raise Traced
        fresh = jax.jit(lambda rest, start: _one_evaluation(Task.join(constants, rest), start))
        traced = fresh.trace(rest, start)
        if any(isinstance(x, jax.core.Tracer) for x in traced.jaxpr.consts):
            raise Traced
        return traced.lower().as_text()

    return Programs(task.loss.join(), constants, lower)


def compiled(fun: Callable[..., Any]) -> Callable[..., Any]:
    """`fun(task, start, ...)`, where `start` is the parameters or a solver's state."""

    def program(constants: list[Any], rest: list[Any], start: Tree, *inputs: Any) -> Any:
        task = Task.join(constants, rest)
        everything = lambda: (rest, inputs, _one_evaluation(task, start)[0].value, start)  # noqa: E731
        with modes.precise(), lanes.varying_like(everything):
            return fun(task, lanes.vary(start), *inputs)

    @functools.wraps(fun)
    def call(task: Task, start: Tree, *inputs: Any) -> Any:
        with modes.unchecked():
            task = task.fitted(_params(start))
            return programs_for(task, start).call(program, task.split()[1], start, *inputs)

    return call
