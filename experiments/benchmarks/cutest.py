"""63 unconstrained CUTEst problems from `sif2jax`, beside six peers, with a performance profile."""

import pathlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from experiments import judge, peers
from experiments.benchmarks.timing import race, timed
from experiments.report import geometric_mean, print_row, print_table
from gose_jax.problems import Problem

EPS = 1e-5
# The rest of the collection is left alone, so that it stays a fair test.
NAMES = """
AKIVA ARGLINA ARGLINC BARD BENNETT5LS BOX3 BROWNBS CHNROSNB CHWIRUT1LS CLIFF COATING CUBE DENSCHNA
DENSCHNC DENSCHNE DEVGLA1 DIXMAANA1 DMN15102LS EGGCRATE ENGVAL2 EXP2 GAUSS1LS GAUSS3LS GROWTHLS
HAIRY HATFLDE HATFLDFLS HEART8LS HILBERTA HIMMELBCLS HIMMELBH JENSMP KIRBY2LS LANCZOS1LS LOGHAIRY
LSC2LS LUKSAN12LS LUKSAN14LS LUKSAN16LS LUKSAN21LS MEXHAT MGH10LS MGH17LS MISRA1ALS MISRA1CLS
NELSONLS OSBORNEB PALMER1D PALMER3C PALMER5C PALMER6C PALMER8C POWERSUM PRICE4 RAT42LS ROSENBR S308
SNAIL TRIGON1 VARDIM VESUVIOLS VIBRBEAM WAYSEA2
"""


class Score(NamedTuple):
    solved: bool
    claimed: bool
    on_saddle: bool
    seconds: float
    calls: float


def source_of(name: str) -> Any:
    import sif2jax  # takes over a minute

    return getattr(sif2jax.cutest, name)()


def _problem(name: str) -> Problem:
    source = source_of(name)
    x0 = jnp.asarray(source.y0, float)
    return Problem(name=name, fun=lambda x: source.objective(x, source.args), x0=x0)


def _scores(problem: Problem) -> dict[str, Score]:
    solves = {name: method(problem, EPS) for name, method in peers.METHODS.items()}
    start = problem.x0, problem.args
    scores = {}

    def score(name: str, seconds: float, run: Any) -> None:
        verdict = judge.verdict(problem, run.params, EPS, peers.EPS_H)
        claimed = bool(run.claims_success)
        solved = verdict == "minimum" and (claimed or name != "gose")  # we must also certify it
        scores[name] = Score(solved, claimed, verdict == "saddle", seconds, float(run.calls))

    compiled = ("gose", "optax.lbfgs", "optimistix.LBFGS")
    timings = race([solves.pop(name) for name in compiled], [start])
    for name, timing in zip(compiled, timings, strict=True):
        score(name, timing.seconds, timing.outputs[0])
    for name, solve in solves.items():  # SciPy's are judged on their calls alone
        score(name, *timed(solve, *start))
    jax.clear_caches()
    return scores


def _profile(table: dict[str, dict[str, Score]], path: pathlib.Path) -> None:
    """Dolan and Moré's profile: the problems solved within a factor of the best method's cost."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4), layout="constrained")
    panels = (
        ("calls", "oracle calls", list(peers.METHODS)),
        ("seconds", "warm time", list(peers.METHODS)[:3]),
    )
    for ax, (field, label, names) in zip(figure.subplots(1, 2, sharey=True), panels, strict=True):
        costs = np.array(
            [
                [getattr(row[n], field) if row[n].solved else np.inf for n in names]
                for row in table.values()
            ]
        )
        costs = costs[np.isfinite(costs).any(axis=1)]
        factors = np.logspace(0, 2, 200)
        for name, ratios in zip(names, (costs / costs.min(axis=1, keepdims=True)).T, strict=True):
            width = 2.5 if name == "gose" else 1.2
            ax.semilogx(factors, (ratios[:, None] <= factors).sum(axis=0), label=name, lw=width)
        ax.set(xlabel=f"{label}, as a multiple of the best method's", ylim=(0, len(table)))
        ax.grid(alpha=0.3)
        ax.legend(loc="lower right")
    figure.supylabel(f"problems solved, of {len(table)}")
    figure.suptitle(
        "CUTEst performance profile: higher is better; gose's cost includes its certificate"
    )
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=90)


def run() -> None:
    table = {name: _scores(_problem(name)) for name in tqdm(NAMES.split())}
    print_table(
        ["method", "solved", "claims success on a saddle", "claims success, gradient above eps"]
    )
    for method in peers.METHODS:
        scores = [row[method] for row in table.values()]
        wrong = [s.on_saddle for s in scores if s.claimed and not s.solved]
        print_row([method, sum(s.solved for s in scores), sum(wrong), len(wrong) - sum(wrong)])
    print("\nNot solved by gose:", *(name for name, row in table.items() if not row["gose"].solved))

    pairs = [(row["gose"], row["optax.lbfgs"]) for row in table.values()]
    both = [(ours, theirs) for ours, theirs in pairs if ours.solved and theirs.solved]
    print_table([f"on the {len(both)} that both solve", "gose / optax.lbfgs", "gose is lower on"])
    for field in ("seconds", "calls"):
        ratios = [getattr(ours, field) / getattr(theirs, field) for ours, theirs in both]
        print_row([field, f"{geometric_mean(ratios):.2f}", sum(ratio < 1 for ratio in ratios)])
    _profile(table, pathlib.Path("results/cutest.png"))
