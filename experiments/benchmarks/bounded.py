"""34 bounded CUTEst problems from `sif2jax`, beside SciPy's L-BFGS-B."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import gose_jax as gose
from experiments import judge, peers
from experiments.benchmarks.cutest import EPS, source_of
from experiments.benchmarks.timing import race
from experiments.report import geometric_mean, print_row, print_table

# The rest of the collection is left alone, so that it stays a fair test.
NAMES = """
AIRCRFTB BIGGS5 BQP1VAR BQPGASIM CAMEL6 DEVGLA2B DIAGIQB ELATVIDUB FBRAINLS HATFLDA HATFLDC HS110
HS25 HS38 HS4 HS5 KOEBHELB LEVYMONT10 LEVYMONT6 LEVYMONT8 LOGROS PALMER1A PALMER2A PALMER2E PALMER3A
PALMER3E PALMER4B PALMER5B PALMER6E PALMER8A PFIT1LS PFIT3LS PRICE4B S368
"""


class Score(NamedTuple):
    solved: bool
    claimed: bool
    seconds: float
    gradients: float


def scores(name: str) -> list[Score]:
    """Ours, and then SciPy's."""
    import scipy.optimize

    source = source_of(name)
    lower, upper = (np.asarray(bound, float) for bound in source.bounds)
    x0 = np.clip(np.asarray(source.y0, float), lower, upper)

    def fun(x: jax.Array) -> jax.Array:
        return source.objective(x, source.args)

    @jax.jit
    def ours(x0: Any) -> peers.Run:
        options: dict[str, Any] = {"eps": EPS, "eps_h": peers.EPS_H, "max_steps": peers.MAX_STEPS}
        result = gose.minimize(fun, x0, lower=lower, upper=upper, **options)
        return peers.Run(result.params, result.success, result.counts.values + result.counts.grads)

    both = jax.jit(jax.value_and_grad(fun))

    def theirs(x0: Any) -> peers.Run:
        found = scipy.optimize.minimize(
            lambda x: jax.tree.map(np.array, both(x)),
            x0,
            method="L-BFGS-B",
            jac=True,
            bounds=scipy.optimize.Bounds(lower, upper),
            options={"ftol": 0, "gtol": EPS / np.sqrt(x0.size), "maxiter": peers.MAX_STEPS},
        )
        return peers.Run(found.x, found.success, found.nfev)

    def score(timing: Any) -> Score:
        run = timing.outputs[0]
        solved = judge.is_bounded_minimum(
            fun, jnp.asarray(run.params), lower, upper, EPS, peers.EPS_H
        )
        return Score(solved, bool(run.claims_success), timing.seconds, float(run.calls))

    return list(map(score, race([ours, theirs], [(x0,)])))


def run() -> None:
    table = {}
    for name in NAMES.split():
        table[name] = scores(name)
        jax.clear_caches()
    print_table(["method", "solved", "solved and says so", "claims success falsely"])
    for method, column in zip(("gose", "L-BFGS-B"), zip(*table.values(), strict=True), strict=True):
        right, wrong = (
            sum(s.claimed and s.solved == truth for s in column) for truth in (True, False)
        )
        print_row([method, sum(s.solved for s in column), right, wrong])
    print("\nNot certified by gose:", *(name for name, row in table.items() if not row[0].claimed))
    both = [row for row in table.values() if row[0].solved and row[1].solved]
    print_table([f"on the {len(both)} that both solve", "gose / L-BFGS-B"])
    for field in ("seconds", "gradients"):
        ratios = (getattr(ours, field) / getattr(theirs, field) for ours, theirs in both)
        print_row([field, f"{geometric_mean(ratios):.2f}"])
