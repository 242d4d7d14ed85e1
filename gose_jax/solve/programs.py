"""Compiles a function of a task, for the loss and the data as they are at this call."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gose_jax.compile import modes
from gose_jax.compile.cache import Programs
from gose_jax.compile.snapshot import Traced
from gose_jax.core import Tree, checks, lanes
from gose_jax.objective.base import Point
from gose_jax.solve.loop import SolverState
from gose_jax.solve.task import Task

_STAGES_UP_TO = 10**6  # variables; between stages, the state is held twice
_zero = jax.jit(lambda: 0)  # a tracer inside `jit`, though all of our inputs be constants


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


@functools.cache
def _stage_program(fun: Callable[..., Any]) -> Callable[..., Any]:
    def program(constants: list[Any], rest: list[Any], *inputs: Any) -> Any:
        with modes.precise():
            return fun(Task.join(constants, rest), *inputs)

    return program


def in_stages(task: Task, x0: Tree) -> Callable[..., Any] | None:
    """`call(fun, ...)`, which compiles `fun(task, ...)` alone; None if anything is traced.

    Most runs never escape, stall or retry, and a first call need not wait for those to compile.
    """
    leaves = jax.tree.leaves((task, x0))
    traced = any(isinstance(x, jax.core.Tracer) for x in (*leaves, _zero()))
    if traced or jax.device_count() > 1 or sum(map(np.size, jax.tree.leaves(x0))) > _STAGES_UP_TO:
        return None
    task = task.fitted(x0)
    if not (programs := programs_for(task, x0)).kept:
        return None
    rest = jax.tree.map(
        lambda x: jax.device_put(x) if isinstance(x, np.ndarray) and x.size > 1 else x,
        task.split()[1],
    )
    return lambda fun, *inputs: programs.call(_stage_program(fun), rest, *inputs)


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
