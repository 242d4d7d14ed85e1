"""A problem with its options, checked, and split into arrays and constants."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import optax
from jax import Array

from gose_jax.compile.arguments import Partitioned
from gose_jax.core import Scalar, Status, Tree, checks
from gose_jax.curvature.finder import Finder
from gose_jax.curvature.lanczos import lanczos
from gose_jax.descent.lbfgs import lbfgs
from gose_jax.descent.method import Descent, Method
from gose_jax.descent.optimiser import Optimiser
from gose_jax.descent.scsg import for_finite_sum, scsg
from gose_jax.escape import Escape
from gose_jax.objective.base import DETERMINISTIC, FINITE_SUM, STOCHASTIC, Objective
from gose_jax.objective.bounds import box_for
from gose_jax.objective.exact import Function
from gose_jax.objective.expectation import VERDICT_CHUNKS, VERDICT_ROWS, Expectation
from gose_jax.objective.rows import FiniteSum
from gose_jax.solve.loop import Loop, SolverState
from gose_jax.switch import DELTA, Switch, Tolerances, checked_parts

MAX_STEPS = 10_000
MAX_SAMPLES = 2**24
# Rows per call of the loss. An expectation's are fewer, since their scatter measures the noise.
FINITE_SUM_CHUNK, STOCHASTIC_CHUNK = 2048, 256


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Options:
    setting: str
    make_objective: Callable[..., Objective]  # of the bound loss and the task
    descent: Method
    curvature: Finder | None
    escape: Escape
    has_aux: bool
    history: int
    progress: bool
    chunk_size: int


class Task(NamedTuple):
    loss: Partitioned
    args: Partitioned
    sample: Partitioned  # of None, outside the stochastic setting
    source: Any  # the data, or `max_samples`
    tolerances: Tolerances
    max_steps: Scalar
    bounds: Any  # (lower, upper) as given; a `Box` once `fitted` to the parameters
    options: Options

    def fitted(self, params: Tree) -> "Task":
        return self._replace(bounds=box_for(params, *self.bounds))

    def split(self) -> tuple[list[Any], list[Any]]:
        """The user's objects that are compiled in, and all the rest."""
        parts = self.loss, self.args, self.sample
        return [part.constants() for part in parts], [[part.traced for part in parts], *self[3:]]

    @classmethod
    def join(cls, constants: list[Any], rest: list[Any]) -> "Task":
        parts = [Partitioned(x, *fixed) for x, fixed in zip(rest[0], constants, strict=True)]
        return cls._make(parts + rest[1:])

    def objective(self) -> Objective:
        loss, args = self.loss.join(), self.args.join()
        # Traced and differentiated once, however many parts call it.
        bound = jax.jit(lambda *inputs: loss(*inputs, *args))
        return self.options.make_objective(bound, self)

    def switch(self, params: Tree) -> Switch:
        objective = self.objective()
        default, exact = objective.default_eps(params), objective.takes_newton_steps
        thresholds = self.tolerances.thresholds(params, default, exact)
        return Switch(objective, thresholds, self.options.curvature, self.options.escape)

    def loop(self, params: Tree) -> Loop:
        options = self.options
        return Loop(self.switch(params), options.descent, options.history, options.progress)

    def done(self, state: SolverState) -> Array:
        return (state.ledger.status != Status.RUNNING) | (
            state.ledger.counts.steps >= self.max_steps
        )


def deterministic(fun: Callable[..., Any], descent: Any = None, **options: Any) -> Task:
    checks.function("fun", fun)
    method = _method(descent, lbfgs, Optimiser, DETERMINISTIC)
    return _build(DETERMINISTIC, _function, fun, None, method, 1, **options)


def finite_sum(
    loss: Callable[..., Any], data: Tree, chunk_size: int, descent: Any = None, **options: Any
) -> Task:
    checks.function("loss", loss)
    checks.rows("data", data)
    method = for_finite_sum(_method(descent, scsg, scsg, FINITE_SUM))
    return _build(FINITE_SUM, _finite_sum, loss, data, method, chunk_size, **options)


def stochastic(
    loss: Callable[..., Any],
    sample: Callable[[Array, int], Tree],
    chunk_size: int,
    max_samples: int,
    descent: Any = None,
    **options: Any,
) -> Task:
    checks.function("loss", loss)
    checks.function("sample", sample)
    checks.whole("max_samples", max_samples)
    checks.whole("chunk_size", chunk_size)
    if not isinstance(max_samples, jax.core.Tracer):
        chunk_size = min(chunk_size, max(int(max_samples), VERDICT_ROWS) // VERDICT_CHUNKS)
    method = _method(descent, scsg, scsg, STOCHASTIC)
    task = _build(STOCHASTIC, _expectation, loss, None, method, chunk_size, **options)
    return task._replace(sample=Partitioned.of(sample), source=max_samples)


def _function(fun: Callable[..., Any], task: Task) -> Objective:
    return Function(fun, task.options.has_aux, box=task.bounds)


def _finite_sum(loss: Callable[..., Any], task: Task) -> Objective:
    return FiniteSum(
        loss, task.options.has_aux, task.options.chunk_size, task.source, box=task.bounds
    )


def _expectation(loss: Callable[..., Any], task: Task) -> Objective:
    options: Any = task.options
    sampling = task.sample.join(), task.source, options.descent.anchor_size
    return Expectation(loss, options.has_aux, options.chunk_size, *sampling, box=task.bounds)


def _method(descent: Any, default: Any, wrap_optax: Any, setting: str) -> Method:
    descent = default() if descent is None else descent
    if isinstance(descent, optax.GradientTransformation) and not isinstance(descent, Descent):
        descent = wrap_optax(descent)
    method = descent.method if isinstance(descent, Descent) else descent
    checks.part("descent", method, Method, default.__name__, setting)
    return method


def _build(
    setting: str,
    make_objective: Callable[..., Objective],
    loss: Callable[..., Any],
    data: Tree,
    method: Method,
    chunk_size: int,
    /,
    *,
    args: Any = (),
    lower: Tree = None,
    upper: Tree = None,
    eps: Scalar = None,
    eps_h: Scalar = None,
    delta: Scalar = DELTA,
    max_steps: Scalar = MAX_STEPS,
    curvature: Finder | None = None,
    escape: Escape | None = None,
    has_aux: bool = False,
    history: int = 0,
    progress: bool = False,
    **unknown: Any,
) -> Task:
    if unknown:
        raise TypeError(f"`{next(iter(unknown))}` is not an argument in the {setting} setting.")
    checks.whole("max_steps", max_steps, least=0)
    checks.whole("history", history, least=0)
    checks.whole("chunk_size", chunk_size)
    if not method.keeps_bounds and (lower is not None or upper is not None):
        raise ValueError(
            "`descent` cannot keep to bounds. Leave it out, or pass an optax optimiser."
        )
    args = Partitioned.of_args(args)
    method = method.for_data(sum(getattr(x, "size", 1) for x in jax.tree.leaves((args, data))))
    curvature = lanczos() if curvature is None and setting == STOCHASTIC else curvature
    parts = method, *checked_parts(curvature, escape, setting)
    options = Options(
        setting,
        make_objective,
        *parts,
        bool(has_aux),
        int(history),
        bool(progress),
        int(chunk_size),
    )
    tolerances = Tolerances(eps, eps_h, delta).checked()
    return Task(
        Partitioned.of(loss),
        args,
        Partitioned.of(None),
        data,
        tolerances,
        max_steps,
        (lower, upper),
        options,
    )
