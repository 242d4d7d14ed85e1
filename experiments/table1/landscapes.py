"""The problems of the study, each with constants L and ρ that hold where the iterates go."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import gose_jax as gose
from experiments.comparison import Landscape
from gose_jax.objective.base import DETERMINISTIC, FINITE_SUM, Objective
from gose_jax.objective.exact import Function
from gose_jax.objective.expectation import Expectation
from gose_jax.objective.rows import FiniteSum
from gose_jax.solve.task import FINITE_SUM_CHUNK, MAX_SAMPLES, STOCHASTIC_CHUNK

# For |xᵢ| ≤ 1.1, no well has curvature above 2.63 or a third derivative above 6.6.
_REACH, _L, _RHO = 1.1, 3.0, 6.6
_ROWS = 256
_ROW_NOISE = 0.15  # centring can double it, and a row's curvature is still below L
# Weak, because the paper's epoch is 96·variance/eps² steps of one sample, taken in turn.
_STREAM_DEVIATION = 4e-3


def wells(setting: str, d: int, shallowest: float) -> Landscape:
    """¼ Σ sᵢ(xᵢ² − 1)² from its central saddle, with depths s from 1 down to `shallowest`.

    A ridge has curvature −sᵢ, so the smaller `eps_h` is, the more of them must be left. In the
    sampled settings a row adds Σ aᵢxᵢ²/2, with a uniform and of mean zero. That noise vanishes on
    the ridges, so it does not leave them on a method's behalf.
    """
    depths = np.geomspace(1, shallowest, d)

    def exact(x: Array) -> Array:
        return jnp.sum(depths * (x**2 - 1) ** 2) / 4

    def loss(x: Array, rows: Array) -> Array:
        return exact(x) + jnp.mean(rows, axis=0) @ x**2 / 2

    def sample(key: Array, size: int) -> Array:
        width = _STREAM_DEVIATION * (3 / d) ** 0.5 / _REACH
        return jax.random.uniform(key, (size, d), minval=-width, maxval=width)

    objective: Objective
    if setting == DETERMINISTIC:
        objective = Function(exact)
    elif setting == FINITE_SUM:
        rows = np.random.default_rng(0).uniform(-_ROW_NOISE, _ROW_NOISE, (_ROWS, d))
        objective = FiniteSum(loss, False, FINITE_SUM_CHUNK, jnp.asarray(rows - rows.mean(0)))
    else:
        objective = Expectation(loss, False, STOCHASTIC_CHUNK, sample, MAX_SAMPLES, None)
    return Landscape(
        objective=objective,
        exact=exact,
        start=lambda key: jnp.zeros(d),
        L=_L,
        rho=_RHO,
        gap=depths.sum() / 4,
        variance=_STREAM_DEVIATION**2,
    )


def octopus(d: int) -> Landscape:
    """The chain of d saddles, from a start uniform on [−1, 1]ᵈ."""
    problem = gose.problems.octopus(d)
    assert problem.minimum is not None

    def exact(x: Array) -> Array:
        return problem.fun(x, *problem.args)

    return Landscape(
        objective=Function(exact),
        exact=exact,
        start=lambda key: jax.random.uniform(key, (d,), minval=-1, maxval=1),
        L=35.0,  # this and ρ are the bounds that `problems.octopus` states
        rho=103.0,
        gap=float(exact(jnp.ones(d))) - problem.minimum,
    )
