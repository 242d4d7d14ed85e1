"""Measures what each method of the paper's Table 1 spends to reach a second-order point."""

import argparse
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
from tqdm import tqdm

from experiments.table1 import figures, plan, records, visits
from experiments.table1.measure import first_reached

_SEEDS = 8
# Compiling takes most of the time, so one trial compiles while another runs. Two must not run at
# once: the judge's batched eigenvalues wait on XLA's thread pool, and on two cores they deadlock.
_THREADS = 2
_RUNNING = threading.Lock()


def _measure(trial: plan.Trial) -> list[records.Row]:
    keys = jax.random.split(jax.random.key(0), _SEEDS)
    inputs = trial.method, trial.task, trial.budget, keys
    compiled = first_reached.lower(*inputs).compile()
    with _RUNNING:
        return records.rows_of(trial, compiled(*inputs))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.table1", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="for CSV and figures")
    parser.add_argument("--quick", action="store_true", help="only the easiest case of each study")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", options.quick)  # compiling is all its time

    trials = list(plan.trials(options.quick))
    rows: list[records.Row] = []
    with ThreadPoolExecutor(_THREADS) as pool:
        for new in tqdm(pool.map(_measure, trials), total=len(trials), unit="trial"):
            rows += new
            records.write(options.out / "table1_runs.csv", rows)  # kept if the study is cut short

    summary = records.summarise(rows)
    records.write(options.out / "table1.csv", summary)
    for study in dict.fromkeys(row["study"] for row in summary):
        name = study if study == plan.OCTOPUS else f"table1_{study.replace('-', '_')}"
        figures.draw(summary, study, options.out / f"{name}.png")
    by_visits = list(visits.rows(options.quick))
    records.write(options.out / "visits.csv", by_visits)
    figures.draw_visits(by_visits, options.out / "visits.png")
    finished = sum(row["reached"] for row in summary)
    print(f"{finished} of {len(rows)} runs reached a second-order point. See {options.out}/.")


if __name__ == "__main__":
    main()
