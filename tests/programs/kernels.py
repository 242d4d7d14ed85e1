"""Counts the kernels of a solve with no options, and of the peer's, for a problem of some size."""

import json
import sys

import jax

import gose_jax as gose
from experiments import peers
from experiments.benchmarks.extra_problems import autoencoder, charges
from experiments.robustness import families
from experiments.robustness.trial import Trial
from gose_jax import problems


def small_network():
    case = Trial(families.network, 15, False, "float64", 0).case()
    return problems.Problem(name="", fun=case.loss, x0=case.start, args=case.args)


BUILDERS = {15: small_network, 120: charges, 240: autoencoder}
BUILDERS |= {640: problems.factorisation, 3000: problems.completion}
problem = BUILDERS[int(sys.argv[1])]()
assert problem.x0.size == int(sys.argv[1])
ours = jax.jit(lambda x0, args: gose.minimize(problem.fun, x0, args=args))
programs = (f.lower(problem.x0, problem.args) for f in (ours, peers.optax_lbfgs(problem, 1e-6)))
print(json.dumps([program.compile().as_text().count(" fusion(") for program in programs]))
