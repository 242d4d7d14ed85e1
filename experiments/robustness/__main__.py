"""Runs the families, and compares their outcomes with those of the last release."""

import argparse
import collections
import json
import pathlib

import jax

from experiments.report import print_table
from experiments.robustness.trial import outcome, solve, trials

RELEASED = pathlib.Path(__file__).with_name("released.json")

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", help="run only the problems whose name has one of these")
parser.add_argument("--seeds", type=int, nargs=2, default=(0, 6), metavar=("FIRST", "END"))
parser.add_argument("--jit", action="store_true", help="make each call under jax.jit")
parser.add_argument("--record", action="store_true", help=f"write the outcomes to {RELEASED.name}")
options = parser.parse_args()

released = {} if options.record else json.loads(RELEASED.read_text())
outcomes: dict[str, str] = {}
tallies: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
for trial in trials(range(*options.seeds)):
    name = str(trial)
    if options.names and not any(part in name for part in options.names):
        continue
    if trial.seed == options.seeds[0]:
        jax.clear_caches()  # all the programs at once would exhaust the process's memory maps
    case = trial.case()
    now = outcomes[name] = outcome(case, solve(case, trial.dtype, options.jit))
    if now != "solved":
        print(f"{name}: {now}; released: {released.get(name, 'not recorded')}", flush=True)
    marks = {"problems": True, "lost": released.get(name) == "solved" != now}
    marks |= {kind: now == kind for kind in ("solved", "false")}
    marks |= {f"released: {kind}": released.get(name) == kind for kind in ("solved", "false")}
    for row in (trial.family.__name__, "all"):
        tallies[row].update({column: int(mark) for column, mark in marks.items()})

columns = ["problems", "solved", "false", "released: solved", "released: false", "lost"]
rows = sorted(tallies, key=lambda row: row == "all")
print_table(["family", *columns], ([row, *(tallies[row][c] for c in columns)] for row in rows))
if options.record:
    RELEASED.write_text(json.dumps(outcomes, indent=0) + "\n")
