"""Solves on a mesh, and reports what the compiled program moves and holds on each device."""

import json
import math
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import gose_jax as gose
from tests.support import centred_rows, noisy_well, train

what, axis_type = sys.argv[1:]
mesh = jax.make_mesh((4,), ("devices",), axis_types=(AxisType[axis_type],))


def place(x, *spec):
    return jax.device_put(x, NamedSharding(mesh, P(*spec)))


def wells(tree, targets):
    return sum(jnp.sum((x**2 - targets[name]) ** 2) for name, x in tree.items())


if what == "data":
    x0, inputs, whole = place(jnp.zeros(2)), place(centred_rows(40_004), "devices"), 40_004
    expected = np.array([0, 1])

    def solve(x0, rows):
        return gose.minimize_finite_sum(noisy_well, x0, rows).params
else:
    whole = 136 * 136
    x0 = {
        "rows": place(jnp.zeros((136, 136)), "devices"),
        "columns": place(jnp.zeros((136, 136)), None, "devices"),
    }
    inputs = expected = jax.tree.map(lambda x: x + 2, x0)

    def solve(x0, targets):
        if what == "transform":
            return train(
                gose.escape_saddles(optax.sgd(0.05)), lambda x: wells(x, targets), x0, 400
            )[0]
        if what == "bounded":  # the wells lie beyond the box, which ends at √targets
            bounds = {"lower": 0, "upper": jax.tree.map(jnp.sqrt, targets)}
            return gose.minimize(wells, x0, args=({"rows": 3, "columns": 3},), **bounds).params
        return gose.minimize(wells, x0, args=(targets,)).params


compiled = jax.jit(solve).lower(x0, inputs).compile()
params, text = compiled(x0, inputs), compiled.as_text()


def sizes(text):
    return [math.prod(map(int, dims.split(","))) for dims in re.findall(r"f64\[([\d,]+)\]", text)]


def shapes_of(pattern):
    return " ".join(re.findall(rf"= (.*?) (?:{pattern})[a-z-]*\(", text))


errors = jax.tree.map(lambda x, y: float(np.max(np.abs(x**2 - y))), params, expected)
same = jax.tree.map(lambda x, y: x.sharding.is_equivalent_to(y.sharding, x.ndim), params, x0)
report = {
    "error": np.max(jax.tree.leaves(errors)),
    "keeps_sharding": all(jax.tree.leaves(same)),
    "largest_collective": max(sizes(shapes_of("all-|collective-|reduce-scatter")), default=0),
    "holds_a_whole_array": bool(re.search(r"136,136\]|\[18496\]|\[40004", text)),
    "whole": whole,
}
print(json.dumps(report))
