"""GOSE where its bound is at its worst: many visits to the region of small gradient.

A run starts exactly on a saddle of the octopus, with a chosen number still ahead of it, so the
dimension stays the same. A row scales the whole loss, so its noise leaves no ridge for the method.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import gose_jax as gose
from experiments.table1.records import COSTS, Row

PAPER_PARTS, DEFAULT_PARTS = "fixed steps", "default steps"
_L, _RHO, _EPS, _EPS_H = 35, 103, 1e-4, 0.42  # inside the range in which one step escapes
_SADDLES, _QUICK_SADDLES = (1, 2, 4, 8, 16, 32), (1, 2)
_ROWS, _ROW_NOISE, _BATCH = 64, 0.1, 8
_SEEDS, _MAX_STEPS = 3, 10**6


def _sample(key: Array, size: int) -> Array:
    return jax.random.uniform(key, (size,), minval=-_ROW_NOISE, maxval=_ROW_NOISE)


def rows(quick: bool) -> Iterator[Row]:
    """Medians over seeds. The quick form leaves the default steps out."""
    saddles = _QUICK_SADDLES if quick else _SADDLES
    octopus = gose.problems.octopus(max(saddles))

    def loss(x: Array, noise: Any = 0.0) -> Array:
        return (1 + jnp.mean(noise)) * octopus.fun(x, *octopus.args)

    sgd, data = optax.sgd(1 / _L), jnp.linspace(-_ROW_NOISE, _ROW_NOISE, _ROWS)
    settings: dict[str, tuple[Any, Any]] = {
        "deterministic": (gose.minimize, sgd),
        "finite sum": (
            functools.partial(gose.minimize_finite_sum, data=data),
            gose.scsg(sgd, batch_size=_BATCH),
        ),
        "stochastic": (
            functools.partial(gose.minimize_stochastic, sample=_sample),
            gose.scsg(sgd, batch_size=_BATCH, anchor_size=_ROWS),
        ),
    }
    common = {"eps": _EPS, "eps_h": _EPS_H, "curvature": gose.lanczos(), "max_steps": _MAX_STEPS}
    for setting, (solve, descent) in settings.items():
        choices = {
            PAPER_PARTS: {"descent": descent, "escape": gose.fixed_step(_RHO)},
            DEFAULT_PARTS: {},
        }
        for parts, options in list(choices.items())[: 1 if quick else None]:
            for ahead in saddles:
                x0 = np.where(np.arange(max(saddles)) < max(saddles) - ahead, 4 * math.e, 0)
                runs = [
                    solve(loss, x0, key=jax.random.key(seed), **common, **options)
                    for seed in range(_SEEDS)
                ]
                solved = sum(
                    bool(r.success and np.isclose(r.value, octopus.minimum or 0, rtol=1e-2))
                    for r in runs
                )
                case = {"setting": setting, "parts": parts, "saddles": ahead, "solved": solved}
                yield case | {
                    name: np.median([getattr(r.counts, name) for r in runs])
                    for name in (*COSTS, "escapes")
                }
