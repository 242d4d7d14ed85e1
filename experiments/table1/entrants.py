"""Who runs in each setting: GOSE twice, and the comparison methods on the same constants."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

import gose_jax as gose
from experiments import comparison
from experiments.comparison import State, Task
from gose_jax.objective.base import DETERMINISTIC, FINITE_SUM
from gose_jax.switch import NO_LIMIT

PRESET, DEFAULTS = "GOSE, paper's preset", "GOSE, defaults"


class Gose(NamedTuple):
    """A `gose.Solver`, stepped as a comparison method is."""

    solver: gose.Solver

    def init(self, x0: Array, key: Array) -> State:
        return self._view(self.solver.init(x0, key), key)

    def step(self, state: State, live: Array) -> State:
        steps: Any = live.astype(jnp.int32)
        return self._view(self.solver.run(state.memory, steps), state.key)

    def _view(self, inner: Any, key: Array) -> State:
        result = self.solver.result(inner)
        return State(result.params, result.counts, self.solver.done(inner), key, inner)


def entrants(task: Task) -> dict[str, Any]:
    """The methods of the task's setting, by name."""
    land, objective = task.landscape, task.landscape.objective
    tolerances = {"eps": task.eps, "eps_h": task.eps_h}
    known = tolerances | {"L": land.L, "rho": land.rho}
    build: Callable[..., gose.Solver]
    rivals: dict[str, Any]
    # Neon2 borrows the preset's epochs, so that the two differ only in how they leave a saddle.
    if objective.setting == DETERMINISTIC:
        build, inputs = gose.Solver.deterministic, [objective.fun]
        preset = gose.paper.deterministic(**known)
        rivals = {
            "ANCM": comparison.Ancm(task),
            "FastCubic": comparison.FastCubic(task),
            "PAGD": comparison.Pagd(task),
            "perturbed GD": comparison.PerturbedGd(task),
        }
    elif objective.setting == FINITE_SUM:
        build, inputs = gose.Solver.finite_sum, [objective.loss, objective.data]
        preset = gose.paper.finite_sum(**known, n=objective.size)
        rivals = {
            "Neon2+SVRG": comparison.Neon2(task, preset["descent"].method),
            "FastCubic": comparison.FastCubic(task),
            "Mix": comparison.Mix(task),
        }
    else:
        build, inputs = gose.Solver.stochastic, [objective.loss, objective.sample]
        preset = gose.paper.stochastic(**known, variance=land.variance)
        rivals = {
            "Neon2+SCSG": comparison.Neon2(task, preset["descent"].method),
            "Natasha2": comparison.Natasha2(task),
            "StochasticCubic": comparison.StochasticCubic(task),
        }
    ours = {PRESET: preset, DEFAULTS: tolerances}
    return {
        name: Gose(build(*inputs, max_steps=NO_LIMIT, **options)) for name, options in ours.items()
    } | rivals
