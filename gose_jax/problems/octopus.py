"""The octopus of Du et al. (2017): a chain of d saddles that gradient descent takes in turn.

The authors define it on a union of boxes. This closed form agrees with theirs there and extends it
to all of ℝᵈ, twice differentiably and with no further stationary point.
"""

import math

import jax.numpy as jnp
from jax import Array

from gose_jax.problems.problem import Problem

_TAU = math.e


def _drop(wall: Array | float, gamma: Array | float) -> Array | float:
    """ν: the fall in value from one saddle to the next."""
    return (37 * wall + 13 * gamma) * _TAU**2 / 6


def _octopus(x: Array, wall: Array, gamma: Array) -> Array:
    # Squares are written in x: differentiating twice through |x| would spoil the Hessian at zero.
    size = jnp.abs(x)
    past = jnp.clip(size - _TAU, 0, _TAU)
    bridge = (
        -gamma * x**2
        + (10 * gamma - 14 * wall) * past**3 / (3 * _TAU)
        + (5 * wall - 3 * gamma) * past**4 / (2 * _TAU**2)
    )
    released = jnp.where(
        size < 2 * _TAU, bridge, wall * (size - 4 * _TAU) ** 2 - _drop(wall, gamma)
    )
    u = past / _TAU
    opened = jnp.cumprod(u**3 * (10 - 15 * u + 6 * u**2))
    gate = jnp.concatenate([jnp.ones_like(x[:1]), opened[:-1]])
    return jnp.sum(gate * released + (1 - gate) * wall * x**2)


def octopus(d: int, *, wall: float = math.e, gamma: float = 1.0) -> Problem:
    """The octopus with τ = e, from its first saddle. The minima are (±4e, …, ±4e).

    `wall` is the authors' L, which is a shape and no Lipschitz constant. At the defaults, and on
    the authors' domain, ‖∇²f‖ ≤ 35 and ρ ≤ 103.
    """
    minimum = -d * float(_drop(wall, gamma))
    return Problem(
        name="octopus", fun=_octopus, x0=jnp.zeros(d), args=(wall, gamma), minimum=minimum
    )
