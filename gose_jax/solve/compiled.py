"""The compiled entry points."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gose_jax.compile import packing
from gose_jax.compile.arguments import Partitioned
from gose_jax.compile.tracing import closure_convert
from gose_jax.core import Scalar, Status, Tree, checks, cost, first_of, lanes, vec
from gose_jax.escape import downhill
from gose_jax.objective.base import Point
from gose_jax.solve import implicit
from gose_jax.solve.loop import SolverState
from gose_jax.solve.result import Result
from gose_jax.solve.task import Task
from gose_jax.switch import NO_LIMIT, Report


def _compiled(fun: Callable[..., Any]) -> Any:
    @functools.wraps(fun)
    def precise(*args: Any) -> Any:
        with jax.default_matmul_precision("highest"):  # a TPU's default is bfloat16
            return fun(*args)

    return jax.jit(precise)


@_compiled
def init(task: Task, x0: Tree, seed: Array) -> SolverState:
    return task.loop().init(checks.as_parameters(x0), seed)


@_compiled
def run(task: Task, state: SolverState, steps: Scalar) -> SolverState:
    taken = state.ledger.counts.steps
    return task.loop().run(state, taken + jnp.minimum(steps, task.max_steps - taken))


@_compiled
def result(task: Task, state: SolverState) -> Result:
    return _with_aux(task, _summary(task, state), state.ledger)


@_compiled
def solve(task: Task, x0: Tree, seed: Array, repeats: Scalar) -> Result:
    return _solve(task, checks.as_parameters(x0), seed, repeats)


@_compiled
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
    params, value = implicit.differentiable(exact.value, summary)
    return _with_aux(task, dataclasses.replace(summary, params=params, value=value), report)


def _repeat(task: Task, x0: Tree, seed: Array, repeats: Scalar) -> tuple[Result, Report]:
    loop = task.loop()
    state = loop.run_repeatedly(loop.init(x0, seed), task.max_steps, repeats)
    summary = _summary(task, state)
    if task.options.progress:
        loop.show(state, summary.status, True)
    return summary, state.ledger


@_compiled
def judge(task: Task, x: Tree, seed: Array) -> Result:
    switch = task.switch()
    params = checks.as_parameters(x)
    report = Report.blank(task.tolerances, switch.eps(params), seed)
    point, spent = switch.objective.estimate(params, report.keys().start, report.eps)
    finite = point.finite & vec.all_finite(params)
    report = switch.reachable_eps(point, report.charge(spent), finite)

    def search(_: tuple[Report, Tree], live: Array) -> tuple[Report, Tree]:
        _point, judged, finding = switch.judge(point, report, jnp.where(live, NO_LIMIT, 0))
        saddle = judged.status == Status.SADDLE
        down = vec.scale(saddle, downhill(finding.direction, point.grad))
        return judged, vec.select(saddle, vec.cast_like(down, params), nowhere)

    nowhere = vec.zeros_like(params)
    report, direction = lanes.when(
        finite & (point.grad_norm <= report.eps), search, (report, nowhere)
    )
    large = (report.status == Status.RUNNING) | (report.status == Status.STALLED)
    status = first_of(
        (~finite, Status.NON_FINITE), (large, Status.NOT_STATIONARY), otherwise=report.status
    )
    return _as_result(task, point, report._replace(status=status), direction=direction)


def _summary(task: Task, state: SolverState) -> Result:
    report, point = state.ledger, state.point
    out_of_steps = task.done(state) & (report.status == Status.RUNNING)
    status = first_of((out_of_steps, Status.MAX_STEPS), otherwise=report.status)
    if state.best is not None:
        current = (Status.RUNNING, Status.CERTIFIED, Status.SADDLE, Status.INCONCLUSIVE)
        point = vec.select(jnp.isin(status, jnp.array(current)), point, state.best)
    return _as_result(task, point, report._replace(status=status), history=state.history)


def _as_result(task: Task, point: Point, report: Report, **more: Any) -> Result:
    found = point.params, point.value, None, point.grad_norm, report.min_curvature
    verdict = report.eps, report.eps_h, report.status, report.counts
    return Result(*found, *verdict, _setting=task.options.setting, **more)


def _with_aux(task: Task, summary: Result, report: Report) -> Result:
    """One more call, at the returned point: the loop itself never carries an aux."""
    if not task.options.has_aux:
        return summary
    call = task.objective().one_call(report.keys().estimate)
    _, aux = call.fun(summary.params)
    return dataclasses.replace(summary, aux=aux, counts=summary.counts + cost(values=call.size))
