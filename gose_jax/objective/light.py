"""For a run on NumPy: a loss that XLA takes longer to compile than to run a thousand times."""

import dataclasses
from collections.abc import Callable

import jax
from jax import Array

from gose_jax.compile.staging import staged
from gose_jax.core import Tree, vec
from gose_jax.objective.base import value_and_grad
from gose_jax.objective.exact import Exact, Function, LinearMap

_UP_TO = 2**20  # of `Workload.numbers`


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Light(Function):
    """One program gives the value, the gradient and a product, where a `Function` compiles four.

    Each call then takes up to twice as long. Inside another program, it is a plain `Function`.
    """

    def value(self, params: Tree) -> Array:
        if not vec.all_numpy(params):
            return super().value(params)
        return self.value_and_grad(self.box.project(params))[0]

    def value_and_grad(self, params: Tree) -> tuple[Array, Tree]:
        if not vec.all_numpy(params):
            return super().value_and_grad(params)
        return _all_at_once(self.unbounded, params, params)[0]

    def linearise(self, linear_map: LinearMap, params: Tree) -> Callable[[Tree], Tree]:
        if not vec.all_numpy(params):
            return super().linearise(linear_map, params)
        unbounded = self.unbounded

        def product(v: Tree) -> tuple[Tree, Tree]:
            image = vec.widen(_all_at_once(unbounded, params, vec.cast_like(v, params))[1])
            return image, vec.magnitudes(image)

        return product


def lightened(objective: Exact, params: Tree) -> Exact:
    """As a `Light` loss, if it is known to be one, and nothing could notice the extra work."""
    if not (isinstance(objective, Function) and vec.all_numpy(params)):
        return objective
    workload, light = objective.workload(params), Light(**vars(objective))
    if workload.numbers > _UP_TO or workload.is_opaque:
        return objective
    try:
        light.value(params)
    except Exception:  # it has no forward mode; any other fault will show again
        return objective
    return light


@staged
def _all_at_once(light: Light, params: Tree, v: Tree) -> tuple[tuple[Array, Tree], Tree]:
    both, (_, image) = jax.jvp(lambda x: value_and_grad(light.loss, x), (params,), (v,))
    return both, image
