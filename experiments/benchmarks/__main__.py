"""Prints the tables of docs/benchmarks.md: all of them, or the sections named."""

import argparse

import jax

from experiments.benchmarks import cutest, scale, suite
from experiments.report import print_machine

SECTIONS = {
    "success": suite.success,
    "speed": suite.speed,
    "peers": suite.other_peers,
    "certificate": suite.certificate,
    "first-call": suite.first_call,
    "seeds": scale.seeds,
    "finite-sum": scale.finite_sum,
    "dimension": scale.dimension,
    "wrapper": scale.wrapper,
    "cutest": cutest.run,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("sections", nargs="*", metavar="section", help=", ".join(SECTIONS))
names = parser.parse_args().sections or list(SECTIONS)
if unknown := set(names) - set(SECTIONS):
    parser.error(f"unknown sections {sorted(unknown)}; choose from {list(SECTIONS)}")
jax.config.update("jax_enable_x64", True)
print_machine()
for name in names:
    print(f"\n## {name}")
    SECTIONS[name]()
