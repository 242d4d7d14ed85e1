"""One row for each run, and the medians and ranges over seeds."""

import csv
import itertools
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from experiments.table1.measure import Run
from experiments.table1.plan import Trial

Row = dict[str, Any]

COSTS = ("grads", "hvps", "values", "searches")
_CASE = ("study", "method", "d", "eps", "eps_h", "budget")


def rows_of(trial: Trial, runs: Run) -> list[Row]:
    """A run that did not reach the goal keeps its row, with what it had spent when it ended."""
    case = (trial.study, trial.name, trial.d, trial.task.eps, trial.task.eps_h, trial.budget)
    ends = zip(runs.reached, runs.state.stopped, strict=True)
    return [
        dict(zip(_CASE, case, strict=True))
        | {"seed": seed, "outcome": "reached" if reached else "stopped" if stopped else "budget"}
        | {name: int(getattr(runs.state.counts, name)[seed]) for name in COSTS}
        for seed, (reached, stopped) in enumerate(ends)
    ]


def summarise(rows: Sequence[Row]) -> list[Row]:
    """One row for each trial. Where `reached` is below `seeds`, its costs are lower bounds."""
    summary = []
    for case, group in itertools.groupby(rows, lambda row: {name: row[name] for name in _CASE}):
        runs = list(group)
        row = case | {"seeds": len(runs), "reached": sum(r["outcome"] == "reached" for r in runs)}
        for name in COSTS:
            spent = [run[name] for run in runs]
            row[name] = statistics.median(spent)
            row[f"{name}_min"], row[f"{name}_max"] = min(spent), max(spent)
        summary.append(row)
    return summary


def write(path: Path, rows: Sequence[Row]) -> None:
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
