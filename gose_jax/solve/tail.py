"""A second start for a run that began on a tail, such as a peak started beside the data.

The slope there belongs to the noise in the nearest data, and leads into a dimple or out to
infinity. Restarts that move every parameter at once only land further out.
"""

from typing import NamedTuple

from gose_jax.core import Scalar, Vector, directions, lanes, vec, xp
from gose_jax.trust_region.constants import CLEAR, SCAN_FACTOR, SCAN_STEPS
from gose_jax.trust_region.inert import Scans, Try
from gose_jax.trust_region.newton import Solution
from gose_jax.trust_region.problem import Problem, Work


def is_suspected(problem: Problem, end: Solution, scans: Scans) -> Scalar:
    """Whether the run ended far along a valley, or came a long way for hardly any gain."""
    moved = (abs(end.at.x - problem.start) / problem.typical(problem.start)).max()
    far = (moved > 1 / CLEAR) & (end.weakest != 0).any()
    barren = (moved > 1 / 2) & (problem.gained(end.at.value) < CLEAR * abs(end.at.value))
    return scans.everything | far | barren


class _Search(NamedTuple):
    trials: Scalar
    x: Vector
    gain: Scalar


def way_off(problem: Problem, live: Scalar) -> tuple[Try, Work]:
    """The start with one parameter moved, up or down, by whichever distance gains clearly.

    Near moves come first, and a later one must gain twice as much: the farthest are on plateaus.
    """
    start, value = problem.start, problem.start_value
    moves, ways = problem.typical(start), 2 * start.size

    def trial(old: _Search) -> _Search:
        place, way = old.trials // ways + 1, old.trials % ways
        length = (SCAN_FACTOR ** xp.asarray(place, start.dtype) - 1) / 2
        moving = directions.positions(start) == xp.uint32(way // 2)
        x = start + xp.where(moving, xp.where(way % 2 == 0, length, -length) * moves, 0)
        gain = value - problem.value(x)
        better = xp.isfinite(gain) & (gain > xp.maximum(2 * old.gain, CLEAR * abs(value)))
        return _Search(old.trials + 1, *vec.select(better, (x, gain), (old.x, old.gain)))

    trials = xp.int32(live * ways * SCAN_STEPS)
    first = _Search(xp.int32(0), start, xp.zeros_like(value))
    found = lanes.while_loop(lambda s: s.trials < trials, trial, first)
    return Try(found.x, floored=xp.asarray(True), wanted=found.gain > 0), Work(values=trials)
