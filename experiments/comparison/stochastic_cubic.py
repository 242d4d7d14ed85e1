"""StochasticCubic (Tripuraneni, Stern, Jin, Regier and Jordan, 2017).

Each round minimises a cubic model, from one sampled gradient and one sampled Hessian, by gradient
descent. A small perturbation of the gradient finds any negative curvature, so it never searches.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from experiments.comparison.method import State, Task, cubic_model, fresh_rows
from gose_jax.core import cost, directions, vec
from gose_jax.curvature.products import Products

_SAMPLE_CONSTANT, _AT_ONCE = 16, 16  # puts each sample's error at a quarter of what is allowed
_PERTURBATION = 0.01  # of eps
_RATE = 1 / 20  # of 1/L, as printed
_LEAST_GAIN = 0.01  # of √(eps³/ρ), as printed


class StochasticCubic(NamedTuple):
    """A step is one round. The rows' Hessians are taken to vary as much as their gradients."""

    task: Task

    def init(self, x0: Array, key: Array) -> State:
        return State.start(x0, key)

    def step(self, state: State, live: Array) -> State:
        (land, eps, _), (state, key) = self.task, state.split()
        rho, rows = land.rho, _SAMPLE_CONSTANT * land.variance
        grad_key, hessian_key, kick_key = jax.random.split(key, 3)
        for_grad = fresh_rows(land.objective, grad_key, rows / eps**2, _AT_ONCE)
        for_hessian = fresh_rows(land.objective, hessian_key, rows / (rho * eps), 1)
        grad, product = (
            for_grad.evaluate(state.params).grad,
            Products().at(for_hessian, state.params),
        )
        # Time for the perturbation's share along one direction to grow to eps.
        steps = land.L / (_RATE * jnp.sqrt(rho * eps)) * math.log(grad.size**0.5 / _PERTURBATION)

        def descend(grad: Array, tolerance: Array, wanted: Array) -> tuple[Array, Array]:
            def iterate(old: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                h = old[1] - _RATE / land.L * old[2]
                return old[0] + 1, h, grad + product(h) + rho / 2 * vec.norm(h) * h

            def going(run: tuple[Array, Array, Array]) -> Array:
                return wanted & (run[0] < steps) & (vec.norm(run[2]) > tolerance)

            return lax.while_loop(going, iterate, (jnp.int32(0), 0 * grad, grad))[:2]

        size, unit = vec.norm(grad), vec.unit(grad)
        steep, a = size >= land.L**2 / rho, unit @ product(unit) / rho
        kick = _PERTURBATION * eps * directions.random_unit(kick_key, grad)
        products, h = descend(grad + kick, 0 * size, live & ~steep)
        h = jnp.where(steep, (a - jnp.sqrt(a**2 + 2 * size / rho)) * unit, h)
        ends = cubic_model(grad, product, rho, h) >= -_LEAST_GAIN * jnp.sqrt(eps**3 / rho)
        more, final = descend(grad, eps / 2, live & ends)
        spent = cost(grads=for_grad.size) + Products().price(
            for_hessian, products + more + 1 + steep
        )
        params = state.params + jnp.where(ends, final, h)
        return state._replace(params=params, stopped=ends).charge(spent)
