"""What is run: each study's problems, tolerances and budget, in full and in a quick form."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from experiments.comparison import GradientDescent, Landscape, Task
from experiments.table1 import landscapes
from experiments.table1.entrants import DEFAULTS, entrants
from gose_jax.objective.base import DETERMINISTIC, FINITE_SUM, STOCHASTIC

OCTOPUS = "octopus"
# eps_h² / (ρ·eps): just above the 16 from which the paper proves that one step escapes.
_ESCAPE_RATIO = 17


class Wells(NamedTuple):
    d: int
    shallowest: float
    eps: Sequence[float]
    budget: float  # of gradients and Hessian products, for one run


# Few tolerances, since two of the presets hold constants that compile again for each.
_WELLS = {
    DETERMINISTIC: Wells(32, 1e-3, (1e-3, 1e-4, 1e-5, 1e-6), 1e6),
    FINITE_SUM: Wells(16, 3e-2, (1e-3, 1e-4, 1e-5), 2e6),
    STOCHASTIC: Wells(8, 1e-1, (2e-3, 7e-4, 2.5e-4), 1e7),
}
_OCTOPUS_SIZES: Sequence[int] = (2, 4, 8, 16)
_OCTOPUS_EPS, _OCTOPUS_BUDGET = 1e-4, 3e5
_QUICK_SHARE = 0.1  # of each budget


class Trial(NamedTuple):
    """One point of one curve."""

    study: str
    name: str
    method: Any
    task: Task
    d: int
    budget: float


def _task(landscape: Landscape, eps: float) -> Task:
    return Task(landscape, eps, math.sqrt(_ESCAPE_RATIO * landscape.rho * eps))


def trials(quick: bool) -> Iterator[Trial]:
    """The quick form runs every method on the easiest case of its study, on a small budget."""
    cases, share = slice(1 if quick else None), _QUICK_SHARE if quick else 1
    for setting, wells in _WELLS.items():
        landscape = landscapes.wells(setting, wells.d, wells.shallowest)
        for eps in wells.eps[cases]:
            task = _task(landscape, eps)
            for name, method in entrants(task).items():
                yield Trial(setting, name, method, task, wells.d, share * wells.budget)
    for d in _OCTOPUS_SIZES[cases]:
        task = _task(landscapes.octopus(d), _OCTOPUS_EPS)
        methods = {name: m for name, m in entrants(task).items() if name != "FastCubic"}
        if quick:  # the others have had their turn on the wells, and each costs a compilation
            methods = {DEFAULTS: methods[DEFAULTS]}
        for name, method in (methods | {"GD": GradientDescent(task)}).items():
            yield Trial(OCTOPUS, name, method, task, d, share * _OCTOPUS_BUDGET)
