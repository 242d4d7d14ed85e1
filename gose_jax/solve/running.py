"""The two ways to run one source: on NumPy, or as one compiled program.

A plain call on a CPU runs on NumPy, and XLA compiles only what is `staged`: the calls of the loss.
Under a transformation, on several devices, on an accelerator or at a large size, all is compiled.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gose_jax.compile import cache, modes, staging
from gose_jax.compile.reading import Call
from gose_jax.compile.tracing import equations, named_axes
from gose_jax.core import Tree, checks, directions, lanes
from gose_jax.objective.base import DETERMINISTIC, FINITE_SUM, STOCHASTIC
from gose_jax.objective.bounds import box_for
from gose_jax.solve.loop import RunState
from gose_jax.solve.task import Task

NUMPY_UP_TO = 2**18  # variables, past which XLA's fused arithmetic soon repays its compiling


def compiled(fun: Callable[..., Any], may_use_numpy: bool = False) -> Callable[..., Any]:
    """`fun(task, start, ...)` for the loss as it is now. `start` is the parameters or a state."""

    def program(functions: list[Any], task: Task, start: Tree, *inputs: Any) -> Any:
        given, task = task, task._replace(functions=functions)

        def everything() -> Tree:
            return given, inputs, start, _one_value(task, _params(start))

        with lanes.varying_like(everything):
            return fun(task, lanes.vary(start), *inputs)

    @functools.wraps(fun)
    def call(task: Task, start: Tree, *inputs: Any) -> Any:
        with modes.unchecked(), modes.precise():
            task = task._replace(bounds=box_for(_params(start), *task.bounds))
            with cache.programs_for(task.functions, _first_calls(task, start)) as programs:
                if may_use_numpy and _is_plain(programs, task, start, inputs):
                    return _on_numpy(fun, programs, task, start, inputs)
                return programs.run(program, task._replace(functions=None), start, *inputs)

    return call


def either_way(fun: Callable[..., Any]) -> Callable[..., Any]:
    return compiled(fun, may_use_numpy=True)


def _params(start: Any) -> Tree:
    return start.point.params if isinstance(start, RunState) else start


def _any_key() -> jax.Array:
    return directions.as_key(checks.seed(None))


def _one_value(task: Task, params: Tree) -> Any:
    return task.objective().one_call(_any_key()).value(checks.as_parameters(params))


def _first_calls(task: Task, start: Tree) -> list[Call]:
    if task.options.setting == DETERMINISTIC:
        return [Call.of(0, checks.as_parameters(_params(start)))]
    if task.options.setting == STOCHASTIC:
        return [Call.of(1, _any_key(), task.options.chunk_size)]
    return []


def _is_plain(programs: cache.Programs, task: Task, params: Tree, inputs: Tree) -> bool:
    """Whether all that the call reads is concrete, and on the default device, which is a CPU."""
    home = jax.device_put(np.False_)  # a tracer under `jit`

    def at_home(x: Any) -> bool:
        if isinstance(x, jax.core.Tracer | jax.Ref):
            return False
        return not isinstance(x, jax.Array) or x.sharding == home.sharding

    given = jax.tree.leaves((home, task, params, inputs))
    if not (all(map(at_home, given)) and jax.sharding.get_abstract_mesh().empty):
        return False
    if home.device.platform != "cpu" or sum(map(np.size, jax.tree.leaves(params))) > NUMPY_UP_TO:
        return False
    if task.options.setting == DETERMINISTIC:
        trace = programs.reading.trace(programs.first[0]).closed
    else:
        trace = jax.make_jaxpr(lambda: _one_value(task, params))()
    return all(map(at_home, trace.consts)) and not any(map(named_axes, equations(trace)))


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
