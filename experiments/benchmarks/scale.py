"""Many seeds, many rows, many variables, and the wrapper's cost in a training step."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import gose_jax as gose
from experiments import peers
from experiments.benchmarks.extra_problems import charges, mixture
from experiments.benchmarks.suite import EPS, starts
from experiments.benchmarks.timing import milliseconds, race
from experiments.report import geometric_mean, print_row, print_table
from gose_jax import problems

_LANES = 64


def seeds() -> None:
    print_table(["problem", "gose ms", "optax ms", "ratio", "most calls: gose", "optax"])
    ratios = []
    for problem in (problems.factorisation(), charges(), mixture()):
        methods = (peers.ours, peers.optax_lbfgs)
        solves = [jax.jit(jax.vmap(method(problem, EPS), (0, None))) for method in methods]
        keys = jax.random.split(jax.random.key(0), (5, _LANES))
        sides = race(solves, [(jax.vmap(problem.jittered)(row), problem.args) for row in keys])
        assert all(run.claims_success.all() for run in sides[0].outputs)
        ratios.append(sides[0].seconds / sides[1].seconds)
        calls = (f"{side.median(lambda run: run.calls.max()):.0f}" for side in sides)
        print_row([problem.name, *map(milliseconds, sides), f"{ratios[-1]:.2f}", *calls])
    print_row(["geometric mean", "", "", f"{geometric_mean(ratios):.2f}", "", ""])


def finite_sum() -> None:
    problem, eps = problems.phase_retrieval_rows(), 1e-5
    rows, peer = len(problem.data[0]), peers.optax_lbfgs(problem, eps)

    def ours(x0: Any, args: Any, key: Any) -> peers.Run:
        result = gose.minimize_finite_sum(problem.loss, x0, *args, eps=eps, eps_h=1e-3, key=key)
        counts = result.counts
        return peers.Run(None, result.success, (counts.values + counts.grads + counts.hvps) / rows)

    inputs = [(*start, jax.random.key(i)) for i, start in enumerate(starts(problem, 9))]
    sides = race([jax.jit(ours), lambda x0, args, _: peer(x0, args)], inputs)
    assert all(run.claims_success for run in sides[0].outputs)
    passes = [side.median(lambda run: run.calls) for side in sides]
    print_table(["", "gose", "optax", "ratio"])
    print_row(["passes", *(f"{x:.1f}" for x in passes), f"{passes[0] / passes[1]:.2f}"])
    print_row(["ms", *map(milliseconds, sides), f"{sides[0].seconds / sides[1].seconds:.2f}"])


def dimension() -> None:
    steps, old = 60, None
    print_table(["d", "ms a step", "growth", "peak MB", "growth"])
    for d in (10**5, 10**6, 10**7):
        problem = problems.double_wells(d)

        def solve(x0: Any, args: Any, fun: Any = problem.fun) -> gose.Result:
            return gose.minimize(fun, x0, args=args, eps=EPS, max_steps=steps)

        compiled = jax.jit(solve).lower(problem.x0, problem.args).compile()
        (timing,) = race([compiled], starts(problem))
        memory: Any = compiled.memory_analysis()
        peak = (
            memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
        )
        new = np.array([1e3 * timing.seconds / steps, peak / 1e6])
        growth = ["", ""] if old is None else [f"{x:.1f}" for x in new / old]
        print_row([f"{d:,}", f"{new[0]:.3g}", growth[0], f"{new[1]:,.0f}", growth[1]])
        old = new


def wrapper() -> None:
    """Adam on a 784-1024-256-10 tanh network in float32, with donated buffers."""
    widths, steps = (784, 1024, 256, 10), 50
    key = jax.random.key(0)
    shapes = list(zip(widths, widths[1:], strict=False))
    x0 = [jax.random.normal(key, shape, jnp.float32) / shape[0] ** 0.5 for shape in shapes]

    def loss(layers: list[jax.Array], inputs: jax.Array, targets: jax.Array) -> jax.Array:
        for layer in layers[:-1]:
            inputs = jnp.tanh(inputs @ layer)
        return jnp.mean((inputs @ layers[-1] - targets) ** 2)

    def trainer(optimiser: Any, scanned: bool) -> Callable[..., Any]:
        def step(carry: Any, batch: Any) -> Any:
            params, state = carry
            grads = jax.grad(loss)(params, *batch)
            updates, state = optimiser.update(
                grads, state, params, value_fn=lambda p: loss(p, *batch)
            )
            return optax.apply_updates(params, updates), state

        def scan(carry: Any, batch: Any) -> Any:
            return jax.lax.fori_loop(0, steps, lambda _, carry: step(carry, batch), carry)

        compiled = jax.jit(scan if scanned else step, donate_argnums=0)
        carry = jax.tree.map(jnp.copy, x0), optimiser.init(x0)

        def train(*batch: jax.Array) -> Any:
            nonlocal carry
            for _ in range(1 if scanned else steps):
                carry = compiled(carry, batch)
            return carry[0][-1].sum()

        return train

    print_table(["loop", "batch", "wrapped ms", "Adam ms", "ratio"])
    adam = optax.adam(1e-6)
    for scanned, rows in ((True, 32), (True, 256), (False, 32), (False, 256)):
        batch = tuple(jax.random.normal(key, (rows, n), jnp.float32) for n in (784, 10))
        sides = [trainer(optimiser, scanned) for optimiser in (gose.escape_saddles(adam), adam)]
        wrapped, plain = race(sides, [batch] * 9)
        assert jnp.allclose(wrapped.outputs[-1], plain.outputs[-1])  # so there was no escape
        per_step = (f"{1e3 * side.seconds / steps:.2f}" for side in (wrapped, plain))
        loop = "compiled" if scanned else "Python"
        print_row([loop, rows, *per_step, f"{wrapped.seconds / plain.seconds:.2f}"])
