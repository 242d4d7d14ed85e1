"""`Solver`: a problem and its options, with the pure `init`, `step`, `run` and `result`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from gose_jax.core import Tree, checks
from gose_jax.solve import programs, task
from gose_jax.solve.loop import RunState
from gose_jax.solve.result import Result
from gose_jax.solve.task import FINITE_SUM_CHUNK, MAX_SAMPLES, STOCHASTIC_CHUNK, Task
from gose_jax.switch import FORMAT_VERSION, NO_LIMIT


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

    _task: Task

    @classmethod
    def deterministic(cls, fun: Callable[..., Any], **options: Any) -> "Solver":
        """Takes the keyword arguments of `minimize`, except `key`."""
        return cls(task.deterministic(fun, **options))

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
        return cls(task.finite_sum(loss, data, chunk_size, **options))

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
        return cls(task.stochastic(loss, sample, chunk_size, max_samples, **options))

    def init(self, x0: Tree, key: Array | None = None) -> RunState:
        """The state at `x0`, before any step."""
        checks.parameters("x0", x0)
        return programs.init(self._task, x0, checks.seed(key))

    def step(self, state: RunState) -> RunState:
        """One descent step, or one search with its escape. A `done` state stays as it is."""
        return self.run(state, 1)

    def run(self, state: RunState, steps: int = NO_LIMIT) -> RunState:
        """Up to `steps` more steps in one compiled loop: the same bits as calls of `step`."""
        checks.whole("steps", steps, least=0)
        version = state.format_version
        if not isinstance(version, jax.core.Tracer) and version != FORMAT_VERSION:
            raise ValueError(f"`state` has format {version}; open it with a newer gose-jax.")
        return programs.run(self._task, state, steps)

    def done(self, state: RunState) -> Array:
        """Whether the run has a final status, or has used up `max_steps`."""
        return self._task.done(state)

    def result(self, state: RunState) -> Result:
        """The result so far. Its status is `RUNNING` until the state is `done`."""
        return programs.result(self._task, state)._checked()
