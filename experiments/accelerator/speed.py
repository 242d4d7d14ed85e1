"""Warm times beside optax's. On an accelerator, each branch or trip may wait for the host."""

import jax
import jax.numpy as jnp
from jax import Array

from experiments import peers
from experiments.benchmarks import models, wrapper
from experiments.benchmarks.timing import Timing, milliseconds, race
from gose_jax import problems

_EPS = 1e-6  # at which the peer stops
_BATCH = 8


def _beside_optax(ours: Timing, peer: Timing) -> str:
    certified = jnp.mean(jnp.array([run.claims_success for run in ours.outputs]))
    ratio = ours.seconds / peer.seconds
    return f"{milliseconds(ours)} ms, {ratio:.2f} of optax.lbfgs; {certified:.0%} certified"


def _network(size: int) -> models.Model:
    return models.perceptron((round((size / 4) ** 0.5),) * 5)


def training_step(size: int) -> str:
    model = _network(size)
    ratio = wrapper.time_ratio(model, scanned=False)
    scratch = models.scratch(models.compiled_step(model, wrapper.WRAPPED), model.params)
    return f"{ratio} of Adam's time, and scratch of {scratch:.1f} copies"


def batched_products(size: int) -> str:
    """Whether a search would gain from taking several products at once."""
    model = _network(size)

    def product(v: list[Array], params: list[Array]) -> list[Array]:
        return jax.jvp(jax.grad(lambda p: model.loss(p, model.batch)), (params,), (v,))[1]

    one, many = ([jnp.stack([x] * n) for x in model.params] for n in (1, _BATCH))
    timed = jax.jit(jax.vmap(product, (0, None)))
    sides = [lambda: timed(one, model.params), lambda: timed(many, model.params)]
    alone, batched = race(sides, [()])
    return f"{_BATCH} take {batched.seconds / alone.seconds:.1f} times as long as one"


def solve(size: int) -> str:
    """The double wells, in float64."""
    with jax.enable_x64(True):
        problem = problems.double_wells(size)
        sides = peers.ours(problem, None), peers.optax_lbfgs(problem, _EPS)
        timings = race(sides, [(problem.jittered(jax.random.key(0)), problem.args)])
        return _beside_optax(*timings)


def seeds(count: int) -> str:
    """Phase retrieval in 16 variables, in float64, from so many starts in one `vmap`."""
    with jax.enable_x64(True):
        problem = problems.phase_retrieval(256, 16)
        methods = peers.ours(problem, None), peers.optax_lbfgs(problem, _EPS)
        sides = [jax.jit(jax.vmap(method, (0, None))) for method in methods]
        starts = jax.vmap(problem.jittered)(jax.random.split(jax.random.key(0), count))
        timings = race(sides, [(starts, problem.args)])
        return _beside_optax(*timings)
