"""The compiled entry points."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gose_jax.compile import modes, packing
from gose_jax.compile.arguments import Partitioned
from gose_jax.compile.tracing import closure_convert
from gose_jax.core import Scalar, Status, Tree, checks, cost, first_of, lanes, vec
from gose_jax.objective.base import Point
from gose_jax.solve import implicit
from gose_jax.solve.certify import judge_point
from gose_jax.solve.loop import SolverState, drive
from gose_jax.solve.programs import compiled, in_stages
from gose_jax.solve.result import Notes, Result
from gose_jax.solve.task import Task
from gose_jax.switch import Report, is_flat


@compiled
def run(task: Task, state: SolverState, steps: Scalar) -> SolverState:
    taken = state.ledger.counts.steps
    return task.loop().run(state, taken + jnp.minimum(steps, task.max_steps - taken))


@compiled
def result(task: Task, state: SolverState) -> Result:
    return _with_aux(task, _summary(task, state), state.ledger)


def solve_in_stages(task: Task, x0: Tree, seed: Array) -> Result | None:
    """`solve` with the outer loop in Python, or None if that cannot be."""
    with modes.unchecked():
        if isinstance(seed, jax.core.Tracer) or (call := in_stages(task, x0)) is None:
            return None

        def stage(method: Callable[..., Any], *inputs: Any) -> Any:
            return call(_on_loop(method), *inputs)

        start = call(_start, x0, seed)
        return call(_finish, drive(stage, lanes.InPython, (start, True), task.max_steps))


@functools.cache
def _on_loop(method: Callable[..., Any]) -> Callable[..., Any]:
    def on_loop(task: Task, *inputs: Any) -> Any:
        # `InPython` passes None for `live`. As a constant, True takes the masks out of the program.
        return method(task.loop(), *(jnp.array(True) if x is None else x for x in inputs))

    return on_loop


def _start(task: Task, x0: Tree, seed: Array) -> SolverState:
    return task.loop().init(checks.as_parameters(x0), seed)


def _finish(task: Task, state: SolverState) -> Result:
    summary = _summary(task, state)
    if task.options.progress:
        task.loop().show(state, summary.status, True)
    return _with_aux(task, summary, state.ledger)


init = compiled(_start)


@compiled
def solve(task: Task, x0: Tree, seed: Array, repeats: Scalar) -> Result:
    return _solve(task, checks.as_parameters(x0), seed, repeats)


@compiled
def solve_packed(task: Task, x0: Tree, seed: Array, repeats: Scalar) -> Result:
    blocks, unpack = packing.pack(checks.as_parameters(x0))
    loss = task.loss.join()
    on_blocks = Partitioned.of(lambda blocks, *rest: loss(unpack(blocks), *rest))
    solved = _solve(task._replace(loss=on_blocks), blocks, seed, repeats)
    return dataclasses.replace(solved, params=unpack(solved.params))


def _solve(task: Task, x0: Tree, seed: Array, repeats: Scalar) -> Result:
    # Differentiation must not see the iteration, even through what the loss closes over.
    iterate, captured = closure_convert(lambda: _repeat(task, x0, seed, repeats))
    summary, report = iterate(jax.lax.stop_gradient(captured))
    exact = task.objective().as_exact(report.keys().estimate)
    params, value = implicit.differentiable(exact, summary)
    return _with_aux(task, dataclasses.replace(summary, params=params, value=value), report)


def _repeat(task: Task, x0: Tree, seed: Array, repeats: Scalar) -> tuple[Result, Report]:
    loop = task.loop()
    state = loop.run_repeatedly(loop.init(x0, seed), task.max_steps, repeats)
    summary = _summary(task, state)
    if task.options.progress:
        loop.show(state, summary.status, True)
    return summary, state.ledger


@compiled
def judge(task: Task, x: Tree, seed: Array) -> Result:
    point, report, direction, flat, gain = judge_point(task.switch(), checks.as_parameters(x), seed)
    judged = _as_result(task, point, report, direction=direction)
    assert judged._notes is not None
    return dataclasses.replace(judged, _notes=judged._notes._replace(flat=flat, gain=gain))


def _summary(task: Task, state: SolverState) -> Result:
    report, point = state.ledger, state.point
    out_of_steps = task.done(state) & (report.status == Status.RUNNING)
    status = first_of((out_of_steps, Status.MAX_STEPS), otherwise=report.status)
    if state.best is not None:
        current = (Status.RUNNING, Status.CERTIFIED, Status.SADDLE, Status.INCONCLUSIVE)
        point = vec.select(jnp.isin(status, jnp.array(current)), point, state.best)
    summary = _as_result(task, point, report._replace(status=status), history=state.history)
    key, ended = report.keys().verdict, status != Status.RUNNING
    no_mean, spent = task.objective().depends_on_chunks(point, key, report.eps, ended)
    return dataclasses.replace(
        summary,
        status=first_of((no_mean & summary.success, Status.INCONCLUSIVE), otherwise=status),
        counts=summary.counts + spent,
        _notes=summary._notes and summary._notes._replace(no_mean=no_mean),
    )


def _as_result(task: Task, point: Point, report: Report, **more: Any) -> Result:
    found = point.params, point.value, None, point.grad_norm, report.lowest_seen
    verdict = report.eps, report.eps_h, report.status, report.counts
    switch, params = task.switch(), point.params
    widened = report.eps > switch.eps(params), report.eps_h > switch.eps_h(params)
    notes = Notes(
        is_flat(report.min_curvature, report.eps_h),
        *widened,
        jnp.zeros_like(report.eps),
        jnp.array(False),
    )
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
