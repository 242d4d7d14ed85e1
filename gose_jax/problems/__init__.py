"""Test problems with known answers, for tests, experiments and notebooks alike.

Each function builds its arrays in JAX's current default precision. Those on digits need
scikit-learn.
"""

from gose_jax.problems.octopus import octopus
from gose_jax.problems.problem import Problem, SampledProblem
from gose_jax.problems.sampled import network_rows, phase_retrieval_rows, phase_retrieval_stream
from gose_jax.problems.suite import (
    completion,
    double_wells,
    factorisation,
    network,
    phase_retrieval,
    saddle_suite,
)

__all__ = [
    "Problem",
    "SampledProblem",
    "completion",
    "double_wells",
    "factorisation",
    "network",
    "network_rows",
    "octopus",
    "phase_retrieval",
    "phase_retrieval_rows",
    "phase_retrieval_stream",
    "saddle_suite",
]
