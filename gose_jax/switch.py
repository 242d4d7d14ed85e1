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

from gose_jax import checks, lanes
from gose_jax import vectors as vec
from gose_jax.counts import Counts, cost
from gose_jax.curvature.finder import Finder, Finding, Query
from gose_jax.curvature.lanczos import lanczos
from gose_jax.escape import Escape, Jump, downhill, searched_step
from gose_jax.expectation import Expectation, Objective
from gose_jax.objectives import Point, Surface
from gose_jax.status import Status, first_of
from gose_jax.vectors import Scalar, Tree

FORMAT_VERSION = 1  # of both saved states; docs/state.md says what a change needs
NO_LIMIT = 2**31 - 1
DELTA = 1e-4
# The gradient of a float is known to a few times ‖H·ulp(x)‖, since the loss rounds on the way too.
_FLOOR_ULPS = 4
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

    def gradient(self, params: Tree, sampled: bool = False) -> Array:
        float64 = vec.roundoff(params) < jnp.finfo(jnp.float32).eps
        default = 1e-2 if sampled else 1e-6 if float64 else 1e-4
        return jnp.asarray(default if self.eps is None else self.eps, vec.real_dtype(params))

    def curvature(self, eps: Array) -> Array:
        """It follows `eps` as given, not as widened: a coarse gradient excuses no curvature."""
        return jnp.sqrt(eps) if self.eps_h is None else jnp.asarray(self.eps_h, eps.dtype)


