"""What each entry point computes, whichever way it runs."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from gose_jax.compile import packing
from gose_jax.compile.staging import staged
from gose_jax.compile.tracing import closure_convert, without_derivatives
from gose_jax.core import Reason, Scalar, Status, Tree, checks, cost, first_of, vec, xp
from gose_jax.objective.base import Objective, Point
from gose_jax.objective.box import Box
from gose_jax.solve import implicit
from gose_jax.solve.certify import judge_point
from gose_jax.solve.loop import Loop, RunState
from gose_jax.solve.result import Result
from gose_jax.solve.running import Stages, compiled, either_way
from gose_jax.solve.second_order import Diagnosis
from gose_jax.solve.task import Task
from gose_jax.switch import Report, Stream

_BY_PARAMETER = ("params", "lost", "runaway", "undetermined", "direction", "at_bound")


@compiled
def run(task: Task, state: RunState, steps: Scalar) -> RunState:
    taken = state.report.counts.steps
    return task.loop(state.point.params).run(
        state, taken + xp.minimum(steps, task.max_steps - taken)
    )


@compiled
def result(task: Task, state: RunState) -> Result:
    return _with_aux(task, _summary(task, state), state.report)


@compiled
def init(task: Task, x0: Tree, seed: Array) -> RunState:
    x0 = checks.as_parameters(x0)
    return task.loop(x0).init(x0, seed)


def _in_blocks(task: Task, x: Tree) -> tuple[Task, Tree, Callable[[Result], Result]]:
    """Both on packed parameters, where that pays and no part would notice; and the way back."""
    x = checks.as_parameters(x)
    finder, box, (loss, *others) = task.options.curvature, task.bounds, task.functions
    noticed = task.options.descent.sees_structure or not (finder is None or finder.runs_on_numpy)
    if not (vec.all_numpy(x) and not noticed or task.options.packs):
        return task, x, lambda result: result
    layout = packing.Layout.of(x)
    loss = layout.around(loss) if vec.all_numpy(x) else jax.jit(layout.around(loss))
    box = Box(layout.pack(box.lower), layout.pack(box.upper)) if box else box

    def tree(blocks: Tree) -> Tree:
        return None if blocks is None else layout.unpack(blocks)

    def unpacked(result: Result) -> Result:
        history = result.history and result.history._replace(params=tree(result.history.params))
        fields = {name: tree(getattr(result, name)) for name in _BY_PARAMETER}
        return dataclasses.replace(result, history=history, **fields)

    return task._replace(functions=[loss, *others], bounds=box), layout.pack(x), unpacked


def _solve(task: Task, x0: Tree, seed: Array, repeats: Scalar = None) -> Result:
    task, x0, unpacked = _in_blocks(task, x0)

    def iterated() -> tuple[Result, Report]:
        loop = task.loop(x0)
        return _ended(task, loop, loop.run_repeatedly(loop.init(x0, seed), task.max_steps, repeats))

    if vec.all_numpy(x0):  # then nothing is being differentiated
        return unpacked(_with_aux(task, *iterated()))
    # Differentiation must not see the iteration, even through what the loss closes over.
    iterate, captured = closure_convert(iterated)
    summary, report = iterate(without_derivatives(captured))
    exact = task.objective().as_exact(report.key(Stream.ESTIMATE))
    params, value = implicit.differentiable(exact, summary)
    summary = dataclasses.replace(summary, params=params, value=value)
    return unpacked(_with_aux(task, summary, report))


def _begin(task: Task, x0: Tree, seed: Array) -> RunState:
    task, x0, _ = _in_blocks(task, x0)
    return task.loop(x0).init(x0, seed)


def _advance(task: Task, x0: Tree, until: Array, state: RunState) -> RunState:
    task, x0, _ = _in_blocks(task, x0)
    return task.loop(x0).run(state, until)


def _finish(task: Task, x0: Tree, state: RunState) -> Result:
    task, x0, unpacked = _in_blocks(task, x0)
    return unpacked(_with_aux(task, *_ended(task, task.loop(x0), state)))


solve = either_way(_solve, Stages(_begin, _advance, _finish))
solve_repeatedly = either_way(_solve)


def _ended(task: Task, loop: Loop, state: RunState) -> tuple[Result, Report]:
    summary = _summary(task, state)
    if task.options.progress:
        loop.show(state, summary.status, True)
    return summary, state.report


@either_way
def judge(task: Task, x: Tree, seed: Array) -> Result:
    task, x, unpacked = _in_blocks(task, x)
    point, report, diagnosis, direction = judge_point(task.switch(x), x, seed)
    return unpacked(_as_result(task, point, report, diagnosis, direction=direction))


def _summary(task: Task, state: RunState) -> Result:
    reason, point = state.diagnosis.reason, state.point
    out_of_steps = task.done(state) & (state.report.status == Status.RUNNING)
    state = state.stopped(first_of((out_of_steps, Reason.OUT_OF_STEPS), otherwise=reason))
    report = state.report
    if state.best is not None:
        judged = Status.CERTIFIED, Status.SADDLE, Status.INCONCLUSIVE, Status.PLATEAU
        current = xp.isin(report.status, xp.array([Status.RUNNING, *judged]))
        point = vec.select(current, point, state.best)
    key, ended = report.key(Stream.VERDICT), report.status != Status.RUNNING
    no_mean, spent = task.objective().depends_on_chunks(point, key, report.eps, ended)
    state = state.stopped(first_of((no_mean, Reason.NOT_A_MEAN), otherwise=state.diagnosis.reason))
    return _as_result(
        task, point, state.report.charge(spent), state.diagnosis, history=state.history
    )


def _as_result(
    task: Task, point: Point, report: Report, diagnosis: Diagnosis, **more: Any
) -> Result:
    def lost_by(reason: Reason) -> Tree:
        return jax.tree.map(lambda lost: lost & (diagnosis.reason == reason), diagnosis.lost)

    usual = task.thresholds(point.params)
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
        lost=lost_by(Reason.PARAMETERS_LOST),
        runaway=lost_by(Reason.NO_FLOOR),
        undetermined=diagnosis.undetermined,
        _setting=task.options.setting,
        **more,
    )


def _with_aux(task: Task, summary: Result, report: Report) -> Result:
    """One more call, at the returned point: the loop itself never carries an aux."""
    if not task.options.has_aux:
        return summary
    aux, size = _aux(task.objective(), summary.params, report.key(Stream.ESTIMATE))
    return dataclasses.replace(summary, aux=aux, counts=summary.counts + cost(values=size))


@staged
def _aux(objective: Objective, params: Tree, key: Array) -> tuple[Tree, Scalar]:
    call = objective.one_call(key)
    return call.fun(params)[1], call.size
