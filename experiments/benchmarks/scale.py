"""Many seeds, many rows and many variables."""

from typing import Any

import jax
import numpy as np

import gose_jax as gose
from experiments import peers
from experiments.benchmarks.extra_problems import charges, mixture, principal_component
from experiments.benchmarks.suite import EPS, starts
from experiments.benchmarks.timing import milliseconds, race
from experiments.report import geometric_mean, print_row, print_table
from gose_jax import problems

_LANES, _ROWS = 64, 200_000


def seeds() -> None:
    print_table(["problem", "gose ms", "optax ms", "ratio", "most calls: gose", "optax"])
    ratios = []
    for problem in (problems.factorisation(), charges(), mixture()):
        methods = peers.ours(problem, None), peers.optax_lbfgs(problem, EPS)
        solves = [jax.jit(jax.vmap(method, (0, None))) for method in methods]
        keys = jax.random.split(jax.random.key(0), (5, _LANES))
        sides = race(solves, [(jax.vmap(problem.jittered)(row), problem.args) for row in keys])
        assert all(run.claims_success.all() for run in sides[0].outputs)
        ratios.append(sides[0].seconds / sides[1].seconds)
        calls = (f"{side.median(lambda run: run.calls.max()):.0f}" for side in sides)
        print_row([problem.name, *map(milliseconds, sides), f"{ratios[-1]:.2f}", *calls])
    print_row(["geometric mean", "", "", f"{geometric_mean(ratios):.2f}", "", ""])


def _finite_sum(problem: problems.SampledProblem) -> None:
    rows, peer = len(problem.data[0]), peers.optax_lbfgs(problem, EPS)

    def ours(x0: Any, args: Any, key: Any) -> peers.Run:
        result = gose.minimize_finite_sum(problem.loss, x0, *args, key=key)
        counts = result.counts
        return peers.Run(None, result.success, (counts.values + counts.grads + counts.hvps) / rows)

    inputs = [(*start, jax.random.key(i)) for i, start in enumerate(starts(problem))]
    sides = race([jax.jit(ours), lambda x0, args, _: peer(x0, args)], inputs)
    assert all(run.claims_success for run in sides[0].outputs)
    ratio = f"{sides[0].seconds / sides[1].seconds:.2f}"
    passes = (f"{side.median(lambda run: run.calls):.0f}" for side in sides)
    print_row([f"{problem.name}, d = {problem.x0.size}", *map(milliseconds, sides), ratio, *passes])


def finite_sum() -> None:
    print_table(["problem", "gose ms", "optax ms", "ratio", "passes: gose", "optax"])
    for build in (principal_component, problems.phase_retrieval_rows):
        for d in (20, 64):
            _finite_sum(build(_ROWS, d))


def dimension() -> None:
    steps, old = 60, None
    print_table(["d", "ms a step", "growth", "peak MB", "growth"])
    for d in (10**5, 10**6, 10**7):
        problem = problems.double_wells(d)

        def solve(x0: Any, args: Any, fun: Any = problem.fun) -> gose.Result:
            return gose.minimize(fun, x0, args=args, max_steps=steps)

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
