"""The two ways to run one source: on NumPy, or as one compiled program.

A plain call on a CPU runs on NumPy, and XLA compiles only what is `staged`: the calls of the loss.
Under a transformation, on several devices, on an accelerator or at a large size, all is compiled.
In the last two cases Python calls the compiled loop a few steps at a time.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from gose_jax.compile import cache, modes, staging
from gose_jax.compile.reading import Call
from gose_jax.compile.tracing import equations, named_axes
from gose_jax.core import Status, Tree, checks, directions, lanes
from gose_jax.objective.base import DETERMINISTIC, FINITE_SUM, STOCHASTIC
from gose_jax.objective.bounds import box_for
from gose_jax.solve.loop import RunState
from gose_jax.solve.task import Task

NUMPY_UP_TO = 2**18  # variables, past which XLA's fused arithmetic soon repays its compiling


def compiled(fun: Callable[..., Any]) -> Callable[..., Any]:
    """`fun(task, start, ...)` for the loss as it is now. `start` is the parameters or a state."""
    program = _as_program(fun)

    @functools.wraps(fun)
    def call(task: Task, start: Tree, *inputs: Any) -> Any:
        with _reading(task, start) as (programs, task):
            return programs.run(program, task._replace(functions=None), start, *inputs)

    return call


class Stages(NamedTuple):
    """A run in three functions of `(task, x0, ...)`, so that Ctrl-C can stop it between slices."""

    begin: Callable[..., RunState]  # then the seed
    advance: Callable[..., RunState]  # then the count of steps to stop at, and the state
    finish: Callable[..., Any]  # then the state


def either_way(fun: Callable[..., Any], stages: Stages | None = None) -> Callable[..., Any]:
    """`compiled`, but a plain call runs on NumPy or else, if it has `stages`, in slices."""
    program, parts = _as_program(fun), stages and Stages(*map(_as_program, stages))

    @functools.wraps(fun)
    def call(task: Task, params: Tree, *inputs: Any) -> Any:
        with _reading(task, params) as (programs, task):
            platform = _plain_platform(programs, task, params, inputs)
            if platform == "cpu" and sum(map(np.size, jax.tree.leaves(params))) <= NUMPY_UP_TO:
                return _on_numpy(fun, programs, task, params, inputs)
            if platform and parts:
                return _in_slices(parts, programs, task, params, inputs)
            return programs.run(program, task._replace(functions=None), params, *inputs)

    return call


def _as_program(fun: Callable[..., Any]) -> cache.Program:
    def program(functions: list[Any], task: Task, start: Tree, *inputs: Any) -> Any:
        given, task = task, task._replace(functions=functions)

        def everything() -> Tree:
            return given, inputs, start, _one_value(task, _params(start))

        with lanes.varying_like(everything):
            return fun(task, lanes.vary(start), *inputs)

    return program


@contextlib.contextmanager
def _reading(task: Task, start: Tree) -> Iterator[tuple[cache.Programs, Task]]:
    with modes.unchecked(), modes.precise():
        task = task._replace(bounds=box_for(_params(start), *task.bounds))
        with cache.programs_for(task.functions, _first_calls(task, start)) as programs:
            yield programs, task


def _params(start: Any) -> Tree:
    return start.point.params if isinstance(start, RunState) else start


def _one_value(task: Task, params: Tree) -> Any:
    return task.objective().one_call(directions.any_key()).value(checks.as_parameters(params))


def _first_calls(task: Task, start: Tree) -> list[Call]:
    if task.options.setting == DETERMINISTIC:
        return [Call.of(0, checks.as_parameters(_params(start)))]
    if task.options.setting == STOCHASTIC:
        return [Call.of(1, directions.any_key(), task.options.chunk_size)]
    return []


def _plain_platform(programs: cache.Programs, task: Task, params: Tree, inputs: Tree) -> str | None:
    """That of the default device, if all that the call reads is concrete and on that device."""
    home = jax.device_put(np.False_)  # a tracer under `jit`

    def at_home(x: Any) -> bool:
        if isinstance(x, jax.core.Tracer | jax.Ref):
            return False
        return not isinstance(x, jax.Array) or x.sharding == home.sharding

    given = jax.tree.leaves((home, task, params, inputs))
    if not (all(map(at_home, given)) and jax.sharding.get_abstract_mesh().empty):
        return None
    if task.options.setting == DETERMINISTIC:
        trace = programs.reading.trace(programs.first[0]).closed
    else:
        trace = jax.make_jaxpr(lambda: _one_value(task, params))()
    plain = all(map(at_home, trace.consts)) and not any(map(named_axes, equations(trace)))
    return home.device.platform if plain else None


def _on_numpy(
    fun: Callable[..., Any], programs: cache.Programs, task: Task, params: Tree, inputs: Tree
) -> Any:
    handles = [staging.Handle(programs, i) for i in range(len(task.functions))]
    if task.options.setting == FINITE_SUM:
        source = jax.device_put(jax.tree.map(cache.as_it_is_now, task.source))
    else:
        source = task.source and np.int32(task.source)
    with jax.transfer_guard("allow"):
        rest = task._replace(functions=None, source=None)
        task, params, inputs = staging.to_numpy((rest, params, inputs))
        output = fun(task._replace(functions=handles, source=source), params, *inputs)
        return jax.device_put(output, may_alias=False)


def _in_slices(stages: Stages, programs: cache.Programs, task: Task, x0: Tree, inputs: Tree) -> Any:
    def advance(state: RunState, steps: int) -> RunState:
        until = np.int32(min(state.report.counts.steps + steps, most_steps))
        return programs.run_in_place(stages.advance, task, x0, until, state)

    def going(state: RunState) -> bool:
        return int(state.report.status) == Status.RUNNING and state.report.counts.steps < most_steps

    with jax.transfer_guard("allow"):
        most_steps, task = int(task.max_steps), task._replace(functions=None)
        source, x0 = jax.device_put(jax.tree.map(cache.as_it_is_now, (task.source, x0)))
        task = task._replace(source=source)
        state = staging.in_slices(going, advance, programs.run(stages.begin, task, x0, *inputs))
        return programs.run(stages.finish, task, x0, state)
