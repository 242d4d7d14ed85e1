"""The saddle suite: success from the exact start, and speed from the jittered one."""

import collections
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

import gose_jax as gose
from experiments import judge, peers
from experiments.benchmarks.extra_problems import extra_problems, mixture, suite_problems
from experiments.benchmarks.timing import cold, milliseconds, race
from experiments.report import geometric_mean, print_row, print_table
from gose_jax.problems import Problem

EPS = 1e-6
_FINEST_EPS = 1e-10
_KEYS = 20
_OTHERS = ("optimistix.LBFGS", "L-BFGS-B", "trust-krylov")


def starts(problem: Problem, n: int = 5) -> list[tuple[Any, ...]]:
    return [(problem.jittered(jax.random.key(i)), problem.args) for i in range(n)]


def success() -> None:
    names = ("optax.lbfgs", *_OTHERS)
    print_table(["problem", f"gose, {_KEYS} keys", "gose, float32, no options", *names])
    keys = [jax.random.key(i) for i in range(_KEYS)]
    for problem in suite_problems():

        def outcome(x: Any, claimed: Any, word: str, problem: Problem = problem) -> str:
            return f"{judge.verdict(problem, x, EPS, peers.EPS_H)}, {word if claimed else 'fails'}"

        results = (peers.minimize(problem, EPS, problem.x0, problem.args, key) for key in keys)
        tally = collections.Counter(outcome(r.params, r.success, "certified") for r in results)
        runs = (peers.METHODS[name](problem, EPS)(problem.x0, problem.args) for name in names)
        print_row(
            [
                problem.name,
                "; ".join(f"{n} × {text}" for text, n in tally.items()),
                f"{_certified_in_float32(problem, keys)} × certified",
                *(outcome(run.params, run.claims_success, "claims success") for run in runs),
            ]
        )


def _certified_in_float32(problem: Problem, keys: Sequence[jax.Array]) -> int:
    x0, args = jax.tree.map(np.asarray, (problem.x0, problem.args))
    jax.config.update("jax_enable_x64", False)
    try:
        return sum(bool(gose.minimize(problem.fun, x0, args=args, key=k).success) for k in keys)
    finally:
        jax.config.update("jax_enable_x64", True)


def _speed(problems: Sequence[Problem]) -> None:
    header = ["optax ms", "no options", "tolerances given", "calls: optax", "no options", "given"]
    print_table(["problem", *header])
    ratios = []
    for problem in problems:
        methods = [peers.optax_lbfgs(problem, EPS), *(peers.ours(problem, e) for e in (None, EPS))]
        peer, *ours = sides = race(methods, starts(problem))
        ratios.append([side.seconds / peer.seconds for side in ours])
        calls = (
            f"{side.median(lambda run: run.calls):.0f}"
            + ("" if all(run.claims_success for run in side.outputs) else " (some fail)")
            for side in sides
        )
        print_row([problem.name, milliseconds(peer), *(f"{x:.2f}" for x in ratios[-1]), *calls])
    means = (f"{geometric_mean(column):.2f}" for column in zip(*ratios, strict=True))
    print_row(["geometric mean", "", *means, "", "", ""])


def speed() -> None:
    _speed([*suite_problems(), mixture()])


def ill_conditioned() -> None:
    _speed(extra_problems())


def other_peers() -> None:
    names = ("gose", *_OTHERS)
    print_table(["problem", *(f"{name} ms" for name in names)])
    for problem in suite_problems():
        sides = race([peers.METHODS[name](problem, EPS) for name in names], starts(problem))
        print_row([problem.name, *map(milliseconds, sides)])


def certificate() -> None:
    print_table(["problem", "gradients", "products", "ratio", "ms", "eigsh products", "eigsh ms"])
    ratios = []
    for problem in suite_problems():
        results = [peers.minimize(problem, EPS, *start) for start in starts(problem)]
        grads = np.median([result.counts.grads for result in results])
        check = functools.partial(gose.certify, problem.fun, args=problem.args, eps=EPS)
        # The same question as ours: λ_min to within eps_h.
        arpack = functools.partial(judge.by_arpack, problem, tol=peers.EPS_H)
        ours, theirs = race([check, arpack], [(result.params,) for result in results])
        products = ours.median(lambda result: result.counts.hvps)
        ratios.append(products / grads)
        print_row(
            [
                problem.name,
                f"{grads:.0f}",
                f"{products:.0f}",
                f"{ratios[-1]:.2f}",
                milliseconds(ours),
            ]
            + [f"{theirs.median(lambda found: found[1]):.0f}", milliseconds(theirs)]
        )
    print_row(["geometric mean", "", "", f"{geometric_mean(ratios):.2f}", "", "", ""])


def same_job() -> None:
    """Beside a peer that goes on to our gradient, and then asks ARPACK for the least eigenvalue."""
    print_table(["problem", "gose ms", "optax.lbfgs and eigsh ms", "ratio"])
    ratios = []
    for problem in [*suite_problems(), mixture()]:
        (start,) = starts(problem, 1)
        # Below about this, the peer's line search no longer sees a gain.
        eps = max(float(peers.minimize(problem, None, *start).grad_norm), _FINEST_EPS)
        descend = peers.optax_lbfgs(problem, eps)

        def peer(x0: Any, args: Any, problem: Problem = problem, descend: Any = descend) -> Any:
            return judge.by_arpack(problem, descend(x0, args).params, tol=peers.EPS_H)

        sides = race([peers.ours(problem, None), peer], [start])
        ratios.append(sides[0].seconds / sides[1].seconds)
        print_row([problem.name, *map(milliseconds, sides), f"{ratios[-1]:.2f}"])
    print_row(["geometric mean", "", "", f"{geometric_mean(ratios):.2f}"])


def first_call() -> None:
    print_table(["problem", "optax s", "plain s", "under jit s", "plain ratio", "under jit"])
    ratios = []
    for problem in [*suite_problems(), mixture()]:
        (start,) = starts(problem, 1)
        plain = functools.partial(peers.minimize, problem, None)
        sides = peers.optax_lbfgs(problem, EPS), plain, peers.ours(problem, None)
        theirs, *ours = times = [cold(side, *start) for side in sides]
        ratios.append([seconds / theirs for seconds in ours])
        print_row([problem.name, *(f"{x:.2f}" for x in (*times, *ratios[-1]))])
    means = (f"{geometric_mean(column):.2f}" for column in zip(*ratios, strict=True))
    print_row(["geometric mean", "", "", "", *means])
