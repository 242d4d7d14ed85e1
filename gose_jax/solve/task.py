"""A problem with its options, checked."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import optax
from jax import Array

from gose_jax.compile.arguments import Bound
from gose_jax.core import Scalar, Status, Tree, checks, directions
from gose_jax.curvature.finder import Finder
from gose_jax.curvature.lanczos import lanczos
from gose_jax.descent.lbfgs import lbfgs
from gose_jax.descent.method import Descent, Method
from gose_jax.descent.optimiser import Optimiser
from gose_jax.descent.scsg import for_finite_sum, scsg
from gose_jax.escape import Escape
from gose_jax.objective.base import DETERMINISTIC, FINITE_SUM, STOCHASTIC, Objective
from gose_jax.objective.exact import Function
from gose_jax.objective.expectation import VERDICT_CHUNKS, VERDICT_ROWS, Expectation
from gose_jax.objective.light import lightened
from gose_jax.objective.rows import FiniteSum
from gose_jax.solve.loop import Loop, RunState
from gose_jax.switch import (
    DELTA,
    Search,
    Switch,
    Thresholds,
    Tolerances,
    checked_parts,
    default_finder,
)

MAX_STEPS = 10_000
MAX_SAMPLES = 2**24
# Rows per call of the loss. An expectation's are fewer, since their scatter measures the noise.
FINITE_SUM_CHUNK, STOCHASTIC_CHUNK = 2048, 256


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Options:
    setting: str
    descent: Method
    curvature: Finder | None
    escape: Escape
    has_aux: bool
    history: int
    progress: bool
    chunk_size: int
    packs: bool = False  # whether a compiled solve joins the parameters' small leaves


class Task(NamedTuple):
    functions: Any  # the loss with its `args`; in the stochastic setting, then `sample`
    source: Any  # the data, or `max_samples`
    tolerances: Tolerances
    max_steps: Scalar
    bounds: Any  # (lower, upper) as given; in a program, a `Box`
    options: Options

    def objective(self) -> Objective:
        loss = self.functions[0]
        options: Any = self.options
        if options.setting == DETERMINISTIC:
            return Function(loss, options.has_aux, box=self.bounds)
        rows = loss, options.has_aux, options.chunk_size
        if options.setting == FINITE_SUM:
            return FiniteSum(*rows, self.source, box=self.bounds)
        sampling = self.functions[1], self.source, options.descent.anchor_size
        return Expectation(*rows, *sampling, self.tolerances.eps is None, box=self.bounds)

    def thresholds(self, params: Tree) -> Thresholds:
        objective = self.objective()
        default, exact = objective.default_eps(params), objective.takes_newton_steps
        return self.tolerances.thresholds(params, default, exact)

    def switch(self, params: Tree) -> Switch:
        objective: Any = self.objective()
        thresholds = self.thresholds(params)
        # A given `eps` may be as fine as rounding, so that gradients must round as the user's do.
        if thresholds.exhaustive and self.options.curvature is None:
            objective = lightened(objective, params)
        finder = self.options.curvature or default_finder(params)
        search = Search(finder.for_loss(objective.as_exact(directions.any_key()), params))
        attempts = 3 if thresholds.relative else 2
        return Switch(objective, thresholds, search, self.options.escape, attempts)

    def loop(self, params: Tree) -> Loop:
        options = self.options
        return Loop(self.switch(params), options.descent, options.history, options.progress)

    def done(self, state: RunState) -> Array:
        return (state.report.status != Status.RUNNING) | (
            state.report.counts.steps >= self.max_steps
        )


def deterministic(fun: Callable[..., Any], descent: Any = None, **options: Any) -> Task:
    checks.function("fun", fun)
    method = _method(descent, lbfgs, Optimiser, DETERMINISTIC)
    return _build(DETERMINISTIC, fun, None, method, 1, **options)


def finite_sum(
    loss: Callable[..., Any], data: Tree, chunk_size: int, descent: Any = None, **options: Any
) -> Task:
    checks.function("loss", loss)
    checks.rows("data", data)
    method = for_finite_sum(_method(descent, scsg, scsg, FINITE_SUM))
    return _build(FINITE_SUM, loss, data, method, chunk_size, **options)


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
    task = _build(STOCHASTIC, loss, None, method, chunk_size, **options)
    return task._replace(functions=[*task.functions, Bound.of(sample)], source=max_samples)


def _method(descent: Any, default: Any, wrap_optax: Any, setting: str) -> Method:
    descent = default() if descent is None else descent
    if isinstance(descent, optax.GradientTransformation) and not isinstance(descent, Descent):
        descent = wrap_optax(descent)
    method = descent.method if isinstance(descent, Descent) else descent
    checks.part("descent", method, Method, default.__name__, setting)
    return method


def _build(
    setting: str,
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
    bound = Bound.of(loss, args)
    arrays = jax.tree.leaves((Bound.of(len, args), data))
    method = method.for_data(sum(getattr(x, "size", 1) for x in arrays))
    curvature = lanczos() if curvature is None and setting == STOCHASTIC else curvature
    parts = method, *checked_parts(curvature, escape, setting)
    options = Options(
        setting,
        *parts,
        bool(has_aux),
        int(history),
        bool(progress),
        int(chunk_size),
    )
    tolerances = Tolerances(eps, eps_h, delta).checked()
    return Task([bound], data, tolerances, max_steps, (lower, upper), options)
