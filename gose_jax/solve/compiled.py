"""The compiled entry points."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gose_jax.compile import cache, modes, packing
from gose_jax.compile.reading import Call
from gose_jax.compile.tracing import closure_convert, without_derivatives
from gose_jax.core import Reason, Scalar, Status, Tree, checks, cost, first_of, lanes, vec
from gose_jax.objective.base import DETERMINISTIC, STOCHASTIC, Point
from gose_jax.objective.bounds import box_for
from gose_jax.solve import implicit
from gose_jax.solve.certify import judge_point
from gose_jax.solve.loop import RunState
from gose_jax.solve.result import Result
from gose_jax.solve.second_order import Diagnosis
from gose_jax.solve.task import Task
from gose_jax.switch import Report


def compiled(fun: Callable[..., Any]) -> Callable[..., Any]:
    """`fun(task, start, ...)` for the loss as it is now. `start` is the parameters or a state."""

    def program(functions: list[Any], task: Task, start: Tree, *inputs: Any) -> Any:
        given, task = task, task._replace(functions=functions)

        def everything() -> Tree:
            call = task.objective().one_call(jax.random.key(0))
            return given, inputs, start, call.value(checks.as_parameters(_params(start)))

        with lanes.varying_like(everything):
            return fun(task, lanes.vary(start), *inputs)

    @functools.wraps(fun)
    def call(task: Task, start: Tree, *inputs: Any) -> Any:
        with modes.unchecked(), modes.precise():
            first, options = [], task.options
            if options.setting == DETERMINISTIC:
                first = [Call.of(0, checks.as_parameters(_params(start)))]
            elif options.setting == STOCHASTIC:
                first = [Call.of(1, jax.random.key(0), options.chunk_size)]
            rest = task._replace(functions=None, bounds=box_for(_params(start), *task.bounds))
            return cache.run(program, task.functions, first, rest, start, *inputs)

    return call


def _params(start: Any) -> Tree:
    return start.point.params if isinstance(start, RunState) else start


@compiled
def run(task: Task, state: RunState, steps: Scalar) -> RunState:
    taken = state.report.counts.steps
    return task.loop(state.point.params).run(
        state, taken + jnp.minimum(steps, task.max_steps - taken)
    )


@compiled
def result(task: Task, state: RunState) -> Result:
    return _with_aux(task, _summary(task, state), state.report)


@compiled
def init(task: Task, x0: Tree, seed: Array) -> RunState:
    x0 = checks.as_parameters(x0)
    return task.loop(x0).init(x0, seed)


@compiled
def solve(task: Task, x0: Tree, seed: Array, repeats: Scalar) -> Result:
    return _solve(task, checks.as_parameters(x0), seed, repeats)


@compiled
def solve_packed(task: Task, x0: Tree, seed: Array, repeats: Scalar) -> Result:
    blocks, unpack = packing.pack(checks.as_parameters(x0))
    loss, *others = task.functions
    functions = [lambda blocks, *rows: loss(unpack(blocks), *rows), *others]
    solved = _solve(task._replace(functions=functions), blocks, seed, repeats)
    by_parameter = {
        name: unpack(getattr(solved, name)) for name in ("params", "lost", "undetermined")
    }
    return dataclasses.replace(solved, **by_parameter)


def _solve(task: Task, x0: Tree, seed: Array, repeats: Scalar) -> Result:
    # Differentiation must not see the iteration, even through what the loss closes over.
    iterate, captured = closure_convert(lambda: _repeat(task, x0, seed, repeats))
    summary, report = iterate(without_derivatives(captured))
    exact = task.objective().as_exact(report.keys().estimate)
    params, value = implicit.differentiable(exact, summary)
    return _with_aux(task, dataclasses.replace(summary, params=params, value=value), report)


def _repeat(task: Task, x0: Tree, seed: Array, repeats: Scalar) -> tuple[Result, Report]:
    loop = task.loop(x0)
    state = loop.run_repeatedly(loop.init(x0, seed), task.max_steps, repeats)
    summary = _summary(task, state)
    if task.options.progress:
        loop.show(state, summary.status, True)
    return summary, state.report


@compiled
def judge(task: Task, x: Tree, seed: Array) -> Result:
    x = checks.as_parameters(x)
    point, report, diagnosis, direction, gain = judge_point(task.switch(x), x, seed)
    return _as_result(task, point, report, diagnosis, direction=direction, _gain=gain)


def _summary(task: Task, state: RunState) -> Result:
    reason, point = state.diagnosis.reason, state.point
    out_of_steps = task.done(state) & (state.report.status == Status.RUNNING)
    state = state.stopped(first_of((out_of_steps, Reason.OUT_OF_STEPS), otherwise=reason))
    report = state.report
    if state.best is not None:
        judged = Status.CERTIFIED, Status.SADDLE, Status.INCONCLUSIVE, Status.PLATEAU
        current = jnp.isin(report.status, jnp.array([Status.RUNNING, *judged]))
        point = vec.select(current, point, state.best)
    key, ended = report.keys().verdict, report.status != Status.RUNNING
    no_mean, spent = task.objective().depends_on_chunks(point, key, report.eps, ended)
    state = state.stopped(first_of((no_mean, Reason.NOT_A_MEAN), otherwise=state.diagnosis.reason))
    return _as_result(
        task, point, state.report.charge(spent), state.diagnosis, history=state.history
    )


def _as_result(
    task: Task, point: Point, report: Report, diagnosis: Diagnosis, **more: Any
) -> Result:
    usual = task.switch(point.params).thresholds
    return Result(
        params=point.params,
        value=point.value,
        aux=None,
        grad_norm=point.grad_norm,
        min_curvature=report.lowest_seen,
        eps=report.eps,
        eps_h=report.eps_h,
        status=report.status,
        counts=report.counts,
        at_bound=task.bounds.at_bound(point.params),
        reason=diagnosis.reason,
        decrement=diagnosis.decrement if usual.exhaustive else None,
        noise=diagnosis.noise if usual.exhaustive else None,
        lost=diagnosis.lost,
        undetermined=diagnosis.undetermined,
        _setting=task.options.setting,
        **more,
    )


def _with_aux(task: Task, summary: Result, report: Report) -> Result:
    """One more call, at the returned point: the loop itself never carries an aux."""
    if not task.options.has_aux:
        return summary
    call = task.objective().one_call(report.keys().estimate)
    _, aux = call.fun(summary.params)
    return dataclasses.replace(summary, aux=aux, counts=summary.counts + cost(values=call.size))
