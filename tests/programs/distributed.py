"""One of several processes on this machine, which between them hold the rows of a finite sum."""

import json
import sys

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import gose_jax as gose
from gose_jax.problems.suite import phase_data, phase_loss

processes, rank, port = map(int, sys.argv[1:])
if processes > 1:
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, processes, rank, coordinator_bind_address=address)

by_rows = NamedSharding(Mesh(np.array(jax.devices()), "rows"), PartitionSpec("rows"))
mine = [np.array_split(np.asarray(x), processes)[rank] for x in phase_data(6000, 8, 0.1, 0)]
data = tuple(jax.make_array_from_process_local_data(by_rows, x) for x in mine)
result = gose.minimize_finite_sum(phase_loss, np.zeros(8), data)
report = {"success": bool(result.success), "params": np.asarray(result.params).tolist()}
print(json.dumps(report | {"local_rows": len(data[0].addressable_data(0))}))
