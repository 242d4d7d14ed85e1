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
from gose_jax.core import Scalar, Status, Tree, checks, cost, first_of, lanes, vec
from gose_jax.objective.base import DETERMINISTIC, STOCHASTIC, Point
from gose_jax.objective.bounds import box_for
from gose_jax.solve import implicit
from gose_jax.solve.certify import judge_point
from gose_jax.solve.loop import SolverState
from gose_jax.solve.result import Notes, Result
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
    return start.point.params if isinstance(start, SolverState) else start


@compiled
def run(task: Task, state: SolverState, steps: Scalar) -> SolverState:
    taken = state.ledger.counts.steps
    return task.loop(state.point.params).run(
        state, taken + jnp.minimum(steps, task.max_steps - taken)
    )


@compiled
def result(task: Task, state: SolverState) -> Result:
    return _with_aux(task, _summary(task, state), state.ledger)


@compiled
def init(task: Task, x0: Tree, seed: Array) -> SolverState:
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
    return dataclasses.replace(solved, params=unpack(solved.params))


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
    return summary, state.ledger


@compiled
def judge(task: Task, x: Tree, seed: Array) -> Result:
    x = checks.as_parameters(x)
    point, report, direction, flat, gain = judge_point(task.switch(x), x, seed)
    judged = _as_result(task, point, report, direction=direction)
    assert judged._notes is not None
    return dataclasses.replace(judged, _notes=judged._notes._replace(flat=flat, gain=gain))


def _summary(task: Task, state: SolverState) -> Result:
    report, point = state.ledger, state.point
    out_of_steps = task.done(state) & (report.status == Status.RUNNING)
    status = first_of((out_of_steps, Status.MAX_STEPS), otherwise=report.outcome)
    if state.best is not None:
        current = (Status.RUNNING, Status.CERTIFIED, Status.SADDLE, Status.INCONCLUSIVE)
        point = vec.select(jnp.isin(status, jnp.array(current)), point, state.best)
    summary = _as_result(task, point, report, history=state.history)
    key, ended = report.keys().verdict, status != Status.RUNNING
    no_mean, spent = task.objective().depends_on_chunks(point, key, report.eps, ended)
    return dataclasses.replace(
        summary,
        status=first_of(
            (no_mean & (status == Status.CERTIFIED), Status.INCONCLUSIVE), otherwise=status
        ),
        counts=summary.counts + spent,
        _notes=summary._notes and summary._notes._replace(no_mean=no_mean),
    )


def _as_result(task: Task, point: Point, report: Report, **more: Any) -> Result:
    found = point.params, point.value, None, point.grad_norm, report.lowest_seen
    verdict = report.eps, report.eps_h, report.status, report.counts
    eps, eps_h, *_ = task.switch(params := point.params).thresholds
    widened, no_gain = (report.eps > eps, report.eps_h > eps_h), jnp.zeros_like(eps)
    notes = Notes(report.flat, *widened, no_gain, jnp.array(False), report.reason)
    return Result(
        *found,
        *verdict,
        _setting=task.options.setting,
        _notes=notes,
        at_bound=task.bounds.at_bound(params),
        **more,
    )


def _with_aux(task: Task, summary: Result, report: Report) -> Result:
    """One more call, at the returned point: the loop itself never carries an aux."""
    if not task.options.has_aux:
        return summary
    call = task.objective().one_call(report.keys().estimate)
    _, aux = call.fun(summary.params)
    return dataclasses.replace(summary, aux=aux, counts=summary.counts + cost(values=call.size))
