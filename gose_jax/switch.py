"""The region switch, written once for all three settings and for the optax transform.

While the gradient is large, a descent runs. When `is_small` says that it is not, or the descent has
stalled, `examine` looks once for negative curvature and takes one step along it (Algorithms 1, 3
and 5). `judge` is the only place where a certificate is issued.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gose_jax.core import Counts, Scalar, Status, Tree, checks, cost, first_of, vec
from gose_jax.curvature.finder import Finder, Finding, Query
from gose_jax.curvature.lanczos import lanczos
from gose_jax.escape import Escape, downhill, searched_step
from gose_jax.objective.base import EscapeStep, Objective, Point
from gose_jax.objective.exact import Exact

FORMAT_VERSION = 1  # of both saved states; docs/state.md says what a change needs
NO_LIMIT = 2**31 - 1
DELTA = 1e-4
_LEAST_DELTA = 1e-30  # the finders divide it further, and it must not reach zero


class Tolerances(NamedTuple):
    """As the user gave them: None stands for the default."""

    eps: Scalar
    eps_h: Scalar
    delta: Scalar

    def checked(self) -> "Tolerances":
        for name in ("eps", "eps_h"):
            if getattr(self, name) is not None:
                checks.positive(name, getattr(self, name))
        checks.positive("delta", self.delta, below=1)
        return self

    def gradient(self, params: Tree, default: float) -> Array:
        return jnp.asarray(default if self.eps is None else self.eps, vec.real_dtype(params))

    def curvature(self, eps: Array) -> Array:
        """It follows `eps` as given, not as widened: a coarse gradient excuses no curvature."""
        return jnp.sqrt(eps) if self.eps_h is None else jnp.asarray(self.eps_h, eps.dtype)


class Report(NamedTuple):
    """The costs so far, and the last verdict with the tolerances that it holds for."""

    status: Array
    eps: Array
    eps_h: Array
    min_curvature: Array
    counts: Counts
    seed: Array

    @classmethod
    def blank(cls, tolerances: Tolerances, eps: Array, seed: Array) -> "Report":
        status, unseen = jnp.int32(Status.RUNNING), jnp.full_like(eps, jnp.inf)
        return cls(status, eps, tolerances.curvature(eps), unseen, cost(), jnp.asarray(seed))

    def charge(self, spent: Counts) -> "Report":
        return self._replace(counts=self.counts + spent)

    def keys(self) -> "Keys":
        """The random streams of the current step.

        They are spaced unlike those of `vectors.nth_key`, which parts then apply to them.
        """
        streams = len(Keys._fields)
        first = self.counts.steps.astype(jnp.uint32) * streams
        words = (self.seed + (first + i) * jnp.array([1, 0], jnp.uint32) for i in range(streams))
        return Keys(*(jax.random.wrap_key_data(w, impl="threefry2x32") for w in words))


class Keys(NamedTuple):
    start: Array
    descent: Array
    search: Array
    verdict: Array
    escape: Array
    estimate: Array


@dataclasses.dataclass(frozen=True)
class Switch:
    objective: Objective
    tolerances: Tolerances
    curvature: Finder
    escape: Escape

    def eps(self, params: Tree) -> Array:
        return self.tolerances.gradient(params, self.objective.default_eps(params))

    def is_small(self, params: Tree, grad_norm: Array) -> Array:
        """Line 2 of Algorithm 2, line 5 of Algorithm 4 and line 4 of Algorithm 6."""
        return grad_norm <= self.objective.region * self.eps(params)

    def reachable_eps(self, point: Point, report: Report, live: Array) -> Report:
        """Sets the tolerances; an unset `eps` widens to a gradient that is all rounding."""
        eps = self.eps(point.params)
        if self.tolerances.eps is None:
            floor, spent = self.objective.gradient_rounding(point, live & (point.grad_norm > eps))
            eps = jnp.where((eps < point.grad_norm) & (point.grad_norm <= floor), floor, eps)
            report = report.charge(spent)
        return report._replace(eps=eps, eps_h=self.tolerances.curvature(self.eps(point.params)))

    def judge(self, point: Point, report: Report, budget: Array) -> tuple[Point, Report, Finding]:
        """One curvature search, and the verdict. `STALLED` is no direction but a large gradient."""
        keys, number = report.keys(), (report.counts.searches + 1).astype(report.eps.dtype)
        # The shares sum to 1 over any number of searches. A wrong verdict needs the test of a
        # condition that is false to fail, so the tests of the two conditions can both have it all.
        share = jnp.where(number == 1, 3 / 4, 1 / (4 * number * (number - 1)))
        delta = (self.tolerances.delta * share).astype(number.dtype)
        # Traced tolerances could not be checked.
        valid = (report.eps_h > 0) & (delta > _LEAST_DELTA) & (self.tolerances.delta < 1)
        query = Query(report.eps_h, delta, keys.search, jnp.where(valid, budget, 0))
        finding = self.objective.search(self.curvature, point.params, query)
        no_direction = finding.status == Status.CERTIFIED
        fresh, small, spent = self.objective.confirm(
            point, keys.verdict, report.eps, delta, no_direction
        )
        status = first_of((no_direction & ~small, Status.STALLED), otherwise=finding.status)
        lowest = jnp.where(status == Status.NON_FINITE, jnp.nan, finding.curvature)
        report = report._replace(status=status, min_curvature=lowest)
        point = vec.select(no_direction & fresh.finite, fresh, point)
        return point, report.charge(finding.cost + spent + cost(searches=1)), finding

    def examine(self, point: Point, report: Report, budget: Array) -> tuple[Point, Report, Array]:
        """Judges the point and leaves it if it is a saddle. Also returns whether it did."""
        report = self.reachable_eps(point, report, budget > 0)
        point, report, finding = self.judge(point, report, budget)
        # A direction too faint to prove a saddle is still worth a step.
        promising = (finding.status == Status.SADDLE) | (
            (finding.status == Status.INCONCLUSIVE) & (finding.curvature <= -report.eps_h / 2)
        )

        def step(exact: Exact, start: Point, live: Array) -> EscapeStep:
            down = downhill(finding.direction, start.grad)
            return self.escape.step(exact, start, down, report.eps_h, live)

        end, escaped, spent = self.objective.escape(step, point, finding.chunks, report, promising)
        return end, report.charge(spent), escaped


def checked_parts(
    curvature: Finder | None, escape: Escape | None, setting: str
) -> tuple[Finder, Escape]:
    curvature = lanczos() if curvature is None else curvature
    escape = searched_step() if escape is None else escape
    checks.part("curvature", curvature, Finder, "lanczos", setting)
    checks.part("escape", escape, Escape, "searched_step", setting)
    return curvature, escape
