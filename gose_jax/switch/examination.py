"""One visit to a region of small gradient: a search, an escape, and another try if that fails.

Each stage is a pure function of an `Examination`, so that a driver can compile them together or
one at a time. Given the Hessian's scales, curvature is judged against its own size.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gose_jax.core import Scalar, Status, Tree, lanes, vec
from gose_jax.curvature.finder import Finding, nothing_found
from gose_jax.objective.base import Point
from gose_jax.switch.report import Report
from gose_jax.switch.switch import NO_LIMIT, Switch


class Examination(NamedTuple):
    point: Point
    report: Report
    scales: Tree  # that balance the Hessian; None where tolerances are absolute
    ignored: Array  # a fall of the value that would prove nothing
    attempts: Array
    finding: Finding
    tried: Tree  # the last direction, if the escape along it failed
    fruitless: Array  # whether any did
    searching: Array
    promising: Array
    escaped: Array

    @classmethod
    def begin(
        cls, point: Point, report: Report, live: Scalar, scales: Tree = None
    ) -> "Examination":
        no, none, zero = jnp.array(False), jnp.int32(0), jnp.zeros_like(point.value)
        blank = nothing_found(point.params)._replace(chunks=none, curvature=zero)
        live = jnp.asarray(live)
        return cls(point, report, scales, zero, none, blank, blank.direction, no, live, no, no)

    @property
    def may_retry(self) -> Array:
        """`tolerances.curvature_shifts` has three levels."""
        return self.attempts < (2 if self.scales is None else 3)


def search(switch: Switch, old: Examination, live: Array, budget: Scalar = NO_LIMIT) -> Examination:
    params, relative = old.point.params, old.scales is not None
    shifts = switch.shifts(params, old.scales, old.attempts, old.fruitless) if relative else None
    budget = jnp.where(live, budget, 0)
    point, report, finding = switch.judge(old.point, old.report, budget, old.attempts, shifts)
    undecided = finding.status == Status.INCONCLUSIVE
    # A direction too faint to prove a saddle is still worth a step.
    hinted = undecided & (finding.curvature <= (0 if relative else -switch.eps_h(params) / 2))
    promising = (finding.status == Status.SADDLE) | hinted
    chunks = old.finding.chunks if finding.chunks is None else finding.chunks
    finding = vec.cast_like(finding._replace(chunks=chunks), old.finding)
    new = old._replace(point=point, report=report, finding=finding, attempts=old.attempts + 1)
    new = new._replace(promising=promising, searching=undecided & relative & new.may_retry)
    return vec.select(live, new, old)


def escape(switch: Switch, old: Examination, live: Array) -> Examination:
    start, params, finding = old.point, old.point.params, old.finding
    end, escaped, spent = switch.leave(start, old.report, finding, old.tried, live)
    if old.scales is not None:  # curvature that rounding could fake must prove itself in the value
        clear = finding.curvature <= -vec.largest(switch.shifts(params, old.scales, 2, True))
        escaped &= clear | (start.value - end.value > old.ignored)
    return old._replace(
        point=vec.select(escaped, end, start),
        report=switch.unless_lower(old.report.charge(spent), escaped),
        tried=switch.way_down(finding, start, old.tried),
        fruitless=~escaped,
        searching=~escaped & old.may_retry,
        promising=jnp.array(False),
        escaped=escaped,
    )


Stage = Callable[[Examination, Any], Examination]


def examine(first: Examination, search: Stage, escape: Stage, flow: Any = lanes) -> Examination:
    def attempt(old: Examination, live: Any) -> Examination:
        new = search(old, live)
        return flow.when(new.promising, escape, new)

    return flow.repeat(lambda state: state.searching, attempt, first)
