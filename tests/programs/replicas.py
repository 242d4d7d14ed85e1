"""Data-parallel training, and a solve on each shard, on two devices."""

import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P

import gose_jax as gose
from tests.support import well

optimiser, targets = gose.escape_saddles(optax.sgd(0.02)), jnp.array([0.25, 4.0])
mesh = jax.make_mesh((2,), ("devices",), axis_types=(AxisType.Auto,))


MEANS = {
    "pmean": lambda x: jax.lax.pmean(x, "devices"),
    "all_gather": lambda x: jax.lax.all_gather(x, "devices").mean(),
    "ppermute": lambda x: (x + jax.lax.ppermute(x, "devices", [(0, 1), (1, 0)])) / 2,
}


def train(mean, size, b):
    def value_fn(p):
        return mean(well(p, b.sum()) + jnp.sum(p[2:] ** 2))

    def step(carry, _):
        p, state = carry
        grads = jax.lax.pmean(jax.grad(value_fn)(p), "devices")
        updates, state = optimiser.update(grads, state, p, value_fn=value_fn)
        return (optax.apply_updates(p, updates), state), None

    start = jnp.zeros(size)
    return jax.lax.scan(step, (start, optimiser.init(start)), length=300)[0][0][1:2]


def on_shards(fun, **options):
    return jax.jit(
        jax.shard_map(fun, mesh=mesh, in_specs=P("devices"), out_specs=P("devices"), **options)
    )


def solve(b):
    return gose.minimize(well, jnp.zeros(2), args=(b[0],)).params[1:]


report = {"solves": on_shards(solve)(targets)}
for name, size in [("pmean", 2), ("all_gather", 2), ("ppermute", 60)]:
    replica = functools.partial(train, MEANS[name], size)
    report[f"pmap, {name}"] = jax.pmap(replica, "devices")(targets)
    report[f"shard_map, {name}"] = on_shards(replica)(targets)
print(json.dumps({name: np.ravel(x).tolist() for name, x in report.items()}))
