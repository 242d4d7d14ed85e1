"""One problem solved with no options, and the truth about its answer."""

import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import gose_jax as gose
from experiments.robustness.families import (
    FAMILIES,
    Case,
    Rng,
    is_strict_minimum,
    polished,
    value_at,
)
from experiments.robustness.plateaus import PLATEAUS


class Trial(NamedTuple):
    family: Callable[[Rng, int, bool], Case]
    size: int
    bounded: bool
    dtype: str
    seed: int

    def __str__(self) -> str:
        box = " bounded" * self.bounded
        return f"{self.family.__name__} {self.size}{box} {self.dtype} #{self.seed}"

    def case(self) -> Case:
        rng = np.random.default_rng(zlib.crc32(str(self).encode()))
        return self.family(rng, self.size, self.bounded)


def trials(seeds: range) -> Iterator[Trial]:
    for family, sizes in (FAMILIES | PLATEAUS).items():
        for bounded in (False, True):
            for size in sizes[bounded]:
                for dtype in ("float64", "float32"):
                    yield from (Trial(family, size, bounded, dtype, seed) for seed in seeds)


def _minimize(loss: Any, start: Any, args: Any, lower: Any) -> gose.Result:
    return gose.minimize(loss, start, args=args, lower=lower)


_compiled = jax.jit(_minimize, static_argnums=0)


def solve(case: Case, dtype: str, jit: bool = False) -> gose.Result:
    with jax.enable_x64(dtype == "float64"):
        result = (_compiled if jit else _minimize)(case.loss, case.start, case.args, case.lower)
        return jax.device_get(result)


def excess(case: Case, params: np.ndarray) -> float:
    """What could still be gained, in units of the case's slack."""
    value = value_at(case, params)
    local = case.has_other_minima and value - case.best > case.slack
    return (value - (polished(case, params) if local else case.best)) / case.slack


def outcome(case: Case, result: gose.Result) -> str:
    """The status or, for a certificate, "solved", "false", or "local" at a higher minimum."""
    if not result.success:
        return gose.Status(int(result.status)).name
    if excess(case, result.params) > 1:
        return "false"
    if not case.strict or value_at(case, result.params) <= case.best + case.slack:
        return "solved"
    return "local" if is_strict_minimum(case, result.params) else "false"
