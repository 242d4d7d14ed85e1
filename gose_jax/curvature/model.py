"""A model is what is known of the curvature at one point: `dense.Dense` or `krylov.Krylov`.

Either is built once, balances the Hessian, and then answers a `Question`. That asks for a Newton
step, or for a verdict on H + diag(margins) with a way down if there is one.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from gose_jax.core import Scalar, Tree
from gose_jax.curvature.finder import Query

FLAT_ULPS = 16  # a curvature within so many of its own roundings may be far smaller than it seems
FLAT_MARGINS = 3  # a search sees a flat direction at up to this many times its margin


class Memory(NamedTuple):
    """What one round hands on to the next model, at the same point or near it."""

    sizes: Tree  # of the rows
    crawled: Scalar = None  # whether a matrix-free model's solve was long
    current: Scalar = None  # whether its balance still holds, which spares the next its own
    rounding: tuple[Array, Array] | None = None  # that balance's accuracy, and its largest terms
    axes: Array | None = None  # a dense model's eigenvectors
    level: Tree = None  # a mix of a dense model's flat directions, in balanced units


class Solve(NamedTuple):
    value: Array
    grad: Tree
    damping: Array  # added to the balanced Hessian
    negligible: Array  # a gain that may be left
    shrink: Array  # a factor by which the gradient must fall as well
    striding: Array  # whether to trust curvature below the rounding of the norm


class Question(NamedTuple):
    searching: Array  # for a verdict; otherwise it asks for the step of `solve`
    sizes: Tree  # to balance by
    margins: Tree  # each entry's own eps_h; zero for a step
    query: Query
    solve: Solve | None = None
    steepest: bool = False  # whether to leave by the steepest way down, not by all at once


class Answer(NamedTuple):
    direction: Tree  # the step, or the way down at any length
    status: Array  # of a search, by the contract of `finder`
    curvature: Array  # the lowest seen, in the problem's own units
    bend: Array  # the second derivative along `direction`, or a bound above it
    flat: Array  # whether some curvature cannot be told from zero
    margin: Array  # the largest that a certificate needs
    indefinite: Array  # whether some curvature is below zero, or drowned in rounding
    complete: Array  # whether no gain that matters can hide from the step
    products: Array  # with those that built the model
    memory: Memory  # its `sizes` are left to the asker, who knows which rows are noise


class Model(abc.ABC):
    sizes: Tree  # of the Hessian's rows, in its own units; zero for a row of zeros

    @property
    @abc.abstractmethod
    def errors(self) -> Tree:
        """Of a product, as a share of each row."""

    @abc.abstractmethod
    def answer(self, question: Question) -> Answer: ...

    @abc.abstractmethod
    def inverse(self, sizes: Tree) -> Callable[[Tree], Tree]:
        """b ↦ H⁻¹b, as far as the dtype allows, without the flat directions."""