class Ledger(NamedTuple):
    """The costs so far, and the last verdict with the tolerances that it holds for."""

    status: Array
    eps: Array
    eps_h: Array
    min_curvature: Array
    counts: Counts
    seed: Array

    @classmethod
    def blank(cls, tolerances: Tolerances, eps: Array, seed: Array) -> "Ledger":
        status, unseen = jnp.int32(Status.RUNNING), jnp.full_like(eps, jnp.inf)
        return cls(status, eps, tolerances.curvature(eps), unseen, cost(), jnp.asarray(seed))

    def charge(self, spent: Counts) -> "Ledger":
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
        return self.tolerances.gradient(params, isinstance(self.objective, Expectation))

    def is_small(self, params: Tree, grad_norm: Array) -> Array:
        """Line 2 of Algorithm 2, line 5 of Algorithm 4 and line 4 of Algorithm 6."""
        return grad_norm <= self.objective.region * self.eps(params)

    def reachable_eps(self, point: Point, ledger: Ledger, live: Array) -> Ledger:
        """Sets the tolerances; an unset `eps` widens to a gradient that is all rounding."""
        eps = self.eps(point.params)
        if self.tolerances.eps is None and isinstance(surface := self.objective, Surface):

            def widen(carry: tuple[Array, Ledger], _: Array) -> tuple[Array, Ledger]:
                floor = rounding_floor(surface, point)
                spent = cost(grads=surface.size)
                return jnp.where(point.grad_norm <= floor, floor, eps), ledger.charge(spent)

            eps, ledger = lanes.when(live & (point.grad_norm > eps), widen, (eps, ledger))
        return ledger._replace(eps=eps, eps_h=self.tolerances.curvature(self.eps(point.params)))

    def judge(self, point: Point, ledger: Ledger, budget: Array) -> tuple[Point, Ledger, Finding]:
        """One curvature search, and the verdict. `STALLED` is no direction but a large gradient."""
        keys, number = ledger.keys(), (ledger.counts.searches + 1).astype(ledger.eps.dtype)
        # The shares sum to 1 over any number of searches. A wrong verdict needs the test of a
        # condition that is false to fail, so the tests of the two conditions can both have it all.
        share = jnp.where(number == 1, 3 / 4, 1 / (4 * number * (number - 1)))
        delta = (self.tolerances.delta * share).astype(number.dtype)
        # Traced tolerances could not be checked.
        valid = (ledger.eps_h > 0) & (delta > _LEAST_DELTA) & (self.tolerances.delta < 1)
        query = Query(ledger.eps_h, delta, keys.search, jnp.where(valid, budget, 0))
        finding = self.curvature.search(self.objective, point.params, query)
        flat = finding.status == Status.CERTIFIED
        fresh, small, spent = self.objective.confirm(point, keys.verdict, ledger.eps, delta, flat)
        status = first_of((flat & ~small, Status.STALLED), otherwise=finding.status)
        lowest = jnp.where(status == Status.NON_FINITE, jnp.nan, finding.curvature)
        ledger = ledger._replace(status=status, min_curvature=lowest)
        point = vec.select(flat & fresh.finite, fresh, point)
        return point, ledger.charge(finding.cost + spent + cost(searches=1)), finding

    def examine(self, point: Point, ledger: Ledger, budget: Array) -> tuple[Point, Ledger, Array]:
        """Judges the point and leaves it if it is a saddle. Also returns whether it did."""
        ledger = self.reachable_eps(point, ledger, budget > 0)
        point, ledger, finding = self.judge(point, ledger, budget)
        # A direction too faint to prove a saddle is still worth a step.
        promising = (finding.status == Status.SADDLE) | (
            (finding.status == Status.INCONCLUSIVE) & (finding.curvature <= -ledger.eps_h / 2)
        )
        jump = self._jump(point, ledger, finding, promising)
        return jump.point, ledger.charge(jump.cost), jump.escaped

    def _jump(self, point: Point, ledger: Ledger, finding: Finding, wanted: Array) -> Jump:
        objective, keys = self.objective, ledger.keys()

        def along(surface: Surface, start: Point, live: Array) -> Jump:
            down = downhill(finding.direction, start.grad)
            return self.escape.jump(surface, start, down, ledger.eps_h, live)

        if isinstance(objective, Surface):
            return along(objective, point, wanted)

        def on_a_sample(_: Jump, live: Array) -> Jump:
            # Values are only comparable on one fixed sample: the S of Algorithm 3.
            sample = objective.pin(keys.escape, finding.chunks)
            end, escaped, spent = along(sample, sample.evaluate(point.params), live)
            end, estimating = objective.estimate(end.params, keys.estimate, ledger.eps, live)
            escaped &= end.finite
            spent += estimating + cost(grads=sample.size)
            return Jump(vec.select(escaped, end, point), escaped, spent)

        return lanes.when(wanted, on_a_sample, Jump(point, jnp.array(False), cost()))


def checked_parts(
    curvature: Finder | None, escape: Escape | None, setting: str
) -> tuple[Finder, Escape]:
    curvature = lanczos() if curvature is None else curvature
    escape = searched_step() if escape is None else escape
    checks.part("curvature", curvature, Finder, "lanczos", setting)
    checks.part("escape", escape, Escape, "searched_step", setting)
    return curvature, escape


def rounding_floor(surface: Surface, point: Point) -> Array:
    """How much the gradient changes when the parameters move by their last few bits.

    It is measured over a longer move and scaled down, so that a kink does not pass for rounding.
    It is zero if the gradient lies mostly in entries that this rounding does not explain.
    """
    stretch = vec.roundoff(point.params) ** -0.5

    def nudge(x: Array, sign: Array) -> Array:
        return (x + stretch * float(jnp.finfo(x.dtype).eps) * sign * x).astype(x.dtype)

    moved = surface.evaluate(jax.tree.map(nudge, point.params, vec.erratic_signs(point.params)))
    floors = vec.scale(_FLOOR_ULPS / stretch, vec.subtract(moved.grad, point.grad))
    excess = jax.tree.map(lambda g, f: jnp.maximum(jnp.abs(g) - jnp.abs(f), 0), point.grad, floors)
    floor = vec.norm(floors)
    return jnp.where(jnp.isfinite(floor) & (vec.norm(excess) <= point.grad_norm / 2), floor, 0)
