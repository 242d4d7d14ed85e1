"""Side-by-side timing: warm, in turn, in one process, and by the median."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

# Quick calls are repeated for about this long at each start, since one alone is mostly noise.
_SECONDS_PER_START = 1.0
_MAX_REPEATS = 50


class Timing(NamedTuple):
    seconds: float
    outputs: list[Any]  # one for each start

    def median(self, read: Callable[[Any], Any]) -> float:
        return float(np.median([read(output) for output in self.outputs]))


def timed(fun: Callable[..., Any], *inputs: Any) -> tuple[float, Any]:
    started = time.perf_counter()
    output = jax.block_until_ready(fun(*inputs))
    return time.perf_counter() - started, output


def cold(fun: Callable[..., Any], *inputs: Any) -> float:
    jax.clear_caches()
    return timed(fun, *inputs)[0]


def race(sides: Sequence[Callable[..., Any]], starts: Sequence[tuple[Any, ...]]) -> list[Timing]:
    for side in sides:
        timed(side, *starts[0])
    seconds, outputs = [], []
    for start in starts:
        times, results = zip(*(timed(side, *start) for side in sides), strict=True)
        repeats = min(int(_SECONDS_PER_START / sum(times)), _MAX_REPEATS)
        more = [[timed(side, *start)[0] for side in sides] for _ in range(repeats)]
        seconds.append(np.median([times, *more], axis=0))
        outputs.append(results)
    medians = np.median(seconds, axis=0)
    return [Timing(t, [row[i] for row in outputs]) for i, t in enumerate(medians)]


def milliseconds(timing: Timing) -> str:
    return f"{float(f'{1e3 * timing.seconds:.3g}'):g}"
