"""Whether the value falls without limit, and along which parameters.

Large parameters are no evidence of that, and a likelihood gains only a little as its scale goes to
zero. So the loss is asked, along each suspect: outward to the largest float, and inward to zero.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from gose_jax.core import Counts, Scalar, Space, Tree, Vector, cost, lanes, vec, xp
from gose_jax.objective import noise
from gose_jax.objective.base import Point
from gose_jax.objective.exact import Exact
from gose_jax.solve.second_order import Start

_SUSPECTS = 4  # that are tried alone; then all parameters are, together and outward
# Times all that was gained. A slope that promises more is that of a stiff parameter, an ulp away.
_MOST_PULL = 1e3
# Factors for a suspect, outward and inward. Three lie behind it, evenly spaced for log σ and for σ
# itself. Of those ahead, each is the square of the last.
_BEHIND = np.array([[1 / 2, 5 / 8, 3 / 4], [2.0**16, 2.0**12, 2.0**8]])
_AHEAD = 2.0 ** np.outer([1, -1], 2 ** np.arange(10))
_STEADY = 0.01  # the share by which the two gains behind may differ


class Runaway(NamedTuple):
    found: Array
    flags: Tree  # for each parameter
    cost: Counts


class _Search(NamedTuple):
    paths: Array  # so far
    claims: Vector  # to be the next suspect
    found: Vector


def runaway(objective: Exact, start: Start, point: Point, live: Array) -> Runaway:
    space = Space(point.params)
    x, grad, first = map(space.vector, (point.params, point.grad, start.params))
    limits, gained = xp.finfo(x.dtype), start.value - point.value
    factors = np.c_[[1, 1], _BEHIND, _AHEAD.clip(limits.tiny, limits.max)].astype(x.dtype)

    def values_along(moving: Vector, inward: Array) -> Array:
        """A few ulps away, behind, and ahead. They are NaN beyond the dtype."""
        jittered = noise.beside(x, space.by_entry(vec.ulps(point.params)), xp.int32(0))
        # What is on its way to zero beside the suspect gets there first.
        vanished = abs(x) < vec.roundoff(point.params) * xp.maximum(abs(first), 1)

        def value_at(k: Array) -> Array:
            factor, ahead = xp.take(factors, inward * factors.shape[1] + k), k > _BEHIND.shape[1]
            place = xp.where(moving, factor * x, xp.where(vanished & ahead, 0, x))
            params = vec.cast_like(space.tree(xp.where(k == 0, jittered, place)), point.params)
            inside = (k == 0) | objective.box.contains(params)
            size = abs(xp.where(moving, place, 0)).max()
            value = xp.where(inside, objective.value(params), xp.inf)
            return xp.where((size > 0) & (size < xp.inf), value, xp.nan)

        return lanes.stacked(value_at, np.arange(factors.shape[1], dtype=np.int32), x)

    def follow(old: _Search, live: Array) -> _Search:
        inward, alone = old.paths % 2, old.paths < 2 * _SUSPECTS
        moving = (old.claims == old.claims.max()) | ~alone
        values, size = values_along(moving, inward), abs(xp.where(moving, x, 0)).max()
        falls = _has_no_floor(point, values[0], values[1:4], values[4:], size > limits.max / 4)
        claims = xp.where(moving & (inward == 1), 0, old.claims)
        found = moving & falls & (abs(x) > _STEADY * size)
        return vec.select(live, _Search(old.paths + 1, claims, found), old)

    def going(search: _Search) -> Array:
        return live & (gained > 0) & (search.paths <= 2 * _SUSPECTS) & ~search.found.any()

    pulls = abs(grad * x) + limits.tiny
    claims = xp.where(pulls <= _MOST_PULL * gained, pulls, 0)
    last = lanes.repeat(going, follow, _Search(xp.int32(0), claims, xp.zeros_like(x, bool)))
    spent = cost(values=last.paths * factors.shape[1]) * objective.size
    return Runaway(last.found.any(), space.flags(last.found), spent)


def _has_no_floor(
    point: Point, beside: Array, behind: Array, ahead: Array, largest: Scalar
) -> Scalar:
    """By the values along one path. The point may be among the `largest` floats already."""
    gains = xp.concatenate([point.value[None], ahead[:-1]]) - ahead
    reached = xp.cumsum(~xp.isfinite(ahead)) == 0
    last, before = (xp.take(gains, reached.sum() - k, mode="clip") for k in (1, 2))
    # Towards a floor at infinity, the gains shrink.
    keeps_on = reached[1] & (last >= before) & (before > point.resolution)
    falls = (~reached | (gains > 0)).all() & ~(ahead == xp.inf).any()
    to_the_end = falls & (keeps_on | (ahead == -xp.inf).any())

    # The run may itself have reached the end: an overflow, or a funnel as narrow as an ulp.
    far, near = behind[0] - behind[1], behind[1] - behind[2]
    blocked = xp.isnan(ahead[0]) | (abs(beside - point.value) > _STEADY * near)
    steady = blocked & (abs(far - near) <= _STEADY * near)
    return to_the_end | ((near > point.resolution) & (steady | largest))
