"""The noise of a loss: how far its value strays from what its slopes say, over tiny moves.

The idea is Moré and Wild's (2011); having gradients, we need no table of differences.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax

from gose_jax.core import Scalar, Tree, Vector, directions, lanes, vec, xp
from gose_jax.objective.rounding import SAFETY

SAMPLES = 6  # gradients that an estimate takes
_STRIDE = 1.37  # ulps between them: no whole number, so that each rounds its own way


class Iterate(NamedTuple):
    """A `Point`, as vectors."""

    x: Vector
    value: Scalar
    grad: Vector


class NoiseLevel(NamedTuple):
    value: Scalar
    grad: Vector


def beside(x: Vector, strides: Vector, k: Scalar) -> Vector:
    """The k-th sample. All lie on one side of `x`, so that a kink there is not taken for noise."""
    uneven = directions.fixed_signs(x, k + 1) / 2 + (k + 1).astype(vec.real_dtype(x))
    return x + _STRIDE * strides * directions.fixed_signs(x) * uneven


def _with_pair(seen: NoiseLevel, before: Iterate, after: Iterate, counts: Scalar) -> NoiseLevel:
    """`seen`, raised to the change of the gradient and to what the trapezoid rule leaves out."""

    def larger(old: Vector, new: Vector) -> Vector:
        return xp.where(counts & xp.isfinite(new), xp.maximum(old, SAFETY * abs(new)), old)

    smooth = (after.x - before.x) @ (after.grad + before.grad) / 2
    return NoiseLevel(
        larger(seen.value, after.value - before.value - smooth),
        larger(seen.grad, after.grad - before.grad),
    )


def estimate_noise(
    evaluate: Callable[[Vector], Iterate], at: Iterate, strides: Vector
) -> NoiseLevel:
    """Each parameter moves by a few of its `strides`: an ulp, say, or zero to leave it out."""

    def sample(old: tuple[Scalar, Iterate, NoiseLevel]) -> tuple[Scalar, Iterate, NoiseLevel]:
        k, before, seen = old
        after = evaluate(beside(at.x, strides, k + 1))
        return k + 1, after, _with_pair(seen, before, after, k > 0)

    first = xp.int32(0), at, NoiseLevel(xp.zeros_like(at.value), xp.zeros_like(at.x))
    return lanes.while_loop(lambda state: state[0] < SAMPLES, sample, first)[2]


def excess(grad: Tree, noise: Tree) -> Scalar:
    """The norm of what noise does not explain. One stiff entry excuses no other."""
    sizes = vec.magnitudes(grad)
    return vec.norm(jax.tree.map(lambda size, level: (size - level).clip(0), sizes, noise))


def widened(eps: Scalar, grad: Tree, noise: Tree) -> Scalar:
    """`eps`, or a bound on the gradient if only its noise is above `eps`."""
    bound = eps + vec.norm(noise)
    return xp.where((excess(grad, noise) <= eps) & xp.isfinite(bound), bound, eps)
