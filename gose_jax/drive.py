"""The compiled entry points. A `Task` holds all that they need, split into arrays and constants."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gose_jax import checks, implicit, kernel, lanes, packing
from gose_jax import vectors as vec
from gose_jax.arguments import Split
from gose_jax.counts import cost
from gose_jax.curvature.finder import Finder
from gose_jax.descent.epochs import Epochs
from gose_jax.descent.method import Method
from gose_jax.escape import Escape, downhill
from gose_jax.expectation import Expectation
from gose_jax.loop import Loop, SolverState
from gose_jax.objectives import DETERMINISTIC, FINITE_SUM, FiniteSum, Function, Point
from gose_jax.result import Result
from gose_jax.status import Status, first_of
from gose_jax.switch import NO_LIMIT, Ledger, Switch, Tolerances
from gose_jax.tracing import hoist
from gose_jax.vectors import Scalar, Tree

# The fixed sample on which the solution of an expectation is differentiated.
_DERIVATIVE_SAMPLES = 2**16


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Options:
    setting: str
    descent: Method
    curvature: Finder
    escape: Escape
    has_aux: bool
    history: int
    progress: bool
    chunk_size: int
    packed: bool = False


class Task(NamedTuple):
    loss: Split
    args: Split
    source: Any  # the data, or the sampler and `max_samples`
    tolerances: Tolerances
    max_steps: Scalar
    options: Options

    def objective(self) -> Function | FiniteSum | Expectation:
        loss, args, options = self.loss.join(), self.args.join(), self.options

        @jax.jit  # traced and differentiated once, however many parts call it
        def bound(*inputs: Tree) -> Any:
            return loss(*inputs, *args)

        if options.setting == DETERMINISTIC:
            return Function(bound, options.has_aux)
        common = bound, options.has_aux, options.chunk_size
        if options.setting == FINITE_SUM:
            return FiniteSum(*common, self.source)
        assert isinstance(options.descent, Epochs)
        sample, max_samples = self.source
        return Expectation(*common, sample.join(), max_samples, options.descent.anchor_size)

    def switch(self) -> Switch:
        return Switch(
            self.objective(), self.tolerances, self.options.curvature, self.options.escape
        )

    def loop(self) -> Loop:
        return Loop(
            self.switch(), self.options.descent, self.options.history, self.options.progress
        )

    def done(self, state: SolverState) -> Array:
        ledger = state.ledger
        return (ledger.status != Status.RUNNING) | (ledger.counts.steps >= self.max_steps)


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
    x0 = checks.as_parameters(x0)
    if not task.options.packed:
        return _solve(task, x0, seed, repeats)
    blocks, unpack = packing.pack(x0)
    loss = task.loss.join()
    on_blocks = Split.of(lambda blocks, *rest: loss(unpack(blocks), *rest))
    solved = _solve(task._replace(loss=on_blocks), blocks, seed, repeats)
    return dataclasses.replace(solved, params=unpack(solved.params))


def _solve(task: Task, x0: Tree, seed: Array, repeats: Scalar) -> Result:
    # Differentiation must not see the iteration, even through what the loss closes over.
    iterate, captured = hoist(lambda: _repeat(task, x0, seed, repeats))
    summary, ledger = kernel.call(iterate, jax.lax.stop_gradient(captured))
    surface: Any = task.objective()
    if isinstance(surface, Expectation):
        surface = surface.batch(ledger.keys().estimate, _DERIVATIVE_SAMPLES)
    params, value = implicit.differentiable(surface.value, summary)
    return _with_aux(task, dataclasses.replace(summary, params=params, value=value), ledger)


def _repeat(task: Task, x0: Tree, seed: Array, repeats: Scalar) -> tuple[Result, Ledger]:
    loop = task.loop()
    start = loop.init(x0, seed)
    if repeats is None:
        state = loop.run(start, task.max_steps)
    else:
        state = loop.run_repeatedly(start, task.max_steps, repeats)
    summary = _summary(task, state)
    if task.options.progress:
        loop.show(state, summary.status, True)
    return summary, state.ledger


@_compiled
def judge(task: Task, x: Tree, seed: Array) -> Result:
    switch = task.switch()
    params = checks.as_parameters(x)
    ledger = Ledger.blank(task.tolerances, switch.eps(params), seed)
    point, spent = switch.objective.estimate(params, ledger.keys().start, ledger.eps)
    finite = point.finite & vec.all_finite(params)
    ledger = switch.reachable_eps(point, ledger.charge(spent), finite)

    def search(_: tuple[Ledger, Tree], live: Array) -> tuple[Ledger, Tree]:
        _point, judged, finding = switch.judge(point, ledger, jnp.where(live, NO_LIMIT, 0))
        saddle = judged.status == Status.SADDLE
        down = vec.scale(saddle, downhill(finding.direction, point.grad))
        return judged, vec.select(saddle, vec.cast_like(down, params), nowhere)

    nowhere = vec.zeros_like(params)
    ledger, direction = lanes.when(
        finite & (point.grad_norm <= ledger.eps), search, (ledger, nowhere)
    )
    large = (ledger.status == Status.RUNNING) | (ledger.status == Status.STALLED)
    status = first_of(
        (~finite, Status.NON_FINITE), (large, Status.NOT_STATIONARY), otherwise=ledger.status
    )
    return _report(task, point, ledger._replace(status=status), direction=direction)


def _summary(task: Task, state: SolverState) -> Result:
    ledger, point = state.ledger, state.point
    out_of_steps = task.done(state) & (ledger.status == Status.RUNNING)
    status = first_of((out_of_steps, Status.MAX_STEPS), otherwise=ledger.status)
    if state.best is not None:
        current = (Status.RUNNING, Status.CERTIFIED, Status.SADDLE, Status.INCONCLUSIVE)
        point = vec.select(jnp.isin(status, jnp.array(current)), point, state.best)
    return _report(task, point, ledger._replace(status=status), history=state.history)


def _report(task: Task, point: Point, ledger: Ledger, **more: Any) -> Result:
    return Result(
        params=point.params,
        value=point.value,
        aux=None,
        grad_norm=point.grad_norm,
        min_curvature=ledger.min_curvature,
        eps=ledger.eps,
        eps_h=ledger.eps_h,
        status=ledger.status,
        counts=ledger.counts,
        _setting=task.options.setting,
        **more,
    )


def _with_aux(task: Task, summary: Result, ledger: Ledger) -> Result:
    """One more call, at the returned point: the loop itself never carries an aux."""
    if not task.options.has_aux:
        return summary
    call = task.objective().whole(ledger.keys().estimate)
    _, aux = call.fun(summary.params)
    return dataclasses.replace(summary, aux=aux, counts=summary.counts + cost(values=call.size))
