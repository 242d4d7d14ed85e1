"""GOSE itself (Yu, Zou and Gu, arXiv:1712.03950). `Switch.step` is the method."""

import dataclasses
from typing import Any, NamedTuple

import jax
from jax import Array

from gose_jax.core import Reason, Scalar, Status, Tree, checks, cost, first_of, lanes, vec, xp
from gose_jax.curvature.finder import Finder, Finding
from gose_jax.escape import Escape, EscapeStep, Line, SearchedStep, searched_step
from gose_jax.objective import rounding
from gose_jax.objective.base import Point
from gose_jax.objective.expectation import Units
from gose_jax.switch.report import Report, Stream
from gose_jax.switch.search import Search, blank_finding
from gose_jax.switch.tolerances import Scale, Thresholds

_CLEAR = 8  # roundings of the scaled norm, past which no curvature is their work
# Some saddles fall by less than rounding along every straight line. Slopes alone lead off those,
# but only so many times in a run, since nothing then shows that it gains.
_BLIND_ESCAPES = 16
_SAMPLED_H = 0.02, 0.1  # of each row of an expectation's Hessian; the second if that is undecided


class Outcome(NamedTuple):
    """Of `Switch.step`. Unless it `escaped`, the status in its report is a verdict on the point."""

    report: Report
    found: Finding
    step: EscapeStep
    escaped: Array
    attempts: Array
    fruitless: Array  # whether a search proved a way down that no line search could take

    def params(self, point: Point, objective: Any) -> Tree:
        length = xp.where(self.escaped, self.step.length, 0)
        return objective.box.project(vec.add_scaled(point.params, length, self.found.direction))

    def reason(self, if_certified: Scalar) -> Array:
        status = self.report.status
        return first_of(
            (self.escaped | (status == Status.RUNNING), Reason.NONE),
            (status == Status.CERTIFIED, if_certified),
            (status == Status.SADDLE, Reason.NEGATIVE_CURVATURE),
            (status == Status.NON_FINITE, Reason.HESSIAN_NOT_FINITE),
            otherwise=Reason.SEARCH_UNDECIDED,
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Switch:
    objective: Any
    thresholds: Thresholds
    search: Search
    escape: Escape | None  # None only names the way down
    attempts: int = 1  # the most searches at one point; see `Thresholds.margins`
    faintest: float = 0  # of a row's size: the curvature for which a step needs no visible fall

    def is_small(self, grad_norm: Array) -> Array:
        """The region test: line 2 of Algorithm 2, 5 of Algorithm 4, and 4 of Algorithm 6."""
        return grad_norm <= self.objective.region * self.thresholds.eps

    def step(
        self, point: Point, report: Report, stalled: Scalar, live: Array, scale: Scale | None = None
    ) -> Outcome:
        """Where the gradient is small, one search and one escape: Algorithms 1, 3 and 5.

        The three differ only in their finder, and in the sample on which 3 takes its step. The
        caller goes back to its descent if the gradient was large, or if the outcome `escaped`.
        """
        small = live & (self.is_small(point.grad_norm) | stalled)

        def one_step(old: Outcome, live: Array) -> Outcome:
            # Line 2: v ← ApproxNC(f, x, eps_h, delta).
            so_far = old.report, old.attempts, old.fruitless
            found, eps_h = self.search(self.objective, self.thresholds, point, *so_far, scale, live)
            # Lines 3 to 5: if there is such a v, y ← x + η·sign(−∇fᵀv)·v.
            step = self._escape(point, found, old.report, live & self._leads_down(found))
            # Lines 6 to 8: return y, or else ⊥, which is the verdict.
            return self._outcome(old, point, found, eps_h, step, scale)

        first = self.nothing_yet(point, report)
        if self.attempts == 1:  # a branch would copy the direction; an idle search has no budget
            return vec.select(small, one_step(first, small), first)
        return lanes.repeat(
            lambda old: small & ((old.attempts == 0) | self._tries_again(old)),
            lambda old, live: vec.select(live, one_step(old, live), old),
            first,
        )

    def nothing_yet(self, point: Point, report: Report) -> Outcome:
        zero, no = xp.zeros_like(point.value), xp.array(False)
        report = report._replace(status=xp.int32(Status.RUNNING))
        stay = EscapeStep(zero, point.value, zero, cost())
        return Outcome(report, blank_finding(point.params), stay, no, xp.int32(0), no)

    def with_thresholds(self, thresholds: Thresholds) -> "Switch":
        return dataclasses.replace(self, thresholds=thresholds)

    def at(self, point: Point) -> "Switch":
        """With the `eps` that the objective has there."""
        if not self.thresholds.adapts:
            return self
        eps = self.objective.eps_at(point, self.thresholds.eps)
        return self.with_thresholds(self.thresholds._replace(eps=eps))

    def in_units(self, units: Units) -> "Switch":
        """For an expectation."""
        objective = dataclasses.replace(self.objective, units=units)
        thresholds = self.thresholds.beside_rows(units.rows, *_SAMPLED_H)
        return dataclasses.replace(self, objective=objective, thresholds=thresholds)

    def after(self, report: Report) -> "Switch":
        """With the `eps` that was last adapted to the loss's units."""
        adapted = self.thresholds._replace(eps=report.eps)
        return self.with_thresholds(adapted) if self.thresholds.adapts else self

    def _leads_down(self, found: Finding) -> Array:
        """A direction too faint to prove a saddle is still worth a step."""
        assert found.along is not None
        faint = found.along < (0 if self.thresholds.relative else -self.thresholds.eps_h / 2)
        return (found.status == Status.SADDLE) | ((found.status == Status.INCONCLUSIVE) & faint)

    def _escape(self, point: Point, found: Finding, report: Report, live: Array) -> EscapeStep:
        if self.escape is None and not self.objective.box:
            return self.nothing_yet(point, report).step
        assert found.along is not None
        f = self.objective.to_escape_on(report.key(Stream.ESCAPE), found.chunks)
        line = Line(f, point.params, found.direction, found.along, self.thresholds.eps_h)
        return (self.escape or searched_step()).step(line, live)

    def _outcome(
        self,
        old: Outcome,
        point: Point,
        found: Finding,
        eps_h: Array,
        step: EscapeStep,
        scale: Scale | None,
    ) -> Outcome:
        escaped, saddle = step.length != 0, found.status == Status.SADDLE
        if scale is not None and self.thresholds.relative:
            escaped &= (step.fall > scale.noise) | self._is_clear(point, found, step, old, scale)
        # In a box, a saddle needs a lower point: the box may end before the curvature tells.
        lower = step.fall > 0 if self.escape is None else escaped
        unproven = saddle & ~lower & bool(self.objective.box)
        status = first_of((unproven, Status.INCONCLUSIVE), otherwise=found.status)
        report = old.report.charge(found.cost + step.cost + cost(searches=1))._replace(
            status=status,
            eps_h=xp.where(status == Status.CERTIFIED, eps_h, self.thresholds.eps_h),
            min_curvature=xp.where(status == Status.NON_FINITE, xp.nan, found.curvature),
        )
        fruitless = old.fruitless | (saddle & isinstance(self.escape, SearchedStep))
        escaped &= self.escape is not None
        return Outcome(report, found, step, escaped, old.attempts + 1, fruitless)

    def _is_clear(
        self, point: Point, found: Finding, step: EscapeStep, old: Outcome, scale: Scale
    ) -> Array:
        """Whether the curvature alone vouches for a step whose fall is lost in the noise."""
        assert found.along is not None
        size = vec.dot(vec.multiply(scale.rows.sizes, found.direction), found.direction)
        real = (
            found.along <= -max(_CLEAR * rounding.of_curvature(point.params), self.faintest) * size
        )
        blind = ~scale.exact_fit & (old.report.counts.escapes < _BLIND_ESCAPES)
        return real & (blind | (-found.along * step.length**2 / 2 > scale.noise))

    def _tries_again(self, old: Outcome) -> Array:
        """With absolute margins, another search needs a way down that failed, or a wider margin."""
        status, thresholds = old.report.status, self.thresholds
        failed = ~old.escaped & ((status == Status.SADDLE) | (status == Status.INCONCLUSIVE))
        differs = self._leads_down(old.found) | (thresholds.widest_h > thresholds.eps_h)
        return failed & (old.attempts < self.attempts) & (differs | thresholds.relative)


def checked_parts(
    curvature: Finder | None, escape: Escape | None, setting: str
) -> tuple[Finder | None, Escape]:
    escape = searched_step() if escape is None else escape
    if curvature is not None:
        checks.part("curvature", curvature, Finder, "lanczos", setting)
    checks.part("escape", escape, Escape, "searched_step", setting)
    return curvature, escape
