"""Solves with JAX's persistent cache turned on as the manual says, and reports its use."""

import collections
import json
import sys

import jax
import jax.numpy as jnp

import gose_jax as gose
from tests.support import well

jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = collections.Counter()
jax.monitoring.register_event_listener(lambda name, **_: events.update([name.split("/")[-1]]))
assert gose.minimize(well, jnp.zeros(2)).success
assert jax.jit(lambda x: gose.minimize(well, x, eps=1e-6))(jnp.zeros(2)).success
print(json.dumps({name: events[name] for name in ("cache_hits", "cache_misses")}))
