"""`Solver`: a problem and its options, with the pure `init`, `step`, `run` and `result`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from gose_jax import checks, implicit, lanes, progress
from gose_jax import vectors as vec
from gose_jax.arguments import Split
from gose_jax.counts import cost
from gose_jax.curvature.finder import Finder
from gose_jax.descent.lbfgs import lbfgs
from gose_jax.descent.method import Descent, Method
from gose_jax.descent.optimiser import Optimiser
from gose_jax.descent.scsg import Epochs, scsg
from gose_jax.escape import Escape, downhill
from gose_jax.expectation import VERDICT_CHUNKS, Expectation, Objective
from gose_jax.loop import FORMAT_VERSION, Loop, SolverState
from gose_jax.objectives import (
    DETERMINISTIC,
    FINITE_SUM,
    STOCHASTIC,
    FiniteSum,
    Function,
)
from gose_jax.result import Result
from gose_jax.status import Status, first_of
from gose_jax.switch import NO_LIMIT, Ledger, Switch, Tolerances, checked_parts
from gose_jax.vectors import Scalar, Tree

MAX_STEPS = 10_000
MAX_SAMPLES = 2**24
# Rows per call of the loss. An expectation's are fewer, since their scatter measures the noise.
FINITE_SUM_CHUNK, STOCHASTIC_CHUNK = 2048, 256
# The sample on which a solution of an expectation is differentiated.
_DERIVATIVE_SAMPLES = 2**16


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Options:
    setting: str
    descent: Method
    curvature: Finder
    escape: Escape
    has_aux: bool
    history: int
    progress: bool
    chunk_size: int


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Solver:
    """The layer under `minimize*`, for stepping by hand, checkpoints and resuming.

    Build one with `deterministic`, `finite_sum` or `stochastic`. It is a pytree whose leaves are
    the data and tolerances. Its methods are pure, and are compiled on first use.

    Example:
        >>> solver = gose.Solver.deterministic(lambda x: (x**2 - 1) ** 2)
        >>> state = solver.init(0.0)
        >>> while not solver.done(state):
        ...     state = solver.step(state)
        >>> abs(float(solver.result(state).params))
        1.0
    """

    _loss: Split
    _args: Split
    _source: Any  # the data, or the sampler and its budget
    _tolerances: Tolerances
    _max_steps: Scalar
    _options: _Options

    @classmethod
    def deterministic(cls, fun: Callable[..., Any], **options: Any) -> "Solver":
        """Takes the keyword arguments of `minimize`, except `key`."""
        checks.function("fun", fun)
        return _build(DETERMINISTIC, fun, None, 1, **options)

    @classmethod
    def finite_sum(
        cls,
        loss: Callable[..., Any],
        data: Tree,
        *,
        chunk_size: int = FINITE_SUM_CHUNK,
        **options: Any,
    ) -> "Solver":
        """Takes the keyword arguments of `minimize_finite_sum`, except `key` and `repeats`."""
        checks.function("loss", loss)
        checks.rows("data", data)
        return _build(FINITE_SUM, loss, data, chunk_size, **options)

    @classmethod
    def stochastic(
        cls,
        loss: Callable[..., Any],
        sample: Callable[[Array, int], Tree],
        *,
        chunk_size: int = STOCHASTIC_CHUNK,
        max_samples: int = MAX_SAMPLES,
        **options: Any,
    ) -> "Solver":
        """Takes the keyword arguments of `minimize_stochastic`, except `key` and `repeats`."""
        checks.function("loss", loss)
        checks.function("sample", sample)
        checks.whole("max_samples", max_samples, least=VERDICT_CHUNKS)
        checks.whole("chunk_size", chunk_size)
        if not isinstance(max_samples, jax.core.Tracer):
            chunk_size = min(chunk_size, int(max_samples) // VERDICT_CHUNKS)
        return _build(STOCHASTIC, loss, (Split.of(sample), max_samples), chunk_size, **options)

    def init(self, x0: Tree, key: Array | None = None) -> SolverState:
        """The state at `x0`, before any step."""
        checks.parameters("x0", x0)
        return _init(self, x0, checks.seed(key))

    def step(self, state: SolverState) -> SolverState:
        """One descent step, or one search with its escape. A state that is `done` stays as it is."""
        return self.run(state, 1)

    def run(self, state: SolverState, steps: int = NO_LIMIT) -> SolverState:
        """Up to `steps` more steps in one compiled loop: the same bits as so many calls of `step`."""
        checks.whole("steps", steps, least=0)
        version = state.format_version
        if not isinstance(version, jax.core.Tracer) and version != FORMAT_VERSION:
            raise ValueError(f"`state` has format {version}; open it with a newer gose-jax.")
        return _run(self, state, steps)

    def done(self, state: SolverState) -> Array:
        """Whether the run has a final status, or has used up `max_steps`."""
        ledger = state.ledger
        return (ledger.status != Status.RUNNING) | (ledger.counts.steps >= self._max_steps)

    def result(self, state: SolverState) -> Result:
        """The result so far. Its status is `RUNNING` until the state is `done`."""
        return _result(self, state)


def _build(
    setting: str,
    loss: Callable[..., Any],
    source: Any,
    chunk_size: int,
    *,
    args: Any = (),
    eps: Scalar = None,
    eps_h: Scalar = None,
    delta: Scalar = 1e-4,
    max_steps: Scalar = MAX_STEPS,
    descent: optax.GradientTransformation | None = None,
    curvature: Finder | None = None,
    escape: Escape | None = None,
    has_aux: bool = False,
    history: int = 0,
    progress: bool = False,
) -> Solver:
    checks.whole("max_steps", max_steps, least=0)
    checks.whole("history", history, least=0)
    checks.whole("chunk_size", chunk_size)
    parts = _method(descent, setting), *checked_parts(curvature, escape, setting)
    options = _Options(setting, *parts, bool(has_aux), int(history), bool(progress), int(chunk_size))
    tolerances = Tolerances(eps, eps_h, delta).checked()
    return Solver(Split.of(loss), Split.of_args(args), source, tolerances, max_steps, options)


def _method(descent: optax.GradientTransformation | None, setting: str) -> Method:
    default = lbfgs if setting == DETERMINISTIC else scsg
    descent = default() if descent is None else descent
    if isinstance(descent, optax.GradientTransformation) and not isinstance(descent, Descent):
        if setting == DETERMINISTIC:
            return Optimiser(descent)
        descent = scsg(descent)
    method = descent.method if isinstance(descent, Descent) else descent
    checks.part("descent", method, Method, default.__name__, setting)
    return method


def _objective(solver: Solver) -> Objective:
    loss, args, options = solver._loss.join(), solver._args.join(), solver._options

    def bound(*inputs: Tree) -> Any:
        return loss(*inputs, *args)

    if options.setting == DETERMINISTIC:
        return Function(bound, options.has_aux)
    if options.setting == FINITE_SUM:
        return FiniteSum(bound, options.has_aux, options.chunk_size, solver._source)
    assert isinstance(options.descent, Epochs)
    sample, max_samples = solver._source
    anchor_size = options.descent.anchor_size
    return Expectation(bound, options.has_aux, options.chunk_size, sample.join(), max_samples, anchor_size)


def _loop(solver: Solver) -> Loop:
    options = solver._options
    switch = Switch(_objective(solver), solver._tolerances, options.curvature, options.escape)
    return Loop(switch, options.descent, options.history, options.progress)


def _compiled(fun: Callable[..., Any]) -> Any:
    @functools.wraps(fun)
    def precise(*args: Any) -> Any:
        with jax.default_matmul_precision("highest"):  # a TPU's default is bfloat16
            return fun(*args)

    return jax.jit(precise)


@_compiled
def _init(solver: Solver, x0: Tree, seed: Array) -> SolverState:
    return _loop(solver).init(checks.as_parameters(x0), seed)


@_compiled
def _run(solver: Solver, state: SolverState, steps: Scalar) -> SolverState:
    taken = state.ledger.counts.steps
    return _loop(solver).run(state, taken + jnp.minimum(steps, solver._max_steps - taken))


@_compiled
def _result(solver: Solver, state: SolverState) -> Result:
    return _with_aux(solver, _summarise(solver, state, solver.done(state)), state.ledger)


def _summarise(solver: Solver, state: SolverState, done: Scalar) -> Result:
    ledger, point = state.ledger, state.point
    status = first_of((done & (ledger.status == Status.RUNNING), Status.MAX_STEPS), otherwise=ledger.status)
    if state.best is not None:
        judged = (Status.RUNNING, Status.CERTIFIED, Status.SADDLE, Status.INCONCLUSIVE)
        point = vec.select(jnp.isin(status, jnp.array(judged)), point, state.best)
    return Result(point.params, point.value, None, point.grad_norm, ledger.min_curvature, ledger.eps, ledger.eps_h, status, ledger.counts, state.history, None, solver._options.setting)


def _with_aux(solver: Solver, result: Result, ledger: Ledger) -> Result:
    if not solver._options.has_aux:
        return result
    call = _objective(solver).whole(ledger.keys().estimate)
    _, aux = call.fun(result.params)
    return dataclasses.replace(result, aux=aux, counts=result.counts + cost(values=call.size))


@_compiled
def solve(solver: Solver, x0: Tree, seed: Array, repeats: Scalar) -> Result:
    loop = _loop(solver)
    def run():
        state = loop.run(loop.init(checks.as_parameters(x0), seed), solver._max_steps)
        return _summarise(solver, state, True), state.ledger
    result, ledger = implicit.undifferentiated(run)
    return _with_aux(solver, result, ledger)
