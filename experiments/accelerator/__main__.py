"""Checks verdicts on the default device, and then times it. Fails if any verdict is wrong."""

import argparse
import sys
import time

import jax

from experiments.accelerator import speed, verdicts
from experiments.report import print_row, print_table

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", help="run only the rows whose name has one of these")
parser.add_argument("--small", action="store_true", help="time at sizes that suit a CPU")
options = parser.parse_args()
sizes, lanes = ((10**4,), 8) if options.small else ((10**6, 10**8), 4096)
TIMINGS = [
    (speed.seeds, lanes),
    (speed.batched_products, sizes[0]),
    # The largest come last, since only they can run out of memory.
    *((measure, size) for size in sizes for measure in (speed.training_step, speed.solve)),
]


def is_chosen(name: str) -> bool:
    return not options.names or any(part in name for part in options.names)


def show(*cells: str) -> None:
    print_row([*cells, f"{time.monotonic() - began:.0f}"])


print(f"{jax.devices()[0].device_kind}; jax {jax.__version__}")
began, all_right = time.monotonic(), True
print_table(["verdict", "is", "figures", "seconds so far"])
for check in verdicts.CHECKS:
    if is_chosen(check.__name__):
        right, figures = check()
        all_right &= right
        show(check.__name__, "right" if right else "WRONG", figures)

print_table(["timing", "size", "figures", "seconds so far"])
for measure, size in TIMINGS:
    if is_chosen(measure.__name__):
        show(measure.__name__, f"{size:,}", measure(size))
sys.exit(0 if all_right else 1)
