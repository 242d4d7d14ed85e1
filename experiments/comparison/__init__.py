"""The methods that the paper's Table 1 sets GOSE against, built from the library's own parts."""

from experiments.comparison.ancm import Ancm
from experiments.comparison.fast_cubic import FastCubic
from experiments.comparison.gradient_descent import GradientDescent, PerturbedGd
from experiments.comparison.method import Landscape, State, Task
from experiments.comparison.mix import Mix
from experiments.comparison.natasha2 import Natasha2
from experiments.comparison.neon2 import Neon2
from experiments.comparison.pagd import Pagd
from experiments.comparison.stochastic_cubic import StochasticCubic

__all__ = [
    "Ancm",
    "FastCubic",
    "GradientDescent",
    "Landscape",
    "Mix",
    "Natasha2",
    "Neon2",
    "Pagd",
    "PerturbedGd",
    "State",
    "StochasticCubic",
    "Task",
]
