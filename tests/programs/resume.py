"""Runs that are stopped, saved and resumed. As a program, it finishes those saved in a folder."""

import pathlib
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import serialization

import gose_jax as gose
from tests.support import centred_rows, noise, noisy_well, well

X0 = np.array([3.0, 0.0])


class Training:
    """An optax loop, with the methods of a solver."""

    optimiser = gose.escape_saddles(optax.sgd(0.1, momentum=0.1))

    def init(self, x0):
        return jnp.asarray(x0), self.optimiser.init(x0)

    def run(self, state, steps=200):
        return _train(state, steps)

    def result(self, state):
        return gose.last_verdict(state)


@jax.jit
def _train(state, steps):
    def step(_, carry):
        x, state = carry
        updates, state = Training.optimiser.update(jax.grad(well)(x), state, x, value_fn=well)
        return optax.apply_updates(x, updates), state

    return jax.lax.fori_loop(0, steps, step, state)


RUNS = {
    "dense": gose.Solver.deterministic(well, history=8),
    "transform": Training(),
    "compact": gose.Solver.deterministic(well, descent=gose.lbfgs(memory=2)),
    "agd": gose.Solver.deterministic(well, descent=gose.guarded_agd()),
    "sgd": gose.Solver.deterministic(well, descent=optax.sgd(0.1)),
    "finite_sum": gose.Solver.finite_sum(noisy_well, centred_rows(32)),
    "stochastic": gose.Solver.stochastic(noisy_well, noise),
}


def with_orbax(path, state):
    import orbax.checkpoint as ocp

    with ocp.StandardCheckpointer() as checkpointer:
        return (
            checkpointer.restore(path, state) if path.exists() else checkpointer.save(path, state)
        )


if __name__ == "__main__":
    folder, name = pathlib.Path(sys.argv[1]), sys.argv[2]
    run = RUNS[name]
    template = run.init(X0)
    restored = {
        "flax": serialization.from_bytes(template, (folder / "saved").read_bytes()),
        "orbax": with_orbax(folder / "checkpoint", template),
    }
    for how, state in restored.items():
        (folder / how).write_bytes(serialization.to_bytes(run.run(state)))
