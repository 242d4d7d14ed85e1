"""The record of a run's first steps."""

from typing import NamedTuple

import jax
from jax import Array

from gose_jax.core import Counts, Scalar, Tree, lanes, vec, xp
from gose_jax.objective.base import Point

# Parameters are recorded only while that costs about as little as the other columns.
_PATH_UP_TO = 16


class History(NamedTuple):
    """Row k is the state after k steps. Rows that the run did not reach hold NaN, or False."""

    value: Array
    grad_norm: Array
    calls: Array  # values + grads + hvps so far
    escaped: Array  # whether step k was an escape
    params: Tree  # None for more than 16 variables

    @classmethod
    def empty(cls, rows: int, point: Point) -> "History":
        def column(x: Array) -> Array:
            return xp.full((rows, *x.shape), False if x.dtype == bool else xp.nan, x.dtype)

        return jax.tree.map(column, cls._row(point, 0, False))

    @classmethod
    def _row(cls, point: Point, calls: Scalar, escaped: Scalar) -> "History":
        params = point.params if vec.dimension(point.params) <= _PATH_UP_TO else None
        calls = xp.asarray(calls, point.value.dtype)
        return cls(point.value, point.grad_norm, calls, xp.asarray(escaped), params)

    def record(self, point: Point, counts: Counts, escaped: Scalar, live: Scalar) -> "History":
        row = self._row(point, counts.values + counts.grads + counts.hvps, escaped)
        index = xp.where(live, counts.steps, self.value.size)
        return jax.tree.map(lambda column, x: lanes.with_row(column, index, x), self, row)
