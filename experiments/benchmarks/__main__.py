"""Prints the tables of docs/benchmarks.md: all of them, or the sections named."""

import argparse
import pathlib

import jax

from experiments.benchmarks import (
    basins,
    bounded,
    classifier,
    cutest,
    first_answer,
    nist,
    repeats,
    scale,
    suite,
    training,
    wrapper,
)
from experiments.report import print_machine

options: argparse.Namespace
SECTIONS = {
    "success": suite.success,
    "speed": suite.speed,
    "ill-conditioned": suite.ill_conditioned,
    "peers": suite.other_peers,
    "certificate": suite.certificate,
    "same-job": suite.same_job,
    "classifier": classifier.run,
    "first-call": suite.first_call,
    "small-fits": first_answer.small_fits,
    "refits": first_answer.refits,
    "first-sampled": first_answer.sampled,
    "repeats": repeats.run,
    "seeds": scale.seeds,
    "finite-sum": scale.finite_sum,
    "dimension": scale.dimension,
    "wrapper": wrapper.run,
    "training": training.run,
    "cutest": cutest.run,
    "bounded": bounded.run,
    "basins": basins.run,
    "nist": lambda: nist.run(options.nist),
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("sections", nargs="*", metavar="section", help=", ".join(SECTIONS))
parser.add_argument("--nist", type=pathlib.Path, help="a folder of NIST's StRD .dat files")
options = parser.parse_args()
names = options.sections or list(SECTIONS)
if unknown := set(names) - set(SECTIONS):
    parser.error(f"unknown sections {sorted(unknown)}; choose from {list(SECTIONS)}")
jax.config.update("jax_enable_x64", True)
print_machine()
for name in names:
    print(f"\n## {name}")
    SECTIONS[name]()
