"""`Solver`: a problem and its options, with the pure `init`, `step`, `run` and `result`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import optax
from jax import Array

from gose_jax import checks, drive
from gose_jax.arguments import Split
from gose_jax.curvature.finder import Finder
from gose_jax.descent.lbfgs import lbfgs
from gose_jax.descent.method import Descent, Method
from gose_jax.descent.optimiser import Optimiser
from gose_jax.descent.scsg import for_finite_sum, scsg
from gose_jax.escape import Escape
from gose_jax.expectation import VERDICT_CHUNKS, VERDICT_ROWS
from gose_jax.loop import SolverState
from gose_jax.objectives import DETERMINISTIC, FINITE_SUM, STOCHASTIC
from gose_jax.result import Result
from gose_jax.switch import DELTA, FORMAT_VERSION, NO_LIMIT, Tolerances, checked_parts
from gose_jax.vectors import Scalar, Tree

MAX_STEPS = 10_000
MAX_SAMPLES = 2**24
# Rows per call of the loss. An expectation's are fewer, since their scatter measures the noise.
FINITE_SUM_CHUNK, STOCHASTIC_CHUNK = 2048, 256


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

    _task: drive.Task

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
        checks.whole("max_samples", max_samples)
        checks.whole("chunk_size", chunk_size)
        if not isinstance(max_samples, jax.core.Tracer):
            chunk_size = min(chunk_size, max(int(max_samples), VERDICT_ROWS) // VERDICT_CHUNKS)
        return _build(STOCHASTIC, loss, (Split.of(sample), max_samples), chunk_size, **options)

    def init(self, x0: Tree, key: Array | None = None) -> SolverState:
        """The state at `x0`, before any step."""
        checks.parameters("x0", x0)
        return drive.init(self._task, x0, checks.seed(key))

    def step(self, state: SolverState) -> SolverState:
        """One descent step, or one search with its escape. A `done` state stays as it is."""
        return self.run(state, 1)

    def run(self, state: SolverState, steps: int = NO_LIMIT) -> SolverState:
        """Up to `steps` more steps in one compiled loop: the same bits as calls of `step`."""
        checks.whole("steps", steps, least=0)
        version = state.format_version
        if not isinstance(version, jax.core.Tracer) and version != FORMAT_VERSION:
            raise ValueError(f"`state` has format {version}; open it with a newer gose-jax.")
        return drive.run(self._task, state, steps)

    def done(self, state: SolverState) -> Array:
        """Whether the run has a final status, or has used up `max_steps`."""
        return self._task.done(state)

    def result(self, state: SolverState) -> Result:
        """The result so far. Its status is `RUNNING` until the state is `done`."""
        return drive.result(self._task, state)


def _build(
    setting: str,
    loss: Callable[..., Any],
    source: Any,
    chunk_size: int,
    *,
    args: Any = (),
    eps: Scalar = None,
    eps_h: Scalar = None,
    delta: Scalar = DELTA,
    max_steps: Scalar = MAX_STEPS,
    descent: optax.GradientTransformation | None = None,
    curvature: Finder | None = None,
    escape: Escape | None = None,
    has_aux: bool = False,
    history: int = 0,
    progress: bool = False,
    **unknown: Any,
) -> Solver:
    if unknown:
        raise TypeError(f"`{next(iter(unknown))}` is not an argument in the {setting} setting.")
    checks.whole("max_steps", max_steps, least=0)
    checks.whole("history", history, least=0)
    checks.whole("chunk_size", chunk_size)
    args = Split.of_args(args)
    data = jax.tree.leaves((args, source if setting == FINITE_SUM else None))
    method = _method(descent, setting).for_data(sum(getattr(x, "size", 1) for x in data))
    parts = method, *checked_parts(curvature, escape, setting)
    options = drive.Options(
        setting, *parts, bool(has_aux), int(history), bool(progress), int(chunk_size)
    )
    tolerances = Tolerances(eps, eps_h, delta).checked()
    return Solver(drive.Task(Split.of(loss), args, source, tolerances, max_steps, options))


def _method(descent: optax.GradientTransformation | None, setting: str) -> Method:
    default = lbfgs if setting == DETERMINISTIC else scsg
    descent = default() if descent is None else descent
    if isinstance(descent, optax.GradientTransformation) and not isinstance(descent, Descent):
        if setting == DETERMINISTIC:
            return Optimiser(descent)
        descent = scsg(descent)
    method = descent.method if isinstance(descent, Descent) else descent
    checks.part("descent", method, Method, default.__name__, setting)
    return for_finite_sum(method) if setting == FINITE_SUM else method
